import numpy as np
from hypothesis import given
from scipy import ndimage

from canopy.kernels.interpolation import bilinear
from tests.kernels.grids import surfaces


@given(surfaces())
def test_values_agree_with_scipy_over_the_cells_that_are_present(values):
    rng = np.random.default_rng(0)
    rows, cols = (rng.integers(-8, 4 * side + 8, 200) / 4 for side in values.shape)
    total, weight = (
        ndimage.map_coordinates(layer, [rows - 0.5, cols - 0.5], order=1, mode="grid-constant")
        for layer in (np.nan_to_num(values), np.isfinite(values) * 1.0)
    )
    found = bilinear(values, (-9_000_000, 40), rows - 9_000_000, cols + 40)
    np.testing.assert_allclose(found, total / np.where(weight, weight, np.nan), atol=1e-3)


def test_positions_that_are_nowhere_have_no_value():
    nowhere = np.array([np.nan, np.inf, -1e300])
    assert np.isnan(bilinear(np.ones((2, 2)), (0, 0), nowhere, np.ones(3))).all()
