from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from canopy.core.errors import CanopyWarning, InputError
from canopy.lidar.chen import Chen
from canopy.lidar.height_models import classify_ground
from canopy.lidar.returns import CellReturns
from canopy.lidar.terrain import chen_ground
from tests.lidar.clouds import (
    closed_canopy,
    dem_errors,
    joined,
    level,
    modelled,
    picked,
    planned,
    points,
    stand,
    value_at,
)

TERRAINS = {
    "level": level,
    "45 degrees": lambda x, y: 100 + 0.8 * x + 0.6 * y,
    "60 degrees": lambda x, y: 100 + 1.7 * x,
    "ridge": lambda x, y: 100 - 0.7 * np.hypot(x - 30, 2),
    "gully": lambda x, y: 100 + 0.9 * np.hypot(x - y, 2),
    "knoll": lambda x, y: 100 + 12 * np.exp(-((x - 30) ** 2 + (y - 30) ** 2) / 300),
    "rolling": lambda x, y: 3000 + 3 * np.sin(x / 7) * np.cos(y / 9),
}


def rmse(dem, terrain):
    return np.sqrt(np.nanmean(dem_errors(dem, terrain) ** 2))


@pytest.mark.parametrize("density", [1, 6])
@pytest.mark.parametrize("name", TERRAINS)
def test_bare_ground_has_no_canopy(name, density):
    models = modelled(stand(TERRAINS[name], density=density))
    assert np.nanmax(models.chm.values) < 1
    assert rmse(models.dem, TERRAINS[name]) < 0.1
    assert models.counts.total() == 0


@pytest.mark.parametrize("name", TERRAINS)
def test_the_terrain_is_found_under_closed_canopy(name):
    cloud = stand(TERRAINS[name], closed_canopy(), penetration=0.05)
    assert rmse(modelled(cloud).dem, TERRAINS[name]) < (0.4 if name == "60 degrees" else 0.25)


def test_an_unclassified_building_is_not_terrain():
    cloud = stand(side_m=80)
    roof = (np.abs(cloud.x - 40) < 15) & (np.abs(cloud.y - 40) < 25)
    assert rmse(modelled(replace(cloud, z=cloud.z + 6 * roof)).dem, level) < 0.05


def test_the_land_behind_a_cliff_edge_is_not_canopy():
    chm = modelled(stand(lambda x, y: 100 + 12 * np.clip(x - 59, 0, 2) / 2, side_m=120)).chm
    assert np.nanmax(chm.values[:, np.r_[:116, 126:240]]) < 1


def test_chens_filter_is_the_opening_of_the_lowest_last_returns():
    cloud = stand(TERRAINS["rolling"], closed_canopy(), density=30, side_m=30)
    cloud = replace(cloud, is_last=np.arange(len(cloud)) % 3 > 0)
    grids, _ = planned(cloud)
    grid, last = grids["lowest"].grid, picked(cloud, cloud.is_last)
    lowest = np.full(grid.shape, np.inf)
    np.minimum.at(lowest, grid.cells_at(last.x, last.y), last.z)
    expected = lowest - ndimage.grey_opening(lowest, size=11, mode="nearest") < 0.5
    found = chen_ground(CellReturns.of(grids, "lowest", grid), 5).present
    assert 0.2 < expected.mean() < 0.9
    assert np.mean(found == expected) > 0.995  # Heights are kept to a millimetre.


def test_chens_ground_is_the_last_returns_within_half_a_metre_of_the_dem():
    probes = points(30, 30, [100.45, 100.55, 100.1, 100.1], code=[1, 1, 1, 7])
    probes = replace(probes, is_last=np.array([True, True, False, True]))
    cloud = stand(trees=[(30, 30, 15, 4)])
    dem, plan = modelled(cloud, ground_filter="chen").dem, planned(cloud, ground_filter="chen")[1]
    assert classify_ground(probes, dem, plan).tolist() == [True, False, False, False]


def mound(x, y):
    """Too abrupt for the filter, so only the vendor's class makes it terrain."""
    return 100 + 3.0 * (np.hypot(x - 30, y - 30) < 5)


@pytest.mark.parametrize(
    ("code", "settings", "source"),
    [
        (2, {}, "existing"),
        (2, {"ground": "filter"}, "filter"),
        (1, {}, "filter"),
        (8, {}, "filter"),
        (8, {"ground_classes": (8,)}, "existing"),
    ],
)
def test_the_vendors_ground_is_used_where_there_is_one(code, settings, source):
    cloud = stand(mound, ground_code=code)
    assert planned(cloud, **settings)[1].ground == source
    summit_m = value_at(modelled(cloud, **settings).dem, 30, 30)
    assert summit_m == pytest.approx(103 if source == "existing" else 100, abs=0.1)


def test_asking_for_a_ground_class_that_is_absent_is_refused():
    with pytest.raises(InputError, match=r"ground class \(2\).*--ground filter"):
        planned(stand(), ground="existing")


def test_a_cloud_that_is_all_called_ground_is_filtered():
    cloud = stand(trees=closed_canopy(), penetration=0.1)
    with pytest.warns(CanopyWarning, match="too rough"):
        models = modelled(replace(cloud, classification=np.full(len(cloud), 2, np.uint8)))
    assert rmse(models.dem, level) < 0.05


def test_an_unclassified_part_of_a_survey_is_filtered():
    cloud = stand(TERRAINS["rolling"], side_m=120, density=2, ground_code=2)
    cloud.classification[cloud.x > 50] = 1
    with pytest.warns(CanopyWarning, match="Part of the survey"):
        assert rmse(modelled(cloud).dem, TERRAINS["rolling"]) < 0.1


@pytest.mark.parametrize("code", [1, 2])
def test_normalised_heights_are_recognised_and_kept(code):
    cloud = stand(lambda x, y: 0 * x, closed_canopy(), ground_code=code)
    assert planned(cloud)[1].ground == "normalized"
    models = modelled(cloud)
    assert np.nanmax(np.abs(models.dem.values)) == 0
    assert np.nanmax(models.chm.values) == pytest.approx(cloud.z.max(), abs=0.001)


def test_heights_said_to_be_normalised_are_kept_even_without_their_ground():
    cloud = stand(lambda x, y: 0 * x, closed_canopy())
    with pytest.warns(CanopyWarning, match="said to be normalised"):
        models = modelled(picked(cloud, cloud.z > 2), ground="normalized")
    assert np.nanmax(models.chm.values) == pytest.approx(cloud.z.max(), abs=0.001)


def test_a_coast_is_not_taken_for_normalised_heights():
    assert planned(stand(lambda x, y: np.maximum(x - 45, 0) / 5))[1].ground == "filter"


def test_elevations_said_to_be_normalised_are_refused():
    with pytest.raises(InputError, match="lie near 100 m"):
        planned(stand(), ground="normalized")


def test_ground_points_that_share_a_position_do_no_harm():
    cloud = stand(TERRAINS["rolling"], ground_code=2)
    cloud = replace(cloud, x=np.round(cloud.x), y=np.round(cloud.y))
    models = modelled(joined(cloud, replace(cloud, z=cloud.z + 0.1)))
    assert rmse(models.dem, TERRAINS["rolling"]) < 0.25


@pytest.mark.parametrize("setting", [{"ground_filter": "chen"}, {"ground_window_m": 30}])
def test_the_filters_settings_are_said_to_be_idle_on_classified_ground(setting):
    with pytest.warns(CanopyWarning, match="does nothing where the ground class is used"):
        planned(stand(ground_code=2), **setting)


def test_the_published_ground_and_chm_keep_birds_and_pits():
    cloud = joined(stand(), points([20, 40], [20, 40], [90, 250]))
    assert np.nanmax(modelled(cloud).chm.values) < 1
    published = modelled(cloud, **Chen.published["lidar"])
    assert value_at(published.chm, 40.1, 39.9) == pytest.approx(150, abs=1)
    assert np.nanmin(published.dem.values) < 99
