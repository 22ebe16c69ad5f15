"""What the report holds, without a browser."""

import base64
import gzip
import json
import re
import shutil

import numpy as np
import pyogrio
import pytest
import shapely
from geopandas import GeoDataFrame
from matplotlib import pyplot
from matplotlib.figure import Figure
from pandas import DataFrame
from PIL import Image

import canopy
from canopy.cli import main
from canopy.io.vector.layers import write_layer
from canopy.report import map_views
from canopy.report.map_views import spread_squares
from canopy.report.stand_tables import StandTables, stand_names
from canopy.report.tree_counts import Distribution
from tests.io.raster_files import NORTH, WEST
from tests.report.folders import write_plantation, write_stand


def packed_parts(path):
    texts = re.findall(r'class="view"[^>]*>([^<]*)<', path.read_text("utf-8"))
    return [json.loads(gzip.decompress(base64.b64decode(text))) for text in texts]


def layers_in(path):
    return {name for part in packed_parts(path) for name in part}


def tree_ids_in(path):
    crowns = [part["crowns"] for part in packed_parts(path) if "crowns" in part]
    return [one for packed in crowns for one in dict(packed["columns"])["tree_id"]]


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


def test_each_step_is_a_layer(farm, tmp_path):
    folder = shutil.copytree(farm.folder, tmp_path / "out")
    (folder / "steps" / "window.tif").unlink()
    with pytest.warns(canopy.CanopyWarning, match=r"no longer holds window\.tif"):
        path = canopy.write_report(folder)
    view = packed_parts(path)[-1]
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
    assert layers_in(path) == {"crowns", "valley_crowns", "chm"}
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


def test_species_shares_are_the_means_of_the_probabilities(tmp_path):
    folder = write_plantation(tmp_path / "out", 3)
    named = pyogrio.read_dataframe(folder / "trees.gpkg").assign(
        species=["red oak"] * 8 + ["shaded"], subclass=["normal"] * 8 + ["shaded"]
    )
    named[["species_probability", "probability_red_oak", "probability_elm"]] = 0.6, 0.6, 0.4
    write_layer(folder / "species.gpkg", named, "crowns")
    page = canopy.write_report(folder).read_text("utf-8").split('id="species"')[1]
    rows = re.findall("<td>(.*)</td><td>(.*)</td><td>(.*)</td>", page.split("</table>")[0])
    assert rows == [("red oak", "8", "60.0 %"), ("elm", "0", "40.0 %"), ("shaded", "1", "")]


def test_windows_stop_at_the_budget_and_show_no_tree_twice(tmp_path, monkeypatch):
    folder = write_plantation(tmp_path / "out", 100)
    monkeypatch.setattr(map_views, "MOST_BYTES", 35_000)
    path = canopy.write_report(folder)
    (overview, *windows), ids = packed_parts(path), tree_ids_in(path)
    assert set(overview) == {"chm"}
    assert len(windows) > 1
    assert len(set(ids)) == len(ids) < 10_000
    assert path.stat().st_size < 35_000 + 70_000
    assert "<b>10,000</b> trees" in path.read_text("utf-8")


def test_every_tree_is_shown_even_where_the_pictures_need_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(map_views, "_WHOLE_SIDE", 100)
    path = canopy.write_report(write_plantation(tmp_path / "out", 75))
    assert tree_ids_in(path) == [*range(1, 75 * 75 + 1)]
    assert "Window 2" in path.read_text("utf-8")


def test_plots_stay_whole_when_not_all_trees_fit(far_plots, tmp_path, monkeypatch):
    monkeypatch.setattr(map_views, "MOST_TREES", 1)
    parts = packed_parts(canopy.write_report(far_plots, tmp_path / "a.html"))
    assert [dict(part["crowns"]["columns"])["tree_id"] for part in parts] == [[1, 2], [3]]
    assert [part["chm"]["box"][2:] for part in parts] == [[40, 40], [40, 40]]


def test_the_quicklook_and_the_plot_show_each_plot(far_plots):
    sheet = np.asarray(Image.open(far_plots.folder / "quicklook.png").convert("RGB"))[40:-40]
    is_top = (sheet[..., 1] > 120) & (sheet[..., 2] < 170)
    assert all(half.sum() > 500 for half in np.array_split(is_top, 2, axis=1))
    figure = far_plots.plot().figure
    west, east, _ = figure.axes
    assert [west.get_title(), east.get_title()] == ["west", "east"]
    assert east.get_xlim() == (700_000, 700_040)
    assert [len(axes.collections[0].get_paths()) for axes in (west, east)] == [2, 1]
    pyplot.close(figure)
    shared = far_plots.plot(Figure().subplots())
    assert len(shared.images) == 2 and np.ptp(shared.get_xlim()) > 500_000


def test_the_map_of_errors_has_the_heights_behind_it(farm):
    pixels = np.asarray(Image.open(farm.folder / "accuracy.png").convert("RGB"), int)
    greys = pixels[np.ptp(pixels, axis=2) == 0][:, 0]
    assert ((greys > 10) & (greys < 45)).mean() > 0.2  # the open ground


def test_by_gives_each_owner_the_trees_of_their_paddocks(farm, tmp_path, capsys):
    command = ["report", str(farm.folder), "--by", "Owner", "-o", str(tmp_path / "pages")]
    assert main(command) == 0
    assert str(tmp_path / "pages") in capsys.readouterr().out
    names = {path.name for path in (tmp_path / "pages").iterdir()}
    assert names == {"index.html", "Ames.html", "Ames.gpkg", "Bo.html", "Bo.gpkg"}
    counted = pyogrio.read_dataframe(farm.folder / "stands.gpkg", layer="crowns")
    for owner, stands in ("Ames", [1, 3]), ("Bo", [2]):
        own = pyogrio.read_dataframe(tmp_path / "pages" / f"{owner}.gpkg", layer="crowns")
        wanted = farm.crowns[counted["stand_id"].isin(stands)].reset_index(drop=True)
        assert own.crs == wanted.crs and own.sort_values("tree_id", ignore_index=True).equals(
            wanted
        )
        assert tree_ids_in(tmp_path / "pages" / f"{owner}.html") == own["tree_id"].tolist()
    (tmp_path / "pages" / "index.html").unlink()
    assert main(command) == 2
    assert "Ames.html already exists" in capsys.readouterr().err


def test_by_tells_of_a_page_that_is_left_from_before(tmp_path):
    folder = write_plantation(tmp_path / "out", 2)
    write_stand(folder, paddock="Home")
    canopy.write_report(folder, by="paddock")
    (folder / "report_by_paddock" / "Sold.html").touch()
    with pytest.warns(canopy.CanopyWarning, match=r"also holds Sold\.html"):
        canopy.write_report(folder, by="paddock", overwrite=True)


def test_by_takes_a_column_of_the_crowns_and_any_name(tmp_path):
    names = ["../Oak", "ELM", "elm", "con", None]
    folder = write_plantation(tmp_path / "out", 3, species=names)
    with pytest.warns(canopy.CanopyWarning, match="trees with no species get no page"):
        canopy.write_report(folder, by="species")
    pages = {page.stem: tree_ids_in(page) for page in folder.glob("report_by_species/*.html")}
    assert pages == {"_._Oak": [1, 6], "ELM": [2, 7], "elm_2": [3, 8], "_con": [4, 9]}


def test_by_takes_stands_that_overlap_or_lie_off_the_map(tmp_path):
    folder = write_plantation(tmp_path / "out", 3)
    boxes = [shapely.box(WEST + x, NORTH - 10, WEST + x + 20, NORTH) for x in (0, 10, 900)]
    stands = GeoDataFrame({"stand_id": [1, 2, 3]}, geometry=boxes, crs=32611)
    write_layer(folder / "stands.gpkg", stands, "stands")
    canopy.write_report(folder, by="stand_id")
    pages = sorted(folder.glob("report_by_stand_id/*.html"))
    assert [tree_ids_in(page) for page in pages] == [[1, 2], [2, 3], []]


def test_by_refuses_a_wrong_column_or_too_many_pages(tmp_path):
    folder = write_plantation(tmp_path / "out", 40)
    write_stand(folder, paddock="Home")
    with pytest.raises(canopy.InputError, match=r"--by padock is no column.*'paddock'"):
        canopy.write_report(folder, by="padock")
    with pytest.raises(canopy.InputError, match="over 1,000 pages"):
        canopy.write_report(folder, by="tree_id")
    assert not [*folder.glob("report*")]


def test_the_terminal_shows_the_users_names_and_basal_area(farm, tmp_path, capsys):
    paddocks = pyogrio.read_dataframe(farm.folder / "stands.gpkg", layer="stands")
    paddocks[["paddock", "geometry"]].to_file(own := tmp_path / "own.gpkg")
    asked = ["--polygons", str(own), "--dbh", "jucker", "-o", str(tmp_path)]
    assert main(["stands", str(farm.folder), *asked]) == 0
    _, header, first, *_ = capsys.readouterr().out.splitlines()
    assert "Basal area" in header and first.startswith("  North ridge")
    assert f"{paddocks['basal_area_m2_per_ha'][0]:.1f} (" in first


def test_species_shares_have_plain_labels_and_the_users_columns_keep_theirs():
    row = {"stand_id": 4, "pct_slope": 12, "area_ha": 1.0, "basal_area_pct_Red_oak": 40.2}
    row |= {"basal_area_pct_Red_oak_low": 31.0, "basal_area_pct_Red_oak_high": 52.0}
    tables = StandTables(DataFrame([row]))
    (table,) = tables.each()
    assert (table.title, tables.note) == ("4", "")  # The main table has no range to explain.
    assert table.rows == [
        ["pct_slope", "12"],
        ["Area (ha)", "1.00"],
        ["Red oak (% of basal area)", "40 (31 to 52)"],
    ]


def test_stands_go_by_the_users_names_or_else_numbers():
    own = {"slope": [25, 35], "CPT_NO": [17, 4], "paddock": ["Home", None], "area_ha": [1, 2]}
    stands = DataFrame(own)
    assert stand_names(stands) == ["Home", "2"]
    assert stand_names(stands.drop(columns="paddock")) == ["17", "4"]
    assert stand_names(stands[["slope", "area_ha"]]) == ["1", "2"]


def test_windows_spread_out_and_slivers_come_last():
    trees_in = {(0, 0): 10, (1, 0): 12, (2, 0): 9, (5, 0): 10, (9, 0): 1}
    assert [col for col, _ in spread_squares(trees_in, may_touch=True)] == [1, 5, 0, 2, 9]
    assert [col for col, _ in spread_squares(trees_in, may_touch=False)] == [1, 5, 9]


def test_bars_and_quantiles_agree_with_numpy():
    sizes_m = np.random.default_rng(0).gamma(6, 2, 500).round(2)
    sizes = Distribution()
    for batch in (sizes_m[:100], np.array([np.nan]), sizes_m[100:].astype(np.float32)):
        sizes.add(batch)
    bars = sizes.bars()
    edges = [0, *(bar.to_m for bar in bars)]
    assert [bar.trees for bar in bars] == np.histogram(sizes_m, edges)[0].tolist()
    shares = [0, 0.25, 0.5, 0.9999, 1]
    assert [*map(sizes.quantile_m, shares)] == pytest.approx(np.quantile(sizes_m, shares), abs=1e-3)
