"""The shape of every crown, on a grid much finer than either sensor's."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter

from .stands import SIDE_M, Stand, Tree, plant

CELL_M = 0.1
CELLS = round(SIDE_M / CELL_M)


@dataclass(frozen=True)
class Crown:
    """The elevation of a crown's upper surface in a window of the grid, -inf outside it."""

    tree: Tree
    window: tuple[slice, slice]
    elevation: np.ndarray


@dataclass(frozen=True)
class Scene:
    """Rows run from south to north. `owner` numbers the crown seen from above, from 1."""

    stand: Stand
    crowns: list[Crown]
    ground: np.ndarray
    surface: np.ndarray
    owner: np.ndarray


def grow(stand: Stand, random: np.random.Generator) -> Scene:
    y, x = (np.indices((CELLS, CELLS)) + 0.5) * CELL_M
    ground = stand.terrain(x, y) + 0.04 * texture(x.shape, 1.0, random)
    surface, owner = ground.copy(), np.zeros(x.shape, np.int32)
    crowns = []
    for number, tree in enumerate(plant(stand, random), start=1):
        window = _span(tree.y, tree.radius_m), _span(tree.x, tree.radius_m)
        shape = _lobes if stand.lobed else _spire
        height = shape(tree, x[window] - tree.x, y[window] - tree.y, random)
        elevation = height - height.max() + tree.height_m + ground[cell_at(tree.x, tree.y)]
        on_top = elevation > surface[window]
        surface[window][on_top], owner[window][on_top] = elevation[on_top], number
        crowns.append(Crown(tree, window, elevation))
    return Scene(stand, crowns, ground, surface, owner)


def years_later(scene: Scene, random: np.random.Generator) -> list[Crown]:
    """The crowns after six trees were felled, and the rest grew by 0.4 to 1.2 m."""
    felled = random.choice(len(scene.crowns), 6, replace=False)
    return [
        replace(crown, elevation=crown.elevation + random.uniform(0.4, 1.2))
        for index, crown in enumerate(scene.crowns)
        if index not in felled
    ]


def cell_at(x: np.ndarray | float, y: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    return np.floor(y / CELL_M).astype(int), np.floor(x / CELL_M).astype(int)


def texture(shape: tuple[int, ...], grain_m: float, random: np.random.Generator) -> np.ndarray:
    """Smooth noise of unit spread."""
    noise = gaussian_filter(random.normal(size=shape), grain_m / CELL_M, mode="wrap")
    return (noise - noise.mean()) / noise.std()


def _span(centre_m: float, radius_m: float) -> slice:
    first, last = (round((centre_m + side * 1.5 * radius_m) / CELL_M) for side in (-1, 1))
    return slice(max(first, 0), min(last, CELLS))


def _spire(tree: Tree, dx: np.ndarray, dy: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A convex cone with an uneven outline and branch tips."""
    angle = np.arctan2(dy, dx)
    outline = 1 + sum(
        random.normal(0, 0.11 / order**0.6) * np.cos(order * angle + random.uniform(0, 2 * np.pi))
        for order in range(1, 10)
    )
    out = np.hypot(dx, dy) / (tree.radius_m * outline)
    depth_m = random.uniform(0.3, 0.42) * tree.height_m
    branches = 0.4 * np.sqrt(out) * texture(dx.shape, 0.25, random)
    return np.where(out < 1, branches - depth_m * out ** random.uniform(1.15, 1.5), -np.inf)


def _lobes(tree: Tree, dx: np.ndarray, dy: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A central dome, and a lower one at the end of each limb."""
    depth_m = 0.45 * tree.height_m
    height = _dome(np.hypot(dx, dy), 0.62 * tree.radius_m, 0.6 * depth_m)
    limbs = random.integers(6, 11)
    for angle in (np.arange(limbs) + random.uniform(-0.4, 0.4, limbs)) * 2 * np.pi / limbs:
        reach = random.uniform(0.45, 0.78)
        east, north = reach * tree.radius_m * np.cos(angle), reach * tree.radius_m * np.sin(angle)
        radius_m = random.uniform(0.28, 0.44) * tree.radius_m
        lobe = _dome(np.hypot(dx - east, dy - north), radius_m, 0.45 * depth_m)
        height = np.maximum(height, lobe - depth_m * reach**2 * random.uniform(0.4, 1.2))
    return height + 0.17 * texture(dx.shape, 0.3, random)


def _dome(distance_m: np.ndarray, radius_m: float, depth_m: float) -> np.ndarray:
    rise = np.sqrt(np.clip(1 - (distance_m / radius_m) ** 2, 0, None))
    return np.where(distance_m < radius_m, depth_m * (rise - 1), -np.inf)
