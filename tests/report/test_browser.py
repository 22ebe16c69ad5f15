"""The report in headless Chromium, with the network off."""

import shutil

import numpy as np
import pytest
from pyproj import CRS
from rasterio import Affine

import canopy
from canopy.coordinates import US_FOOT_M
from canopy.core.grid import CrsAndUnits
from canopy.report import map_views
from tests.io.raster_files import NORTH, WEST, save
from tests.io.tree_tables import UTM
from tests.report.folders import MARKUP, write_plantation, write_stand

FEET = CrsAndUnits(
    CRS("+proj=utm +zone=11 +datum=WGS84 +units=us-ft").to_wkt(), US_FOOT_M, US_FOOT_M
)
PIXEL = """(canvas, [x, y]) => [...canvas.getContext("2d").getImageData(x, y, 1, 1).data]"""


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        pytest.skip("chromium is not on the PATH")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


class Report:
    def __init__(self, page, folder):
        self.page, self.canvas = page, page.locator("canvas")
        page.goto(canopy.write_report(folder).as_uri())
        self.settle()

    def settle(self):
        self.page.locator("#map[data-state=drawn]").wait_for()

    def at(self, east_m, south_m, side_m=30):
        """The pixel of a place, as the map first opens."""
        box = self.canvas.bounding_box()
        scale = 0.94 * box["height"] / side_m
        x, y = ((metres - side_m / 2) * scale for metres in (east_m, south_m))
        return {"x": box["width"] / 2 + x, "y": box["height"] / 2 + y}

    def click(self, *place):
        self.canvas.click(position=self.at(*place))
        return self.text("#picked")

    def colour(self, *place):
        self.settle()
        return self.canvas.evaluate(PIXEL, list(self.at(*place).values()))[:3]

    def text(self, selector):
        self.settle()
        return " ".join(self.page.inner_text(selector).split())


@pytest.fixture
def show(browser):
    page, faults = browser.new_page(offline=True, viewport={"width": 1280, "height": 900}), []
    page.on("pageerror", faults.append)
    page.on("console", lambda said: said.type != "error" or faults.append(said.text))
    page.on("request", lambda to: to.url.startswith(("file:", "data:")) or faults.append(to.url))
    yield lambda folder: Report(page, folder)
    page.close()
    assert faults == []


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
    assert report.text("#scale") == "5 m"
    point_at(25, 25)
    mouse.wheel(0, -600)
    report.page.locator("#scale", has_text="1 m").wait_for()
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
    for place in ("#species", "#stands", "#warnings"):
        assert MARKUP in report.text(place)
    assert f"Species {MARKUP}" in report.click(5, 5)
    assert report.click(10, 10) == f"Stand 1 <i>owner</i> {MARKUP}"
    assert report.page.title().startswith("a&amp;'b")
    assert report.page.locator("img, td i:not([style])").count() == 0


def test_no_trees_still_give_a_map(tmp_path, show):
    report = show(write_plantation(tmp_path / "out", 0))
    assert report.text("#headline") == "0 trees"
    assert report.colour(15, 15) == [22, 26, 48]


def test_a_large_survey_shows_trees_in_its_windows(tmp_path, show, monkeypatch):
    monkeypatch.setattr(map_views, "MOST_TREES", 2000)
    report = show(write_plantation(tmp_path / "out", 150))
    assert "of the 22,500 trees" in report.text("#sampled")
    report.page.select_option("#go-to", index=1)
    report.page.click("#zoom-in")
    tree = next(text for step in (0, 0.4) if "Tree" in (text := report.click(15 + step, 15 + step)))
    number, height = (int(tree.split()[word]) for word in (1, 4))
    assert height == 5 + (number - 1) % 20


def test_a_real_run_with_its_accuracy(tmp_path, show, sample_data):
    result = canopy.map_trees(sample_data / "savanna.laz", out=tmp_path / "out")
    scores = canopy.evaluate(result.folder, sample_data / "savanna_trees.gpkg", save=True)
    report = show(result.folder)
    assert report.text("#headline").startswith(f"{len(result)} trees")
    assert f"F1 {scores['f1']:.3f}" in report.text("#accuracy")
    report.page.click("#settings summary")
    assert "min_height_m 2 " in report.text("#settings")
