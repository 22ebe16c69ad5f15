"""LAS, LAZ and COPC files, checked, and decoded by laspy and lazrs a batch at a time.

`laspy.open` fails on odd records that Canopy has no use for, so records are only located here, and
read or copied when they are needed. Its `seek` lands on the wrong point where chunks differ in
size, so chunks (Isenburg 2013) go to lazrs by their place in its table, as in laspy's COPC reader.
Both libraries allocate by whatever a file claims, and a failed allocation in lazrs ends the
process, so no count, size or offset is used before it is checked.
"""

import io
import multiprocessing
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

import laspy
import lazrs
import numpy as np
from laspy import DecompressionSelection as Layers
from laspy.copc import CopcInfoVlr, Entry

from canopy.coordinates import GEOKEY_TAGS, StatedCrs, stated_in_geokeys, stated_in_wkt
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds
from canopy.files import limits
from canopy.files.locations import open_binary
from canopy.io.points.point_source import BATCH_POINTS, PointBatch, PointReader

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
    "legacy_by_return": (("<u4", 5), 111),
    "scales": (("<f8", 3), 131),
    "offsets": (("<f8", 3), 155),
    "extremes": (("<f8", (3, 2)), 179),  # of each axis, the greatest first
    "waveform_start": ("<u8", 227),  # from LAS 1.3
    "evlr_start": ("<u8", 235),  # from LAS 1.4
    "evlr_count": ("<u4", 243),
    "count": ("<u8", 247),
    "by_return": (("<u8", 15), 255),
}
VLR, EVLR = (
    np.dtype([("reserved", "<u2"), ("user", "S16"), ("id", "<u2"), ("size", size), ("text", "S32")])
    for size in ("<u2", "<u8")
)
_HEADER_BYTES = (227, 227, 227, 235, 375, 375)  # by minor version

_CRS_USER, _WKT = "LASF_Projection", 2112
LASZIP_RECORD = ("laszip encoded", 22204)
# A run of points that can be read by itself.
_CHUNK = np.dtype([("start", "i8"), ("bytes", "i8"), ("points", "i8")])

_NEEDED_LAYERS = Layers.XY_RETURNS_CHANNEL | Layers.Z | Layers.CLASSIFICATION | Layers.FLAGS
# Formats 6 to 10 store each field of a chunk as its own layer, and one more for each extra byte.
_LAYERS = {6: 9, 7: 10, 8: 11, 9: 10, 10: 12}
# An intact stream is used to its last byte. Leave one spare for other encoders.
_SPARE_BYTES = 2

COPC_USER = "copc"
_COPC_INFO, _COPC_NODES = (COPC_USER, 1), (COPC_USER, 1000)
_COPC_INFO_BYTES, _COPC_NODE_BYTES = 160, 32

_PLAIN_CHUNK_POINTS = 50_000
_BATCH_BYTES = 2**26
_BLANK_BYTES = 4000  # the whole records in about one disk block
# Writers round the bounds in a header, so points may pass them by this many units.
_BOUNDS_SLACK = 1.0
_LONELY_SQUARE = 10.0  # its side, in the file's units


def damaged(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Copy or download it again.")


def truncated(path: Path, cause: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {cause}. Copy or download it again.")


def has_threads() -> bool:
    """A forked process would wait for ever on the threads that lazrs started in its parent."""
    return multiprocessing.parent_process() is None


def read_at(file: BinaryIO, start: int, size: int, path: Path) -> bytes:
    file.seek(start)
    data = file.read(size)
    if len(data) < size:
        raise truncated(path, f"it ends before byte {start + size:,}")
    return data


@contextmanager
def _library_errors(path: Path, cause: str) -> Iterator[None]:
    try:
        yield
    except (laspy.LaspyException, lazrs.LazrsError, struct.error) as error:
        raise damaged(path, cause) from error
    except BaseException as error:
        # A Rust panic arrives as a BaseException whose class cannot be imported.
        if type(error).__name__ == "PanicException":
            raise damaged(path, cause) from error
        raise


def _check_signature(start: bytes, path: Path) -> None:
    if start.startswith(b"LASF"):
        return
    cause = "it does not start with LASF. Check its suffix, or download it again"
    if not start:
        cause = "it is empty (0 bytes). Copy or download it again"
    for opening, kind in _OTHER_FILES.items():
        if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(opening):
            cause = kind
    raise InputError(f"{path} is not a LAS or LAZ file: {cause}.")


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
    points_start: int
    stored: bytes
    las: laspy.LasHeader
    vlrs: tuple[Record, ...]
    evlrs: tuple[Record, ...]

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

    def data(
        self, file: BinaryIO, key: tuple[str, int], max_bytes: int = limits.MAX_CRS_RECORD_BYTES
    ) -> bytes:
        """The content of the last such record, which supersedes any earlier one, or nothing."""
        for record in reversed(self.vlrs + self.evlrs):
            if record.key == key:
                size = min(record.end - record.data_start, max_bytes)
                return read_at(file, record.data_start, size, self.path)
        return b""


def places_in(stored: bytes) -> Any:
    """Fields to read or set in a copy of a header, its `base`. Those that it lacks are zero."""
    return np.ndarray((), np.dtype(_PLACES), bytearray(stored.ljust(_HEADER_BYTES[-1], b"\0")))


def _read_header(file: BinaryIO, path: Path) -> Header:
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
    return Header(path, file_bytes, points_start, stored, _parsed(stored, path), vlrs, evlrs)


def _standard_part(start: bytes, path: Path) -> bytes:
    _check_signature(start, path)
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
    with _library_errors(path, cause):
        las = laspy.LasHeader.read_from(io.BytesIO(bare.base.ljust(room, b"\0")))
    las.point_count = las.point_count or int(bare["legacy_count"])
    las.are_points_compressed = int(bare["point_format"]) > 0x3F
    scales, offsets = las.scales.tolist(), las.offsets.tolist()
    if not all(limits.MIN_LAS_SCALE <= abs(scale) <= limits.MAX_LAS_SCALE for scale in scales):
        raise damaged(path, f"its coordinate scales are {scales}")
    if not all(abs(offset) < 1e12 for offset in offsets):
        raise damaged(path, f"its coordinate offsets are {offsets}")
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


def _read_crs(file: BinaryIO, header: Header) -> StatedCrs:
    """The form that the header points to, with the other filling its gaps."""
    wkt = header.data(file, (_CRS_USER, _WKT)) or header.data(file, ("liblas", _WKT))
    keys = (header.data(file, (_CRS_USER, tag)) for tag in GEOKEY_TAGS)
    forms = stated_in_geokeys(*keys), stated_in_wkt(wkt.decode("utf-8", "replace"))
    first, second = forms[::-1] if header.las.global_encoding.wkt else forms
    return StatedCrs(first.wkt or second.wkt, first.metres_per_z_unit or second.metres_per_z_unit)


def _read_laz_record(file: BinaryIO, header: Header) -> bytes:
    record, point_format = header.data(file, LASZIP_RECORD), header.las.point_format
    usual = lazrs.LazVlr.new_for_compression(point_format.id, point_format.num_extra_bytes)
    expected = bytes(usual.record_data())
    # A count, then the type, length and coder's version of each group of fields.
    parts = [slice(32, 34), *(slice(at, at + 4) for at in range(34, len(expected), 6))]
    if len(record) < len(expected) or any(record[part] != expected[part] for part in parts):
        raise damaged(header.path, "its LAZ record is missing or does not fit its point format")
    if record[:2] != expected[:2]:
        raise InputError(
            f"{header.path} uses an early or unknown kind of LAZ compression. "
            "Write it again with a current laszip or PDAL."
        )
    return record


def _laz_chunks(file: BinaryIO, header: Header, laz_record: bytes) -> np.ndarray:
    """The file's table of chunks, checked against its header and its size."""
    path, first, point_bytes = header.path, header.points_start + 8, header.las.point_format.size
    if header.las.point_count == 0 and header.points_end <= first + 16:
        return np.zeros(0, _CHUNK)
    table_start = _table_start(file, header)
    table = read_at(file, table_start, min(header.file_bytes - table_start, 2**26), path)
    (chunk_count,) = struct.unpack_from("<I", table, 4)
    if chunk_count > min(limits.MAX_LAZ_CHUNKS, (table_start - first) // point_bytes + 1):
        raise damaged(path, f"it claims {chunk_count:,} chunks of points")
    with _library_errors(path, "its table of chunks does not decode"):
        settings = lazrs.LazVlr(laz_record)
        entries = lazrs.read_chunk_table_only(io.BytesIO(table), settings)
    if sum(size for _, size in entries) > table_start - first or any(
        points >= 2**32 for points, _ in entries
    ):
        raise damaged(path, "its table of chunks does not fit the file")
    chunks = np.array([(0, size, points) for points, size in entries], _CHUNK)
    chunks["start"] = first + np.cumsum(chunks["bytes"]) - chunks["bytes"]
    if not settings.uses_variable_size_chunks():
        chunks = chunks[chunks["bytes"] >= point_bytes]
        left = min(header.las.point_count, 2**62) - settings.chunk_size() * np.arange(len(chunks))
        chunks["points"] = np.minimum(left, settings.chunk_size())
    else:
        chunks = chunks[chunks["points"] > 0]
    _check_counts(chunks["points"], header)
    return chunks


def _table_start(file: BinaryIO, header: Header) -> int:
    (start,) = struct.unpack("<q", read_at(file, header.points_start, 8, header.path))
    if start == -1:  # A writer that could not seek back puts it last.
        (start,) = struct.unpack("<q", read_at(file, header.file_bytes - 8, 8, header.path))
    if not header.points_start + 8 <= start <= header.file_bytes - 8:
        raise truncated(header.path, f"it ends after {header.file_bytes:,} bytes, before its index")
    return int(start)


def _check_counts(points: np.ndarray, header: Header) -> None:
    if points.sum() != header.las.point_count or (points <= 0).any():
        cause = f"its header claims {header.las.point_count:,} points, which is not what it holds"
        raise damaged(header.path, cause)
    if points.max(initial=0) * header.las.point_format.size > limits.MAX_LAZ_CHUNK_BYTES:
        raise InputError(
            f"{header.path} claims {points.max():,} points in one chunk, which is past the limit. "
            "If it is not damaged, write it again with laszip or PDAL."
        )


def _copc_boxes(file: BinaryIO, header: Header) -> dict[int, Bounds]:
    """The extent of each chunk, by its start. Empty without a sound index."""
    info, step = CopcInfoVlr(), float(np.abs(header.las.scales[:2]).max())
    info.parse_record_data(header.data(file, _COPC_INFO).ljust(_COPC_INFO_BYTES, b"\0"))
    if not (header.extent and np.abs([*info.center, info.halfsize]).max() < 1e12):
        return {}
    # An editor that knows only LAZ may keep the index while it moves the points.
    square = Bounds(*info.center[:2].tolist() * 2).padded(info.halfsize + step)
    if square.union(header.extent) != square:
        return {}
    # The pages are read in their order, since damaged links between them may run in a circle.
    pages, size = header.data(file, _COPC_NODES, 2**27), _COPC_NODE_BYTES
    nodes = (Entry.from_bytes(pages[end - size : end]) for end in range(size, len(pages) + 1, size))
    starts = {node.key: node.offset for node in nodes if node.point_count > 0}
    cube = laspy.Bounds(info.center - info.halfsize, info.center + info.halfsize)
    boxes = {at: key.bounds(cube) for key, at in starts.items() if _is_in_octree(key)}
    return {at: Bounds(*box.mins[:2], *box.maxs[:2]).padded(step) for at, box in boxes.items()}


def _is_in_octree(key: Any) -> bool:
    return 0 <= key.level < 32 and all(0 <= at < 2**key.level for at in (key.x, key.y, key.z))


@dataclass(frozen=True, kw_only=True, eq=False)
class LasReader(PointReader):
    """All of a file's chunks, or a range of them. `laz_record` is empty for plain LAS."""

    header: Header
    laz_record: bytes
    chunks: np.ndarray
    is_whole: bool = True
    layers: Layers = _NEEDED_LAYERS

    def with_intensity(self) -> Self:
        return replace(self, layers=self.layers | Layers.INTENSITY)

    def parts(self, max_points: int) -> list[Self]:
        if self.point_count <= max_points:
            return [self]
        return [self._of(run) for run in _runs(self.chunks, max_points)]

    def batches(self, extent: Bounds | None = None, threaded: bool = True) -> Iterator[PointBatch]:
        reader = self
        if extent is not None:
            with open_binary(self.path) as file:
                boxes = _copc_boxes(file, self.header)
            if all(start in boxes for start in self.chunks["start"]):
                is_near = [bool(boxes[at].intersection(extent)) for at in self.chunks["start"]]
                reader = self._of(self.chunks[is_near])
        return (returns for _, returns in reader.records(all_fields=False, threaded=threaded))

    def records(
        self, all_fields: bool, threaded: bool
    ) -> Iterator[tuple[laspy.PackedPointRecord, PointBatch]]:
        """Each batch as records, which the next batch overwrites, and as returns."""
        las = self.header.las
        point_bytes = las.point_format.size
        runs = _runs(self.chunks, min(BATCH_POINTS, _BATCH_BYTES // point_bytes))
        longest = max((run["points"].sum() for run in runs), default=0)
        buffer = np.empty((longest, point_bytes), np.uint8)
        first_returns = 0
        with open_binary(self.path) as file:
            for run in runs:
                records = buffer[: run["points"].sum()]
                self._fill(
                    records, file, run, Layers.all() if all_fields else self.layers, threaded
                )
                points = laspy.PackedPointRecord.from_buffer(records, las.point_format)
                returns = _returns(points, las)
                if Layers.INTENSITY in self.layers:
                    returns = returns._replace(others={"Intensity": np.array(points.intensity)})
                self._check_filled(records, returns)
                self._check_bounds(returns, file, run)
                first_returns += int(np.count_nonzero(returns.return_number == 1))
                yield points, returns
            # Only the header counts the last chunk. The rest are checked if there is cause.
            stated = las.number_of_points_by_return[0]
            is_suspect = self.is_whole and stated not in (0, first_returns)
            self._check_chunks(file, self.chunks if is_suspect else self.chunks[-1:])

    def _of(self, chunks: np.ndarray) -> Self:
        if len(chunks) == len(self.chunks):
            return self
        return replace(self, chunks=chunks, point_count=int(chunks["points"].sum()), is_whole=False)

    def _fill(
        self, records: np.ndarray, file: BinaryIO, run: np.ndarray, layers: Layers, threaded: bool
    ) -> None:
        start = int(run["start"][0])
        data = read_at(file, start, int(run["bytes"].sum()), self.path)
        if not self.laz_record:
            records.reshape(-1)[:] = np.frombuffer(data, np.uint8)
            return
        # lazrs spreads several chunks over every core, and decodes a lone one on this thread.
        for chunks in [run] if threaded and has_threads() else np.split(run, len(run)):
            filled, records = np.split(records, [chunks["points"].sum()])
            first = chunks["start"][0] - start
            part = data[first : first + chunks["bytes"].sum()]
            self._decode(part, chunks, filled.reshape(-1), layers)

    def _decode(self, data: bytes, chunks: np.ndarray, out: np.ndarray, layers: Layers) -> None:
        for chunk in chunks:
            self._layer_sizes(data, int(chunk["start"] - chunks["start"][0]), chunk)
        table, wanted = chunks[["points", "bytes"]].tolist(), layers.to_lazrs()
        with _library_errors(self.path, "its compressed points do not decode"):
            lazrs.decompress_points_with_chunk_table(data, self.laz_record, out, table, wanted)

    def _layer_sizes(self, data: bytes, start: int, chunk: np.void) -> list[int]:
        """A layered chunk opens with one plain point, its point count and each layer's size."""
        point_format = self.header.las.point_format
        if point_format.id not in _LAYERS:
            return []
        layout = struct.Struct(f"<{1 + _LAYERS[point_format.id] + point_format.num_extra_bytes}I")
        if (opening := point_format.size + layout.size) <= chunk["bytes"]:
            count, *sizes = layout.unpack_from(data, start + point_format.size)
            if count == chunk["points"] and opening + sum(sizes) == chunk["bytes"]:
                return sizes
        raise damaged(self.path, "a chunk of points does not agree with its stated size or count")

    def _check_filled(self, records: np.ndarray, returns: PointBatch) -> None:
        """A download that was cut short can leave a file of full length, with zeros in its gaps."""
        if self.laz_record or returns.return_number.all():
            return
        written = np.flatnonzero(np.r_[True, records.any(axis=1), True])
        if (np.diff(written).max() - 1) * records.shape[1] >= _BLANK_BYTES:
            raise truncated(self.path, "a stretch of its points is all zeros")

    def _check_bounds(self, returns: PointBatch, file: BinaryIO, run: np.ndarray) -> None:
        """Points beyond the stated bounds come from a careless writer, or from damage."""
        stated = zip(self.header.las.maxs.tolist(), self.header.las.mins.tolist(), strict=True)
        x_fits, y_fits, z_fits = (
            low - _BOUNDS_SLACK <= values.min() and values.max() <= high + _BOUNDS_SLACK
            for values, (high, low) in zip(returns[:3], stated, strict=True)
        )
        if self.extent is None or (x_fits and y_fits and z_fits):
            return
        self._check_chunks(file, run)
        if not (x_fits and y_fits) and _are_scattered(returns):
            cause = "its points lie far apart and outside its bounds, as with a wrong scale"
            raise damaged(self.path, cause)
        warn(
            f"{self.path} has points outside the bounds in its header. The points are "
            "believed; to mend the header, write the file again."
        )

    def _check_chunks(self, file: BinaryIO, chunks: np.ndarray) -> None:
        """Refuse a chunk that still decodes without its last bytes.

        LAZ has no checksum. But damaged bytes, or a count that is too low, throw the decoder out
        of step with its data, so that it either runs out, which `_decode` sees, or stops early.
        """
        for chunk in chunks if self.laz_record else ():
            data = read_at(file, int(chunk["start"]), int(chunk["bytes"]), self.path)
            out = np.empty(int(chunk["points"]) * self.header.las.point_format.size, np.uint8)
            for shorter in self._shortened(data, chunk):
                table = np.array([(0, len(shorter), chunk["points"])], _CHUNK)
                try:
                    self._decode(shorter, table, out, _NEEDED_LAYERS)
                except InputError:
                    continue
                raise damaged(self.path, "its compressed points do not agree with their count")

    def _shortened(self, data: bytes, chunk: np.void) -> Iterator[bytes]:
        sizes, first = self._layer_sizes(data, 0, chunk), self.header.las.point_format.size + 4
        if not sizes and len(data) > first + 12:
            yield data[:-_SPARE_BYTES]
        for layer, size in enumerate(sizes[:2]):  # x and y, then z
            if size > 8:
                end = first + 4 * len(sizes) + sum(sizes[: layer + 1])
                shorter = bytearray(data[: end - _SPARE_BYTES] + data[end:])
                struct.pack_into("<I", shorter, first + 4 * layer, size - _SPARE_BYTES)
                yield bytes(shorter)


def open_las(path: Path) -> LasReader:
    with open_binary(path) as file:
        header = _read_header(file, path)
        record = _read_laz_record(file, header) if header.las.are_points_compressed else b""
        chunks = _laz_chunks(file, header, record) if record else _plain_chunks(file, header)
        stated = _read_crs(file, header)
        kind = "COPC" if header.data(file, _COPC_INFO) else "LAZ" if record else "LAS"
    count = int(chunks["points"].sum())
    return LasReader(
        path=path,
        format_name=f"{kind} {header.las.version}, point format {header.las.point_format.id}",
        point_count=count,
        extent=header.extent if count else None,
        crs=stated.wkt,
        metres_per_z_unit=stated.metres_per_z_unit,
        header=header,
        laz_record=record,
        chunks=chunks,
    )


def _are_scattered(returns: PointBatch) -> bool:
    """Whether most points have a square to themselves, as in no survey of trees."""
    squares = returns.x // _LONELY_SQUARE + 1j * (returns.y // _LONELY_SQUARE)
    return len(squares) >= 100 and 10 * len(np.unique(squares)) > 9 * len(squares)


def _plain_chunks(file: BinaryIO, header: Header) -> np.ndarray:
    count = _plain_count(file, header)
    step = min(_PLAIN_CHUNK_POINTS, _BATCH_BYTES // header.las.point_format.size)
    firsts = np.arange(0, count, step)
    chunks = np.zeros(len(firsts), _CHUNK)
    chunks["points"] = np.minimum(count - firsts, step)
    chunks["start"] = header.points_start + firsts * header.las.point_format.size
    chunks["bytes"] = chunks["points"] * header.las.point_format.size
    return chunks


def _plain_count(file: BinaryIO, header: Header) -> int:
    """The points that an uncompressed file holds, which a header may understate."""
    claimed, path = header.las.point_count, header.path
    held, left_over = divmod(header.points_end - header.points_start, header.las.point_format.size)
    if held < claimed:
        raise truncated(path, f"its header claims {claimed:,} points, but it holds {held:,}")
    if held == claimed:
        return claimed
    next_start = header.points_start + claimed * header.las.point_format.size
    if not any(read_at(file, next_start, header.las.point_format.size, path)):
        return claimed  # only padding follows
    if left_over:
        raise damaged(path, f"its header claims {claimed:,} points, but more data follows them")
    warn(
        f"{path} holds {held:,} points, though its header claims {claimed:,}. All are read; "
        "check that its writer finished."
    )
    return held


def _runs(chunks: np.ndarray, max_points: int) -> list[np.ndarray]:
    """Adjacent chunks in groups of at most so many points, or of one chunk."""
    firsts, points_so_far, end = [], 0, -1
    for index, (start, size, points) in enumerate(chunks.tolist()):
        if start != end or points_so_far + points > max_points:
            firsts.append(index)
            points_so_far = 0
        points_so_far, end = points_so_far + points, start + size
    return np.split(chunks, firsts[1:]) if firsts else []


def _returns(points: laspy.PackedPointRecord, las: laspy.LasHeader) -> PointBatch:
    x, y, z = (points[axis] * scale for axis, scale in zip("XYZ", las.scales, strict=True))
    for values, offset in zip((x, y, z), las.offsets, strict=True):
        values += offset
    classes, withheld = np.array(points.classification), np.array(points.withheld, bool)
    number, total = np.array(points.return_number), np.array(points.number_of_returns)
    return PointBatch(x, y, z, classes, number, total, withheld)
