"""Stage three: each tile finds the crowns whose tops it holds, and measures them."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from canopy.core.grid import Frame, Grid
from canopy.core.method import Method, Needs, Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, TreeTable
from canopy.kernels.zonal import zonal_max
from canopy.lidar.crowns.slope_correction import upright
from canopy.mapping.inputs import Guidance
from canopy.mapping.measure_trees import measure_trees
from canopy.mapping.stages.scenes import Scenes, cells_of_tops, surveyed
from canopy.mapping.stages.step_grids import save_steps
from canopy.segment.given_tops import with_own_outlines
from canopy.segment.labels import delineated
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import require_tiles_fit

UNWANTED = "unwanted"
CROWN_HEIGHT = "crown_height"


@dataclass(frozen=True)
class Claims:
    """Each tile's crowns, by layer. They reach into its neighbours, as far as `windows`."""

    tiles: list[Grid]
    windows: list[Grid]
    shelf: TileStore


def claim_crowns(
    run: Run,
    scenes: Scenes,
    tiles: list[Grid],
    methods: dict[str, Method],
    with_steps: bool,
    keeps_unwanted: bool,
) -> Claims:
    """`methods` gives the fitted method of each output layer.

    `keeps_unwanted` also stores what sharing out the canopy takes: each crown's height in its
    cells, and the trees around the part that was asked for.
    """
    halo_m = scenes.halo_m(methods.values())
    require_tiles_fit(tiles, halo_m)
    work = partial(_claim_tile, scenes, methods, halo_m, with_steps, keeps_unwanted)
    stores = run.tasks("crowns", work, by_position(tiles), cell_count(tiles))
    windows = [scenes.around(tile, halo_m) for tile in tiles]
    return Claims(tiles, windows, TileStore.of(stores, [window.bounds for window in windows]))


def _claim_tile(
    scenes: Scenes,
    methods: dict[str, Method],
    halo_m: float,
    with_steps: bool,
    keeps_unwanted: bool,
    tile: Grid,
    store: StoreWriter,
) -> None:
    scene = scenes.read(scenes.around(tile, halo_m), has_halo=True)
    dem, main = scenes.dem(scene.grid), methods["crowns"]
    steps: dict[str, Raster] = {}
    found = {main: crowns_on_terrain(main, scene.recording(steps) if with_steps else scene, dem)}
    if with_steps:
        save_steps(store, steps, Raster(surveyed(scene, main.needs), scene.grid), tile)
    if keeps_unwanted:
        store.add_raster(CROWN_HEIGHT, _crown_heights(found[main], scene, tile))
    if keeps_unwanted and scenes.guidance.bounds is not None:
        unwanted = _owned(found[main], tile, scenes, wanted=False)
        save_table(store, UNWANTED, measure(unwanted, scene, dem, main.needs))
    for layer, method in methods.items():
        if method not in found:
            found[method] = crowns_on_terrain(method, scene.without_treetops(), dem)
        crowns = _owned(found[method], tile, scenes)
        if scenes.guidance.treetops_xy is not None and layer == "crowns":
            crowns = _with_input_rows(crowns, scenes.guidance)
        store.add_raster(layer, crowns.labels)
        store.add_array(f"{layer}/tops", np.array(crowns.tops, np.int64))
        store.notes[f"{layer}/own_columns"] = list(crowns.columns)
        store.notes[f"{layer}/is_smooth"] = crowns.is_smooth
        save_table(store, layer, measure(crowns, scene, dem, method.needs))


def crowns_on_terrain(method: Method, scene: Scene, dem: Raster | None) -> Crowns:
    """The method's crowns, with any top that it found in heights put right for the slope."""
    if scene.treetops is not None:
        own = crowns_on_terrain(method, scene.without_treetops(), dem)
        return with_own_outlines(delineated(method, scene), own, scene.chm)
    crowns = delineated(method, scene)
    if scene.chm is None or dem is None or method.needs == "image":
        return crowns
    return upright(crowns, scene.chm, dem)


def _owned(crowns: Crowns, tile: Grid, scenes: Scenes, wanted: bool = True) -> Crowns:
    """The crowns with their top in the tile, in reading order."""
    grid, (rows, cols) = crowns.labels.grid, crowns.tops
    keep = _has_top_in(crowns, tile) & (scenes.wanted(grid, crowns.tops) == wanted)
    order = np.lexsort((cols, rows))
    return crowns.select(order[keep[order]])


def _has_top_in(crowns: Crowns, tile: Grid) -> np.ndarray:
    down, across = tile.slices_in(crowns.labels.grid)
    return tile.holds(crowns.tops.rows - down.start, crowns.tops.cols - across.start)


def _crown_heights(crowns: Crowns, scene: Scene, tile: Grid) -> Raster:
    """In the cells of each crown with its top in the tile, the greatest height of any of them."""
    assert scene.chm is not None
    heights_m = np.nan_to_num(zonal_max(crowns.labels.values, scene.chm.values, len(crowns)))
    by_label = np.insert(heights_m * _has_top_in(crowns, tile), 0, 0)
    return crowns.labels.with_values(by_label[crowns.labels.values])


def _with_input_rows(crowns: Crowns, guidance: Guidance) -> Crowns:
    """Say which of the user's treetops each crown grew from, so that their table can be joined."""
    assert guidance.treetops_xy is not None and guidance.treetop_rows is not None
    tops, given = cells_of_tops(guidance.treetops_xy, crowns.labels.grid)
    by_label = np.zeros(len(crowns) + 1, np.int64)
    by_label[crowns.labels.values[tops]] = guidance.treetop_rows[given]
    return replace(crowns, columns=crowns.columns | {"input_row": by_label[1:]})


def measure(crowns: Crowns, scene: Scene, dem: Raster | None, needs: Needs) -> TreeTable:
    return measure_trees(crowns, scene.chm, dem, scene.image, surveyed(scene, needs))


def save_table(store: StoreWriter, layer: str, table: TreeTable) -> None:
    store.notes[f"{layer}/columns"] = list(table.columns)
    for name, column in table.columns.items():
        store.add_array(
            f"{layer}/column/{name}", column.astype(str) if column.dtype == object else column
        )
    store.add_array(f"{layer}/wkb", np.frombuffer(b"".join(table.outlines), np.uint8))
    store.add_array(f"{layer}/wkb_ends", np.cumsum([0, *map(len, table.outlines)]))


def load_table(store: Store, layer: str, frame: Frame) -> TreeTable:
    names = store.notes()[f"{layer}/columns"]
    columns = {name: store.array(f"{layer}/column/{name}") for name in names}
    wkb, ends = store.array(f"{layer}/wkb").tobytes(), store.array(f"{layer}/wkb_ends").tolist()
    outlines = np.empty(len(ends) - 1, object)
    outlines[:] = [wkb[start:stop] for start, stop in pairwise(ends)]
    return TreeTable(columns, outlines, frame)
