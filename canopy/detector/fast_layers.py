"""What the networks of `--fast`, and models of format version 1, are shown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.options import Options, option
from canopy.core.raster import Image, PointChm, Raster
from canopy.detector.height_layers import ease
from canopy.detector.image_layers import visible_bands
from canopy.detector.rescale import rescaled
from canopy.kernels.interpolation import nearest_heights
from canopy.kernels.smoothing import gaussian
from canopy.optical import spectra

FAST_HEIGHT_LAYERS, FAST_IMAGE_LAYERS = 8, 5
_FINE_CELLS, _COARSE_CELLS = 1, 3
_TALLEST_CELLS = 240
_RETURN_REACH_CELLS = 0.6
_CONTRAST = 5
# The mean strength of colour in the most vivid of the images that the networks know.
_MOST_VIVID = 0.6


def fast_height_layers(chm: Raster, grid: Grid, stretch: float = 1.0) -> np.ndarray:
    """Height, relief at two scales, and the returns in each quarter of a cell; 0 for no data.

    The first layer is positive wherever there are heights. Heights count in cells, so a tree
    twice the size looks the same on cells twice the size.
    """
    per_m = np.float32(stretch / grid.cell_m)
    height = np.clip(rescaled(chm.values, chm.grid, grid) * per_m, 0, _TALLEST_CELLS)
    fine, coarse = gaussian(height, _FINE_CELLS), gaussian(height, _COARSE_CELLS)
    layers = np.zeros((FAST_HEIGHT_LAYERS, *grid.shape), np.float32)
    layers[0] = np.sqrt(height + 2) / 4
    ease(height - fine, layers[1])
    ease(fine - coarse, layers[2])
    if isinstance(chm, PointChm):
        ratio, first = grid.cell_m / chm.grid.cell_m, (chm.grid.first_row, chm.grid.first_col)
        rows, cols = grid.first_row + np.arange(grid.rows), grid.first_col + np.arange(grid.cols)
        returns, halves = chm.unpacked(), (rows[:, None] + [0.25, 0.75]).ravel() * ratio
        for east in range(2):
            places = halves, (cols + 0.25 + east / 2) * ratio
            both, _ = nearest_heights(returns, *places, first, _RETURN_REACH_CELLS * ratio)
            for nearest, layer in zip((both[::2], both[1::2]), layers[4 + east :: 2], strict=True):
                layers[3] += np.float32(0.25) * (nearest == nearest)
                ease(nearest * per_m - height, layer)
                # NaN becomes 0. A mask would be true at random, and several times as slow.
                np.add(np.fmax(layer, 0), np.fmin(layer, 0), out=layer)
    np.copyto(layers, 0, where=np.isnan(height))
    return layers


@dataclass(frozen=True, kw_only=True)
class Tone(Options):
    """What brings a survey's image into the range that the networks know."""

    exposure: float | None = option(None, "The image's mean brightness", low=1e-6)
    saturation: float | None = option(None, "A factor on the strength of colours", low=0, high=10)

    def fitted(self, samples: Sequence[Scene]) -> Self:
        images = [_thinned(sample.image) for sample in samples if sample.image is not None]
        exposure = self.exposure or mean_exposure(images)
        if self.saturation is not None:
            return replace(self, exposure=exposure)
        strength = _mean(spectra.pooled(_colour_strength(image, exposure) for image in images))
        return replace(self, exposure=exposure, saturation=_MOST_VIVID / max(strength, _MOST_VIVID))

    def layers(self, image: Image) -> np.ndarray:
        """Red, green, blue, NDVI, and 1 or -1 without or with near infrared; 0 for no data."""
        if self.exposure is None or self.saturation is None:
            raise ValueError("the tone has not been fitted")
        layers = np.zeros((FAST_IMAGE_LAYERS, *image.grid.shape), np.float32)
        colours = layers[:3]
        _fill_colours(image, self.exposure, colours)
        if self.saturation != 1:
            grey = spectra.weighted_sum(colours, [1 / 3] * 3)
            colours[:] = grey + np.float32(self.saturation) * (colours - grey)
        layers[4] = 1
        if spectra.has_infrared(image):
            layers[3], layers[4] = 4 * spectra.vegetation_index(image).clip(-0.5, 1) - 1, -1
        np.copyto(layers, 0, where=np.isnan(image.values[0]))
        return layers


def mean_exposure(images: Sequence[Image]) -> float:
    """The mean visible brightness of sample windows."""
    values = spectra.pooled(band for image in images for band in visible_bands(image))
    return max(_mean(values), float(spectra.DARKEST)) if len(values) else 1.0


def _fill_colours(image: Image, exposure: float, colours: np.ndarray) -> None:
    """Brightness counts against the survey's mean, so that its units do not matter."""
    for layer, band in zip(colours, visible_bands(image), strict=True):
        np.sqrt(np.clip(band / np.float32(exposure), 0, 5), out=layer)
    colours -= 1
    colours *= _CONTRAST


def _colour_strength(image: Image, exposure: float) -> np.ndarray:
    colours = np.empty((3, *image.grid.shape), np.float32)
    _fill_colours(image, exposure, colours)
    return np.ptp(colours, axis=0)


def _thinned(image: Image) -> Image:
    values = image.values[:, ::3, ::3]
    return Image(values, image.grid.window(0, 0, *values.shape[1:]), image.bands)


def _mean(values: np.ndarray) -> float:
    return float(values.sum(dtype=np.float64)) / max(len(values), 1)
