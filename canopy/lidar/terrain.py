"""From returns to the terrain: which land was flown, which returns are ground, and kriging."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import ndimage

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.options import Options, option
from canopy.core.raster import Raster
from canopy.kernels.interpolation import BLOCK, LEAST_NUGGET, bilinear, krige
from canopy.kernels.morphology import close_along_lines, dilate_octagon, erode_octagon, opening
from canopy.kernels.neighbours import local_planes
from canopy.kernels.regions import fill_nearest, zonal_bbox
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.noise_filter import PIT_REACH_M, find_pits
from canopy.lidar.returns import PREFERRED, TERRAIN_CELL_M, CellReturns, ReturnGrids

KRIGING_RADIUS_M = 24
KRIGING_REACH_M = KRIGING_RADIUS_M + BLOCK // 2
_LAGS_CELLS = (1, 2, 3, 4, 6, 8)
_LEAST_PAIRS = 30
_BAND_ROWS = 64

WIDEST_LAKE_M = 150.0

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


@dataclass(frozen=True, kw_only=True)
class Variogram(Options):
    """The power model, which suits terrain because it has no sill."""

    nugget_m2: float = option(0.002, "The semivariance at no distance.", low=0)
    scale_m2: float = option(0.005, "The rise in semivariance over the first metre.", low=1e-9)
    exponent: float = option(1.5, "The power of distance.", low=0.1, high=1.95)

    def __call__(self, distance_m: np.ndarray) -> np.ndarray:
        return self.nugget_m2 + self.scale_m2 * distance_m**self.exponent


def fit_variogram(samples: Sequence[CellReturns], is_exact: bool = False) -> Variogram:
    """Least squares on relative error at short lags. Too few pairs give a typical model.

    Steps in the terrain pass for a nugget, which smooths the DEM. An exact one has next to none.
    """
    lags = [_semivariance_at(samples, lag) for lag in _LAGS_CELLS]
    measured = np.array([lag for lag in lags if lag is not None])
    if len(measured) < 3 or measured[:, 1].min() <= 0:
        return Variogram()
    distance_m, semivariance = measured.T
    fits = []
    for exponent in np.arange(1.0, 1.85, 0.05):
        for ratio in [LEAST_NUGGET] if is_exact else np.geomspace(LEAST_NUGGET, 5, 21):
            shape = (ratio + distance_m**exponent) / semivariance
            scale = shape.sum() / (shape**2).sum()
            fits.append((((scale * shape - 1) ** 2).sum(), ratio * scale, scale, exponent))
    nugget, scale, exponent = (float(f"{value:.3g}") for value in min(fits)[1:])
    return Variogram(nugget_m2=nugget, scale_m2=max(scale, 1e-9), exponent=exponent)


def _semivariance_at(samples: Sequence[CellReturns], lag: int) -> tuple[float, float] | None:
    """The mean distance and semivariance of returns `lag` cells apart in a row or column."""
    pairs = [np.empty((2, 0))]
    for sample in samples:
        for z, along, across in (
            (sample.z, sample.south, sample.east),
            (sample.z.T, sample.east.T, sample.south.T),
        ):
            rise = z[lag:] - z[:-lag]
            run = np.hypot(lag + along[lag:] - along[:-lag], across[lag:] - across[:-lag])
            both = ~np.isnan(rise)
            pairs.append(np.stack([run[both] * TERRAIN_CELL_M, rise[both] ** 2 / 2]))
    distance_m, semivariance = np.concatenate(pairs, axis=1)
    if len(distance_m) < _LEAST_PAIRS:
        return None
    # Capped, so that a few cliffs do not set the model for the whole survey.
    return distance_m.mean(), np.minimum(semivariance, np.quantile(semivariance, 0.95)).mean()


def terrain_grid(grid: Grid, margin_m: float = 0) -> Grid:
    """The 1 m grid around another, starting where a block of kriged cells starts."""
    blocks = Grid.covering(grid.bounds.padded(margin_m), BLOCK * TERRAIN_CELL_M, grid.frame)
    return Grid.covering(blocks.bounds, TERRAIN_CELL_M, grid.frame)


def kriged_terrain(ground: CellReturns, variogram: Variogram, grid: Grid) -> Raster:
    """Ordinary kriging from the returns' true positions. Both grids are of `terrain_grid`."""
    wanted = Raster(np.ones(grid.shape, bool), grid).on(ground.grid, False).values
    values = krige(ground.z, ground.south, ground.east, variogram, KRIGING_RADIUS_M, wanted)
    return Raster(values, ground.grid).on(grid)


def surface_at(surface: Raster, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bilinear values at positions in metres."""
    grid = surface.grid
    corner = grid.first_row, grid.first_col
    return bilinear(surface.values, corner, -y / grid.cell_m, x / grid.cell_m)


def surface_on(surface: Raster, grid: Grid, returns: CellReturns | None = None) -> np.ndarray:
    """Bilinear values at the returns on a grid, or else at its cell centres."""
    values, out = np.ascontiguousarray(surface.values), np.empty(grid.shape, np.float32)
    corner, scale = (
        (surface.grid.first_row, surface.grid.first_col),
        grid.cell_m / surface.grid.cell_m,
    )
    rows = np.arange(grid.rows, dtype=np.float64)[:, None] + grid.first_row
    cols = np.arange(grid.cols, dtype=np.float64) + grid.first_col
    for start in range(0, grid.rows, _BAND_ROWS):
        band = slice(start, start + _BAND_ROWS)
        south, east = (0.5, 0.5) if returns is None else (returns.south[band], returns.east[band])
        out[band] = bilinear(values, corner, (rows[band] + south) * scale, (cols + east) * scale)
    return out


def _widest_gap_m(cell_m: float) -> float:
    """The longest run of empty cells that still counts as the spacing between returns."""
    return max(3.0, 3 * cell_m)


def footprint_reach_m(cell_m: float) -> float:
    return WIDEST_LAKE_M + 2 * _widest_gap_m(cell_m) + cell_m


def covered_cells(occupied: np.ndarray, cell_m: float) -> np.ndarray:
    """Cells with a return, and those in the short gaps between returns."""
    for _ in range(2):
        occupied = close_along_lines(occupied, _widest_gap_m(cell_m) / cell_m, diagonal=False)
    return occupied


def enclosed_cells(covered: np.ndarray, cell_m: float) -> np.ndarray:
    """Covered cells, and the voids that they surround, up to the size of the widest lake."""
    labels, count = ndimage.label(~covered)
    first, stop = np.hsplit(zonal_bbox(labels, count), 2)
    is_lake = (first > 0) & (stop < covered.shape) & ((stop - first) * cell_m <= WIDEST_LAKE_M)
    return np.append(True, is_lake.all(axis=1))[labels]


def filter_ground(lowest: CellReturns, options: LidarOptions) -> CellReturns:
    """The returns that the chosen filter takes for terrain."""
    ground_filter = chen_ground if options.ground_filter == "chen" else progressive_ground
    return ground_filter(lowest, _window_radius_m(options))


def filter_reach_m(options: LidarOptions) -> int:
    radius_m = _window_radius_m(options)
    if options.ground_filter == "chen":
        return 3 * radius_m
    return 2 * radius_m + _PRUNING_RADIUS_M + _REGROWTH_RADIUS_M


def chen_ground(lowest: CellReturns, radius_m: int) -> CellReturns:
    """Lowest last returns within 0.5 m of their opened surface (Chen et al. 2006)."""
    last = lowest.only(lowest.ranks == PREFERRED)
    opened = opening(fill_nearest(last.z, radius_m), radius_m)
    return last.only(np.abs(last.z - opened) < CHEN_TOLERANCE_M)


def progressive_ground(lowest: CellReturns, radius_m: int) -> CellReturns:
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


def _pruned(ground: CellReturns) -> CellReturns:
    """Without the shrubs and shallow pits that stand out from the ground around them."""
    planes = local_planes(ground.z, ground.z, ground.south, ground.east, _PRUNING_RADIUS_M)
    shrubs = planes.rise > 0.25 + (0.1 + 0.2 * planes.slope) * planes.distance
    pits = planes.rise < -1.0 - 3 * planes.scatter
    return ground.only(~shrubs & ~pits)


def _regrown(ground: CellReturns, lowest: CellReturns) -> CellReturns:
    """With the rejected returns that continue the ground beside them, as on a terrace's edge."""
    rejected = lowest.only(~ground.present)
    planes = local_planes(ground.z, rejected.z, lowest.south, lowest.east, _REGROWTH_RADIUS_M)
    continues = (planes.rise < 0.2 + 0.1 * planes.distance) & (planes.rise > -1.0)
    return lowest.only(ground.present | continues)


@dataclass(frozen=True, eq=False)
class Ground:
    """The ground returns, and the evidence that came with them, on one 1 m grid."""

    returns: CellReturns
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
    lowest = CellReturns.of(grids, "lowest", grid)
    if source != "existing":
        return _filtered(lowest, options)
    vendor = CellReturns.of(grids, "ground", grid)
    unclassified, pits = _unclassified(lowest, vendor), _pits(vendor, options)
    vendor = vendor.only(~pits)
    if options.ground != "auto" or not unclassified.any():
        return Ground(vendor, pits, unclassified)
    own = _filtered(lowest, options)
    returns = vendor.otherwise(own.returns.only(unclassified))
    return Ground(returns, pits | (own.pits & unclassified), unclassified)


def terrain_surface(
    grids: ReturnGrids, ground: CellReturns, variogram: Variogram, wanted: Grid
) -> Raster:
    """The kriged DEM. In a void, such as a lake, it keeps to the level of the shore."""
    terrain = kriged_terrain(ground, variogram, wanted)
    lowest = CellReturns.of(grids, "lowest", wanted.padded(TERRAIN_CELL_M))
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
    lowest = CellReturns.of(grids, "lowest", around)
    levels = erode_octagon(lowest.only(~find_pits(lowest)).z, _SHORE_RADIUS_M)
    return fill_nearest(levels, _FARTHEST_SHORE_M)[wanted.slices_in(around)]


def _filtered(lowest: CellReturns, options: LidarOptions) -> Ground:
    pits = _pits(lowest, options)
    return Ground(filter_ground(lowest.only(~pits), options), pits, np.zeros_like(pits))


def _pits(returns: CellReturns, options: LidarOptions) -> np.ndarray:
    return np.zeros(returns.z.shape, bool) if options.keep_outliers else find_pits(returns)


def _unclassified(lowest: CellReturns, vendor: CellReturns) -> np.ndarray:
    """The occupied cells of wide areas without the vendor's ground, right up to their borders."""
    far = lowest.only(np.isnan(dilate_octagon(vendor.z, _UNCLASSIFIED_RADIUS_M)))
    return lowest.present & ~np.isnan(dilate_octagon(far.z, _UNCLASSIFIED_RADIUS_M))


def warn_if_ground_hidden(
    samples: Sequence[ReturnGrids], grounds: Sequence[CellReturns], is_dense: bool
) -> None:
    """Warn if no pulse passes through the canopy, and much of it is far from open ground."""
    lowest = [
        CellReturns.of(grids, "lowest", g.grid) for grids, g in zip(samples, grounds, strict=True)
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


def _count_penetrations(grids: ReturnGrids, lowest: CellReturns) -> int:
    grid = grids["highest"].grid
    highest = CellReturns.of(grids, "highest", grid)
    roof = erode_octagon(highest.z, max(1, round(1 / grid.cell_m)))
    cells = np.nonzero(highest.present)
    below = lowest.grid.cells_at(*grid.centres(*cells))
    pierced = np.zeros(lowest.z.shape, bool)
    pierced[tuple(axis[lowest.z[below] < roof[cells] - _DEPTH_M] for axis in below)] = True
    return int(np.count_nonzero(pierced))


def _near_open_ground(ground: CellReturns, even_m: float) -> np.ndarray:
    planes = local_planes(ground.z, ground.z, ground.south, ground.east, 4)
    roughest_m = dilate_octagon(np.maximum(np.abs(planes.rise), planes.scatter), 2)
    is_open = ground.present & (roughest_m < even_m)
    return ~np.isnan(dilate_octagon(ground.only(is_open).z, _FARTHEST_GROUND_M))
