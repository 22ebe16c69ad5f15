"""Read the layers that Canopy wrote, whole, by window or in batches, tiled or not."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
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

from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.files.text import read_versioned
from canopy.io.raster.file import inspect_raster
from canopy.io.vector.layers import ogr_path
from canopy.results.folder import (
    LAYERS,
    PARTITION_LIST,
    PARTITION_LIST_VERSION,
    area_differs,
    edit_stamp,
    geopackage_stamp,
    holds_tiles,
    is_tiled,
    raster_file,
    read_run,
    run_behind,
    trees_file,
)

BATCH_ROWS = 5000
_REMEDY = "Copy the results again, or run `canopy crowns` again."

_MOST_AREA_CHANGE = 0.005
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
    trees_only: bool = field(default=False, kw_only=True)
    batch_rows: int = field(default_factory=lambda: BATCH_ROWS, kw_only=True)

    def batches(
        self,
        columns: Sequence[str] | None = None,
        geometry: bool = True,
        bbox: tuple[float, ...] | None = None,
    ) -> Iterator[pa.Table]:
        """At least one table, so that an empty layer keeps its columns. WKB is in `geometry`."""
        if not self.trees_only:
            yield from self._batches(columns, geometry, bbox)
            return
        added = ["no_tree"] * (columns is not None and "no_tree" not in columns)
        for table in self._batches(None if columns is None else [*columns, *added], geometry, bbox):
            yield table.filter(_has_tree(table)).drop_columns(added)

    def _batches(
        self, columns: Sequence[str] | None, geometry: bool, bbox: tuple[float, ...] | None
    ) -> Iterator[pa.Table]:
        wanted = {"layer": self.name, "columns": columns, "read_geometry": geometry, "bbox": bbox}
        source = pyogrio.open_arrow(
            ogr_path(self.path), batch_size=self.batch_rows, use_pyarrow=True, **wanted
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

    def attributes(
        self, columns: Sequence[str], bbox: tuple[float, ...] | None = None
    ) -> DataFrame:
        """These columns alone. Without a `bbox`, that saves the cost of reading shapes."""
        if bbox is not None:
            return DataFrame(self.features(columns, bbox)[list(columns)])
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


def open_layers(path: Path, as_stored: bool = False) -> dict[str, Layer]:
    """By name, those with geometry in a GeoPackage, or the one in a folder of partitions.

    Unless they are wanted `as_stored`, a run's layers are made safe to add up: they lack the rows
    that have `no_tree` set, and are refused if edits have made their totals wrong.
    """
    path = path.absolute()
    layers: dict[str, Layer]
    layers = {path.stem: _open_partitions(path)} if holds_tiles(path) else _open_geopackage(path)
    if as_stored or (run := run_behind(path)) is None:
        return layers
    is_as_written = (stamp := geopackage_stamp(path)) and stamp == run.get("geopackage_stamp")
    if "crowns" in layers and path.is_file() and not is_as_written:
        cell_m = run.get("chosen", {}).get("resolution_m")
        if fault := _fault_of_edits(layers["crowns"], cell_m, edit_stamp(path)):
            raise InputError(
                f"The crowns in {path} were edited, and {fault}, so totals would be wrong. "
                f"Run `canopy refresh {path.parent}` first."
            )
    return {name: _trees_only(layer) for name, layer in layers.items()}


def _open_geopackage(path: Path) -> dict[str, Layer]:
    try:
        names = [name for name, kind in pyogrio.list_layers(ogr_path(path)) if kind is not None]
        return {name: _layer(path, name) for name in names}
    except (DataSourceError, DataLayerError) as error:
        raise InputError(f"{path} is missing or damaged. Make it again.") from error


def _trees_only(layer: Layer) -> Layer:
    if "no_tree" not in layer.columns:
        return layer
    rows = sum(_has_tree(table).sum() for table in layer.batches(["no_tree"], geometry=False))
    return replace(layer, rows=int(rows), trees_only=True)


def _has_tree(table: pa.Table) -> np.ndarray:
    return table["no_tree"].to_numpy() != 1


@lru_cache(maxsize=8)
def _fault_of_edits(crowns: Layer, cell_m: float | None, stamp: object) -> str | None:
    """Deleted rows and changed attributes are no fault."""
    if not {"tree_id", "crown_area_m2"} <= set(crowns.columns):
        return None
    ids, stated_m2, drawn = np.concatenate(
        [
            [*(table[name].to_numpy() for name in ("tree_id", "crown_area_m2")), _areas(table)]
            for table in crowns.batches(["tree_id", "crown_area_m2"])
        ],
        axis=1,
        dtype=float,
    )
    if new := int(np.isnan(ids).sum()):
        return f"{new:,} have no tree_id"
    if repeated := len(ids) - len(np.unique(ids)):
        return f"{repeated:,} repeat the tree_id of another"
    drawn_m2 = drawn * _metres_per_unit(crowns.path.parent, cell_m) ** 2
    if changed := int(area_differs(stated_m2, drawn_m2, _MOST_AREA_CHANGE).sum()):
        return f"the crown_area_m2 of {changed:,} is not that of their outline"
    return None


def _areas(table: pa.Table) -> np.ndarray:
    return shapely.area(shapely.from_wkb(table["geometry"].to_numpy(), on_invalid="fix"))


def _metres_per_unit(folder: Path, cell_m: float | None) -> float:
    """On the ground, which in a CRS such as Web Mercator is not what the unit's name says."""
    with collecting_warnings():  # the run has given these already
        labels = inspect_raster(raster_file(folder, "crowns"))
    cell = labels.transform.a / labels.frame.metres_per_unit
    return cell_m / cell if cell_m else labels.frame.metres_per_unit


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

    def _batches(
        self, columns: Sequence[str] | None, geometry: bool, bbox: tuple[float, ...] | None
    ) -> Iterator[pa.Table]:
        """Of the same sizes as a GeoPackage's, whatever the tiles."""
        names = [name for name in self.columns if columns is None or name in columns]
        names += ["geometry"] * geometry
        held = _schema(self.path / self.files[0]["name"]).empty_table().select(names)
        for file in self.files:
            if bbox is None:
                held = pa.concat_tables([held, _read(self.path / file["name"], names)])
            elif _meets(file["bounds"], bbox):
                table = _read(self.path / file["name"], [*names, "bbox"])
                edges = [edge.to_numpy() for edge in table["bbox"].flatten()]
                held = pa.concat_tables([held, table.filter(_meets(edges, bbox)).select(names)])
            while len(held) > self.batch_rows:
                yield held.slice(0, self.batch_rows)
                held = held.slice(self.batch_rows)
        yield held


def partitions(folder: Path) -> list[dict[str, Any]]:
    if not (path := folder / PARTITION_LIST).is_file():
        raise InputError(f"{path} is missing. {_REMEDY}")
    return read_versioned(path, PARTITION_LIST_VERSION, if_damaged=_REMEDY)["files"]


def changed_partition(folder: Path) -> str | None:
    """The name of a file that is lacking, changed or a stranger. Other readers would not see it."""
    found = {(path.name, path.stat().st_size) for path in folder.glob("[!._]*")}
    odd = found ^ {(file["name"], file["bytes"]) for file in partitions(folder)}
    return min(odd)[0] if odd else None


def _open_partitions(folder: Path) -> _PartitionedLayer:
    if name := changed_partition(folder):
        edits = " If you edited it, run `canopy refresh` first." * (folder.stem == "crowns")
        raise InputError(f"{folder / name} is missing, changed or not the run's. {_REMEDY}{edits}")
    files = partitions(folder)
    first = _schema(folder / files[0]["name"])
    shapes = json.loads(first.metadata[b"geo"])["columns"]["geometry"]
    return _PartitionedLayer(
        path=folder,
        name=folder.stem,
        crs=shapes["crs"] and CRS.from_json_dict(shapes["crs"]).to_wkt(),
        geometry_type=shapes["geometry_types"][0],
        columns=tuple(first.names[:-2]),
        rows=sum(file["rows"] for file in files),
        files=tuple(files),
    )


def _schema(path: Path) -> pa.Schema:
    with _opened(path) as file:
        return file.schema_arrow


def _read(path: Path, columns: list[str]) -> pa.Table:
    with _opened(path) as file:
        return file.read(columns)


@contextmanager
def _opened(path: Path) -> Iterator[parquet.ParquetFile]:
    try:
        with parquet.ParquetFile(path) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} is damaged. {_REMEDY}") from error


def _meets(edges: Sequence[Any], box: tuple[float, ...]) -> Any:
    return (edges[0] <= box[2]) & (edges[2] >= box[0]) & (edges[1] <= box[3]) & (edges[3] >= box[1])


def result_layers(folder: Path) -> dict[str, Layer]:
    if not is_tiled(folder):
        return open_layers(trees_file(folder))
    paths = (trees_file(folder.absolute(), name) for name in LAYERS)
    return {path.stem: open_layers(path)[path.stem] for path in paths if path.is_dir()}


def result_layer(folder: Path, name: str, as_stored: bool = False) -> Layer:
    path = trees_file(folder, name)
    is_there = path.is_dir() or not is_tiled(folder)
    layer = open_layers(path, as_stored).get(name) if is_there else None
    if layer is None:
        raise InputError(lost_layer(folder, name))
    return layer


def lost_layer(folder: Path, name: str) -> str:
    return f"{folder} has lost its layer '{name}'. Copy the results again, or map them again."


def read_trees(
    folder: Path, species: Path | None, bbox: tuple[float, ...] | None = None
) -> DataFrame:
    """Species come from the given file, else the folder's `species.gpkg`, else the crowns."""
    crowns = _crowns_layer(trees_file(folder), [*_IDENTITY, *_MEASURES])
    own = ["species"] if "species" in crowns.columns else []
    trees = crowns.attributes([*_IDENTITY, *_MEASURES, *own], bbox).astype(
        dict.fromkeys(_MEASURES, float)
    )
    if (species := _species_file(folder, species)) is None:
        return trees
    wanted = [*_IDENTITY, "species"]
    named = _crowns_layer(species, wanted).attributes(wanted, bbox)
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


def read_understorey(folder: Path, bbox: tuple[float, ...] | None = None) -> DataFrame | None:
    layer = result_layers(folder).get("understorey")
    if layer is None:
        if "understorey_count" in read_run(folder):
            warn(f"The understorey is not counted: {lost_layer(folder, 'understorey')}")
        return None
    if lacking := {*_IDENTITY, *_MEASURES} - set(layer.columns):
        raise InputError(
            f"The understorey in {layer.path} has lost its {min(lacking)}. Map it again."
        )
    return layer.attributes([*_IDENTITY, *_MEASURES], bbox)


def has_metrics(folder: Path) -> bool:
    columns = _crowns_layer(trees_file(folder), _IDENTITY).columns
    return {"dbh_cm", "biomass_kg", "height_p95_m"} <= set(columns)


def species_layer(folder: Path, species: Path | None) -> Layer:
    """That of the given file, else of the folder's `species.gpkg`, else the crowns themselves."""
    return _crowns_layer(_species_file(folder, species) or trees_file(folder), _IDENTITY)


def _species_file(folder: Path, given: Path | None) -> Path | None:
    return given or (folder / _SPECIES_FILE if (folder / _SPECIES_FILE).exists() else None)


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
