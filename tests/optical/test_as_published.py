"""The methods as their papers have them, and that each step and each addition does its work."""

import numpy as np
import pytest
from scipy import ndimage

import canopy
from canopy.core.errors import CanopyWarning, InputError, collecting_warnings
from canopy.core.method import Scene
from canopy.core.options import nested
from canopy.core.raster import Image
from canopy.mapping.presets import method_class
from canopy.mapping.settings import load_settings
from canopy.optical import valley_following
from tests.optical.drawn import crowns_in, image_of


@pytest.fixture(scope="module")
def scene(sample_data):
    """Half of the simulated conifers, with no network."""
    image = canopy.read_image(sample_data / "conifer_cir.tif")
    part = image.values[:, :170, :170].copy()
    return Scene(image=Image(part, image.grid.window(0, 0, 170, 170), image.bands))


def published(name, **changes):
    changes = {"method": name, "as_published": True} | changes
    return load_settings(None, changes, has_heights=False, has_image=True)


def labels_by(method, scene):
    with collecting_warnings():
        return crowns_in(scene, method).labels.values


def test_a_fixed_window_gives_scipys_maxima_at_any_contrast():
    band = 0.5 + 0.001 * np.random.default_rng(0).permutation(3600).reshape(60, 60) / 3600
    image = image_of(0.1, pan=band)
    tops = canopy.find_treetops(image=image, method="fixed", as_published=True)
    found = np.zeros(band.shape, np.bool_)
    found[image.grid.cells_at(tops["x"].to_numpy(), tops["y"].to_numpy())] = True
    np.testing.assert_array_equal(found, ndimage.maximum_filter(band, 3) == band)


def test_a_run_loads_no_network_and_names_its_mask(sample_data, tmp_path, monkeypatch):
    monkeypatch.delattr("canopy.detector.tree_cover.TreeCover")
    image = sample_data / "conifer_cir.tif"
    trees = canopy.map_trees(image=image, method="pdm", as_published=True, out=tmp_path, workers=1)
    assert len(trees) > 100
    assert trees.run["chosen"]["mask"] == "none"
    with pytest.raises(InputError, match="no valley crowns"):
        trees.read("valley_crowns")


def test_the_users_settings_beat_the_paper_which_beats_the_preset():
    with pytest.warns(CanopyWarning, match="pixel_m, window_px from the paper"):
        settings = published("fixed", preset="savanna")
    assert (settings.method.pixel_m, settings.method.window_px) == (0, 3)
    assert not settings.survey.align and not settings.survey.correct_slope
    assert published({"name": "fixed", "window_px": 5}).method.window_px == 5


def test_a_method_object_keeps_only_what_it_was_given(scene):
    own = canopy.ValleyFollowing(regroup=True)
    crowns = canopy.find_crowns(image=scene.image, method=own, as_published=True)
    expected = published({"name": "valley", "regroup": True}).method
    assert len(crowns) == labels_by(expected, scene).max()


def test_a_method_with_no_paper_is_refused():
    with pytest.raises(InputError, match=r"'optical' follows no paper.*valley, fixed"):
        published("auto")


STEPS = [
    ("valley", "illumination.band", "red"),
    ("valley", "mask.kind", "none"),
    ("valley", "average_cells", 1),
    ("valley", "lower_threshold", 0),
    ("valley", "upper_threshold", 0.3),
    ("valley", "valley_depth", 0),
    ("valley", "jump_m", 0),
    ("valley", "tree_type", "regeneration"),
    ("fixed", "window_px", 5),
    ("fixed", "false_tops.by_value", True),
    ("fixed", "false_tops.by_getis", True),
    ("semivariance", "window_scale", 0),
    ("slope-breaks", "window_scale", 0),
    ("getis", "getis.mean", -1),
    ("getis", "windows", "slope-breaks"),
    ("smoothed", "sigma_m", 0),
    ("lmsr", "noise_sigma_px", 0),
    ("lmsr", "curve_end_px", 0.1),
    ("lws", "noise_sigma_px", 0),
    ("lws", "min_r2", 0),
    ("lsf", "noise_sigma_px", 0),
    ("lsf", "slope", 0),
    ("lsf", "min_r2", 0),
    ("pdm", "noise_sigma_px", 0),
    ("pdm", "merge_percent", 0),
]


@pytest.mark.parametrize(("name", "setting", "value"), STEPS)
def test_each_step_of_each_paper_changes_the_result(scene, name, setting, value):
    method = published(name).method
    changed = method.updated(nested(setting, value))
    assert not np.array_equal(labels_by(method, scene), labels_by(changed, scene))


def test_local_windows_remove_some_of_the_first_maxima(scene):
    first = published({"name": "smoothed", "sigma_m": scene.grid.cell_m}).method
    assert labels_by(published("lws").method, scene).max() < labels_by(first, scene).max()


@pytest.mark.parametrize(
    ("name", "setting"),
    [
        *(("valley", each) for each in ("dim_background", "regroup", "fit_edges", "min_area_m2")),
        *(("fixed", each) for each in ("pixel_m", "mask", "crowns")),
    ],
)
def test_each_addition_can_be_put_back(scene, name, setting):
    method = published(name).method
    scene = Scene(image=scene.image, mask=np.tri(170, dtype=bool)) if name == "valley" else scene
    added = method.updated({setting: getattr(method_class(name)(), setting)})
    assert not np.array_equal(labels_by(method, scene), labels_by(added, scene))


def share_unchanged(labels, others):
    """Of the crowns in `labels`, those that `others` has too, at an IoU over 0.9."""
    shared = np.zeros((labels.max() + 1, others.max() + 1))
    np.add.at(shared, (labels, others), 1)
    iou = shared / (shared.sum(axis=1)[:, None] + shared.sum(axis=0) - shared)
    return (iou[1:, 1:] > 0.9).sum() / labels.max()


@pytest.mark.parametrize(
    ("stage", "nothing"),
    [
        ("follow_valleys", lambda light, shaded, *limits: shaded),
        ("follow_crowns", lambda shade, jump: ndimage.label(~shade)[0]),
    ],
)
def test_gougeons_two_stages_decide_real_crowns(real_data, monkeypatch, stage, nothing):
    image = canopy.read_image(real_data / "neon" / "YELL_rgb.tif", resolution_m=0.3)
    scene, method = Scene(image=image), canopy.ValleyFollowing()
    labels = labels_by(method, scene)
    assert share_unchanged(labels, labels_by(method.updated({"regroup": False}), scene)) > 0.6
    monkeypatch.setattr(valley_following, stage, nothing)
    assert share_unchanged(labels, labels_by(method, scene)) < 2 / 3


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("fixed", {"min_contrast": 1e6}, "min_contrast removes"),
        ("fixed", {"crowns": {"min_area_m2": 50}}, "crowns.min_area_m2 removes"),
        ("fixed", {"false_tops": {"by_getis": True, "getis": {"mean": 9}}}, "false_tops removes"),
        ("valley", {"min_area_m2": 90}, "min_area_m2 removes"),
        ("fixed", {"crowns": {"depth_m": 1}}, "crowns.depth_m is set"),
        ("fixed", {"mask": {"min_cover": 0.2}}, "mask.min_cover is set"),
        ("fixed", {"pixel_m": 0.1}, "pixel_m is set"),
        ("getis", {"transect_px": 8}, "transect_px is set"),
        ("lmsr", {"sigma_m": 1, "tolerance": 0.2}, "tolerance is set"),
        ("lmsr", {"sigma_m": 1, "curve_end_px": 9}, "curve_end_px is set"),
        ("getis", {"false_tops": {"by_getis": True}}, "by_getis is set"),
        ("valley", {"grain": 2}, "grain is set"),
        ("valley", {"mask": {"bands": ["red"]}}, "mask.bands is set"),
    ],
)
def test_a_harsh_filter_or_an_idle_setting_is_reported(scene, name, settings, message):
    with pytest.warns(CanopyWarning, match=message):
        published(name).method.updated(settings).fitted([scene])


@pytest.mark.parametrize("name", ["valley", "fixed", "getis", "lmsr"])
def test_the_papers_own_settings_are_not_reported_as_idle(scene, name):
    own = {"getis": {"windows": "slope-breaks"}, "lmsr": {"sigma_m": 1}}.get(name, {})
    with collecting_warnings() as warned:
        published(name).method.updated(own).fitted([scene])
    assert not warned


@pytest.mark.parametrize(
    ("name", "setting", "value"),
    [
        ("lws", "illumination.band", "red"),
        ("lws", "mask.min_greenness", 0.3),
        ("silva", "illumination.band", "red"),
        ("silva", "mask.kind", "none"),
    ],
)
def test_a_setting_for_images_is_reported_on_heights(scene, name, setting, value):
    heights = Scene(canopy.raster_from_array(20 * scene.image.values[0, :40, :40], cell_size=0.5))
    with pytest.warns(CanopyWarning, match=rf"{setting.split('.')[0]}\S* is set"):
        method_class(name)().updated(nested(setting, value)).fitted([heights])


def test_a_setting_for_heights_is_reported_on_an_image(scene):
    with pytest.warns(CanopyWarning, match="max_drop_m is set"):
        canopy.Dalponte(max_drop_m=5).fitted([scene])


def test_a_trained_mask_is_not_smoothed_as_published():
    assert {published(name).method.mask.smoothing_m for name in ("valley", "pdm")} == {0}


def test_the_least_area_follows_the_pixel(scene):
    fine = method_class("fixed")(pixel_m=0.3, window_px=3).fitted([scene])
    assert fine.crowns.min_area_m2 == pytest.approx(8 * 0.3**2)
