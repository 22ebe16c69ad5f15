import numpy as np

from canopy.segment import crowns_from_labels, drop_small, grow_crowns, trim_far, trim_low
from tests.segment.drawn import cells_of, crowns, labels, picture_of, surface, tops


def test_crowns_meet_in_the_valley_and_are_numbered_as_their_tops():
    grown = grow_crowns(surface("98765279"), tops((0, 7), (0, 0)))
    assert picture_of(grown.labels) == "22222111"


def test_a_peak_without_a_top_joins_the_crown_across_its_higher_saddle():
    assert picture_of(grow_crowns(surface("9287659"), tops((0, 0), (0, 6))).labels) == "1122222"


def test_a_top_in_a_pit_still_takes_its_neighbours():
    assert picture_of(grow_crowns(surface("987616"), tops((0, 0), (0, 4))).labels) == "111222"


def test_no_data_and_the_mask_stop_a_crown_but_a_top_keeps_its_cell():
    heights = surface("5x7976.6.")
    grown = grow_crowns(heights, tops((0, 3), (0, 8)), heights.values > 0)
    assert picture_of(grown.labels) == "..1111.22"


def test_no_tops_give_no_crowns():
    grown = grow_crowns(surface("595"), tops(), max_radius_m=1)
    assert (len(grown), picture_of(grown.labels)) == (0, "...")


def test_regions_are_renumbered_and_topped_by_their_highest_cell():
    found = crowns_from_labels(labels("77.333"), surface("45912x"))
    assert picture_of(found.labels) == "22.111"
    assert cells_of(found.tops) == [(0, 4), (0, 1)]


def test_low_cells_go_with_whatever_they_cut_off():
    trimmed = trim_low(crowns("1111122", (0, 1), (0, 6)), surface("4853724"), 0.5)
    assert picture_of(trimmed.labels) == "111..22"


def test_each_crown_is_cut_to_its_own_radius_in_metres():
    whole = crowns("1111222 1111222", (0, 0), (0, 6), cell_m=0.5)
    assert picture_of(trim_far(whole, np.array([1, 0.5])).labels) == "111..22 11....2"


def test_a_crown_of_exactly_the_least_area_stays():
    kept = drop_small(crowns("11222", (0, 0), (0, 3), cell_m=0.1), 0.03)
    assert (picture_of(kept.labels), cells_of(kept.tops)) == ("..111", [(0, 3)])
