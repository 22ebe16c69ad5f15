"""One flight line's image in its own pixels and units: its outline, and a shifted copy."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.windows import Window

from canopy.coordinates.crs import convert_xy, writable_wkt
from canopy.core.grid import Grid
from canopy.io.raster import geotiff, resample
from canopy.io.raster.access import envi_tags, split_windows
from canopy.io.raster.file import RasterFile, spread
from canopy.io.raster.image_file import ImageFile

Shift = Callable[[np.ndarray, np.ndarray], np.ndarray]

_WINDOW_VALUES = 4_000_000
_ENVI_TAGS = ("bbl", "reflectance_scale_factor")


def data_outline(image: ImageFile) -> np.ndarray:
    """The closed convex outline of the pixels with data, as (x, y) rows in metres; or no rows."""
    file, bands, corners = image.file, spread(image.sources, 4), [np.empty((0, 2))]
    with file.opened() as dataset:
        for window in _windows(file, len(bands)):
            holes = file.pixels(dataset, bands, window)[1]
            seen = np.ones((window.height, window.width), np.bool_) if holes is None else ~holes
            rows = np.flatnonzero(seen.any(axis=1))
            ends = seen.argmax(axis=1)[rows], window.width - seen[:, ::-1].argmax(axis=1)[rows]
            places = [
                np.column_stack(_place(file, window.row_off + edge, window.col_off + cols))
                for cols in ends
                for edge in (rows, rows + 1)
            ]
            corners.append(_hull(np.concatenate(places)))
    return _hull(np.concatenate(corners))


def stored_values(image: ImageFile, grid: Grid) -> np.ndarray:
    """The bands `image.sources` as the file holds them, averaged on a grid, NaN for no data."""
    values = np.full((len(image.sources), *grid.shape), np.nan, np.float32)
    for piece in resample.averaged(image.file, image.sources, grid):
        rows, cols = piece.grid.slices_in(grid)
        values[:, rows, cols] = np.where(piece.cover > 0.5, piece.values, np.nan)
    return values


def write_shifted(image: ImageFile, path: Path, shift: Shift) -> float:
    """Copy to a GeoTIFF, adding `shift(x, y)` to the bands `image.sources` where they have data.

    Returns the share of those values that had to be clipped to the data type's range.
    """
    file, bands, clipped, total = image.file, np.array(image.sources) - 1, 0, 0
    with file.opened() as source:
        profile = _profile(file, source)
    with geotiff.drafting(path) as draft:
        with geotiff.writing(path), geotiff.open_tiff(draft, "w", **profile) as copy:
            for window, values, holes in _read_windows(image, copy):
                rows, cols = np.ogrid[window.toslices()]
                wanted = values[bands] + shift(*_place(file, rows + 0.5, cols + 0.5))
                stored = _storable(wanted, file, profile.get("nbits"))
                values[bands] = np.where(holes, values[bands], stored)
                clipped += int(np.sum((np.abs(stored - wanted) > 1.5) & ~holes))
                total += len(bands) * int(np.sum(~holes))
                copy.write(values, window=window)
                if file.has_mask:
                    copy.write_mask(~holes, window=window)
        geotiff.publish(draft, path)
    return clipped / max(total, 1)


def _read_windows(
    image: ImageFile, copy: DatasetWriter
) -> Iterator[tuple[Window, np.ndarray, np.ndarray]]:
    """Every band of each window, and its holes. A generator, so that write errors stay outside."""
    with image.file.opened() as source:
        _copy_metadata(source, copy)
        for window in _windows(image.file, source.count):
            holes = image.file.pixels(source, image.sources, window)[1]
            values = source.read(window=window)
            yield window, values, np.zeros(values.shape[1:], np.bool_) if holes is None else holes


def _block_side(band_count: int) -> int:
    return 256 if band_count * 256**2 <= _WINDOW_VALUES else 64


def _windows(file: RasterFile, band_count: int) -> Iterator[Window]:
    """Runs of whole output blocks, so that none is compressed twice."""
    side = _block_side(band_count)
    width = side * max(1, _WINDOW_VALUES // (band_count * side**2))
    return split_windows([Window(0, 0, file.cols, file.rows)], side, width)


def _place(file: RasterFile, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a, b, c, d, e, f = file.transform
    return convert_xy(a * cols + b * rows + c, d * cols + e * rows + f, file.frame, file.map_frame)


def _hull(points: np.ndarray) -> np.ndarray:
    if not len(points):
        return points
    return shapely.get_coordinates(shapely.convex_hull(shapely.linestrings(points)))


def _profile(file: RasterFile, source: DatasetReader) -> dict[str, Any]:
    size_bytes = file.rows * file.cols * source.count * np.dtype(file.dtype).itemsize
    profile = geotiff.draft_options(_block_side(source.count), size_bytes)
    profile |= {"height": file.rows, "width": file.cols, "count": source.count}
    profile |= {"dtype": file.dtype, "nodata": file.nodata, "photometric": "minisblack"}
    profile["sparse_ok"] = False
    if file.georeferenced:
        profile |= {"transform": source.transform, "crs": writable_wkt(file.frame)}
    bits = source.tags(1, "IMAGE_STRUCTURE").get("NBITS", "")
    if bits.isdecimal() and np.dtype(file.dtype).kind == "u":
        profile["nbits"] = int(bits)
    return profile


def _copy_metadata(source: DatasetReader, copy: DatasetWriter) -> None:
    """What names the bands and gives them a scale. Statistics would no longer be true."""
    copy.colorinterp, copy.scales, copy.offsets = source.colorinterp, source.scales, source.offsets
    envi = envi_tags(source)
    copy.update_tags(**{name: envi[name] for name in _ENVI_TAGS if name in envi})
    for band, description in zip(source.indexes, source.descriptions, strict=True):
        copy.set_band_description(band, description or "")
        copy.update_tags(band, ns="IMAGERY", **source.tags(band, "IMAGERY"))
        tags = {name: v for name, v in source.tags(band).items() if "wavelength" in name.lower()}
        copy.update_tags(band, **tags)


def _storable(values: np.ndarray, file: RasterFile, bits: int | None) -> np.ndarray:
    """The nearest values of the file's type that are not its nodata."""
    if np.dtype(file.dtype).kind == "f":
        return values
    limits = np.iinfo(file.dtype)
    highest = limits.max if bits is None else 2**bits - 1
    stored = np.rint(values).clip(limits.min, highest)
    if file.nodata is not None:
        stored[stored == file.nodata] += -1 if file.nodata == highest else 1
    return stored
