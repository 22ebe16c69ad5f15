"""Stem diameter and biomass from power laws: named, given by species, or refitted to stems."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame

from canopy.core.errors import InputError, suggest, warn
from canopy.evaluation.matching import match_stems
from canopy.inventory.tree_metrics import (
    DEFAULTS,
    ERRORS,
    NAMED,
    Coefficients,
    LogError,
    fit_diameter,
    stem_metrics,
)
from canopy.mapping.user_trees import name_of, read_layer, tree_set_of
from canopy.stands.mapped_land import MappedLand
from canopy.tables import find_column, number_column, read_table

# The columns that the exponents b, c and d apply to, and how many coefficients may be given.
_PREDICTORS = ("height_m", "crown_diameter_m", "dbh_cm")
COEFFICIENT_COUNTS = {"dbh": (3,), "biomass": (3, 4)}
_COLUMNS = {"dbh": "dbh_cm", "biomass": "biomass_kg"}
_LARGEST_EXPONENT = 10

_CM_PER = {"_cm": 1.0, "_mm": 0.1, "_m": 100.0, "_in": 2.54, "": 1.0}
_NAMES = {name + unit: cm for name in ("dbh", "stem_diameter") for unit, cm in _CM_PER.items()}
_UNITS = "If they are not centimetres, name the column dbh_mm, dbh_m or dbh_in."
_LEAST_STEMS, _PLOT_M, _THICKEST_CM = 10, 30.0, 1200.0
# How many times off the usual equation diameters may run.
_DOUBTFUL_RATIO, _ABSURD_RATIO = 2.0, 5.0
_MOST_UNMATCHED_SHARE = 0.2
# The forest trees that `neon` was fitted to, and the share of basal area that may be unlike them.
_NEON_HEIGHTS_M, _NEON_WIDTH_PER_HEIGHT, _MOST_UNLIKE_SHARE = (5.0, 50.0), 0.8, 0.1


@dataclass(frozen=True)
class Equation:
    """`a * height_m**b * crown_diameter_m**c * dbh_cm**d`, for some species and for the rest."""

    general: Coefficients | None = None
    by_species: Mapping[str, Coefficients] = field(default_factory=dict)
    error: LogError | None = None
    stem_count: int = 0

    def __bool__(self) -> bool:
        return bool(self.general or self.by_species)


def species_key(name: object) -> str:
    return " ".join(str(name).casefold().split())


def checked_coefficients(values: Sequence[float], quantity: str, source: str) -> Coefficients:
    form = "A,B,C" if quantity == "dbh" else "A,B,C or A,B,C,D"
    if len(values) not in COEFFICIENT_COUNTS[quantity] or not all(map(math.isfinite, values)):
        raise InputError(f"{source} is not a whole equation. Give {form}, with decimal points.")
    if values[0] <= 0 or max(map(abs, values[1:])) > _LARGEST_EXPONENT:
        raise InputError(
            f"{source} needs a factor A above 0, then exponents of at most {_LARGEST_EXPONENT}. "
            "For an equation in logarithms, A is the exponential of the intercept."
        )
    return (*map(float, values), 0.0)[:4]


def with_allometry(trees: DataFrame, equations: Mapping[str, Equation]) -> DataFrame:
    """Add `dbh_cm`, then `biomass_kg`, for those that have an equation."""
    for quantity, column in _COLUMNS.items():
        if equations[quantity]:
            values = _evaluate(trees, equations[quantity], quantity)
            if lacking := np.isnan(values).sum():
                warn(
                    f"{lacking:,} of {len(trees):,} trees have no {column}, for want of a height "
                    f"or of an equation for their species (--{quantity} gives one for all). "
                    "Stand totals leave them out."
                )
            trees = trees.assign(**{column: values})
    if equations["dbh"].general == NAMED["dbh"]["neon"]:
        _warn_if_unlike_neon(trees, equations["dbh"].by_species)
    return trees


def _warn_if_unlike_neon(trees: DataFrame, by_species: Mapping[str, Coefficients]) -> None:
    height_m, (low_m, high_m) = trees["height_m"], _NEON_HEIGHTS_M
    is_unlike = (height_m < low_m) | (height_m > high_m)
    is_unlike |= trees["crown_diameter_m"] > _NEON_WIDTH_PER_HEIGHT * height_m
    if by_species:
        is_unlike &= ~trees["species"].map(species_key).isin(list(by_species))
    squares = trees["dbh_cm"] ** 2
    if (unlike := squares[is_unlike].sum()) > _MOST_UNLIKE_SHARE * squares.sum():
        warn(
            f"{is_unlike.sum():,} trees, with {unlike / squares.sum():.0%} of the basal area, are "
            f"unlike those that the neon equation was fitted to: forest trees of {low_m:g} to "
            f"{high_m:g} m, with crowns clearly narrower than they are tall. Their diameters and "
            "biomass may be far out, and far too low for open-grown trees. Give --stems or --dbh."
        )


def total_errors(equations: Mapping[str, Equation]) -> dict[str, LogError]:
    """Of `basal_area` and `biomass`. The user's own equations are taken to err as the defaults."""
    dbh, own = (np.array(equations[q].error or ERRORS[DEFAULTS[q]]) for q in _COLUMNS)
    exponent = (equations["biomass"].general or (0, 0, 0, 0))[3]
    # An equation without the diameter guesses it all the same, and no stem corrects that guess.
    of_diameter = exponent * dbh if exponent else 2 * np.array(ERRORS[DEFAULTS["dbh"]])
    return {"basal_area": LogError(*2 * dbh), "biomass": LogError(*np.hypot(own, of_diameter))}


def _evaluate(trees: DataFrame, equation: Equation, quantity: str) -> np.ndarray:
    table = np.tile(equation.general or (np.nan, 0.0, 0.0, 0.0), (len(trees), 1))
    if equation.by_species:
        for name, members in trees.groupby("species", observed=True).indices.items():
            table[members] = equation.by_species.get(species_key(name), table[members])
    values = table[:, 0].astype(float)
    for name, exponents in zip(_PREDICTORS, table.T[1:], strict=True):
        if not exponents.any():
            continue
        if name not in trees or trees[name].isna().all():
            remedy = "Give --dbh too" if name == "dbh_cm" else "Map them with lidar or a CHM"
            raise InputError(
                f"The {quantity} equation uses {name}, which the trees lack. "
                f"{remedy}, or set that exponent to 0."
            )
        values *= trees[name].to_numpy(float) ** exponents
    return values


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


def refit_diameter(source: Path | GeoDataFrame, trees: DataFrame, land: MappedLand) -> Equation:
    """Stems pair with trees as in `canopy evaluate`."""
    frame = land.grid.frame
    path, features = name_of(source, "stems"), read_layer(source, frame, "stems")[0]
    features = features.explode(ignore_index=True)
    stems, dbh_cm = tree_set_of(features, frame, path), diameters_cm(features, path)
    xy = trees[["x", "y"]].to_numpy() * frame.metres_per_unit
    height_m, width_m = trees[["height_m", "crown_diameter_m"]].to_numpy().T
    pairs = match_stems(stems.xy, xy, stems.height_m, height_m)
    is_usable = np.isfinite(dbh_cm[pairs.reference])
    is_usable &= np.isfinite(height_m[pairs.predicted]) | np.isnan(height_m).all()
    known, mapped, _ = pairs.select(is_usable)
    if len(known) < _LEAST_STEMS:
        raise InputError(
            f"Only {len(known)} of the {len(stems):,} stems of {path} have a diameter and match a "
            f"mapped tree, and a fit needs {_LEAST_STEMS}. Check their CRS, or give --dbh instead."
        )
    sizes = height_m[mapped], width_m[mapped]
    ratio = np.median(dbh_cm[known] / stem_metrics(*sizes)["dbh_cm"])
    doubt = f"The diameters of {path} are {ratio:.2g} times the usual for such trees. {_UNITS}"
    if max(ratio, 1 / ratio) > _ABSURD_RATIO:
        raise InputError(doubt)
    if max(ratio, 1 / ratio) > _DOUBTFUL_RATIO:
        warn(doubt)
    is_missed = land.holds(*stems.xy.T)
    on_the_map = is_missed.sum()
    is_missed[pairs.reference] = False
    if is_missed.sum() > _MOST_UNMATCHED_SHARE * on_the_map:
        warn(
            f"{is_missed.sum():,} of the {on_the_map:,} stems of {path} match no mapped tree. The "
            "totals leave such trees out, so they run low, and their intervals do not show it. "
            "`canopy estimate` calibrates totals against field plots, missed trees included."
        )
    plots = (xy[mapped] // _PLOT_M) @ [1, 1j]
    coefficients, error = fit_diameter(*sizes, dbh_cm[known], plots)
    return Equation(coefficients, error=error, stem_count=len(known))


def diameters_cm(features: DataFrame, path: Path) -> np.ndarray:
    """Zero and negative values are the usual marks for "not measured"."""
    name = next((name for name in _NAMES if find_column(features.columns, [name])), "dbh_cm")
    dbh_cm = number_column(features, [name], path) * _NAMES[name]
    if (dbh_cm > _THICKEST_CM).any():
        raise InputError(
            f"{path} has a stem of {np.nanmax(dbh_cm):g} cm. Leave unmeasured ones empty. {_UNITS}"
        )
    return np.where(dbh_cm > 0, dbh_cm, np.nan)
