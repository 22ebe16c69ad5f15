"""How far apart in height two files are, where they overlap or adjoin."""

from typing import NamedTuple

import numpy as np

from canopy.core.grid import Grid
from canopy.kernels.morphology import dilate_octagon, erode_octagon
from canopy.lidar.returns import PREFERRED, ReturnGrids, Returns

RADIUS_M = 3
_LEAST_CELLS = 60
_SHARED_SHARE = 0.3  # of the cells within reach of both files, for those to overlap
_AGREEING_SHARE = 0.75
_SEAM_M = 3.0  # A bank or a wall may run along a seam.
_TALLEST_CANOPY_M = 90.0
_FLAT_M = 0.5


class Offset(NamedTuple):
    """How much higher the second file lies. `is_normalized` tells which has its floor at zero."""

    rise_m: float
    is_normalized: tuple[bool, bool]


class _Levels(NamedTuple):
    """Around each cell: the lowest return, the vendor's lowest ground and the highest return."""

    floor: np.ndarray
    ground: np.ndarray
    top: np.ndarray
    filled: np.ndarray

    @classmethod
    def of(cls, grids: ReturnGrids, grid: Grid) -> "_Levels":
        lowest, ground = (Returns.of(grids, name, grid) for name in ("lowest", "ground"))
        ground = ground.only(ground.ranks == PREFERRED)  # Water may have risen since.
        floor, vendors = (erode_octagon(each.z, RADIUS_M) for each in (lowest, ground))
        highest = Returns.of(grids, "highest", grids["highest"].grid)
        cells, top = np.nonzero(highest.ranks == PREFERRED), lowest.z.copy()
        rows, cols = grid.cells_at(*highest.grid.centres(*cells))
        inside = grid.holds(rows, cols)
        np.fmax.at(top, (rows[inside], cols[inside]), highest.z[cells][inside])
        return cls(floor, vendors, dilate_octagon(top, RADIUS_M), lowest.present)


def offset_between(first: ReturnGrids, second: ReturnGrids, grid: Grid) -> Offset | None:
    """The rise that cannot be put down to slopes or to what each file holds; None if unknown."""
    one, other = (_Levels.of(grids, grid) for grids in (first, second))
    near = (one.filled | other.filled) & ~np.isnan(one.floor + other.floor)
    if np.count_nonzero(near) < _LEAST_CELLS:
        return None
    grounded = near & ~np.isnan(one.ground + other.ground)
    if np.count_nonzero(grounded) >= _LEAST_CELLS:
        near, floors = grounded, (one.ground, other.ground)
    else:
        floors = one.floor, other.floor
    rises = (floors[1] - floors[0])[near]
    rise_m = float(np.median(rises))
    is_real = near is grounded or _moves_whole(one, other, near, rise_m)
    # Across a seam, the files see different land.
    sparser = min(int(np.count_nonzero(each.filled & near)) for each in (one, other))
    inner = [_is_inner(each.floor) for each in (one, other)]
    doubt_m = 0.0
    if np.count_nonzero(near & inner[0] & inner[1]) < _SHARED_SHARE * max(sparser, _LEAST_CELLS):
        reliefs = [
            dilate_octagon(floor, RADIUS_M) - erode_octagon(floor, RADIUS_M) for floor in floors
        ]
        doubt_m = _SEAM_M + float(np.median(np.fmax(*reliefs)[near]))
    is_real &= np.mean(rises * np.sign(rise_m) > max(doubt_m, abs(rise_m) / 3)) >= _AGREEING_SHARE
    at_zero = [bool(np.median(np.abs(floor[near])) < _FLAT_M) for floor in floors]
    return Offset(rise_m if is_real else 0.0, (at_zero[0], at_zero[1]))


def _is_inner(floor: np.ndarray) -> np.ndarray:
    """The cells with returns on every side."""
    return erode_octagon(~np.isnan(floor), RADIUS_M + 1) > 0


def _moves_whole(one: _Levels, other: _Levels, near: np.ndarray, rise_m: float) -> bool:
    """Whether the tops rise with the floors, as they do not if one file has just some classes."""
    if abs(rise_m) > _TALLEST_CANOPY_M:
        return True
    depths = [np.median((each.top - each.floor)[near]) for each in (one, other)]
    return bool(abs(depths[1] - depths[0]) < max(abs(rise_m) / 3, _FLAT_M))
