"""The report in a second browser. Playwright cannot drive Debian's Firefox."""

import shutil

import pytest

import canopy
from tests.report.folders import write_plantation

# With no name to look up and no proxy, Firefox cannot call home.
OFFLINE = {"network.dns.disabled": True, "network.proxy.type": 0}


@pytest.fixture
def firefox(tmp_path):
    if (program := shutil.which("firefox-esr")) is None:
        pytest.skip("firefox-esr is not on the PATH")
    driver = pytest.importorskip("marionette_driver.marionette")
    log = str(tmp_path / "firefox.log")
    browser = driver.Marionette(bin=program, headless=True, prefs=OFFLINE, gecko_log=log, port=0)
    try:
        browser.start_session()
        browser.timeout.implicit = 20
        yield browser
    finally:
        browser.instance.close(clean=True)
        browser.cleanup()


def test_firefox_draws_the_map_and_picks_a_tree(tmp_path, firefox):
    firefox.navigate(canopy.write_report(write_plantation(tmp_path / "out", 3)).as_uri())
    canvas = firefox.find_element("css selector", "#map[data-state=drawn] canvas")
    canvas.click()
    assert firefox.find_element("css selector", "#picked h3").text == "Tree 5"
    assert firefox.find_element("css selector", "#trees [aria-current=true]").text.startswith("5 9")
    pixel = """const [canvas] = arguments, { width, height } = canvas;
        return [...canvas.getContext("2d").getImageData(width / 2, height / 2, 1, 1).data];"""
    assert firefox.execute_script(pixel, [canvas]) == [230, 57, 70, 255]  # the treetop's dot
