"""A layer as a folder of GeoParquet files, one a tile, with a list of them."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from pyarrow import parquet

from canopy.coordinates.crs import stored_wkt
from canopy.core.trees import TreeTable
from canopy.files.atomic import flush_to_disk
from canopy.io.vector.arrow import arrow_column, geo_metadata

FORMAT_VERSION = 1
# Readers of Parquet pass over names that start with an underscore.
LIST = "_files.json"
_EDGES = ("xmin", "ymin", "xmax", "ymax")


def write_partition(path: Path, table: TreeTable, geometry_type: str) -> dict[str, Any]:
    """Write a GeoParquet 1.1 file with a box around each shape. Returns its entry in the list."""
    boxes = shapely.bounds(shapely.from_wkb(table.outlines))
    columns = {name: arrow_column(values) for name, values in table.columns.items()}
    columns["geometry"] = pa.array(table.outlines, pa.large_binary())
    columns["bbox"] = pa.StructArray.from_arrays(list(map(arrow_column, boxes.T)), _EDGES)
    covering = {"bbox": {edge: ["bbox", edge] for edge in _EDGES}}
    geo = geo_metadata(geometry_type, stored_wkt(table.frame), "1.1.0", covering=covering)
    rows = pa.Table.from_arrays(list(columns.values()), list(columns), metadata=geo)
    parquet.write_table(rows, path, compression="zstd", use_dictionary=False)
    corners = (
        np.fmin.reduce(boxes[:, :2], initial=1e30),
        np.fmax.reduce(boxes[:, 2:], initial=-1e30),
    )
    bounds = np.concatenate(corners).tolist()
    return {"name": path.name, "rows": len(table), "bytes": path.stat().st_size, "bounds": bounds}


def list_partitions(folder: Path, entries: list[dict[str, Any]]) -> None:
    folder.mkdir(exist_ok=True)
    record = {"format_version": FORMAT_VERSION, "files": entries}
    (folder / LIST).write_text(json.dumps(record), encoding="ascii")
    flush_to_disk(folder / LIST)
