"""A network's maps of a mirror image of its input. Averaging several evens out its errors."""

import numpy as np

from canopy.detector.models import Model
from canopy.detector.outputs import OUTPUT_LAYERS, SIDES

# The step along rows and along columns: as it is, turned half round, and the two mirror images.
FLIPS = ((1, 1), (-1, -1), (1, -1), (-1, 1))


def averaged_over_flips(model: Model, layers: dict[str, np.ndarray], count: int) -> np.ndarray:
    total = model(layers)
    for down, across in FLIPS[1:count]:
        total += flipped_maps(model, layers, down, across)
    total /= count
    return total


def flipped_maps(model: Model, layers: dict[str, np.ndarray], down: int, across: int) -> np.ndarray:
    """The maps of the flipped layers, flipped back."""
    flipped = {name: each[:, ::down, ::across].copy() for name, each in layers.items()}
    if (heights := flipped.get("heights")) is not None:
        # After the first four, its layers are the four quarters of cells.
        quarters = np.arange(4).reshape(2, 2)[::down, ::across].ravel()
        for layer in np.split(heights, len(heights) // 4)[1:]:
            layer[:] = layer[quarters]
    maps = model(flipped)
    (west, east), (north, south) = (0, 2)[::across], (1, 3)[::down]
    order = np.arange(len(maps)).reshape(-1, OUTPUT_LAYERS)
    order[:, SIDES] = order[:, SIDES][:, [west, north, east, south]]
    return maps[order.ravel(), ::down, ::across]
