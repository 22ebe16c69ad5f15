"""Refuse overlapping DSMs or DEMs that disagree in height, and warn of such CHMs.

Felling, growth, crops and floods also move a surface between flights. They leave some land where
it was, or change its shape. Another datum or unit moves all of it, and keeps its shape.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import shapely

from canopy.core.errors import warn
from canopy.core.grid import Bounds, Frame, Grid
from canopy.io.raster import resample
from canopy.io.raster.chm_file import heights_m
from canopy.io.raster.file import RasterFile
from canopy.io.raster.mosaic import Mosaic
from canopy.mapping.stages.compare_files import WORTH_A_WARNING_M, datum_error, describe_offset

_FINEST_CELL_M = 0.5
_WINDOW_CELLS, _WINDOW_PIXELS = 64, 2000
# Tenths of an overlap's width and height. All differ, so that they spread along a strip too.
_PLACES = ((5, 5), (1, 1), (9, 9), (3, 7), (7, 3), (2, 8), (8, 2), (4, 4), (6, 6))
_MOST_WINDOWS = 5
_LEAST_CELLS = 50
_UNMOVED_M, _UNMOVED_SHARE = 0.35, 0.05
_FLAT_M = 0.001
_CROWN_CELLS = 15
_LIKE_SHAPES = 0.5  # Feet against metres score 0.56.
_EVEN_M = 0.3  # between the quartiles of the rise
_MOST_GROWTH_M, _TALLEST_CANOPY_M = 10.0, 90.0


class _Step(NamedTuple):
    """How much higher the second file lies, and whether real change is ruled out."""

    rise_m: float
    is_certain: bool


def compare_rasters(
    kind: str, mosaic: Mosaic, land: Bounds, frame: Frame, max_offset_m: float
) -> None:
    """Compare the files that reach `land`. `kind` is `dsm`, `dem` or `chm`."""
    least_m, doubts = min(WORTH_A_WARNING_M, max_offset_m), []
    # Files that were compared through others are not compared again: about one window a file.
    groups = np.arange(len(mosaic.files))
    for i, j, shared in _overlaps(mosaic.footprints(frame), land):
        one, other = mosaic.files[i], mosaic.files[j]
        if groups[i] == groups[j]:
            continue
        if (step := _step(_samples(one, other, shared, frame), kind, least_m)) is None:
            continue
        groups[groups == groups[j]] = groups[i]
        size_m = abs(step.rise_m)
        fact = f"{describe_offset(one.path, other.path, step.rise_m)} where they overlap"
        if kind == "chm":
            if step.is_certain:
                doubts.append(
                    f"{fact}, and the higher is used. Check that both are heights above ground, "
                    "in one unit."
                )
        elif step.is_certain and size_m > max_offset_m:
            raise datum_error(fact)
        elif step.is_certain or size_m > max_offset_m:
            doubts.append(
                f"{fact}. Unless the land has changed, heights are off by as much. "
                "Check their vertical datums."
            )
    if doubts:
        more = len(doubts) - 1
        warn(f"{doubts[0]} {more} more pairs of files differ." if more else doubts[0])


def _overlaps(extents: list[Bounds], land: Bounds) -> list[tuple[int, int, Bounds]]:
    """The places of each two files that overlap, and what they share, the largest first."""
    used = [place for place, extent in enumerate(extents) if extent.intersection(land)]
    if len(used) < 2:
        return []
    boxes = shapely.box(*np.transpose(extents)[:, used])
    found = [
        (used[i], used[j], shared)
        for i, j in sorted(shapely.STRtree(boxes).query(boxes).T.tolist())
        if i < j and (shared := extents[used[i]].intersection(extents[used[j]]))
    ]
    return sorted(found, key=lambda each: -np.prod(np.subtract(each[2][2:], each[2][:2])))


def _samples(
    one: RasterFile, other: RasterFile, shared: Bounds, frame: Frame
) -> Iterator[np.ndarray]:
    """Windows of (file, row, column) metres, with NaN where either file shows nothing."""
    finer_m, coarser_m = sorted(file.counted_in(frame).longer_side_m for file in (one, other))
    cell_m = max(coarser_m, _FINEST_CELL_M)
    side_m = min(_WINDOW_CELLS * cell_m, _WINDOW_PIXELS * finer_m)
    spans_m = np.subtract(shared[2:], shared[:2])
    if spans_m.min() < 0.99 * cell_m:
        return
    sides_m = np.minimum(spans_m, side_m)
    corners = (shared[:2] + (spans_m - sides_m) * tenths / 10 for tenths in _PLACES)
    windows = (Bounds(*corner, *(corner + sides_m)) for corner in corners)
    for grid in dict.fromkeys(Grid.covering(window, cell_m, frame) for window in windows):
        both = np.stack([_relief_m(file, grid) for file in (one, other)])
        both[:, np.isnan(both).any(axis=0)] = np.nan
        if np.count_nonzero(~np.isnan(both[0])) >= _LEAST_CELLS:
            yield both


def _relief_m(file: RasterFile, grid: Grid) -> np.ndarray:
    """Means over whole cells, which neither a slope nor the pixel size biases."""
    from scipy import ndimage

    values = np.full(grid.shape, np.nan)
    for piece in resample.averaged(file, [1], grid):
        means_m = heights_m(file, piece.values[0])
        values[piece.grid.slices_in(grid)] = np.where(piece.cover > 0.99, means_m, np.nan)
    # What is dead level is water, or a collar of undeclared nodata.
    highest, lowest = (
        sign * ndimage.maximum_filter(np.nan_to_num(sign * values, nan=-np.inf), 3)
        for sign in (1, -1)
    )
    is_level = ~np.isnan(values) & (highest < lowest + _FLAT_M)
    return np.where(ndimage.maximum_filter(is_level, 5), np.nan, values)


def _step(samples: Iterator[np.ndarray], kind: str, least_m: float) -> _Step | None:
    """The verdict on two files, from their windows. None if they share no land."""
    steps, count = [], 0
    for both in islice(samples, _MOST_WINDOWS):
        count += 1
        rises_m = (both[1] - both[0])[~np.isnan(both[0])]
        if np.mean(np.abs(rises_m) < least_m) > 0.5:
            return _Step(0.0, False)
        if np.mean(np.abs(rises_m) < min(_UNMOVED_M, least_m / 2)) < _UNMOVED_SHARE:
            low_m, rise_m, high_m = np.quantile(rises_m, [0.25, 0.5, 0.75]).tolist()
            is_no_growth = high_m - low_m < _EVEN_M or abs(rise_m) > _MOST_GROWTH_M
            is_shift = is_no_growth and _likeness(both, kind) > _LIKE_SHAPES
            steps.append(_Step(rise_m, is_shift or abs(rise_m) > _TALLEST_CANOPY_M))
    if not count:
        return None
    certain = [step for step in steps if step.is_certain]
    telling = sorted(certain or (steps if len(steps) == count else [_Step(0.0, False)]))
    return _Step(telling[len(telling) // 2].rise_m, len(certain) >= min(2, count / 2))


def _likeness(both: np.ndarray, kind: str) -> float:
    """1 for one shape, 0 for unrelated ones. A surface's is that of its crowns, not its slope."""
    from scipy import ndimage

    known = ~np.isnan(both[0])
    shapes = np.nan_to_num(both - np.nanmean(both, axis=(1, 2), keepdims=True))
    if kind != "dem":
        # A plane first, since a moving mean leaves some of a slope at its edges.
        plane = np.column_stack([np.ones(known.sum()), *np.nonzero(known)])
        shapes[:, known] -= (plane @ np.linalg.lstsq(plane, shapes[:, known].T, rcond=None)[0]).T
        shapes -= ndimage.uniform_filter(shapes, (1, _CROWN_CELLS, _CROWN_CELLS))
    one, other = shapes[:, known]
    return float(2 * one @ other / max(one @ one + other @ other, _FLAT_M))
