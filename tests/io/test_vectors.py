import json

import numpy as np
import pytest
import shapely
from geopandas import GeoDataFrame
from pyproj import CRS

from canopy import InputError
from canopy.cli import main
from canopy.coordinates import US_FOOT_M
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.io.vector.features import in_map_units, read_vector
from canopy.mapping.inputs import open_mask
from tests.io.raster_files import NORTH, WEST, heights, save, with_warnings
from tests.io.tree_tables import UTM

# pyproj sets off the second in NumPy before 2.4, when it is given one point.
pytestmark = pytest.mark.filterwarnings("error", "ignore:Conversion of an array with ndim")

BOXES = shapely.box(WEST + np.array([2, 20]), NORTH - 10, WEST + np.array([8, 24]), NORTH - 5)
CROWNS = GeoDataFrame({"species": ["Épicéa", "oak"]}, geometry=BOXES, crs=32611)
TOPS = shapely.centroid(BOXES)


def write(path, features, **options):
    features.to_parquet(path) if path.suffix == ".parquet" else features.to_file(path, **options)
    return path


def assert_at(features, shapes):
    assert shapely.hausdorff_distance(features.geometry.to_numpy(), shapes).max() < 0.01


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "parquet", "fgb", "shp.zip"])
@pytest.mark.parametrize("crs", [32611, 4326, 32610, 2227, 3857])
def test_every_format_in_every_crs_lands_in_the_frame(tmp_path, suffix, crs):
    features, _ = read_vector(write(tmp_path / f"é a.{suffix}", CROWNS.to_crs(crs)), UTM)
    assert_at(features.sort_values("species", ascending=False), BOXES)
    assert set(features["species"]) == {"Épicéa", "oak"}


@pytest.mark.parametrize("suffix", ["kml", "kmz", "gml", "gpx", "geoparquet"])
def test_an_area_from_a_globe_or_a_gps_is_the_same_mask(tmp_path, suffix):
    shapes, path = CROWNS[["geometry"]].to_crs(4326), tmp_path / f"area.{suffix}"
    if suffix == "geoparquet":
        shapes.to_parquet(path)
    else:
        (shapes.boundary if suffix == "gpx" else shapes).to_file(path)
    written = set(tmp_path.iterdir())
    assert_at(read_vector(path, UTM)[0], BOXES)
    grid = Grid.covering(Bounds(WEST, NORTH - 12, WEST + 30, NORTH), 1.0, UTM)
    assert open_mask(path).read(grid).sum() == 6 * 5 + 4 * 5
    assert set(tmp_path.iterdir()) == written


def test_waypoints_are_points(tmp_path):
    GeoDataFrame(geometry=TOPS, crs=32611).to_crs(4326).to_file(tmp_path / "stems.gpx")
    assert_at(read_vector(tmp_path / "stems.gpx", UTM)[0], TOPS)


def test_feet_become_metres_and_go_back(tmp_path):
    in_feet = CROWNS.to_crs(2227)
    features, frame = read_vector(write(tmp_path / "a.gpkg", in_feet))
    assert frame.metres_per_unit == pytest.approx(US_FOOT_M)
    np.testing.assert_allclose(features.area, [30, 20], rtol=0.01)
    assert_at(back := in_map_units(features, frame), in_feet.geometry.to_numpy())
    assert back.crs == in_feet.crs


def test_degrees_go_to_their_utm_zone_unless_the_data_has_no_crs(tmp_path):
    path = write(tmp_path / "a.geojson", CROWNS.to_crs(4326))
    assert CRS(read_vector(path)[1].wkt).to_epsg() == 32611
    with pytest.raises(InputError, match=r"in degrees.*--crs"):
        read_vector(path, CrsAndUnits())


def test_geojson_in_map_coordinates_is_not_taken_for_degrees(tmp_path):
    (path := tmp_path / "a.geojson").write_text(json.dumps(CROWNS.__geo_interface__))
    (features, _), said = with_warnings(read_vector, path, UTM)
    assert_at(features, BOXES)
    assert "claims degrees" in said


def test_rings_are_repaired_and_rows_with_no_shape_are_counted(tmp_path):
    bow_tie = shapely.Polygon([(0, 0, 1), (4, 4, 1), (4, 0, 1), (0, 4, 1)])
    path = write(tmp_path / "a.gpkg", GeoDataFrame(geometry=[bow_tie, None], crs=32611))
    (features, _), said = with_warnings(read_vector, path, UTM)
    assert features.area.tolist() == [8]
    assert features.is_valid.all()
    assert not features.has_z.any()
    assert "no usable position in 1 of its rows" in said


@pytest.mark.parametrize(
    ("header", "rows", "shapes"),
    [
        ("X,Y", shapely.get_coordinates(TOPS), TOPS),
        ("Northing (m),Easting (m)", shapely.get_coordinates(TOPS)[:, ::-1], TOPS),
        ("Lon,Lat", CROWNS.centroid.to_crs(4326).get_coordinates().to_numpy(), TOPS),
        ("xmin,ymin,xmax,ymax", shapely.bounds(BOXES), BOXES),
        ("id,WKT", [(1, f'"{box.wkt}"') for box in BOXES], BOXES),
    ],
)
def test_a_csv_is_placed_by_the_names_of_its_columns(tmp_path, header, rows, shapes):
    lines = [header, *(",".join(map(str, row)) for row in rows)]
    (path := tmp_path / "a.csv").write_text("\n".join(lines))
    assert_at(read_vector(path, UTM)[0], shapes)


def test_degrees_under_the_names_x_and_y_are_refused(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y\n-117.001,37.001\n-117.002,37.002\n")
    with pytest.raises(InputError, match="look like degrees"):
        read_vector(path, UTM)


def test_one_of_several_layers_is_preferred_or_named(tmp_path):
    write(path := tmp_path / "a.gpkg", CROWNS[:1], layer="north")
    write(path, CROWNS, layer="south")
    assert len(read_vector(f"{path}:south")[0]) == 2
    assert len(read_vector(path, prefer=["north"])[0]) == 1
    with pytest.raises(InputError, match=r"Name one, as in .*a\.gpkg:north"):
        read_vector(path)
    with pytest.raises(InputError, match="Did you mean 'south'"):
        read_vector(f"{path}:suoth")


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.dbf", "a.geojson", "a.parquet", "a.fgb"])
@pytest.mark.parametrize("kept", [0, 0.5, 0.9])
def test_a_file_cut_short_is_refused_by_name(tmp_path, name, kept):
    path, cut = write(tmp_path / name.replace("dbf", "shp"), CROWNS), tmp_path / name
    cut.write_bytes(cut.read_bytes()[: int(cut.stat().st_size * kept)])
    with pytest.raises(InputError, match=r"a\.\w+"):
        read_vector(path, UTM)


def test_a_layer_that_only_points_to_other_data_is_refused(tmp_path):
    source = f"<SrcDataSource>{write(tmp_path / 'a.gpkg', CROWNS)}</SrcDataSource>"
    layer = f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
    (path := tmp_path / "a.geojson").write_text(layer)
    with pytest.raises(InputError, match="links to data elsewhere"):
        read_vector(path)


def test_polygons_and_a_raster_give_the_same_mask(tmp_path):
    grid = Grid.covering(Bounds(WEST, NORTH - 30, WEST + 40, NORTH), 0.5, UTM)
    inside = np.zeros_like(heights(), bool)
    inside[10:20, 4:16] = inside[10:20, 40:48] = True
    polygons = write(tmp_path / "a.geojson", CROWNS.to_crs(4326))
    for path in (polygons, save(tmp_path / "a.tif", inside.astype("u1"))):
        np.testing.assert_array_equal(open_mask(path).read(grid), inside)
        assert not open_mask(path).read(grid.window(900, 900, 5, 5)).any()
    np.testing.assert_allclose(open_mask(polygons).rectangles(UTM), shapely.bounds(BOXES), 1e-8)
    with pytest.raises(InputError, match="no polygons"):
        open_mask(write(tmp_path / "b.gpkg", CROWNS.set_geometry(TOPS, crs=32611)))


@pytest.mark.parametrize(
    ("names", "cells"), [("x,y", "500000,4100000"), ("lon,lat", "-117,37.04622")]
)
def test_crown_radii_by_compass_point_are_not_positions(tmp_path, names, cells):
    (path := tmp_path / "a.csv").write_text(
        f"north,east,south,west,n,e,{names}\n4,3,2,1,1,1,{cells}"
    )
    (tree,) = read_vector(path)[0].geometry
    assert (tree.x, tree.y) == pytest.approx((500_000, 4_100_000), abs=1)


def test_a_shapefile_keeps_the_diameters_whose_name_it_cuts_short(tmp_path, capsys):
    CROWNS.assign(crown_diameter_m=20.0).to_file(tmp_path / "a.gpkg")
    CROWNS.assign(crown_diam=20.0).to_file(tmp_path / "a.shp")
    CROWNS.to_file(tmp_path / "found.gpkg")
    printed = []
    for name in ("a.gpkg", "a.shp"):
        assert main(["evaluate", str(tmp_path / "found.gpkg"), str(tmp_path / name)]) == 0
        printed += [
            line for line in capsys.readouterr().out.splitlines() if "diameter bias" in line
        ]
    assert printed[0] == printed[1]
