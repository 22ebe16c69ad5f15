"""What the networks are shown of the heights."""

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import PointChm, Raster
from canopy.detector.outputs import USUAL_CELL_M
from canopy.detector.rescale import rescaled
from canopy.kernels.interpolation import nearest_heights
from canopy.kernels.smoothing import gaussian

HEIGHT_LAYERS = 20
# Four layers at twice the detail, each as a cell's north-west, north-east, south-west, south-east.
_QUARTERS = slice(4, 20)
_RELIEF_SIGMAS_CELLS = 1, 2, 4
LAYERS_REACH_CELLS = 3 * sum(_RELIEF_SIGMAS_CELLS) + 3
_TALLEST_M = 120
_RETURN_REACH_CELLS, _HIT_QUARTERS = 1.5, 0.65


def height_layers(chm: Raster, grid: Grid, stretch: float = 1.0) -> np.ndarray:
    """Height and relief for each cell, then for each quarter of it: the height with pits closed,
    the depth of its pit, whether a return fell there, and its relief. All are 0 for no data.

    The first layer is positive wherever there are heights. They are scaled with the cell, so a tree
    twice the size looks the same on cells twice the size.
    """
    factor = np.float32(stretch * USUAL_CELL_M / grid.cell_m)
    smooth = np.clip(rescaled(chm.values, chm.grid, grid) * factor, 0, _TALLEST_M)
    layers = np.empty((HEIGHT_LAYERS, *grid.shape), np.float32)
    height, pit, hit, relief = layers[_QUARTERS].reshape(4, 2, 2, *grid.shape)
    raw, hits = _quarter_heights(chm, grid)
    raw = np.fmin(np.fmax(raw * factor, 0), _TALLEST_M)
    closed = _neighbourhood(np.minimum, _neighbourhood(np.maximum, raw))
    for target, values in (relief, closed), (pit, raw), (hit, hits):
        for down, across in np.ndindex(2, 2):
            target[down, across] = values[down::2, across::2]

    means = [(relief[0, 0] + relief[0, 1] + relief[1, 0] + relief[1, 1]) / 4 + 0 * smooth]
    for sigma in _RELIEF_SIGMAS_CELLS:
        means.append(gaussian(means[-1], sigma))
    layers[0] = np.sqrt(2 * smooth + 2) / 4
    ease(2 * (smooth - means[0]), layers[1])
    ease(2 * (means[1] - means[2]), layers[2])
    ease(means[2] - means[3], layers[3])
    np.log1p(relief, out=height)
    np.subtract(height, np.log1p(pit, out=pit), out=pit)
    height /= 2
    ease(2 * (relief - means[1]), relief)
    np.copyto(layers, 0, where=np.isnan(smooth))
    return layers


def ease(values: np.ndarray, out: np.ndarray) -> None:
    """Linear near zero and a square root beyond, so that cliffs do not drown small bumps."""
    np.abs(values, out=out)
    out *= 2
    out += 1
    np.divide(values, np.sqrt(out, out=out), out=out)


def _quarter_heights(chm: Raster, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """On cells of half the size: the nearest return's height, or else the CHM's; and 1 for a
    return in the quarter, 0 for one nearby or for a CHM alone, and -1 for none.
    """
    fine = Grid(
        grid.cell_m / 2, 2 * grid.first_row, 2 * grid.first_col, 2 * grid.rows, 2 * grid.cols
    )
    if chm.grid.cell_m == grid.cell_m:
        heights = chm.on(grid).values.repeat(2, axis=1).repeat(2, axis=0)
    else:
        heights = rescaled(chm.values, chm.grid, fine)
    if not isinstance(chm, PointChm):
        return heights, np.zeros(fine.shape, np.int8)
    ratio, first = fine.cell_m / chm.grid.cell_m, (chm.grid.first_row, chm.grid.first_col)
    rows = (fine.first_row + np.arange(fine.rows) + 0.5) * ratio
    cols = (fine.first_col + np.arange(fine.cols) + 0.5) * ratio
    nearest, squared = nearest_heights(chm.unpacked(), rows, cols, first, _RETURN_REACH_CELLS)
    is_far = np.isnan(nearest)
    np.copyto(nearest, heights, where=is_far)
    hits = (squared < (_HIT_QUARTERS * ratio) ** 2).view(np.int8) - is_far.view(np.int8)
    return nearest, hits


def _neighbourhood(extreme: np.ufunc, values: np.ndarray) -> np.ndarray:
    """The maximum or minimum of 3 by 3 values, several times as fast as scipy's."""
    padded = np.pad(values, 1, "edge")
    rows = extreme(extreme(padded[:-2], padded[2:]), padded[1:-1])
    return extreme(extreme(rows[:, :-2], rows[:, 2:]), rows[:, 1:-1])
