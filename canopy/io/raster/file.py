"""One raster file: where it lies, which of its pixels hold data, and a sample of them."""

import hashlib
import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from rasterio import Affine
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader
from rasterio.windows import Window, subdivide

from canopy.coordinates import (
    EQUATOR_RADIUS_M,
    convert_bounds,
    crs_from_user,
    frame_of,
    in_degrees,
    known_unit_m,
    looks_like_degrees,
    map_frame,
    same_place,
)
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits
from canopy.io.raster.access import (
    damaged,
    data_file,
    open_checked,
    opened,
    stored_parts,
)

# Values past these are nodata whether or not the file declares them.
_LOWEST_VALUE, _HIGHEST_VALUE = -9998.5, 1e30

Item = TypeVar("Item")

_PATCH_PIXELS = 64
_PATCHES_A_SIDE = 3
_SEARCHED_VALUES = 200_000_000
_STRIP_VALUES = 4_000_000


@dataclass(frozen=True)
class RasterFile:
    """A raster's header. Its `transform` leads from a column and a row to metres.

    `parts` cover all that the file stores. `sentinels` are nodata that it does not declare. A
    `copy` holds the same pixels, and is quicker to read. An image in `band_files` is read
    through a `vrt`, and goes by the path of the first. Heights may be stored finer than they were
    measured: then a cell `repeats` along so many pixels, or must be `pooled` from so many.
    """

    path: Path
    rows: int
    cols: int
    transform: Affine
    frame: CrsAndUnits
    georeferenced: bool
    dtype: str
    nodata: float | None
    has_mask: bool
    alpha_band: int | None
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    parts: tuple[Window, ...]
    states_z_unit: bool = False
    sentinels: tuple[float, ...] = ()
    overview: int | None = None
    copy: Path | None = None
    band_files: tuple[Path, ...] = ()
    vrt: str = ""
    repeats: float = 1.0
    pooled: int = 0

    @property
    def paths(self) -> tuple[Path, ...]:
        return self.band_files or (self.path,)

    @property
    def is_one_band(self) -> bool:
        return len(self.scales) - bool(self.alpha_band) == 1

    def opened(self) -> AbstractContextManager[DatasetReader]:
        return opened(self.path, self.overview, self.vrt, self.band_files)

    @property
    def pixel_m(self) -> float:
        """The shorter side of a pixel, without the rounding noise that headers often carry."""
        return self._side_m(min)

    @property
    def cell_m(self) -> float:
        """The side of what is known of the land, which several pixels may share."""
        pixels = max(self.repeats, self.pooled)
        return round(self.pixel_m * pixels, 12) if pixels > 1 else self.pixel_m

    @property
    def longer_side_m(self) -> float:
        return self._side_m(max)

    def _side_m(self, pick: Callable[[float, float], float]) -> float:
        a, b, _, d, e, north_m = self.transform[:6]
        if in_degrees(self.frame):
            narrow = math.cos(north_m / EQUATOR_RADIUS_M)
            return float(f"{pick(math.hypot(a * narrow, d), math.hypot(b * narrow, e)):.3g}")
        side = pick(math.hypot(a, d), math.hypot(b, e)) / self.frame.metres_per_unit
        tidy = float(f"{side:.3g}")
        return (
            tidy if math.isclose(side, tidy, rel_tol=1e-6) else side
        ) * self.frame.metres_per_unit

    @property
    def is_sparse(self) -> bool:
        return sum(part.height * part.width for part in self.parts) < self.rows * self.cols

    def bounds(self, frame: CrsAndUnits, part: Window | None = None) -> Bounds:
        own = _corner_bounds(self.transform, part or Window(0, 0, self.cols, self.rows))
        return own if self.lies_in(frame) else convert_bounds(own, self.frame, frame)

    def lies_in(self, frame: CrsAndUnits) -> bool:
        return self.frame == frame or same_place(self.frame, frame)

    @property
    def map_frame(self) -> CrsAndUnits:
        """The frame that the file would be mapped in alone."""
        return map_frame(self.frame, [self.bounds(self.frame)])

    def counted_in(self, frame: CrsAndUnits) -> "RasterFile":
        """With the frame's length of a unit if they share a CRS, which spares reprojecting."""
        ratio = frame.metres_per_unit / self.frame.metres_per_unit
        if ratio == 1 or frame.wkt is None or frame.wkt != self.frame.wkt:
            return self
        own = replace(self.frame, metres_per_unit=frame.metres_per_unit)
        return replace(self, transform=Affine.scale(ratio) @ self.transform, frame=own)

    def assumed_in(self, frame: CrsAndUnits) -> "RasterFile":
        """With the frame's CRS, if it has none of its own."""
        if self.frame.wkt or not self.georeferenced:
            return self
        return replace(self, frame=replace(self.frame, wkt=frame.wkt)).counted_in(frame)

    def preview(self, cell_m: float) -> "RasterFile":
        """The coarsest of the file's overviews that is as fine as `cell_m`, or else the file."""
        with self.opened() as dataset:
            factors = enumerate(dataset.overviews(1))
            fitting = [(f, level) for level, f in factors if f * self.pixel_m <= cell_m * 1.001]
        if not fitting:
            return self
        level = max(fitting)[1]
        with replace(self, overview=level).opened() as dataset:
            rows, cols = dataset.shape
        transform = self.transform @ Affine.scale(self.cols / cols, self.rows / rows)
        whole = (Window(0, 0, cols, rows),)
        return replace(self, rows=rows, cols=cols, transform=transform, parts=whole, overview=level)

    def pixels(
        self, dataset: DatasetReader, bands: Sequence[int], window: Window
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Stored values (band, row, column), and the holes in them if there are any."""
        values = dataset.read(list(bands), window=window)
        holes = _declared_holes(values, self.nodata)
        for band, index in zip(values, bands, strict=True):
            if band.dtype.kind != "u":
                holes |= _is_no_value(band, self.scales[index - 1], self.offsets[index - 1])
        for sentinel in self.sentinels:
            holes |= values[0] == sentinel
        if self.alpha_band:
            holes |= dataset.read(self.alpha_band, window=window) == 0
        elif self.has_mask:
            holes |= dataset.read_masks(bands[0], window=window) == 0
        return values, holes if holes.any() else None


def inspect_raster(
    path: Path, crs: str | None = None, pixel_size_m: float | None = None, z_unit: str | None = None
) -> RasterFile:
    """Read the header, and refuse a file that is too large, cut short or not on the map."""
    with open_checked(path) as dataset:
        z_unit = z_unit or _declared_height_unit(dataset)
        transform, frame = _placement(path, dataset, crs, pixel_size_m, z_unit)
        colours = list(dataset.colorinterp)
        flags = dataset.mask_flag_enums[0]
        file = RasterFile(
            path=path,
            rows=dataset.height,
            cols=dataset.width,
            transform=transform,
            frame=frame,
            georeferenced=not dataset.transform.is_identity,
            dtype=dataset.dtypes[0],
            nodata=dataset.nodata,
            has_mask=MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags,
            alpha_band=len(colours) if colours[1:][-1:] == [ColorInterp.alpha] else None,
            scales=tuple(dataset.scales),
            offsets=tuple(dataset.offsets),
            parts=stored_parts(path, dataset),
            states_z_unit=_declared_height_unit(dataset) is not None,
        )
    return file.counted_in(file.map_frame) if file.georeferenced else file


def check_raster(path: Path) -> None:
    """Decode every block, so that damage shows now and not halfway through a survey."""
    with open_checked(path := data_file(path)) as dataset:
        for part in stored_parts(path, dataset):
            for window in subdivide(part, *dataset.block_shapes[0]):
                dataset.read(window=window)


def fingerprint(path: Path) -> str:
    """Of a raster's place and some of its pixels. Runs store it, so it must never change."""
    with open_checked(data_file(path)) as dataset:
        digest = hashlib.sha256(np.array([*dataset.shape, *dataset.transform], "<f8").tobytes())
        rows, cols = (min(length, 32) for length in dataset.shape)
        for row in np.linspace(0, dataset.height - rows, 7).astype(int).tolist():
            for col in np.linspace(0, dataset.width - cols, 7).astype(int).tolist():
                values = dataset.read([1, dataset.count], window=Window(col, row, cols, rows))
                digest.update(np.nan_to_num(values.astype("<f8")).tobytes())
    return digest.hexdigest()[:20]


def _is_no_value(stored: np.ndarray, scale: float, offset: float) -> np.ndarray:
    if stored.dtype.kind == "f" or (scale, offset) == (1, 0):
        return ~((stored > _LOWEST_VALUE) & (stored < np.float32(_HIGHEST_VALUE)))
    # Packed integers fill their type's range. Only with no offset do markers stay far from data.
    markers = () if offset > 0 else (-9999, np.iinfo(stored.dtype).min)
    return (stored * scale + offset < _LOWEST_VALUE) | np.isin(stored, markers)


def _declared_holes(values: np.ndarray, nodata: float | None) -> np.ndarray:
    if nodata is None or not abs(nodata) < _HIGHEST_VALUE:
        return np.zeros(values.shape[1:], np.bool_)
    marker = int(nodata) if nodata == int(nodata) else nodata
    if marker not in (0, 255, 65535):
        return (values == marker).any(axis=0)
    # Black and white are also real values: one band may reach them in shade or glare.
    everywhere = values[0] == marker
    if everywhere.any():
        for band in values[1:]:
            everywhere &= band == marker
    return everywhere


def _declared_height_unit(dataset: DatasetReader) -> str | None:
    declared = dataset.units[0]
    return declared if declared and known_unit_m(declared) else None


def _placement(
    path: Path,
    dataset: DatasetReader,
    crs: str | None,
    pixel_size_m: float | None,
    z_unit: str | None,
) -> tuple[Affine, CrsAndUnits]:
    if dataset.transform.is_identity:
        transform = _assumed_transform(path, dataset, pixel_size_m)
        is_flat = crs is None or not crs_from_user(crs).is_geographic
        return transform, frame_of(crs if is_flat else None, source=path, z_unit=z_unit)
    if pixel_size_m is not None:
        warn(f"{path} has its own georeference, so --pixel-size was not used.")
    transform = dataset.transform
    if not all(map(math.isfinite, transform)) or transform.is_degenerate:
        raise damaged(path, "its pixels have no size")
    where = _corner_bounds(transform, Window(0, 0, dataset.width, dataset.height))
    is_in_degrees = dataset.crs and dataset.crs.is_geographic and looks_like_degrees(where)
    if crs and is_in_degrees and not crs_from_user(crs).is_geographic:
        warn(f"{path} is plainly in degrees, so --crs is not used for it. --to-crs reprojects.")
        crs = None
    declared = crs or (dataset.crs.to_wkt() if dataset.crs else None)
    side = math.sqrt(abs(dataset.transform.determinant))
    if declared is None and side < 1e-3 and max(map(abs, where)) <= 360:
        raise InputError(
            f"{path} has no CRS, and its pixels of {side:.2g} look like degrees. "
            "Give its CRS, as in --crs EPSG:4326."
        )
    frame = frame_of(declared, source=path, z_unit=z_unit, where=where)
    if not 1e-4 <= side * frame.metres_per_unit <= 1e4 or max(map(abs, where)) > 1e9:
        raise InputError(
            f"{path} has pixels of {side * frame.metres_per_unit:.3g} m at x = {where.west:.6g}, "
            f"y = {where.north:.6g}, which cannot be right. Check its CRS and georeference."
        )
    return Affine.scale(frame.metres_per_unit) @ transform, frame


def _assumed_transform(path: Path, dataset: DatasetReader, pixel_size_m: float | None) -> Affine:
    if pixel_size_m is None:
        remedy = "Orthorectify it" if dataset.gcps[0] or dataset.rpcs else "Add its world file"
        raise InputError(
            f"{path} has no georeference. {remedy}, or give the metres a pixel with "
            "--pixel-size, such as --pixel-size 0.1."
        )
    if not 1e-4 <= pixel_size_m <= 1e4:
        raise InputError(f"--pixel-size is {pixel_size_m:g}. Give metres a pixel, such as 0.1.")
    return Affine.scale(pixel_size_m, -pixel_size_m)


def _corner_bounds(transform: Affine, window: Window) -> Bounds:
    rows, cols = window.toranges()
    x, y = zip(*(transform @ (col, row) for row in rows for col in cols), strict=True)
    return Bounds(min(x), min(y), max(x), max(y))


def spread(items: Sequence[Item], most: int = 8) -> list[Item]:
    """Up to `most` items, evenly spaced from the first to the last."""
    picks = np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    return [items[pick] for pick in picks]


def patches(file: RasterFile, pixels: int = _PATCH_PIXELS) -> list[Window]:
    """A few small windows, spread over what the file stores."""
    side = _PATCHES_A_SIDE if len(file.parts) < _PATCHES_A_SIDE**2 else 1
    places = (np.arange(side) + 0.5) / side
    found = []
    for part in spread(file.parts, _PATCHES_A_SIDE**2):
        rows, cols = min(part.height, pixels), min(part.width, pixels)
        tops = sorted({part.row_off + int(place * (part.height - rows)) for place in places})
        lefts = sorted({part.col_off + int(place * (part.width - cols)) for place in places})
        found += [Window(left, top, cols, rows) for top in tops for left in lefts]
    return found


def sample_values(file: RasterFile, bands: Sequence[int]) -> np.ndarray:
    """Stored values (band, pixel) of some pixels with data. Empty if none was found."""

    def with_data(window: Window) -> np.ndarray:
        values, holes = file.pixels(dataset, bands, window)
        return values.reshape(len(bands), -1) if holes is None else values[:, ~holes]

    with file.opened() as dataset:
        values = np.hstack([with_data(window) for window in patches(file)])
        if values.size or not is_searched_whole(file, len(bands)):
            return values
        rows = max(1, _STRIP_VALUES // (max(part.width for part in file.parts) * len(bands)))
        strips = (strip for part in file.parts for strip in subdivide(part, rows, file.cols))
        return next((found for found in map(with_data, strips) if found.size), values)


def is_searched_whole(file: RasterFile, band_count: int) -> bool:
    """Whether an empty sample proves that the file holds no data."""
    return sum(part.height * part.width for part in file.parts) * band_count <= _SEARCHED_VALUES
