"""A map of hits, missed trees and false trees, with a panel for each plot."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import shapely

from canopy.files.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 48
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = {
    "found": ("#009e73", "solid", "Reference tree, found"),
    "hit": ("#555555", "dotted", "Its predicted tree"),
    "missed": ("#0072b2", "solid", "Missed"),
    "false": ("#d55e00", "dashed", "False tree"),
}


class Outcomes(NamedTuple):
    """Shapes in metres, each with its plot's number and one of found, hit, missed or false."""

    shapes: np.ndarray
    outcome: np.ndarray
    plot: np.ndarray


def draw_match_map(path: Path, trees: Outcomes, plots: np.ndarray, title: str) -> None:
    """Of very many plots, those with the most errors are drawn."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    errors = np.bincount(trees.plot, np.isin(trees.outcome, ("missed", "false")), len(plots))
    shown = np.sort(np.argsort(-errors, kind="stable")[:_MOST_PANELS])
    if len(shown) < len(plots):
        title += f"; the {len(shown)} plots with most errors"
    cols = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / cols)
    panel_inches = max(9 / cols, 2.2)
    figure = Figure((cols * panel_inches, rows * panel_inches + 0.9), layout="constrained")
    for panel, plot in enumerate(shown, start=1):
        here = trees.plot == plot
        axes = figure.add_subplot(rows, cols, panel)
        _draw_plot(axes, trees.shapes[here], trees.outcome[here], plots[plot])
    keys = [
        Line2D([], [], color=colour, ls=line, label=f"{label} ({(trees.outcome == name).sum():,})")
        for name, (colour, line, label) in _STYLES.items()
    ]
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)
    figure.suptitle(title, parse_math=False)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=130 if len(trees.shapes) < 5000 else 300)


def _draw_plot(
    axes: "Axes", shapes: np.ndarray, outcome: np.ndarray, plot: shapely.Polygon
) -> None:
    from matplotlib.collections import PolyCollection

    weight = min(1.0, 25 / math.sqrt(len(shapes) + 1))
    axes.add_collection(PolyCollection(outer_rings(np.array([plot])), color="#f1f1f1", zorder=0))
    for name, (colour, line, _) in _STYLES.items():
        chosen = shapes[outcome == name]
        is_point = shapely.get_dimensions(chosen) == 0
        marker = "o" if name in ("found", "missed") else "+"
        x, y = shapely.get_coordinates(chosen[is_point]).T
        axes.scatter(x, y, 18 * weight**2, colour, marker=marker, linewidths=weight, zorder=3)
        fill = "none" if name == "hit" else colour + "38"
        outlines = PolyCollection(
            outer_rings(chosen[~is_point]), fc=fill, ec=colour, ls=line, lw=weight
        )
        axes.add_collection(outlines)
    west, south, east, north = plot.bounds
    size = f"{east - west:,.0f} by {north - south:,.0f} m"
    axes.set_title(f"{size} from {west:.0f}, {south:.0f}", fontsize=8)
    axes.autoscale()
    axes.set_aspect("equal")
    axes.set_axis_off()


def outer_rings(polygons: np.ndarray) -> list[np.ndarray]:
    rings = shapely.get_exterior_ring(shapely.get_parts(polygons))
    ends = np.cumsum(shapely.get_num_coordinates(rings))
    return np.split(shapely.get_coordinates(rings), ends)[:-1]
