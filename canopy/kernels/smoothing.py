"""Gaussian smoothing that ignores missing cells, of one strength or varying from cell to cell."""

import numpy as np

from canopy.kernels.runtime import in_bands, kernel

TRUNCATE_SIGMAS = 3.0

_NEAREST = 3


def gaussian(values: np.ndarray, sigma_cells: float) -> np.ndarray:
    """The weighted mean of the valid cells within three sigmas. NaN stays NaN."""
    values = np.ascontiguousarray(values, np.float32)
    radius = int(TRUNCATE_SIGMAS * sigma_cells + 0.5)
    if radius < 1:
        return values.copy()
    weights = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma_cells) ** 2)
    weights = (weights / weights.sum()).astype(np.float32)
    smoothed = np.empty_like(values)

    def smooth_band(start: int, stop: int) -> None:
        scratch = np.zeros((4, values.shape[1] + 2 * radius), np.float32)
        _smooth_rows(start, stop, values, weights, scratch, smoothed)

    in_bands(smooth_band, len(values))
    return smoothed


@kernel
def _smooth_rows(
    start: int,
    stop: int,
    values: np.ndarray,
    weights: np.ndarray,
    scratch: np.ndarray,
    smoothed: np.ndarray,
) -> None:
    # Inner loops index slices from zero, which lets them compile to vector instructions.
    rows, cols = values.shape
    radius = len(weights) // 2
    zero = np.float32(0)
    column_sum, column_weight = scratch[0, radius:], scratch[1, radius:]
    total, total_weight = scratch[2], scratch[3]
    for row in range(start, stop):
        for col in range(cols):
            column_sum[col] = column_weight[col] = total[col] = total_weight[col] = zero
        for other in range(max(row - radius, 0), min(row + radius + 1, rows)):
            source, weight = values[other], weights[other - row + radius]
            for col in range(cols):
                value = source[col]
                column_sum[col] += weight * value if value == value else zero
                column_weight[col] += weight if value == value else zero
        for shift in range(len(weights)):
            sums, sum_weights, weight = scratch[0, shift:], scratch[1, shift:], weights[shift]
            for col in range(cols):
                total[col] += weight * sums[col]
                total_weight[col] += weight * sum_weights[col]
        source, target = values[row], smoothed[row]
        for col in range(cols):
            value = source[col]
            target[col] = total[col] / total_weight[col] if value == value else value


def inverse_distance(known: np.ndarray, radius_cells: int) -> np.ndarray:
    """Fill each NaN from the three nearest values, and any as near as the third, by 1 / d².

    Only values within the radius count. With none, the cell stays NaN.
    """
    side = 2 * radius_cells + 1
    rows, cols = np.indices((side, side)).reshape(2, -1) - radius_cells
    squares = rows**2 + cols**2
    nearest_first = np.argsort(squares, kind="stable")[: (squares <= radius_cells**2).sum()]
    framed = np.pad(known.astype(np.float32), radius_cells, constant_values=np.nan)
    steps = (rows + radius_cells) * framed.shape[1] + cols + radius_cells
    filled = np.empty(known.shape, np.float32)
    in_bands(
        _interpolate, len(filled), framed, steps[nearest_first], squares[nearest_first], filled
    )
    return filled


def variable_gaussian(values: np.ndarray, sigmas_cells: np.ndarray) -> np.ndarray:
    """As `gaussian`, with each cell's own sigma. A sigma of NaN leaves the cell as it is."""
    values = np.ascontiguousarray(values, np.float32)
    sigmas = np.ascontiguousarray(np.nan_to_num(sigmas_cells), np.float32)
    radii = (TRUNCATE_SIGMAS * sigmas + 0.5).astype(np.int32)
    smoothed = values.copy()
    in_bands(_smooth, len(values), values, sigmas, radii, int(radii.max()), smoothed)
    return smoothed


@kernel
def _interpolate(
    start: int,
    stop: int,
    framed: np.ndarray,
    steps: np.ndarray,
    squares: np.ndarray,
    filled: np.ndarray,
) -> None:
    known = framed.ravel()
    for row in range(start, stop):
        for col in range(filled.shape[1]):
            corner = row * framed.shape[1] + col
            filled[row, col] = known[corner + steps[0]]
            if not np.isnan(filled[row, col]):
                continue
            total, weight, found = 0.0, 0.0, 0
            for index in range(1, len(steps)):
                if found >= _NEAREST and squares[index] > squares[index - 1]:
                    break
                value = known[corner + steps[index]]
                if not np.isnan(value):
                    total += value / squares[index]
                    weight += 1 / squares[index]
                    found += 1
            filled[row, col] = total / weight


@kernel
def _smooth(
    start: int,
    stop: int,
    values: np.ndarray,
    sigmas: np.ndarray,
    radii: np.ndarray,
    widest: int,
    smoothed: np.ndarray,
) -> None:
    rows, cols = values.shape
    bell = np.empty(widest + 1)
    for row in range(start, stop):
        for col in range(cols):
            radius = radii[row, col]
            if radius < 1 or np.isnan(values[row, col]):
                continue
            for distance in range(radius + 1):
                bell[distance] = np.exp(-0.5 * (distance / sigmas[row, col]) ** 2)
            total = weight = 0.0
            for r in range(max(row - radius, 0), min(row + radius + 1, rows)):
                for c in range(max(col - radius, 0), min(col + radius + 1, cols)):
                    if not np.isnan(values[r, c]):
                        share = bell[abs(r - row)] * bell[abs(c - col)]
                        total += share * values[r, c]
                        weight += share
            smoothed[row, col] = total / weight
