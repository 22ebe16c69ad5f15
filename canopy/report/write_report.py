"""From an output folder to its report: the figures, the tables and the page."""

from collections.abc import Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import numpy as np

from canopy import drawing
from canopy.change.folder import RECORD as CHANGE_RECORD
from canopy.coordinates import describe
from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.evaluation import accuracy_tables as accuracy_record
from canopy.evaluation.accuracy_tables import Table, accuracy_tables
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.mapping.input_guard import check_overwrite
from canopy.report.census import TreeCounts, count_trees
from canopy.report.change_page import change_page
from canopy.report.estimate_page import RECORD as ESTIMATE_RECORD
from canopy.report.estimate_page import estimate_page
from canopy.report.map_views import MapViews, shortened, window_side
from canopy.report.rendering import inline_script, picture, render
from canopy.results.folder import COLUMNS, files_of, read_run, trees_file
from canopy.results.reader import Layer, open_layers, result_layers
from canopy.results.tree_map import open_backdrops

_MOST_ROWS, _MOST_COLUMNS, _MOST_NAMES = 200, 30, 12
_LONGEST_CELL = 80
# Okabe and Ito's colours and three more, which stay apart for colour-blind readers.
_SPECIES_COLOURS = (
    *("#e69f00", "#56b4e9", "#cc79a7", "#f0e442", "#d55e00"),
    *("#0072b2", "#009e73", "#aa4499", "#882255", "#88ffdd"),
)
OTHER_COLOUR = "#b8b8b8"

_SCRIPTS = ("shapes.js", "camera.js", "drawing.js", "map.js")
# The other kinds of folder, each known by the name of its record, and the page of each.
_PAGES = {ESTIMATE_RECORD: estimate_page, CHANGE_RECORD: change_page}
_MEASUREMENTS = ("tree_id", "x", "y", "height_m", "crown_area_m2")


class Species(NamedTuple):
    name: str
    trees: int
    percent: float
    colour: str


def headline(census: TreeCounts, understorey_count: int | None) -> list[tuple[str, str]]:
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


def species_shares(census: TreeCounts) -> list[Species]:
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
    if "interval_note" in stands.columns:
        title += f". {next(stands.batches(['interval_note'], geometry=False))[0][0]}"
        first = first.select([name for name in first.column_names if name != "interval_note"])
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


def write_report(folder: PathLike, out: PathLike | None = None, *, overwrite: bool = False) -> Path:
    """Write one HTML file that shows an output folder offline, as `canopy report` does.

    Parameters
    ----------
    folder
        An output folder of `map_trees`, or its `TreeMap`, or one of `estimate` or `map_change`.
    out
        The file to write. By default, `report.html` in the folder.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> canopy.write_report(result).name
    'report.html'
    """
    folder = Path(folder)
    path = folder / "report.html" if out is None else Path(out)
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"{path} is not the name of an .html file. Give -o one that is.")
    for record, page_of in _PAGES.items():
        if (folder / record).exists():
            return _write_page(page_of(folder), path, overwrite)
    run = read_run(folder)
    check_overwrite([path], files_of(folder, run), overwrite)
    with deferred_warnings() as messages:
        content = _content(folder, run)
        content |= inline_script(_SCRIPTS) | {"ramp": drawing.HEIGHT_COLOURS}
        page = render("page.html", warnings=warnings_of(run) + messages, **content)
    with atomic_write(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace", newline="\n")
    return path


def _write_page(page: bytes, path: Path, overwrite: bool) -> Path:
    """If the file is this same page, as `canopy estimate` leaves it, nothing is lost."""
    check_overwrite([path], [], overwrite or (path.exists() and path.read_bytes() == page))
    with atomic_write(path) as draft:
        draft.write_bytes(page)
    return path


def _content(folder: Path, run: dict[str, Any]) -> dict[str, Any]:
    layers, backdrops = _layers(folder, run), open_backdrops(folder, run)
    extent, census = backdrops.extent, count_trees(layers["crowns"], window_side(backdrops))
    top_m = drawing.round_top_m(census.heights.quantile_m(0.99) if len(census.heights) else 0)
    below = layers.pop("understorey", None)
    mapper = MapViews(backdrops, layers, top_m)
    views = mapper.views(census)
    species = species_shares(census)
    return {
        "title": folder.resolve().name,
        "inputs": input_names(run, most=1),
        "crs": describe(extent.frame).rpartition(", ")[0],
        "headline": headline(census, below.rows if below else None),
        "census": census,
        "views": views,
        "top_m": top_m,
        "steps": mapper.step_ranges,
        "map_settings": {
            "corner": [extent.bounds.west, extent.bounds.north],
            "metresPerUnit": extent.frame.metres_per_unit,
            "speciesColours": [[one.name, one.colour] for one in species],
            "labels": {name: column.title for name, column in COLUMNS.items()},
            "otherColour": OTHER_COLOUR,
        },
        "species": species,
        "side_view": picture(folder / drawing.NAME) if below else None,
        "stands": stands_table(layers["stands"]) if "stands" in layers else None,
        "accuracy": _accuracy(folder) if _is_current(folder / "accuracy.json", run) else None,
        "records": record_tables(run),
    }


def _layers(folder: Path, run: dict[str, Any]) -> dict[str, Layer]:
    found = result_layers(folder)
    if not {"x", "y"} <= set(found["crowns"].columns if "crowns" in found else ()):
        raise InputError(
            f"{trees_file(folder)} has lost its layer of crowns, or their x and y. "
            "Run `canopy crowns` again."
        )
    layers = {
        name: found[name] for name in ("crowns", "valley_crowns", "understorey") if name in found
    }
    if (path := folder / "species.gpkg").exists():
        named = open_layers(path).get("crowns")
        if named and _repeats(named, layers["crowns"]):
            layers["crowns"] = named
        else:
            warn(f"{path.name} is not shown: it has other crowns. Predict the species again.")
    if _is_current(path := folder / "stands.gpkg", run):
        found = open_layers(path)
    return layers | ({"stands": found["stands"]} if "stands" in found else {})


def _repeats(copy: Layer, crowns: Layer) -> bool:
    """Whether the copy has the same trees, with the same measurements."""
    if copy.rows != crowns.rows or not set(crowns.columns) <= set(copy.columns):
        return False
    columns = [name for name in _MEASUREMENTS if name in crowns.columns]
    pairs = zip(*(layer.batches(columns, geometry=False) for layer in (copy, crowns)), strict=True)
    return all(
        np.array_equal(ours[name], theirs[name], equal_nan=True)
        for ours, theirs in pairs
        for name in columns
    )


def _is_current(path: Path, run: dict[str, Any]) -> bool:
    """Whether the file exists, and is not one that the run found there."""
    if path.exists() and path.stat().st_mtime_ns == run.get("left_over", {}).get(path.name):
        warn(f"{path.name} is not shown: it was made from earlier results. Make it again.")
        return False
    return path.exists()


def _accuracy(folder: Path) -> dict[str, Any] | None:
    if (scores := accuracy_record.read_accuracy(folder)) is None:
        return None
    return {
        "reference": scores.get("reference"),
        "tables": accuracy_tables(scores),
        "picture": picture(folder / accuracy_record.MAP_NAME),
    }
