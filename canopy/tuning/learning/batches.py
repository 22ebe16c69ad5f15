"""Batches of varied examples, drawn from datasets."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator

from canopy.core.grid import Grid
from canopy.detector.fast_layers import fast_height_layers
from canopy.detector.height_layers import height_layers
from canopy.detector.image_layers import image_layers
from canopy.detector.outputs import PIXELS_PER_CELL, USUAL_CELL_M, VERSION, image_cell_m
from canopy.tuning.learning.crops import Crop
from canopy.tuning.learning.height_augmentation import augmented_chm
from canopy.tuning.learning.image_augmentation import augmented_image, obscured
from canopy.tuning.learning.samples import Dataset, TrainingSample
from canopy.tuning.learning.targets import targets

_SIDES_CELLS = (40, 40, 48, 48, 56, 64)
_WIDE_SIDE_CELLS = 96
_MISREGISTRATION_M, _MISPLACEMENT_M = 0.3, 4.0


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
