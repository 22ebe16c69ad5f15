"""Where crowns start: treetops and marker regions of any surface."""

from typing import Literal

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.core.trees import Treetops
from canopy.kernels.maxima import extended_maxima, window_maxima
from canopy.segment.filters import window_radius_cells

# Dips of exactly the depth are common on a lattice, and rounding must not decide them.
_DEPTH_MARGIN = 1.0002


def local_maxima(
    surface: Raster,
    diameter_m: float | np.ndarray,
    mask: np.ndarray | None = None,
    shape: Literal["circle", "square"] = "circle",
) -> Treetops:
    """The peaks that are highest in their own window, in row-major order.

    A window holds at least the 8 neighbours. A flat peak gives one top, at its centre. Cells
    outside the mask count as no data: they neither hold a top nor hide one.
    """
    radius = window_radius_cells(diameter_m, surface.grid.cell_m)
    return Treetops(*window_maxima(surface.values, radius, mask, shape == "square"))


def h_maxima(surface: Raster, depth: float, mask: np.ndarray | None = None) -> Raster:
    """Regions 1 to n: the caps of the peaks that rise more than `depth` above their saddle.

    Without a mask, the highest peak too must rise that far, above the lowest cell.
    """
    values, depth = surface.values, depth * _DEPTH_MARGIN
    caps = extended_maxima(values, depth, mask)
    span = np.fmax.reduce(values, None) - np.fmin.reduce(values, None)
    return surface.with_values(caps * (mask is not None or not 0 < span <= depth))


def marker_raster(tops: Treetops, grid: Grid) -> Raster:
    """Label `i + 1` at top `i`, and 0 elsewhere."""
    markers = np.zeros(grid.shape, np.int32)
    markers[tops.rows, tops.cols] = np.arange(1, len(tops.rows) + 1)
    return Raster(markers, grid)
