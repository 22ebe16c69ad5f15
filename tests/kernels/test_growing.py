import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopy.kernels.flood import grow_regions
from tests.kernels.grids import and_awkward_surfaces, noise_like, squared_distances, surfaces


def grown_by_dilation(values, tops, tolerances, mean_fraction, radius):
    labels = np.zeros(values.shape, int)
    labels[tuple(tops.T)] = np.arange(1, len(tops) + 1)
    highest_first = np.argsort(-values[tuple(tops.T)], kind="stable")
    while True:
        before = labels.copy()
        for tree in highest_first:
            region, top = before == tree + 1, tuple(tops[tree])
            joins = ndimage.binary_dilation(region) & (labels == 0)
            joins &= squared_distances(values.shape, *top) <= radius**2
            joins &= abs(values - values[top]) < tolerances[tree]
            joins &= values > mean_fraction * values[region].sum(dtype=float) / region.sum()
            labels[joins] = tree + 1
        if (labels == before).all():
            return labels


@given(surfaces(), st.sampled_from([0.5, 0, 0.875]), st.sampled_from([4, 1, 30]))
@and_awkward_surfaces(mean_fraction=0.5, radius=2)
def test_agrees_with_growing_by_repeated_dilation(values, mean_fraction, radius):
    values, noise = values + 4, noise_like(values)
    tops = np.argwhere((noise <= max(0.04, noise.min())) & ~np.isnan(values))
    tolerances = 0.7 * values[tuple(tops.T)]
    np.testing.assert_array_equal(
        grow_regions(values, *tops.T, tolerances, mean_fraction, radius),
        grown_by_dilation(values, tops, tolerances, mean_fraction, radius),
    )
