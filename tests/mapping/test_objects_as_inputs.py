"""Rasters, DataArrays and GeoDataFrames map as their files do."""

import shutil
from dataclasses import replace

import geopandas
import laspy
import numpy as np
import pytest
import rasterio
import shapely

import canopy
from tests.mapping.surveys import assert_same_results, crowns_of
from tests.survey.test_resume import stop_at_the_crowns

QUICK = {"method": "silva", "workers": 1}
WEST = shapely.box(677_400, 4_255_500, 677_450, 4_255_610)


@pytest.fixture(scope="module")
def chm(savanna_map):
    return canopy.read_chm(savanna_map / "chm.tif")


@pytest.fixture(scope="module")
def from_file(savanna_map, tmp_path_factory):
    out = tmp_path_factory.mktemp("from_file")
    return canopy.map_trees(chm=savanna_map / "chm.tif", out=out, **QUICK)


@pytest.fixture
def xarray():
    return pytest.importorskip("xarray")


def saved(out):
    return sorted(path.name.split("_")[0] for path in out.glob(".inputs/*"))


def test_a_raster_or_several_map_as_the_file(chm, from_file, tmp_path):
    canopy.map_trees(chm=chm, out=tmp_path, **QUICK)
    assert_same_results(tmp_path, from_file.folder)
    rows, cols = chm.shape
    halves = [chm.on(chm.grid.window(0, *span)) for span in [(0, rows, 90), (90, rows, cols - 90)]]
    canopy.map_trees(chm=halves, out=tmp_path, overwrite=True, **QUICK)
    assert_same_results(tmp_path, from_file.folder)
    assert saved(tmp_path) == ["chm0001", "chm0002"]


def test_an_image_keeps_its_bands_and_serves_later_commands(sample_data, tmp_path):
    path, asked = sample_data / "savanna_cir.tif", {"method": "smoothed", "workers": 1}
    found = canopy.map_trees(image=canopy.read_image(path), out=tmp_path / "a", **asked)
    wanted = canopy.map_trees(image=path, out=tmp_path / "b", **asked)
    assert found.run["chosen"]["bands"] == {"names": "nir,red,green", "assumed": False}
    np.testing.assert_allclose(found.crowns["mean_nir"], wanted.crowns["mean_nir"], rtol=1e-5)
    assert found.plot().images


def test_shapes_guide_a_run_in_any_crs_or_none(chm, from_file, tmp_path):
    tops = from_file.treetops.iloc[::-2]
    area = geopandas.GeoDataFrame({"odd": [{1}]}, geometry=[WEST], crs=chm.crs).to_crs(4326)
    found = canopy.map_trees(chm=chm, treetops=tops, area=area, out=tmp_path / "a", **QUICK).crowns
    assert 3 < len(found) == tops.within(WEST).sum()
    np.testing.assert_array_equal(found[["x", "y"]], tops[["x", "y"]].iloc[found["input_row"] - 1])
    bare = {"treetops": tops[["x", "y"]], "area": WEST}
    canopy.map_trees(chm=chm, out=tmp_path / "b", **bare, **QUICK)
    assert_same_results(tmp_path / "b", tmp_path / "a")


def test_resuming_knows_an_object_by_its_content(chm, from_file, tmp_path):
    stop_at_the_crowns(None, tmp_path, stage="write", chm=chm, **QUICK)
    with pytest.raises(canopy.InputError, match=r"chm_\w+\.tif has changed"):
        canopy.map_trees(chm=chm.with_values(chm.values * 2), out=tmp_path, resume=True, **QUICK)
    copy = chm.with_values(chm.values.copy())
    assert canopy.map_trees(chm=copy, out=tmp_path, resume=True, **QUICK).run["reused_tasks"]
    assert_same_results(tmp_path, from_file.folder)
    assert saved(tmp_path) == ["chm"]


def test_a_refused_run_leaves_the_folder_as_it_was(chm, tmp_path):
    with pytest.raises(canopy.InputError, match="needs a point cloud"):
        canopy.map_trees(chm=chm, out=tmp_path / "new" / "out", write_points=True)
    assert not any(tmp_path.iterdir())
    canopy.map_trees(chm=chm, out=tmp_path, **QUICK)
    with pytest.raises(canopy.InputError, match="already exists"):
        canopy.map_trees(chm=chm, area=WEST, out=tmp_path, **QUICK)
    assert saved(tmp_path) == ["chm"]


def test_an_object_of_the_wrong_kind_is_named(chm, from_file, tmp_path):
    calls = {
        "chm cannot be a ndarray": lambda: canopy.map_trees(chm=chm.values, out=tmp_path),
        "treetops cannot be a Raster": lambda: canopy.map_trees(
            chm=chm, treetops=chm, out=tmp_path
        ),
        "chm cannot be a Raster": lambda: canopy.describe_inputs(chm=chm),
        "chm cannot be a str": lambda: canopy.find_crowns("chm.tif"),
        "polygons cannot be a Raster": lambda: canopy.map_stands(from_file, polygons=chm),
    }
    for words, call in calls.items():
        with pytest.raises(canopy.InputError, match=words):
            call()


def test_stands_may_be_a_geodataframe(from_file, tmp_path):
    west = geopandas.GeoDataFrame({"name": ["west"]}, geometry=[WEST], crs=32610).to_crs(4326)
    stands = canopy.map_stands(from_file, polygons=west.rename_geometry("shape"), out=tmp_path)
    wanted = from_file.treetops.within(WEST).sum()
    assert stands[["name", "trees"]].to_numpy().tolist() == [["west", wanted]]


def test_a_raster_in_feet_is_placed_as_its_file_and_its_trees_are(chm, tmp_path):
    feet = canopy.raster_from_array(chm, 2, west=6_400_000, north=1_900_000, crs=2229)
    canopy.write_raster(tmp_path / "feet.tif", feet)
    with rasterio.open(tmp_path / "feet.tif") as file:
        assert (feet.transform, feet.shape, feet.crs) == (file.transform, file.shape, file.crs)
    rows, cols = chm.shape
    assert feet.bounds == pytest.approx((6.4e6, 1.9e6 - 2 * rows, 6.4e6 + 2 * cols, 1.9e6))
    assert np.asarray(feet) is feet.values is not np.array(feet)
    trees = canopy.map_trees(chm=feet, out=tmp_path / "out", **QUICK).crowns
    assert trees.within(shapely.box(*feet.bounds).buffer(0.01)).all()
    assert trees["height_m"].max() == pytest.approx(np.nanmax(chm))


def test_a_data_array_is_placed_by_its_coordinates(xarray, chm, from_file, tmp_path):
    turned = chm.to_xarray().sortby("y").transpose("x", "y").expand_dims(band=[1])
    raster = canopy.raster_from_array(turned)
    assert (raster.bounds, raster.crs) == (chm.bounds, chm.crs)
    np.testing.assert_array_equal(raster, chm)
    np.testing.assert_array_equal(canopy.raster_from_array(turned, 0.5), chm)
    canopy.map_trees(chm=turned, out=tmp_path, **QUICK)
    assert_same_results(tmp_path, from_file.folder)
    north = (turned.y > 4_255_550) & (turned > 2)
    tops = canopy.find_treetops(turned, "silva", mask=north)
    assert len(tops) > 3 and tops["y"].min() > 4_255_550
    assert len(canopy.local_maxima(turned, 5)) == len(canopy.local_maxima(chm, 5))


def test_a_data_arrays_nodata_and_scale_are_applied(xarray):
    attrs = {"_FillValue": -1, "scale_factor": 0.5, "crs": "EPSG:32610"}
    coords = {"y": [4e6 + 0.5, 4e6 + 1.5], "x": [5e5 + 0.5, 5e5 + 1.5]}
    array = xarray.DataArray([[2, 4], [-1, 8]], coords, attrs=attrs)
    raster = canopy.raster_from_array(array)
    np.testing.assert_array_equal(raster, [[np.nan, 4], [1, 2]])
    assert (raster.crs, raster.bounds) == ("EPSG:32610", (5e5, 4e6, 5e5 + 2, 4e6 + 2))
    with pytest.warns(canopy.CanopyWarning, match="units are ft"):
        canopy.raster_from_array(array.assign_attrs(units="ft"))


@pytest.mark.parametrize(
    ("x", "words"), [([0, 1, 3], "not evenly spaced"), ([0, 2, 4], "square"), (None, "cell_size")]
)
def test_a_data_array_that_is_no_grid_is_refused(x, words, xarray):
    coords = x and {"x": x, "y": [0, 1]}
    with pytest.raises(canopy.InputError, match=words):
        canopy.raster_from_array(xarray.DataArray(np.ones((2, 3)), coords, ("y", "x")))


def test_a_cloud_keeps_intensities_and_return_numbers(savanna, tmp_path):
    stored = laspy.read(savanna)
    stored.intensity = np.arange(len(stored)) % 60_000
    stored.write(tmp_path / "lit.laz")
    cloud = canopy.read_points(tmp_path / "lit.laz")
    canopy.map_trees(cloud, out=tmp_path, write_points=True, **QUICK)
    written = laspy.read(tmp_path / "points.laz")
    for name in ("intensity", "return_number", "number_of_returns"):
        assert len(np.unique(stored[name])) > 2
        np.testing.assert_array_equal(getattr(cloud, name), stored[name])
        np.testing.assert_array_equal(written[name], stored[name])


def test_a_cloud_cut_without_its_intensities_still_maps(savanna, tmp_path):
    cloud = canopy.read_points(savanna)
    names, west = ("x", "y", "z", "classification", "is_last", "withheld"), cloud.x < 677_450
    cut = replace(cloud, **{name: getattr(cloud, name)[west] for name in names})
    with pytest.warns(canopy.CanopyWarning, match="another length"):
        assert 0 < canopy.map_trees(cut, out=tmp_path, **QUICK).crowns["x"].max() < 677_450


def test_results_stay_their_own_after_a_change_of_folder(savanna_map, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(savanna_map, tmp_path / "here" / "out").parent)
    result = canopy.TreeMap("out")
    monkeypatch.chdir(tmp_path)
    assert result.crowns.to_wkb().equals(crowns_of(savanna_map).to_wkb())
