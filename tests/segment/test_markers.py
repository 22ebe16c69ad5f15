import numpy as np
import pytest

from canopy.segment import h_maxima, local_maxima, smooth, smoothing_reach_m
from tests.segment.drawn import cells_of, picture_of, raster, surface


@pytest.mark.parametrize(("diameter_m", "cols"), [(0, [1, 4]), (0.59, [1, 4]), (0.6, [1])])
def test_a_window_is_a_diameter_in_metres_and_includes_its_rim(diameter_m, cols):
    assert local_maxima(surface("191181", 0.1), diameter_m).cols.tolist() == cols


def test_each_peak_is_judged_in_its_own_window():
    heights = surface("5.9.4")
    assert local_maxima(heights, np.array([[4, 0, 0, 0, 2]])).cols.tolist() == [2, 4]


def test_a_square_window_reaches_corners_that_a_circle_misses():
    heights = surface("9.. ... ..8")
    assert cells_of(local_maxima(heights, 4)) == [(0, 0), (2, 2)]
    assert cells_of(local_maxima(heights, 4, shape="square")) == [(0, 0)]


def test_a_flat_peak_has_one_top_and_a_shoulder_none():
    assert cells_of(local_maxima(surface("777.555 777.555 777.556"), 0)) == [(1, 1), (2, 6)]


def test_cells_outside_the_mask_neither_hold_nor_hide_a_top():
    heights = surface("359x2")
    assert local_maxima(heights, 4, heights.values != 9).cols.tolist() == [1, 4]


@pytest.mark.parametrize(
    ("depth", "expected"), [(0.5, ".1.2.3."), (1, ".1...2."), (3.5, ".1...2."), (4, ".111...")]
)
def test_a_peak_is_a_marker_if_it_rises_more_than_the_depth_above_its_saddle(depth, expected):
    assert picture_of(h_maxima(surface("4956371"), depth)) == expected


def test_smoothing_is_in_metres_and_stays_within_its_stated_reach():
    spike = np.zeros((1, 41), np.float32)
    spike[0, 20] = 1
    (spread,) = smooth(raster(spike, 0.25), sigma_m=1).values
    offsets_m = 0.25 * np.arange(-20, 21)
    assert np.sqrt(np.average(offsets_m**2, weights=spread)) == pytest.approx(1, abs=0.02)
    assert abs(offsets_m[spread > 0]).max() <= smoothing_reach_m(1, 0.25)
