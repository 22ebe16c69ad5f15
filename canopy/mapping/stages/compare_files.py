"""Compare heights: of files that meet, and of a survey and its DEM.

Files that disagree would give trees too tall and ground too low. Felling, growth, crops and floods
also move a surface between flights. They leave some land where it was, or change its shape. Another
datum or unit moves all of it, and keeps its shape.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely

from canopy.core.errors import FaultyInput, InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid, describe_bounds
from canopy.core.raster import Raster, warn_if_terrain_filled
from canopy.io.raster import resample
from canopy.io.raster.file import RasterFile
from canopy.io.raster.height_file import heights_m
from canopy.io.raster.mosaic import Mosaic, SurfaceMosaic, TerrainMosaic
from canopy.kernels.morphology import dilate_octagon, erode_octagon
from canopy.lidar.lidar_plan import finite
from canopy.lidar.returns import PREFERRED, TERRAIN_CELL_M, CellReturns, ReturnGrids
from canopy.lidar.tally import PointTally
from canopy.mapping.stages.read_returns import SurveyReturns
from canopy.survey.staged_run import Run
from canopy.survey.store import TileStore
from canopy.survey.tiling import Footprint
from canopy.survey.workspace import digest

_WORTH_A_WARNING_M = 0.7
_TALLEST_CANOPY_M = 90.0
_LEAST_CELLS = 60
# Tenths of an overlap's width and height. All differ, so that they spread along a strip too.
_PLACES = ((5, 5), (1, 1), (9, 9), (3, 7), (7, 3), (2, 8), (8, 2), (4, 4), (6, 6))
_MOST_WINDOWS = 5
_MOST_OPEN_COMPARISONS = 3

_RADIUS_M, _CLOUD_WINDOW_M = 3, 100.0
_SHARED_SHARE = 0.3  # of the cells within reach of both files, for those to overlap
_AGREEING_SHARE = 0.75
_SEAM_M = 3.0  # A bank or a wall may run along a seam.
_FLAT_M = 0.5

_FINEST_CELL_M = 0.5
_WINDOW_CELLS, _WINDOW_PIXELS = 64, 2000
_UNMOVED_M, _UNMOVED_SHARE = 0.35, 0.05
_FLAT_RASTER_M = 0.001
_CROWN_CELLS = 15
_LIKE_SHAPES = 0.5  # Feet against metres score 0.56.
_EVEN_M = 0.3  # between the quartiles of the rise
_MOST_GROWTH_M = 10.0

# Two looks at one canopy differ at the edges of crowns, but hardly in the tops near each cell.
_CANOPY_M, _GROWTH_M, _CHANGE_M, _CHANGED_SHARE = 2.0, 0.5, 3.0, 0.05
_LEAST_CANOPY_CELLS = 300
# Single returns miss the edges of crowns by more, and where they fill few cells, whole tops.
_CLOUD_SLACK_CELLS, _LEAST_FILLED_SHARE = 2, 0.5
_THIN_TOP_CELLS = 70  # One flight may miss a thin top, which raises this many cells around it.

_FINEST_SAMPLE_M = 0.25
_SUNK_M = 2.0
# Closed canopy keeps a surface off the ground, but seldom this far in every gap of a survey.
_DOUBTFUL_LIFT_M, _IMPOSSIBLE_LIFT_M = 8.0, 80.0
_GROUND_GAP_M = 1.0
_SLIVER = 0.02
_REMEDY = (
    "Check that both share a vertical datum, as heights on the ellipsoid and above sea level "
    "do not, and give a wrong unit with --z-unit or --dem-z-unit."
)


class _Offset(NamedTuple):
    """How much higher the second file lies in a window, and whether real change is ruled out.

    `at_zero` tells which of the two have their ground at zero, and `has_changed` whether their
    canopies differ. It is None where they are one and the same, or too little is seen to tell.
    """

    rise_m: float
    is_certain: bool = False
    at_zero: tuple[bool, ...] = (False, False)
    has_changed: bool | None = None


def compare_clouds(
    run: Run, returns: SurveyReturns, paths: Sequence[Path], max_offset_m: float
) -> None:
    """`paths` names the file of each store."""
    stores = returns.tile_store.stores

    def levels(place: int, window: Bounds) -> _Levels:
        alone = replace(returns, tile_store=TileStore.of([stores[place]], [window]))
        return _Levels.of(alone.read(window), Grid.covering(window, TERRAIN_CELL_M))

    def offsets(one: int, other: int, shared: list[Bounds]) -> Iterator[_Offset]:
        windows = islice(_windows(shared, _CLOUD_WINDOW_M), _MOST_WINDOWS)
        is_whole = all(_is_whole(returns.tallies[paths[place]]) for place in (one, other))
        for window in windows:
            both = levels(one, window), levels(other, window)
            if offset := _cloud_offset(*both):
                if is_whole and abs(offset.rise_m) < _WORTH_A_WARNING_M:
                    one_m, other_m = (each.canopy() for each in both)
                    changed = _has_changed(one_m, other_m, _CLOUD_SLACK_CELLS, _THIN_TOP_CELLS)
                    offset = offset._replace(has_changed=changed)
                yield offset
                return

    def compare() -> None:
        patches = [patch.padded(2 * _RADIUS_M) for patch in returns.footprint.patches]
        _compare("points", paths, _meetings(patches, returns.owners), offsets, max_offset_m)

    if len(set(paths)) > 1:
        run.once(digest([store.path.stem for store in stores]), compare)


def _is_whole(tally: PointTally) -> bool:
    """Some deliveries have a file for each class."""
    return len(codes := list(tally.by_code("class"))) > 1 or codes[0] < 2


def compare_rasters(
    kind: str, mosaic: Mosaic, land: Bounds, frame: CrsAndUnits, max_offset_m: float
) -> None:
    """Compare the files that reach `land`. `kind` is `dsm`, `dem` or `chm`."""
    least_m = min(_WORTH_A_WARNING_M, max_offset_m)

    def offsets(one: int, other: int, shared: list[Bounds]) -> Iterator[_Offset]:
        files = mosaic.files[one], mosaic.files[other]
        finer_m, coarser_m = sorted(file.counted_in(frame).longer_side_m for file in files)
        cell_m = max(coarser_m, _FINEST_CELL_M)
        wide = [each for each in shared if min(np.subtract(each[2:], each[:2])) > 0.99 * cell_m]
        for window in _windows(wide, min(_WINDOW_CELLS * cell_m, _WINDOW_PIXELS * finer_m)):
            both = np.stack([_means_m(f, Grid.covering(window, cell_m, frame)) for f in files])
            if offset := _raster_offset(relief := _with_relief(both), kind, least_m):
                if kind != "dem":  # The ground of a CHM is dead level too.
                    tops = _canopies(both if kind == "chm" else relief, kind, cell_m)
                    offset = offset._replace(has_changed=_has_changed(*tops))
                yield offset

    extents = mosaic.footprints(frame)
    used = np.flatnonzero([extent.intersection(land) is not None for extent in extents])
    meetings = _meetings([extents[place] for place in used], used)
    _compare(kind, [file.path for file in mosaic.files], meetings, offsets, max_offset_m)


def _meetings(patches: list[Bounds], owners: np.ndarray) -> dict[tuple[int, int], list[Bounds]]:
    """For each two owners, the rectangles that their patches share, the largest first."""
    edges = np.reshape(patches, (-1, 4))
    boxes = shapely.box(*edges.T)
    pairs = shapely.STRtree(boxes).query(boxes)
    one, other = pairs = pairs[:, owners[pairs[0]] < owners[pairs[1]]]
    shared = np.hstack([edges[pairs, :2].max(axis=0), edges[pairs, 2:].min(axis=0)])
    areas = np.prod(shared[:, 2:] - shared[:, :2], axis=1)
    order = np.lexsort((other, one, -areas))[: np.count_nonzero(areas)]
    meetings: dict[tuple[int, int], list[Bounds]] = {}
    for (i, j), bounds in zip(owners[pairs.T[order]].tolist(), shared[order].tolist(), strict=True):
        meetings.setdefault((i, j), []).append(Bounds(*bounds))
    return meetings


def _windows(rectangles: list[Bounds], side_m: float) -> Iterator[Bounds]:
    """The middle of each, and then other places in case the middle is a lake."""
    for shared in rectangles:
        spans_m = np.subtract(shared[2:], shared[:2])
        sides_m = np.minimum(spans_m, side_m)
        corners = (shared[:2] + (spans_m - sides_m) * tenths / 10 for tenths in _PLACES)
        yield from dict.fromkeys(Bounds(*corner, *(corner + sides_m)) for corner in corners)


def _compare(
    kind: str,
    paths: Sequence[Path],
    meetings: dict[tuple[int, int], list[Bounds]],
    offsets: Callable[[int, int, list[Bounds]], Iterator[_Offset]],
    max_offset_m: float,
) -> None:
    """Refuse files in different datums, and warn of those that may be."""
    least_m, doubts, changed = min(_WORTH_A_WARNING_M, max_offset_m), [], []
    # Files that were compared through others are not compared again: about one window a file.
    groups = np.unique(list(map(str, paths)), return_inverse=True)[1]
    # Nor are two that each told nothing several times, or the work would grow with every pair.
    left_open = Counter[int]()
    for (i, j), shared in meetings.items():
        if groups[i] == groups[j] or min(left_open[i], left_open[j]) >= _MOST_OPEN_COMPARISONS:
            continue
        windows = _until_alike(offsets(i, j, shared), least_m)
        offset = _agreed(windows, least_m)
        if any(window.has_changed for window in windows) and not (offset and offset.is_certain):
            changed.append(f"{paths[i]} and {paths[j]}")
            offset = offset or _Offset(0.0)
        if not offset:
            left_open.update((i, j))
            continue
        groups[groups == groups[j]] = groups[i]
        size_m, side = abs(offset.rise_m), "above" if offset.rise_m > 0 else "below"
        place = "meet" if kind == "points" else "overlap"
        fact = f"{paths[j]} lies {size_m:.1f} m {side} {paths[i]} where they {place}"
        is_far = size_m > max_offset_m
        if size_m < least_m or not (offset.is_certain or (is_far and kind != "chm")):
            continue
        if kind == "chm":
            remedy = "The higher is used. Check that both are heights above ground, in one unit."
        elif not (offset.is_certain and is_far):
            remedy = "Unless the land has changed, heights are off by as much. Check their datums."
        elif offset.at_zero.count(True) == 1:
            raise InputError(
                f"{fact}: {paths[i if offset.at_zero[0] else j].name} seems to be normalised, and "
                "the other is not. Map the normalised files and the others apart."
            )
        else:
            raise InputError(
                f"{fact}, as when their vertical datums or units differ. Bring them to one datum, "
                "or map them apart. If the land has changed, raise lidar.max_file_offset_m."
            )
        doubts.append(f"{fact}. {remedy}")
    if changed:
        fault = (
            f"{changed[0]} overlap and show different trees, as surveys of two dates do. The "
            "higher is used, so felled trees are mapped too. Map each date alone."
        )
        warn(FaultyInput(fault))
    if doubts:
        more = len(doubts) - 1
        warn(f"{doubts[0]} {more} more pairs of files differ." if more else doubts[0])


def _until_alike(windows: Iterator[_Offset], least_m: float) -> list[_Offset]:
    found = []
    for offset in islice(windows, _MOST_WINDOWS):
        found.append(offset)
        if abs(offset.rise_m) < least_m and offset.has_changed is None:
            break
    return found


def _agreed(offsets: list[_Offset], least_m: float) -> _Offset | None:
    """What the windows of two files show together. None if they leave it open."""
    if any(abs(offset.rise_m) < least_m for offset in offsets):
        return _Offset(0.0)
    certain = [offset for offset in offsets if offset.is_certain]
    telling = sorted(certain or offsets)
    if not telling or any(np.isnan(offset.rise_m) for offset in telling):
        return None
    return telling[len(telling) // 2]._replace(is_certain=len(certain) >= min(2, len(offsets) / 2))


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
        floor, vendors = (erode_octagon(each.z, _RADIUS_M) for each in (lowest, ground))
        highest = CellReturns.of(grids, "highest", grids["highest"].grid)
        cells, top = np.nonzero(highest.ranks == PREFERRED), lowest.z.copy()
        rows, cols = grid.cells_at(*highest.grid.centres(*cells))
        inside = grid.holds(rows, cols)
        np.fmax.at(top, (rows[inside], cols[inside]), highest.z[cells][inside])
        return cls(floor, vendors, dilate_octagon(top, _RADIUS_M), lowest.present)

    def canopy(self) -> np.ndarray:
        """The height of the tops, where returns lie all around and are not too sparse."""
        is_inner = erode_octagon(~np.isnan(self.floor), 2 * _RADIUS_M) > 0
        is_inner &= (self.filled & is_inner).sum() >= _LEAST_FILLED_SHARE * is_inner.sum()
        return np.where(is_inner, self.top - self.floor, np.nan)


def _cloud_offset(one: _Levels, other: _Levels) -> _Offset | None:
    """The rise is NaN if slopes, or what each file holds, can explain it."""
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
    # The tops rise with the floors, unless one file has just some of the classes.
    depths = [np.median((each.top - each.floor)[near]) for each in (one, other)]
    moves_whole = abs(depths[1] - depths[0]) < max(abs(rise_m) / 3, _FLAT_M)
    is_real = near is grounded or moves_whole or abs(rise_m) > _TALLEST_CANOPY_M
    # Across a seam, the files see different land.
    sparser = min(int(np.count_nonzero(each.filled & near)) for each in (one, other))
    inner = erode_octagon(~np.isnan(one.floor + other.floor), _RADIUS_M + 1) > 0
    doubt_m = 0.0
    if np.count_nonzero(near & inner) < _SHARED_SHARE * max(sparser, _LEAST_CELLS):
        reliefs = [dilate_octagon(z, _RADIUS_M) - erode_octagon(z, _RADIUS_M) for z in floors]
        doubt_m = _SEAM_M + float(np.median(np.fmax(*reliefs)[near]))
    is_real &= np.mean(rises * np.sign(rise_m) > max(doubt_m, abs(rise_m) / 3)) >= _AGREEING_SHARE
    if not is_real:
        return _Offset(0.0 if abs(rise_m) < _WORTH_A_WARNING_M else np.nan)
    return _Offset(rise_m, True, tuple(bool(np.median(abs(z[near])) < _FLAT_M) for z in floors))


def _means_m(file: RasterFile, grid: Grid) -> np.ndarray:
    """Means over whole cells, which neither a slope nor the pixel size biases."""
    values = np.full(grid.shape, np.nan)
    for piece in resample.averaged(file, [1], grid):
        means_m = heights_m(file, piece.values[0])
        values[piece.grid.slices_in(grid)] = np.where(piece.cover > 0.99, means_m, np.nan)
    return values


def _with_relief(both: np.ndarray) -> np.ndarray:
    """NaN where either has no data or is dead level, as water and undeclared nodata are."""
    from scipy import ndimage

    highest, lowest = (
        sign * ndimage.maximum_filter(np.nan_to_num(sign * both, nan=-np.inf), (1, 3, 3))
        for sign in (1, -1)
    )
    is_level = (~np.isnan(both) & (highest < lowest + _FLAT_RASTER_M)).any(axis=0)
    return np.where(ndimage.maximum_filter(is_level, 5) | np.isnan(both).any(axis=0), np.nan, both)


def _raster_offset(both: np.ndarray, kind: str, least_m: float) -> _Offset | None:
    """From (file, row, column) metres. The rise is NaN if some of the land has not moved."""
    if len(rises_m := finite([both[1] - both[0]])) < _LEAST_CELLS:
        return None
    if np.mean(np.abs(rises_m) < least_m) > 0.5:
        return _Offset(0.0)
    if np.mean(np.abs(rises_m) < min(_UNMOVED_M, least_m / 2)) >= _UNMOVED_SHARE:
        return _Offset(np.nan)
    low_m, rise_m, high_m = np.quantile(rises_m, [0.25, 0.5, 0.75]).tolist()
    is_no_growth = high_m - low_m < _EVEN_M or abs(rise_m) > _MOST_GROWTH_M
    is_shift = is_no_growth and _likeness(both, kind) > _LIKE_SHAPES
    return _Offset(rise_m, is_shift or abs(rise_m) > _TALLEST_CANOPY_M)


def _canopies(both: np.ndarray, kind: str, cell_m: float) -> np.ndarray:
    """The height of the tops near each cell. A DSM's are over the lowest that either file shows."""
    radius = max(1, round(_RADIUS_M / cell_m))
    heights = both.astype(np.float32)
    floor = erode_octagon(np.fmin(*heights), 4 * radius) if kind == "dsm" else 0
    return np.stack([dilate_octagon(each, radius) for each in heights]) - floor + 0 * both


def _has_changed(
    one_m: np.ndarray, other_m: np.ndarray, slack_cells: int = 0, least_cells: int = 0
) -> bool | None:
    """Whether the tops of a canopy have grown all over, or come or gone in part.

    A top has come or gone only if the other file has none as high within `slack_cells`.
    """
    is_canopy = np.maximum(one_m, other_m) > _CANOPY_M
    rises_m = (other_m - one_m)[is_canopy]
    if len(rises_m) < _LEAST_CANOPY_CELLS or np.quantile(abs(rises_m), 0.98) < _UNMOVED_M:
        return None
    has_grown = abs(np.median(rises_m)) > _GROWTH_M
    near_one_m, near_other_m = (dilate_octagon(each, slack_cells) for each in (one_m, other_m))
    steps_m = np.maximum(one_m - near_other_m, other_m - near_one_m)[is_canopy]
    changed_cells = np.count_nonzero(steps_m > _CHANGE_M)
    return bool(has_grown or changed_cells > max(_CHANGED_SHARE * len(steps_m), least_cells))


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


def check_surfaces(surfaces: SurfaceMosaic, footprint: Footprint) -> Footprint:
    """Returns the part of the DSM that has terrain."""
    shared = _covered_land(footprint, surfaces.terrain)
    windows = shared.samples(max(surfaces.pixel_m, _FINEST_SAMPLE_M))
    _check_levels(surfaces.terrain, [surfaces.elevations(window) for window in windows])
    return shared


def check_returns(terrain: TerrainMosaic, returns: SurveyReturns, land: Footprint) -> None:
    if not returns.footprint.patches:
        return
    windows = _covered_land(land, terrain).samples(TERRAIN_CELL_M)
    samples = [(returns.read(window.bounds), window) for window in windows]
    lowest, ground = (
        [Raster(CellReturns.of(grids, layer, window).z, window) for grids, window in samples]
        for layer in ("lowest", "ground")
    )
    _check_levels(terrain, lowest, ground)


def _covered_land(footprint: Footprint, terrain: TerrainMosaic) -> Footprint:
    """The part of the survey that has terrain, which must be some."""
    frame = footprint.frame
    whole = Footprint(tuple(terrain.stored(frame)), frame)
    shared = footprint.overlap(whole)
    if not shared.patches:
        raise InputError(
            f"The DEM {terrain.paths[0]} ({describe_bounds(whole.bounds, frame)}) does not overlap "
            f"the survey ({describe_bounds(footprint.bounds, frame)}). Check that both show the "
            "same place, and that their CRSs are right."
        )
    if _area_m2(shared.patches) < (1 - _SLIVER) * _area_m2(footprint.patches):
        _warn_of_bare_land(terrain)
    return shared


def _warn_of_bare_land(terrain: TerrainMosaic) -> None:
    warn(
        f"The DEM {terrain.paths[0]} leaves part of the survey without terrain, and no tree is "
        "mapped there. Add the missing tiles to --dem, or fill its holes."
    )


def _check_levels(
    terrain: TerrainMosaic, lowest: Sequence[Raster], ground: Sequence[Raster] = ()
) -> None:
    """Compare with samples of the survey's lowest elevations, and of its own ground if any."""
    name = terrain.paths[0]
    above_m, ground_m = (
        finite(each.values - terrain.read(each.grid).values for each in samples)
        for samples in (lowest, ground)
    )
    if len(above_m) < (1 - _SLIVER) * len(finite(each.values for each in lowest)):
        _warn_of_bare_land(terrain)
    is_filled = any(warn_if_terrain_filled(terrain.read(z.grid), z.values) for z in lowest)
    if not len(above_m) or is_filled:
        return
    least_m, low_m, median_m = np.quantile(above_m, [0.002, 0.1, 0.5])
    if median_m < -_SUNK_M:
        raise InputError(
            f"The survey lies {-median_m:.0f} m under the DEM {name}. {_REMEDY} Heights that "
            "are already above ground need no DEM."
        )
    if least_m > _IMPOSSIBLE_LIFT_M:
        raise InputError(f"The survey lies {least_m:.0f} m or more over the DEM {name}. {_REMEDY}")
    if len(ground_m) and abs(gap_m := np.median(ground_m)) > _GROUND_GAP_M:
        warn(
            f"The cloud's own ground class lies {gap_m:+.1f} m from the DEM {name}. If that "
            f"class is true ground, every height is as far out. {_REMEDY}"
        )
    elif len(ground_m) and (share := np.mean(abs(ground_m) > _CHANGE_M)) > _CHANGED_SHARE:
        warn(
            f"In {share:.0%} of its area, the cloud's own ground class lies over {_CHANGE_M:g} m "
            f"from the DEM {name}, and heights there are as far out. Check that part of the DEM."
        )
    elif low_m < -_SUNK_M:
        warn(f"A tenth of the survey lies over {-low_m:.0f} m under the DEM {name}. {_REMEDY}")
    elif least_m > _DOUBTFUL_LIFT_M:
        warn(
            f"The survey comes no nearer than {least_m:.0f} m to the DEM {name}. Unless the "
            f"canopy has no gaps, the trees are too tall. {_REMEDY}"
        )


def _area_m2(patches: Sequence[Bounds]) -> float:
    return shapely.union_all(shapely.box(*np.array(patches).T)).area
