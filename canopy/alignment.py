"""The shift between an image and the heights under it.

High canopy is brighter and greener than the gaps beside it, and casts shadows. The shift is the
one at which the fine detail of the image correlates best with that of these three predictions.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from canopy.core.method import Scene
from canopy.core.raster import Image, Raster
from canopy.kernels.smoothing import gaussian
from canopy.optical import spectra

MAX_SHIFT_M = 15.0
LEAST_SHIFT_M = 0.5
LEAST_SUPPORT = 5.0
_STRONGEST_RIVAL = 0.75
_DETAIL_M = 1.0
_LEAST_DETAIL_CELLS = 2
_LEAST_CONTRAST = 1e-5
_CLIP_SIGMAS = 3
_WINDOW_CELLS = 400
_SIGHTINGS_M = np.array([0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20])
_PENUMBRA_M = 1.5
_SUNS_DEG = tuple(product(range(0, 360, 45), (35, 55)))


class Shift(NamedTuple):
    """How far to move the image onto the heights, and whether to do so.

    `support` is how much better it then fits than unmoved, in standard deviations of chance.
    """

    east_m: float
    north_m: float
    support: float
    applied: bool


def estimate_shift(samples: Sequence[Scene]) -> Shift:
    """One shift for sample windows of one cell size, applied only if clear and worth making."""
    pairs = [(s.chm, s.image) for s in samples if s.chm is not None and s.image is not None]
    if not pairs:
        return Shift(0.0, 0.0, 0.0, False)
    cell_m = pairs[0][0].grid.cell_m
    reach = math.ceil(MAX_SHIFT_M / cell_m) + 1
    scores = _match_scores(pairs, reach)
    row, col = divmod(int(scores.argmax()), len(scores))
    if not (0 < row < 2 * reach and 0 < col < 2 * reach):
        return Shift(0.0, 0.0, 0.0, False)
    east_m = (col - reach + _vertex(*scores[row, col - 1 : col + 2])) * cell_m
    north_m = (reach - row - _vertex(*scores[row - 1 : row + 2, col])) * cell_m
    support = float(scores[row, col] - max(scores[reach, reach], 0))
    applied = (
        support >= LEAST_SUPPORT
        and math.hypot(east_m, north_m) >= max(LEAST_SHIFT_M, cell_m)
        and _stands_alone(scores, cell_m)
    )
    return Shift(round(east_m, 2), round(north_m, 2), round(support, 1), applied)


def _match_scores(pairs: Sequence[tuple[Raster, Image]], reach: int) -> np.ndarray:
    """The fit of each move south and east, in standard deviations, under the sun that fits best."""
    sums = np.zeros((len(_SUNS_DEG), 2 * reach + 1, 2 * reach + 1))
    variances = np.zeros(len(_SUNS_DEG))
    for chm, image in pairs:
        for sun, (correlation, variance) in enumerate(_correlations(chm, image, reach)):
            sums[sun] += correlation
            variances[sun] += variance
    best = sums.max(axis=(1, 2)).argmax()
    return sums[best] / (math.sqrt(variances[best]) or 1)


def _correlations(chm: Raster, image: Image, reach: int) -> Iterator[tuple[np.ndarray, float]]:
    """For each sun, the correlation at each move, and its variance for unrelated layers."""
    rows, cols = (min(side, _WINDOW_CELLS) for side in chm.grid.shape)
    grid = chm.grid.window((chm.grid.rows - rows) // 2, (chm.grid.cols - cols) // 2, rows, cols)
    image = Image(image.values[:, *grid.slices_in(image.grid)], grid, image.bands)
    chm = chm.on(grid)
    shared = np.isfinite(chm.values) & np.isfinite(image.values[0])
    if not shared.any():
        return
    shape = [fft.next_fast_len(side + reach, real=True) for side in grid.shape]
    moves = np.ix_(*(np.arange(-reach, reach + 1) % side for side in shape))

    def spectrum(layer: np.ndarray) -> np.ndarray:
        return fft.rfft2(_detail(np.where(shared, layer, np.nan), grid.cell_m), shape)

    brightness = spectrum(np.sqrt(spectra.intensity(image).clip(0))).conj()
    greenness = spectrum(spectra.vegetation_index(image)).conj() if spectra.has_colour(image) else 0
    canopy = spectrum(np.sqrt(chm.values.clip(0))) * (brightness + greenness)
    for sun in _SUNS_DEG:
        correlation = fft.irfft2(canopy + spectrum(sunlit(chm, *sun)) * brightness, shape)
        # The scatter over all moves allows for the likeness of neighbouring cells.
        yield correlation[moves], np.square(correlation, dtype=np.float64).sum() / shared.sum()


def _detail(layer: np.ndarray, cell_m: float) -> np.ndarray:
    """The layer less its local mean, in its own standard deviations, with 0 for no data."""
    detail = np.nan_to_num(layer - gaussian(layer, _detail_cells(cell_m)))
    contrast = detail.std()
    if contrast < _LEAST_CONTRAST:
        return np.zeros_like(detail)
    return np.clip(detail / contrast, -_CLIP_SIGMAS, _CLIP_SIGMAS)


def _detail_cells(cell_m: float) -> int:
    return max(round(_DETAIL_M / cell_m), _LEAST_DETAIL_CELLS)


def _vertex(before: float, peak: float, after: float) -> float:
    """Where the parabola through three evenly spaced values peaks, from the middle one."""
    return float((before - after) / (2 * (before - 2 * peak + after)))


def _stands_alone(scores: np.ndarray, cell_m: float) -> bool:
    """Whether no other peak comes close, as where flight lines disagree or trees stand in rows."""
    peaks = scores == ndimage.maximum_filter(scores, 2 * _detail_cells(cell_m) + 1)
    return bool((scores[peaks] > _STRONGEST_RIVAL * scores.max()).sum() == 1)


def sunlit(chm: Raster, azimuth_deg: float, elevation_deg: float) -> np.ndarray:
    """From -1 in deep shadow to 1 in full sun. The azimuth runs clockwise from north.

    The ground is taken as level, and as bare where there are no heights.
    """
    azimuth, rise = np.radians(azimuth_deg), np.tan(np.radians(elevation_deg))
    cell_m, (rows, cols) = chm.grid.cell_m, chm.grid.shape
    distances = np.maximum(_SIGHTINGS_M / cell_m, 1)
    steps = np.outer(distances, [-np.cos(azimuth), np.sin(azimuth)]).round().astype(np.int64)
    margin = abs(steps).max()
    around = np.pad(np.nan_to_num(chm.values), margin)
    shadow_top = np.full((rows, cols), -np.inf, np.float32)
    for south, east in np.unique(steps, axis=0):
        obstacle = around[margin + south :, margin + east :][:rows, :cols]
        fall_m = np.float32(np.hypot(south, east) * cell_m * rise)
        np.maximum(shadow_top, obstacle - fall_m, out=shadow_top)
    return np.tanh((chm.values - shadow_top) / _PENUMBRA_M)
