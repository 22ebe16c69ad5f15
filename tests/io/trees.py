"""Mapping a point file through the command, and comparing its trees with a twin's."""

import numpy as np

from canopy.cli import main
from canopy.results.tree_map import TreeMap

MEASURES = ["x", "y", "height_m", "crown_area_m2"]


def mapped(path, *flags):
    out = path.with_name(f"{path.name}.out")
    assert main(["crowns", str(path), "-o", str(out), "-q", *map(str, flags)]) == 0
    return TreeMap(out)


def measures(result):
    return result.crowns[MEASURES].to_numpy()


def assert_same_trees(result, twin, unit_m=1.0):
    np.testing.assert_allclose(measures(result) * (unit_m, unit_m, 1, 1), twin, rtol=0, atol=0.01)


def assert_nearly_same_trees(result, twin):
    """Every top in its cell, for a change that may move the terrain by centimetres."""
    found = measures(result)
    np.testing.assert_allclose(found[:, :2], twin[:, :2], rtol=0, atol=0.01)
    np.testing.assert_allclose(found[:, 2], twin[:, 2], rtol=0, atol=0.1)
    np.testing.assert_allclose(found[:, 3], twin[:, 3], rtol=0.05, atol=0.5)
