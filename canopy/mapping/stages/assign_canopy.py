"""Give the canopy between crowns to the trees, for whatever labels or measures their returns."""

from dataclasses import replace
from functools import partial

import numpy as np

from canopy.core.grid import Grid
from canopy.inventory.crown_extents import EXTENT_REACH_M, extend_crowns
from canopy.mapping.stages.scenes import Scenes
from canopy.mapping.stages.stitch_crowns import CROWN_HEIGHT, Trees
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count, keep_higher


def assign_canopy(run: Run, scenes: Scenes, trees: Trees) -> Trees:
    tiles = trees.claims.tiles
    work = partial(_assign_tile, scenes, trees)
    stores = run.tasks("assign", work, by_position(tiles), cell_count(tiles))
    return replace(trees, assigned=TileStore.of(stores, [tile.bounds for tile in tiles]))


def _assign_tile(scenes: Scenes, trees: Trees, tile: Grid, store: StoreWriter) -> None:
    window = scenes.around(tile, EXTENT_REACH_M)
    chm, ids = scenes.chm(window), trees.ids(window)
    assert chm is not None
    crown_height = trees.claims.shelf.read(CROWN_HEIGHT, window, np.float32(0), keep_higher)
    is_canopy = (chm.values >= scenes.min_height_m) & scenes.allowed(window)
    extents = extend_crowns(ids.values, crown_height.values, chm, is_canopy)
    store.add_raster("tree_id", ids.with_values(extents).on(tile))
