"""The parts of the map: a whole survey in detail, or an overview with sample windows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa
import shapely

from canopy.core.grid import Bounds
from canopy.drawing.pictures import value_range
from canopy.report import packing
from canopy.report.census import Census
from canopy.report.detail_windows import spread_squares
from canopy.results.backdrops import Backdrops
from canopy.results.reader import Layer

# What a browser draws smoothly, and what leaves the whole file under 20 MB.
MOST_TREES = 40_000
MOST_BYTES = 17_000_000
_WHOLE_SIDE, _OVERVIEW_SIDE, _WINDOW_SIDE = 4096, 1600, 1536
_MOST_WINDOWS = 24
_MOST_STANDS, _MOST_STAND_BYTES = 20_000, 3_000_000
_WINDOW_CELLS, _WINDOW_RANGE_M = 600, (100.0, 300.0)
_MARGIN_M = 5.0


class View(NamedTuple):
    """`box` is where it lies on the page, and `packed` its pictures and shapes."""

    name: str
    box: list[float]
    trees: int
    packed: str


def window_side(backdrops: Backdrops) -> float:
    """The side of a sample window, in map units."""
    least_m, most_m = _WINDOW_RANGE_M
    side_m = min(max(_WINDOW_CELLS * backdrops.extent.cell_m, least_m), most_m)
    return side_m / backdrops.extent.frame.metres_per_unit


@dataclass(frozen=True)
class Mapper:
    """`layers` has the crowns, and perhaps valley crowns and stands. `top_m` ends the ramp."""

    backdrops: Backdrops
    layers: Mapping[str, Layer]
    top_m: float
    # The ends of each step's ramp, which its first picture settles for all.
    step_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def views(self, census: Census) -> list[View]:
        """The first covers the whole survey. Any others are windows."""
        extent, stands = self.backdrops.extent, self._stands()
        trees = {name: layer for name, layer in self.layers.items() if name != "stands"}
        most_rows = max(layer.rows for layer in trees.values())
        is_small = most_rows <= MOST_TREES and max(extent.shape) <= 2 * _WHOLE_SIDE
        if is_small and not self._is_scattered(census):
            tables = {name: layer.read() for name, layer in trees.items()}
            whole = self._view("Whole survey", extent.bounds, _WHOLE_SIDE, tables | stands)
            if len(whole.packed) <= MOST_BYTES:
                return [whole]
        views = [self._view("Overview", extent.bounds, _OVERVIEW_SIDE, stands)]
        squares = spread_squares(census.squares, may_touch=census.trees <= MOST_TREES)
        for square in islice(squares, _MOST_WINDOWS):
            window = self._window(f"Window {len(views)}", square, trees)
            if sum(len(view.packed) for view in (*views, window)) > MOST_BYTES:
                break
            views.append(window)
            if sum(view.trees for view in views) > MOST_TREES:
                break
        return views

    def _is_scattered(self, census: Census) -> bool:
        """A few plots far apart, which would be specks on one map."""
        extent = self.backdrops.extent
        side_cells = window_side(self.backdrops) * extent.frame.metres_per_unit / extent.cell_m
        in_extent = extent.rows * extent.cols / side_cells**2
        return 0 < len(census.squares) <= min(_MOST_WINDOWS, in_extent / 5)

    def _window(self, name: str, square: tuple[int, int], layers: Mapping[str, Layer]) -> View:
        side, extent = window_side(self.backdrops), self.backdrops.extent
        box = tuple((index + far) * side for far in (0, 1) for index in square)
        tables = {
            name: _with_top_in(layer.read(box), square, side) for name, layer in layers.items()
        }
        shapes = shapely.from_wkb(tables["crowns"]["geometry"].to_numpy())
        around = shapely.total_bounds(shapes) if shapely.area(shapes).any() else box
        bounds = Bounds(*(edge * extent.frame.metres_per_unit for edge in around)).padded(_MARGIN_M)
        return self._view(name, bounds.intersection(extent.bounds) or bounds, _WINDOW_SIDE, tables)

    def _view(self, name: str, bounds: Bounds, side: int, tables: Mapping[str, pa.Table]) -> View:
        extent = self.backdrops.extent
        content: dict[str, Any] = {
            layer: packing.pack_features(table, extent) for layer, table in tables.items()
        }
        if (chm := self.backdrops.chm(bounds, side)) is not None:
            content["chm"] = packing.pack_chm(chm, self.top_m, extent)
        # A mosaic with no overviews would be decoded whole, so heights alone give the overview.
        if "crowns" in tables or chm is None:
            image = self.backdrops.image(bounds, side)
            content |= {} if image is None else {"image": packing.pack_image(image, extent)}
        for step in self.backdrops.steps if "crowns" in tables else ():
            grid = self.backdrops.step(step, bounds, min(side, _WINDOW_SIDE))
            low, high = self.step_ranges.setdefault(step, value_range(grid.values))
            shifted = grid.with_values(grid.values - low)
            content[f"step-{step}"] = packing.pack_chm(shifted, high - low, extent)
        trees = len(tables.get("crowns", ()))
        return View(name, packing.page_box(bounds, extent), trees, packing.as_text(content))

    def _stands(self) -> dict[str, pa.Table]:
        """All of them if they fit, as they are or simplified to the overview's pixels."""
        layer, extent = self.layers.get("stands"), self.backdrops.extent
        if layer is None or layer.rows > _MOST_STANDS:
            return {}
        table = layer.read()
        pixel = max(extent.shape) * extent.cell_m / extent.frame.metres_per_unit / _OVERVIEW_SIDE
        for tolerance in (0, pixel):
            shapes = shapely.simplify(shapely.from_wkb(table["geometry"].to_numpy()), tolerance)
            simple = table.drop_columns("geometry").append_column(
                "geometry", pa.array(shapely.to_wkb(shapes), pa.binary())
            )
            if len(packing.as_text(packing.pack_features(simple, extent))) <= _MOST_STAND_BYTES:
                return {"stands": simple}
        return {}


def _with_top_in(table: pa.Table, square: tuple[int, int], side: float) -> pa.Table:
    """So that a crown across two windows is drawn once."""
    cols, rows = (table[axis].to_numpy() // side for axis in "xy")
    return table.filter((cols == square[0]) & (rows == square[1]))
