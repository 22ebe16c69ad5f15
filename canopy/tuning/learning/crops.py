"""Turned, flipped and scaled crops of a sample, and the maps that a network should give."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import maximum_filter, minimum_filter
from torch.nn import functional

from canopy.core.grid import Grid
from canopy.tuning.learning.samples import TrainingSample

_LEAST_VISIBLE_SHARE = 0.25
_TREE_HEIGHT_M = 1.5
_USUAL_SPREAD_CELLS = 1.2
_USUAL_CELLS_A_TREE = 150
# How far out in its box a cell is surely in the crown, and surely not, if drawn and if guessed.
_DRAWN_RIM, _GUESSED_RIM = (0.8, 1.12), (0.5, 1.7)
_BORDER = 0.3
_SQUARENESS = 2.4  # 2 would be an ellipse


@dataclass(frozen=True, eq=False)
class Crop:
    """A square of `side` cells. `to_map` takes (column, row) from its middle to metres."""

    side: int
    middle: np.ndarray
    to_map: np.ndarray

    @classmethod
    def random(cls, sample: TrainingSample, side: int, cell_m: float, random: Generator) -> "Crop":
        # Boxes stay exact only under quarter turns.
        is_square = random.random() < 0.6
        angle = random.integers(4) * np.pi / 2 if is_square else random.uniform(0, 2 * np.pi)
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
        to_map = turn * cell_m * random.lognormal(0, 0.05, 2) * [random.choice([-1, 1]), 1]
        grid, width_m = sample.marked.grid, side * cell_m
        if len(sample.labels) and random.random() < 0.6:
            middle = random.choice(sample.labels.rims).mean(axis=0)
        else:
            cell = random.choice(np.flatnonzero(sample.marked.values))
            middle = np.array(grid.centres(*np.divmod(cell, grid.cols)))
        low, high = np.reshape(grid.bounds, (2, 2))
        margin_m = np.minimum(0.42 * width_m, (high - low) / 2)
        middle = (middle + random.uniform(-0.3, 0.3, 2) * width_m).clip(
            low + margin_m, high - margin_m
        )
        return cls(side, middle + random.uniform(-0.06, 0.06, 2) * width_m, to_map)

    @property
    def cell_m(self) -> float:
        return float(np.sqrt(abs(np.linalg.det(self.to_map))))

    def moved(self, metres: np.ndarray) -> "Crop":
        return Crop(self.side, self.middle + metres, self.to_map)

    def cells(self, xy: np.ndarray) -> np.ndarray:
        """The column and row of map positions, from the crop's corner."""
        (a, b), (c, d) = np.linalg.inv(self.to_map)
        x, y = xy[..., 0] - self.middle[0], xy[..., 1] - self.middle[1]
        return np.stack([a * x + b * y, c * x + d * y], axis=-1) + self.side / 2

    def sampled(
        self, layers: np.ndarray, grid: Grid, side: int, mode: str = "bilinear"
    ) -> np.ndarray:
        """(layer, row, column) at `side` by `side` places across the crop; 0 beyond the grid."""
        west, south, east, north = grid.bounds
        per_m = 2 / np.array([east - west, south - north])
        steps = ((np.arange(side) + 0.5) / side - 0.5).astype(np.float32) * self.side
        across, down = (self.to_map * per_m[:, None]).T.astype(np.float32)
        places = steps[:, None, None] * down + steps[:, None] * across
        places += (self.middle - [west, north]) * per_m - 1
        source = torch.from_numpy(np.asarray(layers, np.float32))[None]
        found = functional.grid_sample(
            source, torch.from_numpy(places)[None], mode, align_corners=False
        )
        return found[0].numpy()

    def values(self, layers: np.ndarray, grid: Grid, side: int) -> np.ndarray:
        """As `sampled`, but averaged where the grid is finer, and NaN beyond it."""
        is_finer = self.cell_m * self.side / side > 1.3 * grid.cell_m
        fine = 2 * side if is_finer else side
        found = self.sampled(layers, grid, fine)
        ones = self.sampled(np.ones((1, *grid.shape), np.float32), grid, fine)
        found /= np.where(ones > 0.5, ones, np.nan)
        return functional.avg_pool2d(torch.from_numpy(found), 2).numpy() if is_finer else found


def targets(sample: TrainingSample, crop: Crop) -> dict[str, np.ndarray]:
    """Each map with its weight. What a box or a point leaves open has none."""
    marked = crop.sampled(sample.marked.values[None], sample.marked.grid, crop.side)[0] > 0.5
    boxes, size_weight, is_shown = _boxes(sample, crop)
    at = np.arange(crop.side, dtype=np.float32) + 0.5
    middles, halves = (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]) / 2
    away = np.abs(at - middles[..., None])

    spreads = np.maximum(0.3 * halves + 0.2, np.float32(1.3) * (size_weight[:, None] < 1))
    off = (away / spreads[..., None]) ** 2
    off -= np.minimum(off.min(axis=2, keepdims=True), 1)  # The nearest cell scores 1.
    off = off[:, 1, :, None] + off[:, 0, None, :]
    nearest, centre = off.argmin(axis=0), np.exp(-0.5 * off.min(axis=0).clip(0, 30))
    # Small trees have few cells, and open woodland has few trees. Both are made up for in part.
    balance = np.sqrt(_USUAL_SPREAD_CELLS**2 / spreads.prod(axis=1))[nearest]
    rarity = np.clip(marked.sum() / (is_shown.sum() + 1) / _USUAL_CELLS_A_TREE, 0.3, 4) ** 0.5
    counts = rarity * (marked & (is_shown[nearest] | (centre < 0.01)))
    west, north, east, south = boxes[nearest].transpose(2, 0, 1)
    sides = np.stack([at - west, at[:, None] - north, east - at, south - at[:, None]])

    out = (away / halves[..., None]) ** _SQUARENESS
    out = out[:, 1, :, None] + out[:, 0, None, :]
    return {
        "centre": centre,
        "domes": (1 - out.min(axis=0) ** (2 / _SQUARENESS) / 1.2).clip(0),
        "centre_weight": counts * np.where(centre > 0.02, np.maximum(balance, 1), 1),
        "sides": sides.clip(0.1, 99),
        "sides_weight": counts * centre * (sides.min(axis=0) > 0) * balance * size_weight[nearest],
        **_extents(sample, crop, out, size_weight, marked),
    }


def _boxes(sample: TrainingSample, crop: Crop) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """West, north, east and south in cells, cut to the crop; their weight; if enough shows."""
    rims = crop.cells(sample.labels.rims)
    whole = np.hstack([rims.min(axis=1), rims.max(axis=1)])
    boxes = whole.clip(0, crop.side)
    share = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1) / (whole[:, 2:] - whole[:, :2]).prod(axis=1)
    seen = share > 0
    far_away = [-999, -999, -998, -998]
    return (
        np.vstack([boxes[seen], far_away]).astype(np.float32),
        np.append(sample.labels.size_weight[seen], 1),
        np.append(share[seen] > _LEAST_VISIBLE_SHARE, False),
    )


def _extents(
    sample: TrainingSample, crop: Crop, out: np.ndarray, size_weight: np.ndarray, marked: np.ndarray
) -> dict[str, np.ndarray]:
    """`inside` and `cover`. `out` is 0 in the middle of each box, and 1 on its rounded rim."""
    heights = None
    if sample.chm is not None:
        heights = crop.values(sample.chm.values[None], sample.chm.grid, crop.side)[0]
    if (outlines := sample.labels.outlines) is not None:
        owner = crop.sampled(outlines.values[None], outlines.grid, crop.side, "nearest")[0]
        is_in, is_out = owner > 0, owner == 0
    else:
        owner, least = out.argmin(axis=0) + 1, out.min(axis=0) ** (1 / _SQUARENESS)
        core, rim = np.where(size_weight[owner - 1, None] < 1, _GUESSED_RIM, _DRAWN_RIM).transpose(
            2, 0, 1
        )
        is_in, is_out = least < core, least > rim
        if heights is not None:
            tops = np.zeros(len(out) + 1, np.float32)
            np.fmax.at(tops, owner[is_in], heights[is_in])
            is_low = heights < np.minimum(_TREE_HEIGHT_M, 0.3 * tops[owner])
            is_out |= is_low & ~is_in
            is_in |= (least < (core + rim) / 2) & (heights > 0.5 * tops[owner])
        owner = owner * ~is_out
    lowest = minimum_filter(np.where(owner > 0, owner, np.inf), 2)
    is_border = (owner > 0) & (maximum_filter(owner, 2) > lowest)
    cover, cover_weight = is_in, marked & (is_in | is_out)
    if heights is not None and sample.labels.outlines is None:
        # References leave out some trees. The heights show them, but cannot tell them from roofs.
        cover_weight &= is_in | (heights < _TREE_HEIGHT_M)
    return {
        "inside": np.where(is_border, _BORDER, is_in),
        "inside_weight": marked & (is_in | is_out | is_border),
        "cover": cover,
        "cover_weight": cover_weight,
    }
