"""Simulated stands of every size and habit, for what the reference plots do not show.

They are drawn afresh from wide ranges, and share no code or tree with `sample_data/`.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, zoom

PIXEL_M = 0.2
SIDE = 240
SIDE_M = SIDE * PIXEL_M
_LEAST_VISIBLE_SHARE = 0.3
_LEAST_VISIBLE_M2 = 0.6


@dataclass(frozen=True)
class Habit:
    """The typical tree of a stand. Depth, lobing and porosity are shares of one."""

    height_m: float
    radius_m: float
    depth: float
    bluntness: float
    lobing: float
    roughness_m: float
    porosity: float


@dataclass(frozen=True)
class Stand:
    """Heights, and the number of the tree seen from above. `counted` trees show enough to map."""

    habit: Habit
    surface: np.ndarray
    owner: np.ndarray
    counted: np.ndarray


def random_stand(random: Generator) -> Stand:
    habit = _random_habit(random)
    return _grown(habit, _stems(habit, random), random)


def plantation(random: Generator, has_edges: bool = False) -> Stand:
    """Even trees in close rows, from regrowth of 2 m to bare stems of 35 m."""
    between = random.uniform
    if random.random() < 0.4:
        height_m, spacing_m, depth = between(2, 4), between(1.6, 3), between(0.6, 0.95)
        radius_m = between(0.6, 1.1)
    else:
        height_m, spacing_m, depth = between(10, 35), between(2.4, 4.5), between(0.15, 0.45)
        radius_m = spacing_m * between(0.5, 0.72)
    roughness_m = height_m * between(0.005, 0.025)
    habit = Habit(height_m, radius_m, depth, between(1, 2.4), 0.0, roughness_m, between(0.05, 0.5))
    steps_m = np.arange(-SIDE_M, SIDE_M, spacing_m)
    places = (steps_m + 1j * between(1, 1.3) * steps_m[:, None]).ravel() * np.exp(
        1j * between(0, 2)
    )
    places = np.column_stack([places.real, places.imag]) + SIDE_M / 2
    places += random.normal(0, between(0.02, 0.2) * spacing_m, places.shape)
    is_kept = ((places > 0) & (places < SIDE_M)).all(axis=1)
    for _ in range(random.integers(1, 4) if has_edges else 0):
        angle = between(0, 2 * np.pi)
        is_kept &= (places - SIDE_M / 2) @ [np.cos(angle), np.sin(angle)] < between(5, 18)
    places = places[is_kept & (random.random(len(places)) < between(0.8, 1.1))]
    vigours = random.lognormal(0, between(0.03, 0.15), len(places))
    return _grown(habit, np.column_stack([places, vigours]), random)


def _grown(habit: Habit, stems: np.ndarray, random: Generator) -> Stand:
    surface, owner = np.zeros((SIDE, SIDE), np.float32), np.zeros((SIDE, SIDE), np.int32)
    grain = habit.roughness_m * noise(random.uniform(0.2, 0.45), random)
    fringe = 1 + min(habit.roughness_m, random.uniform(0.02, 0.12)) * noise(0.3, random)
    whole_pixels = [np.inf]
    for number, (x, y, vigour) in enumerate(stems, start=1):
        radius_m = habit.radius_m * vigour
        height_m = habit.height_m * vigour ** (0.35 if habit.lobing else 0.7)
        window = _span(y, radius_m), _span(x, radius_m)
        rows, cols = np.ogrid[window]
        offset = (cols + 0.5) * PIXEL_M - x + 1j * ((rows + 0.5) * PIXEL_M - y)
        sag = _sag(habit, (offset * fringe[window] / radius_m).astype(np.complex64), random)
        crown = height_m * random.lognormal(0, 0.08) * (1 - habit.depth * sag) + grain[window]
        on_top = crown > surface[window]
        surface[window][on_top], owner[window][on_top] = crown[on_top], number
        whole_pixels.append(np.isfinite(crown).sum())
    least = np.maximum(
        _LEAST_VISIBLE_SHARE * np.array(whole_pixels), _LEAST_VISIBLE_M2 / PIXEL_M**2
    )
    return Stand(habit, surface, owner, np.bincount(owner.ravel(), minlength=len(least)) > least)


def noise(grain_m: float, random: Generator) -> np.ndarray:
    """Smooth noise of unit spread over the stand."""
    step = 1 if grain_m < 1 else 6
    values = random.standard_normal((SIDE // step,) * 2, np.float32)
    values = gaussian_filter(values, grain_m / PIXEL_M / step, truncate=2.5)
    values = zoom(values, step, order=1) if step > 1 else values
    return (values - values.mean()) / values.std()


def _random_habit(random: Generator) -> Habit:
    between = random.uniform
    kinds = {
        "conifer": 0.27,
        "young": 0.12,
        "oak": 0.18,
        "closed": 0.14,
        "pine": 0.22,
        "plain": 0.07,
    }
    match random.choice(list(kinds), p=list(kinds.values())):
        case "conifer":
            height_m = between(9, 42)
            radius_m = (0.8 + 0.07 * height_m) * between(0.65, 1.4)
            shape = between(0.2, 0.6), between(0.9, 1.8), 0.0, between(0.1, 0.7)
        case "young":
            height_m = between(2.5, 10)
            radius_m = (0.6 + 0.1 * height_m) * between(0.8, 1.3)
            shape = between(0.4, 0.9), between(0.9, 2), 0.0, between(0.02, 0.25)
        case "oak":
            radius_m = between(2.5, 7)
            height_m = radius_m * between(1.4, 3.2)
            shape = between(0.3, 0.65), between(2, 4), between(0.3, 1), between(0.1, 0.5)
        case "closed":
            radius_m = between(2, 5)
            height_m = radius_m * between(4, 8)
            shape = between(0.1, 0.28), between(1.8, 3), between(0.2, 0.9), between(0.15, 0.5)
        case "pine":
            radius_m = between(1.5, 3.4)
            height_m = radius_m * between(3, 7)
            shape = between(0.15, 0.45), between(1.5, 3), between(0, 0.9), between(0.2, 0.8)
        case _:  # Smooth shapes, from cones to flat tops, as in heavily filtered height models.
            radius_m = between(1.1, 6.5)
            depth, bluntness = random.choice([1e-6, 0.4, 0.7, 1, 1]), random.choice([1, 1.5, 2, 6])
            return Habit(radius_m * between(2, 7), radius_m, depth, bluntness, 0.0, 0.0, 0.0)
    return Habit(height_m, radius_m, *shape, porosity=0.55 * random.random() ** 1.5)


def _stems(habit: Habit, random: Generator) -> np.ndarray:
    """Rows of x, y and relative size, thrown at the stand and kept where there is room."""
    crowding = random.choice([0.0, 0.2, 0.6, 1.5, 5.0], p=[0.02, 0.13, 0.22, 0.28, 0.35])
    throws = int(crowding * SIDE_M**2 / (np.pi * habit.radius_m**2))
    places = random.uniform(0, SIDE_M, (throws, 2))
    vigours = np.exp(random.normal(0, random.uniform(0.1, 0.5), throws).clip(-1, 0.55))
    wooded = noise(6, random) > random.uniform(-5, 0)
    stems = np.column_stack([places, vigours])[wooded[tuple((places // PIXEL_M).astype(int).T)]]
    spacing_m, kept = random.uniform(0.5, 0.88) * habit.radius_m, np.zeros(len(stems), bool)
    for index, (x, y, vigour) in enumerate(stems):
        xs, ys, others = stems[kept].T
        kept[index] = (np.hypot(xs - x, ys - y) > spacing_m * (vigour + others)).all()
    return stems[kept]


def _span(centre_m: float, radius_m: float) -> slice:
    first, last = (round((centre_m + side * 1.4 * radius_m) / PIXEL_M) for side in (-1, 1))
    return slice(max(first, 0), min(last, SIDE))


def _sag(habit: Habit, offset: np.ndarray, random: Generator) -> np.ndarray:
    """How far a crown of unit radius lies under its top: about 1 at the rim, infinite beyond."""
    orders = np.arange(1, 6)[:, None, None]
    waves = np.cos(orders * np.angle(offset) + random.uniform(0, 7, orders.shape)) / orders**0.7
    ragged = random.normal(0, 0.11 if habit.roughness_m else 0.0, orders.shape)
    out = abs(offset) / np.maximum(1 + (ragged * waves).sum(axis=0), 0.3)
    sag = out ** (habit.bluntness * random.lognormal(0, 0.12)) + 0.35 * habit.lobing
    sag[out >= 1 - 0.25 * habit.lobing] = np.inf
    if not habit.lobing:
        return sag
    each = random.integers(7, 18), 1, 1
    reach = 0.8 * np.sqrt(random.random(each))
    centres = reach * np.exp(2j * np.pi * random.random(each))
    off = abs(offset - centres.astype(np.complex64)) / random.uniform(0.22, 0.45, each)
    lobes = reach**habit.bluntness + habit.lobing * (0.4 * off**2 + random.uniform(0, 0.25, each))
    return np.minimum(sag, np.where(off < 1, lobes, np.inf).min(axis=0))
