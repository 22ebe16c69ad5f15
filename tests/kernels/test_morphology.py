import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopy.kernels.morphology import dilation, erosion, opening
from tests.kernels.grids import and_awkward_surfaces, surfaces, voided

RADII = st.sampled_from([2, 0, 1, 1.5, 2.9, 5, 8])


def scipy_dilation(values, radius):
    reach = int(radius)
    highest = ndimage.grey_dilation(voided(values), 2 * reach + 1, mode="constant", cval=-np.inf)
    return np.where(np.isinf(highest), np.nan, highest)


@given(values=surfaces(), radius=RADII)
@and_awkward_surfaces(radius=2)
def test_agrees_with_scipy(values, radius):
    dilated = scipy_dilation(values, radius)
    eroded = -scipy_dilation(-values, radius)
    for operation, expected in (
        (dilation, dilated),
        (erosion, eroded),
        (opening, scipy_dilation(eroded, radius)),
    ):
        np.testing.assert_array_equal(operation(values, radius), expected)
