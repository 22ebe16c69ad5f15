"""The local-maximum filters of Wulder, Niemann and Goodenough (2002)."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from canopy.core.errors import InputError
from canopy.core.options import merged, option
from canopy.core.raster import Raster
from canopy.core.trees import Treetops
from canopy.kernels.transects import semivariance_ranges, slope_breaks
from canopy.optical.maxima_method import (
    GetisStatistic,
    MaximaMethod,
    Pixels,
    maxima_in_own_windows,
    pixel_option,
)
from canopy.optical.spectra import Illumination
from canopy.optical.unused_settings import warn_if_set
from canopy.segment import local_maxima

# Gives the paper's benchmark of 3 by 3 pixels at its pixel size of 1 m.
_WINDOW_M = 3.5


@dataclass(frozen=True, kw_only=True)
class _SquareWindows(MaximaMethod):
    """The maxima of square windows, by default on the paper's simulated panchromatic image."""

    illumination: Illumination = option(
        Illumination(kind="mean"), "The layer in which treetops are bright"
    )

    def _treetops(self, surface: Raster, pixels: Pixels) -> Treetops:
        peaks = local_maxima(surface, 0.0, pixels.trees)
        sides = self._sides_px(pixels.light, peaks)
        return maxima_in_own_windows(surface, peaks, sides / 2, pixels.trees, "square")

    @abstractmethod
    def _sides_px(self, light: Raster, peaks: Treetops) -> np.ndarray:
        """The side of each peak's window, which acts as the nearest odd number from 3 up."""


@dataclass(frozen=True, kw_only=True)
class FixedWindow(_SquareWindows):
    """A top is the brightest pixel in a window of one size."""

    name = "fixed"
    published = merged(MaximaMethod.published, {"method": {"window_px": 3}})

    window_px: int | None = option(
        None,
        "The window's side, an odd number; automatically the nearest to 3.5 m",
        low=3,
        high=999,
        search=(3, 5, 7, 9),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.window_px is not None and self.window_px % 2 == 0:
            raise InputError(f"window_px is {self.window_px}. Give an odd number, such as 3 or 5.")

    def _with_scale(self, pixels: Sequence[Pixels]) -> Self:
        return replace(self, window_px=self._side_px(pixels[0].light.grid.cell_m))

    def _side_px(self, pixel_m: float) -> int:
        return self.window_px or max(3, 2 * int(_WINDOW_M / pixel_m / 2) + 1)

    def _sides_px(self, light: Raster, peaks: Treetops) -> np.ndarray:
        return np.full(len(peaks.rows), self._side_px(light.grid.cell_m))

    def _search_reach_m(self, pixel_m: float) -> float:
        return self._side_px(pixel_m) / 2 * pixel_m


@dataclass(frozen=True, kw_only=True)
class _TransectWindows(_SquareWindows):
    """Each window is sized by the mean of a length measured in eight directions."""

    pixel_m: float = pixel_option(1.2, search=(0.5, 0.8, 1.2))
    transect_px: int = option(12, "The length of each transect", low=4, high=200)
    window_scale: float | None = option(
        None,
        "Widens or narrows every window; automatically as the paper: 1, or 0.5 for slope breaks",
        low=0,
        high=10,
        search=(0.5, 0.75, 1.0, 1.5, 2.0),
    )

    def _sides_px(self, light: Raster, peaks: Treetops) -> np.ndarray:
        return self._scaled_sides_px(self.name, light, peaks)

    def _scaled_sides_px(self, kind: str, light: Raster, peaks: Treetops) -> np.ndarray:
        if kind == "semivariance":
            scale = 1.0 if self.window_scale is None else self.window_scale
            return scale * semivariance_ranges(light.values, *peaks, self.transect_px)
        # At a scale of 1 the window reaches the slope break on each side. The paper's is as wide
        # as one side.
        scale = 0.5 if self.window_scale is None else self.window_scale
        return scale * 2 * slope_breaks(light.values, *peaks, self.transect_px)

    def _search_reach_m(self, pixel_m: float) -> float:
        return max(1, self.window_scale or 1) * self.transect_px * pixel_m


@dataclass(frozen=True, kw_only=True)
class SemivarianceWindows(_TransectWindows):
    """Windows follow the range of the semivariogram."""

    name = "semivariance"


@dataclass(frozen=True, kw_only=True)
class SlopeBreaks(_TransectWindows):
    """Windows follow the number of pixels over which brightness keeps falling."""

    name = "slope-breaks"


@dataclass(frozen=True, kw_only=True)
class GetisMaxima(FixedWindow, _TransectWindows):
    """Tops are the positive maxima of Gi*, in windows of any of the three kinds."""

    name = "getis"

    windows: Literal["fixed", "semivariance", "slope-breaks"] = option(
        "fixed", "What sizes the windows", search=("fixed", "semivariance", "slope-breaks")
    )
    getis: GetisStatistic = option(GetisStatistic(), "What Gi* is measured against")

    def _with_scale(self, pixels: Sequence[Pixels]) -> Self:
        method = replace(self, getis=self.getis.fitted(sample.light for sample in pixels))
        if self.false_tops.getis == self.getis:
            warn_if_set(self.false_tops, ["by_getis"], "among maxima of Gi*", "false_tops.")
        if self.windows != "fixed":
            warn_if_set(self, ["window_px"], f"while windows is {self.windows}")
            return method
        warn_if_set(self, ["transect_px", "window_scale"], "while windows is fixed")
        return FixedWindow._with_scale(method, pixels)

    def _treetops(self, surface: Raster, pixels: Pixels) -> Treetops:
        statistic = self.getis.of(surface)
        clusters = pixels._replace(trees=pixels.trees & (statistic.values > 0))
        return super()._treetops(statistic, clusters)

    def _sides_px(self, light: Raster, peaks: Treetops) -> np.ndarray:
        if self.windows == "fixed":
            return super()._sides_px(light, peaks)
        return self._scaled_sides_px(self.windows, light, peaks)

    def _search_reach_m(self, pixel_m: float) -> float:
        kind = FixedWindow if self.windows == "fixed" else _TransectWindows
        return kind._search_reach_m(self, pixel_m) + pixel_m
