"""The check that every command makes before it writes: no result may replace what it reads."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from canopy.core.errors import InputError, collecting_warnings
from canopy.files.locations import archive_of
from canopy.files.paths import SIDECAR_SUFFIXES, PathLike, split_layer
from canopy.io.points.pdal_points import files_read, stages_of
from canopy.io.raster.access import RASTER_SUFFIXES, data_file, vrt_sources

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_APPENDED_SUFFIXES = (".hdr", ".aux.xml", ".ovr", ".msk")
_NO_FILES = ("type", "tag", "inputs")  # options of a PDAL stage


def check_overwrite(
    outputs: Iterable[Path], inputs: Iterable[PathLike | None], overwrite: bool
) -> None:
    """Refuse to replace an input in any case, and any other file or folder without `overwrite`."""
    existing = {identity: path for path in outputs if (identity := _identity(path))}
    if not existing:
        return
    seen: set[Path] = set()
    for name in map(Path, filter(None, inputs)):
        for file in _files_behind(name, seen):
            if existing.keys() & map(_identity, _with_folders(file)):
                through = "" if file == split_layer(name)[0] else f", which {name} needs"
                raise InputError(
                    f"The results would replace the input {file}{through}. "
                    "Choose another name for the output."
                )
    if not overwrite:
        first = next(iter(existing.values()))
        raise InputError(f"{first} already exists. Pass --overwrite, or choose another name.")


def _identity(path: Path) -> Hashable | None:
    """The same for every link to a file and every spelling of its name. None if there is none."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    # Some network drives number every file zero.
    return (status.st_dev, status.st_ino) if status.st_ino else str(path.resolve()).casefold()


def _with_folders(file: Path) -> set[Path]:
    """A file is also lost with any folder that holds it, or that holds the link to it."""
    return {file, *file.resolve().parents, *(file.parent.resolve() / file.name).parents}


def _files_behind(name: Path, seen: set[Path]) -> Iterator[Path]:
    """The named file, and every other that is read with it or through it."""
    with suppress(OSError):  # A pipeline's text may be too long for a name.
        name, _ = split_layer(archive_of(name) or name)
    if _identity(name) is None or (place := name.parent.resolve() / name.name) in seen:
        return
    seen.add(place)
    yield name
    if not name.is_file():
        return
    linked = [name.resolve(), *_sidecars(name)]
    # A file that cannot be parsed reads no others, and its own reader will say what is wrong.
    with suppress(InputError), collecting_warnings():
        linked.append(data_file(name))
        linked += [name.parent / to if is_near else Path(to) for to, is_near in vrt_sources(name)]
        if name.suffix.lower() == ".json":
            linked += map(Path, _names_in(stages_of(str(name))))
    for other in linked:
        yield from _files_behind(other, seen)


def _sidecars(file: Path) -> list[Path]:
    suffix, is_described = file.suffix.lower(), _identity(file.with_suffix(".hdr"))
    if suffix == ".shp":
        return [file.with_suffix(case) for end in _SHAPEFILE_PARTS for case in (end, end.upper())]
    beside = SIDECAR_SUFFIXES if suffix in RASTER_SUFFIXES or is_described else ()
    names = [file.stem + end for end in beside if end != ".dbf"]
    return [file.with_name(n) for n in (*names, *(file.name + end for end in _APPENDED_SUFFIXES))]


def _names_in(options: Any) -> Iterator[str]:
    """Filters read files too, under options of many names, so any text may name one."""
    if isinstance(options, str):
        yield options
    elif isinstance(options, list):
        for option in options:
            yield from _names_in(option)
    elif isinstance(options, dict):
        yield from _names_in([value for key, value in options.items() if key not in _NO_FILES])
        yield from map(str, files_read(options))
