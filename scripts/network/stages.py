"""One fit of one network, which goes on from its checkpoint if it was stopped."""

import time
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch

from canopy.detector.models import Model
from canopy.detector.outputs import INPUTS, VERSION, Kind
from canopy.tuning.learning.onnx_network import Weights
from canopy.tuning.learning.samples import Dataset
from canopy.tuning.learning.torch_network import TorchNetwork
from canopy.tuning.learning.trainer import Trainer

from .backbone import load_backbone
from .distillation import model_labelled
from .muon import muon_with_adamw

_BATCH_CELLS: dict[Kind, int] = {"heights": 8 * 48**2, "image": 6 * 48**2, "fused": 6 * 48**2}
_RATES: dict[Kind, dict[str, float]] = {
    "heights": {"heights": 5e-3},
    "image": {"resnet": 1.5e-3, "image": 3.5e-3},
    "fused": {"fusion": 3e-3},
}
_CHECKPOINT_STEPS = 200
_LIVE_NORMS_SHARE = 0.6
_CONTINUING_RATE = 0.6


@dataclass(frozen=True)
class Stage:
    """`before` is the checkpoint of a stage to go on from, at a lower learning rate.

    `augmentation` is a factor on how far the datasets are varied.
    """

    kind: Kind
    steps: int
    checkpoint: Path
    before: Path | None = None
    augmentation: float = 1.0
    teachers: tuple[Model, ...] = ()

    def weights(self, datasets: Callable[[], list[Dataset]], known: Weights) -> Weights:
        """The fitted weights. Layers in `known` stay as they are."""
        trainer = self._trainer(known)
        parts = {"network": trainer.network, "average": trainer.average}
        parts |= {f"optimiser {i}": each for i, each in enumerate(trainer.optimisers)}
        if self.checkpoint.exists():
            saved = torch.load(self.checkpoint)
            trainer.steps, trainer.random = saved["steps"], np.random.default_rng(saved["steps"])
            for name, part in parts.items():
                part.load_state_dict(saved[name])
        self.checkpoint.parent.mkdir(parents=True, exist_ok=True)
        while trainer.steps < self.steps:
            trainer.datasets = trainer.datasets or list(map(self._augmented, datasets()))
            if self.before is not None or trainer.steps >= _LIVE_NORMS_SHARE * self.steps:
                trainer.network.freeze_batch_norms()
            count, started = min(_CHECKPOINT_STEPS, self.steps - trainer.steps), time.monotonic()
            loss = np.mean([trainer.step(trainer.steps / self.steps) for _ in range(count)])
            state = {name: part.state_dict() for name, part in parts.items()}
            torch.save({**state, "steps": trainer.steps}, self.checkpoint.with_suffix(".part"))
            self.checkpoint.with_suffix(".part").replace(self.checkpoint)
            took = f"{time.monotonic() - started:.0f} s"
            print(f"{self.checkpoint}: step {trainer.steps}, loss {loss:.3f}, {took}", flush=True)
        return trainer.average.weights()

    def _trainer(self, known: Weights) -> Trainer:
        torch.manual_seed(seed := zlib.crc32(self.checkpoint.name.encode()) + self.steps)
        network, rates = TorchNetwork(INPUTS[self.kind], VERSION, known), _RATES[self.kind]
        if self.before is not None:
            rates = {group: rate * _CONTINUING_RATE for group, rate in rates.items()}
            earlier = torch.load(self.before)["average"]
            learned = {k: v for k, v in earlier.items() if k.split(".")[1].split("/")[0] in rates}
            network.load_state_dict(learned, strict=False)
        elif self.kind == "image":
            load_backbone(network, "resnet")
        relabel = partial(model_labelled, self.teachers) if self.teachers else None
        return Trainer(network, [], rates, _BATCH_CELLS[self.kind], seed, muon_with_adamw, relabel)

    def _augmented(self, dataset: Dataset) -> Dataset:
        variety, spread = (self.augmentation * v for v in (dataset.variety, dataset.zoom_spread))
        return replace(dataset, variety=variety, zoom_spread=spread)
