"""Read the layers that Canopy wrote, whole, by window or in batches, tiled or not."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyogrio
import shapely
from geopandas import GeoDataFrame, GeoSeries
from pandas import DataFrame
from pyarrow import parquet
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS

from canopy.core.errors import InputError, warn
from canopy.files.text import read_versioned
from canopy.io.vector.layers import ogr_path
from canopy.results.folder import (
    LAYERS,
    PARTITION_LIST,
    PARTITION_LIST_VERSION,
    holds_tiles,
    is_tiled,
    read_run,
    trees_file,
)

BATCH_ROWS = 50_000
_REMEDY = "Copy the results again, or run `canopy crowns` again."

_IDENTITY = ["tree_id", "x", "y"]
_MEASURES = ["height_m", "crown_diameter_m"]
_SPECIES_FILE = "species.gpkg"


@dataclass(frozen=True)
class Layer:
    """One layer of a GeoPackage, in its own map coordinates."""

    path: Path
    name: str
    crs: str | None
    geometry_type: str
    columns: tuple[str, ...]
    rows: int

    def batches(
        self,
        columns: Sequence[str] | None = None,
        geometry: bool = True,
        bbox: tuple[float, ...] | None = None,
    ) -> Iterator[pa.Table]:
        """At least one table, so that an empty layer keeps its columns. WKB is in `geometry`."""
        wanted = {"layer": self.name, "columns": columns, "read_geometry": geometry, "bbox": bbox}
        source = pyogrio.open_arrow(
            ogr_path(self.path), batch_size=BATCH_ROWS, use_pyarrow=True, **wanted
        )
        with source as (meta, reader):
            table = None
            for batch in reader:
                yield (table := _plain_geometry(pa.table(batch), meta["geometry_name"]))
            if table is None:
                empty = pa.Table.from_batches([], reader.schema)
                yield _plain_geometry(empty, meta["geometry_name"])

    def read(self, bbox: tuple[float, ...] | None = None) -> pa.Table:
        return pa.concat_tables(self.batches(bbox=bbox))

    def attributes(self, columns: Sequence[str]) -> DataFrame:
        """These columns of every row, without the cost of reading shapes."""
        return pa.concat_tables(self.batches(columns, geometry=False)).to_pandas()[list(columns)]

    def feature_batches(
        self, columns: Sequence[str] | None = None, bbox: tuple[float, ...] | None = None
    ) -> Iterator[GeoDataFrame]:
        """As `batches`, but only of shapes that meet `bbox` itself, not by their bounding box."""
        for table in self.batches(columns, bbox=bbox):
            yield self._as_features(table, bbox)

    def features(
        self, columns: Sequence[str] | None = None, bbox: tuple[float, ...] | None = None
    ) -> GeoDataFrame:
        return self._as_features(pa.concat_tables(self.batches(columns, bbox=bbox)), bbox)

    def _as_features(self, table: pa.Table, bbox: tuple[float, ...] | None) -> GeoDataFrame:
        shapes = GeoSeries.from_wkb(table["geometry"].to_numpy(), crs=self.crs, on_invalid="fix")
        columns = table.drop_columns("geometry").to_pandas(date_as_object=False)
        rows = GeoDataFrame(columns, geometry=shapes)
        return rows[rows.intersects(shapely.box(*bbox))].reset_index(drop=True) if bbox else rows


def open_layers(path: Path) -> dict[str, Layer]:
    """By name, those with geometry in a GeoPackage, or the one in a folder of partitions."""
    path = path.absolute()
    if holds_tiles(path):
        return {path.stem: _open_partitions(path)}
    try:
        names = [name for name, kind in pyogrio.list_layers(ogr_path(path)) if kind is not None]
        return {name: _layer(path, name) for name in names}
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path} is missing or damaged. Make it again.") from error


def _layer(path: Path, name: str) -> Layer:
    info = pyogrio.read_info(ogr_path(path), layer=name, force_feature_count=True)
    crs = None if "Undefined" in (info["crs"] or "")[:40] else info["crs"]
    return Layer(path, name, crs, info["geometry_type"], tuple(info["fields"]), info["features"])


def _plain_geometry(table: pa.Table, name: str) -> pa.Table:
    if name not in table.column_names:
        return table
    wkb = table[name].combine_chunks()
    return table.drop_columns(name).append_column("geometry", getattr(wkb, "storage", wkb))


@dataclass(frozen=True)
class _PartitionedLayer(Layer):
    files: tuple[dict[str, Any], ...]

    def batches(
        self,
        columns: Sequence[str] | None = None,
        geometry: bool = True,
        bbox: tuple[float, ...] | None = None,
    ) -> Iterator[pa.Table]:
        """Of the same sizes as a GeoPackage's, whatever the tiles."""
        names = [name for name in self.columns if columns is None or name in columns]
        names += ["geometry"] * geometry
        held = _read(self.path / self.files[0]["name"], names).slice(0, 0)
        for file in self.files:
            if bbox is None:
                held = pa.concat_tables([held, _read(self.path / file["name"], names)])
            elif _meets(file["bounds"], bbox):
                table = _read(self.path / file["name"], [*names, "bbox"])
                edges = [edge.to_numpy() for edge in table["bbox"].flatten()]
                held = pa.concat_tables([held, table.filter(_meets(edges, bbox)).select(names)])
            while len(held) > BATCH_ROWS:
                yield held.slice(0, BATCH_ROWS)
                held = held.slice(BATCH_ROWS)
        yield held


def _open_partitions(folder: Path) -> _PartitionedLayer:
    """Refuses a folder that lacks a file or has a stranger, which other readers would not see."""
    if not (folder / PARTITION_LIST).is_file():
        raise InputError(f"{folder / PARTITION_LIST} is missing. {_REMEDY}")
    files = read_versioned(folder / PARTITION_LIST, PARTITION_LIST_VERSION, if_damaged=_REMEDY)[
        "files"
    ]
    found = {(path.name, path.stat().st_size) for path in folder.glob("[!._]*")}
    if odd := found ^ {(file["name"], file["bytes"]) for file in files}:
        raise InputError(f"{folder / min(odd)[0]} is missing, changed or not the run's. {_REMEDY}")
    first = _read(folder / files[0]["name"], None)
    shapes = json.loads(first.schema.metadata[b"geo"])["columns"]["geometry"]
    return _PartitionedLayer(
        path=folder,
        name=folder.stem,
        crs=shapes["crs"] and CRS.from_json_dict(shapes["crs"]).to_wkt(),
        geometry_type=shapes["geometry_types"][0],
        columns=tuple(first.column_names[:-2]),
        rows=sum(file["rows"] for file in files),
        files=tuple(files),
    )


def _read(path: Path, columns: list[str] | None) -> pa.Table:
    try:
        with parquet.ParquetFile(path) as file:
            return file.read(columns)
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged. {_REMEDY}") from error


def _meets(edges: Sequence[Any], box: tuple[float, ...]) -> Any:
    return (edges[0] <= box[2]) & (edges[2] >= box[0]) & (edges[1] <= box[3]) & (edges[3] >= box[1])


def result_layers(folder: Path) -> dict[str, Layer]:
    if not is_tiled(folder):
        return open_layers(trees_file(folder))
    paths = (trees_file(folder.absolute(), name) for name in LAYERS)
    return {path.stem: _open_partitions(path) for path in paths if path.is_dir()}


def result_layer(folder: Path, name: str) -> Layer:
    path = trees_file(folder, name)
    layer = open_layers(path).get(name) if path.is_dir() or not is_tiled(folder) else None
    if layer is None:
        raise InputError(lost_layer(folder, name))
    return layer


def lost_layer(folder: Path, name: str) -> str:
    return f"{folder} has lost its layer '{name}'. Copy the results again, or map them again."


def read_trees(folder: Path, species: Path | None) -> DataFrame:
    """Species come from the given file, else the folder's `species.gpkg`, else the crowns."""
    crowns = _crowns_layer(trees_file(folder), [*_IDENTITY, *_MEASURES])
    own = ["species"] if "species" in crowns.columns else []
    trees = crowns.attributes([*_IDENTITY, *_MEASURES, *own]).astype(
        dict.fromkeys(_MEASURES, float)
    )
    if species is None and (folder / _SPECIES_FILE).exists():
        species = folder / _SPECIES_FILE
    if species is None:
        return trees
    named = _crowns_layer(species, [*_IDENTITY, "species"]).attributes([*_IDENTITY, "species"])
    named = named.drop_duplicates("tree_id").set_index("tree_id").reindex(trees["tree_id"])
    moved = np.abs(named[["x", "y"]].to_numpy(float) - trees[["x", "y"]].to_numpy()).max(axis=1)
    if (moved > 0.01).any() or (len(trees) and np.isnan(moved).all()):
        raise InputError(
            f"{species} names the trees of another run than {crowns.path}. "
            f"Run `canopy species predict` on {folder} again."
        )
    if lacking := named["species"].isna().sum():
        warn(f"{species} has no species for {lacking:,} trees, which composition leaves out.")
    return trees.assign(species=named["species"].to_numpy())


def read_understorey(folder: Path) -> DataFrame | None:
    layer = result_layers(folder).get("understorey")
    if layer is None:
        if "understorey_count" in read_run(folder):
            warn(f"The understorey is not counted: {lost_layer(folder, 'understorey')}")
        return None
    if lacking := {*_IDENTITY, *_MEASURES} - set(layer.columns):
        raise InputError(
            f"The understorey in {layer.path} has lost its {min(lacking)}. Map it again."
        )
    return layer.attributes([*_IDENTITY, *_MEASURES])


def has_metrics(folder: Path) -> bool:
    columns = _crowns_layer(trees_file(folder), _IDENTITY).columns
    return {"dbh_cm", "biomass_kg", "height_p95_m"} <= set(columns)


def _crowns_layer(path: Path, columns: list[str]) -> Layer:
    layer = open_layers(path).get("crowns")
    if lacking := [name for name in columns if layer is None or name not in layer.columns]:
        maker = "species predict" if "species" in columns else "crowns"
        raise InputError(
            f"{path} has no layer 'crowns' with the column {lacking[0]}. "
            f"Make it with `canopy {maker}`."
        )
    assert layer is not None
    return layer
