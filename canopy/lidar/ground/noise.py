"""Find unflagged noise: birds above the canopy, and pits under the ground.

Both are returns that few cells around them come near in height. The limits are shares of the
occupied cells, so they hold at any pulse density.
"""

import numpy as np

from canopy.kernels.morphology import dilate_octagon, dilation
from canopy.kernels.neighbours import count_above, local_planes
from canopy.lidar.returns import Returns

_RADIUS_M = 8
_SMOOTH_RADIUS_M = 3
# A deep pit hides a shallower one near it until it is gone.
_PIT_ROUNDS = 2
_SPIRE_RADIUS_M = 4
BIRD_REACH_M = _RADIUS_M + _SPIRE_RADIUS_M
PIT_REACH_M = _PIT_ROUNDS * _RADIUS_M + _SMOOTH_RADIUS_M

# (gap in metres, share of the cells around that may come within the gap). The higher a flock
# flies, the larger it may be. A real top has the rest of its crown within the gap.
_BIRD_TIERS = ((15.0, 0.003), (25.0, 0.015), (35.0, 0.05), (50.0, 0.12))
_TALLEST_TREE_M = 130.0
# A flock is shallow. The crown of a narrow giant has returns between each two of these depths.
_SPIRE_DEPTHS_M = (0, 5, 10, 15)

_PIT_DEPTH_M = 2.5
_PIT_SHARE = 0.08
_SMOOTH_M = 0.4
_LEAST_WITNESSES = 10
# Deeper than the ground lies under the lowest returns of any canopy, as where z is 0 for "missing".
_DEEP_PIT_M = 60.0
_ABYSS_SHARE = 0.25


def find_high_noise(highest: Returns, heights: np.ndarray) -> np.ndarray:
    """The cells whose highest return floats free. `heights` are above the terrain."""
    radius = max(1, int(_RADIUS_M / highest.grid.cell_m))
    birds = np.zeros(heights.shape, bool)
    for gap_m, share in _BIRD_TIERS:
        cells = np.flatnonzero(heights > gap_m)
        levels = highest.z.ravel()[cells] - gap_m
        most = int(share * (2 * radius + 1) ** 2)
        near = count_above(highest.z, cells, levels, radius, enough=most + 1)
        cells, near = cells[near <= most], near[near <= most]
        birds.flat[cells[near <= share * count_above(highest.z, cells, -np.inf, radius)]] = True
    return (birds & ~_under_spires(highest, np.flatnonzero(birds))) | (heights > _TALLEST_TREE_M)


def _under_spires(highest: Returns, cells: np.ndarray) -> np.ndarray:
    radius, z = max(1, int(_SPIRE_RADIUS_M / highest.grid.cell_m)), highest.z
    above = [count_above(z, cells, z.flat[cells] - depth_m, radius) for depth_m in _SPIRE_DEPTHS_M]
    cells = cells[np.diff(above, axis=0).min(axis=0) > 0]
    if not len(cells):
        return np.zeros(z.shape, bool)
    spires = np.full(z.shape, np.nan, np.float32)
    spires.flat[cells] = z.flat[cells]
    return z <= dilate_octagon(spires, radius) + _SPIRE_DEPTHS_M[-1]


def find_pits(lowest: Returns) -> np.ndarray:
    """The cells whose lowest return lies deep under its surroundings.

    A cluster counts only beside smooth surfaces, such as roads and roofs. Under a rough canopy,
    a few deep returns are all that was seen of the ground.
    """
    z, depth = lowest.z, -lowest.z
    most = int(1 + _PIT_SHARE * (2 * _RADIUS_M + 1) ** 2)
    cells, smooth = np.flatnonzero(lowest.present), None
    for _ in range(_PIT_ROUNDS):
        levels = depth.ravel()[cells] - _PIT_DEPTH_M
        near = count_above(depth, cells, levels, _RADIUS_M, enough=most + 1)
        cells, near = cells[near <= most], near[near <= most]
        smooth = _smooth_around(lowest, cells) if smooth is None else smooth
        few = near <= 1 + _PIT_SHARE * count_above(smooth, cells, -np.inf, _RADIUS_M)
        witnessed = count_above(z, cells, -np.inf, _RADIUS_M) > _LEAST_WITNESSES
        depth.flat[cells[few & witnessed]] = np.nan
    depth.flat[_deep_pits(z)] = np.nan
    return lowest.present & np.isnan(depth)


def _smooth_around(lowest: Returns, cells: np.ndarray) -> np.ndarray:
    """The heights of the returns near these flat indices that lie on a smooth surface."""
    marks = np.full(lowest.z.shape, np.nan, np.float32)
    marks.flat[cells] = 0
    z = lowest.z + dilation(marks, _RADIUS_M)
    planes = local_planes(lowest.z, z, lowest.south, lowest.east, _SMOOTH_RADIUS_M)
    return np.where(np.maximum(np.abs(planes.rise), planes.scatter) < _SMOOTH_M, z, np.nan)


def _deep_pits(z: np.ndarray) -> np.ndarray:
    """The flat indices of the cells that lie far under most of those around them."""
    cells = np.flatnonzero(z < dilate_octagon(z, _SMOOTH_RADIUS_M) - _DEEP_PIT_M)
    above = count_above(z, cells, z.ravel()[cells] + _DEEP_PIT_M, _RADIUS_M)
    around = count_above(z, cells, -np.inf, _RADIUS_M)
    return cells[(above >= (1 - _ABYSS_SHARE) * around) & (around > _LEAST_WITNESSES)]
