"""Refuse files that disagree in height, which would give trees too tall and ground too low."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Frame, Grid
from canopy.io.raster import resample
from canopy.io.raster.chm_file import heights_m
from canopy.io.raster.file import RasterFile
from canopy.io.raster.mosaic import Mosaic
from canopy.kernels.morphology import dilate_octagon, erode_octagon
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.returns import PREFERRED, TERRAIN_CELL_M, CellReturns, ReturnGrids
from canopy.mapping.stages.read_returns import SurveyReturns
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore

RADIUS_M = 3
_LEAST_CELLS = 60
_SHARED_SHARE = 0.3  # of the cells within reach of both files, for those to overlap
_AGREEING_SHARE = 0.75
_SEAM_M = 3.0  # A bank or a wall may run along a seam.
_TALLEST_CANOPY_M = 90.0
_FLAT_M = 0.5

_WINDOW_M = 100.0
_MOST_WINDOWS = 4
WORTH_A_WARNING_M = 0.7

Meetings = dict[tuple[int, int], list[Bounds]]

_FINEST_CELL_M = 0.5
_WINDOW_CELLS, _WINDOW_PIXELS = 64, 2000
# Tenths of an overlap's width and height. All differ, so that they spread along a strip too.
_PLACES = ((5, 5), (1, 1), (9, 9), (3, 7), (7, 3), (2, 8), (8, 2), (4, 4), (6, 6))
_MOST_RASTER_WINDOWS = 5
_LEAST_RASTER_CELLS = 50
_UNMOVED_M, _UNMOVED_SHARE = 0.35, 0.05
_FLAT_RASTER_M = 0.001
_CROWN_CELLS = 15
_LIKE_SHAPES = 0.5  # Feet against metres score 0.56.
_EVEN_M = 0.3  # between the quartiles of the rise
_MOST_GROWTH_M = 10.0


class Offset(NamedTuple):
    """How much higher the second file lies. `is_normalized` tells which has its floor at zero."""

    rise_m: float
    is_normalized: tuple[bool, bool]


class _Levels(NamedTuple):
    """Around each cell: the lowest return, the vendor's lowest ground and the highest return."""

    floor: np.ndarray
    ground: np.ndarray
    top: np.ndarray
    filled: np.ndarray

    @classmethod
    def of(cls, grids: ReturnGrids, grid: Grid) -> "_Levels":
        lowest, ground = (CellReturns.of(grids, name, grid) for name in ("lowest", "ground"))
        ground = ground.only(ground.ranks == PREFERRED)  # Water may have risen since.
        floor, vendors = (erode_octagon(each.z, RADIUS_M) for each in (lowest, ground))
        highest = CellReturns.of(grids, "highest", grids["highest"].grid)
        cells, top = np.nonzero(highest.ranks == PREFERRED), lowest.z.copy()
        rows, cols = grid.cells_at(*highest.grid.centres(*cells))
        inside = grid.holds(rows, cols)
        np.fmax.at(top, (rows[inside], cols[inside]), highest.z[cells][inside])
        return cls(floor, vendors, dilate_octagon(top, RADIUS_M), lowest.present)


def offset_between(first: ReturnGrids, second: ReturnGrids, grid: Grid) -> Offset | None:
    """The rise that cannot be put down to slopes or to what each file holds; None if unknown."""
    one, other = (_Levels.of(grids, grid) for grids in (first, second))
    near = (one.filled | other.filled) & ~np.isnan(one.floor + other.floor)
    if np.count_nonzero(near) < _LEAST_CELLS:
        return None
    grounded = near & ~np.isnan(one.ground + other.ground)
    if np.count_nonzero(grounded) >= _LEAST_CELLS:
        near, floors = grounded, (one.ground, other.ground)
    else:
        floors = one.floor, other.floor
    rises = (floors[1] - floors[0])[near]
    rise_m = float(np.median(rises))
    is_real = near is grounded or _moves_whole(one, other, near, rise_m)
    # Across a seam, the files see different land.
    sparser = min(int(np.count_nonzero(each.filled & near)) for each in (one, other))
    inner = [_is_inner(each.floor) for each in (one, other)]
    doubt_m = 0.0
    if np.count_nonzero(near & inner[0] & inner[1]) < _SHARED_SHARE * max(sparser, _LEAST_CELLS):
        reliefs = [
            dilate_octagon(floor, RADIUS_M) - erode_octagon(floor, RADIUS_M) for floor in floors
        ]
        doubt_m = _SEAM_M + float(np.median(np.fmax(*reliefs)[near]))
    is_real &= np.mean(rises * np.sign(rise_m) > max(doubt_m, abs(rise_m) / 3)) >= _AGREEING_SHARE
    at_zero = [bool(np.median(np.abs(floor[near])) < _FLAT_M) for floor in floors]
    return Offset(rise_m if is_real else 0.0, (at_zero[0], at_zero[1]))


def _is_inner(floor: np.ndarray) -> np.ndarray:
    """The cells with returns on every side."""
    return erode_octagon(~np.isnan(floor), RADIUS_M + 1) > 0


def _moves_whole(one: _Levels, other: _Levels, near: np.ndarray, rise_m: float) -> bool:
    """Whether the tops rise with the floors, as they do not if one file has just some classes."""
    if abs(rise_m) > _TALLEST_CANOPY_M:
        return True
    depths = [np.median((each.top - each.floor)[near]) for each in (one, other)]
    return bool(abs(depths[1] - depths[0]) < max(abs(rise_m) / 3, _FLAT_M))


def require_agreement(
    run: Run, returns: SurveyReturns, paths: Sequence[Path], options: LidarOptions
) -> None:
    """Compare each two files that meet. `paths` names the file of each store."""
    by_store: dict[str, Meetings] = {}
    for pair, windows in _meetings(returns, paths).items():
        by_store.setdefault(returns.tile_store.stores[pair[0]].path.stem, {})[pair] = windows
    outlined = replace(returns, footprint=replace(returns.footprint, patches=()))
    run.tasks("compare", partial(_compare, outlined, paths, options), by_store, None)


def _compare(
    returns: SurveyReturns,
    paths: Sequence[Path],
    options: LidarOptions,
    met: Meetings,
    _: StoreWriter,
) -> None:
    for (one, other), windows in met.items():
        offsets = (_offset(returns, one, other, window) for window in windows[:_MOST_WINDOWS])
        offset = next(filter(None, offsets), None)
        if offset is None or abs(offset.rise_m) < min(WORTH_A_WARNING_M, options.max_file_offset_m):
            continue
        fact = f"{describe_offset(paths[one], paths[other], offset.rise_m)} where they meet"
        if abs(offset.rise_m) <= options.max_file_offset_m:
            warn(f"{fact}, so heights there are off by as much. Check their vertical datums.")
        elif offset.is_normalized.count(True) == 1:
            flat = paths[one if offset.is_normalized[0] else other]
            raise InputError(
                f"{fact}: {flat.name} seems to be normalised, and the other is not. "
                "Map the normalised files and the others apart."
            )
        else:
            raise datum_error(fact)


def describe_offset(one: Path, other: Path, rise_m: float) -> str:
    return f"{other} lies {abs(rise_m):.1f} m {'above' if rise_m > 0 else 'below'} {one}"


def datum_error(fact: str) -> InputError:
    return InputError(
        f"{fact}, as when their vertical datums or units differ. Bring them to one datum, "
        "or map them apart. If the land has changed, raise lidar.max_file_offset_m."
    )


def _meetings(returns: SurveyReturns, paths: Sequence[Path]) -> Meetings:
    """For each two stores of different files, the rectangles where they meet, the largest first."""
    if len(set(paths)) < 2:
        return {}
    patches = [patch.padded(2 * RADIUS_M) for patch in returns.footprint.patches]
    boxes, owners = shapely.box(*np.transpose(patches)), returns.owners
    meetings: Meetings = {}
    for i, j in sorted(shapely.STRtree(boxes).query(boxes).T.tolist()):
        if i < j and paths[owners[i]] != paths[owners[j]]:
            shared = patches[i].intersection(patches[j])
            meetings.setdefault((owners[i], owners[j]), []).extend(
                _windows(shared) if shared else ()
            )
    for windows in meetings.values():
        windows.sort(key=lambda each: (each.west - each.east) * (each.north - each.south))
    return meetings


def _windows(shared: Bounds) -> Iterator[Bounds]:
    """The middle, and then each end in case the middle is a lake."""
    for share in (0.5, 0.1, 0.9)[
        : 3 if max(np.subtract(shared[2:], shared[:2])) > _WINDOW_M else 1
    ]:
        x, y = np.add(shared[:2], share * np.subtract(shared[2:], shared[:2]))
        if window := Bounds(x, y, x, y).padded(_WINDOW_M / 2).intersection(shared):
            yield window


def _offset(returns: SurveyReturns, one: int, other: int, window: Bounds) -> Offset | None:
    def layers(place: int) -> ReturnGrids:
        tile_store = TileStore.of([returns.tile_store.stores[place]], [window])
        return replace(returns, tile_store=tile_store).read(window)

    return offset_between(layers(one), layers(other), Grid.covering(window, TERRAIN_CELL_M))


# Refuse overlapping DSMs or DEMs that disagree in height, and warn of such CHMs.
# Felling, growth, crops and floods also move a surface between flights. They leave some land where
# it was, or change its shape. Another datum or unit moves all of it, and keeps its shape.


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
        if np.count_nonzero(~np.isnan(both[0])) >= _LEAST_RASTER_CELLS:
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
    is_level = ~np.isnan(values) & (highest < lowest + _FLAT_RASTER_M)
    return np.where(ndimage.maximum_filter(is_level, 5), np.nan, values)


def _step(samples: Iterator[np.ndarray], kind: str, least_m: float) -> _Step | None:
    """The verdict on two files, from their windows. None if they share no land."""
    steps, count = [], 0
    for both in islice(samples, _MOST_RASTER_WINDOWS):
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
    return float(2 * one @ other / max(one @ one + other @ other, _FLAT_RASTER_M))
