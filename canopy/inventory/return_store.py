"""Single returns on disk: packed into eight bytes, filed by map square and read by window."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.kernels.runtime import in_threads, kernel, limited_threads, thread_count
from canopy.survey.store import Store, StoreWriter, TileStore

SQUARE_M = 64
_STEPS, _HEIGHT_STEPS = 512, 256  # to the metre
# From the highest bit: column 12, depth 16, south 9, east 9, is last 1, intensity 16.
_COLUMN, _DEPTH, _SOUTH, _EAST, _LAST = 51, 35, 26, 17, 16
_MOST = 2**16 - 1

Square = tuple[int, int]

_MOST_HELD_RETURNS = 8_000_000
_RETURNS_A_WINDOW = 1_200_000
_WINDOW_SIDES_M = (32, 384)
_MOST_THREADS = 4

Result = TypeVar("Result")


# Single returns, packed into eight bytes each and filed by map square.
# Sorted, a square's keys run column by column and from the top down, whatever order the points
# came in. A return that is stored twice, as where files overlap, counts once.


@dataclass(frozen=True, eq=False)
class ReturnColumns:
    """The returns on a grid of 1 m cells. A cell's run from `first` to `stop`, highest first.

    `east_m` and `south_m` are from the grid's corner, and exact. A return that is not from a tree
    has a height of 0, and only shows where pulses went.
    """

    grid: Grid
    first: np.ndarray
    stop: np.ndarray
    east_m: np.ndarray
    south_m: np.ndarray
    height_m: np.ndarray
    is_last: np.ndarray
    intensity: np.ndarray

    @classmethod
    def of(cls, squares: Mapping[Square, np.ndarray], grid: Grid) -> "ReturnColumns":
        """From the sorted keys of each square."""
        most = sum(map(len, squares.values()))
        first, stop = np.zeros((2, *grid.shape), np.int64)
        places = np.empty((3, most), np.float32)
        is_last, intensity, count = np.empty(most, np.bool_), np.empty(most, np.uint16), 0
        for (row, col), keys in sorted(squares.items()):
            top, left = row * SQUARE_M - grid.first_row, col * SQUARE_M - grid.first_col
            count = _unpack(keys, top, left, count, first, stop, places, is_last, intensity)
        east_m, south_m, height_m = places[:, :count]
        return cls(grid, first, stop, east_m, south_m, height_m, is_last[:count], intensity[:count])

    def xy(self, which: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        west, _, _, north = map(np.float64, self.grid.bounds)
        return west + self.east_m[which], north - self.south_m[which]


def snapped(x: np.ndarray, y: np.ndarray, height_m: np.ndarray) -> tuple[np.ndarray, ...]:
    """As packing and unpacking leave them."""
    east, south = ((np.floor(axis * _STEPS) + 0.5) / _STEPS for axis in (x, -y))
    return east, -south, (_height_steps(height_m) / _HEIGHT_STEPS).astype(np.float32)


def pack(
    x: np.ndarray, y: np.ndarray, height_m: np.ndarray, is_last: np.ndarray, intensity: np.ndarray
) -> Iterator[tuple[Square, np.ndarray]]:
    """The unsorted keys of each square that holds any of the returns."""
    if not len(x):
        return
    keys = (_MOST - _height_steps(height_m)) << _DEPTH | is_last.astype(np.int64) << _LAST
    keys |= np.clip(np.nan_to_num(intensity), 0, _MOST).round().astype(np.int64)
    squares = np.empty(len(x), np.int64)
    _add_places(x, y, keys, squares)
    order = np.argsort(squares, kind="stable")
    squares = squares[order]
    firsts = np.flatnonzero(np.r_[True, squares[1:] != squares[:-1]])
    for square, part in zip(squares[firsts].tolist(), np.split(order, firsts[1:]), strict=True):
        row, col = divmod(square + 2**31, 2**32)
        yield (row, col - 2**31), keys[part]


def _height_steps(height_m: np.ndarray) -> np.ndarray:
    return np.clip(height_m * _HEIGHT_STEPS, 0, _MOST).round().astype(np.int64)


@kernel
def _add_places(x: np.ndarray, y: np.ndarray, keys: np.ndarray, squares: np.ndarray) -> None:
    for i in range(len(keys)):
        south, east = int(np.floor(-y[i] * _STEPS)), int(np.floor(x[i] * _STEPS))
        row, col = south // _STEPS, east // _STEPS
        squares[i] = (row // SQUARE_M << 32) + col // SQUARE_M
        column = row % SQUARE_M * SQUARE_M + col % SQUARE_M
        keys[i] |= column << _COLUMN | south % _STEPS << _SOUTH | east % _STEPS << _EAST


@kernel
def _unpack(
    keys: np.ndarray,
    top: int,
    left: int,
    count: int,
    first: np.ndarray,
    stop: np.ndarray,
    places: np.ndarray,
    is_last: np.ndarray,
    intensity: np.ndarray,
) -> int:
    previous = -1
    for key in keys:
        row, col = top + (key >> _COLUMN) // SQUARE_M, left + (key >> _COLUMN) % SQUARE_M
        if key >> _LAST == previous or not (0 <= row < len(first) and 0 <= col < first.shape[1]):
            continue
        if stop[row, col] == 0:
            first[row, col] = count
        places[0, count] = col + ((key >> _EAST) % _STEPS + 0.5) / _STEPS
        places[1, count] = row + ((key >> _SOUTH) % _STEPS + 0.5) / _STEPS
        places[2, count] = (_MOST - (key >> _DEPTH & _MOST)) / _HEIGHT_STEPS
        is_last[count], intensity[count] = key >> _LAST & 1, key & _MOST
        previous, count = key >> _LAST, count + 1
        stop[row, col] = count
    return count


def file_returns(parts: Iterable[tuple[Square, np.ndarray]], store: StoreWriter) -> None:
    """Notes the row, column and count of each array."""
    held: dict[Square, list[np.ndarray]] = defaultdict(list)
    filed = store.notes["squares"] = []

    def flush() -> None:
        while held:
            square, pieces = held.popitem()
            store.add_array(str(len(filed)), keys := np.sort(np.concatenate(pieces)))
            filed.append([*square, len(keys)])

    count = 0
    for square, keys in parts:
        held[square].append(keys)
        if (count := count + len(keys)) > _MOST_HELD_RETURNS:
            flush()
            count = 0
    flush()


@dataclass(frozen=True)
class ReturnStore:
    tile_store: TileStore

    @classmethod
    def of(cls, stores: Sequence[Store]) -> "ReturnStore":
        extents = {
            store: reduce(Bounds.union, (Grid(SQUARE_M, r, c, 1, 1).bounds for r, c, _ in filed))
            for store in stores
            if (filed := store.notes()["squares"])
        }
        return cls(TileStore.of(extents, list(extents.values())))

    def read(self, bounds: Bounds) -> ReturnColumns:
        pieces = defaultdict(list)
        for store, filed in self._filed(bounds):
            for name, keys in store.arrays(filed):
                pieces[filed[name][0]].append(keys)
        squares = {
            square: keys[0] if len(keys) == 1 else np.sort(np.concatenate(keys))
            for square, keys in pieces.items()
        }
        return ReturnColumns.of(squares, Grid.covering(bounds, 1.0))

    def windows(self, tile: Grid) -> list[Grid]:
        """Even parts of a tile, each with few enough returns to hold in memory."""
        counts = Counter[Square]()
        for _, filed in self._filed(tile.bounds):
            for square, count in filed.values():
                counts[square] += count
        side_m = SQUARE_M * math.sqrt(_RETURNS_A_WINDOW / max(counts.values(), default=1))
        return split(tile, np.clip(side_m, *_WINDOW_SIDES_M))

    def _filed(self, bounds: Bounds) -> Iterator[tuple[Store, dict[str, tuple[Square, int]]]]:
        near = Grid.covering(bounds, SQUARE_M)
        for store in map(self.tile_store.stores.__getitem__, self.tile_store.meeting(bounds)):
            filed = {
                str(number): ((row, col), count)
                for number, (row, col, count) in enumerate(store.notes()["squares"])
                if near.holds(row - near.first_row, col - near.first_col)
            }
            yield store, filed


def in_few_threads(work: Callable[[Grid], Result], windows: list[Grid]) -> list[Result]:
    """Each holds a window's returns, so memory would otherwise grow with the cores."""
    with limited_threads(min(thread_count(), _MOST_THREADS)):
        return in_threads(work, windows)


def split(tile: Grid, side_m: float) -> list[Grid]:
    counts = (math.ceil(length * tile.cell_m / side_m) for length in tile.shape)
    return tile.windows(
        *(math.ceil(n / count) for n, count in zip(tile.shape, counts, strict=True))
    )
