import numpy as np
import pytest
from hypothesis import given
from pykrige.ok import OrdinaryKriging

from canopy.kernels.interpolation import BLOCK, krige
from tests.kernels.grids import noise_like, surfaces

RADIUS = 10


def power(nugget=0.01, exponent=1.5):
    return lambda distance: nugget + 0.05 * distance**exponent


def kriged(z, south, east, variogram=None):
    return krige(z, south, east, variogram or power(), RADIUS, np.ones(z.shape, bool))


def neighbourhood(z, top, left):
    """The four nearest samples in each octant around a block."""
    rows, cols = np.nonzero(~np.isnan(z))
    away = (rows - top - (BLOCK - 1) / 2) + 1j * (cols - left - (BLOCK - 1) / 2)
    octants = np.floor(np.arctan2(away.real, away.imag) / (np.pi / 4) + 1e-3) % 8
    order = [
        i for i in np.argsort(away.real**2 + away.imag**2, kind="stable") if abs(away[i]) <= RADIUS
    ]
    chosen = [i for octant in range(8) for i in [i for i in order if octants[i] == octant][:4]]
    return rows[chosen], cols[chosen]


@pytest.mark.parametrize("share", [1, 0.3, 0.05])
@pytest.mark.parametrize(("nugget", "exponent"), [(0.01, 1.5), (0.003, 1.0), (0.2, 1.8)])
def test_estimates_agree_with_pykrige(share, nugget, exponent):
    rough, south, east, chance = np.random.default_rng(1).random((4, 14, 15), np.float32)
    z = np.where(chance < share, 800 + rough + 0.4 * np.arange(15), np.nan).astype(np.float32)
    found = kriged(z, south, east, power(nugget, exponent))
    for top, left in [(0, 0), (4, 8), (12, 12)]:
        rows, cols = near = neighbourhood(z, top, left)
        model = {"scale": 0.05, "exponent": exponent, "nugget": nugget}
        oracle = OrdinaryKriging(cols + east[near], rows + south[near], z[near], "power", model)
        block = found[top : top + BLOCK, left : left + BLOCK]
        y, x = top + 0.5 + np.arange(block.shape[0]), left + 0.5 + np.arange(block.shape[1])
        np.testing.assert_allclose(block, oracle.execute("grid", x, y)[0], atol=0.002)


@given(surfaces())
def test_level_ground_stays_level_wherever_a_sample_is_in_reach(pattern):
    z = pattern * 0 + 7
    found = kriged(z, noise_like(z), noise_like(z)[::-1])
    for row, col in np.ndindex(z.shape):
        in_reach = len(neighbourhood(z, row - row % BLOCK, col - col % BLOCK)[0])
        np.testing.assert_equal(found[row, col], 7 if in_reach else np.nan)


@pytest.mark.parametrize("apart", [0, 1 / 1024])
@pytest.mark.parametrize("variogram", [power(0, 1.95), power(0, 1), np.zeros_like])
def test_samples_that_coincide_but_disagree_give_sane_estimates(apart, variogram):
    z = 50 + np.random.default_rng(0).random((12, 12), np.float32)
    south, east = (1 - apart) * (1 - np.indices(z.shape) % 2)  # Fours meet at a corner.
    assert np.abs(kriged(z, south, east, variogram) - 50.5).max() < 1


def test_samples_on_one_line_are_enough():
    z, centre = np.full((8, 8), np.nan), np.full((8, 8), 0.5)
    z[3] = np.arange(8)
    found = kriged(z, centre, centre, power(nugget=0))
    np.testing.assert_allclose(found[3], z[3], atol=0.1)
    assert np.isfinite(found).all()


def test_only_blocks_with_a_wanted_cell_are_estimated():
    z, wanted = np.ones((8, 8)), np.zeros((8, 8), bool)
    wanted[5, 2] = True
    found = krige(z, z / 2, z / 2, power(), RADIUS, wanted)
    assert np.isfinite(found[4:, :4]).all()
    assert np.isfinite(found).sum() == BLOCK**2
