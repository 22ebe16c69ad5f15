"""Any source that PDAL reads, or a pipeline in JSON, through the optional `pdal` package."""

import glob
import json
import math
import re
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any

from pyproj import CRS

from canopy.coordinates import horizontal_crs, parse_crs, unit_name, vertical_unit_m
from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import Bounds
from canopy.files import limits
from canopy.files.locations import Address, as_path, open_binary, size_of, without_secrets
from canopy.files.text import parse_nested, read_json, read_text
from canopy.io.points.las import damaged, open_las, read_at, truncated
from canopy.io.points.point_source import (
    BATCH_POINTS,
    PointBatch,
    PointReader,
    open_arrays,
    returns_of,
)

Stage = dict[str, Any]

_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*+"?)|//[^\n]*|/\*.*?(?:\*/|\Z)', re.S)
# Passes all its points on, as a writer does.
_PASS_ON = {"type": "filters.merge"}

_NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?", re.I)
_BPF_HEADER = struct.Struct("<8siBBBxi")
# A reader with one of these takes a part of its file, which may be vast.
_PART_OPTIONS = {"bounds", "polygon", "ogr", "resolution", "count"}

_FORCED_CRS = {"override_srs", "spatialreference", "in_srs"}

# Stages that conda-forge packs apart, each as libpdal-NAME.
_PLUGINS = ("e57", "arrow", "draco", "hdf", "icebridge", "nitf", "tiledb", "trajectory")
# Filters after which only a full run tells the CRS, unless they name it as `out_srs`.
_MOVING_FILTERS = ("filters.reprojection", "filters.projpipeline", "filters.transformation")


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
    text = read_text(path, limits.MAX_DOCUMENT_BYTES)
    text = _STRING_OR_COMMENT.sub(lambda m: m[1] or "\n" * m[0].count("\n"), text)
    try:
        document = parse_nested(json.loads, text, path)
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}. Mend the pipeline.") from error
    listed = document.get("pipeline") if isinstance(document, dict) else document
    if not isinstance(listed, list) or not all(map(_is_stage, listed)):
        raise InputError(f"{path} is not a PDAL pipeline. Give a JSON list of stages.")
    return [{"filename": stage} if isinstance(stage, str) else stage for stage in listed]


def check_files(
    stages: list[Stage], count: Callable[[Stage], tuple[int, int]]
) -> list[PointReader]:
    """Check the files that PDAL is about to read, and return those that are LAS.

    PDAL hangs on a LAZ that is cut short, and crashes on one with a changed byte. It makes up the
    missing points of a BPF, and passes over those of a PCD. `count` gives the points that a reader
    claims, and those that it delivers.
    """
    las_files = []
    for stage in filter(is_reader, stages):
        for path in files_read(stage):
            is_remote = isinstance(path, Address)
            if not (path.is_http if isinstance(path, Address) else path.is_file()):
                continue
            kind = stage.get("type", "").removeprefix("readers.") or path.suffix.lower()[1:]
            is_whole = not is_remote and _PART_OPTIONS.isdisjoint(stage)
            if kind in ("las", "laz", "copc"):
                las_files.append(_check_las(path, is_whole))
            elif kind == "bpf":
                _check_bpf(path)
            elif kind == "pcd" and is_whole:
                claimed, held = count({"type": "readers.pcd", "filename": str(path)})
                if held < claimed:
                    raise truncated(path, f"it claims {claimed:,} points, but holds {held:,}")
    return las_files


def _check_las(path: Path, decode: bool) -> PointReader:
    with collecting_warnings():  # they tell how Canopy would read it, and not how PDAL will
        reader = open_las(path)
        for _ in reader.records(all_fields=True, threaded=True) if decode else ():
            pass
    return reader


def _check_ept_nodes(stages: list[Stage]) -> None:
    """Decode the local nodes within each reader's bounds. PDAL only checks that they are whole."""
    for stage in stages:
        box = str(stage.get("bounds", ""))
        if "/" in box or (_PART_OPTIONS - {"bounds"}) & stage.keys():  # The part is not known.
            continue
        for path in files_read(stage):
            if path.name.lower() == "ept.json" and not isinstance(path, Address):
                for node in _ept_nodes(path, [float(edge) for edge in _NUMBER.findall(box)]):
                    _check_node(node, node.stat().st_mtime_ns)


def _ept_nodes(path: Path, ranges: list[float]) -> Iterator[Path]:
    """`ranges` are PDAL's bounds: the least and greatest x, then y. None at all is everywhere."""
    try:
        west, south, _, east, _, _ = map(float, read_json(path)["bounds"])
    except (ValueError, KeyError, TypeError):
        raise damaged(path, "it does not state the bounds of its octree") from None
    for node in path.parent.glob("ept-data/*.laz"):
        if key := re.fullmatch(r"(\d\d?)-(\d+)-(\d+)-\d+", node.stem):
            depth, *place = map(int, key.groups())
            side = (east - west) / 2**depth
            axes = zip((west, south), place, ranges[::2], ranges[1::2], strict=False)
            if all(low - side <= start + at * side <= high for start, at, low, high in axes):
                yield node


@cache
def _check_node(path: Path, _changed_ns: int) -> None:
    """Once, although a run may read a source several times."""
    _check_las(path, decode=True)


def _check_bpf(path: Path) -> None:
    size = size_of(path)
    with open_binary(path) as file:
        start = read_at(file, 0, _BPF_HEADER.size, path)
        version, end, fields, _, is_compressed, points = _BPF_HEADER.unpack(start)
        if version != b"BPF!0003":
            return
        unseen = 4 * fields * points
        while is_compressed and unseen > 0 and end >= 0:
            unpacked, packed = struct.unpack("<II", read_at(file, end, 8, path))
            if not unpacked:
                break
            end, unseen = end + 8 + packed, unseen - unpacked
    if size < (needed := end + max(unseen, 0)):
        raise truncated(path, f"it has {size:,} bytes of the {needed:,} that its points need")


@dataclass(frozen=True, kw_only=True, eq=False)
class PdalReader(PointReader):
    """A pipeline that streams. `point_count` is that of its readers, before any filter."""

    stages: list[Stage]

    def batches(self, extent: Bounds | None = None, threaded: bool = True) -> Iterator[PointBatch]:
        stages = self.stages if extent is None else limited_to(self.stages, extent)
        _check_ept_nodes(stages)
        with _pdal(self.path) as pdal:
            for array in pdal.Pipeline(json.dumps(stages)).iterator(chunk_size=BATCH_POINTS):
                if len(array):
                    yield returns_of(array, self.path)


def open_pdal(path: Path) -> PointReader:
    """Stream the source where PDAL can, and can tell its CRS first; else read it whole, once."""
    stages = stages_of(path.url if isinstance(path, Address) else str(path))
    with _pdal(path) as pdal:
        las_files = check_files(stages, partial(_count, pdal))
        quickinfo = _quickinfo(pdal, stages)
        z_unit_m = _stated_z_unit_m(path, stages, las_files)
        if len(_previews(quickinfo)) > 1:
            stages = _in_one_crs(path, stages, _crs_of_each_file(pdal, stages))
        if z_unit_m is None:
            warn_if_heights_unconverted(path, stages, quickinfo)
        pipeline = pdal.Pipeline(json.dumps(stages))
        reader: PointReader | None = streaming_reader(path, stages, quickinfo)
        if reader is None or not pipeline.streamable:
            _check_ept_nodes(stages)
            pipeline.execute()
            reader = open_arrays(pipeline.arrays, path, pipeline.srswkt2 or None, "PDAL")
        is_standard = _has_standard_time(quickinfo)
        return replace(reader, metres_per_z_unit=z_unit_m, has_standard_time=is_standard)


def _quickinfo(pdal: ModuleType, stages: list[Stage]) -> dict[str, Any]:
    """A reader that offers no preview may still read. If not, the full run says why."""
    with suppress(RuntimeError):
        return pdal.Pipeline(json.dumps(stages)).quickinfo
    return {}


def _stated_z_unit_m(path: Path, stages: list[Stage], las_files: list[PointReader]) -> float | None:
    """The unit of height in the LAS files, where it still holds. PDAL misses it in GeoKeys."""
    if any(_FORCED_CRS & stage.keys() for stage in stages):
        return None
    units_m = {
        round(file.metres_per_z_unit or (_height_unit_m(crs) if crs else 1.0), 5): file.path
        for file in las_files
        for crs in [parse_crs(file.crs or "")]
    }
    if any(map(_may_change_heights, stages)):
        if set(units_m) - {1.0}:
            warn(
                f"{path} reads heights that are not in metres, and has a stage that may convert "
                "them. Check the trees' heights, and give the unit that it leaves with --z-unit."
            )
        return None
    if len(units_m) > 1:
        first, second, *_ = units_m.values()
        raise InputError(
            f"{path} joins {first} and {second}, whose heights are in different units. Give the "
            "files to Canopy directly, or convert them in the pipeline."
        )
    return next(filter(None, (file.metres_per_z_unit for file in las_files)), None)


def _may_change_heights(stage: Stage) -> bool:
    kind = stage.get("type")
    if kind == "filters.reprojection":
        target = parse_crs(stage.get("out_srs", ""))
        return target is None or bool(vertical_unit_m(target))
    is_assigned = kind == "filters.assign" and re.search(r"\bZ\s*(=[^=]|\[)", json.dumps(stage))
    return bool(is_assigned) or kind in (*_MOVING_FILTERS, "filters.python")


def _crs_of_each_file(pdal: ModuleType, stages: list[Stage]) -> list[CRS]:
    stated = (
        parse_crs(_read_crs(reader, known) or "")
        for reader in filter(is_reader, stages)
        for known in _previews(_quickinfo(pdal, [reader]))
    )
    return [horizontal_crs(crs) for crs in stated if crs]


def _in_one_crs(path: Path, stages: list[Stage], stated: list[CRS]) -> list[Stage]:
    """PDAL joins files as they are, so those in several CRSs are first moved to the commonest."""
    counts = Counter(stated)
    common = max(counts, key=lambda crs: (crs.is_projected, counts[crs]), default=None)
    if common is None or all(crs.equals(common, ignore_axis_order=True) for crs in counts):
        return stages
    readers, kinds = list(filter(is_reader, stages)), [stage.get("type") for stage in stages]
    if stages[: len(readers)] != readers or any("inputs" in stage for stage in stages):
        if set(kinds).isdisjoint(_MOVING_FILTERS):
            raise InputError(
                f"{path} joins files in several CRSs. Add a filters.reprojection after each "
                "reader, or give the files to Canopy directly."
            )
        return stages
    if set(kinds[len(readers) :][:1]) & set(_MOVING_FILTERS):
        return stages
    warn(
        f"{path} reads files in several CRSs, which are reprojected to {common.name}. Heights are "
        "not shifted, so check that the files share a vertical datum."
    )
    moving = {"type": "filters.reprojection", "out_srs": common.to_wkt()}
    return [*readers, moving, *stages[len(readers) :]]


def _count(pdal: ModuleType, reader: Stage) -> tuple[int, int]:
    (known,) = _previews(pdal.Pipeline(json.dumps([reader])).quickinfo)
    return known["num_points"], pdal.Pipeline(json.dumps([reader])).execute()


def _has_standard_time(quickinfo: dict[str, Any]) -> bool:
    """The first bit of a LAS file's global encoding."""
    headers = (known.get("metadata", {}) for known in _previews(quickinfo))
    return any(header.get("global_encoding", 0) & 1 for header in headers)


def warn_if_heights_unconverted(path: Path, stages: list[Stage], quickinfo: dict[str, Any]) -> None:
    """PDAL converts heights only between CRSs that both have a vertical part."""
    reprojections = [stage for stage in stages if stage.get("type") == "filters.reprojection"]
    for stage, known in product(reprojections[-1:], _previews(quickinfo)):
        source = parse_crs(reprojections[0].get("in_srs") or _read_crs(stages[0], known) or "")
        target = parse_crs(stage.get("out_srs", ""))
        if not (source and target) or (vertical_unit_m(source) and vertical_unit_m(target)):
            continue
        held_m, stated_m = _height_unit_m(source), _height_unit_m(target)
        if not math.isclose(held_m, stated_m, rel_tol=1e-5):
            warn(
                f"{path} reprojects x and y alone, so its heights are still in "
                f"{unit_name(held_m)} unless a stage scales them. Give their unit with --z-unit."
            )


def streaming_reader(
    path: Path, stages: list[Stage], quickinfo: dict[str, Any]
) -> PdalReader | None:
    """A reader from what PDAL knows before a run, or None if that leaves the CRS in doubt."""
    readers = list(filter(is_reader, stages))
    previews = _previews(quickinfo)
    if len(readers) != 1 or len(previews) != 1:
        return None
    (known,) = previews
    crs = _read_crs(readers[0], known)
    for stage in stages:
        if stage.get("type") in _MOVING_FILTERS:
            crs = stage.get("out_srs")
            if not isinstance(crs, str):
                return None
    if not known.get("num_points"):
        return None
    extent = None
    if len(stages) == 1 and "bounds" in known:
        extent = Bounds(*(known["bounds"][edge] for edge in ("minx", "miny", "maxx", "maxy")))
    return PdalReader(
        path=path,
        format_name="PDAL",
        point_count=known["num_points"],
        extent=extent,
        crs=crs or None,
        stages=stages,
    )


def limited_to(stages: list[Stage], extent: Bounds) -> list[Stage]:
    """Have a lone EPT or COPC reader fetch only the extent."""
    is_indexed = stages[0].get("type") in ("readers.ept", "readers.copc")
    if len(stages) > 1 or not is_indexed or "bounds" in stages[0]:
        return stages
    west, south, east, north = map(float, extent)
    return [stages[0] | {"bounds": f"([{west}, {east}], [{south}, {north}])"}]


def explain(path: Path, complaint: str) -> str:
    """PDAL's complaint in the user's terms."""
    if "Invalid tag name" in complaint or "Cannot determine reader" in complaint:
        return f"{path} is in no format that PDAL knows by that suffix. Check the file's name."
    if "Couldn't create" in complaint:
        named = re.search(r"(?:readers|filters)\.(\w+)", complaint)
        if named and named[1] in _PLUGINS:
            return (
                f"{path} needs a PDAL plugin that is not installed. Install it with "
                f"`conda install -c conda-forge libpdal-{named[1]}`, or convert the file to LAZ."
            )
        return (
            f"{path} names an unknown stage, or needs a PDAL plugin that is not installed "
            f"({complaint}). See `pdal --drivers`, or convert the file to LAZ."
        )
    return f"{path} could not be read by PDAL: {complaint.rstrip('. ')}. Check it with pdal info."


def _previews(quickinfo: dict[str, Any]) -> list[dict[str, Any]]:
    """One for each file. Readers of one kind, as from a glob, share a key and come as a list."""
    groups = (known if isinstance(known, list) else [known] for known in quickinfo.values())
    return [known for group in groups for known in group]


def _read_crs(reader: Stage, known: dict[str, Any]) -> str | None:
    srs = known.get("srs", {})
    forced = reader.get("override_srs") or reader.get("spatialreference")
    return forced or srs.get("compoundwkt") or srs.get("wkt") or reader.get("default_srs")


def _height_unit_m(crs: CRS) -> float:
    across_m = crs.axis_info[0].unit_conversion_factor if crs.is_projected else 1.0
    return vertical_unit_m(crs) or across_m


@contextmanager
def _pdal(path: Path) -> Iterator[ModuleType]:
    try:
        import pdal
    except Exception as error:  # its import loads libraries, and runs the pdal program
        is_absent = isinstance(error, ModuleNotFoundError) and error.name == "pdal"
        state = "is not installed" if is_absent else f"is installed but does not load ({error})"
        raise InputError(
            f"{path} is not a LAS, LAZ or text file, so it needs PDAL, which {state}. Install it "
            "with `conda install -c conda-forge python-pdal`, or make a new environment with "
            "`conda env create -f environment.yml` in Canopy's folder."
        ) from error
    try:
        yield pdal
    except RuntimeError as error:
        raise InputError(explain(path, without_secrets(" ".join(str(error).split())))) from error
