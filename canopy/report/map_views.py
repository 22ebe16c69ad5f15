"""What the report's map holds: every tree that fits, and pictures of the whole or of windows."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import shapely

from canopy.core.grid import Bounds
from canopy.core.process import give_back_memory
from canopy.drawing import MOST_PANELS, value_range
from canopy.report.packing import (
    Packed,
    as_text,
    pack_chm,
    pack_classes,
    pack_features,
    pack_image,
    page_box,
)
from canopy.report.stand_tables import StandTables
from canopy.report.tree_counts import TreeCounts
from canopy.results.reader import Layer
from canopy.results.step_grids import describe_step
from canopy.results.tree_map import Backdrops

# What leaves the whole file under 20 MB, and the share of it that all the trees may take.
MOST_BYTES, _TREES_SHARE = 17_000_000, 0.75
# No more trees than the first could fit those bytes. A sample of them stops at the second.
MOST_TREES, MOST_SAMPLED_TREES = 250_000, 40_000
_BATCH_TREES = 5000
_WHOLE_SIDE, _OVERVIEW_SIDE, _WINDOW_SIDE = 4096, 1600, 1536
_MOST_WINDOWS = 24
MOST_STANDS, _MOST_STAND_BYTES = 20_000, 3_000_000
_WINDOW_CELLS, _WINDOW_RANGE_M = 600, (100.0, 300.0)
_MARGIN_M = 5.0
_MASK_COLOURS = {"No": "#161a30", "Yes": "#f4f4f0"}
_QUALITY_COLOURS = {"Good": "#3d9bffa0", "Fair": "#ffd60aa0", "Doubtful": "#ff2d55b0"}


class Place(NamedTuple):
    """A plot or a window that the reader can go to. `box` is where it lies on the page."""

    name: str
    box: list[float]
    is_plot: bool


class Legend(NamedTuple):
    """Of a backdrop: the two `ends` of its colour ramp, or the colours of its `classes`."""

    title: str
    meaning: str = ""
    ends: tuple[float, float] | None = None
    classes: Mapping[str, str] | None = None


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


def window_side(backdrops: Backdrops) -> float:
    """The side of a sample window, in metres."""
    least_m, most_m = _WINDOW_RANGE_M
    return min(max(_WINDOW_CELLS * backdrops.extent.cell_m, least_m), most_m)


class MapViews:
    """The packed `parts` of a map, its `places`, the `legends` of its backdrops, and its `trees`.

    `layers` has the crowns and perhaps valley crowns. `top_m` ends the ramp of heights.
    """

    def __init__(self, backdrops: Backdrops, layers: Mapping[str, Layer], top_m: float) -> None:
        self._backdrops, self._extent, self._layers = backdrops, backdrops.extent, layers
        self._top_m, self._has_all_trees = top_m, False
        self._room = MOST_BYTES
        self.parts: list[str] = []
        self.places: list[Place] = []
        self.trees = 0
        self.legends = {
            "image": Legend("Image"),
            "chm": Legend("Canopy height (m)", ends=(0, top_m)),
            "quality": Legend(
                "Where to trust the map",
                "The verdict on each square of 20 m that has canopy",
                classes=_QUALITY_COLOURS,
            ),
        }

    def add_stands(self, stands: pa.Table, tables: StandTables) -> None:
        """As they are if they fit, or else simplified to the overview's pixels."""
        extent, each = self._extent, tables.each()
        shapes = shapely.from_wkb(stands["geometry"].to_numpy())
        inside = shapely.point_on_surface(shapes)
        columns = dict(zip("xy", shapely.bounds(inside)[:, :2].T, strict=True))
        pixel = max(extent.shape) * extent.cell_m / extent.frame.metres_per_unit / _OVERVIEW_SIDE
        for tolerance in (0, pixel):
            outlines = pa.array(shapely.to_wkb(shapely.simplify(shapes, tolerance)), pa.binary())
            packed = pack_features(pa.table(columns | {"geometry": outlines}), extent)
            packed["columns"] += [["name", tables.names], ["figures", [t.rows for t in each]]]
            if len(text := as_text({"stands": packed})) <= _MOST_STAND_BYTES:
                self._add(text)
                return

    def add_trees_and_pictures(self, totals: TreeCounts, first: Sequence[Bounds]) -> None:
        """Any windows begin with those that hold the `first` rectangles."""
        self._add_all_trees()
        give_back_memory()
        plots, side_m = totals.plots, window_side(self._backdrops)
        for name, bounds in zip(plots.names, plots.bounds, strict=True):
            self.places.append(Place(name, page_box(bounds, self._extent), is_plot=True))
        small = [bounds for bounds in plots.bounds if _span_m(bounds) <= 2 * side_m]
        large = [bounds for bounds in plots.bounds or [self._extent.bounds] if bounds not in small]
        self._describe_steps(small[:MOST_PANELS])
        coarse = [land for land in large if not self._add_land(land, math.sqrt(len(large)))]
        for bounds in small:
            if not self._add_window(bounds, bounds.padded(_MARGIN_M), self._quality(bounds)):
                return
        windows = islice(self._windows(totals, coarse, first), _MOST_WINDOWS)
        for number, (square, land) in enumerate(windows, 1):
            bounds = square.padded(_MARGIN_M).intersection(land) or square
            if not self._add_window(bounds, square, {}):
                return
            self.places.append(Place(f"Window {number}", page_box(bounds, self._extent), False))
            if not self._has_all_trees and self.trees > MOST_SAMPLED_TREES:
                return

    def _add(self, text: str) -> bool:
        if fits := len(text) <= self._room:
            self.parts.append(text)
            self._room -= len(text)
        return fits

    def _add_all_trees(self) -> None:
        """Gives up as soon as those that are packed show that all will not fit."""
        if self._layers["crowns"].rows > MOST_TREES:
            return
        rows, texts, done = sum(layer.rows for layer in self._layers.values()), list[str](), 0
        for name, layer in self._layers.items():
            for table in layer.batches():
                for start in range(0, max(len(table), 1), _BATCH_TREES):
                    batch = table.slice(start, _BATCH_TREES)
                    texts.append(as_text({name: pack_features(batch, self._extent)}))
                    done += len(batch)
                    if done and sum(map(len, texts)) * rows > _TREES_SHARE * self._room * done:
                        return
        self._has_all_trees = all(map(self._add, texts))
        self.trees = self._layers["crowns"].rows

    def _add_land(self, land: Bounds, shrink: float) -> bool:
        """Returns whether it is shown in detail, and not only as an overview."""
        side = math.ceil(_WHOLE_SIDE / shrink)
        is_small = self._has_all_trees and _span_m(land) / self._extent.cell_m <= 2 * side
        if is_small and self._add(as_text(self._pictures(land, side) | self._quality(land))):
            return True
        overview = self._pictures(land, math.ceil(_OVERVIEW_SIDE / shrink), is_overview=True)
        coarse = {name: picture | {"coarse": True} for name, picture in overview.items()}
        self._add(as_text(coarse | self._quality(land)))
        return False

    def _windows(
        self, totals: TreeCounts, lands: Sequence[Bounds], first: Sequence[Bounds]
    ) -> Iterator[tuple[Bounds, Bounds]]:
        """Squares with trees that lie on these lands, each with its land."""
        side_m, seen = window_side(self._backdrops), set()
        asked = [(int(x // side_m), int(y // side_m)) for x, y in (box.centre for box in first)]
        spread = spread_squares(totals.squares, may_touch=totals.trees <= MOST_SAMPLED_TREES)
        for col, row in chain(asked, spread) if lands else ():
            square = Bounds(col, row, col + 1, row + 1).scaled(side_m)
            for land in lands if (col, row) not in seen else ():
                if part := square.intersection(land):
                    yield part, land
            seen.add((col, row))

    def _add_window(self, bounds: Bounds, tops_in: Bounds, more: dict[str, Packed]) -> bool:
        box = tops_in.scaled(1 / self._extent.frame.metres_per_unit)
        layers = {} if self._has_all_trees else self._layers
        tables = {name: _with_top_in(layer.read((*box,)), box) for name, layer in layers.items()}
        content = {name: pack_features(table, self._extent) for name, table in tables.items()}
        if fits := self._add(as_text(content | self._pictures(bounds, _WINDOW_SIDE) | more)):
            self.trees += len(tables.get("crowns", ()))
        return fits

    def _pictures(self, bounds: Bounds, side: int, is_overview: bool = False) -> dict[str, Packed]:
        backdrops, extent, pictures = self._backdrops, self._extent, {}
        if (chm := backdrops.chm(bounds, side)) is not None:
            pictures["chm"] = pack_chm(chm, self._top_m, extent)
        # A mosaic with no overviews would be decoded whole, so heights alone give the overview.
        if not (is_overview and chm) and (image := backdrops.image(bounds, side)) is not None:
            pictures["image"] = pack_image(image, extent)
        if is_overview:
            return pictures
        self._describe_steps([bounds])
        for name, file in backdrops.steps.items():
            grid, key = backdrops.highest(file, bounds, min(side, _WINDOW_SIDE)), f"step-{name}"
            if ends := self.legends[key].ends:
                shifted = grid.with_values(grid.values - ends[0])
                pictures[key] = pack_chm(shifted, ends[1] - ends[0], extent)
            else:
                pictures[key] = pack_classes(grid, _MASK_COLOURS.values(), extent)
        return pictures

    def _quality(self, bounds: Bounds) -> dict[str, Packed]:
        if self._backdrops.quality is None:
            return {}
        levels = self._backdrops.highest(self._backdrops.quality, bounds, _OVERVIEW_SIDE)
        classes = levels.with_values(levels.values - 1)
        return {"quality": pack_classes(classes, _QUALITY_COLOURS.values(), self._extent)}

    def _describe_steps(self, samples: Sequence[Bounds]) -> None:
        """The first land that is drawn settles the ends of each ramp for all."""
        backdrops = self._backdrops
        for name, file in backdrops.steps.items() if samples else ():
            if (key := f"step-{name}") in self.legends:
                continue
            step = describe_step(name, backdrops.steps)
            if file.dtype == "uint8":
                self.legends[key] = Legend(step.title, step.meaning, classes=_MASK_COLOURS)
                continue
            values = [backdrops.highest(file, box, _WINDOW_SIDE).values.ravel() for box in samples]
            ends = (0, 1) if step.unit == "probability" else value_range(np.concatenate(values))
            self.legends[key] = Legend(step.title, step.meaning, ends)


def _span_m(bounds: Bounds) -> float:
    return max(bounds.east - bounds.west, bounds.north - bounds.south)


def _with_top_in(table: pa.Table, box: Bounds) -> pa.Table:
    """So that a crown across two windows is drawn once."""
    x, y = (table[axis].to_numpy() for axis in "xy")
    return table.filter((box.west <= x) & (x < box.east) & (box.south <= y) & (y < box.north))
