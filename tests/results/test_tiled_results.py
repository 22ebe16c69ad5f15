"""Tiled results hold what the single files hold, and every command opens them."""

import shutil

import geopandas
import numpy as np
import pandas
import pytest
import rasterio

import canopy
from canopy.cli import main
from canopy.results import reader
from canopy.results.reader import result_layers
from tests.io.validators import assert_valid
from tests.mapping.surveys import crowns_of, write_points


@pytest.fixture(scope="module")
def tiled(savanna, tmp_path_factory):
    out = tmp_path_factory.mktemp("tiled")
    flags = ["--tiled", "--tile-size", "70", "--format", "csv", "--format", "parquet"]
    assert main(["crowns", str(savanna), "-o", str(out), *flags]) == 0
    return out


def by_id(trees):
    return trees.sort_values("tree_id", ignore_index=True)


@pytest.mark.parametrize("layer", ["crowns", "treetops"])
def test_the_trees_are_those_of_the_geopackage(layer, tiled, savanna_map):
    found, wanted = getattr(canopy.TreeMap(tiled), layer), crowns_of(savanna_map, layer)
    assert by_id(found).to_wkb().equals(wanted.to_wkb())
    assert found.crs == wanted.crs
    assert len(list((tiled / f"{layer}.parquet").glob("*.parquet"))) > 2


@pytest.mark.parametrize("name", ["chm", "dem", "crowns"])
def test_a_vrt_shows_the_single_raster(name, tiled, savanna_map):
    with rasterio.open(tiled / f"{name}.vrt") as a, rasterio.open(savanna_map / f"{name}.tif") as b:
        np.testing.assert_array_equal(a.read(masked=True).mask, b.read(masked=True).mask)
        np.testing.assert_array_equal(a.read(), b.read(), strict=True)
        assert (a.transform, a.crs, a.units) == (b.transform, b.crs, b.units)
    assert_valid(min((tiled / f"{name}_tiles").iterdir()))


def test_a_box_picks_the_same_rows_in_batches_of_one_size(tiled, savanna_map, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_ROWS", 4)
    crowns, layer = crowns_of(savanna_map), result_layers(tiled)["crowns"]
    box = (677_430.1, 4_255_530.1, 677_490.1, 4_255_590.1)
    wanted = sorted(crowns["tree_id"][~crowns.envelope.clip_by_rect(*box).is_empty])
    assert 4 < len(wanted) < len(crowns)
    assert sorted(layer.read(box)["tree_id"].to_pylist()) == wanted
    assert sorted(geopandas.read_parquet(layer.path, bbox=box)["tree_id"]) == wanted
    assert {len(batch) for batch in list(layer.batches())[:-1]} == {4}


def test_a_window_and_its_batches_hold_the_same_trees_tiled_or_not(tiled, savanna_map, monkeypatch):
    monkeypatch.setattr(reader, "BATCH_ROWS", 4)
    crowns, asked = crowns_of(savanna_map), {"columns": ["tree_id", "height_m"]}
    # It cuts the corner of one crown's bounding box, and misses the crown.
    west, south = crowns.geometry[(crowns["x"] + crowns["y"]).argmax()].bounds[:2]
    asked["bounds"] = box = (west - 45, south - 45, west + 0.1, south + 0.1)
    wanted = by_id(crowns.cx[box[0] : box[2], box[1] : box[3]])[[*asked["columns"], "geometry"]]
    assert 4 < len(wanted) < len(crowns.envelope.cx[box[0] : box[2], box[1] : box[3]])
    for result in map(canopy.TreeMap, (tiled, savanna_map)):
        batches = list(result.batches(**asked))
        assert max(map(len, batches)) == 4
        for found in (result.read(**asked), pandas.concat(batches)):
            assert by_id(found).to_wkb().equals(wanted.to_wkb())
            assert found.crs == crowns.crs
        assert list(result.read("treetops", bounds=(0, 0, 1, 1))) == list(crowns)
        assert len(result.read(columns=[]).geometry) == len(crowns)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ({"layer": "crown"}, "no layer 'crown'"),
        ({"columns": ["height"]}, "no column 'height'"),
        ({"columns": "x"}, "list of names"),
        ({"bounds": (5, 0, 1, 1)}, "west, south"),
    ],
)
def test_a_part_that_cannot_be_read_is_named(asked, words, tiled):
    with pytest.raises(canopy.InputError, match=words):
        canopy.TreeMap(tiled).batches(**asked)


def test_later_commands_give_the_same_answers(tiled, savanna_map, sample_data, tmp_path):
    reference = sample_data / "savanna_trees.gpkg"
    scores = [canopy.evaluate(folder, reference) for folder in (tiled, savanna_map)]
    assert scores[0]["f1"] == scores[1]["f1"] > 0
    found = canopy.map_stands(tiled, out=tmp_path / "a").to_wkb()
    wanted = canopy.map_stands(savanna_map, out=tmp_path / "b").to_wkb()
    assert found.round(6).equals(wanted.round(6))
    page = canopy.write_report(tiled, tmp_path / "report.html").read_text()
    assert f"{len(canopy.TreeMap(tiled))}" in page
    assert len((tiled / "crowns.csv").read_text().splitlines()) == len(canopy.TreeMap(tiled)) + 1


@pytest.mark.parametrize("fault", ["missing", "doubled"])
def test_a_folder_with_other_files_than_the_run_wrote_is_refused(fault, tiled, tmp_path):
    copy = shutil.copytree(tiled, tmp_path / "copy")
    last = max((copy / "crowns.parquet").glob("*.parquet"))
    last.unlink() if fault == "missing" else shutil.copy(last, last.with_stem("copy"))
    for command in (canopy.map_stands, canopy.write_report, lambda f: canopy.evaluate(f, tiled)):
        with pytest.raises(canopy.InputError, match="missing, changed or not the run's"):
            command(copy)


def test_each_kind_of_results_replaces_the_other(savanna, tiled, savanna_map, tmp_path):
    copy = shutil.copytree(tiled, tmp_path / "copy")
    with pytest.raises(canopy.InputError, match="would replace the input"):
        canopy.map_trees(chm=copy / "chm.vrt", out=copy, overwrite=True)
    assert canopy.map_trees(savanna, out=copy, overwrite=True).run["format_version"] == 1
    assert {path.name for path in copy.iterdir()} == {path.name for path in savanna_map.iterdir()}
    both = canopy.map_trees(savanna, out=copy, overwrite=True, tiled=True, formats="gpkg")
    assert both.run["format_version"] == 2
    assert not (copy / "chm.tif").exists()
    assert len(crowns_of(copy)) == len(both.crowns)


def test_a_survey_without_trees_keeps_its_columns(savanna_cloud, tiled, tmp_path):
    bare = write_points(tmp_path / "bare.laz", savanna_cloud, savanna_cloud.x < 677_440)
    result = canopy.map_trees(bare, out=tmp_path / "out", tiled=True, min_height_m=90)
    assert result.crowns.empty
    assert list(result.crowns) == list(canopy.TreeMap(tiled).crowns)
    assert canopy.write_report(result).exists()


def test_tiles_whose_record_is_damaged_do_not_outlive_a_new_run(savanna, tiled, tmp_path):
    copy = shutil.copytree(tiled, tmp_path / "copy")
    (copy / "run.json").write_text("")
    result = canopy.map_trees(savanna, out=copy, overwrite=True, min_height_m=12)
    assert len(result.crowns) == len(result) < len(canopy.TreeMap(tiled))
    assert not any(copy.glob("*.vrt"))


def test_a_lost_understorey_is_missed(sample_data, tmp_path):
    result = canopy.map_trees(
        sample_data / "conifer.laz", out=tmp_path, tiled=True, understorey=True
    )
    shutil.rmtree(tmp_path / "understorey.parquet")
    with pytest.raises(canopy.InputError, match="lost its layer 'understorey'"):
        _ = result.understorey
    with pytest.warns(canopy.CanopyWarning, match="understorey is not counted"):
        canopy.map_stands(result)
