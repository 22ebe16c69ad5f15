"""What every local-maximum method does before and after it picks its treetops.

The two filters for false treetops are those of Wulder, Niemann and Goodenough (2002).
"""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np

from canopy.core.method import Method, Scene
from canopy.core.options import Options, option
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.kernels.crown_following import fill_enclosed
from canopy.kernels.morphology import dilation, erosion
from canopy.optical.local_sizes import window_sums
from canopy.optical.map_blocks import Blocks
from canopy.optical.spectra import Illumination, percentile, pooled, stand_out, warn_if_above_all
from canopy.optical.tree_mask import TreeMask
from canopy.optical.unused_settings import (
    warn_if_finer_than_data,
    warn_if_most_dropped,
    warn_if_set,
)
from canopy.segment import (
    crowns_from_labels,
    drop_small,
    grow_crowns,
    local_maxima,
    marker_raster,
    smooth,
    smoothing_reach_m,
    split_by_shape,
    trim_far,
    trim_low,
)

# Outlines are drawn on cells no finer than this share of the pixels that are searched.
_FINEST_CELL_PIXELS = 0.25
_MIN_AREA_M2, _MIN_AREA_PIXELS = 2.0, 8
_CONTRAST_RADIUS_M = 10.0


@dataclass(frozen=True, kw_only=True)
class CrownGrowth(Options):
    """Flood the surface from each top, then cut the crowns back."""

    markers: Literal["tops", "distance"] = option(
        "tops",
        "With distance, the crowns are flooded again from the peaks of their distance transform",
        search=("tops", "distance"),
    )
    depth_m: float = option(
        0.5, "How much an outline must narrow to get a distance marker", low=0, high=20
    )
    trim_fraction: float = option(
        0.4, "Drop crown cells under this share of the top", low=0, high=1, search=(0.0, 0.4, 0.55)
    )
    max_radius_m: float = option(10.0, "No crown reaches further from its top", low=0.1, high=100)
    min_area_m2: float | None = option(
        None,
        "Smaller crowns are dropped; automatically 2, or less for pixels under 0.5 m",
        low=0,
        search=(0.0, 2.0, 4.0),
    )
    max_hole_m: float = option(1.5, "Specks of shade up to this wide are filled", low=0, high=10)

    @property
    def reach_m(self) -> float:
        # A crown's rim can be contested by a top as far again beyond it.
        return (3 if self.markers == "distance" else 2) * self.max_radius_m + self.max_hole_m

    def fitted(self, pixel_m: float) -> Self:
        if self.markers == "tops":
            warn_if_set(self, ["depth_m"], "unless crowns.markers is distance", "crowns.")
        if self.min_area_m2 is not None:
            return self
        return replace(self, min_area_m2=round(min(_MIN_AREA_M2, _MIN_AREA_PIXELS * pixel_m**2), 6))

    def from_given(self, surface: Raster, tops: Treetops) -> Crowns:
        """Exactly one crown a top."""
        crowns = grow_crowns(surface, tops, max_radius_m=self.max_radius_m)
        return trim_low(crowns, surface, self.trim_fraction) if self.trim_fraction else crowns

    def from_found(self, surface: Raster, tops: Treetops) -> Crowns:
        """As `from_given`, but crowns may be split by their shape."""
        crowns = self.from_given(surface, tops)
        if self.markers == "distance":
            labels = split_by_shape(crowns.labels, self.depth_m)
            crowns = trim_far(crowns_from_labels(labels, surface), self.max_radius_m)
        return crowns

    def without_holes(self, crowns: Crowns, scene: Scene) -> Crowns:
        """Give each crown the specks of shade that it encloses, where the scene allows a tree."""
        labels = crowns.labels.values
        filled = labels.copy()
        fill_enclosed(filled, round(self.max_hole_m / scene.grid.cell_m))
        filled = np.where(scene.eligible(), filled, labels)
        return replace(crowns, labels=Raster(filled, scene.grid))


@dataclass(frozen=True, kw_only=True)
class GetisStatistic(Options):
    """Gi* in a 3 by 3 window, against the mean and deviation of the whole survey."""

    mean: float | None = option(None, "The mean of the illumination image")
    deviation: float | None = option(None, "Its standard deviation", low=1e-6)

    def fitted(self, samples: Iterable[Raster]) -> Self:
        values = pooled(light.values for light in samples).astype(np.float64)
        mean, deviation = (values.mean(), values.std()) if len(values) else (0.0, 0.0)
        return replace(
            self,
            mean=float(mean) if self.mean is None else self.mean,
            deviation=self.deviation or max(float(deviation), 1e-6),
        )

    def of(self, light: Raster) -> Raster:
        """(sum - W * mean) / (deviation * sqrt(W)), over the W pixels of the window with data.

        The full statistic's factor sqrt((n - W) / (n - 1)) is 1 for a survey of many pixels.
        """
        if self.mean is None or self.deviation is None:
            raise ValueError("Gi* has not been fitted")
        excess, counts = window_sums(light.values - np.float32(self.mean), 3)
        return light.with_values(excess / (np.float32(self.deviation) * np.sqrt(counts)))


@dataclass(frozen=True, kw_only=True)
class FalseTops(Options):
    """Drop the tops that are both dim and flat, those in dark clusters, or both."""

    by_value: bool = option(
        False, "Drop tops under both min_value and min_range", search=(False, True)
    )
    min_value: float | None = option(None, "Automatically the median of the tree pixels")
    min_range: float | None = option(
        None, "Highest less lowest value of 3 by 3 pixels; automatically the median", low=0
    )
    by_getis: bool = option(False, "Drop tops whose Gi* is not above zero", search=(False, True))
    getis: GetisStatistic = option(GetisStatistic(), "What Gi* is measured against")

    def fitted(self, samples: Sequence[tuple[Raster, np.ndarray]]) -> Self:
        """A copy with the thresholds of the filters in use chosen, from (layer, tree pixels)."""
        filters = self
        if self.by_getis:
            filters = replace(filters, getis=self.getis.fitted(light for light, _ in samples))
        else:
            warn_if_set(self, ["getis"], "unless false_tops.by_getis is true", "false_tops.")
        if self.by_value:
            values = pooled(light.values[trees] for light, trees in samples)
            ranges = pooled(_local_range(light)[trees] for light, trees in samples)
            filters = replace(
                filters,
                min_value=_given_or_median("min_value", self.min_value, values),
                min_range=_given_or_median("min_range", self.min_range, ranges),
            )
        else:
            when = "unless false_tops.by_value is true"
            warn_if_set(self, ["min_value", "min_range"], when, "false_tops.")
        return filters

    def passing(self, tops: Treetops, light: Raster) -> Treetops:
        """The tops that pass the filters in use."""
        keep = np.ones(len(tops.rows), np.bool_)
        if self.by_value:
            is_bright = light.values[tops] >= self.min_value
            keep &= is_bright | (_local_range(light)[tops] >= self.min_range)
        if self.by_getis:
            keep &= self.getis.of(light).values[tops] > 0
        return Treetops(tops.rows[keep], tops.cols[keep])


def _given_or_median(name: str, given: float | None, values: np.ndarray) -> float:
    warn_if_above_all(name, given, values)
    return percentile(values, 50) if given is None else given


def _local_range(light: Raster) -> np.ndarray:
    return dilation(light.values, 1) - erosion(light.values, 1)


def pixel_option(default_m: float, search: tuple[float, ...]) -> float:
    doc = "Finer data is averaged to about this pixel size. With 0, none is"
    return option(default_m, doc, low=0, high=10, search=search)


class Pixels(NamedTuple):
    """The layer in which tops are sought, zero outside the mask, and where they may lie."""

    light: Raster
    trees: np.ndarray


@dataclass(frozen=True, kw_only=True)
class MaximaMethod(Method):
    """Tops in the illumination image, or in the CHM if there is no image, then a watershed.

    The papers count in pixels, so tops are sought in blocks of about `pixel_m`. Crowns are
    drawn on the scene's own cells.
    """

    needs = "either"
    published: ClassVar[dict[str, Any]] = {
        "method": {
            "pixel_m": 0,
            "mask": {"kind": "none", "smoothing_m": 0},
            "min_contrast": 0,
            "crowns": {"trim_fraction": 0, "min_area_m2": 0, "max_hole_m": 0},
        }
    }

    pixel_m: float = pixel_option(0.5, search=(0.3, 0.5, 0.8))
    illumination: Illumination = option(Illumination(), "The layer in which treetops are bright")
    mask: TreeMask = option(TreeMask(), "Where trees may be")
    min_contrast: float = option(
        0.05, "A top must be this share brighter than the darkest pixel within 10 m", low=0
    )
    false_tops: FalseTops = option(FalseTops(), "Filters for tops that are not trees")
    crowns: CrownGrowth = option(CrownGrowth(), "From tops to crowns")

    def cell_m(self, pixel_m: float) -> float:
        return pixel_m * max(1, int(_FINEST_CELL_PIXELS * self.pixel_m / pixel_m))

    def _working_cell_m(self, cell_m: float) -> float:
        return cell_m * max(1, round(self.pixel_m / cell_m))

    def fitted(self, samples: Sequence[Scene]) -> Self:
        if samples[0].image is None:
            warn_if_set(self, ["illumination"], "without an image")
        method = self._with_layers(samples)
        pixels = method._sampled(samples)
        warn_if_finer_than_data(self, self.pixel_m, samples[0].grid.cell_m)
        crowns = self.crowns.fitted(pixels[0].light.grid.cell_m)
        method = method._with_scale(pixels)
        method = replace(method, false_tops=self.false_tops.fitted(pixels), crowns=crowns)
        fullest = max(range(len(samples)), key=lambda index: pixels[index].trees.sum())
        method._crowns(samples[fullest]._without_treetops(), warns=True)
        return method

    def reach_m(self, cell_m: float) -> float:
        pixel_m = self._working_cell_m(cell_m)
        contrast_m = _CONTRAST_RADIUS_M + smoothing_reach_m(pixel_m, pixel_m)
        # Blocks cut by the border, the filters' 3 by 3 window and interpolation add a pixel each.
        search_m = max(self._search_reach_m(pixel_m), contrast_m) + 3 * pixel_m
        return self.crowns.reach_m + search_m + self.mask.reach_m

    def delineate(self, scene: Scene) -> Crowns:
        return self.crowns.without_holes(self._crowns(scene, warns=False), scene)

    def _crowns(self, scene: Scene, warns: bool) -> Crowns:
        """With `warns`, also say which filters remove most of the tops."""
        blocks, cells = Blocks.of_about(self.pixel_m, scene.grid), self.mask.cells(scene)
        pixels = self._pixels(scene, cells)
        peaked = self._surface(pixels)
        surface = _on_cells(peaked, blocks, cells)
        scene.record(illumination=pixels.light, mask=cells, surface=peaked)
        if scene.treetops is not None:
            scene.record(markers=scene.treetops)
            return self.crowns.from_given(surface, scene.treetops)
        found = self._treetops(peaked, pixels)
        passed = self.false_tops.passing(found, pixels.light)
        clear = _above_noise(passed, pixels.light, self.min_contrast)
        tops = _highest_cells(clear, peaked, blocks, surface)
        scene.record(markers=tops)
        grown = self.crowns.from_found(surface, tops)
        crowns = drop_small(grown, self.crowns.min_area_m2 or 0.0)
        if warns:
            warn_if_most_dropped("false_tops", len(found.rows), len(passed.rows))
            warn_if_most_dropped("min_contrast", len(passed.rows), len(clear.rows))
            warn_if_most_dropped("crowns.min_area_m2", len(grown), len(crowns))
        return crowns

    def _surface(self, pixels: Pixels) -> Raster:
        """What is searched for tops and flooded from them."""
        return pixels.light

    @abstractmethod
    def _treetops(self, surface: Raster, pixels: Pixels) -> Treetops:
        """The method's own tops."""

    @abstractmethod
    def _search_reach_m(self, pixel_m: float) -> float:
        """How far `_surface` and `_treetops` look together."""

    def _with_scale(self, pixels: Sequence[Pixels]) -> Self:
        """A copy with the method's own automatic settings chosen."""
        return self

    def _with_layers(self, samples: Sequence[Scene]) -> Self:
        illumination, mask = self.illumination.fitted(samples), self.mask.fitted(samples)
        return replace(self, illumination=illumination, mask=mask)

    def _sampled(self, samples: Sequence[Scene]) -> list[Pixels]:
        return [self._pixels(scene, self.mask.cells(scene)) for scene in samples]

    def _pixels(self, scene: Scene, cells: np.ndarray) -> Pixels:
        # With the background dark, smoothing spreads no bright soil into a crown.
        light = self.illumination.surface(scene).values * cells
        blocks = Blocks.of_about(self.pixel_m, scene.grid)
        return Pixels(blocks.means(light), blocks.majority(cells))


def maxima_in_own_windows(
    surface: Raster,
    peaks: Treetops,
    radii_px: np.ndarray,
    trees: np.ndarray,
    shape: Literal["circle", "square"],
) -> Treetops:
    """Those of the 3 by 3 maxima that are also highest in a window of their own size."""
    diameters_m = np.zeros(surface.grid.shape)
    diameters_m[peaks] = 2 * surface.grid.cell_m * radii_px
    return local_maxima(surface, diameters_m, trees, shape)


def _above_noise(tops: Treetops, light: Raster, min_contrast: float) -> Treetops:
    keep = stand_out(smooth(light, light.grid.cell_m), tops, _CONTRAST_RADIUS_M, min_contrast)
    return Treetops(tops.rows[keep], tops.cols[keep])


def _on_cells(surface: Raster, blocks: Blocks, cells: np.ndarray) -> Raster:
    """The surface interpolated onto the scene's cells, and NaN outside the mask."""
    values = blocks.enlarged(np.nan_to_num(surface.values))
    return Raster(np.where(cells, values, np.float32(np.nan)), blocks.fine)


def _highest_cells(tops: Treetops, coarse: Raster, blocks: Blocks, surface: Raster) -> Treetops:
    """The highest cell within each top's block."""
    markers = blocks.repeated(marker_raster(tops, coarse.grid).values)
    markers[np.isnan(surface.values)] = 0
    return crowns_from_labels(surface.with_values(markers), surface).tops
