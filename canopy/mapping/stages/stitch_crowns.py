"""Number the survey's trees, settle cells that two tiles claim, and share out the other canopy.

With a full halo, tiles agree and nothing is disputed. Settling is what guarantees that crowns
never overlap when a method looks a little further than it says.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import shapely

from canopy.core.errors import InputError
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.core.method import Method
from canopy.core.overlaps import match_columns
from canopy.core.raster import Raster
from canopy.core.trees import MOST_TREES, Crowns, TreeTable, Treetops, stacked
from canopy.inventory.ownership import EXTENT_REACH_M, REACH_M, NumberedTrees, extend_crowns
from canopy.inventory.return_store import ReturnStore
from canopy.mapping.measure_trees import measure
from canopy.mapping.stages.prepare_survey import Scenes
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter, TileStore, by_position, cell_count, keep_higher
from canopy.survey.tiling import tile_bands

UNWANTED = "unwanted"
CROWN_HEIGHT = "crown_height"


@dataclass(frozen=True)
class Claims:
    """Each tile's crowns, by layer. They reach into its neighbours, as far as `windows`."""

    tiles: list[Grid]
    windows: list[Grid]
    tile_store: TileStore

    def tasks(self, run: Run, stage: str, work: Callable[[int, StoreWriter], None]) -> TileStore:
        """A task for each tile, which `work` is given by its place in `tiles`."""
        places = {key: place for place, key in enumerate(by_position(self.tiles))}
        stores = run.tasks(stage, work, places, cell_count(self.tiles))
        return TileStore.of(stores, [tile.bounds for tile in self.tiles])


@dataclass(frozen=True)
class Trees:
    """The survey's final trees, on disk tile by tile.

    Later stages add `assigned`, the trees' whole extents, the tops of the `understorey`, and
    `measured`, fuller tables.
    """

    claims: Claims
    numbers: list[Store]
    tile_store: TileStore
    last_id: int
    assigned: TileStore | None = None
    understorey: list[Store] | None = None
    measured: list[Store] | None = None

    def ids(self, grid: Grid) -> Raster:
        return self.tile_store.read("tree_id", grid, np.uint32(0))

    def extents(self, grid: Grid) -> Raster:
        """Like `ids`, but also in the canopy between the crowns."""
        assert self.assigned is not None
        return self.assigned.read("tree_id", grid, np.uint32(0))

    def tops(self, bounds: Bounds) -> np.ndarray:
        assert self.assigned is not None
        stages = list(filter(None, (self.assigned.stores, self.understorey)))
        places = self.assigned.meeting(bounds.padded(REACH_M))
        rows = (stores[place].array("tops") for place in places for stores in stages)
        return np.vstack([np.empty((0, 6)), *rows])

    def among(self, scenes: Scenes, returns: ReturnStore | None = None) -> NumberedTrees:
        land = scenes.min_height_m, scenes.chm, scenes.dem, scenes.allowed
        own = self.ids, self.extents, self.tops, self.understorey is not None
        return NumberedTrees(*land, *own, returns)

    def table(self, place: int, layer: str) -> TreeTable:
        if self.measured and f"{layer}/columns" in self.measured[place].notes():
            return load_table(self.measured[place], layer, self.claims.tiles[place].frame)
        store = self.tile_store.stores[place]
        if f"{layer}/columns" not in store.notes():
            store = self.claims.tile_store.stores[place]
        table = load_table(store, layer, self.claims.tiles[place].frame)
        ids = self.numbers[place].array(layer).astype(np.int64)
        return replace(table, columns={"tree_id": ids} | table.columns)

    def matched_valley_crowns(self, place: int) -> TreeTable:
        """A tile's valley crowns, each with the crown that it overlaps, which may be next door."""
        table, window = self.table(place, "valley_crowns"), self.claims.windows[place]
        west, south, east, north = np.divide(window.bounds, window.frame.metres_per_unit)
        beside = set(self.claims.tile_store.meeting(self.claims.tiles[place].bounds)) - {place}

        def in_window(place: int, layer: str) -> TreeTable:
            trees = self.table(place, layer)
            x, y = trees.columns["x"], trees.columns["y"]
            return trees.select((x >= west) & (x <= east) & (y >= south) & (y <= north))

        crowns = stacked([in_window(each, "crowns") for each in (place, *beside)])
        valleys = stacked([table, *(in_window(each, "valley_crowns") for each in beside)])
        shapes = shapely.from_wkb(valleys.outlines)
        own, others = shapes[: len(table)], shapes[len(table) :]
        ids = crowns.columns["tree_id"]
        columns = match_columns(own, others, shapely.from_wkb(crowns.outlines), ids)
        return replace(table, columns=table.columns | columns)


def stitch(run: Run, scenes: Scenes, claims: Claims, methods: dict[str, Method]) -> Trees:
    numbers = [run.store("numbers", key) for key in by_position(claims.tiles)]
    last_id = _number_trees(claims, list(methods), numbers)
    work = partial(_settle_tile, scenes, claims, numbers, methods)
    return Trees(claims, numbers, claims.tasks(run, "stitch", work), last_id)


def _number_trees(claims: Claims, layers: list[str], numbers: list[Store]) -> int:
    """Number from 1 in reading order of the tops, which no tiling changes. Returns the last."""
    counted = dict.fromkeys(layers, 0)
    for band in tile_bands(claims.tiles):
        ids = {}
        for layer in layers:
            tops = [_lattice_tops(claims, place, layer) for place in band]
            rows, cols = np.concatenate(tops, axis=1)
            if counted[layer] + len(rows) > MOST_TREES:
                raise InputError(
                    f"The survey has over {MOST_TREES:,} trees, more than crowns.tif can number. "
                    "Map it in parts with --bounds."
                )
            ranks = np.empty(len(rows), np.uint32)
            ranks[np.lexsort((cols, rows))] = counted[layer] + 1 + np.arange(len(rows))
            ids[layer] = np.split(ranks, np.cumsum([part.shape[1] for part in tops])[:-1])
            counted[layer] += len(rows)
        for position, place in enumerate(band):
            with numbers[place].writing() as store:
                for layer in layers:
                    store.add_array(layer, ids[layer][position])
    return counted["crowns"]


def _lattice_tops(claims: Claims, place: int, layer: str) -> np.ndarray:
    window = claims.windows[place]
    corner = np.array([[window.first_row], [window.first_col]])
    return claims.tile_store.stores[place].array(f"{layer}/tops") + corner


def _settle_tile(
    scenes: Scenes,
    claims: Claims,
    numbers: list[Store],
    methods: dict[str, Method],
    place: int,
    store: StoreWriter,
) -> None:
    tile, window = claims.tiles[place], claims.windows[place]
    for layer, method in methods.items():
        own_ids = _with_background(numbers[place].array(layer))
        labels = Raster(np.zeros(window.shape, np.int32), window)
        claims.tile_store.stores[place].paste(layer, labels)
        claimed = own_ids[labels.values]
        settled = _settled_ids(claims, numbers, layer, place, claimed)
        if layer == "crowns":
            store.add_raster("tree_id", Raster(settled, window).on(tile))
        lost = (claimed != 0) & (claimed != settled)
        if lost.any():
            labels.values[lost] = 0
            crowns = _claimed_crowns(claims.tile_store.stores[place], layer, labels)
            scene = scenes.read(window)
            scene = scene if layer == "crowns" else scene._without_treetops()
            table = measure(crowns, scene, scenes.dem(window), method.needs)
            save_table(store, layer, table)


def _settled_ids(
    claims: Claims, numbers: list[Store], layer: str, place: int, claimed: np.ndarray
) -> np.ndarray:
    """A cell goes to the claim of the tile that holds it, or else to the first other claim."""
    window = claims.windows[place]
    settled = np.zeros(window.shape, np.uint32)
    for other in claims.tile_store.meeting(window.bounds):
        shared = window.intersection(claims.windows[other])
        if shared is None:
            continue
        ids = Raster(claimed, window)
        if other != place:
            labels = Raster(np.zeros(shared.shape, np.int32), shared)
            claims.tile_store.stores[other].paste(layer, labels)
            ids = labels.with_values(_with_background(numbers[other].array(layer))[labels.values])
        so_far = settled[shared.slices_in(window)]
        np.copyto(so_far, ids.values, where=so_far == 0)
        if home := shared.intersection(claims.tiles[other]):
            at_home = ids.on(home).values
            np.copyto(settled[home.slices_in(window)], at_home, where=at_home != 0)
    return settled


def _with_background(ids: np.ndarray) -> np.ndarray:
    return np.insert(ids, 0, 0)


def _claimed_crowns(store: Store, layer: str, labels: Raster) -> Crowns:
    names = store.notes()[f"{layer}/own_columns"]
    columns = {name: store.array(f"{layer}/column/{name}") for name in names}
    tops = Treetops(*store.array(f"{layer}/tops"))
    return Crowns(labels, tops, columns, store.notes()[f"{layer}/is_smooth"])


def save_table(store: StoreWriter, layer: str, table: TreeTable) -> None:
    store.notes[f"{layer}/columns"] = list(table.columns)
    for name, column in table.columns.items():
        store.add_array(
            f"{layer}/column/{name}", column.astype(str) if column.dtype == object else column
        )
    store.add_array(f"{layer}/wkb", np.frombuffer(b"".join(table.outlines), np.uint8))
    store.add_array(f"{layer}/wkb_ends", np.cumsum([0, *map(len, table.outlines)]))


def load_table(store: Store, layer: str, frame: CrsAndUnits) -> TreeTable:
    names = store.notes()[f"{layer}/columns"]
    keys = (f"{layer}/{key}" for key in ("wkb", "wkb_ends", *(f"column/{name}" for name in names)))
    joined, offsets, *values = (array for _, array in store.arrays(keys))
    columns, wkb, ends = dict(zip(names, values, strict=True)), joined.tobytes(), offsets.tolist()
    outlines = np.empty(len(ends) - 1, object)
    outlines[:] = [wkb[start:stop] for start, stop in pairwise(ends)]
    return TreeTable(columns, outlines, frame)


def assign_canopy(run: Run, scenes: Scenes, trees: Trees) -> Trees:
    work = partial(_assign_tile, scenes, trees)
    return replace(trees, assigned=trees.claims.tasks(run, "assign", work))


def _assign_tile(scenes: Scenes, trees: Trees, place: int, store: StoreWriter) -> None:
    tile, tables = trees.claims.tiles[place], [trees.table(place, "crowns")]
    if f"{UNWANTED}/columns" in (claimed := trees.claims.tile_store.stores[place]).notes():
        tables.append(load_table(claimed, UNWANTED, tile.frame))
    store.add_array("tops", np.vstack([_top_rows(table) for table in tables]))
    window = scenes.around(tile, EXTENT_REACH_M)
    chm, ids = scenes.chm(window), trees.ids(window)
    assert chm is not None
    crown_height = trees.claims.tile_store.read(CROWN_HEIGHT, window, np.float32(0), keep_higher)
    is_canopy = (chm.values >= scenes.min_height_m) & scenes.allowed(window)
    extents = extend_crowns(ids.values, crown_height.values, chm, is_canopy)
    store.add_raster("tree_id", ids.with_values(extents).on(tile))


def _top_rows(table: TreeTable) -> np.ndarray:
    columns, zeros = table.columns, np.zeros(len(table))
    x, y = (columns[axis] * table.frame.metres_per_unit for axis in "xy")
    sizes_m = columns["height_m"], columns["crown_diameter_m"] / 2
    return np.column_stack([x, y, *sizes_m, columns.get("tree_id", zeros), zeros])
