"""Calibration on the held-out IDTReeS plots: `python -m scripts.accuracy.calibration`.

It starts from networks that never saw them, which `python -m scripts.network.refit` makes.
"""

import tempfile
from pathlib import Path

import pandas as pd

import canopy
from canopy.core.errors import collecting_warnings
from canopy.detector.outputs import INPUTS, Kind
from scripts.network.reference_plots import reference_plots

from .common import print_table
from .mapped_plots import HELD_OUT_MODELS, inputs_of

_METHODS = {"heights": "adaptive", "image": "optical", "fused": "fused"}


def main() -> None:
    header = ["Input", "Default", "Cross-validated", "Written"]
    print_table(header, map(_row, INPUTS))


def _row(kind: Kind) -> list[object]:
    plots = [plot for plot in reference_plots() if plot.source == "idtrees" and plot.is_held_out]
    with tempfile.TemporaryDirectory() as folder, collecting_warnings():
        result = canopy.calibrate(
            **pd.DataFrame(inputs_of(plot, kind) for plot in plots).to_dict("list"),
            reference=pd.concat(plot.layers["crowns"] for plot in plots),
            # Named, since a rival would run a shipped network, which has seen these plots.
            method=_METHODS[kind],
            settings={"method": {"model": str(HELD_OUT_MODELS / f"{kind}.onnx")}},
            out=Path(folder) / "settings.toml",
            workers=1,
        )
    return [kind, result.default_f1, result.cross_validated_f1, result.fitted_f1]


if __name__ == "__main__":
    main()
