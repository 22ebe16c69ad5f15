"""Boxes around cells: which give way to others, and how far out in them each cell lies.

A box is a cell and the `sides` from its centre to the west, north, east and south, in cells.
Offsets count from that cell, so rounding is the same in every tile.
"""

import numpy as np

from canopy.kernels.runtime import kernel

_CORE = 0.65
# A value's distance from the core's mean counts in deviations, of at least this share of the mean.
_LEAST_DEVIATION = 0.04
# On a flank, a deviation is at least what its slope loses over this share of the radius.
_FLANK_RADII = 0.2
_EDGE_WEIGHT, _USUAL_DEVIATIONS, _MOST_DEVIATIONS = 0.15, 1.5, 4.0


def most_overlapped(
    rows: np.ndarray, cols: np.ndarray, sides: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """For boxes in row order, the most that each shares with any one of a higher score.

    That is the shared area over the area of the smaller of the two. Of equals the first is higher.
    """
    boxes = np.column_stack([rows, cols, *sides, scores]).astype(np.float64)
    shares = np.zeros(len(boxes))
    _raise_shares(boxes, float(np.max(sides, initial=0)), shares)
    return shares


def outwardness(
    shape: tuple[int, int], rows: np.ndarray, cols: np.ndarray, sides: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's least outwardness, up to `limit`, and the box, from 1, in which it has that.

    Outwardness is 0 in a box's middle, and 1 on its rim with the corners rounded off.
    """
    cubes, owners = np.full(shape, limit**3, np.float32), np.zeros(shape, np.int32)
    _lower_cubes(_rounded(rows, cols, sides), limit, cubes, owners)
    return np.minimum(np.cbrt(cubes, out=cubes), limit, out=cubes), owners


def within_own_boxes(
    labels: np.ndarray, rows: np.ndarray, cols: np.ndarray, sides: np.ndarray, limit: float
) -> np.ndarray:
    """The labels, with 0 for each cell that lies `limit` or further out in its label's box."""
    kept = np.array(labels, np.int32, order="C")
    _drop_outside(_rounded(rows, cols, sides), limit, kept)
    return kept


def likeliest_boxes(
    values: np.ndarray, rows: np.ndarray, cols: np.ndarray, sides: np.ndarray, limit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's least cost, up to `limit`, and the box, from 1, in which it has that.

    The cost is 0 in a box's middle and 1 on the ellipse inside it. It is lowered for a cell whose
    value is like those of the box's core, and raised for one that is unlike them, so that borders
    fall on steps in the values. NaN does neither.
    """
    costs, owners = np.full(values.shape, limit, np.float32), np.zeros(values.shape, np.int32)
    boxes, reach = _rounded(rows, cols, sides), limit + _EDGE_WEIGHT * _USUAL_DEVIATIONS
    _lower_costs(boxes, np.ascontiguousarray(values, np.float32), reach, costs, owners)
    return costs, owners


def _rounded(rows: np.ndarray, cols: np.ndarray, sides: np.ndarray) -> np.ndarray:
    west, north, east, south = np.asarray(sides, np.float64) / 2
    return np.column_stack([rows, cols, south - north, east - west, north + south, west + east])


@kernel
def _raise_shares(boxes: np.ndarray, longest_side: float, shares: np.ndarray) -> None:
    for first in range(len(boxes)):
        row, col, west, north, east, south, score = boxes[first]
        area = (west + east) * (north + south)
        for second in range(first + 1, len(boxes)):
            down, across = boxes[second, 0] - row, boxes[second, 1] - col
            if down > south + longest_side:
                break
            wide = min(east, across + boxes[second, 4]) + min(west, boxes[second, 2] - across)
            tall = min(south, down + boxes[second, 5]) + min(north, boxes[second, 3] - down)
            if wide > 0 and tall > 0:
                other = (boxes[second, 2] + boxes[second, 4]) * (
                    boxes[second, 3] + boxes[second, 5]
                )
                lower = second if boxes[second, 6] <= score else first
                shares[lower] = max(shares[lower], wide * tall / min(area, other))


@kernel
def _lower_cubes(boxes: np.ndarray, limit: float, cubes: np.ndarray, owners: np.ndarray) -> None:
    for index in range(len(boxes)):
        row, col = int(boxes[index, 0]), int(boxes[index, 1])
        down, across, tall, wide = (
            boxes[index, 2],
            boxes[index, 3],
            boxes[index, 4],
            boxes[index, 5],
        )
        rows, cols = int(limit * tall + abs(down)), int(limit * wide + abs(across))
        for r in range(max(row - rows, 0), min(row + rows + 1, cubes.shape[0])):
            y = abs(r - row - down) / tall
            for c in range(max(col - cols, 0), min(col + cols + 1, cubes.shape[1])):
                x = abs(c - col - across) / wide
                cube = np.float32(x * x * x + y * y * y)
                if cube < cubes[r, c]:
                    cubes[r, c], owners[r, c] = cube, index + 1


@kernel
def _drop_outside(boxes: np.ndarray, limit: float, labels: np.ndarray) -> None:
    for row in range(labels.shape[0]):
        for col in range(labels.shape[1]):
            at = labels[row, col] - 1
            if at >= 0:
                y = abs(row - boxes[at, 0] - boxes[at, 2]) / boxes[at, 4]
                x = abs(col - boxes[at, 1] - boxes[at, 3]) / boxes[at, 5]
                if x * x * x + y * y * y >= limit * limit * limit:
                    labels[row, col] = 0


@kernel
def _lower_costs(
    boxes: np.ndarray, values: np.ndarray, reach: float, costs: np.ndarray, owners: np.ndarray
) -> None:
    for index in range(len(boxes)):
        row, col, down, across, tall, wide = boxes[index]
        mean, deviation = _core_statistics(boxes[index], values)
        for r in range(*_span(row, reach * tall + abs(down), costs.shape[0])):
            for c in range(*_span(col, reach * wide + abs(across), costs.shape[1])):
                out = np.sqrt(((r - row - down) / tall) ** 2 + ((c - col - across) / wide) ** 2)
                flank = _FLANK_RADII * min(tall, wide) * _steady_slope(values, r, c)
                deviations = abs(values[r, c] - mean) / max(deviation, flank)
                if deviations == deviations:
                    unlikeness = min(deviations, _MOST_DEVIATIONS) - _USUAL_DEVIATIONS
                    out += _EDGE_WEIGHT * min(out, 1) * unlikeness
                if np.float32(out) < costs[r, c]:
                    costs[r, c], owners[r, c] = out, index + 1


@kernel
def _steady_slope(values: np.ndarray, row: int, col: int) -> float:
    """The most that values change both before and after a cell: 0 beside a step, or on a flat."""
    if not (0 < row < values.shape[0] - 1 and 0 < col < values.shape[1] - 1):
        return 0.0
    slope = 0.0
    for down in range(2):
        before = values[row, col] - values[row - down, col - 1 + down]
        after = values[row + down, col + 1 - down] - values[row, col]
        if before * after > 0:
            slope = max(slope, min(abs(before), abs(after)))
    return slope


@kernel
def _core_statistics(box: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    row, col, down, across, tall, wide = box
    count = total = squares = 0.0
    for r in range(*_span(row, _CORE * tall + abs(down), values.shape[0])):
        for c in range(*_span(col, _CORE * wide + abs(across), values.shape[1])):
            out = ((r - row - down) / tall) ** 2 + ((c - col - across) / wide) ** 2
            value = np.float64(values[r, c])
            if out < _CORE**2 and value == value:
                count, total, squares = count + 1, total + value, squares + value * value
    if not count:
        return np.nan, 1.0
    mean = total / count
    return mean, np.sqrt(max(squares / count - mean**2, 0)) + _LEAST_DEVIATION * abs(mean) + 1e-9


@kernel
def _span(middle: float, radius: float, length: int) -> tuple[int, int]:
    return max(int(middle) - int(radius), 0), min(int(middle) + int(radius) + 1, length)
