"""The stands' polygons: the user's own, or cells regrouped."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.io.vector.features import in_metres, read_vector
from canopy.stands.regroup_cells import Cells, regroup

_RESERVED = ("fid", "geom")


def read_polygons(source: Path | GeoDataFrame, mapped: Grid) -> GeoDataFrame:
    """In metres, with the user's columns."""
    if isinstance(source, GeoDataFrame):
        path = Path("the polygons")
        features, frame = in_metres(source, mapped.frame, path)
    else:
        path = source
        features, frame = read_vector(path, mapped.frame, prefer=("stands",))
    is_polygon = features.geom_type.isin(["Polygon", "MultiPolygon"])
    if not is_polygon.any():
        raise InputError(f"{path} has no polygons. Give stand outlines, or leave --polygons out.")
    if not is_polygon.all():
        warn(f"{path} has {(~is_polygon).sum()} features that are not polygons, and were left out.")
    features = features[is_polygon].reset_index(drop=True)
    if not features.intersects(shapely.box(*mapped.bounds)).any():
        extent = describe_bounds(Bounds(*features.total_bounds), frame)
        raise InputError(
            f"{path} ({extent}) does not overlap the trees "
            f"({describe_bounds(mapped.bounds, frame)}). Check the CRS of both."
        )
    return features


def regrouped(
    cells: Cells, trees: pd.DataFrame, tree_cells: np.ndarray, least_m2: float | None
) -> np.ndarray:
    """Each cell's stand."""
    species = np.full(len(trees), -1)
    if "species" in trees:
        species = pd.factorize(trees["species"], sort=True)[0]
    placed, heights_m = tree_cells >= 0, trees["height_m"].to_numpy()
    return regroup(cells, tree_cells[placed], heights_m[placed], species[placed], least_m2)


def outline_stands(cells: Cells, stands: np.ndarray, cell_m: float, limit: Bounds) -> np.ndarray:
    """The union of each stand's cells, row by row in runs, cut at the map's edge."""
    order = np.lexsort((cells.cols, cells.rows, stands))
    stands, rows, cols = stands[order], cells.rows[order], cells.cols[order]
    breaks = (np.diff(stands) != 0) | (np.diff(rows) != 0) | (np.diff(cols) != 1)
    first, last = np.flatnonzero(np.append(True, breaks)), np.flatnonzero(np.append(breaks, True))
    edges = np.array([cols[first], -rows[first] - 1, cols[last] + 1, -rows[first]]) * cell_m
    runs = np.split(shapely.box(*edges), np.flatnonzero(np.diff(stands[first])) + 1)
    unions = shapely.simplify([shapely.union_all(boxes) for boxes in runs], 0)
    return shapely.intersection(unions, shapely.box(*limit))


def with_columns(features: GeoDataFrame, table: pd.DataFrame) -> GeoDataFrame:
    """Add the table, after renaming those of the user's columns that it would replace."""
    taken: Collection[str] = {*_RESERVED, *(name.lower() for name in table.columns)}
    for old in [name for name in features.columns if str(name).lower() in taken]:
        new = f"{old}_input"
        while new in features.columns:
            new += "_input"
        features = features.rename(columns={old: new})
    joined = features.join(table)
    return joined[["stand_id", *joined.columns.drop(["stand_id", "geometry"]), "geometry"]]
