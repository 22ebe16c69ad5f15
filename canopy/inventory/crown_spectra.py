"""Each crown's mean in every band of the image, from the files' own pixels and units."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import geometry_mask
from rasterio.windows import Window

from canopy.coordinates import convert_xy
from canopy.core.errors import InputError
from canopy.core.grid import CrsAndUnits
from canopy.core.process import ignoring_warnings
from canopy.core.trees import TreeTable
from canopy.io.raster.bands import declared_wavelengths
from canopy.io.raster.file import RasterFile
from canopy.io.raster.image_file import ImageFile
from canopy.io.raster.mosaic import ImageMosaic

_VALUES_A_WINDOW = 8_000_000
_BLANK = -9999  # A cube's water bands hold this or less, declared or not.


def wavelengths_nm(images: ImageMosaic) -> list[float | None]:
    """Of each band, where the first file states it. Refuses files whose bands differ."""
    first, *others = images.images
    bands = _bands(first, first)
    for image in others:
        if sorted(_bands(image, first)) != _bands(image, image):
            raise InputError(
                f"{image.file.path} has other bands than {first.file.path}, so --spectra cannot "
                "join them. Give files of one kind."
            )
    with first.file.opened() as dataset:
        return list(map(declared_wavelengths(dataset).get, bands))


def _bands(image: ImageFile, first: ImageFile) -> list[int]:
    """The bands of a file that answer to those of the first, which may be in another order."""
    own = dict(zip(first.sources, image.sources, strict=False))
    indexes = range(1, len(first.file.scales) + 1)
    return [own.get(index, index) for index in indexes if index != first.file.alpha_band]


def crown_spectra(trees: TreeTable, images: ImageMosaic, shift_m: tuple[float, float]) -> TreeTable:
    """Over the whole crown, and over its lit part: the pixels at least as bright as its mean."""
    first, frame = images.images[0], trees.frame
    count = len(_bands(first, first))
    shapes = shapely.transform(
        shapely.from_wkb(trees.outlines), lambda xy: xy * frame.metres_per_unit - shift_m
    )
    files = shapely.STRtree([shapely.box(*bounds) for bounds in images.footprints(frame)])
    means = np.full((2, count, len(trees)), np.nan)
    for rows in neighbourhoods(shapes, images.pixel_m * np.sqrt(_VALUES_A_WINDOW / count)):
        land = shapely.box(*shapely.total_bounds(shapes[rows]))
        windows = [
            _Pixels.read(images.files[at], images.images[at], first, land, frame)
            for at in np.sort(files.query(land))
        ]
        for row in rows:
            if (pixels := _pixels_of(shapes[row], windows, count)).size:
                brightness = np.nansum(pixels, axis=0)
                is_lit = brightness >= min(brightness.mean(), brightness.max())
                means[:, :, row] = _mean(pixels), _mean(pixels[:, is_lit])
    names = (f"{part}band_{band}" for part in ("", "lit_") for band in range(1, count + 1))
    columns = dict(zip(names, means.reshape(2 * count, -1), strict=True))
    blanks = np.full(len(trees), b"", object)
    return TreeTable({"tree_id": trees.columns["tree_id"]} | columns, blanks, frame)


def neighbourhoods(shapes: np.ndarray, side_m: float) -> list[np.ndarray]:
    """The rows of the shapes, grouped by square, so that one read of the image serves a group."""
    square = np.unique(shapely.bounds(shapes)[:, :2] // side_m, axis=0, return_inverse=True)[1]
    return np.split(np.argsort(square, kind="stable"), np.cumsum(np.bincount(square)))[:-1]


def _mean(pixels: np.ndarray) -> np.ndarray:
    counts = np.isfinite(pixels).sum(axis=1)
    return np.nansum(pixels, axis=1) / np.where(counts > 0, counts, np.nan)


@dataclass(frozen=True)
class _Pixels:
    """A window of one file. Positions come in metres of `frame`."""

    file: RasterFile
    frame: CrsAndUnits
    transform: Affine
    values: np.ndarray
    has_data: np.ndarray

    @classmethod
    def read(
        cls,
        file: RasterFile,
        image: ImageFile,
        first: ImageFile,
        land: shapely.Geometry,
        frame: CrsAndUnits,
    ) -> Self:
        corners = _moved(shapely.get_coordinates(land), frame, file.frame)
        rows, cols = _slices(file.transform, corners, (file.rows, file.cols))
        window = Window.from_slices(rows, cols)
        with file.opened() as dataset:
            values = dataset.read(_bands(image, first), window=window)
            holes = file.pixels(dataset, image.sources, window)[1]
        has_data = np.ones(values.shape[1:], np.bool_) if holes is None else ~holes
        transform = file.transform @ Affine.translation(cols.start, rows.start)
        return cls(file, frame, transform, values, has_data)

    def under(self, shape: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of the pixels with data that have their centres in the shape."""
        own = shapely.transform(shape, lambda xy: _moved(xy, self.frame, self.file.frame))
        rows, cols = _slices(self.transform, shapely.get_coordinates(own), self.has_data.shape)
        place = self.transform @ Affine.translation(cols.start, rows.start)
        with ignoring_warnings():  # Burning changes the filters of warnings, which threads share.
            inside = geometry_mask([own], self.has_data[rows, cols].shape, place, invert=True)
        down, across = np.nonzero(inside & self.has_data[rows, cols])
        return down + rows.start, across + cols.start

    def at(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each position, and whether the window has data there."""
        cols, rows = np.floor(~self.transform @ tuple(_moved(xy, self.frame, self.file.frame).T))
        cells = np.clip([rows, cols], 0, np.subtract(self.has_data.shape, 1)[:, None]).astype(int)
        return cells[0], cells[1], (cells == [rows, cols]).all(axis=0) & self.has_data[*cells]


def _moved(xy: np.ndarray, source: CrsAndUnits, target: CrsAndUnits) -> np.ndarray:
    return np.column_stack(convert_xy(xy[:, 0], xy[:, 1], source, target))


def _slices(transform: Affine, xy: np.ndarray, shape: tuple[int, ...]) -> list[slice]:
    """The rows and columns around the positions: at least one, and within the shape."""
    cols, rows = ~transform @ tuple(xy.T)
    ends = (
        np.clip([axis.min(), axis.max()], 0, n - 1)
        for axis, n in zip((rows, cols), shape, strict=True)
    )
    return [slice(int(low), int(high) + 1) for low, high in ends]


def _pixels_of(shape: shapely.Geometry, windows: list[_Pixels], count: int) -> np.ndarray:
    """Float (band, pixel). Where files overlap, the first that has data counts."""
    found = [np.empty((count, 0))]
    for place, window in enumerate(windows):
        rows, cols = window.under(shape)
        for earlier in windows[:place]:
            centres = np.column_stack(window.transform @ (cols + 0.5, rows + 0.5))
            is_shown = earlier.at(_moved(centres, window.file.frame, window.frame))[2]
            rows, cols = rows[~is_shown], cols[~is_shown]
        found.append(window.values[:, rows, cols])
    for window in windows:
        if not any(each.size for each in found):  # A small crown may hold no pixel's centre.
            rows, cols, is_shown = window.at(shapely.get_coordinates(shape.point_on_surface()))
            found.append(window.values[:, rows[is_shown], cols[is_shown]])
    pixels = np.concatenate(found, axis=1, dtype=np.float64)
    return np.where(pixels > _BLANK, pixels, np.nan)
