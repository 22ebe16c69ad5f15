"""The predictors of plots, and of every cell of a result, measured a tile at a time."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa
import shapely
from pandas import DataFrame, concat

from canopy.clouds.grouped_returns import Place, ReturnGroup, block_of, group_returns, work_on_each
from canopy.clouds.plots import Plots
from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import Bounds, Grid
from canopy.estimation import predictors
from canopy.io.points import PointSurvey, open_points
from canopy.io.raster.mosaic import ChmMosaic
from canopy.io.raster.resample import polygon_cells, polygon_labels
from canopy.kernels.morphology import dilation
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.terrain import surface_at
from canopy.results.folder import (
    given_settings,
    inputs_read,
    raster_file,
)
from canopy.results.reader import Layer, result_layer, result_layers
from canopy.stands.mapped_land import MappedLand, open_result_heights
from canopy.stands.stand_summary import M2_PER_HA
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter, by_position, cell_count

# What a result may offer, and how to get it.
SOURCES = {
    "heights": "from lidar or a CHM",
    "points": "from a point cloud, and leave the files where they were",
    "understorey": "with --understorey",
    "metrics": "with --metrics",
}
# The CHM holds no bird, fog or roof, so a return this far over it, or under the ground, is noise.
_NOISE_M = 2.0


class PolygonCells(NamedTuple):
    """The surveyed area that each polygon shares with each cell that it meets."""

    polygons: np.ndarray
    cells: np.ndarray
    areas_m2: np.ndarray


@dataclass(frozen=True)
class CellTable:
    """The surveyed cells, whose predictors stay in the stores of their tiles."""

    stores: list[Store]
    starts: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    areas_m2: np.ndarray
    overlaps: PolygonCells

    @classmethod
    def of(cls, stores: list[Store]) -> Self:
        cells, shared = ([store.array(name) for store in stores] for name in ("cells", "overlaps"))
        starts = np.cumsum([0, *map(len, cells)])
        for start, own in zip(starts, shared, strict=False):
            own[:, 1] += start
        (rows, cols, areas_m2), pairs = np.concatenate(cells).T, np.concatenate(shared).T
        overlaps = PolygonCells(pairs[0].astype(int), pairs[1].astype(int), pairs[2])
        return cls(stores, starts, rows.astype(int), cols.astype(int), areas_m2, overlaps)

    def by_tile(self) -> Iterator[DataFrame]:
        return (
            _load(store)
            for store, count in zip(self.stores, np.diff(self.starts), strict=True)
            if count
        )

    def predictors(self, cells: np.ndarray) -> DataFrame:
        """Of these cells, whose numbers rise."""
        tiles = np.searchsorted(self.starts, cells, "right") - 1
        return concat(
            _load(self.stores[tile]).iloc[cells[tiles == tile] - self.starts[tile]]
            for tile in np.unique(tiles)
        )


@dataclass(frozen=True)
class MappedSurvey:
    """A result, with those of the `SOURCES` that it has and that are wanted."""

    land: MappedLand
    layers: dict[str, Layer]
    sources: list[str]
    points: PointSurvey | None
    dem: ChmMosaic | None
    noise_classes: list[int]

    @classmethod
    def open(cls, folder: Path, run: dict[str, Any], wanted: Collection[str] = SOURCES) -> Self:
        land, layers = MappedLand.of(folder, run), {"crowns": result_layer(folder, "crowns")}
        if "understorey" in wanted and (below := result_layers(folder).get("understorey")):
            layers["understorey"] = below
        points = _reopened_points(folder, run, land) if "points" in wanted else None
        has: dict[str, object] = {
            "heights": land.chm,
            "points": points,
            "understorey": layers.get("understorey"),
        }
        has["metrics"] = "height_p75_m" in layers["crowns"].columns
        dem = open_result_heights(raster_file(folder, "dem")) if points else None
        lidar = run.get("settings", {}).get("lidar", {})
        noise = list(lidar.get("noise_classes", LidarOptions().noise_classes))
        return cls(land, layers, [name for name in wanted if has[name]], points, dem, noise)

    def measure_returns(self, run: Run, plots: Plots, cell_m: float) -> dict[Place, Store]:
        """Read the points once, for the plots and the cells together."""
        if self.points is None:
            return {}
        with run.stage("file"):
            groups = group_returns(run, self.points.sources, block_of(cell_m), plots)
        with run.stage("metrics"):
            size = sum(source.point_count for source in self.points.sources)
            return work_on_each(
                run, "metrics", replace(self, points=None)._of_returns, groups, size
            )

    def measure_plot(self, shape: shapely.Geometry, of_returns: Store | None) -> DataFrame:
        """One row, which also has the plot's `surveyed_share` and its plain sums of trees."""
        fine = Grid.covering(
            Bounds(*shape.bounds), self.land.cover_grid.cell_m, self.land.grid.frame
        )
        fine = fine.padded(predictors.MARGIN_M)
        zones = polygon_labels(np.array([shape]), fine).astype(np.int64) - 1
        table, surveyed, trees = self._of_zones(fine, zones, 1)
        table["surveyed_share"] = surveyed[zones == 0].sum() / max((zones == 0).sum(), 1)
        inside = trees[shapely.contains_xy(shape, trees["x"], trees["y"])]
        table = table.assign(**predictors.plain_sums(inside, shape.area / M2_PER_HA))
        return table.join(_load(of_returns)) if of_returns else table

    def measure_cells(
        self, run: Run, cell_m: float, of_returns: dict[Place, Store], polygons: np.ndarray
    ) -> CellTable:
        tiles, index, items = self.land.tiles(cell_m), shapely.STRtree(polygons), {}
        for name, tile in by_position(tiles).items():
            near = {
                int(i): polygons[i] for i in index.query(shapely.box(*tile.bounds), "intersects")
            }
            blocks = {
                block: of_returns[block] for block in _blocks_over(tile) if block in of_returns
            }
            items[name] = tile, blocks, near
        size = round(cell_count(tiles) * (cell_m / self.land.cover_grid.cell_m) ** 2)
        with run.stage("predictors"):
            stores = run.tasks("predictors", replace(self, points=None)._of_tile, items, size)
        if not any(len(store.array("cells")) for store in stores):
            raise InputError(f"{self.land.crowns.parent} holds no surveyed land. Check its inputs.")
        return CellTable.of(stores)

    def _of_tile(
        self, item: tuple[Grid, dict[Grid, Store], dict[int, shapely.Geometry]], store: StoreWriter
    ) -> None:
        tile, blocks, polygons = item
        fine = Grid.covering(tile.bounds, self.land.cover_grid.cell_m, tile.frame)
        fine = fine.padded(predictors.MARGIN_M)
        rows, cols = tile.cells_at(
            *fine.centres(np.arange(fine.rows)[:, None], np.arange(fine.cols))
        )
        zones = np.where(tile.holds(rows, cols), rows * tile.cols + cols, -1)
        table, surveyed, _ = self._of_zones(fine, zones, tile.rows * tile.cols)
        table = table[table["surveyed_m2"] > 0]
        if blocks:
            table = table.join(concat(_within(tile, *each) for each in blocks.items()))
        _save(store, table)
        rows, cols = np.divmod(table.index.to_numpy(), tile.cols)
        places = [rows + tile.first_row, cols + tile.first_col, table["surveyed_m2"]]
        store.add_array("cells", np.column_stack(places))
        overlaps, is_used = [np.empty((0, 3))], surveyed & (zones >= 0)
        for number, polygon in polygons.items():
            window, inside = polygon_cells(polygon, fine)
            inside &= is_used[window]
            met, counts = np.unique(zones[window][inside], return_counts=True)
            found = (
                np.full(len(met), number),
                table.index.searchsorted(met),
                counts * fine.cell_m**2,
            )
            overlaps.append(np.column_stack(found))
        store.add_array("overlaps", np.concatenate(overlaps))

    def _of_zones(
        self, fine: Grid, zones: np.ndarray, count: int
    ) -> tuple[DataFrame, np.ndarray, DataFrame]:
        """A row for each zone, which cells were surveyed, and the trees on the grid."""
        surveyed, crowned, heights_m = self.land.surface(fine)
        zones, trees = np.where(surveyed, zones, -1), self._trees(fine.bounds)
        inside = zones >= 0
        cells = np.bincount(zones[inside], minlength=count)
        with np.errstate(invalid="ignore", divide="ignore"):
            found = {"surveyed_m2": cells * fine.cell_m**2}
            found["closure"] = np.bincount(zones[inside], crowned[inside], count) / cells
            inner = predictors.away_from_edges(surveyed, fine.cell_m)
            zones = np.where(inner, zones, -1)
            hectares = np.bincount(zones[zones >= 0], minlength=count) * fine.cell_m**2 / M2_PER_HA
            if "heights" in self.sources:
                found |= predictors.canopy_predictors(heights_m, fine.cell_m, zones, count)
            else:
                trees["height_m"] = np.nan
            found |= predictors.tree_predictors(trees, fine, inner, zones, hectares)
        return DataFrame(found), surveyed, trees

    def _trees(self, bounds: Bounds) -> DataFrame:
        wanted = [*predictors.TREE_COLUMNS, *predictors.BAND_COLUMNS]
        wanted += predictors.METRIC_COLUMNS * ("metrics" in self.sources)
        to_m, tables = self.land.grid.frame.metres_per_unit, []
        for name, layer in self.layers.items():
            columns = [column for column in wanted if column in layer.columns]
            batches = layer.batches(columns, geometry=False, bbox=tuple(bounds.scaled(1 / to_m)))
            table = pa.concat_tables(batches).to_pandas().astype(float)
            tables.append(table.assign(is_crown=float(name == "crowns")))
        trees = concat(tables, ignore_index=True)
        trees[["x", "y"]] *= to_m
        is_near = trees["x"].between(bounds.west, bounds.east)
        return trees[is_near & trees["y"].between(bounds.south, bounds.north)].copy()

    def _of_returns(self, group: ReturnGroup, store: StoreWriter) -> None:
        assert self.dem and self.land.chm
        returns, cell_m = group.returns(), self.land.grid.cell_m
        x, y = returns["x"].copy(), returns["y"].copy()
        grid = Grid.covering(
            Bounds(x.min(), y.min(), x.max(), y.max()), cell_m, self.land.grid.frame
        )
        grid = grid.padded(3 * cell_m)
        returns["z"] -= surface_at(self.dem.read(grid), x, y)
        canopy_m = dilation(self.land.chm.read(grid).values, 1.5)[grid.cells_at(x, y)]
        is_used = (returns["z"] > -_NOISE_M) & (returns["z"] <= canopy_m + _NOISE_M)
        returns = returns[
            is_used & ~returns["withheld"] & ~np.isin(returns["classification"], self.noise_classes)
        ]
        table = DataFrame()
        if len(returns):
            cells, zones = group.zones(returns)
            with np.errstate(invalid="ignore", divide="ignore"):
                table = DataFrame(predictors.point_predictors(returns, zones), cells)
        _save(store, table)


def _reopened_points(folder: Path, run: dict[str, Any], land: MappedLand) -> PointSurvey | None:
    if not (names := inputs_read(run, "points")):
        return None
    crs, z_unit = given_settings(run, "crs", "z_unit")
    try:
        with collecting_warnings():  # the run has given them
            return open_points(names, crs, z_unit, wanted=land.grid.frame)
    except InputError as error:
        warn(f"The points of {folder} cannot be read again, so their metrics are not used. {error}")
        return None


def _blocks_over(tile: Grid) -> list[Grid]:
    block = block_of(tile.cell_m)
    rows, cols = (
        range(first - first % block.rows, first + length, block.rows)
        for first, length in ((tile.first_row, tile.rows), (tile.first_col, tile.cols))
    )
    return [block.window(row, col, *block.shape) for row, col in product(rows, cols)]


def _within(tile: Grid, block: Grid, store: Store) -> DataFrame:
    """The block's rows that lie in the tile, by their flat index there."""
    table = _load(store)
    rows, cols = tile.cells_at(*block.centres(*np.divmod(table.index.to_numpy(), block.cols)))
    return table.set_axis(rows * tile.cols + cols)[tile.holds(rows, cols)]


def _save(store: StoreWriter, table: DataFrame) -> None:
    store.notes["columns"] = list(table.columns)
    store.add_array("index", table.index.to_numpy(np.int64))
    store.add_array("values", table.to_numpy(np.float64))


def _load(store: Store) -> DataFrame:
    return DataFrame(store.array("values"), store.array("index"), store.notes()["columns"])
