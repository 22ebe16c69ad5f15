"""Where the image does not show the trees that the heights do, map from the heights alone."""

import numpy as np

from canopy.detector.outputs import CENTRE, OUTPUT_LAYERS, PlattScaling, probability
from canopy.kernels.smoothing import TRUNCATE_SIGMAS, gaussian

_WINDOW_SIGMA_CELLS = 16
AGREEMENT_REACH_CELLS = int(TRUNCATE_SIGMAS * _WINDOW_SIGMA_CELLS)
# The image counts for nothing up to the first agreement, and in full from the second.
_AGREEMENTS = 0.2, 0.38


def fall_back_to_heights(maps: np.ndarray, scaling: PlattScaling) -> np.ndarray:
    """Blend the fused maps, in place, with those of the heights. Returns the image's weight.

    `maps` holds the fused maps and then each branch's own. `scaling` calibrates that of heights.
    """
    fused, heights, image = maps.reshape(3, OUTPUT_LAYERS, *maps.shape[1:])
    low, high = _AGREEMENTS
    weight = ((_agreement(heights[CENTRE], image[CENTRE]) - low) / (high - low)).clip(0, 1)
    heights[CENTRE] = scaling.slope * heights[CENTRE] + scaling.offset
    np.copyto(fused, heights + weight * (fused - heights), where=weight < 1)
    return weight


def _agreement(heights: np.ndarray, image: np.ndarray) -> np.ndarray:
    """The correlation, around each cell, of the two branches' maps of crown centres."""
    first, second = probability(heights), probability(image)
    a, b, aa, ab, bb = (
        gaussian(each, _WINDOW_SIGMA_CELLS)
        for each in (first, second, first * first, first * second, second * second)
    )
    return (ab - a * b) / np.sqrt((aa - a * a).clip(1e-4) * (bb - b * b).clip(1e-4))
