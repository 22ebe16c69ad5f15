"""Which returns are ground: by the vendor's classes, by a filter on 1 m cells, or by both."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.kernels.distance import fill_nearest
from canopy.kernels.morphology import dilate_octagon, erode_octagon, opening
from canopy.kernels.neighbours import local_planes
from canopy.lidar.ground.dem import (
    KRIGING_RADIUS_M,
    KRIGING_REACH_M,
    Variogram,
    kriged_terrain,
)
from canopy.lidar.ground.noise import PIT_REACH_M, find_pits
from canopy.lidar.heights.flown_land import WIDEST_LAKE_M
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.returns import (
    PREFERRED,
    TERRAIN_CELL_M,
    ReturnGrids,
    Returns,
)

CHEN_TOLERANCE_M = 0.5
_CHEN_WINDOW_M = 21.0
_DEFAULT_WINDOW_M = 50.0

_LEAST_OBJECT_M = 0.1
_SLOPE_ALLOWANCE = 0.15
_STEEPEST_CREST = 1.5
_OVERHANG_M = 2
_PRUNING_RADIUS_M = 4
_REGROWTH_RADIUS_M = 3

GroundSource = Literal["filter", "existing", "normalized", "dem"]

# Land this far from any of the vendor's ground was never classified.
_UNCLASSIFIED_RADIUS_M = 25
_SHORE_RADIUS_M = 5
_FARTHEST_SHORE_M = WIDEST_LAKE_M / 2

# In lidar of a forest, a tenth of the cells or more hold a return this far under those around.
_DEPTH_M, _LEAST_PIERCED_SHARE = 2.0, 0.02
# Open ground is this even for 2 m around. The filter's choice of crowns is not.
_EVEN_M, _SPARSE_EVEN_M = 0.08, 0.3
_FARTHEST_GROUND_M = 20
_MOST_HIDDEN_SHARE = 0.25
_LEAST_CELLS = 300


def filter_ground(lowest: Returns, options: LidarOptions) -> Returns:
    """The returns that the chosen filter takes for terrain."""
    ground_filter = chen_ground if options.ground_filter == "chen" else progressive_ground
    return ground_filter(lowest, _window_radius_m(options))


def filter_reach_m(options: LidarOptions) -> int:
    radius_m = _window_radius_m(options)
    if options.ground_filter == "chen":
        return 3 * radius_m
    return 2 * radius_m + _PRUNING_RADIUS_M + _REGROWTH_RADIUS_M


def chen_ground(lowest: Returns, radius_m: int) -> Returns:
    """Lowest last returns within 0.5 m of their opened surface (Chen et al. 2006)."""
    last = lowest.only(lowest.ranks == PREFERRED)
    opened = opening(fill_nearest(last.z, radius_m), radius_m)
    return last.only(np.abs(last.z - opened) < CHEN_TOLERANCE_M)


def progressive_ground(lowest: Returns, radius_m: int) -> Returns:
    """Growing openings (Pingel, Clarke and McBride 2013), then a check against local planes."""
    ground = lowest.only(~_objects(lowest.z, radius_m))
    return _regrown(_pruned(ground), lowest)


def _window_radius_m(options: LidarOptions) -> int:
    usual_m = _CHEN_WINDOW_M if options.ground_filter == "chen" else _DEFAULT_WINDOW_M
    return int((options.ground_window_m or usual_m) / 2)


def _objects(z: np.ndarray, largest_m: int) -> np.ndarray:
    """The cells that drop abruptly from one opening to the next.

    An object drops once and is gone, while a ridge, a hilltop or the upper edge of a survey
    goes on sinking as the window grows. That later rate is forgiven.
    """
    radii = _radii_m(largest_m)
    off_survey = np.isnan(erode_octagon(z, _OVERHANG_M))
    surfaces = [z]
    for radius in radii[1:]:
        eroded = erode_octagon(z, radius)
        eroded[off_survey] = np.nan
        surfaces.append(np.fmin(surfaces[-1], dilate_octagon(eroded, radius)))

    objects, later_rate = np.zeros(z.shape, bool), np.zeros_like(z)
    for step in range(1, len(radii)):
        later = min(step + 2, len(radii) - 1)
        if later > step:
            later_rate = (surfaces[step] - surfaces[later]) / (radii[later] - radii[step])
        forgiven = np.minimum(later_rate, _STEEPEST_CREST) * (radii[step] - radii[step - 1])
        drop = surfaces[step - 1] - surfaces[step] - forgiven
        objects |= drop > _LEAST_OBJECT_M + _SLOPE_ALLOWANCE * radii[step]
    return objects


def _radii_m(largest_m: int) -> list[int]:
    """From zero, in steps that widen with the radius."""
    radii = [0]
    while radii[-1] < largest_m:
        radii.append(min(radii[-1] + max(1, round(0.2 * radii[-1] + 0.35)), largest_m))
    return radii


def _pruned(ground: Returns) -> Returns:
    """Without the shrubs and shallow pits that stand out from the ground around them."""
    planes = local_planes(ground.z, ground.z, ground.south, ground.east, _PRUNING_RADIUS_M)
    shrubs = planes.rise > 0.25 + (0.1 + 0.2 * planes.slope) * planes.distance
    pits = planes.rise < -1.0 - 3 * planes.scatter
    return ground.only(~shrubs & ~pits)


def _regrown(ground: Returns, lowest: Returns) -> Returns:
    """With the rejected returns that continue the ground beside them, as on a terrace's edge."""
    rejected = lowest.only(~ground.present)
    planes = local_planes(ground.z, rejected.z, lowest.south, lowest.east, _REGROWTH_RADIUS_M)
    continues = (planes.rise < 0.2 + 0.1 * planes.distance) & (planes.rise > -1.0)
    return lowest.only(ground.present | continues)


@dataclass(frozen=True, eq=False)
class Ground:
    """The ground returns, and the evidence that came with them, on one 1 m grid."""

    returns: Returns
    pits: np.ndarray
    unclassified: np.ndarray


def terrain_reach_m(source: GroundSource, options: LidarOptions) -> int:
    if source in ("normalized", "dem"):
        return 0
    choice_m = max(PIT_REACH_M + filter_reach_m(options), 2 * _UNCLASSIFIED_RADIUS_M)
    return KRIGING_REACH_M + choice_m


def find_ground(
    grids: ReturnGrids, grid: Grid, source: GroundSource, options: LidarOptions
) -> Ground:
    """With the vendor's ground chosen automatically, unclassified land is still filtered."""
    lowest = Returns.of(grids, "lowest", grid)
    if source != "existing":
        return _filtered(lowest, options)
    vendor = Returns.of(grids, "ground", grid)
    unclassified, pits = _unclassified(lowest, vendor), find_pits(vendor)
    vendor = vendor.only(~pits)
    if options.ground != "auto" or not unclassified.any():
        return Ground(vendor, pits, unclassified)
    own = _filtered(lowest, options)
    returns = vendor.otherwise(own.returns.only(unclassified))
    return Ground(returns, pits | (own.pits & unclassified), unclassified)


def terrain_surface(
    grids: ReturnGrids, ground: Returns, variogram: Variogram, wanted: Grid
) -> Raster:
    """The kriged DEM. In a void, such as a lake, it keeps to the level of the shore."""
    terrain = kriged_terrain(ground, variogram, wanted)
    lowest = Returns.of(grids, "lowest", wanted.padded(TERRAIN_CELL_M))
    void = np.isnan(erode_octagon(lowest.z, 1))[1:-1, 1:-1]
    floor = Raster(erode_octagon(ground.z, KRIGING_RADIUS_M), ground.grid).on(wanted).values
    # Kriging would carry the slope of the banks on down under the water.
    np.fmax(terrain.values, floor, out=terrain.values, where=void)
    unreached = np.isnan(terrain.values + floor)
    if unreached.any():
        terrain.values[unreached] = _shore_levels(grids, wanted)[unreached]
    return terrain


def _shore_levels(grids: ReturnGrids, wanted: Grid) -> np.ndarray:
    """The lowest return on the nearest stretch of shore."""
    around = wanted.padded(_FARTHEST_SHORE_M + _SHORE_RADIUS_M + PIT_REACH_M)
    lowest = Returns.of(grids, "lowest", around)
    levels = erode_octagon(lowest.only(~find_pits(lowest)).z, _SHORE_RADIUS_M)
    return fill_nearest(levels, _FARTHEST_SHORE_M)[wanted.slices_in(around)]


def _filtered(lowest: Returns, options: LidarOptions) -> Ground:
    pits = find_pits(lowest)
    return Ground(filter_ground(lowest.only(~pits), options), pits, np.zeros_like(pits))


def _unclassified(lowest: Returns, vendor: Returns) -> np.ndarray:
    """The occupied cells of wide areas without the vendor's ground, right up to their borders."""
    far = lowest.only(np.isnan(dilate_octagon(vendor.z, _UNCLASSIFIED_RADIUS_M)))
    return lowest.present & ~np.isnan(dilate_octagon(far.z, _UNCLASSIFIED_RADIUS_M))


def warn_if_ground_hidden(
    samples: Sequence[ReturnGrids], grounds: Sequence[Returns], is_dense: bool
) -> None:
    """Warn if no pulse passes through the canopy, and much of it is far from open ground."""
    lowest = [
        Returns.of(grids, "lowest", g.grid) for grids, g in zip(samples, grounds, strict=True)
    ]
    cells = sum(np.count_nonzero(each.present) for each in lowest)
    if (
        cells < _LEAST_CELLS
        or sum(map(_count_penetrations, samples, lowest)) > _LEAST_PIERCED_SHARE * cells
    ):
        return
    even_m = _EVEN_M if is_dense else _SPARSE_EVEN_M
    hidden = sum(
        np.count_nonzero(each.present & ~_near_open_ground(ground, even_m))
        for each, ground in zip(lowest, grounds, strict=True)
    )
    if hidden > _MOST_HIDDEN_SHARE * cells:
        warn(
            f"The cloud shows no ground in {hidden / cells:.0%} of its area, as when it is "
            "photogrammetric, so trees there will be too short. Give the terrain with --dem."
        )


def _count_penetrations(grids: ReturnGrids, lowest: Returns) -> int:
    grid = grids["highest"].grid
    highest = Returns.of(grids, "highest", grid)
    roof = erode_octagon(highest.z, max(1, round(1 / grid.cell_m)))
    cells = np.nonzero(highest.present)
    below = lowest.grid.cells_at(*grid.centres(*cells))
    pierced = np.zeros(lowest.z.shape, bool)
    pierced[tuple(axis[lowest.z[below] < roof[cells] - _DEPTH_M] for axis in below)] = True
    return int(np.count_nonzero(pierced))


def _near_open_ground(ground: Returns, even_m: float) -> np.ndarray:
    planes = local_planes(ground.z, ground.z, ground.south, ground.east, 4)
    roughest_m = dilate_octagon(np.maximum(np.abs(planes.rise), planes.scatter), 2)
    is_open = ground.present & (roughest_m < even_m)
    return ~np.isnan(dilate_octagon(ground.only(is_open).z, _FARTHEST_GROUND_M))
