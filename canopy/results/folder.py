"""Where an output folder keeps each result, and `run.json`, the record of its run."""

import json
from pathlib import Path
from typing import Any

from canopy import __version__
from canopy.core.errors import InputError
from canopy.files.atomic import flush_to_disk
from canopy.files.text import read_versioned

FORMAT_VERSION = 2
_READ_AGAIN = ("image", "area", "mask", "exclude")
RUN_RECORD = "run.json"
GEOPACKAGE = "trees.gpkg"
LAYERS = ("crowns", "treetops", "valley_crowns", "understorey")
# In each tiled layer. Readers of Parquet pass over names that start with an underscore.
PARTITION_LIST, PARTITION_LIST_VERSION = "_files.json", 1


def write_run(folder: Path, record: dict[str, Any], tiled: bool = False) -> None:
    """Version 2 adds tiled results. Other folders are still of version 1."""
    versions = {"format_version": 2 if tiled else 1, "canopy_version": __version__}
    text = json.dumps(versions | record, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / RUN_RECORD).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
    flush_to_disk(folder / RUN_RECORD)


def read_run(folder: Path) -> dict[str, Any]:
    path = Path(folder) / RUN_RECORD
    if not path.is_file():
        raise InputError(f"{folder} has no {RUN_RECORD}. Give a folder written by `canopy crowns`.")
    return read_versioned(path, FORMAT_VERSION, if_damaged="Run `canopy crowns` again.")


def files_of(folder: Path, run: dict[str, Any]) -> list[Path]:
    """A run's results, and those of its inputs that later commands read again."""
    inputs = (Path(name) for role in _READ_AGAIN for name in run["inputs"].get(role, []))
    return [*(folder / name for name in (RUN_RECORD, *run.get("files", []))), *inputs]


def is_tiled(folder: Path) -> bool:
    return (folder / "crowns.parquet").is_dir()


def raster_file(folder: Path, name: str) -> Path:
    return folder / f"{name}.{'vrt' if is_tiled(folder) else 'tif'}"


def trees_file(folder: Path, layer: str = "crowns") -> Path:
    return folder / (f"{layer}.parquet" if is_tiled(folder) else GEOPACKAGE)


def holds_tiles(path: Path) -> bool:
    """Whether this is one layer of tiled results."""
    return path.suffix == ".parquet" and path.stem in LAYERS and path.is_dir()


def run_behind(path: Path) -> dict[str, Any] | None:
    """The record of the run that wrote these trees."""
    is_named_so = path.name == GEOPACKAGE or holds_tiles(path)
    return read_run(path.parent) if is_named_so and path.with_name(RUN_RECORD).is_file() else None
