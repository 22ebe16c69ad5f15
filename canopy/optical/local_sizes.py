"""Crown size, for the survey and from place to place, and the smoothing that follows it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from canopy.core.raster import Raster
from canopy.optical.map_blocks import Blocks
from canopy.optical.spectra import pooled
from canopy.segment import smooth

# Local crown size stays within this factor of the survey's, either way.
SIZE_RANGE = 1.5
_SIGMAS_M = 0.2 * 2 ** (np.arange(10) / 2)
_DIAMETER_SIGMAS = 3.4
# Where no scale stands out, the estimate leans to the usual size: a log-normal prior.
_USUAL_DIAMETER_M = 4.5
_USUAL_SPREAD = 0.7
# Foliage and branches add contrast at fine scales, which this tilt discounts.
_TILT = 0.15
_SHARPNESS = 10
_SIZE_PER_GRAIN = 1.0
_POOLING_DIAMETERS = 0.8


def crown_diameter_m(samples: Sequence[tuple[Raster, np.ndarray]]) -> float:
    """Typical crown size, from the scale at which the tree cells of the samples vary most."""
    if not any(trees.any() for _, trees in samples):
        return _USUAL_DIAMETER_M
    cell_m = samples[0][0].grid.cell_m
    sigmas = _SIGMAS_M[min(cell_m / 2, _SIGMAS_M[-2]) <= _SIGMAS_M]
    contrast = sum(_contrast_by_scale(light, trees, sigmas) for light, trees in samples)
    contrast = contrast * sigmas[:-1] ** _TILT
    if not contrast.max() > 0:
        return _USUAL_DIAMETER_M
    log_ratios = np.log(_DIAMETER_SIGMAS * sigmas[:-1] / _USUAL_DIAMETER_M)
    prior = np.exp(-0.5 * (log_ratios / _USUAL_SPREAD) ** 2)
    weights = prior * (contrast / contrast.max()) ** _SHARPNESS
    return _USUAL_DIAMETER_M * math.exp(np.average(log_ratios, weights=weights))


def darkened(light: Raster, trees: np.ndarray, shade: float) -> Raster:
    """Put what is not tree in the shade, so that smoothing spreads no bright road into a crown."""
    values = np.minimum(light.values, np.float32(shade))
    np.copyto(values, light.values, where=trees)
    return light.with_values(values)


def window_sums(values: np.ndarray, side_cells: int) -> tuple[np.ndarray, np.ndarray]:
    """The sum and the number of the valid cells in a square around each valid cell."""
    from scipy.ndimage import correlate

    valid, square = ~np.isnan(values), np.ones((side_cells, side_cells))
    layers = np.nan_to_num(values), valid.astype(np.float32)
    sums, counts = (correlate(layer, square, mode="constant") for layer in layers)
    return sums, np.where(valid, counts, np.nan)


def averaged(light: Raster, side_cells: int) -> Raster:
    return light.with_values(np.divide(*window_sums(light.values, side_cells)))


def usual_grain(samples: Sequence[Raster], diameter_m: float) -> float:
    """The median `_grain` of the samples, which belongs to crowns of the typical size."""
    grains = pooled(_grain(light, diameter_m) for light in samples)
    return max(float(np.median(grains)), 1.0) if len(grains) else 1.0


@dataclass(frozen=True, eq=False)
class LocalSizes:
    """Crown size by block, from -1 (`SIZE_RANGE` times smaller than typical) to 1 (larger)."""

    relative: np.ndarray
    blocks: Blocks
    typical_m: float

    @classmethod
    def of(cls, light: Raster, typical_m: float, typical_grain: float) -> Self:
        blocks = Blocks.of_about(typical_m, light.grid)
        ratio = _grain(light, typical_m) / np.float32(typical_grain)
        relative = np.log(np.maximum(ratio, 1e-3)) * (_SIZE_PER_GRAIN / math.log(SIZE_RANGE))
        return cls(np.nan_to_num(relative).clip(-1, 1), blocks, typical_m)

    def diameters_m(self) -> np.ndarray:
        return self.typical_m * SIZE_RANGE**self.relative

    def smooth(self, light: Raster, typical_sigma_m: float) -> Raster:
        """Blend less smoothing where crowns are small with more where they are large."""
        fine = smooth(light, typical_sigma_m / SIZE_RANGE).values
        blend = smooth(light, typical_sigma_m * SIZE_RANGE).values
        blend -= fine
        blend *= self.blocks.enlarged((self.relative + 1) / 2)
        blend += fine
        return light.with_values(blend)


def _contrast_by_scale(light: Raster, trees: np.ndarray, sigmas_m: np.ndarray) -> np.ndarray:
    """The summed difference between each smoothing and the next."""
    if trees.any():
        light = darkened(light, trees, np.nanpercentile(light.values[trees], 1))
    blocks = Blocks.of_about(sigmas_m[0], light.grid)
    light, trees = blocks.means(light.values), blocks.majority(trees)
    levels = (smooth(light, sigma_m).values[trees] for sigma_m in sigmas_m)
    return np.array([np.nansum(np.abs(fine - coarse)) for fine, coarse in pairwise(levels)])


def _grain(light: Raster, diameter_m: float) -> np.ndarray:
    """The variogram's rise from a quarter of a crown to a whole one: more for larger crowns."""
    blocks = Blocks.of_about(diameter_m, light.grid)
    lag = max(1, round(diameter_m / 4 / light.grid.cell_m))
    near, far = (
        smooth(blocks.contrasts(light.values, cells), _POOLING_DIAMETERS * diameter_m).values
        for cells in (lag, 4 * lag)
    )
    return far / np.where(near > 0, near, np.nan)
