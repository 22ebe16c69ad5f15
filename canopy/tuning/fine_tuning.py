"""Teach a network a site, and keep the weights that map its held-out trees best."""

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np
from scipy.special import expit, logit

from canopy.detector.methods import LearnedMethod
from canopy.detector.outputs import INPUTS, USUAL_CELL_M, Kind, PlattScaling
from canopy.tuning.learning.onnx_network import Weights, model_of, weights_of, with_platt_scaling
from canopy.tuning.learning.samples import Dataset, TrainingSample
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
        told: Callable[[float], None],
    ) -> Ending:
        """The pace follows the steps, or the clock if that runs out first."""
        start, started = self.method.network(), time.monotonic()
        odds = start.scaling
        network = TorchNetwork(
            INPUTS[start.kind],
            start.version,
            with_platt_scaling(start.kind, self.weights[0], odds.inverse),
        )
        dataset = Dataset(samples, zoom_spread=0.1, variety=_VARIETY, cell_m=self.method.scale_m)
        fit, done, checks = Trainer(network, [dataset], _RATES, _BATCH_CELLS, seed), 0.0, 0
        with suppress(KeyboardInterrupt):
            while done < 1:
                fit.step(done)
                self.steps = fit.steps
                done = max(fit.steps / _STEPS[start.kind], (time.monotonic() - started) / seconds)
                told(min(done, 1))
                if done * _CHECKS >= checks + 1:
                    checks = int(done * _CHECKS)
                    self._check(with_platt_scaling(start.kind, fit.average.weights(), odds))
                    # At a new scale it starts behind, so only its own progress counts.
                    scores = f1(np.array(self.tallies[1:]))
                    if len(scores) - scores.argmax() > _PATIENCE * len(_LOG_ODDS_OFFSETS):
                        return "no further gain"
            return "finished" if fit.steps == _STEPS[start.kind] else "time"
        return "interrupted"

    def method_with(self, weights: Weights) -> LearnedMethod:
        path = self.scratch / "trial.onnx"
        start = self.method.network()
        note = {"odds": start.scaling, "is_fine_tuned": True, "is_trial": True}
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
