"""Read a survey, check that its files agree, and take the noise, fog and wires out of it."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.core.points import PointCloud
from canopy.io.points import PointSurvey
from canopy.lidar.cleaning.noise_filter import find_limits, noise_filter_grid, warn_of_noise
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.returns import EMPTY, TERRAIN_CELL_M, voxel_layer
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.stages.compare_files import require_agreement
from canopy.mapping.stages.read_returns import (
    Returns,
    grid_parts,
    named_parts,
    read_returns,
    sieve_for,
)
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import Footprint
from canopy.survey.workspace import READING

# Each stage's part of the run time, in the order that they run. Few surveys are read again.
READING_SHARES: dict[str, float] = {READING: 8.0, "clean": 1.0, "reread": 0.0}


def clean_returns(
    run: Run, survey: PointSurvey, options: SurveyOptions, region: Bounds | None, skip_bad: bool
) -> Returns:
    parts = named_parts(survey)
    with run.stage(READING):
        returns = read_returns(run, parts, survey.frame, options, region, skip_bad)
        sources = {store: parts[store.path.stem] for store in returns.shelf.stores}
        require_agreement(run, returns, [part.path for part in sources.values()], options.lidar)
    if not returns.footprint.patches or not options.lidar.cleans:
        return returns
    with run.stage("clean"):
        returns, hidden = _sieved(run, returns, options)
    if not hidden:
        return returns
    # The grids kept the dirt in place of the returns under it, which only the files still have.
    places = sorted({place for bounds in hidden for place in returns.shelf.meeting(bounds)})
    dirty = {
        store.path.stem: sources[store] for store in map(returns.shelf.stores.__getitem__, places)
    }
    uncover = partial(_uncovered, returns.limits, options.lidar)
    with run.stage("reread"):
        again = dict(
            zip(dirty, grid_parts(run, "reread", dirty, options, region, uncover), strict=True)
        )
    stores = tuple(again.get(store.path.stem, store) for store in sources)
    return replace(returns, shelf=replace(returns.shelf, stores=stores))


def _sieved(run: Run, returns: Returns, options: SurveyOptions) -> tuple[Returns, list[Bounds]]:
    """The returns with the limits of their dirty columns, and the tiles where dirt hides much."""
    # Cells of other sizes may reach a little beyond the footprint's columns.
    padded = tuple(patch.padded(TERRAIN_CELL_M) for patch in returns.footprint.patches)
    tiles = Footprint(padded, returns.footprint.frame).tiles(TERRAIN_CELL_M, options.tile_size_m)
    work = partial(_sieve_tile, returns.shelf, returns.bands, options.lidar)
    stores = run.tasks("clean", work, by_position(tiles), cell_count(tiles))
    counts, dirty, hidden = Counter[str](), dict[Store, Bounds](), []
    for store, tile in zip(stores, tiles, strict=True):
        notes = store.notes()
        counts += Counter(notes["counts"])
        dirty |= {store: tile.bounds} if notes["counts"] else {}
        hidden += [tile.bounds] if notes["hides"] else []
    if hidden:
        warn_of_noise(counts)
    limits = TileStore.of(dirty, list(dirty.values()))
    return replace(returns, limits=limits, counts=returns.counts + counts), hidden


def _sieve_tile(
    shelf: TileStore, bands: list[list[int]], options: LidarOptions, tile: Grid, store: StoreWriter
) -> None:
    grid = noise_filter_grid(tile)
    near = sorted({band for place in shelf.meeting(grid.bounds) for band in bands[place]})
    words = (shelf.read(voxel_layer(band), grid, np.int64(EMPTY), _united).values for band in near)
    limits, counts = find_limits(zip(near, words, strict=True), tile, options)
    store.add_array("limits", limits)
    store.notes.update(counts=dict(counts), hides=limits["hides"].any())


def _united(target: np.ndarray, source: np.ndarray) -> None:
    target |= source


def _uncovered(limits: TileStore, options: LidarOptions, cloud: PointCloud) -> PointCloud:
    return sieve_for(limits, cloud).hiding().withhold(cloud, options)
