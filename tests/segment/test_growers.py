import numpy as np
import pytest

from canopy.segment import region_crowns, voronoi_crowns
from tests.segment.drawn import picture_of, surface, tops

NO_LIMITS = {"top_fraction": 0, "mean_fraction": 0, "max_drop": np.inf, "max_radius_m": 99}


@pytest.mark.parametrize(
    ("limit", "expected"),
    [
        ({}, "11111111."),
        ({"top_fraction": 0.5}, "1111....."),
        ({"mean_fraction": 0.6}, "11111...."),
        ({"max_drop": 2.5}, "111......"),
        ({"max_radius_m": 1}, "11......."),
    ],
)
def test_each_limit_stops_a_growing_region(limit, expected):
    heights = surface("87654321.")
    grown = region_crowns(heights, tops((0, 0)), heights.values > 0, **NO_LIMITS | limit)
    assert picture_of(grown.labels) == expected


def test_regions_grow_in_step_and_the_higher_top_takes_a_contested_cell():
    heights = surface("7655569")
    grown = region_crowns(heights, tops((0, 0), (0, 6)), heights.values > 0, **NO_LIMITS)
    assert picture_of(grown.labels) == "1112222"


def test_voronoi_crowns_meet_half_way_wherever_the_valley_is():
    heights = surface("94567778")
    grown = voronoi_crowns(
        heights, tops((0, 0), (0, 7)), heights.values > 0, top_fraction=0, max_radius_m=99
    )
    assert picture_of(grown.labels) == "11112222"


def test_voronoi_crowns_lose_low_far_and_missing_cells():
    heights = surface("8437x44444")
    grown = voronoi_crowns(
        heights,
        tops((0, 0), (0, 9)),
        np.ones((1, 10), bool),
        top_fraction=0.5,
        max_radius_m=np.array([9, 2]),
    )
    assert picture_of(grown.labels) == "11.1...222"
