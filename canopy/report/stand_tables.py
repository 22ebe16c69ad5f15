"""Stands as a reader wants them: by name, with plain headings and each range beside its value."""

from collections.abc import Iterable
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
    """Of the rows of the layer `stands`, in which the user's own columns precede `area_ha`."""

    def __init__(self, stands: DataFrame) -> None:
        self.stands = stands = stands.drop(columns="geometry", errors="ignore")
        names = [name for name in stands if name not in ("stand_id", "interval_note")]
        first = names.index("area_ha") if "area_ha" in names else len(names)
        ends = {name + end for name in names for end in ("_low", "_high")}
        self._own = names[:first]
        self._columns = [
            stand_column(name)
            for name in names[first:]
            if name not in ends and stands[name].notna().any()
        ]
        self._name_column = name_column(stands[self._own])

    @property
    def note(self) -> str:
        """What the ranges are, if there are any."""
        notes = self.stands.get("interval_note", [])
        if not any(name.endswith("_low") for name in self.stands.columns.drop(self._own)):
            return ""
        return " ".join(["Ranges in brackets are 95 % intervals.", *map(str, notes[:1])])

    @property
    def explained(self) -> list[Column]:
        return [column for column in self._columns if column.meaning]

    def names(self, most: int | None = None) -> list[str]:
        return [self._name(row) for row in self._rows(most)]

    def main(self, title: str, most: int) -> Table:
        """The few figures that fit across a page."""
        columns = [column for column in self._columns if column.name in _MAIN]
        if "surveyed_ha" in self.stands:
            shares = self.stands["surveyed_ha"] / self.stands["area_ha"]
            if shares.min() >= _FULLY_SURVEYED:
                columns = [column for column in columns if column.name != "surveyed_ha"]
        rows = [
            [self._name(row), *(_figure(row, column) for column in columns)]
            for row in self._rows(most)
        ]
        return Table(title, ["Stand", *(column.title for column in columns)], rows)

    def each(self, most: int | None = None) -> list[Table]:
        """All that is known of each stand."""
        return [
            Table(
                self._name(row),
                [],
                [[shortened(name, _LONGEST_CELL), label_of(row[name])] for name in self._own]
                + [[column.title, _figure(row, column)] for column in self._columns],
            )
            for row in self._rows(most)
        ]

    def _rows(self, most: int | None) -> Iterable[dict[str, Any]]:
        return self.stands[:most].to_dict("records")

    def _name(self, row: dict[str, Any]) -> str:
        own = self._name_column and label_of(row[self._name_column])
        return own or label_of(row.get("stand_id"))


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
