"""Compare a cell's return with those around it: counts, local planes and flat faces."""

from typing import NamedTuple

import numpy as np

from canopy.kernels.interpolation import nearest_by_octant, octant_offsets
from canopy.kernels.runtime import Int, in_bands, kernel

# Flat faces
REACH = 4
_ON_PLANE_M, _NEAR_PLANE_M = 0.25, 1.0
_LEAST_SEED = 6
_MOST_SCATTER_M = 0.15


class Planes(NamedTuple):
    """For each return, its relation to the plane through the samples around it."""

    rise: np.ndarray
    slope: np.ndarray
    distance: np.ndarray
    scatter: np.ndarray


def count_above(
    z: np.ndarray, cells: np.ndarray, levels: np.ndarray | float, radius: int, enough: int = 2**31
) -> np.ndarray:
    """How many cells of the square around each flat index are above its level, up to `enough`."""
    z, cells = np.require(z, np.float32, ["C", "W"]), np.ascontiguousarray(cells, np.int64)
    levels = np.array(np.broadcast_to(levels, cells.shape), np.float32)
    counts = np.zeros(len(cells), np.int64)
    in_bands(_count_above, len(cells), z, cells, levels, radius, enough, counts, least=10_000)
    return counts


@kernel
def _count_above(
    start: int,
    stop: int,
    z: np.ndarray,
    cells: np.ndarray,
    levels: np.ndarray,
    radius: int,
    enough: int,
    counts: np.ndarray,
) -> None:
    for i in range(start, stop):
        centre, col = cells[i] // z.shape[1], cells[i] % z.shape[1]
        left, right = np.uint64(max(col - radius, 0)), np.uint64(min(col + radius + 1, z.shape[1]))
        count, level = 0, levels[i]
        # Rows are taken from the middle outwards, where enough is likely to be found soonest.
        for turn in range(2 * radius + 1):
            row = centre + (turn + 1) // 2 * (1 if turn % 2 else -1)
            if 0 <= row < z.shape[0]:
                for c in range(left, right):
                    count += z[row, c] > level
                if count >= enough:
                    break
        counts[i] = min(count, enough)


def local_planes(
    samples: np.ndarray,
    z: np.ndarray,
    south: np.ndarray,
    east: np.ndarray,
    radius: int,
) -> Planes:
    """Fit a plane to the nearest sample in each octant around each return of `z`, itself left out.

    The result holds the return's height above the plane, the plane's slope, the distance to the
    samples (the root of the harmonic mean square) and their scatter about the plane. Distances
    are in cells, and samples weigh as their inverse square. NaN where no sample is in `radius`.
    """
    samples, z, south, east = (
        np.require(values, np.float32, ["C", "W"]) for values in (samples, z, south, east)
    )
    out = np.full((4, *z.shape), np.nan, np.float32)
    search = octant_offsets(radius, 0.0)

    def band(start: int, stop: int) -> None:
        _local_planes(start, stop, samples, z, south, east, *search, np.empty((3, 8)), out)

    in_bands(band, len(z))
    return Planes(*out)


@kernel
def _local_planes(
    start: int,
    stop: int,
    samples: np.ndarray,
    z: np.ndarray,
    south: np.ndarray,
    east: np.ndarray,
    offsets: np.ndarray,
    starts: np.ndarray,
    found: np.ndarray,
    out: np.ndarray,
) -> None:
    quota = found.shape[1] // 8
    for row in range(start, stop):
        for col in range(z.shape[1]):
            if z[row, col] != z[row, col]:
                continue
            count = nearest_by_octant(row, col, samples, south, east, offsets, starts, quota, found)
            if count == 0:
                continue
            w = u = v = h = uu = uv = vv = uh = vh = hh = 0.0
            for i in range(count):
                du, dv = found[0, i] - south[row, col], found[1, i] - east[row, col]
                dh = found[2, i] - z[row, col]
                weight = 1 / (du * du + dv * dv + 0.25)
                w += weight
                u, v, h = u + weight * du, v + weight * dv, h + weight * dh
                uu, uv, vv = uu + weight * du * du, uv + weight * du * dv, vv + weight * dv * dv
                uh, vh, hh = uh + weight * du * dh, vh + weight * dv * dh, hh + weight * dh * dh
            u, v, h = u / w, v / w, h / w
            # The small constant levels the plane across samples that lie on one line.
            uu, uv, vv = uu / w - u * u + 0.02, uv / w - u * v, vv / w - v * v + 0.02
            uh, vh, hh = uh / w - u * h, vh / w - v * h, hh / w - h * h
            determinant = uu * vv - uv * uv
            along_u, along_v = (uh * vv - vh * uv) / determinant, (vh * uu - uh * uv) / determinant
            out[0, row, col] = along_u * u + along_v * v - h
            out[1, row, col] = np.sqrt(along_u * along_u + along_v * along_v)
            out[2, row, col] = np.sqrt(count / w)
            out[3, row, col] = np.sqrt(max(hh - along_u * uh - along_v * vh, 0.0))


class Facets(NamedTuple):
    """For each seed, the plane through the returns around it. Without one, `members` is 0.

    `scatter_m` is the members' about the plane. `curvature` is their rise or fall from the
    middle, in metres for each square metre of distance. `near_misses` lie within 1 m of it.
    """

    members: np.ndarray
    slope: np.ndarray
    scatter_m: np.ndarray
    curvature: np.ndarray
    near_misses: np.ndarray


def fit_facets(
    z: np.ndarray, south: np.ndarray, east: np.ndarray, cell_m: float, seeds: np.ndarray
) -> Facets:
    """A seed and its nearest neighbours propose a plane, which gathers those on it within `REACH`.

    `seeds` are flat indices, and `south` and `east` the returns' offsets in cells.
    """
    z, south, east = (np.require(v, np.float32, ["C", "W"]) for v in (z, south, east))
    out, members = np.zeros((len(seeds), 5), np.float32), np.empty(((2 * REACH + 1) ** 2, 3))
    _fit_facets(
        z, south, east, float(cell_m), np.asarray(seeds, np.int64), members, np.empty(3), out
    )
    return Facets(*out.T)


@kernel
def _fit_facets(
    z: np.ndarray,
    south: np.ndarray,
    east: np.ndarray,
    cell_m: float,
    seeds: np.ndarray,
    members: np.ndarray,
    plane: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(seeds)):
        row, col = divmod(seeds[i], z.shape[1])
        plane[0], plane[1], plane[2] = z[row, col], 0.0, 0.0
        off_m, scatter_m, curvature, count = np.inf, np.inf, 0.0, np.int64(0)
        for reach in (1, 2, REACH, REACH):
            count, misses = np.int64(0), 0
            for r in range(max(row - reach, 0), min(row + reach + 1, z.shape[0])):
                for c in range(max(col - reach, 0), min(col + reach + 1, z.shape[1])):
                    u, v = (r - row + south[r, c]) * cell_m, (c - col + east[r, c]) * cell_m
                    apart_m = abs(z[r, c] - plane[0] - plane[1] * u - plane[2] * v)
                    misses += off_m <= apart_m < _NEAR_PLANE_M
                    if apart_m < off_m:
                        members[count, 0], members[count, 1], members[count, 2] = u, v, z[r, c]
                        count += 1
            if count < _LEAST_SEED and reach == 1:
                continue
            scatter_m, curvature = _fit(members, count, plane)
            if scatter_m > _MOST_SCATTER_M:
                break
            off_m = _ON_PLANE_M
        if scatter_m <= _MOST_SCATTER_M:
            out[i, 0], out[i, 1] = count, np.hypot(plane[1], plane[2])
            out[i, 2], out[i, 3], out[i, 4] = scatter_m, curvature, misses


@kernel
def _fit(members: np.ndarray, count: Int, plane: np.ndarray) -> tuple[float, float]:
    """Set the plane by least squares. Returns the scatter about it, and the curvature left."""
    if count < _LEAST_SEED:
        return np.inf, 0.0
    u = v = h = uu = uv = vv = uh = vh = 0.0
    for i in range(count):
        u, v, h = u + members[i, 0], v + members[i, 1], h + members[i, 2]
    u, v, h = u / count, v / count, h / count
    for i in range(count):
        du, dv, dh = members[i, 0] - u, members[i, 1] - v, members[i, 2] - h
        uu, uv, vv, uh, vh = uu + du * du, uv + du * dv, vv + dv * dv, uh + du * dh, vh + dv * dh
    determinant = uu * vv - uv * uv
    if determinant < 0.02 * count**2:  # They lie along one line.
        return np.inf, 0.0
    plane[1], plane[2] = (uh * vv - vh * uv) / determinant, (vh * uu - uh * uv) / determinant
    plane[0] = h - plane[1] * u - plane[2] * v
    squares = bend = spread = 0.0
    for i in range(count):
        off = members[i, 2] - plane[0] - plane[1] * members[i, 0] - plane[2] * members[i, 1]
        out = (members[i, 0] - u) ** 2 + (members[i, 1] - v) ** 2 - (uu + vv) / count
        squares, bend, spread = squares + off * off, bend + off * out, spread + out * out
    return np.sqrt(squares / (count - 3)), bend / spread
