"""Which tree each cell of canopy belongs to, and each return in three dimensions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.inventory.return_store import ReturnStore
from canopy.kernels.regions import bordered, bordered_surface, interior, neighbour_steps
from canopy.kernels.runtime import in_bands, kernel

# No tree bears on a return or a top further away than this.
REACH_M = 8.0
_STEPS = 1024  # to the metre

NO_TREE_HERE = -1
# The weights of depth and of the crown that lies over a return, and the most that a claim may cost.
_DEPTH_WEIGHT, _OVERHEAD_WEIGHT, _MOST_COST = 3.0, 0.75, 4.0
_ABOVE_TOP_M = 0.5

EXTENT_REACH_M = 5.0
# Canopy under this share of a tree's height is undergrowth beside it.
_LEAST_HEIGHT_SHARE = 1 / 3


@dataclass(frozen=True)
class NumberedTrees:
    """A survey's trees and the data around them, each read by window.

    `ids` gives the crowns, and `extents` also the canopy between them. `tops` gives a row of x, y,
    height, radius, ID and score for each tree in reach. One that was not asked for has the ID 0.
    """

    min_height_m: float
    chm: Callable[[Grid], Any]
    dem: Callable[[Grid], Any]
    allowed: Callable[[Grid], np.ndarray]
    ids: Callable[[Grid], Raster]
    extents: Callable[[Grid], Raster]
    tops: Callable[[Bounds], np.ndarray]
    has_understorey: bool
    returns: ReturnStore | None

    def owners(self, grid: Grid, x: np.ndarray, y: np.ndarray, height_m: np.ndarray) -> np.ndarray:
        """The tree of each return on the grid."""
        crowns = self.extents(grid).values.astype(np.int64)
        if not self.has_understorey:
            return crowns[grid.cells_at(x, y)]
        crowns[~self.allowed(grid)] = NO_TREE_HERE
        metres = Grid.covering(grid.bounds, 1.0)
        known = KnownTrees.of(self.tops(grid.bounds), metres)
        return owners_of(*from_corner(x, y, metres), height_m, crowns[grid.cells_at(x, y)], known)


class KnownTrees(NamedTuple):
    """Placed from the corner of a grid of 1 m cells, and sorted by squares of `REACH_M`.

    Those of square (row, col) run from `starts[row + 1, col + 1]` to the next start in the row.
    """

    starts: np.ndarray
    east_m: np.ndarray
    south_m: np.ndarray
    height_m: np.ndarray
    radius_m: np.ndarray
    tree_id: np.ndarray

    @classmethod
    def of(cls, trees: np.ndarray, grid: Grid) -> "KnownTrees":
        """From rows that begin with x, y, height, crown radius and ID."""
        east_m, south_m = from_corner(trees[:, 0], trees[:, 1], grid)
        rows, cols = (int(length // REACH_M) + 4 for length in grid.shape)
        row, col = south_m // REACH_M + 1, east_m // REACH_M + 1
        near = (row >= 0) & (row < rows) & (col >= 0) & (col < cols - 1) & (trees[:, 2] > 0)
        squares = (row * cols + col)[near]
        order = np.flatnonzero(near)[np.argsort(squares, kind="stable")]
        starts = np.searchsorted(np.sort(squares), np.arange(rows * cols)).reshape(rows, cols)
        height_m, radius_m, tree_id = trees[order, 2:5].T.copy()
        return cls(
            starts, east_m[order], south_m[order], height_m, radius_m, tree_id.astype(np.int64)
        )


def from_corner(x: np.ndarray, y: np.ndarray, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Metres east and south, in steps that add exactly, so that no window changes a distance."""
    east_m, south_m = (np.round(axis * _STEPS) / _STEPS for axis in (x, -y))
    return east_m - grid.first_col, south_m - grid.first_row


def owners_of(
    east_m: np.ndarray,
    south_m: np.ndarray,
    height_m: np.ndarray,
    crown_ids: np.ndarray,
    known: KnownTrees,
) -> np.ndarray:
    """The ID of the tree whose crown, widening from its top, each return fits best.

    One that fits none stays with the crown over it, in `crown_ids`, where 0 is a gap.
    """
    owners = crown_ids.astype(np.int64)
    in_bands(_claim, len(owners), east_m, south_m, height_m, known, owners)
    return np.maximum(owners, 0)


@kernel
def _claim(
    start: int,
    end: int,
    east: np.ndarray,
    south: np.ndarray,
    height: np.ndarray,
    known: KnownTrees,
    owners: np.ndarray,
) -> None:
    starts, top_east, top_south, top_height, radius_m, tree_id = known
    for i in range(start, end):
        overhead, least = owners[i], _MOST_COST
        if overhead == NO_TREE_HERE:
            continue
        row, col = int(south[i] / REACH_M), int(east[i] / REACH_M)
        for band in range(row, row + 3):
            for t in range(starts[band, col], starts[band, col + 3]):
                away_m2 = (top_east[t] - east[i]) ** 2 + (top_south[t] - south[i]) ** 2
                if away_m2 >= REACH_M**2 or height[i] > top_height[t] + _ABOVE_TOP_M:
                    continue
                depth = max(0.0, 1 - height[i] / top_height[t])
                width_m = 0.5 + radius_m[t] * min(1.0, 0.4 + 2 * depth)
                cost = away_m2 / width_m**2 + _DEPTH_WEIGHT * depth**2
                if tree_id[t] == overhead:
                    cost *= _OVERHEAD_WEIGHT
                if cost < least or (cost == least and tree_id[t] < owners[i]):
                    least, owners[i] = cost, tree_id[t]


def extend_crowns(
    ids: np.ndarray, crown_height_m: np.ndarray, chm: Raster, is_canopy: np.ndarray
) -> np.ndarray:
    """`ids`, with canopy outside every crown given to the crown that is the fewest steps away.

    `crown_height_m` holds each crown's greatest height in all its cells, and 0 between crowns. A
    crown with the ID 0 competes like any other. It spreads one cell a round, over canopy that is
    neither above it nor far below it, so only `EXTENT_REACH_M` of rows and columns bear on a cell.
    A cell that several reach at once joins its highest neighbour, and then the first by position.
    """
    steps = neighbour_steps(chm.grid.cols + 2, diagonal=True)
    height_m, ceiling_m = bordered_surface(chm.values), bordered(crown_height_m, 0, np.float32)
    owners = bordered(ids, 0, ids.dtype.type)
    is_free = bordered(is_canopy & (ids == 0), False, np.bool_) & ~(ceiling_m > 0)
    front = np.flatnonzero(ceiling_m > 0)
    for _ in range(math.floor(EXTENT_REACH_M / chm.grid.cell_m)):
        sources = [front[is_free[front + step]] for step in steps]
        source = np.concatenate(sources)
        target = source + np.repeat(steps, [len(cells) for cells in sources])
        share = height_m[target] / ceiling_m[source]
        fits = np.flatnonzero((share >= _LEAST_HEIGHT_SHARE) & (share <= 1))
        fits = fits[np.lexsort((source[fits], -height_m[source[fits]], target[fits]))]
        front, first = np.unique(target[fits], return_index=True)
        source = source[fits[first]]
        owners[front], ceiling_m[front], is_free[front] = owners[source], ceiling_m[source], False
    return interior(owners, chm.grid.shape)
