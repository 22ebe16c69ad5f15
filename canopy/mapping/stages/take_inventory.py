"""The stages of `--understorey` and `--metrics`: file the returns by place, and measure trees."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import shapely

from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.core.trees import TreeTable
from canopy.drawing import NAME, draw_side_view
from canopy.inventory.ownership import EXTENT_REACH_M, REACH_M
from canopy.inventory.return_store import (
    ReturnStore,
    Square,
    file_returns,
    in_few_threads,
    pack,
    split,
)
from canopy.inventory.tree_metrics import (
    TreeReturns,
    height_percentiles,
    return_metrics,
    spread_areas_m2,
    stem_metrics,
)
from canopy.io.points import PointSource
from canopy.io.points.point_source import intensity_of
from canopy.kernels.runtime import read_ahead, thread_count
from canopy.mapping.job import Job
from canopy.mapping.stages.find_understorey import Understorey, find_understorey
from canopy.mapping.stages.label_points import by_window, tree_returns
from canopy.mapping.stages.model_heights import Heights
from canopy.mapping.stages.prepare_survey import Part, Scenes, Survey
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.stages.stitch_crowns import Trees, save_table
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, by_position, cell_count
from canopy.survey.workspace import digest, stamp

_POINTS_A_TASK = 20_000_000

_CHM_WINDOW_CELLS = 1024
_WIDEST_CROWN_M = 60.0
_EDGE_PROBES = np.exp(2j * np.pi * np.arange(8) / 8)

Columns = dict[str, np.ndarray]

_STRIP_LENGTH_M, _STRIP_DEPTH_M = 100.0, 6.0


def gather_returns(
    run: Run,
    sources: list[PointSource],
    region: Bounds | None,
    heights: Heights,
    low_m: float,
    with_intensity: bool,
) -> ReturnStore:
    """Intensities hardly compress, so they are kept only if wanted."""
    parts = {
        digest([str(source.path.resolve()), stamp(source.path), number]): part
        for source in sources
        for number, part in enumerate(source.parts(_POINTS_A_TASK))
    }
    work = partial(_gather_part, region, heights, low_m, with_intensity)
    return ReturnStore.of(
        run.tasks("gather", work, parts, cell_count(heights.tiles), holds_gil=True)
    )


def _gather_part(
    region: Bounds | None,
    heights: Heights,
    low_m: float,
    with_intensity: bool,
    source: PointSource,
    store: StoreWriter,
) -> None:
    if with_intensity:
        source = replace(source, reader=source.reader.with_intensity())

    def packed() -> Iterator[tuple[Square, np.ndarray]]:
        for returns in read_ahead(source.batches(region, threaded=thread_count() > 1)):
            intensity = intensity_of(returns) * with_intensity
            for members, part, grid in by_window(source.cloud_of(returns), heights):
                height_m, is_tree = tree_returns(part, grid, heights, low_m)
                kept = is_tree | (part.is_last & ~part.withheld & np.isfinite(height_m))
                height_m = np.where(is_tree, height_m, 0)
                fields = part.x, part.y, height_m, part.is_last, intensity[members]
                yield from pack(*(values[kept] for values in fields))

    file_returns(packed(), store)


@dataclass(frozen=True)
class TreeMeasurement:
    """Without `metrics`, only the understorey's crowns are sized."""

    scenes: Scenes
    trees: Trees
    returns: ReturnStore | None
    understorey: Understorey | None
    metrics: bool

    def measured(self, run: Run) -> Trees:
        tiles = self.trees.claims.tiles
        places = {key: place for place, key in enumerate(by_position(tiles))}
        stores = run.tasks("measure", self.measure_tile, places, cell_count(tiles))
        return replace(self.trees, measured=stores)

    def measure_tile(self, place: int, store: StoreWriter) -> None:
        tile, crowns = self.trees.claims.tiles[place], self.trees.table(place, "crowns")
        hidden = self.understorey.found(place) if self.understorey else np.empty((0, 6))
        found = self._by_windows(tile, crowns, hidden)
        areas_m2 = found.pop("crown_area_m2")[len(crowns) :]
        layers = {"crowns": (crowns, slice(len(crowns)))}
        if self.understorey:
            table = self._hidden_table(tile, crowns, hidden, areas_m2, self.understorey)
            layers["understorey"] = table, slice(len(crowns), None)
        for layer, (table, rows) in layers.items():
            columns = dict(table.columns)
            if self.metrics:
                columns |= stem_metrics(columns["height_m"], columns["crown_diameter_m"])
                columns |= {name: values[rows] for name, values in found.items()}
            save_table(store, layer, replace(table, columns=columns))

    def _by_windows(self, tile: Grid, crowns: TreeTable, hidden: np.ndarray) -> Columns:
        """Of the crowns, followed by the hidden trees."""
        to_m = tile.frame.metres_per_unit
        x, y = (np.r_[crowns.columns[axis] * to_m, hidden[:, i]] for i, axis in enumerate("xy"))
        ids = np.r_[crowns.columns["tree_id"], hidden[:, 4].astype(np.int64)]
        areas_m2 = np.r_[crowns.columns["crown_area_m2"], np.full(len(hidden), np.nan)]
        boxes = shapely.bounds(shapely.from_wkb(crowns.outlines)) * to_m
        windows = (self.returns and self.returns.windows(tile)) or split(
            tile, _CHM_WINDOW_CELLS * tile.cell_m
        )

        def measure(window: Grid) -> tuple[np.ndarray, Columns]:
            rows = np.flatnonzero(window.holds(*window.cells_at(x, y)))
            reach = window.bounds.padded(REACH_M if self.understorey else 0)
            around = np.vstack([boxes[rows[rows < len(crowns)]], reach])
            bounds = Bounds(*np.nanmin(around[:, :2], axis=0), *np.nanmax(around[:, 2:], axis=0))
            # A smooth outline passes up to a cell inside its crown's cells.
            bounds = bounds.padded(EXTENT_REACH_M + tile.cell_m)
            grid = Grid.covering(bounds.padded(2), tile.cell_m, tile.frame)
            if self.returns is None:
                return rows, self._of_cells(grid, ids[rows])
            members = self._members(self.returns, bounds, grid, ids[rows])
            is_hidden = np.flatnonzero(rows[members.tree] >= len(crowns))
            hidden_returns = TreeReturns(*(values[is_hidden] for values in members))
            spreads_m2 = spread_areas_m2(hidden_returns, x[rows], y[rows])
            own_m2 = np.where(rows < len(crowns), areas_m2[rows], spreads_m2)
            columns = {"crown_area_m2": own_m2}
            if self.metrics:
                is_crown = rows < len(crowns)
                columns |= self._of_returns(grid, members, ids[rows], is_crown, own_m2)
            return rows, columns

        found = {"crown_area_m2": areas_m2}
        for rows, columns in in_few_threads(measure, windows):
            for name, values in columns.items():
                found.setdefault(name, np.zeros(len(ids), values.dtype))[rows] = values
        return found

    def _of_returns(
        self,
        grid: Grid,
        members: TreeReturns,
        ids: np.ndarray,
        is_crown: np.ndarray,
        areas_m2: np.ndarray,
    ) -> Columns:
        is_between = self.trees.ids(grid).values == 0
        tree = _rows_of(self.trees.extents(grid).values[is_between], ids)
        added_m2 = np.bincount(tree[tree >= 0], minlength=len(ids)) * grid.cell_m**2
        # Between crowns, small trees and neighbours' limbs fill the gap that marks a crown's base.
        blurs_base = is_crown[members.tree] & is_between[grid.cells_at(members.x, members.y)]
        return return_metrics(members, areas_m2 + added_m2, for_base=~blurs_base)

    def _of_cells(self, grid: Grid, ids: np.ndarray) -> Columns:
        tree, chm = _rows_of(self.trees.extents(grid).values, ids), self.scenes.chm(grid)
        assert chm is not None
        kept = (tree >= 0) & (chm.values >= self.scenes.min_height_m)
        return height_percentiles(tree[kept], chm.values[kept], len(ids))

    def _members(
        self, returns: ReturnStore, bounds: Bounds, grid: Grid, ids: np.ndarray
    ) -> TreeReturns:
        near = returns.read(bounds)
        lit = np.flatnonzero(near.height_m)
        x, y, height_m = *near.xy(lit), near.height_m[lit]
        tree = _rows_of((self.understorey or self.trees).owners(grid, x, y, height_m), ids)
        own = tree >= 0
        return TreeReturns(tree[own], x[own], y[own], height_m[own], near.intensity[lit[own]])

    def _hidden_table(
        self,
        tile: Grid,
        crowns: TreeTable,
        hidden: np.ndarray,
        areas_m2: np.ndarray,
        understorey: Understorey,
    ) -> TreeTable:
        """With every column of the crowns, empty where it is of an outline or of the method."""
        assert self.scenes.heights is not None
        x, y, height_m, _, ids, score = hidden.T
        grid, frame = tile.padded(2 * REACH_M), tile.frame
        cells, radii_m = grid.cells_at(x, y), np.sqrt(areas_m2 / np.pi)
        rims = (x + 1j * y)[:, None] + radii_m[:, None] * _EDGE_PROBES
        rims_m = self.scenes.heights.chm(grid).values[grid.cells_at(rims.real, rims.imag)]
        ground_m = self.scenes.heights.dem(grid).values[cells].astype(np.float64)
        overhead = self.trees.ids(grid).values[cells].astype(np.int64)
        owners = understorey.around(grid.bounds.padded(_WIDEST_CROWN_M))
        owners = owners[np.argsort(owners[:, 4])]
        overhead_m = np.append(owners[:, 2], 0)[_rows_of(overhead, owners[:, 4])]
        columns = {
            name: np.full(len(x), np.nan if like.dtype.kind == "f" else like.dtype.type())
            for name, like in crowns.columns.items()
        }
        columns |= {
            "tree_id": ids.astype(np.int64),
            "x": x / frame.metres_per_unit,
            "y": y / frame.metres_per_unit,
            "height_m": height_m,
            "ground_elevation": ground_m / frame.metres_per_z_unit,
            "crown_area_m2": areas_m2,
            "crown_diameter_m": 2 * radii_m,
            "on_edge": np.isnan(rims_m).any(axis=1),
            "score": score,
            "under_tree_id": np.where(overhead_m > height_m, overhead, 0),
        }
        return TreeTable(columns, np.full(len(x), b"", object), frame)


def _rows_of(labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The place of each label among the rising IDs, or -1."""
    rows = np.searchsorted(ids, labels)
    return np.where(np.append(ids, -1)[rows] == labels, rows, -1)


def take_inventory(
    job: Job, run: Run, part: Part | None, survey: Survey, trees: Trees
) -> tuple[Trees, Understorey | None]:
    scenes, points, returns, understorey = survey.scenes, job.sources.points, None, None
    if points and scenes.heights:
        with run.stage("gather"):
            around = part and part.surroundings(points.frame)
            near = files_meeting(points, around) if around else points
            files = [file for file in near.sources if file.path not in survey.gaps]
            region = around.bounds if around else None
            returns = gather_returns(
                run, files, region, scenes.heights, scenes.min_height_m, job.request.metrics
            )
        if job.request.understorey:
            with run.stage("understorey"):
                understorey = find_understorey(run, scenes, trees, returns)
                run.tasks("side_view", partial(_show_strip, returns), {"all": understorey}, None)
    with run.stage("measure"):
        measurement = TreeMeasurement(scenes, trees, returns, understorey, job.request.metrics)
        trees = measurement.measured(run)
    run.release("gather")
    return trees, understorey


def _show_strip(returns: ReturnStore, understorey: Understorey, store: StoreWriter) -> None:
    """From west to east, through the understorey tree nearest to the middle."""
    extent = understorey.scenes.extent
    middle = np.reshape(understorey.scenes.guidance.bounds or extent.bounds, (2, 2)).mean(axis=0)
    nearest = (np.inf, *middle)
    for place in range(len(understorey.tile_store.stores)):
        xy = understorey.found(place)[:, :2]
        if len(xy):
            away_m = np.hypot(*(xy - middle).T)
            nearest = min(nearest, (away_m.min(), *xy[away_m.argmin()]))
    half = np.array([_STRIP_LENGTH_M, _STRIP_DEPTH_M]) / 2
    strip = Bounds(*(nearest[1:] - half), *(nearest[1:] + half)).intersection(extent.bounds)
    columns = returns.read(strip or extent.window(0, 0, 1, 1).bounds)
    strip, (x, y), height_m = columns.grid.bounds, columns.xy(), columns.height_m
    grid = Grid.covering(strip.padded(1), extent.cell_m, extent.frame)
    ids = np.where(height_m > 0, understorey.owners(grid, x, y, height_m), 0)
    tops = understorey.around(strip)
    tops = tops[columns.grid.holds(*columns.grid.cells_at(*tops.T[:2])) & (tops[:, 4] > 0)]
    order = np.lexsort((height_m, x, -y))
    draw_side_view(
        store.result(NAME),
        np.column_stack([x - strip.west, height_m, ids])[order],
        np.column_stack([tops[:, 0] - strip.west, tops[:, 2], tops[:, 4], tops[:, 5] > 0]),
        f"Seen from the south: {describe_bounds(strip, extent.frame)}",
    )
