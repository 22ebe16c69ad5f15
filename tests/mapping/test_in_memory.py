"""The step functions give what the whole job gives."""

from dataclasses import replace
from inspect import signature
from unittest.mock import patch

import numpy as np
import pytest

import canopy
from canopy.cli import main
from canopy.detector import methods
from tests.mapping.surveys import crowns_of, share_identical, write_points


def assert_same_trees(crowns, expected):
    assert len(expected) > 20
    assert list(crowns.columns) == list(expected.columns)
    assert share_identical(crowns, expected) == 1
    numbers = expected.columns.drop("geometry")
    np.testing.assert_allclose(
        crowns[numbers].astype(float), expected[numbers].astype(float), atol=1e-3, rtol=0
    )


@pytest.fixture(scope="module")
def cloud(savanna):
    return canopy.read_points(savanna)


@pytest.fixture(scope="module")
def models(cloud):
    return canopy.height_models(cloud)


def test_the_steps_in_a_row_match_the_whole_job(models, savanna_map):
    crowns, expected = canopy.find_crowns(models.chm, dem=models.dem), crowns_of(savanna_map)
    assert list(crowns.columns) == list(expected.columns)
    assert crowns.crs == expected.crs
    assert share_identical(crowns, expected) == 1
    np.testing.assert_allclose(crowns["ground_elevation"], expected["ground_elevation"], atol=0.01)


@pytest.mark.parametrize("method", ["auto", "chen-2006"])
def test_a_cloud_gives_the_trees_of_the_command(method, cloud, savanna, tmp_path):
    assert main(["crowns", str(savanna), "--method", method, "-o", str(tmp_path), "--quiet"]) == 0
    assert_same_trees(canopy.find_crowns(cloud, method), crowns_of(tmp_path))


def test_both_drivers_fit_a_wide_cloud_to_the_same_samples(savanna_cloud, tmp_path):
    write_points(tmp_path / "survey" / "here.laz", savanna_cloud)
    write_points(tmp_path / "survey" / "there.laz", savanna_cloud, east_m=140, north_m=70)
    canopy.map_trees(tmp_path / "survey", out=tmp_path / "out", method="chen", workers=1)
    crowns = canopy.find_crowns(canopy.read_points(tmp_path / "survey"), "chen")
    assert_same_trees(crowns, crowns_of(tmp_path / "out"))


def test_a_misplaced_image_is_moved_onto_the_heights(sample_data):
    chm = canopy.height_models(canopy.read_points(sample_data / "conifer.laz")).chm
    image = canopy.read_image(sample_data / "conifer_cir.tif")
    cells = round(2.5 / image.grid.cell_m)
    misplaced = replace(image, grid=image.grid.window(0, cells, *image.grid.shape))
    true, moved, unmoved = (
        canopy.find_crowns(chm, "silva", image=each, align=align)["mean_nir"]
        for each, align in [(image, False), (misplaced, True), (misplaced, False)]
    )
    assert (moved - true).abs().mean() < (unmoved - true).abs().mean() / 4


def test_a_cloud_takes_no_dem(cloud, models):
    with pytest.raises(canopy.InputError, match="use map_trees"):
        canopy.find_crowns(cloud, dem=models.dem)


def test_ground_matches_the_command(cloud, savanna, tmp_path):
    counts = canopy.write_ground(savanna, out=tmp_path / "ground.laz")
    written = canopy.read_points(tmp_path / "ground.laz").classification == 2
    np.testing.assert_array_equal(canopy.find_ground(cloud), written)
    assert (counts.points, counts.ground) == (len(cloud), written.sum())


def test_crowns_grow_from_edited_treetops_in_any_crs(models):
    tops = canopy.find_treetops(models.chm, canopy.Chen()).nlargest(5, "height_m")
    crowns = canopy.find_crowns(models.chm, "silva", treetops=tops.to_crs(4326))
    assert len(crowns) == len(crowns.sjoin(tops, predicate="contains")) == 5


def test_an_image_alone_or_with_heights(models, sample_data):
    image = canopy.read_image(sample_data / "savanna_cir.tif")
    alone, fused = canopy.find_crowns(image=image), canopy.find_crowns(models.chm, image=image)
    assert min(len(alone), len(fused)) > 20
    assert alone["height_m"].isna().all()
    assert fused[["height_m", "mean_nir"]].notna().all(axis=None)


def test_a_written_raster_reads_back(models, tmp_path):
    canopy.write_raster(tmp_path / "chm.tif", models.chm)
    again = canopy.read_chm(tmp_path / "chm.tif")
    assert again.grid.bounds == models.chm.grid.bounds
    np.testing.assert_allclose(again.values, models.chm.values, atol=0.006)


def test_a_path_in_place_of_a_raster_is_refused():
    with pytest.raises(canopy.InputError, match="Give a CHM"):
        canopy.find_crowns("chm.tif")


def test_the_network_runs_once_on_a_survey_that_is_its_own_sample(sample_data, tmp_path):
    with patch.object(methods, "crown_maps", wraps=methods.crown_maps) as network:
        canopy.map_trees(image=sample_data / "savanna_cir.tif", out=tmp_path, workers=1)
    assert network.call_count == 1


def test_every_keyword_of_map_trees_reaches_the_request(tmp_path):
    keywords = {name: object() for name in signature(canopy.map_trees).parameters if name != "out"}
    with (
        patch("canopy.mapping.map_trees.Request", side_effect=LookupError) as request,
        pytest.raises(LookupError),
    ):
        canopy.map_trees(**keywords, out=tmp_path)
    assert request.call_args.kwargs == keywords
