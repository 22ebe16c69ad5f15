import laspy
import numpy as np
import pytest
from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct
from pyproj import CRS, Transformer

from canopy.coordinates import FOOT_M, US_FOOT_M, describe, epsg_code
from canopy.core.errors import InputError, collecting_warnings
from canopy.io.points import open_points, read_points
from tests.io.points.point_files import UTM, las_of, read, saved, scattered, with_wkt, xyz_of

XYZ = scattered()


def assert_at(cloud, xyz, within_m=1e-6):
    np.testing.assert_allclose(xyz_of(cloud), xyz, rtol=0, atol=within_m)


def with_keys(las, keys):
    directory = GeoKeyDirectoryVlr()
    directory.geo_keys = [GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
    directory.geo_keys_header.number_of_keys = len(keys)
    las.header.vlrs = [directory]
    return las


@pytest.mark.parametrize(
    ("crs", "z_unit", "units_m", "doubts"),
    [
        (UTM, None, (1, 1), 0),
        ("EPSG:2227", None, (US_FOOT_M, US_FOOT_M), 1),
        ("EPSG:2994", None, (FOOT_M, FOOT_M), 1),
        ("EPSG:2227+6360", None, (US_FOOT_M, US_FOOT_M), 0),
        ("EPSG:2227+5703", None, (US_FOOT_M, 1), 0),
        ("EPSG:26910+6360", None, (1, US_FOOT_M), 0),
        ("EPSG:26910+6360", "m", (1, 1), 0),
        (UTM, "ft", (1, FOOT_M), 0),
    ],
)
def test_points_come_in_metres(tmp_path, crs, z_unit, units_m, doubts):
    xyz = XYZ - (0, 3e6, 0)
    cloud, messages = read(saved(las_of(xyz, crs=crs), tmp_path / "a.laz"), z_unit=z_unit)
    assert_at(cloud, xyz * np.array(units_m)[[0, 0, 1]])
    assert len(messages) == doubts
    assert all("--z-unit" in message for message in messages)


@pytest.mark.parametrize(
    ("keys", "units_m"),
    [
        ({3072: 26910, 4099: 9003}, (1, US_FOOT_M)),
        ({3072: 26910, 4096: 6360}, (1, US_FOOT_M)),
        ({3072: 26910, 3076: 9002, 4099: 9001}, (FOOT_M, 1)),
        ({3076: 9003}, (US_FOOT_M, US_FOOT_M)),
        ({2048: 4269, 3072: 32767, 3074: 16010, 3076: 9002}, (FOOT_M, FOOT_M)),
    ],
)
def test_geotiff_keys_give_the_units(tmp_path, keys, units_m):
    cloud, _ = read(saved(with_keys(las_of(XYZ, "1.2", 1), keys), tmp_path / "a.laz"))
    assert_at(cloud, XYZ * np.array(units_m)[[0, 0, 1]])


def test_a_misspelt_unit_is_refused_with_the_nearest(tmp_path):
    with pytest.raises(InputError, match="Did you mean 'us-ft'"):
        read(saved(las_of(XYZ), tmp_path / "a.laz"), z_unit="usft")


def test_bare_degrees_are_refused_with_a_fitting_crs(tmp_path):
    degrees = (XYZ - XYZ[0]) / 1e5 + (-119.7, 37.1, 0)
    path = saved(las_of(degrees, crs=None, scale=1e-7), tmp_path / "a.laz")
    with pytest.raises(InputError, match=r"a\.laz .*degrees.*EPSG:32611"):
        open_points(path)


def test_a_false_claim_of_degrees_is_overridden(tmp_path):
    path = saved(las_of(XYZ, crs="EPSG:4326"), tmp_path / "a.laz")
    with pytest.raises(InputError, match=r"too large.*--crs"):
        open_points(path)
    assert_at(read_points(path, crs=UTM), XYZ)


@pytest.mark.parametrize("wkt", [None, "", "''", 'PROJCS["cut short",GEOGCS['])
def test_no_usable_crs_gives_one_warning_and_none_is_invented(tmp_path, wkt):
    las = las_of(XYZ, crs=None)
    path = saved(las if wkt is None else with_wkt(las, wkt), tmp_path / "a.laz")
    cloud, (message,) = read(path)
    assert_at(cloud, XYZ)
    assert cloud.frame.wkt is None
    assert "--crs" in message
    cloud, messages = read(path, crs=UTM)
    assert (epsg_code(cloud.frame.wkt), messages) == (32610, [])


def test_a_crs_far_from_its_own_land_keeps_its_unit(tmp_path):
    cloud, _ = read(saved(las_of(XYZ / 0.3048, crs="EPSG:2994"), tmp_path / "a.laz"))
    assert cloud.frame.metres_per_unit == 0.3048


def test_a_tile_in_another_crs_is_reprojected_to_the_commonest(tmp_path):
    x, y = Transformer.from_crs(UTM, "EPSG:32611", always_xy=True).transform(*XYZ.T[:2])
    saved(las_of(np.column_stack([x, y, XYZ[:, 2]]), crs="EPSG:32611"), tmp_path / "a.laz")
    for name in "bc":
        saved(las_of(XYZ), tmp_path / f"{name}.laz")
    cloud, (message,) = read(tmp_path)
    assert_at(cloud, np.tile(XYZ, (3, 1)), within_m=0.002)
    assert "a.laz is reprojected" in message


def test_the_same_crs_in_other_words_is_not_reprojected(tmp_path):
    saved(las_of(XYZ), tmp_path / "a.laz")
    home_made = CRS("+proj=tmerc +lon_0=-123 +k=0.9996 +x_0=500000 +datum=WGS84").to_wkt()
    saved(with_wkt(las_of(XYZ), home_made), tmp_path / "b.laz")
    cloud, messages = read(tmp_path)
    np.testing.assert_array_equal(cloud.x[:300], cloud.x[300:])
    assert messages == []


def test_tiles_with_no_crs_take_the_surveys_in_one_warning(tmp_path):
    for name, crs in ("a", None), ("b", "EPSG:2227+6360"), ("c", None):
        saved(las_of(XYZ - (0, 3e6, 0), crs=crs), tmp_path / f"{name}.laz")
    cloud, (message,) = read(tmp_path)
    assert_at(cloud, np.tile(XYZ - (0, 3e6, 0), (3, 1)) * US_FOOT_M)
    assert "a.laz has no CRS" in message
    assert "1 more" in message


@pytest.mark.parametrize(
    ("name", "description"),
    [
        ("simple.copc.laz", "(EPSG:2991), metres across and US survey feet up"),
        ("autzen.las", "(EPSG:2994), feet"),
        ("test1_4.las", "(EPSG:2903), US survey feet"),
        ("las14_pdrf6.laz", "no CRS, metres"),
        ("../idtrees/MLBS_1.laz", "(EPSG:32617), metres"),
    ],
)
def test_real_files_state_their_frames(real_data, name, description):
    assert describe(read(real_data / "formats" / name)[0].frame).endswith(description)


def test_a_folder_gives_its_clouds_whatever_their_names(tmp_path):
    folder = tmp_path / "forêt d'été [2024]"
    folder.mkdir()
    saved(las_of(XYZ), folder / "Tuile é.LAZ")
    (folder / "notes.txt").write_text("flown in June")
    (folder / "._Tuile é.LAZ").write_bytes(b"left by macOS")
    assert_at(read_points([folder, folder / "Tuile é.LAZ"]), XYZ)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"gone\.laz does not exist"):
        open_points(tmp_path / "gone.laz")


def test_a_bad_file_is_noted_if_it_may_be_skipped(tmp_path):
    saved(las_of(XYZ), tmp_path / "good.laz")
    (tmp_path / "bad.laz").write_text("<html>")
    survey = open_points(tmp_path, skip_bad=True)
    assert [source.path.name for source in survey.sources] == ["good.laz"]
    assert "web page" in survey.unreadable[tmp_path / "bad.laz"]


def test_returns_with_no_number_are_single(tmp_path):
    las = las_of(XYZ)
    las.number_of_returns[:] = 2
    las.return_number[:100] = 0
    cloud, (message,) = read(saved(las, tmp_path / "a.laz"))
    np.testing.assert_array_equal(cloud.is_last, np.arange(300) < 100)
    assert "single returns" in message


def test_arrays_shaped_like_pdals_are_read_whatever_their_types():
    names = "X,Y,Z,Classification,ReturnNumber,NumberOfReturns"
    codes = np.float32([[2, 1, 2]]).repeat(300, axis=0)
    array = np.rec.fromarrays([*XYZ.T, *codes.T], names=names)
    cloud = read_points([array[:100], array[100:]], crs=UTM, z_unit="ft")
    assert_at(cloud, XYZ * (1, 1, FOOT_M))
    assert (cloud.classification == 2).all()
    assert not cloud.is_last.any()
    np.testing.assert_array_equal(array["Z"], XYZ[:, 2])


def test_points_that_are_not_finite_are_withheld():
    xyz = XYZ.copy()
    xyz[5, 0], xyz[7, 2] = np.nan, np.inf
    cloud, _ = read(xyz, crs=UTM)
    assert np.flatnonzero(cloud.withheld).tolist() == [5, 7]
    assert np.isfinite(xyz_of(cloud)).all()


@pytest.mark.parametrize("points", [np.zeros((5, 2)), np.full((5, 3), "a"), laspy.create(), 7])
def test_other_objects_are_refused(points):
    with pytest.raises(InputError, match="X, Y and Z"):
        open_points(points)


def test_a_cloud_in_memory_is_not_scaled_twice(tmp_path):
    with collecting_warnings():
        cloud = read_points(saved(las_of(XYZ, crs="EPSG:2227"), tmp_path / "a.laz"))
    assert_at(read_points(cloud), xyz_of(cloud))
