"""A simulated plantation of domes at two dates, with a known fate for each tree."""

import numpy as np
from rasterio import Affine

import canopy
from tests.io.raster_files import NORTH, WEST, save

SIDE, SPACING_M, RADIUS_M, GROWTH = 7, 10, 4.0, 0.05
_random = np.random.default_rng(0)
PLACES_M = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) * SPACING_M
PLACES_M += _random.uniform(-1, 1, PLACES_M.shape)
HEIGHTS_M = _random.uniform(12, 26, SIDE**2)
FELLED, FILLED, HALVED, BROKEN, PLANTED, UNSEEN = 8, 10, 17, 24, 30, 48


def heights(later, cell_m=0.5, shift_m=(0, 0)):
    east, south = (np.indices((round(SIDE * SPACING_M / cell_m),) * 2)[::-1] + 0.5) * cell_m
    east, south = east - shift_m[0], south + shift_m[1]
    chm = np.zeros(east.shape)
    for tree, ((x, y), top_m) in enumerate(zip(PLACES_M, HEIGHTS_M, strict=True)):
        away = np.hypot(east - x, south - y) / RADIUS_M
        dome = np.where(away < 1, top_m * (1 + later * GROWTH) * (1 - away**2 / 2), 0)
        fates = {
            FELLED: 0,
            FILLED: (dome > 0) * top_m * 0.45,
            HALVED: dome * (east < x + 0.3),
            BROKEN: dome.clip(max=top_m * 0.68),
            UNSEEN: np.where(away < 1.2, np.nan, 0),
        }
        chm += fates.get(tree, dome) if later else dome * (tree != PLANTED)
    return chm.astype(np.float32)


def mapped(folder, chm, cell_m=0.5, west=WEST, **options):
    path = folder.with_suffix(".tif")
    save(path, chm, Affine(cell_m, 0, west, 0, -cell_m, NORTH))
    return canopy.map_trees(chm=path, out=folder, method="dalponte", workers=1, **options).folder


def by_place(trees):
    """The rows of a change's trees, indexed by the simulated tree that each is nearest to."""
    places_m = np.column_stack([trees["x"] - WEST, NORTH - trees["y"]])
    return trees.set_axis(np.linalg.norm(places_m[:, None] - PLACES_M, axis=2).argmin(axis=1))
