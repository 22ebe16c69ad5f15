"""Brightness and greenness of any set of bands, and statistics of sample windows."""

from collections.abc import Iterable

import numpy as np

from canopy.core.errors import InputError, warn
from canopy.core.raster import Image

_SAMPLE_CELLS = 60_000
DARKEST = np.float32(1e-4)


def weighted_sum(layers: Iterable[np.ndarray], weights: Iterable[float]) -> np.ndarray:
    """Term by term: a matrix product may round differently for another size of tile."""
    terms = (np.float32(weight) * layer for layer, weight in zip(layers, weights, strict=True))
    total = next(terms)
    for term in terms:
        total += term
    return total


def band_mean(image: Image) -> np.ndarray:
    """The mean of all bands: the simulated panchromatic image of Wulder et al. (2002)."""
    return weighted_sum(image.values, [1 / len(image.bands)] * len(image.bands))


def intensity(image: Image) -> np.ndarray:
    """The I of an IHS transform, of the colour-infrared or else the true-colour composite."""
    for names in (("nir", "red", "green"), ("red", "green", "blue")):
        if set(names) <= set(image.names):
            return weighted_sum(map(image.band, names), [1 / 3] * 3)
    return band_mean(image)


def has_infrared(image: Image) -> bool:
    return {"nir", "red"} <= set(image.names)


def has_colour(image: Image) -> bool:
    """Whether the bands give a vegetation index."""
    return has_infrared(image) or {"red", "green", "blue"} <= set(image.names)


def vegetation_index(image: Image) -> np.ndarray:
    """NDVI, or without near infrared the excess green (2G - R - B) / (R + G + B)."""
    if not has_colour(image):
        raise InputError(
            f"A vegetation index needs nir and red, or red, green and blue, but the image has "
            f"{', '.join(image.names)}. Name its bands with --bands, such as --bands nir,red,green."
        )
    red = image.band("red")
    if has_infrared(image):
        return (image.band("nir") - red) / np.maximum(image.band("nir") + red, DARKEST)
    green, blue = image.band("green"), image.band("blue")
    return (2 * green - red - blue) / np.maximum(red + green + blue, DARKEST)


def pooled(layers: Iterable[np.ndarray]) -> np.ndarray:
    """An even sample of the finite values of several arrays."""
    values = np.concatenate([np.empty(0, np.float32), *(a[np.isfinite(a)] for a in layers)])
    return values[:: 1 + len(values) // _SAMPLE_CELLS]


def percentile(values: np.ndarray, percent: float) -> float:
    """As numpy's, but 0 for no values."""
    return float(np.percentile(values, percent)) if len(values) else 0.0


def warn_if_above_all(name: str, threshold: float | None, values: np.ndarray) -> None:
    """A threshold read off the file's own numbers would silently leave no tree."""
    if threshold is not None and len(values) and threshold > values.max():
        warn(
            f"{name} is {threshold:g}, but no sampled value is above {values.max():.3g}. "
            "Brightness runs from about 0 to 1, whatever the file's own scale."
        )


def otsu_threshold(values: np.ndarray) -> float:
    """The cut that maximises the variance between the two sides (Otsu 1979); 0 for no values."""
    from skimage.filters import threshold_otsu

    if not len(values):
        return 0.0
    clipped = values.astype(np.float64).clip(*np.percentile(values, [0.5, 99.5]))
    levels, counts = np.unique(clipped, return_counts=True)
    # With each value its own bin, the cut can go midway between the two sides.
    below = np.searchsorted(levels, threshold_otsu(hist=(counts, levels))) if len(levels) > 1 else 0
    return float(levels[below : below + 2].mean())
