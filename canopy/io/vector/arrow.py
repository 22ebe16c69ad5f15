"""Tables of trees as Arrow columns."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from pyproj import CRS

from canopy.core.trees import TreeTable


def as_points(table: TreeTable) -> TreeTable:
    """With a point at each tree's `x` and `y` in place of its outline."""
    points = shapely.points(table.columns["x"], table.columns["y"])
    return replace(table, outlines=shapely.to_wkb(points))


def geo_metadata(kind: str, crs: str | None, version: str = "1.0.0", **more: Any) -> dict[str, str]:
    """What makes a Parquet file a GeoParquet file."""
    column = {"encoding": "WKB", "geometry_types": [kind], "crs": crs and CRS(crs).to_json_dict()}
    geo = {"version": version, "primary_column": "geometry", "columns": {"geometry": column | more}}
    return {"geo": json.dumps(geo)}


def arrow_column(values: np.ndarray) -> pa.Array:
    """Booleans, 64-bit numbers or text. None and NaN are blanks."""
    kind = {"b": pa.bool_(), "i": pa.int64(), "u": pa.int64(), "f": pa.float64()}.get(
        values.dtype.kind
    )
    if kind is not None:
        return pa.array(values, from_pandas=True).cast(kind)
    texts = [None if text is None or text != text else str(text) for text in values]
    return pa.array(texts, pa.large_string())
