"""Chen, Baldocchi, Gong and Kelly (2006), and the three methods they compare theirs with."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from canopy.core.errors import warn
from canopy.core.method import Method, Scene
from canopy.core.options import option
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.kernels.maxima import variable_dilation
from canopy.lidar.crown_size import TALLEST_TREE_M, CrownSizeModel, estimate_crown_size
from canopy.optical.unused_settings import warn_if_most_dropped
from canopy.segment import (
    crowns_from_labels,
    distance_to_edge,
    drop_small,
    grow_crowns,
    h_maxima,
    local_maxima,
    smooth,
    smoothing_reach_m,
    trim_far,
    trim_low,
    watershed,
    window_radius_cells,
)

CMM_ALPHA = 1e-4
_SMALLEST_CROWN_ALPHA = 0.05
_WIDEST_SIGMA_M = 10.0
# The paper gives the Gaussian filter's size, which is taken as its width at half its height.
_SIGMAS_IN_FILTER = 2.355

_PAPERS_HEIGHTS = {"ground": "filter", "ground_filter": "chen", "chm": "highest"}
_UNCLEANED = dict.fromkeys(("keep_noise", "keep_outliers", "keep_structures"), True)


def _published(**constants: Any) -> dict[str, Any]:
    return {
        "min_height_m": 2.0,
        "lidar": _PAPERS_HEIGHTS | _UNCLEANED | {"correct_cliffs": False},
        "method": {"trim_fraction": 0.0, "min_area_m2": 0.0, **constants},
    }


_CMM_CONSTANTS = {"alpha": 0.01, "cmm_alpha": CMM_ALPHA, "smallest_crown_m": 1.0, "sigma_m": "auto"}


def canopy_maxima(chm: Raster, crown_size: CrownSizeModel, alpha: float = CMM_ALPHA) -> Raster:
    """The CMM: the highest CHM value within a window smaller than almost any crown that tall.

    Parameters
    ----------
    chm
        Canopy heights in metres.
    crown_size
        How crown diameter follows height.
    alpha
        The share of crowns that may be narrower than the window.

    Returns
    -------
    Raster
        The canopy maxima model, on the same grid.

    Examples
    --------
    >>> import canopy
    >>> chm = canopy.height_models(canopy.read_points("sample_data/savanna.laz")).chm
    >>> cmm = canopy.canopy_maxima(chm, canopy.CrownSizeModel())
    """
    radii = window_radius_cells(crown_size.diameter_m(chm.values, alpha), chm.grid.cell_m)
    return chm.with_values(variable_dilation(chm.values, np.asarray(radii)))


@dataclass(frozen=True, kw_only=True)
class _HeightWatershed(Method):
    """Treetops by some rule, and a marker-controlled watershed of the CHM."""

    needs = "chm"
    published: ClassVar = _published()
    _size_filters: ClassVar[tuple[str, ...]] = ("min_area_m2",)

    trim_fraction: float = option(
        0.5,
        "Drop crown cells lower than this share of the top; 0 is as published",
        low=0,
        high=1,
        search=(0.0, 0.5, 0.7),
    )
    max_radius_m: float = option(20.0, "No crown reaches further from its top", low=0.5, high=100)
    min_area_m2: float = option(
        0.0, "Smaller crowns are dropped; 0 is as published", low=0, search=(0.0, 2.0, 8.0)
    )

    def fitted(self, samples: Sequence[Scene]) -> Self:
        method = self._sized(samples)
        for setting in self._size_filters:
            if getattr(self, setting):
                before, after = (
                    sum(len(each.delineate(sample)) for sample in samples)
                    for each in (method.updated({setting: 0}), method)
                )
                warn_if_most_dropped(setting, before, after)
        return method

    def reach_m(self, cell_m: float) -> float:
        # A crown's rim can be contested by a top as far again beyond it.
        return 2 * self.max_radius_m + self._treetop_reach_m(cell_m)

    def delineate(self, scene: Scene) -> Crowns:
        if scene.chm is None:
            raise ValueError(f"{self.name} needs a CHM")
        crowns = self._crowns(scene, scene.chm)
        if self.trim_fraction:
            crowns = trim_low(crowns, scene.chm, self.trim_fraction)
        is_sifted = self.min_area_m2 and scene.treetops is None
        return drop_small(crowns, self.min_area_m2) if is_sifted else crowns

    def _sized(self, samples: Sequence[Scene]) -> Self:
        """A copy with its automatic sizes chosen."""
        return self

    def _crowns(self, scene: Scene, chm: Raster) -> Crowns:
        return self._flooded(scene, chm, scene.treetops or self._treetops(scene, chm))

    def _flooded(self, scene: Scene, surface: Raster, tops: Treetops) -> Crowns:
        scene.record(markers=tops)
        return grow_crowns(surface, tops, scene.eligible(), self.max_radius_m)

    @abstractmethod
    def _treetops(self, scene: Scene, chm: Raster) -> Treetops:
        """The method's own markers."""

    def _treetop_reach_m(self, cell_m: float) -> float:
        return cell_m


@dataclass(frozen=True, kw_only=True)
class ChmMaxima(_HeightWatershed):
    """Comparison method 3: every local maximum of the CHM is a tree."""

    name = "chm-maxima"

    def _treetops(self, scene: Scene, chm: Raster) -> Treetops:
        return local_maxima(chm, 0.0, scene.eligible())


@dataclass(frozen=True, kw_only=True)
class _VariableWindows(_HeightWatershed):
    """Its windows follow a model of crown size."""

    crown_size: CrownSizeModel = option(CrownSizeModel(), "Crown diameter against height")
    estimate_crown_size: bool = option(
        True, "While `crown_size` is the default, estimate it from the survey's isolated trees"
    )

    def _sized(self, samples: Sequence[Scene]) -> Self:
        if not self.estimate_crown_size or self.crown_size != CrownSizeModel():
            return self
        chms = [sample.chm for sample in samples if sample.chm is not None]
        return replace(self, crown_size=estimate_crown_size(chms, _min_height_m(samples)))


@dataclass(frozen=True, kw_only=True)
class ChenFitted(_VariableWindows):
    """Comparison method 1: maxima of the CHM, in windows the size of the average crown."""

    name = "chen-fitted"

    def _treetops(self, scene: Scene, chm: Raster) -> Treetops:
        windows_m = self.crown_size.diameter_m(chm.values)
        scene.record(window=windows_m)
        return local_maxima(chm, windows_m, scene.eligible())

    def _treetop_reach_m(self, cell_m: float) -> float:
        return _widest_window_m(self.crown_size, 0.5) / 2 + cell_m


@dataclass(frozen=True, kw_only=True)
class ChenCmm(_VariableWindows):
    """Comparison method 2: maxima of the smoothed CMM, in windows from the prediction interval."""

    name = "chen-cmm"
    published: ClassVar = _published(**_CMM_CONSTANTS)

    alpha: float = option(
        0.01,
        "The share of trees whose crown is smaller than their search window",
        low=1e-6,
        high=0.5,
        search=(0.01, 0.1, 0.2, 0.3, 0.4, 0.5),
    )
    cmm_alpha: float = option(
        CMM_ALPHA,
        "The share of trees whose crown is smaller than their window in the CMM",
        low=1e-6,
        high=0.5,
        search=(CMM_ALPHA, 0.01),
    )
    smallest_crown_m: float | None = option(
        None, "The least crown diameter; automatically from the model", low=0, high=_WIDEST_SIGMA_M
    )
    sigma_m: float | None = option(
        None,
        "Smoothing of the CMM; automatically a filter as wide as the smallest crown",
        low=0,
        high=_WIDEST_SIGMA_M,
        search=(0.25, 0.5, 0.75, 1.0, 1.5),
    )

    def _sized(self, samples: Sequence[Scene]) -> Self:
        method, lowest_m = super()._sized(samples), _min_height_m(samples)
        method._warn_if_cmm_idle(samples)
        smallest_m, sigma_m = method._smallest_m(lowest_m), method._sigma_for(lowest_m)
        return replace(method, smallest_crown_m=smallest_m, sigma_m=sigma_m)

    def _warn_if_cmm_idle(self, samples: Sequence[Scene]) -> None:
        heights_m = [each.chm.values[each.eligible()] for each in samples if each.chm is not None]
        if not any(map(len, heights_m)):
            return
        widest_m = np.fmax.reduce(self.crown_size.diameter_m(np.hstack(heights_m), self.cmm_alpha))
        if widest_m < 2 * samples[0].grid.cell_m:
            warn(
                f"The CMM fills no gaps: its windows of up to {widest_m:.1f} m hold one cell. "
                "Use a finer --resolution or a higher method.cmm_alpha, or check the crown sizes."
            )

    def _treetops(self, scene: Scene, chm: Raster) -> Treetops:
        return self._cmm_treetops(scene, canopy_maxima(chm, self.crown_size, self.cmm_alpha))

    def _cmm_treetops(self, scene: Scene, cmm: Raster) -> Treetops:
        smoothed = smooth(cmm, self._sigma_for(scene.min_height_m))
        windows_m = self.crown_size.diameter_m(smoothed.values, self.alpha)
        scene.record(cmm=cmm, smoothed=smoothed, window=windows_m)
        return local_maxima(smoothed, windows_m, scene.eligible())

    def _smallest_m(self, lowest_tree_m: float) -> float:
        if self.smallest_crown_m is not None:
            return self.smallest_crown_m
        diameter_m = self.crown_size.diameter_m(lowest_tree_m, _SMALLEST_CROWN_ALPHA)
        return min(float(diameter_m), _WIDEST_SIGMA_M)

    def _sigma_for(self, lowest_tree_m: float) -> float:
        if self.sigma_m is not None:
            return self.sigma_m
        return self._smallest_m(lowest_tree_m) / _SIGMAS_IN_FILTER

    def _treetop_reach_m(self, cell_m: float) -> float:
        windows_m = sum(_widest_window_m(self.crown_size, a) for a in (self.cmm_alpha, self.alpha))
        sigma_m = self._sigma_for(Scene.min_height_m)
        return windows_m / 2 + smoothing_reach_m(sigma_m, cell_m) + cell_m


@dataclass(frozen=True, kw_only=True)
class Chen(ChenCmm):
    """Chen et al. (2006): a watershed of the CMM from its treetops, then a split by shape.

    Examples
    --------
    >>> import canopy
    >>> chm = canopy.height_models(canopy.read_points("sample_data/savanna.laz")).chm
    >>> crowns = canopy.find_crowns(chm, canopy.Chen(alpha=0.05))
    """

    name = "chen"
    published: ClassVar = _published(**_CMM_CONSTANTS, depth_m=0.5)
    _size_filters: ClassVar = ("min_area_m2", "smallest_crown_m")

    depth_m: float = option(
        0.5,
        "The paper's h: how much an outline must narrow for the crown to be split",
        low=0,
        high=20,
        search=(0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7),
    )

    def _crowns(self, scene: Scene, chm: Raster) -> Crowns:
        cmm = canopy_maxima(chm, self.crown_size, self.cmm_alpha)
        crowns = self._flooded(scene, cmm, scene.treetops or self._cmm_treetops(scene, cmm))
        if scene.treetops is not None:
            return crowns
        distance = distance_to_edge(crowns.labels)
        markers = self._centres(distance, self._smallest_m(scene.min_height_m))
        scene.record(distance=distance, distance_markers=markers.values > 0)
        labels = watershed(distance, markers, crowns.labels.values > 0)
        return trim_far(crowns_from_labels(labels, chm), self.max_radius_m)

    def _centres(self, distance: Raster, smallest_m: float) -> Raster:
        """The h-maxima that have room for the smallest crown.

        In the paper h also erases crowns of a smaller radius. On a coarse grid that would take
        every thin crown at once, as h reached the cell size.
        """
        markers = h_maxima(distance, self.depth_m, distance.values > 0).values
        # A distance runs to the centre of a cell outside the crown, half a cell past its edge.
        has_room = 2 * distance.values - distance.grid.cell_m >= smallest_m
        return distance.with_values(markers * np.isin(markers, markers[has_room]))


@dataclass(frozen=True, kw_only=True)
class Chen2006(Chen):
    """`Chen`, on the paper's own ground filter and CHM."""

    name = "chen-2006"
    lidar: ClassVar = _PAPERS_HEIGHTS


def _min_height_m(samples: Sequence[Scene]) -> float:
    return samples[0].min_height_m if samples else Scene.min_height_m


def _widest_window_m(crown_size: CrownSizeModel, alpha: float) -> float:
    return float(crown_size.diameter_m(np.arange(1, TALLEST_TREE_M + 1), alpha).max())
