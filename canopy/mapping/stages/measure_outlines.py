"""With `--outlines`, the stage that stands in for finding and stitching crowns."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np
import shapely

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.core.method import Needs, Scene
from canopy.core.process import ignoring_warnings
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, TreeTable, Treetops, circle_diameter_m, stacked
from canopy.io.raster.resample import polygon_labels
from canopy.kernels.regions import zonal_argmax, zonal_count, zonal_max
from canopy.mapping.inputs import Job
from canopy.mapping.measure_trees import measure, surveyed
from canopy.mapping.outlines import GivenColumns, Outlines
from canopy.mapping.settings import Settings
from canopy.mapping.stages.prepare_survey import Scenes, Survey
from canopy.mapping.stages.stitch_crowns import CROWN_HEIGHT, UNWANTED, Claims, Trees, save_table
from canopy.segment import correct_for_slope
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import require_tiles_fit

# The correction for slopes compares a summit with what lies this near.
_MARGIN_M = 1.0
_SAME_HEIGHT_M = 0.01  # chm.tif keeps centimetres
# Outlines of less of the canopy are a sample of its trees, and the rest is not theirs.
_LEAST_SHARE_OF_A_MAP = 0.3


@dataclass(frozen=True)
class Additions:
    """What joins the measured trees as they are written. The last tile takes those `off_data`."""

    columns: GivenColumns
    off_data: TreeTable


def measure_outlines(
    run: Run, job: Job, survey: Survey, outlines: Outlines, columns: GivenColumns
) -> tuple[Trees, Additions]:
    scenes, tiles, index = survey.scenes, survey.tiles, shapely.STRtree(outlines.shapes)
    cell_m, keeps_all = scenes.extent.cell_m, job.request.refresh is not None
    near = [np.sort(index.query(shapely.box(*tile.padded(cell_m).bounds))) for tile in tiles]
    windows = [_window(tile, outlines.shapes[rows]) for tile, rows in zip(tiles, near, strict=True)]
    require_tiles_fit(windows, 0)
    is_map = bool(columns.renewable) or _share_outlined(survey, outlines) >= _LEAST_SHARE_OF_A_MAP
    work = partial(_measure_tile, scenes, job.settings, is_map, keeps_all)
    items = zip(tiles, windows, map(outlines.select, near), strict=True)
    tasks = dict(zip(by_position(tiles), items, strict=True))
    stores = run.tasks("crowns", work, tasks, cell_count(tiles))
    seen = np.concatenate([store.array("seen") for store in stores])
    if len(outlines.ids) and not len(seen) and not keeps_all:
        _refuse_strays(Path(job.request.outlines or ""), outlines, scenes.extent)
    rest = outlines.select(np.flatnonzero(~np.isin(outlines.ids, seen)))
    if scenes.guidance.bounds is not None and not keeps_all:
        part = shapely.union_all(shapely.box(*np.transpose(scenes.guidance.rectangles)))
        rest = rest.select(np.flatnonzero(shapely.within(shapely.centroid(rest.shapes), part)))
    if len(rest.ids):
        warn(f"{len(rest.ids):,} outlines lie outside the data. They stay, with no measurements.")
    tile_store = TileStore.of(stores, [tile.bounds for tile in tiles])
    trees = Trees(
        Claims(tiles, tiles, tile_store),
        stores,
        tile_store,
        last_id=int(outlines.ids.max(initial=0)),
    )
    return trees, Additions(columns, _unmeasured(rest, scenes.extent))


def _window(tile: Grid, shapes: np.ndarray) -> Grid:
    bounds = (
        tile.bounds.union(Bounds(*shapely.total_bounds(shapes))) if len(shapes) else tile.bounds
    )
    return Grid.covering(bounds, tile.cell_m, tile.frame).padded(_MARGIN_M + tile.cell_m)


def _share_outlined(survey: Survey, outlines: Outlines) -> float:
    inside = [
        polygon_labels(outlines.shapes, scene.grid)[scene.eligible()] > 0
        for scene in survey.samples
    ]
    return sum(map(np.count_nonzero, inside)) / max(sum(map(len, inside)), 1)


def _refuse_strays(path: Path, outlines: Outlines, extent: Grid) -> None:
    bounds = shapely.total_bounds(outlines.shapes), extent.bounds
    drawn, data = (describe_bounds(each, extent.frame) for each in bounds)
    raise InputError(
        f"{path} ({drawn}) misses the data, which spans {data}. Check its coordinates and its CRS."
    )


def _unmeasured(outlines: Outlines, extent: Grid) -> TreeTable:
    x, y = _inner_points(outlines.shapes) / extent.frame.metres_per_unit
    areas_m2, flags = shapely.area(outlines.shapes), np.ones(len(x), np.bool_)
    columns = {"tree_id": outlines.ids, "x": x, "y": y, "on_edge": flags, "no_tree": flags}
    columns |= {"crown_area_m2": areas_m2, "crown_diameter_m": circle_diameter_m(areas_m2)}
    return TreeTable(columns, outlines.wkb, extent.frame)


def _inner_points(shapes: np.ndarray) -> np.ndarray:
    return shapely.get_coordinates(shapely.point_on_surface(shapes)).T


def _measure_tile(
    scenes: Scenes,
    settings: Settings,
    is_map: bool,
    keeps_all: bool,
    task: tuple[Grid, Grid, Outlines],
    store: StoreWriter,
) -> None:
    """Each outline is measured whole. In the rasters, a shared cell goes to the smallest."""
    tile, window, outlines = task
    scene, dem, needs = scenes.read(window), scenes.dem(window), settings.method.needs
    slopes = dem if settings.survey.correct_slope and needs != "image" else None
    smallest, tables = np.zeros(window.shape, np.int32), []
    heights_m = np.zeros(len(outlines.ids) + 1, np.float32)
    for rows in _apart(outlines.shapes, window.cell_m):
        part = outlines.select(rows)
        crowns = _crowns_of(part, scene, slopes, needs)
        np.maximum(smallest, np.append(0, rows + 1)[crowns.labels.values], out=smallest)
        if scene.chm is not None and is_map:
            heights_m[rows + 1] = zonal_max(crowns.labels.values, scene.chm.values, len(rows))
        table = measure(crowns, scene, dem, needs, (part.wkb, shapely.area(part.shapes)))
        x, y = window.centres(*crowns.tops)
        # An outline that is smaller than a cell may not hold that cell's centre.
        xy = np.where(shapely.intersects_xy(part.shapes, x, y), [x, y], _inner_points(part.shapes))
        columns = dict(zip("xy", xy / window.frame.metres_per_unit, strict=True))
        columns["id"] = part.ids
        columns["is_own"] = tile.holds(*tile.cells_at(x, y)) & surveyed(scene, needs)[crowns.tops]
        columns["is_wanted"] = scenes.wanted(window)[crowns.tops] | keeps_all
        tables.append(replace(table, columns=table.columns | columns))
    table = stacked(tables)
    ids, is_own, is_wanted = (table.columns.pop(name) for name in ("id", "is_own", "is_wanted"))
    order = np.argsort(ids)
    kept = order[(is_own & is_wanted)[order]]
    save_table(store, "crowns", table.select(kept))
    save_table(store, UNWANTED, table.select(is_own & ~is_wanted))
    store.add_array("crowns", ids[kept])
    store.add_array("seen", ids[is_own])
    drawn = np.append(0, outlines.ids * np.isin(outlines.ids, ids[is_wanted])).astype(np.uint32)
    owners = Raster(smallest, window).on(tile).values
    store.add_raster("tree_id", Raster(drawn[owners], tile))
    store.add_raster(CROWN_HEIGHT, Raster(np.nan_to_num(heights_m)[owners], tile))


def _apart(shapes: np.ndarray, cell_m: float) -> Iterator[np.ndarray]:
    """The rows in one or more groups, within which no two shapes can share a cell."""
    boxes = shapely.box(*(shapely.bounds(shapes) + np.array([-1, -1, 1, 1]) * cell_m / 2).T)
    index, groups = shapely.STRtree(boxes), np.full(len(shapes), -1)
    for row, box in enumerate(boxes):
        taken = set(groups[index.query(box)].tolist())
        groups[row] = next(group for group in count() if group not in taken)
    return (np.flatnonzero(groups == group) for group in range(groups.max(initial=0) + 1))


def _crowns_of(outlines: Outlines, scene: Scene, dem: Raster | None, needs: Needs) -> Crowns:
    """A top is the highest cell or, where no tree stands or there are no heights, the middle one.

    A crown that Canopy found keeps its top and height, so long as the heights bear them out.
    """
    grid, total = scene.grid, len(outlines.ids)
    with ignoring_warnings():  # Burning changes the filters of warnings, which threads share.
        labels, numbers = polygon_labels(outlines.shapes, grid), np.arange(1, total + 1)
    inner = _inner_points(outlines.shapes)
    is_tiny = zonal_count(labels, total) == 0
    labels[grid.cells_at(*inner[:, is_tiny])] = numbers[is_tiny]
    cells = np.nonzero(labels)
    away_m = np.hypot(*(grid.centres(*cells) - inner[:, labels[cells] - 1]))
    chm = scene.chm.values if scene.chm else np.full(grid.shape, np.nan, np.float32)
    surface = np.full(grid.shape, np.nan, np.float32)
    surface[cells] = np.where(chm[cells] >= scene.min_height_m, chm[cells], -away_m)
    surface[~surveyed(scene, needs)] = np.nan
    tops = Treetops(*np.divmod(zonal_argmax(labels, surface, total), grid.cols))
    highest_m = zonal_max(labels, chm, total).astype(np.float64)
    crowns = Crowns(Raster(labels, grid), tops, {"height_m": highest_m})
    if scene.chm is not None and dem is not None:
        crowns = correct_for_slope(crowns, scene.chm, dem)
    x, y, height_m = outlines.stated.T
    is_stated = ~np.isnan(x)
    stated = grid.cells_at(*np.where(is_stated, [x, y], inner))
    agrees = partial(np.isclose, height_m, rtol=0, atol=_SAME_HEIGHT_M, equal_nan=True)
    is_stated &= (labels[stated] == numbers) & (agrees(highest_m) | agrees(chm[stated]))
    tops = Treetops(*np.where(is_stated, stated, crowns.tops))
    columns = {"height_m": np.where(is_stated, height_m, crowns.columns["height_m"])}
    return replace(crowns, tops=tops, columns=columns)
