"""The pictures of calibration and training: the papers' sweeps, and trees before and after."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path

import numpy as np
import shapely
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from canopy.core.grid import Bounds, Grid
from canopy.core.method import Curve, Method
from canopy.drawing import (
    draw_curve,
    height_indices,
    height_palette,
    image_colours,
    outer_rings,
    top_height_m,
)
from canopy.files.atomic import atomic_write
from canopy.mapping.measure_trees import outline_crowns
from canopy.tuning.reference_plots import Plots
from canopy.tuning.settings_search import f1

_MOST_GROUPS = 3
_MOST_SIDE_M = 120.0
_MAPPED, _REFERENCE = "#ff4fa3", "#ffffff"

_SIGMAS_M = tuple(round(0.1 * step, 1) for step in range(1, 21))


def draw_before_and_after(
    path: Path, plots: Plots, is_held_out: np.ndarray, methods: Mapping[str, Method]
) -> None:
    """A column for each fitted method, and a row for each of the largest held-out groups."""
    trees = np.bincount(plots.group_of) * is_held_out
    groups = np.argsort(-trees, kind="stable")[: min(_MOST_GROUPS, is_held_out.sum())]
    figure = Figure((5 * len(methods), 5 * len(groups) + 0.6), layout="constrained")
    panels = figure.subplots(len(groups), len(methods), squeeze=False)
    for group, row in zip(groups, panels, strict=True):
        shapes = plots.reference.shapes[plots.group_of == group]
        plot = np.bincount(plots.plot_of[plots.group_of == group]).argmax()
        scene = plots.scenes_for(next(iter(methods.values())))[plot]
        west, south, east, north = window = _square_around(shapes, scene.grid.bounds)
        if scene._image_source is not None:
            cell_m = max(scene._image_source.pixel_m, 0.1)
            image = scene._image_source.read(Grid.covering(window, cell_m, scene.grid.frame))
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


def draw_chen_grid(path: Path, plots: Plots, chen: Method) -> None:
    searched = {spec.name: spec.metadata["search"] for spec in fields(chen)}
    alphas, depths_m = searched["alpha"], searched["depth_m"]
    scores = [
        [f1(plots.tallies(chen.updated({"alpha": alpha, "depth_m": h}))) for h in depths_m]
        for alpha in alphas
    ]
    axes = {"alpha": alphas, "h (m)": depths_m}
    _draw_score_grid(path, "F1 of Chen et al. (2006)", axes, np.array(scores))


def draw_sigma_sweep(path: Path, plots: Plots, smoothed: Method) -> None:
    scores = tuple(float(f1(plots.tallies(smoothed.updated({"sigma_m": s})))) for s in _SIGMAS_M)
    best_m = _SIGMAS_M[int(np.argmax(scores))]
    title = "Smoothing against the reference (Pouliot and King 2005)"
    draw_curve(path, Curve(title, "Gaussian sigma (m)", "F1", _SIGMAS_M, scores, best_m))


def _draw_score_grid(
    path: Path, title: str, axes: Mapping[str, Sequence[float]], scores: np.ndarray
) -> None:
    """`axes` gives the values of the rows' setting, then of the columns'."""
    (row_name, row_values), (column_name, column_values) = axes.items()
    figure = Figure(figsize=(7, 5), layout="constrained")
    chart = figure.subplots()
    chart.imshow(scores, cmap="YlGn", alpha=0.7, aspect="auto")
    for (row, column), score in np.ndenumerate(scores):
        weight = "bold" if score == scores.max() else "normal"
        chart.text(column, row, f"{score:.3f}", ha="center", va="center", weight=weight)
    chart.set_xticks(range(len(column_values)), map(str, column_values))
    chart.set_yticks(range(len(row_values)), map(str, row_values))
    chart.set(title=title, xlabel=column_name, ylabel=row_name)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=120)
