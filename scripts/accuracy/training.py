"""What `canopy train` gains on a new site: `python -m scripts.accuracy.training [SITE [TREES]]`.

It starts from networks that never saw the site, which `python -m scripts.network.refit` makes.
"""

import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import canopy
from canopy.core.errors import collecting_warnings
from canopy.detector.outputs import Kind
from scripts.network.reference_plots import ReferencePlot, reference_plots

from .common import print_table
from .mapped_plots import HELD_OUT_MODELS, f1, inputs_of, mapped, tally

# Each site's network, its reference layer, and how many trees are given.
_SITES: dict[str, tuple[Kind, str, list[int]]] = {
    "YELL2": ("image", "crowns", [200]),
    "NIWO": ("heights", "crowns", [50, 200, 500]),
    "riverside": ("image", "points", [500]),
}


def main(site: str | None = None, trees: str | None = None) -> None:
    header = ["Site", "Trees given", "Its own held-out F1", "Other trees", "Their F1", "Gain"]
    sites = [site] if site else _SITES
    counts = {each: [int(trees)] if trees else _SITES[each][2] for each in sites}
    print_table(header, (_row(each, count) for each in sites for count in counts[each]))


def _row(site: str, count: int) -> list[object]:
    kind, layer, _ = _SITES[site]
    plots = [p for p in reference_plots() if site in (p.site, p.name) and layer in p.layers]
    areas = _marked_areas(plots, layer, count)
    marked = pd.concat([_within(p.layers[layer], area) for p, area in areas.items()])
    files = pd.DataFrame(inputs_of(plot, kind) for plot in areas).to_dict("list")
    start = HELD_OUT_MODELS / f"{kind}.onnx"
    with tempfile.TemporaryDirectory() as folder, collecting_warnings():
        area = gpd.GeoDataFrame(geometry=list(areas.values()), crs=marked.crs)
        out = Path(folder) / "site.onnx"
        result = canopy.train(**files, reference=marked, area=area, model=start, out=out)
        before, after = np.zeros((2, 3))
        for plot in plots:
            rest = plot.area - areas.get(plot, shapely.Polygon())
            if len(reference := _within(plot.layers[layer], rest)):
                for total, model in ((before, start), (after, out)):
                    found = mapped(**inputs_of(plot, kind) or {}, model=model)
                    total += tally(layer, reference, _within(found, rest))
    own = f"{result.before_f1:.2f} to {result.after_f1:.2f}"
    others = f"{f1(before):.2f} to {f1(after):.2f}"
    return [site, len(marked), own, int(before[1]), others, f1(after) - f1(before)]


def _marked_areas(
    plots: list[ReferencePlot], layer: str, count: int
) -> dict[ReferencePlot, shapely.Polygon]:
    """Whole plots in turn, then a strip of the next, which together hold `count` trees."""
    areas = {}
    for plot in plots:
        west, south, east, north = plot.area.bounds
        eastings = np.sort(plot.layers[layer].centroid.x)
        if count < len(eastings):
            east = eastings[count - 1 : count + 1].mean()
        areas[plot] = shapely.box(west, south, east, north)
        if (count := count - len(eastings)) <= 0:
            break
    return areas


def _within(trees: gpd.GeoDataFrame, area: shapely.Polygon) -> gpd.GeoDataFrame:
    return trees[trees.centroid.within(area)]


if __name__ == "__main__":
    main(*sys.argv[1:])
