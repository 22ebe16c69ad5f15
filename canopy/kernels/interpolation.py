"""Values between known ones: bilinear between cell centres, and linear across triangles."""

import numpy as np

from canopy.kernels.runtime import kernel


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
