"""Simulated water, crops and even ground, bare or with round trees. Real plots have few of them."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from canopy.core.grid import Grid
from canopy.core.raster import Band, Image, Raster
from canopy.tuning.learning.samples import Labels, TrainingSample

_BANDS = tuple(map(Band, ("blue", "green", "red", "nir")))
_GRASS, _SOIL, _LEAVES = (0.5, 1, 0.7, 1.8), (0.85, 1.05, 1.2, 1.4), (0.35, 0.8, 0.45, 1.9)
_WATER = (0.5, 0.45, 0.25, 0.15)


def open_land_sample(random: Generator, radius_m: float = 0.0) -> TrainingSample:
    """Without `radius_m` it has no tree."""
    cell_m = 0.25 if radius_m else 0.125
    side = int(max(random.uniform(20, 40), 7 * radius_m) / cell_m)
    grid = Grid(cell_m, 0, 0, side, side)
    shares = [0.75, 0.25, 0] if radius_m else [0.3, 0.4, 0.3]
    ground = (_SOIL, _GRASS, _WATER)[random.choice(3, p=shares)]
    values = _paint(ground, grid, random)
    if not radius_m:
        values = values * _texture(grid, random)
    leaves = _paint(_LEAVES, grid, random) * (0.6 if ground == _GRASS else 1)
    x, y = grid.centres(*np.indices(grid.shape))
    owner, boxes, sun = np.zeros(grid.shape, np.float32), [], random.normal(0, 0.2, 2)
    for _ in range(int(side / 3 / radius_m) ** 2 // 4 if radius_m else 0):
        at, reach_m = random.uniform(0, side / 4, 2) * [1, -1], radius_m * random.uniform(0.8, 1.2)
        east, north = (x - at[0]) / reach_m, (y - at[1]) / reach_m
        out = east**2 + north**2
        if not owner[out < 1.3].any():
            light = 0.55 + 0.5 * np.sqrt((1 - out).clip(0)) + sun[0] * east + sun[1] * north
            values = np.where(out < 1, leaves * light.clip(0.2), values)
            boxes.append([*(at - reach_m), *(at + reach_m)])
            owner[out < 1] = len(boxes)
    drawn = Labels.of_boxes(np.reshape(boxes, (-1, 4)))
    labels = Labels(drawn.rims, drawn.size_weight, Raster(owner, grid))
    image = Image(values.astype(np.float32), grid, _BANDS)
    marked = Raster(np.ones(grid.shape, np.float32), grid)
    return TrainingSample(labels, marked, image=image, pixel_m=cell_m)


def _paint(colour: tuple[float, ...], grid: Grid, random: Generator) -> np.ndarray:
    tint = np.array(colour) * random.lognormal(0, [0.2, 0.1, 0.2, 0.3])
    mottle = _mottle(random.uniform(0.5, 8), grid, random)
    return tint[:, None, None] * (1 + random.choice([0, 0.01, 0.04]) * mottle)


def _texture(grid: Grid, random: Generator) -> np.ndarray:
    """A sensor's noise and, at times, tufts, ripples, the rows of a crop, or a field's edge."""
    strength = random.choice([0, 0.03, 0.1], 4) * random.uniform(0.5, 1.5, 4)
    along_m = [np.cos(turn := random.uniform(0, np.pi)), np.sin(turn)] @ np.swapaxes(
        grid.centres(*np.indices(grid.shape)), 0, 1
    )
    rows = np.sin(2 * np.pi * along_m / random.uniform(0.5, 3) + 0.5 * _mottle(6, grid, random))
    tufts = _mottle(random.uniform(0.5, 2.5, 2), grid, random)
    patches = 0.5 * _mottle(random.uniform(4, 30), grid, random)
    edge = (along_m > np.quantile(along_m, random.random())) * random.choice([0, 0, 0.5])
    noise = random.standard_normal((len(_BANDS), *grid.shape))
    parts = zip(strength, (noise, 2 * rows, tufts, patches), strict=True)
    return np.exp(edge + sum(weight * part for weight, part in parts))


def _mottle(sigma_pixels: float | np.ndarray, grid: Grid, random: Generator) -> np.ndarray:
    values = gaussian_filter(random.standard_normal(grid.shape), sigma_pixels, truncate=2.5)
    return values / values.std()
