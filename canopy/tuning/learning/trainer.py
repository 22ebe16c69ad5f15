"""The loss, and the loop that lowers it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from canopy.detector.outputs import CENTRE, COVER, INSIDE, OUTPUT_LAYERS, SIDE_UNIT_CELLS, SIDES
from canopy.kernels.runtime import thread_count
from canopy.tuning.learning.batches import draw_batch
from canopy.tuning.learning.samples import Dataset
from canopy.tuning.learning.torch_network import TorchNetwork

_WARM_UP = 0.04
_ECHO_STEPS = 60
_BRANCH_WEIGHT = 0.5  # A fused network falls back on its branches, so they must stay true.
_STEPS_AVERAGED = 0.1  # as a share of the fit
WEIGHT_DECAY = 0.05

Batch = dict[str, Tensor]
# Parameters, each group with its `peak` learning rate.
Groups = list[dict[str, Any]]


def adamw(groups: Groups) -> list[torch.optim.Optimizer]:
    return [torch.optim.AdamW(groups, weight_decay=WEIGHT_DECAY, fused=True)]


class Trainer:
    """Gradient descent on varied examples. `average` follows the weights, and is the result.

    `rates` gives the learning rate of the layers under each name. The others stay as they are.
    """

    def __init__(
        self,
        network: TorchNetwork,
        datasets: Sequence[Dataset],
        rates: Mapping[str, float],
        batch_cells: int,
        seed: int,
        optimisers: Callable[[Groups], list[torch.optim.Optimizer]] = adamw,
        relabel: Callable[[Batch, Generator], Batch] | None = None,
    ) -> None:
        self.network, self.average = network, deepcopy(network).eval()
        self.datasets, self.batch_cells, self.steps = datasets, batch_cells, 0
        self.random = np.random.default_rng(seed)
        self._relabel = relabel
        self._waiting: list[Batch] = []
        network.eval().requires_grad_(False)
        groups = []
        for key, layer in network.layers.items():
            if rate := rates.get(key.partition("/")[0]):
                layer.train().requires_grad_(True)
                groups.append({"params": list(layer.parameters()), "peak": rate})
        self.optimisers = optimisers(groups)

    def step(self, done: float) -> float:
        """Learn from one batch, with the share `done` of the fit behind. Returns its loss."""
        pace = min(0.05 + done / _WARM_UP, 1) * (0.51 + 0.49 * math.cos(math.pi * done))
        for group in (group for each in self.optimisers for group in each.param_groups):
            group["lr"] = group["peak"] * pace
        batch = self._batch()
        own, *branches = self.network(batch).split(OUTPUT_LAYERS, dim=1)
        total = loss(own, batch) + sum(_BRANCH_WEIGHT * loss(maps, batch) for maps in branches)
        self.network.zero_grad()
        total.backward()
        torch.nn.utils.clip_grad_norm_(self.network.parameters(), 2.0)
        for optimiser in self.optimisers:
            optimiser.step()
        self.steps += 1
        share = 1 / (1 + _STEPS_AVERAGED * self.steps)
        states = self.average.state_dict().values(), self.network.state_dict().values()
        for mean, latest in zip(*states, strict=True):
            if mean.is_floating_point():
                mean.lerp_(latest, share)
        return total.item()

    def _batch(self) -> Batch:
        """Drawing heights costs as much as learning from them, so each batch serves twice."""
        if len(self._waiting) > _ECHO_STEPS:
            return self._waiting.pop(self.random.integers(len(self._waiting)))
        batch = draw_batch(
            self.datasets, self.network.inputs, self.network.version, self.batch_cells, self.random
        )
        if self._relabel is not None:
            batch = self._relabel(batch, self.random)
        if self.network.inputs == ("heights",):
            self._waiting.append(batch)
        return batch


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    """PyTorch's thread count belongs to the whole process, so the caller's is put back."""
    before = torch.get_num_threads()
    torch.set_num_threads(count or thread_count())
    try:
        yield
    finally:
        torch.set_num_threads(before)


def loss(maps: Tensor, wanted: Mapping[str, Tensor]) -> Tensor:
    """Quality focal loss on centres (Li et al. 2020), IoU on sides, cross-entropy on the rest."""
    cross_entropy = functional.binary_cross_entropy_with_logits
    focus = (maps[:, CENTRE].sigmoid() - wanted["centre"]).abs()
    centre = cross_entropy(maps[:, CENTRE], wanted["centre"], reduction="none") * focus
    sides, true_sides = SIDE_UNIT_CELLS * maps[:, SIDES].clamp(-4, 3).exp(), wanted["sides"]
    shared = _area(torch.minimum(sides, true_sides))
    overlap = shared / (_area(sides) + _area(true_sides) - shared)
    return (
        20 * (centre * wanted["centre_weight"]).mean()
        - 8 * (overlap.log() * wanted["sides_weight"]).mean()
        + 0.5 * cross_entropy(maps[:, INSIDE], wanted["inside"], wanted["inside_weight"])
        + 0.25 * cross_entropy(maps[:, COVER], wanted["cover"], wanted["cover_weight"])
    )


def _area(sides: Tensor) -> Tensor:
    return (sides[:, 0] + sides[:, 2]) * (sides[:, 1] + sides[:, 3])
