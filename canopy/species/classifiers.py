"""The species classifiers: fitting one, and measuring it on crowns that it has not seen."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import chdtrc, log_softmax, softmax
from sklearn.covariance import oas
from sklearn.metrics import confusion_matrix, f1_score
from sklearn.model_selection import GroupKFold

from canopy.core.errors import InputError
from canopy.core.options import Options, option
from canopy.core.tree_set import group_into_plots, square_blocks
from canopy.optical.tree_mask import GaussianClass, fit_class
from canopy.species.signatures import Signature

FOLDS = 5

_CONFIDENCES = np.geomspace(2, 1 / 64, 29)
# No one crown, which may be mislabelled, should decide how sure the model is.
_WORST_LOG_PROBABILITY = np.log(1e-4)
# What the spread of pixels is worth, in crowns for each feature.
_PIXEL_PRIOR = 0.5
# What a whole plot shares is mostly its flight and light, which a new plot will not repeat.
# Only many bands leave room to ignore it, so its extra weight grows with them, up to this.
_EXTRA_GROUP_WEIGHT = 2.0
_DARKEST = 1e-3
_LEAST_VARIANCE = 1e-6

UNCLASSIFIED = "unclassified"
_CROWNS_A_FEATURE = 3
_BRIGHTNESS_CLASSES = {1: ("all",), 2: ("normal", "bright"), 3: ("shaded", "normal", "bright")}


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
    """Training crowns. A subclass is '' where the user gave none."""

    features: Features
    species: np.ndarray
    subclasses: np.ndarray
    groups: np.ndarray

    def select(self, keep: np.ndarray) -> "Samples":
        labels = self.species[keep], self.subclasses[keep], self.groups[keep]
        return Samples(self.features.select(keep), *labels)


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
class Discriminant(Options):
    """The default classifier: a shrunk linear discriminant on the shape of the spectrum.

    Each species' score is its row of `weights` times the features, plus its offset. All species
    share one covariance, so a rare one needs only a mean. With about as many bands as crowns, the
    crowns alone cannot give that covariance, so it borrows from the spread of pixels within crowns
    and is shrunk towards its diagonal.
    """

    species: tuple[str, ...]
    weights: tuple[tuple[float, ...], ...]
    offsets: tuple[float, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not len(self.species) == len(self.weights) == len(self.offsets):
            raise InputError("Its species and their weights differ in number.")

    def classify(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """The likeliest species of each crown, and its probability."""
        scores = _table(features) @ np.transpose(self.weights) + self.offsets
        names = np.array(self.species, object)[scores.argmax(axis=1)]
        return names, softmax(scores, axis=1).max(axis=1)


def fit_discriminant(samples: Samples) -> Discriminant:
    names, weights, offsets = _linear_scores(samples)
    confidence = _held_out_confidence(samples)
    return Discriminant(
        species=tuple(names),
        weights=(confidence * weights).tolist(),
        offsets=(confidence * offsets).tolist(),
    )


def _table(features: Features) -> np.ndarray:
    return np.hstack([_shape_and_brightness(features.spectra), features.heights_m])


def _shape_and_brightness(spectra: np.ndarray) -> np.ndarray:
    brightness = spectra.mean(axis=-1, keepdims=True).clip(_DARKEST)
    return np.concatenate([spectra / brightness, np.log(brightness)], axis=-1)


def _linear_scores(samples: Samples) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The species, and the weights and offsets that give their log posteriors."""
    table = _table(samples.features)
    names, index, counts = np.unique(samples.species, return_inverse=True, return_counts=True)
    means, centre = _means(table, index), table.mean(axis=0)
    residuals = table - means[index]
    spread = np.maximum(residuals.std(axis=0), 0.01 * table.std(axis=0)).clip(1e-6)
    covariance = _covariance(residuals / spread, spread, samples)
    weights = np.linalg.solve(covariance, ((means - centre) / spread).T).T / spread
    return names, weights, np.log(counts) - 0.5 * (weights * (means + centre)).sum(axis=1)


def _covariance(residuals: np.ndarray, spread: np.ndarray, samples: Samples) -> np.ndarray:
    """How new crowns will vary about their species' mean, in units of `spread`."""
    crowns, size = residuals.shape
    group = np.unique(samples.groups, return_inverse=True)[1]
    shared = _means(residuals, group)[group]
    covariance, _ = oas(residuals, assume_centered=True)
    covariance += _EXTRA_GROUP_WEIGHT * min(2 * size / crowns, 1) * (shared.T @ shared) / crowns
    covariance += _LEAST_VARIANCE * np.eye(size)
    if samples.features.pixels is not None:
        pixels = _shape_and_brightness(samples.features.pixels)
        spectral = slice(pixels.shape[2])
        within = np.concatenate(pixels - pixels.mean(axis=1, keepdims=True)) / spread[spectral]
        weight = _PIXEL_PRIOR * size / crowns
        covariance[spectral, spectral] += weight * (within.T @ within) / len(within)
    return covariance


def _means(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    totals = np.zeros((index.max() + 1, table.shape[1]))
    np.add.at(totals, index, table)
    return totals / np.bincount(index)[:, None]


def _held_out_confidence(samples: Samples) -> float:
    """The factor on all scores that best fits held-out crowns. It changes no crown's species."""
    table, species, groups = _table(samples.features), samples.species, samples.groups
    fit = np.zeros(len(_CONFIDENCES))
    for test in fold_masks(groups if len(set(groups)) > 1 else np.arange(len(groups))):
        if (~test).sum() < 2:
            continue
        names, weights, offsets = _linear_scores(samples.select(~test))
        known = test & np.isin(species, names)
        scores = _CONFIDENCES[:, None, None] * (table[known] @ weights.T + offsets)
        truth = np.searchsorted(names, species[known])
        of_truth = log_softmax(scores, axis=2)[:, np.arange(len(truth)), truth]
        fit += of_truth.clip(_WORST_LOG_PROBABILITY).sum(axis=1)
    return _CONFIDENCES[fit.argmax()]


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Options):
    """Leckie et al. (2005): equally likely subclasses, and the species to which each belongs."""

    species: tuple[str, ...]
    subclasses: tuple[GaussianClass, ...]
    outlier_level: float

    def classify(self, features: Features) -> tuple[np.ndarray, np.ndarray]:
        """The species of each crown's likeliest subclass, and the probability of that species.

        A crown is unclassified if under `outlier_level` of that subclass lies further out.
        """
        columns = features.table.T
        scores = np.array([subclass.log_likelihood(columns) for subclass in self.subclasses])
        peaks = np.array([s.log_likelihood(np.array(s.mean)[:, None])[0] for s in self.subclasses])
        species, best = np.array(self.species, object), scores.argmax(axis=0)
        probability = (softmax(scores, axis=0) * (species[:, None] == species[best])).sum(axis=0)
        squared_distance = 2 * (peaks[best] - scores.max(axis=0))
        outlying = chdtrc(len(columns), squared_distance) < self.outlier_level
        return np.where(outlying, UNCLASSIFIED, species[best]), probability.clip(0, 1)


def fit_maximum_likelihood(samples: Samples, outlier_level: float) -> MaximumLikelihood:
    """Subclasses with too few crowns for a covariance are left out."""
    table = samples.features.table
    least = table.shape[1] + 2
    fitted = [
        (species, fit_class(name, table[members].T))
        for species in np.unique(samples.species)
        for name, members in _subclasses(samples, np.flatnonzero(samples.species == species))
        if len(members) >= least
    ]
    if not fitted:
        raise InputError(
            f"Leckie's classifier needs {least} crowns of a species or subclass in each training "
            "fold, and none has so many. Label more crowns, or use the default classifier."
        )
    species, subclasses = zip(*fitted, strict=True)
    return MaximumLikelihood(species=species, subclasses=subclasses, outlier_level=outlier_level)


def _subclasses(samples: Samples, members: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """The user's subclasses of one species, or as many by brightness as its crowns can support."""
    given = samples.subclasses[members]
    if (given != "").any():
        yield from ((name or "other", members[given == name]) for name in np.unique(given))
        return
    features = samples.features.select(members)
    count = int(np.clip(len(members) // (_CROWNS_A_FEATURE * (features.table.shape[1] + 1)), 1, 3))
    darkest_first = members[np.argsort(features.spectra.mean(axis=1), kind="stable")]
    yield from zip(_BRIGHTNESS_CLASSES[count], np.array_split(darkest_first, count), strict=True)


Classifier = Discriminant | MaximumLikelihood
_LEAST_CROWNS = 5


@dataclass(frozen=True, kw_only=True)
class TrainingOptions(Options):
    classifier: Literal["discriminant", "leckie"] = option("discriminant", "The classifier.")
    signature: Signature | None = option(None, "How a crown's pixels are averaged.")
    outlier_level: float = option(
        0.001, "The tail of a subclass that Leckie's classifier leaves unnamed.", low=0, high=0.5
    )

    @property
    def chosen_signature(self) -> Signature:
        return self.signature or ("lit" if self.classifier == "leckie" else "centre")


@dataclass(frozen=True, kw_only=True)
class Validation(Options):
    """Held-out results. `confusion[i][j]` counts crowns of `labels[i]` named `labels[j]`."""

    grouped_by: str
    groups: int
    accuracy: float
    macro_f1: float
    labels: tuple[str, ...]
    confusion: tuple[tuple[int, ...], ...]


def fit(samples: Samples, options: TrainingOptions) -> Classifier:
    if options.classifier == "leckie":
        return fit_maximum_likelihood(samples, options.outlier_level)
    return fit_discriminant(samples)


def require_enough(species: np.ndarray, source: str) -> None:
    counts = Counter(species.tolist()).most_common()
    if sum(count >= _LEAST_CROWNS for _, count in counts) < 2:
        commonest = ", ".join(f"{count} of {name}" for name, count in counts[:4]) or "none"
        raise InputError(
            f"{source} has too few training crowns ({commonest}). "
            f"Label at least {_LEAST_CROWNS} crowns each of two species."
        )


def cross_validate(samples: Samples, options: TrainingOptions, grouped_by: str) -> Validation:
    """Every choice that `fit` makes is made afresh inside each fold."""
    groups = len(set(samples.groups))
    if (
        groups < 2
        or np.unique(samples.groups, return_counts=True)[1].max() > len(samples.groups) - 2
    ):
        raise InputError(
            f"The crowns fall in one {grouped_by}, or nearly, so none can be held out. "
            "Give --group a column with several values, or leave it out."
        )
    named = np.empty(len(samples.species), object)
    for test in fold_masks(samples.groups):
        named[test], _ = fit(samples.select(~test), options).classify(samples.features.select(test))
    labels = [name for name, _ in Counter(sorted(samples.species)).most_common()]
    labels += sorted(set(named) - set(labels))
    confusion = confusion_matrix(samples.species, named, labels=labels)
    return Validation(
        grouped_by=grouped_by,
        groups=groups,
        accuracy=confusion.trace() / confusion.sum(),
        macro_f1=f1_score(
            samples.species, named, labels=np.unique(samples.species), average="macro"
        ),
        labels=tuple(labels),
        confusion=tuple(map(tuple, confusion.tolist())),
    )
