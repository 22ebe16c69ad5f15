import numpy as np
import pytest

from canopy.core.grid import Bounds, Grid
from canopy.lidar.height_models import height_models
from tests.lidar.clouds import modelled, planned, stand, value_at


def cliff(height_m):
    return lambda x, y: 100 + height_m * (x + 0.3 * y > 40)


@pytest.mark.parametrize("ground_code", [1, 2])
@pytest.mark.parametrize("height_m", [8.0, 15.0, 40.0])
def test_a_bare_cliff_has_no_canopy(height_m, ground_code):
    chm = modelled(stand(cliff(height_m), ground_code=ground_code)).chm.values
    assert np.count_nonzero(chm > 2) < 5


def test_trees_at_the_rim_and_at_the_foot_are_kept():
    chm = modelled(stand(cliff(15.0), [(36, 30, 12, 4), (24, 30, 10, 3)], ground_code=2)).chm
    assert value_at(chm, 36, 30) == pytest.approx(12, abs=1)
    assert value_at(chm, 24, 30) == pytest.approx(10, abs=1)


def test_a_sapling_on_an_even_slope_is_kept():
    chm = modelled(stand(lambda x, y: 100 + x, [(30, 30, 3, 1)], density=20, ground_code=2)).chm
    assert value_at(chm, 30, 30) > 2


def test_a_tile_that_ends_at_a_cliff_equals_the_whole():
    cloud = stand(cliff(15.0))
    tile = Grid.covering(Bounds(5, 5, 31, 55), 0.5)
    part = height_models(*planned(cloud), tile).chm
    np.testing.assert_array_equal(part.values, modelled(cloud).chm.on(tile).values)


@pytest.mark.parametrize("ground_code", [1, 2])
@pytest.mark.parametrize("height_m", [10.0, 40.0])
@pytest.mark.parametrize("stem_x", [31.5, 34])
def test_a_crown_over_the_edge_does_not_gain_the_cliff(stem_x, height_m, ground_code):
    cloud = stand(cliff(height_m), [(stem_x, 30, 15, 7)], ground_code=ground_code)
    chm = modelled(cloud).chm
    assert np.nanmax(chm.values) == pytest.approx(15, abs=1)
    assert 8 < value_at(chm, stem_x - 5, 30) < 13


def test_a_tree_at_the_foot_that_outgrows_the_cliff_keeps_its_height():
    chm = modelled(stand(cliff(10.0), [(26, 30, 25, 4)], ground_code=2)).chm
    assert value_at(chm, 26, 30) == pytest.approx(25, abs=1)


def test_without_the_correction_a_cliff_passes_for_canopy():
    chm = modelled(stand(cliff(15.0), ground_code=2), correct_cliffs=False).chm.values
    assert np.count_nonzero(chm > 2) > 20
