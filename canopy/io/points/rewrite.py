"""Writing a cloud again with new classes or fields: the same points, in the same order."""

import errno
import struct
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import laspy
import lazrs
import numpy as np
from laspy.extradims import get_id_for_extra_dim_type
from laspy.vlrs.known import ExtraBytesStruct
from numpy.typing import DTypeLike

from canopy.coordinates import compound_wkt
from canopy.core.errors import InputError, warn
from canopy.core.grid import CrsAndUnits
from canopy.core.points import PointCloud
from canopy.files.atomic import atomic_write
from canopy.files.locations import open_binary
from canopy.files.paths import PathLike
from canopy.files.text import plain_name
from canopy.io.points import LAS_SUFFIXES, open_points
from canopy.io.points.las import (
    COPC_USER,
    LASZIP_RECORD,
    VLR,
    LasReader,
    has_threads,
    places_in,
    read_at,
)
from canopy.io.points.point_source import PointBatch, PointSource

EXTRA_BYTES_RECORD = ("LASF_Spec", 4)

# The length of plain bytes is kept in `options`, where laspy takes higher bits for flags.
_MAX_PLAIN_BYTES = 7
_LAST_TYPE = 30  # of extra bytes in the LAS specification

_COPY_BYTES = 2**24
_COMPRESSED_BIT = 0x80
# In a LAZ record: the type and length of the waveform fields of formats 4 and 5.
_WAVEFORM_ITEM = struct.pack("<2H", 9, 29)

_SCALE = 0.001
_FINEST_HEIGHT_SCALE = 1e-5  # Any finer, and a tall tree would not fit 32 bits.
_COLOURS = {"red", "green", "blue"}
_WEEK_S = 604_800
_PDAL_NAMES = {"ScanChannel": "scanner_channel", "Infrared": "nir"}
_SCAN_ANGLE_STEP_DEG = 0.006

Change = Callable[[PointCloud], dict[str, np.ndarray]]
Changed = Iterable[tuple[laspy.PackedPointRecord, dict[str, np.ndarray]]]


def rewrite_points(
    source: PointSource | PathLike,
    out: Path,
    change: Change,
    extra: Mapping[str, DTypeLike] | None = None,
    *,
    threaded: bool = True,
) -> None:
    """Write LAS or LAZ, by the suffix of `out`, with the values that `change` gives each chunk.

    `change` returns each field of `extra`, and may return "classification", or a height "z" in
    the file's own unit. A LAS source keeps every other byte of its points and records; any other
    source becomes LAS 1.4.
    """
    if out.suffix.lower() not in LAS_SUFFIXES:
        raise InputError(f"{out} is not the name of a point file. End it in .laz or .las.")
    if not isinstance(source, PointSource):
        (source,) = open_points(source).sources
    kinds = {name: np.dtype(kind) for name, kind in (extra or {}).items()}
    if isinstance(reader := source.reader, LasReader):
        records = reader.records(all_fields=True, threaded=threaded)
        changed = ((points, change(source.cloud_of(returns))) for points, returns in records)
        write_records(reader, out, changed, kinds, threaded)
    else:
        with atomic_write(out) as draft:
            _convert(source, draft, change, kinds, out.suffix.lower() == ".laz")


def write_records(
    reader: LasReader, out: Path, changed: Changed, extra: dict[str, np.dtype], threaded: bool
) -> None:
    """Write any points in the reader's format, with their new values, under its header."""
    compress = out.suffix.lower() == ".laz"
    with atomic_write(out) as draft, open_binary(reader.path) as file, draft.open("wb") as target:
        _copy(reader, file, target, changed, extra, compress, threaded)


class _Tally:
    """What a header says of its points, for a copy that has fewer of them or new heights."""

    def __init__(self) -> None:
        self.has_new_z = False
        self._by_return = np.zeros(16, np.int64)
        self._corners: list[list[int]] = []

    def add(self, points: laspy.PackedPointRecord) -> None:
        self._by_return += np.bincount(points["return_number"], minlength=16)
        self._corners += [[end(points[axis]) for axis in "XYZ"] for end in (np.max, np.min)]

    def state_in(self, fields: Any) -> None:
        fields["by_return"] = self._by_return[1:]
        fields["legacy_by_return"] = self._by_return[1:6] if fields["legacy_count"] else 0
        if self._corners:
            corners = np.array(self._corners) * fields["scales"] + fields["offsets"]
            fields["extremes"] = np.column_stack([corners.max(axis=0), corners.min(axis=0)])


def _extra_bytes(
    described: bytes, point_format: laspy.PointFormat, extra: dict[str, np.dtype]
) -> tuple[list[int], bytes]:
    """The bytes of a point that no new field replaces, and the record that describes the result."""
    start, size = point_format.num_standard_bytes, ExtraBytesStruct.size()
    kept, fields = list(range(start)), []
    for at in range(0, len(described) - size + 1, size):
        old = ExtraBytesStruct.from_buffer_copy(described, at)
        if old.data_type > _LAST_TYPE or (end := start + old.dtype().itemsize) > point_format.size:
            break
        if old.name.decode("latin-1") not in extra:
            kept += range(start, end)
            fields.append(old)
        start = end
    # Bytes that were never described must be now, or readers would look there for the new fields.
    for first in range(start, point_format.size, _MAX_PLAIN_BYTES):
        count = min(point_format.size - first, _MAX_PLAIN_BYTES)
        kept += range(first, first + count)
        fields.append(ExtraBytesStruct(b"unnamed_%d" % first, (0, count)))
    for name, kind in extra.items():
        # Typed afterwards, or laspy would state a least and a greatest value.
        fields.append(ExtraBytesStruct(name.encode(), 0))
        fields[-1].data_type = get_id_for_extra_dim_type(kind)
    return kept, b"".join(map(bytes, fields))


def _copy(
    reader: LasReader,
    file: BinaryIO,
    target: BinaryIO,
    changed: Changed,
    extra: dict[str, np.dtype],
    compress: bool,
    threaded: bool,
) -> None:
    """COPC comes out as plain LAZ, since its index holds the old places of the points."""
    header, point_format = reader.header, reader.header.las.point_format
    kept, described = _extra_bytes(header.data(file, EXTRA_BYTES_RECORD), point_format, extra)
    layout = np.dtype([("", "u1", (len(kept),)), *extra.items()])
    fields = places_in(header.stored)
    header_bytes = int(fields["header_bytes"])
    extra_bytes = layout.itemsize - point_format.num_standard_bytes
    codec = _exact_codec(reader, extra_bytes) if compress else None
    new_vlrs = {EXTRA_BYTES_RECORD: described} if extra else {}
    if codec is not None:
        new_vlrs[LASZIP_RECORD] = bytes(codec.record_data())
    vlrs, evlrs = (
        [r for r in records if r.key not in (LASZIP_RECORD, *new_vlrs) and r.key[0] != COPC_USER]
        for records in (header.vlrs, header.evlrs)
    )

    tally = _Tally()

    def batches() -> Iterator[np.ndarray]:
        for points, values in changed:
            if "z" in values:
                fields["scales"][2] = max(fields["scales"][2], _FINEST_HEIGHT_SCALE)
                fields["offsets"][2], tally.has_new_z = 0, True
                points["Z"] = np.round(values["z"] / fields["scales"][2]).astype(np.int32)
            tally.add(points)
            if "classification" in values:
                points["classification"] = values["classification"]
            old = points.array.view(np.uint8).reshape(len(points), -1)
            old = old if len(kept) == point_format.size else old[:, kept]
            yield np.rec.fromarrays([old, *(values[name] for name in extra)], layout)

    def copy(start: int, end: int) -> None:
        for first in range(start, end, _COPY_BYTES):
            target.write(read_at(file, first, min(end - first, _COPY_BYTES), header.path))

    copy(0, header_bytes)
    for record in vlrs:
        copy(record.start, record.end)
    for (user, number), data in new_vlrs.items():
        target.write(np.array((0, user, number, len(data), ""), VLR).tobytes() + data)
    copy(header.vlrs[-1].end if header.vlrs else header_bytes, header.points_start)
    fields["vlr_count"], fields["points_start"] = len(vlrs) + len(new_vlrs), target.tell()

    count = _write_points(target, batches(), codec, threaded)
    fields["point_format"] = point_format.id | (0 if codec is None else _COMPRESSED_BIT)
    fields["point_bytes"] = layout.itemsize
    if count != header.las.point_count:
        fields["count"] = count
        fields["legacy_count"] = count if point_format.id < 6 and count < 2**32 else 0
    if tally.has_new_z or count != header.las.point_count:
        tally.state_in(fields)

    fields["evlr_count"], fields["evlr_start"] = len(evlrs), target.tell() if evlrs else 0
    waveform_start = int(fields["waveform_start"])
    spans = [(record.start, record.end) for record in evlrs]
    if not header.evlrs and header.points_start < waveform_start < header.file_bytes:
        spans = [(waveform_start, header.file_bytes)]  # LAS 1.3 has this one, and does not count it
    fields["waveform_start"] = 0
    for start, end in spans:
        if start == waveform_start:
            fields["waveform_start"] = target.tell()
        copy(start, end)
    target.seek(0)
    target.write(fields.base[: len(header.stored)])


def _exact_codec(reader: LasReader, extra_bytes: int) -> "lazrs.LazVlr | None":
    """None where lazrs would change the points."""
    point_format = reader.header.las.point_format.id
    if point_format in (9, 10):
        batches = reader.records(all_fields=False, threaded=False)
        if len({int(n) for points, _ in batches for n in np.unique(points.scanner_channel)}) > 1:
            warn(
                "Compression would change the waveform fields of points from several scanner "
                "channels, so their copy holds plain LAS, although its name ends in .laz. "
                "To make it smaller, compress it with laszip."
            )
            return None
    record = bytes(lazrs.LazVlr.new_for_compression(point_format, extra_bytes).record_data())
    # lazrs calls its coder of these fields version 2. There is only version 1, as LASzip insists.
    return lazrs.LazVlr(record.replace(_WAVEFORM_ITEM + b"\2\0", _WAVEFORM_ITEM + b"\1\0"))


def _write_points(
    target: BinaryIO, batches: Iterable[np.ndarray], codec: "lazrs.LazVlr | None", threaded: bool
) -> int:
    count = 0
    compressor_class = (
        lazrs.ParLasZipCompressor if threaded and has_threads() else lazrs.LasZipCompressor
    )
    try:
        compressor = None if codec is None else compressor_class(target, codec)
        if compressor is not None:
            compressor.reserve_offset_to_chunk_table()
        write = target.write if compressor is None else compressor.compress_many
        for records in batches:
            write(records.view(np.uint8).data)
            count += len(records)
        if compressor is not None:
            compressor.done()
    except lazrs.LazrsError as error:
        raise OSError(errno.EIO, f"The points could not be written: {error}") from error
    target.seek(0, 2)
    return count


def _convert(
    source: PointSource, path: Path, change: Change, extra: dict[str, np.dtype], compress: bool
) -> None:
    """Other fields go to the standard field of their name if they fit it, else to extra bytes."""
    remaining = ((source.cloud_of(returns), returns) for returns in source.batches())
    first = next(remaining, None)
    others = {} if first is None else _as_in_las(first[1])
    header = _header(source.frame, first[0] if first else None, others)
    times_s = [values for name, values in others.items() if plain_name(name) == "gpstime"]
    is_past_a_week = any(np.any((each < 0) | (each > 2 * _WEEK_S)) for each in times_s)
    if source.reader.has_standard_time or is_past_a_week:
        header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    targets = _declare_fields(header, others, extra)
    with laspy.open(path, "w", header=header, do_compress=compress) as writer:
        for cloud, returns in chain([first] if first else [], remaining):
            record = _record(header, cloud, returns, targets, path)
            for name, values in change(cloud).items():
                record[name] = values
            writer.write_points(record)


def _as_in_las(returns: PointBatch) -> dict[str, np.ndarray]:
    """The other fields, of which PDAL names three otherwise, and gives one in degrees."""
    others = {_PDAL_NAMES.get(name, name): values for name, values in returns.others.items()}
    if "ScanAngleRank" in others:
        others["scan_angle"] = np.round(others.pop("ScanAngleRank") / _SCAN_ANGLE_STEP_DEG)
    return others


def _header(
    frame: CrsAndUnits, first: PointCloud | None, others: dict[str, np.ndarray]
) -> laspy.LasHeader:
    names = {plain_name(name) for name in others}
    point_format = 8 if "nir" in names else 7 if names >= _COLOURS else 6
    header = laspy.LasHeader(version="1.4", point_format=point_format)
    header.generating_software = "Canopy"
    header.scales = np.full(3, _SCALE)
    if first is not None:
        header.offsets = np.round(np.median(_in_map_units(first), axis=1), -3)
    header.global_encoding.wkt = True
    if (wkt := compound_wkt(frame)) is not None:
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(wkt))
    return header


def _declare_fields(
    header: laspy.LasHeader, others: dict[str, np.ndarray], extra: dict[str, np.dtype]
) -> dict[str, str]:
    """Add the extra dimensions, and say to which dimension each other field goes."""
    standard = {plain_name(each.name): each for each in header.point_format.dimensions}
    kinds, targets = dict(extra), {}
    for name, values in others.items():
        dimension = standard.get(plain_name(name))
        if dimension is not None and _fits(values, dimension):
            targets[name] = dimension.name
        elif name not in extra:
            target = (
                (f"source_{name}" if dimension else name).encode("ascii", "replace")[:32].decode()
            )
            targets[name], kinds[target] = target, np.promote_types(values.dtype, np.uint8)
    header.add_extra_dims([laspy.ExtraBytesParams(name, kind) for name, kind in kinds.items()])
    return targets


def _record(
    header: laspy.LasHeader,
    cloud: PointCloud,
    returns: PointBatch,
    targets: dict[str, str],
    path: Path,
) -> laspy.ScaleAwarePointRecord:
    record = laspy.ScaleAwarePointRecord.zeros(len(cloud), header=header)
    stored = np.round((_in_map_units(cloud) - header.offsets[:, None]) / _SCALE)
    if np.abs(stored).max() >= 2**31:
        raise InputError(
            f"{path.name} cannot hold points over 2,000 km apart. Remove the strays, or split them."
        )
    record["X"], record["Y"], record["Z"] = stored.astype(np.int32)
    record["return_number"] = np.minimum(returns.return_number, 15)
    record["number_of_returns"] = np.minimum(returns.number_of_returns, 15)
    record["classification"], record["withheld"] = cloud.classification, cloud.withheld
    others = _as_in_las(returns)
    for name, target in targets.items():
        values, dimension = others[name], header.point_format.dimension_by_name(target)
        if dimension.is_standard and not _fits(values, dimension):
            warn(f"Some values of {name} do not fit that field of LAS, and are cut to its range.")
            values = np.clip(np.nan_to_num(values), dimension.min, dimension.max)
        record[target] = values.astype(dimension.dtype or np.uint8)
    return record


def _fits(values: np.ndarray, dimension: laspy.DimensionInfo) -> bool:
    if dimension.kind == laspy.DimensionKind.FloatingPoint:
        return True
    values = values.astype(np.float64)
    return bool((values == np.clip(np.round(values), dimension.min, dimension.max)).all())


def _in_map_units(cloud: PointCloud) -> np.ndarray:
    across_m, up_m = cloud.frame.metres_per_unit, cloud.frame.metres_per_z_unit
    return np.array([cloud.x / across_m, cloud.y / across_m, cloud.z / up_m])
