import numpy as np
import pytest

import canopy
from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.segment import correct_for_slope
from tests.lidar.clouds import stand

GRID = Grid(0.5, 0, 0, 41, 41)
SOUTH_M, EAST_M = (np.indices(GRID.shape, np.float32) - 20) / 2
INSIDE = np.hypot(SOUTH_M, EAST_M) < 6
DOME = np.where(INSIDE, 15 - 0.15 * (SOUTH_M**2 + EAST_M**2), -np.inf)


def tops_before_and_after(canopy, slope):
    dem = Raster(slope * EAST_M, GRID)
    chm = dem.with_values(np.maximum(canopy - dem.values, 0))
    top = np.unravel_index([np.argmax(chm.values * INSIDE)], GRID.shape)
    crowns = Crowns(Raster(INSIDE.astype(np.int32), GRID), Treetops(*top))
    return crowns, correct_for_slope(crowns, chm, dem)


@pytest.mark.parametrize("slope", [0.4, 1.0, -0.7])
def test_a_top_pushed_downhill_returns_to_its_stem_and_its_height(slope):
    before, after = tops_before_and_after(DOME, slope)
    assert abs(before.tops.cols[0] - 20) >= 3
    assert np.ravel(after.tops).tolist() == [20, 20]
    assert after.columns["height_m"] == pytest.approx([15])


def test_the_flank_of_a_taller_neighbour_is_no_top():
    neighbour = 25 - 2 * np.hypot(SOUTH_M, EAST_M - 9)
    _, after = tops_before_and_after(np.maximum(DOME, np.where(EAST_M > 4, neighbour, 0)), 0.8)
    assert np.ravel(after.tops).tolist() == [20, 20]


def test_on_level_ground_a_top_stays_where_its_method_put_it():
    crowns = Crowns(Raster(INSIDE.astype(np.int32), GRID), Treetops(*np.array([[18], [17]])))
    after = correct_for_slope(crowns, Raster(np.maximum(DOME, 0), GRID), Raster(0 * EAST_M, GRID))
    assert np.ravel(after.tops).tolist() == [18, 17]
    assert after.columns["height_m"] == pytest.approx([15])


def test_no_crowns_stay_none():
    crowns = Crowns(Raster(np.zeros(GRID.shape, np.int32), GRID), Treetops(*np.zeros((2, 0), int)))
    assert len(correct_for_slope(crowns, Raster(EAST_M, GRID), Raster(EAST_M, GRID))) == 0


def test_a_tree_on_a_steep_hillside_is_mapped_at_its_stem():
    cloud = stand(lambda x, y: 100 + 0.9 * x, [(30, 30, 16, 7)], density=15)
    dem, chm = canopy.height_models(cloud)
    tilted, tree = (
        canopy.find_crowns(chm, "chm-maxima", dem=known).nlargest(1, "crown_area_m2").iloc[0]
        for known in (None, dem)
    )
    assert tilted["x"] < 28.5
    assert tree["x"] == pytest.approx(30, abs=0.5)
    assert tree["height_m"] == pytest.approx(16, abs=0.4)
