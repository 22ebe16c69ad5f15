"""Draw docs/pictures from the sample data: python -m scripts.manual.pictures [NAME...]"""

import contextlib
import shutil
import sys
import tempfile
from functools import cache
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import canopy
from scripts.manual.panels import HEIGHTS, classes, maps, markers, outlines, raster, save, tops

DATA = Path(__file__).resolve().parents[2] / "sample_data"
OAK_POINTS, CONIFER_POINTS = DATA / "savanna.laz", DATA / "conifer.laz"
IMAGE, LINES = DATA / "conifer_cir.tif", DATA / "conifer_lines"
ALL_OAKS, SOME_OAKS = (677_400, 4_255_500, 102), (677_425, 4_255_535, 50)
ALL_CONIFERS, SOME_CONIFERS = (562_200, 4_897_500, 102), (562_235, 4_897_535, 36)
SPECIES = {"Douglas-fir": "#0072b2", "western hemlock": "#e69f00", "western redcedar": "#009e73"}


@cache
def oaks(method: str = "auto", preset: str | None = None) -> canopy.TreeMap:
    out = f"oaks_{method}_{preset}"
    return canopy.map_trees(OAK_POINTS, out=out, method=method, preset=preset, write_steps=True)


@cache
def conifers_in_image(method: str = "auto") -> canopy.TreeMap:
    return canopy.map_trees(image=IMAGE, out=f"conifers_{method}", method=method, write_steps=True)


@cache
def named_conifers() -> tuple[canopy.TreeMap, pd.DataFrame]:
    canopy.correct_images(LINES, out="corrected", azimuth_deg=0, mosaic="mosaic.tif")
    result = canopy.map_trees(CONIFER_POINTS, image="mosaic.tif", out="fused")
    stems = DATA / "conifer_trees.csv"
    canopy.train_species(result, stems=stems, label="species", image="mosaic.tif", out="model.json")
    return result, canopy.predict_species("model.json", crowns=result, image="mosaic.tif")


def step(result: canopy.TreeMap, name: str) -> Path:
    return result.folder / "steps" / f"{name}.tif"


def pipeline() -> None:
    result, named = named_conifers()
    titles = ["Heights from lidar", "and an image", "give treetops,", "crowns", "and species"]
    figure, axes = maps(SOME_CONIFERS, titles)
    for ax in axes[[0, 2]]:
        raster(ax, result.folder / "chm.tif", HEIGHTS)
    for ax in axes[[1, 3]]:
        raster(ax, IMAGE)
    tops(axes[2], result.crowns)
    outlines(axes[3], result.crowns, "yellow")
    classes(axes[4], named, "species", SPECIES)
    save("pipeline", figure)


def returns() -> None:
    cloud = canopy.read_points(OAK_POINTS)
    is_ground = canopy.find_ground(cloud)
    in_strip = (np.abs(cloud.y - 4_255_560) < 3) & (cloud.z > 335) & (cloud.z < 370)
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    ax = figure.add_subplot(aspect="equal", xlabel="Distance (m)", ylabel="Elevation (m)")
    for name, chosen, colour in ("Other", ~is_ground, "#2e7d4f"), ("Ground", is_ground, "#a0622d"):
        x, z = cloud.x[in_strip & chosen] - ALL_OAKS[0], cloud.z[in_strip & chosen]
        ax.scatter(x, z, 2, colour, linewidths=0, label=f"{name} returns")
    ax.legend(markerscale=5, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    save("returns", figure)


def tutorial() -> None:
    result = oaks()
    figure, axes = maps(ALL_OAKS, ["Terrain: dem.tif", "Canopy: chm.tif", "Trees: trees.gpkg"])
    raster(axes[0], result.folder / "dem.tif", "copper", "Elevation (m)")
    raster(axes[1], result.folder / "chm.tif", HEIGHTS, "Height (m)")
    raster(axes[2], result.folder / "chm.tif", HEIGHTS)
    outlines(axes[2], result.crowns)
    tops(axes[2], result.crowns)
    save("results", figure)
    canopy.evaluate(result, DATA / "savanna_trees.gpkg", save=True)
    save("errors", result.folder / "accuracy.png", 700)


def savanna() -> None:
    result = oaks(preset="savanna")
    trees = result.crowns.assign(kind=np.where(result.crowns["on_edge"], "On the edge", "Whole"))
    figure, axes = maps(ALL_OAKS, ["Canopy height", "Crowns", "Crowns that the edge cuts"])
    raster(axes[0], result.folder / "chm.tif", HEIGHTS, "Height (m)")
    raster(axes[1], result.folder / "chm.tif", HEIGHTS)
    outlines(axes[1], trees)
    classes(axes[2], trees, "kind", {"Whole": "#0072b2", "On the edge": "#e69f00"})
    save("savanna", figure)


def conifers() -> None:
    result = conifers_in_image()
    figure, axes = maps(SOME_CONIFERS, ["Colour infrared", "Layer crowns", "Layer valley_crowns"])
    for ax in axes:
        raster(ax, IMAGE)
    outlines(axes[1], result.crowns, "yellow")
    outlines(axes[2], result.valley_crowns, "cyan")
    save("conifers", figure)


def species() -> None:
    _, named = named_conifers()
    figure, axes = maps(ALL_CONIFERS, ["West line", "East line", "Corrected mosaic", "Species"])
    raster(axes[0], LINES / "west.tif")
    raster(axes[1], LINES / "east.tif")
    raster(axes[2], Path("mosaic.tif"))
    classes(axes[3], named, "species", SPECIES)
    save("species", figure)


def leckie() -> None:
    canopy.correct_images(LINES, out="additive", azimuth_deg=0, form="additive")
    save("leckie", Path("additive/curves.png"), 700)


def leckie_species() -> None:
    field = DATA / "conifer_trees.gpkg"
    known = canopy.map_trees(image=IMAGE, outlines=field, spectra=True, out="known")
    lit = pd.read_parquet(known.folder / "spectra.parquet").merge(known.crowns, on="tree_id")
    canopy.train_species(field, label="species", image=IMAGE, classifier="leckie", out="ml.json")
    named = canopy.predict_species("ml.json", crowns=conifers_in_image(), image=IMAGE)

    titles = ["1. Crowns of known species", "2. The means of their lit sides", "3. Mapped crowns"]
    figure, axes = maps(SOME_CONIFERS, titles)
    raster(axes[0], IMAGE)
    outlines(axes[0], known.crowns, "yellow")
    axes[1].clear()
    axes[1].scatter(lit["lit_band_1"], lit["lit_band_3"], 8, lit["species"].map(SPECIES))
    axes[1].set(title=titles[1], xlabel="Near infrared", ylabel="Green")
    axes[1].set(aspect="auto", box_aspect=1)
    named["species"] = named["species"].where(named["species"].isin(SPECIES), "not named")
    classes(axes[2], named, "species", SPECIES | {"not named": "grey"})
    save("leckie_species", figure)


def editing() -> None:
    """Put the true outlines in place of the crown that holds most of them, and refresh."""
    result = canopy.map_trees(OAK_POINTS, out="edited")
    before, truth = result.crowns, geopandas.read_file(DATA / "savanna_trees.gpkg")
    joined = before.iloc[[np.argmax([truth.centroid.within(c).sum() for c in before.geometry])]]
    crown = joined.geometry.item()
    inside = truth.geometry[truth.centroid.within(crown)]
    parts = [joined.set_geometry([outline], crs=before.crs) for outline in inside]
    edited = pd.concat([before.drop(joined.index), *parts])
    edited.to_file(result.folder / "trees.gpkg", layer="crowns")
    after = canopy.refresh(result).crowns

    west, south = crown.centroid.x - 14, crown.centroid.y - 14
    titles = ["One crown holds several trees", "You redraw it in QGIS", "After canopy refresh"]
    figure, axes = maps((west, south, 28), titles)
    for ax, trees in zip(axes, (before, edited, after), strict=True):
        raster(ax, result.folder / "chm.tif", HEIGHTS)
        outlines(ax, trees)
        for tree in trees[trees.representative_point().within(crown)].itertuples():
            text, middle = f"ID {tree.tree_id}\n{tree.height_m:.1f} m", tree.geometry.centroid
            box = {"color": "white", "pad": 1.5}
            ax.text(middle.x, middle.y, text, ha="center", va="center", fontsize=9, bbox=box)
    save("editing", figure)


def training() -> None:
    result, truth = oaks(), geopandas.read_file(DATA / "savanna_trees.gpkg")
    west, south, side = SOME_OAKS
    area = shapely.box(west, south, west + side, south + side)
    figure, axes = maps(ALL_OAKS, ["The first map", "Every tree in the area is marked"])
    for ax in axes:
        raster(ax, result.folder / "chm.tif", HEIGHTS)
    outlines(axes[0], result.crowns)
    outlines(axes[1], truth[truth.intersects(area)], "yellow")
    axes[1].plot(*area.exterior.xy, "r--")
    save("training", figure)


def estimates() -> None:
    result = canopy.map_trees(CONIFER_POINTS, out="stems", understorey=True, metrics=True)
    plots, targets = DATA / "conifer_plots.csv", ["stems_ha", "mean_height_m"]
    canopy.estimate(result, plots=plots, target=targets, out="inventory")
    save("estimates", Path("inventory/validation.png"), 900)


def change() -> None:
    before = canopy.map_trees(OAK_POINTS, out="first flight")
    after = canopy.map_trees(DATA / "savanna_later.laz", out="second flight")
    canopy.map_change(before, after, out="change", years=5)
    save("change", Path("change/quicklook.png"), 1000)


def report() -> None:
    result = canopy.map_trees(OAK_POINTS, out="savanna")
    canopy.evaluate(result, DATA / "savanna_trees.gpkg", save=True)
    page = canopy.write_report(result)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1200, "height": 800})
        tab.goto(page.resolve().as_uri())
        tab.get_by_text("Loading the map").wait_for(state="hidden")
        tab.screenshot(path="report.png")
    save("report", Path("report.png"))


def default_method() -> None:
    result = oaks()
    titles = ["Canopy height", "Crown centres", "Crown interiors", "Crowns and tops"]
    figure, axes = maps(SOME_OAKS, titles)
    raster(axes[0], result.folder / "chm.tif", HEIGHTS, "Height (m)")
    raster(axes[1], step(result, "centre"), "magma", "Probability", vmin=0, vmax=1)
    raster(axes[2], step(result, "inside"), "magma", "Probability", vmin=0, vmax=1)
    raster(axes[3], result.folder / "chm.tif", HEIGHTS)
    outlines(axes[3], result.crowns)
    tops(axes[3], result.crowns)
    save("default_method", figure)


def chen() -> None:
    result = oaks("chen", "savanna")
    figure, axes = maps(
        SOME_OAKS,
        ["Canopy height", "1. Canopy maxima model", "2, 3. Smoothed, with its treetops"],
        ["4, 5. Distance to the crown's edge", "6. Peaks of that distance", "6. Crowns"],
    )
    raster(axes[0], result.folder / "chm.tif", HEIGHTS, "Height (m)")
    raster(axes[1], step(result, "cmm"), HEIGHTS, "Height (m)")
    raster(axes[2], step(result, "smoothed"), HEIGHTS, "Height (m)")
    markers(axes[2], step(result, "markers"))
    for ax in axes[3:5]:
        raster(ax, step(result, "distance"), "bone", "Distance (m)")
    markers(axes[4], step(result, "distance_markers"))
    raster(axes[5], result.folder / "chm.tif", HEIGHTS, "Height (m)")
    outlines(axes[5], result.crowns)
    save("chen", figure)


def compare(name: str, results: dict[str, canopy.TreeMap], on_image: bool) -> None:
    """A column for each method: the surface that it searches with its tops, and its crowns."""
    rows = [[f"{method}: {part}" for method in results] for part in ("tops", "crowns")]
    figure, axes = maps(SOME_CONIFERS if on_image else SOME_OAKS, *rows)
    for above, below, result in zip(*axes.reshape(2, -1), results.values(), strict=True):
        backdrop = IMAGE if on_image else result.folder / "chm.tif"
        searched = step(result, "surface" if on_image else "smoothed")
        raster(above, searched if searched.exists() else backdrop, "gray" if on_image else HEIGHTS)
        markers(above, step(result, "markers"))
        raster(below, backdrop, HEIGHTS)
        outlines(below, result.crowns, "yellow" if on_image else "white")
    save(name, figure)


def chen_rivals() -> None:
    methods = "chen-fitted", "chen-cmm", "chm-maxima"
    compare("chen_rivals", {name: oaks(name, "savanna") for name in methods}, on_image=False)


def dalponte_silva() -> None:
    methods = "dalponte", "silva"
    compare("dalponte_silva", {name: oaks(name, "savanna") for name in methods}, on_image=False)


def wulder() -> None:
    methods = "fixed", "semivariance", "slope-breaks", "getis"
    compare("wulder", {name: conifers_in_image(name) for name in methods}, on_image=True)


def pouliot_king() -> None:
    methods = "smoothed", "lmsr", "lws", "lsf", "pdm"
    compare("pouliot_king", {name: conifers_in_image(name) for name in methods}, on_image=True)
    save("scale_curve", conifers_in_image("lmsr").folder / "scale_curve.png", 620)


def valley() -> None:
    result = conifers_in_image("valley")
    figure, axes = maps(
        SOME_CONIFERS,
        ["1. Illumination", "2. Smoothing", "3. Mask (trees in white)"],
        ["4, 5. Shade and valleys (black)", "6. Outlines", "The crowns on the image"],
    )
    for ax, name in zip(axes, ("illumination", "smoothed", "mask"), strict=False):
        raster(ax, step(result, name))
    raster(axes[3], step(result, "valleys"), "gray_r")
    raster(axes[4], step(result, "isols"), vmin=0, vmax=1)
    raster(axes[5], IMAGE)
    outlines(axes[5], result.crowns, "cyan")
    save("valley", figure)


GUIDE = pipeline, returns, tutorial, report
JOBS = savanna, conifers, species, editing, training, estimates, change
FROM_HEIGHTS = default_method, chen, chen_rivals, dalponte_silva
FROM_IMAGES = wulder, pouliot_king, valley, leckie, leckie_species

if __name__ == "__main__":
    pictures = {draw.__name__: draw for draw in GUIDE + JOBS + FROM_HEIGHTS + FROM_IMAGES}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in sys.argv[1:] or pictures:
            pictures[name]()
