"""Measuring the user's own crowns, and flagging given trees that are not there."""

import datetime

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import canopy
from tests.mapping.surveys import raster_of

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
WEST, SOUTH = 500_000, 4_000_000


def box(west, south, east, north):
    return shapely.box(WEST + west, SOUTH + south, WEST + east, SOUTH + north)


@pytest.fixture(scope="module")
def chm():
    """Cones of 20 m at (10.5, 10.5) and of 12 m at (30.5, 10.5)."""
    y, x = np.mgrid[19.5:0:-1, 0.5:60]
    cones = [top - 3 * np.hypot(x - at, y - 10.5) for top, at in ((20, 10.5), (12, 30.5))]
    heights = np.maximum(np.maximum(*cones), 0)
    return canopy.raster_from_array(heights, 1, west=WEST, north=SOUTH + 20, crs=32611)


@pytest.mark.parametrize("is_bare", [True, False])
def test_a_results_own_crowns_give_the_same_result(is_bare, sample_data, tmp_path):
    asked = {"points": sample_data / "conifer.laz", "metrics": True, "understorey": not is_bare}
    method = "auto" if is_bare else "chen"
    found = canopy.map_trees(**asked, method=method, out=tmp_path / "found", workers=1)
    given = found.crowns[["tree_id", "geometry"]] if is_bare else found.folder
    tiled = {"tiled": True, "tile_size_m": 60, "workers": 1}
    again = canopy.map_trees(**asked, outlines=given, out=tmp_path / "again", **tiled)
    # Bare outlines do not say which cell of a flat top was taken.
    unknown = ["score", "x", "y", "ground_elevation"] * is_bare
    for layer in ("crowns", "understorey")[: 2 - is_bare]:
        expected = found.read(layer).drop(columns=unknown)
        measured = again.read(layer).sort_values("tree_id", ignore_index=True)
        pd.testing.assert_frame_equal(measured[expected.columns], expected, rtol=1e-7)
    tif, vrt = raster_of(found.folder, "crowns.tif"), raster_of(again.folder, "crowns.vrt")
    np.testing.assert_array_equal(vrt, tif)


@pytest.mark.parametrize("tiled", [False, True])
def test_any_polygons_are_measured_and_keep_their_columns(tiled, chm, tmp_path):
    crossed = shapely.Polygon(np.add([(26, 6), (38, 14), (38, 6), (26, 14)], (WEST, SOUTH)))
    shapes = [box(5, 5, 16, 16), box(8, 8, 13, 13), crossed, box(50, 5, 55, 9)]
    shapes += [box(10.6, 10.6, 10.8, 10.8), box(900, 0, 904, 4)]
    columns = {"tree_id": [7, 7, 3, None, 9, 20], "Height_m": [1.5, 2, 3, 4, 5, 6]}
    columns |= {"note": [*"abcde", None], "seen": datetime.date(2024, 5, 1)}
    geopandas.GeoDataFrame(columns, geometry=shapes, crs=32611).to_crs(4326).to_file(
        path := tmp_path / "mine.gpkg"
    )
    asked = {"tiled": tiled, "tile_size_m": 12, "metrics": True, "formats": "shp,geojson,csv"}
    result = canopy.map_trees(chm=chm, outlines=path, out=tmp_path / "out", workers=1, **asked)
    crowns = result.crowns.sort_values("Height_m_input", ignore_index=True)
    assert crowns["tree_id"].tolist() == [7, 21, 3, 22, 9, 20]
    assert crowns["note"].tolist()[:5] == [*"abcde"]
    assert (crowns["seen"] == "2024-05-01").all()
    assert crowns["no_tree"].tolist() == [False, False, False, True, False, True]
    np.testing.assert_array_equal(crowns["height_m"], [20, 20, 12, 0, 20, np.nan])
    np.testing.assert_allclose(crowns["crown_area_m2"], [121, 25, 48, 20, 0.04, 16], rtol=1e-5)
    assert crowns["dbh_cm"].isna().equals(crowns["no_tree"])
    assert crowns.contains(geopandas.GeoSeries.from_xy(crowns.x, crowns.y, crs=32611)).all()
    assert (len(result.treetops), result.run["no_tree_count"]) == (6, 2)


@pytest.mark.parametrize(
    ("shape", "more", "message"),
    [
        (box(0, 0, 9, 9).centroid, {}, "use --treetops"),
        (box(9000, 0, 9009, 9), {}, "misses the data"),
        (box(0, 0, 900, 9), {}, "900 m wide"),
        (box(0, 0, 9, 9), {"method": "chen"}, "--method is for finding crowns"),
    ],
)
def test_bad_outlines_are_refused_and_leave_nothing(shape, more, message, chm, tmp_path):
    with pytest.raises(canopy.InputError, match=message):
        canopy.map_trees(chm=chm, outlines=shape, out=tmp_path / "out", **more)
    assert not (tmp_path / "out").exists()


def test_a_given_treetop_with_no_tree_under_it_is_flagged(chm, tmp_path):
    tops = pd.DataFrame({"x": WEST + np.array([10.5, 30.5, 50.5]), "y": SOUTH + 10.5})
    with pytest.warns(canopy.CanopyWarning, match="1 of the 3 given trees have nothing under"):
        result = canopy.map_trees(chm=chm, treetops=tops, out=tmp_path)
    assert result.crowns["no_tree"].tolist() == [False, False, True]
    assert canopy.map_stands(result, polygons=geopandas.GeoDataFrame(geometry=[box(0, 0, 60, 20)]))[
        "trees"
    ].tolist() == [2]


def test_crowns_name_the_file_under_their_top(quarters, savanna_cloud, tmp_path):
    crowns = canopy.map_trees(quarters, out=tmp_path / "out", method="chen", workers=1).crowns
    east, north = crowns.x - np.median(savanna_cloud.x), crowns.y - np.median(savanna_cloud.y)
    names = np.char.add(np.where(north < 0, "south", "north"), np.where(east < 0, "_west", "_east"))
    assert crowns["source_file"].tolist() == [f"{name}.laz" for name in names]
