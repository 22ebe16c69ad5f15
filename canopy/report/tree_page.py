"""The page of mapped trees: what it is made from, and its figures and tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from canopy import drawing
from canopy.coordinates import describe
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds
from canopy.core.options import flattened
from canopy.evaluation.accuracy_tables import MAP_NAME, Table, accuracy_tables, read_accuracy
from canopy.report.accuracy_words import VERDICTS, accuracy_sentences, terms_in
from canopy.report.map_views import MOST_STANDS, MapViews, window_side
from canopy.report.packing import page_box, page_settings
from canopy.report.rendering import picture, render, shortened
from canopy.report.stand_tables import StandTables
from canopy.report.tree_counts import TreeCounts, count_trees, species_percents
from canopy.results.folder import describe_column, trees_file
from canopy.results.plots import ScatteredPlots
from canopy.results.reader import Layer, open_layers, result_layers
from canopy.results.species_columns import PROBABILITY, predicted_columns
from canopy.results.tree_map import Backdrops, open_backdrops

_MOST_ROWS, _MOST_STAND_ROWS, _MOST_NAMES = 200, 1000, 12
# Okabe and Ito's colours and three more, which stay apart for colour-blind readers.
_CLASS_COLOURS = (
    *("#e69f00", "#56b4e9", "#cc79a7", "#f0e442", "#d55e00"),
    *("#0072b2", "#009e73", "#aa4499", "#882255", "#88ffdd"),
)
_OTHER_COLOUR = "#b8b8b8"
_MEASUREMENTS = ("tree_id", "x", "y", "height_m", "crown_area_m2")


@dataclass(frozen=True)
class PageSource:
    """All the results of a folder, or the part of them that `part` names."""

    folder: Path
    run: dict[str, Any]
    layers: dict[str, Layer]
    backdrops: Backdrops
    stands: pa.Table | None
    scores: dict[str, Any] | None
    part: str = ""

    @classmethod
    def open(cls, folder: Path, run: dict[str, Any]) -> Self:
        layers, stands, scores = _layers(folder, run), None, None
        if _is_current(path := folder / "stands.gpkg", run):
            stands = layer.read() if (layer := open_layers(path).get("stands")) else None
        if _is_current(folder / "accuracy.json", run):
            scores = read_accuracy(folder)
        return cls(folder, run, layers, open_backdrops(folder, run), stands, scores)


def tree_page(source: PageSource, messages: list[str], links: Sequence[Any] = ()) -> bytes:
    """`messages` are the warnings of making the report, and `links` lead to the parts' pages."""
    run, backdrops, layers = source.run, source.backdrops, dict(source.layers)
    extent, below = backdrops.extent, layers.pop("understorey", None)
    unit_m = extent.frame.metres_per_unit
    totals = count_trees(
        layers["crowns"], ScatteredPlots(backdrops.patches), window_side(backdrops), unit_m
    )
    top_m = drawing.round_top_m(totals.heights.quantile_m(0.99) if len(totals.heights) else 0)
    views, areas, stands = MapViews(backdrops, layers, top_m), _areas_to_check(source), None
    if source.stands:
        stands = StandTables(source.stands.drop_columns("geometry").to_pandas())
        if len(source.stands) <= MOST_STANDS:
            views.add_stands(source.stands, stands)
    views.add_trees_and_pictures(totals, areas)
    columns = [describe_column(name) for layer in layers.values() for name in layer.columns]
    species, is_whole = species_shares(totals, layers["crowns"]), not source.part
    predicted = predicted_columns(layers["crowns"].columns)
    return render(
        "page.html",
        *("colours.js", "tree_table.js", "map.js"),
        title=source.part or source.folder.resolve().name,
        is_whole=is_whole,
        inputs=input_names(run, most=1),
        crs=describe(extent.frame).rpartition(", ")[0],
        headline=headline(totals, below.rows if below else None),
        quality=run.get("quality"),
        verdicts=VERDICTS,
        totals=totals,
        views=views,
        parts=views.parts,
        map_settings=page_settings(extent)
        | {
            "places": [place._asdict() for place in views.places],
            "areas": [page_box(area, extent) for area in areas],
            "speciesColours": [[one.name, one.colour] for one in species],
            "classColours": _CLASS_COLOURS,
            "otherColour": _OTHER_COLOUR,
            "labels": {column.name: column.title for column in columns},
            "meanings": {column.name: _for_a_reader(column.meaning) for column in columns},
        },
        species=species,
        has_probabilities=any(name.startswith(PROBABILITY) for name in predicted),
        side_view=picture(source.folder / drawing.NAME) if below and is_whole else None,
        stands=stands and _stands(stands),
        links=links,
        accuracy=source.scores and _accuracy(source.scores, source.folder, is_whole),
        records=record_tables(run),
        warnings=warnings_of(run) + messages,
    )


def _areas_to_check(source: PageSource) -> list[Bounds]:
    quality, extent = source.run.get("quality"), source.backdrops.extent
    if not quality or quality["verdict"] == "good":
        return []
    areas = (Bounds(*box).scaled(extent.frame.metres_per_unit) for box in quality["areas_to_check"])
    return [area for area in areas if area.intersection(extent.bounds)]


def _for_a_reader(meaning: str) -> str:
    """Without the flag or command that makes the column."""
    text = re.sub(r"^(With|From)[^:]*: ", "", meaning).replace("`", "").replace("Null", "Empty")
    return text[:1].upper() + text[1:] + "." * bool(text)


def _stands(tables: StandTables) -> dict[str, Any]:
    count = len(tables.stands)
    title = f"{count:,} stand{'s' * (count != 1)}"
    if count > _MOST_STAND_ROWS:
        title = f"The first {_MOST_STAND_ROWS:,} of {title}"
    return {
        "table": tables.main(title, _MOST_STAND_ROWS),
        "note": tables.note,
        "each": tables.each(_MOST_ROWS),
        "count": count,
        "terms": [(column.title, f"{column.meaning}.") for column in tables.explained],
    }


def _accuracy(scores: dict[str, Any], folder: Path, is_whole: bool) -> dict[str, Any]:
    tables = accuracy_tables(scores)
    return {
        "reference": scores.get("reference"),
        "sentences": accuracy_sentences(scores),
        "tables": tables,
        "terms": terms_in(tables),
        "picture": picture(folder / MAP_NAME) if is_whole else None,
    }


class Species(NamedTuple):
    name: str
    trees: int
    percent: float
    colour: str


def headline(totals: TreeCounts, understorey_count: int | None) -> list[tuple[str, str]]:
    """Each figure with its label."""
    figures = [(f"{totals.trees:,}", "tree" if totals.trees == 1 else "trees")]
    if understorey_count is not None:
        figures.append((f"{understorey_count:,}", "more in the understorey"))
    if len(totals.heights):
        figures.append((f"{totals.heights.quantile_m(0.5):.1f} m", "median height"))
        figures.append((f"{totals.heights.quantile_m(1):.1f} m", "tallest"))
    if len(totals.diameters):
        area_m2 = totals.crown_area_m2
        area = f"{area_m2 / 1e4:,.1f} ha" if area_m2 >= 1e4 else f"{area_m2:,.0f} m\u00b2"
        figures.append((f"{totals.diameters.quantile_m(0.5):.1f} m", "median crown diameter"))
        figures.append((area, "under crowns"))
    return figures


def species_shares(totals: TreeCounts, crowns: Layer) -> list[Species]:
    """The commonest first. Shaded and unhealthy trees have no share."""
    percents = species_percents(crowns)
    ranked = sorted({*totals.species, *percents}, key=lambda name: (-percents.get(name, 0), name))
    colours = iter(_CLASS_COLOURS)
    return [
        Species(
            shortened(name),
            totals.species[name],
            percents.get(name, 0),
            _OTHER_COLOUR if name == "unclassified" else next(colours, _OTHER_COLOUR),
        )
        for name in ranked[:_MOST_ROWS]
    ]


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
        Table(
            title,
            [],
            [[name, shortened(_setting(v))] for name, v in flattened(part).items()][:_MOST_ROWS],
        )
        for title, part in parts.items()
        if part
    ]


def warnings_of(run: Mapping[str, Any]) -> list[str]:
    messages = [shortened(message, 1000) for message in run["warnings"][:_MOST_ROWS]]
    more = len(run["warnings"]) - len(messages)
    return messages + [f"run.json holds {more:,} more."] * bool(more)


def _setting(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(_setting, value))
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.6g}" if isinstance(value, float) else "-" if value is None else str(value)


def _layers(folder: Path, run: dict[str, Any]) -> dict[str, Layer]:
    found = result_layers(folder)
    if not {"x", "y"} <= set(found["crowns"].columns if "crowns" in found else ()):
        raise InputError(
            f"{trees_file(folder)} has lost its layer of crowns, or their x and y. "
            "Run `canopy crowns` again."
        )
    layers: dict[str, Layer] = {
        name: found[name] for name in ("crowns", "valley_crowns", "understorey") if name in found
    }
    if (path := folder / "species.gpkg").exists():
        named = open_layers(path).get("crowns")
        if named and _repeats(named, layers["crowns"]):
            layers["crowns"] = named
        else:
            warn(f"{path.name} is not shown: it has other crowns. Predict the species again.")
    return layers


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
