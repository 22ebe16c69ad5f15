"""Where a map and its reference can fairly be compared.

Only in the referenced area is an unmatched tree a false one, and not merely unsurveyed.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid, describe_bounds
from canopy.core.tree_set import TreeSet, group_into_plots
from canopy.io.raster.mosaic import open_chms
from canopy.mapping.user_trees import (
    Layer,
    in_frame,
    labels_in,
    layer_of,
    name_of,
    read_layer,
    read_rows,
    tree_set_of,
)
from canopy.results import reader
from canopy.results.folder import holds_tiles, raster_file, run_behind
from canopy.tables import find_column

_STEM_WIDTH_M = 3.0
_EMPTY_SURROUND_M = 30.0
_BARE_SIDE_M = 15.0
_MOST_PLOTS = 0.75

# Without a record of what was mapped, the map is taken to end this far beyond its trees.
_BEYOND_TREES_M = 10.0


def referenced_plots(reference: TreeSet) -> np.ndarray:
    """A polygon for each plot: the convex hull of its crowns, or of its stems plus half a metre."""
    plot = group_into_plots(reference.xy)
    corners, tree = shapely.get_coordinates(reference.shapes, return_index=True)
    order = np.argsort(plot[tree], kind="stable")
    # A line through the corners has the same hull as they do, and is much cheaper to build.
    order = order.repeat(2) if reference.kind == "stems" else order
    hulls = shapely.convex_hull(shapely.linestrings(corners[order], indices=plot[tree][order]))
    return shapely.buffer(hulls, 0.5) if reference.kind == "stems" else hulls


def widen_to_map(plots: np.ndarray, reference: TreeSet, predicted_xy: np.ndarray) -> np.ndarray:
    """Where the map ends within a crown's width of a plot, it was cut to the plot: take it all.

    If most plots were cut out so, the rest were too, even where their trees leave a side bare.
    """
    widths_m = reference.widths_m[np.isfinite(reference.widths_m)]
    margin_m = np.percentile(widths_m, 75) if len(widths_m) else _STEM_WIDTH_M
    margins_m = np.full(len(plots), margin_m)
    tops = shapely.STRtree(shapely.points(predicted_xy))
    is_cut = _map_ends(tops, plots, margins_m)
    if is_cut.mean() >= _MOST_PLOTS:
        margins_m[~is_cut] = max(margin_m, _BARE_SIDE_M)
        is_cut = _map_ends(tops, plots, margins_m)
    return np.where(is_cut, _padded_boxes(plots, margins_m), plots)


def around_all(reference: TreeSet, predicted: TreeSet) -> np.ndarray:
    """A rectangle around each separate group of trees, whether true or predicted."""
    plot = group_into_plots(np.vstack([reference.xy, predicted.xy]))
    boxes = np.vstack([reference.boxes, predicted.boxes])[np.argsort(plot)]
    starts = np.searchsorted(np.sort(plot), np.unique(plot))
    low, high = np.minimum.reduceat(boxes[:, :2], starts), np.maximum.reduceat(boxes[:, 2:], starts)
    return shapely.box(*(low - 0.5).T, *(high + 0.5).T)


def plot_at(plots: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """The index of a polygon that holds each position, or -1."""
    plot, tree = shapely.STRtree(shapely.points(xy)).query(plots, predicate="intersects")
    found = np.full(len(xy), -1)
    found[tree] = plot
    return found


def _map_ends(tops: shapely.STRtree, plots: np.ndarray, margins_m: np.ndarray) -> np.ndarray:
    """Whether each plot, with its margin, is ringed by ground that has no predicted tree."""
    near, far = (
        np.bincount(tops.query(_padded_boxes(plots, pad_m))[0], minlength=len(plots))
        for pad_m in (margins_m, margins_m + _EMPTY_SURROUND_M)
    )
    return near == far


def _padded_boxes(plots: np.ndarray, margins_m: np.ndarray) -> np.ndarray:
    return shapely.box(*(shapely.bounds(plots) + np.outer(margins_m, [-1, -1, 1, 1])).T)


def identified_trees(
    rows: GeoDataFrame, frame: CrsAndUnits | None, path: Path
) -> tuple[TreeSet, CrsAndUnits]:
    """Trees with their `tree_id`, or else their row from 1, and any name of their `plot`."""
    if "tree_id" not in rows.columns:
        rows = rows.assign(tree_id=np.arange(1, len(rows) + 1))
    features, frame = in_frame(rows, frame, path)
    if (features.geom_type == "MultiPoint").any():
        features = features.explode(ignore_index=True)
    trees, ids = tree_set_of(features, frame, path), features["tree_id"]
    if plot := find_column(features.columns, ("plot", "plot_id")):
        trees = replace(trees, plot_names=labels_in(features[plot]))
    is_whole = pd.api.types.is_integer_dtype(ids) and not ids.hasnans
    return replace(trees, ids=ids.to_numpy(object) if is_whole else labels_in(ids)), frame


@dataclass(frozen=True, eq=False)
class MappedTrees:
    """A map's trees, of `count` in all. A run also records the rectangles that it mapped.

    A run's `layer` may be very large, so its trees are read by `near`, and only where needed.
    """

    trees: TreeSet
    count: int
    frame: CrsAndUnits
    path: Path
    land: np.ndarray | None = None
    layer: reader.Layer | None = None
    has_understorey: bool = False

    @classmethod
    def open(cls, source: Layer) -> "MappedTrees":
        path = name_of(source, "map")
        name = layer_of(source) or (path.stem if holds_tiles(path) else "crowns")
        if (run := run_behind(path)) and (layer := reader.result_layers(path.parent).get(name)):
            outline = GeoDataFrame(geometry=[shapely.box(*run["bounds"])], crs=layer.crs)
            frame = in_frame(outline, None, path)[1]
            land_m = np.array(run.get("mapped") or [run["bounds"]]) * frame.metres_per_unit
            unread = TreeSet.of(np.empty(0))
            return cls(unread, layer.rows, frame, path, shapely.box(*land_m.T), layer)
        trees, frame = identified_trees(read_rows(source, "map"), None, path)
        if len(trees) == 0:
            raise InputError(f"{path} has no trees, so there is nothing to score. Check the file.")
        return cls(trees, len(trees), frame, path)

    def near(self, windows: np.ndarray | None, with_understorey: bool) -> "MappedTrees":
        """With at least the trees that meet these rectangles, or with all for None."""
        if self.layer is None:
            return self
        folder = self.path.parent
        boxes: list[tuple[float, ...] | None] = [None]
        if windows is not None:
            joined = shapely.bounds(shapely.get_parts(shapely.union_all(windows)))
            boxes = list(map(tuple, joined / self.frame.metres_per_unit))
        rows = _each_once(self.layer.features(bbox=box) for box in boxes)
        if (folder / "species.gpkg").is_file() and self.layer.name in ("crowns", "treetops"):
            named = _each_once(reader.read_trees(folder, None, box) for box in boxes)
            species = named.drop_duplicates("tree_id").set_index("tree_id")["species"]
            rows = rows.assign(species=rows["tree_id"].map(species))
        trees = identified_trees(rows, self.frame, self.path)[0]
        below = [reader.read_understorey(folder, box) for box in boxes] if with_understorey else []
        if not below or below[0] is None:
            return replace(self, trees=trees)
        rows = _each_once(below)
        rows = GeoDataFrame(rows, geometry=shapely.points(rows[["x", "y"]]), crs=self.layer.crs)
        trees = trees.joined(identified_trees(rows, self.frame, self.path)[0])
        count = self.count + reader.result_layer(folder, "understorey").rows
        return replace(self, trees=trees, count=count, has_understorey=True)

    @property
    def extent(self) -> shapely.Polygon:
        covered = self.trees.shapes if self.land is None else self.land
        return shapely.box(*shapely.total_bounds(covered))


def _each_once(windows: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The rows of windows that may overlap, in the same order however the run was stored."""
    rows = pd.concat(windows)
    identity = rows.columns.intersection(["tree_id", "x", "y"]).tolist()
    return rows.drop_duplicates(identity or None).sort_values(identity, ignore_index=True)


def surroundings(mapped: MappedTrees, reference: TreeSet, area: Layer | None) -> np.ndarray:
    """Rectangles that hold every mapped tree which can bear on the score."""
    plots = referenced_plots(reference)
    if area is not None:
        plots = np.append(plots, read_layer(area, mapped.frame, "area")[0].geometry.to_numpy())
    margin_m = np.fmax.reduce(reference.widths_m, initial=_BARE_SIDE_M) + _EMPTY_SURROUND_M
    return _padded_boxes(plots, np.full(len(plots), margin_m))


def scored_area(
    mapped: MappedTrees, reference: TreeSet, path: Path, area: Layer | None, whole_map: bool
) -> tuple[TreeSet, np.ndarray]:
    """The reference trees to score, and the polygons in which predicted trees count."""
    reference = _on_the_map(mapped, reference, path)
    if area is not None:
        reference, plots = within_area(area, reference, mapped.frame, path)
    else:
        plots = widen_to_map(referenced_plots(reference), reference, mapped.trees.xy)
    _check_overlap(mapped, reference, plots, path)
    return reference, around_all(reference, mapped.trees) if whole_map else plots


def _on_the_map(mapped: MappedTrees, reference: TreeSet, path: Path) -> TreeSet:
    """Trees beyond the map cannot have been missed. Without a run, only whole plots are dropped."""
    if mapped.land is not None:
        kept = plot_at(mapped.land, reference.xy) >= 0
        kept[kept] = ~_in_nodata(mapped, reference.select(kept))
    else:
        plots = referenced_plots(reference)
        kept = plot_at(plots[shapely.dwithin(plots, mapped.extent, 2.0)], reference.xy) >= 0
        beyond = kept & ~shapely.dwithin(reference.shapes, mapped.extent, _BEYOND_TREES_M)
        if beyond.mean() > 0.1:
            warn(
                f"{beyond.sum():,} trees of {path} lie well beyond the predicted ones and count as "
                "missed. If that ground was not mapped, outline what was with --area."
            )
    if not kept.any():
        raise _apart(mapped, reference, path)
    if not kept.all():
        warn(f"{(~kept).sum():,} of the {len(kept):,} trees of {path} are off the map, unscored.")
    return reference.select(kept)


def _in_nodata(mapped: MappedTrees, reference: TreeSet) -> np.ndarray:
    """The trees of plots that have no predicted tree because the run's CHM has no data there."""
    chm_path = raster_file(mapped.path.parent, "chm")
    if len(reference) == 0 or not chm_path.is_file():
        return np.zeros(len(reference), bool)
    plots = referenced_plots(reference)
    bare = np.delete(plots, shapely.STRtree(mapped.trees.shapes).query(plots, "intersects")[0])
    if len(bare):
        with collecting_warnings():  # The run has already voiced its doubts about these heights.
            chm = open_chms(chm_path)
            grids = (Grid.covering(Bounds(*plot.bounds), chm.pixel_m, chm.frame) for plot in bare)
            bare = bare[[np.isnan(chm.read(grid).values).all() for grid in grids]]
    return plot_at(bare, reference.xy) >= 0


def within_area(
    area: Layer, reference: TreeSet, frame: CrsAndUnits, path: Path
) -> tuple[TreeSet, np.ndarray]:
    """The reference trees inside the user's polygons, and those polygons."""
    plots = read_layer(area, frame, "area")[0].geometry.to_numpy()
    if not shapely.area(plots).any():
        raise InputError(f"{name_of(area, 'area')} has no polygons. Give the plots' outlines.")
    inside = plot_at(plots, reference.xy) >= 0
    if not inside.any():
        raise InputError(
            f"{name_of(area, 'area')} holds no tree of {path} that was mapped. Check its CRS."
        )
    return reference.select(inside), plots


def _check_overlap(mapped: MappedTrees, reference: TreeSet, plots: np.ndarray, path: Path) -> None:
    near, _ = shapely.STRtree(mapped.trees.shapes).query(plots, "dwithin", distance=2.0)
    bare = np.setdiff1d(plot_at(plots, reference.xy), [-1, *near])
    # A run that covered the plots and found nothing there has truly scored zero.
    if len(near) == 0 and mapped.land is None:
        raise _apart(mapped, reference, path)
    if len(bare):
        warn(
            f"{len(bare)} of the {len(plots)} plots of {path} hold no predicted tree, so all their "
            "trees count as missed. If they were not mapped, leave them out with --area."
        )


def _apart(mapped: MappedTrees, reference: TreeSet, path: Path) -> InputError:
    there = describe_bounds(shapely.total_bounds(reference.shapes), mapped.frame)
    here = describe_bounds(mapped.extent.bounds, mapped.frame)
    return InputError(
        f"{path} ({there}) does not overlap the trees of {mapped.path} ({here}). "
        "Check that they are the same place, and the CRS of each."
    )
