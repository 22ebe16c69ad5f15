"""Writing a cloud again with new classes or fields: the same points, in the same order."""

import errno
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import laspy
import lazrs
import numpy as np
from numpy.typing import DTypeLike

from canopy.coordinates import compound_wkt
from canopy.core.errors import InputError, warn
from canopy.core.grid import CrsAndUnits
from canopy.core.points import PointCloud
from canopy.files.atomic import atomic_write
from canopy.files.locations import open_binary
from canopy.files.paths import PathLike
from canopy.files.text import plain_name
from canopy.io.points.las_header import VLR, Header, Record, places_in, read_at
from canopy.io.points.las_reader import COPC_USER, LASZIP_RECORD, LasReader
from canopy.io.points.point_source import PointBatch, PointSource
from canopy.io.points.point_survey import LAS_SUFFIXES, open_points

EXTRA_BYTES_RECORD = ("LASF_Spec", 4)

_DESCRIPTOR = np.dtype(
    [("reserved", "V2"), ("type", "u1"), ("options", "u1"), ("name", "S32"), ("rest", "V156")]
)
# Types 1 to 10. Types 11 to 30 are pairs and triples of these, and type 0 is plain bytes.
_TYPES = [np.dtype(f"<{code}") for code in "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8".split()]  # noqa: SIM905
# The length of plain bytes is kept in `options`, where laspy takes higher bits for flags.
_MAX_PLAIN_BYTES = 7

_COPY_BYTES = 2**24
_COMPRESSED_BIT = 0x80

Batch = tuple[PointCloud, PointBatch, dict[str, np.ndarray]]

_SCALE = 0.001
_COLOURS = {"red", "green", "blue"}
_WEEK_S = 604_800
_PDAL_NAMES = {"ScanChannel": "scanner_channel", "Infrared": "nir"}
_SCAN_ANGLE_STEP_DEG = 0.006

Change = Callable[[PointCloud], dict[str, np.ndarray]]


@dataclass(frozen=True, eq=False)
class Layout:
    """New records: the `kept` bytes of the old ones, then the `added` fields."""

    kept: np.ndarray
    added: dict[str, np.dtype]
    descriptors: bytes

    @property
    def point_bytes(self) -> int:
        return len(self.kept) + sum(kind.itemsize for kind in self.added.values())

    def pack(self, old: np.ndarray, values: dict[str, np.ndarray]) -> np.ndarray:
        new = np.empty((len(old), self.point_bytes), np.uint8)
        start = len(self.kept)
        new[:, :start] = old if start == old.shape[1] else old[:, self.kept]
        for name, kind in self.added.items():
            new[:, start : start + kind.itemsize].view(kind)[:, 0] = values[name]
            start += kind.itemsize
        return new


def layout_with(header: Header, described: bytes, extra: dict[str, np.dtype]) -> Layout:
    """The layout with these fields added, each in place of any old one of its name."""
    added = {name: np.dtype(kind).newbyteorder("<") for name, kind in extra.items()}
    start, point_bytes = header.las.point_format.num_standard_bytes, header.las.point_format.size
    kept, descriptors = list(range(start)), []
    for old in np.frombuffer(described, _DESCRIPTOR, len(described) // _DESCRIPTOR.itemsize):
        end = start + _size(old)
        if end > point_bytes:
            break
        if old["name"].split(b"\0")[0].decode("latin-1") not in added:
            kept += range(start, end)
            descriptors.append(old.tobytes())
        start = end
    # Bytes that were never described must be now, or readers would look there for the new fields.
    for first in range(start, point_bytes, _MAX_PLAIN_BYTES):
        size = min(point_bytes - first, _MAX_PLAIN_BYTES)
        kept += range(first, first + size)
        descriptors.append(_descriptor(f"unnamed_{first}", 0, size))
    descriptors += [_descriptor(name, _TYPES.index(kind) + 1, 0) for name, kind in added.items()]
    return Layout(np.array(kept), added, b"".join(descriptors))


def _size(descriptor: np.void) -> int:
    if descriptor["type"] == 0:
        return int(descriptor["options"])
    repeats, kind = divmod(int(descriptor["type"]) - 1, len(_TYPES))
    return (repeats + 1) * _TYPES[kind].itemsize


def _descriptor(name: str, kind: int, options: int) -> bytes:
    descriptor = np.zeros((), _DESCRIPTOR)
    descriptor["name"], descriptor["type"], descriptor["options"] = name.encode(), kind, options
    return descriptor.tobytes()


def write_copy(
    source: BinaryIO,
    target: BinaryIO,
    header: Header,
    layout: Layout,
    batches: Iterable[np.ndarray],
    compress: bool,
    threaded: bool,
) -> None:
    """COPC comes out as plain LAZ, since its index holds the old places of the points."""
    fields, point_format = places_in(header.stored), header.las.point_format
    header_bytes = int(fields["header_bytes"])
    extra_bytes = layout.point_bytes - point_format.num_standard_bytes
    codec = lazrs.LazVlr.new_for_compression(point_format.id, extra_bytes) if compress else None
    new_vlrs = {EXTRA_BYTES_RECORD: layout.descriptors} if layout.added else {}
    if codec is not None:
        new_vlrs[LASZIP_RECORD] = bytes(codec.record_data())

    def is_kept(record: Record) -> bool:
        return record.key not in (LASZIP_RECORD, *new_vlrs) and record.key[0] != COPC_USER

    def copy(start: int, end: int) -> None:
        for first in range(start, end, _COPY_BYTES):
            target.write(read_at(source, first, min(end - first, _COPY_BYTES), header.path))

    copy(0, header_bytes)
    vlrs = list(filter(is_kept, header.vlrs))
    for record in vlrs:
        copy(record.start, record.end)
    for (user, number), data in new_vlrs.items():
        target.write(np.array((0, user, number, len(data), ""), VLR).tobytes() + data)
    copy(header.vlrs[-1].end if header.vlrs else header_bytes, header.points_start)
    fields["vlr_count"], fields["points_start"] = len(vlrs) + len(new_vlrs), target.tell()

    count = _write_points(target, batches, codec, threaded)
    fields["point_format"] = point_format.id | (_COMPRESSED_BIT if compress else 0)
    fields["point_bytes"] = layout.point_bytes
    if count != header.las.point_count:
        fields["count"] = count
        fields["legacy_count"] = count if point_format.id < 6 and count < 2**32 else 0

    evlrs = list(filter(is_kept, header.evlrs))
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


def _write_points(
    target: BinaryIO, batches: Iterable[np.ndarray], codec: "lazrs.LazVlr | None", threaded: bool
) -> int:
    count = 0
    compressor_class = lazrs.ParLasZipCompressor if threaded else lazrs.LasZipCompressor
    try:
        compressor = None if codec is None else compressor_class(target, codec)
        if compressor is not None:
            compressor.reserve_offset_to_chunk_table()
        write = target.write if compressor is None else compressor.compress_many
        for records in batches:
            write(records.reshape(-1).data)
            count += len(records)
        if compressor is not None:
            compressor.done()
    except lazrs.LazrsError as error:
        raise OSError(errno.EIO, f"The points could not be written: {error}") from error
    target.seek(0, 2)
    return count


def write_new(
    path: Path,
    batches: Iterable[Batch],
    frame: CrsAndUnits,
    extra: dict[str, np.dtype],
    compress: bool,
    has_standard_time: bool,
) -> None:
    """Other fields go to the standard field of their name if they fit it, else to extra bytes."""
    remaining = iter(batches)
    first = next(remaining, None)
    others = {} if first is None else _as_in_las(first[1])
    header = _header(frame, first[0] if first else None, others)
    times_s = [values for name, values in others.items() if plain_name(name) == "gpstime"]
    if has_standard_time or any(np.any((each < 0) | (each > 2 * _WEEK_S)) for each in times_s):
        header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    targets = _declare_fields(header, others, extra)
    with laspy.open(path, "w", header=header, do_compress=compress) as writer:
        for batch in chain([first] if first else [], remaining):
            writer.write_points(_record(header, batch, targets, path))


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
    header: laspy.LasHeader, batch: Batch, targets: dict[str, str], path: Path
) -> laspy.ScaleAwarePointRecord:
    cloud, returns, changes = batch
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
    for name, values in changes.items():
        record[name] = values
    return record


def _fits(values: np.ndarray, dimension: laspy.DimensionInfo) -> bool:
    if dimension.kind == laspy.DimensionKind.FloatingPoint:
        return True
    values = values.astype(np.float64)
    return bool((values == np.clip(np.round(values), dimension.min, dimension.max)).all())


def _in_map_units(cloud: PointCloud) -> np.ndarray:
    across_m, up_m = cloud.frame.metres_per_unit, cloud.frame.metres_per_z_unit
    return np.array([cloud.x / across_m, cloud.y / across_m, cloud.z / up_m])


def rewrite_points(
    source: PointSource | PathLike,
    out: Path,
    change: Change,
    extra: Mapping[str, DTypeLike] | None = None,
    *,
    threaded: bool = True,
) -> None:
    """Write LAS or LAZ, by the suffix of `out`, with the values that `change` gives each chunk.

    `change` returns each field of `extra`, and may return "classification". A LAS source keeps
    every other byte of its points and records; any other source becomes LAS 1.4.
    """
    if out.suffix.lower() not in LAS_SUFFIXES:
        raise InputError(f"{out} is not the name of a point file. End it in .laz or .las.")
    if not isinstance(source, PointSource):
        (source,) = open_points(source).sources
    kinds = {name: np.dtype(kind) for name, kind in (extra or {}).items()}
    compress = out.suffix.lower() == ".laz"
    with atomic_write(out) as draft:
        if isinstance(source.reader, LasReader):
            _copy(source, source.reader, draft, change, kinds, compress, threaded)
        else:
            _convert(source, draft, change, kinds, compress)


def _copy(
    source: PointSource,
    reader: LasReader,
    draft: Path,
    change: Change,
    extra: dict[str, np.dtype],
    compress: bool,
    threaded: bool,
) -> None:
    header = reader.header

    def batches() -> Iterator[np.ndarray]:
        for points, returns in reader.records(all_fields=True, threaded=threaded):
            values = change(source.cloud_of(returns))
            if "classification" in values:
                points["classification"] = values["classification"]
            yield layout.pack(points.array.view(np.uint8).reshape(len(points), -1), values)

    with open_binary(reader.path) as file, draft.open("wb") as target:
        layout = layout_with(header, header.data(file, EXTRA_BYTES_RECORD), extra)
        write_copy(file, target, header, layout, batches(), compress, threaded)


def _convert(
    source: PointSource, draft: Path, change: Change, extra: dict[str, np.dtype], compress: bool
) -> None:
    clouds = ((source.cloud_of(returns), returns) for returns in source.batches())
    batches = ((cloud, returns, change(cloud)) for cloud, returns in clouds)
    write_new(draft, batches, source.frame, extra, compress, source.reader.has_standard_time)
