"""What an output folder holds."""

import json

import geopandas
import laspy
import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.features
import shapely
from PIL import Image

import canopy
from canopy.core.grid import Grid
from tests.io.validators import assert_valid
from tests.mapping.surveys import assert_no_overlap, crowns_of, raster_of

COLUMNS = [
    "tree_id",
    "x",
    "y",
    "height_m",
    "ground_elevation",
    "crown_area_m2",
    "crown_diameter_m",
    "on_edge",
]


def test_a_lidar_run_leaves_these_files_and_nothing_else(savanna_map):
    assert {path.name for path in savanna_map.iterdir()} == {
        "trees.gpkg",
        "dem.tif",
        "chm.tif",
        "crowns.tif",
        "quality.tif",
        "quicklook.png",
        "run.json",
    }
    assert np.asarray(Image.open(savanna_map / "quicklook.png").convert("RGB")).std() > 10


def test_each_tree_is_one_valid_multipolygon_with_its_top_inside(savanna_map):
    crowns, tops = crowns_of(savanna_map), crowns_of(savanna_map, "treetops")
    assert list(crowns.columns[: len(COLUMNS)]) == COLUMNS
    assert crowns.crs.to_epsg() == tops.crs.to_epsg() == 32610
    assert crowns["tree_id"].tolist() == tops["tree_id"].tolist() == [*range(1, len(crowns) + 1)]
    assert (crowns.geom_type == "MultiPolygon").all()
    assert crowns.is_valid.all()
    assert crowns.contains(tops).all()
    np.testing.assert_allclose(shapely.get_coordinates(tops.geometry), crowns[["x", "y"]])
    np.testing.assert_allclose(crowns.area, crowns["crown_area_m2"])
    assert_no_overlap(crowns)


def test_the_rasters_agree_with_the_layer(savanna_map):
    crowns = crowns_of(savanna_map)
    with rasterio.open(savanna_map / "crowns.tif") as raster:
        ids = raster.read(1)
        shapes = zip(crowns.geometry, crowns["tree_id"], strict=True)
        burnt = rasterio.features.rasterize(shapes, ids.shape, transform=raster.transform)
        tops = rasterio.transform.rowcol(raster.transform, crowns["x"], crowns["y"])
    np.testing.assert_array_equal(ids, burnt)
    chm, dem = raster_of(savanna_map, "chm.tif"), raster_of(savanna_map, "dem.tif")
    highest = [chm[ids == tree].max() for tree in crowns["tree_id"]]
    # On a slope the true top is not the crown's highest cell of the CHM.
    assert (
        np.isclose(crowns["height_m"], highest) | np.isclose(crowns["height_m"], chm[tops])
    ).all()
    np.testing.assert_allclose(crowns["ground_elevation"], dem[tops], atol=0.006)


@pytest.mark.parametrize("name", ["dem.tif", "chm.tif", "crowns.tif"])
def test_rasters_are_tiled_compressed_and_snapped(name, savanna_map):
    with rasterio.open(savanna_map / name) as raster:
        assert raster.profile["tiled"]
        assert raster.compression is not None
        edges = np.array(raster.bounds) / raster.res[0]
    np.testing.assert_allclose(edges, edges.round(), rtol=0, atol=1e-6)


def test_heights_are_those_of_the_simulated_trees(savanna_map, sample_data):
    truth = geopandas.read_file(sample_data / "savanna_trees.gpkg").query("visible")
    paired = truth.sjoin(crowns_of(savanna_map, "treetops"), predicate="contains")
    errors_m = paired["height_m_right"] - paired["height_m_left"]
    assert len(paired) > 0.7 * len(truth)
    assert errors_m.abs().median() < 0.4


def test_the_record_holds_what_was_given_and_chosen(savanna, savanna_map):
    run = json.loads((savanna_map / "run.json").read_text(encoding="utf-8"))
    assert (run["format_version"], run["canopy_version"]) == (1, canopy.__version__)
    assert run["inputs"]["points"] == [str(savanna)]
    assert run["tree_count"] == len(crowns_of(savanna_map))
    assert run["settings"]["resolution_m"] == "auto"
    assert 0.2 <= run["chosen"]["resolution_m"] <= 1
    assert run["chosen"]["lidar"]["ground"] == "filter"
    assert run["warnings"] == []
    assert run["timings_s"].keys() >= {"read", "heights", "crowns", "write", "total"}


def test_an_image_gives_band_means_null_heights_and_valley_crowns(sample_data, tmp_path):
    result = canopy.map_trees(image=sample_data / "conifer_cir.tif", out=tmp_path)
    layers = set(pyogrio.list_layers(tmp_path / "trees.gpkg")[:, 0])
    assert layers >= {"crowns", "treetops", "valley_crowns"}
    assert not (tmp_path / "chm.tif").exists()
    for crowns in (result.crowns, result.valley_crowns):
        assert len(crowns) > 50
        assert crowns["height_m"].isna().all()
        assert (crowns["mean_nir"] > crowns["mean_red"]).mean() > 0.9


def test_a_fused_run_gives_heights_and_spectra(savanna, sample_data, tmp_path):
    result = canopy.map_trees(savanna, image=sample_data / "savanna_cir.tif", out=tmp_path)
    assert result.run["chosen"]["method"]["name"] == "fused"
    for crowns in (result.crowns, result.valley_crowns):
        assert len(crowns) > 20
        assert (crowns["height_m"] >= 2).all()
        assert crowns["mean_nir"].notna().all()


def test_written_points_carry_their_tree_and_height(savanna, savanna_cloud, tmp_path):
    result = canopy.map_trees(savanna, out=tmp_path, write_points=True)
    cloud = laspy.read(tmp_path / "points.laz")
    np.testing.assert_array_equal(cloud.xyz, savanna_cloud.xyz)
    ids, above_m = np.asarray(cloud.tree_id), np.asarray(cloud.height_above_ground)
    assert set(ids) == {0, *result.crowns["tree_id"]}
    assert above_m[ids > 0].min() >= 2
    assert abs(np.median(above_m[ids == 0])) < 0.1
    highest_m = [above_m[ids == tree].max() for tree in result.crowns["tree_id"]]
    assert np.median(np.abs(highest_m - result.crowns["height_m"])) < 0.1


def test_the_canopy_between_outlines_is_labelled_alike_in_any_tiles(sample_data, tmp_path):
    def labelled(name, **asked):
        source = sample_data / "conifer.laz"
        canopy.map_trees(source, out=tmp_path / name, write_points=True, workers=1, **asked)
        return laspy.read(tmp_path / name / "points.laz")

    cloud = labelled("whole")
    assert (cloud.tree_id[cloud.height_above_ground > 10] > 0).mean() > 0.95
    np.testing.assert_array_equal(labelled("tiles", tile_size_m=55).tree_id, cloud.tree_id)

    # The trees of a part take nothing from their neighbours outside it.
    west, south = cloud.header.mins[:2]
    part = labelled("part", bounds=(west + 30, south + 30, west + 70, south + 70))
    trees, whole = (crowns_of(tmp_path / name)[["x", "y", "tree_id"]] for name in ("part", "whole"))
    pairs = trees.merge(whole, on=["x", "y"], suffixes=("", "_whole"))
    renumbered = np.zeros(len(whole) + 1, int)
    renumbered[pairs["tree_id_whole"]] = pairs["tree_id"]
    assert 10 < len(pairs) == len(trees)
    np.testing.assert_array_equal(part.tree_id, renumbered[cloud.tree_id])


def test_no_point_of_excluded_land_has_a_tree(savanna, savanna_map, tmp_path):
    road = shapely.box(677_440, 4_255_400, 677_460, 4_255_700)
    geopandas.GeoSeries([road], crs=crowns_of(savanna_map).crs).to_file(tmp_path / "road.gpkg")
    canopy.map_trees(savanna, out=tmp_path, exclude=tmp_path / "road.gpkg", write_points=True)
    cloud = laspy.read(tmp_path / "points.laz")
    is_on_road = shapely.contains_xy(road, cloud.x, cloud.y)
    assert (cloud.height_above_ground[is_on_road] > 5).sum() > 1000
    assert not cloud.tree_id[is_on_road].any()


def test_many_files_give_a_point_file_each(quarters, savanna_cloud, tmp_path):
    canopy.map_trees(quarters, out=tmp_path / "out", write_points=True)
    written = sorted((tmp_path / "out" / "points").iterdir())
    assert [path.name for path in written] == sorted(path.name for path in quarters.iterdir())
    assert sum(len(laspy.read(path)) for path in written) == len(savanna_cloud)


def test_results_plot_in_map_coordinates(savanna_map):
    from matplotlib.figure import Figure

    result = canopy.TreeMap(savanna_map)
    axes = result.plot(Figure().subplots())
    assert len(axes.images) == 1
    assert axes.get_xlim()[0] < result.crowns["x"].min() < axes.get_xlim()[0] + 20


@pytest.mark.parametrize("name", ["trees.gpkg", "crowns.tif", "chm.tif", "dem.tif"])
def test_gdals_validators_pass_the_results(savanna_map, name):
    assert_valid(savanna_map / name)


def test_an_unused_image_does_not_hide_the_edge_of_the_heights(sample_data):
    rows, cols = np.mgrid[:60, :60]
    cone = np.maximum(12 - np.hypot(rows - 30, cols - 30), 0).astype(np.float32)
    cone[:, 34:] = np.nan
    image = canopy.read_image(sample_data / "conifer_cir.tif")
    grid = Grid.covering(image.grid.bounds, 0.5, image.grid.frame).window(20, 20, 60, 60)
    crowns = canopy.find_crowns(canopy.Raster(cone, grid), image=image, method="adaptive")
    assert crowns["on_edge"].tolist() == [True]
