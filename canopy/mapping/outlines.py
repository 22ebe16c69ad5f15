"""The user's own crowns: their shapes, their IDs, and the columns that stay with them."""

import re
from collections.abc import Collection
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from geopandas import GeoDataFrame

from canopy.coordinates import SurveyCrs
from canopy.core.errors import InputError, warn
from canopy.core.trees import MOST_TREES, TreeTable
from canopy.io.vector.features import in_metres, read_as_stored
from canopy.mapping.user_trees import layer_of, name_of
from canopy.results.folder import COLUMNS, METRIC_COLUMNS, area_differs, holds_tiles
from canopy.results.reader import partitions

_WIDEST_CROWN_M = 500.0
_SAME_SHAPE = 1e-6  # in the CRS's unit
_BAND_MEAN = re.compile(r"mean_(blue|green|red|rededge|nir|pan|band_\d+)")
_LONG_NAMES = {column.short_name: name for name, column in COLUMNS.items() if column.short_name}
_LONG_NAMES |= {name[:10]: name for name in COLUMNS if name not in _LONG_NAMES.values()}
_LONG_NAMES["mean_reded"] = "mean_rededge"
_LAYERS_OWN = ("geometry", "bbox")


@dataclass(frozen=True)
class Outlines:
    """From the largest to the smallest. `shapes` are in metres, and `wkb` as they will be written.

    `stated` holds the x, y and height in metres of a crown that is as Canopy left it, and else NaN.
    """

    ids: np.ndarray
    shapes: np.ndarray
    wkb: np.ndarray
    stated: np.ndarray

    def select(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, spec.name)[rows] for spec in fields(self)))


@dataclass(frozen=True)
class GivenColumns:
    """The columns of the user's file, in the order of the rising `ids`.

    Those in `renewable` were Canopy's, and give way to new values. Those in `stale` do not.
    """

    ids: np.ndarray
    table: pa.Table
    renewable: Collection[str]
    stale: Collection[str]

    def names_beside(self, measured: Collection[str]) -> dict[str, str]:
        """The name under which each column is kept. A GeoPackage's names ignore case."""
        taken, names = {name.lower() for name in (*measured, *_LAYERS_OWN)}, {}
        for name in self.table.column_names:
            if name in self.stale:
                names[name] = name
            elif name not in measured or name not in self.renewable:
                names[name] = name
                while names[name].lower() in taken:
                    names[name] = f"{names[name]}_input"
                taken.add(names[name].lower())
        return names

    def joined(self, trees: TreeTable) -> TreeTable:
        rows = self.table.take(np.searchsorted(self.ids, trees.columns["tree_id"]))
        kept = {new: rows[old] for old, new in self.names_beside(trees.columns).items()}
        return replace(trees, columns=trees.columns | kept)


def read_outlines(
    source: Path, survey: SurveyCrs, last_id: int | None = None, stale: Collection[str] = ()
) -> tuple[Outlines, GivenColumns]:
    """With the `last_id` that was ever given out, the file is a result that is being refreshed."""
    path = name_of(source, "outlines")
    stored = _read(path, layer_of(source))
    if stored.empty and last_id is None:
        raise InputError(f"{path} has no rows. Give one polygon a tree for --outlines.")
    numbered = stored[[stored.geometry.name]].assign(row=np.arange(len(stored)))
    placed, frame = in_metres(numbered, survey.frame, path, survey)
    stored, shapes = stored.iloc[placed["row"]], _polygons(placed.geometry.to_numpy(), path)
    table = pd.DataFrame(stored.drop(columns=stored.geometry.name)).rename(columns=str)
    table = table.reset_index(drop=True)
    if is_canopys := last_id is not None or "on_edge" in table:
        table = table.rename(columns=_LONG_NAMES) if path.suffix.lower() == ".shp" else table
    x, y, height_m, area_m2 = (
        _numbers(table, name if is_canopys else None)
        for name in ("x", "y", "height_m", "crown_area_m2")
    )
    x, y = x * frame.metres_per_unit, y * frame.metres_per_unit
    holds_top = shapely.intersects_xy(shapes, x, y)
    is_untouched = holds_top & ~area_differs(area_m2, shapely.area(shapes), share=1e-4)
    renewable = [name for name in table if is_canopys and _is_measured(name, table)]
    ids = _tree_ids(table, holds_top, shapely.area(shapes), last_id, path)
    columns = {name: _as_arrow(table[name]) for name in table}
    for name in set(renewable) & columns.keys():
        columns[name] = columns[name].take(pa.array(np.arange(len(ids)), mask=~is_untouched))
    stated = np.where(is_untouched[:, None], np.column_stack([x, y, height_m]), np.nan)
    wkb = _as_written(shapes, stored.geometry.to_numpy(), frame.metres_per_unit)
    outlines = Outlines(ids, shapes, wkb, stated).select(np.lexsort((ids, -shapely.area(shapes))))
    rows = pa.table(columns | {"tree_id": ids}).sort_by("tree_id").drop_columns("tree_id")
    return outlines, GivenColumns(np.sort(ids), rows, renewable, stale)


def _read(path: Path, layer: str | None) -> GeoDataFrame:
    if not holds_tiles(path):
        return read_as_stored(path, layer)
    # A file that the list names and the folder lacks is lost, and no edit.
    files = {*path.glob("[!._]*.parquet"), *(path / file["name"] for file in partitions(path))}
    tiles = [read_as_stored(file, None) for file in sorted(files)]
    return pd.concat(tiles).drop(columns="bbox", errors="ignore")


def _polygons(shapes: np.ndarray, path: Path) -> np.ndarray:
    if others := int((shapely.area(shapes) == 0).sum()):
        raise InputError(
            f"{path} has {others:,} points or lines, which outline nothing. Give polygons. "
            "To grow a crown from each point, use --treetops."
        )
    boxes = shapely.bounds(shapes)
    if (widest_m := (boxes[:, 2:] - boxes[:, :2]).max(initial=0)) > _WIDEST_CROWN_M:
        raise InputError(
            f"{path} has a polygon {widest_m:,.0f} m wide, and a crown may be "
            f"{_WIDEST_CROWN_M:g} m at most. Check its CRS. For stands, use `canopy stands`."
        )
    return _as_multipolygons(shapes)


def _as_multipolygons(shapes: np.ndarray) -> np.ndarray:
    """Collections, as a GIS leaves them after clipping, lose their points and lines."""
    members, row = shapely.get_parts(shapes, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    is_polygon = shapely.get_dimensions(parts) == 2
    out = np.full(len(shapes), None)
    return shapely.multipolygons(parts[is_polygon], indices=row[member][is_polygon], out=out)


def _as_written(shapes_m: np.ndarray, stored: np.ndarray, metres_per_unit: float) -> np.ndarray:
    """WKB with the file's very coordinates, unless a shape was reprojected or repaired."""
    shapes = shapely.transform(shapes_m, lambda xy: xy / metres_per_unit)
    stored = _as_multipolygons(shapely.force_2d(stored))
    is_same = shapely.equals_exact(shapes, stored, _SAME_SHAPE)
    return shapely.to_wkb(np.where(is_same, stored, shapes))


def _numbers(table: pd.DataFrame, name: str | None) -> np.ndarray:
    if name not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)


def _is_measured(name: str, table: pd.DataFrame) -> bool:
    """Whether a column of Canopy's crowns follows from the outline. Users also correct species."""
    if name in METRIC_COLUMNS:
        return "height_p95_m" in table  # Alone, `dbh_cm` is the user's own.
    return bool(_BAND_MEAN.fullmatch(name)) or (
        name in COLUMNS and name not in ("species", "subclass")
    )


def _tree_ids(
    table: pd.DataFrame,
    holds_top: np.ndarray,
    areas_m2: np.ndarray,
    last_id: int | None,
    path: Path,
) -> np.ndarray:
    """Of the outlines that share an ID, the one with its old top keeps it, or else the largest.

    The column leaves `table`, unless an ID of the user's own would be lost with it.
    """
    name = next((name for name in table if name.lower() == "tree_id"), None)
    given, order = _numbers(table, name), np.lexsort((-areas_m2, ~holds_top))
    is_kept = (given >= 1) & (given <= MOST_TREES // 2) & (given == np.floor(given))
    is_kept[order] &= ~pd.Series(given[order]).duplicated().to_numpy()
    first_new = int(given[is_kept].max(initial=last_id or 0)) + 1
    if name is not None:
        column = table.pop(name)
        if last_id is None and (lost := int(column[~is_kept].notna().sum())):
            table["tree_id_input"] = column
            warn(
                f"{path} has {lost:,} values of {name} that repeat or are no whole numbers from 1. "
                "Those trees have new IDs, and the old ones are in tree_id_input."
            )
    return np.where(is_kept, given, first_new + np.cumsum(~is_kept) - 1).astype(np.int64)


def _as_arrow(column: pd.Series) -> pa.Array:
    """pandas reads a GIS's dates as times. What is no number or date is kept as text."""
    if column.dtype.kind == "M" and not column.dt.tz and column.dt.normalize().equals(column):
        return pa.array(column).cast(pa.date32())
    if column.dtype.kind in "biufM" or pd.api.types.infer_dtype(column) in (
        "date",
        "boolean",
        "bytes",
    ):
        return pa.array(column, from_pandas=True)
    return pa.array(column.astype("string").to_numpy(object, na_value=None), pa.large_string())
