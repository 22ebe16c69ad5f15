import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopy.kernels.morphology import dilate_octagon, erode_octagon
from tests.kernels.grids import squared_distances, surfaces, voided


def octagon(radius):
    spike = np.zeros((2 * radius + 1,) * 2, np.float32)
    spike[radius, radius] = 1
    return dilate_octagon(spike, radius) == 1


@pytest.mark.parametrize("radius", [0, 1, 2, 3, 4, 7, 20, 48])
def test_the_octagon_is_symmetric_solid_and_nearly_a_disc(radius):
    shape = octagon(radius)
    distance = np.sqrt(squared_distances(shape.shape, radius, radius))
    np.testing.assert_array_equal(shape, shape.T)
    np.testing.assert_array_equal(shape, shape[::-1])
    assert shape[distance <= 0.93 * radius].all()
    assert distance[shape].max() <= 1.1 * radius + 1


@given(surfaces(), st.sampled_from([3, 0, 1, 2, 5, 11]))
def test_extremes_agree_with_scipy(values, radius):
    for sign, operation in ((1, dilate_octagon), (-1, erode_octagon)):
        expected = ndimage.maximum_filter(
            voided(sign * values), footprint=octagon(radius), mode="constant", cval=-np.inf
        )
        np.testing.assert_array_equal(voided(sign * operation(values, radius)), expected)
