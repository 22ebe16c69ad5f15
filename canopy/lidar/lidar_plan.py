"""Make every automatic choice once for the survey, and warn of heights that would mislead."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial

import numpy as np

from canopy.core.errors import FaultyInput, InputError, warn
from canopy.core.grid import Grid
from canopy.core.options import Options, option
from canopy.core.raster import Raster
from canopy.kernels.morphology import dilate_octagon, erode_octagon
from canopy.kernels.neighbours import local_planes
from canopy.kernels.runtime import in_threads
from canopy.lidar.chm import CLIFF_REACH_M, chm_reach_m
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.noise_filter import BIRD_REACH_M
from canopy.lidar.returns import EMPTY, FINEST_CELL_M, TERRAIN_CELL_M, CellReturns, ReturnGrids
from canopy.lidar.structures import structure_reach_m
from canopy.lidar.terrain import (
    GroundSource,
    Variogram,
    find_ground,
    fit_variogram,
    footprint_reach_m,
    kriged_terrain,
    surface_on,
    terrain_grid,
    terrain_reach_m,
    warn_if_ground_hidden,
)

# Few forests have a fiftieth of their area this high. In feet, most do.
_DOUBTFUL_CANOPY_M = 60.0
_DOUBTFUL_SHARE = 0.02
_GROUND_RADIUS_M = 4
_USUAL_CUTS_M = np.array([0.5, 1, 1.3, 1.37, 1.5, 2, 2.5, 3, 4, 5])
_FAR_FROM_ZERO_M = 3.0
_WIDEST_CLOSED_RADIUS_M = 25
_LEAST_CELLS = 100
# Ground is smooth, and the lowest returns crowd onto it. The underside of a canopy is neither.
_ROUGH_FLOOR_M, _PLANE_RADIUS_M = 0.14, 6
_FLOOR_M, _OVER_FLOOR_M, _MOST_OVER_FLOOR = 0.3, 1.3, 0.28
# A second ground is a thin sheet of returns, at one height over the first.
_STEP_M, _SHEET_STEPS, _HIGHEST_SHEET_M = 0.1, (3, 7), 100.0
_LEAST_SHEET_SHARE, _LEAST_SHEET_DEVIATIONS = 0.02, 5.0
_LEAST_PASSING_SHARE = 0.01

_COARSEST_CELL_M = 2.0
_DENSE_OCCUPANCY = 0.65
_LEAST_OCCUPANCY = 0.4
_LEAST_USABLE_OCCUPANCY = 0.1
_SURVEYED_RADIUS_M = 4.0


def finite(layers: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(layer[~np.isnan(layer)] for layer in layers)])


def warn_if_unit_wrong(samples: Sequence[ReturnGrids], grounds: Sequence[CellReturns]) -> None:
    """Warn of a canopy too tall for a forest, as when feet are read as metres."""
    heights = finite(map(_least_heights, samples, grounds))
    if len(heights) < _LEAST_CELLS:
        return
    if (tall_m := np.quantile(heights, 1 - _DOUBTFUL_SHARE)) > _DOUBTFUL_CANOPY_M:
        fault = (
            f"Much of the canopy is over {tall_m:.0f} m tall, as in few forests. If the heights "
            "are in feet or centimetres, give --z-unit. If there is haze or noise, give it class 7."
        )
        warn(FaultyInput(fault))


def _least_heights(grids: ReturnGrids, ground: CellReturns) -> np.ndarray:
    """Over the highest ground nearby, so that no slope adds to them."""
    highest = CellReturns.of(grids, "highest", grids["highest"].grid)
    cells = np.nonzero(highest.present)
    below = ground.grid.cells_at(*highest.grid.centres(*cells))
    return highest.z[cells] - dilate_octagon(ground.z, _GROUND_RADIUS_M)[below]


def warn_if_ground_missing(
    samples: Sequence[ReturnGrids], grounds: Sequence[CellReturns], terrains: Sequence[Raster]
) -> None:
    """Warn of returns that stop at a round height, or on no surface: their ground was cut away."""
    z = finite(CellReturns.of(grids, "lowest", grids["lowest"].grid).z for grids in samples)
    cut_m = _USUAL_CUTS_M[np.abs(_USUAL_CUTS_M - z.min(initial=np.inf)) < 0.015]
    if len(cut_m) and np.count_nonzero(z < cut_m[0] + 0.1) >= 10:
        fault = (
            f"No point lies under {cut_m[0]:g} m, as in a normalised cloud whose ground was "
            "removed. If it is one, use --ground normalized, or the trees will be too short."
        )
        warn(FaultyInput(fault))
        return
    above_m = finite(map(partial(_heights_of, "lowest"), samples, terrains))
    on_floor = np.count_nonzero(above_m < _FLOOR_M)
    over_floor = np.count_nonzero(above_m < _OVER_FLOOR_M) - on_floor
    if len(above_m) < _LEAST_CELLS or over_floor <= _MOST_OVER_FLOOR * on_floor:
        return
    rises = finite(local_planes(g.z, g.z, g.south, g.east, _PLANE_RADIUS_M).rise for g in grounds)
    if len(rises) and np.median(abs(rises)) > _ROUGH_FLOOR_M:
        fault = (
            "The cloud shows no ground, as when only vegetation was exported, so the trees will be "
            "too short. Use the whole cloud, or give the terrain with --dem."
        )
        warn(FaultyInput(fault))


def _heights_of(layer: str, grids: ReturnGrids, terrain: Raster) -> np.ndarray:
    returns = CellReturns.of(grids, layer, grids[layer].grid)
    return returns.z - surface_on(terrain, returns.grid, returns)


def warn_if_two_grounds(
    samples: Sequence[ReturnGrids], grounds: Sequence[CellReturns], terrains: Sequence[Raster]
) -> None:
    """Only returns with ground under them count, so that roofs do not."""
    beside_ground = (
        Raster(terrain.values + 0 * dilate_octagon(ground.z, 1), terrain.grid)
        for ground, terrain in zip(grounds, terrains, strict=True)
    )
    heights_m = finite(map(partial(_heights_of, "highest"), samples, beside_ground))
    counts = np.histogram(heights_m, np.arange(0, _HIGHEST_SHEET_M, _STEP_M))[0]
    for steps in _SHEET_STEPS:
        inside = np.convolve(counts, np.ones(steps), "same")
        beside = np.maximum(np.roll(inside, steps + 2), np.roll(inside, -steps - 2))
        # By how many standard deviations a sheet holds over twice what lies under and over it.
        excess = (inside - 2 * beside) / np.sqrt(inside + 4 * beside + 1)
        excess[: steps + 4] = excess[inside < _LEAST_SHEET_SHARE * len(heights_m)] = 0
        if excess.max() > _LEAST_SHEET_DEVIATIONS:
            fault = (
                f"The cloud shows two grounds, {(excess.argmax() + 0.5) * _STEP_M:.1f} m apart, as "
                "when flights at different levels are in one file. The trees will be too tall by "
                "as much. Align the flights, or map one of them."
            )
            warn(FaultyInput(fault))
            return


def check_normalized(elevations: np.ndarray) -> None:
    """Test the user's word that the ground lies at zero."""
    level_m = float(np.median(elevations)) if len(elevations) else 0.0
    message = (
        f"The heights were said to be normalised, but the lowest returns lie near {level_m:.0f} m. "
        "If they are elevations, use --ground auto."
    )
    if abs(level_m) > 50:
        raise InputError(message)
    if abs(level_m) > _FAR_FROM_ZERO_M:
        warn(message)


def warn_if_not_normalized(grids: ReturnGrids, grid: Grid) -> None:
    """The samples that chose `normalized` may have missed a file that holds elevations."""
    tile = terrain_grid(grid)
    lowest = CellReturns.of(grids, "lowest", tile.padded(_WIDEST_CLOSED_RADIUS_M))
    floor = lowest.with_z(erode_octagon(lowest.z, _WIDEST_CLOSED_RADIUS_M)).only(lowest.present)
    if np.count_nonzero(np.abs(floor.on(tile).z) > _FAR_FROM_ZERO_M) >= _LEAST_CELLS:
        warn(
            "The heights were taken as normalised, but part of the survey has no ground near zero. "
            "If some files hold elevations, use --ground existing or --ground filter."
        )


@dataclass(frozen=True, kw_only=True)
class LidarPlan(Options):
    """Everything that `height_models` needs, so that all tiles of a survey are treated alike."""

    options: LidarOptions = field(default=LidarOptions())
    cell_m: float = option(FINEST_CELL_M, "The cell size of the DEM and the CHM.", low=0.01)
    ground: GroundSource = field(default="filter")
    variogram: Variogram = field(default=Variogram())
    is_skin: bool = option(False, "The cloud is dense with one return a pulse: photogrammetry.")

    @property
    def reach_m(self) -> float:
        """How far beyond a tile its returns are needed."""
        return max(self.ground_reach_m, footprint_reach_m(self.cell_m))

    @property
    def ground_reach_m(self) -> float:
        """How far beyond a tile its ground must be found."""
        heights_m = terrain_reach_m(self.ground, self.options) + 2 * TERRAIN_CELL_M
        return heights_m + self.judging_reach_m + chm_reach_m(self.options, self.cell_m)

    @property
    def judging_reach_m(self) -> float:
        """How far the heights lie that tell a crown from a bird, a cliff or a structure."""
        structures_m = 0 if self.options.keep_structures else structure_reach_m(self.cell_m)
        return max(BIRD_REACH_M, CLIFF_REACH_M, structures_m)


def plan_lidar(
    samples: Sequence[ReturnGrids],
    options: LidarOptions,
    resolution_m: float | None,
    counts: Mapping[str, int],
    has_dem: bool = False,
) -> LidarPlan:
    """Choose the cell size, the source of the ground and the variogram.

    `counts` is the gridder's, for the whole survey.
    """
    samples = [grids for grids in samples if "highest" in grids]
    occupancy_at = cache(partial(_occupancy, samples))
    is_dense = occupancy_at(max(resolution_m or 0, FINEST_CELL_M)) > _DENSE_OCCUPANCY
    is_skin = is_dense and not counts.get("early_returns")
    if has_dem:
        cell_m = _cell_m(occupancy_at, resolution_m)
        return LidarPlan(options=options, cell_m=cell_m, ground="dem", is_skin=is_skin)
    source = _ground_source(samples, options, counts)

    def ground_of(grids: ReturnGrids) -> CellReturns:
        return find_ground(grids, terrain_grid(grids["highest"].grid), source, options).returns

    grounds = in_threads(ground_of, samples)
    elevations = finite(ground.z for ground in grounds)
    if source == "normalized":
        check_normalized(elevations)
    elif options.ground == "auto" and _lies_at_zero(elevations):
        source = "normalized"
    warn_if_unit_wrong(samples, grounds)
    has_pulses = counts.get("early_returns", 0) > _LEAST_PASSING_SHARE * counts.get("points", 0)
    if source != "normalized" and not has_pulses:
        warn_if_ground_hidden(samples, grounds, is_dense)
    _warn_if_filter_idle(options, source)
    is_exact = source == "filter" and options.ground_filter == "chen"
    variogram = Variogram() if source == "normalized" else fit_variogram(grounds, is_exact)
    terrains = in_threads(lambda ground: kriged_terrain(ground, variogram, ground.grid), grounds)
    if source == "filter":
        warn_if_ground_missing(samples, grounds, terrains)
    warn_if_two_grounds(samples, grounds, terrains)
    cell_m = _cell_m(occupancy_at, resolution_m)
    return LidarPlan(
        options=options, cell_m=cell_m, ground=source, variogram=variogram, is_skin=is_skin
    )


def _warn_if_filter_idle(options: LidarOptions, source: GroundSource) -> None:
    why = "the ground class is used" if source == "existing" else "the heights are normalised"
    for name in ("ground_filter", "ground_window_m"):
        value = getattr(options, name)
        if source != "filter" and value != getattr(LidarOptions(), name):
            warn(
                f"lidar.{name} is {value}, but does nothing where {why}. "
                "To filter the ground afresh, use --ground filter."
            )


def _ground_source(
    samples: Sequence[ReturnGrids], options: LidarOptions, counts: Mapping[str, int]
) -> GroundSource:
    classified = counts.get("ground", 0) > 0
    codes = ", ".join(map(str, options.ground_classes))
    if options.ground == "existing" and counts.get("points", 0) and not classified:
        raise InputError(
            f"No point is in the ground class ({codes}). "
            "Set lidar.ground_classes to the vendor's code, or use --ground filter."
        )
    if options.ground != "auto":
        return options.ground
    if classified and _is_too_rough(samples):
        warn(
            f"The points in the ground class ({codes}) are too rough to be terrain, so the ground "
            "was filtered afresh. To keep them, use --ground existing."
        )
        return "filter"
    return "existing" if classified else "filter"


def _is_too_rough(samples: Sequence[ReturnGrids]) -> bool:
    """Whether the ground class holds canopy, as when every point was given that class."""
    layers = [
        CellReturns.of(grids, "ground", grids["ground"].grid)
        for grids in samples
        if "ground" in grids
    ]
    rise = finite(local_planes(g.z, g.z, g.south, g.east, 4).rise for g in layers)
    return len(rise) >= 100 and bool(np.mean(np.abs(rise) > 2.0) > 0.05)


def _lies_at_zero(elevations: np.ndarray) -> bool:
    """Strict, since a coast is near zero too, and a normalised cloud takes no harm from a DEM."""
    if len(elevations) == 0:
        return False
    median, nearly_all = np.quantile(np.abs(elevations), [0.5, 0.99])
    return bool(median < 0.1 and nearly_all < 0.75)


def _cell_m(occupancy_at: Callable[[float], float], resolution_m: float | None) -> float:
    """The user's, or the finest of 0.5, 1 and 2 m at which enough cells hold a return."""
    if resolution_m is None:
        fine = (m for m in (FINEST_CELL_M, 1.0) if occupancy_at(m) >= _LEAST_OCCUPANCY)
        cell_m = next(fine, _COARSEST_CELL_M)
    else:
        cell_m = resolution_m
    if (occupancy := occupancy_at(cell_m)) >= _LEAST_USABLE_OCCUPANCY:
        return cell_m
    if occupancy_at(_COARSEST_CELL_M) < _LEAST_USABLE_OCCUPANCY:
        # No share is given: only land near returns is counted, which flatters a scattered cloud.
        area_m2 = _COARSEST_CELL_M**2 / _LEAST_USABLE_OCCUPANCY
        warn(
            f"There is less than one return to {area_m2:.0f} square metres, too few to show trees: "
            "any that are mapped mean little. Check the file's units, or use a denser survey."
        )
    else:
        warn(
            f"Only {occupancy:.0%} of the {cell_m:g} m cells hold a return, so the canopy is "
            "mostly interpolated. Use a coarser --resolution, or a denser survey."
        )
    return cell_m


def _occupancy(samples: Sequence[ReturnGrids], cell_m: float) -> float:
    """The share of the cells near returns that hold one, so that lakes do not count."""
    layers = [_occupied(grids["highest"], cell_m) for grids in samples]
    radius = math.ceil(_SURVEYED_RADIUS_M / cell_m)
    surveyed = sum(np.count_nonzero(dilate_octagon(cells, radius)) for cells in layers)
    return float(sum(map(np.count_nonzero, layers)) / surveyed) if surveyed else 1.0


def _occupied(layer: Raster, cell_m: float) -> np.ndarray:
    grid = Grid.covering(layer.grid.bounds, cell_m)
    occupied = np.zeros(grid.shape, bool)
    occupied[grid.cells_at(*layer.grid.centres(*np.nonzero(layer.values != EMPTY)))] = True
    return occupied
