"""Points from a LAS, LAZ or COPC file, a batch at a time, as laspy and lazrs decode them."""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Self

import laspy
import lazrs
import numpy as np
from laspy.copc import CopcInfoVlr, HierarchyPage, load_octree_for_query

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds
from canopy.files import limits
from canopy.files.locations import open_binary
from canopy.io.points.las_header import (
    Header,
    damaged,
    library_errors,
    read_at,
    read_crs,
    read_header,
    truncated,
)
from canopy.io.points.point_source import BATCH_POINTS, PointBatch, PointReader

LASZIP_RECORD = ("laszip encoded", 22204)
# A run of points that can be read by itself.
CHUNK = np.dtype([("start", "i8"), ("bytes", "i8"), ("points", "i8")])

_NEEDED_LAYERS = (
    lazrs.SELECTIVE_DECOMPRESS_XY_RETURNS_CHANNEL
    | lazrs.SELECTIVE_DECOMPRESS_Z
    | lazrs.SELECTIVE_DECOMPRESS_CLASSIFICATION
    | lazrs.SELECTIVE_DECOMPRESS_FLAGS
)
# Formats 6 to 10 store each field of a chunk as its own layer, and one more for each extra byte.
_LAYERS = {6: 9, 7: 10, 8: 11, 9: 10, 10: 12}
_ITEMS_START = 32
# An intact stream is used to its last byte. Leave one spare for other encoders.
_SPARE_BYTES = 2

COPC_USER = "copc"
COPC_RECORD = (COPC_USER, 1)

_PLAIN_CHUNK_POINTS = 50_000
_BATCH_BYTES = 2**26
_BLANK_BYTES = 4000  # the whole records in about one disk block
# Writers round the bounds in a header, so points may pass them by this many units.
_BOUNDS_SLACK = 1.0
_LONELY_SQUARE = 10.0  # its side, in the file's units


# The chunks of a LAZ file (Isenburg 2013), which in a COPC file are the nodes of an octree.
# They are handed to lazrs by their place in its table, as laspy's COPC reader does, because `seek`
# lands on the wrong point where chunks differ in size. Each size is checked before lazrs sees it.


@dataclass(frozen=True)
class Codec:
    """How one file is compressed. `layer_count` is 0 where whole points are coded in turn."""

    path: Path
    record: bytes
    point_bytes: int
    layer_count: int
    wanted_layers: int = _NEEDED_LAYERS

    def with_intensity(self) -> "Codec":
        return replace(self, wanted_layers=_NEEDED_LAYERS | lazrs.SELECTIVE_DECOMPRESS_INTENSITY)

    def decode(self, data: bytes, chunks: np.ndarray, out: np.ndarray, all_fields: bool) -> None:
        """Fill `out` with the point records of consecutive chunks."""
        if self.layer_count:
            for chunk in chunks:
                self._layer_sizes(data, int(chunk["start"] - chunks["start"][0]), chunk)
        table = list(zip(chunks["points"].tolist(), chunks["bytes"].tolist(), strict=True))
        layers = lazrs.SELECTIVE_DECOMPRESS_ALL if all_fields else self.wanted_layers
        with library_errors(self.path, "its compressed points do not decode"):
            lazrs.decompress_points_with_chunk_table(
                data, self.record, out, table, lazrs.DecompressionSelection(layers)
            )

    def check_used_up(self, data: bytes, chunk: np.void) -> None:
        """Refuse a chunk that still decodes without its last bytes.

        LAZ has no checksum. But damaged bytes, or a count that is too low, throw the decoder out
        of step with its data, so that it either runs out, which `decode` sees, or stops early.
        """
        if len(data) <= self.point_bytes + 4 * self.layer_count + 16:
            return
        out = np.empty(int(chunk["points"]) * self.point_bytes, np.uint8)
        for shorter in self._shortened(data, chunk):
            table = np.array([(0, len(shorter), chunk["points"])], CHUNK)
            try:
                self.decode(shorter, table, out, all_fields=False)
            except InputError:
                continue
            raise damaged(self.path, "its compressed points do not agree with their count")

    def _shortened(self, data: bytes, chunk: np.void) -> Iterator[bytes]:
        if not self.layer_count:
            yield data[:-_SPARE_BYTES]
            return
        sizes = self._layer_sizes(data, 0, chunk)
        first = self.point_bytes + 4
        for layer in (0, 1):  # x and y, then z
            if sizes[layer] > 8:
                end = first + 4 * self.layer_count + sum(sizes[: layer + 1])
                shorter = bytearray(data[: end - _SPARE_BYTES] + data[end:])
                struct.pack_into("<I", shorter, first + 4 * layer, sizes[layer] - _SPARE_BYTES)
                yield bytes(shorter)

    def _layer_sizes(self, data: bytes, start: int, chunk: np.void) -> list[int]:
        """A chunk opens with one plain point, its point count and the size of each layer."""
        opening = self.point_bytes + 4 + 4 * self.layer_count
        if opening <= chunk["bytes"]:
            layout = f"<{1 + self.layer_count}I"
            count, *sizes = struct.unpack_from(layout, data, start + self.point_bytes)
            if count == chunk["points"] and opening + sum(sizes) == chunk["bytes"]:
                return sizes
        raise damaged(self.path, "a chunk of points does not agree with its stated size or count")


def read_codec(file: BinaryIO, header: Header) -> Codec:
    record = header.data(file, LASZIP_RECORD)
    point_format = header.las.point_format
    extra_bytes = point_format.num_extra_bytes
    usual = lazrs.LazVlr.new_for_compression(point_format.id, extra_bytes).record_data()
    if _item_sizes(record) != _item_sizes(usual):
        raise damaged(header.path, "its LAZ record is missing or does not fit its point format")
    if record[:2] != usual[:2]:
        raise InputError(
            f"{header.path} uses an early or unknown kind of LAZ compression. "
            "Write it again with a current laszip or PDAL."
        )
    layers = _LAYERS.get(point_format.id)
    return Codec(header.path, record, point_format.size, layers + extra_bytes if layers else 0)


def read_chunks(file: BinaryIO, header: Header, codec: Codec) -> np.ndarray:
    """The file's table of chunks, checked against its header and its size."""
    path, first, point_bytes = header.path, header.points_start + 8, codec.point_bytes
    if header.las.point_count == 0 and header.points_end <= first + 16:
        return np.zeros(0, CHUNK)
    table_start = _table_start(file, header)
    table = read_at(file, table_start, min(header.file_bytes - table_start, 2**26), path)
    (chunk_count,) = struct.unpack_from("<I", table, 4)
    if chunk_count > min(limits.MAX_LAZ_CHUNKS, (table_start - first) // point_bytes + 1):
        raise damaged(path, f"it claims {chunk_count:,} chunks of points")
    with library_errors(path, "its table of chunks does not decode"):
        settings = lazrs.LazVlr(codec.record)
        entries = lazrs.read_chunk_table_only(io.BytesIO(table), settings)
    if sum(size for _, size in entries) > table_start - first or any(
        points >= 2**32 for points, _ in entries
    ):
        raise damaged(path, "its table of chunks does not fit the file")
    chunks = np.array([(0, size, points) for points, size in entries], CHUNK)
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


def _item_sizes(record: bytes) -> list[tuple[int, int]] | None:
    """The type and length of each group of fields, without the version of its coder."""
    count = int.from_bytes(record[_ITEMS_START : _ITEMS_START + 2], "little")
    items = record[_ITEMS_START + 2 :][: 6 * count]
    if len(items) != 6 * count:
        return None
    return [(kind, size) for kind, size, _ in struct.iter_unpack("<3H", items)]


def chunks_touching(
    file: BinaryIO, header: Header, chunks: np.ndarray, extent: Bounds
) -> np.ndarray:
    """The chunks that may hold points of the extent: all of them, without a sound index."""
    info, pages = CopcInfoVlr(), _Pages(file, header.file_bytes, set())
    step = float(np.abs(header.las.scales[:2]).max())
    try:
        info.parse_record_data(header.data(file, COPC_RECORD))
        if not _holds_the_points(info, header, step):
            return chunks
        pages.seek(info.hierarchy_root_offset)
        root = HierarchyPage.from_bytes(pages.read(info.hierarchy_root_size))
        nodes = load_octree_for_query(pages, info, root)
    except (struct.error, LookupError):
        return chunks
    boxes = {n.offset: Bounds(*n.bounds.mins[:2], *n.bounds.maxs[:2]) for n in nodes if n.byte_size}
    if not all(start in boxes for start in chunks["start"]):
        return chunks
    return chunks[[bool(boxes[at].padded(step).intersection(extent)) for at in chunks["start"]]]


def _holds_the_points(info: CopcInfoVlr, header: Header, step: float) -> bool:
    """An editor that knows only LAZ may keep the index while it moves the points."""
    cube = Bounds(*info.center[:2].tolist() * 2).padded(info.halfsize + step)
    is_possible = np.abs([*info.center, info.halfsize]).max() < 1e12
    return bool(header.extent and is_possible and cube.union(header.extent) == cube)


@dataclass
class _Pages:
    """The file, for laspy, which would follow a damaged index out of it or round in a circle."""

    file: BinaryIO
    file_bytes: int
    seen: set[int]

    def seek(self, start: int) -> None:
        if start in self.seen or start > self.file_bytes:
            raise LookupError(start)
        self.seen.add(self.file.seek(start))

    def read(self, size: int) -> bytes:
        if not 0 < size <= min(self.file_bytes, 2**27):
            raise LookupError(size)
        return self.file.read(size)


@dataclass(frozen=True, kw_only=True, eq=False)
class LasReader(PointReader):
    """All of a file's chunks, or a range of them. `codec` is None for plain LAS."""

    header: Header
    codec: Codec | None
    chunks: np.ndarray
    is_whole: bool = True
    reads_intensity: bool = False

    def with_intensity(self) -> Self:
        return replace(self, codec=self.codec and self.codec.with_intensity(), reads_intensity=True)

    def parts(self, max_points: int) -> list[Self]:
        if self.point_count <= max_points:
            return [self]
        return [self._of(run) for run in _runs(self.chunks, max_points)]

    def batches(self, extent: Bounds | None = None, threaded: bool = True) -> Iterator[PointBatch]:
        reader = self
        if extent is not None:
            with open_binary(self.path) as file:
                reader = self._of(chunks_touching(file, self.header, self.chunks, extent))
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
                self._fill(records, file, run, all_fields, threaded)
                points = laspy.PackedPointRecord.from_buffer(records, las.point_format)
                returns = _returns(points, las)
                if self.reads_intensity:
                    returns = returns._replace(others={"Intensity": np.array(points.intensity)})
                self._check_filled(records, returns)
                self._check_bounds(returns, file, run)
                first_returns += int(np.count_nonzero(returns.return_number == 1))
                yield points, returns
            # Only the header counts the last chunk. The rest are checked if there is cause.
            is_suspect = self.is_whole and las.number_of_points_by_return[0] not in (
                0,
                first_returns,
            )
            self._check_chunks(file, self.chunks if is_suspect else self.chunks[-1:])

    def _of(self, chunks: np.ndarray) -> Self:
        if len(chunks) == len(self.chunks):
            return self
        return replace(self, chunks=chunks, point_count=int(chunks["points"].sum()), is_whole=False)

    def _fill(
        self, records: np.ndarray, file: BinaryIO, run: np.ndarray, all_fields: bool, threaded: bool
    ) -> None:
        start = int(run["start"][0])
        data = read_at(file, start, int(run["bytes"].sum()), self.path)
        if self.codec is None:
            records.reshape(-1)[:] = np.frombuffer(data, np.uint8)
            return
        # lazrs spreads several chunks over every core, and decodes a lone one on this thread.
        for chunks in [run] if threaded else np.split(run, len(run)):
            filled, records = np.split(records, [chunks["points"].sum()])
            first = chunks["start"][0] - start
            part = data[first : first + chunks["bytes"].sum()]
            self.codec.decode(part, chunks, filled.reshape(-1), all_fields)

    def _check_filled(self, records: np.ndarray, returns: PointBatch) -> None:
        """A download that was cut short can leave a file of full length, with zeros in its gaps."""
        if self.codec is not None or returns.return_number.all():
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
        if self.codec is not None:
            for chunk in chunks:
                data = read_at(file, int(chunk["start"]), int(chunk["bytes"]), self.path)
                self.codec.check_used_up(data, chunk)


def open_las(path: Path) -> LasReader:
    with open_binary(path) as file:
        header = read_header(file, path)
        codec = read_codec(file, header) if header.las.are_points_compressed else None
        chunks = read_chunks(file, header, codec) if codec else _plain_chunks(file, header)
        stated = read_crs(file, header)
    kind = "COPC" if header.find(COPC_RECORD) else "LAZ" if codec else "LAS"
    count = int(chunks["points"].sum())
    return LasReader(
        path=path,
        format_name=f"{kind} {header.las.version}, point format {header.las.point_format.id}",
        point_count=count,
        extent=header.extent if count else None,
        crs=stated.wkt,
        metres_per_z_unit=stated.metres_per_z_unit,
        header=header,
        codec=codec,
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
    chunks = np.zeros(len(firsts), CHUNK)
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
