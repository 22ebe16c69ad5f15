"""Peaks of a surface: regional maxima, maxima in windows, and h-maxima (Vincent 1993)."""

import numpy as np

from canopy.kernels.regions import VOID, bordered_surface, interior, label_patches, neighbour_steps
from canopy.kernels.runtime import in_bands, kernel


def regional_maxima(values: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Int32 labels, in row-major order, of the 8-connected plateaus with no higher neighbour."""
    return interior(_label_peaks(bordered_surface(values, mask), values.shape[1] + 2), values.shape)


def _label_peaks(surface: np.ndarray, width: int) -> np.ndarray:
    """As `regional_maxima`, on a bordered surface."""
    unbeaten = np.zeros(len(surface), np.bool_)
    in_bands(_mark_unbeaten, len(surface) // width - 2, surface, width, unbeaten)
    labels, count = label_patches(surface.view(np.int32), unbeaten, width, diagonal=True)
    cells = np.flatnonzero(labels != 0)
    is_peak = np.ones(count + 1, np.bool_)
    is_peak[0] = is_peak[labels[cells[~unbeaten[cells]]]] = False
    labels[cells] = (np.cumsum(is_peak) * is_peak)[labels[cells]]
    return labels


def window_maxima(
    values: np.ndarray,
    radius_cells: float | np.ndarray,
    mask: np.ndarray | None = None,
    square: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns, in row-major order, of the peaks that are highest in their own window.

    A flat peak stands at its most central cell. Of equal peaks in a window, the first wins.
    """
    width = values.shape[1] + 2
    surface = bordered_surface(values, mask)
    peaks = _label_peaks(surface, width)
    rows, cols = np.divmod(_central_cells(peaks, width), width)
    radii = np.broadcast_to(radius_cells, values.shape)[rows - 1, cols - 1]
    radii = _usable_radii(radii, values.shape)
    wins = np.empty(len(rows), np.bool_)
    grids = surface.reshape(-1, width), peaks.reshape(-1, width)
    in_bands(_test_windows, len(rows), *grids, rows, cols, radii, square, wins, least=4096)
    return rows[wins] - 1, cols[wins] - 1


def variable_dilation(values: np.ndarray, radius_cells: np.ndarray) -> np.ndarray:
    """The highest valid value in each cell's own disc. NaN stays NaN."""
    values = np.ascontiguousarray(values, np.float32)
    highest = np.empty_like(values)
    radii = _usable_radii(radius_cells, values.shape)
    in_bands(_dilate_variably, len(values), values, radii, highest)
    return highest


def _usable_radii(radius_cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ascontiguousarray(np.minimum(np.fmax(radius_cells, 0), sum(shape)), np.float32)


def _central_cells(labels: np.ndarray, width: int) -> np.ndarray:
    """Each patch's cell nearest its centroid, in whole numbers so that ties are exact."""
    cells = np.flatnonzero(labels != 0)
    patch = labels[cells]
    size = np.bincount(patch)[patch]
    spread = sum((size * at - np.bincount(patch, at)[patch]) ** 2 for at in np.divmod(cells, width))
    order = np.lexsort((np.asarray(spread), patch))
    return np.sort(cells[order[np.diff(patch[order], prepend=0) > 0]])


@kernel
def _mark_unbeaten(
    start: int, stop: int, surface: np.ndarray, width: int, unbeaten: np.ndarray
) -> None:
    first = (start + 1) * width
    above, level, below = surface[first - width :], surface[first:], surface[first + width :]
    marks = unbeaten[first + 1 :]
    for at in range((stop - start) * width - 2):
        value = level[at + 1]
        mark = (value > VOID) & (value >= level[at]) & (value >= level[at + 2])
        mark &= (value >= above[at]) & (value >= above[at + 1]) & (value >= above[at + 2])
        mark &= (value >= below[at]) & (value >= below[at + 1]) & (value >= below[at + 2])
        marks[at] = mark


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
    ceiling = values if mask is None else np.where(mask, values, np.float32(np.nan))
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
