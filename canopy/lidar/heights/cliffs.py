"""Keep a cliff's height out of the canopy.

A smooth DEM rounds the edge, so the rock stands above it. And a tree on the rim reaches out over
the foot, where its branches are as high as tree and cliff together.
"""

import numpy as np

from canopy.core.raster import Raster
from canopy.kernels.morphology import dilate_octagon, erode_octagon
from canopy.lidar.ground.dem import surface_on
from canopy.lidar.returns import Returns

_RADIUS_M = 4
_LEAST_STEP_M = 7.0
# Of the relief within twice the radius. An even slope, however steep, has half of it.
_LEAST_STEP_SHARE = 0.85
_ROUGHNESS_M = 0.5
_OVERHANG_M = 6  # beyond the radius
_STRIDE_M, _STRIDES = 2.0, 6
_FOOT_SHARE = 0.1  # of the step, which the DEM under a tree at its foot may have climbed
CLIFF_REACH_M = _STRIDES * _STRIDE_M + _OVERHANG_M + 2 * _RADIUS_M + 4


def off_cliffs(highest: Returns, heights: np.ndarray, ground: Raster) -> np.ndarray:
    """The heights with none for rock, and measured from the rim for crowns that stand on it."""
    rim, foot = dilate_octagon(ground.values, _RADIUS_M), erode_octagon(ground.values, _RADIUS_M)
    is_step = rim - foot > _LEAST_STEP_M
    if is_step.any():
        relief = dilate_octagon(rim, _RADIUS_M) - erode_octagon(foot, _RADIUS_M)
        is_step &= rim - foot > _LEAST_STEP_SHARE * relief
    if not is_step.any():
        return heights
    rim, foot = (np.where(is_step, level, np.float32(np.nan)) for level in (rim, foot))
    wide = dilate_octagon(rim, _OVERHANG_M), erode_octagon(foot, _OVERHANG_M)
    rock, rim, foot = (
        surface_on(Raster(level, ground.grid), highest.grid)
        for level in (rim, np.where(is_step, rim, wide[0]), np.where(is_step, foot, wide[1]))
    )
    terrain, step = highest.z - heights, rim - foot
    cells = np.flatnonzero((highest.z > rim) & (terrain < rim - _ROUGHNESS_M))
    under_top = terrain.flat[_summits(highest, cells)]
    cells = cells[under_top > foot.flat[cells] + _FOOT_SHARE * step.flat[cells]]
    heights = heights.copy()
    heights.flat[cells] = highest.z.flat[cells] - rim.flat[cells]
    heights[highest.z < rock + _ROUGHNESS_M] = 0
    return heights


def _summits(highest: Returns, cells: np.ndarray) -> np.ndarray:
    """Where each flat index ends, after some strides to the highest return within reach."""
    radius = max(1, int(_STRIDE_M / highest.grid.cell_m))
    z = np.pad(highest.z, radius, constant_values=np.nan)
    rows, cols = np.unravel_index(cells, highest.z.shape)
    at = np.ravel_multi_index((rows + radius, cols + radius), z.shape)
    down, across = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    offsets = (down * z.shape[1] + across)[np.hypot(down, across) <= radius + 0.5]
    for _ in range(_STRIDES):
        starts, paths = np.unique(at, return_inverse=True)
        best = starts
        for offset in offsets:
            best = np.where(z.take(starts + offset) > z.take(best), starts + offset, best)
        at = best[paths]
    rows, cols = np.unravel_index(at, z.shape)
    return np.ravel_multi_index((rows - radius, cols - radius), highest.z.shape)
