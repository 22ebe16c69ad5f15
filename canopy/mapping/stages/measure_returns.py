"""Measure each tree from its own returns, or from the CHM's cells where there are no points."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from canopy.core.grid import Bounds, Grid
from canopy.core.trees import TreeTable
from canopy.inventory.crown_extents import EXTENT_REACH_M
from canopy.inventory.known_trees import REACH_M
from canopy.inventory.named_equations import stem_metrics
from canopy.inventory.return_shelf import ReturnShelf, in_few_threads, split
from canopy.inventory.tree_metrics import (
    TreeReturns,
    height_percentiles,
    return_metrics,
    spread_areas_m2,
)
from canopy.mapping.stages.find_understorey import Understorey
from canopy.mapping.stages.scenes import Scenes
from canopy.mapping.stages.stitch_crowns import Trees, save_table
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, by_position, cell_count

_CHM_WINDOW_CELLS = 1024
_WIDEST_CROWN_M = 60.0
_EDGE_PROBES = np.exp(2j * np.pi * np.arange(8) / 8)

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Measuring:
    """Without `metrics`, only the understorey's crowns are sized."""

    scenes: Scenes
    trees: Trees
    returns: ReturnShelf | None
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
        self, returns: ReturnShelf, bounds: Bounds, grid: Grid, ids: np.ndarray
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
