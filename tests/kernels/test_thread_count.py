"""The raster kernels split their work into bands, and the seams must not show."""

import numpy as np
import pytest

from canopy.kernels.flood import flood
from canopy.kernels.maxima import extended_maxima, variable_dilation, window_maxima
from canopy.kernels.runtime import limited_threads
from canopy.kernels.smoothing import gaussian

OPERATIONS = {
    "gaussian": lambda values: gaussian(values, 2),
    "window maxima": lambda values: window_maxima(values, 2.5),
    "variable dilation": lambda values: variable_dilation(values, values / 10),
    "h-maxima": lambda values: extended_maxima(values, 3),
    "flood": lambda values: flood(
        values, np.cumsum(values == 29).reshape(400, -1) * (values == 29)
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_three_threads_give_what_one_does(name):
    values = np.random.default_rng(0).integers(30, size=(400, 390)).astype(np.float32)
    values[values == 7] = np.nan
    with limited_threads(1):
        expected = OPERATIONS[name](values)
    with limited_threads(3):
        np.testing.assert_array_equal(OPERATIONS[name](values), expected)
