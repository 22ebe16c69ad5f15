"""Sort a mix of files into point clouds, CHMs, DSMs, DEMs and images."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from canopy.core.errors import InputError, collecting_warnings
from canopy.files.locations import as_path, is_file, open_binary
from canopy.files.paths import find_files
from canopy.io.points import find_point_files
from canopy.io.raster.access import RASTER_SUFFIXES, data_file, open_checked
from canopy.io.raster.band_files import named_bands
from canopy.io.raster.file import inspect_raster
from canopy.io.raster.mosaic import Names


@dataclass
class SortedInputs:
    """`guessed` are the one-band rasters, whose kind only the user knows for sure."""

    points: list[Path] = field(default_factory=list)
    rasters: dict[str, list[Path]] = field(default_factory=dict)
    guessed: list[Path] = field(default_factory=list)

    @property
    def paths(self) -> list[Path]:
        return [*self.points, *(path for paths in self.rasters.values() for path in paths)]


def sort_inputs(inputs: Names | None, **rasters: Names | None) -> SortedInputs:
    """`rasters` are those whose kind the user gave."""
    found = SortedInputs(rasters={kind: _rasters(names, kind) for kind, names in rasters.items()})
    seen = {path.resolve() for path in found.paths}
    names = [inputs] if isinstance(inputs, str | os.PathLike) else inputs or []
    for name in map(as_path, names):
        for path in _files(name):
            if path.resolve() not in seen:
                seen.add(path.resolve())
                _place(path, found)
    _place_by_names(found)
    if not found.paths:
        raise InputError("There is nothing to describe. Give a file, a folder or a quoted glob.")
    return found


def _rasters(names: Names | None, kind: str) -> list[Path]:
    title = "images" if kind == "image" else "rasters"
    paths = [] if names is None else find_files(names, RASTER_SUFFIXES, title, as_named=True)
    return _data_files(paths)


def _data_files(paths: list[Path]) -> list[Path]:
    """An ENVI raster once, whether by its header or its data."""
    files = []
    for path in paths:
        with suppress(InputError):
            path = data_file(path)
        files.append(path)
    return list(dict.fromkeys(files))


def _files(name: Path) -> list[Path]:
    """Subfolders count only if the top has neither points nor rasters."""
    kind = "point clouds (.las, .laz) or rasters"
    finders: list[Callable[..., list[Path]]] = [
        partial(find_point_files, name),
        partial(find_files, name, RASTER_SUFFIXES, kind, as_named=True),
    ]
    files, faults = [], []
    for descend in False, True:
        for find in finders:
            try:
                files += find(descend=descend)
            except InputError as error:
                faults.append(error)
        if files:
            return _data_files(files)
    raise faults[-1]


def _place(path: Path, found: SortedInputs) -> None:
    if not _is_raster(path):
        found.points.append(path)
        return
    is_heights = False
    # A raster that does not open is reported among the images.
    with suppress(InputError), open_checked(path) as dataset:
        if dataset.count == 1:
            found.guessed.append(path)
            is_heights = not dataset.dtypes[0].startswith("uint")
    found.rasters["chm" if is_heights else "image"].append(path)


def _place_by_names(found: SortedInputs) -> None:
    """Files that are named as bands, or as a DSM and its DEM, are no CHMs."""

    def move(paths: list[Path], kind: str) -> None:
        for each in found.rasters.values():
            each[:] = [path for path in each if path not in paths]
        found.rasters[kind] += paths

    def called(*words: str) -> list[Path]:
        return [p for p in found.guessed if {*words} & {*re.findall("[a-z]+", p.stem.lower())}]

    dems, dsms = called("dem", "dtm"), called("dsm")
    if dsms and (dems or found.rasters["dem"]) and not found.points:
        move(dsms, "dsm")
    if found.points or found.rasters["dsm"]:
        move(dems, "dem")
    files = []
    for path in (path for path in found.guessed if len(found.guessed) > 1):
        with suppress(InputError), collecting_warnings():
            files.append(inspect_raster(path))
    move(bands := named_bands(files), "image")
    found.guessed = [path for path in found.guessed if path not in bands]


def _is_raster(path: Path) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".asc":  # an ASCII grid, or lines of points
        with suppress(OSError, InputError), open_binary(path) as file:
            return b"ncols" in file.read(200).lower()
    has_header = any(is_file(Path(f"{stem}.hdr")) for stem in (path, path.with_suffix("")))
    return suffix in RASTER_SUFFIXES or (has_header and suffix not in (".las", ".laz"))
