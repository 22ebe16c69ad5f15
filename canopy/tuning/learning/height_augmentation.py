"""A crop as some other scanner might have recorded it."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from canopy.core.grid import Grid
from canopy.core.raster import PointChm, Raster
from canopy.detector.outputs import USUAL_CELL_M
from canopy.lidar.chm import fill_pits
from canopy.tuning.learning.crops import Crop
from canopy.tuning.learning.samples import TrainingSample

_SHRUB_M = 3.0


def augmented_chm(sample: TrainingSample, crop: Crop, variety: float, random: Generator) -> Raster:
    """The crop as if its cells were of the usual size, from a corner at the origin.

    At times its trees are far taller or shorter, or it is thinned, coarse, smoothed or groundless.
    """
    assert sample.chm is not None
    stretch = sample.stretch * USUAL_CELL_M / crop.cell_m * random.lognormal(0, 0.12)
    if random.random() < 0.3 * variety:
        stretch *= np.exp(random.uniform(np.log(0.25), np.log(2.2)))
    stems_m = random.uniform(0, 20) * (random.random() < 0.1 * variety)

    def varied(heights_m: np.ndarray) -> np.ndarray:
        return (heights_m * stretch + stems_m * (heights_m > _SHRUB_M)).astype(np.float32)

    is_fine = sample.returns is None and sample.chm.grid.cell_m < 0.75 * crop.cell_m
    side = crop.side * (1 + is_fine)
    heights = crop.values(sample.chm.values[None], sample.chm.grid, side)[0]
    if sample.returns is None:
        return Raster(varied(heights), Grid(USUAL_CELL_M / (1 + is_fine), 0, 0, side, side))
    cols, rows = crop.cells(sample.returns).T
    shown = (np.minimum(cols, rows) >= 0) & (np.maximum(cols, rows) < crop.side)
    returns = np.column_stack([cols[shown], rows[shown], varied(sample.returns[shown, 2])])
    surveyed = ~np.isnan(heights)
    if random.random() < 0.3 * variety:
        wanted = np.exp(random.uniform(np.log(0.4), np.log(4))) * surveyed.sum()
        returns = returns[random.random(len(returns)) * len(returns) < wanted]
    is_sparse = len(returns) < 0.65 * surveyed.sum()
    if len(returns) > 2 * surveyed.sum() and random.random() < 0.1 * variety:
        fine = _gridded(
            returns * [2, 2, 1], surveyed.repeat(2, 0).repeat(2, 1), 1, USUAL_CELL_M / 2
        )
        return fine if random.random() < 0.4 else Raster(fine.values, fine.grid)
    factor = 2 if random.random() < (0.8 if is_sparse else 0.08 * variety) else 1
    chm = _gridded(returns, surveyed, factor, USUAL_CELL_M * factor)
    return chm.with_values(_delivered(chm, random)) if random.random() < 0.35 * variety else chm


def _gridded(returns: np.ndarray, surveyed: np.ndarray, factor: int, cell_m: float) -> PointChm:
    side = len(surveyed) // factor
    grid, surveyed = Grid(cell_m, 0, 0, side, side), surveyed[::factor, ::factor]
    returns = returns[np.argsort(returns[:, 2])]
    places = returns[:, :2].T / factor
    cols, rows = cells = places.astype(np.int64)
    east, south = places - cells
    highest = np.full((3, side, side), np.nan, np.float32)
    highest[:, rows, cols] = returns[:, 2], south, east
    heights = np.fmax(fill_pits(highest[0].copy(), surveyed, grid.cell_m), 0)
    return PointChm.of(Raster(np.where(surveyed, heights, np.float32(np.nan)), grid), *highest)


def _delivered(chm: PointChm, random: Generator) -> np.ndarray:
    """The CHM as other software makes it."""
    heights, kind = chm.values, random.random()
    if kind < 0.2:
        return np.fmin(heights, chm.unpacked()[0])
    if kind < 0.5:
        return gaussian_filter(np.nan_to_num(heights), random.uniform(0.4, 1.1)) + 0 * heights
    if kind < 0.65:
        return np.where(heights < 2, np.float32(random.choice([0, np.nan])), heights)
    return heights
