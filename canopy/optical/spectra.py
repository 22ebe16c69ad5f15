"""Brightness and greenness of any set of bands, and the layer in which treetops are sought."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from canopy.core.errors import InputError, warn
from canopy.core.method import Scene
from canopy.core.options import Options, option
from canopy.core.raster import Image, Raster
from canopy.kernels.morphology import erosion

_SAMPLE_CELLS = 60_000
DARKEST = np.float32(1e-4)

Kind = Literal["band", "mean", "component", "intensity", "vegetation"]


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


@dataclass(frozen=True, kw_only=True)
class Illumination(Options):
    """A band, the band mean, the first principal component, intensity or a vegetation index."""

    kind: Kind = option("band", "The layer in which treetops are bright")
    band: str | None = option(
        None, "The band to use; automatically nir, else green, else the first"
    )
    weights: tuple[float, ...] | None = option(None, "Each band's weight in the first component")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, kind in (("band", "band"), ("weights", "component")):
            if getattr(self, name) is not None and self.kind != kind:
                raise InputError(
                    f"illumination.{name} does nothing while illumination.kind is '{self.kind}'. "
                    f"Set illumination.kind={kind} too, or leave {name} out."
                )

    def fitted(self, samples: Sequence[Scene]) -> Self:
        """A copy with the band or the principal component chosen."""
        images = [sample.image for sample in samples if sample.image is not None]
        if images and self.kind == "band":
            return replace(self, band=self._band_of(images[0]))
        if images and self.kind == "component" and self.weights is None:
            return replace(self, weights=_first_component(images))
        return self

    def surface(self, scene: Scene) -> Raster:
        """The illumination image, or the CHM of a scene that has no image."""
        if scene.image is not None:
            return Raster(self._values(scene.image), scene.grid)
        if scene.chm is None:
            raise ValueError("a scene needs a CHM or an image")
        return scene.chm

    def _values(self, image: Image) -> np.ndarray:
        if self.kind == "band":
            return image.band(self._band_of(image))
        if self.kind == "mean":
            return band_mean(image)
        if self.kind == "intensity":
            return intensity(image)
        if self.kind == "vegetation":
            return vegetation_index(image)
        if self.weights is None or len(self.weights) != len(image.bands):
            raise InputError(
                f"The image has {len(image.bands)} bands. Give as many illumination weights, "
                "or fit them by leaving them at 'auto'."
            )
        return weighted_sum(image.values, self.weights)

    def _band_of(self, image: Image) -> str:
        preferred = (name for name in ("nir", "green") if name in image.names)
        return self.band or next(preferred, image.names[0])


def stand_out(
    smoothed: Raster, tops: tuple[np.ndarray, np.ndarray], radius_m: float, min_contrast: float
) -> np.ndarray:
    """Whether each top is clearly above the darkest cell near it: noise has maxima too."""
    if not min_contrast:
        return np.ones(len(tops[0]), np.bool_)
    darkest = erosion(smoothed.values, radius_m / smoothed.grid.cell_m)[tops]
    return smoothed.values[tops] - darkest > min_contrast * np.abs(darkest)


def _first_component(images: Sequence[Image]) -> tuple[float, ...]:
    """The axis of greatest variance, turned to point from dark to bright."""
    count = len(images[0].bands)
    pixels = np.array([pooled(image.values[b] for image in images) for b in range(count)])
    if pixels.shape[1] < 2:
        return (count**-0.5,) * count
    axis = np.linalg.eigh(np.atleast_2d(np.cov(pixels))).eigenvectors[:, -1]
    return tuple(axis if axis @ pixels.mean(axis=1) >= 0 else -axis)
