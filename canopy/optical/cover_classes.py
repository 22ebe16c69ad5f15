"""An unsupervised classification of the image, with the classes picked that are trees.

Gougeon (1998) masks in this way, and has an analyst pick the classes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from canopy.core.options import Options
from canopy.core.raster import Image
from canopy.kernels.morphology import opening
from canopy.optical import spectra
from canopy.optical.map_blocks import Blocks
from canopy.segment import smooth, smoothing_reach_m

_CLASSES, _CLUSTERED_PIXELS = 16, 5000
_PIXEL_M = _SIGMA_M = 0.3
# Half the side of a square that no evenly lit crown fills.
_BACKGROUND_RADIUS_M = 5.0
# For pixels of up to 2 m. Interpolation adds one.
REACH_M = 2 * _BACKGROUND_RADIUS_M + smoothing_reach_m(_SIGMA_M, 2.0) + 2.0

# Differences that count alike in the clustering. The first two are also the least that is green.
_NDVI_UNIT, _EXCESS_GREEN_UNIT, _CONTRAST_UNIT = 0.25, 0.06, 0.15
_LEAST_CONTRAST, _LIT_SHARE_OF_BRIGHTEST = 0.03, 0.3
# Twice as bright as the background.
_PLAIN_CONTRAST = 1 / 3


@dataclass(frozen=True, kw_only=True)
class CoverClass(Options):
    """A class's centre and its share of the image. `plain` is a tree whatever the network says."""

    greenness: float
    contrast: float
    share: float
    cover: Literal["other", "tree", "plain"]


def find_classes(images: Sequence[Image]) -> tuple[CoverClass, ...]:
    """Cluster the pixels by k-means. Trees are the clusters that are lit, and green if any are."""
    from scipy.cluster.vq import kmeans, vq

    layers = zip(*map(_features, images), strict=True)
    greenness, contrast = (spectra.pooled(layer).astype(np.float64) for layer in layers)
    if not len(contrast):
        return ()
    units = np.array([_greenness_unit(images[0]), _CONTRAST_UNIT])
    pixels = (
        np.column_stack([greenness, contrast])[:: 1 + len(contrast) // _CLUSTERED_PIXELS] / units
    )
    centres = kmeans(pixels, min(_CLASSES, len(pixels)), iter=1, thresh=1e-3, seed=0)[0]
    shares = np.bincount(vq(pixels, centres)[0], minlength=len(centres)) / len(pixels)
    centres = centres * units
    lit = max(_LIT_SHARE_OF_BRIGHTEST * spectra.percentile(contrast, 95), _LEAST_CONTRAST)
    green = _least_greenness(greenness[contrast > lit], images[0])
    is_tree = (centres[:, 0] >= green) & (centres[:, 1] > lit)
    covers = np.where(is_tree, np.where(centres[:, 1] > _PLAIN_CONTRAST, "plain", "tree"), "other")
    rows = zip(centres.round(4), shares.round(4), covers.tolist(), strict=True)
    return tuple(
        CoverClass(greenness=centre[0], contrast=centre[1], share=share, cover=cover)
        for centre, share, cover in rows
    )


def cells_of(
    image: Image, classes: Sequence[CoverClass], is_wanted: Callable[[CoverClass], bool]
) -> np.ndarray:
    """The cells whose nearest class is a wanted one."""
    if not any(map(is_wanted, classes)):
        return np.zeros(image.grid.shape, np.bool_)
    (greenness, contrast), unit = _features(image), _greenness_unit(image)
    to_other, to_wanted = np.full((2, *contrast.shape), 1e6, np.float32)
    for known in classes:
        distance = ((greenness - known.greenness) / unit) ** 2
        distance += ((contrast - known.contrast) / _CONTRAST_UNIT) ** 2
        nearest = to_wanted if is_wanted(known) else to_other
        np.fmin(nearest, distance, out=nearest)
    return Blocks.of_about(_PIXEL_M, image.grid).enlarged(to_other - to_wanted) > 0


def _features(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """Greenness, and the Michelson contrast of brightness with the background around it."""
    blocks = Blocks.of_about(_PIXEL_M, image.grid)
    light = smooth(blocks.means(spectra.intensity(image)), _SIGMA_M)
    background = opening(light.values, _BACKGROUND_RADIUS_M / light.grid.cell_m)
    contrast = (light.values - background) / np.maximum(light.values + background, spectra.DARKEST)
    if not spectra.has_colour(image):
        return 0 * contrast, contrast
    return smooth(blocks.means(spectra.vegetation_index(image)), _SIGMA_M).values, contrast


def _greenness_unit(image: Image) -> float:
    return _NDVI_UNIT if spectra.has_infrared(image) else _EXCESS_GREEN_UNIT


def _least_greenness(lit: np.ndarray, image: Image) -> float:
    """Dull crowns are hardly green, so colour counts only where lit pixels are of two kinds."""
    cut, unit = spectra.otsu_threshold(lit), _greenness_unit(image)
    greener, others = lit[lit > cut], lit[lit <= cut]
    is_parted = len(greener) and greener.mean() - others.mean() >= unit
    no_plant = 0.0 if spectra.has_infrared(image) else -np.inf
    return max(min(cut, unit), no_plant) if is_parted else no_plant
