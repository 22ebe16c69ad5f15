"""Training crowns, their folds, and the default species classifier."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.covariance import oas
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold

from canopy.core.errors import InputError
from canopy.core.options import Options
from canopy.core.process import ignoring_warnings
from canopy.core.tree_set import group_into_plots, square_blocks

FOLDS = 5

# No one crown, which may be mislabelled, should decide how sure the model is.
_LEAST_PROBABILITY = 0.005
# Holds the members' weights near equal until the held-out crowns show otherwise.
_WEIGHT_PENALTY = 8.0
# What the spread of pixels is worth, in crowns for each feature.
_PIXEL_PRIOR = 0.5
# What a whole plot shares is mostly its flight and light, which a new plot will not repeat.
# Only many bands leave room to ignore it, so its extra weight grows with them, up to this.
_EXTRA_GROUP_WEIGHT = 2.0
_DARKEST = 1e-3
_LEAST_VARIANCE = 1e-6

_MOST_AXES = 16
_LOGISTIC_C = 0.3
_KERNEL_GAMMA, _KERNEL_RIDGE = 0.7, 0.5
_MOST_LANDMARKS = 600
# Brings the kernel's fit of zeros and ones to about the range of log probabilities.
_KERNEL_SCALE = 8.0


@dataclass(frozen=True, eq=False)
class Features:
    """One row a crown: its signature, and its heights, which have no columns without a CHM.

    Training crowns also bring a few of their pixels, as (crown, pixel, band).
    """

    spectra: np.ndarray
    heights_m: np.ndarray
    pixels: np.ndarray | None = None

    def select(self, keep: np.ndarray) -> "Features":
        pixels = None if self.pixels is None else self.pixels[keep]
        return Features(self.spectra[keep], self.heights_m[keep], pixels)

    @property
    def table(self) -> np.ndarray:
        return np.hstack([self.spectra, self.heights_m])

    @property
    def complete(self) -> np.ndarray:
        return np.isfinite(self.table).all(axis=1)


@dataclass(frozen=True, eq=False)
class Samples:
    """Training crowns. A subclass is '' where the user gave none. `groups` are of neighbours."""

    features: Features
    species: np.ndarray
    subclasses: np.ndarray
    groups: np.ndarray

    def select(self, keep: np.ndarray) -> "Samples":
        labels = self.species[keep], self.subclasses[keep], self.groups[keep]
        return Samples(self.features.select(keep), *labels)


class Prediction(NamedTuple):
    """One row a crown. `probabilities` has a column for each of the classifier's `names`."""

    species: np.ndarray
    probability: np.ndarray
    probabilities: np.ndarray
    subclass: np.ndarray | None = None


def spatial_groups(xy: np.ndarray) -> tuple[str, np.ndarray]:
    """The plots of the crowns if there are enough for the folds, or else square blocks.

    Neighbouring crowns share light and soil, so they must stay in one fold.
    """
    plots = group_into_plots(xy)
    if plots.max() + 1 >= FOLDS and np.bincount(plots).max() <= len(xy) / 2:
        return "plot", plots
    return "block", square_blocks(xy, trees_a_block=len(xy) / (3 * FOLDS))


def fold_masks(groups: np.ndarray) -> Iterator[np.ndarray]:
    """A mask of the held-out crowns for each fold. Each group stays whole."""
    names, group = np.unique(groups, return_inverse=True)
    # Negated, so that groups of one size are dealt out in the order of their names.
    for _, test in GroupKFold(min(FOLDS, len(names))).split(group, groups=-group):
        yield np.isin(np.arange(len(group)), test)


@dataclass(frozen=True, kw_only=True)
class Kernel(Options):
    """Scores from a crown's similarity to each landmark, once its features are projected."""

    projection: tuple[tuple[float, ...], ...]
    landmarks: tuple[tuple[float, ...], ...]
    weights: tuple[tuple[float, ...], ...]


@dataclass(frozen=True, kw_only=True)
class Discriminant(Options):
    """Each species' score is its `weights` times the features, plus its offset and any kernel's."""

    species: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]
    offsets: tuple[float, ...]
    kernel: Kernel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.species) == len(self.weights) == len(self.offsets):
            raise InputError("Its species and their weights differ in number.")

    @property
    def names(self) -> tuple[str, ...]:
        return self.species

    def classify(self, features: Features) -> Prediction:
        table = _table(features)
        scores = table @ np.transpose(self.weights) + self.offsets
        if kernel := self.kernel:
            scores += _similarity(table @ kernel.projection, kernel.landmarks) @ kernel.weights
        names, probabilities = np.array(self.species, object), softmax(scores, axis=1)
        return Prediction(names[scores.argmax(axis=1)], probabilities.max(axis=1), probabilities)


class _Linear(NamedTuple):
    """A member's scores are the features times `weights` (feature, species), plus `offsets`."""

    weights: np.ndarray
    offsets: np.ndarray


class _Members(NamedTuple):
    """The classifiers of an ensemble. The kernel is a projection, landmarks and their weights."""

    species: np.ndarray
    linear: list[_Linear]
    kernel: tuple[np.ndarray, np.ndarray, np.ndarray] | None

    def scores(self, table: np.ndarray) -> np.ndarray:
        """As (member, crown, species)."""
        scores = [table @ weights + offsets for weights, offsets in self.linear]
        if self.kernel:
            projection, landmarks, weights = self.kernel
            scores.append(_similarity(table @ projection, landmarks) @ weights)
        return np.array(scores)


def fit_discriminant(samples: Samples, ensemble: bool = True) -> Discriminant:
    """The members' scores, each by the weight that best fits crowns held out from them."""
    members = _fit_members(samples, ensemble)
    shares = _held_out_weights(samples, ensemble, len(members.linear) + ensemble)
    weights, offsets = (
        np.tensordot(shares[: len(part)], part, 1) for part in zip(*members.linear, strict=True)
    )
    fitted = Discriminant(
        species=tuple(members.species), weights=weights.T.tolist(), offsets=offsets.tolist()
    )
    if members.kernel is None:
        return fitted
    projection, landmarks, weights = members.kernel
    kernel = Kernel(
        projection=projection.tolist(),
        landmarks=landmarks.tolist(),
        weights=(shares[-1] * weights).tolist(),
    )
    return replace(fitted, kernel=kernel)


def _table(features: Features) -> np.ndarray:
    return np.hstack([_shape_and_brightness(features.spectra), features.heights_m])


def _shape_and_brightness(spectra: np.ndarray) -> np.ndarray:
    brightness = spectra.mean(axis=-1, keepdims=True).clip(_DARKEST)
    return np.concatenate([spectra / brightness, np.log(brightness)], axis=-1)


def _similarity(points: np.ndarray, landmarks: np.ndarray | tuple) -> np.ndarray:
    return np.exp(-cdist(points, landmarks, "sqeuclidean"))


def _fit_members(samples: Samples, ensemble: bool) -> _Members:
    """A linear discriminant, the ensemble's two further members, and one for any heights."""
    table, height_count = _table(samples.features), samples.features.heights_m.shape[1]
    names, index, counts = np.unique(samples.species, return_inverse=True, return_counts=True)
    whitening = np.pad(_whitening(samples, index), ((0, height_count), (0, 0)))
    centre = table.mean(axis=0)
    means = (_means(table, index) - centre) @ whitening
    weights = whitening @ means.T
    linear = [_Linear(weights, np.log(counts) - centre @ weights - (means**2).sum(axis=1) / 2)]
    if height_count:
        scaling = np.diag(1 / table.std(axis=0).clip(0.01))[:, -height_count:]
        weights, offsets = _logistic(table, scaling, index)
        linear.append(_Linear(weights, offsets - np.log(counts)))  # The others count the prior.
    if not ensemble:
        return _Members(names, linear, None)
    if whitening.shape[1] > _MOST_AXES:  # Keep the axes along which the species differ most.
        axes = np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2]
        whitening = whitening @ axes[:_MOST_AXES].T
    linear.append(_logistic(table, whitening, index))
    return _Members(names, linear, _kernel_ridge(table, whitening, index))


def _whitening(samples: Samples, index: np.ndarray) -> np.ndarray:
    """The projection of spectra in which each species varies by one along every axis."""
    spectra = _shape_and_brightness(samples.features.spectra)
    residuals = spectra - _means(spectra, index)[index]
    spread = np.maximum(residuals.std(axis=0), 0.01 * spectra.std(axis=0)).clip(1e-6)
    root = np.linalg.cholesky(_covariance(residuals / spread, spread, samples))
    return solve_triangular(root, np.diag(1 / spread), lower=True).T


def _covariance(residuals: np.ndarray, spread: np.ndarray, samples: Samples) -> np.ndarray:
    """How new crowns will vary about their species' mean, in units of `spread`.

    With about as many bands as crowns, the crowns alone cannot give this, so it borrows from the
    spread of pixels within crowns and is shrunk towards its diagonal.
    """
    crowns, size = residuals.shape
    group = np.unique(samples.groups, return_inverse=True)[1]
    shared = _means(residuals, group)[group]
    covariance, _ = oas(residuals, assume_centered=True)
    covariance += _EXTRA_GROUP_WEIGHT * min(2 * size / crowns, 1) * (shared.T @ shared) / crowns
    covariance += _LEAST_VARIANCE * np.eye(size)
    if samples.features.pixels is not None:
        pixels = _shape_and_brightness(samples.features.pixels)
        within = np.concatenate(pixels - pixels.mean(axis=1, keepdims=True)) / spread
        covariance += _PIXEL_PRIOR * size / crowns * (within.T @ within) / len(within)
    return covariance


def _means(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    totals = np.zeros((index.max() + 1, table.shape[1]))
    np.add.at(totals, index, table)
    return totals / np.bincount(index)[:, None]


def _logistic(table: np.ndarray, projection: np.ndarray, index: np.ndarray) -> _Linear:
    """Logistic regression on the projected table, as weights of the table itself."""
    centre, count = table.mean(axis=0), index.max() + 1
    weights, offsets = np.zeros((table.shape[1], count)), np.zeros(count)
    if count > 1:
        with ignoring_warnings():  # of many classes for few crowns, and of a slow last digit
            fitted = LogisticRegression(C=_LOGISTIC_C, tol=1e-3)
            fitted.fit((table - centre) @ projection, index)
        scored = slice(-len(fitted.coef_), None)  # Of two species, only the second gets a score.
        weights[:, scored], offsets[scored] = projection @ fitted.coef_.T, fitted.intercept_
    return _Linear(weights, offsets - centre @ weights)


def _kernel_ridge(
    table: np.ndarray, whitening: np.ndarray, index: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ridge regression of each species' presence on a Gaussian kernel, by Nyström's method."""
    variance = (table @ whitening).var(axis=0).sum() + _LEAST_VARIANCE
    projection = whitening * np.sqrt(_KERNEL_GAMMA / variance)
    points = table @ projection
    landmarks = points[np.argsort(index, kind="stable")][:: -(-len(points) // _MOST_LANDMARKS)]
    similarity, presence = _similarity(points, landmarks), np.eye(index.max() + 1)[index]
    penalty = _similarity(landmarks, landmarks) + _LEAST_VARIANCE * np.eye(len(landmarks))
    normal = cho_factor(similarity.T @ similarity + _KERNEL_RIDGE * penalty)
    return projection, landmarks, _KERNEL_SCALE * cho_solve(normal, similarity.T @ presence)


def _held_out_weights(samples: Samples, ensemble: bool, count: int) -> np.ndarray:
    """Stacking: the weights under which held-out crowns' own species are likeliest."""
    table, species, groups = _table(samples.features), samples.species, samples.groups
    folds = []
    for test in fold_masks(groups if len(set(groups)) > 1 else np.arange(len(groups))):
        if (~test).sum() > 1:
            members = _fit_members(samples.select(~test), ensemble)
            known = test & np.isin(species, members.species)
            folds.append((members.scores(table[known]), species[known, None] == members.species))
    equal = np.full(count, 1 / count)

    def loss(weights: np.ndarray) -> float:
        total = _WEIGHT_PENALTY * ((weights - equal) ** 2).sum()
        for scores, is_true in folds:
            probabilities = softmax(np.tensordot(weights, scores, 1), axis=1)
            total -= np.log(probabilities[is_true] + _LEAST_PROBABILITY).sum()
        return total

    # Started low, since the loss is flat where scores are far too sure.
    return minimize(loss, equal / 10, bounds=[(0.001, None)] * count).x
