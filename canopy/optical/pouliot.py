"""The ways to choose the scale of detection that Pouliot and King (2005) compare."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from canopy.core.method import Curve, Scene
from canopy.core.options import merged, option
from canopy.core.raster import Raster
from canopy.core.trees import Treetops
from canopy.kernels.regions import distance_transform
from canopy.kernels.smoothing import inverse_distance, variable_gaussian
from canopy.kernels.transects import edge_distances
from canopy.optical.local_sizes import crown_diameter_m
from canopy.optical.maxima_method import MaximaMethod, Pixels, maxima_in_own_windows, pixel_option
from canopy.optical.unused_settings import warn_if_set
from canopy.segment import (
    crowns_from_labels,
    h_maxima,
    local_maxima,
    marker_raster,
    smooth,
    smoothing_reach_m,
)

_CURVE_POINTS = 20
# The paper's curves end at 4 pixels, for crowns of 9 to 17: at a quarter of the larger ones.
_CURVE_END_PX, _CURVE_END_DIAMETERS = 4, 0.24
# The first smoothing, and then the 2 pixels that were best on two of the paper's three sites.
_PUBLISHED_SIGMA_PX = math.hypot(1, 2)
# The paper warns that on coarse pixels its smoothing can remove trees, so those count as this.
_COARSEST_PAPER_PIXEL_M = 0.3
_DARKEST = np.float32(1e-6)


@dataclass(frozen=True, kw_only=True)
class _Gaussian(MaximaMethod):
    """The 3 by 3 maxima of a smoothed layer."""

    @abstractmethod
    def _sigma_m(self, pixel_m: float) -> float:
        """The smoothing that every pixel gets."""

    def _surface(self, pixels: Pixels) -> Raster:
        return smooth(pixels.light, self._sigma_m(pixels.light.grid.cell_m))

    def _treetops(self, surface: Raster, pixels: Pixels) -> Treetops:
        return local_maxima(surface, 0.0, pixels.trees)

    def _search_reach_m(self, pixel_m: float) -> float:
        return smoothing_reach_m(self._sigma_m(pixel_m), pixel_m) + pixel_m


@dataclass(frozen=True, kw_only=True)
class Smoothed(_Gaussian):
    """The baseline: one sigma everywhere, which calibration can sweep against a reference."""

    name = "smoothed"
    published = merged(MaximaMethod.published, {"method": {"sigma_m": "auto"}})

    sigma_m: float | None = option(
        0.75,
        "Gaussian smoothing; automatically the paper's, in pixels",
        low=0,
        high=10,
        search=(0.3, 0.5, 0.75, 1.0, 1.4, 2.0),
    )

    def _sigma_m(self, pixel_m: float) -> float:
        return _PUBLISHED_SIGMA_PX * pixel_m if self.sigma_m is None else self.sigma_m


@dataclass(frozen=True, kw_only=True)
class Lmsr(_Gaussian):
    """One sigma everywhere, read from the relation between smoothing and the number of maxima."""

    name = "lmsr"
    published = merged(
        MaximaMethod.published,
        {"method": {"noise_sigma_px": 1, "curve_end_px": _CURVE_END_PX}},
    )

    pixel_m: float = pixel_option(0.3, search=(0.2, 0.3, 0.5))
    sigma_m: float | None = option(None, "The whole smoothing, read from the curve", low=0, high=20)
    noise_sigma_px: float | None = option(
        None, "The first Gaussian smoothing; automatically 1, but at most 0.3 m", low=0, high=20
    )
    curve_end_px: float | None = option(
        None,
        "Where the curve ends; automatically as the paper, or at a quarter of a crown",
        low=0.1,
        high=50,
    )
    max_sigma_m: float = option(4.0, "The most smoothing that may be chosen", low=0.01, high=20)
    tolerance: float = option(
        0.06,
        "The largest residual from the tail's line, as a share of the curve's height",
        low=0,
        high=1,
        search=(0.03, 0.06, 0.1),
    )

    def curve(self, samples: Sequence[Scene]) -> Curve:
        return self._relation(self._with_layers(samples)._sampled(samples))

    def _with_scale(self, pixels: Sequence[Pixels]) -> Self:
        if self.sigma_m is None:
            return replace(self, sigma_m=self._relation(pixels).chosen_x)
        idle = ["noise_sigma_px", "curve_end_px", "max_sigma_m", "tolerance"]
        warn_if_set(self, idle, "to the trees once sigma_m is given")
        return self

    def _sigma_m(self, pixel_m: float) -> float:
        if self.sigma_m is None:
            raise ValueError("LMSR has not been fitted")
        return self.sigma_m

    def _relation(self, pixels: Sequence[Pixels]) -> Curve:
        pixel_m = pixels[0].light.grid.cell_m
        fine_m = min(pixel_m, _COARSEST_PAPER_PIXEL_M)
        noise_m = fine_m if self.noise_sigma_px is None else self.noise_sigma_px * pixel_m
        if self.curve_end_px is None:
            end_m = max(_CURVE_END_PX * fine_m, _CURVE_END_DIAMETERS * crown_diameter_m(pixels))
        else:
            end_m = self.curve_end_px * pixel_m
        # Ending at 4 pixels, these are the paper's steps: 0.1, 0.3 and so on.
        steps_m = end_m * (np.arange(_CURVE_POINTS) + 0.5) / _CURVE_POINTS
        sigmas_m = np.hypot(noise_m, steps_m).round(4)
        counts = np.array([_count_maxima(pixels, sigma_m) for sigma_m in sigmas_m])
        chosen_m = self.sigma_m
        if chosen_m is None:
            read_m = float(sigmas_m[start_of_straight_tail(counts, self.tolerance)])
            chosen_m = min(read_m, self.max_sigma_m)
        labels = "Maxima against smoothing (LMSR)", "Gaussian sigma (m)", "Local maxima"
        return Curve(*labels, tuple(sigmas_m.tolist()), tuple(counts.tolist()), chosen_m)


def _count_maxima(samples: Sequence[Pixels], sigma_m: float) -> int:
    return sum(
        len(local_maxima(smooth(light, sigma_m), 0.0, trees).rows) for light, trees in samples
    )


def start_of_straight_tail(counts: np.ndarray, tolerance: float) -> int:
    """Where the longest tail begins that a line fits, to within a share of the curve's height."""
    # Counts are whole numbers, so a residual of one says nothing.
    allowed = max(tolerance * np.ptp(counts), 1.0)
    for start in range(len(counts) - 3, -1, -1):
        tail = counts[start:]
        steps = np.arange(len(tail))
        residuals = tail - np.polyval(np.polyfit(steps, tail, 1), steps)
        if np.abs(residuals).max() > allowed:
            return start + 1
    return 0


@dataclass(frozen=True, kw_only=True)
class _Denoised(_Gaussian):
    """Starts from a layer that is smoothed just enough to remove noise."""

    noise_sigma_px: float = option(
        1.0, "The first Gaussian smoothing", low=0, high=20, search=(0.5, 1.0, 1.5, 2.0)
    )

    def _sigma_m(self, pixel_m: float) -> float:
        return self.noise_sigma_px * pixel_m


@dataclass(frozen=True, kw_only=True)
class _EdgeTransects(_Denoised):
    """Measures the crown around each maximum by the strongest edges along 36 transects."""

    transect_px: int = option(
        15, "The radius of the largest expected crown", low=6, high=100, search=(10, 15, 25)
    )
    min_r2: float = option(0.98, "Transects are cut until a quartic fits this well", low=0, high=1)

    def _radii_px(self, surface: Raster, pixels: Pixels) -> tuple[Treetops, np.ndarray]:
        peaks = local_maxima(surface, 0.0, pixels.trees)
        return peaks, edge_distances(surface.values, *peaks, self.transect_px, self.min_r2)

    def _search_reach_m(self, pixel_m: float) -> float:
        return super()._search_reach_m(pixel_m) + self.transect_px * pixel_m


@dataclass(frozen=True, kw_only=True)
class Lws(_EdgeTransects):
    """Local window size: a top is the highest pixel within its own crown's radius."""

    name = "lws"

    def _treetops(self, surface: Raster, pixels: Pixels) -> Treetops:
        peaks, radii_px = self._radii_px(surface, pixels)
        return maxima_in_own_windows(surface, peaks, radii_px, pixels.trees, "circle")


@dataclass(frozen=True, kw_only=True)
class Lsf(_EdgeTransects):
    """Local smoothing factor: each pixel is smoothed to suit the crowns around it."""

    name = "lsf"

    slope: float = option(
        0.3, "Sigma for each pixel of crown radius", low=0, high=2, search=(0.3, 0.45, 0.6, 0.8)
    )
    offset_px: float = option(-0.5, "Sigma for a crown of no size", low=-10, high=10)

    def _surface(self, pixels: Pixels) -> Raster:
        denoised = super()._surface(pixels)
        peaks, radii_px = self._radii_px(denoised, pixels)
        sigmas_px = np.full(denoised.grid.shape, np.nan, np.float32)
        sigmas_px[peaks] = self._local_sigma_px(radii_px)
        sigmas_px = inverse_distance(sigmas_px, self.transect_px)
        return denoised.with_values(variable_gaussian(denoised.values, sigmas_px))

    def _treetops(self, surface: Raster, pixels: Pixels) -> Treetops:
        # Smoothing stops a transect away from the first maxima, and that step has false peaks.
        first = local_maxima(super()._surface(pixels), 0.0, pixels.trees)
        apart_px = distance_transform(marker_raster(first, surface.grid).values == 0)
        near = apart_px <= self.transect_px - 2
        tops = super()._treetops(surface, pixels)
        return Treetops(tops.rows[near[tops]], tops.cols[near[tops]])

    def _local_sigma_px(self, radius_px: np.ndarray | int) -> np.ndarray:
        return np.maximum(self.slope * radius_px + self.offset_px, 0)

    def _search_reach_m(self, pixel_m: float) -> float:
        widest_m = float(self._local_sigma_px(self.transect_px)) * pixel_m
        spread_m = max(self.transect_px * pixel_m, smoothing_reach_m(widest_m, pixel_m))
        return super()._search_reach_m(pixel_m) + spread_m


@dataclass(frozen=True, kw_only=True)
class Pdm(_Denoised):
    """Post-detection merging: neighbours are one tree unless a deep enough valley parts them."""

    name = "pdm"

    pixel_m: float = pixel_option(0.4, search=(0.3, 0.4, 0.5, 0.8))
    merge_percent: float = option(
        6.0,
        "Merge where the saddle is within this percentage of the lower peak",
        low=0,
        high=99,
        search=(1.5, 3.0, 6.0, 12.0, 20.0),
    )

    def _treetops(self, surface: Raster, pixels: Pixels) -> Treetops:
        # Merging over the highest saddle first leaves the peaks that stand a given ratio above
        # their saddle. Those are the h-maxima of the logarithm, which need no iteration.
        logarithm = surface.with_values(np.log(np.maximum(surface.values, _DARKEST)))
        caps = h_maxima(logarithm, -math.log1p(-self.merge_percent / 100), pixels.trees)
        return crowns_from_labels(caps, surface).tops

    def _search_reach_m(self, pixel_m: float) -> float:
        # The way to a higher peak may cross a whole crown.
        return super()._search_reach_m(pixel_m) + 2 * self.crowns.max_radius_m
