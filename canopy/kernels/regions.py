"""Labelled regions: connected patches, statistics by label, distances and trimming.

Entry `i` of a statistic describes label `i + 1`; other labels and NaN are ignored. The distance
transform is that of Meijster, Roerdink and Hesselink (2000).
"""

import numpy as np
from scipy import ndimage

from canopy.kernels.runtime import in_bands, kernel

VOID = np.float32(-np.inf)


def bordered(values: np.ndarray, fill: float | np.floating, dtype: type) -> np.ndarray:
    """A flat copy inside a border of `fill`."""
    padded = np.full((values.shape[0] + 2, values.shape[1] + 2), fill, dtype)
    padded[1:-1, 1:-1] = values
    return padded.ravel()


def bordered_surface(values: np.ndarray, mask: np.ndarray | None = None) -> np.ndarray:
    """Flat float32, with VOID for the border, for NaN and outside the mask."""
    padded = bordered(values if mask is None else np.where(mask, values, VOID), VOID, np.float32)
    np.fmax(padded, VOID, out=padded)
    padded += 0  # Turns -0.0 into 0.0, so that equal values have equal bits.
    return padded


def interior(padded: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The grid of this shape, without its border."""
    return padded.reshape(shape[0] + 2, shape[1] + 2)[1:-1, 1:-1].copy()


def neighbour_steps(width: int, diagonal: bool) -> np.ndarray:
    """Index offsets of the 4 or 8 neighbours, in a flat grid `width` cells wide."""
    corners = [-width - 1, -width + 1, width - 1, width + 1] if diagonal else []
    return np.array([-width, -1, 1, width, *corners], np.int64)


def label_patches(
    keys: np.ndarray, starts: np.ndarray, width: int, diagonal: bool = False
) -> tuple[np.ndarray, int]:
    """Int32 labels for the patches of equal keys that hold a start, and their count.

    The grids are flat and bordered, and the border's key matches no start. Patches are numbered
    in the order of their first starts.
    """
    labels = np.zeros(len(keys), np.int32)
    stack = np.empty_like(labels)
    return labels, _fill_patches(0, len(keys), keys, starts, width, int(diagonal), stack, labels)


def reached_cells(keys: np.ndarray, starts: np.ndarray, width: int) -> np.ndarray:
    """As `label_patches(...) > 0`, on every core. Each patch holds one start at most."""
    labels = np.zeros(len(keys), np.int32)

    def band(first: int, stop: int) -> None:
        _fill_patches(first, stop, keys, starts, width, 0, np.empty_like(labels), labels)

    in_bands(band, len(keys), least=128 * width)
    return labels > 0


@kernel
def _fill_patches(
    first: int,
    stop: int,
    keys: np.ndarray,
    starts: np.ndarray,
    width: int,
    overhang: int,
    stack: np.ndarray,
    labels: np.ndarray,
) -> int:
    """Fill a run of a row at a time, and stack one cell of each run that touches it."""
    # Unsigned indices spare the test for a negative one, which costs as much as the work.
    count, one = 0, np.uint64(1)
    for start in range(first, stop):
        if not starts[start] or labels[start]:
            continue
        count += 1
        key, labels[start], stack[0], size = keys[start], count, start, 1
        while size:
            size -= 1
            west = east = np.uint64(stack[size])
            while keys[west - one] == key:
                west -= one
                labels[west] = count
            while keys[east + one] == key:
                east += one
                labels[east] = count
            for step in (-width, width):
                other, in_run = np.uint64(np.int64(west) + step - overhang), False
                for _ in range(np.int64(east - west) + 2 * overhang + 1):
                    matches = keys[other] == key
                    if matches and not in_run and labels[other] == 0:
                        labels[other], stack[size] = count, other
                        size += 1
                    other, in_run = other + one, matches
    return count


def zonal_count(labels: np.ndarray, count: int) -> np.ndarray:
    """The number of cells."""
    return np.bincount(_zones(labels, count), minlength=count + 1)[1:]


def zonal_bbox(labels: np.ndarray, count: int) -> np.ndarray:
    """Rows of (first row, first column, last row + 1, last column + 1); zeros for no cell."""
    boxes = np.zeros((count, 4), np.int64)
    for zone, box in enumerate(ndimage.find_objects(labels, count) if count else []):
        if box is not None:
            rows, cols = box
            boxes[zone] = rows.start, cols.start, rows.stop, cols.stop
    return boxes


def zonal_mean(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The float64 mean, or NaN for no valid cell."""
    zones = _zones(np.where(np.isnan(values), 0, labels), count)
    sums = np.bincount(zones, np.asarray(values, np.float32).ravel(), count + 1)[1:]
    cells = np.bincount(zones, minlength=count + 1)[1:]
    return sums / np.where(cells > 0, cells, np.nan)


def zonal_max(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The highest value, or NaN for no valid cell."""
    highest = np.full(count + 1, np.nan, np.float32)
    np.fmax.at(highest, _zones(labels, count), np.asarray(values, np.float32).ravel())
    return highest[1:]


def zonal_argmax(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The flat index of the highest cell, or -1 for none. NaN is the lowest value.

    Of equal cells, the nearest to their centre wins, so that a flat top is marked in its middle.
    """
    values, zones = np.fmax(values, VOID, dtype=np.float32).ravel(), _zones(labels, count)
    levels = np.append(np.float32(np.nan), zonal_max(zones, values, count))
    cells = np.flatnonzero(values == levels[zones])
    zones = zones[cells]
    # In whole numbers, so that the choice is the same wherever the grid starts.
    spread = sum(
        (axis * np.bincount(zones)[zones] - np.bincount(zones, axis)[zones]) ** 2
        for axis in np.divmod(cells, labels.shape[1])
    )
    order = np.lexsort((np.asarray(spread), zones))
    present, first = np.unique(zones[order], return_index=True)
    where = np.full(count, -1)
    where[present - 1] = cells[order[first]]
    return where


def _zones(labels: np.ndarray, count: int) -> np.ndarray:
    """The flat labels, with 0 for those outside 1 to `count`."""
    labels = np.asarray(labels, np.int32).ravel()
    return labels * ((labels > 0) & (labels <= count))


def nearest_cells(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, the flat index of the nearest true cell and its float32 distance in cells.

    Ties go west, then north. With no true cell, these are -1 and infinity.
    """
    targets = np.ascontiguousarray(targets, np.bool_)
    nearest = np.full(targets.shape, -1, np.int32)
    distance = np.full(targets.shape, np.inf, np.float32)
    in_bands(_nearest_in_columns, targets.shape[1], targets, nearest)
    in_bands(_nearest_in_rows, targets.shape[0], nearest, distance)
    return nearest, distance


def distance_transform(inside: np.ndarray) -> np.ndarray:
    """The distance in cells to the nearest false cell. The grid's border is not one."""
    return nearest_cells(np.logical_not(inside))[1]


def fill_nearest(values: np.ndarray, max_distance_cells: float = np.inf) -> np.ndarray:
    """A copy in which each NaN takes the nearest valid value, if that is near enough."""
    nearest, distance = nearest_cells(~np.isnan(values))
    filled = values.ravel()[nearest]
    filled[distance > max_distance_cells] = np.nan
    return filled


@kernel
def _nearest_in_columns(start: int, stop: int, targets: np.ndarray, nearest: np.ndarray) -> None:
    """Store the row of the nearest target in each cell's own column."""
    rows = len(targets)
    for row in range(rows):
        is_target, line = targets[row, start:], nearest[row, start:]
        above = nearest[max(row - 1, 0), start:]
        for col in range(stop - start):
            line[col] = row if is_target[col] else above[col]
    for row in range(rows - 2, -1, -1):
        line, below = nearest[row, start:], nearest[row + 1, start:]
        for col in range(stop - start):
            closer = (line[col] < 0) | (abs(below[col] - row) < row - line[col])
            line[col] = below[col] if closer else line[col]


@kernel
def _nearest_in_rows(start: int, stop: int, nearest: np.ndarray, distance: np.ndarray) -> None:
    """Take the lower envelope of one parabola a column, in exact whole numbers."""
    cols = nearest.shape[1]
    hull = np.empty((cols, 3), np.int64)  # Column, row, and column squared plus rise squared.
    for row in range(start, stop):
        size = 0
        for col in range(cols):
            target_row = nearest[row, col]
            if target_row < 0:
                continue
            cost = col * col + (target_row - row) * (target_row - row)
            while size > 1:
                last_col, last_cost = hull[size - 1, 0], hull[size - 1, 2]
                run, rise = last_col - hull[size - 2, 0], last_cost - hull[size - 2, 2]
                if (cost - last_cost) * run > rise * (col - last_col):
                    break
                size -= 1
            hull[size, 0], hull[size, 1], hull[size, 2] = col, target_row, cost
            size += 1
        at = 0
        for col in range(cols if size else 0):
            while at + 1 < size and (
                hull[at + 1, 2] - hull[at, 2] < 2 * col * (hull[at + 1, 0] - hull[at, 0])
            ):
                at += 1
            nearest[row, col] = hull[at, 1] * cols + hull[at, 0]
            distance[row, col] = np.sqrt(hull[at, 2] + col * (col - 2 * hull[at, 0]))


def trim_regions(
    labels: np.ndarray,
    top_rows: np.ndarray,
    top_cols: np.ndarray,
    radius_cells: float | np.ndarray = np.inf,
    values: np.ndarray | None = None,
    floors: float | np.ndarray = -np.inf,
) -> np.ndarray:
    """Drop cells beyond a radius or under a floor (one, or one a top), then what that cuts off.

    Label `i + 1` belongs to top `i`, which always stays.
    """
    limits = np.empty((len(top_rows), 4))
    limits[:, 0], limits[:, 1], limits[:, 3] = top_rows, top_cols, floors
    limits[:, 2] = np.square(radius_cells)
    kept = np.array(labels, np.int32, order="C")
    values = np.empty((0, 0)) if values is None else values
    in_bands(_drop_beyond_limits, len(kept), np.ascontiguousarray(values, np.float32), limits, kept)
    keys, width = bordered(kept, 0, np.int32), labels.shape[1] + 2
    tops = (top_rows + 1) * width + top_cols + 1
    starts = np.zeros(len(keys), np.bool_)
    starts[tops] = keys[tops] > 0
    kept *= interior(reached_cells(keys, starts, width), labels.shape)
    return kept


@kernel
def _drop_beyond_limits(
    start: int, stop: int, values: np.ndarray, limits: np.ndarray, labels: np.ndarray
) -> None:
    for row in range(start, stop):
        for col in range(labels.shape[1]):
            top = labels[row, col] - 1
            if 0 <= top < len(limits):
                down, across = row - limits[top, 0], col - limits[top, 1]
                squared = down * down + across * across
                is_low = values.size > 0 and values[row, col] < limits[top, 3]
                if squared > 0 and (squared > limits[top, 2] or is_low):
                    labels[row, col] = 0
