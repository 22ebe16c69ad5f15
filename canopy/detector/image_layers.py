"""What the networks are shown of an image, whatever its bands, units and light."""

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import Image
from canopy.detector.outputs import PIXELS_PER_CELL, VERSION
from canopy.detector.rescale import rescaled
from canopy.kernels.smoothing import gaussian
from canopy.optical import spectra

IMAGE_LAYERS = 6
_VISIBLE = ("red", "green", "blue")
_CELL_PIXELS = PIXELS_PER_CELL[VERSION]
_SQUARE_CELLS, _SIGMA_SQUARES = 4, 3
CONTRAST_REACH_CELLS = (3 * _SIGMA_SQUARES + 1) * _SQUARE_CELLS
# Contrast under this share of the brightness is not stretched in full, since it is mostly noise.
_FAINTEST_CONTRAST = 0.015
_MOST_DEVIATIONS = 4


def image_layers(image: Image) -> np.ndarray:
    """Red, green, blue and near infrared, each against its own surroundings; NDVI; and 1 or -1
    without or with near infrared. All are 0 for no data. The image spans whole blocks.
    """
    layers = np.zeros((IMAGE_LAYERS, *image.grid.shape), np.float32)
    bands, is_missing = visible_bands(image), np.isnan(image.values[0])
    layers[-1] = 1
    if spectra.has_infrared(image):
        bands.append(image.band("nir"))
        layers[4], layers[-1] = 4 * spectra.vegetation_index(image).clip(-0.5, 1) - 1, -1
    for layer, band in zip(layers, bands, strict=False):
        np.sqrt(np.fmax(band, 0, out=layer), out=layer)
    # Pure black is fill that nobody declared, and would distort the statistics beside it.
    pixels = _square_sums(np.sign(layers[0] + layers[1] + layers[2]))
    for layer in layers[: len(bands)]:
        _standardise(layer, pixels)
    np.copyto(layers, 0, where=is_missing)
    return layers


def visible_bands(image: Image) -> list[np.ndarray]:
    """Red, green and blue. A missing one is the mean of the others, or else of all bands."""
    found = {name: image.band(name) for name in _VISIBLE if name in image.names}
    if len(found) == len(_VISIBLE):
        return list(found.values())
    others = list(found.values()) or list(image.values)
    mean = spectra.weighted_sum(others, [1 / len(others)] * len(others))
    return [found.get(name, mean) for name in _VISIBLE]


def _standardise(layer: np.ndarray, pixels: np.ndarray) -> None:
    """Take off the local mean and divide by the local deviation, so that far land has no say."""
    count, total, squares = (
        gaussian(sums, _SIGMA_SQUARES)
        for sums in (pixels, _square_sums(layer), _square_sums(np.square(layer)))
    )
    mean = total / count.clip(1e-6)
    deviation = np.sqrt((squares / count.clip(1e-6) - mean**2).clip(0))
    gain = 1 / (deviation + _FAINTEST_CONTRAST * mean).clip(1e-12)
    rows, cols = mean.shape
    cells = Grid(1, 0, 0, rows * _SQUARE_CELLS, cols * _SQUARE_CELLS)
    both = rescaled(np.array([mean, gain]), Grid(_SQUARE_CELLS, 0, 0, rows, cols), cells)
    mean, gain = both.repeat(_CELL_PIXELS, axis=2)[:, :, None]
    by_cell_row = layer.reshape(cells.rows, _CELL_PIXELS, -1)
    by_cell_row -= mean
    by_cell_row *= gain
    layer.clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS, out=layer)


def _square_sums(layer: np.ndarray) -> np.ndarray:
    side = _SQUARE_CELLS * _CELL_PIXELS
    rows = layer.reshape(-1, side, layer.shape[1]).sum(axis=1)
    return rows.reshape(len(rows), -1, side).sum(axis=2)
