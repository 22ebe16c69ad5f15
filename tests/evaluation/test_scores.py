import numpy as np
import pytest
import shapely

from canopy.core.tree_set import TreeSet, group_into_plots, square_blocks
from canopy.evaluation.evaluate import ground_errors
from canopy.evaluation.matching import Tally
from canopy.evaluation.scored_area import referenced_plots, widen_to_map
from canopy.evaluation.scores import MatchRules, compare, score


def lattice(count, spacing_m=5.0):
    side = int(np.ceil(np.sqrt(count)))
    return spacing_m * np.column_stack(np.divmod(np.arange(count), side))


def boxes(xy, width_m=4.0, **columns):
    half_m = np.reshape(width_m, (-1, 1)) / 2
    return TreeSet.of(shapely.box(*(xy - half_m).T, *(xy + half_m).T), **columns)


def scores_of(reference, predicted, **rules):
    plots = widen_to_map(referenced_plots(reference), reference, predicted.xy)
    rules = MatchRules(**rules)
    return score(compare(reference, predicted, plots, rules), rules)


@pytest.mark.parametrize(
    ("trees", "omitted", "false", "index"),
    [(197, 7, 18, 87.3), (265, 64, 25, 66.4), (197, 7, 328, -70.1)],
)
def test_a_stand_with_pouliot_and_kings_errors_gets_their_index(trees, omitted, false, index):
    stems = lattice(trees)
    strays = (
        np.random.default_rng(0).uniform(2, 3, (false, 2)) + lattice(100)[np.arange(false) % 100]
    )
    tops = np.vstack([stems[omitted:] + 0.1, strays])
    scores = scores_of(*(TreeSet.of(shapely.points(xy)) for xy in (stems, tops)), max_distance_m=1)
    assert round(scores["accuracy_index"], 1) == index
    assert scores["pouliot_king"]["omitted"] == omitted
    assert scores["leckie"] is None


@pytest.mark.parametrize(("astray_m", "correct"), [(1.9, 9), (2.1, 0)])
def test_pouliot_and_king_search_out_to_half_a_crown(astray_m, correct):
    xy = lattice(9, spacing_m=10)
    assert (
        scores_of(boxes(xy), boxes(np.add(xy, [astray_m, 0])))["pouliot_king"]["correct"] == correct
    )


def test_count_height_and_diameter_errors():
    xy = lattice(16)
    reference = boxes(xy, height_m=np.full(16, 20.0))
    scores = scores_of(reference, boxes(xy[:12], 4.5, height_m=np.tile([19.0, 23], 6)))
    assert (scores["precision"], scores["recall"], scores["count_error"]) == (1, 0.75, -25)
    assert scores["height_bias_m"] == pytest.approx(1)
    assert scores["height_rmse_m"] == pytest.approx(np.sqrt(5))
    assert scores["diameter_bias_m"] == pytest.approx(0.5)
    assert scores["aati"] == 75
    assert scores["mean_iou"] == pytest.approx(0.75 * 16 / 4.5**2)


def test_wulders_rates_are_shares_of_each_classs_true_trees():
    xy, widths_m = lattice(16, 10), np.tile([2.0, 8], 8)
    found = (widths_m > 3) | (np.arange(16) < 4)
    predicted = boxes(np.vstack([xy[found], [[5, 5]]]), np.append(widths_m[found], 1))
    small, medium, large, _ = scores_of(boxes(xy, widths_m), predicted)["size_classes"]["classes"]
    assert (small["correct"], small["omission"], small["commission"]) == (0.25, 0.75, 0.125)
    assert (large["correct"], large["commission"]) == (1, 0)
    assert medium["correct"] is None


def test_species_of_hits_and_composition():
    true, named = (np.array(list(letters), object) for letters in ("aabb", "aaab"))
    species = scores_of(boxes(lattice(4), species=true), boxes(lattice(4), species=named))[
        "species"
    ]
    assert species["accuracy"] == 0.75
    assert species["composition"]["a"] == {"reference": 0.5, "predicted": 0.75}


def test_trees_beyond_the_reference_are_not_false():
    xy = lattice(400)
    scores = scores_of(boxes(xy[(xy < 30).all(axis=1)]), boxes(xy))
    assert (scores["predictions"], scores["f1"]) == (36, 1)


def test_a_map_cut_to_the_plot_counts_to_its_edge():
    xy = lattice(16)
    assert scores_of(boxes(xy), boxes(np.vstack([xy, [[19, 19]]]), 3))["predictions"] == 17


def test_among_cut_plots_one_with_a_bare_side_counts_whole_too():
    xy = np.vstack([lattice(16) + 500 * plot for plot in range(5)])
    assert scores_of(boxes(xy[8:]), boxes(xy))["predictions"] == 80
    assert scores_of(boxes(xy[8:16]), boxes(xy[:16]))["predictions"] == 8


def test_the_interval_is_about_the_binomial_one_for_independent_misses():
    xy = lattice(2500)
    scores = scores_of(boxes(xy), boxes(xy[np.random.default_rng(0).random(2500) < 0.7]))
    low, high = scores["intervals"]["recall"]
    assert low < scores["recall"] < high
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(0.7 * 0.3 / 2500), rel=0.25)


def test_the_interval_widens_when_whole_plots_go_wrong():
    xy = np.vstack([lattice(25) + 500 * plot for plot in range(12)])
    scores = scores_of(boxes(xy), boxes(xy[:150]))
    assert scores["resampled"] == "plots"
    assert np.ptp(scores["intervals"]["recall"]) > 0.4


def test_a_closed_canopy_of_a_hundred_thousand_trees():
    xy = lattice(100_000)
    moved = xy + np.random.default_rng(0).uniform(-0.5, 0.5, xy.shape)
    reference, predicted = boxes(xy, 4.9), boxes(moved[:90_000], 4.9)
    comparison = compare(reference, predicted, referenced_plots(reference), MatchRules())
    assert comparison.tally == Tally(90_000, 100_000, 90_000)


def test_ground_errors():
    truth = np.arange(100) < 80
    found = (np.arange(100) >= 4) & (np.arange(100) < 85)
    errors = ground_errors(truth, found, lattice(100))
    assert [errors[name] for name in ("type1", "type2", "total")] == pytest.approx([5, 25, 9])


def test_plots_are_parted_by_gaps_whatever_the_order():
    xy = np.vstack([lattice(9), lattice(9) + 60, lattice(9) + 9000])
    assert group_into_plots(xy).tolist() == [0] * 9 + [1] * 9 + [2] * 9
    assert np.array_equal(group_into_plots(xy[::-1])[::-1], group_into_plots(xy))


def test_blocks_hold_about_the_trees_asked_for():
    assert 10 <= np.bincount(square_blocks(lattice(400), 25)).mean() <= 25
    assert square_blocks(np.zeros((5, 2)), 1).tolist() == [0] * 5


def test_a_crown_that_also_covers_another_tree_is_no_good_match():
    reference = TreeSet.of(shapely.box([0, 6, 20], 0, [6, 8, 24], 4))
    leckie = scores_of(reference, TreeSet.of(shapely.box([0, 20], 0, [8, 24], 4)))["leckie"]
    assert leckie["reference"]["counts"]["15"] == 1
    assert (leckie["reference"]["good"], leckie["predicted"]["good"]) == (1 / 3, 1 / 2)


def test_recognition_needs_a_good_outline_and_the_right_name():
    # Good and right, good and wrong, offset and right, omitted; and a false crown in its place.
    reference = boxes(lattice(4, 20), species=np.array(["fir"] * 4, object))
    moves_m = [[0, 0], [0, 0], [-2.5, 0], [-8, -8]]
    named = np.array(["fir", "oak", "fir", "fir"], object)
    found = scores_of(reference, boxes(lattice(4, 20) + moves_m, species=named))["recognition"]
    species = found.pop("species")
    expected = {"accuracy": 1 / 4, "good_matches": 1 / 2, "all_matches": 2 / 3, "predicted": 1 / 2}
    assert found == expected
    assert (species["fir"]["predicted"], species["oak"]["accuracy"]) == (2 / 3, None)


def test_random_tops_score_what_chance_predicts():
    stems = TreeSet.of(shapely.points(lattice(400)))
    scores = scores_of(stems, stems, max_distance_m=1)
    # A stem is hit if one of 400 tops, on a square of 96 m, falls within 1 m of it.
    assert scores["random"]["f1"] == pytest.approx(1 - np.exp(-400 * np.pi / 96**2), abs=0.02)
    assert scores["f1"] == 1
    assert scores_of(boxes(lattice(9)), boxes(lattice(9)))["random"] is None
