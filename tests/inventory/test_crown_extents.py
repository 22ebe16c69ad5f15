"""Canopy outside the crowns, on rows of 1 m cells that can be checked by eye."""

import numpy as np
import pytest

from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.inventory.ownership import extend_crowns


def extended(heights_m, ids, crown_heights_m=None):
    """By default, each labelled cell is a crown of its own height."""
    heights_m, ids = np.atleast_2d(np.float32(heights_m), np.uint32(ids))
    if crown_heights_m is None:
        crown_heights_m = np.where(ids > 0, heights_m, 0)
    chm = Raster(heights_m, Grid(1.0, 0, 0, *ids.shape))
    return extend_crowns(ids, np.atleast_2d(crown_heights_m), chm, heights_m >= 2)


@pytest.mark.parametrize(
    ("heights_m", "ids", "wanted"),
    [
        ([20, 15, 12, 12, 15, 20], [1, 0, 0, 0, 0, 2], [1, 1, 1, 2, 2, 2]),
        ([20, 15, 12, 16, 20], [1, 0, 0, 0, 2], [1, 1, 2, 2, 2]),
        ([20] * 8, [1, 0, 0, 0, 0, 0, 0, 0], [1, 1, 1, 1, 1, 1, 0, 0]),
        ([4, 3, 1.9, 3], [1, 0, 0, 0], [1, 1, 0, 0]),
        ([4, 3, np.nan, 3], [1, 0, 0, 0], [1, 1, 0, 0]),
        ([30, 11, 9, 9, 9, 9, 12], [1, 0, 0, 0, 0, 0, 2], [1, 1, 2, 2, 2, 2, 2]),
        ([10, 8, 10, 11], [1, 0, 0, 0], [1, 1, 1, 0]),
    ],
    ids=["nearest", "higher", "reach", "open ground", "no data", "undergrowth", "taller tree"],
)
def test_canopy_joins_a_crown(heights_m, ids, wanted):
    assert extended(heights_m, ids)[0].tolist() == wanted


def test_a_crown_without_an_id_keeps_its_share():
    found = extended([20] * 6, [1, 0, 0, 0, 0, 0], [20, 0, 0, 0, 0, 20])
    assert found[0].tolist() == [1, 1, 1, 0, 0, 0]


def test_a_window_with_the_reach_around_it_equals_the_whole():
    random = np.random.default_rng(0)
    heights_m = random.integers(0, 12, (60, 60))
    ids = random.permutation(3600).reshape(60, 60) * (random.random((60, 60)) < 0.02)
    whole, window = extended(heights_m, ids), np.s_[15:45, 10:50]
    assert (whole > 0).sum() > 10 * (ids > 0).sum()
    part = extended(heights_m[window], ids[window])
    np.testing.assert_array_equal(part[5:-5, 5:-5], whole[window][5:-5, 5:-5])
