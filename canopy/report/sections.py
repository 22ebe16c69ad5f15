"""The report's figures and tables, as plain text."""

from collections.abc import Iterator, Mapping
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from canopy.evaluation.accuracy_tables import Table
from canopy.report.census import Census
from canopy.report.packing import shortened
from canopy.results.reader import Layer

_MOST_ROWS, _MOST_COLUMNS, _MOST_NAMES = 200, 30, 12
_LONGEST_CELL = 80
# Okabe and Ito's colours and three more, which stay apart for colour-blind readers.
_SPECIES_COLOURS = (
    *("#e69f00", "#56b4e9", "#cc79a7", "#f0e442", "#d55e00"),
    *("#0072b2", "#009e73", "#aa4499", "#882255", "#88ffdd"),
)
OTHER_COLOUR = "#b8b8b8"


class Species(NamedTuple):
    name: str
    trees: int
    percent: float
    colour: str


def headline(census: Census, understorey_count: int | None) -> list[tuple[str, str]]:
    """Each figure with its label."""
    figures = [(f"{census.trees:,}", "tree" if census.trees == 1 else "trees")]
    if understorey_count is not None:
        figures.append((f"{understorey_count:,}", "more in the understorey"))
    if len(census.heights):
        figures.append((f"{census.heights.quantile_m(0.5):.1f} m", "median height"))
        figures.append((f"{census.heights.quantile_m(1):.1f} m", "tallest"))
    if len(census.diameters):
        area_m2 = census.crown_area_m2
        area = f"{area_m2 / 1e4:,.1f} ha" if area_m2 >= 1e4 else f"{area_m2:,.0f} m\u00b2"
        figures.append((f"{census.diameters.quantile_m(0.5):.1f} m", "median crown diameter"))
        figures.append((area, "under crowns"))
    return figures


def species_shares(census: Census) -> list[Species]:
    """The commonest first. Shares are of all trees, named or not."""
    ranked = sorted(census.species.items(), key=lambda item: (-item[1], item[0]))[:_MOST_ROWS]
    colours = iter(_SPECIES_COLOURS)
    return [
        Species(
            shortened(name),
            trees,
            100 * trees / census.trees,
            OTHER_COLOUR if name == "unclassified" else next(colours, OTHER_COLOUR),
        )
        for name, trees in ranked
    ]


def stands_table(stands: Layer) -> Table:
    first = next(stands.batches(stands.columns[:_MOST_COLUMNS], geometry=False))[:_MOST_ROWS]
    title = f"{stands.rows:,} stand{'s' * (stands.rows != 1)}"
    if stands.rows > len(first):
        title = f"The first {len(first)} of {title}"
    rows = [[_cell(value) for value in row.values()] for row in first.to_pylist()]
    return Table(title, [_cell(name).replace("_", " ") for name in first.column_names], rows)


def input_names(run: Mapping[str, Any], most: int = _MOST_NAMES) -> dict[str, str]:
    """Names without their folders, which are nobody's business when the report is passed on."""
    named = {}
    for kind, paths in run["inputs"].items():
        names = [PureWindowsPath(path).name for path in paths[:most]]  # splits at / too
        if names:
            more = len(paths) - len(names)
            named[kind] = ", ".join(names) + f" and {more:,} more" * bool(more)
    return named


def record_tables(run: Mapping[str, Any]) -> list[Table]:
    parts = {
        "Inputs": input_names(run),
        "Settings": run["settings"],
        "Chosen from the data": run["chosen"],
        "Counts": run.get("counts", {}),
        "Seconds": run["timings_s"],
    }
    return [
        Table(title, [], list(_flattened(part))[:_MOST_ROWS])
        for title, part in parts.items()
        if part
    ]


def warnings_of(run: Mapping[str, Any]) -> list[str]:
    messages = [shortened(message, 1000) for message in run["warnings"][:_MOST_ROWS]]
    more = len(run["warnings"]) - len(messages)
    return messages + [f"run.json holds {more:,} more."] * bool(more)


def _flattened(values: Mapping[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for name, value in values.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield [f"{prefix}{name}", shortened(_setting(value))]


def _setting(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_setting, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else "-" if value is None else str(value)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.2f}" if abs(value) < 100 else f"{value:,.0f}"
    return "-" if value is None else shortened(value, _LONGEST_CELL)
