"""Small simulated point clouds whose terrain and trees are known."""

from dataclasses import replace

import numpy as np

from canopy.core.grid import CrsAndUnits, Grid
from canopy.core.points import PointCloud
from canopy.lidar.height_models import height_models
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.lidar_plan import plan_lidar
from canopy.lidar.noise_filter import clean_grids

UNFILTERED = {"keep_noise": True, "keep_structures": True}
_ARRAYS = ["x", "y", "z", "classification", "is_last", "withheld"]


def points(x, y, z, code=1):
    x, y, z, code = np.broadcast_arrays(*np.atleast_1d(x, y, z, code))
    x, y, z = (np.array(values, np.float64) for values in (x, y, z))
    last = np.ones(len(x), bool)
    return PointCloud(x, y, z, code.astype(np.uint8), last, ~last, CrsAndUnits())


def joined(*clouds):
    arrays = {name: np.concatenate([getattr(cloud, name) for cloud in clouds]) for name in _ARRAYS}
    return replace(clouds[0], **arrays)


def picked(cloud, chosen):
    return replace(cloud, **{name: getattr(cloud, name)[chosen] for name in _ARRAYS})


def level(x, y):
    return np.full(np.shape(x), 100.0)


def stand(terrain=level, trees=(), side_m=60, density=6, penetration=0.2, ground_code=1, seed=0):
    """One return a pulse. Trees are (x, y, height, radius), with crowns on their upper half."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0.01, side_m - 0.01, (2, int(density * side_m**2)))
    ground = terrain(x, y)
    top = ground.copy()
    for tree_x, tree_y, height, radius in trees:
        out = np.hypot(x - tree_x, y - tree_y) / radius
        crown = terrain(tree_x, tree_y) + height * (1 - 0.5 * out**1.5)
        top = np.where(out < 1, np.maximum(top, crown), top)
    z = np.where(rng.random(len(x)) < penetration, ground, top)
    return points(x, y, z + rng.normal(0, 0.02, len(x)), np.where(z == ground, ground_code, 1))


def closed_canopy(side_m=60, spacing_m=5, seed=0):
    rng = np.random.default_rng(seed)
    stems = np.arange(0, side_m + 1, spacing_m)
    return [
        (x + rng.uniform(-1, 1), y + rng.uniform(-1, 1), rng.uniform(18, 26), spacing_m)
        for x in stems
        for y in stems
    ]


def planned(cloud, resolution_m=None, **settings):
    options = LidarOptions(**settings)
    grids, counts = clean_grids(cloud, options, resolution_m)
    return grids, plan_lidar([grids], options, resolution_m, counts)


def modelled(cloud, resolution_m=None, **settings):
    grids, plan = planned(cloud, resolution_m, **settings)
    return height_models(grids, plan, Grid.covering(grids["highest"].grid.bounds, plan.cell_m))


def dem_errors(dem, terrain):
    return dem.values - terrain(*dem.grid.centres(*np.indices(dem.grid.shape)))


def value_at(raster, x, y):
    return raster.values[raster.grid.cells_at(np.float64(x), np.float64(y))]


def scattered(count, low_m, high_m, side_m=60):
    x, y, share = np.random.default_rng(count).random((3, count))
    return points(side_m * x, side_m * y, low_m + share * (high_m - low_m))


def fog(z, spread_m=3.0, density=2.0, west=10, east=50):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(west, east, (2, int(density * (east - west) ** 2)))
    return points(x, y, rng.normal(z, spread_m, len(x)))


def wires(z, angle=0.0, per_m=3.0, offsets_m=(-3, 0, 3)):
    """Conductors that sag from a support at (30, 30), where they are `z` high."""
    rng = np.random.default_rng(2)
    along = rng.uniform(-29, 29, int(58 * per_m * len(offsets_m)))
    across = rng.choice(offsets_m, len(along)) + rng.normal(0, 0.05, len(along))
    place = 30 + 30j + (along + 1j * across) * np.exp(1j * angle)
    return points(place.real, place.imag, z - 4 + 4 * (np.abs(along) / 40 - 1) ** 2)


def roofed(cloud, roof, noise_m=0.03):
    """The cloud with each return under `roof(x, y)` stopped by it. NaN is open sky."""
    top = roof(cloud.x, cloud.y) + np.random.default_rng(3).normal(0, noise_m, len(cloud))
    codes = np.where(top > cloud.z, 1, cloud.classification).astype(np.uint8)
    return replace(cloud, z=np.fmax(cloud.z, top), classification=codes)


def house(x, y, pitch=0.7):
    """A gable of 16 by 10 m at (30, 30), turned from the grid, with a chimney."""
    place = (x - 30 + 1j * (y - 30)) * np.exp(0.4j)
    top = 105 + pitch * (5 - np.abs(place.imag)) + 2 * (np.abs(place - 3 - 1j) < 0.6)
    return np.where((np.abs(place.real) < 8) & (np.abs(place.imag) < 5), top, np.nan)
