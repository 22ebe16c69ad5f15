"""One flight line: where it runs, which crowns it shows, and their curves."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import rasterize

from canopy.coordinates.crs import convert_xy
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.core.raster import Raster
from canopy.correction.flight_line import data_outline, stored_values
from canopy.correction.view_angle import (
    LEAST_CROWNS,
    CrownMeans,
    ViewCurves,
    crown_means,
    fit_curves,
    isolate_crowns,
    lit_side,
)
from canopy.io.raster.file import spread
from canopy.io.raster.image_file import ImageFile
from canopy.io.raster.mosaic import ImageMosaic
from canopy.io.vector.features import in_metres
from canopy.mapping.user_trees import read_rows
from canopy.optical.track import Track, lengthwise_azimuth_deg
from canopy.optical.valley import ValleyFollowing

_WINDOW_CELLS = 256
_MOST_WINDOWS = 64
_PLAIN_ELONGATION = 2.0
_TURN_DEG = 3
_LEAST_SHARE_OF_SWATH = 0.7


@dataclass(frozen=True)
class Line:
    """`means` and `curves` are of the bands `image.sources`, in the file's own units.

    `shade` is the dark level at which its crowns were outlined, if they were not given.
    """

    image: ImageFile
    means: CrownMeans
    curves: ViewCurves
    shade: np.ndarray | None


def fit_line(
    colours: ImageMosaic,
    image: ImageFile,
    azimuth_deg: float | None,
    nadir: tuple[float, float] | None,
    degree: int | None,
    crowns: Path | None,
    shade: np.ndarray | None,
) -> Line:
    """`colours` is the one file with the few bands in which to find crowns, `image` with all."""
    path, outline = image.file.path, data_outline(image)
    if not len(outline):
        raise InputError(f"{path} holds only nodata. Check its export, or leave it out.")
    tracks = _possible_tracks(image, outline, azimuth_deg, nadir)
    windows = _sample_windows(colours, outline, tracks[0])
    if crowns is None:
        labels, shade = isolate_crowns([colours.read(grid) for grid in windows], tracks, shade)
    else:
        labels = _given_crowns(crowns, colours, windows)
    layers = ((part, stored_values(image, part.grid)) for part in labels)
    means = crown_means((lit_side(part, bands), bands) for part, bands in layers)
    if len(means.x) < LEAST_CROWNS:
        remedy = "Give more" if crowns else "Check --bands, or give crowns with --crowns"
        raise InputError(
            f"{path} shows {len(means.x)} crowns{f' of {crowns}' if crowns else ''}, "
            f"and a curve needs at least {LEAST_CROWNS}. {remedy}."
        )
    curves = fit_curves(means, tracks, degree)
    _warn_of_doubts(path, curves, is_guess=len(tracks) > 1)
    return Line(image, means, curves, shade)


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
    if azimuth_deg is not None:
        tracks = [Track.over(outline, azimuth_deg % 360, nadir_m)]
    else:
        lengthwise = lengthwise_azimuth_deg(outline)
        length_m, width_m = (Track.over(outline, lengthwise + turn).swath_m for turn in (90, 0))
        turns = [0] if length_m >= _PLAIN_ELONGATION * width_m else range(0, 180, _TURN_DEG)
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
    return [_burnt(index, grid) for grid in windows]


def _burnt(crowns: shapely.STRtree, grid: Grid) -> Raster:
    near = crowns.geometries[crowns.query(shapely.box(*grid.bounds))]
    labels = np.zeros(grid.shape, np.int32)
    if len(near):
        place = Affine(grid.cell_m, 0, grid.bounds.west, 0, -grid.cell_m, grid.bounds.north)
        rasterize(zip(near, range(1, len(near) + 1), strict=True), out=labels, transform=place)
    return Raster(labels, grid)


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
