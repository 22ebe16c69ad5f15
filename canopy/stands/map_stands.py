"""From a folder of trees to stand rasters, polygons and tables."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame, concat

from canopy.core.errors import InputError, check_range, deferred_warnings, warn
from canopy.core.grid import CrsAndUnits, Grid
from canopy.core.process import give_back_memory
from canopy.core.trees import TreeTable, as_points
from canopy.files.atomic import atomic_write, check_folder
from canopy.files.locations import local_path
from canopy.files.paths import PathLike
from canopy.inventory.tree_metrics import DEFAULTS
from canopy.io.vector.features import in_map_units, with_columns
from canopy.io.vector.layers import add_styles, write_layer, write_trees
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import checked_layer, name_of
from canopy.results.folder import files_of, read_run
from canopy.results.reader import Layer, has_metrics, read_trees, read_understorey, result_layer
from canopy.stands import stand_summary
from canopy.stands.allometry import (
    Equation,
    read_equations,
    refit_diameter,
    total_errors,
    with_allometry,
)
from canopy.stands.composition import read_probabilities
from canopy.stands.mapped_land import MappedLand
from canopy.stands.stand_polygons import (
    names_of,
    outline_stands,
    read_polygons,
    regrouped,
)
from canopy.stands.stand_summary import (
    M2_PER_HA,
    summarise,
    trees_in,
    with_edge_trees,
    without_partial_totals,
)
from canopy.survey.staged_run import Progress
from canopy.tables import append_csv

LAYERS_NAME = "stands.gpkg"
_NAMES = (LAYERS_NAME, "stands.csv", "stems.csv", *stand_summary.NAMES)
_TOTALS = ["biomass_t", "biomass_t_low", "biomass_t_high"]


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
    exclude_dead: bool = False,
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
    exclude_dead
        Leave out of the biomass the trees whose `dead_probability` is 0.5 or more.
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
    named, table = (None if path is None else local_path(path) for path in (species, allometry))
    own, field_stems = checked_layer(polygons, "polygons"), checked_layer(stems, "stems")
    with deferred_warnings():
        run = read_run(folder)
        land = MappedLand.of(folder, run)
        check_range("--cell-size", cell_size_m, max(2.0, 2 * land.cover_grid.cell_m), 500, "metres")
        check_range("--min-area", min_area_ha, 0, 100_000, "hectares")
        check_range("--gap-width", gap_width_m, 0, 100, "metres")
        check_folder(target)
        if target.resolve() == (folder / LAYERS_NAME).resolve():
            raise InputError(f"-o takes a folder. To write {target}, give -o {folder}.")
        inputs = [named, table, *files_of(folder, run)]
        inputs += [own if isinstance(own, Path) else None]
        inputs += [name_of(field_stems, "stems") if isinstance(field_stems, Path) else None]
        check_overwrite([target / name for name in _NAMES], inputs, overwrite)
        crowns, frame = result_layer(folder, "crowns"), land.grid.frame
        states = [name for name in ("on_edge", "dead_probability") if name in crowns.columns]
        trees = read_trees(folder, named).join(crowns.attributes(["x", *states])[states])
        if own is None and trees.empty:
            raise InputError(
                f"{folder} has no trees to group into stands. "
                "Check its run, or give your own stands with --polygons."
            )
        crown_count = len(trees)
        if "dead_probability" in trees and (unjudged := trees["dead_probability"].isna().sum()):
            warn(
                f"{unjudged:,} of the {crown_count:,} trees have no dead_probability, as where no "
                "image covers them. They count as alive."
            )
        if (below := read_understorey(folder)) is not None:
            layers = [trees.assign(understorey=False), below.assign(understorey=True)]
            trees = concat(layers[: 1 + bool(len(below))], ignore_index=True)
        on_edge = trees.pop("on_edge").eq(True) if "on_edge" in trees else []
        equations = _equations(dbh, biomass, table, field_stems, trees, folder, land)
        if exclude_dead:
            _require_dead_and_biomass(folder, trees, equations)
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
            give_back_memory()
            tree_cells = cells.find(*Grid(cell_size_m, 0, 0, 1, 1).cells_at(x, y))
            stand_summary.write_cell_rasters(lattice, cells, tree_cells, draft.parent)
            if own is None:
                least_m2 = min_area_ha and min_area_ha * M2_PER_HA
                numbers = regrouped(cells, trees[:crown_count], tree_cells[:crown_count], least_m2)
                shapes = outline_stands(cells, numbers, cell_size_m, land.grid.bounds)
                by_cell = cells.surveyed_m2, cells.crown_m2, gaps_m2
                areas_m2 = np.column_stack([np.bincount(numbers, areas) for areas in by_cell])
                features = GeoDataFrame(geometry=shapes)
            holders, held = with_edge_trees(
                trees_in(shapes, x, y), shapes, x, y, np.array(on_edge), land.grid.cell_m
            )
            probable, species_error = read_probabilities(
                folder, named, trees["tree_id"][:crown_count]
            )
            members = trees.drop(columns=["tree_id", "x", "y"]).join(probable)
            members, errors = members.iloc[held].set_axis(holders), total_errors(equations)
            figures = summarise(shapes, areas_m2, members, errors, exclude_dead, species_error)
            del members, cells, tree_cells, x, y  # Writing needs the room.
            give_back_memory()
            if own is not None:
                figures = without_partial_totals(figures, _TOTALS)
            stands = with_columns(features, figures.assign(stand_id=figures.index + 1))
            stands = in_map_units(stands[["stand_id", *stands.columns.drop("stand_id")]], frame)
            _write(draft, stands, _with_stands(trees, features, holders, held), crowns, frame)
    if (fitted := equations["dbh"]).stem_count and fitted.general:
        stands.attrs |= {"dbh": fitted.general[:3], "stem_count": fitted.stem_count}
    return stands


def _equations(
    dbh: Sequence[float] | str | None,
    biomass: Sequence[float] | str | None,
    table: Path | None,
    field_stems: Path | GeoDataFrame | None,
    trees: DataFrame,
    folder: Path,
    land: MappedLand,
) -> dict[str, Equation]:
    """The defaults fill in after `--metrics`, and where the other equation is named or refitted."""
    if field_stems is not None and dbh is not None:
        raise InputError("--stems and --dbh both give the stem diameter. Give one of them.")
    general = {"dbh": dbh, "biomass": biomass}
    is_implied = (
        field_stems is not None or has_metrics(folder) or str in map(type, general.values())
    )
    if is_implied and trees["height_m"].notna().any():
        general = {q: DEFAULTS[q] if given is None else given for q, given in general.items()}
    equations = read_equations(general, table, trees)
    if field_stems is not None:
        by_species = equations["dbh"].by_species
        equations["dbh"] = replace(refit_diameter(field_stems, trees, land), by_species=by_species)
    return equations


def _require_dead_and_biomass(
    folder: Path, trees: DataFrame, equations: dict[str, Equation]
) -> None:
    if "dead_probability" not in trees:
        raise InputError(
            f"--exclude-dead needs the column dead_probability, which the crowns of {folder} lack. "
            "Map them with --health."
        )
    if not equations["biomass"]:
        raise InputError(
            "--exclude-dead changes the biomass, which has no equation. Give --biomass."
        )


def _with_stands(
    trees: DataFrame, features: GeoDataFrame, holders: np.ndarray, held: np.ndarray
) -> DataFrame:
    """The trees with the first stand that holds each."""
    first = np.full(len(trees), len(features))
    np.minimum.at(first, held, holders)
    stems = trees.copy(deep=False)
    stems.insert(1, "stand_id", (first + 1) % (len(features) + 1))
    if (names := names_of(features)) is not None:
        stems.insert(2, "stand_name", np.append(names, [None])[first])
    return stems


def _crowns_with_stands(crowns: Layer, stems: DataFrame, frame: CrsAndUnits) -> Iterator[TreeTable]:
    """The first rows of `stems` are the crowns, in their order."""
    start, added = 0, stems.filter(["stand_id", "stand_name"])
    for batch in crowns.batches():
        # Arrow's columns keep their types, where pandas would alter dates and those with blanks.
        own = batch.drop_columns("geometry")
        names = with_columns(DataFrame(columns=own.column_names), added[:0]).columns
        ours = (added[name].to_numpy()[start : start + len(batch)] for name in added)
        columns = dict(zip(names, [*own.columns, *ours], strict=True))
        start += len(batch)
        yield TreeTable(columns, batch["geometry"].to_numpy(), frame)


def _stem_points(stems: DataFrame, frame: CrsAndUnits) -> TreeTable:
    columns = {name: stems[name].to_numpy() for name in stems.columns}
    return as_points(TreeTable(columns, np.empty(len(stems), object), frame))


def _write(
    path: Path, stands: GeoDataFrame, stems: DataFrame, crowns: Layer, frame: CrsAndUnits
) -> None:
    write_layer(path, stands, "stands")
    size = crowns.batch_rows
    batches = [stems[start : start + size] for start in range(0, max(len(stems), 1), size)]
    write_trees(path, (_stem_points(batch, frame) for batch in batches), "stems", "Point")
    write_trees(path, _crowns_with_stands(crowns, stems, frame), "crowns", crowns.geometry_type)
    add_styles(path)
    append_csv(path.with_name("stands.csv"), stands.round(5))
    for batch in batches:
        append_csv(path.with_name("stems.csv"), batch.round(5))
