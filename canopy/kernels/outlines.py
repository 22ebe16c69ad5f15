"""Trace labelled cells to polygons in well-known binary (WKB).

Each 4-connected patch is one polygon. Where two of its cells meet only at a corner, the ring
crosses from one to the other, so that a shell and a hole touch there and no ring touches itself.
That is what makes the polygons valid.
"""

import numpy as np
import shapely
from skimage import measure

from canopy.kernels.regions import bordered
from canopy.kernels.runtime import kernel

STEPS = 32  # to a cell
_MARGIN_STEPS = 3


# Redraw the rings around patches of cells without their staircase.
# Each cell edge of a ring becomes one point, on the line between the two cells' centres, where the
# patch's blurred share of the land falls to a half. No two patches have over half of one place, so
# they cannot overlap, and each keeps the centres of its own cells and no others.


def smoothed_rings(
    patches: np.ndarray, width: int, rings: np.ndarray, corners: np.ndarray
) -> np.ndarray:
    """Rows of (row, column) in `STEPS`, for the corners of rings on a flat, bordered grid.

    `rings` holds rows of (patch, first corner, corner count), and is changed to count these points.
    """
    padded = np.pad(patches.reshape(-1, width), 1)
    rows, cols = np.divmod(corners, width)
    lengths = np.abs(np.diff(rows)) + np.abs(np.diff(cols))
    lengths[(rings[:, 1] + rings[:, 2] - 1)[:-1]] = 0
    places = np.empty((lengths.sum() + len(rings), 2), np.int64)
    return places[: _redraw(padded, rows, cols, rings, places)]


@kernel
def _lead(patches: np.ndarray, patch: int, row: int, col: int) -> int:
    """The patch's share of the nine cells around one, in sixteenths above a half."""
    share = 0
    for down in range(3):
        for across in range(3):
            if patches[row + down, col + across] == patch:
                share += (1 + down % 2) * (1 + across % 2)
    return share - 8


@kernel
def _redraw(
    patches: np.ndarray, rows: np.ndarray, cols: np.ndarray, rings: np.ndarray, places: np.ndarray
) -> int:
    size = 0
    for ring in range(len(rings)):
        patch, first = rings[ring, 0], size
        for corner in range(rings[ring, 1], rings[ring, 1] + rings[ring, 2] - 1):
            row, col = rows[corner], cols[corner]
            down, across = np.sign(rows[corner + 1] - row), np.sign(cols[corner + 1] - col)
            while row != rows[corner + 1] or col != cols[corner + 1]:
                # The patch lies on the left, so outwards is (across, -down).
                inner_row, inner_col = (
                    row + (down - across - 1) // 2,
                    col + (across + down - 1) // 2,
                )
                inner = _lead(patches, patch, inner_row, inner_col)
                outer = _lead(patches, patch, inner_row + across, inner_col - down)
                out = STEPS * inner // (inner - min(outer, 0)) if inner > 0 else 0
                out = min(max(out, _MARGIN_STEPS), STEPS - _MARGIN_STEPS)
                y = STEPS * inner_row + STEPS // 2 + across * out
                x = STEPS * inner_col + STEPS // 2 - down * out
                if size - first >= 2:
                    last_y, last_x = places[size - 1, 0], places[size - 1, 1]
                    dy, dx = last_y - places[size - 2, 0], last_x - places[size - 2, 1]
                    size -= dy * (x - last_x) == dx * (y - last_y)  # The last was on a straight.
                places[size, 0], places[size, 1] = y, x
                size, row, col = size + 1, row + down, col + across
        places[size, 0], places[size, 1] = places[first, 0], places[first, 1]
        size += 1
        rings[ring, 1], rings[ring, 2] = first, size - first
    return size


def trace_outlines(
    labels: np.ndarray, count: int, first: tuple[int, int], cell: float, smooth: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """An object array of WKB multipolygons for labels 1 to `count`, and their areas in cells.

    `first` is the lattice row and column of the first cell, and `cell` its side on the map.
    Shells run anticlockwise on a north-up map, and holes clockwise.
    """
    width = labels.shape[1] + 2
    keys = bordered(labels, 0, np.int32)
    patches = measure.label(keys.reshape(-1, width), connectivity=1).astype(np.int32).ravel()
    rings, corners = _rings(patches, width)
    start_cells = rings[:, 0].copy()

    # Rings are found in row-major order, so each patch's shell comes before its holes.
    order = np.lexsort((patches[start_cells], keys[start_cells]))
    rings[:, 0] = patches[start_cells]
    _, shells, rings_in_patch = np.unique(rings[:, 0], return_index=True, return_counts=True)
    label_of_patch = keys[start_cells[shells]]
    rings_in_patch = rings_in_patch[np.argsort(label_of_patch, kind="stable")]
    patches_in_label = np.bincount(label_of_patch, minlength=count + 1)[1 : count + 1]

    if smooth:
        places = smoothed_rings(patches, width, rings, corners)
    else:
        places = STEPS * np.column_stack(np.divmod(corners, width))
    areas = np.bincount(keys[start_cells], _ring_areas(places, rings), count + 1)[1 : count + 1]
    # Whole steps from the lattice's origin, so that neighbours and tiles agree to the last bit.
    places += STEPS * (np.array(first) - 1)
    points = places[:, ::-1] / STEPS * [cell, -cell]
    starts, lengths = rings[order, 1], rings[order, 2]
    offsets = [np.append(0, np.cumsum(n)) for n in (lengths, rings_in_patch, patches_in_label)]
    points = points[np.repeat(starts - offsets[0][:-1], lengths) + np.arange(offsets[0][-1])]
    outlines = shapely.from_ragged_array(shapely.GeometryType.MULTIPOLYGON, points, offsets)
    return shapely.to_wkb(outlines), areas


def _ring_areas(places: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """In cells, and negative for holes."""
    rows, cols = places.T
    swept = np.append(0, np.cumsum((cols[1:] - cols[:-1]) * (rows[1:] + rows[:-1])))
    return (swept[rings[:, 1] + rings[:, 2] - 1] - swept[rings[:, 1]]) / (2 * STEPS**2)


def _rings(patches: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of (a cell inside, first corner, corner count), and the corners of all the rings.

    A corner has the index of the cell to its south-east.
    """
    untraced = patches > 0
    untraced[width:] &= patches[width:] != patches[:-width]
    starts = np.flatnonzero(untraced)
    # A ring has as many south edges as north ones, two corners at most for each, and closes.
    rings, corners = np.empty((len(starts), 3), np.int64), np.empty(5 * len(starts), np.int64)
    ahead = np.array([-1, width, 1, -width])  # West, south, east, north: turning left.
    front_left = np.array([-1, 0, -width, -width - 1])
    ring_count = _trace(patches, starts, ahead, front_left, untraced, rings, corners)
    rings = rings[:ring_count]
    return rings, corners[: rings[:, 2].sum()]


@kernel
def _trace(
    patches: np.ndarray,
    starts: np.ndarray,
    ahead: np.ndarray,
    front_left: np.ndarray,
    untraced: np.ndarray,
    rings: np.ndarray,
    corners: np.ndarray,
) -> int:
    """Walk west from each untraced north edge, with the patch on the left, until back on it."""
    ring_count = size = 0
    for start in starts:
        if not untraced[start]:
            continue
        patch, first, corner, heading = patches[start], size, start, 0
        while heading != 0 or corner != start or size == first:
            if heading == 0:
                untraced[corner] = False
            right = (heading + 3) % 4
            if patches[corner + front_left[right]] == patch:
                heading, corners[size] = right, corner
                size += 1
            elif patches[corner + front_left[heading]] != patch:
                heading, corners[size] = (heading + 1) % 4, corner
                size += 1
            corner += ahead[heading]
        corners[size] = corners[first]
        size += 1
        rings[ring_count, 0], rings[ring_count, 1], rings[ring_count, 2] = (
            start,
            first,
            size - first,
        )
        ring_count += 1
    return ring_count
