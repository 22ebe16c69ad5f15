"""One pass over the mapped land: the rasters, and the areas of cells and of polygons."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import geometry_mask

from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.io.raster.geotiff import MosaicWriter
from canopy.stands.canopy_cover import Cover
from canopy.stands.mapped_land import MappedLand
from canopy.stands.regroup_cells import Cells
from canopy.stands.stand_summary import M2_PER_HA

NAMES: tuple[str, ...] = ("stem_density.tif", "closure.tif", "gaps.tif")
DENSITY, CLOSURE, GAPS = NAMES
_NO_DATA = 255
# On less of a cell than this, one tree would pass for a dense stand.
_LEAST_SURVEYED_SHARE = 0.25


def survey_cover(
    land: MappedLand,
    lattice: Grid,
    gap_width_m: float,
    polygons: np.ndarray,
    folder: Path,
    report: Callable[[float], None],
) -> tuple[Cells, np.ndarray, np.ndarray]:
    """Write the gaps. Returns the cells, their gap areas, and each polygon's three areas."""
    tiles, index = land.tiles(lattice.cell_m), shapely.STRtree(polygons)
    found, polygon_areas = [np.empty((0, 5))], np.zeros((len(polygons), 3))
    with MosaicWriter(folder / GAPS, land.cover_grid, np.uint8, _NO_DATA) as gaps:
        for done, tile in enumerate(tiles):
            report(done / len(tiles))
            cover = land.cover(tile, gap_width_m)
            gaps.write(Raster(np.where(cover.surveyed, cover.gaps, np.uint8(_NO_DATA)), cover.grid))
            found.append(_cell_areas(cover, tile))
            for number in index.query(shapely.box(*cover.grid.bounds), "intersects"):
                polygon_areas[number] += _polygon_areas(cover, polygons[number])
    rows, cols, surveyed_m2, crown_m2, gap_m2 = np.concatenate(found).T
    cells = Cells(rows.astype(np.int64), cols.astype(np.int64), surveyed_m2, crown_m2)
    return cells, gap_m2, polygon_areas


def write_cell_rasters(
    land: MappedLand, lattice: Grid, cells: Cells, tree_cells: np.ndarray, folder: Path
) -> None:
    stems = np.bincount(tree_cells[tree_cells >= 0], minlength=len(cells))
    is_known = cells.surveyed_m2 >= _LEAST_SURVEYED_SHARE * lattice.cell_m**2
    area_m2 = np.where(is_known, cells.surveyed_m2, np.nan)
    layers = {DENSITY: M2_PER_HA * stems / area_m2, CLOSURE: 100 * cells.crown_m2 / area_m2}
    tiles = land.tiles(lattice.cell_m)
    places = [_lattice_places(tile) for tile in tiles]
    found = np.split(cells.find(*np.concatenate(places).T), np.cumsum([*map(len, places)])[:-1])
    for name, values in layers.items():
        padded = np.append(values, np.nan).astype(np.float32)
        with MosaicWriter(folder / name, lattice, np.float32, np.nan) as writer:
            for tile, members in zip(tiles, found, strict=True):
                writer.write(Raster(padded[members].reshape(tile.shape), tile))


def _lattice_places(tile: Grid) -> np.ndarray:
    return np.indices(tile.shape).reshape(2, -1).T + np.array([tile.first_row, tile.first_col])


def _cell_areas(cover: Cover, tile: Grid) -> np.ndarray:
    """Lattice row, column and the three areas of each of the tile's cells that was surveyed."""
    fine = cover.grid
    rows, cols = tile.cells_at(*fine.centres(np.arange(fine.rows)[:, None], np.arange(fine.cols)))
    zones = rows.clip(0, tile.rows - 1) * tile.cols + cols.clip(0, tile.cols - 1)
    count = tile.rows * tile.cols
    # Where fine cells do not divide a cell, some cells get a row more of them than others.
    scale = tile.cell_m**2 / (np.bincount(zones.ravel(), minlength=count) * fine.cell_m**2)
    areas = cover.areas_m2(zones, count) * scale[:, None]
    return np.column_stack([_lattice_places(tile), areas])[areas[:, 0] > 0]


def _polygon_areas(cover: Cover, polygon: shapely.Geometry) -> np.ndarray:
    grid = cover.grid.intersection(Grid.covering(Bounds(*polygon.bounds), cover.grid.cell_m))
    if grid is None:
        return np.zeros(3)
    # The nudge gives a centre that is exactly on a shared border to just one side.
    nudge_m = grid.cell_m * 1e-4
    west, north = grid.bounds.west + nudge_m, grid.bounds.north - nudge_m / 3
    place = Affine(grid.cell_m, 0, west, 0, -grid.cell_m, north)
    inside = geometry_mask([polygon], grid.shape, place, invert=True)
    return cover.on(grid).areas_m2(inside.view(np.uint8), 2)[1]
