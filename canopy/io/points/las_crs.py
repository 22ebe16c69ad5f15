"""The CRS and vertical unit that a LAS file states, as WKT or as GeoTIFF keys."""

import re
import struct
from functools import lru_cache
from typing import BinaryIO, NamedTuple

from canopy.coordinates.crs import (
    FOOT_M,
    US_FOOT_M,
    in_unit,
    known_unit_m,
    local_wkt,
    parse_crs,
    vertical_unit_m,
)
from canopy.io.points.las_header import Header

_USER = "LASF_Projection"
_WKT, _KEYS, _DOUBLES, _TEXT = 2112, 34735, 34736, 34737

_MODEL, _GEOGRAPHIC, _PROJECTED, _PROJECTION, _METHOD = 1024, 2048, 3072, 3074, 3075
_LINEAR_UNIT, _VERTICAL, _VERTICAL_UNIT = 3076, 4096, 4099
_MODEL_PROJECTED, _MODEL_GEOGRAPHIC, _USER_DEFINED = 1, 2, 32767
_UNITS_M = {9001: 1.0, 9002: FOOT_M, 9003: US_FOOT_M, 1033: 0.01, 1025: 0.001}


class StatedCrs(NamedTuple):
    wkt: str | None = None
    metres_per_z_unit: float | None = None


def read_crs(file: BinaryIO, header: Header) -> StatedCrs:
    """The form that the header points to, with the other filling its gaps."""
    wkt = header.data(file, (_USER, _WKT)) or header.data(file, ("liblas", _WKT))
    keys = (header.data(file, (_USER, number)) for number in (_KEYS, _DOUBLES, _TEXT))
    forms = _from_keys(*keys), _from_wkt(wkt.decode("utf-8", "replace"))
    first, second = forms[::-1] if header.las.global_encoding.wkt else forms
    return StatedCrs(first.wkt or second.wkt, first.metres_per_z_unit or second.metres_per_z_unit)


def _from_wkt(text: str) -> StatedCrs:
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
def _from_keys(directory: bytes, doubles: bytes, text: bytes) -> StatedCrs:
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

    keys = {entry[0]: entry for entry in entries if entry[0] < _VERTICAL}
    keys[_MODEL] = (_MODEL, 0, 1, _MODEL_PROJECTED)
    rows = [(1, 1, 0, len(keys)), *sorted(keys.values())]
    directory = b"".join(struct.pack("<4H", *row) for row in rows)
    try:
        with rasterio.MemoryFile(_tiff(directory, doubles, text)) as memory, memory.open() as tiff:
            return tiff.crs.to_wkt() if tiff.crs else None
    except (rasterio.errors.RasterioError, ValueError):
        return None


def _tiff(directory: bytes, doubles: bytes, text: bytes) -> bytes:
    ascii_, short, double = 2, 3, 12
    item_bytes = {ascii_: 1, short: 2, double: 8}
    # Width, height, bits a pixel, and the place and length of the pixel.
    image = {256: 1, 257: 1, 258: 8, 273: 8, 279: 1}
    arrays = [
        (33550, double, struct.pack("<3d", 2, 2, 0)),  # pixel size
        (33922, double, struct.pack("<6d", 0, 0, 0, 1, 1, 0)),  # tie point
        (_KEYS, short, directory),
        (_DOUBLES, double, doubles[: len(doubles) // 8 * 8] or bytes(8)),
        (_TEXT, ascii_, text.replace(b"\0", b"|").ljust(8, b"|") + b"\0"),
    ]
    tags = [struct.pack("<HHII", tag, short, 1, value) for tag, value in image.items()]
    body = bytes(8)
    for tag, kind, data in arrays:
        tags.append(struct.pack("<HHII", tag, kind, len(data) // item_bytes[kind], 8 + len(body)))
        body += data + bytes(len(data) % 2)
    listing = struct.pack("<H", len(tags)) + b"".join(tags) + bytes(4)
    return struct.pack("<2sHI", b"II", 42, 8 + len(body)) + body + listing
