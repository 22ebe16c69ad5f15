"""The reference plots as samples."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from scipy import ndimage
from scipy.spatial import KDTree

from canopy.core.errors import collecting_warnings
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Band, Image, Raster
from canopy.io.points import read_points
from canopy.io.raster.mosaic import open_images
from canopy.lidar.terrain import surface_at
from canopy.mapping.in_memory import height_models
from canopy.optical import spectra
from canopy.tuning.learning.samples import (
    DIRECTIONS,
    Labels,
    TrainingSample,
    reaches_canopy,
    returns_under,
)

from .reference_plots import ReferencePlot

_FINEST_PIXEL_M = 0.1
_STEM_SURROUNDS_M = 3.0


def real_sample(plot: ReferencePlot) -> TrainingSample:
    """The layer `outlines` is for scoring only, and is never read here."""
    grid = Grid.covering(Bounds(*plot.area.bounds).padded(-0.1), 0.5)
    sample = TrainingSample(
        Labels.of_boxes(np.empty((0, 4))), Raster(np.ones(grid.shape, np.float32), grid)
    )
    with collecting_warnings():  # Some lack a CRS, or names for their bands.
        if plot.points is not None:
            sample = _with_heights(sample, plot.points)
        if plot.image is not None:
            sample = _with_image(sample, plot.image)
    if "crowns" in plot.layers:
        return replace(sample, labels=Labels.of_boxes(plot.layers["crowns"].bounds.to_numpy()))
    if "points" in plot.layers:
        assert sample.image is not None
        xy = plot.layers["points"].get_coordinates().to_numpy()
        return replace(sample, labels=Labels.around(xy, _green_radii_m(sample.image, xy)))
    return _with_stems(sample, plot)


def registered(sample: TrainingSample) -> TrainingSample:
    """The boxes, which were drawn on an image, moved as one onto the heights."""
    assert sample.chm is not None
    height = np.sqrt(np.nan_to_num(sample.chm.values))
    surface = sample.chm.with_values(ndimage.gaussian_filter(height, 1))
    rims, middles = sample.labels.rims, sample.labels.rims.mean(axis=1, keepdims=True)

    def contrast(move_m: np.ndarray) -> float:
        inner, outer = (
            np.nanmean(
                surface_at(surface, *(middles + k * (rims - middles) + move_m).reshape(-1, 2).T)
            )
            for k in (0.45, 1.25)
        )
        return float(inner - outer)

    steps_m = np.arange(-1.2, 1.3, 0.2)
    best_m = max(np.reshape(np.meshgrid(steps_m, steps_m), (2, -1)).T, key=contrast)
    size_weight = len(rims) / (len(rims) + 3)
    return replace(sample, labels=replace(sample.labels, rims=rims + size_weight * best_m))


def _with_heights(sample: TrainingSample, path: Path) -> TrainingSample:
    cloud = read_points(path)
    dem, chm = height_models(cloud, resolution_m=0.5)
    returns = returns_under(chm, dem, np.column_stack([cloud.x, cloud.y, cloud.z]))
    return replace(sample, chm=Raster(chm.values, chm.grid), returns=returns)


def _with_image(sample: TrainingSample, path: Path) -> TrainingSample:
    """A hyperspectral cube beside a true-colour image lends it real near infrared."""
    mosaic, cube = open_images([path]), path.with_name(path.name.replace("_rgb.", "_hsi."))
    (bounds,) = mosaic.footprints(mosaic.frame)
    cell_m = max(round(mosaic.pixel_m, 2), _FINEST_PIXEL_M)
    image = mosaic.read(Grid.covering(bounds, cell_m, mosaic.frame))
    if cube != path and cube.exists():
        coarse = open_images([cube], crs=mosaic.frame.wkt).read(image.grid)
        ratio = np.nan_to_num(coarse.band("nir") / coarse.band("red").clip(1e-3), nan=4).clip(
            0.5, 30
        )
        nir = image.band("red") * ndimage.gaussian_filter(ratio, 4) ** 0.3
        image = Image(np.vstack([image.values, nir[None]]), image.grid, (*image.bands, Band("nir")))
    return replace(sample, image=image, pixel_m=cell_m)


def _with_stems(sample: TrainingSample, plot: ReferencePlot) -> TrainingSample:
    """Stems that reach the canopy, and only the land near stems, since crews sample subplots."""
    assert sample.chm is not None
    stems, grid = plot.layers["stems"], sample.marked.grid
    xy = stems.get_coordinates().to_numpy()
    shows = reaches_canopy(xy, stems["height_m"].to_numpy(), sample.chm)
    radii_m = stems["crown_diameter_m"].fillna(1.5 + 0.17 * stems["height_m"]).to_numpy() / 2
    near = shapely.dwithin(
        shapely.multipoints(xy),
        shapely.points(*grid.centres(*np.indices(grid.shape))),
        _STEM_SURROUNDS_M,
    )
    marks = Labels.around(xy[shows], radii_m[shows].clip(0.7, 6))
    return replace(sample, labels=marks, marked=Raster(near.astype(np.float32), grid))


def _green_radii_m(image: Image, xy: np.ndarray) -> np.ndarray:
    """A rough crown radius: how far each tree's greenness lasts before another tree is nearer."""
    ndvi = Raster(ndimage.gaussian_filter(spectra.vegetation_index(image), 0.6), image.grid)
    steps_m = np.arange(0, 7.5, 0.5)
    rays = xy[:, None, None] + DIRECTIONS[:, None] * steps_m[:, None]
    green = surface_at(ndvi, *rays.reshape(-1, 2).T).reshape(rays.shape[:3])
    heart = np.fmax.reduce(green[:, :, :3], axis=(1, 2))[:, None, None]
    is_own = KDTree(xy).query(rays)[1] == np.arange(len(xy))[:, None, None]
    lasts = np.logical_and.accumulate(is_own & ((green > 0.55 * heart) | (steps_m < 1.5)), axis=2)
    return np.percentile(0.5 * lasts.sum(axis=2), 40, axis=1).clip(1.5, 6.5)
