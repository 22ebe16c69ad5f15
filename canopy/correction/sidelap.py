"""The sidelap: the land that two flight lines share, and how well they agree on it."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import shapely

from canopy.coordinates import convert_xy
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.correction.flight_line import Line, stored_values
from canopy.correction.view_angle import Correction
from canopy.io.raster.file import spread

# Lines are compared in blocks, since they never lie exactly on each other.
_BLOCK_PIXELS, _LEAST_BLOCK_M = 4, 2.0
_WINDOW_BLOCKS, _MOST_WINDOWS = 32, 24
_LEAST_BLOCKS, _MOST_BLOCKS = 30, 3000
_WHOLE_COVER = 0.99


class View(NamedTuple):
    """What the line of this number shows of a sidelap's blocks. `values` are (band, block)."""

    line: int
    from_nadir_m: np.ndarray
    values: np.ndarray


Sidelap = tuple[View, View]


def find_sidelaps(lines: Sequence[Line]) -> list[Sidelap]:
    """A sample of the land of each pair of lines that share enough."""
    frame = lines[0].image.file.map_frame
    outlines = [shapely.Polygon(np.column_stack(o.outline_in(frame))) for o in lines]
    found = []
    for pair in combinations(range(len(lines)), 2):
        shared = shapely.intersection(*(outlines[number] for number in pair))
        if shared.area and (sidelap := _sampled(lines, pair, shared, frame)):
            found.append(sidelap)
    return found


def _sampled(
    lines: Sequence[Line], pair: tuple[int, int], shared: shapely.Geometry, frame: CrsAndUnits
) -> Sidelap | None:
    images = [lines[number].image for number in pair]
    block_m = max(_LEAST_BLOCK_M, *(_BLOCK_PIXELS * image.file.pixel_m for image in images))
    whole = Grid.covering(Bounds(*shared.bounds), block_m, frame)
    windows = whole.windows(_WINDOW_BLOCKS, _WINDOW_BLOCKS)
    meets = shapely.intersects(shapely.box(*np.array([w.bounds for w in windows]).T), shared)
    places, values = [], []
    for grid in spread([windows[index] for index in np.flatnonzero(meets)], _MOST_WINDOWS):
        both = np.array([stored_values(image, grid, _WHOLE_COVER) for image in images])
        rows, cols = np.nonzero(np.isfinite(both).all(axis=(0, 1)))
        places.append(grid.centres(rows, cols))
        values.append(both[:, :, rows, cols])
    x, y = np.concatenate(places, axis=1)
    if len(x) < _LEAST_BLOCKS:
        return None
    some = np.random.default_rng(0).permutation(len(x))[:_MOST_BLOCKS]
    views = []
    for number, seen in zip(pair, np.concatenate(values, axis=2)[:, :, some], strict=True):
        own = convert_xy(x[some], y[some], frame, lines[number].image.file.map_frame)
        views.append(View(number, lines[number].curves.track.from_nadir_m(*own), seen))
    return views[0], views[1]


def difference(sidelap: Sidelap, corrections: Sequence[Correction] | None = None) -> float:
    """The mean difference between the two views, as a share of their mean, averaged over bands."""
    first, second = (
        corrections[view.line].applied(view.values, view.from_nadir_m)
        if corrections
        else view.values
        for view in sidelap
    )
    level = (np.abs(first) + np.abs(second)).mean(axis=1) / 2
    return float(np.mean(np.abs(first - second).mean(axis=1) / np.where(level > 0, level, 1)))
