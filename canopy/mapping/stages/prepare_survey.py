"""From opened sources to a survey whose steps are fitted, and any window of it as a scene."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
import shapely

from canopy.coordinates import describe, geopackage_crs, warn_if_distorted
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid, describe_bounds
from canopy.core.method import Scene
from canopy.core.raster import Image, Raster
from canopy.core.trees import Treetops
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, Mosaic, SurfaceMosaic
from canopy.lidar.tally import PointTally
from canopy.mapping.inputs import Guidance, Job, Sources
from canopy.mapping.settings import warn_if_growth_too_low
from canopy.mapping.stages.compare_files import check_surfaces, compare_rasters
from canopy.mapping.stages.model_heights import (
    Heights,
    clean_returns,
    model_heights,
)
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.steps import Alignment, Delineation, Patch, Step, steps_in
from canopy.survey.staged_run import Run
from canopy.survey.tiling import Footprint, Islands

# Burning polygons changes the process's filters of warnings, which threads share.
_MASK_LOCK = Lock()

# A part's halos are known only once its data is read, so this much is read around it.
PART_MARGIN_M = 250.0
_RIM_M = 2.0


@dataclass(frozen=True)
class Scenes:
    """`extent` is the grid around all the data, and `steps` lead from its heights to a scene."""

    extent: Grid
    heights: Heights | None
    chms: ChmMosaic | None
    images: ImageMosaic | None
    guidance: Guidance
    min_height_m: float
    islands: Islands
    steps: tuple[Step, ...] = ()

    @property
    def has_heights(self) -> bool:
        return self.heights is not None or self.chms is not None

    @property
    def has_terrain(self) -> bool:
        return self.heights is not None or isinstance(self.chms, SurfaceMosaic)

    def halo_m(self, delineations: Iterable[Delineation]) -> float:
        cell_m = self.extent.cell_m
        widest_m = max(step.reach_m(cell_m) for step in delineations)
        return widest_m + sum(step.reach_m(cell_m) for step in self.steps)

    def around(self, tile: Grid, halo_m: float) -> Grid:
        return self._island(tile).intersection(tile.padded(halo_m)) or tile

    def _island(self, grid: Grid) -> Grid:
        """All the data that a tile is worked on with."""
        land = self.islands.around(grid.bounds, math.inf).union(grid.bounds)
        return Grid.covering(land, grid.cell_m, grid.frame)

    def chm(self, grid: Grid) -> Raster | None:
        if self.heights is not None:
            return self.heights.chm(grid)
        return None if self.chms is None else self.chms.read(grid)

    def dem(self, grid: Grid) -> Raster | None:
        if isinstance(self.chms, SurfaceMosaic):
            return self.chms.terrain.read(grid)
        return None if self.heights is None else self.heights.dem(grid)

    @property
    def shift_m(self) -> tuple[float, float]:
        return next(step.shift_m for step in self.steps if isinstance(step, Alignment))

    def image(self, grid: Grid) -> Image | None:
        """Aligned, with nothing excluded."""
        return None if self.images is None else self.images.read(grid, self.shift_m)

    def read(self, grid: Grid, has_halo: bool = False) -> Scene:
        """The networks skip the rim of a scene that has a halo."""
        patch = self.patch(grid, has_halo)
        for step in self.steps:
            patch = step.apply(patch)
        return patch.scene

    def patch(self, grid: Grid, has_halo: bool = False) -> Patch:
        """The heights and the user's guidance, before any of `steps`."""
        chm, guidance = self.chm(grid), self.guidance
        excluded = None if guidance.exclude is None else guidance.exclude.read(grid)
        if chm is not None and excluded is not None:
            chm.values[excluded & ~np.isnan(chm.values)] = 0
        if chm is not None and self.heights is not None:
            chm = self.heights.with_returns(chm)
        mask = None if guidance.mask is None else guidance.mask.read(grid)
        xy = guidance.treetops_xy
        tops = None if xy is None else cells_of_tops(xy, grid)[0]
        survey = self._island(grid) if has_halo else None
        scene = Scene(chm, None, self.min_height_m, mask, tops, excluded, _survey_grid=survey)
        if self.images is None:
            return Patch(grid, scene)
        return Patch(grid, scene, read_image=self._allowed_image, pixel_m=self.images.detail_m)

    def _allowed_image(self, grid: Grid, shift_m: tuple[float, float]) -> Image:
        assert self.images is not None
        image = self.images.read(grid, shift_m)
        if self.guidance.exclude is not None:
            image.values[:, self.guidance.exclude.read(grid)] = np.nan
        return image

    def allowed(self, grid: Grid) -> np.ndarray:
        """The cells in which the user's masks let a tree be."""
        mask, exclude = self.guidance.mask, self.guidance.exclude
        with _MASK_LOCK:
            allowed = np.ones(grid.shape, np.bool_) if mask is None else mask.read(grid)
            return allowed if exclude is None else allowed & ~exclude.read(grid)

    def wanted(self, grid: Grid) -> np.ndarray:
        """The cells in the part of the survey that was asked for."""
        keep = np.ones(grid.shape, np.bool_)
        if (part := self.guidance.bounds) is not None:
            x, y = grid.centres(np.arange(grid.rows)[:, None], np.arange(grid.cols))
            keep &= (x >= part.west) & (x < part.east) & (y > part.south) & (y <= part.north)
        if self.guidance.area is not None:
            keep &= self.guidance.area.read(grid)
        return keep


def cells_of_tops(xy: np.ndarray, grid: Grid) -> tuple[Treetops, np.ndarray]:
    """The first given treetop of each cell, in reading order, and its index among the given."""
    rows, cols = grid.cells_at(*xy.T)
    inside = np.flatnonzero(grid.holds(rows, cols))
    given = inside[np.unique(rows[inside] * grid.cols + cols[inside], return_index=True)[1]]
    return Treetops(rows[given], cols[given]), given


@dataclass(frozen=True)
class Part:
    """The rectangles of a survey that are wanted, and what asked for them."""

    rectangles: tuple[Bounds, ...]
    asked_by: str

    @property
    def bounds(self) -> Bounds:
        return reduce(Bounds.union, self.rectangles)

    def surroundings(self, frame: CrsAndUnits) -> Footprint:
        return Footprint(tuple(each.padded(PART_MARGIN_M) for each in self.rectangles), frame)


@dataclass(frozen=True)
class Survey:
    """`chosen` holds what was settled automatically; `gaps` the fault of each file left out.

    `files` gives the land of each file of heights, or else of imagery.
    """

    scenes: Scenes
    footprint: Footprint
    tiles: list[Grid]
    sample_patches: list[Patch]
    chosen: dict[str, Any]
    counts: Counter[str]
    gaps: dict[Path, str]
    files: dict[str, Bounds]

    @property
    def samples(self) -> list[Scene]:
        return [patch.scene for patch in self.sample_patches]


def prepare_survey(run: Run, job: Job, part: Part | None) -> Survey:
    sources, settings = job.sources, job.settings
    options, gaps, counts, heights = settings.survey, sources.unreadable, Counter[str](), None
    if sources.points is not None:
        points, region = sources.points, None
        if part is not None:
            around = part.surroundings(sources.frame)
            points, region = files_meeting(points, around), around.bounds
        returns = clean_returns(run, points, options, region, job.request.skip_bad)
        gaps |= returns.gaps
        files = {
            file.path: file.claimed_bounds
            for file in sources.points.sources
            if file.path not in gaps
        }
        files |= {p: Bounds(*t.least[:2], *t.greatest[:2]) for p, t in returns.tallies.items()}
        footprint = _footprint_used(returns.footprint, part, sources, gaps)
        _compare_overlaps(run, job, footprint)
        with run.stage("heights"):
            heights = model_heights(run, returns, footprint, options, sources.terrain)
        cell_m, tiles, counts = heights.plan.cell_m, heights.tiles, returns.counts + heights.counts
    else:
        mosaic = sources.chms or sources.images
        assert mosaic is not None
        paths = (file.path for file in mosaic.files)
        files = dict(zip(paths, mosaic.footprints(sources.frame), strict=True))
        footprint = _footprint_used(_footprint_of(mosaic, sources), part, sources, gaps)
        native_m = mosaic.pixel_m if sources.chms else settings.method.cell_m(mosaic.pixel_m)
        cell_m = options.resolution_m or native_m
        _compare_overlaps(run, job, footprint)
        if isinstance(mosaic, SurfaceMosaic):
            footprint = check_surfaces(mosaic, footprint)
        tiles = footprint.tiles(cell_m, options.tile_size_m)
    with_heights = footprint
    chosen: dict[str, Any] = {"resolution_m": cell_m, "crs": describe(sources.frame)}
    if (place := sources.place).is_reprojected and place.own.wkt:
        # Later commands read the masks again, and those with no CRS are in this one.
        chosen["input_crs"] = geopackage_crs(place.own.wkt)
    if settings.method.needs == "both":
        footprint, tiles = _with_imaged_land(footprint, tiles, part, job)
        chosen["beyond_heights"] = True
    if heights is not None:
        chosen["lidar"] = heights.plan.to_mapping()
        chosen["pulses_per_m2"] = PointTally.total(returns.tallies.values()).pulses_per_m2
    if sources.images is not None:
        names = ",".join(band.name for band in sources.images.bands)
        chosen["bands"] = {"names": names, "assumed": sources.images.bands_assumed}
    if part is None:
        sources = sources.tiled(max(tile.cols for tile in tiles) * cell_m, run.folder / "copies")
    extent = footprint.extent(cell_m)
    scenes = Scenes(
        extent,
        heights,
        sources.chms,
        sources.images,
        job.guidance,
        options.min_height_m,
        footprint.islands,
    )
    with run.stage("sample"):
        windows = _where_all_layers_are(with_heights, sources).samples(cell_m)
        samples = [scenes.patch(window) for window in windows]
        for unfitted in steps_in("scene", settings, job.request.flags):
            step = unfitted.fitted(samples)
            samples = [step.apply(sample) for sample in samples]
            scenes = replace(scenes, steps=(*scenes.steps, step))
            chosen |= step.chosen()
    chms = filter(None, (sample.scene.chm for sample in samples))
    tallest_m = (np.fmax.reduce(chm.values, None, initial=0) for chm in chms)
    warn_if_growth_too_low(max(tallest_m, default=0), options.min_height_m)
    return Survey(scenes, footprint, tiles, samples, chosen, counts, gaps, _by_name(files))


def _by_name(files: Mapping[Path, Bounds | None]) -> dict[str, Bounds]:
    """By the whole path where two have one name, and without those that hold nothing.

    Addresses that differ only in their query, which may be secret, are numbered.
    """
    names, paths = Counter(path.name for path in files), Counter(map(str, files))
    named = {}
    for number, (path, bounds) in enumerate(files.items(), 1):
        name = path.name if names[path.name] == 1 else str(path)
        if bounds and np.isfinite(bounds).all():
            named[name if paths[str(path)] == 1 else f"{name} ({number})"] = bounds
    return named


def _compare_overlaps(run: Run, job: Job, land: Footprint) -> None:
    sources, limit_m = job.sources, job.settings.survey.lidar.max_file_offset_m
    layers = {"dsm" if sources.terrain else "chm": sources.chms, "dem": sources.terrain}
    for kind, mosaic in layers.items():
        if mosaic is not None and len(mosaic.files) > 1:
            run.once(kind, partial(compare_rasters, kind, mosaic, land.bounds, land.frame, limit_m))


def _footprint_of(mosaic: Mosaic, sources: Sources) -> Footprint:
    return Footprint(tuple(mosaic.stored(sources.frame)), sources.frame)


def _with_imaged_land(
    footprint: Footprint, tiles: list[Grid], part: Part | None, job: Job
) -> tuple[Footprint, list[Grid]]:
    """Also the land that only the image shows, unless that is a mere rim around the heights."""
    assert job.sources.images is not None
    imaged, cell_m = _footprint_of(job.sources.images, job.sources), tiles[0].cell_m
    if part is not None:
        imaged = imaged.overlap(part.surroundings(footprint.frame))
    near = shapely.union_all([shapely.box(*patch.padded(_RIM_M)) for patch in footprint.patches])
    beyond = tuple(patch for patch in imaged.patches if not near.covers(shapely.box(*patch)))
    if not beyond:
        return footprint, tiles
    both = Footprint(footprint.patches + beyond, footprint.frame)
    covered = Footprint((*(tile.bounds for tile in tiles), *beyond), footprint.frame)
    return both, covered.tiles(cell_m, job.settings.survey.tile_size_m)


def _where_all_layers_are(footprint: Footprint, sources: Sources) -> Footprint:
    if sources.images is None or not sources.is_fused:
        return footprint
    imaged = _footprint_of(sources.images, sources)
    shared = footprint.overlap(imaged)
    if not shared.patches:
        image, heights = (describe_bounds(each.bounds, each.frame) for each in (imaged, footprint))
        raise InputError(
            f"The image {sources.images.paths[0]} ({image}) does not overlap the heights "
            f"({heights}). Check that both show the same place, and that their CRSs are right."
        )
    return shared


def _footprint_used(
    whole: Footprint, part: Part | None, sources: Sources, gaps: dict[Path, str]
) -> Footprint:
    """The footprint around the part, once it is clear that all the layers meet there."""
    frame, used = whole.frame, whole
    if gaps and not whole.patches:
        raise InputError(f"No file could be read. {next(iter(gaps.values()))}")
    if part is not None:
        if not whole.overlap(Footprint(part.rectangles, frame)).patches:
            files = sources.points.sources if sources.points else ()
            known = [*whole.patches, *filter(None, (file.claimed_bounds for file in files))]
            span = describe_bounds(reduce(Bounds.union, known), frame) if known else "nothing"
            raise InputError(
                f"{part.asked_by} ({describe_bounds(part.bounds, frame)}) misses the data, which "
                f"spans {span}. Check its coordinates and its CRS."
            )
        used = whole.overlap(part.surroundings(frame))
    if not used.patches:
        warn(f"{sources.paths['points'][0]} has no usable points, so there are no trees.")
        used = Footprint((Bounds(0, 0, 1, 1),), frame)
    else:
        warn_if_distorted(frame, used.bounds)
    _where_all_layers_are(used, sources)
    return used
