import numpy as np
import pytest

from canopy.core.grid import Grid
from canopy.lidar.returns import CellReturns
from canopy.lidar.terrain import Variogram, fit_variogram


def at_centres(z):
    centre = np.full(z.shape, 0.5)
    return CellReturns(z, centre, centre, np.ones(z.shape), Grid(1.0, 0, 0, *z.shape))


@pytest.mark.parametrize(("step_m", "noise_m"), [(0.1, 0.05), (0.3, 0.3)])
def test_the_variogram_of_a_noisy_random_walk_is_recovered(step_m, noise_m):
    rng = np.random.default_rng(0)
    down, across = np.cumsum(rng.normal(0, step_m, (2, 20, 300)), axis=2)
    samples = [
        at_centres(rows[:, None] + cols[:100] + rng.normal(0, noise_m, (300, 100)))
        for rows, cols in zip(down, across, strict=True)
    ]
    lags_m = np.array([1, 3, 8])
    expected = noise_m**2 + step_m**2 / 2 * lags_m
    # Capping the roughest pairs takes off about a tenth.
    np.testing.assert_allclose(fit_variogram(samples)(lags_m), expected, rtol=0.15)


@pytest.mark.parametrize("z", [np.zeros((30, 30)), np.full((30, 30), np.nan), np.eye(2)])
def test_level_or_scant_ground_gets_the_typical_variogram(z):
    assert fit_variogram([at_centres(z)]) == Variogram()
