"""Map reference plots as `canopy crowns` does, and score them by the rules that come with them."""

import runpy
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np

import canopy
from canopy.core.errors import collecting_warnings
from canopy.detector.outputs import INPUTS, Kind
from canopy.evaluation.matching import Tally
from scripts.network.reference_plots import ReferencePlot

from .common import PROJECT, data_folder

HELD_OUT_MODELS = PROJECT / "build" / "networks" / "held_out"
POINT_REACH_M = 6.0
_LEAST_STEM_M = 5.0


@cache
def rules() -> dict[str, Any]:
    """The functions of the reference data's own scorer."""
    return runpy.run_path(str(data_folder().parent / "tools" / "score.py"))


def inputs_of(plot: ReferencePlot, kind: Kind) -> dict[str, Any] | None:
    """What a network needs of a plot, or None if the plot lacks it."""
    files = {"heights": ("points", plot.points), "image": ("image", plot.image)}
    inputs = dict(files[name] for name in INPUTS[kind])
    return inputs if all(inputs.values()) else None


def mapped(**arguments: Any) -> gpd.GeoDataFrame:
    with tempfile.TemporaryDirectory() as folder, collecting_warnings():
        return canopy.map_trees(out=Path(folder) / "trees", workers=1, **arguments).crowns


def tally(layer: str, reference: gpd.GeoDataFrame, found: gpd.GeoDataFrame) -> np.ndarray:
    """Hits, references and predictions."""
    if layer == "outlines":
        return rules()["outline_tally"](reference.geometry.values, found.geometry.to_numpy())[:3]
    if layer == "stems":
        stems, tops = (each[["x", "y", "height_m"]].to_numpy(float) for each in (reference, found))
        return rules()["stem_tally"](stems, tops[tops[:, 2] >= _LEAST_STEM_M])[:3]
    return np.array([are_hits(layer, reference, found).sum(), len(reference), len(found)])


def are_hits(layer: str, reference: gpd.GeoDataFrame, found: gpd.GeoDataFrame) -> np.ndarray:
    """For each tree found, whether it matches one of the `crowns` or `points`."""
    if layer == "crowns":
        iou = rules()["box_iou"](reference.bounds.to_numpy(), found.bounds.to_numpy())
        cost, is_near = -iou, iou > rules()["HIT_IOU"]
    else:
        away = reference.get_coordinates().to_numpy()[:, None] - found[["x", "y"]].to_numpy(float)
        is_near = (gap_m := np.linalg.norm(away, axis=2)) <= POINT_REACH_M
        cost = np.where(is_near, gap_m, 1e6)
    pairs = rules()["linear_sum_assignment"](cost)
    return np.isin(np.arange(len(found)), pairs[1][is_near[pairs]])


def f1(total: np.ndarray) -> float:
    return Tally(*total).f1
