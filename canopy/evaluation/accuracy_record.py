"""`accuracy.json`: the scores of an output folder against a reference."""

import json
from pathlib import Path
from typing import Any

from canopy.files.atomic import atomic_write
from canopy.files.text import read_versioned

FORMAT_VERSION = 1
NAME = "accuracy.json"
MAP_NAME = "accuracy.png"


def accuracy_json(scores: dict[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION} | scores, indent=2, allow_nan=False)


def write_accuracy(folder: Path, scores: dict[str, Any]) -> None:
    with atomic_write(folder / NAME) as draft:
        draft.write_text(accuracy_json(scores) + "\n", encoding="utf-8")


def read_accuracy(folder: Path) -> dict[str, Any] | None:
    """The saved scores, or None if the folder has none."""
    path = Path(folder) / NAME
    if not path.is_file():
        return None
    return read_versioned(path, FORMAT_VERSION, if_damaged="Run `canopy evaluate` again.")
