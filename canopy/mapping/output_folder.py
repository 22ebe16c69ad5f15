"""What a run does to its output folder: the inputs that it saves there, and what it replaces."""

import hashlib
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

from canopy.coordinates import crs_from_user, stored_wkt
from canopy.core.errors import InputError, warn
from canopy.core.options import flattened
from canopy.core.raster import Image, Raster
from canopy.files.atomic import flush_to_disk
from canopy.io.raster.data_arrays import PlacedArray, is_data_array, placed_array
from canopy.mapping.inputs import Job
from canopy.mapping.request import Request
from canopy.mapping.settings import SurveyOptions
from canopy.results.folder import LAYERS, QUALITY_FILE, RUN_RECORD, is_tiled, read_run
from canopy.survey.workspace import (
    Identity,
    changed_setting,
    has_unfinished_run,
    swap,
)

# Hidden, so that a search of the folders above for a survey's rasters passes over it.
INPUTS_FOLDER = ".inputs"
_SAVED_NAME = re.compile(r"\w+_[0-9a-f]{20}\.(tif|parquet|csv)")
_RASTERS = ("chm", "dsm", "dem", "image")
_MASKS = ("mask", "exclude", "area")
_TABLES = ("treetops", "outlines", "training", "crown_sizes")

_ALWAYS = (RUN_RECORD, "trees.gpkg", "dem.tif", "chm.tif", "crowns.tif", "quicklook.png")
_TILED = tuple(name + end for name in ("dem", "chm", "crowns") for end in (".vrt", "_tiles"))
# Left by programs that opened a result, and wrong for the file that replaces it.
_SIDECARS = ("-wal", "-shm", "-journal", ".aux.xml", ".ovr")
_MADE_FROM_RESULTS = ("report.html", "accuracy.json", "species.gpkg", "stands.gpkg")


def at_risk(out: Path, request: Request) -> list[Path]:
    """What a run may write in the folder, and the earlier results that it would take away."""
    suffixes = list(request.export_formats)
    suffixes += ["shx", "dbf", "prj", "cpg"] if "shp" in suffixes else []
    suffixes += ["parquet"] if request.tiled else []
    names = [*_ALWAYS, *(f"{layer}.{suffix}" for layer in LAYERS for suffix in suffixes)]
    names += [QUALITY_FILE, "scale_curve.png", *(_TILED if request.tiled else ())]
    names += ["side_view.png"] if request.understorey else []
    names += ["points.laz", "points"] if request.write_points else []
    names += ["spectra.parquet"] if request.spectra else []
    names += ["spectra.csv"] if request.spectra and "csv" in suffixes else []
    names += ["steps"] if request.write_steps else []
    return [out / name for name in (*names, *_earlier(out))]


def left_over(out: Path) -> dict[str, int]:
    """What was made from the folder's results, each with the time by which to know it again."""
    paths = [out / name for name in _MADE_FROM_RESULTS]
    return {path.name: path.stat().st_mtime_ns for path in paths if path.exists()}


def publish(drafts: Path, out: Path) -> None:
    """Swap finished drafts in by renames alone, which need no free space, or put all back."""
    new = sorted((path.name for path in drafts.iterdir()), key=lambda name: name == RUN_RECORD)
    kept = set(_earlier(drafts)) - set(new)  # by a refresh
    old = [name for name in dict.fromkeys([RUN_RECORD, *_earlier(out), *new]) if name not in kept]
    out, aside = out.absolute(), drafts.with_name("replaced")
    shutil.rmtree(aside, ignore_errors=True)
    aside.mkdir()
    names = [name for name in old if (out / name).exists()]
    # Even those that are not there yet, since a GIS writes some as it closes the file.
    names += [name + sidecar for name in old for sidecar in _SIDECARS]
    moves = [(out / name, aside / name) for name in names]
    moves += [(drafts / name, out / name) for name in new]
    swap(drafts.parent, moves)
    if stale := left_over(out):
        warn(f"{out} still holds {', '.join(stale)} from earlier results. Make them again.")


def _earlier(out: Path) -> list[str]:
    """The files of the run that the folder holds, if it holds one."""
    try:
        names = read_run(out).get("files", [])
    except InputError:  # Without its record, what is left could pass for the next run's.
        names = [*_ALWAYS] if (out / RUN_RECORD).exists() else []
        names += [*_TILED, *(f"{layer}.parquet" for layer in LAYERS)] if is_tiled(out) else []
    return [name for name in names if name == Path(name).name and name.strip(".")]


def is_finished(out: Path, job: Job, identity: Identity) -> bool:
    if not (out / RUN_RECORD).exists() or has_unfinished_run(out):
        return False
    record = read_run(out)
    if record.get("identity") == identity.digest:
        return True
    then = job.identity_with(record.get("settings", {}))
    # An earlier Canopy had fewer settings, and the first had other defaults too.
    is_first_release = "in_tasks_s" not in record
    before, now = flattened(then.settings), flattened(identity.settings)
    declared = fields(job.settings.method)
    usual = {f"method.{f.name}": "auto" if f.default is None else f.default for f in declared}
    usual |= flattened(SurveyOptions().to_mapping())
    if (valley := job.settings.valley) is not None:
        usual |= flattened({"valley": type(valley)().to_mapping()})
    if record.get("identity") == then.digest and (
        not changed_setting(then.settings, identity.settings, is_retuned=True)
        if is_first_release
        else before.items() <= now.items() <= (usual | before).items()
    ):
        warn(
            f"{out} was finished by an earlier Canopy, with the method's settings of that time. "
            "To map it again, pass --overwrite without --resume."
        )
        return True
    raise InputError(
        f"{out} holds a finished run whose inputs or settings have changed since. "
        "Pass --overwrite without --resume to replace it."
    )


@contextmanager
def saving_inputs(out: Path) -> Iterator[Callable[[str, Any], Any]]:
    """Yield a function of an argument's name and value, which saves a raster or table as a file.

    Workers can then read it by window, a resumed run knows it again, and later commands find it.
    Files are named by their content, so none that earlier results need is replaced. A run that
    leaves nothing takes its own away, and one that ends well those that it does not name.
    """
    folder = out.absolute() / INPUTS_FOLDER
    absent = [path for path in (folder, *folder.parents) if not path.exists()]
    needed = set(folder.glob("*"))
    try:
        yield partial(_as_files, folder=folder)
        inputs = read_run(out)["inputs"]
        needed = {folder / Path(name).name for names in inputs.values() for name in names}
    finally:
        if not has_unfinished_run(out):
            for path in set(folder.glob("*")) - needed:
                if _SAVED_NAME.fullmatch(path.name):
                    path.unlink()
            for path in (folder, *absent):
                with suppress(OSError):
                    path.rmdir()


def _as_files(name: str, value: Any, folder: Path) -> Any:
    if name in _RASTERS and isinstance(value, list | tuple):
        return [_as_file(name, f"{name}{at:04}", each, folder) for at, each in enumerate(value, 1)]
    return _as_file(name, name, value, folder)


def _as_file(name: str, stem: str, value: Any, folder: Path) -> Any:
    """Anything else is left for the request to check."""
    if name in (*_RASTERS, *_MASKS) and (isinstance(value, Raster | Image) or is_data_array(value)):
        write: Callable[[str, Any, Path], Path] = _write_raster
    elif name in (*_MASKS, *_TABLES) and _is_table(value):
        write = _write_table
    else:
        return value
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder.parent} cannot be used as a folder ({error.strerror}). Give another as out."
        ) from error
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        draft = write(name, value, Path(scratch, stem))
        with draft.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()[:20]
        path = folder / f"{stem}_{digest}{draft.suffix}"
        if not path.exists():  # Writing it again would make it a changed input.
            flush_to_disk(draft)
            draft.replace(path)
    return path


def _is_table(value: object) -> bool:
    """pandas is slow to import, and none of its objects can exist before it is."""
    pandas = sys.modules.get("pandas")
    return isinstance(
        value, (shapely.Geometry, *((pandas.DataFrame, pandas.Series) if pandas else ()))
    )


def _write_table(name: str, table: Any, stem: Path) -> Path:
    from geopandas import GeoDataFrame, GeoSeries
    from pandas.api.types import infer_dtype

    if isinstance(table, shapely.Geometry | GeoSeries):
        table = GeoDataFrame(geometry=GeoSeries(table))
    if name == "crown_sizes" or getattr(table, "active_geometry_name", None) is None:
        table.to_csv(path := stem.with_suffix(".csv"), index=False)
        return path
    # Parquet cannot hold every column of objects, and those of masks are not read.
    has_columns = name in ("training", "outlines")
    others = table.drop(columns=table.active_geometry_name) if has_columns else table[[]]
    others = others.reset_index(drop=others.index.name != "tree_id" or "tree_id" in others)
    mixed = [
        key for key, each in others.items() if infer_dtype(each).startswith(("mixed", "unknown"))
    ]
    columns = others.astype(dict.fromkeys(mixed, "string")).rename(columns=str)
    shapes = GeoDataFrame(columns, geometry=table.geometry.to_numpy(), crs=table.crs)
    shapes.to_parquet(path := stem.with_suffix(".parquet"), index=False)
    return path


def _write_raster(name: str, raster: Any, stem: Path) -> Path:
    values, transform, crs, band_names, unit = _placed(raster)
    # An image's type tells its full brightness, and nothing else needs more than float32.
    is_stored_whole = name == "image" and values.dtype in (np.uint8, np.uint16)
    cells = values.data if is_stored_whole else np.ma.filled(values.astype(np.float32), np.nan)
    profile = dict(zip(("count", "height", "width"), values.shape, strict=True))
    profile |= {"dtype": cells.dtype, "nodata": None if is_stored_whole else np.nan}
    profile |= {"crs": crs, "transform": transform, "tiled": True, "bigtiff": "if_safer"}
    path = stem.with_suffix(".tif")
    with rasterio.open(path, "w", "GTiff", compress="deflate", zlevel=1, **profile) as file:
        file.write(cells)
        if is_stored_whole and np.ma.is_masked(values):
            file.write_mask(~np.ma.getmaskarray(values).all(axis=0))
        if band_names:
            file.descriptions = band_names
        if unit and name in ("chm", "dsm", "dem"):
            file.units = [unit] * file.count
    return path


def _placed(raster: Any) -> PlacedArray:
    if is_data_array(raster):
        placed = placed_array(raster)
        return placed if placed.crs is None else placed._replace(crs=crs_from_user(placed.crs))
    values = np.ma.asarray(raster.values).reshape(-1, *raster.grid.shape)
    names = list(raster.names) if isinstance(raster, Image) else None
    return PlacedArray(values, raster.transform, stored_wkt(raster.grid.frame), names, "m")
