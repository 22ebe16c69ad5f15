"""What one pass over all the trees tells, in memory that does not grow with them."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from canopy.results.reader import Layer

_BINS_A_METRE = 100
_LARGEST_M = 500
_MOST_BARS = 30
_BAR_WIDTHS_M = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)

_NEEDED = ("x", "y", "height_m", "crown_area_m2", "crown_diameter_m")


class Bar(NamedTuple):
    from_m: float
    to_m: float
    trees: int


class Distribution:
    """Sizes counted by the centimetre."""

    def __init__(self) -> None:
        self._counts = np.zeros(_LARGEST_M * _BINS_A_METRE, np.int64)

    def __len__(self) -> int:
        return int(self._counts.sum())

    def add(self, sizes_m: np.ndarray) -> None:
        # The nudge keeps float32's 12.3 out of the bin below.
        bins = np.floor(sizes_m[np.isfinite(sizes_m)] * _BINS_A_METRE + 1e-3)
        bins = bins.clip(0, len(self._counts) - 1).astype(np.int64)
        self._counts += np.bincount(bins, minlength=len(self._counts))

    def quantile_m(self, share: float) -> float:
        rank = max(1, math.ceil(share * len(self)))
        return int(np.searchsorted(self._counts.cumsum(), rank)) / _BINS_A_METRE

    def bars(self) -> list[Bar]:
        """Bars of one round width, from zero to the largest size."""
        largest_m = self.quantile_m(1)
        width_m = next(width for width in _BAR_WIDTHS_M if largest_m < width * _MOST_BARS)
        counts = np.trim_zeros(self._counts.reshape(-1, round(width_m * _BINS_A_METRE)).sum(1), "b")
        return [
            Bar(round(index * width_m, 1), round((index + 1) * width_m, 1), count)
            for index, count in enumerate(counts.tolist())
        ]


@dataclass
class TreeCounts:
    """`squares` counts the trees in each (column, row) of a lattice of sample windows."""

    trees: int = 0
    crown_area_m2: float = 0.0
    heights: Distribution = field(default_factory=Distribution)
    diameters: Distribution = field(default_factory=Distribution)
    species: Counter[str] = field(default_factory=Counter)
    squares: Counter[tuple[int, int]] = field(default_factory=Counter)


def count_trees(crowns: Layer, square_side: float) -> TreeCounts:
    """`square_side` is in the layer's own units."""
    census = TreeCounts()
    has_species = "species" in crowns.columns
    for table in crowns.batches([*_NEEDED, *["species"] * has_species], geometry=False):
        x, y, heights_m, areas_m2, diameters_m = (_floats(table, name) for name in _NEEDED)
        census.trees += len(table)
        census.crown_area_m2 += float(np.nansum(areas_m2))
        census.heights.add(heights_m)
        census.diameters.add(diameters_m)
        placed = np.column_stack([x, y])[np.isfinite(x + y)]
        census.squares.update(map(tuple, (placed // square_side).astype(np.int64).tolist()))
        if has_species:
            census.species.update(str(name) for name in table["species"].to_pylist() if name)
    return census


def _floats(table: pa.Table, name: str) -> np.ndarray:
    if name not in table.column_names:
        return np.full(len(table), np.nan)
    return table[name].cast(pa.float64()).to_numpy()
