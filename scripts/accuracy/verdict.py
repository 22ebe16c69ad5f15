"""How well the verdict foretells F1: `python -m scripts.accuracy verdict`.

The held-out networks map each plot that they never saw, as delivered and with a few faults drawn at
random. Each map's signs and counts are kept in `verdict_scores.csv`, from which the weights are
fitted and the table is printed. To map them again, run this module with `map`.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import laspy
import numpy as np

import canopy
from canopy.core.errors import collecting_warnings
from canopy.detector.outputs import INPUTS, Kind
from scripts.network.reference_plots import ReferencePlot, reference_plots

from .degraded import DEGRADATIONS, FUSION_FAULTS, SEVERE_DEGRADATIONS, write_degraded
from .mapped_plots import inputs_of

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
        if number % _ONE_PLOT_IN.get(plot.source, 1) or len(plot.layers.get(layer, ())) < _LEAST_TREES:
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
