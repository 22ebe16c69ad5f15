"""Coordinate systems and units: each input's own, and those that a survey is mapped in."""

import io
import math
import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, reduce
from pathlib import Path
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np
from pyproj import CRS, Geod, Proj, Transformer
from pyproj.crs import CompoundCRS
from pyproj.exceptions import CRSError, ProjError

from canopy.core.errors import InputError, suggest, warn
from canopy.core.grid import Bounds, CrsAndUnits

FOOT_M = 0.3048
US_FOOT_M = 1200 / 3937

_UNITS = {
    "metres": (1.0, ("m", "metre", "meter", "meters")),
    "decimetres": (0.1, ("dm", "decimetre", "decimeter", "decimeters")),
    "centimetres": (0.01, ("cm", "centimetre", "centimeter", "centimeters")),
    "millimetres": (0.001, ("mm", "millimetre", "millimeter", "millimeters")),
    "feet": (FOOT_M, ("ft", "foot", "international foot")),
    "US survey feet": (US_FOOT_M, ("us-ft", "ftus", "us survey foot", "foot_us")),
}

_SAME_PLACE_M = 0.005
EQUATOR_RADIUS_M = 6_378_137.0
# No survey is half a metre across, but many are under half a degree.
_MAX_SPAN_DEGREES = 0.5

# National grids and UTM zones stay inside this, and so keep their own metres.
_KEPT_AREA_ERROR = 0.02
_DOUBTFUL_AREA_ERROR = 0.05
_DOUBTFUL_STRETCH = 1.1
_STEP_M = 100.0
_NEAR_DEGREES = 10.0
_EARTH = Geod(ellps="WGS84")
_LON_LAT = CrsAndUnits(CRS("EPSG:4326").to_wkt())

GEOKEY_TAGS = (34735, 34736, 34737)  # the keys, their numbers and their text
_MODEL, _GEOGRAPHIC, _PROJECTED, _PROJECTION, _METHOD = 1024, 2048, 3072, 3074, 3075
_LINEAR_UNIT, _VERTICAL, _VERTICAL_UNIT = 3076, 4096, 4099
_MODEL_PROJECTED, _MODEL_GEOGRAPHIC, _USER_DEFINED = 1, 2, 32767
_UNITS_M = {9001: 1.0, 9002: FOOT_M, 9003: US_FOOT_M, 1033: 0.01, 1025: 0.001}


def known_unit_m(name: str) -> float | None:
    """Metres in the named unit, or None if the name is not known."""
    name = name.strip().lower()
    sizes = (size for title, (size, names) in _UNITS.items() if name in (title.lower(), *names))
    return next(sizes, None)


def metres_per(z_unit: str, flag: str = "--z-unit") -> float:
    size_m = known_unit_m(z_unit)
    if size_m is None:
        valid = [names[0] for _, names in _UNITS.values()]
        raise InputError(f"{flag} cannot be '{z_unit}'. {suggest(z_unit, valid)}")
    return size_m


def unit_name(size_m: float) -> str:
    titles = (t for t, (size, _) in _UNITS.items() if math.isclose(size, size_m, rel_tol=1e-8))
    return next(titles, f"units of {size_m:g} m")


def parse_crs(stated: Any) -> CRS | None:
    """The CRS, or None where it is blank or makes no sense."""
    if isinstance(stated, CRS):
        return stated
    text = stated.to_wkt() if hasattr(stated, "to_wkt") else str(stated)
    return _parsed(text.split("\0")[0].strip())


@lru_cache(maxsize=64)
def _parsed(text: str) -> CRS | None:
    try:
        return CRS(f"EPSG:{text}" if text.isdecimal() else text)
    except (CRSError, UnicodeError):
        return None


def local_wkt(unit_m: float) -> str:
    """A CRS that says nothing but its unit."""
    return f'LOCAL_CS["unnamed",UNIT["unit",{unit_m!r}]]'


def vertical_unit_m(crs: CRS) -> float | None:
    """Metres in the CRS's unit of height, if it has a vertical axis."""
    return next((a.unit_conversion_factor for a in crs.axis_info if a.direction == "up"), None)


def in_unit(crs: CRS, unit_m: float) -> CRS:
    """The same projection counted in another unit, as when a UTM zone is delivered in feet."""
    # Writers mix up the two feet, which are two parts in a million apart. The code knows best.
    if math.isclose(crs.axis_info[0].unit_conversion_factor, unit_m, rel_tol=1e-5):
        return crs
    stated = _without_codes(horizontal_crs(crs).to_json_dict())
    stated["name"] += f" in {unit_name(unit_m)}"
    for axis in stated["coordinate_system"]["axis"]:
        axis["unit"] = {
            "type": "LinearUnit",
            "name": unit_name(unit_m),
            "conversion_factor": unit_m,
        }
    return CRS.from_json_dict(stated)


@lru_cache(maxsize=64)
def horizontal_crs(crs: CRS) -> CRS:
    """The two horizontal axes alone, without the made-up codes that GDAL refuses to write."""
    if crs.is_compound:
        return horizontal_crs(crs.sub_crs_list[0])
    if crs.is_bound and crs.source_crs is not None:
        base = horizontal_crs(crs.source_crs)
        # A registered CRS has better datum shifts than the one pasted into its WKT.
        if "id" in base.to_json_dict():
            return base
    stated = crs.to_2d().to_json_dict()
    registered = _registered(stated)
    if registered is not None:
        return registered
    return CRS.from_json_dict(_without_codes(stated))


def _registered(stated: dict[str, Any]) -> CRS | None:
    """The CRS that the stated code stands for, if the stated definition is really that one."""
    if "id" not in stated:
        return None
    registered = parse_crs(f"{stated['id']['authority']}:{stated['id']['code']}")
    if registered is None or len(registered.axis_info) != 2:
        return None
    crs = CRS.from_json_dict(stated)
    alike = crs.equals(registered, ignore_axis_order=True) or _same_projection(crs, registered)
    return registered if alike else None


def _same_projection(a: CRS, b: CRS) -> bool:
    """Writers round the parameters and rename the datum of a registered CRS."""
    if a.coordinate_operation is None or b.coordinate_operation is None:
        return False
    first, second = (
        [
            crs.axis_info[0].unit_conversion_factor * 1e6,
            crs.ellipsoid.semi_major_metre if crs.ellipsoid else 0,
            *sorted(_comparable(parameter) for parameter in operation.params),
        ]
        for crs, operation in ((a, a.coordinate_operation), (b, b.coordinate_operation))
    )
    return len(first) == len(second) and all(
        abs(one - other) < 0.01 for one, other in zip(first, second, strict=True)
    )


def _comparable(parameter: Any) -> float:
    """A parameter in about the metres by which it moves the map."""
    value = parameter.value * parameter.unit_conversion_factor
    return value if parameter.unit_category == "linear" else value * 1e6


def _without_codes(node: Any) -> Any:
    """Drop the code of the CRS itself, and every code of zero within it."""
    if isinstance(node, list):
        return [_without_codes(item) for item in node]
    if not isinstance(node, dict):
        return node
    is_false = node.get("type") == "ProjectedCRS" or str(node.get("id", {}).get("code")) == "0"
    return {k: _without_codes(v) for k, v in node.items() if not (k == "id" and is_false)}


def frame_of(
    crs: Any, *, source: Path, z_unit: str | None = None, where: Bounds | None = None
) -> CrsAndUnits:
    """The frame of a file, from anything that pyproj reads as a CRS, or from None.

    `where` is the file's extent in its own coordinates. Heights are in `z_unit`, else in the
    CRS's vertical unit, else in its horizontal one. Degrees count for their length on the equator,
    and only `map_frame` gives a frame to measure in.
    """
    z_unit_m = None if z_unit is None else metres_per(z_unit)
    if crs is None or crs == "":
        refuse_bare_degrees(source, where)
        warn(f"{source} has no usable CRS, so metres are assumed. Give one with --crs.")
        return CrsAndUnits(None, 1.0, z_unit_m or 1.0)
    stated = crs_from_user(crs)
    flat = horizontal_crs(stated)
    if flat.is_geocentric:
        raise InputError(
            f"{source} is in earth-centred coordinates, {_title(flat)}. Reproject it to UTM."
        )
    unit_m = _unit_m(flat)
    if flat.is_geographic:
        if where is not None and not could_be_degrees(where):
            raise InputError(
                f"{source} claims to be in degrees, {_title(flat)}, but its coordinates are too "
                "large for that. Give its true projected CRS with --crs."
            )
        return CrsAndUnits(flat.to_wkt(), unit_m, z_unit_m or vertical_unit_m(stated) or 1.0)
    z_unit_m = z_unit_m or vertical_unit_m(stated) or unit_m
    if not flat.is_projected:
        warn(
            f"{source} is in a local system ({flat.name}, {unit_name(unit_m)}), so the results "
            "will have no CRS. If you know it, give it with --crs."
        )
        return CrsAndUnits(None, unit_m, z_unit_m)
    refuse_bare_degrees(source, where, f"is said to be in {_title(flat)}, but")
    return CrsAndUnits(flat.to_wkt(), unit_m, z_unit_m)


def crs_from_user(crs: Any, flag: str = "--crs") -> CRS:
    parsed = parse_crs(crs)
    if parsed is None:
        raise InputError(
            f"'{str(crs)[:60]}' is not a known CRS. Give {flag} a code such as EPSG:32611, or WKT."
        )
    return parsed


def refuse_bare_degrees(source: Path, where: Bounds | None, claim: str = "has no CRS, and") -> None:
    """Refuse an extent that only makes sense as longitude and latitude."""
    if where is not None and looks_like_degrees(where):
        lon, lat = where.centre
        raise InputError(
            f"{source} {claim} its coordinates ({lon:.4f}, {lat:.4f}) look like degrees. "
            "Give it its own CRS, as --crs EPSG:4326 does for a survey, which is then mapped in "
            f"{utm_zone(lon, lat)} or in --to-crs."
        )


def looks_like_degrees(where: Bounds) -> bool:
    span = max(where.east - where.west, where.north - where.south)
    return could_be_degrees(where) and 0 < span < _MAX_SPAN_DEGREES


def in_degrees(frame: CrsAndUnits) -> bool:
    return frame.wkt is not None and _horizontal(frame.wkt).is_geographic


def stated_unit_m(frame: CrsAndUnits) -> float:
    """The unit by its name, whatever it covers on the ground."""
    return frame.metres_per_unit if frame.wkt is None else _unit_m(_horizontal(frame.wkt))


def utm_zone(lon: float, lat: float) -> str:
    zone = int((lon + 180) // 6) % 60 + 1
    return f"EPSG:{(32600 if lat >= 0 else 32700) + zone}"


def same_place(a: CrsAndUnits, b: CrsAndUnits) -> bool:
    """Whether the same metres mean the same spot in both frames, however each is worded.

    A frame with no CRS is taken to share the other's map coordinates.
    """
    if a.wkt is None or b.wkt is None or a.wkt == b.wkt:
        return math.isclose(a.metres_per_unit, b.metres_per_unit, rel_tol=1e-12)
    return _moves_nothing(a, b)


def writable_wkt(frame: CrsAndUnits) -> str | None:
    """The horizontal CRS, in a form that GDAL will write."""
    return None if frame.wkt is None else _horizontal(frame.wkt).to_wkt()


def stored_wkt(frame: CrsAndUnits) -> str | None:
    """As `writable_wkt`, but a local system in feet keeps its unit, or it would pass for metres."""
    if frame.wkt is not None or frame.metres_per_unit == 1:
        return writable_wkt(frame)
    name, size_m = unit_name(frame.metres_per_unit), frame.metres_per_unit
    return f'LOCAL_CS["Local grid in {name}",UNIT["{name}",{size_m!r}]]'


def epsg_code(wkt: str) -> int | None:
    """The code that the CRS itself states. None is guessed."""
    code = _horizontal(wkt).to_json_dict().get("id", {})
    return int(code["code"]) if code.get("authority") == "EPSG" else None


def geopackage_crs(wkt: str) -> str:
    """GDAL would give a home-made UTM zone in feet the code of the zone in metres."""
    if code := epsg_code(wkt):
        return f"EPSG:{code}"
    crs = _horizontal(wkt)
    if crs.is_projected and _unit_m(crs) != 1 and "id" not in (parts := crs.to_json_dict()):
        return CRS(parts | {"id": {"authority": "NONE", "code": 100_000}}).to_wkt()
    return wkt


def compound_wkt(frame: CrsAndUnits) -> str | None:
    """The CRS as LAS stores it: in WKT 1, with the unit of height unless all is in metres."""
    if frame.wkt is None:
        return None
    crs = _horizontal(frame.wkt)
    if stated_unit_m(frame) != 1 or frame.metres_per_z_unit != 1:
        unit = f'UNIT["{unit_name(frame.metres_per_z_unit)}",{frame.metres_per_z_unit!r}]'
        height = CRS(f'VERT_CS["unknown",VERT_DATUM["unknown",2005],{unit},AXIS["Up",UP]]')
        crs = CompoundCRS(crs.name, [crs, height])
    try:
        return crs.to_wkt("WKT1_GDAL")
    except CRSError:
        return crs.to_wkt()


def convert_xy(
    x: Any, y: Any, source: CrsAndUnits, target: CrsAndUnits
) -> tuple[np.ndarray, np.ndarray]:
    """Positions in metres of one frame, as metres of another."""
    x, y = np.asarray(x, np.float64), np.asarray(y, np.float64)
    return (x, y) if same_place(source, target) else _reproject(x, y, source, target)


def convert_bounds(bounds: Bounds, source: CrsAndUnits, target: CrsAndUnits) -> Bounds:
    """The rectangle of the target frame that holds the bounds."""
    if same_place(source, target):
        return bounds
    x, y = np.meshgrid(
        np.linspace(bounds.west, bounds.east, 9), np.linspace(bounds.south, bounds.north, 9)
    )
    x, y = _reproject(x.ravel(), y.ravel(), source, target)
    return Bounds(float(x.min()), float(y.min()), float(x.max()), float(y.max()))


def describe(frame: CrsAndUnits) -> str:
    """Such as `WGS 84 / UTM zone 11N (EPSG:32611), metres`."""
    name, across, up = title(frame), map_unit_name(frame), unit_name(frame.metres_per_z_unit)
    return f"{name}, {across}" if across == up else f"{name}, {across} across and {up} up"


def title(frame: CrsAndUnits) -> str:
    return "no CRS" if frame.wkt is None else _title(_horizontal(frame.wkt))


def map_unit_name(frame: CrsAndUnits) -> str:
    return "degrees" if in_degrees(frame) else unit_name(stated_unit_m(frame))


def _unit_m(crs: CRS) -> float:
    size = crs.axis_info[0].unit_conversion_factor if crs.axis_info else 1.0
    return size * EQUATOR_RADIUS_M if crs.is_geographic else size


@lru_cache(maxsize=64)
def _horizontal(wkt: str) -> CRS:
    return horizontal_crs(CRS(wkt))


@lru_cache(maxsize=64)
def _transformer(source_wkt: str, target_wkt: str) -> Transformer:
    source, target = _horizontal(source_wkt), _horizontal(target_wkt)
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise InputError(
            f"There is no way from {_title(source)} to {_title(target)}. "
            "If an input's CRS is wrong, give the true one with --crs."
        ) from error


def _reproject(
    x: np.ndarray, y: np.ndarray, source: CrsAndUnits, target: CrsAndUnits
) -> tuple[np.ndarray, np.ndarray]:
    x, y = x / source.metres_per_unit, y / source.metres_per_unit
    if None not in (source.wkt, target.wkt) and source.wkt != target.wkt:
        x, y = _transformer(source.wkt, target.wkt).transform(x, y)
    return np.asarray(x) * target.metres_per_unit, np.asarray(y) * target.metres_per_unit


@lru_cache(maxsize=256)
def _moves_nothing(a: CrsAndUnits, b: CrsAndUnits) -> bool:
    east_m, north_m = _home_m(a)
    x, y = east_m + np.array([0, 1e5, -1e5]), north_m + np.array([0, 1e5, 1e5])
    moved_x, moved_y = _reproject(x, y, a, b)
    return bool(np.hypot(moved_x - x, moved_y - y).max() < _SAME_PLACE_M)


def _home_m(frame: CrsAndUnits) -> tuple[float, float]:
    """A spot where the CRS is at home: the middle of its area of use, or its false origin."""
    crs = _horizontal(frame.wkt)
    if (area := crs.area_of_use) is not None:
        lon = area.west + (area.east - area.west) % 360 / 2
        x, y = _transformer("EPSG:4326", frame.wkt).transform(lon, (area.south + area.north) / 2)
        return x * frame.metres_per_unit, y * frame.metres_per_unit
    parameters = crs.coordinate_operation.params if crs.coordinate_operation else []
    east_m, north_m = (
        sum(float(p.value) * p.unit_conversion_factor for p in parameters if word in p.name.lower())
        for word in ("easting", "northing")
    )
    return east_m, north_m


def _title(crs: CRS) -> str:
    code = crs.to_json_dict().get("id")
    return f"{crs.name} ({code['authority']}:{code['code']})" if code else crs.name


def could_be_degrees(where: Bounds) -> bool:
    return -180 <= where.west <= where.east <= 360 and -90 <= where.south <= where.north <= 90


def map_frame(
    own: CrsAndUnits, extents: Sequence[Bounds], wanted: CrsAndUnits | None = None
) -> CrsAndUnits:
    """For data whose `extents` are in `own`. `wanted` is the user's choice of CRS."""
    if wanted is None and in_degrees(own):
        # The middle file, since the middle of a survey across the date line is half a world away.
        lon, lat = median_low([_lon_lat(each, own) for each in extents] or [(0.0, 0.0)])
        wanted = CrsAndUnits(CRS(utm_zone(lon, lat)).to_wkt())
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


def wanted_frame(to_crs: Any) -> CrsAndUnits | None:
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


def warn_if_reprojected(
    source: Path, own: CrsAndUnits, frame: CrsAndUnits, is_wanted: bool = False
) -> None:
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


def warn_if_distorted(frame: CrsAndUnits, land: Bounds) -> None:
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


def _is_misplaced(frame: CrsAndUnits, extent: Bounds) -> bool:
    """Far from the land that a CRS was made for, it is likelier wrong than stretched."""
    code = frame.wkt and epsg_code(frame.wkt)
    known = parse_crs(f"EPSG:{code}") if code else None
    if known is None or (home := known.area_of_use) is None:
        return False
    lon, lat = _lon_lat(extent, frame)
    width = (home.east - home.west) % 360 or 360
    is_beside = (lon - home.west + _NEAR_DEGREES) % 360 > width + 2 * _NEAR_DEGREES
    return is_beside or not home.south - _NEAR_DEGREES <= lat <= home.north + _NEAR_DEGREES


def _lon_lat(extent: Bounds, frame: CrsAndUnits) -> tuple[float, float]:
    lon, lat = convert_xy(*extent.centre, frame, _LON_LAT)
    return float(lon), float(lat)


def _distortion(frame: CrsAndUnits, x_m: float, y_m: float) -> tuple[float, float]:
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
class SurveyCrs:
    """A survey is stored in `own` and mapped in `frame`, where it spans `land` if that is known."""

    own: CrsAndUnits
    frame: CrsAndUnits
    land: Bounds | None = None

    @property
    def is_reprojected(self) -> bool:
        return self.own.wkt != self.frame.wkt

    def frame_for(self, source: Path, where: Bounds | None) -> CrsAndUnits:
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

    def _meets(self, where: Bounds, guess: CrsAndUnits) -> bool:
        # Padded, since a single point has no area to share.
        moved = convert_bounds(where.scaled(guess.metres_per_unit), guess, self.frame).padded(1.0)
        return bool(self.land and np.isfinite(moved).all() and moved.intersection(self.land))


class StatedCrs(NamedTuple):
    wkt: str | None = None
    metres_per_z_unit: float | None = None


def stated_in_wkt(text: str) -> StatedCrs:
    crs = parse_crs(text) if "[" in text else None
    # Some writers nest the vertical CRS where PROJ ignores it, or give every unit the size 1.
    named = re.search(r'VERT_?CS\s*\[.*?UNIT\s*\[\s*"([^"]*)"', text[:20_000], re.DOTALL)
    z_unit_m = known_unit_m(named[1]) if named else None
    if crs is None:
        return StatedCrs(None, z_unit_m)
    return StatedCrs(
        crs.to_wkt() if len(crs.axis_info) > 1 else None, z_unit_m or vertical_unit_m(crs)
    )


@lru_cache(maxsize=64)
def stated_in_geokeys(directory: bytes, doubles: bytes, text: bytes) -> StatedCrs:
    """From the three records of GeoTIFF keys that a LAS file holds."""
    whole = directory[8 : len(directory) // 8 * 8]
    entries = [entry for entry in struct.iter_unpack("<4H", whole) if entry[0]]
    codes = {key: value for key, location, _, value in entries if location == 0}
    z_unit_m = _UNITS_M.get(codes.get(_VERTICAL_UNIT, 0))
    if z_unit_m is None and (vertical := parse_crs(codes.get(_VERTICAL, ""))):
        z_unit_m = vertical_unit_m(vertical) if vertical.is_vertical else None

    crs = None
    if codes.get(_PROJECTED, 0) not in (0, _USER_DEFINED):
        crs = parse_crs(codes[_PROJECTED])
        if crs is not None and crs.is_projected and codes.get(_LINEAR_UNIT) in _UNITS_M:
            crs = in_unit(crs, _UNITS_M[codes[_LINEAR_UNIT]])
    elif _METHOD in codes or codes.get(_PROJECTION, 0) not in (0, _USER_DEFINED):
        crs = parse_crs(_user_defined(entries, doubles, text) or "")
    elif codes.get(_MODEL) == _MODEL_GEOGRAPHIC:
        crs = parse_crs(codes.get(_GEOGRAPHIC, "")) or parse_crs(4326)
    if crs is None and (unit_m := _UNITS_M.get(codes.get(_LINEAR_UNIT, 0), 1.0)) != 1.0:
        crs = parse_crs(local_wkt(unit_m))
    is_usable = crs is not None and len(crs.axis_info) > 1
    return StatedCrs(crs.to_wkt() if crs and is_usable else None, z_unit_m)


def _user_defined(entries: list[tuple[int, ...]], doubles: bytes, text: bytes) -> str | None:
    """Let GDAL read a projection given by its parameters, from a one-pixel GeoTIFF."""
    import rasterio
    from PIL import Image

    keys = {entry[0]: entry for entry in entries if entry[0] < _VERTICAL}
    keys[_MODEL] = (_MODEL, 0, 1, _MODEL_PROJECTED)
    tags = {
        33550: (2.0, 2.0, 0.0),  # pixel size
        33922: (0.0, 0.0, 0.0, 1.0, 1.0, 0.0),  # tie point
        GEOKEY_TAGS[0]: sum(sorted(keys.values()), (1, 1, 0, len(keys))),
        GEOKEY_TAGS[1]: struct.unpack_from(f"<{len(doubles) // 8}d", doubles) or 0.0,
        GEOKEY_TAGS[2]: text.replace(b"\0", b"|").decode("latin-1") + "|",
    }
    Image.new("L", (1, 1)).save(file := io.BytesIO(), "TIFF", tiffinfo=tags)
    try:
        with rasterio.MemoryFile(file.getvalue()) as memory, memory.open() as tiff:
            return tiff.crs.to_wkt() if tiff.crs else None
    except (rasterio.errors.RasterioError, ValueError):
        return None
