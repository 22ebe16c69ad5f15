"""One-to-one matching of reference and predicted trees, by box, position or outline."""

import heapq
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely
from scipy.spatial import KDTree

from canopy.core.overlaps import LEAST_ASSOCIATION, Overlaps

HIT_IOU = 0.4
_DENSE_PAIRS = 40_000

_REACH_WITHOUT_HEIGHT_M = 3.0

CATEGORIES = {
    1: "perfect",
    2: "good, too big",
    3: "poor, too big",
    4: "good, minor others on the tree",
    5: "good, major others on the tree",
    6: "poor, too small",
    7: "good, too small",
    8: "poor, offset",
    9: "split",
    10: "split, many small",
    11: "split, one dominant",
    12: "omission",
    13: "omission, impure",
    14: "good, minor other trees",
    15: "good, major other trees",
    16: "grouped",
    17: "grouped, many small",
    18: "commission",
    19: "commission, impure",
    20: "partial",
}
# Of the reference's side. The good predicted crowns are the partners of these (section 6.2.2).
GOOD = (1, 2, 4, 5, 7)


# Maximum-weight matching in a sparse bipartite graph, by shortest augmenting paths.
# In a closed canopy every crown is linked to every other through its neighbours, and scipy's sparse
# solver then takes quadratic time. Here a search touches only the crowns around its own.


def assign(rows: np.ndarray, cols: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """The column paired with each row, negative for none, that gives the greatest total gain."""
    solver = _Solver()
    for row, col, gain in zip(rows.tolist(), cols.tolist(), gains.tolist(), strict=True):
        solver.costs[row][col] = -gain
    partner = np.full(rows.max(initial=-1) + 1, -1)
    for row, costs in solver.costs.items():
        costs[-1 - row] = 0.0  # a column of its own, which means "unmatched"
        solver.insert(row)
    partner[list(solver.col_of)] = list(solver.col_of.values())
    return partner


class _Solver:
    """The Hungarian method. Prices keep every row on its cheapest column."""

    def __init__(self) -> None:
        self.costs: dict[int, dict[int, float]] = defaultdict(dict)
        self.prices: dict[int, float] = defaultdict(float)
        self.row_of: dict[int, int] = {}
        self.col_of: dict[int, int] = {}

    def insert(self, start: int) -> None:
        col, distances, reached_from = self._search(start)
        for settled, distance in distances.items():
            self.prices[settled] += distances[col] - distance
        while True:
            row = reached_from[col]
            vacated = self.col_of.get(row, col)
            self.row_of[col], self.col_of[row] = row, col
            if row == start:
                return
            col = vacated

    def _search(self, row: int) -> tuple[int, dict[int, float], dict[int, int]]:
        """Dijkstra's search from a new row to the nearest free column."""
        distances: dict[int, float] = {}
        reached_from: dict[int, int] = {}
        queue: list[tuple[float, int, int]] = []
        offset = 0.0
        while True:
            for col, cost in self.costs[row].items():
                if col not in distances:
                    heapq.heappush(queue, (offset + cost + self.prices[col], col, row))
            distance, col, row = heapq.heappop(queue)
            while col in distances:
                distance, col, row = heapq.heappop(queue)
            distances[col], reached_from[col] = distance, row
            if col not in self.row_of:
                return col, distances, reached_from
            row = self.row_of[col]
            offset = distance - self.costs[row][col] - self.prices[col]


class Pairs(NamedTuple):
    """Row numbers of reference and predicted trees, and a measure of each pair."""

    reference: np.ndarray
    predicted: np.ndarray
    value: np.ndarray

    def select(self, keep: np.ndarray) -> "Pairs":
        return Pairs(self.reference[keep], self.predicted[keep], self.value[keep])


@dataclass(frozen=True)
class Tally:
    """Counts that add up over plots: `sum(tallies, Tally())`."""

    hits: int = 0
    references: int = 0
    predictions: int = 0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.hits + other.hits,
            self.references + other.references,
            self.predictions + other.predictions,
        )

    @property
    def precision(self) -> float:
        return self.hits / max(self.predictions, 1)

    @property
    def recall(self) -> float:
        return self.hits / max(self.references, 1)

    @property
    def f1(self) -> float:
        return 2 * self.hits / max(self.references + self.predictions, 1)


def match_boxes(reference: np.ndarray, predicted: np.ndarray, min_iou: float = HIT_IOU) -> Pairs:
    """The hits among (n, 4) bounds, with their intersection over union.

    This is the NeonTreeEvaluation rule: boxes are paired one to one for the greatest summed IoU,
    and only then are the pairs above `min_iou` called hits.
    """
    paired = best_pairs(box_overlaps(reference, predicted))
    return paired.select(paired.value > min_iou)


def tally_boxes(reference: np.ndarray, predicted: np.ndarray, min_iou: float = HIT_IOU) -> Tally:
    hits = match_boxes(reference, predicted, min_iou)
    return Tally(len(hits.value), len(reference), len(predicted))


def box_overlaps(reference: np.ndarray, predicted: np.ndarray) -> Pairs:
    """Every pair of boxes that shares some area, with its IoU."""
    first, second = (np.asarray(boxes, float).reshape(-1, 4) for boxes in (reference, predicted))
    if len(first) * len(second) <= _DENSE_PAIRS:
        rows, cols = np.indices((len(first), len(second))).reshape(2, -1)
    else:
        rows, cols = shapely.STRtree(shapely.box(*second.T)).query(shapely.box(*first.T))
    a, b = first[rows], second[cols]
    shared = _area(np.hstack([np.maximum(a[:, :2], b[:, :2]), np.minimum(a[:, 2:], b[:, 2:])]))
    meet = shared > 0
    union = _area(a[meet]) + _area(b[meet]) - shared[meet]
    return Pairs(rows[meet], cols[meet], shared[meet] / union)


def best_pairs(candidates: Pairs) -> Pairs:
    """The one-to-one subset with the greatest sum of values, which must be positive."""
    partner = assign(candidates.reference, candidates.predicted, candidates.value)
    return candidates.select(partner[candidates.reference] == candidates.predicted)


def _area(boxes: np.ndarray) -> np.ndarray:
    return (boxes[:, 2:] - boxes[:, :2]).clip(0).prod(axis=1)


def match_stems(
    reference_xy: np.ndarray,
    predicted_xy: np.ndarray,
    reference_height_m: np.ndarray,
    predicted_height_m: np.ndarray,
    max_distance_m: float | None = None,
) -> Pairs:
    """Pair stems with tops that are near in both position and height. Values are distances.

    A top may be 1 m plus 15 % of the stem's height away, for lean and survey error, or differ in
    height by 2 m plus 25 %, or anything on the ellipse between. A NaN height is not compared.
    """
    reach_m = np.nan_to_num(1 + 0.15 * reference_height_m, nan=_REACH_WITHOUT_HEIGHT_M)
    if max_distance_m is not None:
        reach_m = np.full(len(reference_xy), max_distance_m)
    near = _pairs_within(reference_xy, predicted_xy, reach_m)
    height_m = reference_height_m[near.reference]
    height_misfit = (predicted_height_m[near.predicted] - height_m) / (2 + 0.25 * height_m)
    misfit = np.hypot(near.value / reach_m[near.reference], np.nan_to_num(height_misfit))
    hits = best_pairs(near._replace(value=1.5 - misfit).select(misfit <= 1))
    return _with_distances(hits.reference, hits.predicted, reference_xy, predicted_xy)


def match_tops_to_crowns(
    crowns: np.ndarray, centres_xy: np.ndarray, predicted_xy: np.ndarray
) -> Pairs:
    """Pair each crown with one top inside it, the more central the better. Values are distances."""
    rows, cols = shapely.STRtree(shapely.points(predicted_xy)).query(crowns, "intersects")
    inside = _with_distances(rows, cols, centres_xy, predicted_xy)
    hits = best_pairs(inside._replace(value=1 + 1 / (1 + inside.value)))
    return _with_distances(hits.reference, hits.predicted, centres_xy, predicted_xy)


def match_nearest_first(
    reference_xy: np.ndarray, predicted_xy: np.ndarray, max_distance_m: float
) -> Pairs:
    """Pouliot and King (2005): as the search distance grows, pair off the closest trees left.

    The distance grows continuously, so that the order of the trees does not matter.
    """
    near = _pairs_within(reference_xy, predicted_xy, np.full(len(reference_xy), max_distance_m))
    places = *predicted_xy[near.predicted].T, *reference_xy[near.reference].T
    near = near.select(np.lexsort((*places, near.value)))
    found, used, kept = set(), set(), []
    for index, (tree, top) in enumerate(np.column_stack(near[:2]).tolist()):
        if tree not in found and top not in used:
            found.add(tree)
            used.add(top)
            kept.append(index)
    return near.select(np.array(kept, int))


def accuracy_index(references: int, omitted: int, false: int) -> float:
    """Pouliot and King's (2005) equation 2, in percent. It is negative when errors abound."""
    return 100 * (references - omitted - false) / references


def _pairs_within(reference_xy: np.ndarray, predicted_xy: np.ndarray, reach_m: np.ndarray) -> Pairs:
    neighbours = KDTree(predicted_xy).query_ball_point(reference_xy, reach_m)
    rows = np.repeat(np.arange(len(reference_xy)), [len(found) for found in neighbours])
    cols = np.array([col for found in neighbours for col in found], int)
    return _with_distances(rows, cols, reference_xy, predicted_xy)


def _with_distances(
    rows: np.ndarray, cols: np.ndarray, reference_xy: np.ndarray, predicted_xy: np.ndarray
) -> Pairs:
    return Pairs(rows, cols, np.hypot(*(reference_xy[rows] - predicted_xy[cols]).T))


def match_outlines(overlaps: Overlaps, min_iou: float) -> Pairs:
    """The rule of `match_boxes`, on the outlines themselves."""
    paired = best_pairs(Pairs(overlaps.reference, overlaps.predicted, overlaps.iou))
    return paired.select(paired.value > min_iou)


def isolated_trees(overlaps: Overlaps, min_overlap: float) -> np.ndarray:
    """The reference trees that count for AATI: one to one, each covering so much of the other."""
    mutual = np.minimum(overlaps.of_reference, overlaps.of_predicted)
    candidates = Pairs(overlaps.reference, overlaps.predicted, mutual)
    return best_pairs(candidates.select(mutual >= min_overlap)).reference


def most_associated(overlaps: Overlaps, references: int, predictions: int) -> list[np.ndarray]:
    """For each crown of each side, the crown of the other that covers most of it, or -1."""
    associated = np.maximum(overlaps.of_reference, overlaps.of_predicted) >= LEAST_ASSOCIATION
    rows, cols, of_reference, of_predicted = (column[associated] for column in overlaps)
    partners = []
    for count, own, other, share in (
        (references, rows, cols, of_reference),
        (predictions, cols, rows, of_predicted),
    ):
        order = np.argsort(-share, kind="stable")
        crowns, first = np.unique(own[order], return_index=True)
        partners.append(np.full(count, -1))
        partners[-1][crowns] = other[order[first]]
    return partners
