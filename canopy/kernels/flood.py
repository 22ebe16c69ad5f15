"""Marker-controlled watershed: the basins of Meyer's flood, found without a priority queue.

A reconstruction from the markers cuts every unmarked hill down to the pass by which the flood
would enter it: this is minima imposition. Each cell then belongs to the marker at the end of its
steepest ascent, which crosses a flat by the shortest way. With thousands of hills to a marker, the
reconstruction raises cells many times over, and a priority queue would be faster.
"""

import numpy as np

from canopy.kernels.maxima import raise_level
from canopy.kernels.padding import VOID, bordered, bordered_surface, interior, neighbour_steps
from canopy.kernels.runtime import in_bands, kernel

_ON_FLAT = -1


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
