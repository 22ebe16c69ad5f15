"""Grey-scale morphology by running extrema, and the filling of gaps and pits.

NaN and the outside of the grid take no part. A window that holds nothing else gives NaN.
A square has sides of `2 * int(radius) + 1` cells. An octagon is nearly a disc, at the cost of
four short line filters.
"""

import math

import numpy as np

from canopy.kernels.runtime import in_bands, kernel

_PIT_NEIGHBOURS = 6


def dilation(values: np.ndarray, radius_cells: float) -> np.ndarray:
    """The highest value in the square around each cell."""
    return np.ascontiguousarray(_along_lines(values, int(radius_cells), 0, np.fmax))


def erosion(values: np.ndarray, radius_cells: float) -> np.ndarray:
    """The lowest value in the square around each cell."""
    return np.ascontiguousarray(_along_lines(values, int(radius_cells), 0, np.fmin))


def opening(values: np.ndarray, radius_cells: float) -> np.ndarray:
    """The surface without the peaks that are narrower than the window."""
    return dilation(erosion(values, radius_cells), radius_cells)


def erode_octagon(values: np.ndarray, radius: int) -> np.ndarray:
    """The least value within an octagon of `radius` cells. NaN is ignored, unless all are."""
    return _along_lines(values, radius, _diagonal_cells(radius), np.fmin)


def dilate_octagon(values: np.ndarray, radius: int) -> np.ndarray:
    """The greatest value within an octagon of `radius` cells. NaN is ignored, unless all are."""
    return _along_lines(values, radius, _diagonal_cells(radius), np.fmax)


def _diagonal_cells(radius: int) -> int:
    return min(round(0.29 * radius), max(radius - 1, 0) // 2)


def _along_lines(values: np.ndarray, radius: int, diagonal: int, pick: np.ufunc) -> np.ndarray:
    """Filter along rows, columns and both diagonals. With no `diagonal`, the window is a square."""
    rows, cols = values.shape
    width = cols + 2 * radius
    padded = np.full((rows + 2 * radius + 1, width), np.nan, np.float32)
    padded[radius : radius + rows, radius : radius + cols] = values
    straight = radius - 2 * diagonal
    # In the flattened array a step in any direction is a plain offset, and a run doubles each time.
    flat, spare = padded.ravel(), np.empty(padded.size, np.float32)
    for step, half in (
        (1, straight),
        (width, straight),
        (width - 1, diagonal),
        (width + 1, diagonal),
    ):
        run = 1
        while run < 2 * half + 1:
            growth = min(run, 2 * half + 1 - run)
            shift = growth * step
            flat, spare = pick(flat[:-shift], flat[shift:], out=spare[: len(flat) - shift]), flat
            run += growth
    out = np.empty(rows * width, np.float32)
    flat = flat[2 * diagonal :][: len(out)]
    out[: len(flat)] = flat
    return out.reshape(rows, width)[:, :cols]


def close_along_lines(values: np.ndarray, widest: float, diagonal: bool = True) -> np.ndarray:
    """Raise each dip at most `widest` cells across, in a row, column or diagonal, to its lower rim.

    NaN is lower than any value, and so is everything off the grid. A mask has its gaps closed.
    """
    margin = int(widest) + 1
    padded = np.pad(values, margin, constant_values=False if values.dtype == bool else np.nan)
    flat, width = padded.ravel(), padded.shape[1]
    closed = flat.copy()
    diagonals = [(width - 1, math.sqrt(2)), (width + 1, math.sqrt(2))] if diagonal else []
    for step, spacing in ((1, 1), (width, 1), *diagonals):
        line, cells = flat, int(widest / spacing)
        for pick in [np.fmax] * cells + [np.minimum] * cells:
            line = pick(line[:-step], line[step:])
        centres = closed[cells * step :][: len(line)]
        np.fmax(centres, line, out=centres)
    return closed.reshape(padded.shape)[margin:-margin, margin:-margin]


def fill_from_neighbours(values: np.ndarray, wanted: np.ndarray, depth: float) -> np.ndarray:
    """Give the median of its neighbours to each wanted cell that is empty or a pit.

    A pit lies more than `depth` under at least six in eight of the neighbours it has.
    """
    wanted, out = np.require(wanted, np.bool_, ["C", "W"]), np.array(values, np.float32, order="C")
    padded = np.pad(out, 1, constant_values=np.nan)

    def band(start: int, stop: int) -> None:
        _fill(start, stop, padded, wanted, float(depth), np.empty(8, np.float32), out)

    in_bands(band, len(values))
    return out


@kernel
def _fill(
    start: int,
    stop: int,
    padded: np.ndarray,
    wanted: np.ndarray,
    depth: float,
    ordered: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(start, stop):
        above, line, below = padded[row], padded[row + 1], padded[row + 2]
        for col in range(out.shape[1]):
            if not wanted[row, col]:
                continue
            left, middle, right = np.uint64(col), np.uint64(col + 1), np.uint64(col + 2)
            around = (
                *(above[left], above[middle], above[right], line[left]),
                *(line[right], below[left], below[middle], below[right]),
            )
            own, present, higher = line[middle], 0, 0
            for value in around:
                present += value == value
                higher += value > own + depth
            is_pit = higher >= 3 and 8 * higher >= _PIT_NEIGHBOURS * present
            if present == 0 or (own == own and not is_pit):
                continue
            count = 0
            for value in around:
                if value == value:
                    place = count
                    while place > 0 and ordered[place - 1] > value:
                        ordered[place] = ordered[place - 1]
                        place -= 1
                    ordered[place] = value
                    count += 1
            out[row, col] = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
