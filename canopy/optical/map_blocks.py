"""Square blocks of cells, anchored on the map so that all tiles cut them alike."""

from dataclasses import dataclass

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.kernels.runtime import in_bands, kernel


@dataclass(frozen=True)
class Blocks:
    """The blocks of `size` by `size` cells that cover a fine grid."""

    fine: Grid
    size: int

    @classmethod
    def of_about(cls, side_m: float, fine: Grid) -> "Blocks":
        return cls(fine, max(1, round(side_m / fine.cell_m)))

    @property
    def offset(self) -> tuple[int, int]:
        return self.fine.first_row % self.size, self.fine.first_col % self.size

    def means(self, values: np.ndarray) -> Raster:
        """Of each block's cells that are not NaN."""
        return Raster(values, self.fine) if self.size == 1 else self._means_of([values])

    def majority(self, cells: np.ndarray) -> np.ndarray:
        return cells if self.size == 1 else self.means(cells).values >= 0.5

    def contrasts(self, values: np.ndarray, lag_cells: int) -> Raster:
        """The mean absolute difference of pairs this far apart either way, by their middles."""
        down, across = np.full((2, *values.shape), np.nan, np.float32)
        for contrasts, lines in ((down, values), (across.T, values.T)):
            differences = np.abs(lines[lag_cells:] - lines[:-lag_cells])
            contrasts[lag_cells // 2 :][: len(differences)] = differences
        return self._means_of([down, across])

    def holding(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The block of each fine row and column."""
        return (rows + self.offset[0]) // self.size, (cols + self.offset[1]) // self.size

    def repeated(self, values: np.ndarray) -> np.ndarray:
        rows, cols = self.holding(np.arange(self.fine.rows), np.arange(self.fine.cols))
        return values.take(cols, axis=1).take(rows, axis=0)

    def enlarged(self, values: np.ndarray) -> np.ndarray:
        """Bilinear interpolation between block centres."""
        if self.size == 1:
            return values
        above, south, before, east = self._neighbours()
        framed = np.pad(np.asarray(values, np.float32), 1, mode="edge")
        lines = framed[above] + south[:, None] * np.diff(framed, axis=0)[above]
        return lines.take(before, axis=1) + east * np.diff(lines).take(before, axis=1)

    def enlarged_labels(self, labels: np.ndarray) -> np.ndarray:
        """Each cell takes the label with most bilinear weight, which rounds off corners."""
        if self.size == 1:
            return labels
        fine = np.empty(self.fine.shape, np.int32)
        framed = np.pad(labels.astype(np.int32, copy=False), 1, mode="edge")
        in_bands(_enlarge_labels, len(fine), framed, *self._neighbours(), fine)
        return fine

    def _neighbours(self) -> list[np.ndarray]:
        """For rows, then columns: the framed block before each cell, and the weight of the next."""
        arrays, halves = [], 2 * self.size
        for cells, before in zip(self.fine.shape, self.offset, strict=True):
            block, half_cells = np.divmod(2 * (np.arange(cells) + before) + 1 + self.size, halves)
            arrays += [block, (half_cells / halves).astype(np.float32)]
        return arrays

    def _means_of(self, layers: list[np.ndarray]) -> Raster:
        totals = sum(self._sums(np.where(np.isnan(each), False, each)) for each in layers)
        counts = sum(self._sums(~np.isnan(each)) for each in layers)
        return self._raster(totals / np.where(counts, counts, np.float32(np.nan)))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        for axis, before in enumerate(self.offset):
            starts = np.arange(-before, values.shape[axis], self.size).clip(0)
            values = np.add.reduceat(values, starts, axis, np.float32)
        return values

    def _raster(self, values: np.ndarray) -> Raster:
        first_row, first_col = self.fine.first_row // self.size, self.fine.first_col // self.size
        rows, cols = values.shape
        cell_m = self.fine.cell_m * self.size
        return Raster(values, Grid(cell_m, first_row, first_col, rows, cols, self.fine.frame))


@kernel
def _enlarge_labels(
    start: int,
    stop: int,
    blocks: np.ndarray,
    above: np.ndarray,
    south: np.ndarray,
    before: np.ndarray,
    east: np.ndarray,
    labels: np.ndarray,
) -> None:
    for row in range(start, stop):
        upper, lower, down = blocks[above[row]], blocks[above[row] + 1], np.float64(south[row])
        for col in range(labels.shape[1]):
            block, right = before[col], east[col]
            corners = upper[block], upper[block + 1], lower[block], lower[block + 1]
            weights = (1 - down) * (1 - right), (1 - down) * right, down * (1 - right), down * right
            best, most = corners[0], 0.0
            for label in corners:
                weight = 0.0
                for corner in range(4):
                    weight += weights[corner] * (corners[corner] == label)
                if weight > most:
                    best, most = label, weight
                if most > 0.5:
                    break
            labels[row, col] = best
