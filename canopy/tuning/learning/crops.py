"""Turned, flipped and scaled crops of a sample."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from torch.nn import functional

from canopy.core.grid import Grid
from canopy.tuning.learning.samples import TrainingSample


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
