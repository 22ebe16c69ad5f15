"""From the networks' maps to detections: a place, a box and a score for each."""

from typing import NamedTuple

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.core.trees import Treetops
from canopy.detector.crown_maps import CrownMaps
from canopy.detector.outputs import FAST_VERSION, SIDE_UNIT_CELLS, VERSION
from canopy.kernels.boxes import most_overlapped
from canopy.segment import local_maxima

MAX_RADIUS_CELLS = 32
# In doubt, a network draws every crown nearer to the usual size than it is.
_TRUE_SIDE_CELLS, _SIZE_CONTRAST = 4.5, {FAST_VERSION: 0.15, VERSION: 0.05}
# Trees that the heights show to be distinct need only this share of the usual spacing.
_DISTINCT_SPACING, _SUMMIT_REACH_CELLS, _SLENDER_RATIO = 1 / 3, 3, 0.25
_STEPS = np.array(list(np.ndindex(3, 3))).T[..., None] - 1


class Detections(NamedTuple):
    """`sides` are the cells from the centre of each of `cells` to the west, north, east, south."""

    cells: Treetops
    sides: np.ndarray
    scores: np.ndarray

    def select(self, keep: np.ndarray) -> "Detections":
        cells = Treetops(self.cells.rows[keep], self.cells.cols[keep])
        return Detections(cells, self.sides[:, keep], self.scores[keep])


def non_max_suppression(
    maps: CrownMaps, min_score: float, max_overlap: float, heights_m: Raster | None = None
) -> Detections:
    """The peaks of the centre map. Where two boxes mostly overlap, the lower-scoring is dropped.

    It may overlap further if `heights_m`, on the maps' grid, show that it is no limb of the other.
    """
    peaks = local_maxima(maps.centre, 0.0, maps.centre.values >= min_score)
    found = Detections(peaks, _sides(maps, peaks), maps.centre.values[peaks].astype(np.float64))
    overlaps = most_overlapped(*peaks, found.sides, found.scores)
    is_kept = overlaps <= max_overlap
    if heights_m is not None:
        is_in_doubt = ~is_kept & (1 - overlaps >= _DISTINCT_SPACING * (1 - max_overlap))
        if maps.image_weight is not None:  # An image tells close trees apart better.
            is_in_doubt &= ~(maps.image_weight.values[peaks] > 0.5)
        is_kept[is_in_doubt] = _are_distinct(found.select(is_in_doubt), heights_m)
    return found.select(is_kept)


def _are_distinct(found: Detections, heights_m: Raster) -> np.ndarray:
    """Which stand on a summit of their own, or are slender, as trees in a close stand are."""
    steps = np.indices([2 * _SUMMIT_REACH_CELLS + 1] * 2).reshape(2, -1, 1) - _SUMMIT_REACH_CELLS
    rows = (found.cells.rows + steps[0]).clip(0, heights_m.grid.rows - 1)
    cols = (found.cells.cols + steps[1]).clip(0, heights_m.grid.cols - 1)
    around_m, is_top = np.nan_to_num(heights_m.values[rows, cols]), abs(steps).max(axis=(0, 2)) <= 1
    top_m = around_m[is_top].max(axis=0)
    width_m = 2 * found.sides.mean(axis=0) * heights_m.grid.cell_m
    return (top_m > around_m[~is_top].max(axis=0)) | (width_m < _SLENDER_RATIO * top_m)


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
