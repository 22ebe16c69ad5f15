"""The whole of each tree, seen from above: its crown, and the canopy around it that has none."""

import math

import numpy as np

from canopy.core.raster import Raster
from canopy.kernels.padding import bordered, bordered_surface, interior, neighbour_steps

EXTENT_REACH_M = 5.0
# Canopy under this share of a tree's height is undergrowth beside it.
_LEAST_HEIGHT_SHARE = 1 / 3


def extend_crowns(
    ids: np.ndarray, crown_height_m: np.ndarray, chm: Raster, is_canopy: np.ndarray
) -> np.ndarray:
    """`ids`, with canopy outside every crown given to the crown that is the fewest steps away.

    `crown_height_m` holds each crown's greatest height in all its cells, and 0 between crowns. A
    crown with the ID 0 competes like any other. It spreads one cell a round, over canopy that is
    neither above it nor far below it, so only `EXTENT_REACH_M` of rows and columns bear on a cell.
    A cell that several reach at once joins its highest neighbour, and then the first by position.
    """
    steps = neighbour_steps(chm.grid.cols + 2, diagonal=True)
    height_m, ceiling_m = bordered_surface(chm.values), bordered(crown_height_m, 0, np.float32)
    owners = bordered(ids, 0, ids.dtype.type)
    is_free = bordered(is_canopy & (ids == 0), False, np.bool_) & ~(ceiling_m > 0)
    front = np.flatnonzero(ceiling_m > 0)
    for _ in range(math.floor(EXTENT_REACH_M / chm.grid.cell_m)):
        sources = [front[is_free[front + step]] for step in steps]
        source = np.concatenate(sources)
        target = source + np.repeat(steps, [len(cells) for cells in sources])
        share = height_m[target] / ceiling_m[source]
        fits = np.flatnonzero((share >= _LEAST_HEIGHT_SHARE) & (share <= 1))
        fits = fits[np.lexsort((source[fits], -height_m[source[fits]], target[fits]))]
        front, first = np.unique(target[fits], return_index=True)
        source = source[fits[first]]
        owners[front], ceiling_m[front], is_free[front] = owners[source], ceiling_m[source], False
    return interior(owners, chm.grid.shape)
