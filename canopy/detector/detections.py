"""From the networks' maps to detections: a place, a box and a score for each."""

from typing import NamedTuple

import numpy as np

from canopy.core.grid import Grid
from canopy.core.trees import Treetops
from canopy.detector.crown_maps import CrownMaps
from canopy.detector.outputs import FAST_VERSION, SIDE_UNIT_CELLS, VERSION
from canopy.kernels.boxes import most_overlapped
from canopy.segment import local_maxima

MAX_RADIUS_CELLS = 32
# In doubt, a network draws every crown nearer to the usual size than it is.
_TRUE_SIDE_CELLS, _SIZE_CONTRAST = 4.5, {FAST_VERSION: 0.15, VERSION: 0.05}
_STEPS = np.array(list(np.ndindex(3, 3))).T[..., None] - 1


class Detections(NamedTuple):
    """`sides` are the cells from the centre of each of `cells` to the west, north, east, south."""

    cells: Treetops
    sides: np.ndarray
    scores: np.ndarray

    def select(self, keep: np.ndarray) -> "Detections":
        cells = Treetops(self.cells.rows[keep], self.cells.cols[keep])
        return Detections(cells, self.sides[:, keep], self.scores[keep])


def non_max_suppression(maps: CrownMaps, min_score: float, max_overlap: float) -> Detections:
    """The peaks of the centre map. Where two boxes mostly overlap, the lower-scoring is dropped."""
    peaks = local_maxima(maps.centre, 0.0, maps.centre.values >= min_score)
    found = Detections(peaks, _sides(maps, peaks), maps.centre.values[peaks].astype(np.float64))
    return found.select(most_overlapped(*peaks, found.sides, found.scores) <= max_overlap)


def crowns_at(maps: CrownMaps, tops: Treetops, grid: Grid) -> Detections:
    """The crowns that the networks expect around given cells of `grid`."""
    cells, offsets = _same_places(tops, grid, maps.centre.grid)
    ratio = maps.centre.grid.cell_m / grid.cell_m
    sides = ((_sides(maps, cells) + offsets) * ratio).clip(0.5)
    return Detections(tops, sides, maps.centre.values[cells])


def moved_onto(crowns: Detections, source: Grid, target: Grid) -> Detections:
    cells, offsets = _same_places(crowns.cells, source, target)
    sides = crowns.sides * (source.cell_m / target.cell_m) - offsets
    return Detections(cells, sides.clip(0.5), crowns.scores)


def _same_places(cells: Treetops, source: Grid, target: Grid) -> tuple[Treetops, np.ndarray]:
    """The target's cells under these, and what turns sides from their centres into ours."""
    ratio = source.cell_m / target.cell_m
    down = (source.first_row + cells.rows + 0.5) * ratio
    across = (source.first_col + cells.cols + 0.5) * ratio
    rows = (np.floor(down).astype(np.int64) - target.first_row).clip(0, target.rows - 1)
    cols = (np.floor(across).astype(np.int64) - target.first_col).clip(0, target.cols - 1)
    south, east = down - (target.first_row + rows + 0.5), across - (target.first_col + cols + 0.5)
    return Treetops(rows, cols), np.array([east, south, -east, -south])


def _sides(maps: CrownMaps, cells: Treetops) -> np.ndarray:
    """The mean of the boxes of each cell and its eight neighbours, weighted by their scores."""
    grid, (down, across) = maps.centre.grid, _STEPS
    rows, cols = cells.rows + down, cells.cols + across
    is_on_grid = grid.holds(rows, cols)
    rows, cols = rows.clip(0, grid.rows - 1), cols.clip(0, grid.cols - 1)
    weights = np.nan_to_num(maps.centre.values[rows, cols] * is_on_grid).astype(np.float64) ** 2
    sides = SIDE_UNIT_CELLS * np.exp(maps.log_sides[:, rows, cols].astype(np.float64).clip(-4, 3))
    sides += np.array([-across, -down, across, down])
    mean = (sides * weights).sum(axis=1) / np.maximum(weights.sum(axis=0), 1e-30)
    mean = mean.clip(0.5)
    return (mean * (mean.mean(axis=0) / _TRUE_SIDE_CELLS) ** _SIZE_CONTRAST[maps.version]).clip(
        0.5, MAX_RADIUS_CELLS
    )
