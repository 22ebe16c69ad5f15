"""Editing a result's crowns by hand, and working the rest out again."""

import shutil
import sqlite3
from contextlib import closing

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import canopy
from canopy.cli import main
from canopy.results import reader
from canopy.survey import workspace
from tests.mapping.surveys import contents, crowns_of, raster_of

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")


@pytest.fixture(scope="module")
def mapped(savanna, tmp_path_factory):
    root = tmp_path_factory.mktemp("edits")
    asked = {"metrics": True, "understorey": True, "formats": "csv", "workers": 1}
    return canopy.map_trees(shutil.copy(savanna, root), out=root / "out", **asked)


@pytest.fixture
def folder(mapped, tmp_path):
    return shutil.copytree(mapped.folder, tmp_path / "out")


def edited(crowns):
    """Without the last crown, with the largest cut in two as a GIS does it, and with notes."""
    crowns = crowns.iloc[:-1].assign(note=lambda rows: "tree " + rows["tree_id"].astype(str))
    row = crowns.area.idxmax()
    west, south, east, north = (whole := crowns.geometry[row]).bounds
    half = shapely.box(west, south, (west + east) / 2, north)
    halves = crowns.loc[[row, row]].set_geometry([whole & half, whole - half], crs=crowns.crs)
    return pd.concat([crowns.drop(index=row), halves], ignore_index=True)


def edit(folder):
    crowns = edited(crowns_of(folder))
    crowns.to_file(folder / "trees.gpkg", layer="crowns", promote_to_multi=True)
    return crowns


def assert_follows_the_edits(result, before):
    crowns, tops = (result.read(n).set_index("tree_id") for n in ("crowns", "treetops"))
    split_id, new_id = before["tree_id"][before.area.idxmax()], crowns.index.max()
    untouched = before.iloc[:-1].set_index("tree_id").drop(index=split_id)
    assert sorted(crowns.index) == sorted([*untouched.index, split_id, new_id])
    assert new_id > before["tree_id"].max()
    kept = ["x", "y", "height_m", "score", "geometry"]
    assert crowns.loc[untouched.index, kept].to_wkb().equals(untouched[kept].to_wkb())
    np.testing.assert_allclose(crowns["crown_area_m2"], crowns.area)
    assert crowns.contains(tops.geometry).all()
    assert crowns["note"][new_id] == tops["note"][new_id] == f"tree {split_id}"
    assert crowns["score"].isna().sum() == 2
    labels = raster_of(result.folder, next(result.folder.glob("crowns.[tv][ir][ft]")).name)
    assert set(np.unique(labels)) == {0, *crowns.index}
    return crowns, new_id


def test_edits_are_refused_until_they_are_refreshed(mapped, folder, capsys):
    edit(folder)
    mapped.treetops.head(2).to_file(folder / "trees.gpkg", layer="my notes")
    for command in "stands", "report":
        assert main([command, str(folder)]) == 2
        assert "Run `canopy refresh" in capsys.readouterr().err
    assert main(["refresh", str(folder), "--workers", "1"]) == 0
    result = canopy.TreeMap(folder)
    crowns, new_id = assert_follows_the_edits(result, mapped.crowns)
    assert crowns["biomass_kg"].notna().all() and crowns["point_count"][new_id] > 0
    assert len(pd.read_csv(folder / "crowns.csv")) == len(result) == len(crowns)
    assert not set(result.understorey["tree_id"]) & set(crowns.index)
    assert len(geopandas.read_file(folder / "trees.gpkg", layer="my notes")) == 2
    assert canopy.map_stands(folder)["trees"].sum() == len(result) + len(result.understorey)


def test_deleted_rows_and_attributes_need_no_refresh_but_a_new_shape_does(mapped, folder):
    crowns = mapped.crowns.iloc[1:].assign(height_m=9.0)
    crowns.to_file(folder / "trees.gpkg", layer="crowns")
    assert canopy.map_stands(folder)["trees"].sum() == len(crowns) + len(mapped.understorey)
    crowns.set_geometry(crowns.buffer(0.1)).to_file(folder / "trees.gpkg", layer="crowns")
    with pytest.raises(canopy.InputError, match="is not that of their outline"):
        canopy.evaluate(folder, mapped.crowns)


@pytest.mark.parametrize("journal", ["delete", "wal"])
def test_crowns_are_searched_for_edits_only_once_the_file_has_changed(folder, monkeypatch, journal):
    monkeypatch.setattr(reader, "_fault_of_edits", lambda *_: "they were searched")
    (folder / "trees.gpkg").touch()
    assert reader.result_layer(folder, "crowns").rows
    with closing(sqlite3.connect(folder / "trees.gpkg", isolation_level=None)) as database:
        database.execute(f"PRAGMA journal_mode = {journal}")
        database.execute("UPDATE gpkg_contents SET min_x = min_x - 0.5")  # of the same size
    with pytest.raises(canopy.InputError, match="they were searched"):
        reader.result_layer(folder, "crowns")


def test_without_its_inputs_a_folder_is_refreshed_from_its_own_chm(mapped, folder):
    record = folder / "run.json"
    record.write_text(record.read_text().replace("savanna.laz", "moved.laz"))
    edit(folder)
    before = contents(folder)
    with pytest.warns(canopy.CanopyWarning, match="not be renewed: ground_elevation, crown_base_m"):
        result = canopy.refresh(folder, workers=1)
    crowns, new_id = assert_follows_the_edits(result, mapped.crowns)
    assert crowns[["point_count", "ground_elevation"]].isna().sum().tolist() == [2, 2]
    assert crowns["dbh_cm"][new_id] > 0
    assert len(result.understorey) == len(mapped.understorey)
    assert all(contents(folder)[name] == before[name] for name in ("chm.tif", "dem.tif"))


@pytest.fixture
def from_chm(mapped, tmp_path):
    return lambda **more: canopy.map_trees(
        chm=mapped.folder / "chm.tif", out=tmp_path / "out", workers=1, **more
    )


def test_tiled_results_are_refreshed(from_chm):
    before = from_chm(tiled=True, tile_size_m=60)
    crowns = edited(old := before.crowns.sort_values("tree_id", ignore_index=True))
    for number, file in enumerate(sorted((before.folder / "crowns.parquet").glob("*.parquet"))):
        crowns.iloc[: len(crowns) * (number == 0)].to_parquet(file)
    with pytest.raises(canopy.InputError, match="canopy refresh"):
        canopy.map_stands(before.folder)
    assert_follows_the_edits(canopy.refresh(before.folder, workers=1), old)


def test_a_refresh_that_is_stopped_loses_no_edit(from_chm, monkeypatch):
    result = from_chm()
    folder, old = result.folder, result.crowns

    def edit_meanwhile(stage, done):
        if stage == "write" and done == 1:
            with closing(sqlite3.connect(folder / "trees.gpkg")) as file, file:
                file.execute("DELETE FROM crowns WHERE tree_id = 1")

    with pytest.raises(canopy.InputError, match="was edited during the refresh"):
        canopy.refresh(folder, progress=edit_meanwhile, workers=1)
    assert len(crowns_of(folder)) == len(old) - 1

    def in_use(*_):
        raise workspace.FileInUseError("trees.gpkg is open. Close it, and resume.")

    # The plan to swap the files in stays behind, as it does after a kill.
    with monkeypatch.context() as patch, pytest.raises(OSError, match="`canopy refresh` again"):
        patch.setattr(workspace, "_make_all", in_use)
        canopy.refresh(folder, workers=1)
    edit(folder)
    assert_follows_the_edits(canopy.refresh(folder, workers=1), old.iloc[1:])


def test_valley_crowns_are_matched_to_the_crowns_that_are_left(from_chm, sample_data):
    result = from_chm(image=sample_data / "savanna_cir.tif", method="silva")
    before, left = result.valley_crowns, result.crowns.iloc[::2]
    left.to_file(result.folder / "trees.gpkg", layer="crowns")
    after = canopy.refresh(result.folder, workers=1).valley_crowns
    assert after.geometry.geom_equals(before.geometry).all()
    assert set() < set(after["matched_tree_id"].dropna()) <= set(left["tree_id"])
