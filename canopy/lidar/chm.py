"""From the height of each cell's highest return to a canopy height model.

The pit-free CHM is that of Khosravipour et al. (2014): the highest of a stack of partial TINs.
"""

import math
from itertools import chain, count, takewhile

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.kernels.interpolation import raise_to_triangles
from canopy.kernels.morphology import (
    close_along_lines,
    dilate_octagon,
    erode_octagon,
    fill_from_neighbours,
)
from canopy.kernels.runtime import in_threads
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.returns import CellReturns
from canopy.lidar.terrain import surface_on

_LONGEST_EDGE_M = 1.5
_LAYER_STEP_M = 5.0
# Qhull slows down and swells on millions of points.
_PIECE_CELLS = 256

# A crack is where pulses slipped between the branches of one crown.
_CRACK_WIDTH_M = 1.0
_CRACK_DEPTH_M = 3.0
_PIT_DEPTH_M = 1.0
_FILL_M = 2.5

_RADIUS_M = 4
_LEAST_STEP_M = 7.0
# Of the relief within twice the radius. An even slope, however steep, has half of it.
_LEAST_STEP_SHARE = 0.85
_ROUGHNESS_M = 0.5
_OVERHANG_M = 6  # beyond the radius
_STRIDE_M, _STRIDES = 2.0, 6
_FOOT_SHARE = 0.1  # of the step, which the DEM under a tree at its foot may have climbed
CLIFF_REACH_M = _STRIDES * _STRIDE_M + _OVERHANG_M + 2 * _RADIUS_M + 4


def pit_free_reach_m(cell_m: float) -> float:
    return (4 * _longest_edge_cells(cell_m) + 1) * cell_m


def pit_free_layers(heights: CellReturns) -> np.ndarray:
    """The highest of the TINs of returns above 0, 2, 5, 10, 15... m, at each cell centre."""
    grid, out = heights.grid, np.empty_like(heights.z)

    def fill(corner: tuple[int, int]) -> None:
        rows, cols = (min(_PIECE_CELLS, n - at) for n, at in zip(grid.shape, corner, strict=True))
        piece = grid.window(*corner, rows, cols)
        around = grid.intersection(piece.padded(pit_free_reach_m(grid.cell_m))) or piece
        out[piece.slices_in(grid)] = _stacked(heights.on(around))[piece.slices_in(around)]

    rows, cols = (range(0, length, _PIECE_CELLS) for length in grid.shape)
    in_threads(fill, [(row, col) for row in rows for col in cols])
    return out


def _longest_edge_cells(cell_m: float) -> float:
    return max(_LONGEST_EDGE_M / cell_m, 3.0)


def _stacked(heights: CellReturns) -> np.ndarray:
    from scipy.spatial import Delaunay, QhullError

    rows, cols = np.nonzero(heights.present)
    z = heights.z[rows, cols]
    positions = np.column_stack([rows + heights.south[rows, cols], cols + heights.east[rows, cols]])
    positions += _jitter(rows, cols, heights.grid)
    surface, tallest_m = np.full_like(heights.z, np.nan), z.max(initial=0)
    floors_m = chain([0.0, 2.0], count(_LAYER_STEP_M, _LAYER_STEP_M))
    for floor_m in takewhile(lambda floor_m: floor_m <= tallest_m, floors_m):
        above = z >= floor_m
        if np.count_nonzero(above) < 3:
            break
        try:
            triangles = Delaunay(positions[above]).simplices
        except QhullError:  # The points lie on one line.
            continue
        longest = _longest_edge_cells(heights.grid.cell_m) * (1 if floor_m else 2)
        raise_to_triangles(surface, positions[above], z[above], triangles, longest)
    return surface


def _jitter(rows: np.ndarray, cols: np.ndarray, grid: Grid) -> np.ndarray:
    """A tiny shift fixed to the map, so that four points on a circle always split the same way."""
    rows, cols = (rows + grid.first_row) % 4099, (cols + grid.first_col) % 4099
    mixed = (rows * rows * 7919 + cols * cols * 104729 + rows * cols * 1299709) % 65521
    return np.column_stack([mixed & 255, mixed >> 8]) / 2**18


def chm_reach_m(options: LidarOptions, cell_m: float) -> float:
    own_m = pit_free_reach_m(cell_m) if options.chm == "pit-free" else _CRACK_WIDTH_M + cell_m
    return own_m + _fill_passes(cell_m) * cell_m


def canopy_surface(heights: CellReturns, covered: np.ndarray, options: LidarOptions) -> np.ndarray:
    """The chosen CHM from returns whose z is height above ground. Voids stay NaN."""
    cell_m = heights.grid.cell_m
    if options.chm == "highest":
        return _filled(heights.z, covered, cell_m)
    if options.chm == "pit-free":
        layers = pit_free_layers(heights)
        return _filled(np.where(np.isnan(layers), heights.z, layers), covered, cell_m)
    return fill_pits(heights.z, covered, cell_m)


def fill_pits(heights: np.ndarray, covered: np.ndarray, cell_m: float) -> np.ndarray:
    """Only cracks, pits and empty cells change, so no top is lowered."""
    closed = close_along_lines(heights, _CRACK_WIDTH_M / cell_m)
    heights = np.where(heights >= closed - _CRACK_DEPTH_M, heights, closed)
    return fill_from_neighbours(_filled(heights, covered, cell_m), covered, _PIT_DEPTH_M)


def _filled(heights: np.ndarray, covered: np.ndarray, cell_m: float) -> np.ndarray:
    """Give empty cells the median of their neighbours, working inwards."""
    for _ in range(_fill_passes(cell_m)):
        empty = covered & np.isnan(heights)
        if not empty.any():
            break
        heights = fill_from_neighbours(heights, empty, math.inf)
    return heights


def _fill_passes(cell_m: float) -> int:
    return math.ceil(_FILL_M / cell_m)


# Keep a cliff's height out of the canopy.
# A smooth DEM rounds the edge, so the rock stands above it. And a tree on the rim reaches out over
# the foot, where its branches are as high as tree and cliff together.


def correct_for_cliffs(highest: CellReturns, heights: np.ndarray, ground: Raster) -> np.ndarray:
    """The heights with none for rock, and measured from the rim for crowns that stand on it."""
    rim, foot = dilate_octagon(ground.values, _RADIUS_M), erode_octagon(ground.values, _RADIUS_M)
    is_step = rim - foot > _LEAST_STEP_M
    if is_step.any():
        relief = dilate_octagon(rim, _RADIUS_M) - erode_octagon(foot, _RADIUS_M)
        is_step &= rim - foot > _LEAST_STEP_SHARE * relief
    if not is_step.any():
        return heights
    rim, foot = (np.where(is_step, level, np.float32(np.nan)) for level in (rim, foot))
    wide = dilate_octagon(rim, _OVERHANG_M), erode_octagon(foot, _OVERHANG_M)
    rock, rim, foot = (
        surface_on(Raster(level, ground.grid), highest.grid)
        for level in (rim, np.where(is_step, rim, wide[0]), np.where(is_step, foot, wide[1]))
    )
    terrain, step = highest.z - heights, rim - foot
    cells = np.flatnonzero((highest.z > rim) & (terrain < rim - _ROUGHNESS_M))
    under_top = terrain.flat[_summits(highest, cells)]
    cells = cells[under_top > foot.flat[cells] + _FOOT_SHARE * step.flat[cells]]
    heights = heights.copy()
    heights.flat[cells] = highest.z.flat[cells] - rim.flat[cells]
    heights[highest.z < rock + _ROUGHNESS_M] = 0
    return heights


def _summits(highest: CellReturns, cells: np.ndarray) -> np.ndarray:
    """Where each flat index ends, after some strides to the highest return within reach."""
    radius = max(1, int(_STRIDE_M / highest.grid.cell_m))
    z = np.pad(highest.z, radius, constant_values=np.nan)
    rows, cols = np.unravel_index(cells, highest.z.shape)
    at = np.ravel_multi_index((rows + radius, cols + radius), z.shape)
    down, across = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    offsets = (down * z.shape[1] + across)[np.hypot(down, across) <= radius + 0.5]
    for _ in range(_STRIDES):
        starts, paths = np.unique(at, return_inverse=True)
        best = starts
        for offset in offsets:
            best = np.where(z.take(starts + offset) > z.take(best), starts + offset, best)
        at = best[paths]
    rows, cols = np.unravel_index(at, z.shape)
    return np.ravel_multi_index((rows - radius, cols - radius), highest.z.shape)
