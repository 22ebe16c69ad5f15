"""How well the verdict foretells F1: `python -m scripts.accuracy verdict`.

The held-out networks map each plot that they never saw, as delivered and with a few faults drawn at
random. Each map's signs and counts are kept in `verdict_scores.csv`, from which the weights are
fitted and the table is printed. To map them again, run this module with `map`.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import numpy as np
import pandas as pd
from scipy.stats import spearmanr

import canopy
from canopy.core.errors import collecting_warnings
from canopy.detector.outputs import INPUTS, Kind
from canopy.quality import verdict
from canopy.quality.signs import Signs
from scripts.network.reference_plots import ReferencePlot, reference_plots

from .common import print_table
from .degraded import DEGRADATIONS, FUSION_FAULTS, SEVERE_DEGRADATIONS, write_degraded
from .mapped_plots import HELD_OUT_MODELS, inputs_of, tally

SCORES = Path(__file__).with_name("verdict_scores.csv")
_LEAST_TREES, _FAULTS_A_PLOT = 8, 3
# These sources have many large plots, all alike.
_ONE_PLOT_IN = {"sweden": 6, "naip": 8}
_RETURNS_PER_M2, _CHM_CELLS_M, _PIXELS_M = (2, 1, 0.4, 0.15), (1, 2), (0.3, 0.6, 1, 2)


def _thinned(plot: ReferencePlot, returns_per_m2: float, folder: Path) -> dict[str, Any]:
    cloud = laspy.read(plot.points)
    kept = np.random.default_rng(0).permutation(len(cloud))[: int(returns_per_m2 * plot.area.area)]
    cloud[np.sort(kept)].write(folder / "thinned.las")
    return {"points": folder / "thinned.las"}


def _as_chm(plot: ReferencePlot, cell_m: float, folder: Path) -> dict[str, Any]:
    with collecting_warnings():
        chm = canopy.height_models(canopy.read_points(plot.points), resolution_m=cell_m).chm
    canopy.write_raster(folder / "chm.tif", chm)
    return {"points": None, "chm": folder / "chm.tif"}


def _degraded(plot: ReferencePlot, fault: Any, folder: Path) -> dict[str, Any]:
    assert plot.image is not None
    change, pixel_m = (fault, None) if callable(fault) else (np.copy, fault)
    return {"image": write_degraded(plot.image, change, folder / "image.tif", pixel_m)}


def _faults(kind: Kind) -> list[tuple[str, Any, Any]]:
    """Each fault's name, the function that makes it, and that function's setting."""
    faults: list[tuple[str, Any, Any]] = []
    if "heights" in INPUTS[kind]:
        faults += [(f"{n:g} returns per m2", _thinned, n) for n in _RETURNS_PER_M2]
        faults += [(f"CHM of {m:g} m", _as_chm, m) for m in _CHM_CELLS_M]
    if kind == "image":
        faults += [(f"Pixels of {m:g} m", _degraded, m) for m in _PIXELS_M]
    named = {"image": DEGRADATIONS | SEVERE_DEGRADATIONS, "fused": FUSION_FAULTS}.get(kind, {})
    return faults + [(name, _degraded, change) for name, change in named.items()]


def cases() -> Iterator[tuple[ReferencePlot, str, Kind, str, dict[str, Any]]]:
    """Each map's plot, reference layer, network, fault and inputs."""
    random = np.random.default_rng(0)
    for number, plot in enumerate(plot for plot in reference_plots() if plot.is_held_out):
        layer = "points" if plot.source == "naip" else "crowns"
        if (
            number % _ONE_PLOT_IN.get(plot.source, 1)
            or len(plot.layers.get(layer, ())) < _LEAST_TREES
        ):
            continue
        for kind in INPUTS:
            if not (inputs := inputs_of(plot, kind)):
                continue
            yield plot, layer, kind, "As delivered", inputs
            faults = _faults(kind)
            for drawn in random.choice(len(faults), _FAULTS_A_PLOT, replace=False):
                name, make, setting = faults[drawn]
                with tempfile.TemporaryDirectory() as folder:
                    yield plot, layer, kind, name, inputs | make(plot, setting, Path(folder))


def _rows() -> Iterator[dict[str, Any]]:
    for plot, layer, kind, case, inputs in cases():
        model = HELD_OUT_MODELS / f"{kind}.onnx"
        with tempfile.TemporaryDirectory() as folder, collecting_warnings():
            result = canopy.map_trees(**inputs, model=model, out=Path(folder) / "trees", workers=1)
            hits, references, predictions = tally(layer, plot.layers[layer], result.crowns)
        yield {
            "site": plot.site,
            "plot": plot.name,
            "network": kind,
            "case": case,
            "f1": round(2 * hits / (references + predictions), 3),
            **result.run["quality"]["signs"],
        }


def signs_of(scores: pd.DataFrame) -> Signs:
    return Signs(*(scores[name].to_numpy() for name in Signs._fields))


def fitted_weights(scores: pd.DataFrame) -> dict[str, dict[str, float]]:
    signs, weights = signs_of(scores), {}
    predictors = pd.DataFrame(verdict.predictors(signs))
    for basis, names in verdict.WEIGHTS.items():
        own = verdict.rests_on_heights(signs) == (basis == "heights")
        fit, *_ = np.linalg.lstsq(predictors.loc[own, list(names)], scores["f1"][own])
        weights[basis] = dict(zip(names, fit.round(2).tolist(), strict=True))
    return weights


def held_out_levels(scores: pd.DataFrame) -> np.ndarray:
    """Each map's verdict, by weights that were fitted without its site."""
    expected = np.zeros(len(scores))
    for site in scores["site"].unique():
        own = (scores["site"] == site).to_numpy()
        expected[own] = verdict.expected_f1(signs_of(scores[own]), fitted_weights(scores[~own]))
    return verdict.levels(signs_of(scores), expected)


def main(*actions: str) -> None:
    if "map" in actions:
        pd.DataFrame(_rows()).to_csv(SCORES, index=False)
    scores = pd.read_csv(SCORES)
    levels, f1 = held_out_levels(scores), scores["f1"].to_numpy()
    groups = {
        "Under 0.35": f1 < 0.35,
        "0.35 to 0.6": (f1 >= 0.35) & (f1 <= 0.6),
        "Over 0.6": f1 > 0.6,
        "Under 0.35, from an image alone": (f1 < 0.35) & (scores["network"] == "image"),
        "Any, as delivered": scores["case"] == "As delivered",
    }
    rows = [
        [name, int(own.sum()), *(f"{np.mean(levels[own] == level):.0%}" for level in range(3))]
        for name, own in groups.items()
    ]
    print_table(["True F1", "Maps", *map(str.capitalize, verdict.VERDICTS)], rows)
    print("Median F1 by verdict:", *(np.median(f1[levels == level]) for level in range(3)))
    for name, own in {"all": slice(None), "as delivered": groups["Any, as delivered"]}.items():
        print(f"Rank correlation, {name}: {spearmanr(-levels[own], f1[own]).statistic:.2f}")
    print("Weights:", fitted_weights(scores))


if __name__ == "__main__":
    main(*sys.argv[1:])
