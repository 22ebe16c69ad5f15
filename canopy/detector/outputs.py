"""What each kind of network takes, the maps that all give, and the geometry of each version."""

from typing import Literal, NamedTuple

import numpy as np

Kind = Literal["heights", "image", "fused"]
INPUTS: dict[Kind, tuple[str, ...]] = {
    "heights": ("heights",),
    "image": ("image",),
    "fused": ("heights", "image"),
}
NOTE = "canopy"  # the key of a model's metadata

# Log-odds that a cell is a crown's centre, lies inside one crown, and is tree canopy at all.
CENTRE, INSIDE, COVER = 0, 1, 2
# Logs of the distances from a cell's centre to its crown's west, north, east and south sides.
SIDES = slice(3, 7)
OUTPUT_LAYERS = 7

SIDE_UNIT_CELLS = 4.0
# The networks were fitted on cells of about this size.
USUAL_CELL_M = 0.5
BLOCK_CELLS = 8  # one cell of the coarsest level

# Versions of the model format. The networks of `--fast`, and older users' models, are the first.
FAST_VERSION, VERSION = 1, 2
PIXELS_PER_CELL = {FAST_VERSION: 2, VERSION: 4}
# How far beyond whole blocks each network looks.
OWN_REACH_CELLS = {
    FAST_VERSION: {"heights": 56, "image": 56, "fused": 64},
    VERSION: {"heights": 56, "image": 64, "fused": 72},
}


class PlattScaling(NamedTuple):
    """Log-odds `x` become `slope * x + offset`, as in the calibration of Platt (1999)."""

    slope: float
    offset: float

    @property
    def inverse(self) -> "PlattScaling":
        return PlattScaling(1 / self.slope, -self.offset / self.slope)


def probability(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds.clip(-30, 30)))


def image_cell_m(pixel_m: float) -> float:
    """The network's cell for an image alone. Coarse pixels show no small tree, so it grows."""
    return min(max(USUAL_CELL_M, round(pixel_m * 4 / 3, 1)), 0.8)
