"""From a survey's point files to its DEM and CHM: read, clean, check and model, tile by tile."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.core.points import PointCloud
from canopy.core.raster import PointChm, Raster
from canopy.io.points import PointSurvey
from canopy.io.raster.mosaic import TerrainMosaic
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.lidar_plan import LidarPlan
from canopy.lidar.noise_filter import find_limits, noise_filter_grid, warn_of_noise
from canopy.lidar.returns import EMPTY, TERRAIN_CELL_M, voxel_layer
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.stages.compare_files import check_returns, compare_clouds
from canopy.mapping.stages.read_returns import (
    SurveyReturns,
    grid_parts,
    named_parts,
    noise_filter_for,
    read_returns,
)
from canopy.mapping.steps import RETURN_SAMPLE_CELL_M, HeightModelling, Patch
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import Footprint, require_tiles_fit
from canopy.survey.workspace import READING

# Each stage's part of the run time, in the order that they run. Few surveys are read again.
READING_SHARES: dict[str, float] = {READING: 8.0, "clean": 1.0, "reread": 0.0}


def clean_returns(
    run: Run, survey: PointSurvey, options: SurveyOptions, region: Bounds | None, skip_bad: bool
) -> SurveyReturns:
    parts = named_parts(survey)
    with run.stage(READING):
        returns = read_returns(run, parts, survey.frame, options, region, skip_bad)
        sources = {store: parts[store.path.stem] for store in returns.tile_store.stores}
        paths = [part.path for part in sources.values()]
        compare_clouds(run, returns, paths, options.lidar.max_file_offset_m)
    if not returns.footprint.patches or not options.lidar.cleans:
        return returns
    with run.stage("clean"):
        returns, hidden = _with_noise_limits(run, returns, options)
    if not hidden:
        return returns
    # The grids kept the noise in place of the returns under it, which only the files still have.
    places = sorted({place for bounds in hidden for place in returns.tile_store.meeting(bounds)})
    noisy = {
        store.path.stem: sources[store]
        for store in map(returns.tile_store.stores.__getitem__, places)
    }
    uncover = partial(_without_hiding_noise, returns.limits, options.lidar)
    with run.stage("reread"):
        again = dict(
            zip(noisy, grid_parts(run, "reread", noisy, options, region, uncover), strict=True)
        )
    stores = tuple(again.get(store.path.stem, store) for store in sources)
    return replace(returns, tile_store=replace(returns.tile_store, stores=stores))


def _with_noise_limits(
    run: Run, returns: SurveyReturns, options: SurveyOptions
) -> tuple[SurveyReturns, list[Bounds]]:
    """The returns with the limits of their noisy columns, and the tiles where noise hides much."""
    # Cells of other sizes may reach a little beyond the footprint's columns.
    padded = tuple(patch.padded(TERRAIN_CELL_M) for patch in returns.footprint.patches)
    tiles = Footprint(padded, returns.footprint.frame).tiles(TERRAIN_CELL_M, options.tile_size_m)
    work = partial(_filter_tile, returns.tile_store, returns.bands, options.lidar)
    stores = run.tasks("clean", work, by_position(tiles), cell_count(tiles))
    counts, noisy, hidden = Counter[str](), dict[Store, Bounds](), []
    for store, tile in zip(stores, tiles, strict=True):
        notes = store.notes()
        counts += Counter(notes["counts"])
        noisy |= {store: tile.bounds} if notes["counts"] else {}
        hidden += [tile.bounds] if notes["hides"] else []
    if hidden:
        warn_of_noise(counts)
    limits = TileStore.of(noisy, list(noisy.values()))
    return replace(returns, limits=limits, counts=returns.counts + counts), hidden


def _filter_tile(
    tile_store: TileStore,
    bands: list[list[int]],
    options: LidarOptions,
    tile: Grid,
    store: StoreWriter,
) -> None:
    grid = noise_filter_grid(tile)
    near = sorted({band for place in tile_store.meeting(grid.bounds) for band in bands[place]})
    words = (
        tile_store.read(voxel_layer(band), grid, np.int64(EMPTY), _united).values for band in near
    )
    limits, counts = find_limits(zip(near, words, strict=True), tile, options)
    store.add_array("limits", limits)
    store.notes.update(counts=dict(counts), hides=limits["hides"].any())


def _united(target: np.ndarray, source: np.ndarray) -> None:
    target |= source


def _without_hiding_noise(
    limits: TileStore, options: LidarOptions, cloud: PointCloud
) -> PointCloud:
    return noise_filter_for(limits, cloud).hiding().withhold(cloud, options)


@dataclass(frozen=True)
class Heights:
    plan: LidarPlan
    tiles: list[Grid]
    tile_store: TileStore
    counts: Counter[str]
    limits: TileStore

    def cleaned(self, cloud: PointCloud) -> PointCloud:
        """A chunk of the survey, with `withheld` set on all that the filters left out."""
        return noise_filter_for(self.limits, cloud).withhold(cloud, self.plan.options)

    def chm(self, grid: Grid) -> Raster:
        return self.tile_store.read("chm", grid, np.float32(np.nan))

    def with_returns(self, chm: Raster) -> PointChm:
        returns = self.tile_store.read("returns", chm.grid, np.uint16(0))
        return PointChm(chm.values, chm.grid, returns.values)

    def dem(self, grid: Grid) -> Raster:
        return self.tile_store.read("dem", grid, np.float32(np.nan))


def model_heights(
    run: Run,
    returns: SurveyReturns,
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
    outlined = replace(returns, tallies={}, footprint=replace(returns.footprint, patches=islands))
    work = partial(_model_tile, outlined, replace(step, plan=plan), terrain)
    stores = run.tasks("heights", work, by_position(tiles), cell_count(tiles))
    counts = sum((Counter(store.notes()["counts"]) for store in stores), Counter[str]())
    tile_store = TileStore.of(stores, [tile.bounds for tile in tiles])
    return Heights(plan, tiles, tile_store, counts, returns.limits)


def _patch(
    returns: SurveyReturns, terrain: TerrainMosaic | None, grid: Grid, halo: Bounds
) -> Patch:
    return Patch(
        grid,
        counts=returns.counts,
        read_returns=partial(returns.read, halo),
        read_users_dem=terrain.read if terrain else None,
    )


def _model_tile(
    returns: SurveyReturns,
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
