"""Turn a network's scores into probabilities, on plots that it never saw (Platt 1999)."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import logit
from sklearn.linear_model import LogisticRegression

from canopy.detector.outputs import Kind, PlattScaling
from scripts.accuracy.mapped_plots import are_hits, inputs_of, mapped

from .reference_plots import HELD_OUT_SITES, reference_plots

_LEAST_RAW_SCORE = 0.12
# F1 peaks at a threshold of half its own value. That is about 0.33 with an image, and this many
# log-odds bring it to the 0.27 of `min_score`, which all networks share.
_IMAGE_MARGIN = 0.3
# These sources have many plots, all alike.
_ONE_PLOT_IN = {"sweden": 12, "naip": 5}


def fit_platt_scaling(kind: Kind, model: Path) -> PlattScaling:
    """Each site counts alike. Heights take only unseen sites, as a user's forest is one of those.

    Few of them have images, so the other networks take every held-out plot.
    """
    tables, settings = [], {"method": {"min_score": _LEAST_RAW_SCORE}}
    for number, plot in enumerate(reference_plots()):
        layer = next((name for name in ("crowns", "points") if name in plot.layers), None)
        is_used = plot.site in HELD_OUT_SITES if kind == "heights" else plot.is_held_out
        is_used &= number % _ONE_PLOT_IN.get(plot.source, 1) == 0
        if is_used and layer and (inputs := inputs_of(plot, kind)):
            found = mapped(**inputs, model=model, settings=settings)
            hits = are_hits(layer, plot.layers[layer], found)
            tables.append(pd.DataFrame({"site": plot.site, "score": found["score"], "hit": hits}))
    trees = pd.concat(tables)
    weights = 100 / trees.groupby("site")["hit"].transform("size")
    log_odds = logit(np.minimum(trees[["score"]].to_numpy(), 0.999))
    line = LogisticRegression(C=1e3).fit(log_odds, trees["hit"], weights)
    offset = line.intercept_[0] - _IMAGE_MARGIN * (kind != "heights")
    return PlattScaling(round(float(line.coef_[0, 0]), 3), round(float(offset), 3))
