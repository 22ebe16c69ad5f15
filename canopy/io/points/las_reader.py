"""Points from a LAS, LAZ or COPC file, a batch at a time, as laspy and lazrs decode them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, Self

import laspy
import numpy as np

from canopy.core.errors import warn
from canopy.core.grid import Bounds
from canopy.files.locations import open_binary
from canopy.io.points.las_crs import read_crs
from canopy.io.points.las_header import Header, damaged, read_at, read_header, truncated
from canopy.io.points.laz import CHUNK, COPC_RECORD, Codec, chunks_touching, read_chunks, read_codec
from canopy.io.points.point_source import BATCH_POINTS, PointBatch, PointReader

_PLAIN_CHUNK_POINTS = 50_000
_BATCH_BYTES = 2**26
_BLANK_BYTES = 4000  # the whole records in about one disk block
# Writers round the bounds in a header, so points may pass them by this many units.
_BOUNDS_SLACK = 1.0
_LONELY_SQUARE = 10.0  # its side, in the file's units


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
