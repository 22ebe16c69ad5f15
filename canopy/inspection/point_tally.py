"""One pass over a point source: its counts, its true extent and the ground that it covers."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from canopy.core.errors import warn
from canopy.core.grid import Bounds
from canopy.inspection.seams import floor_profile
from canopy.io.points import PointSource
from canopy.io.points.point_source import extent_of, joined
from canopy.mapping.stages.stray_points import find_strays

_CELL_M = 5.0
_PATCH_CELLS = 32
# With this many points a cell, an empty cell is a gap in the survey and not chance.
_POINTS_A_FULL_CELL = 10
_SHIFT = 2**26  # makes the number of any possible cell positive


@dataclass
class Tally:
    """In metres of the survey's frame. `extent` and `area_m2` leave out stray points."""

    points: int = 0
    withheld: int = 0
    last_returns: int = 0
    returns: Counter[int] = field(default_factory=Counter)
    classes: Counter[int] = field(default_factory=Counter)
    low_m: float = np.inf
    high_m: float = -np.inf
    extent: Bounds | None = None
    area_m2: float = 0.0
    floors: list[pd.Series] = field(default_factory=list)


def tally_points(source: PointSource) -> Tally:
    tally, occupied = Tally(), []
    for returns in source.batches():
        cloud = source.cloud_of(returns)
        tally.points += len(cloud)
        tally.withheld += int(np.count_nonzero(cloud.withheld))
        tally.last_returns += int(np.count_nonzero(cloud.is_last))
        tally.returns += _counts(returns.return_number)
        tally.classes += _counts(cloud.classification)
        tally.low_m = min(tally.low_m, float(cloud.z.min()))
        tally.high_m = max(tally.high_m, float(cloud.z.max()))
        tally.extent = joined(tally.extent, extent_of(cloud.x, cloud.y))
        tally.floors.append(floor_profile(cloud))
        cols, rows = (np.floor(v / _CELL_M).astype(np.int64) + _SHIFT for v in (cloud.x, cloud.y))
        occupied.append(np.unique(cols << 32 | rows, return_counts=True))
    if tally.extent is not None:
        keys, counts = map(np.concatenate, zip(*occupied, strict=True))
        cells = _without_strays(np.column_stack(np.divmod(keys, 2**32)) - _SHIFT, counts, source)
        low = np.maximum(cells.min(axis=0) * _CELL_M, tally.extent[:2])
        high = np.minimum((cells.max(axis=0) + 1) * _CELL_M, tally.extent[2:])
        tally.extent = Bounds(*low.tolist(), *high.tolist())
        tally.area_m2 = _covered_m2(cells, tally.points, tally.extent)
    return tally


def _counts(codes: np.ndarray) -> Counter[int]:
    return Counter(dict(enumerate(np.bincount(codes).tolist())))


def _without_strays(cells: np.ndarray, counts: np.ndarray, source: PointSource) -> np.ndarray:
    patches, patch_of = np.unique(cells // _PATCH_CELLS, axis=0, return_inverse=True)
    side_m, patch_of = _PATCH_CELLS * _CELL_M, patch_of.ravel()
    squares = [Bounds(*corner, *(corner + side_m)) for corner in patches * side_m]
    is_stray = np.array(find_strays(squares, np.bincount(patch_of, counts).tolist()))[patch_of]
    if is_stray.any():
        x, y = cells[np.argmax(is_stray)] * _CELL_M / source.frame.metres_per_unit
        warn(
            f"{source.path} has stray points near ({x:.0f}, {y:.0f}), which are left out. "
            "If they are real, check the file's export."
        )
    return cells[~is_stray]


def _covered_m2(cells: np.ndarray, points: int, extent: Bounds) -> float:
    """The area of the occupied cells within the extent, at a size that suits the density."""
    cells, cell_m = np.unique(cells, axis=0), _CELL_M
    while len(cells) > max(4, points / _POINTS_A_FULL_CELL):
        cells, cell_m = np.unique(cells // 2, axis=0), 2 * cell_m
    sides = np.minimum((cells + 1) * cell_m, extent[2:]) - np.maximum(cells * cell_m, extent[:2])
    return float(sides.prod(axis=1).sum())
