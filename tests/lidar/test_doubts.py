from dataclasses import replace

import pytest

from canopy.core.errors import collecting_warnings
from canopy.core.grid import Bounds, Grid
from canopy.lidar.height_models import height_models
from tests.lidar.clouds import closed_canopy, joined, modelled, picked, planned, stand

FOREST = stand(trees=closed_canopy(), ground_code=2)
NORMALIZED = replace(FOREST, z=FOREST.z - 100)


def said(cloud, **settings):
    with collecting_warnings() as messages:
        modelled(cloud, **settings)
    return " ".join(messages)


@pytest.mark.parametrize("cloud", [FOREST, NORMALIZED])
@pytest.mark.parametrize("unit_m", [0.3048, 0.01])
def test_heights_in_an_unstated_unit_are_doubted(cloud, unit_m):
    assert not said(cloud)
    assert "--z-unit" in said(replace(cloud, z=cloud.z / unit_m))


def test_a_steep_slope_is_not_a_tall_canopy():
    assert not said(stand(lambda x, y: 1.5 * x, closed_canopy(), ground_code=2))


def test_a_normalised_cloud_without_its_ground_is_doubted():
    shrubs = stand(lambda x, y: 0 * x, [(15, 15, 3, 9), (40, 40, 20, 9)])
    cut = picked(shrubs, shrubs.z > 2)
    assert "--ground normalized" in said(cut)
    assert not said(cut, ground="normalized")


def test_elevations_beyond_normalised_samples_are_doubted():
    _, plan = planned(NORMALIZED)
    low = replace(FOREST, x=FOREST.x + 60, z=FOREST.z - 85)
    grids, _ = planned(joined(NORMALIZED, low))
    with collecting_warnings() as messages:
        height_models(grids, plan, Grid.covering(Bounds(0, 0, 120, 60), plan.cell_m))
    assert "If some files hold elevations" in " ".join(messages)
