"""From gridded returns to the DEM and the CHM, and single returns' heights above that DEM."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.points import PointCloud
from canopy.core.raster import PointChm, Raster, warn_if_terrain_filled
from canopy.lidar.chm import canopy_surface, chm_reach_m, correct_for_cliffs
from canopy.lidar.lidar_plan import LidarPlan, warn_if_not_normalized
from canopy.lidar.noise_filter import find_high_noise
from canopy.lidar.returns import (
    EMPTY,
    FALLBACK,
    TERRAIN_CELL_M,
    CellReturns,
    ReturnGrids,
    has_class,
    keys_on,
)
from canopy.lidar.structures import find_roofs, find_towers
from canopy.lidar.terrain import (
    CHEN_TOLERANCE_M,
    Ground,
    covered_cells,
    enclosed_cells,
    find_ground,
    footprint_reach_m,
    surface_at,
    surface_on,
    terrain_grid,
    terrain_surface,
)

# Each step works on the part of its grid that lies this near to the returns it is given.
_MARGIN_M = 8.0

_TOLERANCE_M = 0.4
_TOLERANCE_PER_SLOPE_M = 1.25


@dataclass(frozen=True, eq=False)
class HeightModels:
    """Terrain elevation and canopy height in metres, NaN where unsurveyed.

    `counts` holds the cells that lost a return: `birds`, `pits`, `roof_cells` and `tower_cells`.
    """

    dem: Raster
    chm: PointChm
    counts: Counter[str]


def height_models(
    grids: ReturnGrids,
    plan: LidarPlan,
    grid: Grid,
    read_dem: Callable[[Grid], Raster] | None = None,
) -> HeightModels:
    """The DEM and the CHM on `grid`, from returns that reach `plan.reach_m` beyond it.

    A cell's values do not depend on the grid that it is asked for in. `read_dem` gives the user's
    own terrain.
    """
    wide = _near_returns(grid.padded(footprint_reach_m(grid.cell_m)), grids)
    near = wide and wide.intersection(grid.padded(chm_reach_m(plan.options, grid.cell_m)))
    if wide is None or near is None:
        unsurveyed = np.full(grid.shape, np.nan, np.float32)
        no_heights = PointChm(unsurveyed.copy(), grid, np.zeros(grid.shape, np.uint16))
        return HeightModels(Raster(unsurveyed, grid), no_heights, Counter())

    keys = keys_on(grids["highest"], wide)
    covered = covered_cells(keys.values != EMPTY, grid.cell_m)
    inner = near.slices_in(wide)
    surveyed = enclosed_cells(covered, grid.cell_m)[inner]
    judged = wide.intersection(near.padded(plan.judging_reach_m)) or near
    if read_dem is None:
        terrain, ground = _terrain(grids, plan, grid, judged)
    else:
        terrain, ground = read_dem(terrain_grid(judged, TERRAIN_CELL_M)), None
        warn_if_terrain_filled(terrain, CellReturns.of(grids, "lowest", terrain.grid).z)

    highest = CellReturns.of({"highest": keys}, "highest", judged)
    grids = {name: grids[name] for name in grids.keys() & {"lowest", "wires"}}
    del keys  # With the other layers, a third of the tile's memory.
    heights = np.maximum(highest.z - surface_on(terrain, highest.grid, highest), 0)
    heights[highest.ranks == FALLBACK] = 0
    if plan.ground != "normalized" and plan.options.correct_cliffs:
        known = Raster(ground.returns.z, ground.returns.grid) if ground else terrain
        heights = correct_for_cliffs(highest, heights, known)
    lost = {}
    if not plan.options.keep_outliers:
        lost["birds"] = find_high_noise(highest, heights)
        heights[lost["birds"]] = np.nan
    if not plan.options.keep_structures:
        lost["roof_cells"] = find_roofs(grids, terrain, highest, heights, plan.is_skin)
        heights[lost["roof_cells"]] = 0
        lost["tower_cells"] = find_towers(grids, highest, heights)
        heights[lost["tower_cells"]] = 0

    tops = highest.with_z(heights).on(near)
    counts = Counter({name: _count_on(Raster(cells, judged), grid) for name, cells in lost.items()})
    counts["pits"] = _count_on(Raster(ground.pits, ground.returns.grid), grid) if ground else 0
    del highest, lost, grids
    canopy = canopy_surface(tops, covered[inner], plan.options)
    dem = surface_on(terrain, near)
    dem[~surveyed] = np.nan
    chm = np.fmax(canopy, 0)
    chm[np.isnan(dem)] = np.nan
    with_returns = PointChm.of(Raster(chm, near), tops.z, tops.south, tops.east)
    return HeightModels(Raster(dem, near).on(grid), with_returns.on(grid), counts)


def _near_returns(grid: Grid, grids: ReturnGrids) -> Grid | None:
    """The part of the grid that is worth working on, so that a small plot costs little."""
    if "highest" not in grids:
        return None
    extent = grids["highest"].grid.bounds.padded(_MARGIN_M)
    return grid.intersection(Grid.covering(extent, grid.cell_m))


def _terrain(
    grids: ReturnGrids, plan: LidarPlan, grid: Grid, near: Grid
) -> tuple[Raster, Ground | None]:
    """The 1 m DEM around `near`, and the ground that it was kriged from."""
    wanted = terrain_grid(near, TERRAIN_CELL_M)
    if plan.ground == "normalized":
        if plan.options.ground == "auto":
            warn_if_not_normalized(grids, near)
        return Raster(np.zeros(wanted.shape, np.float32), wanted), None
    margin_m = max(_MARGIN_M, plan.options.ground_window_m or 0) + _MARGIN_M
    context = terrain_grid(grid, plan.ground_reach_m).intersection(
        terrain_grid(grids["highest"].grid, margin_m + 2 * grid.cell_m)
    )
    assert context is not None
    ground = find_ground(grids, context, plan.ground, plan.options)
    if _count_on(Raster(ground.unclassified, context), grid):
        _warn_of_unclassified(plan)
    return terrain_surface(grids, ground.returns, plan.variogram, wanted), ground


def _warn_of_unclassified(plan: LidarPlan) -> None:
    outcome = (
        "Canopy's filter found the ground there. To filter everywhere, use --ground filter."
        if plan.options.ground == "auto"
        else "Heights there are unreliable or missing. To filter there, use --ground auto."
    )
    warn(f"Part of the survey has no points classified as ground. {outcome}")


def _count_on(cells: Raster, grid: Grid) -> int:
    """The true cells whose centres lie on a grid of any cell size."""
    centres = cells.grid.centres(*np.nonzero(cells.values))
    return int(np.count_nonzero(grid.holds(*grid.cells_at(*centres))))


def heights_above(cloud: PointCloud, dem: Raster) -> np.ndarray:
    """Each return's height over the DEM in metres, or NaN where the DEM has no value."""
    return cloud.z - surface_at(dem, cloud.x, cloud.y)


def classify_ground(cloud: PointCloud, dem: Raster, plan: LidarPlan) -> np.ndarray:
    """Last returns within 0.5 m of the DEM (Chen et al. 2006).

    The default filter allows 0.4 m, and more on slopes (Pingel, Clarke and McBride 2013). Noise,
    structures and withheld points are never ground.
    """
    tolerance_m: float | np.ndarray = CHEN_TOLERANCE_M
    if plan.options.ground_filter != "chen":
        tolerance_m = _TOLERANCE_M + _TOLERANCE_PER_SLOPE_M * _slope_at(dem, cloud.x, cloud.y)
    eligible = cloud.is_last & ~cloud.withheld
    eligible &= ~has_class(
        cloud.classification, plan.options.noise_classes + plan.options.structure_classes
    )
    return eligible & (np.abs(heights_above(cloud, dem)) < tolerance_m)


def _slope_at(dem: Raster, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rise over one metre, centred on each position."""
    eastward = surface_at(dem, x + 0.5, y) - surface_at(dem, x - 0.5, y)
    northward = surface_at(dem, x, y + 0.5) - surface_at(dem, x, y - 0.5)
    return np.nan_to_num(np.hypot(eastward, northward))
