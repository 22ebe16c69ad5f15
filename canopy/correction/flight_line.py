"""One flight line: its pixels and outline, the curves of its crowns, and a corrected copy."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from rasterio import Affine
from rasterio.io import DatasetReader, DatasetWriter
from rasterio.windows import Window, subdivide

from canopy.coordinates import convert_xy, writable_wkt
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid, describe_bounds
from canopy.core.raster import Raster
from canopy.correction.view_angle import (
    LEAST_CROWNS,
    Correction,
    CrownMeans,
    Signature,
    ViewCurves,
    block_contrasts,
    crown_means,
    fit_curves,
    isolate_crowns,
    lit_side,
)
from canopy.io.raster import geotiff, resample
from canopy.io.raster.access import envi_tags
from canopy.io.raster.file import RasterFile, spread
from canopy.io.raster.image_file import ImageFile
from canopy.io.raster.mosaic import ImageMosaic
from canopy.io.vector.features import in_metres
from canopy.mapping.user_trees import read_rows
from canopy.optical.track import Track, lengthwise_azimuth_deg
from canopy.optical.valley_following import ValleyFollowing

_WINDOW_VALUES = 4_000_000
_ENVI_TAGS = ("bbl", "reflectance_scale_factor")

_WINDOW_CELLS = 256
_MOST_WINDOWS = 64
_PLAIN_ELONGATION = 2.0
_TURN_DEG, _ASKEW_DEG = 3, 20
_LEAST_SHARE_OF_SWATH = 0.7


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


def stored_values(image: ImageFile, grid: Grid, least_cover: float = 0.5) -> np.ndarray:
    """The bands `image.sources` averaged on a grid, in the file's units above black, or NaN."""
    values = np.full((len(image.sources), *grid.shape), np.nan, np.float32)
    for piece in resample.averaged(image.file, image.sources, grid):
        rows, cols = piece.grid.slices_in(grid)
        values[:, rows, cols] = np.where(piece.cover > least_cover, piece.values, np.nan)
    return values - _black(image)


def _black(image: ImageFile) -> np.ndarray:
    """The stored value (band, 1, 1) of no light, which is not 0 where the file has an offset."""
    stored = -np.divide(image.file.offsets, image.file.scales, dtype=np.float32)
    return stored[np.array(image.sources) - 1, None, None]


def corrected_pixels(
    image: ImageFile, source: DatasetReader, window: Window, correction: Correction
) -> tuple[np.ndarray, np.ndarray, int]:
    """Every band of a window, its holes, and how many values were clipped to the data type."""
    file, bands, black = image.file, np.array(image.sources) - 1, _black(image)
    values, holes = source.read(window=window), file.pixels(source, image.sources, window)[1]
    holes = np.zeros(values.shape[1:], np.bool_) if holes is None else holes
    rows, cols = np.ogrid[window.toslices()]
    from_nadir_m = correction.effect.track.from_nadir_m(*_place(file, rows + 0.5, cols + 0.5))
    wanted = correction.applied(np.where(holes, 0.0, values[bands]) - black, from_nadir_m) + black
    stored = _storable(wanted, file, _bits(file, source))
    values[bands] = np.where(holes, values[bands], stored)
    return values, holes, int(np.sum((np.abs(stored - wanted) > 1.5) & ~holes))


def write_corrected(image: ImageFile, path: Path, correction: Correction) -> float:
    """Copy to a GeoTIFF, with the bands `image.sources` corrected where they have data.

    Returns the share of those values that had to be clipped to the data type's range.
    """
    file, clipped, total = image.file, 0, 0
    with file.opened() as source:
        profile = copy_profile(file, source, Window(0, 0, file.cols, file.rows))

    def windows(copy: DatasetWriter) -> Iterator[tuple[Window, np.ndarray, np.ndarray, int]]:
        """A generator, so that errors in writing are not blamed on the source."""
        with file.opened() as source:
            copy_metadata(source, copy)
            for window in _windows(file, source.count):
                yield window, *corrected_pixels(image, source, window, correction)

    with geotiff.drafting(path) as draft:
        with geotiff.writing(path), geotiff.open_tiff(draft, "w", **profile) as copy:
            for window, values, holes, count in windows(copy):
                clipped += count
                total += len(image.sources) * int(np.sum(~holes))
                copy.write(values, window=window)
                if file.has_mask:
                    copy.write_mask(~holes, window=window)
        geotiff.publish(draft, path)
    return clipped / max(total, 1)


def block_side(band_count: int) -> int:
    return 256 if band_count * 256**2 <= _WINDOW_VALUES else 64


def _windows(file: RasterFile, band_count: int) -> list[Window]:
    """Runs of whole output blocks, so that none is compressed twice."""
    side = block_side(band_count)
    width = side * max(1, _WINDOW_VALUES // (band_count * side**2))
    return subdivide(Window(0, 0, file.cols, file.rows), side, width)


def _place(file: RasterFile, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y = file.transform @ (cols, rows)
    return convert_xy(x, y, file.frame, file.map_frame)


def _hull(points: np.ndarray) -> np.ndarray:
    if not len(points):
        return points
    return shapely.get_coordinates(shapely.convex_hull(shapely.linestrings(points)))


def copy_profile(file: RasterFile, source: DatasetReader, extent: Window) -> dict[str, Any]:
    size_bytes = extent.height * extent.width * source.count * np.dtype(file.dtype).itemsize
    profile = geotiff.draft_options(block_side(source.count), size_bytes)
    profile |= {"height": extent.height, "width": extent.width, "count": source.count}
    profile |= {"dtype": file.dtype, "nodata": file.nodata, "photometric": "minisblack"}
    profile["sparse_ok"] = False
    if file.georeferenced:
        corner = source.transform @ Affine.translation(extent.col_off, extent.row_off)
        profile |= {"transform": corner, "crs": writable_wkt(file.frame)}
    if bits := _bits(file, source):
        profile["nbits"] = bits
    return profile


def _bits(file: RasterFile, source: DatasetReader) -> int | None:
    bits = source.tags(1, "IMAGE_STRUCTURE").get("NBITS", "")
    return int(bits) if bits.isdecimal() and np.dtype(file.dtype).kind == "u" else None


def copy_metadata(source: DatasetReader, copy: DatasetWriter) -> None:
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


@dataclass(frozen=True)
class Line:
    """`means` and `curves` are of the bands `image.sources`, as `stored_values` gives them.

    `shade` is the dark level at which its crowns were outlined, if they were not given.
    """

    image: ImageFile
    outline: np.ndarray
    means: CrownMeans
    contrasts: CrownMeans
    curves: ViewCurves
    shade: np.ndarray | None

    def outline_in(self, frame: CrsAndUnits) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.outline.T
        return convert_xy(x, y, self.image.file.map_frame, frame)


def fit_line(
    colours: ImageMosaic,
    image: ImageFile,
    azimuth_deg: float | None,
    nadir: tuple[float, float] | None,
    degree: int | None,
    crowns: Path | None,
    signature: Signature,
    shade: np.ndarray | None,
) -> Line:
    """`colours` is the one file with the few bands in which to find crowns, `image` with all."""
    path, outline = image.file.path, data_outline(image)
    if not len(outline):
        raise InputError(f"{path} holds only nodata. Check its export, or leave it out.")
    tracks = _possible_tracks(image, outline, azimuth_deg, nadir)
    windows = _sample_windows(colours, outline, tracks[0])
    pictures = [colours.read(grid) for grid in windows]
    if crowns is None:
        labels, shade = isolate_crowns(pictures, tracks, shade)
    else:
        labels = _given_crowns(crowns, colours, windows)
    layers = ((part, stored_values(image, part.grid)) for part in labels)
    if signature == "lit":
        layers = ((lit_side(part, bands), bands) for part, bands in layers)
    means = crown_means(layers)
    if len(means.x) < LEAST_CROWNS:
        remedy = "Give more" if crowns else "Check --bands, or give crowns with --crowns"
        raise InputError(
            f"{path} shows {len(means.x)} crowns{f' of {crowns}' if crowns else ''}, "
            f"and a curve needs at least {LEAST_CROWNS}. {remedy}."
        )
    curves = fit_curves(means, tracks, degree)
    _warn_of_doubts(path, curves, is_guess=len(tracks) > 1)
    return Line(image, outline, means, block_contrasts(pictures), curves, shade)


def _possible_tracks(
    image: ImageFile,
    outline: np.ndarray,
    azimuth_deg: float | None,
    nadir: tuple[float, float] | None,
) -> list[Track]:
    """The given direction, that of a long strip, or any direction across a squarish image."""
    file, nadir_m = image.file, None
    if nadir is not None:
        x, y = np.multiply(nadir, file.frame.metres_per_unit)
        x, y = convert_xy(x, y, file.frame, file.map_frame)
        nadir_m = float(x), float(y)
    lengthwise = lengthwise_azimuth_deg(outline)
    length_m, width_m = (Track.over(outline, lengthwise + turn).swath_m for turn in (90, 0))
    is_strip = length_m >= _PLAIN_ELONGATION * width_m
    if azimuth_deg is not None:
        tracks = [Track.over(outline, azimuth_deg % 360, nadir_m)]
        if is_strip and abs((azimuth_deg - lengthwise + 90) % 180 - 90) > _ASKEW_DEG:
            warn(
                f"{file.path} is a strip that runs at {lengthwise % 180:.0f} degrees from north, "
                f"but --azimuth is {azimuth_deg:g}. Leave it out, unless the line was clipped."
            )
    else:
        turns = [0] if is_strip else range(0, 180, _TURN_DEG)
        tracks = [Track.over(outline, (lengthwise + turn) % 180, nadir_m) for turn in turns]
    tracks = [track for track in tracks if track.left_m <= track.nadir_m <= track.right_m]
    if not tracks:
        covered = describe_bounds(image.file.bounds(image.file.frame), image.file.frame)
        raise InputError(
            f"The line through --nadir misses {image.file.path}, which covers {covered}. "
            "Give X,Y of a point under the aircraft, in the image's coordinates."
        )
    return tracks


def _sample_windows(colours: ImageMosaic, outline: np.ndarray, track: Track) -> list[Grid]:
    """Windows that hold data, spread evenly across the swath."""
    cell_m, side = ValleyFollowing().cell_m(colours.pixel_m), _WINDOW_CELLS
    whole = Grid.covering(colours.footprints()[0], cell_m, colours.frame)
    windows = whole.windows(side, side)
    boxes = shapely.box(*np.array([window.bounds for window in windows]).T)
    order = np.argsort(track.from_nadir_m(*shapely.get_coordinates(shapely.centroid(boxes)).T))
    has_data = shapely.intersects(boxes, shapely.Polygon(outline))
    return spread([windows[index] for index in order if has_data[index]], _MOST_WINDOWS)


def _given_crowns(path: Path, colours: ImageMosaic, windows: list[Grid]) -> list[Raster]:
    features, frame = in_metres(read_rows(path, "crowns"), colours.frame, path)
    shapes = features.geometry.to_numpy()
    index = shapely.STRtree(shapes[shapely.area(shapes) > 0])
    if not len(index):
        raise InputError(f"{path} has no polygons. Give crown outlines for --crowns.")
    covered = colours.footprints()[0]
    if not len(index.query(shapely.box(*covered))):
        extent = describe_bounds(Bounds(*features.total_bounds), frame)
        raise InputError(
            f"{path} ({extent}) does not overlap {colours.paths[0]} "
            f"({describe_bounds(covered, frame)}). Check the CRS of both."
        )
    return [Raster(resample.polygon_labels(index.geometries, grid), grid) for grid in windows]


def _warn_of_doubts(path: Path, curves: ViewCurves, is_guess: bool) -> None:
    if is_guess:
        warn(
            f"{path} is not a long strip, so its flight direction was taken from the trend in its "
            f"crowns: {curves.track.azimuth_deg:.0f} degrees from north. Otherwise pass --azimuth."
        )
    share = np.ptp(curves.span_m) / curves.track.swath_m
    if share < _LEAST_SHARE_OF_SWATH:
        warn(
            f"The crowns of {path} span only {share:.0%} of its swath. "
            "Beyond them, the correction stays at its last value."
        )
