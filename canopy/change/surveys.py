"""The two surveys that are compared: their heights and trees, their dates, and their shift."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any, Self

import numpy as np
import shapely
from pandas import DataFrame
from rasterio import Affine

from canopy.change.folder import CHM_AFTER, RECORD, ChangeMap, change_layer
from canopy.coordinates import convert_bounds, convert_xy
from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.io.points.las import open_las, places_in
from canopy.io.raster.access import opened
from canopy.io.raster.file import RasterFile, inspect_raster, spread
from canopy.io.raster.mosaic import ChmMosaic
from canopy.kernels.smoothing import gaussian
from canopy.results.folder import (
    describe_quality,
    raster_file,
    read_run,
)
from canopy.results.reader import Layer, result_layer
from canopy.results.tree_map import mapped_patches
from canopy.survey.tiling import Footprint

_NEEDED = ("tree_id", "x", "y", "height_m", "crown_area_m2")
_USED = (*_NEEDED, "dead_probability")
# A change folder stands for its later date.
_FROM_CHANGE = {"height_after_m": "height_m"}

_CROWN_SCALES_M = (0.5, 3.0)
# Unrelated forests correlate by less than this over the side of their window, at any shift.
_CHANCE_CORRELATION_M = 12.0
_USUAL_SHIFT_M = 5.0

# What a date can come from, the most trusted first.
GPS_TIMES, NAMES, HEADERS = "GPS times", "names", "headers"
_GPS_ZERO, _WEEK_S = date(1980, 1, 6) + timedelta(seconds=1e9), 7 * 86400
_DATE_IN_NAME = re.compile(r"(?<!\d)(199\d|20\d\d)(?:[-_]?([01]\d)[-_]?([0-3]\d))?(?!\d)")
_LEAST_YEARS = 0.25


@dataclass(frozen=True)
class DatedSurvey:
    """One date's results, read in metres of `frame` and moved east and north by `shift_m`.

    `facts` has its `pulses_per_m2`, its `min_height_m`, its `dates` by their source, and the files
    of its `area`.
    """

    folder: Path
    chm: RasterFile
    layer: Layer
    patches: tuple[Bounds, ...]
    facts: dict[str, Any]
    frame: CrsAndUnits
    last_tree_id: int
    shift_m: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def open(cls, folder: Path) -> Self:
        """A folder of `canopy crowns`, or of `canopy change` as it stood at its later date."""
        if (folder / RECORD).is_file():
            record, path = ChangeMap(folder).record, folder / CHM_AFTER
            layer, facts = change_layer(folder, "trees"), record["after"]
        else:
            record, path = read_run(folder), raster_file(folder, "chm")
            layer, facts = result_layer(folder, "crowns"), _facts(folder, record)
        if (quality := record.get("quality")) and quality["verdict"] == "doubtful":
            warn(f"The changes rest on the trees in {folder}. {describe_quality(quality)}")
        if not path.is_file():
            raise InputError(f"{path} is missing. Copy the results again, or make them again.")
        with collecting_warnings():  # its own run has given them
            chm = inspect_raster(path.absolute())
        patches = mapped_patches(record, chm.frame) or ChmMosaic((chm,), {}).stored(chm.frame)
        last_id = record["last_tree_id" if "last_tree_id" in record else "tree_count"]
        survey = cls(folder, chm, layer, tuple(patches), facts, chm.frame, last_id)
        if lacking := [name for name in _NEEDED if name not in survey.columns]:
            raise InputError(f"{layer.path} has lost its column {lacking[0]}. Make it again.")
        return survey

    @property
    def columns(self) -> set[str]:
        return {_FROM_CHANGE.get(name, name) for name in self.layer.columns}

    @property
    def footprint(self) -> Footprint:
        patches = (convert_bounds(patch, self.chm.frame, self.frame) for patch in self.patches)
        return Footprint(tuple(patches), self.frame)

    def heights(self, grid: Grid) -> np.ndarray:
        # The shift, as the file's own CRS has it.
        centre = np.array(self.chm.bounds(self.frame).centre)
        x, y = np.column_stack([centre, centre + self.shift_m])
        east_m, north_m = np.diff(convert_xy(x, y, self.frame, self.chm.frame)).ravel()
        moved = replace(
            self.chm, transform=Affine.translation(east_m, north_m) @ self.chm.transform
        )
        return ChmMosaic((moved,), {}).read(grid).values

    def trees(self, bounds: Bounds | None = None) -> Iterator[DataFrame]:
        """In batches, all the trees or those whose crowns come near the bounds.

        Their `geometry` is the stored WKB, which `outlines` decodes.
        """
        own, box = self.chm.frame, None
        if bounds is not None:
            near = bounds.padded(math.hypot(*self.shift_m))
            box = convert_bounds(near, self.frame, own).scaled(1 / own.metres_per_unit)
        wanted = {*_USED, *_FROM_CHANGE, "status", "height_before_m"}
        columns = [name for name in self.layer.columns if name in wanted]
        for table in self.layer.batches(columns, bbox=box and tuple(box)):
            trees = table.to_pandas()
            if "height_after_m" in trees:
                trees = trees[trees["status"] != "lost"].rename(columns=_FROM_CHANGE)
                trees["height_m"] = trees["height_m"].fillna(trees["height_before_m"])
            trees = trees.filter([*_USED, "geometry"]).reset_index(drop=True)
            trees[["x", "y"]] = self._placed(trees[["x", "y"]].to_numpy(float))
            yield trees.astype({"height_m": float})

    def outlines(self, trees: DataFrame) -> np.ndarray:
        shapes = shapely.from_wkb(trees["geometry"].to_numpy(), on_invalid="fix")
        return shapely.transform(shapes, self._placed)

    def _placed(self, xy: np.ndarray) -> np.ndarray:
        x, y = xy.T * self.chm.frame.metres_per_unit
        return np.column_stack(convert_xy(x, y, self.chm.frame, self.frame)) + self.shift_m


def _facts(folder: Path, run: dict[str, Any]) -> dict[str, Any]:
    names = [name for role in ("points", "chm", "dsm") for name in run["inputs"].get(role, ())]
    if not names:
        raise InputError(
            f"{folder} was mapped from an image alone, and change is judged by heights. Images "
            "differ with the sun and the season more than with the forest. Map both dates from "
            "lidar, a CHM, or a photogrammetric DSM with --dem."
        )
    return {
        "pulses_per_m2": run["chosen"].get("pulses_per_m2"),
        "min_height_m": run["settings"]["min_height_m"],
        "dates": _dates([Path(name) for name in spread(names, 3)]),
        "area": run["inputs"].get("area", []),
    }


def _dates(paths: list[Path]) -> dict[str, str]:
    """By source, the middle date of the files. Those that have been moved away give none."""
    sources: dict[str, Callable[[Path], date | None]]
    sources = {GPS_TIMES: _flight_date, NAMES: _date_in_name, HEADERS: _header_date}
    dates = {}
    for source, read in sources.items():
        days = []
        for path in paths:
            with suppress(InputError, OSError, ValueError, OverflowError), collecting_warnings():
                if (day := read(path)) and 1990 <= day.year <= date.today().year:
                    days.append(day)
        if len(days) == len(paths) and (max(days) - min(days)).days < 365:
            dates[source] = sorted(days)[len(days) // 2].isoformat()
    return dates


def _is_las(path: Path) -> bool:
    return path.suffix.lower() in (".las", ".laz") and path.is_file()


def _flight_date(path: Path) -> date | None:
    if (
        not _is_las(path)
        or "gps_time" not in (las := open_las(path)).header.las.point_format.dimension_names
    ):
        return None
    for points, _ in las.parts(50_000)[0].records(all_fields=True, threaded=False):
        # Seconds of the week, which older files hold, tell no date.
        seconds = float(np.median(points.gps_time))
        return _GPS_ZERO + timedelta(seconds=seconds) if abs(seconds) > _WEEK_S else None
    return None


def _date_in_name(path: Path) -> date | None:
    """A year alone stands for its middle."""
    found = _DATE_IN_NAME.findall(path.stem)
    if len(found) != 1:
        return None
    year, month, day = found[0]
    return date(int(year), int(month or 7), int(day or 1))


def _header_date(path: Path) -> date | None:
    if _is_las(path):
        year, day = divmod(int(places_in(open_las(path).header.stored)["date"]), 2**16)
        return date(year, 1, 1) + timedelta(max(day - 1, 0))
    if path.suffix.lower() not in (".tif", ".tiff") or not path.is_file():
        return None
    with opened(path) as dataset:
        return date.fromisoformat(dataset.tags().get("TIFFTAG_DATETIME", "")[:10].replace(":", "-"))


def years_between(before: DatedSurvey, after: DatedSurvey) -> tuple[float | None, str | None]:
    """By the most trusted source that tells the two dates apart, and that source."""
    for source in GPS_TIMES, NAMES, HEADERS:
        first, second = (survey.facts["dates"].get(source) for survey in (before, after))
        if not (first and second):
            continue
        years = round((date.fromisoformat(second) - date.fromisoformat(first)).days / 365.25, 2)
        if abs(years) < _LEAST_YEARS:
            continue
        if source == HEADERS:
            doubt = "are in the wrong order" if years < 0 else "give the yearly figures"
            warn(
                f"The dates in the files' headers, {first} and {second}, {doubt}. A header tells "
                "when a file was written, which may be long after the flight. Check the order of "
                "the folders, and give --years."
            )
            return (years, source) if years > 0 else (None, None)
        if years < 0:
            raise InputError(
                f"The dates are in the wrong order: by the files' {source}, {before.folder} is "
                f"{-years:g} years later than {after.folder}. Swap them, or if the {source} "
                "mislead, give --years."
            )
        return years, source
    return None, None


def survey_shift_m(
    before: DatedSurvey, after: DatedSurvey, windows: list[Grid]
) -> tuple[float, float] | None:
    """How far to move the later survey east and north. None if no window has a clear match."""
    from skimage.registration import phase_cross_correlation

    shifts_m = []
    for grid in windows:
        heights = np.array([survey.heights(grid) for survey in (before, after)])
        is_shared = np.isfinite(heights).all(axis=0)
        first, second = (_crown_relief(np.where(is_shared, one, np.nan), grid) for one in heights)
        if not (first.any() and second.any()):
            continue
        (south, east), error, _ = phase_cross_correlation(
            first, second, upsample_factor=20, normalization=None
        )
        side_m = math.sqrt(is_shared.sum()) * grid.cell_m
        if math.sqrt(max(1 - error**2, 0)) > min(_CHANCE_CORRELATION_M / side_m, 0.5):
            shifts_m.append((east * grid.cell_m, -south * grid.cell_m))
    if not shifts_m:
        warn(
            f"The canopies of {before.folder} and {after.folder} are too small or too unlike to be "
            "matched, so no shift was removed. Check that they are the same land."
        )
        return None
    east_m, north_m = (np.median(shifts_m, axis=0).astype(float).round(2) + 0.0).tolist()
    if (distance_m := math.hypot(east_m, north_m)) > _USUAL_SHIFT_M:
        warn(
            f"{after.folder} lay {distance_m:.0f} m from {before.folder}, and was moved onto it. "
            "Check the CRS and the datum of both."
        )
    return east_m, north_m


def _crown_relief(heights: np.ndarray, grid: Grid) -> np.ndarray:
    """The detail of the size of crowns, clipped so that a few new gaps cannot outweigh the rest."""
    fine, coarse = (gaussian(heights, scale_m / grid.cell_m) for scale_m in _CROWN_SCALES_M)
    return np.nan_to_num(fine - coarse).clip(-2, 2)
