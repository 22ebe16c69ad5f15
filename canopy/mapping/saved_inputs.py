"""Inputs that are given as objects, saved in the output folder.

From there they are files like any other: workers read them by window, a resumed run knows them
again, and later commands find the image and the masks.
"""

import hashlib
import re
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely

from canopy.coordinates.crs import crs_from_user, stored_wkt
from canopy.core.errors import InputError
from canopy.core.raster import Image, Raster
from canopy.files.atomic import flush_to_disk
from canopy.io.raster.data_arrays import PlacedArray, is_data_array, placed_array
from canopy.results.folder import read_run
from canopy.survey.workspace import has_unfinished_run

# Hidden, so that a search of the folders above for a survey's rasters passes over it.
FOLDER = ".inputs"
_SAVED_NAME = re.compile(r"\w+_[0-9a-f]{20}\.(tif|parquet|csv)")
_RASTERS = ("chm", "dsm", "dem", "image")
_MASKS = ("mask", "exclude", "area")
_TABLES = ("treetops", "training", "crown_sizes")


@contextmanager
def saved_inputs(arguments: Mapping[str, Any], out: Path) -> Iterator[dict[str, Any]]:
    """The arguments of a run into `out`, with a file in place of each raster and table.

    Files are named by their content, so none that earlier results need is replaced. A run that
    leaves nothing takes its own away, and one that ends well those that it does not name.
    """
    folder = out.absolute() / FOLDER
    absent = [path for path in (folder, *folder.parents) if not path.exists()]
    needed = set(folder.glob("*"))
    try:
        yield {name: _as_files(name, value, folder) for name, value in arguments.items()}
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

    if isinstance(table, shapely.Geometry | GeoSeries):
        table = GeoDataFrame(geometry=GeoSeries(table))
    if name == "crown_sizes" or getattr(table, "active_geometry_name", None) is None:
        table.to_csv(path := stem.with_suffix(".csv"), index=False)
        return path
    # Only training areas have a column that is read, and Parquet cannot hold every other.
    others = table.drop(columns=table.active_geometry_name) if name == "training" else table[[]]
    columns = others.astype("string").rename(columns=str).reset_index(drop=True)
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
