import numpy as np
from scipy import ndimage

from canopy.kernels.smoothing import inverse_distance, variable_gaussian


def test_inverse_distance_matches_numpy():
    rng = np.random.default_rng(0)
    known = np.where(rng.random((25, 30)) < 0.03, rng.random((25, 30)), np.nan)
    rows, cols = np.nonzero(~np.isnan(known))
    expected = known.copy()
    for row, col in np.argwhere(np.isnan(known)):
        squares = (rows - row) ** 2 + (cols - col) ** 2
        near = squares <= min(np.sort(squares)[2], 6**2)
        if near.any():
            expected[row, col] = np.average(known[rows, cols][near], weights=1 / squares[near])
    assert 0 < np.isnan(expected).sum() < 200
    np.testing.assert_allclose(inverse_distance(known, 6), expected, rtol=1e-5)


def test_each_cell_is_smoothed_as_scipy_does_with_its_sigma():
    rng = np.random.default_rng(1)
    values = np.where(rng.random((25, 30)) < 0.05, np.nan, rng.random((25, 30)))
    sigmas = rng.choice([np.nan, 0, 0.7, 1.0, 2.4], values.shape)
    known, expected = ~np.isnan(values), values.copy()
    for sigma in (0.7, 1.0, 2.4):
        total, weight = (
            ndimage.gaussian_filter(layer, sigma, mode="constant", truncate=3)
            for layer in (np.nan_to_num(values), known.astype(float))
        )
        expected = np.where(known & (sigmas == sigma), total / weight, expected)
    np.testing.assert_allclose(variable_gaussian(values, sigmas), expected, rtol=1e-5)
