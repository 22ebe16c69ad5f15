"""The pit-free CHM of Khosravipour et al. (2014): the highest of a stack of partial TINs."""

from itertools import chain, count, takewhile

import numpy as np

from canopy.core.grid import Grid
from canopy.kernels.interpolation import raise_to_triangles
from canopy.kernels.runtime import in_threads
from canopy.lidar.returns import Returns

_LONGEST_EDGE_M = 1.5
_LAYER_STEP_M = 5.0
# Qhull slows down and swells on millions of points.
_PIECE_CELLS = 256


def pit_free_reach_m(cell_m: float) -> float:
    return (4 * _longest_edge_cells(cell_m) + 1) * cell_m


def pit_free_layers(heights: Returns) -> np.ndarray:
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


def _stacked(heights: Returns) -> np.ndarray:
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
