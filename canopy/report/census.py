"""What one pass over all the trees tells, in memory that does not grow with them."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from canopy.report.histogram import Distribution
from canopy.results.reader import Layer

_NEEDED = ("x", "y", "height_m", "crown_area_m2", "crown_diameter_m")


@dataclass
class Census:
    """`squares` counts the trees in each (column, row) of a lattice of sample windows."""

    trees: int = 0
    crown_area_m2: float = 0.0
    heights: Distribution = field(default_factory=Distribution)
    diameters: Distribution = field(default_factory=Distribution)
    species: Counter[str] = field(default_factory=Counter)
    squares: Counter[tuple[int, int]] = field(default_factory=Counter)


def take_census(crowns: Layer, square_side: float) -> Census:
    """`square_side` is in the layer's own units."""
    census = Census()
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
