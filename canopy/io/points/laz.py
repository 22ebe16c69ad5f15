"""The chunks of a LAZ file (Isenburg 2013), which in a COPC file are the nodes of an octree.

They are handed to lazrs by their place in its table, as laspy's COPC reader does, because `seek`
lands on the wrong point where chunks differ in size. Each size is checked before lazrs sees it.
"""

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import lazrs
import numpy as np
from laspy.copc import CopcInfoVlr, HierarchyPage, load_octree_for_query

from canopy.core.errors import InputError
from canopy.core.grid import Bounds
from canopy.files import limits
from canopy.io.points.las_header import Header, damaged, library_errors, read_at, truncated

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
