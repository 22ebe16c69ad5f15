"""Each drawing has reference crowns on its first line and predicted ones on its second.

A crown is the run of one letter. The category is that of the first crown on the named side.
"""

import numpy as np
import pytest
import shapely

from canopy.core.overlaps import categorise, find_overlaps, match_columns
from canopy.evaluation.matching import CATEGORIES, GOOD, isolated_trees

DRAWINGS = {
    1: ("reference", "AAAAAAAAAA..........",
                     "..aaaaaaaaaa........"),
    2: ("reference", "......AAAAAAAA......",
                     "aaaaaaaaaaaaaaaaaaaa"),
    3: ("reference", "AAAAAAAAAA..........",
                     "...aaaaaaaaaaaaaaaaa"),
    4: ("reference", "AAAAAAAAAA..........",
                     "aaaaaaaaabbbbbbbbbb."),
    5: ("reference", "AAAAAAAAAA..........",
                     "aaaaaaabbbbbbbbbb..."),
    6: ("reference", "AAAAAAAAAA..........",
                     "......aaaaaa........"),
    7: ("reference", "AAAAAAAAAA..........",
                     "...aaaa............."),
    8: ("reference", "AAAAAAAAAA..........",
                     "......aaaaaaaaaa...."),
    9: ("reference", "AAAAAAAAAA..........",
                     "aaaa.bbbbb.........."),
    10: ("reference", "AAAAAAAAAAAAAAAAAAAA",
                      "aaa..bbb..ccc..ddd.."),
    11: ("reference", "AAAAAAAAAAAAAAAAAAAA",
                      "aaaaaaaa..bbb..ccc.."),
    12: ("reference", "AAAAAAAA............",
                      "..........aaaaaaaa.."),
    13: ("reference", ".....AAAAAAAAAA.....",
                      "aaaaaa........bbbbbb"),
    14: ("predicted", "AAAAAAAAABBBBBBBBBB.",
                      "aaaaaaaaaa.........."),
    15: ("predicted", "AAAAAAABBBBBBBBBB...",
                      "aaaaaaaaaa.........."),
    16: ("predicted", "AAAA.BBBBB..........",
                      "aaaaaaaaaa.........."),
    17: ("predicted", "AAA..BBB..CCC..DDD..",
                      "aaaaaaaaaaaaaaaaaaaa"),
    18: ("predicted", "AAAAAAAA............",
                      "..........aaaaaaaa.."),
    19: ("predicted", "AAAAAA........BBBBBB",
                      ".....aaaaaaaaaa....."),
    20: ("reference", ".....AAAAAAAAAA.....",
                      "aaaaaaaaa..bbbbbbbbb"),
}  # fmt: skip


def crowns(line):
    letters = sorted(set(line) - {"."})
    return np.array([shapely.box(line.index(c), 0, line.rindex(c) + 1, 1) for c in letters], object)


def categories(reference, predicted):
    true, mapped = crowns(reference), crowns(predicted)
    sides = categorise(find_overlaps(true, mapped), len(true), len(mapped))
    return {"reference": sides[0].tolist(), "predicted": sides[1].tolist()}


@pytest.mark.parametrize("category", CATEGORIES)
def test_each_of_leckies_categories(category):
    side, *lines = DRAWINGS[category]
    assert categories(*lines)[side][0] == category


@pytest.mark.parametrize("category", [1, 2, 3, 6, 7, 8])
def test_a_lone_pair_has_one_category_from_both_sides(category):
    assert categories(*DRAWINGS[category][1:]) == {"reference": [category], "predicted": [category]}


def test_a_crown_split_three_to_one_is_a_good_match_from_both_sides():
    assert categories("AAAAAAAA", "aaaaaabb") == {"reference": [5], "predicted": [5, 20]}
    assert categories("AAAAAABB", "aaaaaaaa") == {"reference": [15, 20], "predicted": [15]}


@pytest.mark.parametrize("seed", range(5))
def test_both_sides_count_the_same_mutual_matches(seed):
    corners = np.random.default_rng(seed).uniform(0, 40, (2, 2, 90))
    true, mapped = (shapely.box(x, y, x + 2 + y % 3, y + 2 + x % 3) for x, y in corners)
    one, other = (
        np.isin(side, [*GOOD, 14, 15]).sum()
        for side in categorise(find_overlaps(true, mapped), 90, 90)
    )
    assert one == other > 0


def test_a_crown_shared_with_another_tree_is_not_one_to_one():
    assert categories("AAAA.BBBB...", "aaaaaaaaaaaa")["reference"] == [20, 20]


def test_a_group_with_one_dominant_tree_is_no_split():
    assert categories("AAAAAAAA..BBB..CCC..", "a" * 20)["predicted"] == [20]


@pytest.mark.parametrize(("neighbours", "category"), [(3, 13), (4, 20)])
def test_an_impure_omission_has_three_neighbours_at_most(neighbours, category):
    tree = np.array([shapely.box(0, 0, 4, 1)])
    grazing = np.array([shapely.box(x, 0.6, x + 1, 3) for x in range(neighbours)])
    assert categorise(find_overlaps(tree, grazing), 1, neighbours)[0].tolist() == [category]


def test_an_overlap_under_five_percent_is_no_association():
    touching = categories("A" * 30, "." * 29 + "a" * 30)
    assert touching == {"reference": [12], "predicted": [18]}


def test_no_predictions_are_all_omissions():
    assert categories("AAA.BBB", ".") == {"reference": [12, 12], "predicted": []}


def test_aati_needs_each_crown_to_cover_the_other():
    overlaps = find_overlaps(
        crowns("AAAAAAAAAA.BBBBBBBBBB.CCCCCC...."),
        crowns("aaaaaaaaa..bbbbbb.....cccccccccc"),
    )
    assert isolated_trees(overlaps, 0.7).tolist() == [0]
    assert isolated_trees(overlaps, 0.55).tolist() == [0, 1, 2]


def test_each_outline_names_the_crown_that_it_overlaps_most():
    crowns = shapely.box([0, 4, 20], 0, [4, 10, 24], 4)
    outlines = shapely.box([3, 30, 20], 0, [9, 34, 23], 4)
    beside = shapely.box([23], 0, [24], 4)
    columns = match_columns(outlines, beside, crowns, np.array([7, 8, 9]))
    assert columns["matched_tree_id"].tolist() == [8, None, 9]
    assert columns["match_iou"].tolist() == pytest.approx([5 / 7, 0, 0.75], abs=1e-4)
    assert columns["overlap_category"].tolist() == [14, 18, 5]
