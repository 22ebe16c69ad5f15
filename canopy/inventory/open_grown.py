"""Tell the limbs of open-grown crowns from trees, which the scorer cannot.

In closed forest, a second top high in a crown is often another tree. With room to spread, one
tree has several.
"""

import numpy as np

from canopy.core.raster import Raster
from canopy.inventory.candidate_tops import RADII_AWAY, SHARE_OF_HIGHEST
from canopy.kernels.runtime import in_bands, kernel

# Half the side of the square in which openness is judged: wider than a clump of oaks.
OPEN_REACH_M = 20.0
_OPEN_BELOW_M, _LEAST_OPEN_SHARE = 2.0, 1 / 3
# A top further below the returns beside it may be a small tree, however open the stand.
_LEAST_SHARE_OF_HIGHEST = 0.6
# A top further from every crown may be a tree that the crowns missed.
_MOST_RADII_AWAY = 1.25


def are_limbs(x: np.ndarray, y: np.ndarray, traits: np.ndarray, chm: Raster) -> np.ndarray:
    """Which tops are high in a crown of an open stand. The CHM reaches `OPEN_REACH_M` past them."""
    is_limb = traits[:, SHARE_OF_HIGHEST] > _LEAST_SHARE_OF_HIGHEST
    is_limb &= traits[:, RADII_AWAY] < _MOST_RADII_AWAY
    rows, cols = chm.grid.cells_at(x[is_limb], y[is_limb])
    reach, shares = int(OPEN_REACH_M / chm.grid.cell_m), np.empty(len(rows))
    in_bands(_open_shares, len(rows), rows, cols, chm.values, reach, shares)
    is_limb[is_limb] = shares > _LEAST_OPEN_SHARE
    return is_limb


@kernel
def _open_shares(
    start: int,
    end: int,
    rows: np.ndarray,
    cols: np.ndarray,
    chm: np.ndarray,
    reach: int,
    shares: np.ndarray,
) -> None:
    """Cells without data count for neither side, so the edge of a survey is not a clearing."""
    for k in range(start, end):
        low = tall = 0
        for row in range(max(rows[k] - reach, 0), min(rows[k] + reach + 1, len(chm))):
            line = chm[row, max(cols[k] - reach, 0) : cols[k] + reach + 1]
            for col in range(len(line)):
                low += line[col] < _OPEN_BELOW_M
                tall += line[col] >= _OPEN_BELOW_M
        shares[k] = low / max(low + tall, 1)
