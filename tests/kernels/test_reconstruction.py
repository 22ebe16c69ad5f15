import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import label
from skimage.morphology import local_maxima, reconstruction

from canopy.kernels.maxima import extended_maxima, reconstruct
from tests.kernels.grids import and_awkward_surfaces, noise_like, surfaces

WALL = -1e6


def walled(values):
    return np.pad(np.nan_to_num(values, nan=WALL), 1, constant_values=WALL)


@given(surfaces())
@and_awkward_surfaces()
def test_agrees_with_scikit_image(values):
    seed = values - np.round(2000 * noise_like(values))
    expected = reconstruction(walled(seed), walled(values))[1:-1, 1:-1]
    expected[np.isnan(values)] = np.nan
    np.testing.assert_array_equal(reconstruct(seed, values), expected)


def test_a_seed_runs_the_length_of_a_winding_corridor():
    ceiling = np.ones((9, 21), np.float32)
    ceiling[1:, 1::4] = ceiling[:-1, 3::4] = 0
    seed = np.zeros_like(ceiling)
    seed[0, 0] = 1
    np.testing.assert_array_equal(reconstruct(seed, ceiling), ceiling)


@given(surfaces(), st.sampled_from([1, 0, 0.5, 2, 300]))
@and_awkward_surfaces(depth=1)
def test_caps_are_the_peaks_of_scikit_images_h_maxima_transform(values, depth):
    levelled = reconstruction(walled(values - depth), walled(values))
    expected = label(local_maxima(levelled)[1:-1, 1:-1] & ~np.isnan(values))
    np.testing.assert_array_equal(extended_maxima(values, depth), expected)
