"""A picture of held-out trees, as two methods map them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import shapely

from canopy.core.grid import Bounds, Grid
from canopy.core.method import Method
from canopy.drawing import height_indices, height_palette, image_colours, top_height_m
from canopy.evaluation.match_map import outer_rings
from canopy.files.atomic import atomic_write
from canopy.mapping.measure_trees import outline_crowns
from canopy.tuning.reference_plots import Plots

_MOST_GROUPS = 3
_MOST_SIDE_M = 120.0
_MAPPED, _REFERENCE = "#ff4fa3", "#ffffff"


def draw_before_and_after(
    path: Path, plots: Plots, is_held_out: np.ndarray, methods: Mapping[str, Method]
) -> None:
    """A column for each fitted method, and a row for each of the largest held-out groups."""
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure

    trees = np.bincount(plots.group_of) * is_held_out
    groups = np.argsort(-trees, kind="stable")[: min(_MOST_GROUPS, is_held_out.sum())]
    figure = Figure((5 * len(methods), 5 * len(groups) + 0.6), layout="constrained")
    panels = figure.subplots(len(groups), len(methods), squeeze=False)
    for group, row in zip(groups, panels, strict=True):
        shapes = plots.reference.shapes[plots.group_of == group]
        plot = np.bincount(plots.plot_of[plots.group_of == group]).argmax()
        scene = plots.scenes_for(next(iter(methods.values())))[plot]
        west, south, east, north = window = _square_around(shapes, scene.grid.bounds)
        if scene.camera is not None:
            cell_m = max(scene.camera.pixel_m, 0.1)
            image = scene.camera.read(Grid.covering(window, cell_m, scene.grid.frame))
            colours, shown = image_colours(image), image.grid.bounds
        else:
            assert scene.chm is not None
            colours = height_palette()[height_indices(scene.chm, top_height_m(scene.chm.values))]
            shown = scene.grid.bounds
        for (title, method), axes in zip(methods.items(), row, strict=True):
            crowns = shapely.from_wkb(outline_crowns(method.delineate(scene))[0])
            crowns = shapely.transform(
                crowns, lambda xy: xy * plots.survey.footprint.frame.metres_per_unit
            )
            axes.imshow(colours, extent=(shown.west, shown.east, shown.south, shown.north))
            if plots.reference.kind == "stems":
                axes.scatter(*shapely.get_coordinates(shapes).T, 14, _REFERENCE)
            else:
                axes.add_collection(PolyCollection(outer_rings(shapes), fc="none", ec=_REFERENCE))
            axes.add_collection(PolyCollection(outer_rings(crowns), fc="none", ec=_MAPPED, lw=1.2))
            axes.set(
                xlim=(west, east), ylim=(south, north), title=title if group == groups[0] else ""
            )
            axes.set_axis_off()
    figure.suptitle("Held-out trees in white, and mapped crowns in pink")
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=110)


def _square_around(shapes: np.ndarray, within: Bounds) -> Bounds:
    trees = Bounds(*shapely.total_bounds(shapes)).padded(2)
    west, south, east, north = trees.intersection(within) or within
    x, y = (west + east) / 2, (south + north) / 2
    side_m = min(max(east - west, north - south), _MOST_SIDE_M)
    return Bounds(x, y, x, y).padded(side_m / 2)
