import numpy as np
import pytest
from scipy.stats import multivariate_normal

from canopy.core.errors import InputError
from canopy.optical.tree_mask import GaussianClass, fit_class, most_likely


def test_the_likelihood_is_scipys_less_its_constant():
    rng = np.random.default_rng(0)
    samples = (np.eye(3) + rng.random((3, 3))) @ rng.normal(size=(3, 500))
    density = multivariate_normal(samples.mean(axis=1), np.cov(samples))
    found = fit_class("tree", samples).log_likelihood(samples) - 1.5 * np.log(2 * np.pi)
    np.testing.assert_allclose(found, density.logpdf(samples.T), atol=1e-4)


def test_a_wide_class_wins_on_both_sides_of_a_narrow_one():
    # The densities cross where x² = 2 ln 2 / (1 - 1/4), at 1.36.
    narrow = GaussianClass(name="narrow", mean=(0,), covariance=(1,))
    wide = GaussianClass(name="wide", mean=(0,), covariance=(4,))
    features = np.array([[-1.4, -1.3, 1.3, 1.4, np.nan]])
    assert most_likely([narrow, wide], features).tolist() == [1, 0, 0, 1, -1]


def test_a_saturated_band_can_be_fitted():
    snow = fit_class("snow", np.array([[1.0, 1.0, 1.0], [0.8, 0.9, 1.0]]))
    assert np.isfinite(snow.log_likelihood(np.array([[0.9], [0.9]]))).all()


@pytest.mark.parametrize("covariance", [(1, 0, 0), (1, 2, 2, 1)])
def test_an_impossible_covariance_is_refused(covariance):
    with pytest.raises(InputError, match="'soil' has no valid covariance"):
        GaussianClass(name="soil", mean=(0, 0), covariance=covariance)
