from dataclasses import replace

import numpy as np
import pytest

from canopy.core.method import Scene
from canopy.lidar.chen import Chen, ChenCmm, ChenFitted, ChmMaxima, canopy_maxima
from canopy.lidar.crown_size import CrownSizeModel
from tests.segment.drawn import cells_of, cones, distances_m, raster, surface, tops

METHODS = [Chen, ChenCmm, ChenFitted, ChmMaxima]
# Crowns as wide as they are tall. At 10 m, the CMM's window is 2.4 m and the search window 4.1 m.
OAKS = CrownSizeModel(intercept=0, slope=1)


def crowns_by(method, chm, **guidance):
    scene = Scene(chm, **guidance)
    return method.fitted([scene]).delineate(scene)


def test_the_cmms_window_follows_each_cells_own_height():
    half_the_height = CrownSizeModel(intercept=np.log(0.5), slope=1, residual_sd=0)
    cmm = canopy_maxima(surface("9882449x"), half_the_height)
    np.testing.assert_array_equal(cmm.values, surface("9992499x").values)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_finds_plain_trees_whole(method):
    chm = cones((30, 50), ((14, 12), 20, 5), ((15, 27), 15, 5), ((3, 45), 1.9, 2))
    crowns = crowns_by(method(), chm)
    assert cells_of(crowns.tops) == [(14, 12), (15, 27)]
    np.testing.assert_array_equal(crowns.labels.values > 0, chm.values >= 2)
    assert crowns.labels.values[14, [17, 23]].tolist() == [1, 2]


def test_a_branch_is_a_tree_among_plain_maxima_but_not_on_the_cmm():
    chm = cones((40, 40), ((20, 20), 10, 9), ((20, 24), 9.5, 3))
    assert len(crowns_by(ChmMaxima(), chm)) == 2
    assert len(crowns_by(ChenCmm(crown_size=OAKS), chm)) == 1


def test_the_fitted_curve_misses_a_narrow_tree_that_the_prediction_interval_finds():
    chm = cones((40, 40), ((20, 15), 12, 5), ((20, 25), 10, 4))
    assert cells_of(crowns_by(ChenFitted(crown_size=OAKS), chm).tops) == [(20, 15)]
    assert len(crowns_by(ChenCmm(crown_size=OAKS), chm)) == 2
    assert len(crowns_by(ChenCmm(crown_size=OAKS, alpha=0.5), chm)) == 1


def test_the_distance_transform_parts_flat_crowns_that_have_one_top_between_them():
    shape, west, east = (30, 44), (15, 14), (15, 28)
    inside = np.minimum(distances_m(shape, west), distances_m(shape, east)) <= 4
    chm = raster((inside * (10 - distances_m(shape, west) / 10)).astype(np.float32), 0.5)
    assert len(crowns_by(ChenCmm(crown_size=OAKS, sigma_m=0), chm)) == 1
    whole = Chen(crown_size=OAKS, sigma_m=0)
    split = crowns_by(whole, chm).labels.values
    assert set(split[:, :21].ravel()) == {0, 1}
    assert set(split[:, 22:].ravel()) == {0, 2}
    assert len(crowns_by(replace(whole, depth_m=3), chm)) == 1


def test_automatic_smoothing_follows_the_smallest_crown():
    scene = Scene(surface("5"), min_height_m=4)
    assert Chen(crown_size=replace(OAKS, residual_sd=0)).fitted([scene]).sigma_m == pytest.approx(4)
    assert Chen(sigma_m=0).fitted([scene]).sigma_m == 0


@pytest.mark.parametrize("method", METHODS)
def test_given_treetops_get_one_crown_each(method):
    chm = cones((30, 50), ((14, 12), 20, 5), ((15, 27), 15, 5))
    crowns = crowns_by(method(), chm, treetops=tops((14, 13), (28, 48)))
    assert cells_of(crowns.tops) == [(14, 13), (28, 48)]
    assert crowns.labels.values[[15, 28], [27, 48]].tolist() == [1, 2]


@pytest.mark.parametrize("method", METHODS)
def test_crowns_can_be_cut_by_height_and_by_radius(method):
    chm = cones((31, 31), ((15, 15), 20, 7))
    high, near = (crowns_by(m, chm) for m in (method(trim_fraction=0.5), method(max_radius_m=2)))
    np.testing.assert_array_equal(high.labels.values, chm.values >= 10)
    assert distances_m((31, 31), (15, 15))[near.labels.values > 0].max() == 2


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("picture", "count"), [("xx xx", 0), (".. ..", 0), ("9", 1), ("99 99", 1)])
def test_empty_bare_and_flat_scenes(method, picture, count):
    assert len(crowns_by(method(), surface(picture))) == count
