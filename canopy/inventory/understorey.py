"""Understorey tops: candidate returns, their features, and the classifiers that score them."""

import json
from collections import Counter
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.inventory.ownership import REACH_M, KnownTrees, NumberedTrees
from canopy.inventory.return_store import ReturnColumns, in_few_threads
from canopy.kernels.runtime import in_bands, kernel

# A top has no return in a cylinder of this radius and height over it.
_CLEAR_RADIUS_M, _CLEAR_HEIGHT_M = 1.25, 1.5
# Returns are counted in rings around a top, cut into slices at these heights over it.
_RINGS, _RING_M = 4, 1.0
_SLICE_FLOORS_M = (5.0, 2.0, 0.0, -1.0, -2.5, -5.0, -8.0)
FEATURE_REACH_M = _RINGS * _RING_M + 1
_SLICES = len(_SLICE_FLOORS_M)
_OWN_FEATURES, _NEIGHBOUR_FEATURES = _RINGS * _SLICES + 8, 10
FEATURE_COUNT = _OWN_FEATURES + _NEIGHBOUR_FEATURES
# Two features by name: a top's height over that of the highest return in its rings, and its least
# distance from a known tree, in radii of that tree's crown.
SHARE_OF_HIGHEST, RADII_AWAY = _RINGS * _SLICES + 1, _OWN_FEATURES + 2

SCORER_FILE = "scorer.json"
LEAST_SCORE, _SHAPE_SHARE = 0.24, 0.42
# Level distances count for less than heights, since crowns are wider than they are thick.
_AXIS_SCALES = (0.87, 0.87, 1.0)
_MOST_SPACING_M, _ROUNDS = 7.0, 3
# How far one top can bear on whether another is kept.
RIVAL_REACH_M = (2 * _ROUNDS - 1) * _MOST_SPACING_M / min(_AXIS_SCALES)

# Half the side of the square in which openness is judged: wider than a clump of oaks.
OPEN_REACH_M = 20.0
_OPEN_BELOW_M, _LEAST_OPEN_SHARE = 2.0, 1 / 3
# A top further below the returns beside it may be a small tree, however open the stand.
_LEAST_SHARE_OF_HIGHEST = 0.6
# A top further from every crown may be a tree that the crowns missed.
_MOST_RADII_AWAY = 1.25

_LEAST_CANOPY_M = 8.0
_LEAST_DEEP_PULSES_PER_M2 = 1.0


def understorey_tops(trees: NumberedTrees, tile: Grid) -> tuple[np.ndarray, Counter[str]]:
    """Rows like those of `trees.tops`, with no ID yet, and counts of how deep the pulses went."""
    returns, searched = trees.returns, tile.padded(RIVAL_REACH_M)
    assert returns is not None
    known = trees.tops(searched.bounds)

    def search(window: Grid) -> tuple[np.ndarray, Counter[str]]:
        columns = returns.read(window.bounds.padded(FEATURE_REACH_M))
        own = window.intersection(tile)
        seen = _penetration(trees, own, columns) if own else Counter[str]()
        return _likely_tops(trees, window, columns, known), seen

    likely, seen = zip(*in_few_threads(search, returns.windows(searched)), strict=True)
    tops = np.vstack(likely)
    tops = tops[suppress_non_maxima(tops)]
    x, y, height_m, score = tops[tile.holds(*tile.cells_at(*tops.T[:2]))].T
    rows = np.column_stack([x, y, height_m, likely_radius_m(height_m), np.zeros(len(x)), score])
    return rows, sum(seen, Counter[str]())


def _likely_tops(
    trees: NumberedTrees, window: Grid, columns: ReturnColumns, known: np.ndarray
) -> np.ndarray:
    """Rows of x, y, height and score."""
    tops = candidate_tops(columns, trees.min_height_m)
    rows, cols = window.cells_at(*columns.xy(tops))
    inside = window.holds(rows, cols)
    tops = tops[inside][trees.allowed(window)[rows[inside], cols[inside]]]
    features = top_features(tops, columns, KnownTrees.of(known, columns.grid))
    scores = shipped_scorer().scores(features)
    found = np.column_stack([*columns.xy(tops), columns.height_m[tops], scores])
    is_likely = scores >= LEAST_SCORE
    found, chm = found[is_likely], trees.chm(window.padded(OPEN_REACH_M))
    return found[~are_limbs(found[:, 0], found[:, 1], features[is_likely], chm)]


def _penetration(trees: NumberedTrees, window: Grid, columns: ReturnColumns) -> Counter[str]:
    """The cells of tall canopy, and the pulses that end in its lower half."""
    chm = trees.chm(window).values
    half_m = np.where(chm >= _LEAST_CANOPY_M, chm / 2, 0)
    last = np.flatnonzero(columns.is_last & (columns.height_m < half_m.max()))
    rows, cols = window.cells_at(*columns.xy(last))
    inside = window.holds(rows, cols)
    is_deep = columns.height_m[last[inside]] < half_m[rows[inside], cols[inside]]
    return Counter(canopy_cells=int((half_m > 0).sum()), deep_pulses=int(is_deep.sum()))


def deep_pulses_per_m2(seen: Counter[str], cell_m: float) -> float | None:
    if not seen["canopy_cells"]:
        return None
    per_m2 = seen["deep_pulses"] / (seen["canopy_cells"] * cell_m**2)
    if per_m2 < _LEAST_DEEP_PULSES_PER_M2:
        warn(
            f"The cloud is too sparse to show the understorey: {per_m2:.2f} pulses a square metre "
            f"reach the lower half of the canopy, and {_LEAST_DEEP_PULSES_PER_M2:g} is needed. "
            "Many trees under others are missed, and those found are less sure. "
            "Use denser lidar with all its returns."
        )
    return round(per_m2, 3)


def candidate_tops(returns: ReturnColumns, low_m: float) -> np.ndarray:
    """Their places among the returns."""
    is_top = np.zeros(len(returns.height_m), np.bool_)
    in_bands(_mark_tops, returns.grid.rows, *_places(returns), float(low_m), is_top, least=16)
    return np.flatnonzero(is_top)


def top_features(tops: np.ndarray, returns: ReturnColumns, known: KnownTrees) -> np.ndarray:
    """A row for each top, of numbers near 1 that change little with the density of pulses."""
    features = np.zeros((len(tops), FEATURE_COUNT), np.float32)
    in_bands(_own_features, len(tops), tops, *_places(returns), features)
    places = (values[tops] for values in _places(returns)[2:])
    in_bands(_neighbour_features, len(tops), *places, known, features[:, _OWN_FEATURES:])
    return features


def _places(returns: ReturnColumns) -> tuple[np.ndarray, ...]:
    return returns.first, returns.stop, returns.east_m, returns.south_m, returns.height_m


@kernel
def _mark_tops(
    start: int,
    end: int,
    first: np.ndarray,
    stop: np.ndarray,
    east: np.ndarray,
    south: np.ndarray,
    height: np.ndarray,
    low_m: float,
    is_top: np.ndarray,
) -> None:
    """Of two equally high, the northern and then the western one wins."""

    def is_covered(i: int, row: int, col: int) -> bool:
        for j in range(first[row, col], stop[row, col]):
            if height[j] < height[i]:
                break
            if (
                height[j] <= height[i] + _CLEAR_HEIGHT_M
                and (east[j] - east[i]) ** 2 + (south[j] - south[i]) ** 2 <= _CLEAR_RADIUS_M**2
                and (height[j] > height[i] or (south[j], east[j]) < (south[i], east[i]))
            ):
                return True
        return False

    def is_clear(i: int) -> bool:
        top, bottom = int(south[i] - _CLEAR_RADIUS_M), int(south[i] + _CLEAR_RADIUS_M)
        left, right = int(east[i] - _CLEAR_RADIUS_M), int(east[i] + _CLEAR_RADIUS_M)
        for row in range(max(top, 0), min(bottom + 1, len(first))):
            for col in range(max(left, 0), min(right + 1, first.shape[1])):
                if is_covered(i, row, col):
                    return False
        return True

    for row in range(start, end):
        for col in range(first.shape[1]):
            for i in range(first[row, col], stop[row, col]):
                if height[i] < low_m or height[i] == 0:
                    break
                is_top[i] = not is_covered(i, row, col) and is_clear(i)


@kernel
def _own_features(
    start: int,
    end: int,
    tops: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    east: np.ndarray,
    south: np.ndarray,
    height: np.ndarray,
    features: np.ndarray,
) -> None:
    """A slice's count is taken as a share of all that got so deep, which allows for shading."""
    counts, radius_m = np.zeros((_RINGS, _SLICES + 1)), _RINGS * _RING_M
    for k in range(start, end):
        i = tops[k]
        counts[:] = 0
        highest_m, over_m = height[i], height[i]
        under, under_east, under_south, beside, beside_east, beside_south = (0.0,) * 6
        top, bottom = max(int(south[i] - radius_m), 0), int(south[i] + radius_m)
        left, right = max(int(east[i] - radius_m), 0), int(east[i] + radius_m)
        for row in range(top, min(bottom + 1, len(first))):
            for col in range(left, min(right + 1, first.shape[1])):
                level = 0
                for j in range(first[row, col], stop[row, col]):
                    across, down = east[j] - east[i], south[j] - south[i]
                    ring = int(np.sqrt(across * across + down * down) / _RING_M)
                    if ring >= _RINGS:
                        continue
                    while level < _SLICES and (
                        height[j] - height[i] <= _SLICE_FLOORS_M[level] or height[j] == 0
                    ):
                        level += 1
                    counts[ring, level] += 1
                    highest_m = max(highest_m, height[j])
                    if ring == 0:
                        over_m = max(over_m, height[j])
                    if 3 <= level <= 5 and ring < 2:
                        under += 1
                        under_east += across
                        under_south += down
                    if 2 <= level <= 3:
                        beside += 1
                        beside_east += across
                        beside_south += down
        for ring in range(_RINGS):
            deeper = counts[ring, _SLICES] + 2
            for level in range(_SLICES - 1, -1, -1):
                deeper += counts[ring, level]
                features[k, ring * _SLICES + level] = np.sqrt(counts[ring, level] / deeper)
        at = _RINGS * _SLICES
        features[k, at] = np.log(height[i])
        features[k, SHARE_OF_HIGHEST] = height[i] / highest_m
        features[k, at + 2] = height[i] / over_m
        features[k, at + 3] = np.log(min(under, 60.0))
        features[k, at + 4] = np.log(min(counts.sum(), 1500.0))
        features[k, at + 5] = np.hypot(under_east, under_south) / under
        features[k, at + 6] = np.hypot(beside_east, beside_south) / beside
        features[k, at + 7] = max(0.0, 1 - height[i] / 10)


@kernel
def _neighbour_features(
    start: int,
    end: int,
    east: np.ndarray,
    south: np.ndarray,
    height: np.ndarray,
    known: KnownTrees,
    features: np.ndarray,
) -> None:
    """How far each top is from the known trees, by several measures, and how it compares."""
    for k in range(start, end):
        row, col = int(south[k] // REACH_M), int(east[k] // REACH_M)
        nearest = second = inmost = 3.0
        level_m, rise, tallest_m, crowding, count = REACH_M, 0.0, float(height[k]), 0.0, 0
        for band in range(row, row + 3):
            for t in range(known.starts[band, col], known.starts[band, col + 3]):
                away_m = np.hypot(known.east_m[t] - east[k], known.south_m[t] - south[k])
                if away_m >= REACH_M:
                    continue
                over_m = known.height_m[t] - height[k]
                apart = np.hypot(away_m, over_m) / (2 + 0.15 * height[k])
                nearest, second = min(nearest, apart), min(second, max(nearest, apart))
                inmost = min(inmost, away_m / (known.radius_m[t] + 0.5))
                if away_m < level_m or (away_m == level_m and over_m / known.height_m[t] > rise):
                    level_m, rise = away_m, over_m / known.height_m[t]
                tallest_m = max(tallest_m, known.height_m[t])
                crowding += np.floor(64 * max(0.0, 2 - apart)) / 64  # adds exactly, in any order
                count += 1
        features[k, 0], features[k, 1], features[k, 2] = nearest, second, inmost
        features[k, 3], features[k, 4] = np.sqrt(level_m), max(rise, -0.5)
        features[k, 5], features[k, 6], features[k, 7] = (
            height[k] / tallest_m,
            crowding,
            np.sqrt(count),
        )
        features[k, 8], features[k, 9] = min(nearest, 1.0), max(nearest, 1.2)


class Classifier(NamedTuple):
    """The log odds are `offset + x @ direct + max(x @ weights + biases, 0) @ outputs`."""

    offset: np.ndarray
    direct: np.ndarray
    weights: np.ndarray
    biases: np.ndarray
    outputs: np.ndarray

    @classmethod
    def of(cls, stored: Mapping[str, Any]) -> "Classifier":
        return cls(*(np.array(stored[name], np.float32) for name in cls._fields))

    def probabilities(self, features: np.ndarray) -> np.ndarray:
        odds = np.empty(len(features))
        in_bands(_log_odds, len(features), features, self, odds)
        return 1 / (1 + np.exp(-odds))


class Scorer(NamedTuple):
    """One classifier learned where tall stems stand in real plots, whose lists lack small trees.

    The other learned what any tree looks like, mostly in simulated stands. When sure, it suffices.
    """

    of_stems: Classifier
    of_shapes: Classifier

    def scores(self, features: np.ndarray) -> np.ndarray:
        stems, shapes = (classifier.probabilities(features) for classifier in self)
        return (1 - _SHAPE_SHARE) * stems + _SHAPE_SHARE * shapes


@cache
def shipped_scorer() -> Scorer:
    """Made by `python -m scripts.inventory.fit`."""
    stored = json.loads((files(__package__) / SCORER_FILE).read_text("utf-8"))
    return Scorer(*(Classifier.of(stored[name]) for name in Scorer._fields))


def likely_radius_m(height_m: np.ndarray) -> np.ndarray:
    """Of a crown whose returns are not yet known."""
    return 1 + 0.1 * height_m


def suppress_non_maxima(tops: np.ndarray) -> np.ndarray:
    """Which rows of x, y, height and score to keep: the best, then the best clear of those.

    A fixed number of rounds bounds how far a choice can spread, so that tiles agree.
    """
    x, y, height_m, score = tops.T[:4]
    ranks = np.argsort(np.lexsort((height_m, x, y, -score)))
    places = tops[:, :3] * _AXIS_SCALES
    pairs = KDTree(places).query_pairs(_MOST_SPACING_M, output_type="ndarray")
    better, worse = np.where(ranks[pairs[:, :1]] < ranks[pairs[:, 1:]], pairs, pairs[:, ::-1]).T
    apart_m = np.linalg.norm(places[better] - places[worse], axis=1)
    are_rivals = apart_m < 2.1 + 0.14 * height_m[worse]
    better, worse = better[are_rivals], worse[are_rivals]
    is_open, is_kept = np.ones(len(tops), np.bool_), np.zeros(len(tops), np.bool_)
    for _ in range(_ROUNDS):
        wins = is_open.copy()
        wins[worse[is_open[better]]] = False
        is_kept |= wins
        is_open &= ~wins
        is_open[worse[wins[better]]] = False
    return is_kept


@kernel
def _log_odds(
    start: int, end: int, features: np.ndarray, classifier: Classifier, odds: np.ndarray
) -> None:
    """A matrix product would round by the size of the batch, and so by the tile."""
    offset, direct, weights, biases, outputs = classifier
    hidden = np.empty_like(biases)
    for i in range(start, end):
        total = np.float64(offset[0])
        for unit in range(len(hidden)):
            hidden[unit] = biases[unit]
        for feature in range(len(direct)):
            value = features[i, feature]
            total += value * direct[feature]
            for unit in range(len(hidden)):
                hidden[unit] += value * weights[feature, unit]
        for unit in range(len(hidden)):
            total += max(hidden[unit], 0) * outputs[unit]
        odds[i] = total


# Tell the limbs of open-grown crowns from trees, which the scorer cannot.
# In closed forest, a second top high in a crown is often another tree. With room to spread, one
# tree has several.


def are_limbs(x: np.ndarray, y: np.ndarray, features: np.ndarray, chm: Raster) -> np.ndarray:
    """Which tops are high in a crown of an open stand. The CHM reaches `OPEN_REACH_M` past them."""
    is_limb = features[:, SHARE_OF_HIGHEST] > _LEAST_SHARE_OF_HIGHEST
    is_limb &= features[:, RADII_AWAY] < _MOST_RADII_AWAY
    rows, cols = chm.grid.cells_at(x[is_limb], y[is_limb])
    reach, shares = int(OPEN_REACH_M / chm.grid.cell_m), np.empty(len(rows))
    in_bands(_open_shares, len(rows), rows, cols, chm.values, reach, shares)
    is_limb[is_limb] = shares > _LEAST_OPEN_SHARE
    return is_limb


@kernel
def _open_shares(
    start: int,
    end: int,
    rows: np.ndarray,
    cols: np.ndarray,
    chm: np.ndarray,
    reach: int,
    shares: np.ndarray,
) -> None:
    """Cells without data count for neither side, so the edge of a survey is not a clearing."""
    for k in range(start, end):
        low = tall = 0
        for row in range(max(rows[k] - reach, 0), min(rows[k] + reach + 1, len(chm))):
            line = chm[row, max(cols[k] - reach, 0) : cols[k] + reach + 1]
            for col in range(len(line)):
                low += line[col] < _OPEN_BELOW_M
                tall += line[col] >= _OPEN_BELOW_M
        shares[k] = low / max(low + tall, 1)
