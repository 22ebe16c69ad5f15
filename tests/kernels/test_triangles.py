import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import Delaunay

from canopy.kernels.interpolation import raise_to_triangles


def drawn(positions, longest, below=np.nan):
    surface = np.full((4, 4), below, np.float32)
    raise_to_triangles(surface, np.array(positions), np.full(3, 5), np.array([[0, 1, 2]]), longest)
    return surface


@pytest.mark.parametrize("shape", [(20, 17), (1, 1), (1, 9)])
def test_the_surface_agrees_with_scipy(shape):
    rng = np.random.default_rng(0)
    positions, z = rng.uniform(-2, 18, (150, 2)), rng.random(150)
    surface, mesh = np.full(shape, np.nan, np.float32), Delaunay(positions)
    raise_to_triangles(surface, positions, z, mesh.simplices, np.inf)
    expected = LinearNDInterpolator(mesh, z)(*np.indices(shape) + 0.5)
    np.testing.assert_allclose(surface, expected, atol=1e-6)


def test_long_or_flat_triangles_are_left_out_and_cells_are_never_lowered():
    corners = [(0, 0), (0, 4), (3, 0)]
    assert drawn(corners, longest=5)[0, 0] == 5
    assert drawn(corners, longest=5, below=9)[0, 0] == 9
    assert np.isnan(drawn(corners, longest=4.9)).all()
    assert np.isnan(drawn([(0.5, 0), (0.5, 1), (0.5, 2)], longest=5)).all()
