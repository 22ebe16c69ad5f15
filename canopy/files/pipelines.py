"""The text of a PDAL pipeline: the stages that give its points, and the files that they read."""

import glob
import json
import re
from pathlib import Path
from typing import Any

from canopy.core.errors import InputError, warn
from canopy.files.locations import Address, as_path
from canopy.files.text import read_text

Stage = dict[str, Any]

_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*")|//[^\n]*|/\*.*?\*/', re.S)
# Passes all its points on, as a writer does.
_PASS_ON = {"type": "filters.merge"}


def stages_of(name: str) -> list[Stage]:
    """The stages that read a source: a pipeline's own without its writers, or else one reader."""
    path = as_path(name)
    if path.name.lower() == "ept.json":
        return [{"type": "readers.ept", "filename": name}]
    if isinstance(path, Address) or path.suffix.lower() != ".json":
        return [{"filename": name}]
    stages = _listed_stages(path)
    if _ends_in_bare_writer(stages):
        stages[-1] |= {"type": "writers."}
    if any(map(_is_writer, stages)):
        warn(
            f"{name} has a writer stage, which is left out: Canopy only takes the points that "
            "reach a pipeline's last stage."
        )
        stages = _without_writers(stages)
    if not any(map(is_reader, stages)):
        raise InputError(f"{name} has no stage that reads points. Add a reader to it.")
    # A bare reader that is left in last place would become a writer, and its file be overwritten.
    return [*stages, _PASS_ON] if _ends_in_bare_writer(stages) else stages


def is_reader(stage: Stage) -> bool:
    return not stage.get("type", "").startswith(("filters.", "writers."))


def files_read(stage: Stage) -> list[Path]:
    """A reader's file or address, or the files of its glob."""
    name = stage.get("filename")
    name = name.get("path") if isinstance(name, dict) else name
    if not isinstance(name, str):
        return []
    return [as_path(name)] if "://" in name else sorted(map(Path, glob.glob(name)))  # noqa: PTH207


def _is_writer(stage: Stage) -> bool:
    return stage.get("type", "").startswith("writers.")


def _ends_in_bare_writer(stages: list[Stage]) -> bool:
    """PDAL takes a stage without a type for a writer if it is the last of several."""
    return len(stages) > 1 and not stages[-1].get("type")


def _without_writers(stages: list[Stage]) -> list[Stage]:
    """Branches that lead only to another writer go too."""
    feeds, waiting = [], list[int]()
    for index, stage in enumerate(stages):
        tags = stage.get("inputs") or []
        tags = tags if isinstance(tags, list) else [tags]
        tagged = [i for i, other in enumerate(stages[:index]) if other.get("tag") in tags]
        feeds.append([] if is_reader(stage) else tagged or waiting)
        waiting = [*waiting, index] if is_reader(stage) else [index]
    needed = set(waiting)
    for index in reversed(range(len(stages))):
        needed.update(feeds[index] if index in needed else ())
    kept = []
    for stage in (stages[index] for index in sorted(needed)):
        links = {key: stage[key] for key in ("tag", "inputs") if key in stage}
        if links or not _is_writer(stage):
            kept.append(_PASS_ON | links if _is_writer(stage) else stage)
    return kept


def _is_stage(stage: Any) -> bool:
    is_table = isinstance(stage, dict) and isinstance(stage.get("type", ""), str)
    return is_table or isinstance(stage, str)


def _listed_stages(path: Path) -> list[Stage]:
    text = _STRING_OR_COMMENT.sub(lambda m: m[1] or "\n" * m[0].count("\n"), read_text(path))
    try:
        document = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. Mend the pipeline.") from error
    listed = document.get("pipeline") if isinstance(document, dict) else document
    if not isinstance(listed, list) or not all(map(_is_stage, listed)):
        raise InputError(f"{path} is not a PDAL pipeline. Give a JSON list of stages.")
    return [{"filename": stage} if isinstance(stage, str) else stage for stage in listed]
