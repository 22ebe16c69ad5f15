"""One target from the predictors: the mean of a few Gaussian processes, with honest errors.

Each process models the logarithm of the target with a linear and a radial kernel, so it follows
power laws and bends where the plots ask it to. No predictor is selected, which a few dozen plots
do badly. The processes differ only in how much weight each predictor gets.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.cluster import AgglomerativeClustering
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct

# A saved model depends on these three. Its predictors are scaled to a total variance of one.
_KERNEL = DotProduct(1) + RBF(np.sqrt(2))
_MOST_DEVIATIONS = 4.0
_LEAST_VARIANCE = 1e-12

_NOISE_RATIOS = np.logspace(-3, 1.5, 28)
# Added before the logarithm, in means of the target. The largest makes the model nearly linear.
_OFFSETS = (0.1, 0.3, 1.0, 3.0)
# Or taken away, in parts of the least value: a mean diameter starts from the least one measured.
_FLOORS = (0.0, 0.5)
# However alike the plots are, extrapolation begins only this many deviations from each, and a
# deviation is at least this much of a logarithm or a share.
_NOTABLE_DEVIATIONS, _NOTABLE_DIFFERENCE = 0.5, 0.1
_FOLDS, _PLOTS_A_FOLD = (5, 20), 4
# Residuals may share this part of their variance, which fades over this distance.
_SHARED_PARTS, _RANGES_M = (0.0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8), (40, 80, 160, 320, 640)


class Process(NamedTuple):
    """The weight of each predictor, and the variances of the kernel and of a plot's own noise."""

    weights: list[float]
    signal: float
    noise: float


@dataclass(frozen=True, eq=False)
class Regression:
    """`predictors` has a row for each plot. `ratio` undoes the bias of the logarithm."""

    predictors: np.ndarray
    observed: np.ndarray
    offset: float
    processes: list[Process]
    ratio: float = 1.0

    @classmethod
    def fit(cls, predictors: np.ndarray, observed: np.ndarray, groups: np.ndarray) -> Self:
        """Each row of `groups` marks one process's predictors. One more process has them all.

        The offset and the noise are the likeliest.
        """
        scores = standard_scores(predictors, predictors)
        varies = np.abs(scores).max(axis=0) > 0

        def cost(offset: float) -> float:
            # The change of variable makes likelihoods on different scales comparable.
            logs = np.log(observed + offset)
            return _likeliest(scores, varies, logs)[1] + logs.sum()

        offsets = [part * float(observed.mean() or 1) for part in _OFFSETS]
        if observed.min() >= offsets[0]:
            offsets += [-part * float(observed.min()) for part in _FLOORS]
        offset = min(offsets, key=cost)
        logs = np.log(observed + offset)
        relevance = np.abs(scores.T @ (logs - logs.mean()))
        weights = [*filter(np.any, np.unique(groups & varies, axis=0)), relevance]
        biased = cls(
            predictors, observed, offset, [_likeliest(scores, w, logs)[0] for w in weights]
        )
        ratio = (observed + offset).sum() / np.exp(biased._logs(predictors)).sum()
        return cls(predictors, observed, offset, biased.processes, float(ratio))

    def predict(self, predictors: np.ndarray) -> np.ndarray:
        return np.maximum(self.ratio * np.exp(self._logs(predictors)) - self.offset, 0)

    def covariance(self, predictors: np.ndarray) -> np.ndarray:
        """Of the predicted logarithms: the model's own uncertainty, which alike places share."""
        scores = standard_scores(predictors, self.predictors)
        covariances = [
            each.signal * regressor.predict(scores * each.weights, return_cov=True)[1]
            for each, regressor in self._regressors
        ]
        return np.mean(covariances, axis=0)

    @property
    def noise(self) -> float:
        """The variance of the logarithm between plots that look the same."""
        return float(np.mean([each.noise for each in self.processes]))

    def _logs(self, predictors: np.ndarray) -> np.ndarray:
        scores = standard_scores(predictors, self.predictors)
        found = [regressor.predict(scores * each.weights) for each, regressor in self._regressors]
        return np.mean(found, axis=0) + np.log(self.observed + self.offset).mean()

    @cached_property
    def _regressors(self) -> list[tuple[Process, GaussianProcessRegressor]]:
        scores = standard_scores(self.predictors, self.predictors)
        logs, fitted = np.log(self.observed + self.offset), []
        for each in self.processes:
            regressor = GaussianProcessRegressor(
                _KERNEL, alpha=each.noise / each.signal, optimizer=None
            )
            fitted.append((each, regressor.fit(scores * each.weights, logs - logs.mean())))
        return fitted


def standard_scores(
    predictors: np.ndarray, plots: np.ndarray, least_deviation: float = 0
) -> np.ndarray:
    """Deviations from the plots' mean. A missing value, or one that the plots share, gives 0."""
    counts = np.maximum(np.isfinite(plots).sum(axis=0), 1)
    mean = np.nansum(plots, axis=0) / counts
    deviation = np.sqrt(np.nansum((plots - mean) ** 2, axis=0) / counts).clip(least_deviation)
    scores = (predictors - mean) / np.where(deviation > 1e-6, deviation, np.inf)
    return np.nan_to_num(scores).clip(-_MOST_DEVIATIONS, _MOST_DEVIATIONS)


def _likeliest(scores: np.ndarray, weights: np.ndarray, logs: np.ndarray) -> tuple[Process, float]:
    """The process with the greatest marginal likelihood, and the negative logarithm of that."""
    weights = weights / (np.linalg.norm(weights) or 1)
    eigenvalues, vectors = np.linalg.eigh(_KERNEL(scores * weights))
    variances = eigenvalues + _NOISE_RATIOS[:, None]
    signals = ((vectors.T @ (logs - logs.mean())) ** 2 / variances).mean(axis=1) + _LEAST_VARIANCE
    costs = np.log(signals[:, None] * variances).sum(axis=1) / 2
    best = np.argmin(costs)
    signal = signals[best]
    return Process(weights.tolist(), signal, signal * _NOISE_RATIOS[best]), costs[best]


def spatial_folds(xy: np.ndarray) -> np.ndarray:
    """Each plot's fold, by Ward's clustering, so that no plot is predicted from its neighbours."""
    count = np.clip(len(xy) // _PLOTS_A_FOLD, *_FOLDS)
    return AgglomerativeClustering(count).fit_predict(xy - xy.mean(axis=0))


class Validation(NamedTuple):
    """For each plot when its fold is left out: its estimate, and the ends of its interval."""

    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimator:
    """A regression, with what cross-validation shows of its errors.

    True errors are `widening` times those that it expects. Two places' residuals correlate by the
    sum of `shared_parts[i] * exp(-distance / ranges_m[i])`.
    """

    regression: Regression
    widening: float
    shared_parts: list[float]
    ranges_m: list[float]

    @classmethod
    def fit(
        cls, predictors: np.ndarray, observed: np.ndarray, groups: np.ndarray, xy: np.ndarray
    ) -> tuple[Self, Validation]:
        folds = spatial_folds(xy)
        predicted, deviations, offsets = np.empty((3, len(observed)))
        for out in (folds == fold for fold in np.unique(folds)):
            rest = Regression.fit(predictors[~out], observed[~out], groups)
            predicted[out] = rest.predict(predictors[out])
            deviations[out] = np.sqrt(np.diag(rest.covariance(predictors[out])) + rest.noise)
            offsets[out] = rest.offset
        regression = Regression.fit(predictors, observed, groups)
        # A plot at or near the floor of its fold's model would miss without limit.
        own = np.maximum(
            offsets, np.where(observed > 0, -_FLOORS[-1] * observed, regression.offset)
        )
        misses = np.log((observed + own) / (predicted + own)) / deviations
        # By the mean miss and not the squares, so that one wild plot does not widen every interval.
        widening = float(np.abs(misses).mean() * np.sqrt(np.pi / 2))
        estimator = cls(regression, widening, _shared_parts(misses, xy), list(_RANGES_M))
        return estimator, Validation(predicted, *estimator._ends(predicted, deviations, offsets))

    def interval(
        self,
        estimate: float,
        predictors: np.ndarray,
        xy: np.ndarray,
        areas_m2: np.ndarray,
        plots_in_area: float,
    ) -> tuple[float, float]:
        """For the mean of an area, from its cells or a sample of them. A plot is one such cell.

        Only the independent part of the residuals shrinks with the area. The part that neighbours
        share shrinks with the distances within it, and the model's uncertainty hardly at all.
        """
        model = self.regression
        levels = model.predict(predictors) + model.offset
        weights = areas_m2 * levels / (areas_m2 @ levels)
        unevenness = (weights @ levels) / np.average(levels, weights=areas_m2)
        apart_m = cdist(xy, xy)
        parts = zip(self.shared_parts, self.ranges_m, strict=True)
        shared = sum(part * np.exp(-apart_m / range_m) for part, range_m in parts)
        independent = (1 - sum(self.shared_parts)) * unevenness / plots_in_area
        variance = weights @ (model.covariance(predictors) + model.noise * shared) @ weights
        low, high = self._ends(
            estimate, np.sqrt(variance + model.noise * independent), model.offset
        )
        return float(low), float(high)

    def _ends(
        self, estimate: np.ndarray | float, deviation: np.ndarray, offset: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        quantile = stats.t.ppf(0.975, len(self.regression.observed) - 2)
        factor = np.exp(quantile * self.widening * deviation)
        offset = np.maximum(offset, -0.9 * estimate)  # Open land may lie under the model's floor.
        level = estimate + offset
        return np.maximum(level / factor - offset, 0), level * factor - offset


def _shared_parts(misses: np.ndarray, xy: np.ndarray) -> list[float]:
    """Exponential correlations of the residuals, averaged by their likelihood.

    Plots that lie far apart cannot tell these apart, and then all count alike: so a lack of
    evidence is never taken for independence.
    """
    apart_m, parts = cdist(xy, xy), np.array(_SHARED_PARTS)
    costs = []
    for range_m in _RANGES_M:
        eigenvalues, vectors = np.linalg.eigh(np.exp(-apart_m / range_m))
        variances = 1 - parts[:, None] + parts[:, None] * eigenvalues
        scales = ((vectors.T @ misses) ** 2 / variances).mean(axis=1) + _LEAST_VARIANCE
        costs.append(np.log(scales[:, None] * variances).sum(axis=1) / 2)
    likelihoods = np.exp(np.min(costs) - costs)
    return (likelihoods @ parts / likelihoods.sum()).tolist()


def standard_error(residuals: np.ndarray, xy: np.ndarray) -> tuple[float, int]:
    """Of the mean residual, with neighbouring plots as one cluster, and the number of clusters."""
    sums = np.bincount(spatial_folds(xy), residuals - residuals.mean())
    error = np.sqrt(len(sums) / (len(sums) - 1) * (sums**2).sum()) / len(residuals)
    return float(error), len(sums)


def is_unlike(predictors: np.ndarray, plots: np.ndarray) -> np.ndarray:
    """Whether each place is farther from every plot than any plot is from its nearest other."""
    known, scores = (
        standard_scores(each, plots, _NOTABLE_DIFFERENCE) for each in (plots, predictors)
    )
    farthest = np.sort(cdist(known, known))[:, 1].max()
    least = _NOTABLE_DEVIATIONS * np.sqrt(plots.shape[1])
    return cdist(scores, known).min(axis=1) > max(farthest, least)
