"""From the files, folders, ZIPs and globs that users name to a list of files."""

import glob
import os
import re
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from pathlib import Path

from canopy.core.errors import InputError, warn
from canopy.files.locations import (
    Address,
    PathLike,
    archive_of,
    as_path,
    files_in,
    is_archive,
    local_path,
)
from canopy.files.text import read_json

# Files beside an input that say where it lies or what it holds.
SIDECAR_SUFFIXES = (".prj", ".dbf", ".hdr", ".tfw", ".jgw", ".pgw", ".j2w", ".wld")
# What `canopy correct` draws beside its images, and is none of them.
CURVES_PICTURE = "curves.png"

_RUN_RECORD = "run.json"
_MOST_SUBFOLDERS_CHECKED = 100  # subfolders, for files that the user may have meant too


def find_files(
    names: PathLike | Iterable[PathLike],
    suffixes: Collection[str],
    kind: str,
    *,
    descend: bool = True,
    as_named: bool = False,
    faults: dict[Path, str] | None = None,
) -> list[Path]:
    """Each file once, sorted. Folders, ZIPs and globs give only the files with these suffixes.

    A folder or a glob that has none gives those of its subfolders and ZIPs, if it may `descend`.
    Files `as_named` keep the order of the names, and within a folder 2 comes before 10.
    With `faults`, a damaged ZIP is noted there and passed over.
    """
    found: dict[Path, Path] = {}
    for name in [names] if isinstance(names, str | os.PathLike) else names:
        files = _expand(as_path(name), suffixes, kind, descend, faults)
        for path in sorted(files, key=_natural_sort_key):
            found.setdefault(path.resolve(), path)
    return [found[resolved] for resolved in (found if as_named else sorted(found))]


def split_layer(path: Path, layer: str | None = None) -> tuple[Path, str | None]:
    """The file and the layer of `FILE:LAYER`."""
    path = path if isinstance(path, Address) else local_path(path)
    name, _, named_layer = str(path).rpartition(":")
    if not path.exists() and name and Path(name).is_file():
        return Path(name), named_layer
    return path, layer


def is_still_there(name: str) -> bool:
    """Of an input that a run recorded. An address is not asked."""
    return "://" in name or (archive_of(Path(name)) or split_layer(Path(name))[0]).exists()


def _expand(
    path: Path, suffixes: Collection[str], kind: str, descend: bool, faults: dict[Path, str] | None
) -> list[Path]:
    def wanted(paths: Iterable[Path]) -> list[Path]:
        named = (p for p in paths if p.suffix.lower() in suffixes and not p.name.startswith("."))
        return [file for file in named if not file.is_dir() and file.name != CURVES_PICTURE]

    if isinstance(path, Address):
        if path.suffix.lower() == ".zip":
            raise InputError(f"{path} is a ZIP on a server. Download it, and give the ZIP.")
        return [path]
    earlier_faults = len(faults or ())
    if is_archive(path):
        candidates = _unzipped([path], faults, hidden=True)
    elif path.is_file():
        return [path]
    elif path.is_dir():
        candidates = list(path.iterdir())
    elif archive := archive_of(path):
        candidates = [f for f in files_in(archive) if path in (f, *f.parents) or f.match(str(path))]
        if path in candidates:
            return [path]
    elif glob.has_magic(str(path)):
        candidates = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
    else:
        raise InputError(f"{path} does not exist. Check the name and the current folder.")
    files = wanted(candidates)
    if descend and not files:
        below = {file for folder in _folders(candidates) for file in folder}
        files = wanted([*below, *_unzipped({*candidates, *below}, faults)])
    elif files:
        if path.is_dir() and any(
            map(wanted, islice(_folders(candidates), _MOST_SUBFOLDERS_CHECKED))
        ):
            warn(
                f"{path} has more {kind} in subfolders, which are not read. To read them too, "
                f'give "{path / "**"}", with the quotes.'
            )
        unpacked = {file.name for file in files}
        if zipped := [f for f in wanted(_unzipped(candidates, {})) if f.name not in unpacked]:
            warn(
                f"{path} has more {kind} in ZIPs, such as {archive_of(zipped[0])}, which are not "
                "read. To read them too, name the ZIPs as well."
            )
    if not files and len(faults or ()) == earlier_faults:
        raise InputError(f"{path} has no {kind} ({', '.join(sorted(suffixes))}). Check the name.")
    return files


def _unzipped(
    paths: Iterable[Path], faults: dict[Path, str] | None, hidden: bool = False
) -> list[Path]:
    """The files in any ZIPs among the paths. Those named with a leading dot are `hidden`."""
    files = []
    for archive in sorted(p for p in paths if is_archive(p) and (hidden or p.name[0] != ".")):
        try:
            files += files_in(archive)
        except InputError as error:
            if faults is None:
                raise
            faults[archive] = str(error)
    return files


def _natural_sort_key(path: Path) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path))


def _folders(paths: Iterable[Path]) -> Iterator[list[Path]]:
    """What each folder among the paths holds, and each below those, the shallowest first."""
    waiting, seen = sorted(paths), set()
    for folder in waiting:
        if folder.name.startswith((".", "__MACOSX")) or not folder.is_dir():
            continue
        if folder.resolve() not in seen:  # links may lead in a circle
            seen.add(folder.resolve())
            held = sorted(folder.iterdir()) if os.access(folder, os.R_OK | os.X_OK) else []
            held = _without_results(folder, held)
            waiting += held
            yield held


def _without_results(folder: Path, held: list[Path]) -> list[Path]:
    """A folder of Canopy's results is no part of a delivery, unless its inputs lie there too."""
    if folder / _RUN_RECORD not in held:
        return held
    try:
        run = read_json(folder / _RUN_RECORD)
        inputs = {part for names in run["inputs"].values() for n in names for part in Path(n).parts}
        others = [path for path in held if path.name not in run["files"]]
    except (InputError, ValueError, LookupError, TypeError, AttributeError):
        return held  # another program's
    return others if any(path.name in inputs for path in others) else []


def file_stem(name: str) -> str:
    """The name, as every system allows it for a file."""
    forbidden = r'[\x00-\x1f<>:"/\\|?*]|^\.|^(?=(?i:con|prn|aux|nul|com\d|lpt\d)$)'
    return re.sub(forbidden, "_", name)[:100]
