import numpy as np
import pytest

import canopy
from canopy.lidar.height_models import classify_ground, height_models
from scripts.accuracy.ground import ISPRS_SAMPLES, errors_percent, isprs_sample, terrain_errors
from tests.lidar.clouds import planned

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")


def test_the_mean_total_error_on_the_isprs_samples_is_under_5_percent(real_data):
    samples = [isprs_sample(name) for name in ISPRS_SAMPLES]
    totals = [errors_percent(truth, canopy.find_ground(cloud))[2] for cloud, truth in samples]
    assert np.mean(totals) < 5


@pytest.mark.parametrize(
    ("name", "most_m"), [("bcts/bcts_1", 0.14), ("bcts/bcts_4", 0.21), ("Topography", 0.17)]
)
def test_the_filtered_dem_meets_the_vendors_ground(name, most_m, real_data):
    assert terrain_errors(name)[0] < most_m


def test_a_real_survey_has_no_holes_at_its_lakes(real_data):
    models = canopy.height_models(canopy.read_points(real_data / "surveys" / "Topography.laz"))
    assert np.isfinite(models.chm.values[20:160, 20:-20]).all()


def test_a_real_normalised_survey_keeps_its_heights(real_data):
    cloud = canopy.read_points(real_data / "surveys" / "MixedConifer.laz")
    models = canopy.height_models(cloud)
    assert np.nanmax(np.abs(models.dem.values)) == 0
    assert np.nanmax(models.chm.values) == pytest.approx(cloud.z.max(), abs=0.001)


def test_chens_kriging_keeps_the_terraces_of_a_quarry(real_data):
    cloud, truth = isprs_sample("samp53")
    grids, plan = planned(cloud, ground="filter", ground_filter="chen")
    dem = height_models(grids, plan, grids["highest"].grid).dem
    assert errors_percent(truth, classify_ground(cloud, dem, plan))[2] < 17
