import numpy as np
import pytest
import shapely
from scipy.optimize import linear_sum_assignment

from canopy.evaluation.matching import (
    Tally,
    accuracy_index,
    assign,
    match_boxes,
    match_nearest_first,
    match_stems,
    match_tops_to_crowns,
    tally_boxes,
)

UNKNOWN = np.full(2, np.nan)


def random_boxes(rng, count, side_m):
    corners = rng.uniform(0, side_m, (count, 2))
    return np.hstack([corners, corners + rng.uniform(1, 7, (count, 2))])


def pairs(hits):
    return sorted(zip(hits.reference.tolist(), hits.predicted.tolist(), strict=True))


@pytest.mark.parametrize("seed", range(20))
def test_assignment_gains_as_much_as_scipys(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 40, 2)
    gains = rng.integers(1, 5 if seed % 2 else 1000, shape) * (rng.random(shape) < 0.3)
    rows, cols = np.nonzero(gains)
    partner = assign(rows, cols, gains[rows, cols])
    paired = np.flatnonzero(partner >= 0)
    assert len(set(partner[paired])) == len(paired)
    best = gains[linear_sum_assignment(gains, maximize=True)].sum()
    assert gains[paired, partner[paired]].sum() == best


@pytest.mark.parametrize(("count", "side_m"), [(30, 20), (300, 60)])
def test_hits_are_those_of_a_dense_assignment(count, side_m):
    rng = np.random.default_rng(count)
    reference, predicted = random_boxes(rng, count, side_m), random_boxes(rng, count + 9, side_m)
    a, b = shapely.box(*reference.T)[:, None], shapely.box(*predicted.T)
    shared = shapely.area(shapely.intersection(a, b))
    iou = shared / (shapely.area(a) + shapely.area(b) - shared)
    best = zip(*linear_sum_assignment(iou, maximize=True), strict=True)
    expected = [pair for pair in best if iou[pair] > 0.4]
    assert expected
    assert pairs(match_boxes(reference, predicted)) == expected


def test_an_iou_of_exactly_the_threshold_is_a_miss():
    assert tally_boxes([[0, 0, 10, 1]], [[0, 0, 4, 1]]).hits == 0
    assert tally_boxes([[0, 0, 10, 1]], [[0, 0, 4.1, 1]]).hits == 1


def test_a_tree_found_twice_is_one_hit_and_one_false_tree():
    tally = tally_boxes([[0, 0, 4, 4]], [[0, 0, 4, 4], [0, 0, 4, 4]])
    assert (tally.precision, tally.recall, tally.f1) == (0.5, 1, pytest.approx(2 / 3))


def test_tallies_pool():
    assert Tally(1, 2, 3) + tally_boxes([[0, 0, 1, 1]], []) == Tally(1, 3, 3)


@pytest.mark.parametrize(
    ("trees", "omitted", "false", "index"),
    [(197, 7, 18, 87.3), (265, 64, 25, 66.4), (197, 7, 328, -70.1)],
)
def test_the_accuracy_indices_of_pouliot_and_kings_tables(trees, omitted, false, index):
    assert round(accuracy_index(trees, omitted, false), 1) == index


def test_the_growing_search_pairs_the_closest_first():
    stems, tops = np.array([[0.0, 0], [1, 0]]), np.array([[0.9, 0], [1.9, 0]])
    assert pairs(match_nearest_first(stems, tops, 1.0)) == [(1, 0)]
    assert pairs(match_nearest_first(stems, tops, 2.0)) == [(0, 1), (1, 0)]


def test_height_keeps_a_tall_top_from_the_sapling_under_it():
    stems, top = np.array([[0.0, 0], [2, 0]]), np.array([[0.2, 0]])
    assert pairs(match_stems(stems, top, UNKNOWN, np.array([24.0]))) == [(0, 0)]
    assert pairs(match_stems(stems, top, np.array([5.0, 25]), np.array([24.0]))) == [(1, 0)]


def test_a_taller_tree_may_lean_further():
    stems, heights_m = np.array([[0.0, 0], [50, 0]]), np.array([6.0, 30])
    tops = stems + np.array([4, 0])
    assert pairs(match_stems(stems, tops, heights_m, heights_m)) == [(1, 1)]
    assert pairs(match_stems(stems, tops, heights_m, heights_m, max_distance_m=3)) == []


def test_a_crown_takes_its_most_central_top():
    crown, tops = shapely.box([0], 0, 4, 4), np.array([[0.5, 0.5], [2.2, 2], [9, 9]])
    assert pairs(match_tops_to_crowns(crown, np.array([[2.0, 2]]), tops)) == [(0, 1)]
