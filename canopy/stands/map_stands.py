"""From a folder of trees to stand rasters, polygons and tables."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame, concat

from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.core.grid import CrsAndUnits, Grid
from canopy.core.trees import TreeTable, as_points
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.inventory.tree_metrics import DEFAULTS, LogError
from canopy.io.vector.features import in_map_units
from canopy.io.vector.layers import add_styles, write_layer, write_trees
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import checked_layer, name_of
from canopy.results.folder import files_of, read_run
from canopy.results.reader import has_metrics, read_trees, read_understorey
from canopy.stands import stand_summary
from canopy.stands.allometry import (
    Equation,
    read_equations,
    refit_diameter,
    total_errors,
    with_allometry,
)
from canopy.stands.mapped_land import MappedLand
from canopy.stands.stand_polygons import outline_stands, read_polygons, regrouped, with_columns
from canopy.stands.stand_summary import M2_PER_HA, summarise, trees_in
from canopy.survey.staged_run import Progress
from canopy.tables import append_csv

LAYERS_NAME = "stands.gpkg"
_NAMES = (LAYERS_NAME, "stands.csv", "stems.csv", *stand_summary.NAMES)


def map_stands(
    folder: PathLike,
    *,
    out: PathLike | None = None,
    polygons: PathLike | GeoDataFrame | None = None,
    species: PathLike | None = None,
    cell_size_m: float = 10.0,
    min_area_ha: float | None = None,
    gap_width_m: float = 5.0,
    dbh: Sequence[float] | str | None = None,
    biomass: Sequence[float] | str | None = None,
    allometry: PathLike | None = None,
    stems: PathLike | GeoDataFrame | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> GeoDataFrame:
    """Describe mapped trees by stand, as `canopy stands` does.

    Parameters
    ----------
    folder
        An output folder of `map_trees`, or its `TreeMap`.
    out
        The folder for the layers, tables and rasters. By default, `folder`.
    polygons
        Your own stands or plots, as a file or a GeoDataFrame. By default, crowns are regrouped.
    species
        A file from `predict_species`. By default, the folder's `species.gpkg` if it has one.
    cell_size_m
        The cell size of density, closure and regrouping.
    min_area_ha
        The smallest regrouped stand. By default 0.2 to 0.5, by contrast.
    gap_width_m
        The narrowest opening that is a gap.
    dbh
        An equation's name, or the a, b and c of centimetres = a * height_m**b *
        crown_diameter_m**c.
    biomass
        The same for kilograms, which may add d, the exponent of dbh.
    allometry
        A table of these coefficients by species.
    stems
        Your own stems with diameters, as a file or a GeoDataFrame, to refit `dbh` to.
    overwrite
        Whether earlier results may be replaced. An input never is.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    GeoDataFrame
        The stands. Refitted coefficients are in its `attrs`.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> stems_per_ha = canopy.map_stands(result)["stems_per_ha"]
    """
    folder, report = Path(folder), progress or (lambda stage, share_done: None)
    target = folder if out is None else Path(out)
    named, table = (None if path is None else Path(path) for path in (species, allometry))
    own, taped = checked_layer(polygons, "polygons"), checked_layer(stems, "stems")
    with deferred_warnings():
        run = read_run(folder)
        land = MappedLand.of(folder, run)
        _check_sizes(cell_size_m, min_area_ha or 0, gap_width_m, land.cover_grid.cell_m)
        if target.exists() and not target.is_dir():
            raise InputError(f"{target} is a file. Give a folder for -o.")
        inputs = [named, table, *files_of(folder, run)]
        inputs += [own if isinstance(own, Path) else None]
        inputs += [name_of(taped, "stems") if isinstance(taped, Path) else None]
        check_overwrite([target / name for name in _NAMES], inputs, overwrite)
        trees, frame = read_trees(folder, named), land.grid.frame
        if own is None and trees.empty:
            raise InputError(
                f"{folder} has no trees to group into stands. "
                "Check its run, or give your own stands with --polygons."
            )
        crown_count = len(trees)
        if (below := read_understorey(folder)) is not None:
            layers = [trees.assign(understorey=False), below.assign(understorey=True)]
            trees = concat(layers[: 1 + bool(len(below))], ignore_index=True)
        equations = _equations(dbh, biomass, table, taped, trees, folder, frame)
        trees = with_allometry(trees, equations)
        features = GeoDataFrame(geometry=[]) if own is None else read_polygons(own, land.grid)
        x, y = (trees[axis].to_numpy() * frame.metres_per_unit for axis in "xy")
        lattice = Grid.covering(land.grid.bounds, cell_size_m, frame)
        with atomic_write(target / LAYERS_NAME) as draft:
            shapes = features.geometry.to_numpy()
            cells, gaps_m2, areas_m2 = stand_summary.survey_cover(
                land, lattice, gap_width_m, shapes, draft.parent, lambda done: report("write", done)
            )
            if not len(cells):
                raise InputError(f"{folder} holds no surveyed land. Check the inputs of its run.")
            rows, cols = lattice.cells_at(x, y)
            tree_cells = cells.find(rows + lattice.first_row, cols + lattice.first_col)
            stand_summary.write_cell_rasters(land, lattice, cells, tree_cells, draft.parent)
            if own is None:
                least_m2 = min_area_ha and min_area_ha * M2_PER_HA
                numbers = regrouped(cells, trees[:crown_count], tree_cells[:crown_count], least_m2)
                shapes = outline_stands(cells, numbers, cell_size_m, land.grid.bounds)
                by_cell = cells.surveyed_m2, cells.crown_m2, gaps_m2
                areas_m2 = np.column_stack([np.bincount(numbers, areas) for areas in by_cell])
                features = GeoDataFrame(geometry=shapes)
            pairs = trees_in(shapes, x, y)
            stands, listed = _described(features, areas_m2, trees, total_errors(equations), *pairs)
            stands = in_map_units(stands, frame)
            _write(draft, stands, listed, frame)
    if (fitted := equations["dbh"]).stem_count and fitted.general:
        stands.attrs |= {"dbh": fitted.general[:3], "stem_count": fitted.stem_count}
    return stands


def _equations(
    dbh: Sequence[float] | str | None,
    biomass: Sequence[float] | str | None,
    table: Path | None,
    taped: Path | GeoDataFrame | None,
    trees: DataFrame,
    folder: Path,
    frame: CrsAndUnits,
) -> dict[str, Equation]:
    """The defaults fill in after `--metrics`, and where the other equation is named or refitted."""
    if taped is not None and dbh is not None:
        raise InputError("--stems and --dbh both give the stem diameter. Give one of them.")
    general = {"dbh": dbh, "biomass": biomass}
    is_implied = taped is not None or has_metrics(folder) or str in map(type, general.values())
    if is_implied and trees["height_m"].notna().any():
        general = {q: DEFAULTS[q] if given is None else given for q, given in general.items()}
    equations = read_equations(general, table, trees)
    if taped is not None:
        by_species = equations["dbh"].by_species
        equations["dbh"] = replace(refit_diameter(taped, trees, frame), by_species=by_species)
    return equations


def _check_sizes(cell_m: float, min_area_ha: float, gap_width_m: float, fine_m: float) -> None:
    for flag, value, low, high, unit in (
        ("--cell-size", cell_m, max(2.0, 2 * fine_m), 500, "metres"),
        ("--min-area", min_area_ha, 0, 100_000, "hectares"),
        ("--gap-width", gap_width_m, 0, 100, "metres"),
    ):
        if not low <= value <= high:
            raise InputError(f"{flag} is {value:g}. Give {unit} from {low:g} to {high:g}.")


def _described(
    features: GeoDataFrame,
    areas_m2: np.ndarray,
    trees: DataFrame,
    errors: dict[str, LogError],
    holders: np.ndarray,
    held: np.ndarray,
) -> tuple[GeoDataFrame, DataFrame]:
    """The stands with their columns, and the trees with the first stand that holds each."""
    members = trees.iloc[held].set_axis(holders)
    table = summarise(features.geometry.to_numpy(), areas_m2, members, errors)
    table["stand_id"] = table.index + 1
    if unmapped := (table["surveyed_ha"] == 0).sum():
        warn(f"{unmapped} of the {len(table)} polygons lie outside the mapped land, and are empty.")
    first = np.full(len(trees), len(table))
    np.minimum.at(first, held, holders)
    stems = trees.copy()
    stems.insert(1, "stand_id", (first + 1) % (len(table) + 1))
    return with_columns(features, table), stems


def _write(path: Path, stands: GeoDataFrame, stems: DataFrame, frame: CrsAndUnits) -> None:
    write_layer(path, stands, "stands")
    columns = {name: stems[name].to_numpy() for name in stems.columns}
    points = as_points(TreeTable(columns, np.empty(len(stems), object), frame))
    write_trees(path, [points], "stems", "Point")
    add_styles(path)
    append_csv(path.with_name("stands.csv"), DataFrame(stands.drop(columns="geometry")).round(5))
    append_csv(path.with_name("stems.csv"), stems.round(5))
