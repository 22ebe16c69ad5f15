"""Grey-scale morphology by running extrema, and the filling of gaps and pits.

NaN and the outside of the grid take no part. A window that holds nothing else gives NaN.
A square has sides of `2 * int(radius) + 1` cells; a disc holds the centres within the radius. An
octagon is nearly a disc, at the cost of four short line filters.
"""

import math
from typing import Literal

import numpy as np

from canopy.kernels.regions import VOID
from canopy.kernels.runtime import in_bands, kernel

Footprint = Literal["square", "disc"]

_PIT_NEIGHBOURS = 6


def dilation(values: np.ndarray, radius_cells: float, shape: Footprint = "square") -> np.ndarray:
    """The highest value in the window around each cell."""
    radius = int(radius_cells)
    if shape == "square":
        return np.ascontiguousarray(_along_lines(values, radius, 0, np.fmax))
    values = np.ascontiguousarray(np.fmax(values, VOID), np.float32)
    highest = np.full_like(values, VOID)
    half_chords = np.sqrt(radius_cells**2 - np.arange(radius + 1) ** 2).astype(np.int64)
    in_bands(_dilate_disc, len(values), values, half_chords, highest)
    highest[highest == VOID] = np.nan
    return highest


def erosion(values: np.ndarray, radius_cells: float, shape: Footprint = "square") -> np.ndarray:
    """The lowest value in the window around each cell."""
    negated = dilation(np.negative(values, dtype=np.float32), radius_cells, shape)
    return np.negative(negated, out=negated)


def opening(values: np.ndarray, radius_cells: float, shape: Footprint = "square") -> np.ndarray:
    """The surface without the peaks that are narrower than the window."""
    return dilation(erosion(values, radius_cells, shape), radius_cells, shape)


@kernel
def _raise_to(target: np.ndarray, source: np.ndarray) -> None:
    for index in range(min(len(target), len(source))):
        target[index] = source[index] if source[index] > target[index] else target[index]


@kernel
def _clear(line: np.ndarray) -> None:
    for index in range(len(line)):
        line[index] = VOID


@kernel
def _dilate_disc(
    start: int, stop: int, values: np.ndarray, half_chords: np.ndarray, highest: np.ndarray
) -> None:
    """Widen each row's running maximum chord by chord, and hand it to the rows that see it."""
    rows, cols = values.shape
    radius = len(half_chords) - 1
    chord = np.empty(cols, np.float32)
    for row in range(max(start - radius, 0), min(stop + radius, rows)):
        source = values[row]
        _clear(chord)
        shift = 0
        for offset in range(radius, -1, -1):
            while shift <= half_chords[offset]:
                _raise_to(chord, source[shift:])
                _raise_to(chord[shift:], source)
                shift += 1
            if start <= row - offset < stop:
                _raise_to(highest[row - offset], chord)
            if start <= row + offset < stop:
                _raise_to(highest[row + offset], chord)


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


def bridged(mask: np.ndarray, longest: int) -> tuple[np.ndarray, np.ndarray]:
    """The mask with its gaps of at most `longest` cells closed: along rows, and along columns."""
    mask = np.require(mask, np.bool_, ["C", "W"])
    along_rows, along_cols = mask.copy(), mask.copy()
    _bridge(mask, longest, np.full(mask.shape[1], -1), along_rows, along_cols)
    return along_rows, along_cols


def close_along_lines(values: np.ndarray, widest: float) -> np.ndarray:
    """Raise each dip at most `widest` cells across, in a row, column or diagonal, to its lower rim.

    NaN is lower than any value, and so is everything off the grid.
    """
    margin = int(widest) + 1
    padded = np.pad(values, margin, constant_values=np.nan)
    flat, width = padded.ravel(), padded.shape[1]
    closed = flat.copy()
    for step, spacing in ((1, 1), (width, 1), (width - 1, math.sqrt(2)), (width + 1, math.sqrt(2))):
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
def _bridge(
    mask: np.ndarray,
    longest: int,
    last_rows: np.ndarray,
    along_rows: np.ndarray,
    along_cols: np.ndarray,
) -> None:
    for row in range(mask.shape[0]):
        last_col = -1
        for col in range(mask.shape[1]):
            if not mask[row, col]:
                continue
            if last_col >= 0 and 1 < col - last_col <= longest + 1:
                for between in range(last_col + 1, col):
                    along_rows[row, between] = True
            if last_rows[col] >= 0 and 1 < row - last_rows[col] <= longest + 1:
                for between in range(last_rows[col] + 1, row):
                    along_cols[between, col] = True
            last_col, last_rows[col] = col, row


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
