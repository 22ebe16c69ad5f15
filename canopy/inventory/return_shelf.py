"""A survey's packed returns on disk, read back a window at a time."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import TypeVar

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.inventory.packed_returns import SQUARE_M, Columns, Square
from canopy.kernels.runtime import in_threads, limited_threads, thread_count
from canopy.survey.store import Store, StoreWriter, TileStore

_MOST_HELD_RETURNS = 8_000_000
_RETURNS_A_WINDOW = 1_200_000
_WINDOW_SIDES_M = (32, 384)
_MOST_THREADS = 4

Result = TypeVar("Result")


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
class ReturnShelf:
    shelf: TileStore

    @classmethod
    def of(cls, stores: Sequence[Store]) -> "ReturnShelf":
        extents = {
            store: reduce(Bounds.union, (Grid(SQUARE_M, r, c, 1, 1).bounds for r, c, _ in filed))
            for store in stores
            if (filed := store.notes()["squares"])
        }
        return cls(TileStore.of(extents, list(extents.values())))

    def read(self, bounds: Bounds) -> Columns:
        pieces = defaultdict(list)
        for store, filed in self._filed(bounds):
            for name, keys in store.arrays(filed):
                pieces[filed[name][0]].append(keys)
        squares = {
            square: keys[0] if len(keys) == 1 else np.sort(np.concatenate(keys))
            for square, keys in pieces.items()
        }
        return Columns.of(squares, Grid.covering(bounds, 1.0))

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
        for store in map(self.shelf.stores.__getitem__, self.shelf.meeting(bounds)):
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
    rows, cols = (
        np.linspace(0, length, math.ceil(length * tile.cell_m / side_m) + 1).astype(int).tolist()
        for length in tile.shape
    )
    return [
        tile.window(top, left, bottom - top, right - left)
        for top, bottom in pairwise(rows)
        for left, right in pairwise(cols)
    ]
