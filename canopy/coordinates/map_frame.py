"""The frame that a survey is mapped in, whose metres are metres on the ground."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
from pyproj import CRS, Geod, Proj
from pyproj.exceptions import CRSError, ProjError

from canopy.coordinates.crs import (
    convert_bounds,
    convert_xy,
    could_be_degrees,
    crs_from_user,
    epsg_code,
    frame_of,
    horizontal_crs,
    in_degrees,
    parse_crs,
    stated_unit_m,
    title,
    utm_zone,
    vertical_unit_m,
)
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Frame

# National grids and UTM zones stay inside this, and so keep their own metres.
_KEPT_AREA_ERROR = 0.02
_DOUBTFUL_AREA_ERROR = 0.05
_DOUBTFUL_STRETCH = 1.1
_STEP_M = 100.0
_NEAR_DEGREES = 10.0
_EARTH = Geod(ellps="WGS84")
_LON_LAT = Frame(CRS("EPSG:4326").to_wkt())


def map_frame(own: Frame, extents: Sequence[Bounds], wanted: Frame | None = None) -> Frame:
    """For data whose `extents` are in `own`. `wanted` is the user's choice of CRS."""
    if wanted is None and in_degrees(own):
        # The middle file, since the middle of a survey across the date line is half a world away.
        lon, lat = median_low([_lon_lat(each, own) for each in extents] or [(0.0, 0.0)])
        wanted = Frame(CRS(utm_zone(lon, lat)).to_wkt())
    frame = wanted or own
    if frame.wkt is None or not extents:
        return frame
    whole = reduce(Bounds.union, (convert_bounds(each, own, frame) for each in extents))
    area_scale, _ = _distortion(frame, *whole.centre)
    if abs(area_scale - 1) <= _KEPT_AREA_ERROR or _is_misplaced(frame, whole):
        return frame
    # Rounded, so that the results are read back in the same frame as a rule.
    scale = float(f"{frame.metres_per_unit / stated_unit_m(frame) / math.sqrt(area_scale):.3g}")
    return replace(frame, metres_per_unit=scale * stated_unit_m(frame))


def wanted_frame(to_crs: Any) -> Frame | None:
    if to_crs is None:
        return None
    crs = crs_from_user(to_crs, "--to-crs")
    if not horizontal_crs(crs).is_projected:
        raise InputError(
            f"--to-crs {crs.name} is not a projection, and trees are measured on a flat map. "
            "Name one, such as a UTM zone. For results in degrees, add --format geojson."
        )
    if vertical_unit_m(crs):
        warn("Heights take the unit of --to-crs, but are not shifted to its vertical datum.")
    return frame_of(crs, source=Path("--to-crs"))


def announce(source: Path, own: Frame, frame: Frame, is_wanted: bool = False) -> None:
    """Say so where the map's frame is not simply that of the data."""
    if is_wanted and own.wkt is None:
        raise InputError(f"{source} has no CRS to reproject from. Give its own with --crs.")
    if in_degrees(own) and not is_wanted:
        warn(
            f"{source} is in degrees, so it is mapped in {title(frame)}. "
            "To choose another CRS, give --to-crs."
        )
    elif (scale := frame.metres_per_unit / stated_unit_m(frame)) != 1:
        warn(
            f"{source} is mapped in {title(frame)}, where a metre is {scale:.3g} m on the ground. "
            "Cell sizes, lengths and areas are the true ones. To leave that CRS, give --to-crs."
        )


def warn_if_distorted(frame: Frame, land: Bounds) -> None:
    """One scale cannot mend a survey that is very wide, or a map that squeezes one way."""
    corners = [_distortion(frame, x, y) for x in land[::2] for y in land[1::2]]
    area_scale = max((area for area, _ in corners), key=lambda area: abs(area - 1))
    stretch = max(stretch for _, stretch in corners)
    if abs(area_scale - 1) > _DOUBTFUL_AREA_ERROR:
        fault = f"some crown areas come out {area_scale:.2f} times their true size"
    elif stretch > _DOUBTFUL_STRETCH:
        fault = f"round crowns come out {stretch:.2f} times as long as wide"
    else:
        return
    zone = utm_zone(*_lon_lat(land, frame))
    warn(f"In {title(frame)}, {fault}. Give --to-crs {zone}, or mend a wrong CRS with --crs.")


def _is_misplaced(frame: Frame, extent: Bounds) -> bool:
    """Far from the land that a CRS was made for, it is likelier wrong than stretched."""
    code = frame.wkt and epsg_code(frame.wkt)
    known = parse_crs(f"EPSG:{code}") if code else None
    if known is None or (home := known.area_of_use) is None:
        return False
    lon, lat = _lon_lat(extent, frame)
    width = (home.east - home.west) % 360 or 360
    is_beside = (lon - home.west + _NEAR_DEGREES) % 360 > width + 2 * _NEAR_DEGREES
    return is_beside or not home.south - _NEAR_DEGREES <= lat <= home.north + _NEAR_DEGREES


def _lon_lat(extent: Bounds, frame: Frame) -> tuple[float, float]:
    lon, lat = convert_xy(*extent.centre, frame, _LON_LAT)
    return float(lon), float(lat)


def _distortion(frame: Frame, x_m: float, y_m: float) -> tuple[float, float]:
    """Area in the frame over true area, and a circle's length over its width. 1 if unknown."""
    if frame.wkt is None or (projection := _projection(frame.wkt)) is None:
        return 1.0, 1.0
    x, y = (np.eye(3)[1:] * _STEP_M + [[x_m], [y_m]]) / frame.metres_per_unit
    lon, lat = projection(x, y, inverse=True)
    azimuths, _, lengths_m = _EARTH.inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    steps = lengths_m / _STEP_M * [np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))]
    if not np.isfinite(steps).all():
        return 1.0, 1.0
    most, least = np.linalg.svd(steps, compute_uv=False).tolist()
    return (1 / (most * least), most / least) if least > 0.01 else (1.0, 1.0)


@lru_cache(maxsize=64)
def _projection(wkt: str) -> Proj | None:
    try:
        return Proj(wkt)
    except (CRSError, ProjError):
        return None


@dataclass(frozen=True)
class SurveyPlace:
    """A survey is stored in `own` and mapped in `frame`, where it spans `land` if that is known."""

    own: Frame
    frame: Frame
    land: Bounds | None = None

    @property
    def is_reprojected(self) -> bool:
        return self.own.wkt != self.frame.wkt

    def frame_for(self, source: Path, where: Bounds | None) -> Frame:
        """The inputs' own frame, unless only the map's can be meant, as in an earlier result.

        `where` is the source's extent in its own coordinates.
        """
        if where is None or not self.is_reprojected:
            return self.frame
        is_possible = could_be_degrees(where) or not in_degrees(self.own)
        if is_possible and (self._meets(where, self.own) or not self._meets(where, self.frame)):
            return self.own
        warn(
            f"{source} has no CRS, and misses the data in {title(self.own)}, so it is read in "
            f"{title(self.frame)}. If that is wrong, save it with its CRS."
        )
        return self.frame

    def _meets(self, where: Bounds, guess: Frame) -> bool:
        # Padded, since a single point has no area to share.
        moved = convert_bounds(where.scaled(guess.metres_per_unit), guess, self.frame).padded(1.0)
        return bool(self.land and np.isfinite(moved).all() and moved.intersection(self.land))
