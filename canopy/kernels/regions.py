"""Labelled regions: connected patches, statistics by label, distances and trimming.

Entry `i` of a statistic describes label `i + 1`; other labels and NaN are ignored.
"""

import numpy as np
from scipy import ndimage
from skimage import measure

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
    if not targets.any():
        return np.full(targets.shape, -1, np.int32), np.full(targets.shape, np.inf, np.float32)
    # scipy's own distances take four times the memory.
    rows, cols = indices = np.empty((2, *targets.shape), np.int32)
    ndimage.distance_transform_edt(
        targets == 0, return_distances=False, return_indices=True, indices=indices
    )
    own_rows, own_cols = np.indices(targets.shape, np.int32, sparse=True)
    squares = np.square(rows - own_rows, dtype=np.float32)
    squares += np.square(cols - own_cols, dtype=np.float32)
    return rows * targets.shape[1] + cols, np.sqrt(squares)


def distance_transform(inside: np.ndarray) -> np.ndarray:
    """The distance in cells to the nearest false cell. The grid's border is not one."""
    return nearest_cells(np.logical_not(inside))[1]


def fill_nearest(values: np.ndarray, max_distance_cells: float = np.inf) -> np.ndarray:
    """A copy in which each NaN takes the nearest valid value, if that is near enough."""
    nearest, distance = nearest_cells(~np.isnan(values))
    filled = values.ravel()[nearest]
    filled[distance > max_distance_cells] = np.nan
    return filled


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
    patches = measure.label(kept, connectivity=1)
    holds_top = np.zeros(patches.max() + 1, np.bool_)
    holds_top[patches[top_rows, top_cols]] = True
    kept *= holds_top[patches]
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
