"""Faults that real images have, as functions of 8-bit red, green and blue."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
from rasterio.enums import Resampling
from scipy.ndimage import gaussian_filter

Degradation = Callable[[np.ndarray], np.ndarray]


def _by_band(*values: float) -> np.ndarray:
    return np.reshape(values, (3, 1, 1))


DEGRADATIONS: dict[str, Degradation] = {
    "Red and blue swapped": lambda rgb: rgb[::-1],
    "Grey": lambda rgb: rgb.mean(axis=0) + 0 * rgb,
    "Hazy": lambda rgb: 0.4 * rgb + _by_band(130, 135, 150),
    "Over-exposed": lambda rgb: (1.7 * rgb).clip(0, 254),
    "Autumn": lambda rgb: rgb[[1, 0, 2]] * _by_band(1, 0.95, 0.8),
    "Soft focus": lambda rgb: gaussian_filter(rgb, (0, 2.5, 2.5)),
}
SEVERE_DEGRADATIONS: dict[str, Degradation] = {
    "Blurred": lambda rgb: gaussian_filter(rgb, (0, 5, 5)),
    "Much blurred": lambda rgb: gaussian_filter(rgb, (0, 9, 9)),
    "Noisy": lambda rgb: np.random.default_rng(0).normal(rgb, 45),
    "Nearly black": lambda rgb: np.random.default_rng(0).normal(0.04 * rgb, 1),
    "Burnt out": lambda rgb: (2.8 * rgb).clip(0, 254),
}
FUSION_FAULTS: dict[str, Degradation] = {
    "Clouded": lambda rgb: np.random.default_rng(0).normal(240, 3, rgb.shape),
    "Of another place": lambda rgb: rgb[:, ::-1, ::-1],
}


def write_degraded(
    source: Path,
    change: Degradation,
    target: Path,
    pixel_m: float | None = None,
    bands: tuple[int, int, int] = (1, 2, 3),
) -> Path:
    """Three bands without their names, changed, and averaged onto any pixels that are coarser."""
    with rasterio.open(source) as file:
        shrink = max((pixel_m or 0) / file.res[0], 1)
        height, width = (round(side / shrink) for side in file.shape)
        values = file.read(bands, out_shape=(height, width), resampling=Resampling.average)
        scale = rasterio.Affine.scale(file.width / width, file.height / height)
        place = {"crs": file.crs, "transform": file.transform * scale}
    with rasterio.open(target, "w", "GTiff", width, height, 3, dtype="uint8", **place) as file:
        file.write(change(values.astype(float)).clip(0, 255).round().astype(np.uint8))
    return target
