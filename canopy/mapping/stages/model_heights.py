"""From a survey's point files to its DEM and CHM: read, clean, check and model, tile by tile."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import shapely

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.core.points import PointCloud
from canopy.core.raster import PointChm, Raster
from canopy.io.points import PointSurvey
from canopy.io.raster.elevations import SurfaceMosaic, TerrainMosaic
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.lidar_plan import LidarPlan, finite
from canopy.lidar.noise_filter import find_limits, noise_filter_grid, warn_of_noise
from canopy.lidar.returns import EMPTY, TERRAIN_CELL_M, CellReturns, voxel_layer
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.stages.compare_files import require_agreement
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

_FINEST_SAMPLE_M = 0.25
_SUNK_M = 2.0
# Closed canopy keeps a surface off the ground, but seldom this far in every gap of a survey.
_DOUBTFUL_LIFT_M, _IMPOSSIBLE_LIFT_M = 8.0, 80.0
_GROUND_GAP_M = 1.0
_SLIVER = 0.02
_REMEDY = (
    "Check that both share a vertical datum, as heights on the ellipsoid and above sea level "
    "do not, and give a wrong unit with --z-unit or --dem-z-unit."
)


def clean_returns(
    run: Run, survey: PointSurvey, options: SurveyOptions, region: Bounds | None, skip_bad: bool
) -> SurveyReturns:
    parts = named_parts(survey)
    with run.stage(READING):
        returns = read_returns(run, parts, survey.frame, options, region, skip_bad)
        sources = {store: parts[store.path.stem] for store in returns.tile_store.stores}
        require_agreement(run, returns, [part.path for part in sources.values()], options.lidar)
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


def check_surfaces(surfaces: SurfaceMosaic, footprint: Footprint) -> Footprint:
    """Returns the part of the DSM that has terrain."""
    shared = _covered_land(footprint, surfaces.terrain)
    windows = shared.samples(max(surfaces.pixel_m, _FINEST_SAMPLE_M))
    _check_levels(surfaces.terrain, [surfaces.elevations(window) for window in windows])
    return shared


def check_returns(terrain: TerrainMosaic, returns: SurveyReturns, land: Footprint) -> None:
    if not returns.footprint.patches:
        return
    windows = _covered_land(land, terrain).samples(TERRAIN_CELL_M)
    samples = [(returns.read(window.bounds), window) for window in windows]
    lowest, ground = (
        [Raster(CellReturns.of(grids, layer, window).z, window) for grids, window in samples]
        for layer in ("lowest", "ground")
    )
    _check_levels(terrain, lowest, ground)


def _covered_land(footprint: Footprint, terrain: TerrainMosaic) -> Footprint:
    """The part of the survey that has terrain, which must be some."""
    frame = footprint.frame
    whole = Footprint(tuple(terrain.stored(frame)), frame)
    shared = footprint.overlap(whole)
    if not shared.patches:
        raise InputError(
            f"The DEM {terrain.paths[0]} ({describe_bounds(whole.bounds, frame)}) does not overlap "
            f"the survey ({describe_bounds(footprint.bounds, frame)}). Check that both show the "
            "same place, and that their CRSs are right."
        )
    if _area_m2(shared.patches) < (1 - _SLIVER) * _area_m2(footprint.patches):
        _warn_of_bare_land(terrain)
    return shared


def _warn_of_bare_land(terrain: TerrainMosaic) -> None:
    warn(
        f"The DEM {terrain.paths[0]} leaves part of the survey without terrain, and no tree is "
        "mapped there. Add the missing tiles to --dem, or fill its holes."
    )


def _check_levels(
    terrain: TerrainMosaic, lowest: Sequence[Raster], ground: Sequence[Raster] = ()
) -> None:
    """Compare with samples of the survey's lowest elevations, and of its own ground if any."""
    name = terrain.paths[0]
    above_m, ground_m = (
        finite(each.values - terrain.read(each.grid).values for each in samples)
        for samples in (lowest, ground)
    )
    if len(above_m) < (1 - _SLIVER) * len(finite(each.values for each in lowest)):
        _warn_of_bare_land(terrain)
    if not len(above_m):
        return
    least_m, low_m, median_m = np.quantile(above_m, [0.002, 0.1, 0.5])
    if median_m < -_SUNK_M:
        raise InputError(
            f"The survey lies {-median_m:.0f} m under the DEM {name}. {_REMEDY} Heights that "
            "are already above ground need no DEM."
        )
    if least_m > _IMPOSSIBLE_LIFT_M:
        raise InputError(f"The survey lies {least_m:.0f} m or more over the DEM {name}. {_REMEDY}")
    if len(ground_m) and abs(gap_m := np.median(ground_m)) > _GROUND_GAP_M:
        warn(
            f"The cloud's own ground class lies {gap_m:+.1f} m from the DEM {name}. If that "
            f"class is true ground, every height is as far out. {_REMEDY}"
        )
    elif low_m < -_SUNK_M:
        warn(f"A tenth of the survey lies over {-low_m:.0f} m under the DEM {name}. {_REMEDY}")
    elif least_m > _DOUBTFUL_LIFT_M:
        warn(
            f"The survey comes no nearer than {least_m:.0f} m to the DEM {name}. Unless the "
            f"canopy has no gaps, the trees are too tall. {_REMEDY}"
        )


def _area_m2(patches: Sequence[Bounds]) -> float:
    return shapely.union_all(shapely.box(*np.array(patches).T)).area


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
    outlined = replace(returns, footprint=replace(returns.footprint, patches=islands))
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
