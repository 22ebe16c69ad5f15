"""Each kernel against plain numpy, on scattered returns."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from canopy.core.grid import Bounds, Grid
from canopy.inventory.ownership import NO_TREE_HERE, KnownTrees, from_corner, owners_of
from canopy.inventory.return_store import ReturnColumns, pack
from canopy.inventory.understorey import (
    FEATURE_COUNT,
    candidate_tops,
    shipped_scorer,
    suppress_non_maxima,
    top_features,
)

GRID = Grid.covering(Bounds(50, 50, 80, 80), 1.0)


@pytest.fixture(scope="module")
def scene():
    random = np.random.default_rng(0)
    x, y, height_m = random.uniform([50, 50, -5], [80, 80, 20], (3000, 3)).T
    squares = pack(x, y, height_m, height_m < 0, np.zeros(3000))
    returns = ReturnColumns.of({square: np.sort(keys) for square, keys in squares}, GRID)
    trees = np.c_[random.uniform([44, 44, 5, 1], [86, 86, 22, 4], (40, 4)), 1 + np.arange(40)]
    trees[:, :2] = np.round(trees[:, :2] * 4) / 4
    return returns, np.column_stack(returns.xy()), trees


def test_a_candidate_has_clear_air_over_it(scene):
    returns, xy, _ = scene
    rise_m = returns.height_m - returns.height_m[:, None]
    is_tie_lost = (rise_m == 0) & (xy[:, 1] > xy[:, 1:])
    covers = (cdist(xy, xy) <= 1.25) & (((rise_m > 0) & (rise_m <= 1.5)) | is_tie_lost)
    wanted = np.flatnonzero(~covers.any(axis=1) & (returns.height_m >= 2))
    np.testing.assert_array_equal(candidate_tops(returns, 2), wanted)


def test_features_and_scores(scene):
    returns, xy, trees = scene
    tops = candidate_tops(returns, 10)[::10]
    features, height_m = top_features(tops, returns, KnownTrees.of(trees, GRID)), returns.height_m
    for top, found in zip(tops, features, strict=True):
        away_m, rise_m = np.hypot(*(xy - xy[top]).T), height_m - height_m[top]
        edges = [-np.inf, -8, -5, -2.5, -1, 0, 2, 5, np.inf]
        counts = np.histogram2d(away_m, rise_m - 1e-4, [range(5), edges])[0]
        shares = (counts / (counts.cumsum(axis=1) + 2))[:, :0:-1]
        np.testing.assert_allclose(found[:28], np.sqrt(shares).ravel(), atol=1e-6)
        assert found[29] == pytest.approx(height_m[top] / height_m[away_m < 4].max())
        near = trees[np.hypot(*(trees[:, :2] - xy[top]).T) < 8, :3]
        apart = cdist([[*xy[top], height_m[top]]], near)[0] / (2 + 0.15 * height_m[top])
        np.testing.assert_allclose(found[36:38], np.sort(np.r_[apart, 3, 3])[:2], rtol=1e-5)
        assert found[43] ** 2 == pytest.approx(len(near), rel=1e-5)
    for classifier in shipped_scorer():
        assert len(classifier.direct) == FEATURE_COUNT
        hidden = np.maximum(features @ classifier.weights + classifier.biases, 0)
        odds = np.exp(
            classifier.offset + features @ classifier.direct + hidden @ classifier.outputs
        )
        np.testing.assert_allclose(classifier.probabilities(features), odds / (1 + odds), atol=1e-4)


def test_a_return_goes_to_the_tree_that_it_fits_best(scene):
    returns, xy, trees = scene
    height_m = returns.height_m[:, None].astype(float)
    overhead = np.random.default_rng(1).integers(NO_TREE_HERE, 41, len(xy))
    away_m, depth = cdist(xy, trees[:, :2]), np.maximum(1 - height_m / trees[:, 2], 0)
    cost = (away_m / (0.5 + trees[:, 3] * np.minimum(1, 0.4 + 2 * depth))) ** 2 + 3 * depth**2
    cost[overhead[:, None] == trees[:, 4]] *= 0.75
    cost[(away_m >= 8) | (height_m > trees[:, 2] + 0.5)] = np.inf
    wanted = np.where(cost.min(axis=1) < 4, cost.argmin(axis=1) + 1, overhead) * (overhead >= 0)
    known = KnownTrees.of(trees, GRID)
    found = owners_of(*from_corner(*xy.T, GRID), returns.height_m, overhead, known)
    np.testing.assert_array_equal(found, wanted)


def test_a_beaten_top_beats_no_other():
    tops = np.array([[0, 0, 10, 0.9], [3, 0, 10, 0.8], [6, 0, 10, 0.7], [0, 0, 15, 0.4]])
    assert suppress_non_maxima(tops).tolist() == [True, False, True, True]
    assert suppress_non_maxima(tops[::-1]).tolist() == [True, True, False, True]
    assert len(suppress_non_maxima(tops[:0])) == 0
