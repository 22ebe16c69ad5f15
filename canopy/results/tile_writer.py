"""Tiled results: a layer as GeoParquet files, and a raster as a VRT over GeoTIFFs."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
import pyarrow as pa
import shapely
from pyarrow import parquet
from rasterio.dtypes import dtype_rev, typename_fwd

from canopy.coordinates.crs import stored_wkt
from canopy.core.grid import Grid
from canopy.core.trees import TreeTable
from canopy.files.atomic import flush_to_disk
from canopy.io.vector.arrow import arrow_column, geo_metadata
from canopy.results.folder import PARTITION_LIST, PARTITION_LIST_VERSION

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
    record = {"format_version": PARTITION_LIST_VERSION, "files": entries}
    (folder / PARTITION_LIST).write_text(json.dumps(record), encoding="ascii")
    flush_to_disk(folder / PARTITION_LIST)


def write_vrt(
    path: Path, extent: Grid, tiles: Mapping[str, Grid], dtype: str, nodata: float, unit: str | None
) -> None:
    """`tiles` gives each file's grid, by its name relative to the VRT. rasterio builds no VRT."""
    root = Element("VRTDataset", rasterXSize=str(extent.cols), rasterYSize=str(extent.rows))
    if wkt := stored_wkt(extent.frame):
        SubElement(root, "SRS").text = wkt
    SubElement(root, "GeoTransform").text = ", ".join(map(str, extent.transform.to_gdal()))
    band = SubElement(root, "VRTRasterBand", dataType=typename_fwd[dtype_rev[dtype]], band="1")
    SubElement(band, "NoDataValue").text = str(nodata)
    if unit:
        SubElement(band, "UnitType").text = unit
    for name, tile in tiles.items():
        rows, cols = tile.slices_in(extent)
        size = {"xSize": str(tile.cols), "ySize": str(tile.rows)}
        source = SubElement(band, "SimpleSource")
        SubElement(source, "SourceFilename", relativeToVRT="1").text = name
        SubElement(source, "SourceBand").text = "1"
        SubElement(source, "SrcRect", size, xOff="0", yOff="0")
        SubElement(source, "DstRect", size, xOff=str(cols.start), yOff=str(rows.start))
    indent(root)
    ElementTree(root).write(path, encoding="utf-8")
    flush_to_disk(path)
