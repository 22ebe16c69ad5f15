"""Batches of augmented examples, the loss, and the loop that lowers it."""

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

from canopy.core.grid import Grid
from canopy.detector.fast_layers import fast_height_layers
from canopy.detector.height_layers import height_layers
from canopy.detector.image_layers import image_layers
from canopy.detector.outputs import (
    CENTRE,
    COVER,
    INSIDE,
    OUTPUT_LAYERS,
    PIXELS_PER_CELL,
    SIDE_UNIT_CELLS,
    SIDES,
    USUAL_CELL_M,
    VERSION,
    image_cell_m,
)
from canopy.kernels.runtime import thread_count
from canopy.tuning.learning.augmentation import augmented_chm, augmented_image, obscured
from canopy.tuning.learning.crops import Crop, targets
from canopy.tuning.learning.samples import Dataset, TrainingSample
from canopy.tuning.learning.torch_network import TorchNetwork

_WARM_UP = 0.04
_ECHO_STEPS = 60
_BRANCH_WEIGHT = 0.5  # A fused network falls back on its branches, so they must stay true.
_STEPS_AVERAGED = 0.1  # as a share of the fit
WEIGHT_DECAY = 0.05

Batch = dict[str, Tensor]
# Parameters, each group with its `peak` learning rate.
Groups = list[dict[str, Any]]

_SIDES_CELLS = (40, 40, 48, 48, 56, 64)
_WIDE_SIDE_CELLS = 96
_MISREGISTRATION_M, _MISPLACEMENT_M = 0.3, 4.0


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


def draw_batch(
    datasets: Sequence[Dataset],
    inputs: tuple[str, ...],
    version: int,
    cells: int,
    random: Generator,
) -> dict[str, torch.Tensor]:
    """About `cells` cells, in crops of one size."""
    wide = [dataset for dataset in datasets if dataset.is_wide]
    if random.random() < sum(c.share for c in wide) / sum(c.share for c in datasets):
        datasets, side = wide, _WIDE_SIDE_CELLS
    else:
        datasets, side = [c for c in datasets if not c.is_wide], int(random.choice(_SIDES_CELLS))
    count = max(round(cells / side**2), 2)
    # Evenly spaced draws keep each batch's mixture close to the shares.
    shares = np.cumsum([dataset.share for dataset in datasets])
    picks = np.searchsorted(shares / shares[-1], (np.arange(count) + random.random()) / count)
    examples = [_example(datasets[pick], inputs, version, side, random) for pick in picks]
    batch = {
        name: torch.from_numpy(np.array([example[name] for example in examples], np.float32))
        for name in examples[0]
    }
    return batch | {n: batch[n].contiguous(memory_format=torch.channels_last) for n in inputs}


def _example(
    dataset: Dataset, inputs: tuple[str, ...], version: int, side: int, random: Generator
) -> dict[str, np.ndarray]:
    sample = _sample(dataset, side, random)
    pixel_m = sample.pixel_m
    if random.random() < 0.35 * dataset.variety:
        coarsest_m = 0.35 if random.random() < 0.65 else 1.1
        pixel_m = max(pixel_m, np.exp(random.uniform(np.log(0.16), np.log(coarsest_m))))
    cell_m = USUAL_CELL_M if "heights" in inputs else image_cell_m(pixel_m)
    zoom = dataset.zoom * np.exp(random.normal(0, 1, 1).clip(-2, 2)[0] * dataset.zoom_spread)
    crop = Crop.random(sample, side, (dataset.cell_m or cell_m) / zoom, random)
    example = targets(sample, crop)
    example["keeps_labels"] = np.array(dataset.keeps_labels)
    domes, is_fused = example.pop("domes"), len(inputs) > 1
    if "image" in inputs:
        # Fusion must learn to trust the heights where the image is misplaced or shows nothing.
        is_misplaced, is_obscured = is_fused & (random.random(2) < 0.12 * dataset.variety)
        seen = crop.moved(random.normal(0, _MISPLACEMENT_M, 2)) if is_misplaced else crop
        variety, pixels = dataset.variety / (1 + is_fused), side * PIXELS_PER_CELL[version]
        image = augmented_image(sample, seen, pixels, pixel_m, domes, variety, random)
        image = obscured(image, random) if is_obscured else image
        example["image"] = image_layers(image) if version == VERSION else sample.tone.layers(image)
    if "heights" in inputs:
        if is_fused:
            crop = crop.moved(random.normal(0, _MISREGISTRATION_M, 2))
        chm = augmented_chm(sample, crop, dataset.variety / (1 + is_fused), random)
        layers = height_layers if version == VERSION else fast_height_layers
        example["heights"] = layers(chm, Grid(USUAL_CELL_M, 0, 0, side, side))
    return example


def _sample(dataset: Dataset, side: int, random: Generator) -> TrainingSample:
    """Between one vote a plot and one a tree, and fewer for a plot too small for the crop."""
    crop_m2 = (side * USUAL_CELL_M / dataset.zoom) ** 2
    areas_m2 = np.array([s.marked.values.size * s.marked.grid.cell_m**2 for s in dataset.samples])
    votes = np.array([len(sample.labels) + 1 for sample in dataset.samples]) ** 0.6
    votes *= (1.3 * areas_m2 / crop_m2).clip(max=1)
    return dataset.samples[random.choice(len(votes), p=votes / votes.sum())]
