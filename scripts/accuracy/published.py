"""F1 of the published methods, by default and with presets. Name `heights`, `images` or `forms`.

Of the images, the automatic mask's network has seen all but Sweden's, so only those are given it.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import shapely
from geopandas import GeoDataFrame
from scipy.ndimage import gaussian_filter

import canopy
from canopy.core.errors import collecting_warnings
from canopy.core.method import Scene
from canopy.core.overlaps import find_overlaps
from canopy.detector.tree_cover import TreeCover
from canopy.evaluation.matching import isolated_trees
from canopy.mapping.in_memory import crown_table, samples_of, scene_of
from canopy.mapping.presets import method_class
from canopy.mapping.settings import load_settings
from scripts.fit_crown_size import SITES
from scripts.network.reference_plots import ReferencePlot, reference_plots

from .common import print_table
from .mapped_plots import f1, tally

ON_HEIGHTS = ("chen", "chen-2006", "chen-cmm", "chen-fitted", "chm-maxima", "dalponte", "silva")
ON_IMAGES = (
    *("valley", "fixed", "semivariance", "slope-breaks", "getis"),
    *("smoothed", "lmsr", "lws", "lsf", "pdm"),
)
FORMS = {
    "Default": {},
    "No regrouping (`regroup=false`)": {"regroup": False},
    "No valleys (`valley_depth=0.5`)": {"valley_depth": 0.5},
    "No bridges (`jump_m=0`, `regroup=false`)": {"jump_m": 0, "regroup": False},
}
OWN_MASK = {"mask": {"kind": "unsupervised"}}
WULDER = ("fixed", "semivariance", "slope-breaks", "getis")
AATI_OVERLAP = 0.5


def plots_of(source: str, *sites: str, layer: str = "crowns") -> list[ReferencePlot]:
    chosen = (p for p in reference_plots() if p.source == source and layer in p.layers)
    return [plot for plot in chosen if not sites or plot.site in sites]


@cache
def chm_of(plot: ReferencePlot, options: canopy.LidarOptions) -> canopy.Raster:
    return canopy.height_models(canopy.read_points(plot.points), options).chm


@cache
def from_heights(name: str, plot: ReferencePlot, preset: str | None) -> GeoDataFrame:
    chm = chm_of(plot, canopy.LidarOptions().updated(method_class(name).lidar))
    return canopy.find_crowns(chm, name, preset=preset)


def dimmed(image: canopy.Image) -> canopy.Image:
    """Simulates a low sun: dull, soft crowns on near-black ground."""
    colours = np.nan_to_num(image.values)
    grey = colours.mean(axis=0)
    lit = (gaussian_filter(grey, 2) / np.percentile(grey, 95)).clip(0, 1) ** 3
    dull = (0.4 * colours + 0.6 * grey) * (0.06 + 0.44 * lit) + 0.04
    return replace(image, values=gaussian_filter(dull, (0, 1.2, 1.2)))


@cache
def imaged(plot: ReferencePlot, cell_m: float, is_dim: bool) -> Scene:
    """Kept, because a scene remembers what the network saw in it."""
    image = canopy.read_image(plot.image, resolution_m=0.2 if is_dim else None)
    scene = scene_of(None, dimmed(image) if is_dim else image, cell_m)
    return replace(scene, _tree_cover=TreeCover.fitted(None, samples_of(scene)))


def from_image(table: dict[str, Any], plot: ReferencePlot, form: str | None) -> GeoDataFrame:
    """`form` is `dim`, `published` or None."""
    changes = {"method": table, "as_published": form == "published"}
    method = load_settings(None, changes, has_heights=False, has_image=True).method
    paper_m = 1.0 if method.name in WULDER else 0.3
    pixel_m = {"published": paper_m, "dim": 0.2, None: 0.1}[form]
    scene = imaged(plot, round(method.cell_m(pixel_m), 3), form == "dim")
    return crown_table(method.fitted(samples_of(scene)).delineate(scene), scene, None, "image")


def image_plots() -> dict[str, list[ReferencePlot]]:
    return {
        "Sweden": plots_of("sweden")[::40],
        "TEAK": [plot for plot in plots_of("forests", "TEAK") if plot.image],
        "YELL": [plot for plot in plots_of("neon") if plot.name == "YELL"],
        "MLBS": plots_of("idtrees", "MLBS")[::2],
    }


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
    sites = image_plots()

    def row(name: str) -> Iterator[str]:
        table = {"name": name}
        yield f"`{name}`"
        yield " / ".join(pooled(from_image, table, sites["Sweden"], form) for form in (None, "dim"))
        for plots in sites.values():
            own = pooled(from_image, table | OWN_MASK, plots)
            yield f"{own} / {pooled(from_image, table, plots, 'published')}"

    print_table(["Method", "Sweden, default / dimmed", *sites], map(row, ON_IMAGES))


def forms() -> None:
    sites = image_plots()

    def row(form: str) -> Iterator[str]:
        yield form
        for plots in sites.values():
            yield pooled(from_image, FORMS[form] | OWN_MASK | {"name": "valley"}, plots)

    print_table(["Form", *sites], map(row, FORMS))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (heights, images, forms)}
    with collecting_warnings():  # Some plots lack a CRS or band names.
        for name in sys.argv[1:] or parts:
            parts[name]()
