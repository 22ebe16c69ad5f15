"""Answers worked out from the definitions of Wulder, Niemann and Goodenough (2002)."""

import numpy as np
import pytest

from canopy.core.errors import CanopyWarning, InputError
from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.optical.maxima_method import GetisStatistic
from canopy.optical.wulder import FixedWindow
from tests.optical.drawn import image_of, tops_in

CENTRE = (15, 15)
RINGS = np.abs(np.indices((31, 31)) - 15).max(axis=0)


def with_spike(values, across):
    """A brighter pixel beside the centre, which none of the eight transects meets."""
    values = values.astype(float)
    values[16, 15 + across] = 2 * values.max()
    return values


@pytest.mark.parametrize(("window_px", "kept"), [(3, "abcd"), (5, "acd"), (7, "ad"), (9, "a")])
def test_a_fixed_window_keeps_what_is_brightest_in_its_square(window_px, kept):
    # Each is dimmer than the one before, and 2, 3 and 4 pixels from it.
    peaks = {"a": (2, 2), "b": (4, 4), "c": (4, 7), "d": (8, 11)}
    values = np.zeros((12, 15))
    values[*np.transpose(list(peaks.values()))] = 0.9, 0.8, 0.7, 0.6
    assert tops_in(values, "fixed", window_px=window_px) == {peaks[name] for name in kept}


@pytest.mark.parametrize(("cell_m", "window_px"), [(0.1, 7), (0.3, 5), (1.0, 3), (2.0, 3)])
def test_the_automatic_window_is_about_as_wide_on_the_ground(cell_m, window_px):
    scene = Scene(image=image_of(cell_m, pan=RINGS))
    assert FixedWindow().fitted([scene]).window_px == window_px


def test_an_even_window_is_refused():
    with pytest.raises(InputError, match="Give an odd number"):
        FixedWindow(window_px=4)


@pytest.mark.parametrize(
    ("fall_px", "spike_px", "is_top"), [(3, 3, False), (3, 4, True), (2, 3, True), (2, 2, False)]
)
def test_a_window_reaches_to_the_slope_break(fall_px, spike_px, is_top):
    pyramid = np.maximum(fall_px - RINGS, 0)
    assert (
        CENTRE in tops_in(with_spike(pyramid, spike_px), "slope-breaks", window_scale=1)
    ) == is_top
    twice_as_far = with_spike(np.maximum(2 * fall_px - RINGS, 0) / 2, spike_px)
    assert (CENTRE in tops_in(twice_as_far, "slope-breaks")) == is_top


@pytest.mark.parametrize(
    ("period_px", "spike_px", "is_top"),
    [(12, 3, False), (12, 4, True), (8, 3, True), (8, 2, False)],
)
def test_a_window_is_as_wide_as_the_semivariance_range(period_px, spike_px, is_top):
    # A wave's semivariance peaks at half its period: ranges of 6 and 4 give windows of 7 and 5.
    waves = 1 + np.cos(2 * np.pi * RINGS / period_px)
    assert (CENTRE in tops_in(with_spike(waves, spike_px), "semivariance")) == is_top


def test_gi_star_is_the_standardised_window_sum():
    values = np.random.default_rng(0).random((200, 200)).astype(np.float32)
    values[0, 1] = np.nan
    light = Raster(values, image_of(pan=values).grid)
    found = GetisStatistic().fitted([light]).of(light).values
    n, mean, deviation = values.size - 1, np.nanmean(values), np.nanstd(values)
    for cell, window, w in (((5, 7), values[4:7, 6:9], 9), ((0, 0), values[:2, :2], 3)):
        expected = (np.nansum(window) - w * mean) / (deviation * np.sqrt(w * (n - w) / (n - 1)))
        assert found[cell] == pytest.approx(expected, rel=1e-3)
    assert np.isnan(found[0, 1])


@pytest.fixture
def clusters():
    """The mean is 0.20. The windows at the tops average 0.81, 0.19 and 0.15."""
    values = np.full((9, 30), 0.1)
    values[3:6, 3:6], values[3, 3] = 0.8, 0.9  # A bright cluster, brightest in its corner.
    values[4, 11] = 0.9  # A glint.
    values[3:6, 16:19], values[4, 17] = 0.15, 0.16  # A dim, flat cluster.
    values[:, 26:] = np.linspace(0.4, 0.9, 36).reshape(9, 4)  # A field that raises the mean.
    return values


def west_of_the_field(tops):
    return {top for top in tops if top[1] < 24}


@pytest.mark.parametrize("windows", ["fixed", "semivariance", "slope-breaks"])
def test_the_maxima_of_gi_star_are_the_centres_of_bright_clusters(windows, clusters):
    assert west_of_the_field(tops_in(clusters, "getis", windows=windows)) == {(4, 4)}


@pytest.mark.parametrize(
    ("filters", "kept"),
    [
        ({}, {(3, 3), (4, 11), (4, 17)}),
        ({"by_getis": True}, {(3, 3)}),
        ({"by_value": True, "min_value": 0.5, "min_range": 0.1}, {(3, 3), (4, 11)}),
        # A top is dropped only if it fails both tests.
        ({"by_value": True, "min_value": 0.95, "min_range": 0.1}, {(3, 3), (4, 11)}),
        ({"by_value": True, "min_value": 0.5, "min_range": 0.9}, {(3, 3), (4, 11)}),
        ({"by_value": True, "min_value": 0.95, "min_range": 0.9}, set()),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no sampled value is above")
def test_the_filters_drop_false_tops(filters, kept, clusters):
    assert west_of_the_field(tops_in(clusters, "fixed", false_tops=filters)) == kept


def test_thresholds_without_their_filter_are_warned_of(clusters):
    with pytest.warns(CanopyWarning, match="unless false_tops.by_value is true"):
        tops_in(clusters, "fixed", false_tops={"min_value": 0.5})
