import numpy as np
from hypothesis import given
from scipy import ndimage

from canopy.kernels.regions import trim_regions
from canopy.kernels.runtime import limited_threads
from tests.kernels.grids import and_awkward_labels, label_grids, noise_like, squared_distances


@given(label_grids())
@and_awkward_labels()
def test_keeps_what_scipy_reaches_from_each_top_within_its_limits(labels):
    present = np.unique(labels[labels > 0])
    numbered = np.searchsorted(present, labels, side="right")
    middles = [np.argwhere(labels == old)[np.sum(labels == old) // 2] for old in present]
    tops = np.array(middles, int).reshape(-1, 2)
    values = noise_like(numbered)
    radii, floors = np.array([[5, 1, np.inf], [0.2, 0.5, 0.1]])[:, : len(tops)]
    expected = np.zeros_like(numbered)
    for index, top in enumerate(tops):
        squared = squared_distances(labels.shape, *top)
        allowed = (
            (numbered == index + 1) & (squared <= radii[index] ** 2) & (values >= floors[index])
        )
        expected[ndimage.binary_propagation(squared == 0, mask=allowed)] = index + 1
    np.testing.assert_array_equal(trim_regions(numbered, *tops.T, radii, values, floors), expected)


def test_a_region_that_spans_the_bands_of_two_threads_is_trimmed_alike():
    rows, cols = np.indices((600, 8))
    labels = np.where(rows % 250 == 249, 0, 1 + cols // 4).astype(np.int32)
    with limited_threads(2):
        kept = trim_regions(labels, np.array([260, 490]), np.array([0, 7]))
    np.testing.assert_array_equal(kept, labels * ((rows > 249) & (rows < 499)))
