import numpy as np
import pytest
from scipy import stats

from canopy.core.errors import CanopyWarning, InputError
from canopy.lidar.crown_size import CrownSizeModel, fit_crown_size
from canopy.mapping.presets import PUBLISHED
from scripts.fit_crown_size import SITES, fit_to_sites


def stand(count, seed=0):
    rng = np.random.default_rng(seed)
    heights_m = rng.uniform(3, 30, count)
    return heights_m, 0.8 * heights_m**0.7 * rng.lognormal(0, 0.3, count)


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
def test_the_window_is_the_lower_limit_of_the_prediction_interval(alpha):
    heights_m, diameters_m = stand(8)
    wanted_m = np.array([2, 15, 60])
    design, new = np.vander(np.log(heights_m), 2), np.vander(np.log(wanted_m), 2)
    line, (squares,), *_ = np.linalg.lstsq(design, np.log(diameters_m))
    leverage = np.diag(new @ np.linalg.inv(design.T @ design) @ new.T)
    expected = np.exp(
        new @ line - stats.t.ppf(1 - alpha, 6) * np.sqrt(squares / 6 * (1 + leverage))
    )
    model = fit_crown_size(heights_m, diameters_m)
    np.testing.assert_allclose(model.diameter_m(wanted_m, alpha), expected)


@pytest.mark.parametrize("alpha", [0.5, 0.1, 0.01])
def test_a_share_alpha_of_new_trees_is_smaller_than_the_window(alpha):
    heights_m, diameters_m = stand(50_000, seed=1)
    windows_m = fit_crown_size(*stand(5000)).diameter_m(heights_m, alpha)
    assert np.mean(diameters_m < windows_m) == pytest.approx(alpha, rel=0.2)


def test_any_height_in_a_chm_gives_a_window_and_no_data_none():
    windows_m = CrownSizeModel().diameter_m(np.array([-1, 0, 9000, np.nan], np.float32), 0.01)
    assert ((windows_m[:3] > 0) & (windows_m[:3] < 10)).all()
    assert np.isnan(windows_m[3])


def test_unmeasured_trees_are_left_out_with_a_warning():
    with pytest.warns(CanopyWarning, match="2 trees lack"):
        model = fit_crown_size([4, 9, 16, np.nan, 25], [2, 3, 4, 9, 0])
    assert model.tree_count == 3
    assert model.diameter_m(36, 0.01) == pytest.approx(6)


def test_crowns_that_shrink_with_height_draw_a_warning():
    with pytest.warns(CanopyWarning, match="taller have smaller"):
        fit_crown_size([5, 10, 20], [6, 5, 4])


@pytest.mark.parametrize(
    ("heights_m", "diameters_m", "fault"),
    [
        ([], [], "Only 0 of 0"),
        ([5, 10], [2, 3], "at least 3"),
        ([5, 10, 20], [2, 3], "3 heights and 2"),
        ([9, 9, 9], [2, 3, 4], "same height"),
        ([9, 9.1, 9.2], [2, 3, 4], "no stand does"),
        ([500, 1000, 2000], [2, 3, 4], "in metres"),
    ],
)
def test_trees_that_cannot_be_fitted_are_refused(heights_m, diameters_m, fault):
    with pytest.raises(InputError, match=fault):
        fit_crown_size(heights_m, diameters_m)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:rasterio")
def test_the_savanna_model_is_what_its_script_fits(real_data):
    fitted = fit_to_sites(real_data / "forests", SITES["savanna"])
    stored, heights_m = CrownSizeModel(**PUBLISHED["savanna"]["chen"]["crown_size"]), [5, 10, 20]
    for alpha in (0.5, 0.1):
        expected_m = fitted.diameter_m(heights_m, alpha)
        assert stored.diameter_m(heights_m, alpha) == pytest.approx(expected_m, rel=0.06)


@pytest.mark.parametrize("count", [900, 1_002, 3_126])
@pytest.mark.parametrize("alpha", [1e-6, 0.01, 0.3, 0.9])
def test_a_large_fit_has_students_limits_too(count, alpha):
    model = CrownSizeModel(tree_count=count)
    height_m = np.exp(model.log_height_mean)
    spread = model.residual_sd * np.sqrt(1 + 1 / count)
    below = np.log(model.diameter_m(height_m, alpha) / model.diameter_m(height_m))
    assert below / spread == pytest.approx(stats.t.ppf(alpha, count - 2), rel=1e-9)
