"""The equations asked for: by name or by coefficients, general and by species."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from pandas import DataFrame

from canopy.core.errors import InputError, suggest, warn
from canopy.inventory.named_equations import ERRORS, NAMED, Coefficients
from canopy.stands.allometry import (
    COEFFICIENT_COUNTS,
    Equation,
    checked_coefficients,
    species_key,
)
from canopy.tables import find_column, number_column, read_table


def read_equations(
    general: dict[str, Sequence[float] | str | None], path: Path | None, trees: DataFrame
) -> dict[str, Equation]:
    """`general` has `dbh` and `biomass` for all trees, and `path` those of some species."""
    listed = {} if path is None else _by_species(path, trees)
    return {
        quantity: replace(_general(quantity, given), by_species=listed.get(quantity, {}))
        for quantity, given in general.items()
    }


def _general(quantity: str, given: Sequence[float] | str | None) -> Equation:
    if given is None:
        return Equation()
    if not isinstance(given, str):
        return Equation(checked_coefficients(given, quantity, f"--{quantity}"))
    if (name := given.strip().lower()) not in NAMED[quantity]:
        raise InputError(
            f"--{quantity} {given} is not numbers, nor a known equation. Give its coefficients, "
            f"or one of {', '.join(NAMED[quantity])}."
        )
    return Equation(NAMED[quantity][name], error=ERRORS[name])


def _by_species(path: Path, trees: DataFrame) -> dict[str, dict[str, Coefficients]]:
    if "species" not in trees:
        raise InputError(
            f"{path} gives equations by species, and the trees have none. Pass --species, "
            "or give one equation for all with --dbh and --biomass."
        )
    table = read_table(path)
    column = find_column(table.columns, ["species"])
    quantities = [name for name in COEFFICIENT_COUNTS if find_column(table.columns, [f"{name}_a"])]
    if column is None or not quantities:
        raise InputError(
            f"{path} needs the column species, and dbh_a, dbh_b, dbh_c or biomass_a, biomass_b, "
            f"biomass_c. It has {', '.join(map(str, table.columns[:12]))}."
        )
    names = [species_key(name) for name in table[column].astype("string").fillna("")]
    _check_names(path, names, sorted(map(species_key, trees["species"].dropna().unique())))
    return {quantity: _coefficients(table, names, quantity, path) for quantity in quantities}


def _check_names(path: Path, names: list[str], mapped: list[str]) -> None:
    if not names or "" in names:
        raise InputError(f"{path} has no rows, or a row with no species. Name one in each row.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path} has two rows for '{repeated[0]}'. Keep one.")
    unmapped = [name for name in names if name not in mapped]
    unlisted = [name for name in mapped if name not in names]
    if unmapped and unlisted:
        warn(f"{path} lists '{unmapped[0]}', which no tree is. {suggest(unmapped[0], unlisted)}")


def _coefficients(
    table: DataFrame, names: list[str], quantity: str, path: Path
) -> dict[str, Coefficients]:
    """A row that leaves all of an equation's cells empty has no such equation."""
    columns = [number_column(table, [f"{quantity}_{letter}"], path) for letter in "abc"]
    if quantity == "biomass" and find_column(table.columns, ["biomass_d"]):
        columns.append(np.nan_to_num(number_column(table, ["biomass_d"], path)))
    return {
        name: checked_coefficients(row.tolist(), quantity, f"{path}: {quantity} of '{name}'")
        for name, row in zip(names, np.column_stack(columns), strict=True)
        if not np.isnan(row[:3]).all()
    }
