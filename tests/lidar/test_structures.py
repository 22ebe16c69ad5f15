"""Wires, towers, roofs and bridges without a class, among simulated trees and in real towns."""

from dataclasses import replace

import numpy as np
import pytest

import canopy
from canopy.core.grid import Bounds, Grid
from canopy.lidar.height_models import height_models
from tests.lidar.clouds import (
    UNFILTERED,
    closed_canopy,
    house,
    joined,
    modelled,
    planned,
    points,
    roofed,
    stand,
    value_at,
    wires,
)


def canopy_m2(chm):
    return np.sum(chm.values > 2) * chm.grid.cell_m**2


def as_lidar(cloud):
    """With the early returns that tell lidar from photogrammetry."""
    return replace(cloud, is_last=np.arange(len(cloud)) % 50 > 0)


def lattice_tower(count):
    rng = np.random.default_rng(0)
    up, along = rng.random(count), rng.uniform(-1, 1, count)
    place = (1 + 1j * along) * 1j ** rng.integers(0, 4, count) * (3 - 2.4 * up)
    return points(30 + place.real, 30 + place.imag, 100 + 28 * up)


@pytest.mark.parametrize("angle", [0, 0.4, 0.8])
@pytest.mark.parametrize(
    ("density", "per_m", "offsets_m"),
    [(6, 3, (-3, 0, 3)), (2, 1, (-6, 0, 6)), (6, 1, (0,)), (20, 4, (-1, 0, 1))],
)
def test_wires_are_no_canopy(angle, density, per_m, offsets_m):
    cloud = joined(stand(density=density), wires(116, angle, per_m, offsets_m))
    assert canopy_m2(modelled(cloud).chm) <= 0.05 * canopy_m2(modelled(cloud, **UNFILTERED).chm)


def test_trees_under_and_over_wires_stay():
    trees = [(15, 30, 7, 4), (42, 36, 22, 5)]
    chm = modelled(joined(stand(trees=trees), wires(116))).chm
    assert value_at(chm, 15, 30) == pytest.approx(7, abs=0.7)
    assert value_at(chm, 42, 36) == pytest.approx(22, abs=0.7)
    assert canopy_m2(chm) == pytest.approx(canopy_m2(modelled(stand(trees=trees)).chm), rel=0.1)


@pytest.mark.parametrize(
    "support", [lattice_tower(80), lattice_tower(300), points(30, 30, np.arange(103, 126.0))]
)
def test_towers_and_poles_are_no_canopy(support):
    models = modelled(joined(stand(), wires(124), support))
    assert canopy_m2(models.chm) == 0
    assert models.counts["tower_cells"] > 0


@pytest.mark.parametrize("sensor", [as_lidar, lambda cloud: cloud], ids=["early", "single"])
@pytest.mark.parametrize("density", [1, 4, 20])
@pytest.mark.parametrize("pitch", [0, 0.4, 1])
def test_a_house_is_no_canopy(pitch, density, sensor):
    models = modelled(sensor(roofed(stand(density=density), lambda *at: house(*at, pitch))))
    assert canopy_m2(models.chm) == 0
    assert 70 < models.counts["roof_cells"] * models.chm.grid.cell_m**2 < 185


@pytest.mark.parametrize("density", [2, 10])
def test_trees_over_and_beside_a_roof_stay(density):
    trees = stand(trees=[(36, 33, 18, 5), (26, 22, 5, 3)], density=density)
    chm, expected = modelled(as_lidar(roofed(trees, house))).chm, modelled(trees).chm
    for place in (36, 33), (35, 30), (26, 22):
        assert value_at(chm, *place) == pytest.approx(value_at(expected, *place), abs=1)
    assert canopy_m2(chm) == pytest.approx(canopy_m2(expected), rel=0.2)


def test_a_bridge_is_no_canopy():
    def deck(x, y):
        return np.where(np.abs(y - 30) < 3, 109 - ((x - 30) / 30) ** 2, np.nan)

    cloud = roofed(stand(ground_code=2), deck)
    assert canopy_m2(modelled(cloud).chm) == 0
    assert canopy_m2(modelled(cloud, keep_structures=True).chm) > 300


def test_a_smooth_opaque_canopy_is_no_roof():
    skin = stand(trees=closed_canopy(spacing_m=12), penetration=0, density=20)
    models = modelled(replace(skin, z=(skin.z - 100) / 3), ground="normalized")
    assert models.counts["roof_cells"] == 0


def test_a_tile_that_ends_on_a_roof_equals_the_whole():
    cloud = as_lidar(roofed(stand(trees=[(36, 33, 18, 5)]), house))
    tile = Grid.covering(Bounds(33, 5, 55, 55), 0.5)
    part = height_models(*planned(cloud), tile).chm
    np.testing.assert_array_equal(part.values, modelled(cloud).chm.on(tile).values)


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
@pytest.mark.parametrize("town", ["samp23", "samp31"])
def test_the_blocks_of_real_towns_are_left_out(real_data, town):
    cloud = canopy.read_points(real_data / "isprs" / f"{town}.laz")
    left, raised = (
        np.sum(modelled(cloud, keep_structures=keep).chm.values > 10) for keep in (False, True)
    )
    assert left < 0.05 * raised
