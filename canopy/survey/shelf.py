"""The stores of one stage, read as if they were one raster."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.survey.store import LostCheckpointError, Store


@dataclass(frozen=True, eq=False)
class Shelf:
    stores: tuple[Store, ...]
    rectangles: np.ndarray

    @classmethod
    def of(cls, stores: Iterable[Store], bounds: Sequence[Bounds]) -> "Shelf":
        return cls(tuple(stores), np.array(bounds, np.float64).reshape(-1, 4))

    def meeting(self, bounds: Bounds) -> list[int]:
        """The places on the shelf of the stores that overlap the bounds."""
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


def overlapping(rectangles: np.ndarray, bounds: Bounds) -> list[int]:
    west, south, east, north = rectangles.T
    across = (west < bounds.east) & (east > bounds.west)
    return np.flatnonzero(across & (south < bounds.north) & (north > bounds.south)).tolist()


def by_position(tiles: Iterable[Grid]) -> dict[str, Grid]:
    """Tiles under the names of their checkpoints."""
    return {f"{t.first_row}_{t.first_col}_{t.rows}x{t.cols}": t for t in tiles}


def cell_count(tiles: Iterable[Grid]) -> int:
    return sum(tile.rows * tile.cols for tile in tiles)
