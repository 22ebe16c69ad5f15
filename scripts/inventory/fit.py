"""Fit the understorey's scorer again: `python -m scripts.inventory.fit`.

The crowns come from the held-out network, which `python -m scripts.network.refit` makes.
"""

import json
import tempfile
import warnings
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import shapely
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

from canopy.inventory import understorey as hidden_tops
from canopy.inventory.understorey import Classifier, Scorer
from scripts.accuracy.mapped_plots import HELD_OUT_MODELS

from .plots import LEAST_STEM_M, SIMULATED, Plot, misfits, paired, places, real_plots, varied_stands

_STANDS, _HIDDEN_UNITS, _PASSES = 24, 32, 20
# How near a candidate must be to an unmapped stem. Field positions are the less exact.
_NEAR_FIELD, _NEAR_SIMULATED = 0.85, 0.6
# Field lists hold nearly every tree of this height, so a candidate far from them all is a branch.
_LISTED_FROM_M = 11.0


class Sample(NamedTuple):
    """A plot's candidates, and how far each is from a stem that the crowns missed."""

    site: str
    height_m: np.ndarray
    features: np.ndarray
    misfit: np.ndarray


def sample_of(plot: Plot, **arguments: Any) -> Sample:
    """Listens in on a run, so that the features are exactly those that the scorer will be given."""
    heard, top_features = [], hidden_tops.top_features

    def listening(tops: np.ndarray, columns: Any, known: Any) -> np.ndarray:
        features = top_features(tops, columns, known)
        heard.append(np.column_stack([*columns.xy(tops), columns.height_m[tops], features]))
        return features

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(hidden_tops, "top_features", listening),
        patch.object(hidden_tops, "shipped_scorer") as deaf,
    ):
        deaf().scores = lambda features: np.zeros(len(features))
        crowns = places(plot.mapped(Path(folder), understorey=True, **arguments).treetops)
    stems, rows = places(plot.stems), np.vstack(heard)
    if plot.site != SIMULATED:
        hull = shapely.MultiPoint(stems[:, :2]).convex_hull
        rows = rows[shapely.contains_xy(hull, *rows.T[:2]) & (rows[:, 2] >= LEAST_STEM_M)]
    misfit = misfits(stems[paired(stems, crowns) < 0], rows[:, :3]).min(axis=0, initial=9)
    return Sample(plot.site, rows[:, 2], rows[:, 3:], misfit)


def all_samples(**arguments: Any) -> list[Sample]:
    plots = chain(real_plots(), varied_stands(range(_STANDS)))
    return [sample_of(plot, **arguments) for plot in plots]


def fitted(samples: Sequence[Sample]) -> Scorer:
    sites, height_m, features, misfit = zip(*samples, strict=True)
    is_real = np.repeat(np.array(sites) != SIMULATED, [*map(len, misfit)])
    height_m, features, misfit = map(np.concatenate, (height_m, features, misfit))
    is_plain = (height_m > _LISTED_FROM_M) & ((misfit < _NEAR_SIMULATED) | (misfit > _NEAR_FIELD))
    is_shown = ~is_real | is_plain
    return Scorer(
        _stem_classifier(features[is_real], misfit[is_real] < _NEAR_FIELD),
        _shape_classifier(features[is_shown], misfit[is_shown] < _NEAR_SIMULATED),
    )


def _stem_classifier(features: np.ndarray, is_near: np.ndarray) -> Classifier:
    """Linear, since there are only some hundreds of stems."""
    scaler = StandardScaler()
    model = LogisticRegression(C=0.02).fit(scaler.fit_transform(features), is_near)
    direct = model.coef_[0] / scaler.scale_
    offset = model.intercept_ - scaler.mean_ @ direct
    return _judge(offset, direct, np.empty((len(direct), 0)), [], [])


def _shape_classifier(features: np.ndarray, is_near: np.ndarray) -> Classifier:
    scaler = StandardScaler()
    steps = {"max_iter": _PASSES, "batch_size": 512, "learning_rate_init": 0.004}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = MLPClassifier([_HIDDEN_UNITS], alpha=0.02, random_state=0, **steps)
        model.fit(scaler.fit_transform(features), is_near)
    (inner, outer), (biases, offset) = model.coefs_, model.intercepts_
    weights = inner / scaler.scale_[:, None]
    biases = biases - scaler.mean_ @ weights
    return _judge(offset, np.zeros(len(weights)), weights, biases, outer[:, 0])


def _judge(*arrays: Any) -> Classifier:
    return Classifier.of(dict(zip(Classifier._fields, arrays, strict=True)))


def save(scorer: Scorer) -> None:
    stored = {
        name: {
            key: values.astype(float).round(5).tolist() for key, values in each._asdict().items()
        }
        for name, each in scorer._asdict().items()
    }
    path = Path(hidden_tops.__file__).with_name(hidden_tops.SCORER_FILE)
    path.write_text(json.dumps(stored, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    save(fitted(all_samples(model=HELD_OUT_MODELS / "heights.onnx")))
