"""Clouds that would give a wrong map are warned of by their cause, and sound twins are not."""

from dataclasses import replace

import numpy as np
import pytest

import canopy
from canopy.core.errors import collecting_warnings
from canopy.lidar.height_models import height_models
from tests.lidar.clouds import joined, modelled, picked, planned, points, stand
from tests.mapping.test_dirty_surveys import write

TREES = [(x, y, 16 + x / 10, 4) for x in range(5, 40, 10) for y in range(5, 40, 10)]


def sloping(x, y):
    return 100 + 0.2 * x


def leafy():
    """Pulses pass on through deep crowns, most of them to the ground."""
    cloud = stand(sloping, TREES, side_m=40, penetration=0)
    crowns = picked(cloud, cloud.z > sloping(cloud.x, cloud.y) + 2)
    ground_m = sloping(crowns.x, crowns.y)
    depths = np.random.default_rng(0).random(len(crowns))
    under = np.where(depths < 0.5, ground_m, crowns.z - (crowns.z - ground_m) * (2 * depths - 1))
    cloud = replace(cloud, is_last=cloud.z <= sloping(cloud.x, cloud.y) + 2)
    return joined(cloud, points(crowns.x, crowns.y, under))


FOREST = leafy()
HEIGHTS_M = FOREST.z - sloping(FOREST.x, FOREST.y)


def heard(cloud, **settings):
    """The tallest height, and all the warnings."""
    with collecting_warnings() as messages:
        return np.nanmax(modelled(cloud, **settings).chm.values), " ".join(messages)


def classed(chosen, code, cloud=FOREST):
    return replace(cloud, classification=np.where(chosen, code, 1).astype(np.uint8))


def test_the_sound_forest_gets_no_warning():
    assert heard(FOREST) == (pytest.approx(19.5, abs=0.5), "")


@pytest.mark.parametrize(
    ("over_m", "code", "name", "others"),
    [(2, 6, "structure_classes", [13, 14, 15, 16, 17, 19]), (14, 18, "noise_classes", [7])],
)
def test_canopy_in_a_class_that_is_left_out_can_be_kept(over_m, code, name, others):
    cloud, share = classed(over_m < HEIGHTS_M, code), np.mean(over_m < HEIGHTS_M)
    tallest_m, said = heard(cloud)
    assert tallest_m < 15
    assert f"{share:.0%} of its points in class {code}" in said
    assert f"lidar.{name}={others}" in said
    assert heard(cloud, **{name: tuple(others)}) == heard(FOREST)


def test_real_roofs_and_a_little_noise_are_only_counted():
    house = stand(lambda x, y: 110 + 0 * x, side_m=15, ground_code=6)
    assert not heard(joined(FOREST, replace(house, x=house.x + 40), points(9, 9, 300, 18)))[1]


def test_tall_returns_in_a_vendors_class_are_named_and_can_be_left_out():
    is_hit = (np.hypot(FOREST.x - 15, FOREST.y - 15) < 5) & ~FOREST.is_last
    cloud = classed(is_hit, 65, replace(FOREST, z=FOREST.z + 12 * is_hit))
    assert "lidar.noise_classes=[7, 18, 65]" in heard(cloud)[1]
    assert heard(cloud, noise_classes=(7, 18, 65)) == heard(FOREST)
    assert not heard(classed(HEIGHTS_M < 0.1, 66))[1]


def test_vegetation_alone_shows_no_ground():
    assert "only vegetation" in heard(picked(FOREST, HEIGHTS_M > 3))[1]


@pytest.mark.parametrize("apart_m", [1, 3, 7])
def test_two_flights_at_different_levels_show_two_grounds(apart_m):
    is_lifted = np.random.default_rng(1).random(len(FOREST)) < 0.5
    said = heard(replace(FOREST, z=FOREST.z + apart_m * is_lifted))[1]
    assert float(said.split("two grounds, ")[1].split()[0]) == pytest.approx(apart_m, abs=0.21)


@pytest.mark.parametrize("elevation_m", [28, 800])
def test_a_fill_in_the_dem_is_found_in_any_tile(elevation_m):
    cloud = replace(FOREST, z=FOREST.z + elevation_m - 100)

    def read_dem(grid):
        x, y = grid.centres(*np.indices(grid.shape))
        return canopy.Raster(np.float32((sloping(x, y) + elevation_m - 100) * (x < 30)), grid)

    grids, plan = planned(cloud)
    with pytest.warns(canopy.CanopyWarning, match="exactly 0 m.*nodata"):
        height_models(grids, replace(plan, ground="dem"), grids["highest"].grid, read_dem)


def test_crowns_and_info_give_the_same_doubts_and_density(tmp_path):
    sparse = stand(sloping, TREES, density=0.5)
    path = write(tmp_path / "a.las", classed(sparse.z > 118, 18, sparse))
    with collecting_warnings():
        run = canopy.map_trees(path, out=tmp_path / "out", method="chen", workers=1).run
    described = canopy.describe_inputs(path)
    found = [each["message"] for each in described["findings"] if each["grade"] == "warning"]
    assert set(found) <= set(run["warnings"])
    assert all(words in " ".join(found) for words in ("is sparse", f"{path} has", "class 18"))
    assert run["chosen"]["pulses_per_m2"] == described["survey"]["points"]["pulses_per_m2"]
    assert run["chosen"]["pulses_per_m2"] == pytest.approx(0.5, rel=0.1)


def test_a_fault_that_a_task_finds_makes_the_map_doubtful(tmp_path):
    is_lifted = np.random.default_rng(1).random(len(FOREST)) < 0.5
    verdicts = []
    for apart_m in 0, 3:
        path = write(tmp_path / "a.las", replace(FOREST, z=FOREST.z + apart_m * is_lifted))
        with collecting_warnings():
            result = canopy.map_trees(path, out=tmp_path / f"{apart_m}", method="chen", workers=1)
        verdicts.append(result.run["quality"]["verdict"])
    assert verdicts == ["fair", "doubtful"]
