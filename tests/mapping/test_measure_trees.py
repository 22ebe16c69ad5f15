from dataclasses import replace

import numpy as np
import pytest
import shapely

from canopy.core.grid import CrsAndUnits, Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image, Raster
from canopy.mapping.measure_trees import measure
from tests.segment.drawn import crowns, surface

TREES = crowns("...... .11..2 .11.2. ......", (1, 1), (2, 4), cell_m=0.5)
CHM = surface("...... .78..3 .60.4. ......", 0.5)
DEM = surface("111111 123451 167891 111111", 0.5)


def measure_trees(crowns, chm, dem=None, image=None):
    return measure(crowns, Scene(chm, image), dem, "either")


def test_each_tree_is_measured_over_its_own_cells():
    image = Image(CHM.values[None] / 10, CHM.grid, (Band("nir"),))
    table = measure_trees(replace(TREES, columns={"kind": [5, 6]}), CHM, DEM, image)
    expected = {
        "x": [0.75, 2.25],
        "y": [-0.75, -1.25],
        "height_m": [8, 4],
        "ground_elevation": [2, 9],
        "crown_area_m2": [1, 0.5],
        "crown_diameter_m": [1.1284, 0.7979],
        "on_edge": [False, True],
        "mean_nir": [0.525, 0.35],
        "kind": [5, 6],
    }
    assert list(table.columns) == list(expected)
    for name, values in expected.items():
        assert list(table.columns[name]) == pytest.approx(values, abs=1e-4), name
    square, corners = shapely.from_wkb(table.outlines)
    assert square.equals(shapely.box(0.5, -1.5, 1.5, -0.5))
    assert (corners.is_valid, len(corners.geoms)) == (True, 2)


def test_positions_keep_the_surveys_feet_while_sizes_stay_metric():
    foot_m = 0.3048
    grid = Grid(0.5, -2000, 1000, 4, 6, CrsAndUnits(None, foot_m, foot_m))
    trees = replace(TREES, labels=Raster(TREES.labels.values, grid))
    table = measure_trees(trees, Raster(CHM.values, grid), Raster(DEM.values, grid))
    first = {name: column[0] for name, column in table.columns.items()}
    in_feet = np.array([first["x"], first["y"], first["ground_elevation"]])
    assert in_feet * foot_m == pytest.approx([500.75, 999.25, 2])
    assert (first["height_m"], first["crown_area_m2"]) == (8, 1)
    outline = shapely.from_wkb(table.outlines[0])
    assert np.array(outline.bounds) * foot_m == pytest.approx([500.5, 998.5, 501.5, 999.5])


def test_a_crown_beside_unsurveyed_land_is_on_the_edge():
    chm = surface("...... .78x.3 .60.4. ......", 0.5)
    assert measure_trees(TREES, chm).columns["on_edge"][0]


def test_without_heights_they_are_null_not_zero():
    columns = measure_trees(
        TREES, None, None, Image(CHM.values[None], CHM.grid, (Band("nir"),))
    ).columns
    assert np.isnan([columns["height_m"], columns["ground_elevation"]]).all()


def test_no_trees_give_an_empty_table_with_every_column():
    table = measure_trees(TREES.select(np.zeros(2, bool)), CHM, DEM)
    assert list(table.columns) == list(measure_trees(TREES, CHM, DEM).columns)
    assert {len(table), *map(len, table.columns.values())} == {0}
