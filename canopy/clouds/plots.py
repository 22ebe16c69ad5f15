"""Users' plots: centres with a radius, or polygons."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import shapely
from geopandas import GeoDataFrame

from canopy.coordinates import SurveyCrs
from canopy.core.errors import InputError, warn
from canopy.io.vector.features import in_metres, read_as_stored
from canopy.mapping.user_trees import Layer, checked_layer, labels_in, layer_of, name_of
from canopy.tables import find_column, number_column

NAME_COLUMNS = ("plot", "plot_id", "plot_name", "plot_no", "plot_number", "name", "id")
_METRES_PER = {"radius_m": 1.0, "plot_radius_m": 1.0, "radius": 1.0, "plot_radius": 1.0}
_METRES_PER |= {"radius_ft": 0.3048}
_RADII_M, _WIDEST_M = (1.0, 250.0), 1000.0
_SEGMENTS_A_QUARTER = 64


@dataclass(frozen=True, eq=False)
class Plots:
    """Polygons in metres, with the user's columns. `circles` has x, y and radius, or else NaN."""

    path: Path
    features: GeoDataFrame
    circles: np.ndarray

    def __len__(self) -> int:
        return len(self.features)

    @property
    def shapes(self) -> np.ndarray:
        return self.features.geometry.to_numpy()

    @property
    def areas_m2(self) -> np.ndarray:
        radii_m = self.circles[:, 2]
        return np.where(np.isnan(radii_m), shapely.area(self.shapes), np.pi * radii_m**2)

    @cached_property
    def names(self) -> np.ndarray:
        """From the column of names, or else the numbers of the rows. No two are the same."""
        column = find_column(self.features.columns, NAME_COLUMNS)
        if column is None:
            return labels_in(self.features.index + 1)
        names = labels_in(self.features[column])
        name, count = Counter(name.casefold() for name in names).most_common(1)[0]
        if "" in names:
            raise InputError(f"{self.path} has a plot with no name in '{column}'. Name each one.")
        if count > 1:
            spelt = next(each for each in names if each.casefold() == name)
            raise InputError(
                f"{self.path} has the plot name '{spelt}' repeated in {count} rows. Give one row "
                "for each plot, under a name of its own."
            )
        return names

    def listed(self, which: np.ndarray) -> str:
        """For a message, the first few of these plots."""
        names = self.names[which]
        return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")

    def select(self, which: np.ndarray) -> "Plots":
        return Plots(self.path, self.features[which], self.circles[which])

    @staticmethod
    def joined(groups: Iterable["Plots | None"]) -> "Plots":
        """The shapes alone of all of them, in turn."""
        given = [plots for plots in groups if plots]
        shapes = GeoDataFrame(geometry=[shape for plots in given for shape in plots.shapes])
        return Plots(Path(), shapes, np.vstack([np.empty((0, 3)), *(p.circles for p in given)]))

    def members(self, x: np.ndarray, y: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each plot that holds any of the positions, and which. Its border is part of it."""
        near = self._index.query(shapely.box(x.min(), y.min(), x.max(), y.max()))
        if not len(near):
            return
        order = np.argsort(x)
        eastings = x[order]
        for plot in near.tolist():
            shape, (east, north, radius_m) = self._index.geometries[plot], self.circles[plot]
            start, stop = np.searchsorted(eastings, [shape.bounds[0] - 1, shape.bounds[2] + 1])
            strip = order[start:stop]
            if np.isnan(radius_m):
                shapely.prepare(shape)
                inside = strip[shapely.intersects_xy(shape, x[strip], y[strip])]
            else:
                inside = strip[np.hypot(x[strip] - east, y[strip] - north) <= radius_m]
            if len(inside):
                yield plot, np.sort(inside)

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)


def read_plots(
    source: Layer, radius_m: float | None, survey: SurveyCrs, role: str = "plots"
) -> Plots:
    """In metres of the survey's frame. A table with no CRS shares the survey's."""
    source = checked_layer(source, role)
    path = name_of(source, role)
    if not isinstance(source, GeoDataFrame):
        source = read_as_stored(path, layer_of(source), prefer=(role,))
    if source.empty:
        raise InputError(f"{path} has no {role}. Give a row for each.")
    features = in_metres(source, survey.frame, path, survey)[0]
    features.attrs = source.attrs
    shapes, circles = features.geometry.to_numpy(), np.full((len(features), 3), np.nan)
    is_centre = shapely.get_dimensions(shapes) == 0
    if is_centre.all() and (shapely.get_num_coordinates(shapes) == 1).all():
        circles = np.column_stack(
            [shapely.get_coordinates(shapes), _radii_m(features, radius_m, path)]
        )
        features.geometry = shapely.buffer(shapes, circles[:, 2], quad_segs=_SEGMENTS_A_QUARTER)
    elif not shapely.area(shapes).all():
        raise InputError(
            f"{path} holds lines, or mixes points with polygons. Give centres alone, or polygons."
        )
    plots = Plots(path, features, circles)
    if role == "plots":
        widths_m = np.ptp(shapely.bounds(plots.shapes).reshape(-1, 2, 2), axis=1).max(axis=1)
        if listed := plots.listed(widths_m > _WIDEST_M):  # which also checks the names
            raise InputError(
                f"These plots of {path} are over {_WIDEST_M:,.0f} m across: {listed}. Each plot is "
                "held in memory whole, so split them."
            )
    return plots


def warn_if_radius_unused(radius_m: float | None, *given: Plots | None) -> None:
    if radius_m is not None and all(np.isnan(plots.circles).all() for plots in given if plots):
        warn("--radius was not used: it is for plots that are given by their centres.")


def _radii_m(features: GeoDataFrame, radius_m: float | None, path: Path) -> np.ndarray:
    """The table's own, and the given radius where it has none."""
    radii_m = np.full(len(features), np.nan)
    if name := next((name for name in _METRES_PER if find_column(features.columns, [name])), None):
        radii_m = number_column(features, [name], path) * _METRES_PER[name]
    is_stated = ~np.isnan(radii_m)
    if radius_m is not None:
        if (radii_m[is_stated] != radius_m).any():
            warn(f"{path} has its own {name}, so --radius serves only the rows that have none.")
        radii_m[~is_stated] = radius_m
    elif not is_stated.all():
        raise InputError(
            f"{path} has {(~is_stated).sum()} centres with no radius. Give --radius in metres, "
            "or a column radius_m."
        )
    low_m, high_m = _RADII_M
    if len(odd := radii_m[~((radii_m >= low_m) & (radii_m <= high_m))]):
        raise InputError(
            f"{path} has a plot of radius {odd[0]:g}. Give metres from {low_m:g} to {high_m:g}."
        )
    return radii_m
