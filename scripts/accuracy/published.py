"""F1 of the published methods, by default and with presets. Name `heights`, `images` or `forms`.

The automatic mask comes from the network of `python -m scripts.network.refit`, or from the file
in CANOPY_MASK_MODEL, and images are those that it never saw.
"""

import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame

import canopy
from canopy.core.errors import collecting_warnings
from canopy.core.method import Scene
from canopy.core.overlaps import find_overlaps
from canopy.detector.tree_cover import TreeCover
from canopy.evaluation.matching import isolated_trees
from canopy.mapping.in_memory import crown_table, samples_of, scene_of
from canopy.mapping.presets import PRESETS, method_class
from canopy.mapping.settings import load_settings
from scripts.fit_crown_size import SITES
from scripts.network.reference_plots import ReferencePlot, reference_plots

from .common import print_table
from .mapped_plots import HELD_OUT_MODELS, f1, tally

ON_HEIGHTS = ("chen", "chen-2006", "chen-cmm", "chen-fitted", "chm-maxima", "dalponte", "silva")
ON_IMAGES = (
    *("valley", "fixed", "semivariance", "slope-breaks", "getis"),
    *("smoothed", "lmsr", "lws", "lsf", "pdm"),
)
FORMS = {
    "Default": {},
    "Outline rules alone (`regroup=false`)": {"regroup": False},
    "Leckie's form": {"average_cells": 3, "jump_m": 0.6, "regroup": False},
}
AATI_OVERLAP = 0.5


def plots_of(source: str, *sites: str, layer: str = "crowns") -> list[ReferencePlot]:
    chosen = (p for p in reference_plots() if p.source == source and layer in p.layers)
    return [plot for plot in chosen if not sites or plot.site in sites]


def unseen(plots: list[ReferencePlot]) -> list[ReferencePlot]:
    return [plot for plot in plots if plot.is_held_out and plot.image]


@cache
def chm_of(plot: ReferencePlot, options: canopy.LidarOptions) -> canopy.Raster:
    return canopy.height_models(canopy.read_points(plot.points), options).chm


@cache
def from_heights(name: str, plot: ReferencePlot, preset: str | None) -> GeoDataFrame:
    chm = chm_of(plot, canopy.LidarOptions().updated(method_class(name).lidar))
    return canopy.find_crowns(chm, name, preset=preset)


@cache
def imaged(plot: ReferencePlot, cell_m: float, scale_m: float | None) -> Scene:
    """Kept, because a scene remembers what the network saw in it."""
    scene = scene_of(None, canopy.read_image(plot.image), cell_m)
    model = os.environ.get("CANOPY_MASK_MODEL", HELD_OUT_MODELS / "image.onnx")
    detector = canopy.Optical(model=str(model), scale_m=scale_m)
    return replace(scene, _tree_cover=TreeCover.fitted(detector, samples_of(scene)))


def from_image(table: dict[str, Any], plot: ReferencePlot, preset: str | None) -> GeoDataFrame:
    changes = {"method": table, "preset": preset}
    method = load_settings(None, changes, has_heights=False, has_image=True).method
    scale_m = PRESETS[preset]["methods"]["optical"].get("scale_m") if preset else None
    scene = imaged(plot, round(method.cell_m(0.1), 3), scale_m)
    return crown_table(method.fitted(samples_of(scene)).delineate(scene), scene, None)


def pooled(mapper: Any, method: Any, plots: list[ReferencePlot], preset: str | None = None) -> str:
    total = sum(tally("crowns", p.layers["crowns"], mapper(method, p, preset)) for p in plots)
    return f"{f1(total):.2f}"


def as_published(name: str, plot: ReferencePlot, preset: str | None) -> GeoDataFrame:
    chm = chm_of(plot, canopy.LidarOptions().updated(method_class(name).published["lidar"]))
    return canopy.find_crowns(chm, name, preset=preset, as_published=True)


def aati(mapper: Any, name: str, plots: list[ReferencePlot], preset: str | None = None) -> str:
    """Percent of the boxes that one crown's box matches."""
    isolated = 0
    for plot in plots:
        sides = plot.layers["crowns"], mapper(name, plot, preset)
        overlaps = find_overlaps(*(shapely.box(*side.bounds.to_numpy().T) for side in sides))
        isolated += len(isolated_trees(overlaps, AATI_OVERLAP))
    return f"{100 * isolated / sum(len(plot.layers['crowns']) for plot in plots):.0f}"


def heights() -> None:
    groups = {preset: plots_of("forests", *sites) for preset, sites in SITES.items()}

    def row(name: str) -> Iterator[str]:
        yield f"`{name}`"
        yield pooled(from_heights, name, plots_of("idtrees"))
        for preset, plots in groups.items():
            yield " / ".join(pooled(from_heights, name, plots, each) for each in (None, preset))
        savanna = groups["savanna"]
        yield " / ".join(aati(from_heights, name, savanna, each) for each in (None, "savanna"))
        if method_class(name).published:
            yield f"{pooled(as_published, name, savanna)}; {aati(as_published, name, savanna)} %"
        else:
            yield ""

    header = ["Method", "IDTReeS", *map(str.title, groups), "AATI (%)", "Savanna, as published"]
    print_table(header, map(row, ON_HEIGHTS))


def images() -> None:
    groups = {
        "savanna": plots_of("forests", "SJER"),
        "conifer": plots_of("forests", "TEAK"),
        "broadleaf": plots_of("idtrees", "MLBS"),
    }
    yell = [plot for plot in plots_of("neon") if plot.name == "YELL"]
    drawn = unseen(plots_of("forests", layer="outlines"))

    def row(name: str) -> Iterator[str]:
        table = {"name": name}
        yield f"`{name}`"
        for plots in (unseen(plots_of("idtrees")), yell):
            yield pooled(from_image, table, plots)
        for preset, plots in groups.items():
            yield " / ".join(pooled(from_image, table, unseen(plots), p) for p in (None, preset))
        hits = (tally("outlines", p.layers["outlines"], from_image(table, p, None)) for p in drawn)
        yield f"{f1(np.sum(list(hits), axis=0)):.2f}"

    header = ["Method", "IDTReeS", "YELL", "SJER", "TEAK", "MLBS", "Outlines"]
    print_table(header, map(row, ON_IMAGES))


def forms() -> None:
    yell = [plot for plot in plots_of("neon") if plot.name == "YELL"]

    def row(form: str) -> Iterator[str]:
        yield form
        tables = [FORMS[form] | {"name": "valley", "pixel_m": size} for size in (0.3, 0.6)]
        for plots in (yell, unseen(plots_of("idtrees"))):
            yield " / ".join(pooled(from_image, table, plots) for table in tables)

    print_table(["Form, at 30 / 60 cm", "YELL", "IDTReeS"], map(row, FORMS))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (heights, images, forms)}
    with collecting_warnings():  # Some plots lack a CRS or band names.
        for name in sys.argv[1:] or parts:
            parts[name]()
