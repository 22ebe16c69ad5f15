"""The front door for point clouds: any mix of sources as one survey, in one frame."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from canopy.coordinates.crs import crs_from_user
from canopy.coordinates.units import metres_per
from canopy.core.errors import InputError, collecting_warnings
from canopy.core.grid import Frame
from canopy.core.points import PointCloud
from canopy.files.addresses import Address, as_path
from canopy.files.archives import archive_of
from canopy.files.paths import PathLike, find_files
from canopy.files.streams import open_binary
from canopy.io.points.las.reader import open_las
from canopy.io.points.point_frames import as_stored, in_one_frame
from canopy.io.points.point_reader import PointReader, open_arrays
from canopy.io.points.point_source import PointSource, unreadable

PointInput = PathLike | np.ndarray | PointCloud | Iterable[PathLike] | Iterable[np.ndarray]

LAS_SUFFIXES = (".las", ".laz")
TEXT_SUFFIXES = (".xyz", ".csv", ".txt", ".tsv", ".pts", ".asc")
PDAL_SUFFIXES = (".json", ".e57", ".bpf", ".ply", ".pcd")
_IN_MEMORY = Path("<points in memory>")


@dataclass(frozen=True, eq=False)
class PointSurvey:
    """The sources that opened, and the reason for each that was skipped."""

    sources: tuple[PointSource, ...]
    frame: Frame
    unreadable: dict[Path, str]

    def in_frame(self, frame: Frame) -> "PointSurvey":
        sources = tuple(replace(source, frame=frame) for source in self.sources)
        return replace(self, sources=sources, frame=frame)


def open_points(
    names: PointInput,
    crs: Any = None,
    z_unit: str | None = None,
    *,
    skip_bad: bool = False,
    wanted: Frame | None = None,
) -> PointSurvey:
    """Open files, folders, ZIPs, globs, PDAL sources, structured arrays or a cloud as one survey.

    `crs` and `z_unit` override what the sources state. The survey takes the `wanted` frame,
    or else the commonest CRS. With `skip_bad`, a file that fails is only noted.
    """
    if isinstance(names, PointCloud):
        return _survey_of_cloud(names, crs, z_unit, wanted)
    given = None if crs is None else crs_from_user(crs)
    if z_unit is not None:
        metres_per(z_unit)
    opened, doubts, failed = [], [], dict[Path, str]()
    for name in _each_source(names, failed if skip_bad else None):
        try:
            reader = _open_reader(name)
            with collecting_warnings() as messages:
                opened.append(as_stored(reader, given, z_unit))
            doubts.append(messages)
        except InputError as error:
            if not skip_bad or isinstance(name, list):
                raise
            failed[name] = str(error)
    if not opened:
        raise InputError(
            next(iter(failed.values()), "No point cloud was given. Name at least one.")
        )
    sources = in_one_frame(opened, doubts, z_unit, wanted)
    return PointSurvey(sources, sources[0].frame, failed)


def read_points(source: PointInput, crs: Any = None, z_unit: str | None = None) -> PointCloud:
    """Read a whole cloud into memory, in metres, at 27 bytes a point."""
    survey = open_points(source, crs, z_unit)
    chunks = [chunk for each in survey.sources for chunk in each.chunks()]
    kinds = dict.fromkeys("xyz", "f8") | {"classification": "u1", "is_last": "?", "withheld": "?"}
    columns = {
        name: np.concatenate([np.zeros(0, kind), *(getattr(chunk, name) for chunk in chunks)])
        for name, kind in kinds.items()
    }
    return PointCloud(**columns, frame=survey.frame)


def _each_source(names: Any, faults: dict[Path, str] | None) -> Sequence[Path | list[np.ndarray]]:
    """Files and addresses as paths, and all the arrays as one list."""
    kinds = str | os.PathLike | np.ndarray
    items = list(names) if isinstance(names, Iterable) and not isinstance(names, kinds) else [names]
    if strange := [item for item in items if not isinstance(item, kinds)]:
        raise InputError(
            f"A {type(strange[0]).__name__} is not a source of points. "
            "Give file names, or arrays with the fields X, Y and Z."
        )
    arrays = [item for item in items if isinstance(item, np.ndarray)]
    named = [as_path(item) for item in items if not isinstance(item, np.ndarray)]
    files = {
        file.resolve(): file for path in named for file in find_point_files(path, faults=faults)
    }
    paths = [files[key] for key in sorted(files)]
    return [*paths, *([arrays] if arrays else [])]


def find_point_files(
    path: Path, *, descend: bool = True, faults: dict[Path, str] | None = None
) -> list[Path]:
    """A delivery's folder also holds notes and tables, so plainer formats are taken last."""
    if not isinstance(path, Address) and (path / "ept.json").is_file():
        return [path / "ept.json"]
    others = (".xyz", ".e57", ".bpf", ".ply", ".pcd")
    suffix = path.suffix.lower()
    if not path.is_dir() and suffix in TEXT_SUFFIXES + PDAL_SUFFIXES:
        return find_files(path, [suffix], "point clouds", descend=descend, faults=faults)
    files = find_files(path, LAS_SUFFIXES + others, "point clouds", descend=descend, faults=faults)
    return [file for file in files if file.suffix.lower() in LAS_SUFFIXES] or files


def _open_reader(name: Path | list[np.ndarray]) -> PointReader:
    if isinstance(name, list):
        return open_arrays(name, _IN_MEMORY)
    suffix = name.suffix.lower()
    try:
        if isinstance(name, Address):
            _refuse_raster(name)
            may_be_las = name.is_http and suffix not in PDAL_SUFFIXES
            if may_be_las and (suffix in LAS_SUFFIXES or _starts_as_las(name)):
                return open_las(name)
        elif suffix in LAS_SUFFIXES or _starts_as_las(name):
            return open_las(name)
        elif suffix in TEXT_SUFFIXES:
            from canopy.io.points.text_points import open_text

            return open_text(name)
        _refuse_raster(name)
        if archive_of(name):
            raise InputError(f"{name} needs PDAL, which cannot read inside a ZIP. Unpack it first.")
        from canopy.io.points.pdal_points import open_pdal

        return open_pdal(name)
    except OSError as error:
        raise unreadable(name, error) from error


def _starts_as_las(path: Path) -> bool:
    with open_binary(path) as file:
        return file.read(4) == b"LASF"


def _refuse_raster(path: Path) -> None:
    from canopy.io.raster.access import RASTER_SUFFIXES

    if path.suffix.lower() in RASTER_SUFFIXES:
        raise InputError(
            f"{path} is a raster, not a point cloud. Give it with --image, --chm, --dsm or --dem."
        )


def _survey_of_cloud(
    cloud: PointCloud, crs: Any, z_unit: str | None, wanted: Frame | None
) -> PointSurvey:
    """A cloud is in metres already, whatever the units of its frame."""
    if crs is not None or z_unit is not None:
        raise InputError("A PointCloud has its own frame. Give crs and z_unit to read_points.")
    frame = cloud.frame
    columns = {
        "X": cloud.x / frame.metres_per_unit,
        "Y": cloud.y / frame.metres_per_unit,
        "Z": cloud.z / frame.metres_per_z_unit,
        "Classification": cloud.classification,
        "ReturnNumber": np.ones(len(cloud), np.uint8),
        "NumberOfReturns": np.where(cloud.is_last, np.uint8(1), np.uint8(2)),
        "Withheld": cloud.withheld,
    }
    array = np.rec.fromarrays(list(columns.values()), [(k, v.dtype) for k, v in columns.items()])
    source = PointSource(open_arrays([array], _IN_MEMORY), frame, frame)
    source = replace(source, home=source.claimed_bounds)
    sources = in_one_frame([source], [[]], None, wanted) if wanted else (source,)
    return PointSurvey(sources, sources[0].frame, {})
