"""Which cells' highest returns come from roofs and towers, and not from the trees around them.

Roofs and bridge decks are flat faces above the ground that no pulse passes through. They are sought
among the lowest returns, so a roof shows under a tree that overhangs it.
"""

import math
from typing import NamedTuple

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.kernels.morphology import dilate_octagon, erode_octagon
from canopy.kernels.neighbours import REACH, Facets, count_above, fit_facets
from canopy.kernels.regions import fill_nearest
from canopy.lidar.returns import TERRAIN_CELL_M, CellReturns, ReturnGrids, keys_on
from canopy.lidar.terrain import surface_on

_OVER_ROOF_M = 0.7
_EAVES_CELLS = 2
# The radius in which a crown is solid: wider than a chimney or a parapet, or than a tower's shaft.
_BY_ROOF_M, _BY_WIRE_M, _AMONG_WIRES_M = 1.0, 2.0, 4.0
_SOLID_SHARE = 0.6
_WIRE_TO_TOWER_M, _LEGS_M, _ARMS_M = 5, 3, 6


class _Face(NamedTuple):
    """The least members of a facet, and the most of the rest. `misses` is for each member."""

    members: int
    scatter_m: float
    curvature: float
    misses: float

    def fits(self, facets: Facets) -> np.ndarray:
        fits = (facets.members >= self.members) & (facets.scatter_m < self.scatter_m)
        fits &= (np.abs(facets.curvature) < self.curvature) & (facets.slope < _STEEPEST)
        return fits & (facets.near_misses <= self.misses * facets.members)


LOWEST_STRUCTURE_M = 1.8
_STEEPEST = 1.8
# A smooth canopy has flat patches too, but it curves away from them through many near misses.
_SURE = _Face(12, 0.06, 0.006, 0.4), _Face(12, 0.08, 0.006, 0.1), _Face(30, 0.13, 0.006, 0.01)
_LEAST_SURE, _SURE_CELLS = 3, 2
# Beside a sure face, less proof is needed.
_ANNEX, _SKIN_ANNEX, _ANNEX_CELLS = _Face(9, 0.13, 0.012, 9), _Face(9, 0.07, 0.012, 1), 8
# A roof goes on from its faces over ridges, dormers and steep parts, by this rise at each step.
_STEPS, _RISE = 3, 1.3
_OPAQUE_STEPS, _OPAQUE_RISE = 10, 2.0
_FITTING_CELLS = 3  # Half the width of what may stand on a roof.
# A face this small, which stands alone and higher than a shed, is rather a flat crown.
_FLAT_CROWN_M2, _ALONE_CELLS, _SHED_M = 36, 6, 6
ROOF_REACH_CELLS = (
    REACH + _SURE_CELLS + _ANNEX_CELLS + _OPAQUE_STEPS + 2 * _FITTING_CELLS + _ALONE_CELLS + 2
)


def roof_cell_m(cell_m: float) -> float:
    """The cell in which roofs are sought, for a CHM's."""
    return TERRAIN_CELL_M * (2 if cell_m >= 2 else 1)


def roof_levels(grids: ReturnGrids, terrain: Raster, grid: Grid, is_skin: bool) -> Raster | None:
    """The elevation of the roof in or next to each cell, or else NaN. None if there is no roof.

    In a skin, trees are as opaque as roofs and nearly as smooth, so less is taken on trust.
    """
    lowest = CellReturns.of({"lowest": keys_on(grids["lowest"], grid)}, "lowest", grid)
    floor = surface_on(terrain, grid) + LOWEST_STRUCTURE_M
    is_roof = _faces(lowest, lowest.z > floor, _SKIN_ANNEX if is_skin else _ANNEX)
    if not is_roof.any():
        return None
    z = fill_nearest(lowest.z, 1.5)
    z[~(z > floor)] = np.nan
    # Here and there, no pulse passes a crown to the roof under it.
    opened = dilate_octagon(erode_octagon(z, 1), 1)
    z = np.where(z > opened + _OPAQUE_RISE * grid.cell_m, opened, z)
    is_opaque = dilate_octagon(erode_octagon(~np.isnan(z) & (not is_skin), 2), 2) > 0
    rise_m = np.where(is_opaque, _OPAQUE_RISE, _RISE).astype(np.float32) * grid.cell_m
    for step in range(_OPAQUE_STEPS):
        levels = np.where(is_roof, z, np.nan)
        goes_on = (erode_octagon(levels, 1) - rise_m < z) & (z < dilate_octagon(levels, 1) + rise_m)
        is_roof |= goes_on & (is_opaque | (step < _STEPS))
    is_roof = erode_octagon(dilate_octagon(is_roof, _FITTING_CELLS), _FITTING_CELLS) > 0
    high = np.flatnonzero(is_roof & (z > floor + _SHED_M))
    areas_m2 = count_above(is_roof, high, 0, _ALONE_CELLS) * grid.cell_m**2
    is_roof.flat[high[areas_m2 < _FLAT_CROWN_M2]] = False
    return Raster(dilate_octagon(np.where(is_roof, z, np.nan), 1), grid)


def _faces(lowest: CellReturns, is_raised: np.ndarray, annex: _Face) -> np.ndarray:
    """The cells in the middle of a flat face."""
    seeds, is_face = np.flatnonzero(is_raised), np.zeros(is_raised.shape, bool)
    facets = fit_facets(lowest.z, lowest.south, lowest.east, lowest.grid.cell_m, seeds)
    sure = seeds[np.any([face.fits(facets) for face in _SURE], axis=0)]
    if len(sure):
        is_face.flat[sure] = True
        is_face.flat[sure] = count_above(is_face, sure, 0, _SURE_CELLS) >= _LEAST_SURE
        is_beside = dilate_octagon(is_face, _ANNEX_CELLS).ravel()[seeds] > 0
        is_face.flat[seeds[is_beside & annex.fits(facets)]] = True
    return is_face


def structure_reach_m(cell_m: float) -> float:
    """How far from a cell the returns and the terrain can change its verdict."""
    roofs_m = (ROOF_REACH_CELLS + _EAVES_CELLS + 1) * roof_cell_m(cell_m)
    # Towers look less far than roofs, unless cells are very large.
    return max(roofs_m, 14 * cell_m) + 5 * max(cell_m, _BY_ROOF_M)


def find_roofs(
    grids: ReturnGrids, terrain: Raster, highest: CellReturns, heights: np.ndarray, is_skin: bool
) -> np.ndarray:
    """Roofs and decks, with their walls and fittings. `heights` are above the terrain."""
    grid = highest.grid
    coarse = Grid.covering(grid.bounds, roof_cell_m(grid.cell_m))
    levels = roof_levels(grids, terrain, coarse, is_skin)
    if levels is None:
        return np.zeros(grid.shape, bool)
    is_roof = highest.z < _on(levels.values, levels.grid, grid) + _OVER_ROOF_M
    is_beside = ~np.isnan(_on(dilate_octagon(levels.values, _EAVES_CELLS), levels.grid, grid))
    is_roof |= _outside_crowns(np.where(is_roof, 0, heights), is_beside, _BY_ROOF_M, grid)
    return is_roof & (heights > LOWEST_STRUCTURE_M)


def find_towers(grids: ReturnGrids, highest: CellReturns, heights: np.ndarray) -> np.ndarray:
    """Towers and poles: what reaches up to a wire, and is too thin or too open for a crown."""
    grid, wires = highest.grid, grids.get("wires")
    if wires is None or np.isnan(wires.values).all():
        return np.zeros(grid.shape, bool)
    wires = wires.on(Grid.covering(grid.bounds, wires.grid.cell_m, wires.grid.frame))
    lowest_wire = _on(-dilate_octagon(-wires.values, _WIRE_TO_TOWER_M), wires.grid, grid)
    spanned = erode_octagon(dilate_octagon(~np.isnan(wires.values), _ARMS_M), _ARMS_M)
    is_tall, is_spanned = highest.z > lowest_wire - 1, _on(spanned, wires.grid, grid) > 0
    is_mast = _outside_crowns(heights, is_tall, _BY_WIRE_M, grid)
    is_mast |= _outside_crowns(heights, is_tall & is_spanned, _AMONG_WIRES_M, grid)
    is_legs, is_beside = (
        dilate_octagon(is_mast, math.ceil(radius_m / grid.cell_m)) > 0
        for radius_m in (_LEGS_M, _ARMS_M)
    )
    return _outside_crowns(heights, is_beside, _BY_WIRE_M, grid, hollow=is_legs)


def _outside_crowns(
    heights: np.ndarray,
    asked: np.ndarray,
    radius_m: float,
    grid: Grid,
    hollow: np.ndarray | bool = False,
) -> np.ndarray:
    """The raised cells, among those asked, that are near no solid crown of half their height."""
    radius, is_raised = max(2, round(radius_m / grid.cell_m)), heights > LOWEST_STRUCTURE_M
    cells = np.flatnonzero(is_raised & (dilate_octagon(asked & is_raised, radius + 1) > 0))
    alike = count_above(heights, cells, heights.flat[cells] / 2, radius)
    cells = cells[alike >= _SOLID_SHARE * count_above(heights, cells, -np.inf, radius)]
    cores = np.zeros(grid.shape, np.float32)
    cores.flat[cells] = heights.flat[cells]
    cores[hollow] = 0
    return asked & is_raised & (dilate_octagon(cores, radius + 1) < heights / 2)


def _on(values: np.ndarray, own: Grid, grid: Grid) -> np.ndarray:
    """The value at the centre of each cell of a grid that lies within their own."""
    rows, cols = own.cells_at(*grid.centres(np.arange(grid.rows), np.arange(grid.cols)))
    return values[rows][:, cols]
