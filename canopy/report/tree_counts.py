"""What all the trees add up to, in memory that does not grow with them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pandas import DataFrame

from canopy.results.plots import ScatteredPlots
from canopy.results.reader import Layer
from canopy.results.species_columns import (
    in_composition,
    predicted_columns,
    species_columns,
    species_weights,
)

_BINS_A_METRE = 1000
_LARGEST_M = 500
_MOST_BARS = 30
_BAR_WIDTHS_M = (0.1, 0.2, 0.5, 1, 2, 5, 10, 20)

_NEEDED = ("x", "y", "height_m", "crown_area_m2", "crown_diameter_m")


class Bar(NamedTuple):
    from_m: float
    to_m: float
    trees: int


class Distribution:
    """Sizes counted by the millimetre."""

    def __init__(self) -> None:
        self._counts = np.zeros(_LARGEST_M * _BINS_A_METRE, np.int64)

    def __len__(self) -> int:
        return int(self._counts.sum())

    def add(self, sizes_m: np.ndarray) -> None:
        # The nudge keeps float32's 12.3 out of the bin below.
        bins = np.floor(sizes_m[np.isfinite(sizes_m)] * _BINS_A_METRE + 1e-2)
        bins = bins.clip(0, len(self._counts) - 1).astype(np.int64)
        self._counts += np.bincount(bins, minlength=len(self._counts))

    def quantile_m(self, share: float) -> float:
        """Between the two nearest sizes, so that a median is the mean of the middle two."""
        rank, part = divmod(share * (len(self) - 1), 1)
        below, above = np.searchsorted(self._counts.cumsum(), [rank + 1, rank + 2]).tolist()
        # The middle of a bin rounds as all the sizes in it do.
        return (below + part * (above - below) + 0.5) / _BINS_A_METRE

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

    plots: ScatteredPlots
    trees: int = 0
    crown_area_m2: float = 0.0
    heights: Distribution = field(default_factory=Distribution)
    diameters: Distribution = field(default_factory=Distribution)
    species: Counter[str] = field(default_factory=Counter)
    squares: Counter[tuple[int, int]] = field(default_factory=Counter)


def count_trees(
    crowns: Layer, plots: ScatteredPlots, square_m: float, metres_per_unit: float
) -> TreeCounts:
    totals = TreeCounts(plots)
    names = [name for name in ("species", "source_file") if name in crowns.columns]
    for table in crowns.batches([*_NEEDED, *names], geometry=False):
        x, y, heights_m, areas_m2, diameters_m = (_floats(table, name) for name in _NEEDED)
        totals.trees += len(table)
        totals.crown_area_m2 += float(np.nansum(areas_m2))
        totals.heights.add(heights_m)
        totals.diameters.add(diameters_m)
        xy_m = np.column_stack([x, y]) * metres_per_unit
        squares = (xy_m[np.isfinite(x + y)] // square_m).astype(np.int64)
        totals.squares.update(map(tuple, squares.tolist()))
        if "source_file" in names and plots:
            plots.add_files(xy_m, table["source_file"].to_pylist())
        if "species" in names:
            totals.species.update(str(name) for name in table["species"].to_pylist() if name)
    return totals


def species_percents(crowns: Layer) -> dict[str, float]:
    """Each species' per cent of the stems, as `canopy stands` estimates it."""
    if "species" not in crowns.columns:
        return {}

    def batches() -> Iterator[DataFrame]:
        tables = crowns.batches(["species", *predicted_columns(crowns.columns)], geometry=False)
        return (in_composition(table.to_pandas(integer_object_nulls=True)) for table in tables)

    labels = {str(name) for trees in batches() for name in trees["species"].unique()}
    columns = species_columns(labels, crowns.columns)
    totals = np.sum([species_weights(trees, columns).sum(axis=0) for trees in batches()], axis=0)
    return dict(zip(columns, (100 * totals / (totals.sum() or 1)).tolist(), strict=True))


def _floats(table: pa.Table, name: str) -> np.ndarray:
    if name not in table.column_names:
        return np.full(len(table), np.nan)
    return table[name].cast(pa.float64()).to_numpy()
