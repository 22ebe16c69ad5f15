"""laspy's header of a LAS file, checked: where its records lie, and the CRS that they state.

laspy loads every record, waveforms too, fails on odd ones that Canopy has no use for, and encodes
the ones it knows anew. So records are only located here, and copied or read when they are needed.
laspy and lazrs allocate by whatever a file claims, and a failed allocation in lazrs ends the
process, so no count, size or offset is used before it is checked.
"""

import io
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import laspy
import lazrs
import numpy as np

from canopy.coordinates import (
    FOOT_M,
    US_FOOT_M,
    in_unit,
    known_unit_m,
    local_wkt,
    parse_crs,
    vertical_unit_m,
)
from canopy.core.errors import InputError
from canopy.core.grid import Bounds
from canopy.files import limits

_OTHER_FILES = {
    b"<": "it is a web page, probably a login or error page. Download it again",
    b"version https://git-lfs": "it is a Git LFS pointer. Fetch the data with git lfs pull",
    **dict.fromkeys((b"PK", b"\x1f\x8b", b"7z"), "it is an archive. Unpack it first"),
}

# The fields of the header that say where things lie, which a copy must change, by their offsets.
_PLACES: Any = {
    "version": (("u1", 2), 24),
    "date": ("<u4", 90),
    "header_bytes": ("<u2", 94),
    "points_start": ("<u4", 96),
    "vlr_count": ("<u4", 100),
    "point_format": ("u1", 104),
    "point_bytes": ("<u2", 105),
    "legacy_count": ("<u4", 107),
    "waveform_start": ("<u8", 227),  # from LAS 1.3
    "evlr_start": ("<u8", 235),  # from LAS 1.4
    "evlr_count": ("<u4", 243),
    "count": ("<u8", 247),
}
VLR, EVLR = (
    np.dtype([("reserved", "<u2"), ("user", "S16"), ("id", "<u2"), ("size", size), ("text", "S32")])
    for size in ("<u2", "<u8")
)
_HEADER_BYTES = (227, 227, 227, 235, 375, 375)  # by minor version

_USER = "LASF_Projection"
_WKT, _KEYS, _DOUBLES, _TEXT = 2112, 34735, 34736, 34737

_MODEL, _GEOGRAPHIC, _PROJECTED, _PROJECTION, _METHOD = 1024, 2048, 3072, 3074, 3075
_LINEAR_UNIT, _VERTICAL, _VERTICAL_UNIT = 3076, 4096, 4099
_MODEL_PROJECTED, _MODEL_GEOGRAPHIC, _USER_DEFINED = 1, 2, 32767
_UNITS_M = {9001: 1.0, 9002: FOOT_M, 9003: US_FOOT_M, 1033: 0.01, 1025: 0.001}


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy or download it again.")


def truncated(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {cause}. Copy or download it again.")


def read_at(file: BinaryIO, start: int, size: int, path: Path) -> bytes:
    file.seek(start)
    data = file.read(size)
    if len(data) < size:
        raise truncated(path, f"it ends before byte {start + size:,}")
    return data


@contextmanager
def library_errors(path: Path, cause: str) -> Iterator[None]:
    try:
        yield
    except (laspy.LaspyException, lazrs.LazrsError, struct.error) as error:
        raise damaged(path, cause) from error
    except BaseException as error:
        # A Rust panic arrives as a BaseException whose class cannot be imported.
        if type(error).__name__ == "PanicException":
            raise damaged(path, cause) from error
        raise


def check_signature(start: bytes, path: Path) -> None:
    if start.startswith(b"LASF"):
        return
    cause = "it does not start with LASF. Check its suffix, or download it again"
    if not start:
        cause = "it is empty (0 bytes). Copy or download it again"
    for opening, kind in _OTHER_FILES.items():
        if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(opening):
            cause = kind
    raise InputError(f"{path} is not a LAS or LAZ file: {cause}.")


def check_scaling(header: laspy.LasHeader, path: Path) -> None:
    scales, offsets = header.scales.tolist(), header.offsets.tolist()
    if not all(limits.MIN_LAS_SCALE <= abs(scale) <= limits.MAX_LAS_SCALE for scale in scales):
        raise damaged(path, f"its coordinate scales are {scales}")
    if not all(abs(offset) < 1e12 for offset in offsets):
        raise damaged(path, f"its coordinate offsets are {offsets}")


class Record(NamedTuple):
    """Where a variable-length record lies: its own header from `start`, then its data."""

    key: tuple[str, int]
    start: int
    data_start: int
    end: int


@dataclass(frozen=True, eq=False)
class Header:
    """`stored` is the standard part of the header as the file holds it."""

    path: Path
    file_bytes: int
    stored: bytes
    las: laspy.LasHeader
    vlrs: tuple[Record, ...]
    evlrs: tuple[Record, ...]

    @property
    def points_start(self) -> int:
        return int(places_in(self.stored)["points_start"])

    @property
    def points_end(self) -> int:
        """Where waveforms or extended records begin, or else the file ends."""
        starts = [self.las.start_of_waveform_data_packet_record, *(r.start for r in self.evlrs[:1])]
        return min([self.file_bytes, *(start for start in starts if start >= self.points_start)])

    @property
    def extent(self) -> Bounds | None:
        """The stated extent in the file's units, unless it is blank or impossible."""
        extent = Bounds(*self.las.mins[:2].tolist(), *self.las.maxs[:2].tolist())
        is_possible = all(abs(edge) < limits.MAX_COORDINATE_M for edge in extent)
        is_ordered = extent.west <= extent.east and extent.south <= extent.north
        return extent if is_possible and any(extent) and is_ordered else None

    def find(self, key: tuple[str, int]) -> Record | None:
        """The last record of this user and number, which supersedes any earlier one."""
        return next(
            (record for record in (self.vlrs + self.evlrs)[::-1] if record.key == key), None
        )

    def data(self, file: BinaryIO, key: tuple[str, int]) -> bytes:
        """The content of a small record, or nothing if there is none."""
        record = self.find(key)
        if record is None:
            return b""
        size = min(record.end - record.data_start, limits.MAX_CRS_RECORD_BYTES)
        return read_at(file, record.data_start, size, self.path)


def places_in(stored: bytes) -> Any:
    """Fields to read or set in a copy of a header, its `base`. Those that it lacks are zero."""
    return np.ndarray((), np.dtype(_PLACES), bytearray(stored.ljust(_HEADER_BYTES[-1], b"\0")))


def read_header(file: BinaryIO, path: Path) -> Header:
    stored = _standard_part(file.read(_HEADER_BYTES[-1]), path)
    file_bytes, places = file.seek(0, io.SEEK_END), places_in(stored)
    header_bytes, points_start = int(places["header_bytes"]), int(places["points_start"])
    if not header_bytes <= points_start <= file_bytes:
        raise truncated(path, f"its points should start at byte {points_start:,} of {file_bytes:,}")
    vlrs = _locate(file, VLR, int(places["vlr_count"]), header_bytes, points_start, path)
    evlr_count, evlr_start = int(places["evlr_count"]), int(places["evlr_start"])
    if evlr_count and evlr_start < points_start:
        raise damaged(path, "its extended records start before its points")
    evlrs = _locate(file, EVLR, evlr_count, evlr_start, file_bytes, path)
    return Header(path, file_bytes, stored, _parsed(stored, path), vlrs, evlrs)


def _standard_part(start: bytes, path: Path) -> bytes:
    check_signature(start, path)
    if len(start) < _HEADER_BYTES[0]:
        raise truncated(path, "it ends inside its header")
    places = places_in(start)
    major, minor = places["version"].tolist()
    if major != 1 or minor >= len(_HEADER_BYTES):
        raise damaged(path, f"it claims to be LAS {major}.{minor}")
    # Some LAS 1.3 writers keep the shorter header of 1.2.
    if places["header_bytes"] < _HEADER_BYTES[2 if minor == 3 else minor]:
        raise damaged(path, f"its header is too short for LAS 1.{minor}")
    return start[: min(_HEADER_BYTES[minor], int(places["header_bytes"]))]


def _parsed(stored: bytes, path: Path) -> laspy.LasHeader:
    """The header without its records, nor its date, which laspy cannot always add up."""
    bare, room = places_in(stored), 512
    bare["vlr_count"], bare["date"], bare["header_bytes"], bare["points_start"] = 0, 0, room, room
    cause = f"there is no point format {bare['point_format'] & 0x3F} of {bare['point_bytes']} bytes"
    with library_errors(path, cause):
        las = laspy.LasHeader.read_from(io.BytesIO(bare.base.ljust(room, b"\0")))
    las.point_count = las.point_count or int(bare["legacy_count"])
    las.are_points_compressed = int(bare["point_format"]) > 0x3F
    check_scaling(las, path)
    return las


def _locate(
    file: BinaryIO, layout: np.dtype, count: int, start: int, end: int, path: Path
) -> tuple[Record, ...]:
    if count > limits.MAX_LAS_RECORDS:
        raise damaged(path, f"it claims {count:,} variable-length records")
    records = []
    for _ in range(count):
        data_start = start + layout.itemsize
        if data_start > end:
            raise truncated(path, "a variable-length record is missing")
        head = np.frombuffer(read_at(file, start, layout.itemsize, path), layout)[0]
        user = head["user"].split(b"\0")[0].decode("latin-1")
        record = Record((user, int(head["id"])), start, data_start, data_start + int(head["size"]))
        if record.end > end:
            raise truncated(path, "a variable-length record is cut short")
        records.append(record)
        start = record.end
    return tuple(records)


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
