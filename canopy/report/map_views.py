"""The report's map: a whole survey or an overview with sample windows, packed as text."""

import base64
import gzip
import io
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import shapely
from PIL import Image as Pillow

from canopy import drawing
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Image, Raster
from canopy.drawing import value_range
from canopy.report.census import TreeCounts
from canopy.results.reader import Layer
from canopy.results.tree_map import Backdrops

_STEPS_A_METRE = 100
_LONGEST_TEXT = 300

# What a browser draws smoothly, and what leaves the whole file under 20 MB.
MOST_TREES = 40_000
MOST_BYTES = 17_000_000
_WHOLE_SIDE, _OVERVIEW_SIDE, _WINDOW_SIDE = 4096, 1600, 1536
_MOST_WINDOWS = 24
_MOST_STANDS, _MOST_STAND_BYTES = 20_000, 3_000_000
_WINDOW_CELLS, _WINDOW_RANGE_M = 600, (100.0, 300.0)
_MARGIN_M = 5.0


# Pictures and shapes as the compact text that the page unpacks.
# Positions on the page are metres east and south of the survey's north-west corner.


def page_box(bounds: Bounds, extent: Grid) -> list[float]:
    """Left, top, width and height."""
    left, top = bounds.west - extent.bounds.west, extent.bounds.north - bounds.north
    return np.round([left, top, bounds.east - bounds.west, bounds.north - bounds.south], 3).tolist()


def pack_chm(chm: Raster, top_m: float, extent: Grid) -> dict[str, Any]:
    picture = Pillow.fromarray(drawing.height_indices(chm, top_m))
    picture.putpalette(drawing.height_palette().tobytes())
    return _placed(picture, "png", chm.grid, extent, transparency=drawing.NO_DATA_INDEX)


def pack_image(image: Image, extent: Grid) -> dict[str, Any]:
    has_data = ~np.isnan(image.values[0])
    picture = Pillow.fromarray(drawing.image_colours(image))
    picture.putalpha(Pillow.fromarray(has_data))
    return _placed(picture, "webp", image.grid, extent, quality=85, method=2)


def pack_features(table: pa.Table, extent: Grid) -> dict[str, Any]:
    """Columns, and each ring as steps in centimetres from the corner before."""
    shapes = shapely.from_wkb(table["geometry"].to_numpy())
    polygons, shape_of_polygon = shapely.get_parts(shapes, return_index=True)
    rings, polygon_of_ring = shapely.get_rings(polygons, return_index=True)
    metres = shapely.get_coordinates(rings) * extent.frame.metres_per_unit
    on_page = (metres - (extent.bounds.west, extent.bounds.north)) * (1, -1)
    corners = np.round(on_page * _STEPS_A_METRE).astype(np.int64)
    return {
        "rings": np.bincount(shape_of_polygon[polygon_of_ring], minlength=len(shapes)).tolist(),
        "corners": shapely.get_num_coordinates(rings).tolist(),
        "steps": np.diff(corners, axis=0, prepend=0).ravel().tolist(),
        "columns": [
            [name, _plain(table[name])] for name in table.column_names if name != "geometry"
        ],
    }


def as_text(content: object) -> str:
    """JSON, gzip, then base64, in which no user's text can pass for markup."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 4, mtime=0)).decode()


def shortened(text: object, most: int = _LONGEST_TEXT) -> str:
    text = str(text)
    return text if len(text) <= most else text[: most - 1] + "\u2026"


def _plain(column: pa.ChunkedArray) -> list[Any]:
    if pa.types.is_floating(column.type):
        numbers = column.to_numpy().astype(np.float64)
        rounded = np.where(abs(numbers) < 10, numbers.round(3), numbers.round(2))
        return [number if math.isfinite(number) else None for number in rounded.tolist()]
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column.to_pylist()
    return [None if cell is None else shortened(cell) for cell in column.to_pylist()]


def _placed(
    picture: Pillow.Image, kind: str, grid: Grid, extent: Grid, **options: Any
) -> dict[str, Any]:
    picture.save(stored := io.BytesIO(), kind, **options)
    source = f"data:image/{kind};base64,{base64.b64encode(stored.getvalue()).decode()}"
    return {"box": page_box(grid.bounds, extent), "source": source}


def spread_squares(
    trees_in: Mapping[tuple[int, int], int], may_touch: bool
) -> Iterator[tuple[int, int]]:
    """The fullest square, then always the one farthest from those before.

    Squares with under half the usual number of trees, such as slivers on the edge, come last.
    """
    squares = sorted(trees_in)
    if not squares:
        return
    places, counts = np.array(squares), np.array([trees_in[square] for square in squares])
    is_full = counts >= np.median(counts) / 2
    distances, pick = np.full(len(squares), np.inf), int(counts.argmax())
    while True:
        yield squares[pick]
        distances = np.minimum(distances, np.hypot(*(places - places[pick]).T))
        distances[distances < (1 if may_touch else 2)] = 0
        if not distances.any():
            return
        full_and_left = distances * is_full
        pick = int((full_and_left if full_and_left.any() else distances).argmax())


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
class MapViews:
    """`layers` has the crowns, and perhaps valley crowns and stands. `top_m` ends the ramp."""

    backdrops: Backdrops
    layers: Mapping[str, Layer]
    top_m: float
    # The ends of each step's ramp, which its first picture settles for all.
    step_ranges: dict[str, tuple[float, float]] = field(default_factory=dict)

    def views(self, census: TreeCounts) -> list[View]:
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

    def _is_scattered(self, census: TreeCounts) -> bool:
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
            layer: pack_features(table, extent) for layer, table in tables.items()
        }
        if (chm := self.backdrops.chm(bounds, side)) is not None:
            content["chm"] = pack_chm(chm, self.top_m, extent)
        # A mosaic with no overviews would be decoded whole, so heights alone give the overview.
        if "crowns" in tables or chm is None:
            image = self.backdrops.image(bounds, side)
            content |= {} if image is None else {"image": pack_image(image, extent)}
        for step in self.backdrops.steps if "crowns" in tables else ():
            grid = self.backdrops.step(step, bounds, min(side, _WINDOW_SIDE))
            low, high = self.step_ranges.setdefault(step, value_range(grid.values))
            shifted = grid.with_values(grid.values - low)
            content[f"step-{step}"] = pack_chm(shifted, high - low, extent)
        trees = len(tables.get("crowns", ()))
        return View(name, page_box(bounds, extent), trees, as_text(content))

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
            if len(as_text(pack_features(simple, extent))) <= _MOST_STAND_BYTES:
                return {"stands": simple}
        return {}


def _with_top_in(table: pa.Table, square: tuple[int, int], side: float) -> pa.Table:
    """So that a crown across two windows is drawn once."""
    cols, rows = (table[axis].to_numpy() // side for axis in "xy")
    return table.filter((cols == square[0]) & (rows == square[1]))
