"""Drawn images, and the tops that a method finds in them with nothing masked or trimmed."""

import numpy as np

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image
from canopy.mapping.presets import method_class

BARE = {"pixel_m": 1, "mask": {"kind": "none"}, "crowns": {"min_area_m2": 0, "trim_fraction": 0}}


def image_of(cell_m=1.0, **bands):
    values = np.array(list(bands.values()), np.float32)
    return Image(values, Grid(cell_m, 0, 0, *values.shape[1:]), tuple(map(Band, bands)))


def bare(name, **settings):
    return method_class(name)().updated(BARE).updated(settings)


def crowns_in(scene, method):
    return method.fitted([scene]).delineate(scene)


def tops_in(values, name, **settings):
    tops = crowns_in(Scene(image=image_of(pan=values)), bare(name, **settings)).tops
    return set(zip(tops.rows.tolist(), tops.cols.tolist(), strict=True))


def distance_from(row, col, shape=(41, 61)):
    rows, cols = np.indices(shape)
    return np.hypot(rows - row, cols - col)


def bell(row, col, sigma, shape=(41, 61)):
    return np.exp(-0.5 * (distance_from(row, col, shape) / sigma) ** 2)
