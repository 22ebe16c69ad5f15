"""The runs of format version 2 in tests/stored, mapped from a corner of the simulated conifers."""

import hashlib
import json
import os
import warnings
import zipfile

import geopandas
import laspy
import numpy as np
import pandas as pd
import pytest

import canopy
from tests.conftest import ROOT
from tests.mapping.surveys import assert_same_results, contents, raster_of

STORED = ROOT / "tests" / "stored"
TWO_TILES = {"tile_size_m": 30, "workers": 1}
LIDAR, IMAGE = {"points": "corner.laz"}, {"image": "corner.tif"}
INVENTORY = {"tiled": True, "understorey": True, "metrics": True}


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """The current folder, as the release would have left it here.

    Records name their inputs by path, which is stored as FOLDER. Some names are hashes of a text
    with such a path, and `digests.json` holds each text.
    """
    folder = tmp_path.resolve()
    with zipfile.ZipFile(STORED / "runs_v2.zip") as archive:
        archive.extractall(folder)
    for source in folder.glob("corner.*"):
        os.utime(source, (1_700_000_000, 1_700_000_000))
    records = [*folder.glob("*/run.json"), *folder.glob("*/.unfinished/state.json")]
    texts = json.loads((folder / "digests.json").read_text())
    changes = {"FOLDER/": json.dumps(f"{folder}{os.sep}")[1:-1]}
    for old, text in texts.items():
        moved = text.replace("FOLDER/", changes["FOLDER/"])
        changes[old] = hashlib.sha256(moved.encode()).hexdigest()[:20]
        for checkpoint in list(folder.glob(f"*/.unfinished/*/{old}.npz")):
            checkpoint.rename(checkpoint.with_stem(changes[old]))
    for record in records:
        text = record.read_text("utf-8")
        for old, new in changes.items():
            text = text.replace(old, new)
        record.write_text(text, "utf-8")
    monkeypatch.chdir(folder)
    return folder


def test_a_tiled_output_folder_opens_whole(runs):
    result = canopy.TreeMap("tiled")
    assert result.run["format_version"] == 2
    assert (len(result), len(result.understorey)) == (43, 4)
    for name in ("crowns", "treetops", "valley_crowns", "understorey"):
        files = sorted(runs.glob(f"tiled/{name}.parquet/*.parquet"))
        stored = pd.concat(map(geopandas.read_parquet, files), ignore_index=True)
        assert len(files) == 2
        assert getattr(result, name).to_wkb().equals(stored.to_wkb())
        assert getattr(result, name).crs == "EPSG:32610"
    assert set(np.unique(raster_of(result.folder, "crowns.vrt"))) == {0, *result.crowns["tree_id"]}
    chm = canopy.read_chm("tiled/chm.vrt")
    np.testing.assert_array_equal(chm.values, raster_of(runs / "finished", "chm.tif"))
    assert canopy.evaluate(result, result.crowns)["f1"] == 1
    assert canopy.map_stands(result)["trees"].sum() == 47
    assert canopy.write_report(result).exists()


@pytest.mark.parametrize(
    ("name", "asked"),
    [("finished", LIDAR), ("tiled", LIDAR | IMAGE | INVENTORY | TWO_TILES)],
)
def test_resuming_a_finished_run_leaves_it(name, asked, runs):
    before = contents(runs / name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*finished by an earlier Canopy")
        canopy.map_trees(out=name, resume=True, **asked)
    assert contents(runs / name) == before
    with pytest.raises(canopy.InputError, match="have changed since"):
        canopy.map_trees(out=name, resume=True, min_height_m=5, **asked)
    with pytest.raises(canopy.InputError, match="have changed since"):
        canopy.map_trees(out=name, resume=True, settings={"method": {"flips": 4}}, **asked)


@pytest.mark.parametrize(
    ("name", "inputs"), [("lidar", LIDAR), ("image", IMAGE), ("fused", LIDAR | IMAGE)]
)
def test_a_run_stopped_among_its_crowns_ends_as_a_new_one(name, inputs, runs):
    out = runs / f"stopped_{name}"
    assert len(list(out.glob(".unfinished/crowns/*.npz"))) == 1
    with pytest.raises(canopy.InputError, match="the setting min_height_m has changed"):
        canopy.map_trees(out=out, resume=True, min_height_m=5, **inputs, **TWO_TILES)
    canopy.map_trees(out=out, resume=True, **inputs, **TWO_TILES)
    assert_same_results(out, canopy.map_trees(out="anew", **inputs, **TWO_TILES).folder)
    assert not (out / ".unfinished").exists()


def test_an_inventory_stopped_among_its_partitions_ends_as_a_new_one(runs):
    asked = LIDAR | INVENTORY | TWO_TILES | {"write_points": True}
    resumed = canopy.map_trees(out="stopped_inventory", resume=True, **asked)
    anew = canopy.map_trees(out="anew", **asked)
    for name in ("crowns", "understorey"):
        assert getattr(resumed, name).to_wkb().equals(getattr(anew, name).to_wkb())
    found, wanted = (laspy.read(each.folder / "points.laz").tree_id for each in (resumed, anew))
    np.testing.assert_array_equal(found, wanted)
    assert resumed.run["files"] == anew.run["files"]


def test_a_model_of_version_1_maps_the_trees_that_it_did(savanna, tmp_path):
    then = pd.read_csv(STORED / "model_v1_trees.csv")
    now = canopy.map_trees(savanna, model=STORED / "model_v1.onnx", out=tmp_path).crowns
    assert len(now) == len(then)
    # Processors round a network's sums differently, which may move a cell of an outline.
    tolerances = {"x": 0.001, "y": 0.001, "height_m": 0.01, "score": 0.002, "crown_area_m2": 0.5}
    for name, tolerance in tolerances.items():
        np.testing.assert_allclose(now[name], then[name], rtol=0, atol=tolerance, err_msg=name)
