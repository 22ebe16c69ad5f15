import numpy as np
import pytest

from canopy.kernels.neighbours import fit_facets

RNG = np.random.default_rng(0)
SOUTH, EAST = RNG.random((2, 9, 9))
U, V = np.mgrid[-4:5, -4:5] + np.array([SOUTH, EAST])
MIDDLE = np.array([40])


def test_a_facet_is_the_least_squares_plane_of_its_members():
    z = 10 + 0.5 * U - 0.2 * V + RNG.normal(0, 0.03, U.shape)
    z[0] -= 5
    z[8, :3] += 0.6
    members = np.abs(z - 10 - 0.5 * U + 0.2 * V) < 0.25
    design = np.column_stack([np.ones(members.sum()), U[members], V[members]])
    plane, squares, *_ = np.linalg.lstsq(design, z[members])
    facet = fit_facets(z, SOUTH, EAST, 1.0, MIDDLE)
    assert (facet.members, facet.near_misses) == (69, 3)
    assert facet.slope == pytest.approx(np.hypot(*plane[1:]), abs=1e-4)
    assert facet.scatter_m == pytest.approx(np.sqrt(squares / 66), abs=1e-4)


def test_a_dome_is_curved_and_a_rough_surface_has_no_facet():
    dome = fit_facets(-0.01 * (U**2 + V**2), SOUTH, EAST, 1.0, MIDDLE)
    assert dome.curvature == pytest.approx(-0.01, abs=0.001)
    assert fit_facets(RNG.normal(0, 1, U.shape), SOUTH, EAST, 1.0, MIDDLE).members == 0
