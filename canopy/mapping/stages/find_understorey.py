"""Find the tops of the trees that the crowns left out, and number them after the crowns."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from canopy.core.errors import warn
from canopy.core.grid import Bounds, Grid
from canopy.core.trees import TreeTable, Treetops
from canopy.inventory import understorey
from canopy.inventory.ownership import NO_TREE_HERE, REACH_M, KnownTrees, from_corner, owners_of
from canopy.inventory.return_store import ReturnColumns, ReturnStore, in_few_threads
from canopy.inventory.understorey import (
    FEATURE_REACH_M,
    OPEN_REACH_M,
    are_limbs,
    candidate_tops,
    top_features,
)
from canopy.mapping.stages.prepare_survey import Scenes
from canopy.mapping.stages.stitch_crowns import UNWANTED, Trees, load_table, tile_bands
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count

_LEAST_CANOPY_M = 8.0
_LEAST_DEEP_PULSES_PER_M2 = 1.0


@dataclass(frozen=True)
class Understorey:
    """Each tile's store has `found` and `canopy`: rows of x, y, height, radius, ID and score.

    A tree outside the part that was asked for has the ID 0, and only keeps its own returns.
    """

    scenes: Scenes
    trees: Trees
    tile_store: TileStore
    deep_pulses_per_m2: float | None

    def found(self, place: int) -> np.ndarray:
        rows = self.tile_store.stores[place].array("found")
        return rows[rows[:, 4] > 0]

    def around(self, bounds: Bounds) -> np.ndarray:
        stores = (
            self.tile_store.stores[place]
            for place in self.tile_store.meeting(bounds.padded(REACH_M))
        )
        rows = (rows for store in stores for _, rows in store.arrays(["canopy", "found"]))
        return np.vstack([np.empty((0, 6)), *rows])

    def owners(self, grid: Grid, x: np.ndarray, y: np.ndarray, height_m: np.ndarray) -> np.ndarray:
        """The tree of each return on the grid."""
        crowns = self.trees.extents(grid).values.astype(np.int64)
        crowns[~self.scenes.allowed(grid)] = NO_TREE_HERE
        metres = Grid.covering(grid.bounds, 1.0)
        known = KnownTrees.of(self.around(grid.bounds), metres)
        return owners_of(*from_corner(x, y, metres), height_m, crowns[grid.cells_at(x, y)], known)


def find_understorey(run: Run, scenes: Scenes, trees: Trees, returns: ReturnStore) -> Understorey:
    tiles = trees.claims.tiles
    places = {key: place for place, key in enumerate(by_position(tiles))}
    work = partial(_search_tile, scenes, trees, returns)
    searched = run.tasks("understorey", work, places, cell_count(tiles))
    numbered = [run.store("understorey_numbers", key) for key in places]
    last_id = sum(len(store.array("crowns")) for store in trees.numbers)
    for band in tile_bands(tiles):
        parts = [searched[place].array("found") for place in band]
        found = np.vstack(parts)
        rows, cols = tiles[0].cells_at(*found.T[:2])
        order = np.lexsort((found[:, 1], found[:, 0], -found[:, 2], cols, rows))
        order = order[found[order, 4] > 0]
        found[order, 4] = last_id + 1 + np.arange(len(order))
        last_id += len(order)
        for place, part in zip(band, np.split(found, np.cumsum([*map(len, parts)])), strict=False):
            with numbered[place].writing() as store:
                store.add_array("found", part[np.argsort(part[:, 4], kind="stable")])
                store.add_array("canopy", searched[place].array("canopy"))
    seen = sum((Counter(store.notes()["seen"]) for store in searched), Counter[str]())
    tile_store = TileStore.of(numbered, [tile.bounds for tile in tiles])
    return Understorey(scenes, trees, tile_store, _deep_pulses_per_m2(seen, tiles[0].cell_m))


def _deep_pulses_per_m2(seen: Counter[str], cell_m: float) -> float | None:
    if not seen["canopy_cells"]:
        return None
    per_m2 = seen["deep_pulses"] / (seen["canopy_cells"] * cell_m**2)
    if per_m2 < _LEAST_DEEP_PULSES_PER_M2:
        warn(
            f"The cloud is too sparse to show the understorey: {per_m2:.2f} pulses a square metre "
            f"reach the lower half of the canopy, and {_LEAST_DEEP_PULSES_PER_M2:g} is needed. "
            "Many trees under others are missed, and those found are less sure. "
            "Use denser lidar with all its returns."
        )
    return round(per_m2, 3)


def _search_tile(
    scenes: Scenes, trees: Trees, returns: ReturnStore, place: int, store: StoreWriter
) -> None:
    tile = trees.claims.tiles[place]
    searched = scenes.around(tile, understorey.RIVAL_REACH_M)
    near = TileStore.of(trees.tile_store.stores, [each.bounds for each in trees.claims.tiles])
    canopy = {
        other: _canopy_rows(trees, other) for other in near.meeting(searched.bounds.padded(REACH_M))
    }
    known = np.vstack([*canopy.values()])

    def search(window: Grid) -> tuple[np.ndarray, Counter[str]]:
        columns, own = (
            returns.read(window.bounds.padded(FEATURE_REACH_M)),
            window.intersection(tile),
        )
        seen = _penetration(scenes, own, columns) if own else Counter[str]()
        return _likely_tops(scenes, window, columns, known), seen

    likely, seen = zip(*in_few_threads(search, returns.windows(searched)), strict=True)
    tops = np.vstack(likely)
    tops = tops[understorey.suppress_non_maxima(tops)]
    x, y, height_m, score = tops[tile.holds(*tile.cells_at(*tops.T[:2]))].T
    is_wanted = scenes.wanted(tile, Treetops(*tile.cells_at(x, y)))
    radius_m = understorey.likely_radius_m(height_m)
    store.add_array("found", np.column_stack([x, y, height_m, radius_m, is_wanted, score]))
    store.add_array("canopy", canopy[place])
    store.notes["seen"] = dict(sum(seen, Counter[str]()))


def _likely_tops(
    scenes: Scenes, window: Grid, columns: ReturnColumns, known: np.ndarray
) -> np.ndarray:
    """Rows of x, y, height and score."""
    assert scenes.heights is not None
    tops = candidate_tops(columns, scenes.min_height_m)
    rows, cols = window.cells_at(*columns.xy(tops))
    inside = window.holds(rows, cols)
    tops = tops[inside][scenes.allowed(window)[rows[inside], cols[inside]]]
    features = top_features(tops, columns, KnownTrees.of(known, columns.grid))
    scores = understorey.shipped_scorer().scores(features)
    found = np.column_stack([*columns.xy(tops), columns.height_m[tops], scores])
    is_likely = scores >= understorey.LEAST_SCORE
    found, chm = found[is_likely], scenes.heights.chm(window.padded(OPEN_REACH_M))
    return found[~are_limbs(found[:, 0], found[:, 1], features[is_likely], chm)]


def _penetration(scenes: Scenes, window: Grid, columns: ReturnColumns) -> Counter[str]:
    """The cells of tall canopy, and the pulses that end in its lower half."""
    assert scenes.heights is not None
    chm = scenes.heights.chm(window).values
    half_m = np.where(chm >= _LEAST_CANOPY_M, chm / 2, 0)
    last = np.flatnonzero(columns.is_last & (columns.height_m < half_m.max()))
    rows, cols = window.cells_at(*columns.xy(last))
    inside = window.holds(rows, cols)
    is_deep = columns.height_m[last[inside]] < half_m[rows[inside], cols[inside]]
    return Counter(canopy_cells=int((half_m > 0).sum()), deep_pulses=int(is_deep.sum()))


def _canopy_rows(trees: Trees, place: int) -> np.ndarray:
    tables = [trees.table(place, "crowns")]
    if f"{UNWANTED}/columns" in (store := trees.claims.tile_store.stores[place]).notes():
        tables.append(load_table(store, UNWANTED, tables[0].frame))
    return np.vstack([_rows(table) for table in tables])


def _rows(table: TreeTable) -> np.ndarray:
    columns, zeros = table.columns, np.zeros(len(table))
    x, y = (columns[axis] * table.frame.metres_per_unit for axis in "xy")
    sizes_m = columns["height_m"], columns["crown_diameter_m"] / 2
    return np.column_stack([x, y, *sizes_m, columns.get("tree_id", zeros), zeros])
