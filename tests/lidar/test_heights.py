from dataclasses import replace

import numpy as np
import pytest

from canopy.core.errors import CanopyWarning
from canopy.core.grid import Grid
from canopy.lidar.height_models import height_models
from canopy.lidar.returns import EMPTY
from tests.lidar.clouds import (
    closed_canopy,
    joined,
    modelled,
    picked,
    planned,
    points,
    stand,
    value_at,
)

CHMS = ["default", "highest", "pit-free"]


def hills(x, y):
    return 500 + 0.2 * x + 4 * np.sin(x / 11) * np.cos(y / 17)


def assert_same(models, expected):
    np.testing.assert_array_equal(models.dem.values, expected.dem.values)
    np.testing.assert_array_equal(models.chm.values, expected.chm.values)


@pytest.mark.parametrize(("density", "cell_m"), [(20, 0.5), (3, 0.5), (1, 1), (0.3, 2)])
def test_the_cell_suits_the_density_and_leaves_no_holes(density, cell_m):
    chm = modelled(stand(density=density)).chm
    assert chm.grid.cell_m == cell_m
    assert not np.isnan(chm.values[2:-2, 2:-2]).any()


@pytest.mark.parametrize("density", [0.02, 0.001])
def test_scattered_returns_get_the_coarsest_cell_and_a_warning(density):
    with pytest.warns(CanopyWarning, match="less than one return to 40 square metres"):
        planned(stand(side_m=200, density=density))


def test_cells_far_finer_than_the_returns_are_warned_of():
    with pytest.warns(CanopyWarning, match="coarser --resolution"):
        planned(stand(density=1), resolution_m=0.2)


@pytest.mark.parametrize("chm", CHMS)
def test_one_tree_keeps_its_height_and_its_size(chm):
    cloud = stand(trees=[(30, 30, 20, 5)], density=12)
    heights = modelled(cloud, chm=chm).chm.values
    assert np.nanmax(heights) == pytest.approx(
        cloud.z.max() - 100, abs=0.15 if chm == "pit-free" else 0.06
    )
    assert np.sum(heights > 2) / 4 == pytest.approx(np.pi * 25, rel=0.12)


@pytest.mark.parametrize(("chm", "share_left"), [("default", 0.02), ("pit-free", 0.1)])
def test_pits_are_mended(chm, share_left):
    cloud = stand(trees=closed_canopy(), penetration=0.3)
    plain, mended = (modelled(cloud, chm=name).chm.values[2:-2, 2:-2] for name in ("highest", chm))
    assert np.mean(plain < 8) > 0.1
    assert np.mean(mended < 8) < share_left * np.mean(plain < 8)


@pytest.mark.parametrize("chm", CHMS)
def test_a_real_gap_stays_open(chm):
    cloud = stand(trees=closed_canopy())
    cloud.z[np.hypot(cloud.x - 30, cloud.y - 30) < 2] = 100
    assert value_at(modelled(cloud, chm=chm).chm, 30, 30) < 0.1


@pytest.mark.parametrize("code", [6, 13, 14, 15, 16, 17])
def test_structures_are_surveyed_land_without_canopy(code):
    cloud = stand()
    built = (np.abs(cloud.x - 30) < 12) & (cloud.y < 20)
    cloud.z[built], cloud.classification[built] = 112, code
    models = modelled(cloud)
    assert np.nanmax(models.chm.values) < 0.2
    assert value_at(models.dem, 30, 3) == pytest.approx(100, abs=0.1)


def test_a_tree_under_a_wire_keeps_its_height():
    cloud, wire = stand(trees=[(30, 30, 10, 4)]), points(np.arange(1, 59, 0.1), 30, 118, code=14)
    assert np.nanmax(modelled(joined(cloud, wire)).chm.values) == pytest.approx(10, abs=0.3)


def test_the_order_and_repetition_of_points_do_not_matter():
    cloud = stand(hills, closed_canopy())
    cloud = replace(cloud, z=np.round(cloud.z, 1))
    order = np.random.default_rng(0).permutation(2 * len(cloud)) % len(cloud)
    assert_same(modelled(picked(cloud, order)), modelled(cloud))


def test_moving_by_blocks_of_4_m_changes_nothing_and_by_less_changes_little():
    cloud = stand(hills, closed_canopy())
    cloud = replace(cloud, x=np.round(cloud.x * 64) / 64, y=np.round(cloud.y * 64) / 64)
    expected = modelled(cloud)
    assert_same(modelled(replace(cloud, x=cloud.x - 36, y=cloud.y + 5_000_004)), expected)
    nudged = modelled(replace(cloud, x=cloud.x + 2, y=cloud.y - 3))
    np.testing.assert_allclose(nudged.dem.values, expected.dem.values, atol=0.05)


@pytest.mark.parametrize("last", [True, False])
def test_return_numbers_are_not_needed(last):
    cloud = stand(hills, closed_canopy())
    numbered = replace(cloud, is_last=cloud.z < hills(cloud.x, cloud.y) + 1)
    found = modelled(replace(cloud, is_last=np.full(len(cloud), last)))
    np.testing.assert_allclose(found.chm.values, modelled(numbered).chm.values, atol=0.01)


@pytest.mark.parametrize("ground_code", [1, 2])
@pytest.mark.parametrize("radius_m", [6, 35, 70])
def test_a_lake_is_level_terrain_without_canopy(radius_m, ground_code):
    centre_m = radius_m + 15

    def offshore_m(x, y):
        return radius_m - np.hypot(x - centre_m, y - centre_m)

    def basin(x, y):
        return 100 - 0.2 * np.minimum(offshore_m(x, y), 0)

    cloud = stand(basin, side_m=2 * centre_m, density=3, ground_code=ground_code)
    models = modelled(picked(cloud, offshore_m(cloud.x, cloud.y) < 0))
    lake = offshore_m(*models.dem.grid.centres(*np.indices(models.dem.grid.shape))) > 1
    assert np.abs(models.dem.values[lake] - 100).max() < 0.5
    assert models.chm.values[lake].max() < 0.2


def test_land_outside_a_concave_outline_has_no_data():
    cloud = stand(trees=closed_canopy())
    models = modelled(picked(cloud, (cloud.y < 20) | (np.abs(cloud.x - 30) > 10)))
    for raster in (models.dem, models.chm):
        assert np.isnan(raster.values[:78, 42:78]).all()
        assert not np.isnan(raster.values[82:-2, 2:-2]).any()


def test_a_void_too_long_for_a_lake_has_no_data_at_all():
    cloud = stand(side_m=200, density=1)
    void = (np.abs(cloud.x - 100) < 85) & (np.abs(cloud.y - 100) < 10)
    assert np.isnan(modelled(picked(cloud, ~void)).dem.values[92:108, 17:183]).all()


def test_an_empty_cloud_has_no_data():
    models = modelled(points([], [], []))
    assert np.isnan(models.dem.values).all()
    assert np.isnan(models.chm.values).all()


@pytest.mark.parametrize("chm", CHMS)
@pytest.mark.parametrize("count", [1, 2, 40])
def test_a_point_or_a_line_of_points_is_bare_ground(count, chm):
    models = modelled(points(np.arange(count) / 2 + 0.2, 0.2, 70), chm=chm)
    assert np.nanmax(models.chm.values) == 0
    assert np.nanmax(np.abs(models.dem.values - 70)) == 0


@pytest.fixture(scope="module")
def landscape():
    """Forest on hills with a lake, a bay, a roof, noise, and a part that has no classes."""
    cloud = stand(hills, closed_canopy(90, 9), side_m=260, density=2.5, ground_code=2)
    cloud.classification[cloud.x > 170] = 1
    cloud.z[(np.abs(cloud.x - 200) < 14) & (np.abs(cloud.y - 60) < 20)] = 560
    cloud.z[::1500] += np.random.default_rng(0).uniform(-80, 120, len(cloud.z[::1500]))
    lake, bay = np.hypot(cloud.x - 120, cloud.y - 150) < 36, (cloud.y > 220) & (cloud.x > 100)
    return picked(cloud, ~lake & ~bay)


@pytest.mark.filterwarnings("ignore:Part of the survey")
@pytest.mark.parametrize(
    ("resolution_m", "settings"),
    [
        (None, {}),
        (0.7, {"ground": "filter"}),
        (1.0, {"ground": "filter", "ground_filter": "chen", "chm": "pit-free"}),
    ],
)
def test_tiles_with_their_halo_equal_the_whole(landscape, resolution_m, settings):
    grids, plan = planned(landscape, resolution_m, **settings)
    extent = Grid.covering(grids["highest"].grid.bounds, plan.cell_m)
    whole, side = height_models(grids, plan, extent), extent.rows // 3
    for row, col in np.ndindex(3, 3):
        tile = extent.window(row * side, col * side, side, side)
        halo = tile.bounds.padded(plan.reach_m).intersection(extent.bounds)
        near = {n: g.on(Grid.covering(halo, g.grid.cell_m), EMPTY) for n, g in grids.items()}
        expected = replace(whole, dem=whole.dem.on(tile), chm=whole.chm.on(tile))
        assert_same(height_models(near, plan, tile), expected)
