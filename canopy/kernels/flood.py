"""From tops to regions: the watershed, simultaneous region growing and steepest ascent."""

import numpy as np

from canopy.kernels.maxima import raise_level
from canopy.kernels.regions import VOID, bordered, bordered_surface, interior, neighbour_steps
from canopy.kernels.runtime import in_bands, kernel

_ON_FLAT = -1

_TOLERANCE, _SUM, _COUNT, _FLOOR = range(4)

SUMMIT, OUTSIDE = 8, 9
_BAND_CELLS = 1 << 16
_ROWS = (-1, -1, -1, 0, 0, 1, 1, 1)
_COLS = (-1, 0, 1, -1, 1, -1, 0, 1)
_TINY_SLOPE = np.float32(1e-30)


# Marker-controlled watershed: the basins of Meyer's flood, found without a priority queue.
# A reconstruction from the markers cuts every unmarked hill down to the pass by which the flood
# would enter it: this is minima imposition. Each cell then belongs to the marker at the end of its
# steepest ascent, which crosses a flat by the shortest way. With thousands of hills to a marker,
# the reconstruction raises cells many times over, and a priority queue would be faster.


def flood(values: np.ndarray, markers: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Spread positive markers down the surface through 4 neighbours, as int32 labels.

    A cell joins the neighbour that the flood reaches first. Flats are shared breadth first, and
    other ties go by position, never by label. NaN and cells outside the mask stay 0.
    """
    rows, width = values.shape[0], values.shape[1] + 2
    surface = bordered_surface(values, mask)
    labels = bordered(markers, 0, np.int32)
    level = np.where(labels > 0, surface, VOID)
    raise_level(level, surface, width, diagonal=False)
    ascent, queue = np.zeros(len(level), np.int32), surface.view(np.int32)  # The surface is spent.
    in_bands(_point_uphill, rows, level, width, labels, ascent)
    _cross_flats(level, neighbour_steps(width, False), labels, queue, ascent)
    in_bands(_follow_ascents, rows, ascent, width, labels)
    return interior(labels, values.shape)


@kernel
def _point_uphill(
    start: int, stop: int, surface: np.ndarray, width: int, labels: np.ndarray, ascent: np.ndarray
) -> None:
    """Store the step to each cell's highest neighbour, or 0 where an ascent ends."""
    first = (start + 1) * width
    north, south = surface[first - width :], surface[first + width :]
    west, here, east = surface[first - 1 :], surface[first:], surface[first + 1 :]
    band_labels, band_ascent = labels[first:], ascent[first:]
    for at in range((stop - start) * width):
        best, step = here[at], 0
        if north[at] > best:
            best, step = north[at], -width
        if west[at] > best:
            best, step = west[at], -1
        if east[at] > best:
            best, step = east[at], 1
        if south[at] > best:
            step = width
        valid, label = here[at] > VOID, band_labels[at]
        band_ascent[at] = step if valid & (label <= 0) else 0
        unmarked = _ON_FLAT if step == 0 else 0
        band_labels[at] = (label if label > 0 else unmarked) if valid else 0


@kernel
def _cross_flats(
    level: np.ndarray, steps: np.ndarray, labels: np.ndarray, queue: np.ndarray, ascent: np.ndarray
) -> None:
    """Point each cell of a flat toward the nearest way up, breadth first from those ways."""
    head = tail = 0
    for cell in range(len(labels)):
        if labels[cell] != _ON_FLAT:
            continue
        for step in steps:
            if labels[cell + step] != _ON_FLAT and level[cell + step] == level[cell]:
                ascent[cell], queue[tail] = step, cell
                tail += 1
                break
    while head < tail:
        cell = queue[head]
        head += 1
        for step in steps:
            other = cell + step
            # Neighbours with no way up are level with each other.
            if labels[other] == _ON_FLAT and ascent[other] == 0:
                ascent[other], queue[tail] = -step, other
                tail += 1


@kernel
def _follow_ascents(
    start: int, stop: int, ascent: np.ndarray, width: int, labels: np.ndarray
) -> None:
    # Paths cross into other bands, but every thread writes the same label to a cell.
    for cell in range((start + 1) * width, (stop + 1) * width):
        if ascent[cell] == 0:
            continue
        end = cell + ascent[cell]
        while labels[end] <= 0:
            end += ascent[end]
        on_path = cell
        while on_path != end:
            labels[on_path] = labels[end]
            on_path += ascent[on_path]


def grow_regions(
    values: np.ndarray,
    top_rows: np.ndarray,
    top_cols: np.ndarray,
    tolerances: np.ndarray,
    mean_fraction: float,
    radius_cells: float,
    mask: np.ndarray | None = None,
) -> np.ndarray:
    """Int32 labels, `i + 1` for top `i`, grown a ring of 4-neighbours a round.

    A cell joins if it is within the radius and the top's own tolerance of the top's value, and
    above a fraction of the region's mean so far. The higher top takes a contested cell.
    """
    width = values.shape[1] + 2
    surface = bordered_surface(values, mask)
    tops = (np.asarray(top_rows, np.int64) + 1) * width + top_cols + 1
    surface[tops] = np.nan_to_num(values[top_rows, top_cols])
    labels = np.zeros(len(surface), np.int32)
    labels[tops] = np.arange(1, len(tops) + 1)
    fronts = np.empty((2, len(surface) + len(tops)), np.int32)
    fronts[0, : len(tops)] = tops[np.lexsort((tops, -surface[tops]))]
    regions = np.ones((len(tops), 4))
    regions[:, _TOLERANCE], regions[:, _SUM] = tolerances, surface[tops]
    limits = float(mean_fraction), float(radius_cells)
    _grow(surface, neighbour_steps(width, False), width, tops, regions, *limits, fronts, labels)
    return interior(labels, values.shape)


@kernel
def _grow(
    surface: np.ndarray,
    steps: np.ndarray,
    width: int,
    tops: np.ndarray,
    regions: np.ndarray,
    mean_fraction: float,
    radius: float,
    fronts: np.ndarray,
    labels: np.ndarray,
) -> None:
    front, following, size, grew = fronts[0], fronts[1], len(tops), True
    while grew:
        for tree in range(len(tops)):
            regions[tree, _FLOOR] = mean_fraction * regions[tree, _SUM] / regions[tree, _COUNT]
        grew, next_size = False, 0
        for cell in front[:size]:
            tree = labels[cell] - 1
            top, retry = tops[tree], False
            for step in steps:
                other = cell + step
                gap = abs(surface[other] - surface[top])
                if labels[other] or not gap < regions[tree, _TOLERANCE]:
                    continue
                down, across = other // width - top // width, other % width - top % width
                if down * down + across * across > radius * radius:
                    continue
                if surface[other] > regions[tree, _FLOOR]:
                    labels[other], following[next_size], grew = tree + 1, other, True
                    next_size += 1
                    regions[tree, _SUM] += surface[other]
                    regions[tree, _COUNT] += 1
                else:
                    retry = True  # The mean may yet fall far enough.
            if retry:
                following[next_size] = cell
                next_size += 1
        front, following, size = following, front, next_size


def uphill(surface: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Each cell's steepest way up, 0 to 7 in reading order of neighbours; `SUMMIT`; or `OUTSIDE`.

    Level ground leads to the first level neighbour before the cell.
    """
    ways = np.empty(surface.shape, np.uint8)
    surface = np.ascontiguousarray(surface, np.float32)
    in_bands(_uphill, len(surface), surface, np.ascontiguousarray(inside, np.bool_), ways)
    return ways


def climb(ways: np.ndarray, labels: np.ndarray, most_steps: int) -> np.ndarray:
    """Give each unlabelled cell the first label on its way up."""
    steps = np.array(_ROWS) * ways.shape[1] + np.array(_COLS)
    reached = np.empty(labels.shape, np.int32)
    arrays = ways.ravel(), steps, np.asarray(labels, np.int32).ravel(), reached.ravel()
    in_bands(_climb, labels.size, most_steps, *arrays, least=_BAND_CELLS)
    return reached


def renumber(labels: np.ndarray, new_labels: np.ndarray) -> None:
    """In place, turn contiguous int32 labels into `new_labels[labels]`."""
    arrays = labels.reshape(-1, copy=False), new_labels.astype(np.int32)
    in_bands(_renumber, labels.size, *arrays, least=_BAND_CELLS)


def highest_passes(
    surface: np.ndarray, labels: np.ndarray, peaks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each label, the highest pass to a region with a higher peak, and that region.

    A pass is the lower of two cells that share a side. `peaks` is the surface's highest value
    by label; of equal peaks the first counts as higher. With no pass, the region is the label.
    """
    heights, beyond = (
        np.full(len(peaks), -np.inf, np.float32),
        np.arange(len(peaks), dtype=np.int32),
    )
    surface, peaks = (np.ascontiguousarray(values, np.float32) for values in (surface, peaks))
    _highest_passes(surface, np.ascontiguousarray(labels, np.int32), peaks, heights, beyond)
    return heights, beyond


@kernel
def _uphill(
    start: int, stop: int, surface: np.ndarray, inside: np.ndarray, ways: np.ndarray
) -> None:
    rows, cols = ways.shape
    slopes = np.empty(cols, np.float32)
    for row in range(start, stop):
        for col in range(cols):
            slopes[col] = 0 if inside[row, col] else np.inf
            ways[row, col] = SUMMIT if inside[row, col] else OUTSIDE
        for way in range(8):
            other, across = row + _ROWS[way], _COLS[way]
            if not 0 <= other < rows:
                continue
            first = max(-across, 0)
            here, steepest, line = surface[row, first:], slopes[first:], ways[row, first:]
            there, allowed = surface[other, first + across :], inside[other, first + across :]
            per_cell = np.float32(0.5**0.5 if other != row and across else 1.0)
            level = _TINY_SLOPE if way < 4 else np.float32(0)
            for col in range(cols - abs(across)):
                slope = (there[col] - here[col]) * per_cell + level
                steeper = (slope > steepest[col]) & allowed[col]
                line[col] = np.uint8(way) if steeper else line[col]
                steepest[col] = slope if steeper else steepest[col]


@kernel
def _climb(
    start: int,
    stop: int,
    most_steps: int,
    ways: np.ndarray,
    steps: np.ndarray,
    labels: np.ndarray,
    reached: np.ndarray,
) -> None:
    for cell in range(start, stop):
        at, steps_left = cell, most_steps
        while (labels[at] == 0) & (ways[at] < SUMMIT) & (steps_left > 0):
            at += steps[ways[at]]
            steps_left -= 1
        reached[cell] = labels[at]


@kernel
def _renumber(start: int, stop: int, labels: np.ndarray, new_labels: np.ndarray) -> None:
    for cell in range(start, stop):
        labels[cell] = new_labels[labels[cell]]


@kernel
def _highest_passes(
    surface: np.ndarray,
    labels: np.ndarray,
    peaks: np.ndarray,
    heights: np.ndarray,
    beyond: np.ndarray,
) -> None:
    rows, cols = labels.shape
    for down in range(2):
        right = 1 - down
        for row in range(rows - down):
            line, others = labels[row], labels[row + down, right:]
            for col in range(cols - right):
                low, high = line[col], others[col]
                if (low != high) & (low != 0) & (high != 0):
                    if peaks[low] > peaks[high] or (peaks[low] == peaks[high] and low < high):
                        low, high = high, low
                    height = min(surface[row, col], surface[row + down, col + right])
                    if height > heights[low]:
                        heights[low], beyond[low] = height, high
