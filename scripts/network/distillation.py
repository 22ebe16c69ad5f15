"""Teach one network what an ensemble sees, so that mapping costs one pass (Hinton et al. 2015)."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from canopy.detector.flips import FLIPS, flipped_maps
from canopy.detector.models import Model
from canopy.detector.outputs import CENTRE, COVER, INSIDE, SIDE_UNIT_CELLS, SIDES
from canopy.tuning.learning.trainer import Batch

_DRAWN_SHARE = 0.2
_USUAL_SIDE_CELLS = 3.3


def model_labelled(teachers: Sequence[Model], batch: Batch, random: Generator) -> Batch:
    """Heights with the teachers' mean maps as targets, even where nobody marked the trees.

    Each teacher sees another flip. The drawn labels keep a share, wherever there are any.
    """
    flips = [FLIPS[each] for each in random.permutation(len(FLIPS))]

    def mean_maps(layers: np.ndarray) -> np.ndarray:
        pairs = zip(teachers, flips, strict=False)
        return np.mean([flipped_maps(each, {"heights": layers}, *flip) for each, flip in pairs], 0)

    maps = torch.from_numpy(np.array([mean_maps(layers) for layers in batch["heights"].numpy()]))
    drawn, kept = batch, batch["keeps_labels"] > 0
    surveyed, batch = (batch["heights"][:, 0] > 0).float(), dict(batch)
    for name, layer in ("centre", CENTRE), ("inside", INSIDE), ("cover", COVER):
        is_drawn = batch[f"{name}_weight"] > 0
        batch[name] = maps[:, layer].sigmoid().lerp(batch[name], _DRAWN_SHARE * is_drawn)
        batch[f"{name}_weight"] = batch[f"{name}_weight"].where(is_drawn, surveyed)
    batch["sides"] = SIDE_UNIT_CELLS * maps[:, SIDES].clamp(-4, 3).exp()
    # As in `targets`, small trees make up in part for having few cells.
    balance = (_USUAL_SIDE_CELLS / batch["sides"].mean(dim=1)).clamp(max=2)
    batch["sides_weight"] = surveyed * balance * (maps[:, CENTRE].sigmoid() - 0.03).clamp(min=0)
    return {name: _where(kept, drawn[name], values) for name, values in batch.items()}


def _where(is_first: Tensor, first: Tensor, second: Tensor) -> Tensor:
    return first.where(is_first.view(-1, *[1] * (first.ndim - 1)), second)
