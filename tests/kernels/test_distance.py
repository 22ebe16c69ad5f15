import numpy as np
from hypothesis import given
from scipy import ndimage

from canopy.kernels.regions import distance_transform, fill_nearest, nearest_cells
from tests.kernels.grids import and_awkward_labels, label_grids, squared_distances


@given(label_grids())
@and_awkward_labels()
def test_distances_agree_with_scipy(labels):
    inside = labels > 0
    expected = np.inf if inside.all() else ndimage.distance_transform_edt(inside)
    np.testing.assert_allclose(distance_transform(inside), expected, rtol=1e-6)


@given(label_grids())
@and_awkward_labels()
def test_the_nearest_of_equals_is_the_westernmost_then_the_northernmost(labels):
    targets = labels == 0
    nearest = nearest_cells(targets)[0]
    if not targets.any():
        assert (nearest == -1).all()
        return
    for cell in np.ndindex(labels.shape):
        squared = np.where(targets, squared_distances(labels.shape, *cell), np.inf)
        col, row = divmod(squared.T.argmin(), len(labels))
        assert nearest[cell] == row * labels.shape[1] + col


def test_gaps_are_filled_only_as_far_as_asked():
    values = np.array([[1, np.nan, np.nan, np.nan, 5]], np.float32)
    np.testing.assert_array_equal(fill_nearest(values), [[1, 1, 1, 5, 5]])
    np.testing.assert_array_equal(fill_nearest(values, 1), [[1, 1, np.nan, 5, 5]])
    assert np.isnan(fill_nearest(values[:, 1:4])).all()
