"""What the report holds, without a browser."""

import base64
import gzip
import json
import re

import numpy as np
import pyogrio
import pytest

import canopy
from canopy.cli import main
from canopy.io.vector.layers import write_layer
from canopy.report import map_views
from canopy.report.census import Distribution
from canopy.report.map_views import spread_squares
from tests.report.folders import write_plantation


def packed_views(path):
    texts = re.findall(r'class="view"[^>]*>([^<]*)<', path.read_text("utf-8"))
    return [json.loads(gzip.decompress(base64.b64decode(text))) for text in texts]


def test_the_command_writes_once_unless_told_to_overwrite(tmp_path, capsys):
    folder = write_plantation(tmp_path / "out", 3)
    assert main(["report", str(folder)]) == 0
    first = (folder / "report.html").read_bytes()
    assert main(["report", str(folder)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert main(["report", str(folder), "--overwrite"]) == 0
    assert (folder / "report.html").read_bytes() == first
    assert b"plantation.laz" in first
    assert b"someone" not in first


def test_each_step_is_a_layer(savanna_map, tmp_path):
    result = canopy.map_trees(
        chm=savanna_map / "chm.tif", method="chen", write_steps=True, out=tmp_path
    )
    (tmp_path / "steps" / "window.tif").unlink()
    with pytest.warns(canopy.CanopyWarning, match=r"no longer holds window\.tif"):
        path = canopy.write_report(result)
    (view,) = packed_views(path)
    offered = set(re.findall(r'value="(step-\w+)"', path.read_text("utf-8")))
    assert {"step-cmm", "step-markers", "step-distance"} <= offered <= set(view)
    assert len({view[name]["source"] for name in offered}) == len(offered)


def test_a_wrong_folder_or_name_is_refused(tmp_path):
    with pytest.raises(canopy.InputError, match=r"has no run\.json"):
        canopy.write_report(tmp_path)
    folder = write_plantation(tmp_path / "out", 3)
    with pytest.raises(canopy.InputError, match=r"not the name of an \.html file"):
        canopy.write_report(folder, folder / "trees.gpkg", overwrite=True)


@pytest.mark.parametrize("name", ["trees.gpkg", "chm.tif", "crowns.tif", "run.json"])
def test_a_damaged_result_is_named(tmp_path, name):
    path = write_plantation(tmp_path / "out", 3) / name
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(canopy.InputError, match=name):
        canopy.write_report(path.parent)
    assert not path.with_name("report.html").exists()


def test_an_image_that_has_moved_is_left_out_aloud(tmp_path):
    folder = write_plantation(tmp_path / "out", 3, image=tmp_path / "gone.tif")
    with pytest.warns(canopy.CanopyWarning, match=r"not shown: .*gone\.tif"):
        path = canopy.write_report(folder)
    assert set(packed_views(path)[0]) == {"crowns", "valley_crowns", "chm"}
    assert "The image is not shown" in path.read_text("utf-8")


def test_predicted_species_are_shown_only_if_they_are_of_these_crowns(tmp_path):
    folder = write_plantation(tmp_path / "out", 3)
    named = pyogrio.read_dataframe(folder / "trees.gpkg").assign(species="Abies")
    write_layer(folder / "species.gpkg", named, "crowns")
    assert "<td>Abies</td><td>9</td>" in canopy.write_report(folder).read_text("utf-8")
    for other in (named[:5], named.assign(x=named.x + 1), named.assign(crown_area_m2=9.0)):
        write_layer(folder / "species.gpkg", other, "crowns")
        with pytest.warns(canopy.CanopyWarning, match="other crowns"):
            assert "Abies" not in canopy.write_report(folder, overwrite=True).read_text("utf-8")


def test_windows_stop_at_the_budget_and_show_no_tree_twice(tmp_path, monkeypatch):
    folder = write_plantation(tmp_path / "out", 100)
    monkeypatch.setattr(map_views, "MOST_BYTES", 35_000)
    path = canopy.write_report(folder)
    overview, *windows = packed_views(path)
    ids = [one for window in windows for one in dict(window["crowns"]["columns"])["tree_id"]]
    assert set(overview) == {"chm"}
    assert len(windows) > 1
    assert len(set(ids)) == len(ids) < 10_000
    assert path.stat().st_size < 35_000 + 60_000
    assert "<b>10,000</b> trees" in path.read_text("utf-8")


def test_plots_far_apart_get_a_window_each(tmp_path):
    folder = write_plantation(tmp_path / "out", 120)
    crowns = pyogrio.read_dataframe(folder / "trees.gpkg")
    write_layer(folder / "trees.gpkg", crowns.iloc[[0, 1, -1]], "crowns")
    _, *windows = packed_views(canopy.write_report(folder))
    assert [dict(one["crowns"]["columns"])["tree_id"] for one in windows] == [[1, 2], [14_400]]


def test_windows_spread_out_and_slivers_come_last():
    trees_in = {(0, 0): 10, (1, 0): 12, (2, 0): 9, (5, 0): 10, (9, 0): 1}
    assert [col for col, _ in spread_squares(trees_in, may_touch=True)] == [1, 5, 0, 2, 9]
    assert [col for col, _ in spread_squares(trees_in, may_touch=False)] == [1, 5, 9]


def test_bars_and_quantiles_agree_with_numpy():
    sizes_m = np.random.default_rng(0).gamma(6, 2, 5001).round(2)
    sizes = Distribution()
    for batch in (sizes_m[:100], np.array([np.nan]), sizes_m[100:].astype(np.float32)):
        sizes.add(batch)
    bars = sizes.bars()
    edges = [0, *(bar.to_m for bar in bars)]
    assert [bar.trees for bar in bars] == np.histogram(sizes_m, edges)[0].tolist()
    assert (sizes.quantile_m(0.5), sizes.quantile_m(1)) == (np.median(sizes_m), sizes_m.max())
