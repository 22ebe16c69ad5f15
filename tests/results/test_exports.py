import json

import geopandas
import numpy as np
import pytest
import shapely

from canopy import CanopyWarning
from canopy.core.grid import CrsAndUnits
from canopy.core.trees import as_points
from canopy.io.vector.layers import write_trees
from canopy.results import reader
from canopy.results.writers import export_layers
from canopy.tables import read_table
from tests.io.tree_tables import AWKWARD_NAMES, square_trees

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(reader, "BATCH_ROWS", 4)


def exported(folder, table, suffix):
    write_trees(folder / "trees.gpkg", [table])
    write_trees(folder / "trees.gpkg", [as_points(table)], "treetops", "Point")
    export_layers(reader.open_layers(folder / "trees.gpkg").values(), suffix, folder.joinpath)
    return folder / f"crowns.{suffix}"


def read(path):
    if path.suffix == ".csv":
        return read_table(path)
    return (geopandas.read_parquet if path.suffix == ".parquet" else geopandas.read_file)(path)


@pytest.mark.parametrize("suffix", ["parquet", "shp", "geojson", "csv"])
def test_every_format_holds_the_same_trees(tmp_path, suffix):
    table = square_trees(10)
    crowns = read(exported(tmp_path, table, suffix))
    for name in ("tree_id", "x", "y", "height_m", "on_edge"):
        np.testing.assert_array_equal(crowns[name], table.columns[name])
    assert crowns["species"].to_numpy(object, na_value=None).tolist() == [*AWKWARD_NAMES] * 2
    assert (crowns["area_m2" if suffix == "shp" else "crown_area_m2"] == 16).all()
    if suffix != "csv":
        assert crowns.crs.to_epsg() == (4326 if suffix == "geojson" else 32611)
        outlines = crowns.to_crs(32611).geometry.to_numpy()
        assert shapely.hausdorff_distance(outlines, shapely.from_wkb(table.outlines)).max() < 1e-3
        assert read(tmp_path / f"treetops.{suffix}").within(crowns).all()


@pytest.mark.parametrize("suffix", ["parquet", "shp", "geojson", "csv"])
def test_no_trees_give_a_file_with_no_rows(tmp_path, suffix):
    crowns = read(exported(tmp_path, square_trees(0), suffix))
    assert len(crowns) == 0
    assert "height_m" in crowns.columns or suffix == "geojson"


@pytest.mark.parametrize("suffix", ["parquet", "shp"])
def test_no_crs_is_invented(tmp_path, suffix):
    assert read(exported(tmp_path, square_trees(3, CrsAndUnits()), suffix)).crs is None


def test_geojson_turns_anticlockwise_and_says_when_it_is_not_in_degrees(tmp_path):
    with pytest.warns(CanopyWarning, match="map coordinates, not degrees"):
        path = exported(tmp_path, square_trees(1, CrsAndUnits()), "geojson")
    (feature,) = json.loads(path.read_bytes())["features"]
    assert shapely.LinearRing(feature["geometry"]["coordinates"][0][0]).is_ccw


def test_csv_holds_no_formula_and_one_byte_order_mark(tmp_path):
    text = exported(tmp_path, square_trees(10), "csv").read_text("utf-8")
    assert text.count(",'=1+1\n") == text.count(",'@home\n") == 2
    assert text.rfind("\ufeff") == 0
