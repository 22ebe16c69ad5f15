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
from canopy.lidar.heights.height_models import height_models
from canopy.lidar.lidar_plan import LidarPlan, plan_lidar
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.stages.check_terrain import check_returns
from canopy.mapping.stages.read_returns import Returns, sieve_for
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import Footprint, require_tiles_fit

_SAMPLE_CELL_M = 1.0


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
    def choose() -> dict[str, Any]:
        has_terrain = terrain is not None
        if terrain is not None:
            check_returns(terrain, returns, footprint)
        samples = [returns.read(window.bounds) for window in footprint.samples(_SAMPLE_CELL_M)]
        plan = plan_lidar(samples, options.lidar, options.resolution_m, returns.counts, has_terrain)
        return plan.to_mapping()

    plan = LidarPlan.from_mapping(run.once("lidar", choose))
    # A lake has no returns and is terrain all the same, so tiles reach past the footprint.
    tiles = footprint.tiles(plan.cell_m, options.tile_size_m, margin_m=plan.reach_m)
    require_tiles_fit(tiles, plan.reach_m)
    # Tiles need only the islands, and a large survey has very many patches.
    islands = tuple(map(Bounds._make, returns.footprint.islands.rectangles.tolist()))
    outlined = replace(returns, footprint=replace(returns.footprint, patches=islands))
    work = partial(_model_tile, outlined, plan, terrain)
    stores = run.tasks("heights", work, by_position(tiles), cell_count(tiles))
    counts = sum((Counter(store.notes()["counts"]) for store in stores), Counter[str]())
    shelf = TileStore.of(stores, [tile.bounds for tile in tiles])
    return Heights(plan, tiles, shelf, counts, returns.limits)


def _model_tile(
    returns: Returns, plan: LidarPlan, terrain: TerrainMosaic | None, tile: Grid, store: StoreWriter
) -> None:
    halo = returns.footprint.islands.around(tile.bounds, plan.reach_m)
    models = height_models(returns.read(halo), plan, tile, terrain.read if terrain else None)
    store.add_raster("dem", models.dem)
    store.add_raster("chm", models.chm)
    store.add_raster("returns", Raster(models.chm.returns, tile))
    store.notes["counts"] = dict(models.counts)
