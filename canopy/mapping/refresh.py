"""Work an output folder out again from its crowns, after they were edited by hand."""

import shutil
from dataclasses import fields
from functools import partial
from itertools import filterfalse
from pathlib import Path
from typing import Any

import rasterio

from canopy.core.errors import FileInUseError, InputError, deferred_warnings, warn
from canopy.files.paths import PathLike, is_still_there
from canopy.mapping.inputs import Job
from canopy.mapping.map_trees import run_into
from canopy.mapping.output_folder import INPUTS_FOLDER
from canopy.mapping.presets import METHODS
from canopy.mapping.request import Refresh, Request
from canopy.results.folder import (
    GEOPACKAGE,
    METRIC_COLUMNS,
    RUN_RECORD,
    edit_stamp,
    is_tiled,
    raster_file,
    read_run,
    trees_file,
)
from canopy.results.tree_map import TreeMap
from canopy.survey.staged_run import Progress
from canopy.survey.store import RESULTS
from canopy.survey.workspace import SWAP, WORK_FOLDER, finish_last_steps, unfinished_settings

BACKUP = "before_refresh.gpkg"
_HEIGHTS, _MASKS = ("points", "chm", "dsm", "dem"), ("mask", "exclude", "area")
_OF_METHODS = ("method", "valley", "as_published")
_OF_POINTS = ("understorey", "write_points")
_OF_IMAGES = ("spectra", "health")
# What the first run recorded still holds, but for these.
_COUNTS = ("tree_count", "understorey_count", "no_tree_count", "last_tree_id")
_RENEWED = (*_COUNTS, "left_over", "timings_s", "in_tasks_s", "reused_tasks", "geopackage_stamp")


def refresh(
    folder: PathLike, *, workers: int | None = None, progress: Progress | None = None
) -> TreeMap:
    """Measure a folder's edited crowns again in place, as `canopy refresh` does.

    Untouched trees keep their IDs and outlines, new ones get new IDs, and your own columns and
    layers stay. The folder is changed only once all is done.

    Parameters
    ----------
    folder
        An output folder of `map_trees`, whose layer `crowns` may have been edited.
    workers
        The number of cores to use. By default, all.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    TreeMap
        The refreshed results.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> result.crowns.head(9).to_file("savanna/trees.gpkg", layer="crowns")
    >>> len(canopy.refresh("savanna").treetops)
    9
    """
    out = Path(folder).absolute()
    _clear_earlier_attempt(out)
    run = read_run(out)
    with deferred_warnings() as messages:
        source = _edited_crowns(out)
        stamps = [edit_stamp(path) for path in (source, out / GEOPACKAGE)]
        asked, lost = _asked_again(out, run, source)
        job = Job.open(Request(**asked, overwrite=True, workers=workers, progress=progress))
        try:
            run_into(out, job, messages, partial(_amended, out, run, source, stamps, lost))
        except FileInUseError as error:
            cause = str(error).partition(" Close it")[0]
            raise FileInUseError(f"{cause} Close it, and run `canopy refresh` again.") from error
    return TreeMap(out)


def _clear_earlier_attempt(out: Path) -> None:
    """A killed refresh that had replaced nothing is dropped, since there may be newer edits."""
    work, settings = out / WORK_FOLDER, unfinished_settings(out)
    if settings is not None and "refresh" not in settings:
        raise InputError(
            f"{out} also holds an unfinished run of `canopy crowns`. Finish it with --resume, "
            f"which replaces your edits, or delete {work}."
        )
    if (out / RUN_RECORD).exists() and (work / RESULTS / RUN_RECORD).exists():
        (work / SWAP).unlink(missing_ok=True)
    finish_last_steps(out)


def _edited_crowns(out: Path) -> Path:
    """Tiled results may also have a GeoPackage, which is the easier to edit."""
    from canopy.results.reader import changed_partition

    tiles, geopackage = trees_file(out), out / GEOPACKAGE
    if not is_tiled(out) or not geopackage.exists():
        return tiles
    if not changed_partition(tiles):
        return geopackage
    if geopackage.stat().st_mtime > (out / RUN_RECORD).stat().st_mtime:
        raise InputError(
            f"Both {tiles} and {geopackage} have changed. To keep the edits of the first, move the "
            "second away. For those of the second, give it to `canopy crowns --outlines`."
        )
    return tiles


def _asked_again(out: Path, run: dict[str, Any], source: Path) -> tuple[dict[str, Any], list[str]]:
    """The run's request for the edited crowns, and the inputs that are no longer there."""
    inputs = {
        kind: [_in_folder(name, out) for name in names]
        for kind in (*_HEIGHTS, "image", *_MASKS)
        if (names := run["inputs"].get(kind))
    }
    gone = {kind: next(filterfalse(is_still_there, inputs[kind]), None) for kind in inputs}
    lost = [kind for kind in inputs if gone[kind]]
    columns = _columns_of(source)
    flags = _flags_of(out, run, columns)
    settings = {k: v for k, v in run["settings"].items() if k not in _OF_METHODS}
    if not lost and (method := run["settings"]["method"]["name"]) in METHODS:
        settings["method"] = method  # It decides which cells count, and whether slopes do.
    stale: list[str] = []
    has_heights = any(kind in inputs for kind in _HEIGHTS)
    if not has_heights:
        settings["resolution_m"] = run["chosen"]["resolution_m"]
    if uses_own_chm := any(kind in lost for kind in _HEIGHTS):
        stale += ["ground_elevation"] * (inputs.keys() & set(_HEIGHTS) != {"chm"})
        stale += METRIC_COLUMNS[2:] if "points" in inputs and flags.get("metrics") else ()
        stale += ["source_file"] * ("source_file" in columns)
        lost += [kind for kind in _HEIGHTS if kind not in lost]
        if "input_crs" in run["chosen"] and settings.pop("crs", "auto") != "auto":
            lost.append("image")  # --crs would hold for chm.tif too.
        settings = {k: v for k, v in settings.items() if k not in ("lidar", "nodata_is_ground")}
        settings |= {"z_unit": "m", "resolution_m": run["chosen"]["resolution_m"]}
    if "image" in lost:
        settings.pop("bands", None)
        stale += [name for name in columns if name in _image_columns(run)]
    unable = [
        *_OF_IMAGES * ("image" in lost),
        *(*_OF_POINTS, "dem_z_unit", "bounds") * uses_own_chm,
    ]
    asked = {name: value for name, value in flags.items() if name not in unable}
    asked |= {kind: n[0] if kind in _MASKS else n for kind, n in inputs.items() if kind not in lost}
    if missing := next(filter(None, gone.values()), None):
        if not has_heights and "image" in lost:
            raise InputError(
                f"{missing} is no longer there, and {out} has no chm.tif to stand in for it. "
                f"Put it back, or run `canopy crowns --image IMAGE --outlines {source}`."
            )
        asked |= {"chm": raster_file(out, "chm")} if uses_own_chm else {}
        _warn_of_stale(missing, uses_own_chm, stale, [name for name in unable if flags.get(name)])
    ever = run.get("last_tree_id", 0), run["tree_count"] + run.get("understorey_count", 0)
    geopackage = out / GEOPACKAGE if (out / GEOPACKAGE).exists() else None
    asked["refresh"] = Refresh(max(ever), tuple(stale), geopackage)
    outlines = f"{source}:crowns" if source == geopackage else source
    return asked | {"outlines": outlines, "settings": settings, "skip_bad": bool(run["gaps"])}, lost


def _in_folder(name: str, out: Path) -> str:
    """Inputs that were given as objects have moved with the folder."""
    return (
        str(out / INPUTS_FOLDER / Path(name).name)
        if Path(name).parent.name == INPUTS_FOLDER
        else name
    )


def _columns_of(source: Path) -> tuple[str, ...]:
    from pyarrow.parquet import read_schema

    from canopy.results.reader import lost_layer, open_layers

    if source.is_dir():
        return tuple(
            name
            for file in sorted(source.glob("*.parquet"))[:1]
            for name in read_schema(file).names
        )
    if (layer := open_layers(source, as_stored=True).get("crowns")) is None:
        raise InputError(lost_layer(source.parent, "crowns"))
    return layer.columns


def _image_columns(run: dict[str, Any]) -> list[str]:
    bands = run["chosen"].get("bands", {}).get("names", "").split(",")
    return [*(f"mean_{band}" for band in bands), "dead_probability", "ndvi"]


def _flags_of(out: Path, run: dict[str, Any], columns: tuple[str, ...]) -> dict[str, Any]:
    """Folders of Canopy 0.1 record no flags, and their files tell which were given."""
    files = run.get("files", [])
    formats = [Path(name).suffix[1:] for name in files if name.startswith(("crowns.", "trees."))]
    shown = {
        "tiled": is_tiled(out),
        "formats": [
            each for each in formats if each in ("gpkg", "parquet", "shp", "geojson", "csv")
        ],
        "metrics": "height_p95_m" in columns,
        "understorey": "understorey_count" in run,
        "write_points": "points.laz" in files or "points" in files,
    }
    if "flags" not in run:
        shown["bounds"] = run.get("bounds")
        if "input_crs" in run["chosen"]:
            with rasterio.open(raster_file(out, "crowns")) as raster:
                shown["to_crs"] = raster.crs.to_wkt()
    known = {spec.name for spec in fields(Request)} - {"write_steps"}
    return shown | {name: value for name, value in run.get("flags", {}).items() if name in known}


def _warn_of_stale(missing: str, uses_own_chm: bool, columns: list[str], flags: list[str]) -> None:
    message = f"{missing} is no longer there"
    message += ", so the folder's own CHM was used." if uses_own_chm else "."
    if columns:
        message += (
            f" These columns could not be renewed: {', '.join(columns)}. Untouched trees keep "
            "their values, and the others have none."
        )
    if outputs := [
        f"--{flag.replace('_', '-')}" for flag in flags if flag in (*_OF_POINTS, "spectra")
    ]:
        message += f" The results of {' and '.join(outputs)} are still those of the old crowns."
    warn(message)


def _amended(
    out: Path,
    run: dict[str, Any],
    source: Path,
    stamps: object,
    lost: list[str],
    record: dict[str, Any],
    drafts: Path,
) -> dict[str, Any]:
    """The record to publish. Earlier files that it lists, and that have no draft, stay."""
    from canopy.io.vector.layers import copy_geopackage

    for path in drafts.glob("chm[._]*") if "chm" in lost else ():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    if (out / GEOPACKAGE).exists():
        (drafts / BACKUP).unlink(missing_ok=True)
        copy_geopackage(out / GEOPACKAGE, drafts / BACKUP)
    if stamps != [edit_stamp(path) for path in (source, out / GEOPACKAGE)]:
        raise InputError(
            f"{source} was edited during the refresh, so nothing was replaced. Save your edits, "
            "and run `canopy refresh` again."
        )
    if (valleys := out / "valley_crowns.parquet").is_dir():
        warn(f"The matches in {valleys} are still those of the old crowns.")
    files = {path.name for path in drafts.iterdir()}
    files |= {name for name in run.get("files", []) if (out / name).exists()}
    kept = {name: value for name, value in run.items() if name != "no_tree_count"}
    kept = {name: value for name, value in kept.items() if not name.endswith("_version")}
    kept |= {name: record[name] for name in _RENEWED if name in record}
    warnings = list(dict.fromkeys([*run.get("warnings", []), *record["warnings"]]))
    return kept | {"warnings": warnings, "files": sorted(files - {RUN_RECORD})}
