"""`run.json`: what a run was given, what it chose, and how it went."""

import json
from pathlib import Path
from typing import Any

from canopy import __version__
from canopy.core.errors import InputError
from canopy.files.atomic import flush_to_disk
from canopy.files.text import read_versioned

FORMAT_VERSION = 2
_READ_AGAIN = ("image", "area", "mask", "exclude")
NAME = "run.json"


def write_run(folder: Path, record: dict[str, Any], tiled: bool = False) -> None:
    """Version 2 adds tiled results. Other folders are still of version 1."""
    versions = {"format_version": 2 if tiled else 1, "canopy_version": __version__}
    text = json.dumps(versions | record, indent=2, ensure_ascii=False, allow_nan=False)
    (folder / NAME).write_text(text + "\n", encoding="utf-8", errors="backslashreplace")
    flush_to_disk(folder / NAME)


def read_run(folder: Path) -> dict[str, Any]:
    path = Path(folder) / NAME
    if not path.is_file():
        raise InputError(f"{folder} has no {NAME}. Give a folder written by `canopy crowns`.")
    return read_versioned(path, FORMAT_VERSION, if_damaged="Run `canopy crowns` again.")


def files_of(folder: Path, run: dict[str, Any]) -> list[Path]:
    """A run's results, and those of its inputs that later commands read again."""
    inputs = (Path(name) for role in _READ_AGAIN for name in run["inputs"].get(role, []))
    return [*(folder / name for name in (NAME, *run.get("files", []))), *inputs]
