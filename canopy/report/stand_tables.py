"""Stands as a reader wants them: by name, with plain headings and each range beside its value."""

from collections.abc import Iterable
from itertools import takewhile
from typing import Any

from pandas import DataFrame, isna

from canopy.evaluation.accuracy_tables import Table
from canopy.report.rendering import shortened
from canopy.results.folder import Column
from canopy.results.stand_columns import name_column, stand_column

_MAIN = (
    *("area_ha", "surveyed_ha", "trees", "understorey_trees", "stems_per_ha", "dead_trees_per_ha"),
    *("closure_pct", "mean_height_m", "basal_area_m2_per_ha", "biomass_t_per_ha"),
    "leading_species",
)
_LONGEST_CELL = 80
_FULLY_SURVEYED = 0.95


class StandTables:
    """Of the rows of the layer `stands`."""

    def __init__(self, stands: DataFrame) -> None:
        self.stands = stands = stands.drop(columns="geometry", errors="ignore")
        self._own, self.names = own_columns(stands), stand_names(stands)
        ends = [name + end for name in stands for end in ("_low", "_high")]
        others = {"stand_id", "interval_note", *self._own, *ends}
        self._columns = [
            stand_column(name) for name in stands if name not in others and stands[name].count()
        ]

    @property
    def note(self) -> str:
        """What the ranges in the main table are, if it has any."""
        notes = self.stands.get("interval_note", [])[:1]
        return "".join(f"Ranges in brackets are 95 % intervals. {note}" for note in notes)

    @property
    def explained(self) -> list[Column]:
        return [column for column in self._columns if column.meaning]

    def main(self, title: str, most: int) -> Table:
        """The few figures that fit across a page."""
        columns = [column for column in self._columns if column.name in _MAIN]
        if "surveyed_ha" in self.stands:
            shares = self.stands["surveyed_ha"] / self.stands["area_ha"]
            if shares.min() >= _FULLY_SURVEYED:
                columns = [column for column in columns if column.name != "surveyed_ha"]
        rows = [
            [name, *(_figure(row, column) for column in columns)] for name, row in self._rows(most)
        ]
        return Table(title, ["Stand", *(column.title for column in columns)], rows)

    def each(self, most: int | None = None) -> list[Table]:
        """All that is known of each stand."""
        return [
            Table(
                name,
                [],
                [[shortened(own, _LONGEST_CELL), label_of(row[own])] for own in self._own]
                + [[column.title, _figure(row, column)] for column in self._columns],
            )
            for name, row in self._rows(most)
        ]

    def _rows(self, most: int | None) -> Iterable[tuple[str, dict[str, Any]]]:
        return zip(self.names, self.stands[:most].to_dict("records"), strict=False)


def own_columns(stands: DataFrame, first_figure: str = "area_ha") -> list[str]:
    """The user's own columns come before Canopy's figures."""
    names = takewhile(first_figure.__ne__, stands.columns)
    return [name for name in names if name not in ("stand_id", "geometry")]


def stand_names(stands: DataFrame, first_figure: str = "area_ha") -> list[str]:
    """The user's names, or else Canopy's numbers."""
    column = name_column(stands[own_columns(stands, first_figure)])
    numbers = stands.get("stand_id", range(1, len(stands) + 1))
    names = stands[column] if column else numbers
    return [label_of(name) or label_of(number) for name, number in zip(names, numbers, strict=True)]


def label_of(value: Any) -> str:
    """A user's name or code, on one line. A column with blanks has made whole numbers floats."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if isna(value) is True else shortened(" ".join(str(value).split()))


def _figure(row: dict[str, Any], column: Column) -> str:
    value, low, high = (row.get(column.name + end) for end in ("", "_low", "_high"))
    if isna(value) or not isinstance(value, int | float):
        return label_of(value) or "-"
    style = ",.0f" if column.type is int else ",.2f" if column.unit == "ha" else ",.1f"
    span = "" if isna(low) or isna(high) else f" ({low:{style}} to {high:{style}})"
    return f"{value:{style}}{span}"
