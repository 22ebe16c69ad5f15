"""The maps that every network gives, by their place in its output."""

# Log-odds that a cell is a crown's centre, lies inside one crown, and is tree canopy at all.
CENTRE, INSIDE, COVER = 0, 1, 2
# Logs of the distances from a cell's centre to its crown's west, north, east and south sides.
SIDES = slice(3, 7)
OUTPUT_LAYERS = 7

SIDE_UNIT_CELLS = 4.0
# The networks were fitted on cells of about this size.
USUAL_CELL_M = 0.5
BLOCK_CELLS = 8  # one cell of the coarsest level
# How far beyond whole blocks each network looks, and the furthest.
OWN_REACH_CELLS = {"heights": 56, "image": 56, "fused": 64}
REACH_CELLS = max(OWN_REACH_CELLS.values())


def image_cell_m(pixel_m: float) -> float:
    """The network's cell for an image alone. Coarse pixels show no small tree, so it grows."""
    return min(max(USUAL_CELL_M, round(pixel_m * 4 / 3, 1)), 0.8)
