"""From opened sources to a survey whose scenes can be read and whose scale is settled."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from canopy.coordinates.crs import describe, geopackage_crs
from canopy.coordinates.map_frame import warn_if_distorted
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Frame, Grid, describe_bounds
from canopy.core.method import Scene
from canopy.io.raster.elevations import SurfaceMosaic
from canopy.io.raster.mosaic import Mosaic
from canopy.mapping.inputs import Sources
from canopy.mapping.job import Job
from canopy.mapping.low_growth import doubt_min_height
from canopy.mapping.stages.check_terrain import check_surfaces
from canopy.mapping.stages.clean_returns import clean_returns
from canopy.mapping.stages.compare_rasters import compare_rasters
from canopy.mapping.stages.model_heights import model_heights
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.stages.scenes import Scenes
from canopy.mapping.steps import Patch, steps_of
from canopy.survey.staged_run import Run
from canopy.survey.tiling import Footprint

# A part's halos are known only once its data is read, so this much is read around it.
PART_MARGIN_M = 250.0
_RIM_M = 2.0


@dataclass(frozen=True)
class Part:
    """The rectangles of a survey that are wanted, and what asked for them."""

    rectangles: tuple[Bounds, ...]
    asked_by: str

    @property
    def bounds(self) -> Bounds:
        return reduce(Bounds.union, self.rectangles)

    def surroundings(self, frame: Frame) -> Footprint:
        return Footprint(tuple(each.padded(PART_MARGIN_M) for each in self.rectangles), frame)


@dataclass(frozen=True)
class Survey:
    """`chosen` holds what was settled automatically; `gaps` the fault of each file left out."""

    scenes: Scenes
    footprint: Footprint
    tiles: list[Grid]
    sample_patches: list[Patch]
    chosen: dict[str, Any]
    counts: Counter[str]
    gaps: dict[Path, str]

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
        footprint = _footprint_used(returns.footprint, part, sources, gaps)
        _compare_overlaps(run, job, footprint)
        with run.stage("heights"):
            heights = model_heights(run, returns, footprint, options, sources.terrain)
        cell_m, tiles, counts = heights.plan.cell_m, heights.tiles, returns.counts + heights.counts
    else:
        mosaic = sources.chms or sources.images
        assert mosaic is not None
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
        for unfitted in steps_of(settings)[1:-1]:
            step = unfitted.fitted(samples)
            samples = [step.apply(sample) for sample in samples]
            scenes = replace(scenes, steps=(*scenes.steps, step))
            chosen |= step.chosen()
    chms = filter(None, (sample.scene.chm for sample in samples))
    tallest_m = (np.fmax.reduce(chm.values, None, initial=0) for chm in chms)
    doubt_min_height(max(tallest_m, default=0), options.min_height_m)
    return Survey(scenes, footprint, tiles, samples, chosen, counts, gaps)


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
