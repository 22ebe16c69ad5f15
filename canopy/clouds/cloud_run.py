"""What the jobs on point clouds share: opening a survey and its plots, and its ground."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import shapely

from canopy.clouds.plots import Plots, read_plots, warn_if_radius_unused
from canopy.coordinates import SurveyCrs
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, describe_bounds
from canopy.core.points import GROUND_CLASS, WATER_CLASS, PointCloud
from canopy.files.paths import PathLike
from canopy.io.points import PointInput, PointSource, PointSurvey, open_points
from canopy.io.points.las import LasReader, open_las
from canopy.io.points.rewrite import rewrite_points
from canopy.kernels.runtime import thread_count
from canopy.lidar.height_models import classify_ground, heights_above
from canopy.lidar.returns import has_class
from canopy.mapping.inputs import Sources
from canopy.mapping.request import Request
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.stages.label_points import by_window
from canopy.mapping.stages.model_heights import (
    READING_SHARES,
    Heights,
    clean_returns,
    model_heights,
)
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.user_trees import Layer
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter
from canopy.survey.tiling import Footprint

GROUND_SHARES: dict[str, float] = {"decode": 10.0} | READING_SHARES | {"heights": 4.0}
ELEVATION = "elevation"
# Files this near to a plot help to find the ground under it.
GROUND_REACH_M = 150.0
# The outermost returns of a sparse cloud may fall this far short of its edge.
_EDGE_M = 1.0
_UNCLASSIFIED, _OVERLAP_CLASS = 1, 12


def open_survey(
    points: PointInput,
    config: PathLike | None,
    settings: Mapping[str, Any] | None,
    ground: Literal["auto", "filter", "existing", "normalized"] | None,
    crs: str | None,
    z_unit: str | None,
    tile_size_m: float | None,
) -> tuple[PointSurvey, SurveyOptions]:
    request = Request(
        points=points,
        config=config,
        settings=settings,
        ground=ground,
        crs=crs,
        z_unit=z_unit,
        tile_size_m=tile_size_m,
    )
    options = request.load_settings().survey
    return open_points(points, options.crs, options.z_unit), options


def plots_on(survey: PointSurvey, source: Layer, radius_m: float | None) -> Plots:
    plots = read_plots(source, radius_m, _crs_of(survey))
    warn_if_radius_unused(radius_m, plots)
    return plots


def _crs_of(survey: PointSurvey) -> SurveyCrs:
    return Sources(survey, None, None).place


def files_near(survey: PointSurvey, plots: Plots, margin_m: float) -> PointSurvey:
    patches = tuple(Bounds(*shape.bounds).padded(margin_m) for shape in plots.shapes)
    near = files_meeting(survey, Footprint(patches, survey.frame))
    if not near.sources:
        raise _off_the_survey(plots, survey)
    return near


def _off_the_survey(plots: Plots, survey: PointSurvey) -> InputError:
    land, frame = _crs_of(survey).land, survey.frame
    return InputError(
        f"No plot of {plots.path} ({describe_bounds(plots.features.total_bounds, frame)}) "
        f"holds a point of the survey ({describe_bounds(land, frame) if land else 'empty'}). "
        "Check the CRS of both."
    )


def check_filled(plots: Plots, is_filled: np.ndarray, survey: PointSurvey) -> None:
    if not is_filled.any():
        raise _off_the_survey(plots, survey)
    if not is_filled.all():
        warn(f"These plots of {plots.path} lie outside the survey: {plots.listed(~is_filled)}.")
    extents = [source.claimed_bounds for source in survey.sources]
    land = shapely.union_all([shapely.box(*each.padded(_EDGE_M)) for each in extents if each])
    if all(extents) and (is_cut := is_filled & ~shapely.covers(land, plots.shapes)).any():
        warn(f"These plots of {plots.path} lie only partly on the survey: {plots.listed(is_cut)}.")


@dataclass(frozen=True, eq=False, kw_only=True)
class _DecodedSource(PointSource):
    """It is read from a copy, and messages name the original."""

    original: Path

    @property
    def path(self) -> Path:
        return self.original


def decoded(run: Run, survey: PointSurvey, keeps_laz: bool = False) -> PointSurvey:
    """The survey as plain LAS. Decoding costs most, and so is not done again for each pass."""
    copies = {
        str(number): (source, run.folder / f"{number}.las")
        for number, source in enumerate(survey.sources)
        if not isinstance(source.reader, LasReader) or (source.reader.laz_record and not keeps_laz)
    }
    with run.stage("decode"):
        size = sum(source.point_count for source, _ in copies.values())
        run.tasks("decode", _decode, copies, size, holds_gil=True)
    sources = list(survey.sources)
    for number, (source, path) in copies.items():
        own = source.own_frame if isinstance(source.reader, LasReader) else source.frame
        sources[int(number)] = _DecodedSource(
            open_las(path), own, source.frame, original=source.path
        )
    return replace(survey, sources=tuple(sources))


def _decode(item: tuple[PointSource, Path], store: StoreWriter) -> None:
    rewrite_points(*item, lambda cloud: {}, threaded=thread_count() > 1)


class OverGround(NamedTuple):
    """For each point: its height, NaN where no ground is known; its class; whether it is noise."""

    heights_m: np.ndarray
    classes: np.ndarray
    is_noise: np.ndarray

    def normalized(self, cloud: PointCloud, z_unit_m: float) -> dict[str, np.ndarray]:
        """The fields of a normalised copy, in the file's own vertical unit."""
        if np.isnan(self.heights_m).any():
            warn(
                "Some stray points have no ground under them, and so get a height of 0. "
                f"Their field '{ELEVATION}' is right."
            )
        return {"z": np.nan_to_num(self.heights_m) / z_unit_m, ELEVATION: cloud.z / z_unit_m}


@dataclass(frozen=True)
class Terrain:
    """Unless it `classifies`, the points keep the vendor's classes."""

    heights: Heights | None
    classifies: bool

    @classmethod
    def of(cls, run: Run, survey: PointSurvey, options: SurveyOptions) -> "Terrain":
        returns = clean_returns(run, survey, options, None, skip_bad=False)
        if not returns.footprint.patches:
            return cls(None, False)
        with run.stage("heights"):
            heights = model_heights(run, returns, returns.footprint, options)
        return cls(heights, heights.plan.ground == "filter")

    def needs_normalizing(self) -> bool:
        is_normalized = self.heights is not None and self.heights.plan.ground == "normalized"
        if is_normalized:
            warn("The heights are already normalised, so --normalize leaves them as they are.")
        return not is_normalized

    def under(self, cloud: PointCloud) -> OverGround:
        """Water and the overlap of flight lines keep their classes, even where they are ground."""
        heights_m, classes = np.full(len(cloud), np.nan), cloud.classification
        is_ground, is_noise = np.zeros((2, len(cloud)), np.bool_)
        if self.heights is None:
            return OverGround(heights_m, classes, is_noise)
        for members, part, grid in by_window(cloud, self.heights):
            dem, is_noise[members] = self.heights.dem(grid), part.withheld
            heights_m[members] = heights_above(part, dem)
            if self.classifies:
                is_ground[members] = classify_ground(part, dem, self.heights.plan)
        if self.classifies:
            is_ground &= ~has_class(classes, [WATER_CLASS, _OVERLAP_CLASS])
            others = np.where(classes == GROUND_CLASS, _UNCLASSIFIED, classes)
            classes = np.where(is_ground, GROUND_CLASS, others).astype(np.uint8)
        is_noise |= has_class(classes, self.heights.plan.options.noise_classes)
        return OverGround(heights_m, classes, is_noise)
