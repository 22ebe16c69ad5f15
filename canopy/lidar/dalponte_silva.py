"""The methods of Dalponte and Coomes (2016) and Silva et al. (2016), on heights or on imagery."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from canopy.core.method import Method, Scene
from canopy.core.options import option
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.lidar.crown_size import TALLEST_TREE_M
from canopy.optical.spectra import Illumination
from canopy.optical.tree_mask import TreeMask
from canopy.optical.unused_settings import warn_if_set
from canopy.segment import local_maxima, region_crowns, smooth, smoothing_reach_m, voronoi_crowns


@dataclass(frozen=True, kw_only=True)
class _Grower(Method):
    """Crowns around the maxima of the smoothed CHM or, without one, of the illumination image."""

    needs = "either"
    _of_heights: ClassVar[tuple[str, ...]] = ("window_growth",)

    sigma_m: float = option(
        0.4, "Gaussian smoothing", low=0, high=10, search=(0.0, 0.25, 0.4, 0.6, 0.9)
    )
    window_m: float = option(
        3.0, "Diameter of the search window", low=0, high=50, search=(1.0, 1.5, 2.0, 3.0, 4.0, 6.0)
    )
    window_growth: float = option(
        0.0, "Metres added to it for each metre of height", low=0, high=1, search=(0.0, 0.05, 0.1)
    )
    max_radius_m: float = option(
        10.0, "No crown reaches further from its top", low=0.5, high=100, search=(3.0, 5.0, 10.0)
    )
    illumination: Illumination = option(Illumination(), "The surface, where there are no heights")
    mask: TreeMask = option(TreeMask(), "Where trees may be, where there are no heights")

    def fitted(self, samples: Sequence[Scene]) -> Self:
        flat = [sample for sample in samples if sample.chm is None]
        if flat:
            warn_if_set(self, self._of_heights, "without heights")
        elif samples:
            idle = ["illumination"] + ["mask"] * (self.mask.kind != "trained")
            warn_if_set(self, idle, "where there are heights")
        return replace(
            self, illumination=self.illumination.fitted(flat), mask=self.mask.fitted(flat)
        )

    def reach_m(self, cell_m: float) -> float:
        window_m = self.window_m + self.window_growth * TALLEST_TREE_M
        filters_m = max(smoothing_reach_m(self.sigma_m, cell_m), self.mask.reach_m)
        return 2 * self.max_radius_m + window_m / 2 + filters_m + cell_m

    def delineate(self, scene: Scene) -> Crowns:
        surface = smooth(scene.chm or self.illumination.surface(scene), self.sigma_m)
        cells = self.mask.cells(scene)
        windows_m: float | np.ndarray = self.window_m
        if scene.chm is not None and self.window_growth:
            windows_m += self.window_growth * np.minimum(surface.values, TALLEST_TREE_M)
        tops = scene.treetops or local_maxima(surface, windows_m, cells)
        scene.record(mask=cells, smoothed=surface, markers=tops)
        return self._grow(surface, tops, cells, is_height=scene.chm is not None)

    @abstractmethod
    def _grow(self, surface: Raster, tops: Treetops, cells: np.ndarray, is_height: bool) -> Crowns:
        """One crown a top."""


@dataclass(frozen=True, kw_only=True)
class Dalponte(_Grower):
    """Region growing, while cells stay near the height of the top and of the crown so far.

    Examples
    --------
    >>> import canopy
    >>> chm = canopy.height_models(canopy.read_points("sample_data/savanna.laz")).chm
    >>> crowns = canopy.find_crowns(chm, canopy.Dalponte())
    """

    name = "dalponte"
    _of_heights: ClassVar = ("window_growth", "max_drop_m")

    top_fraction: float = option(
        0.45, "Least share of the top's value", low=0, high=1, search=(0.3, 0.45, 0.6, 0.75)
    )
    mean_fraction: float = option(
        0.55, "Least share of the crown's mean", low=0, high=1, search=(0.55, 0.7, 0.85)
    )
    max_drop_m: float = option(TALLEST_TREE_M, "Greatest depth of a cell below the top", low=0)

    def _grow(self, surface: Raster, tops: Treetops, cells: np.ndarray, is_height: bool) -> Crowns:
        return region_crowns(
            surface,
            tops,
            cells,
            top_fraction=self.top_fraction,
            mean_fraction=self.mean_fraction,
            max_drop=self.max_drop_m if is_height else np.inf,
            max_radius_m=self.max_radius_m,
        )


@dataclass(frozen=True, kw_only=True)
class Silva(_Grower):
    """Voronoi cells, cut to a circle that follows the tree's height and cleared of low cells.

    Examples
    --------
    >>> import canopy
    >>> chm = canopy.height_models(canopy.read_points("sample_data/savanna.laz")).chm
    >>> crowns = canopy.find_crowns(chm, canopy.Silva())
    """

    name = "silva"

    diameter_ratio: float = option(
        0.6, "Greatest crown diameter over height", low=0, high=10, search=(0.3, 0.4, 0.6, 1.0, 2.0)
    )
    top_fraction: float = option(
        0.3, "Least share of the top's value", low=0, high=1, search=(0.3, 0.45, 0.6, 0.75)
    )

    def _grow(self, surface: Raster, tops: Treetops, cells: np.ndarray, is_height: bool) -> Crowns:
        radius_m = self.diameter_ratio * surface.values[tops] / 2 if is_height else np.inf
        return voronoi_crowns(
            surface,
            tops,
            cells,
            top_fraction=self.top_fraction,
            max_radius_m=np.minimum(radius_m, self.max_radius_m),
        )
