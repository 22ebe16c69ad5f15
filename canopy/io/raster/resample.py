"""From a file's pixels, an image or polygons to the cells of a grid.

A cell's value follows from its place on the lattice alone, so every window gives the same one.
GDAL's warper does not promise that, and costs several times the decoding on aligned images.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import Literal, NamedTuple

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.io import DatasetReader
from rasterio.transform import Affine
from rasterio.warp import Resampling, reproject
from rasterio.windows import Window

from canopy.coordinates import EQUATOR_RADIUS_M, convert_xy, in_degrees, writable_wkt
from canopy.core.errors import InputError
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Image
from canopy.io.raster.access import opened
from canopy.io.raster.file import RasterFile

_PIECE_VALUES = 1_500_000

# Positions are rounded to this fraction of a pixel, which makes aligned edges exactly whole.
_STEPS_A_PIXEL = 1024

_MOST_POINTS_A_SIDE = 8

# GDAL wants a CRS even when nothing is reprojected.
_ANY_PLANE = "EPSG:3857"


class Piece(NamedTuple):
    """Stored values (band, row, column) on part of a grid, and how much of each cell has data."""

    grid: Grid
    values: np.ndarray
    cover: np.ndarray


def _window_around(rows: np.ndarray, cols: np.ndarray) -> Window:
    return Window(int(cols.min()), int(rows.min()), int(np.ptp(cols)) + 1, int(np.ptp(rows)) + 1)


def as_float(values: np.ndarray, holes: np.ndarray | None, fill: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):  # float64 nodata overflows
        floats = values.astype(np.float32, copy=False)
    if holes is not None:
        np.copyto(floats, fill, where=holes)
    return floats


def averaged(
    file: RasterFile, bands: Sequence[int], grid: Grid, shift_m: tuple[float, float] = (0.0, 0.0)
) -> Iterator[Piece]:
    """The mean over each cell's area, which is bilinear where cells are smaller than pixels."""
    return _pieces(file, bands, grid, shift_m, "mean")


def interpolated(file: RasterFile, grid: Grid) -> Iterator[Piece]:
    """As `averaged`, but with no steps between pixels that are turned or in another CRS."""
    return _pieces(file, [1], grid, (0.0, 0.0), "smooth")


def highest(file: RasterFile, grid: Grid) -> Iterator[Piece]:
    """The highest pixel centred in each cell, or else the one under it: peaks keep their height."""
    return _pieces(file, [1], grid, (0.0, 0.0), "highest")


def _pieces(
    file: RasterFile,
    bands: Sequence[int],
    grid: Grid,
    shift_m: tuple[float, float],
    how: Literal["mean", "smooth", "highest"],
) -> Iterator[Piece]:
    file = file.counted_in(grid.frame)
    west, south, east, north = file.bounds(grid.frame)
    east_m, north_m = shift_m
    moved = Bounds(west + east_m, south + north_m, east + east_m, north + north_m)
    shared = grid.intersection(Grid.covering(moved.padded(file.pixel_m), grid.cell_m))
    if shared is None:
        return
    is_axis_aligned = file.lies_in(grid.frame) and file.transform[1] == file.transform[3] == 0
    resample: Callable[..., Piece | None] = (
        _resample_along_axes if is_axis_aligned else _resample_by_points
    )
    cells = _PIECE_VALUES / len(bands) / max(1.0, grid.cell_m / file.pixel_m) ** 2
    # Wide strips suit striped files; a turned strip would span most of the file.
    cols = min(shared.cols, max(1, int(cells / 8 if is_axis_aligned else math.sqrt(cells) / 2)))
    rows = max(1, int(cells / cols)) if is_axis_aligned else cols
    margin_m = math.hypot(*shift_m) + 2 * file.pixel_m
    with opened(file.copy, file.overview) if file.copy else file.opened() as dataset:
        for window in filter(_may_hold_data(file, grid, margin_m), shared.windows(rows, cols)):
            if how == "smooth" and not is_axis_aligned:
                piece = _resample_bilinear(file, dataset, window)
            else:
                piece = resample(file, dataset, bands, window, shift_m, how == "highest")
            if piece is not None:
                yield piece


def _may_hold_data(file: RasterFile, grid: Grid, margin_m: float) -> Callable[[Grid], bool]:
    """What a sparse file does not store is nodata, if it has such a value."""
    if file.nodata is None or not file.is_sparse:
        return lambda window: True
    parts = (file.bounds(grid.frame, part).padded(margin_m) for part in file.parts)
    near = [part for part in parts if part.intersection(grid.bounds)]
    return lambda window: any(map(window.bounds.intersection, near))


class _Taps(NamedTuple):
    """Along one axis, the pixels (tap, cell) that each cell draws on, and their shares of it."""

    pixels: np.ndarray
    shares: np.ndarray


def _resample_along_axes(
    file: RasterFile,
    dataset: DatasetReader,
    bands: Sequence[int],
    grid: Grid,
    shift_m: tuple[float, float],
    highest: bool,
) -> Piece | None:
    a, _, c, _, e, f = file.transform[:6]
    x, y = grid.centres(np.arange(grid.rows), np.arange(grid.cols))
    # One pixel speaks for all that repeat it, so a cell need not reach into its neighbours'.
    tall, wide = (grid.cell_m / abs(side) - highest * (file.repeats - 1) for side in (e, a))
    down = _taps((y - shift_m[1] - f) / e, tall, file.rows, highest)
    across = _taps((x - shift_m[0] - c) / a, wide, file.cols, highest)
    if not (down.shares.any() and across.shares.any()):
        return None
    values, holes = file.pixels(dataset, bands, _window_around(down.pixels, across.pixels))
    if highest:
        heights = as_float(values, holes, np.nan)
        peaks = _largest(_largest(heights, down, axis=1), across, axis=2)
        return Piece(grid, peaks, ~np.isnan(peaks[0]))
    if holes is None:
        weight = np.outer(*(taps.shares.sum(axis=0) for taps in (down, across)))
    else:
        np.copyto(values, 0, where=holes)
        weight = _summed(_summed((~holes[None]).view(np.uint8), down, 1), across, 2)[0]
    total = _summed(_summed(values, down, axis=1), across, axis=2)
    area = _width(tall) * _width(wide)
    mean = total.astype(np.float32, copy=False)
    if (weight != 1).any():
        mean /= np.maximum(weight, 1e-9, dtype=np.float32)
    return Piece(grid, mean, np.divide(weight, area, dtype=np.float32))


def _rounded(pixels: np.ndarray | float) -> np.ndarray:
    return np.round(np.multiply(pixels, _STEPS_A_PIXEL)) / _STEPS_A_PIXEL


def _width(cell_pixels: float) -> float:
    return max(1.0, float(_rounded(cell_pixels)))


def _taps(centres: np.ndarray, cell_pixels: float, length: int, highest: bool) -> _Taps:
    """Each cell is a box around its centre, in pixels, and at least one pixel wide."""
    start = _rounded(centres - max(1.0, cell_pixels) / 2)
    stop = _rounded(centres + max(1.0, cell_pixels) / 2)
    if highest:
        start, stop = np.floor(start + 0.5), np.floor(stop + 0.5)
    first = np.floor(start)
    pixels = first + np.arange(max(1, int((np.ceil(stop) - first).max())))[:, None]
    shares = np.clip(np.minimum(pixels + 1, stop) - np.maximum(pixels, start), 0, 1)
    shares[(pixels < 0) | (pixels >= length)] = 0
    return _Taps(np.clip(pixels, 0, length - 1).astype(np.int64), shares.astype(np.float32))


def _tapped(values: np.ndarray, taps: _Taps, axis: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each tap's values and shares, shaped to broadcast. Evenly spaced taps need no copy."""
    for pixels, shares in zip(taps.pixels - taps.pixels.min(), taps.shares, strict=True):
        steps = np.diff(pixels)
        if len(steps) and steps[0] > 0 and (steps == steps[0]).all():
            picked = values[(slice(None),) * axis + (slice(pixels[0], pixels[-1] + 1, steps[0]),)]
        else:
            picked = values.take(pixels, axis)
        yield picked, shares[:, None] if axis == 1 else shares


def _summed(values: np.ndarray, taps: _Taps, axis: int) -> np.ndarray:
    layers = (
        picked if (shares == 1).all() else np.multiply(picked, shares, dtype=np.float32)
        for picked, shares in _tapped(values, taps, axis)
    )
    return reduce(partial(np.add, dtype=np.float32), layers)


def _largest(values: np.ndarray, taps: _Taps, axis: int) -> np.ndarray:
    tapped = _tapped(values, taps, axis)
    return reduce(np.fmax, (np.where(shares > 0, picked, np.nan) for picked, shares in tapped))


def _resample_by_points(
    file: RasterFile,
    dataset: DatasetReader,
    bands: Sequence[int],
    grid: Grid,
    shift_m: tuple[float, float],
    highest: bool,
) -> Piece | None:
    """Look up a small lattice of points in each cell."""
    x, y = grid.centres(*np.indices(grid.shape))
    x, y, cell_m = x - shift_m[0], y - shift_m[1], grid.cell_m
    centre = _pixel_positions(file, grid, x, y)
    east = _pixel_positions(file, grid, x + cell_m, y) - centre
    south = _pixel_positions(file, grid, x, y - cell_m) - centre
    reach = (abs(east) + abs(south)) / 2
    size = np.array([file.rows, file.cols])
    low = np.maximum(np.floor((centre - reach).min(axis=(1, 2))), 0).astype(int)
    high = np.minimum(np.floor((centre + reach).max(axis=(1, 2))), size - 1).astype(int)
    if (low > high).any():
        return None
    values, holes = file.pixels(dataset, bands, _window_around(*np.column_stack([low, high])))
    # A rim of NaN answers the points that fall outside the file.
    padded = np.pad(
        as_float(values, holes, np.nan), [(0, 0), (1, 1), (1, 1)], constant_values=np.nan
    )
    points = math.ceil(cell_m / file.pixel_m - 1e-3) + (0 if highest else 1)
    points = min(max(points, 1), _MOST_POINTS_A_SIDE)
    steps = (np.arange(points) + 0.5) / points - 0.5
    result = np.full((len(bands), *grid.shape), np.nan if highest else 0, np.float32)
    hits = np.zeros(grid.shape, np.float32)
    for down in steps:
        for across in steps:
            at = np.floor(centre + across * east + down * south).astype(np.int64)
            rows, cols = (np.clip(at[i] - low[i] + 1, 0, high[i] - low[i] + 2) for i in (0, 1))
            found = padded[:, rows, cols]
            hit = ~np.isnan(found[0])
            hits += hit
            (np.fmax if highest else np.add)(result, found, out=result, where=hit)
    if highest:
        return Piece(grid, result, hits > 0)
    return Piece(grid, result / np.maximum(hits, 1), hits / points**2)


def _pixel_positions(file: RasterFile, grid: Grid, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fractional (row, column) in the file of positions in the grid's frame."""
    if not file.lies_in(grid.frame):
        x, y = (
            np.reshape(axis, grid.shape)
            for axis in convert_xy(x.ravel(), y.ravel(), grid.frame, file.frame)
        )
    a, b, c, d, e, f = file.transform[:6]
    x, y = x - c, y - f
    if in_degrees(file.frame):  # Its longitudes may run past 180.
        round_m = 2 * math.pi * EQUATOR_RADIUS_M
        x -= round_m * np.round((x - a * file.cols / 2) / round_m)
    return np.stack([a * y - d * x, e * x - b * y]) / (a * e - b * d)


def _resample_bilinear(file: RasterFile, dataset: DatasetReader, grid: Grid) -> Piece | None:
    """The first band at each cell's centre, from those of the four pixels around that have data."""
    from scipy.ndimage import map_coordinates

    at = _pixel_positions(file, grid, *grid.centres(*np.indices(grid.shape))) - 0.5
    first = np.floor(at).astype(np.int64)
    low = np.maximum(first.min(axis=(1, 2)), 0)
    high = np.minimum(first.max(axis=(1, 2)) + 1, [file.rows - 1, file.cols - 1])
    if (low > high).any():
        return None
    values, holes = file.pixels(dataset, [1], _window_around(*np.column_stack([low, high])))
    pixels = as_float(values, holes, np.nan)[0]
    total, cover = (
        map_coordinates(layer, at - low[:, None, None], float, order=1, mode="grid-constant")
        for layer in (np.nan_to_num(pixels), (~np.isnan(pixels)).astype(np.float32))
    )
    mean = total / np.maximum(cover, 1e-12)
    return Piece(grid, mean[None].astype(np.float32), cover.astype(np.float32))


def averaged_onto(
    image: Image, grid: Grid, must_meet: bool = True, shift_m: tuple[float, float] = (0.0, 0.0)
) -> Image:
    """The mean over each cell of the image, moved by (east, north), and NaN where it has none."""
    if image.grid == grid and not any(shift_m):
        return image
    east, north = (metres / grid.frame.metres_per_unit for metres in shift_m)
    source, target = (writable_wkt(each.frame) for each in (image.grid, grid))
    if source is None or target is None:
        source = target = _ANY_PLANE
    values = np.full((len(image.bands), *grid.shape), np.nan, np.float32)
    reproject(
        image.values,
        values,
        src_transform=image.grid.transform,
        src_crs=source,
        src_nodata=np.nan,
        dst_transform=Affine.translation(-east, -north) @ grid.transform,
        dst_crs=target,
        dst_nodata=np.nan,
        resampling=Resampling.average,
    )
    if must_meet and np.isnan(values).all() and not np.isnan(image.values).all():
        raise InputError("The image does not overlap the heights. Check that their CRSs are right.")
    return Image(values, grid, image.bands)


def polygon_labels(polygons: np.ndarray, grid: Grid) -> np.ndarray:
    """The number, from 1, of the last polygon around each cell's centre. They are in metres."""
    near = np.sort(shapely.STRtree(polygons).query(shapely.box(*grid.bounds)))
    if not len(near):
        return np.zeros(grid.shape, np.int32)
    # The nudge settles centres that lie exactly on an edge alike in every tile.
    nudge = Affine.translation(1e-5, 1e-5 / 3)
    place = Affine.scale(grid.frame.metres_per_unit) @ grid.transform @ nudge
    numbered = zip(polygons[near], near + 1, strict=True)
    return rasterize(numbered, grid.shape, transform=place, dtype="int32")


def polygon_cells(polygon: shapely.Geometry, grid: Grid) -> tuple[tuple[slice, slice], np.ndarray]:
    """A window of the grid around the polygon, and which of its cells have their centres inside."""
    around = grid.intersection(Grid.covering(Bounds(*polygon.bounds), grid.cell_m))
    window = around or grid.window(0, 0, 1, 1)
    return window.slices_in(grid), polygon_labels(np.array([polygon]), window) > 0
