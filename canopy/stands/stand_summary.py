"""What each stand and each cell holds, from one pass over the mapped land."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import shapely
from pandas import DataFrame, Series

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.core.trees import basal_area_m2
from canopy.inventory.tree_metrics import LogError
from canopy.io.raster.geotiff import MosaicWriter
from canopy.stands.composition import USUAL_ERROR_CORRELATION, composition
from canopy.stands.mapped_land import CanopyCover, MappedLand
from canopy.stands.stand_polygons import Cells

M2_PER_HA = 10_000
_TOP_TREES_PER_HA = 100
# Moves a top that is exactly on a shared border into just one of the two stands.
_NUDGE_M = (1e-4, -3e-5)
_DEVIATIONS_FOR_95_PCT = 1.96
_BATCH_TREES = 20_000

NAMES: tuple[str, ...] = ("stem_density.tif", "closure.tif", "gaps.tif")
DENSITY, CLOSURE, GAPS = NAMES
_NO_DATA = 255
# On less of a cell than this, one tree would pass for a dense stand.
LEAST_SURVEYED_SHARE = 0.25
# The trees on less of a stand than this would pass for its total.
_LEAST_SHARE_FOR_TOTAL = 0.5
INTERVAL_NOTE = "The intervals leave out missed trees: they cover only the equations' error."


def trees_in(polygons: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Index pairs of a polygon and a treetop inside it. Polygons may overlap."""
    pairs = [np.empty((2, 0), np.intp)]
    for start in range(0, len(x), _BATCH_TREES):
        batch = slice(start, start + _BATCH_TREES)
        tops = shapely.STRtree(shapely.points(x[batch] + _NUDGE_M[0], y[batch] + _NUDGE_M[1]))
        pairs.append(tops.query(polygons, "contains") + np.array([[0], [start]]))
    stands, trees = np.concatenate(pairs, axis=1)
    return stands, trees


def with_edge_trees(
    pairs: tuple[np.ndarray, np.ndarray],
    polygons: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    on_edge: np.ndarray,
    cell_m: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Add each tree at the edge of the data that is in no polygon, but whose top cell meets one.

    Where a cloud was cut to its plot, the top is inside, even if the centre of its cell is not.
    """
    left = np.setdiff1d(np.flatnonzero(on_edge), pairs[1])
    half_m = cell_m / 2 - max(_NUDGE_M)
    cells = shapely.box(x[left] - half_m, y[left] - half_m, x[left] + half_m, y[left] + half_m)
    trees, stands = shapely.STRtree(polygons).query(cells, "intersects")
    order = np.lexsort((stands, trees))
    first = order[np.unique(trees[order], return_index=True)[1]]
    return np.append(pairs[0], stands[first]), np.append(pairs[1], left[trees[first]])


def summarise(
    polygons: np.ndarray,
    areas_m2: np.ndarray,
    members: DataFrame,
    errors: dict[str, LogError],
    exclude_dead: bool = False,
    species_error: float = USUAL_ERROR_CORRELATION,
) -> DataFrame:
    """A row a polygon. `members` holds trees, indexed by the polygon that they are in.

    `areas_m2` has the surveyed, crown and gap area of each. Rates are for the surveyed part.
    """
    surveyed_m2, crown_m2, gap_m2 = areas_m2.T
    hectares = Series(np.where(surveyed_m2 > 0, surveyed_m2 / M2_PER_HA, np.nan))
    stands = members.groupby(level=0)
    table = DataFrame({"area_ha": shapely.area(polygons) / M2_PER_HA})
    table["surveyed_ha"] = hectares.fillna(0)
    table["trees"] = np.bincount(members.index, minlength=len(polygons))
    if "understorey" in members:
        below = members.index[members["understorey"]]
        table["understorey_trees"] = np.bincount(below, minlength=len(polygons))
    table["stems_per_ha"] = table["trees"] / hectares
    if "dead_probability" in members:
        is_dead = members["dead_probability"] >= 0.5
        table["dead_trees"] = np.bincount(members.index[is_dead], minlength=len(polygons))
        dead = _total(is_dead.astype(float).where(members["dead_probability"].notna()), table)
        table["dead_trees_per_ha"] = dead / hectares
    table["closure_pct"] = 100 * crown_m2 / M2_PER_HA / hectares
    table["gaps_pct"] = 100 * gap_m2 / M2_PER_HA / hectares
    table["mean_crown_diameter_m"] = stands["crown_diameter_m"].mean()
    table["mean_height_m"] = stands["height_m"].mean()
    table["top_height_m"] = _top_heights_m(members["height_m"], hectares)
    table["max_height_m"] = stands["height_m"].max()
    if "dbh_cm" in members:
        table["mean_dbh_cm"] = stands["dbh_cm"].mean()
        basal_areas_m2 = basal_area_m2(members["dbh_cm"])
        table["basal_area_m2_per_ha"] = _total(basal_areas_m2, table) / hectares
        _add_interval(table, ["basal_area_m2_per_ha"], basal_areas_m2, errors["basal_area"])
    if "biomass_kg" in members:
        biomass_kg = (
            members["biomass_kg"].mask(is_dead, 0) if exclude_dead else members["biomass_kg"]
        )
        table["biomass_t"] = _total(biomass_kg, table) / 1000
        table["biomass_t_per_ha"] = table["biomass_t"] / hectares
        _add_interval(table, ["biomass_t", "biomass_t_per_ha"], biomass_kg, errors["biomass"])
    if "dbh_cm" in members or "biomass_kg" in members:
        table["interval_note"] = INTERVAL_NOTE
    if "species" in members and members["species"].notna().any():
        table = table.join(composition(members, species_error))
    return table


def without_partial_totals(table: DataFrame, totals: list[str]) -> DataFrame:
    """Warn of the user's polygons that are hardly surveyed, and leave their `totals` empty."""
    share = table["surveyed_ha"] / table["area_ha"]
    if unmapped := (share == 0).sum():
        warn(f"{unmapped} of the {len(table)} polygons lie outside the mapped land, and are empty.")
    is_partial = share.between(0, _LEAST_SHARE_FOR_TOTAL, "neither")
    if is_partial.any():
        first = is_partial.idxmax()
        warn(
            f"{is_partial.sum()} of the {len(table)} polygons are less than half surveyed, such as "
            f"number {first + 1} ({share[first]:.1%}). They get no totals, and their other figures "
            "are for the surveyed part alone."
        )
    return table.assign(**{name: table[name].mask(is_partial) for name in totals if name in table})


def _top_heights_m(heights_m: Series, hectares: Series) -> Series:
    """The mean of the 100 tallest trees a hectare."""
    wanted = np.maximum(np.round(_TOP_TREES_PER_HA * hectares.to_numpy()), 1)
    ranks = heights_m.groupby(level=0).rank(method="first", ascending=False).to_numpy()
    return heights_m[ranks <= wanted[heights_m.index]].groupby(level=0).mean()


def _total(values: Series, table: DataFrame) -> Series:
    """0 for a surveyed stand with no trees, and null for one whose trees all lack a value."""
    sums = values.groupby(level=0).sum(min_count=1).reindex(table.index)
    return sums.mask((table["trees"] == 0) & (table["surveyed_ha"] > 0), 0.0)


def _add_interval(table: DataFrame, totals: list[str], values: Series, error: LogError) -> None:
    """Errors of single trees average out in a total, and the error that they share does not."""
    unevenness = (_total(values**2, table) / _total(values, table) ** 2).fillna(0)
    factor = np.exp(_DEVIATIONS_FOR_95_PCT * np.sqrt(error.shared**2 + error.tree**2 * unevenness))
    for name in totals:
        table[f"{name}_low"], table[f"{name}_high"] = table[name] / factor, table[name] * factor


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
                polygon_areas[number] += cover.areas_in_m2(polygons[number])
    rows, cols, surveyed_m2, crown_m2, gap_m2 = np.concatenate(found).T
    cells = Cells(rows.astype(np.int64), cols.astype(np.int64), surveyed_m2, crown_m2)
    return cells, gap_m2, polygon_areas


def write_cell_rasters(lattice: Grid, cells: Cells, tree_cells: np.ndarray, folder: Path) -> None:
    stems = np.bincount(tree_cells[tree_cells >= 0], minlength=len(cells))
    is_known = cells.surveyed_m2 >= LEAST_SURVEYED_SHARE * lattice.cell_m**2
    area_m2 = np.where(is_known, cells.surveyed_m2, np.nan)
    layers = {DENSITY: M2_PER_HA * stems / area_m2, CLOSURE: 100 * cells.crown_m2 / area_m2}
    for name, values in layers.items():
        with MosaicWriter(folder / name, lattice, np.float32, np.nan) as writer:
            writer.write_cells(cells.rows, cells.cols, values)


def _lattice_places(tile: Grid) -> np.ndarray:
    return np.indices(tile.shape).reshape(2, -1).T + np.array([tile.first_row, tile.first_col])


def _cell_areas(cover: CanopyCover, tile: Grid) -> np.ndarray:
    """Lattice row, column and the three areas of each of the tile's cells that was surveyed."""
    fine = cover.grid
    rows, cols = tile.cells_at(*fine.centres(np.arange(fine.rows)[:, None], np.arange(fine.cols)))
    zones = rows.clip(0, tile.rows - 1) * tile.cols + cols.clip(0, tile.cols - 1)
    count = tile.rows * tile.cols
    # Where fine cells do not divide a cell, some cells get a row more of them than others.
    scale = tile.cell_m**2 / (np.bincount(zones.ravel(), minlength=count) * fine.cell_m**2)
    areas = cover.areas_m2(zones, count) * scale[:, None]
    return np.column_stack([_lattice_places(tile), areas])[areas[:, 0] > 0]
