"""Decode each point file once, keep the extreme returns of each cell, and drop stray points."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import astuple, dataclass, replace
from functools import partial, reduce
from itertools import product
from pathlib import Path

import numpy as np
import shapely

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.core.points import PointCloud
from canopy.io.points import PointSource, PointSurvey
from canopy.io.points.point_source import PointBatch
from canopy.kernels.runtime import read_ahead, thread_count
from canopy.lidar.noise_filter import NoiseFilter
from canopy.lidar.returns import (
    EMPTY,
    TERRAIN_CELL_M,
    ReturnGridder,
    ReturnGrids,
    layer_cells_m,
    voxel_bands,
)
from canopy.lidar.tally import PointTally, warn_if_sparse, warn_of_classes
from canopy.mapping.settings import SurveyOptions
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter, TileStore, keep_higher
from canopy.survey.tiling import Footprint, joined
from canopy.survey.workspace import READING, digest, stamp

_APART_M = 250.0
_MOST_STRAY_CELLS = 20
_LEAST_SURVEY_TO_STRAY = 50
# A square kilometre of land with hardly a return costs as much as a forest, and shows no tree.
_MOST_THIN_SQUARES = 16

Square = tuple[int, int]

_POINTS_A_TASK = 20_000_000
_POINTS_WORTH_A_CELL = 2
_MOST_GRID_BYTES = 200_000_000
_CHECKPOINT_VERSION = 3  # Older ones lack the voxels or the tally, and so are made again.


def find_strays(patches: Iterable[Bounds], filled_cells: Iterable[int]) -> list[bool]:
    """For each patch, whether it is in a tiny group beside a much larger one, or on thin land."""
    distinct: dict[Square, Square] = {}  # millions of patches share far fewer tuples
    corners = ((int(p.west // _APART_M), int(p.north // _APART_M)) for p in patches)
    squares = [distinct.setdefault(square, square) for square in corners]
    group_of = _touching_groups(set(distinct))
    cells, in_square = Counter[Square](), Counter[Square]()
    for square, filled in zip(squares, filled_cells, strict=True):
        cells[group_of[square]] += filled
        in_square[square] += filled
    most = min(_MOST_STRAY_CELLS, max(cells.values(), default=0) / _LEAST_SURVEY_TO_STRAY)
    thin = _thin_squares(in_square)
    return [cells[group_of[square]] <= most or square in thin for square in squares]


def _thin_squares(cells: Counter[Square]) -> set[Square]:
    """Those with only a few returns in and around each, but for the fullest of the survey."""
    thin = {s for s in cells if all(cells[near] <= _MOST_STRAY_CELLS for near in _around(s))}
    if len(thin) <= _MOST_THIN_SQUARES:
        return set()
    return thin - {max(sorted(cells), key=cells.__getitem__)}


def _around(square: Square) -> Iterable[Square]:
    across, up = (range(index - 1, index + 2) for index in square)
    return product(across, up)


def _touching_groups(squares: set[Square]) -> dict[Square, Square]:
    group_of: dict[Square, Square] = {}
    for seed in squares:
        waiting = [seed]
        while waiting:
            square = waiting.pop()
            if square in squares and square not in group_of:
                group_of[square] = seed
                waiting += _around(square)
    return group_of


@dataclass(frozen=True)
class SurveyReturns:
    """The gridded returns of a survey. `gaps` gives the fault of each file left out.

    `owners` gives each patch's store by its place in `tile_store`, and `bands` each store's bands
    of voxels. `limits` holds what the noise filter takes out, and `tallies` what each file holds.
    """

    tile_store: TileStore
    cells_m: dict[str, float]
    footprint: Footprint
    counts: Counter[str]
    gaps: dict[Path, str]
    owners: np.ndarray
    bands: list[list[int]]
    limits: TileStore
    tallies: dict[Path, PointTally]

    def read(self, bounds: Bounds) -> ReturnGrids:
        empty = np.int64(EMPTY)
        grids = {
            layer: self.tile_store.read(
                layer, Grid.covering(bounds, cell_m, self.footprint.frame), empty, keep_higher
            )
            for layer, cell_m in self.cells_m.items()
        }
        margin_m = max(self.cells_m.values())
        return _noise_filter_within(self.limits, bounds.padded(margin_m)).without_noise(grids)


def noise_filter_for(limits: TileStore, cloud: PointCloud) -> NoiseFilter:
    if not len(cloud):
        return NoiseFilter.of([])
    return _noise_filter_within(
        limits, Bounds(cloud.x.min(), cloud.y.min(), cloud.x.max(), cloud.y.max())
    )


def _noise_filter_within(limits: TileStore, bounds: Bounds) -> NoiseFilter:
    places = limits.meeting(bounds.padded(TERRAIN_CELL_M))
    return NoiseFilter.of(limits.stores[place].array("limits") for place in places)


def named_parts(survey: PointSurvey) -> dict[str, PointSource]:
    """What each task reads, by the name of its checkpoint."""
    return {
        _checkpoint_name(source, number): part
        for source in survey.sources
        for number, part in enumerate(source.parts(_POINTS_A_TASK))
    }


def read_returns(
    run: Run,
    parts: dict[str, PointSource],
    frame: CrsAndUnits,
    options: SurveyOptions,
    region: Bounds | None,
    skip_bad: bool,
) -> SurveyReturns:
    stores = grid_parts(run, READING, parts, options, region, skip_bad=skip_bad)
    paths = [part.path for part in parts.values()]
    return _gather(dict(zip(stores, paths, strict=True)), frame, options, skip_bad)


def grid_parts(
    run: Run,
    stage: str,
    parts: dict[str, PointSource],
    options: SurveyOptions,
    region: Bounds | None,
    prepare: Callable[[PointCloud], PointCloud] | None = None,
    skip_bad: bool = False,
) -> list[Store]:
    work = partial(_grid_part, options, region, prepare, skip_bad)
    size = sum(part.point_count or 0 for part in parts.values()) // _POINTS_WORTH_A_CELL
    return run.tasks(stage, work, parts, size, holds_gil=True)  # as lazrs does


def files_meeting(survey: PointSurvey, region: Footprint) -> PointSurvey:
    """Without the files whose headers put them outside the region."""
    index = shapely.STRtree([shapely.box(*patch) for patch in region.patches])

    def may_meet(source: PointSource) -> bool:
        claimed = source.claimed_bounds
        return claimed is None or len(index.query(shapely.box(*claimed.padded(1)))) > 0

    return replace(survey, sources=tuple(filter(may_meet, survey.sources)))


def _checkpoint_name(source: PointSource, part: int) -> str:
    # Taking a bad file away can change the commonest CRS, which the others are gridded in.
    frames = [astuple(source.own_frame), astuple(source.frame)]
    return digest(
        [str(source.path.resolve()), stamp(source.path), frames, part, _CHECKPOINT_VERSION]
    )


def _grid_part(
    options: SurveyOptions,
    region: Bounds | None,
    prepare: Callable[[PointCloud], PointCloud] | None,
    skip_bad: bool,
    source: PointSource,
    store: StoreWriter,
) -> None:
    gridder = ReturnGridder(options.lidar, options.resolution_m)
    store.notes["patches"] = []

    def numbered(batch: PointBatch) -> PointCloud:
        return replace(source.cloud_of(batch), return_number=batch.return_number)

    try:
        for chunk in read_ahead(map(numbered, source.batches(region, threaded=thread_count() > 1))):
            gridder.add(prepare(chunk) if prepare else chunk)
            if gridder.nbytes > _MOST_GRID_BYTES:
                _drain(gridder, region, store)
    except InputError as error:
        if not skip_bad:
            raise
        store.notes["fault"] = str(error)
    _drain(gridder, region, store)
    store.notes["counts"] = dict(gridder.counts)
    store.notes["tally"] = vars(gridder.tally)
    store.notes["bands"] = list(voxel_bands(store.blocks))


def _drain(gridder: ReturnGridder, region: Bounds | None, store: StoreWriter) -> None:
    for layer, block in gridder.drain():
        if region is None or region.intersection(block.grid.bounds):
            store.add_raster(layer, block)
            if layer == "highest":
                filled = int(np.count_nonzero(block.values != EMPTY))
                store.notes["patches"].append([*block.grid.bounds, filled])


def _gather(
    paths: dict[Store, Path], frame: CrsAndUnits, options: SurveyOptions, skip_bad: bool
) -> SurveyReturns:
    gaps = {paths[store]: fault for store in paths if (fault := store.notes().get("fault"))}
    if gaps and not skip_bad:
        raise InputError(next(iter(gaps.values())))
    counts, patches, bands = Counter[str](), {}, {}
    for store in (store for store, path in paths.items() if path not in gaps):
        notes = store.notes()
        counts += Counter(notes["counts"])
        patches[store] = np.reshape(notes["patches"], (-1, 5))
        bands[store] = notes["bands"]
    kept = _without_strays(patches, paths, frame, counts)
    tallies = {path: PointTally() for path in paths.values() if path not in gaps}
    for store in patches:
        tallies[paths[store]] += PointTally(
            **store.notes()["tally"] | {"patches": kept.get(store, [])}
        )
    warn_of_classes({str(path): tally for path, tally in tallies.items()}, options.lidar)
    warn_if_sparse(PointTally.total(tallies.values()))
    cells_m = layer_cells_m(options.resolution_m)
    # Other layers have larger cells, and hold returns that the highest layer leaves out.
    margin_m = max(cells_m.values())
    tile_store = TileStore.of(
        kept, [reduce(Bounds.union, b).padded(margin_m) for b in kept.values()]
    )
    footprint = Footprint(tuple(b for bounds in kept.values() for b in bounds), frame)
    owners = np.repeat(np.arange(len(kept)), [len(bounds) for bounds in kept.values()])
    return SurveyReturns(
        tile_store,
        cells_m,
        footprint,
        counts,
        gaps,
        owners,
        [bands[store] for store in kept],
        TileStore.of([], []),
        tallies,
    )


def _without_strays(
    patches: dict[Store, np.ndarray],
    paths: dict[Store, Path],
    frame: CrsAndUnits,
    counts: Counter[str],
) -> dict[Store, list[Bounds]]:
    """Each store's rectangles, from rows of four edges and a count of filled cells."""
    every = np.concatenate([np.zeros((0, 5)), *patches.values()])
    verdicts = iter(find_strays((Bounds(*row[:4]) for row in every), every[:, 4].astype(int)))
    kept = {}
    for store, rows in patches.items():
        is_stray = np.fromiter(verdicts, np.bool_, len(rows))
        if len(strays := rows[is_stray]):
            counts["stray_cells"] += int(strays[:, 4].sum())
            x, y = strays[0, [0, 3]] / frame.metres_per_unit
            more = f" and in {len(strays) - 1:,} more places" if len(strays) > 1 else ""
            warn(
                f"{paths[store]} has stray points near ({x:.0f}, {y:.0f}){more}. They are left out."
            )
        if not is_stray.all():
            kept[store] = joined(map(Bounds._make, rows[~is_stray, :4].tolist()))
    return kept
