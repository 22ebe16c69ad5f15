"""Grey-scale morphology by running extrema.

NaN and the outside of the grid take no part. A window that holds nothing else gives NaN.
A square has sides of `2 * int(radius) + 1` cells; a disc holds the centres within the radius. An
octagon is nearly a disc, at the cost of four short line filters.
"""

from typing import Literal

import numpy as np

from canopy.kernels.padding import VOID
from canopy.kernels.runtime import in_bands, kernel

Footprint = Literal["square", "disc"]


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
