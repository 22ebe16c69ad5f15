from dataclasses import replace

import numpy as np
import pytest

from canopy.core.errors import CanopyWarning, InputError
from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image, Raster
from canopy.io.raster.mosaic import read_image
from canopy.kernels.crown_following import follow_crowns
from canopy.optical.local_sizes import LocalSizes, averaged, usual_grain
from canopy.optical.tree_mask import TreeMask
from canopy.optical.valley_following import (
    ValleyFollowing,
    ViewAngle,
    rejoin_fragments,
    split_clusters,
)

UNMASKED = ValleyFollowing(mask=TreeMask(kind="none"))


def domes(spacing_m, cell_m, side_m=40):
    """Round crowns that touch, on a square lattice."""
    along = (np.arange(round(side_m / cell_m)) + 0.5) * cell_m / spacing_m % 1 - 0.5
    return (0.1 + 0.5 * np.exp(-(along[:, None] ** 2 + along**2) / 0.15)).astype(np.float32)


def scene_of(values, cell_m, **more):
    grid = Grid(cell_m, 0, 0, *values.shape)
    return Scene(image=Image(values[None].astype(np.float32), grid, (Band("nir"),)), **more)


def crowns_of(scene, method=UNMASKED, **settings):
    return replace(method, **settings).fitted([scene]).delineate(scene)


@pytest.mark.parametrize("cell_m", [0.1, 0.25, 0.5, 1.0])
@pytest.mark.parametrize("regroup", [True, False])
def test_every_crown_is_found_at_any_cell_size(cell_m, regroup):
    crowns = crowns_of(scene_of(domes(5, cell_m), cell_m), regroup=regroup)
    assert len(crowns) == 64
    assert crowns.labels.values[crowns.tops].tolist() == list(range(1, 65))
    x, y = crowns.labels.grid.centres(*crowns.tops)
    assert np.hypot(x % 5 - 2.5, y % 5 - 2.5).max() < 0.75


@pytest.mark.parametrize(
    ("spacing_m", "tree_type"), [(1.0, "regeneration"), (2.5, "young"), (8.0, "mature")]
)
def test_crown_size_and_tree_type_are_chosen(spacing_m, tree_type):
    scene = scene_of(domes(spacing_m, 0.1), 0.1)
    method = UNMASKED.fitted([scene])
    assert method.crown_diameter_m == pytest.approx(spacing_m, rel=0.4)
    assert np.mean(method.delineate(scene).columns["tree_type"] == tree_type) > 0.9


def test_tree_type_sets_the_gap_that_is_bridged():
    values = np.ones((12, 24))
    values[:8, 12] = 0
    scene = scene_of(values, 0.25)
    fixed = {"crown_diameter_m": 3, "smoothing_m": 0, "lower_threshold": 0.5, "regroup": False}
    assert len(crowns_of(scene, tree_type="mature", **fixed)) == 2
    assert len(crowns_of(scene, tree_type="young", **fixed)) == 1
    assert len(crowns_of(scene, tree_type="young", jump_m=1.0, **fixed)) == 2


def test_smoothing_follows_crown_size():
    values = np.hstack([domes(2.5, 0.25), domes(10, 0.25)])
    light = Raster(values, Grid(0.25, 0, 0, *values.shape))
    local = LocalSizes.of(light, 5.0, usual_grain([light], 5.0))
    noise = light.with_values(np.random.default_rng(0).random(values.shape, np.float32))
    smoothed = local.smooth(noise, 0.6).values
    assert local.diameters_m()[:, :5].max() < 5 < local.diameters_m()[:, -5:].min()
    assert smoothed[:, :120].std() > 1.5 * smoothed[:, -120:].std()


def test_the_square_mean_skips_missing_cells():
    values = np.array([[1, 2, 6], [4, 5, np.nan]], np.float32)
    means = averaged(Raster(values, Grid(1.0, 0, 0, 2, 3)), 3).values
    np.testing.assert_allclose(means, [[3, 3.6, 13 / 3], [3, 3.6, np.nan]], rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "count"),
    [({}, 2), ({"valley_depth": 0.11}, 1), ({"upper_threshold": 0.49}, 1)],
)
def test_leckies_form_follows_a_valley_only_if_deep_and_dark_enough(change, count):
    values = np.full((8, 15), 0.6)
    values[:, 7] = 0.3  # A floor of 0.5, three cells wide, after the 3 by 3 mean.
    leckie = {"average_cells": 3, "jump_m": 0.7, "regroup": False, "crown_diameter_m": 5}
    limits = {"lower_threshold": 0.1, "upper_threshold": 0.51, "valley_depth": 0.09}
    assert len(crowns_of(scene_of(values, 0.7), **leckie, **limits | change)) == count


def test_only_a_large_isolation_is_outlined_again_with_the_longer_jump():
    valleys = np.zeros((8, 15), np.bool_)
    valleys[:3, 7] = True
    isols = follow_crowns(valleys, 1)
    np.testing.assert_array_equal(split_clusters(isols, valleys, most_cells=120, jump=5), isols)
    parts = split_clusters(isols, valleys, most_cells=100, jump=5)
    assert (parts == [2] * 7 + [0] + [3] * 7).all()


def test_fragments_rejoin_their_brighter_neighbour():
    light = np.array([[5, 9, 6, 6, 6.5, 2, 2, 7, 5, 1, 4, 0, 3]])
    labels = np.array([[1, 1, 1, 2, 2, 2, 3, 3, 3, 4, 4, 0, 6]], np.int32)
    rejoin_fragments(labels, light, least_cells=3, least_dip=1)
    assert labels.tolist() == [[1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 0, 3]]


def test_regrouping_does_not_part_summits_that_no_valley_runs_between():
    pair = domes(5, 0.25)[:20, :40]  # The dip is 0.4, and too bright to be followed.
    limits = {"lower_threshold": 0.05, "upper_threshold": 0.05, "valley_depth": 0.01}
    assert len(crowns_of(scene_of(pair, 0.25), **limits, crown_diameter_m=3, smoothing_m=0)) == 1


def test_a_region_with_no_valleys_is_cut_back_to_a_disc():
    rows, cols = np.indices((81, 81)) - 40
    distance_m = np.hypot(rows, cols) * 0.25
    scene = scene_of(1 - distance_m / 100, 0.25)
    crowns = crowns_of(scene, crown_diameter_m=3, lower_threshold=0)
    np.testing.assert_array_equal(crowns.labels.values, distance_m <= 7.5)


@pytest.mark.parametrize(
    ("settings", "pixel_m", "cell_m"),
    [
        ({}, 0.1, 0.3),
        ({}, 0.7, 0.7),
        ({"tree_type": "regeneration"}, 0.1, 0.1),
        ({"crown_diameter_m": 20}, 0.1, 0.5),
    ],
)
def test_fine_pixels_are_read_at_a_size_that_suits_the_crowns(settings, pixel_m, cell_m):
    assert ValleyFollowing(**settings).cell_m(pixel_m) == pytest.approx(cell_m)


def test_thresholds_follow_view_angle():
    level = domes(5, 0.5, 80)
    tilted = scene_of(level + np.linspace(0, 1.6, 160)[:, None], 0.5)
    expected = crowns_of(scene_of(level, 0.5)).labels.values > 0
    fixed = crowns_of(tilted).labels.values > 0
    following = crowns_of(tilted, view_angle=ViewAngle(azimuth_deg=90)).labels.values > 0
    assert (fixed != expected)[:20].mean() > 0.3
    assert (following != expected)[:20].mean() < 0.05


def test_heights_mask_the_low_ground():
    scene = scene_of(domes(5, 0.25), 0.25)
    heights = np.where(np.arange(160) < 80, np.float32(12), np.full((160, 1), 0.5, np.float32))
    crowns = crowns_of(replace(scene, chm=Raster(heights, scene.grid)), ValleyFollowing())
    assert len(crowns) == 32
    assert not crowns.labels.values[:, 80:].any()


@pytest.mark.parametrize("value", [np.nan, 0.0, 0.4])
@pytest.mark.parametrize("shape", [(1, 1), (30, 30)])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_blank_image_has_no_crown(value, shape, noise):
    scene = scene_of(np.random.default_rng(0).normal(1, noise, shape) * value, 0.5)
    crowns = crowns_of(scene, ValleyFollowing(view_angle=ViewAngle()))
    assert len(crowns) == len(crowns.columns["tree_type"]) == 0


def test_smoothing_does_not_widen_crowns_on_dark_ground():
    along = (np.arange(96) % 24 - 11.5) * 0.25
    discs = np.hypot(along[:, None], along) < 2
    crowns = crowns_of(scene_of(0.1 + 0.5 * discs, 0.25), crown_diameter_m=4)
    assert len(crowns) == 16
    np.testing.assert_array_equal(crowns.labels.values > 0, discs)


def test_missing_cells_are_never_crown():
    values = domes(5, 0.1)
    values[103:207, 51:] = np.nan
    crowns = crowns_of(scene_of(values, 0.1))
    assert not crowns.labels.values[np.isnan(values)].any()
    assert crowns.labels.values[crowns.tops].all()


def test_a_tile_with_its_halo_gives_the_same_crowns(sample_data):
    image = read_image(sample_data / "conifer_cir.tif", resolution_m=0.15)
    method = ValleyFollowing().fitted([Scene(image=image)])
    grid = image.grid.window(131, 77, image.grid.rows - 131, image.grid.cols - 77)
    part = Image(image.values[:, 131:, 77:].copy(), grid, image.bands)
    halo = round(method.reach_m(0.15) / 0.15)
    whole = method.delineate(Scene(image=image)).labels.on(grid).values[halo:, halo:]
    tile = method.delineate(Scene(image=part)).labels.values[halo:, halo:]
    pairs = np.unique(whole.astype(np.int64) << 32 | tile)
    assert len(pairs) == len(np.unique(whole)) == len(np.unique(tile)) > 50


def test_fitted_settings_survive_a_round_trip():
    method = ValleyFollowing(view_angle=ViewAngle()).fitted([scene_of(domes(5, 0.5), 0.5)])
    assert ValleyFollowing.from_mapping(method.to_mapping()) == method


def test_doubtful_thresholds_are_reported():
    with pytest.raises(InputError, match="above upper_threshold"):
        ValleyFollowing(lower_threshold=0.5, upper_threshold=0.2)
    with pytest.warns(CanopyWarning, match="lower_threshold is 33"):
        assert len(crowns_of(scene_of(domes(5, 0.5), 0.5), lower_threshold=33)) == 0
    with pytest.raises(InputError, match="odd average_cells"):
        ValleyFollowing(average_cells=4)
    with pytest.raises(InputError, match="one of shifts for each"):
        ViewAngle(positions_m=(0, 1), shifts=(0,))
