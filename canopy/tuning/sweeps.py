"""The two sweeps of the papers: Chen's alpha against h, and Pouliot and King's sigma."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from canopy.core.method import Curve, Method
from canopy.drawing import draw_curve
from canopy.tuning.reference_plots import Plots
from canopy.tuning.score_grid import draw_score_grid
from canopy.tuning.settings_search import f1

_SIGMAS_M = tuple(round(0.1 * step, 1) for step in range(1, 21))


def draw_chen_grid(path: Path, plots: Plots, chen: Method) -> None:
    searched = {spec.name: spec.metadata["search"] for spec in fields(chen)}
    alphas, depths_m = searched["alpha"], searched["depth_m"]
    scores = [
        [f1(plots.tallies(chen.updated({"alpha": alpha, "depth_m": h}))) for h in depths_m]
        for alpha in alphas
    ]
    axes = {"alpha": alphas, "h (m)": depths_m}
    draw_score_grid(path, "F1 of Chen et al. (2006)", axes, np.array(scores))


def draw_sigma_sweep(path: Path, plots: Plots, smoothed: Method) -> None:
    scores = tuple(float(f1(plots.tallies(smoothed.updated({"sigma_m": s})))) for s in _SIGMAS_M)
    best_m = _SIGMAS_M[int(np.argmax(scores))]
    title = "Smoothing against the reference (Pouliot and King 2005)"
    draw_curve(path, Curve(title, "Gaussian sigma (m)", "F1", _SIGMAS_M, scores, best_m))
