"""What was measured on the field plots: the targets, and what their names say about them."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame

from canopy.clouds.plots import NAME_COLUMNS, Plots
from canopy.core.errors import InputError, suggest, warn
from canopy.mapping.user_trees import labels_in, name_of, read_rows
from canopy.stands.allometry import diameters_cm
from canopy.stands.stand_summary import M2_PER_HA
from canopy.tables import TABLE_SUFFIXES, find_column, number_column, read_table

LEAST_PLOTS, _USUAL_LEAST_PLOTS, _MOST_PLOTS = 10, 30, 2000
_CLASS_EDGES_CM = (0, 10, 20, 30, 40, 50, np.inf)
_LEAST_PLOTS_A_CLASS = 5
_USUAL_DIAMETERS_CM = (2.0, 120.0)
_ACRES_PER_HA = 2.47105

_PER_ACRE = {"ac", "acre", "acres", "tpa"}
_DIAMETER = {"dbh", "diameter", "diam", "d"}
_QUADRATIC = {"qmd", "dg", "quadratic"}
_NO_AMOUNT = {"height", "h", "hdom", "lorey", "age", "pct", "percent", "share", "ratio", "index"}
_NO_AMOUNT |= {"mean", "median", "cover", "cm", "mm", "years", "plot", *_DIAMETER, *_QUADRATIC}
_AMOUNTS = {
    "basal_area": {"basal", "ba", "g"},
    "biomass": {"biomass", "agb"},
    "stems": {"stems", "stem", "trees", "n", "density", "tph", "sph"},
}
_UNITS = {"area", "m", "t", "mg", "ha", "per", "cm", "mean"}


def _words(target: str) -> set[str]:
    return set(re.findall("[a-z]+", target.lower()))


def units_per_ha(target: str) -> float | None:
    """What turns a mean and hectares into a total. None for a mean height or the like."""
    words = _words(target)
    if words & _PER_ACRE:
        return _ACRES_PER_HA
    return None if words & _NO_AMOUNT and not words & {"ha", "hectare"} else 1.0


def plain_sum_for(target: str) -> str | None:
    """Which of the plain sums of trees the target is, if its name says nothing else."""
    words = _words(target) - _UNITS
    if words and words <= _DIAMETER | _QUADRATIC:
        return "quadratic_diameter" if words & _QUADRATIC else "diameter"
    return next((name for name, own in _AMOUNTS.items() if words and words <= own), None)


def read_targets(
    plots: Plots, named: str | Sequence[str] | None, stems: Path | GeoDataFrame | None
) -> DataFrame:
    """A column for each target and a row for each plot, with NaN where it was not measured.

    Its `attrs` list the targets that are `from_stems`.
    """
    table = DataFrame(index=plots.names) if stems is None else _from_stems(plots, stems)
    from_stems = list(table.columns)
    columns = [str(name) for name in plots.features.columns.drop("geometry")]
    for text in [named] if isinstance(named, str) else named or ():
        for name in [text] if text in columns else filter(None, map(str.strip, text.split(","))):
            if column := name if name in columns else find_column(columns, [name]):
                if same := find_column(from_stems, [column]):  # The user's own values come first.
                    from_stems.remove(same)
                    del table[same]
                table[column] = number_column(plots.features[[column]], [column], plots.path)
            elif not find_column(from_stems, [name]):
                raise InputError(f"{plots.path} has no column '{name}'. {suggest(name, columns)}")
    if table.columns.empty:
        raise InputError("Name the columns to estimate with --target, or give a list of --stems.")
    check_targets(table, plots.path)
    table.attrs["from_stems"] = from_stems
    return table


def check_targets(table: DataFrame, path: Path) -> None:
    for name, column in table.items():
        values = column.dropna()
        if values.empty:
            raise InputError(
                f"The target '{name}' is empty in {path}. Fill it in, or name another."
            )
        if not LEAST_PLOTS <= len(values) <= _MOST_PLOTS:
            raise InputError(
                f"{path} has {len(values):,} usable plots with a value of '{name}', which is too "
                f"{'few' if len(values) < LEAST_PLOTS else 'many'}. Give at least {LEAST_PLOTS}, "
                f"better {_USUAL_LEAST_PLOTS} or more, and at most {_MOST_PLOTS:,}."
            )
        if len(odd := values[(values < 0) | np.isinf(values)]):
            raise InputError(
                f"{path} gives the plot {odd.index[0]} a '{name}' of {odd.iloc[0]:g}. A target "
                "cannot be negative or infinite. Leave the cell empty if it was not measured."
            )
        if values.nunique() == 1:
            raise InputError(
                f"The target '{name}' is constant in {path}: every plot has {values.iloc[0]:g}, "
                "so there is nothing to fit. Name another."
            )


def warn_of_few_plots(table: DataFrame, path: Path) -> None:
    for name, count in table.isna().sum().items():
        if count:
            warn(f"{count} plots of {path} have no '{name}', and are left out of its model.")
    if len(table) < _USUAL_LEAST_PLOTS:
        warn(
            f"{path} has only {len(table)} usable plots. With fewer than {_USUAL_LEAST_PLOTS}, the "
            "estimates and their intervals are both rough."
        )


def _from_stems(plots: Plots, source: Path | GeoDataFrame) -> DataFrame:
    path = name_of(source, "stems")
    stems = (
        read_table(path) if path.suffix.lower() in TABLE_SUFFIXES else read_rows(source, "stems")
    )
    if (column := find_column(stems.columns, NAME_COLUMNS[:-2])) is None:
        raise InputError(
            f"{path} has no column 'plot'. Name each stem's plot as {plots.path} does."
        )
    rows = {name.casefold(): row for row, name in enumerate(plots.names)}
    names, dbh_cm = labels_in(stems[column]), diameters_cm(stems, path)
    row = np.array([rows.get(name.casefold(), -1) for name in names], int)
    if not (is_used := (row >= 0) & np.isfinite(dbh_cm)).any():
        raise InputError(
            f"{path} has no stem with a diameter in a plot of {plots.path}. Check the names."
        )
    if len(strangers := names[row < 0]):
        warn(f"{len(strangers):,} stems of {path} are in no listed plot, such as '{strangers[0]}'.")
    if lacking := np.isnan(dbh_cm).sum():
        warn(f"{lacking:,} stems of {path} have no diameter, and are not counted.")
    row, dbh_cm = row[is_used], dbh_cm[is_used]
    if not _USUAL_DIAMETERS_CM[0] <= np.median(dbh_cm) <= _USUAL_DIAMETERS_CM[1]:
        raise InputError(
            f"The median diameter in {path} is {np.median(dbh_cm):g} cm. If these are not "
            "centimetres, name the column dbh_mm, dbh_m or dbh_in."
        )
    counts, sums, squares = (np.bincount(row, dbh_cm**power, len(plots)) for power in range(3))
    hectares, divisors = plots.areas_m2 / M2_PER_HA, np.where(counts > 0, counts, np.nan)
    if bare := plots.listed(counts == 0):
        # A forest that passed for treeless because of a misspelt name would spoil the whole model.
        hectares[(counts == 0) & (len(strangers) > 0)] = np.nan
        fate = "may be misspelt there, and are left out" if len(strangers) else "count as treeless"
        warn(f"{path} lists no stem in {bare}, which {fate}.")
    found = {"basal_area_m2_ha": np.pi * squares / 200**2 / hectares, "stems_ha": counts / hectares}
    found |= {"mean_dbh_cm": sums / divisors, "quadratic_mean_dbh_cm": np.sqrt(squares / divisors)}
    for low, high in pairwise(_CLASS_EDGES_CM):
        members = np.bincount(row[(dbh_cm >= low) & (dbh_cm < high)], minlength=len(plots))
        if np.count_nonzero(members) >= _LEAST_PLOTS_A_CLASS:
            found[f"stems_ha_dbh_{low}_{high if high < np.inf else 'up'}"] = members / hectares
    return DataFrame(found, plots.names)
