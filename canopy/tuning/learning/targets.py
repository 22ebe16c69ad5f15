"""The maps that a network should give for a crop, and how much each cell counts."""

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from canopy.tuning.learning.crops import Crop
from canopy.tuning.learning.samples import TrainingSample

_LEAST_VISIBLE_SHARE = 0.25
_TREE_HEIGHT_M = 1.5
_USUAL_SPREAD_CELLS = 1.2
_USUAL_CELLS_A_TREE = 150
# How far out in its box a cell is surely in the crown, and surely not, if drawn and if guessed.
_DRAWN_RIM, _GUESSED_RIM = (0.8, 1.12), (0.5, 1.7)
_BORDER = 0.3
_SQUARENESS = 2.4  # 2 would be an ellipse


def targets(sample: TrainingSample, crop: Crop) -> dict[str, np.ndarray]:
    """Each map with its weight. What a box or a point leaves open has none."""
    marked = crop.sampled(sample.marked.values[None], sample.marked.grid, crop.side)[0] > 0.5
    boxes, size_weight, is_shown = _boxes(sample, crop)
    at = np.arange(crop.side, dtype=np.float32) + 0.5
    middles, halves = (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]) / 2
    away = np.abs(at - middles[..., None])

    spreads = np.maximum(0.3 * halves + 0.2, np.float32(1.3) * (size_weight[:, None] < 1))
    off = (away / spreads[..., None]) ** 2
    off -= np.minimum(off.min(axis=2, keepdims=True), 1)  # The nearest cell scores 1.
    off = off[:, 1, :, None] + off[:, 0, None, :]
    nearest, centre = off.argmin(axis=0), np.exp(-0.5 * off.min(axis=0).clip(0, 30))
    # Small trees have few cells, and open woodland has few trees. Both are made up for in part.
    balance = np.sqrt(_USUAL_SPREAD_CELLS**2 / spreads.prod(axis=1))[nearest]
    rarity = np.clip(marked.sum() / (is_shown.sum() + 1) / _USUAL_CELLS_A_TREE, 0.3, 4) ** 0.5
    counts = rarity * (marked & (is_shown[nearest] | (centre < 0.01)))
    west, north, east, south = boxes[nearest].transpose(2, 0, 1)
    sides = np.stack([at - west, at[:, None] - north, east - at, south - at[:, None]])

    out = (away / halves[..., None]) ** _SQUARENESS
    out = out[:, 1, :, None] + out[:, 0, None, :]
    return {
        "centre": centre,
        "domes": (1 - out.min(axis=0) ** (2 / _SQUARENESS) / 1.2).clip(0),
        "centre_weight": counts * np.where(centre > 0.02, np.maximum(balance, 1), 1),
        "sides": sides.clip(0.1, 99),
        "sides_weight": counts * centre * (sides.min(axis=0) > 0) * balance * size_weight[nearest],
        **_extents(sample, crop, out, size_weight, marked),
    }


def _boxes(sample: TrainingSample, crop: Crop) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """West, north, east and south in cells, cut to the crop; their weight; if enough shows."""
    rims = crop.cells(sample.labels.rims)
    whole = np.hstack([rims.min(axis=1), rims.max(axis=1)])
    boxes = whole.clip(0, crop.side)
    share = (boxes[:, 2:] - boxes[:, :2]).prod(axis=1) / (whole[:, 2:] - whole[:, :2]).prod(axis=1)
    seen = share > 0
    far_away = [-999, -999, -998, -998]
    return (
        np.vstack([boxes[seen], far_away]).astype(np.float32),
        np.append(sample.labels.size_weight[seen], 1),
        np.append(share[seen] > _LEAST_VISIBLE_SHARE, False),
    )


def _extents(
    sample: TrainingSample, crop: Crop, out: np.ndarray, size_weight: np.ndarray, marked: np.ndarray
) -> dict[str, np.ndarray]:
    """`inside` and `cover`. `out` is 0 in the middle of each box, and 1 on its rounded rim."""
    heights = None
    if sample.chm is not None:
        heights = crop.values(sample.chm.values[None], sample.chm.grid, crop.side)[0]
    if (outlines := sample.labels.outlines) is not None:
        owner = crop.sampled(outlines.values[None], outlines.grid, crop.side, "nearest")[0]
        is_in, is_out = owner > 0, owner == 0
    else:
        owner, least = out.argmin(axis=0) + 1, out.min(axis=0) ** (1 / _SQUARENESS)
        core, rim = np.where(size_weight[owner - 1, None] < 1, _GUESSED_RIM, _DRAWN_RIM).transpose(
            2, 0, 1
        )
        is_in, is_out = least < core, least > rim
        if heights is not None:
            tops = np.zeros(len(out) + 1, np.float32)
            np.fmax.at(tops, owner[is_in], heights[is_in])
            is_low = heights < np.minimum(_TREE_HEIGHT_M, 0.3 * tops[owner])
            is_out |= is_low & ~is_in
            is_in |= (least < (core + rim) / 2) & (heights > 0.5 * tops[owner])
        owner = owner * ~is_out
    lowest = minimum_filter(np.where(owner > 0, owner, np.inf), 2)
    is_border = (owner > 0) & (maximum_filter(owner, 2) > lowest)
    cover, cover_weight = is_in, marked & (is_in | is_out)
    if heights is not None and sample.labels.outlines is None:
        # References leave out some trees. The heights show them, but cannot tell them from roofs.
        cover_weight &= is_in | (heights < _TREE_HEIGHT_M)
    return {
        "inside": np.where(is_border, _BORDER, is_in),
        "inside_weight": marked & (is_in | is_out | is_border),
        "cover": cover,
        "cover_weight": cover_weight,
    }
