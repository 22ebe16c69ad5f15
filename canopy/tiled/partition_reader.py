"""A folder of GeoParquet files, read as one layer."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import parquet
from pyproj import CRS

from canopy.core.errors import InputError
from canopy.files.text import read_versioned
from canopy.io.vector.layer_reader import BATCH_ROWS, Layer
from canopy.tiled.partitions import FORMAT_VERSION, LIST

_REMEDY = "Copy the results again, or run `canopy crowns` again."


@dataclass(frozen=True)
class PartitionedLayer(Layer):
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


def open_partitions(folder: Path) -> PartitionedLayer:
    """Refuses a folder that lacks a file or has a stranger, which other readers would not see."""
    if not (folder / LIST).is_file():
        raise InputError(f"{folder / LIST} is missing. {_REMEDY}")
    files = read_versioned(folder / LIST, FORMAT_VERSION, if_damaged=_REMEDY)["files"]
    found = {(path.name, path.stat().st_size) for path in folder.glob("[!._]*")}
    if odd := found ^ {(file["name"], file["bytes"]) for file in files}:
        raise InputError(f"{folder / min(odd)[0]} is missing, changed or not the run's. {_REMEDY}")
    first = _read(folder / files[0]["name"], None)
    shapes = json.loads(first.schema.metadata[b"geo"])["columns"]["geometry"]
    return PartitionedLayer(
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
