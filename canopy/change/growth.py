"""Height growth of the standing trees, with its standard error.

The difference of two treetops is unbiased but noisy, since pulses seldom hit the very top. That of
a whole upper crown is precise but biased. So the treetops give the survey's trend of growth with
height, and each upper crown gives its tree's departure from the trend. As in an empirical Bayes
estimate, a departure is trusted as far as trees differ by more than the noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pandas import DataFrame, Series

# A treetop is read too low by this share of the distance between pulses, give or take a third.
TOP_BIAS_PER_SPACING, _TOP_BIAS_ERROR = 0.55, 1 / 3
_UNKNOWN_DENSITY_ERROR_M = 0.2
_LEAST_ERROR_M = 0.1  # of a survey's terrain and calibration

_LEAST_SCATTER_M = 0.3
# The two halves of a crown share some returns, and so agree better than two surveys would.
_HALVES_TO_SURVEYS = 1.3
_USUAL_NOISE = 0.8
_LEAST_TREES, _MOST_FITTED_TREES = 20, 1000
# So that a tree which plainly differs from the rest keeps its own growth.
_MOST_SHRINKAGE_ERRORS = 3
# A crown that sinks this much further than its top has lost branches, and not height.
_THINNING_M = 1.5


def measure_growth(cells: DataFrame, cell_m: float) -> DataFrame:
    """A row for each tree, from the rows of `crown_cells`."""
    rim_m = cells.groupby("tree")["depth_m"].transform("max").clip(upper=0.7)
    tops = cells[cells["depth_m"] >= rim_m].groupby("tree")[["before", "after"]].max()
    lower_m = np.minimum(cells["before"], cells["after"])
    upper = cells[lower_m >= lower_m.groupby(cells["tree"]).transform("median")]
    tree, rise_m = upper["tree"], (upper["after"] - upper["before"]).astype(float)
    rises = rise_m.groupby(tree)
    scatter_m = (rise_m - rises.transform("median")).abs().groupby(tree).mean()
    # Opposite quarters make up each half, so that a shift changes both halves alike.
    place = upper[["south_m", "east_m"]]
    is_first = (place - place.groupby(tree).transform("mean") + 0.01).prod(axis=1) > 0
    first, second = (rise_m[half].groupby(tree[half]).median() for half in (is_first, ~is_first))
    measures = {
        # Against either height alone, its own noise would pass for a trend.
        "mid_height_m": (tops["before"] + tops["after"]) / 2,
        "top_rise_m": tops["after"] - tops["before"],
        "crown_rise_m": rises.median(),
        "rise_error_m": (scatter_m + _LEAST_SCATTER_M) / np.sqrt(rises.size() * cell_m**2),
        "halves_differ_m": (first - second) / 2,
    }
    return DataFrame(measures).astype(float)


def density_correction_m(before_per_m2: float | None, after_per_m2: float | None) -> float | None:
    """What to add to the rise of a treetop, given each date's pulses. None if either is unknown."""
    if not (before_per_m2 and after_per_m2):
        return None
    return round(TOP_BIAS_PER_SPACING * (after_per_m2**-0.5 - before_per_m2**-0.5), 3)


@dataclass(frozen=True)
class GrowthModel:
    """The lines are slopes and intercepts against height, and None for too few trees.

    `noise` multiplies `rise_error_m`. `spread_m` is the true deviation of trees from the trend,
    and `shared_error_m` the error that all trees have in common.
    """

    top_line: tuple[float, float] | None
    crown_line: tuple[float, float] | None
    noise: float
    spread_m: float
    correction_m: float
    shared_error_m: float

    @classmethod
    def fitted(cls, standing: DataFrame, correction_m: float | None) -> Self:
        density_m = (
            _UNKNOWN_DENSITY_ERROR_M if correction_m is None else correction_m * _TOP_BIAS_ERROR
        )
        shared_m = float(np.hypot(_LEAST_ERROR_M, density_m))
        trees = standing.dropna(subset="halves_differ_m")
        if len(trees) < _LEAST_TREES:
            # The correction is for treetops. Without their trend, it joins the error.
            return cls(None, None, _USUAL_NOISE, 0.0, 0.0, shared_m + abs(correction_m or 0.0))
        heights_m = trees["mid_height_m"]
        top, crown = (_line(heights_m, trees[name]) for name in ("top_rise_m", "crown_rise_m"))
        noise = _HALVES_TO_SURVEYS * _deviation(trees["halves_differ_m"] / trees["rise_error_m"])
        errors_m = noise * trees["rise_error_m"].to_numpy()
        departures_m = trees["crown_rise_m"].to_numpy() - np.polyval(crown, heights_m)
        # The least spread with which the departures are no wider than expected.
        spreads_m = np.geomspace(_LEAST_ERROR_M, 10, 60)
        fitting = (s for s in spreads_m if _deviation(departures_m / np.hypot(errors_m, s)) <= 1)
        trend_m = (
            _deviation(trees["top_rise_m"] - np.polyval(top, heights_m)) * 2 / len(trees) ** 0.5
        )
        spread_m = float(next(fitting, spreads_m[-1]))
        return cls(
            top, crown, noise, spread_m, correction_m or 0.0, float(np.hypot(shared_m, trend_m))
        )

    def estimate(self, trees: DataFrame) -> tuple[Series, Series]:
        """Each tree's growth and its standard error."""
        error_m = self.noise * trees["rise_error_m"]
        if self.top_line is None or self.crown_line is None:
            return trees["crown_rise_m"], np.hypot(error_m, self.shared_error_m)
        heights_m = trees["mid_height_m"]
        departure_m = trees["crown_rise_m"] - np.polyval(self.crown_line, heights_m)
        trust = self.spread_m**2 / (self.spread_m**2 + error_m**2)
        limit_m = _MOST_SHRINKAGE_ERRORS * error_m
        shrinkage_m = ((1 - trust) * departure_m).clip(-limit_m, limit_m)
        trend_m = np.polyval(self.top_line, heights_m) + self.correction_m
        own_error_m = np.where(shrinkage_m.abs() < limit_m, np.sqrt(trust), 1) * error_m
        growth_m = trend_m + departure_m - shrinkage_m
        by_top_m = np.minimum(trees["top_rise_m"] + self.correction_m, trend_m)
        growth_m = growth_m.mask(growth_m < by_top_m - _THINNING_M, by_top_m)
        return growth_m, np.hypot(own_error_m, self.shared_error_m)


def _line(x: Series, y: Series) -> tuple[float, float]:
    """Theil and Sen's line, which outliers do not move. scipy.stats is slow to import."""
    step = -(-len(x) // _MOST_FITTED_TREES)
    runs, rises = (np.subtract.outer(v, v) for v in (x.to_numpy()[::step], y.to_numpy()[::step]))
    is_apart = runs > 1
    slope = float(np.median(rises[is_apart] / runs[is_apart])) if is_apart.any() else 0.0
    return slope, float(np.median(y - slope * x))


def _deviation(values: Series | np.ndarray) -> float:
    """A standard deviation about zero that ignores the tails."""
    return float(np.quantile(np.abs(values), 0.68))
