"""Train a network on a user's plots, and keep the weights that map the held-out trees best."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from canopy.core.grid import Bounds, Grid
from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.core.tree_set import TreeSet
from canopy.core.trees import Treetops
from canopy.detector.detections import crowns_at
from canopy.detector.methods import LearnedMethod
from canopy.detector.outputs import INPUTS, PIXELS_PER_CELL, USUAL_CELL_M, Kind, PlattScaling
from canopy.io.points import PointSurvey
from canopy.io.raster.resample import polygon_labels
from canopy.tuning.learning.onnx_network import Weights, model_of, weights_of, with_platt_scaling
from canopy.tuning.learning.samples import (
    Dataset,
    Labels,
    TrainingSample,
    reaches_canopy,
    returns_under,
)
from canopy.tuning.learning.torch_network import TorchNetwork
from canopy.tuning.learning.trainer import Trainer
from canopy.tuning.reference_plots import Plots
from canopy.tuning.settings_search import f1

Ending = Literal["finished", "no further gain", "time", "interrupted"]

_RATES = {"heights": 4e-4, "resnet": 2.5e-4, "image": 8e-4, "fusion": 4e-4}
_STEPS: dict[Kind, int] = {"heights": 600, "image": 500, "fused": 400}
_BATCH_CELLS = 8 * 48**2
_CHECKS, _PATIENCE = 8, 4
# Sites differ in how small a tree is worth marking, so each check tries these on the log-odds.
_LOG_ODDS_OFFSETS = (0.0, -0.6, 0.6)
_VARIETY = 0.1
_CLEAREST_WIDTHS_CELLS = 6.5, 20.0
_MOST_SCALE_CHANGE = 0.75, 2.0


def scaled_to(method: LearnedMethod, widths_m: np.ndarray) -> LearnedMethod:
    """A fitted method, with cells at which a network sees crowns of these widths clearly."""
    assert method.scale_m
    if (widths_m > 0).any():
        cells = np.median(widths_m[widths_m > 0]) / method.scale_m
        change = cells / np.clip(cells, *_CLEAREST_WIDTHS_CELLS)
    else:  # Coarse data made the cells grow, but marked points teach a network its small trees.
        change = USUAL_CELL_M / method.scale_m
    change = np.clip(change, *_MOST_SCALE_CHANGE)
    return replace(method, scale_m=round(float(method.scale_m * change), 2))


@dataclass
class FineTuning:
    """`tallies` holds the held-out groups' counts for each of `weights`. The first is the start.

    `method` is the start with the scale at which it learns.
    """

    plots: Plots
    start: LearnedMethod
    method: LearnedMethod
    is_held_out: np.ndarray
    scratch: Path
    weights: list[Weights] = field(default_factory=list)
    tallies: list[np.ndarray] = field(default_factory=list)
    steps: int = 0

    def __post_init__(self) -> None:
        self.weights.append(weights_of(self.method.network()))
        self.tallies.append(self._tallies(self.start))

    @property
    def best(self) -> int:
        return int(np.argmax(f1(np.array(self.tallies))))

    def run(
        self,
        samples: tuple[TrainingSample, ...],
        seconds: float,
        seed: int,
        report: Callable[[float], None],
    ) -> Ending:
        """The pace follows the steps, or the clock if that runs out first."""
        start, started = self.method.network(), time.monotonic()
        scaling = start.scaling
        network = TorchNetwork(
            INPUTS[start.kind],
            start.version,
            with_platt_scaling(start.kind, self.weights[0], scaling.inverse),
        )
        dataset = Dataset(samples, zoom_spread=0.1, variety=_VARIETY, cell_m=self.method.scale_m)
        fit, done, checks = Trainer(network, [dataset], _RATES, _BATCH_CELLS, seed), 0.0, 0
        with suppress(KeyboardInterrupt):
            while done < 1:
                fit.step(done)
                self.steps = fit.steps
                done = max(fit.steps / _STEPS[start.kind], (time.monotonic() - started) / seconds)
                report(min(done, 1))
                if done * _CHECKS >= checks + 1:
                    checks = int(done * _CHECKS)
                    self._check(with_platt_scaling(start.kind, fit.average.weights(), scaling))
                    # At a new scale it starts behind, so only its own progress counts.
                    scores = f1(np.array(self.tallies[1:]))
                    if len(scores) - scores.argmax() > _PATIENCE * len(_LOG_ODDS_OFFSETS):
                        return "no further gain"
            return "finished" if fit.steps == _STEPS[start.kind] else "time"
        return "interrupted"

    def method_with(self, weights: Weights) -> LearnedMethod:
        path = self.scratch / "trial.onnx"
        start = self.method.network()
        note = start.note | {"is_fine_tuned": True, "is_trial": True}
        path.write_bytes(model_of(start.kind, start.version, weights, note).content)
        self.plots.forget()
        return replace(self.method, model=str(path), model_sha256=None)

    def _check(self, weights: Weights) -> None:
        method = self.method_with(weights)
        for offset in _LOG_ODDS_OFFSETS:
            # Lowering the threshold does what raising the odds does, and the network runs once.
            least = float(expit(logit(method.min_score) - offset))
            tallies = self._tallies(replace(method, min_score=max(least, 0.05)))
            self.weights.append(
                with_platt_scaling(method.kinds[0], weights, PlattScaling(1, offset))
            )
            self.tallies.append(tallies)

    def _tallies(self, method: LearnedMethod) -> np.ndarray:
        return self.plots.tallies(method, self.is_held_out)[self.is_held_out]


def site_samples(
    plots: Plots, method: LearnedMethod, is_training: np.ndarray, points: PointSurvey | None
) -> tuple[TrainingSample, ...]:
    """A sample for each plot that has training trees. `method` is fitted."""
    scenes, numbers = plots.scenes_for(method), np.unique(plots.plot_of[is_training])
    clouds = points and _returns_in(points, [scenes[plot].grid.bounds for plot in numbers])
    samples = []
    for index, plot in enumerate(numbers):
        scene, is_own = scenes[plot], is_training & (plots.plot_of == plot)
        labels = _labels(plots.reference.select(is_own), scene, method)
        preprocessing = method._preprocessing(scene)
        sample = TrainingSample(
            labels, _marked_land(plots, scene, is_own), stretch=preprocessing.stretch
        )
        if scene.chm is not None:
            sample = replace(sample, chm=Raster(scene.chm.values, scene.grid))
            if clouds and (dem := plots.survey.scenes.dem(scene.grid)) is not None:
                sample = replace(sample, returns=returns_under(scene.chm, dem, clouds[index]))
        if scene._image_source is not None and method.needs != "chm":
            pixel_m = max(
                scene._image_source.pixel_m,
                0.8 * preprocessing.cell_m / PIXELS_PER_CELL[method._version],
            )
            image = scene._image_source.read(
                Grid.covering(scene.grid.bounds, pixel_m, scene.grid.frame)
            )
            sample = replace(sample, image=image, pixel_m=pixel_m, tone=preprocessing.tone)
        if sample.marked.values.any():
            samples.append(sample)
    return tuple(samples)


def _returns_in(points: PointSurvey, windows: Sequence[Bounds]) -> list[np.ndarray]:
    """Rows of x, y and z for each window. A file is decoded once, if it meets any."""
    parts = [[np.empty((0, 3))] for _ in windows]
    for source in points.sources:
        claimed = source.claimed_bounds
        met = [i for i, w in enumerate(windows) if not claimed or w.intersection(claimed.padded(1))]
        for cloud in source.chunks(windows[met[0]] if len(met) == 1 else None) if met else ():
            xyz = np.column_stack([cloud.x, cloud.y, cloud.z])[~cloud.withheld]
            for index in met:
                low, high = np.reshape(windows[index], (2, 2))
                parts[index].append(xyz[((xyz[:, :2] > low) & (xyz[:, :2] < high)).all(axis=1)])
    return [np.concatenate(part) for part in parts]


def _marked_land(plots: Plots, scene: Scene, is_own: np.ndarray) -> Raster:
    """The referenced area, less the land and crowns of the trees that this sample lacks."""
    grid = Grid.covering(scene.grid.bounds, max(scene.grid.cell_m, 0.5))
    cells = polygon_labels(plots.scored_areas, grid) > 0
    cells &= polygon_labels(plots.reference.shapes[~is_own], grid) == 0
    cells[cells] = is_own[plots.nearest_trees(np.column_stack(grid.centres(*np.nonzero(cells))))]
    return Raster(cells.astype(np.float32), grid)


def _labels(trees: TreeSet, scene: Scene, method: LearnedMethod) -> Labels:
    if trees.kind == "boxes":
        return Labels.of_boxes(trees.boxes)
    if trees.kind == "crowns":
        grid = Grid.covering(scene.grid.bounds, min(scene.grid.cell_m, 0.25))
        return Labels.of_outlines(
            trees.shapes, Raster(polygon_labels(trees.shapes, grid).astype(np.float32), grid)
        )
    if scene.chm is not None:
        trees = trees.select(reaches_canopy(trees.xy, trees.height_m, scene.chm))
    # A point does not say how wide its crown is, so the network keeps its own opinion.
    tops = Treetops(*scene.grid.cells_at(*trees.xy.T))
    radii_m = crowns_at(method.maps(scene), tops, scene.grid).sides.mean(axis=0) * scene.grid.cell_m
    return Labels.around(trees.xy, np.where(trees.diameter_m > 0, trees.diameter_m / 2, radii_m))
