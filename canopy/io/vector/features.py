"""Users' points and polygons, in metres of the frame they are needed in."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pyogrio
import shapely
from geopandas import GeoDataFrame
from pandas import DataFrame
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from pyproj.exceptions import CRSError

from canopy.coordinates import (
    SurveyCrs,
    convert_xy,
    frame_of,
    horizontal_crs,
    in_degrees,
    looks_like_degrees,
    map_frame,
    stored_wkt,
)
from canopy.core.errors import InputError, suggest, warn
from canopy.core.grid import Bounds, CrsAndUnits
from canopy.core.process import ignoring_warnings
from canopy.files.locations import local_path
from canopy.files.paths import PathLike, split_layer
from canopy.io.vector.layers import ogr_path, short_part
from canopy.tables import TABLE_SUFFIXES, WORKBOOK_SUFFIXES, read_shapes

# What makes GDAL fetch: a virtual layer, a web service, a stored command, or a CRS given by link.
_POINTS_ELSEWHERE = re.compile(
    rb'<OGRVRTDataSource|<OGRWFSDataSource|<(\w+:)?WFS_Capabilities|"gdal_streamed_alg"'
    rb'|"crs"\s*:\s*\{.{0,400}?"type"\s*:\s*"(link|url)"',
    re.IGNORECASE | re.DOTALL,
)
_SNIFFED_BYTES = 2**16


def read_vector(
    path: PathLike,
    frame: CrsAndUnits | None = None,
    layer: str | None = None,
    prefer: Sequence[str] = ("crowns",),
    beside: SurveyCrs | None = None,
) -> tuple[GeoDataFrame, CrsAndUnits]:
    """Valid, flat geometry in metres of `frame`, and that frame. The result carries no CRS.

    With no `frame` the file's own is used, or its UTM zone if it is in degrees. A file with no
    CRS shares that of the survey it is `beside`, or else the frame's. `FILE:LAYER` names a layer.
    """
    path, layer = split_layer(Path(path), layer)
    return in_metres(read_as_stored(path, layer, prefer), frame, path, beside)


def in_metres(
    features: GeoDataFrame, frame: CrsAndUnits | None, path: Path, beside: SurveyCrs | None = None
) -> tuple[GeoDataFrame, CrsAndUnits]:
    """As `read_vector`, for features in memory. `path` names them in messages."""
    features = _without_blanks(features, path)
    crs = _credible_crs(features, path)
    shapes = shapely.force_2d(features.geometry.to_numpy())
    extent = _extent(shapes)
    if extent and crs and crs.is_geographic and frame and frame.wkt is None:
        raise InputError(
            f"{path} is in degrees, and the data it goes with has no CRS. Give that with --crs."
        )
    if crs is None or (crs.is_geographic and not extent):
        own = beside.frame_for(path, extent) if beside else frame or CrsAndUnits()
        if extent and looks_like_degrees(extent) and not in_degrees(own):
            raise InputError(
                f"{path} has no CRS, and its coordinates ({extent.west:.4f}, {extent.south:.4f}) "
                "look like degrees. Save it with its CRS, or in a table of points name the "
                "columns longitude and latitude."
            )
    else:
        own = frame_of(crs, source=path, where=None if frame else extent)
    target = frame or map_frame(own, [extent.scaled(own.metres_per_unit)] if extent else [])

    def moved(xy: np.ndarray) -> np.ndarray:
        x, y = xy.T * own.metres_per_unit
        return np.column_stack(convert_xy(x, y, own, target))

    shapes = shapely.transform(shapes, moved)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError(f"{path} has coordinates that its CRS cannot place. Check its CRS.")
    columns = features.drop(columns=features.geometry.name)
    return _without_blanks(GeoDataFrame(columns, geometry=_repaired(shapes)), path), target


def in_map_units(features: GeoDataFrame, frame: CrsAndUnits) -> GeoDataFrame:
    """From metres back to the frame's own coordinates, with its CRS."""
    shapes = shapely.transform(features.geometry.to_numpy(), lambda xy: xy / frame.metres_per_unit)
    placed = features.set_crs(None, allow_override=True)
    placed[placed.geometry.name] = shapes
    return placed.set_crs(stored_wkt(frame), allow_override=True)


def with_columns(features: DataFrame, table: DataFrame) -> DataFrame:
    """Add the table, after renaming those of the user's columns that it would replace."""
    taken = {"fid", "geom", *(name.lower() for name in table.columns)}
    for old in [name for name in features.columns if str(name).lower() in taken]:
        new = f"{old}_input"
        while new in features.columns:
            new += "_input"
        features = features.rename(columns={old: new})
    joined = features.join(table)
    return joined[sorted(joined.columns, key=lambda name: name == "geometry")]


def read_as_stored(
    path: Path, layer: str | None, prefer: Sequence[str] = ("crowns",)
) -> GeoDataFrame:
    """Every row, in the file's own CRS."""
    if not local_path(path).exists():
        raise InputError(f"{path} does not exist. Check the name and the current folder.")
    suffix = path.suffix.lower()
    if suffix in (*TABLE_SUFFIXES, *WORKBOOK_SUFFIXES):
        return read_shapes(path)
    try:
        _refuse_links(path)
        if suffix == ".shp" and (part := short_part(path)):
            raise InputError(f"{part} is truncated. Copy or export the Shapefile again.")
        with ignoring_warnings():  # GDAL's remarks on rings, which are repaired below
            if suffix in (".parquet", ".geoparquet"):
                return geopandas.read_parquet(path)
            return _read_layer(path.absolute(), _choose_layer(path, layer, prefer))
    except (
        DataSourceError,
        DataLayerError,
        CRSError,
        ValueError,
        OSError,
        RecursionError,
        shapely.errors.ShapelyError,
    ) as error:
        cause = " ".join(str(error).split()).split("; It might help")[0].rstrip(".")
        raise InputError(
            f"{path} cannot be read as points or polygons ({cause}). "
            "Give a whole GeoPackage, Shapefile, GeoJSON, GeoParquet or CSV."
        ) from error


def _read_layer(path: Path, layer: str) -> GeoDataFrame:
    """Whole numbers and booleans with blanks, which pyogrio makes floats, get their type back."""
    features = pyogrio.read_dataframe(ogr_path(path), layer=layer, on_invalid="fix")
    if path.suffix.lower() == ".gpx":  # It has no polygons, so a boundary is a closed track.
        enclosed = shapely.build_area(features.geometry.to_numpy())
        features.loc[~shapely.is_empty(enclosed), "geometry"] = enclosed[
            ~shapely.is_empty(enclosed)
        ]
    info = pyogrio.read_info(ogr_path(path), layer=layer)
    for name, stored in zip(info["fields"], info["dtypes"], strict=True):
        if stored.startswith(("int", "bool")) and features[name].dtype.kind == "f":
            features[name] = features[name].astype("boolean" if stored == "bool" else "Int64")
    return features


def _refuse_links(path: Path) -> None:
    if path.is_file():
        with path.open("rb") as file:
            if _POINTS_ELSEWHERE.search(file.read(_SNIFFED_BYTES)):
                raise InputError(
                    f"{path} links to data elsewhere, and only local files are read. "
                    "Save its features as a GeoPackage."
                )


def _choose_layer(path: Path, layer: str | None, prefer: Sequence[str]) -> str:
    names = [name for name, kind in pyogrio.list_layers(ogr_path(path)) if kind is not None]
    if not names:
        raise InputError(f"{path} has no layer of points or polygons. Check its export.")
    if layer is not None and layer not in names:
        raise InputError(f"{path} has no layer '{layer}'. {suggest(layer, names)}")
    chosen = layer or next((name for name in prefer if name in names), None)
    if chosen is None and path.suffix.lower() == ".gpx":  # GDAL lists every kind, used or not.
        kinds = ("waypoints", "routes", "tracks")
        names = [name for name in kinds if len(_read_layer(path, name))] or names[:1]
    if chosen is None and len(names) > 1:
        raise InputError(
            f"{path} has the layers {', '.join(names)}. Name one, as in {path}:{names[0]}."
        )
    return chosen or names[0]


def _without_blanks(features: GeoDataFrame, path: Path) -> GeoDataFrame:
    placed = np.isfinite(shapely.bounds(features.geometry.to_numpy())).all(axis=1)
    if len(placed) and not placed.any():
        raise InputError(f"{path} has no row with a usable position. Check its coordinates.")
    if not placed.all():
        warn(f"{path} has no usable position in {(~placed).sum()} of its rows, which are not used.")
    return features[placed].reset_index(drop=True)


def _extent(shapes: Any) -> Bounds | None:
    return Bounds(*shapely.total_bounds(shapes).tolist()) if len(shapes) else None


def _credible_crs(features: GeoDataFrame, path: Path) -> CRS | None:
    crs = None if features.crs is None else horizontal_crs(features.crs)
    if crs is None or crs.name.lower().startswith("undefined"):
        return None
    extent = _extent(features.geometry.to_numpy())
    if crs.is_geographic and extent and max(map(abs, extent)) > 360:
        # GeoJSON with no CRS is read as degrees, though many tools write map coordinates in it.
        warn(f"{path} claims degrees but holds map coordinates, so its CRS was ignored.")
        return None
    return crs


def _repaired(shapes: np.ndarray) -> np.ndarray:
    """Crossed rings become valid polygons, without the stray lines that repair can leave."""
    broken = ~shapely.is_valid(shapes)
    shapes[broken] = shapely.make_valid(shapes[broken], method="structure", keep_collapsed=False)
    return shapes
