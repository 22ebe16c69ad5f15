"""What the networks are shown of the heights."""

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import PointChm, Raster
from canopy.detector.rescale import rescaled
from canopy.kernels.nearest_returns import nearest_heights
from canopy.kernels.smoothing import gaussian

HEIGHT_LAYERS = 8
_FINE_CELLS, _COARSE_CELLS = 1, 3
_TALLEST_CELLS = 240
_RETURN_REACH_CELLS = 0.6
LAYERS_REACH_CELLS = 3 * _COARSE_CELLS + 3


def height_layers(chm: Raster, grid: Grid, stretch: float = 1.0) -> np.ndarray:
    """Height, relief at two scales, and the returns in each quarter of a cell; 0 for no data.

    The first layer is positive wherever there are heights. Heights count in cells, so a tree
    twice the size looks the same on cells twice the size.
    """
    per_m = np.float32(stretch / grid.cell_m)
    height = np.clip(rescaled(chm.values, chm.grid, grid) * per_m, 0, _TALLEST_CELLS)
    fine, coarse = gaussian(height, _FINE_CELLS), gaussian(height, _COARSE_CELLS)
    layers = np.zeros((HEIGHT_LAYERS, *grid.shape), np.float32)
    layers[0] = np.sqrt(height + 2) / 4
    _ease(height - fine, layers[1])
    _ease(fine - coarse, layers[2])
    if isinstance(chm, PointChm):
        ratio, first = grid.cell_m / chm.grid.cell_m, (chm.grid.first_row, chm.grid.first_col)
        rows, cols = grid.first_row + np.arange(grid.rows), grid.first_col + np.arange(grid.cols)
        returns, halves = chm.unpacked(), (rows[:, None] + [0.25, 0.75]).ravel() * ratio
        for east in range(2):
            places = halves, (cols + 0.25 + east / 2) * ratio
            both = nearest_heights(returns, *places, first, _RETURN_REACH_CELLS * ratio)
            for nearest, layer in zip((both[::2], both[1::2]), layers[4 + east :: 2], strict=True):
                layers[3] += np.float32(0.25) * (nearest == nearest)
                _ease(nearest * per_m - height, layer)
                # NaN becomes 0. A mask would be true at random, and several times as slow.
                np.add(np.fmax(layer, 0), np.fmin(layer, 0), out=layer)
    np.copyto(layers, 0, where=np.isnan(height))
    return layers


def _ease(values: np.ndarray, out: np.ndarray) -> None:
    """Linear near zero and a square root beyond, so that cliffs do not drown small bumps."""
    np.abs(values, out=out)
    out *= 2
    out += 1
    np.divide(values, np.sqrt(out, out=out), out=out)
