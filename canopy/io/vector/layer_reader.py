"""Read back the layers that Canopy wrote, a batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from canopy.core.errors import InputError
from canopy.io.vector.ogr import ogr_path

BATCH_ROWS = 50_000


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


def open_layers(path: Path) -> dict[str, Layer]:
    """The layers that have geometry, by name."""
    path = path.absolute()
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
