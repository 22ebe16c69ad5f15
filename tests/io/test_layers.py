import json
import os
import sqlite3
import subprocess
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import CRS

from canopy.core.grid import CrsAndUnits
from canopy.core.trees import as_points
from canopy.io.vector.features import read_as_stored
from canopy.io.vector.layers import add_styles, write_layer, write_trees
from canopy.results.reader import open_layers
from tests.io.tree_tables import UTM, square_trees
from tests.io.validators import assert_valid, capped_files, python_with

pytestmark = pytest.mark.filterwarnings("error")

HOME_MADE = CRS("+proj=tmerc +lat_0=12 +lon_0=-117.3 +k=0.9999 +x_0=500000 +ellps=GRS80 +units=m")
QGIS_SYMBOLS = """
import json, os, sys
from qgis.core import QgsApplication, QgsVectorLayer
app = QgsApplication([], False)
app.initQgis()
layers = [QgsVectorLayer(f"{sys.argv[1]}|layername={name}") for name in ("crowns", "treetops")]
print(json.dumps([layer.renderer().symbol().color().getRgb() for layer in layers]), flush=True)
os._exit(0)
"""


def write(path, *tables):
    write_trees(path, tables)
    write_trees(path, map(as_points, tables), "treetops", "Point")
    add_styles(path)
    return path


def query(path, statement):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(statement).fetchall()


def test_gdal_reads_back_every_row_of_every_batch(tmp_path):
    tables = square_trees(0), square_trees(700), square_trees(5, first_id=701)
    path = write(tmp_path / "trees.gpkg", *tables)
    crowns, tops = (pyogrio.read_dataframe(path, layer=name) for name in ("crowns", "treetops"))
    for name in tables[0].columns:
        expected = np.concatenate([table.columns[name] for table in tables])
        read = crowns[name].to_numpy(object, na_value=None) if name == "species" else crowns[name]
        np.testing.assert_array_equal(read, expected, strict=True)
    assert crowns.geometry.to_wkb().tolist() == [*tables[1].outlines, *tables[2].outlines]
    np.testing.assert_array_equal(tops.get_coordinates(), crowns[["x", "y"]])
    assert crowns.crs == tops.crs == CRS(32611)
    assert pyogrio.read_info(path, layer="crowns")["total_bounds"] == tuple(crowns.total_bounds)


def test_an_empty_layer_keeps_its_columns(tmp_path):
    layer = open_layers(write(tmp_path / "trees.gpkg", square_trees(0)))["crowns"]
    assert layer.read().column_names == [*square_trees(0).columns, "geometry"]
    assert (layer.rows, layer.geometry_type) == (0, "MultiPolygon")


def test_a_home_made_crs_is_kept_and_none_is_invented(tmp_path):
    path = write(tmp_path / "own.gpkg", square_trees(3, CrsAndUnits(HOME_MADE.to_wkt())))
    assert CRS(open_layers(path)["crowns"].crs).equals(HOME_MADE)
    assert (
        open_layers(write(tmp_path / "no.gpkg", square_trees(3, CrsAndUnits())))["crowns"].crs
        is None
    )


@pytest.mark.parametrize("count", [1, 600])
def test_the_index_is_sound_and_finds_what_a_scan_finds(tmp_path, count):
    table = square_trees(count)
    path = write(tmp_path / "trees.gpkg", table)
    assert query(path, "SELECT rtreecheck('rtree_crowns_geom')") == [("ok",)]
    assert query(path, "PRAGMA integrity_check") == [("ok",)]
    assert pyogrio.read_info(path, layer="crowns")["capabilities"]["fast_spatial_filter"]
    box = (500_200, 4_100_100, 500_600, 4_100_990)
    near = shapely.intersects(shapely.from_wkb(table.outlines), shapely.box(*box))
    found = open_layers(path)["crowns"].read(box)["tree_id"].to_pylist()
    assert sorted(found) == table.columns["tree_id"][near].tolist()


@pytest.mark.parametrize("room", [0, 0.3, 0.6, 0.8, 0.97])
def test_a_full_disk_is_an_error(tmp_path, room):
    tables = square_trees(900), square_trees(900, first_id=901)
    size_bytes = write(tmp_path / "whole.gpkg", *tables).stat().st_size
    with capped_files(int(room * size_bytes)), pytest.raises(OSError, match="disk full"):
        write(tmp_path / "trees.gpkg", *tables)


@pytest.mark.parametrize("error", [LookupError, KeyboardInterrupt])
def test_a_failure_between_tables_is_not_taken_for_their_end(tmp_path, error):
    def tables():
        yield square_trees(3)
        raise error

    with pytest.raises(error):
        write_trees(tmp_path / "trees.gpkg", tables())


def test_any_folder_name_will_do(tmp_path):
    (folder := tmp_path / "now! a?b#c;d ř.zip").mkdir()
    assert open_layers(write(folder / "trees.gpkg", square_trees(3)))["crowns"].rows == 3


@pytest.mark.parametrize("name", ["new!.gpkg", "a;b.gpkg"])
def test_any_file_name_will_do(tmp_path, name):
    assert open_layers(write(tmp_path / name, square_trees(3)))["crowns"].rows == 3
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_shapefile_with_an_odd_name_is_read_with_its_other_parts(tmp_path):
    crowns = read_as_stored(write(tmp_path / "trees.gpkg", square_trees(3)), "crowns")
    crowns[["tree_id", "geometry"]].to_file(tmp_path / "plain.shp")
    for part in list(tmp_path.glob("plain.*")):
        part.rename(part.with_stem("new! [1]"))
    found = read_as_stored(tmp_path / "new! [1].shp", None)
    assert (found.crs, found["tree_id"].tolist()) == (crowns.crs, crowns["tree_id"].tolist())


def test_replacing_a_layer_keeps_the_others_and_the_styles(tmp_path):
    path = write(tmp_path / "trees.gpkg", square_trees(20))
    write_layer(path, pyogrio.read_dataframe(path, layer="crowns")[:3], "crowns")
    assert {name: one.rows for name, one in open_layers(path).items()} == {
        "crowns": 3,
        "treetops": 20,
    }
    styled = query(path, "SELECT f_table_name FROM layer_styles WHERE useAsDefault ORDER BY 1")
    assert styled == [("crowns",), ("treetops",)]


@pytest.mark.parametrize("frame", [UTM, CrsAndUnits(HOME_MADE.to_wkt()), CrsAndUnits()])
def test_gdals_validator_finds_no_fault(tmp_path, frame):
    assert_valid(write(tmp_path / "trees.gpkg", square_trees(0, frame), square_trees(200, frame)))


def test_qgis_opens_the_layers_styled(tmp_path):
    path = write(tmp_path / "trees.gpkg", square_trees(5))
    done = subprocess.run(
        [python_with("qgis"), "-c", QGIS_SYMBOLS, path],
        env=os.environ | {"QT_QPA_PLATFORM": "offscreen", "HOME": str(tmp_path)},
        capture_output=True,
        check=True,
    )
    assert json.loads(done.stdout) == [[110, 200, 90, 60], [230, 57, 70, 255]]
