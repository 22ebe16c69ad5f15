from dataclasses import replace

import numpy as np
import pytest

import canopy
from canopy import segment
from canopy.core.errors import collecting_warnings
from canopy.core.method import Scene
from canopy.lidar import chen
from canopy.lidar.chen import Chen, ChenCmm, ChenFitted, ChmMaxima, canopy_maxima
from canopy.lidar.crown_size import CrownSizeModel
from tests.segment.drawn import cells_of, cones, distances_m, raster, surface, tops

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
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
    crowns = crowns_by(method(trim_fraction=0), chm)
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


def test_the_filter_is_as_wide_as_the_smallest_crown_at_half_its_height():
    scene = Scene(surface("5"), min_height_m=4)
    fitted = Chen(crown_size=replace(OAKS, residual_sd=0)).fitted([scene])
    assert fitted.smallest_crown_m == pytest.approx(4)
    assert np.exp(-0.5 * (2 / fitted.sigma_m) ** 2) == pytest.approx(0.5, abs=0.001)
    assert Chen(sigma_m=0).fitted([scene]).sigma_m == 0


def warnings_of(method, chm):
    with collecting_warnings() as messages:
        method.fitted([Scene(chm)])
    return " ".join(messages)


@pytest.mark.parametrize("radius_m", [2, 5])
def test_crown_sizes_are_estimated_from_isolated_trees(radius_m):
    chm = raster(9 * (distances_m((40, 40), (20, 20)) < radius_m).astype(np.float32), 0.5)
    model = Chen().fitted([Scene(chm)]).crown_size
    assert model.diameter_m(9) == pytest.approx(2 * radius_m, abs=0.51)
    assert warnings_of(Chen(), chm) == ""
    assert Chen(crown_size=OAKS).fitted([Scene(chm)]).crown_size == OAKS
    assert Chen(estimate_crown_size=False).fitted([Scene(chm)]).crown_size == CrownSizeModel()


def test_a_clump_does_not_widen_the_estimate():
    radii_m = {(10, 10): 2, (30, 10): 2, (50, 10): 2, (30, 45): 9}
    cells = sum(distances_m((60, 70), middle) < radius_m for middle, radius_m in radii_m.items())
    model = Chen().fitted([Scene(raster(9 * cells.astype(np.float32), 0.5))]).crown_size
    assert model.diameter_m(9) == pytest.approx(4, abs=0.51)


@pytest.mark.parametrize("margin", [0, 5])
def test_a_plot_of_closed_canopy_is_no_isolated_tree(margin):
    closed = np.pad(np.full((40, 40), 20, np.float32), margin, constant_values=np.nan)
    assert "No isolated tree" in warnings_of(Chen(), raster(closed, 0.5))


def test_specks_between_pits_are_no_isolated_trees():
    specks = np.tile(np.pad(np.full((2, 2), 20, np.float32), (0, 1)), (25, 25))
    assert "No isolated tree" in warnings_of(Chen(), raster(specks, 0.5))


@pytest.fixture(scope="module")
def savanna_chm(sample_data):
    return canopy.height_models(canopy.read_points(sample_data / "savanna.laz")).chm


def test_the_cmm_raises_the_canopy_in_windows_that_vary(savanna_chm):
    scene, steps = Scene(savanna_chm), {}
    Chen().fitted([scene]).delineate(scene._recording(steps))
    tall = scene.eligible()
    assert (steps["cmm"].values > savanna_chm.values)[tall].mean() > 0.5
    assert np.ptp(steps["window"].values[tall]) > 2 * savanna_chm.grid.cell_m


@pytest.mark.parametrize(
    ("step", "instead"),
    [
        ("canopy_maxima", lambda chm, *_: chm),
        ("smooth", lambda surface, _: surface),
        ("local_maxima", lambda surface, _, mask: segment.local_maxima(surface, 0, mask)),
        ("grow_crowns", lambda chm, tops, mask, _: nearest_tops(chm, tops, mask)),
        ("h_maxima", lambda distance, _, mask: segment.h_maxima(distance, 0.01, mask)),
        ("h_maxima", lambda distance, _, mask: segment.h_maxima(distance, 20, mask)),
    ],
    ids=["CMM", "smoothing", "windows", "watershed", "h", "splitting by shape"],
)
def test_each_step_of_the_paper_changes_the_crowns(step, instead, savanna_chm, monkeypatch):
    method = Chen().updated(Chen.published["method"])
    with_step = crowns_by(method, savanna_chm).labels.values
    monkeypatch.setattr(chen, step, instead)
    assert (crowns_by(method, savanna_chm).labels.values != with_step).any()


def nearest_tops(chm, tops, mask):
    return segment.voronoi_crowns(chm, tops, mask, top_fraction=0, max_radius_m=20)


def test_thin_crowns_do_not_vanish_as_h_reaches_the_cell_size():
    chm = raster(surface("..... .555. ..... .6... .....").values, 0.5)
    for smallest_m, count in ((0.5, 2), (1, 0)):
        for depth_m in (0.49, 0.5):
            method = Chen(crown_size=OAKS, sigma_m=0, smallest_crown_m=smallest_m, depth_m=depth_m)
            assert len(crowns_by(replace(method, alpha=1e-6, cmm_alpha=1e-6), chm)) == count


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (Chen(estimate_crown_size=False, cmm_alpha=1e-6), "CMM fills no gaps"),
        (Chen(min_area_m2=400), "min_area_m2 removes"),
        (Chen(smallest_crown_m=10, sigma_m=0.5), "smallest_crown_m removes"),
    ],
)
def test_a_step_that_is_idle_or_removes_most_trees_is_warned_of(method, cause, savanna_chm):
    assert cause in warnings_of(method, savanna_chm)
    assert warnings_of(Chen(), savanna_chm) == ""


@pytest.mark.parametrize("method", METHODS)
def test_given_treetops_get_one_crown_each(method):
    chm = cones((30, 50), ((14, 12), 20, 5), ((15, 27), 15, 5))
    crowns = crowns_by(method(trim_fraction=0), chm, treetops=tops((14, 13), (28, 48)))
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


def test_as_published_on_a_given_chm_says_once_that_the_chm_is_not_the_papers(
    savanna_chm, tmp_path
):
    run = canopy.map_trees(chm=savanna_chm, method="chen", as_published=True, out=tmp_path).run
    assert ["used as they are" in message for message in run["warnings"]] == [True]
    assert run["chosen"]["method"]["trim_fraction"] == 0
