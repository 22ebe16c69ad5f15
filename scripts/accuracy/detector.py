"""F1 of the default methods on plots that they never saw: `python -m scripts.accuracy detector`.

Each plot's counts are kept in `held_out_scores.csv`, from which the tables are printed. To count
them again, run `python -m scripts.network.refit` and then this module with `heights`, `image` or
`fused`.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from canopy.detector.outputs import Kind
from scripts.network.reference_plots import HELD_OUT_SITES, ReferencePlot, reference_plots

from .common import print_table
from .degraded import DEGRADATIONS, FUSION_FAULTS, write_degraded
from .mapped_plots import HELD_OUT_MODELS, f1, inputs_of, mapped, tally

SCORES = Path(__file__).with_name("held_out_scores.csv")
_COUNTS = ["hits", "references", "predictions"]
_CLEAN, _INFRARED, _FLIPS = "As delivered", "Unnamed colour infrared", "method.flips=4"
_FAULTS = {"heights": {}, "image": DEGRADATIONS, "fused": FUSION_FAULTS}
# These sources have many plots, all alike.
_ONE_PLOT_IN = {"sweden": 3, "naip": 2}


def counts(kind: Kind, folder: Path) -> Iterator[dict[str, Any]]:
    held_out = (plot for plot in reference_plots() if plot.is_held_out)
    for number, plot in enumerate(held_out):
        if number % _ONE_PLOT_IN.get(plot.source, 1) or not (inputs := inputs_of(plot, kind)):
            continue
        about = {"source": plot.source, "site": plot.site, "plot": plot.name, "network": kind}
        about["has_image"] = plot.image is not None
        for case, changes in _cases(plot, kind, folder / "image.tif"):
            found = mapped(**inputs | changes, model=HELD_OUT_MODELS / f"{kind}.onnx")
            for layer, reference in plot.layers.items():
                counted = zip(_COUNTS, map(int, tally(layer, reference, found)), strict=True)
                yield about | {"case": case, "layer": layer} | dict(counted)


def _cases(plot: ReferencePlot, kind: Kind, scratch: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    yield _CLEAN, {}
    if plot.image is None:
        return
    if plot.source == "naip":
        yield _INFRARED, {"image": write_degraded(plot.image, np.copy, scratch, bands=(4, 1, 2))}
    if plot.source == "forests":
        yield _FLIPS, {"settings": {"method": {"flips": 4}}}
        for name, change in _FAULTS[kind].items():
            yield name, {"image": write_degraded(plot.image, change, scratch)}


def _reference(row: pd.Series) -> str:
    if row["layer"] == "stems":
        return f"Stems at {row['site']}"
    if row["layer"] == "outlines":
        return "Outlines" + ", with an image" * row["has_image"]
    if row["source"] == "naip" and row["site"] not in HELD_OUT_SITES:
        return "Four towns"
    name = {"idtrees": "IDTReeS", "neon": row["plot"]}.get(row["source"], row["site"])
    return name + ", unseen site" * (row["site"] in HELD_OUT_SITES)


def _print(scores: pd.DataFrame, rows: list[str]) -> None:
    totals = scores.groupby([*rows, "network"])[_COUNTS].sum()
    table = totals.apply(lambda total: f1(total.to_numpy()), axis=1).unstack()
    table.insert(0, "trees", totals["references"].groupby(rows).max())
    print_table([*rows, *table], table.reset_index().astype(object).fillna("").to_numpy().tolist())


def main(*kinds: Kind) -> None:
    for kind in kinds:
        with tempfile.TemporaryDirectory() as folder:
            new = pd.DataFrame(counts(kind, Path(folder)))
        others = pd.read_csv(SCORES).query("network != @kind") if SCORES.exists() else None
        pd.concat([others, new]).to_csv(SCORES, index=False)
    scores = pd.read_csv(SCORES)
    scores["reference"] = scores.apply(_reference, axis=1)
    _print(scores[scores["case"].isin([_CLEAN, _INFRARED])], ["reference", "case"])
    _print(scores.query("source == 'forests' and has_image and layer == 'crowns'"), ["case"])


if __name__ == "__main__":
    main(*sys.argv[1:])
