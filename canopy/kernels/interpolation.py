"""Values between known ones: bilinear, across triangles, by kriging, and from the nearest."""

from collections.abc import Callable
from functools import cache

import numpy as np

from canopy.kernels.runtime import in_bands, kernel

BLOCK = 4
_PER_OCTANT = 4
_TABLE_STEPS = 64
_LEAST_PIVOT = 1e-9
# As a share of the rise over one cell. With no nugget, close samples that disagree make a spike.
LEAST_NUGGET = 0.05


def bilinear(
    values: np.ndarray, corner: tuple[int, int], rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """The surface at positions in cells, on a lattice where its first cell starts at `corner`.

    Missing cells get no weight, and the result is NaN only where all four are missing.
    """
    rows, cols = np.broadcast_arrays(rows, cols)
    out = np.empty(rows.shape, np.float32)
    rows, cols = (np.ascontiguousarray(axis, np.float64).ravel() for axis in (rows, cols))
    values = np.require(values, np.float32, ["C", "W"])
    _bilinear(values, int(corner[0]), int(corner[1]), rows, cols, out.ravel())
    return out


@kernel
def _bilinear(
    values: np.ndarray,
    first_row: int,
    first_col: int,
    rows: np.ndarray,
    cols: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(out)):
        top, left = np.floor(rows[i] - 0.5), np.floor(cols[i] - 0.5)
        down, right = rows[i] - 0.5 - top, cols[i] - 0.5 - left
        top, left = top - first_row, left - first_col
        if 0 <= top < values.shape[0] - 1 and 0 <= left < values.shape[1] - 1:
            r, c, one = np.uint64(top), np.uint64(left), np.uint64(1)
            upper = (1 - right) * values[r, c] + right * values[r, c + one]
            lower = (1 - right) * values[r + one, c] + right * values[r + one, c + one]
            out[i] = (1 - down) * upper + down * lower
            if out[i] == out[i]:
                continue
        total = weights = 0.0
        for corner in range(4):
            row, col = top + (corner >> 1), left + (corner & 1)
            if 0 <= row < values.shape[0] and 0 <= col < values.shape[1]:
                value = values[int(row), int(col)]
                if value == value:
                    weight = (down if corner >> 1 else 1 - down) * (
                        right if corner & 1 else 1 - right
                    )
                    total += weight * value
                    weights += weight
        out[i] = total / weights


def raise_to_triangles(
    surface: np.ndarray, positions: np.ndarray, z: np.ndarray, triangles: np.ndarray, longest: float
) -> None:
    """Raise the cells of a float32 surface, NaN ones too, to the triangles over their centres.

    `positions` are (row, column) in cells. A triangle is left out if an edge, or the radius of
    the circle through its corners, is over `longest`: such slivers depend on faraway points.
    """
    corners = np.column_stack([positions, z]).astype(np.float64)
    _raise(surface, corners, np.sort(triangles, axis=1).astype(np.int64), float(longest))


@kernel
def _raise(surface: np.ndarray, corners: np.ndarray, triangles: np.ndarray, longest: float) -> None:
    for triangle in triangles:
        a, b, c = corners[triangle[0]], corners[triangle[1]], corners[triangle[2]]
        b_row, b_col, c_row, c_col = b[0] - a[0], b[1] - a[1], c[0] - a[0], c[1] - a[1]
        ab, ac = np.hypot(b_row, b_col), np.hypot(c_row, c_col)
        bc = np.hypot(b_row - c_row, b_col - c_col)
        doubled_area = b_row * c_col - b_col * c_row
        if max(ab, ac, bc) > longest or ab * ac * bc >= 2 * abs(doubled_area) * longest:
            continue
        top, bottom = int(min(a[0], b[0], c[0])), int(max(a[0], b[0], c[0]))
        left, right = int(min(a[1], b[1], c[1])), int(max(a[1], b[1], c[1]))
        for row in range(max(top, 0), min(bottom + 1, surface.shape[0])):
            for col in range(max(left, 0), min(right + 1, surface.shape[1])):
                down, along = row + 0.5 - a[0], col + 0.5 - a[1]
                to_b = (down * c_col - along * c_row) / doubled_area
                to_c = (along * b_row - down * b_col) / doubled_area
                if to_b >= 0 and to_c >= 0 and to_b + to_c <= 1:
                    height = a[2] + to_b * (b[2] - a[2]) + to_c * (c[2] - a[2])
                    if not surface[row, col] >= height:
                        surface[row, col] = height


# Ordinary kriging in a moving neighbourhood, from at most one sample a cell.
# The cells of a small block share one neighbourhood: the nearest few samples in each octant around
# the block. Its system is solved once, in dual form, so that a cell then costs one dot product.


def krige(
    z: np.ndarray,
    south: np.ndarray,
    east: np.ndarray,
    semivariance: Callable[[np.ndarray], np.ndarray],
    radius: int,
    wanted: np.ndarray,
) -> np.ndarray:
    """Estimates at the cell centres of each block with a wanted cell and a sample in reach.

    `z` is NaN where a cell has no sample, and `south` and `east` place the sample in its cell.
    Distances, `radius` included, are in cells. Blocks start at the array's corner. The nugget is
    taken as measurement error, so the surface need not pass through a sample.
    """
    z, south, east = (np.ascontiguousarray(values, np.float32) for values in (z, south, east))
    distances = np.arange((2 * radius + 2 * BLOCK) * _TABLE_STEPS) / _TABLE_STEPS
    table = semivariance(distances).astype(np.float64)
    table += max(LEAST_NUGGET * (table[_TABLE_STEPS] - table[0]) - table[0], 0)
    table /= max(table[_TABLE_STEPS], np.finfo(np.float64).tiny)
    out = np.full(z.shape, np.nan, np.float32)
    search = octant_offsets(radius, (BLOCK - 1) / 2)
    wanted = np.ascontiguousarray(wanted, np.bool_)

    def band(start: int, stop: int) -> None:
        most = 8 * _PER_OCTANT
        scratch = np.empty((6, most)), np.empty((most, most))
        _krige_blocks(start, stop, z, south, east, wanted, *search, table, *scratch, out)

    in_bands(band, -(-z.shape[0] // BLOCK), least=16)
    return out


@cache
def octant_offsets(radius: int, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """Offsets around (centre, centre), by octant and then distance, and each octant's start."""
    span = np.arange(-radius, radius + BLOCK)
    rows, cols = (axis.ravel() for axis in np.meshgrid(span, span, indexing="ij"))
    squared = (rows - centre) ** 2 + (cols - centre) ** 2
    # The small turn keeps cells off the borders between octants.
    octants = np.floor(np.arctan2(rows - centre, cols - centre) / (np.pi / 4) + 1e-3) % 8
    order = np.lexsort((squared, octants))
    order = order[(squared[order] > 0) & (squared[order] <= radius**2)]
    offsets = np.column_stack([rows[order], cols[order]]).astype(np.int64)
    return offsets, np.searchsorted(octants[order], np.arange(9)).astype(np.int64)


@kernel
def nearest_by_octant(
    row: int,
    col: int,
    z: np.ndarray,
    south: np.ndarray,
    east: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    quota: int,
    found: np.ndarray,
) -> int:
    """Put south, east (from the cell's corner) and z of the samples in rows 0 to 2 of `found`."""
    count = 0
    for octant in range(8):
        full = count + quota
        for k in range(starts[octant], starts[octant + 1]):
            r, c = row + offsets[k, 0], col + offsets[k, 1]
            if 0 <= r < z.shape[0] and 0 <= c < z.shape[1] and z[r, c] == z[r, c]:
                found[0, count] = offsets[k, 0] + south[r, c]
                found[1, count] = offsets[k, 1] + east[r, c]
                found[2, count] = z[r, c]
                count += 1
                if count == full:
                    break
    return count


@kernel
def _steps(south: float, east: float) -> float:
    """A distance, as a place in the table of semivariances."""
    return np.sqrt(south * south + east * east) * _TABLE_STEPS


@kernel
def _looked_up(table: np.ndarray, steps: float) -> float:
    below = np.uint32(steps)
    return table[below] + (steps - below) * (table[below + np.uint32(1)] - table[below])


@kernel
def _solve_dual(count: int, samples: np.ndarray, table: np.ndarray, matrix: np.ndarray) -> float:
    """Put the dual weights in row 3 of `samples`, and return the constant term.

    Increments from the last sample remove the unbiasedness constraint and leave a positive
    definite system. A sample that adds nothing to the others gets no weight.
    """
    last, south, east, z = count - 1, samples[0], samples[1], samples[2]
    weights, to_last, steps = samples[3], samples[4], samples[5]
    for i in range(last):
        to_last[i] = _looked_up(table, _steps(south[i] - south[last], east[i] - east[last]))
        weights[i] = z[i] - z[last]
        matrix[i, i] = 2 * to_last[i]
        down, across, own = south[i], east[i], to_last[i]
        for j in range(i):
            steps[j] = _steps(down - south[j], across - east[j])
        for j in range(i):
            matrix[i, j] = own + to_last[j] - _looked_up(table, steps[j])
    for k in range(last - 1, -1, -1):
        inverse = 1 / matrix[k, k] if matrix[k, k] > _LEAST_PIVOT else 0.0
        matrix[k, k] = inverse
        for i in range(k):
            factor = matrix[k, i] * inverse
            weights[i] -= factor * weights[k]
            for j in range(i + 1):
                matrix[i, j] -= factor * matrix[k, j]
    constant, total = z[last], 0.0
    for k in range(last):
        weight = weights[k]
        for i in range(k):
            weight -= matrix[k, i] * weights[i]
        weights[k] = weight * matrix[k, k]
        constant += weights[k] * to_last[k]
        total += weights[k]
    weights[last] = -total
    return constant


@kernel
def _krige_blocks(
    start: int,
    stop: int,
    z: np.ndarray,
    south: np.ndarray,
    east: np.ndarray,
    wanted: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    table: np.ndarray,
    samples: np.ndarray,
    matrix: np.ndarray,
    out: np.ndarray,
) -> None:
    quota, steps, sums = len(matrix) // 8, samples[5], np.empty(BLOCK * BLOCK)
    for top in range(start * BLOCK, stop * BLOCK, BLOCK):
        for left in range(0, z.shape[1], BLOCK):
            rows, cols = min(BLOCK, z.shape[0] - top), min(BLOCK, z.shape[1] - left)
            is_wanted = False
            for row in range(rows):
                for col in range(cols):
                    is_wanted |= wanted[top + row, left + col]
            if not is_wanted:
                continue
            count = nearest_by_octant(top, left, z, south, east, offsets, starts, quota, samples)
            if count == 0:
                continue
            constant = _solve_dual(count, samples, table, matrix)
            # A sample at a time, so that the cells' sums do not wait for one another.
            sums[:] = constant
            for i in range(count):
                down, across, weight = samples[0, i], samples[1, i], samples[3, i]
                for cell in range(BLOCK * BLOCK):
                    steps[cell] = _steps(down - cell // BLOCK - 0.5, across - cell % BLOCK - 0.5)
                for cell in range(BLOCK * BLOCK):
                    sums[cell] -= weight * _looked_up(table, steps[cell])
            for row in range(rows):
                for col in range(cols):
                    out[top + row, left + col] = sums[row * BLOCK + col]


def nearest_heights(
    returns: np.ndarray, rows: np.ndarray, cols: np.ndarray, first: tuple[int, int], reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """The height of the nearest return within `reach` cells, or NaN, at each row by each column,
    and the square of its distance.

    `returns` is (height, south, east) for one return a cell, from lattice row and column `first`.
    `rows` and `cols` are lattice positions, so that rounding is the same in every tile. Only the
    four cells around a place are searched.
    """
    down, (cells, offsets) = map(_two_cells, (rows, cols), first, returns.shape[1:])
    heights, squared = np.empty((2, len(rows), len(cols)), np.float32)
    # Set out by place, so that the search runs along plain rows, in vector instructions.
    beside = np.asarray(returns, np.float32).take(cells, axis=2, mode="clip")
    _search(beside, *down, offsets, np.float32(reach**2), heights, squared)
    return heights, squared


def _two_cells(places: np.ndarray, start: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    cells = np.floor(places - 0.5).astype(np.int64) + np.array([[0], [1]])
    offsets = (cells - places).astype(np.float32)
    offsets[(cells < start) | (cells >= start + length)] = np.inf
    return (cells - start).clip(0, length - 1), offsets


@kernel
def _search(
    beside: np.ndarray,
    rows: np.ndarray,
    row_offsets: np.ndarray,
    col_offsets: np.ndarray,
    reach_squared: np.float32,
    heights: np.ndarray,
    distances_squared: np.ndarray,
) -> None:
    zero, cols = np.float32(0), heights.shape[1]
    for row in range(len(heights)):
        found, nearest = heights[row], distances_squared[row]
        for col in range(cols):
            nearest[col], found[col] = reach_squared, np.nan
        for corner in range(4):
            down, across = corner >> 1, corner & 1
            at, offset, offsets = rows[down, row], row_offsets[down, row], col_offsets[across]
            z, south, east = beside[0, at, across], beside[1, at, across], beside[2, at, across]
            for col in range(cols):
                dy, dx = offset + south[col], offsets[col] + east[col]
                # A missing height makes the distance NaN, which is never the nearest.
                height, best, least = z[col], found[col], nearest[col]
                squared = dy * dy + dx * dx + zero * height
                found[col] = height if squared < least else best
                nearest[col] = squared if squared < least else least
