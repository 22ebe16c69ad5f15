"""Any mix of point sources, opened as one survey with one CRS and unit."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from canopy.coordinates import (
    EQUATOR_RADIUS_M,
    convert_bounds,
    crs_from_user,
    describe,
    frame_of,
    in_degrees,
    map_frame,
    metres_per,
    parse_crs,
    same_place,
    unit_name,
    vertical_unit_m,
    warn_if_reprojected,
)
from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import CrsAndUnits
from canopy.core.points import PointCloud
from canopy.files.locations import Address, archive_of, as_path, open_binary
from canopy.files.paths import PathLike, find_files
from canopy.io.points.las import open_las
from canopy.io.points.point_source import (
    PointReader,
    PointSource,
    extent_of,
    intensity_of,
    open_arrays,
    unreadable,
)

PointInput = PathLike | np.ndarray | PointCloud | Iterable[PathLike] | Iterable[np.ndarray]

LAS_SUFFIXES = (".las", ".laz")
TEXT_SUFFIXES = (".xyz", ".csv", ".txt", ".tsv", ".pts", ".asc")
PDAL_SUFFIXES = (".json", ".e57", ".bpf", ".ply", ".pcd")
_IN_MEMORY = Path("<points in memory>")

# A header that spans more than this share of the earth's radius is wrong, or holds a stray.
_WIDEST_SPAN = 0.05


@dataclass(frozen=True, eq=False)
class PointSurvey:
    """The sources that opened, and the reason for each that was skipped."""

    sources: tuple[PointSource, ...]
    frame: CrsAndUnits
    unreadable: dict[Path, str]

    def in_frame(self, frame: CrsAndUnits) -> "PointSurvey":
        sources = tuple(replace(source, frame=frame) for source in self.sources)
        return replace(self, sources=sources, frame=frame)


def open_points(
    names: PointInput,
    crs: Any = None,
    z_unit: str | None = None,
    *,
    skip_bad: bool = False,
    wanted: CrsAndUnits | None = None,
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
    """Read a whole cloud into memory, in metres, at 31 bytes a point.

    Parameters
    ----------
    source
        Point clouds: files, folders, globs or web addresses, a `PointCloud`, or arrays with the
        fields X, Y and Z.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    z_unit
        The unit of heights, whatever the files say: `m`, `dm`, `cm`, `mm`, `ft` or `us-ft`.

    Returns
    -------
    PointCloud
        Every point, in the order of the files.

    Examples
    --------
    >>> import canopy
    >>> cloud = canopy.read_points("sample_data/savanna.laz")
    >>> first_returns = cloud.z[cloud.return_number == 1]
    """
    survey = open_points(source, crs, z_unit)
    chunks = [
        replace(
            each.cloud_of(returns),
            intensity=intensity_of(returns),
            return_number=returns.return_number,
            number_of_returns=returns.number_of_returns,
        )
        for each in survey.sources
        for returns in replace(each, reader=each.reader.with_intensity()).batches()
    ]
    kinds = dict.fromkeys("xyz", "f8") | {"classification": "u1", "is_last": "?", "withheld": "?"}
    kinds |= {"intensity": "u2", "return_number": "u1", "number_of_returns": "u1"}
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
    cloud: PointCloud, crs: Any, z_unit: str | None, wanted: CrsAndUnits | None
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
    } | _optional_fields(cloud)
    array = np.rec.fromarrays(list(columns.values()), [(k, v.dtype) for k, v in columns.items()])
    source = PointSource(open_arrays([array], _IN_MEMORY), frame, frame)
    source = replace(source, home=source.claimed_bounds)
    sources = in_one_frame([source], [[]], None, wanted) if wanted else (source,)
    return PointSurvey(sources, sources[0].frame, {})


def as_stored(reader: PointReader, given: Any, z_unit: str | None) -> PointSource:
    """The source in the frame that it is stored in. The user's CRS and unit beat its own."""
    stated, where = parse_crs(reader.crs or ""), reader.extent
    crs = given or stated
    widest = _WIDEST_SPAN * (np.degrees(1) if crs and crs.is_geographic else EQUATOR_RADIUS_M)
    if where is None or max(where.east - where.west, where.north - where.south) > widest:
        first = next(reader.batches(), None)
        where = first and extent_of(*(np.nanquantile(axis, [0.1, 0.9]) for axis in first[:2]))
    frame = frame_of(crs, source=reader.path, z_unit=z_unit, where=where)
    frame = _with_z_unit(frame, reader, stated, given, z_unit)
    return PointSource(reader, frame, frame, where and where.scaled(frame.metres_per_unit))


def _with_z_unit(
    frame: CrsAndUnits, reader: PointReader, stated: Any, given: Any, z_unit: str | None
) -> CrsAndUnits:
    if z_unit is not None or (given is not None and vertical_unit_m(given)):
        return frame
    z_unit_m = reader.metres_per_z_unit or (stated and vertical_unit_m(stated))
    # A unit that merely repeats that of an overridden CRS goes with it.
    if z_unit_m and not (given and stated and _is_unit_of(stated, z_unit_m)):
        return replace(frame, metres_per_z_unit=z_unit_m)
    if frame.metres_per_z_unit != 1:
        warn(
            f"{reader.path} does not state its unit of height, so that of its CRS is assumed: "
            f"{unit_name(frame.metres_per_z_unit)}. If that is wrong, give --z-unit."
        )
    return frame


def _is_unit_of(crs: Any, unit_m: float) -> bool:
    return bool(np.isclose(crs.axis_info[0].unit_conversion_factor, unit_m, rtol=1e-5))


def in_one_frame(
    opened: list[PointSource],
    doubts: list[list[str]],
    z_unit: str | None,
    wanted: CrsAndUnits | None,
) -> tuple[PointSource, ...]:
    """The sources, in the commonest frame. Of each one's `doubts`, like ones are told once."""
    frames = [source.frame for source in opened]
    placed = [own for own in frames if own.wkt is not None]
    projected = [own for own in placed if not in_degrees(own)]
    frame = Counter(projected or placed or frames).most_common(1)[0][0]
    homes = [convert_bounds(s.home, s.frame, frame) for s in opened if s.home and s.frame.wkt]
    mapped = map_frame(frame, homes, wanted)
    warn_if_reprojected(opened[frames.index(frame)].path, frame, mapped, wanted is not None)
    sources = []
    alike: dict[tuple[CrsAndUnits, int], list[list[str]]] = {}
    for source, messages in zip(opened, doubts, strict=True):
        reader, stated, own = source.reader, source.frame, source.frame
        if own.wkt is None and placed and own.metres_per_unit == 1:
            is_z_known = z_unit is not None or reader.metres_per_z_unit is not None
            own = frame if projected else mapped  # Bare degrees have been refused.
            own = replace(own, metres_per_z_unit=stated.metres_per_z_unit) if is_z_known else own
            messages = [
                f"{reader.path} has no CRS, so the survey's is assumed: {describe(own)}. "
                "If that is wrong, run it alone with --crs."
            ]
        elif own.wkt is not None and not same_place(own, frame):
            messages = [
                *messages,
                f"{reader.path} is reprojected to {describe(mapped)}. Heights are not shifted, so "
                "check that the files share a vertical datum.",
            ]
        alike.setdefault((stated, len(messages)), []).append(messages)
        sources.append(replace(source, own_frame=own, frame=mapped))
    for first, *others in alike.values():
        for message in first:
            warn(f"{message} The same goes for {len(others)} more." if others else message)
    return tuple(sources)


def _optional_fields(cloud: PointCloud) -> dict[str, np.ndarray]:
    """Those that still fit the cloud, whose other arrays a program may have cut or edited."""
    held = {
        "Intensity": cloud.intensity,
        "ReturnNumber": cloud.return_number,
        "NumberOfReturns": cloud.number_of_returns,
    }
    fields = {name: values for name, values in held.items() if values is not None}
    if any(len(values) != len(cloud) for values in fields.values()):
        warn(
            "The PointCloud's intensity or return numbers are of another length than its x, so "
            "they are left out. Cut them as the other arrays were cut."
        )
        return {}
    number, total = fields.pop("ReturnNumber", None), fields.pop("NumberOfReturns", None)
    if number is None or total is None or ((number >= total) != cloud.is_last).any():
        return fields
    return fields | {"ReturnNumber": number, "NumberOfReturns": total}
