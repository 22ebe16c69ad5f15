import numpy as np
from scipy.spatial import KDTree

from canopy.kernels.interpolation import nearest_heights


def test_it_finds_what_a_tree_search_finds():
    random = np.random.default_rng(0)
    returns = random.random((3, 9, 12), np.float32)
    returns[0, random.random((9, 12)) < 0.3] = np.nan
    rows, cols = np.arange(-7, 6, 0.37), np.arange(98, 114, 0.41)
    down, across = cells = np.nonzero(~np.isnan(returns[0]))
    places = np.column_stack([down - 5 + returns[1][cells], across + 100 + returns[2][cells]])
    asked = np.stack(np.meshgrid(rows, cols, indexing="ij"), axis=-1)
    distances, nearest = KDTree(places).query(asked, distance_upper_bound=0.5)
    expected = np.append(returns[0][cells], np.nan)[nearest]
    heights, squared = nearest_heights(returns, rows, cols, (-5, 100), 0.5)
    np.testing.assert_array_equal(heights, expected)
    np.testing.assert_allclose(squared, distances.clip(max=0.5) ** 2, atol=1e-5)
