"""One finished piece of work on disk: compressed arrays, then a ZIP that holds their index.

A store appears whole or not at all, so its presence is the checkpoint that a resumed run trusts.
Every part has a checksum, so what a power cut has spoilt is seen when it is read, and made again.
"""

import json
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from canopy.core.errors import CanopyError
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.files.atomic import flush_to_disk
from canopy.kernels.byte_planes import from_planes, to_planes
from canopy.survey.tiling import overlapping
from canopy.survey.workspace import DRAFT

# Beside the stages' folders: the files that tasks have made for the user.
RESULTS = "results"
# A neighbour reads only the blocks that its halo touches.
_BLOCK_CELLS = 256
_INDEX = "index.json"


class LostCheckpointError(CanopyError):
    """Stores are damaged, or were emptied before they turned out to be needed."""

    def __init__(self, *paths: Path) -> None:
        super().__init__(*paths)
        self.paths = paths

    def __str__(self) -> str:
        return f"{self.paths[0]} does not read back as written. Check the disk, then --resume."


class StoreWriter:
    def __init__(self, file: BinaryIO, folder: Path) -> None:
        self.notes: dict[str, Any] = {}
        self.blocks: dict[str, list[tuple[float, int, int, int, int]]] = {}
        self.arrays: dict[str, tuple[Any, ...]] = {}
        self._file, self._folder = file, folder

    def add_array(self, name: str, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values)
        packed = pa.Codec("zstd", 1).compress(to_planes(values), asbytes=True)
        kind = np.lib.format.dtype_to_descr(values.dtype)
        self.arrays[name] = self._file.tell(), len(packed), zlib.crc32(packed), kind, values.shape
        self._file.write(packed)

    def add_raster(self, layer: str, raster: Raster) -> None:
        blocks = self.blocks.setdefault(layer, [])
        for grid in raster.grid.windows(_BLOCK_CELLS, _BLOCK_CELLS):
            self.add_array(f"{layer}/{len(blocks)}", raster.values[grid.slices_in(raster.grid)])
            blocks.append((grid.cell_m, grid.first_row, grid.first_col, grid.rows, grid.cols))

    def result(self, name: str) -> Path:
        """Where to write a file that goes to `RESULTS` under this name, if the task ends well."""
        self._folder.mkdir(exist_ok=True)
        (self._folder / name).parent.mkdir(parents=True, exist_ok=True)
        return self._folder / name


@dataclass(frozen=True)
class Store:
    path: Path

    @property
    def finished(self) -> bool:
        """Not so if the task noted that it `lacks` other stores."""
        try:
            sizes = self._index()["results"].items()
            is_whole = all((self._results / name).stat().st_size == size for name, size in sizes)
            return is_whole and "lacks" not in self.notes()
        except (LostCheckpointError, FileNotFoundError, KeyError):  # Version 1 lacks that key.
            return False

    @contextmanager
    def writing(self) -> Iterator[StoreWriter]:
        # A worker given up for lost may still be writing, so each draft has its own name.
        # It is short, since Windows limits a path to 260 characters.
        folder = self.path.with_name(secrets.token_hex(4) + DRAFT)
        folder.mkdir()
        try:
            with (folder / "store").open("wb") as file:
                writer = StoreWriter(file, folder / "out")
                yield writer
                index = {"notes": writer.notes, "blocks": writer.blocks, "arrays": writer.arrays}
                index["results"] = self._deliver(folder / "out")
                with zipfile.ZipFile(file, "w") as archive:
                    archive.writestr(_INDEX, json.dumps(index, default=lambda value: value.item()))
            (folder / "store").replace(self.path)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def notes(self) -> dict[str, Any]:
        return self._index()["notes"]

    def array(self, name: str) -> np.ndarray:
        return self.arrays([name])[0][1]

    def arrays(self, names: Iterable[str]) -> list[tuple[str, np.ndarray]]:
        with self._reading() as read:
            return [(name, read(name)) for name in names]

    def paste(self, layer: str, into: Raster, merge: Callable[..., Any] = np.copyto) -> None:
        """Call `merge(target, source)` wherever a block of the layer meets `into`."""
        top, left = into.grid.first_row, into.grid.first_col
        bottom, right = top + into.grid.rows, left + into.grid.cols
        with self._reading() as read:
            for number, place in enumerate(self._index()["blocks"].get(layer, [])):
                _, row, col, rows, cols = place
                if top - rows < row < bottom and left - cols < col < right:
                    block, values = Grid(*place), read(f"{layer}/{number}")
                    shared = into.grid.intersection(block)
                    assert shared is not None
                    merge(into.values[shared.slices_in(into.grid)], values[shared.slices_in(block)])

    def empty(self) -> None:
        """Free the room of the arrays. The notes stay, and so the task still counts as done."""
        if not self.is_emptied:
            notes = self.notes()
            with self.writing() as writer:
                writer.notes = notes | {"emptied": True}

    @property
    def is_emptied(self) -> bool:
        return "emptied" in self.notes()

    @property
    def _results(self) -> Path:
        return self.path.parents[1] / RESULTS

    def _deliver(self, folder: Path) -> dict[str, int]:
        """Results have no checksum, so they reach the disk before the store vouches for them."""
        sizes = {}
        for file in list(filter(Path.is_file, folder.rglob("*"))):
            name = file.relative_to(folder).as_posix()
            sizes[name] = file.stat().st_size
            flush_to_disk(file)
            (self._results / name).parent.mkdir(parents=True, exist_ok=True)
            file.replace(self._results / name)
        return sizes

    def _index(self) -> dict[str, Any]:
        try:
            status = self.path.stat()
        except FileNotFoundError:
            raise LostCheckpointError(self.path) from None
        return _read_index(self.path, status.st_ino, status.st_size, status.st_mtime_ns)

    @contextmanager
    def _reading(self) -> Iterator[Callable[[str], np.ndarray]]:
        index = self._index()
        if "emptied" in index["notes"]:
            raise LostCheckpointError(self.path)

        def read(name: str) -> np.ndarray:
            start, size, checksum, kind, shape = index["arrays"][name]
            file.seek(start)
            if zlib.crc32(packed := file.read(size)) != checksum:
                raise LostCheckpointError(self.path)
            return _unpacked(packed, np.empty(shape, np.lib.format.descr_to_dtype(kind)))

        with self.path.open("rb") as file:
            yield read


def _unpacked(packed: bytes, values: np.ndarray) -> np.ndarray:
    planes = pa.Codec("zstd").decompress(packed, values.nbytes, asbytes=True)
    return from_planes(np.frombuffer(planes, np.uint8), values)


@lru_cache(maxsize=32)
def _read_index(path: Path, *stamp: int) -> dict[str, Any]:
    with path.open("rb") as file:
        try:
            return json.loads(zipfile.ZipFile(file).read(_INDEX))
        except Exception as error:  # A damaged ZIP can raise almost anything.
            raise LostCheckpointError(path) from error


@dataclass(frozen=True, eq=False)
class TileStore:
    """The stores of one stage, read as if they were one raster."""

    stores: tuple[Store, ...]
    rectangles: np.ndarray

    @classmethod
    def of(cls, stores: Iterable[Store], bounds: Sequence[Bounds]) -> "TileStore":
        return cls(tuple(stores), np.array(bounds, np.float64).reshape(-1, 4))

    def meeting(self, bounds: Bounds) -> list[int]:
        """The indices of the stores that overlap the bounds."""
        return overlapping(self.rectangles, bounds)

    def read(
        self, layer: str, grid: Grid, fill: np.generic, merge: Callable[..., Any] = np.copyto
    ) -> Raster:
        """The layer on `grid`, with `fill`, whose type it takes, where no store has it."""
        raster = Raster(np.full(grid.shape, fill), grid)
        lost: list[Path] = []
        for place in self.meeting(grid.bounds):
            try:
                self.stores[place].paste(layer, raster, merge)
            except LostCheckpointError as error:
                lost += error.paths
        if lost:
            raise LostCheckpointError(*lost)
        return raster


def keep_higher(target: np.ndarray, source: np.ndarray) -> None:
    """A `merge` for stores that overlap."""
    np.maximum(target, source, out=target)


def by_position(tiles: Iterable[Grid]) -> dict[str, Grid]:
    """Tiles under the names of their checkpoints."""
    return {f"{t.first_row}_{t.first_col}_{t.rows}x{t.cols}": t for t in tiles}


def cell_count(tiles: Iterable[Grid]) -> int:
    return sum(tile.rows * tile.cols for tile in tiles)
