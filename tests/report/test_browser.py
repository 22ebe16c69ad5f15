"""The report in headless Chromium, with the network off."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pyogrio
import pytest
from pyproj import CRS
from rasterio import Affine

import canopy
from canopy.coordinates import US_FOOT_M
from canopy.core.grid import CrsAndUnits
from canopy.io.vector.layers import write_layer
from canopy.report import map_views
from tests.io.raster_files import NORTH, WEST, save
from tests.io.tree_tables import UTM
from tests.report.folders import MARKUP, write_plantation, write_stand

FEET = CrsAndUnits(
    CRS("+proj=utm +zone=11 +datum=WGS84 +units=us-ft").to_wkt(), US_FOOT_M, US_FOOT_M
)
PIXEL = """(canvas, [x, y]) => [...canvas.getContext("2d").getImageData(x, y, 1, 1).data]"""
COMMON_COLOURS = """(canvas) => {
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height - 40);
  const counts = new Map();
  for (const rgba of new Uint32Array(data.buffer)) counts.set(rgba, (counts.get(rgba) ?? 0) + 1);
  return [...counts].filter(([rgba, count]) => rgba >>> 24 == 255 && count > 100).map(([c]) => c);
}"""
NOTE_WORDS = """{
  const { prototype } = CanvasRenderingContext2D, { fillText } = prototype;
  window.words = [];
  prototype.fillText = function (...all) { words.push(all[0]); fillText.apply(this, all); };
}"""
SPILLS = """(parts) => parts.filter((part) => part.checkVisibility() && (
  part.scrollWidth > part.clientWidth + 1 || part.getBoundingClientRect().right > innerWidth + 1
)).map((part) => part.outerHTML.slice(0, 80))"""
# The last is the width of A4 within the page's margins.
DESKTOP, LAPTOP, PHONE, PAPER = (1280, 900), (1366, 650), (360, 640), (688, 1000)


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


class Report:
    def __init__(self, page, path):
        self.page, self.canvas = page, page.locator("#frame canvas")
        page.goto(path.as_uri())
        self.settle()

    def settle(self):
        self.page.locator("#map[data-state=drawn]").wait_for(state="attached")

    def at(self, east_m, south_m, side_m=30):
        """The pixel of a place, as the map first opens."""
        box = self.canvas.bounding_box()
        scale = 0.94 * min(box["width"], box["height"]) / side_m
        x, y = ((metres - side_m / 2) * scale for metres in (east_m, south_m))
        return {"x": box["width"] / 2 + x, "y": box["height"] / 2 + y}

    def click(self, *place):
        self.canvas.click(position=self.at(*place))
        return self.picked

    @property
    def picked(self):
        return self.text("#picked").removeprefix("\N{MULTIPLICATION SIGN} ")

    def colour(self, *place):
        self.settle()
        return self.canvas.evaluate(PIXEL, list(self.at(*place).values()))[:3]

    def colours(self):
        self.settle()
        return set(self.canvas.evaluate(COMMON_COLOURS))

    def text(self, selector):
        self.settle()
        return " ".join(self.page.inner_text(selector).split())

    def column(self, number):
        return self.page.locator(f"#trees td:nth-child({number})").all_inner_texts()

    def is_on_screen(self, selector):
        box, screen = self.page.locator(selector).first.bounding_box(), self.page.viewport_size
        return -1 <= box["y"] <= screen["height"] - box["height"] + 1

    def tags(self):
        """The words that the map draws on itself."""
        self.settle()  # A frame that is still due would add its words too.
        self.page.evaluate("words.length = 0")
        self.page.dispatch_event("#layers", "change")
        self.settle()
        return self.page.evaluate("words")


@pytest.fixture(scope="module")
def page(browser):
    page = browser.new_page(offline=True, has_touch=True)
    page.set_default_timeout(20_000)
    page.add_init_script(NOTE_WORDS)
    return page


@pytest.fixture
def show(page):
    faults = []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda said: said.type != "error" or faults.append(said.text),
        "request": lambda to: to.url.startswith(("file:", "data:")) or faults.append(to.url),
    }
    for event in listeners.items():
        page.on(*event)

    def show(source, screen=DESKTOP, media="screen"):
        page.goto("about:blank")
        page.set_viewport_size(dict(zip(("width", "height"), screen, strict=True)))
        page.emulate_media(media=media)
        is_page = Path(source).suffix == ".html"
        return Report(page, source if is_page else canopy.write_report(source, overwrite=True))

    yield show
    for event in listeners.items():
        page.remove_listener(*event)
    assert faults == []


@pytest.fixture(scope="module")
def farm_page(farm, tmp_path_factory):
    return canopy.write_report(farm, tmp_path_factory.mktemp("pages") / "farm.html", by="paddock")


@pytest.fixture(scope="module")
def orchard(tmp_path_factory):
    """Nine trees of two species, in one stand."""
    folder = write_plantation(tmp_path_factory.mktemp("orchard") / "out", 3, species=["Oak", "Elm"])
    write_stand(folder, name="Home wood")
    return canopy.write_report(folder)


@pytest.mark.parametrize("frame", [UTM, FEET, CrsAndUnits()], ids=["metres", "feet", "no CRS"])
def test_a_click_gives_the_tree_that_stands_there(tmp_path, show, frame):
    report = show(write_plantation(tmp_path / "out", 3, frame))
    assert report.click(25, 5).startswith("Tree 3 Height (m) 7 Crown diameter (m) 6.77")
    assert report.click(7.5, 27.5).startswith("Tree 7 Height (m) 11 ")
    assert "Click a tree" in report.click(10, 10)
    assert report.colour(15, 15) == [230, 57, 70]  # the treetop's dot
    assert report.text("#headline").startswith("9 trees 9.0 m median height 13.0 m tallest")
    bars = report.page.locator("#heights rect").all()
    assert sum(int(bar.get_attribute("data-trees")) for bar in bars) == 9


def test_dragging_pans_and_the_wheel_zooms_about_the_pointer(tmp_path, show):
    report = show(write_plantation(tmp_path / "out", 3))
    mouse, box = report.page.mouse, report.canvas.bounding_box()

    def point_at(*place):
        mouse.move(*(box[axis] + pixels for axis, pixels in report.at(*place).items()))

    point_at(5, 5)
    mouse.down()
    point_at(15, 15)
    mouse.up()
    assert "Click a tree" in report.text("#picked")
    assert report.click(15, 15).startswith("Tree 1 ")
    report.page.click("#zoom-all")
    assert report.tags() == ["5 m"]
    point_at(25, 25)
    mouse.wheel(0, -600)
    report.page.locator("#map[data-scale='1 m']").wait_for()
    assert report.click(18, 18).startswith("Tree 9 ")


def test_layers_switch_on_and_off(tmp_path, show):
    blue = np.broadcast_to(np.uint8([20, 20, 200])[:, None, None], (3, 30, 30))
    image = save(tmp_path / "blue.tif", blue, Affine(1, 0, WEST, 0, -1, NORTH))
    report = show(write_plantation(tmp_path / "out", 3, image=image))
    assert report.colour(10, 10) == pytest.approx([0, 0, 255], abs=5)
    report.page.check("[value=chm]")
    assert report.colour(10, 10) == [22, 26, 48]
    outlined = report.colour(2, 5)
    report.page.uncheck("[name=crowns]")
    assert report.colour(2, 5)[0] < outlined[0] - 50
    report.page.check("[name=valley_crowns]")
    assert report.click(15, 15).startswith("Valley crown 5 ")
    assert report.page.is_hidden("[name=stands]")


def test_users_text_stays_text(tmp_path, show):
    names = [MARKUP, "__proto__"]
    folder = write_plantation(tmp_path / "a&amp;'b", 3, species=names, warnings=[MARKUP])
    write_stand(folder, **{"<i>owner</i>": MARKUP})
    report = show(folder)
    for place in ("#species", "#stands", "#warnings", "#trees", "#colour-key"):
        assert MARKUP in report.text(place)
    assert f"Species {MARKUP}" in report.click(5, 5)
    assert report.click(10, 10) == f"{MARKUP} <i>owner</i> {MARKUP}"
    assert report.page.title().startswith("a&amp;'b")
    assert report.page.locator("img, td i:not([style])").count() == 0


def test_no_trees_still_give_a_map(tmp_path, show):
    report = show(write_plantation(tmp_path / "out", 0))
    assert report.text("#headline") == "0 trees"
    assert report.colour(15, 15) == [22, 26, 48]


def test_a_large_survey_shows_trees_in_its_windows(tmp_path, show, monkeypatch):
    monkeypatch.setattr(map_views, "MOST_TREES", 2000)
    monkeypatch.setattr(map_views, "MOST_SAMPLED_TREES", 2000)
    monkeypatch.setattr(map_views, "_OVERVIEW_SIDE", 300)
    report = show(write_plantation(tmp_path / "out", 150))
    assert "of the 22,500 trees" in report.text("#sampled")
    assert len(report.colours()) > 5
    report.page.select_option("#go-to", index=1)
    report.page.click("#zoom-out")
    assert "only the numbered places have a picture" in report.text("#notice")
    assert report.colour(0.5, 0.5) == report.colour(29.5, 0.5) == [0, 0, 0]  # nothing is drawn
    report.page.select_option("#go-to", index=2)
    report.page.click("#zoom-in")
    tree = next(text for step in (0, 0.4) if "Tree" in (text := report.click(15 + step, 15 + step)))
    number, height = (int(tree.split()[word]) for word in (1, 4))
    assert height == 5 + (number - 1) % 20


@pytest.mark.parametrize(
    ("screen", "media"), [(LAPTOP, "screen"), (PHONE, "screen"), (PAPER, "print")]
)
def test_stands_are_whole_at_every_width_and_on_paper(farm, farm_page, show, screen, media):
    report = show(farm_page, screen, media)
    stand = pyogrio.read_dataframe(farm.folder / "stands.gpkg", layer="stands").iloc[0]
    low, high = stand.biomass_t_per_ha_low, stand.biomass_t_per_ha_high
    text = report.text("#stands")
    assert f"{stand.biomass_t_per_ha:.1f} ({low:.1f} to {high:.1f})" in text
    assert "leave out missed trees" in text and "Top height" not in text
    headings = report.page.locator("#stands th").all_text_contents()
    assert headings[:4] == ["Stand", "Area (ha)", "Trees", "Of them understorey"]
    assert headings[-2:] == ["Basal area (m²/ha)", "Biomass (t/ha)"] and len(headings) < 10
    report.page.locator("details").evaluate_all("(all) => all.forEach((one) => one.open = true)")
    assert f"Top height (m) {stand.top_height_m:.1f}" in report.text("#stands")
    assert report.page.locator("html, #stands .scroll, #scores .scroll").evaluate_all(SPILLS) == []
    assert {"North ridge", "Creek #2", "Back/40"} <= set(report.tags())


def test_the_page_prints_on_a4_without_its_controls(farm_page, show):
    report = show(farm_page, media="print")
    sizes = re.findall(
        rb"/MediaBox \[0 0 (\d+)\S* (\d+)", report.page.pdf(prefer_css_page_size=True)
    )
    assert np.array(sizes, int) == pytest.approx(np.tile([595, 842], (len(sizes), 1)), abs=1.5)
    assert 2 <= len(sizes) <= 4
    assert report.canvas.is_visible() and not report.page.locator("button:visible").count()


def test_the_verdict_and_the_accuracy_open_in_plain_words(farm, farm_page, show):
    report = show(farm_page, LAPTOP)
    assert report.text("#verdict").startswith("This map is fair. Use it with care")
    assert report.is_on_screen("#verdict")
    scores = json.loads((farm.folder / "accuracy.json").read_text("utf-8"))
    words, details = report.text("#accuracy").split("The scores against")
    assert f"It found {scores['hits']} ({100 * scores['recall']:.0f} %) and missed" in words
    assert not re.search("F1|IoU|AATI|RMSE", words)
    assert f"F1 {scores['f1']:.3f}" in details
    assert {"F1", "IoU", "AATI"} <= set(report.page.locator("#accuracy dt").all_inner_texts())
    heights, whole = report.colours(), report.page.get_attribute("#map", "data-scale")
    report.page.get_by_label("Where to trust the map").check()
    assert "Good Fair Doubtful" in report.text("#layers")
    assert len(report.colours() - heights) > 2
    report.page.get_by_text("Check area 1").click()
    report.page.locator(f"#map:not([data-scale='{whole}'])").wait_for()
    report.page.click("#settings summary")
    assert "min_height_m 2 " in report.text("#settings")


def test_steps_are_named_and_masks_have_no_ramp(farm_page, show):
    report = show(farm_page)
    for layer in ("crowns", "treetops", "stands"):
        report.page.uncheck(f"[name={layer}]")
    report.page.check("[value=step-cmm]")
    assert "Canopy maxima (m) Canopy height, with the dips" in report.text("#layers")
    assert report.page.locator("#layers .ramp:visible").count() == 1 < len(report.colours()) - 2
    report.page.check("[value=step-markers]")
    assert "Crown seeds The cells from which the crowns were grown. No Yes" in report.text(
        "#layers"
    )
    assert report.page.locator("#layers .ramp:visible").count() == 0
    assert len(report.colours()) == 2


def test_plots_500_km_apart_are_named_and_show_every_tree(far_plots, show):
    report = show(far_plots)
    assert report.page.locator("#go-to option").all_inner_texts()[1:] == ["1. west", "2. east"]
    assert report.text(".gallery") == "1. west 2. east" and not report.page.is_visible("#sampled")
    assert report.text("#rows") == "1 to 3 of 3"
    assert not report.colours() - {0xFF28241E}  # the ink of the two numbers, and no canopy
    report.page.locator(".gallery button").last.click()
    assert "2. east" in report.tags()
    assert report.click(20, 20, 40).startswith("Tree 3 Height (m) 15 ")
    assert report.colour(20.25, 20.25, 40) == [230, 57, 70]
    assert report.colour(1, 39, 40) == [22, 26, 48]
    report.page.click("#zoom-out")
    assert report.colour(5, 20, 40) == [0, 0, 0]  # nothing is drawn beside the plot
    report.page.select_option("#go-to", index=1)
    assert "Click a tree" in report.picked
    assert report.click(10, 10, 40).startswith("Tree 1 Height (m) 9 ")


def test_keys_alone_select_a_tree(orchard, show):
    report = show(orchard)
    press = report.page.keyboard.press
    press("Tab")
    press("Enter")
    assert report.picked.startswith("Tree 5 ")
    for key in ("ArrowRight", "ArrowRight", "Enter"):
        press(key)
    assert report.picked.startswith("Tree 6 ")
    press("Escape")
    assert "Click a tree" in report.picked
    report.page.focus("#trees th button")
    for key in ("Enter", *["Tab"] * 5, "Enter"):
        press(key)
    assert report.picked.startswith("Tree 9 ")


@pytest.mark.parametrize("screen", [LAPTOP, PHONE])
def test_a_tapped_trees_values_are_on_screen(farm, farm_page, show, screen):
    report = show(farm_page, screen)
    west, _, east, north = farm.run["bounds"]
    tree = farm.crowns.nlargest(1, "crown_area_m2").iloc[0]
    report.canvas.tap(position=report.at(tree.x - west, north - tree.y, east - west))
    assert report.picked.startswith(f"Tree {tree.tree_id} ")
    assert report.is_on_screen("#picked h3") and report.is_on_screen("#picked tr:nth-child(4)")
    report.page.tap("#picked button")
    assert "Click a tree" in report.picked


def test_the_table_sorts_searches_and_follows_the_map(tmp_path, show):
    report = show(write_plantation(tmp_path / "out", 5, species=["Oak", "Elm", "Ash"]), LAPTOP)
    assert report.click(45, 45, 50).startswith("Tree 25 ")
    assert report.text("#trees [aria-current=true]").startswith("25 9 6.77 36 Oak")
    for _ in range(2):
        report.page.get_by_role("button", name="Height (m)").click()
    assert report.column(2)[:3] == ["24", "23", "22"]
    report.page.fill("#search", "elm")
    assert report.column(1) == ["20", "17", "14", "11", "8", "5", "23", "2"]
    report.page.fill("#search", "13")
    report.page.click("#trees tbody tr")
    assert report.picked.startswith("Tree 13 ") and report.is_on_screen("#frame")
    assert report.click(15, 15).startswith("Tree 13 ")  # in the middle of the map


def test_any_column_colours_the_crowns(orchard, show):
    report = show(orchard)
    assert report.text("#colour-key").startswith("Oak Elm")
    assert report.colour(7, 7)[0] > 150 > report.colour(17, 7)[0]  # orange, and then blue
    report.page.select_option("#colour-by", label="Height (m)")
    assert report.text("#colour-key").startswith("5 13 The highest cell")
    assert report.colour(7, 7)[1] > report.colour(17, 17)[1] > report.colour(27, 27)[1]
    report.page.select_option("#colour-by", label="On the edge")
    assert report.text("#colour-key").startswith("no yes")
    assert report.colour(17, 7) == pytest.approx(report.colour(7, 7), abs=10)
    assert report.colour(7, 17) != pytest.approx(report.colour(7, 7), abs=50)


def test_hidden_layers_lose_their_selection_and_take_no_clicks(orchard, show):
    report = show(orchard)
    assert report.click(17, 17).startswith("Tree 5 ")
    report.page.uncheck("[name=crowns]")
    assert "Click a tree" in report.picked
    assert report.click(17, 17).startswith("Home wood")
    assert report.click(15, 15).startswith("Tree 5 ")  # its dot still shows
    report.page.uncheck("[name=treetops]")
    assert report.click(15, 15).startswith("Home wood")
    report.page.uncheck("[name=stands]")
    assert "Click a tree" in report.picked


def test_figures_are_rounded_and_axes_are_labelled(tmp_path, show):
    folder = write_plantation(tmp_path / "out", 2)
    crowns = pyogrio.read_dataframe(folder / "trees.gpkg").assign(height_m=[4, 6, 9, 16.656])
    write_layer(folder / "trees.gpkg", crowns, "crowns")
    report = show(folder)
    assert "7.5 m median height 16.7 m tallest" in report.text("#headline")
    assert report.page.locator("svg text", has_text="Number of trees").count() == 2


def test_each_paddock_has_a_page_with_its_own_trees(farm, farm_page, show):
    report = show(farm_page)
    stand = pyogrio.read_dataframe(farm.folder / "stands.gpkg", layer="stands").iloc[1]
    count = stand.trees - stand.understorey_trees
    report.page.get_by_role("link", name="Creek #2").click()
    report.page.locator("h1", has_text="Creek #2").wait_for()
    assert report.text("#headline").startswith(f"{count} trees {stand.understorey_trees} more")
    assert report.text("#rows").endswith(f"of {count}")
    assert "North ridge" not in report.text("body") + " ".join(report.tags())
