"""Users' trees, from a file, an output folder or a GeoDataFrame."""

import os
from pathlib import Path
from typing import TypeAlias
from unicodedata import normalize

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from canopy.coordinates import SurveyCrs
from canopy.core.errors import InputError, warn
from canopy.core.grid import CrsAndUnits
from canopy.core.tree_set import TreeSet, align_boxes_to_axes
from canopy.files.paths import PathLike, split_layer
from canopy.io.vector.features import in_map_units, in_metres, read_as_stored
from canopy.results.folder import GEOPACKAGE, holds_tiles, trees_file
from canopy.results.reader import open_layers
from canopy.tables import find_column, number_column

Layer: TypeAlias = PathLike | GeoDataFrame

_HEIGHTS = ("height", "tree_height", "total_height", "field_height", "ht", "h")
_DIAMETERS = ("crown_diameter", "crown_diam", "crown_width", "field_crown_diameter")
_METRES_PER = {"_m": 1.0, "": 1.0, "_ft": 0.3048, "_cm": 0.01}
_LARGEST_TREE_M = 130.0
_READ_FROM = "canopy_read_from"


def checked_layer(source: object, role: str) -> Path | GeoDataFrame | None:
    if isinstance(source, str | os.PathLike):
        return Path(source)
    if isinstance(source, GeoSeries):
        return GeoDataFrame(geometry=source)
    if source is None or isinstance(source, GeoDataFrame):
        return source
    raise InputError(f"{role} cannot be a {type(source).__name__}. Give a file or a GeoDataFrame.")


def name_of(source: Layer, role: str) -> Path:
    """The file behind a source, or its role if it is in memory."""
    if isinstance(source, GeoDataFrame):
        return Path(source.attrs.get(_READ_FROM, f"the {role}"))
    path, _ = split_layer(Path(source))
    is_results = path.is_dir() and path.suffix.lower() not in (".gdb", ".parquet")
    return trees_file(path) if is_results else path


def layer_of(source: Layer) -> str | None:
    return None if isinstance(source, GeoDataFrame) else split_layer(Path(source))[1]


def read_rows(source: Layer, role: str) -> GeoDataFrame:
    """The source as it is, in its own CRS."""
    if isinstance(source, GeoDataFrame):
        return source
    if holds_tiles(path := name_of(source, role)):
        return open_layers(path)[path.stem].features()
    if path.name == GEOPACKAGE and Path(source).is_dir():
        open_layers(path)  # Refuses edits that need a refresh.
    return read_as_stored(path, layer_of(source))


def placed_beside(source: Layer, survey: SurveyCrs, role: str) -> Layer:
    """The source under its own name, such that it is read rightly in the survey's map frame."""
    if not survey.is_reprojected:
        return source
    path = name_of(source, role)
    placed = in_map_units(*in_metres(read_rows(source, role), survey.frame, path, survey))
    placed.attrs[_READ_FROM] = str(path)
    return placed


def read_layer(
    source: Layer, frame: CrsAndUnits | None, role: str
) -> tuple[GeoDataFrame, CrsAndUnits]:
    """Polygons alone or points alone, in metres of `frame` or else of their own."""
    return in_frame(read_rows(source, role), frame, name_of(source, role))


def in_frame(
    rows: GeoDataFrame, frame: CrsAndUnits | None, path: Path
) -> tuple[GeoDataFrame, CrsAndUnits]:
    features, frame = in_metres(rows, frame, path)
    dimensions = set(shapely.get_dimensions(features.geometry.to_numpy()))
    if not (dimensions <= {0} or dimensions == {2}):
        raise InputError(
            f"{path} holds lines, or mixes points with polygons. Give one kind: polygons or points."
        )
    return features, frame


def read_tree_set(
    source: Layer, frame: CrsAndUnits | None = None, role: str = "reference"
) -> tuple[TreeSet, CrsAndUnits]:
    features, frame = read_layer(source, frame, role)
    return tree_set_of(features, frame, name_of(source, role)), frame


def tree_set_of(features: GeoDataFrame, frame: CrsAndUnits, path: Path) -> TreeSet:
    shapes = features.geometry.to_numpy()
    if len(features) and (features.geom_type == "MultiPoint").any():
        features = features.explode(ignore_index=True)
        shapes = features.geometry.to_numpy()
    drawn = bool(shapely.area(shapes).any())
    # Drawn crowns are measured from the drawing, unless they carry Canopy's own column, whose name
    # a Shapefile cuts short.
    diameters = _DIAMETERS[:2] if drawn else _DIAMETERS
    species = find_column(features.columns, ("species",))
    return TreeSet.of(
        align_boxes_to_axes(shapes),
        _tops(features, frame) if drawn else None,
        sizes_in(features, _HEIGHTS, path),
        sizes_in(features, diameters, path),
        species_in(features[species]) if species else None,
    )


def labels_in(column: pd.Series) -> np.ndarray:
    """Names or codes as text with plain spaces and composed accents, '' where there is none."""
    cells = ("" if pd.isna(cell) else cell for cell in column)
    whole = (int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in cells)
    return np.array([normalize("NFC", " ".join(str(cell).split())) for cell in whole], object)


def species_in(column: pd.Series) -> np.ndarray:
    """As `labels_in`, with no species where R, a spreadsheet or a database marked a gap."""
    labels = labels_in(column)
    return np.where(np.isin(labels, ["NA", "N/A", "#N/A", "NULL", "NaN", "nan"]), "", labels)


def _tops(features: GeoDataFrame, frame: CrsAndUnits) -> np.ndarray:
    """The x and y columns where they lie on the crown, as in Canopy's results, else its centre."""
    shapes = features.geometry.to_numpy()
    centres = shapely.get_coordinates(shapely.centroid(shapes))
    columns = [find_column(features.columns, (axis,)) for axis in "xy"]
    if None in columns:
        return centres
    stated = features[columns].apply(pd.to_numeric, errors="coerce")
    xy, boxes = (
        stated.to_numpy(float, na_value=np.nan) * frame.metres_per_unit,
        shapely.bounds(shapes),
    )
    on_crown = ((boxes[:, :2] <= xy) & (xy <= boxes[:, 2:])).all(axis=1)
    return np.where(on_crown[:, None], xy, centres)


def sizes_in(features: pd.DataFrame, names: tuple[str, ...], path: Path) -> np.ndarray | None:
    """Zero and negative values are the usual marks for "not measured"."""
    scales = {name + unit: scale for name in names for unit, scale in _METRES_PER.items()}
    alias = next((alias for alias in scales if find_column(features.columns, (alias,))), None)
    if alias is None:
        return None
    sizes_m = number_column(features, (alias,), path) * scales[alias]
    if (too_large := sizes_m > _LARGEST_TREE_M).any():
        warn(
            f"{path} has {too_large.sum()} values of {alias} over {_LARGEST_TREE_M:g} m, which "
            f"were ignored. If they are not metres, name the column {names[0]}_ft or {names[0]}_cm."
        )
    return np.where((sizes_m > 0) & ~too_large, sizes_m, np.nan)
