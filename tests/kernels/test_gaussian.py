import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopy.kernels.smoothing import TRUNCATE_SIGMAS, gaussian
from tests.kernels.grids import and_awkward_surfaces, surfaces


@given(surfaces(), st.sampled_from([1.0, 0.0, 0.1, 0.4, 2.5, 9.0]))
@and_awkward_surfaces(sigma=1.0)
def test_is_scipys_filter_weighted_by_the_valid_cells(values, sigma):
    def blur(layer):
        layer = layer.astype(float)
        return ndimage.gaussian_filter(layer, sigma, mode="constant", truncate=TRUNCATE_SIGMAS)

    valid = ~np.isnan(values)
    expected = blur(np.nan_to_num(values)) / np.where(valid, blur(valid), np.nan)
    np.testing.assert_allclose(gaussian(values, sigma), expected, rtol=1e-5, atol=1e-5)
