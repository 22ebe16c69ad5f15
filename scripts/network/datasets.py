"""What each network learns from, and in what shares."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from canopy.detector.outputs import Kind
from canopy.tuning.learning.samples import Dataset, TrainingSample

from .open_land import open_land_sample
from .pasted_crowns import with_pasted_crowns
from .real_samples import real_sample, registered
from .reference_plots import HELD_OUT_SITES, ReferencePlot, reference_plots
from .simulated_samples import simulated_sample
from .stands import plantation, random_stand

Samples = tuple[TrainingSample, ...]
_SCANNED_STANDS, _PHOTOGRAPHED_STANDS, _OPEN_LANDS, _PASTED_PLOTS = 100, 80, 80, 200
_PLANTATIONS = 50
_YOUNG_STRETCHES = {"NIWO": 0.27, "ABBY": 0.35}


def datasets(kind: Kind, with_held_out: bool) -> list[Dataset]:
    def real(test: Callable[[ReferencePlot], object]) -> Samples:
        allowed = (plot for plot in reference_plots() if with_held_out or not plot.is_held_out)
        return tuple(_real(plot) for plot in allowed if test(plot))

    def boxed(test: Callable[[ReferencePlot], object], has_oaks: bool = False) -> Samples:
        return real(lambda p: "crowns" in p.layers and (p.site == "SJER") == has_oaks and test(p))

    if kind == "heights":

        def scanned(test: Callable[[ReferencePlot], object], has_oaks: bool = False) -> Samples:
            return tuple(map(_registered, boxed(lambda p: p.points and test(p), has_oaks)))

        oaks, varied = scanned(bool, has_oaks=True), partial(Dataset, variety=0.5, zoom_spread=0.12)
        # The sites of a few plots each show the most kinds of forest, so they count for more.
        others = scanned(lambda p: p.source == "forests" and p.site not in ("TEAK", "NIWO"))
        mixture = [
            varied(others, 0.34),
            varied(scanned(lambda plot: plot.site == "TEAK"), 0.17),
            varied(scanned(lambda plot: plot.site == "NIWO"), 0.09, zoom=1.05),
            varied(scanned(lambda plot: plot.source == "idtrees"), 0.08),
            varied(oaks, 0.14, variety=0.3),
            varied(oaks, 0.05, zoom=2.3, zoom_spread=0.2, is_wide=True),
            varied(others, 0.02, zoom=1.4, is_wide=True),
            varied(real(lambda plot: set(plot.layers) == {"stems"}), 0.03),
            varied(_simulated(_SCANNED_STANDS, False), 0.06, zoom=1.1, zoom_spread=0.25),
            varied(_plantations(), 0.03, zoom_spread=0.15),
        ]
        return [dataset for dataset in mixture if dataset.samples]
    oaks = boxed(lambda plot: plot.image, has_oaks=True)
    small = boxed(lambda plot: plot.image and plot.points)
    photographed = _simulated(_PHOTOGRAPHED_STANDS, True)
    if kind == "fused":
        return [
            Dataset(small, 0.7),
            Dataset(oaks, 0.2),
            Dataset(oaks, 0.05, zoom=2.5, is_wide=True),
            Dataset(photographed, 0.05),
        ]
    large = boxed(lambda plot: plot.source == "neon")
    left_out = () if with_held_out else HELD_OUT_SITES
    pasted = with_pasted_crowns(small + oaks, left_out, _PASTED_PLOTS, np.random.default_rng(0))
    return [
        Dataset(small, 0.25, zoom=1.05, zoom_spread=0.22),
        Dataset(oaks, 0.11, variety=0.7, zoom_spread=0.2),
        Dataset(oaks, 0.025, zoom=1.8, is_wide=True),
        Dataset(small, 0.015, zoom=2.2, is_wide=True),
        Dataset(large, 0.09 if with_held_out else 0.015, zoom_spread=0.22),
        Dataset(tuple(pasted), 0.06, zoom_spread=0.2),
        Dataset(boxed(lambda plot: plot.source == "sweden"), 0.17, zoom=1.1, zoom_spread=0.25),
        Dataset(real(lambda plot: plot.source == "naip"), 0.2, zoom_spread=0.12, variety=0.6),
        Dataset(photographed, 0.05, zoom_spread=0.2),
        Dataset(_open_lands(0, 0), 0.025),
        Dataset(_open_lands(0.9, 4), 0.02),
        Dataset(_open_lands(5, 12), 0.015, is_wide=True),
    ]


_real, _registered = cache(real_sample), cache(registered)


@cache
def _simulated(count: int, with_image: bool) -> Samples:
    random = np.random.default_rng(count)
    return tuple(simulated_sample(random_stand(random), random, with_image) for _ in range(count))


def planted_and_young() -> list[Dataset]:
    """What the reference plots leave unmarked or lack: trees under 3 m, and a plantation's edge.

    The young trees are real conifers, with their heights scaled down.
    """
    young = tuple(
        replace(_registered(_real(plot)), stretch=_YOUNG_STRETCHES[plot.site])
        for plot in reference_plots()
        if plot.site in _YOUNG_STRETCHES and "crowns" in plot.layers
    )
    return [
        Dataset(_plantations(has_edges=True), 0.2, zoom_spread=0.1, variety=0.6, keeps_labels=True),
        Dataset(young, 0.12, zoom_spread=0.1, variety=1.2, keeps_labels=True),
    ]


@cache
def _plantations(has_edges: bool = False) -> Samples:
    random = np.random.default_rng(0)
    stands = (plantation(random, has_edges) for _ in range(_PLANTATIONS))
    return tuple(simulated_sample(stand, random, False) for stand in stands)


@cache
def _open_lands(least_radius_m: float, most_radius_m: float) -> Samples:
    random = np.random.default_rng(0)
    radii_m = np.linspace(least_radius_m, most_radius_m, _OPEN_LANDS)
    return tuple(open_land_sample(random, radius_m) for radius_m in radii_m)
