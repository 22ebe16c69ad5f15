"""Find the tops of the trees that the crowns left out, and number them after the crowns."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from canopy.core.errors import warn
from canopy.core.grid import Bounds, Grid
from canopy.core.trees import TreeTable, Treetops
from canopy.inventory import hidden_tops
from canopy.inventory.candidate_tops import TRAIT_REACH_M, candidate_tops, traits_of
from canopy.inventory.known_trees import REACH_M, KnownTrees, from_corner
from canopy.inventory.open_grown import OPEN_REACH_M, are_limbs
from canopy.inventory.packed_returns import Columns
from canopy.inventory.return_owners import NO_TREE_HERE, owners_of
from canopy.inventory.return_shelf import ReturnShelf, in_few_threads
from canopy.mapping.stages.scenes import Scenes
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
    shelf: TileStore
    deep_pulses_per_m2: float | None

    def found(self, place: int) -> np.ndarray:
        rows = self.shelf.stores[place].array("found")
        return rows[rows[:, 4] > 0]

    def around(self, bounds: Bounds) -> np.ndarray:
        stores = (self.shelf.stores[place] for place in self.shelf.meeting(bounds.padded(REACH_M)))
        rows = (rows for store in stores for _, rows in store.arrays(["canopy", "found"]))
        return np.vstack([np.empty((0, 6)), *rows])

    def owners(self, grid: Grid, x: np.ndarray, y: np.ndarray, height_m: np.ndarray) -> np.ndarray:
        """The tree of each return on the grid."""
        crowns = self.trees.extents(grid).values.astype(np.int64)
        crowns[~self.scenes.allowed(grid)] = NO_TREE_HERE
        metres = Grid.covering(grid.bounds, 1.0)
        known = KnownTrees.of(self.around(grid.bounds), metres)
        return owners_of(*from_corner(x, y, metres), height_m, crowns[grid.cells_at(x, y)], known)


def find_understorey(run: Run, scenes: Scenes, trees: Trees, returns: ReturnShelf) -> Understorey:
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
    shelf = TileStore.of(numbered, [tile.bounds for tile in tiles])
    return Understorey(scenes, trees, shelf, _judged(seen, tiles[0].cell_m))


def _judged(seen: Counter[str], cell_m: float) -> float | None:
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
    scenes: Scenes, trees: Trees, returns: ReturnShelf, place: int, store: StoreWriter
) -> None:
    tile = trees.claims.tiles[place]
    searched = scenes.around(tile, hidden_tops.RIVAL_REACH_M)
    near = TileStore.of(trees.shelf.stores, [each.bounds for each in trees.claims.tiles])
    canopy = {
        other: _canopy_rows(trees, other) for other in near.meeting(searched.bounds.padded(REACH_M))
    }
    known = np.vstack([*canopy.values()])

    def search(window: Grid) -> tuple[np.ndarray, Counter[str]]:
        columns, own = returns.read(window.bounds.padded(TRAIT_REACH_M)), window.intersection(tile)
        seen = _penetration(scenes, own, columns) if own else Counter[str]()
        return _likely_tops(scenes, window, columns, known), seen

    likely, seen = zip(*in_few_threads(search, returns.windows(searched)), strict=True)
    tops = np.vstack(likely)
    tops = tops[hidden_tops.standing_apart(tops)]
    x, y, height_m, score = tops[tile.holds(*tile.cells_at(*tops.T[:2]))].T
    is_wanted = scenes.wanted(tile, Treetops(*tile.cells_at(x, y)))
    radius_m = hidden_tops.likely_radius_m(height_m)
    store.add_array("found", np.column_stack([x, y, height_m, radius_m, is_wanted, score]))
    store.add_array("canopy", canopy[place])
    store.notes["seen"] = dict(sum(seen, Counter[str]()))


def _likely_tops(scenes: Scenes, window: Grid, columns: Columns, known: np.ndarray) -> np.ndarray:
    """Rows of x, y, height and score."""
    assert scenes.heights is not None
    tops = candidate_tops(columns, scenes.min_height_m)
    rows, cols = window.cells_at(*columns.xy(tops))
    inside = window.holds(rows, cols)
    tops = tops[inside][scenes.allowed(window)[rows[inside], cols[inside]]]
    traits = traits_of(tops, columns, KnownTrees.of(known, columns.grid))
    scores = hidden_tops.shipped_scorer().scores(traits)
    found = np.column_stack([*columns.xy(tops), columns.height_m[tops], scores])
    is_likely = scores >= hidden_tops.LEAST_SCORE
    found, chm = found[is_likely], scenes.heights.chm(window.padded(OPEN_REACH_M))
    return found[~are_limbs(found[:, 0], found[:, 1], traits[is_likely], chm)]


def _penetration(scenes: Scenes, window: Grid, columns: Columns) -> Counter[str]:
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
    if f"{UNWANTED}/columns" in (store := trees.claims.shelf.stores[place]).notes():
        tables.append(load_table(store, UNWANTED, tables[0].frame))
    return np.vstack([_rows(table) for table in tables])


def _rows(table: TreeTable) -> np.ndarray:
    columns, zeros = table.columns, np.zeros(len(table))
    x, y = (columns[axis] * table.frame.metres_per_unit for axis in "xy")
    sizes_m = columns["height_m"], columns["crown_diameter_m"] / 2
    return np.column_stack([x, y, *sizes_m, columns.get("tree_id", zeros), zeros])
