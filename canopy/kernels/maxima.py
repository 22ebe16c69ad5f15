"""Peaks of a surface: regional maxima, maxima in windows, and h-maxima (Vincent 1993)."""

import numpy as np
from scipy import ndimage

from canopy.kernels.morphology import dilation
from canopy.kernels.regions import VOID, bordered_surface, interior, neighbour_steps, zonal_argmax
from canopy.kernels.runtime import in_bands, kernel


def regional_maxima(values: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Int32 labels, in row-major order, of the 8-connected plateaus with no higher neighbour."""
    surface = _masked(values, mask)
    unbeaten = surface == dilation(surface, 1)
    labels, count = ndimage.label(unbeaten, np.ones((3, 3)))
    # A plateau is only a shoulder if it goes on into a cell that has a higher neighbour.
    goes_on = surface == dilation(np.where(unbeaten, VOID, surface), 1)
    is_peak = np.ones(count + 1, np.bool_)
    is_peak[0] = is_peak[labels[goes_on & unbeaten]] = False
    return (np.cumsum(is_peak, dtype=np.int32) * is_peak)[labels]


def _masked(values: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
    """Float32, with NaN outside the mask."""
    is_valid = values > VOID if mask is None else np.logical_and(values > VOID, mask)
    return np.ascontiguousarray(np.where(is_valid, values, np.float32(np.nan)), np.float32)


def window_maxima(
    values: np.ndarray,
    radius_cells: float | np.ndarray,
    mask: np.ndarray | None = None,
    square: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, in row-major order, of the peaks that are highest in their own window.

    A flat peak stands at its most central cell. Of equal peaks in a window, the first wins.
    """
    surface = _masked(values, mask)
    peaks = regional_maxima(surface)
    rows, cols = np.divmod(np.sort(zonal_argmax(peaks, surface, peaks.max())), values.shape[1])
    radii = _usable_radii(np.broadcast_to(radius_cells, values.shape)[rows, cols], values.shape)
    wins = np.empty(len(rows), np.bool_)
    in_bands(_test_windows, len(rows), surface, peaks, rows, cols, radii, square, wins, least=4096)
    return rows[wins], cols[wins]


def variable_dilation(values: np.ndarray, radius_cells: np.ndarray) -> np.ndarray:
    """The highest valid value in each cell's own disc. NaN stays NaN."""
    values = np.ascontiguousarray(values, np.float32)
    highest = np.empty_like(values)
    radii = _usable_radii(radius_cells, values.shape)
    in_bands(_dilate_variably, len(values), values, radii, highest)
    return highest


def _usable_radii(radius_cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray(np.minimum(np.fmax(radius_cells, 0), sum(shape)), np.float32)


@kernel
def _test_windows(
    start: int,
    stop: int,
    surface: np.ndarray,
    peaks: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    radii: np.ndarray,
    square: bool,
    wins: np.ndarray,
) -> None:
    for index in range(start, stop):
        row, col, radius = rows[index], cols[index], float(radii[index])
        value, peak, reach = surface[row, col], peaks[row, col], int(radius)
        beaten = False
        for r in range(max(row - reach, 0), min(row + reach + 1, surface.shape[0])):
            half = reach if square else int(np.sqrt(radius * radius - (r - row) * (r - row)))
            for c in range(max(col - half, 0), min(col + half + 1, surface.shape[1])):
                if surface[r, c] > value or (surface[r, c] == value and 0 < peaks[r, c] < peak):
                    beaten = True
            if beaten:
                break
        wins[index] = not beaten


@kernel
def _dilate_variably(
    start: int, stop: int, values: np.ndarray, radii: np.ndarray, highest: np.ndarray
) -> None:
    rows, cols = values.shape
    for row in range(start, stop):
        for col in range(cols):
            best, radius = values[row, col], float(radii[row, col])
            reach = int(radius)
            for r in range(max(row - reach, 0), min(row + reach + 1, rows)):
                half = int(np.sqrt(radius * radius - (r - row) * (r - row)))
                for c in range(max(col - half, 0), min(col + half + 1, cols)):
                    best = values[r, c] if values[r, c] > best else best
            highest[row, col] = best


def reconstruct(seed: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Spread the seed through 8 neighbours, never above the ceiling. NaN there is a wall."""
    limit = bordered_surface(ceiling)
    level = np.minimum(bordered_surface(seed), limit)
    raise_level(level, limit, ceiling.shape[1] + 2, diagonal=True)
    level[level == VOID] = np.nan
    return interior(level, ceiling.shape)


def extended_maxima(values: np.ndarray, depth: float, mask: np.ndarray | None = None) -> np.ndarray:
    """Int32 labels of the caps of the peaks that rise more than `depth` above their saddle.

    These are the regional maxima of the h-maxima transform. Equal peaks with a shallow saddle
    share a cap, and the highest peak of each patch always has one.
    """
    ceiling = _masked(values, mask)
    return regional_maxima(reconstruct(ceiling - np.float32(depth), ceiling))


def raise_level(level: np.ndarray, limit: np.ndarray, width: int, diagonal: bool) -> None:
    """As `reconstruct`, in place on bordered surfaces.

    Sweeps do most of the work, in bands. A queue then finishes, across the bands too.
    """
    rows, steps = len(level) // width - 2, neighbour_steps(width, diagonal)
    waiting = np.zeros(len(level), np.bool_)
    in_bands(_sweep, rows, level, limit, width, int(diagonal))
    in_bands(_mark_unfinished, rows, level, limit, width, steps, waiting)
    first = np.flatnonzero(waiting)
    queue = np.empty(len(level), np.int32)
    queue[: len(first)] = first
    _propagate(level, limit, steps, waiting, queue, len(first))


@kernel
def _sweep(
    start: int, stop: int, level: np.ndarray, limit: np.ndarray, width: int, overhang: int
) -> None:
    """Down the band and back up, each row taking from the last and then along itself."""
    count = stop - start
    for turn in range(2 * count):
        down = turn < count
        row = start + 1 + turn if down else stop + count - turn
        line, ceiling = level[row * width + 1 :], limit[row * width + 1 :]
        if turn != 0 and turn != count:
            first = (row - 1 if down else row + 1) * width + 1
            west, last, east = level[first - overhang :], level[first:], level[first + overhang :]
            for col in range(width - 2):
                offered = max(max(west[col], last[col]), max(east[col], line[col]))
                line[col] = min(offered, ceiling[col])
        carried = VOID
        for step in range(width - 2):
            col = step if down else width - 3 - step
            carried = min(max(carried, line[col]), ceiling[col])
            line[col] = carried


@kernel
def _mark_unfinished(
    start: int,
    stop: int,
    level: np.ndarray,
    limit: np.ndarray,
    width: int,
    steps: np.ndarray,
    waiting: np.ndarray,
) -> None:
    """Mark the cells that can still raise a neighbour."""
    for row in range(start + 1, stop + 1):
        line, marks = level[row * width + 1 :], waiting[row * width + 1 :]
        for step in steps:
            first = row * width + 1 + step
            other, ceiling = level[first:], limit[first:]
            for col in range(width - 2):
                marks[col] |= (other[col] < line[col]) & (other[col] < ceiling[col])


@kernel
def _propagate(
    level: np.ndarray,
    limit: np.ndarray,
    steps: np.ndarray,
    waiting: np.ndarray,
    queue: np.ndarray,
    tail: int,
) -> None:
    # No cell waits twice at once, so the ring never overflows.
    head = 0
    while head != tail:
        cell = queue[head]
        head = head + 1 if head + 1 < len(queue) else 0
        waiting[cell] = False
        for step in steps:
            other = cell + step
            offered = min(level[cell], limit[other])
            if offered > level[other]:
                level[other] = offered
                if not waiting[other]:
                    waiting[other], queue[tail] = True, other
                    tail = tail + 1 if tail + 1 < len(queue) else 0
