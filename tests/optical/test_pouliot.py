"""Answers worked out from the definitions of Pouliot and King (2005)."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.segmentation import watershed

import canopy
from canopy.core.method import Scene
from canopy.optical.pouliot import start_of_straight_tail
from tests.optical.drawn import bare, bell, crowns_in, distance_from, image_of, tops_in


@pytest.mark.parametrize(("sigma_m", "count"), [(4.2, 2), (5.0, 1)])
def test_two_bells_merge_once_they_are_under_two_sigmas_apart(sigma_m, count):
    # 10 = 2 * sqrt(2² + sigma²) at a sigma of 4.58.
    assert len(tops_in(bell(20, 25, 2) + bell(20, 35, 2), "smoothed", sigma_m=sigma_m)) == count


@pytest.mark.parametrize(
    ("counts", "start"),
    [
        ([900, 500, 250, 100, 90, 80, 70, 60], 3),
        ([900, 500, 250, 103, 87, 82, 68, 60], 3),
        ([80, 70, 60, 50, 40], 0),
        ([0, 0, 0, 0], 0),
    ],
)
def test_lmsr_reads_where_the_curve_leaves_the_line_of_its_tail(counts, start):
    assert start_of_straight_tail(np.array(counts), 0.03) == start


@pytest.mark.parametrize("branch_px", [2, 3])
def test_lmsr_smooths_until_branches_merge(branch_px):
    # Four bells of sigma 1 at (±b, ±b) merge at a sigma of sqrt(b² - 1); then the curve is flat.
    values = np.zeros((120, 120))
    for down, across in np.ndindex(2, 2):
        values[15 + (2 * down - 1) * branch_px :: 30, 15 + (2 * across - 1) * branch_px :: 30] = 1
    scene = Scene(image=image_of(pan=ndimage.gaussian_filter(values, 1)))
    method = bare("lmsr", curve_end_px=4)
    curve, fitted = method.curve([scene]), method.fitted([scene])
    assert (curve.y[0], curve.y[-1]) == (64, 16)
    assert fitted.sigma_m == curve.chosen_x == pytest.approx(np.sqrt(branch_px**2 - 1), abs=0.25)
    assert len(fitted.delineate(scene)) == 16


def test_lmsr_follows_the_image_and_not_its_limit():
    noise = np.random.default_rng(0).normal(size=(200, 200))

    def sigma_m(grain_px, max_sigma_m):
        twigs, crowns, stands = (ndimage.gaussian_filter(noise, grain_px * k) for k in (0.4, 1, 2))
        texture = (crowns - stands) / (crowns - stands).std() + 0.5 * twigs / twigs.std()
        scene = Scene(image=image_of(pan=np.exp(0.3 * texture)))
        return bare("lmsr", max_sigma_m=max_sigma_m).fitted([scene]).sigma_m

    assert sigma_m(1, 2) == sigma_m(1, 4) == sigma_m(1, 8)
    assert sigma_m(4, 8) > 1.5 * sigma_m(1, 8)


def test_lmsr_records_its_choice_and_draws_its_curve(sample_data, tmp_path):
    trees = canopy.map_trees(
        image=sample_data / "conifer_cir.tif", method="lmsr", out=tmp_path, workers=1
    )
    assert trees.run["settings"]["method"]["sigma_m"] == "auto"
    assert 0.3 < trees.run["chosen"]["method"]["sigma_m"] < 1.5
    assert (tmp_path / "scale_curve.png").read_bytes().startswith(b"\x89PNG")


def disc(row, col, radius):
    return 1 / (1 + np.exp((distance_from(row, col) - radius) / 1.2))


@pytest.mark.parametrize("name", ["lws", "lsf"])
def test_local_scales_join_a_large_crown_and_part_small_ones(name):
    # Both pairs of peaks are 4 pixels apart, so no one window tells them apart.
    large = disc(20, 18, 9) + 0.06 * bell(20, 16, 1) + 0.05 * bell(20, 20, 1)
    values = large + bell(20, 48, 1) + 0.9 * bell(20, 52, 1)
    assert tops_in(values, "smoothed", sigma_m=0) == {(20, 16), (20, 20), (20, 48), (20, 52)}
    first, *others = sorted(tops_in(values, name, noise_sigma_px=0))
    assert first[1] < 20
    assert others == [(20, 48), (20, 52)]


@pytest.mark.parametrize(("offset", "is_top"), [(5, False), (7, True)])
def test_the_window_of_lws_is_a_circle_of_the_crowns_radius(offset, is_top):
    # On the diagonal, the brighter pixel is 7.1 or 9.9 pixels from a crown of radius 8.
    values = disc(20, 30, 8)
    values[20 + offset, 30 + offset] = 2
    assert ((20, 30) in tops_in(values, "lws", noise_sigma_px=0)) == is_top


@pytest.mark.parametrize(("apart", "count"), [(2, 1), (3, 2)])
def test_the_first_smoothing_is_of_one_pixel(apart, count):
    values = np.zeros((15, 15))
    values[7, [6, 6 + apart]] = 1
    assert len(tops_in(values, "pdm", merge_percent=0)) == count


def test_lsf_smooths_by_the_papers_equation():
    values = disc(20, 30, 8)
    scene, method = Scene(image=image_of(pan=values)), bare("lsf", noise_sigma_px=0)
    found = method._surface(*method._sampled([scene])).values[20, 20:41]
    sigmas = np.arange(1, 3, 0.05)
    errors = [np.abs(ndimage.gaussian_filter(values, s)[20, 20:41] - found).max() for s in sigmas]
    assert sigmas[np.argmin(errors)] == pytest.approx(0.3 * 8 - 0.5, abs=0.15)


@pytest.mark.parametrize(("percent", "columns"), [(7, {1, 5}), (8, {1})])
def test_pdm_measures_the_saddle_against_the_lower_peak(percent, columns):
    ridge = np.outer([0.5, 1, 0.5], [0.5, 1.0, 0.9, 0.74, 0.77, 0.8, 0.5])  # 0.06 / 0.8 = 7.5 %.
    tops = tops_in(ridge, "pdm", merge_percent=percent, noise_sigma_px=0)
    assert tops == {(1, column) for column in columns}


def merged_one_by_one(values, percent):
    """The paper's procedure: a watershed, then merges until none is left to make."""
    labels = watershed(-values, connectivity=2)
    cells = np.arange(values.size).reshape(values.shape)
    sides = [(cells[1:], cells[:-1]), (cells[:, 1:], cells[:, :-1])]
    sides += [(cells[1:, 1:], cells[:-1, :-1]), (cells[1:, :-1], cells[:-1, 1:])]
    pairs = np.hstack([np.reshape(side, (2, -1)) for side in sides])
    saddles = values.ravel()[pairs].min(axis=0)
    while True:
        peaks = ndimage.maximum(values, labels, np.arange(labels.max() + 1))
        first, second = labels.ravel()[pairs]
        lower = np.minimum(peaks[first], peaks[second])
        merges = (first != second) & (100 * (lower - saddles) / lower < percent)
        if not merges.any():
            return set(ndimage.maximum_position(values, labels, np.unique(labels)))
        highest = np.argmax(saddles * merges)
        labels[labels == first[highest]] = second[highest]


@pytest.mark.parametrize("percent", [2, 6, 12])
def test_pdm_matches_merging_one_pair_at_a_time(percent):
    values = ndimage.gaussian_filter(np.random.default_rng(0).random((50, 50)), 1.2)
    scene = Scene(image=image_of(pan=values))
    crowns = crowns_in(scene, bare("pdm", merge_percent=percent, noise_sigma_px=0))
    expected = merged_one_by_one(values, percent)
    assert 5 < len(expected) < len(merged_one_by_one(values, 0))
    assert set(zip(*crowns.tops, strict=True)) == expected
