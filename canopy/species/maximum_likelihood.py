"""The maximum-likelihood classifier of Leckie et al. (2005), with its subclasses."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, softmax

from canopy.core.errors import InputError, warn
from canopy.core.options import Options
from canopy.optical.tree_mask import GaussianClass, fit_class
from canopy.results.species_columns import SHADED, UNCLASSIFIED, UNHEALTHY
from canopy.species.classifiers import Features, Prediction, Samples

_CROWNS_A_FEATURE = 3
# Of the median brightness of the species' crowns.
_SHADED_BELOW = 0.6


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Options):
    """Equally likely subclasses, and the species to which each belongs."""

    species: tuple[str, ...]
    subclasses: tuple[GaussianClass, ...]
    outlier_level: float

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.species)))

    def classify(self, features: Features) -> Prediction:
        """Each crown's likeliest subclass, and the species of that subclass.

        A crown is unclassified if under `outlier_level` of that subclass lies further out.
        """
        columns = features.table.T
        scores = np.array([subclass.log_likelihood(columns) for subclass in self.subclasses])
        peaks = np.array([s.log_likelihood(np.array(s.mean)[:, None])[0] for s in self.subclasses])
        species, best = np.array(self.species, object), scores.argmax(axis=0)
        belongs = species[:, None] == np.array(self.names, object)
        probabilities = (softmax(scores, axis=0).T @ belongs).clip(0, 1)
        squared_distance = 2 * (peaks[best] - scores.max(axis=0))
        outlying = chdtrc(len(columns), squared_distance) < self.outlier_level
        subclass = np.array([subclass.name for subclass in self.subclasses], object)[best]
        named = np.where(outlying, UNCLASSIFIED, species[best])
        subclass[outlying] = None
        return Prediction(named, probabilities[belongs[best]], probabilities, subclass)


def with_unhealthy_pooled(
    species: np.ndarray, subclasses: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Unhealthy crowns form one class, since their spectra do not tell their species."""
    lower = np.array([name.lower() for name in subclasses], object)
    subclasses = np.where(np.isin(lower, (SHADED, UNHEALTHY)), lower, subclasses)
    return np.where(subclasses == UNHEALTHY, UNHEALTHY, species), subclasses


def fit_maximum_likelihood(samples: Samples, outlier_level: float) -> MaximumLikelihood:
    """Subclasses with too few crowns for a covariance are left out, with a warning."""
    table = samples.features.table
    least = table.shape[1] + 2
    fitted, left_out = [], []
    for species, name, members in _classes(samples, least):
        if len(members) >= least:
            fitted.append((species, fit_class(name, table[members].T)))
        elif len(members) and (name != SHADED or SHADED in samples.subclasses):
            left_out.append(f"{species}{'' if name == species else f', {name}'} ({len(members)})")
    needs = f"Leckie's classifier needs {least} crowns of a species or subclass"
    if not fitted:
        raise InputError(
            f"{needs} in each training fold, and none has so many. "
            "Label more crowns, or use the default classifier."
        )
    if left_out:
        warn(
            f"{needs}, so it will never name these: {'; '.join(left_out)}. "
            "Label more, choose fewer --bands, or use the default classifier."
        )
    owners, subclasses = zip(*fitted, strict=True)
    return MaximumLikelihood(species=owners, subclasses=subclasses, outlier_level=outlier_level)


def _classes(samples: Samples, least: int) -> Iterator[tuple[str, str, np.ndarray]]:
    """Each species and subclass with its crowns. Shaded crowns that are too few are pooled."""
    subclasses, pooled = samples.subclasses.copy(), list[int]()
    for species in np.unique(samples.species):
        own = samples.species == species
        if (blank := own & (subclasses == "")).any():
            subclasses[blank] = _by_brightness(samples.features.select(blank))
        for name in np.unique(subclasses[own]):
            members = np.flatnonzero(own & (subclasses == name))
            if name == SHADED and len(members) < least:
                pooled.extend(members)
            else:
                yield species, name, members
    yield SHADED, SHADED, np.array(pooled, int)


def _by_brightness(features: Features) -> np.ndarray:
    """Shaded crowns, and the others as normal and bright if they are enough for two classes."""
    brightness = features.spectra.mean(axis=1)
    sunlit = brightness >= _SHADED_BELOW * np.median(brightness)
    names = np.where(sunlit, "normal", SHADED).astype(object)
    if sunlit.sum() >= 2 * _CROWNS_A_FEATURE * (features.table.shape[1] + 1):
        names[brightness > np.median(brightness[sunlit])] = "bright"
    return names
