"""Layers as GeoParquet, Shapefile, GeoJSON or CSV, and tiled results as a file a tile."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ElementTree, SubElement, indent

import numpy as np
import pyarrow as pa
import pyogrio
import shapely
from pyarrow import parquet
from pyarrow.parquet import ParquetWriter
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS, Transformer
from rasterio.dtypes import dtype_rev, typename_fwd

from canopy.coordinates import stored_wkt
from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.overlaps import match_columns
from canopy.core.process import ignoring_warnings
from canopy.core.trees import TreeTable
from canopy.files.atomic import atomic_write, flush_to_disk
from canopy.io.vector.layers import arrow_column, ogr_path, short_part, write_layer
from canopy.results.folder import COLUMNS, PARTITION_LIST, PARTITION_LIST_VERSION
from canopy.results.reader import Layer, open_layers
from canopy.tables import append_csv

_SHORT_NAMES = {name: column.short_name for name, column in COLUMNS.items() if column.short_name}

_EDGES = ("xmin", "ymin", "xmax", "ymax")


def export_layers(layers: Iterable[Layer], suffix: str, path_for: Callable[[str], Path]) -> None:
    """Write `crowns.shp`, `treetops.shp` and so on, each where `path_for` says."""
    for layer in layers:
        if (layer.name, suffix) != ("treetops", "csv"):  # it would repeat crowns.csv
            with atomic_write(path_for(f"{layer.name}.{suffix}")) as draft:
                _WRITERS[suffix](layer, draft)


def _write_parquet(layer: Layer, path: Path) -> None:
    tables = layer.batches()
    first = next(tables)
    schema = first.schema.with_metadata(geo_metadata(layer.geometry_type, layer.crs))
    with ParquetWriter(path, schema, compression="zstd") as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def geo_metadata(kind: str, crs: str | None, version: str = "1.0.0", **more: Any) -> dict[str, str]:
    """What makes a Parquet file a GeoParquet file."""
    column = {"encoding": "WKB", "geometry_types": [kind], "crs": crs and CRS(crs).to_json_dict()}
    geo = {"version": version, "primary_column": "geometry", "columns": {"geometry": column | more}}
    return {"geo": json.dumps(geo)}


def _write_csv(layer: Layer, path: Path) -> None:
    for table in layer.batches(geometry=False):
        # More decimals would be float32's noise: 12.3 m is stored as 12.300000190734863.
        append_csv(path, table.to_pandas().round(5))


def _write_geojson(layer: Layer, path: Path) -> None:
    """In longitude and latitude, as RFC 7946 requires, unless the trees have no CRS."""
    crs = layer.crs if layer.crs and CRS(layer.crs).is_projected else None
    if crs is None:
        warn(f"The trees have no CRS, so {path.name} holds map coordinates, not degrees.")
    features = chain.from_iterable(_features(table, crs) for table in layer.batches())
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type":"FeatureCollection","features":[\n' + next(features, ""))
        file.writelines(f",\n{feature}" for feature in features)
        file.write("\n]}\n")


def _features(table: pa.Table, crs: str | None) -> Iterator[str]:
    shapes = shapely.from_wkb(table["geometry"].to_numpy())
    if crs:
        to_degrees = Transformer.from_crs(crs, "OGC:CRS84", always_xy=True).transform
        shapes = shapely.transform(shapes, lambda xy: np.column_stack(to_degrees(*xy.T)).round(9))
    geometries = shapely.to_geojson(shapely.orient_polygons(shapes))
    for row, geometry in zip(table.drop_columns("geometry").to_pylist(), geometries, strict=True):
        properties = json.dumps(row, ensure_ascii=False, default=str)
        yield f'{{"type":"Feature","properties":{properties},"geometry":{geometry}}}'


def _write_shapefile(layer: Layer, path: Path) -> None:
    tables = layer.batches()
    first = next(tables)
    names = _short_names(first.column_names)
    batches = (
        batch.rename_columns(names)
        for table in chain([first], tables)
        for batch in table.to_batches()
    )
    reader = pa.RecordBatchReader.from_batches(first.rename_columns(names).schema, batches)
    options: dict[str, Any] = {"geometry_name": "geometry", "geometry_type": layer.geometry_type}
    try:
        with ignoring_warnings("'crs' was not provided"):
            pyogrio.write_arrow(reader, ogr_path(path), crs=layer.crs, encoding="UTF-8", **options)
    except (DataSourceError, DataLayerError) as error:
        raise OSError(f"{path.name} could not be written: {error}") from error
    if short_part(path) or pyogrio.read_info(ogr_path(path))["features"] != layer.rows:
        raise OSError(f"{path.name} came out short. Is the disk full?")


def _short_names(names: list[str]) -> list[str]:
    """A Shapefile's names have ten ASCII characters at most."""
    taken: list[str] = []
    for name in names:
        short = re.sub(r"\W", "_", _SHORT_NAMES.get(name, name), flags=re.ASCII)[:10]
        if short.lower() in map(str.lower, taken):
            short = f"{short[:6]}_{len(taken)}"
        taken.append(short)
    return taken


_WRITERS: dict[str, Callable[[Layer, Path], None]] = {
    "parquet": _write_parquet,
    "shp": _write_shapefile,
    "geojson": _write_geojson,
    "csv": _write_csv,
}


def rematch_valley_crowns(path: Path) -> None:
    """Bring the matches in a GeoPackage up to date with its crowns."""
    layers = open_layers(path, as_stored=True)
    if "valley_crowns" in layers and "matched_tree_id" in layers["valley_crowns"].columns:
        valleys, crowns = layers["valley_crowns"].features(), layers["crowns"].features(["tree_id"])
        shapes, ids = valleys.geometry.to_numpy(), crowns["tree_id"].to_numpy()
        columns = match_columns(shapes, shapes[:0], crowns.geometry.to_numpy(), ids)
        valleys = valleys.assign(**columns).astype({"matched_tree_id": "Int64"})
        write_layer(path, valleys, "valley_crowns")


def write_spectra(
    path: Path, csv: Path | None, tables: Iterable[TreeTable], wavelengths_nm: object
) -> None:
    parts = (pa.table({k: arrow_column(v) for k, v in each.columns.items()}) for each in tables)
    first = next(parts)
    schema = first.schema.with_metadata({"wavelengths_nm": json.dumps(wavelengths_nm)})
    with ParquetWriter(path, schema, compression="zstd", use_dictionary=False) as writer:
        for part in chain([first], parts):
            writer.write_table(part)
            if csv is not None:
                append_csv(csv, part.to_pandas())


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
