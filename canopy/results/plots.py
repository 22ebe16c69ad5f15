"""Plots that lie so far apart that one map would show them as specks, and their names."""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from pathlib import PurePath

import numpy as np
import shapely

from canopy.core.grid import Bounds
from canopy.survey.tiling import Islands

_MOST_FILLED_SHARE = 0.2


class ScatteredPlots:
    """From north to south. There are none where the patches of land fill much of their map."""

    def __init__(self, patches: Sequence[Bounds]) -> None:
        islands = [Bounds(*edges) for edges in Islands.of(patches).rectangles.tolist()]
        land_m2 = sum(map(_area_m2, islands))
        whole_m2 = _area_m2(reduce(Bounds.union, islands)) if islands else 0
        self.bounds = islands if land_m2 < _MOST_FILLED_SHARE * whole_m2 else []
        self._index = shapely.STRtree([shapely.box(*plot) for plot in self.bounds])
        self._files: list[set[str]] = [set() for _ in self.bounds]

    def __len__(self) -> int:
        return len(self.bounds)

    def add_files(self, xy_m: np.ndarray, names: Iterable[str | None]) -> None:
        """Note the input file that lies at each place."""
        if self.bounds:
            places, plots = self._index.query(shapely.points(xy_m))
            for plot, name in set(zip(plots, np.array([*names], object)[places], strict=True)):
                self._files[plot] |= {name} if name else set()

    @property
    def names(self) -> list[str]:
        """A plot is named after the first file that lies on it alone, or else numbered."""
        plots_of = Counter(name for files in self._files for name in files)
        own = ([name for name in files if plots_of[name] == 1] for files in self._files)
        return [
            str(PurePath(min(files)).with_suffix("")) + " and others" * (len(files) > 1)
            if files
            else f"Plot {number}"
            for number, files in enumerate(own, 1)
        ]


def _area_m2(bounds: Bounds) -> float:
    return (bounds.east - bounds.west) * (bounds.north - bounds.south)
