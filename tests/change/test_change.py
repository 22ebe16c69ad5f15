import json
import re
import shutil
import sqlite3
import zipfile
from contextlib import closing
from datetime import date

import geopandas
import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely

import canopy
from canopy.change import fates, surveys
from canopy.change import folder as files
from canopy.change.growth import GrowthModel, density_correction_m
from canopy.cli import main
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.drawing import HEIGHT_COLOURS
from canopy.report import map_views
from tests.change import forests
from tests.change.forests import by_place, heights, mapped
from tests.conftest import ROOT
from tests.io.raster_files import NORTH, WEST, picture, save
from tests.report.test_browser import PIXEL, browser  # noqa: F401

pytestmark = pytest.mark.filterwarnings("error::canopy.CanopyWarning")

FATES = dict.fromkeys(range(forests.SIDE**2), "standing") | {
    forests.FELLED: "lost",
    forests.FILLED: "lost",
    forests.HALVED: "damaged",
    forests.BROKEN: "damaged",
    forests.PLANTED: "new",
    forests.UNSEEN: "unknown",
}
HALVES = geopandas.GeoDataFrame(
    {"fid_old": [8, 9], "name": ["=west", "007"]},
    geometry=[shapely.box(WEST + x, NORTH - 70, WEST + x + 30 + x / 3, NORTH) for x in (0, 30)],
    crs=32611,
)


@pytest.fixture(scope="module")
def dates(tmp_path_factory):
    root = tmp_path_factory.mktemp("dates")
    later = heights(True, shift_m=(1.5, -1))
    return mapped(root / "plot_2019", heights(False)), mapped(root / "plot_2023", later)


@pytest.fixture(scope="module")
def change(dates):
    return canopy.map_change(*dates, out=dates[0].with_name("change"), polygons=HALVES)


def edited(folder, copy, *statements):
    """A copy of a result, after SQL on its trees. The index's triggers need GDAL's functions."""
    shutil.copytree(folder, copy)
    with closing(sqlite3.connect(copy / "trees.gpkg")) as database, database:
        for (name,) in database.execute(
            "SELECT name FROM sqlite_master WHERE type='trigger'"
        ).fetchall():
            database.execute(f'DROP TRIGGER "{name}"')
        for statement in statements:
            database.execute(statement)
    return copy


def test_each_tree_has_its_fate_and_growth_once_the_shift_is_removed(change):
    assert change.record["shift_m"] == pytest.approx([-1.5, 1], abs=0.1)
    trees = by_place(change.trees)
    assert trees["status"].to_dict() == FATES
    standing = trees[trees["status"] == "standing"]
    grown_m = forests.GROWTH * forests.HEIGHTS_M[standing.index]
    np.testing.assert_allclose(standing["growth_m"], grown_m, atol=0.1)
    np.testing.assert_allclose(
        standing["height_after_m"] - standing["height_before_m"], standing["growth_m"]
    )
    np.testing.assert_allclose(standing["growth_m_per_year"], standing["growth_m"] / 4)
    assert standing["growth_error_m"].between(0.1, 0.4).all()
    assert trees["growth_m"].count() == len(standing)


def test_trees_keep_their_ids_and_name_their_later_selves(dates, change):
    before, after = (by_place(canopy.TreeMap(folder).crowns) for folder in dates)
    trees = by_place(change.trees)
    assert trees["tree_id"].tolist() == [*before["tree_id"], len(before) + 1]
    assert trees.geometry[:-1].geom_equals(before.geometry).all()
    seen = trees[trees["status"].isin(["standing", "new"])]
    assert seen["after_tree_id"].tolist() == after["tree_id"][seen.index].tolist()
    assert trees["after_tree_id"][[forests.FELLED, forests.FILLED]].isna().all()


def test_the_raster_and_the_gaps_show_the_change_on_the_earlier_grid(change):
    rise = canopy.read_chm(change.folder / "chm_after.tif").values - heights(False)
    with rasterio.open(change.folder / "height_change.tif") as stored:
        np.testing.assert_array_equal(stored.read(1), rise)
    np.testing.assert_allclose(
        rise[:-4, :-4], (heights(True) - heights(False))[:-4, :-4], atol=1e-4
    )
    places = shapely.points(forests.PLACES_M * (1, -1) + (WEST, NORTH))
    for tree, kind in (forests.FELLED, "opened"), (forests.PLANTED, "closed"):
        (gap,) = change.gaps[change.gaps.contains(places[tree])].itertuples()
        assert (gap.change, gap.area_m2) == (kind, pytest.approx(np.pi * 16, rel=0.1))


def test_the_polygons_add_up_to_the_whole(change):
    whole, halves = change.record["summary"], change.summary
    assert halves["name"].tolist() == ["=west", "007"]
    assert pd.read_csv(change.folder / "summary.csv")["name"][0] == "'=west"
    assert [whole[status] for status in files.STATUS_COLOURS] == [43, 2, 2, 1, 1]
    for name in (
        "lost",
        "new",
        "compared_ha",
        "biomass_lost_t",
        "gaps_opened_m2",
        "crown_area_gained_m2",
    ):
        assert halves[name].sum() == pytest.approx(whole[name], abs=0.002) and whole[name] > 0
    assert whole["lost_pct_per_year"] == pytest.approx(100 * (1 - (45 / 47) ** 0.25), abs=0.001)
    by_height = pd.read_csv(change.folder / "loss_by_height.csv")
    assert by_height.groupby("stand_id")["lost"].sum().tolist() == [2, 0]
    assert set(by_height["height_m"]) == {"10 to 20", "20 to 30"}


def test_qgis_is_told_to_colour_by_status(change):
    with closing(sqlite3.connect(change.folder / "change.gpkg")) as database:
        styles = dict(database.execute("SELECT f_table_name, styleQML FROM layer_styles"))
    assert styles.keys() == {"trees", "gaps", "stands"}
    assert 'attr="status"' in styles["trees"] and "255,45,85,255" in styles["trees"]


def test_tiles_change_nothing(dates, change, tmp_path):
    tiled = canopy.map_change(*dates, out=tmp_path, polygons=HALVES, tile_size_m=33, workers=1)
    for layer in "trees", "gaps":
        assert getattr(tiled, layer).to_wkb().equals(getattr(change, layer).to_wkb())
    assert tiled.record == change.record
    assert (tmp_path / "quicklook.png").read_bytes() == (
        change.folder / "quicklook.png"
    ).read_bytes()


def test_a_tiled_survey_in_another_crs_with_coarser_cells_is_comparable(dates, tmp_path):
    feet = "+proj=tmerc +lon_0=-116.5 +datum=WGS84 +units=us-ft"
    after = mapped(tmp_path / "feet", heights(True, 1.0), 1.0, to_crs=feet, tiled=True)
    change = canopy.map_change(dates[0], after, out=tmp_path / "out")
    found = by_place(change.trees)["status"].to_dict()
    assert found | {forests.HALVED: "damaged"} == FATES
    assert "reprojected" in change.record["notes"][0]


def test_a_tree_that_the_first_map_missed_is_not_new(dates, tmp_path):
    before = edited(dates[0], tmp_path / "missed", "DELETE FROM crowns WHERE tree_id > 5")
    trees = canopy.map_change(before, dates[1], out=tmp_path / "out").trees
    assert trees["tree_id"][trees["status"] == "new"].tolist() == [49]  # No deleted tree's ID.


def test_a_users_own_biomass_column_changes_nothing(dates, change, tmp_path):
    add = "ALTER TABLE crowns ADD biomass_kg TEXT DEFAULT 'n/a'"
    before = edited(dates[0], tmp_path / "own", add)
    trees = canopy.map_change(before, dates[1], out=tmp_path / "out").trees
    assert trees.filter(like="biomass").equals(change.trees.filter(like="biomass"))


def test_a_small_area_is_told_what_its_figures_lack(dates, tmp_path):
    corner = shapely.Polygon([(WEST, NORTH), (WEST + 50, NORTH), (WEST, NORTH - 50)])
    before = mapped(tmp_path / "corner", heights(False), area=corner)
    with pytest.warns(canopy.CanopyWarning, match="Give the same area to --polygons"):
        notes = canopy.map_change(before, dates[1], out=tmp_path / "out").record["notes"]
    assert any("the plain rise" in note for note in notes)
    assert not any("corrected" in note for note in notes)


def fate_of(crown, before, after, noise=0.2):
    grid = canopy.raster_from_array(before, 0.5, west=WEST, north=NORTH).grid
    top = np.unravel_index([np.argmax(before * crown)], crown.shape)
    crowns = Crowns(Raster(crown.astype(np.int32), grid), Treetops(*top))
    cells = fates.crown_cells(crowns, before.astype(np.float32), after.astype(np.float32))
    return fates.statuses(fates.measure_loss(cells, 0.5), noise).item()


def test_a_place_that_is_filled_from_the_neighbours_is_lost_and_a_broken_top_is_not():
    away = np.hypot(*np.indices((21, 21)) - 10) / 6
    before = np.where(away < 1, 24 - 4 * away**2, 20)
    assert fate_of(away < 1, before, np.minimum(18 + 2 * away**2, 20)) == "lost"
    assert fate_of(away < 1, before, np.where(away < 0.9, 17, 20)) == "damaged"
    assert fate_of(away < 1, before, before - 6, noise=9) == "damaged"


def test_a_tiny_crown_is_lost_only_if_its_height_is_gone_from_nearby():
    before = np.pad([[8.0]], 5)
    assert fate_of(before > 0, before, np.roll(before, 1, axis=1)) == "standing"
    assert fate_of(before > 0, before, before * 0) == "lost"


def test_a_change_passes_its_ids_on_to_a_third_date(change, tmp_path):
    chm = heights(True) * 1.05
    chm[:20, :20], chm[20:40, 20:40] = 0, 0
    chm[:20, 80:100] = 0  # The first tree of the planted one's column.
    third = canopy.map_change(change, mapped(tmp_path / "plot_2025", chm), out=tmp_path / "out")
    first, second = by_place(change.trees), by_place(third.trees)
    assert second["tree_id"].equals(first["tree_id"][first["status"] != "lost"])
    assert set(second.index[second["status"] == "lost"]) == {0, 28}
    assert second["height_before_m"][forests.PLANTED] == first["height_after_m"][forests.PLANTED]
    assert (third.record["years"], third.record["last_tree_id"]) == (2, len(first))


def test_health_at_both_dates_tells_which_died_standing(dates, change, tmp_path):
    rows = change.trees.query("status == 'standing'")
    ids = rows["tree_id"][:1], rows["after_tree_id"][:2]
    add = "ALTER TABLE crowns ADD dead_probability REAL"
    before, after = (
        edited(
            folder,
            tmp_path / folder.name,
            add,
            f"UPDATE crowns SET dead_probability = tree_id IN ({','.join(map(str, dead))})",
        )
        for folder, dead in zip(dates, ids, strict=True)
    )
    trees = canopy.map_change(before, after, out=tmp_path / "out").trees
    assert trees["tree_id"][trees["died_standing"]].tolist() == [rows["tree_id"].iloc[1]]
    assert "died_standing" not in change.trees


def test_a_clear_cut_loses_every_tree_and_bare_land_has_only_new_ones(dates, tmp_path):
    bare = mapped(tmp_path / "bare", heights(False) * 0 + 0.1)
    for pair, status in ((dates[0], bare), "lost"), ((bare, dates[0]), "new"):
        with pytest.warns(canopy.CanopyWarning, match="no shift was removed|wrong order"):
            change = canopy.map_change(*pair, out=tmp_path / status)
        assert change.trees["status"].tolist() == [status] * 48


def test_the_command_says_what_it_did_and_keeps_earlier_results(dates, tmp_path, capsys):
    command = ["change", *map(str, dates), "--years", "2", "-o", str(tmp_path), "-q"]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert "2 lost, 1 new" in printed and "m west and" in printed
    assert {path.name for path in tmp_path.iterdir()} == set(files.FILES)
    assert json.loads((tmp_path / "change.json").read_text())["years"] == 2
    assert main(command) == 2 and "--overwrite" in capsys.readouterr().err


def test_what_cannot_be_compared_is_refused_with_its_cause(dates, change, tmp_path):
    before, after = dates
    elsewhere = mapped(tmp_path / "elsewhere", heights(True), west=WEST + 900)
    image = tmp_path / "image"
    save(tmp_path / "rgb.tif", picture())
    canopy.map_trees(image=tmp_path / "rgb.tif", out=image, method="smoothed")
    for pair, options, cause in [
        ((before, before / ".." / before.name), {}, "the same folder"),
        ((before, elsewhere), {}, "do not overlap"),
        ((after, before), {}, "wrong order: by the files' names"),
        ((image, after), {}, "an image alone"),
        ((before, change), {}, "only be the earlier date"),
        (dates, {"years": -2}, "--years is -2"),
        (dates, {"out": after, "overwrite": True}, "folder of their own"),
        ((change, after), {"out": change, "overwrite": True}, "would replace the input"),
    ]:
        with pytest.raises(canopy.InputError, match=cause):
            canopy.map_change(*pair, **{"out": tmp_path / "out"} | options)
    assert not (tmp_path / "out").exists()


def test_the_heights_show_a_wrong_order_a_leaf_off_flight_and_one_survey_twice(dates, tmp_path):
    holes = np.random.default_rng(0).random(heights(False).shape) < 0.5
    leafless = mapped(tmp_path / "winter", np.where(holes, np.float32(0.3), heights(False)))
    for pair, cause in [
        (dates[::-1], "wrong order"),
        ((dates[0], leafless), "winter. The map is doubtful: .*thinner in .*winter.* leaf-off"),
        ((dates[0], shutil.copytree(dates[0], tmp_path / "copy")), "the same heights"),
    ]:
        with pytest.warns(canopy.CanopyWarning):
            found = canopy.map_change(*pair, out=tmp_path / "out", years=1, overwrite=True)
        assert re.search(cause, " ".join(found.record["warnings"]))


def test_a_cloud_is_dated_by_its_gps_times_its_name_and_its_header(tmp_path):
    las = laspy.create(point_format=1)
    las.x, las.y, las.z = np.eye(3)
    las.header.creation_date = date(2022, 2, 3)
    for name, seconds, dates in [
        ("flight_20210607.laz", 307_000_000, {"GPS times": "2021-06-06", "names": "2021-06-07"}),
        ("tile_2012_2013.las", 400_000, {}),
    ]:
        las.gps_time = np.full(3, seconds)
        las.write(tmp_path / name)
        assert surveys._dates([tmp_path / name]) == dates | {"headers": "2022-02-03"}


@pytest.mark.parametrize("spread_m", [0, 1])
def test_growth_is_drawn_to_the_trend_only_as_far_as_trees_grow_alike(spread_m):
    random = np.random.default_rng(0)
    trees = pd.DataFrame({"mid_height_m": random.uniform(10, 40, 800), "rise_error_m": 0.4})
    true_m = 0.04 * trees["mid_height_m"] + random.normal(0, spread_m, 800)
    trees["top_rise_m"] = true_m + random.normal(-0.275, 0.7, 800)  # with a quarter of the pulses
    trees["crown_rise_m"] = true_m + random.normal(-0.5, 0.4, 800)
    trees["halves_differ_m"] = random.normal(0, 0.3, 800)
    growth_m, error_m = GrowthModel.fitted(trees, density_correction_m(4, 1)).estimate(trees)
    assert abs((growth_m - true_m).mean()) < 0.1
    assert (growth_m - true_m).std() < (0.4 if spread_m else 0.15)
    assert ((growth_m - true_m).abs() < 2 * error_m).mean() > 0.93


def test_a_crown_that_thinned_has_lost_no_more_height_than_its_top():
    model = GrowthModel((0, 0.5), (0, 0.5), 1, 1, correction_m=0, shared_error_m=0.1)
    trees = pd.DataFrame({"top_rise_m": [-1, -9, 12], "crown_rise_m": [-9, -9, 0.5]})
    growth_m, _ = model.estimate(trees.assign(mid_height_m=20, rise_error_m=0.01))
    np.testing.assert_allclose(growth_m, [-1, -9, 0.5], atol=0.01)


def test_a_change_folder_of_version_1_opens_and_serves_as_an_earlier_date(dates, tmp_path):
    with zipfile.ZipFile(ROOT / "tests" / "stored" / "change_v1.zip") as archive:
        archive.extractall(tmp_path / "stored")
    stored = canopy.ChangeMap(tmp_path / "stored")
    assert by_place(stored.trees)["status"].to_dict() == FATES
    assert canopy.write_report(stored).exists()
    third = mapped(tmp_path / "third", heights(True) * 1.05)
    assert (
        canopy.map_change(stored, third, out=tmp_path / "out").record["summary"]["standing"] == 46
    )


def test_the_report_swipes_between_the_dates_and_describes_a_tree(change, browser, tmp_path):  # noqa: F811
    page, faults = browser.new_page(offline=True), []
    page.on("pageerror", faults.append)
    page.goto(canopy.write_report(change, tmp_path / "report.html").as_uri())
    drawn, canvas = page.locator("#map[data-state=drawn]"), page.locator("canvas")
    drawn.wait_for()
    box = canvas.bounding_box()
    scale = 0.94 * box["height"] / 70
    x, y = (forests.PLACES_M[forests.FELLED] - 35) * scale + (box["width"] / 2, box["height"] / 2)
    tall = canvas.evaluate(PIXEL, [x, y])
    page.locator("#swipe b").drag_to(canvas, target_position={"x": 60, "y": 300})
    drawn.wait_for()
    assert canvas.evaluate(PIXEL, [x, y])[:3] == list(HEIGHT_COLOURS[0]) != tall[:3]
    canvas.click(position={"x": x, "y": y})
    assert "lost" in page.inner_text("#picked") and "=west" in page.inner_text("#stands")
    assert not faults


def test_the_report_of_a_large_survey_draws_the_trees_that_changed(change, tmp_path, monkeypatch):
    monkeypatch.setattr(map_views, "MOST_SAMPLED_TREES", 10)
    page = canopy.write_report(change, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "leaves out 44 trees" in page
