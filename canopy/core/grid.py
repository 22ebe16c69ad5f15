"""Where things are: frames, bounds and grids.

Inside Canopy every coordinate and height is in metres. `io` scales by the frame's units on the
way in and back on the way out, so nothing else knows about feet.
"""

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from rasterio import Affine

# An edge this close to a cell border, in cells, lies on it: 0.1 has no exact binary form.
_SNAP_CELLS = 1e-4


@dataclass(frozen=True)
class CrsAndUnits:
    """A CRS as WKT, or None where unknown, and the size of its units on the ground."""

    wkt: str | None = field(default=None, repr=False)
    metres_per_unit: float = 1.0
    metres_per_z_unit: float = 1.0


class Bounds(NamedTuple):
    """A rectangle in metres."""

    west: float
    south: float
    east: float
    north: float

    @property
    def centre(self) -> tuple[float, float]:
        return (self.west + self.east) / 2, (self.south + self.north) / 2

    def scaled(self, factor: float) -> "Bounds":
        return Bounds(*(edge * factor for edge in self))

    def padded(self, margin_m: float) -> "Bounds":
        west, south, east, north = self
        return Bounds(west - margin_m, south - margin_m, east + margin_m, north + margin_m)

    def intersection(self, other: "Bounds") -> "Bounds | None":
        west, south = max(self.west, other.west), max(self.south, other.south)
        east, north = min(self.east, other.east), min(self.north, other.north)
        return Bounds(west, south, east, north) if west < east and south < north else None

    def union(self, other: "Bounds") -> "Bounds":
        west, south = min(self.west, other.west), min(self.south, other.south)
        return Bounds(west, south, max(self.east, other.east), max(self.north, other.north))


@dataclass(frozen=True)
class Grid:
    """A north-up window on the one lattice of square cells that has a corner at (0, 0).

    Lattice column `c` starts at x = c * cell_m and row `r` at y = -r * cell_m, so grids of one
    cell size always line up, and tiles are cut and joined with whole numbers alone.
    """

    cell_m: float
    first_row: int
    first_col: int
    rows: int
    cols: int
    frame: CrsAndUnits = CrsAndUnits()

    @classmethod
    def covering(cls, bounds: Bounds, cell_m: float, frame: CrsAndUnits | None = None) -> "Grid":
        """The smallest grid, of one cell or more, that covers the bounds."""
        first_col = math.floor(bounds.west / cell_m + _SNAP_CELLS)
        first_row = math.floor(-bounds.north / cell_m + _SNAP_CELLS)
        cols = math.ceil(bounds.east / cell_m - _SNAP_CELLS) - first_col
        rows = math.ceil(-bounds.south / cell_m - _SNAP_CELLS) - first_row
        return cls(cell_m, first_row, first_col, max(rows, 1), max(cols, 1), frame or CrsAndUnits())

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def bounds(self) -> Bounds:
        return Bounds(
            self.first_col * self.cell_m,
            -(self.first_row + self.rows) * self.cell_m,
            (self.first_col + self.cols) * self.cell_m,
            -self.first_row * self.cell_m,
        )

    @property
    def transform(self) -> "Affine":
        """From a column and a row to x and y, in the frame's own units, as files have it."""
        from rasterio import Affine

        west, _, _, north, cell = (
            m / self.frame.metres_per_unit for m in (*self.bounds, self.cell_m)
        )
        return Affine(cell, 0, west, 0, -cell, north)

    def window(self, row: int, col: int, rows: int, cols: int) -> "Grid":
        """The grid of the given size that starts at this grid's (row, col)."""
        first_row, first_col = self.first_row + int(row), self.first_col + int(col)
        return replace(self, first_row=first_row, first_col=first_col, rows=rows, cols=cols)

    def windows(self, rows: int, cols: int) -> list["Grid"]:
        """The grid cut into windows of at most this size, row by row."""
        return [
            self.window(row, col, min(rows, self.rows - row), min(cols, self.cols - col))
            for row in range(0, self.rows, rows)
            for col in range(0, self.cols, cols)
        ]

    def padded(self, margin_m: float) -> "Grid":
        cells = math.ceil(margin_m / self.cell_m - _SNAP_CELLS)
        return self.window(-cells, -cells, self.rows + 2 * cells, self.cols + 2 * cells)

    def intersection(self, other: "Grid") -> "Grid | None":
        """The cells shared with a grid of the same cell size."""
        top, left = max(self.first_row, other.first_row), max(self.first_col, other.first_col)
        rows = min(self.first_row + self.rows, other.first_row + other.rows) - top
        cols = min(self.first_col + self.cols, other.first_col + other.cols) - left
        return Grid(self.cell_m, top, left, rows, cols, self.frame) if min(rows, cols) > 0 else None

    def slices_in(self, outer: "Grid") -> tuple[slice, slice]:
        """Where this grid lies in an array on `outer`, which must contain it."""
        row, col = self.first_row - outer.first_row, self.first_col - outer.first_col
        return slice(row, row + self.rows), slice(col, col + self.cols)

    def centres(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of cell centres."""
        x = (cols + (self.first_col + 0.5)) * self.cell_m
        return x, -(rows + (self.first_row + 0.5)) * self.cell_m

    def cells_at(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and column of each position, which may lie outside the grid."""
        rows = np.floor(-y / self.cell_m).astype(np.int64) - self.first_row
        return rows, np.floor(x / self.cell_m).astype(np.int64) - self.first_col

    def holds(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return (rows >= 0) & (rows < self.rows) & (cols >= 0) & (cols < self.cols)


def describe_bounds(bounds: Bounds | np.ndarray, frame: CrsAndUnits) -> str:
    """For messages, in the frame's own coordinates."""
    west, south, east, north = np.asarray(bounds) / frame.metres_per_unit
    return f"x {west:.0f} to {east:.0f}, y {south:.0f} to {north:.0f}"
