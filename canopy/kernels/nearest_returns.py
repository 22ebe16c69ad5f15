"""Heights at a finer grain than a CHM's, from the return nearest to each place."""

import numpy as np

from canopy.kernels.runtime import kernel


def nearest_heights(
    returns: np.ndarray, rows: np.ndarray, cols: np.ndarray, first: tuple[int, int], reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The height of the nearest return within `reach` cells, or NaN, at each row by each column,
    and the square of its distance.

    `returns` is (height, south, east) for one return a cell, from lattice row and column `first`.
    `rows` and `cols` are lattice positions, so that rounding is the same in every tile. Only the
    four cells around a place are searched.
    """
    down, (cells, offsets) = map(_two_cells, (rows, cols), first, returns.shape[1:])
    heights, squared = np.empty((2, len(rows), len(cols)), np.float32)
    # Set out by place, so that the search runs along plain rows, in vector instructions.
    beside = np.asarray(returns, np.float32).take(cells, axis=2, mode="clip")
    _search(beside, *down, offsets, np.float32(reach**2), heights, squared)
    return heights, squared


def _two_cells(places: np.ndarray, start: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    cells = np.floor(places - 0.5).astype(np.int64) + np.array([[0], [1]])
    offsets = (cells - places).astype(np.float32)
    offsets[(cells < start) | (cells >= start + length)] = np.inf
    return (cells - start).clip(0, length - 1), offsets


@kernel
def _search(
    beside: np.ndarray,
    rows: np.ndarray,
    row_offsets: np.ndarray,
    col_offsets: np.ndarray,
    reach_squared: np.float32,
    heights: np.ndarray,
    distances_squared: np.ndarray,
) -> None:
    zero, cols = np.float32(0), heights.shape[1]
    for row in range(len(heights)):
        found, nearest = heights[row], distances_squared[row]
        for col in range(cols):
            nearest[col], found[col] = reach_squared, np.nan
        for corner in range(4):
            down, across = corner >> 1, corner & 1
            at, offset, offsets = rows[down, row], row_offsets[down, row], col_offsets[across]
            z, south, east = beside[0, at, across], beside[1, at, across], beside[2, at, across]
            for col in range(cols):
                dy, dx = offset + south[col], offsets[col] + east[col]
                # A missing height makes the distance NaN, which is never the nearest.
                height, best, least = z[col], found[col], nearest[col]
                squared = dy * dy + dx * dx + zero * height
                found[col] = height if squared < least else best
                nearest[col] = squared if squared < least else least
