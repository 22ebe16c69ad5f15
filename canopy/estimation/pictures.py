"""Predicted against observed on the field plots, and a map of each target."""

import math
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from canopy.estimation.area_estimates import CellEstimates
from canopy.estimation.plot_fit import PlotFit

_MOST_ACROSS, _PANEL_INCHES, _DPI = 3, 3.9, 100
_MOST_MAP_CELLS = 150
_GREEN, _GREY, _AMBER = "#26887a", "#5f6b70", "#e69f00"


def draw_validation(path: Path, fit: PlotFit) -> None:
    validations, plain = fit.validations, fit.plain_sums
    figure, panels = _panels(list(validations))
    for axes, (name, (predicted, low, high)) in zip(panels, validations.items(), strict=True):
        truth = fit.observed(name)
        axes.vlines(truth, low, high, color=_GREEN, alpha=0.25, linewidth=1, label="95 % interval")
        if name in plain:
            sums = plain[name].loc[truth.index]
            axes.scatter(truth, sums, 14, _AMBER, marker="x", linewidths=1, label="Sum of trees")
        axes.scatter(truth, predicted, 16, _GREEN, zorder=3, label="Estimate, plot left out")
        top = 1.15 * max(truth.max(), predicted.max())
        axes.plot([0, top], [0, top], color=_GREY, linewidth=0.8)
        axes.set(xlim=(0, top), ylim=(0, top), xlabel="Observed", ylabel="Predicted", aspect=1)
    panels[0].legend(frameon=False, fontsize=8, loc="lower right")
    figure.savefig(path, dpi=_DPI)


def draw_maps(path: Path, estimates: CellEstimates) -> None:
    """A large survey is shown by the means of blocks of cells."""
    cells, cell_m = estimates.cells, estimates.model.fitted_to.cell_m
    rows, cols = cells.rows - cells.rows.min(), cells.cols - cells.cols.min()
    step = max(rows.max(), cols.max()) // _MOST_MAP_CELLS + 1
    shape = rows.max() // step + 1, cols.max() // step + 1
    blocks = np.ravel_multi_index((rows // step, cols // step), shape)
    figure, panels = _panels(list(estimates.values))
    for axes, (_, values) in zip(panels, estimates.values.items(), strict=True):
        sums, areas_m2 = (
            np.bincount(blocks, each * cells.areas_m2, math.prod(shape)).reshape(shape)
            for each in (values.fillna(0), values.notna())
        )
        extent = (0, shape[1] * step * cell_m, 0, shape[0] * step * cell_m)
        means = sums / np.where(areas_m2 > 0, areas_m2, np.nan)
        shown = axes.imshow(means, extent=extent, vmin=0, vmax=None if sums.any() else 1)
        axes.set(xlabel="Metres east", ylabel="Metres north", facecolor="#e8e8e4")
        figure.colorbar(shown, ax=axes, shrink=0.7)
    figure.savefig(path, dpi=_DPI)


def _panels(titles: list[str]) -> tuple[Figure, list[Axes]]:
    across = min(len(titles), _MOST_ACROSS)
    down = math.ceil(len(titles) / across)
    figure = Figure((across * _PANEL_INCHES, down * (_PANEL_INCHES + 0.3)), layout="constrained")
    panels = [figure.add_subplot(down, across, number + 1) for number in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, parse_math=False)
    return figure, panels
