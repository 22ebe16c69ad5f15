import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from skimage.measure import label

from canopy.kernels.regions import bordered, interior, label_patches
from tests.kernels.grids import and_awkward_labels, assert_same_regions, label_grids, noise_like


def components(values, starts, diagonal=False):
    grids = bordered(values, 0, np.int32), bordered(starts & (values > 0), False, np.bool_)
    labels, count = label_patches(*grids, values.shape[1] + 2, diagonal)
    return interior(labels, values.shape), count


@given(label_grids(), st.booleans())
@and_awkward_labels(diagonal=True)
def test_agrees_with_scikit_image(labels, diagonal):
    expected, expected_count = label(labels, connectivity=1 + diagonal, return_num=True)
    found, count = components(labels, labels > 0, diagonal)
    np.testing.assert_array_equal(found, expected)
    assert count == expected_count


@given(label_grids())
@and_awkward_labels()
def test_only_patches_that_hold_a_start_are_labelled(labels):
    starts, patches = noise_like(labels) < 0.2, label(labels, connectivity=1)
    expected = patches * np.isin(patches, patches[starts])
    assert_same_regions(components(labels, starts)[0], expected)
