"""Stage two: the DEM and the CHM, tile by tile, from the gridded returns."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.core.point_chm import PointChm
from canopy.core.points import PointCloud
from canopy.core.raster import Raster
from canopy.io.raster.elevations import TerrainMosaic
from canopy.lidar.lidar_plan import LidarPlan
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.stages.check_terrain import check_returns
from canopy.mapping.stages.read_returns import Returns, sieve_for
from canopy.mapping.steps import RETURN_SAMPLE_CELL_M, HeightModelling, Patch
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import Footprint, require_tiles_fit


@dataclass(frozen=True)
class Heights:
    plan: LidarPlan
    tiles: list[Grid]
    shelf: TileStore
    counts: Counter[str]
    limits: TileStore

    def cleaned(self, cloud: PointCloud) -> PointCloud:
        """A chunk of the survey, with `withheld` set on all that the filters left out."""
        return sieve_for(self.limits, cloud).withhold(cloud, self.plan.options)

    def chm(self, grid: Grid) -> Raster:
        return self.shelf.read("chm", grid, np.float32(np.nan))

    def with_returns(self, chm: Raster) -> PointChm:
        returns = self.shelf.read("returns", chm.grid, np.uint16(0))
        return PointChm(chm.values, chm.grid, returns.values)

    def dem(self, grid: Grid) -> Raster:
        return self.shelf.read("dem", grid, np.float32(np.nan))


def model_heights(
    run: Run,
    returns: Returns,
    footprint: Footprint,
    options: SurveyOptions,
    terrain: TerrainMosaic | None = None,
) -> Heights:
    step = HeightModelling(options.lidar, options.resolution_m)

    def choose() -> dict[str, Any]:
        if terrain is not None:
            check_returns(terrain, returns, footprint)
        windows = footprint.samples(RETURN_SAMPLE_CELL_M)
        samples = [_patch(returns, terrain, window, window.bounds) for window in windows]
        return step.fitted(samples).plan.to_mapping()

    plan = LidarPlan.from_mapping(run.once("lidar", choose))
    # A lake has no returns and is terrain all the same, so tiles reach past the footprint.
    tiles = footprint.tiles(plan.cell_m, options.tile_size_m, margin_m=plan.reach_m)
    require_tiles_fit(tiles, plan.reach_m)
    # Tiles need only the islands, and a large survey has very many patches.
    islands = tuple(map(Bounds._make, returns.footprint.islands.rectangles.tolist()))
    outlined = replace(returns, footprint=replace(returns.footprint, patches=islands))
    work = partial(_model_tile, outlined, replace(step, plan=plan), terrain)
    stores = run.tasks("heights", work, by_position(tiles), cell_count(tiles))
    counts = sum((Counter(store.notes()["counts"]) for store in stores), Counter[str]())
    shelf = TileStore.of(stores, [tile.bounds for tile in tiles])
    return Heights(plan, tiles, shelf, counts, returns.limits)


def _patch(returns: Returns, terrain: TerrainMosaic | None, grid: Grid, halo: Bounds) -> Patch:
    return Patch(
        grid,
        counts=returns.counts,
        read_returns=partial(returns.read, halo),
        read_users_dem=terrain.read if terrain else None,
    )


def _model_tile(
    returns: Returns,
    step: HeightModelling,
    terrain: TerrainMosaic | None,
    tile: Grid,
    store: StoreWriter,
) -> None:
    halo = returns.footprint.islands.around(tile.bounds, step.reach_m(tile.cell_m))
    patch = step.apply(_patch(returns, terrain, tile, halo))
    chm = patch.scene.chm
    assert patch.dem is not None and isinstance(chm, PointChm)
    store.add_raster("dem", patch.dem)
    store.add_raster("chm", chm)
    store.add_raster("returns", Raster(chm.returns, tile))
    store.notes["counts"] = dict(patch.counts)
