import numpy as np
import pytest

from canopy.segment import distance_to_edge, split_by_shape
from tests.segment.drawn import labels, picture_of, raster

# Each lobe is 3 cells deep, and the neck 1.
DUMBBELL = """
    ...............
    .11111...11111.
    .11111...11111.
    .1111111111111.
    .11111...11111.
    .11111...11111.
    ...............
"""


def test_distance_is_to_the_background_or_a_watershed_line_but_not_the_border():
    distance = distance_to_edge(labels("111222.", cell_m=0.5))
    assert distance.values.tolist() == [[1, 0.5, 0, 0.5, 1, 0.5, 0]]


@pytest.mark.parametrize(("cell_m", "depth_m", "count"), [(1, 1.9, 2), (1, 2, 1), (0.1, 0.2, 1)])
def test_a_crown_splits_where_it_narrows_by_more_than_the_depth(cell_m, depth_m, count):
    whole = labels(DUMBBELL, cell_m)
    split = split_by_shape(whole, depth_m).values
    np.testing.assert_array_equal(split > 0, whole.values > 0)
    assert (split[1:6, 1:6] == 1).all()
    assert (split[1:6, 9:14] == count).all()


def test_crowns_that_touch_stay_apart():
    assert picture_of(split_by_shape(labels(".111111222222."))) == ".111111222222."


def test_a_sliver_joins_its_neighbour_and_a_lone_speck_is_erased():
    assert picture_of(split_by_shape(labels(".111112..3."), 1)) == ".111111...."


@pytest.mark.parametrize("label", [0, 1])
def test_a_grid_without_an_edge_is_left_alone(label):
    assert (split_by_shape(raster(np.full((4, 5), label, np.int32))).values == label).all()
