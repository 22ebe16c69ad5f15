"""Simulated stands as samples, with exact outlines."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import find_objects

from canopy.core.grid import Grid
from canopy.core.raster import Band, Image, Raster
from canopy.tuning.learning.samples import DIRECTIONS, Labels, TrainingSample

from .sensors import photograph, scan
from .stands import PIXEL_M, SIDE, SIDE_M, Stand

_GRID = Grid(PIXEL_M, 0, 0, SIDE, SIDE)
_BANDS = tuple(map(Band, ("blue", "green", "red", "nir")))


def simulated_sample(stand: Stand, random: Generator, with_image: bool) -> TrainingSample:
    """Without an image, some stands have roofs and bridges among their returns."""
    marked = Raster(np.ones(_GRID.shape, np.float32), _GRID)
    returns = scan(stand, random) * [1, -1, 1]
    chm = Raster(stand.surface.astype(np.float32), _GRID)
    if not with_image:
        for _ in range(random.choice([0, 2, 8], p=[0.4, 0.3, 0.3])):
            _build(returns, stand, random)
        return TrainingSample(_marks(stand), marked, chm, returns)
    # Cameras store about the square root of the light.
    image = Image(photograph(stand, random).clip(0) ** random.uniform(0.5, 1), _GRID, _BANDS)
    return TrainingSample(_marks(stand), marked, chm, returns, image, PIXEL_M)


def _marks(stand: Stand) -> Labels:
    owner = (np.cumsum(stand.counted) * stand.counted)[stand.owner]
    rims = []
    for label, (rows, cols) in enumerate(find_objects(owner), start=1):
        down, across = np.nonzero(owner[rows, cols] == label)
        xy = np.column_stack(_GRID.centres(down + rows.start, across + cols.start))
        rims.append(xy[(xy @ DIRECTIONS.T).argmax(axis=0)] + DIRECTIONS * PIXEL_M / 2)
    rims = np.reshape(rims, (-1, len(DIRECTIONS), 2))
    return Labels(rims, np.ones(len(rims)), Raster(owner.astype(np.float32), _GRID))


def _build(returns: np.ndarray, stand: Stand, random: Generator) -> None:
    """Raise the returns under a flat, gabled or hipped roof, or a deck, where the land is open."""
    middle = random.uniform(0, SIDE_M) - 1j * random.uniform(0, SIDE_M)
    turned = (returns[:, :2] @ [1, 1j] - middle) * np.exp(1j * random.uniform(0, np.pi))
    width_m = random.uniform(2, 7)
    length_m = width_m * random.choice([random.uniform(1, 2.2), 12], p=[0.85, 0.15])
    inward_m = np.array([width_m - abs(turned.imag), length_m - abs(turned.real)])
    under = inward_m.min(axis=0) > 0
    is_open = (
        stand.owner[_GRID.cells_at(*returns[:, :2].T.clip(-SIDE_M + 0.01, SIDE_M - 0.01))] == 0
    )
    if not under.any() or is_open[under].mean() < 0.8:
        return
    rise_m = inward_m.min(axis=0) if random.random() < 0.4 else inward_m[0]
    roof_m = random.uniform(2.5, 12) + random.choice([0, random.uniform(0.2, 1)]) * rise_m
    built = under & is_open
    returns[built, 2] = roof_m[built] + random.normal(0, 0.04, built.sum())
