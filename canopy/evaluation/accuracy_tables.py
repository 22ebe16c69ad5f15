"""Accuracy scores as tables of text, and as the `accuracy.json` of an output folder."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from canopy.files.atomic import atomic_write
from canopy.files.text import read_versioned

Scores = Mapping[str, Any]

# Key, label and format. A row is left out where its measure does not apply.
_TREE_MEASURES = (
    ("precision", "Precision", ".3f"),
    ("recall", "Recall", ".3f"),
    ("f1", "F1", ".3f"),
    ("random.f1", "F1 of randomly placed tops", ".3f"),
    ("mean_iou", "Mean IoU", ".3f"),
    ("outlines.f1", "F1 by outlines, not boxes", ".3f"),
    ("aati", "Chen's AATI (%)", ".1f"),
    ("accuracy_index", "Pouliot and King's index (%)", ".1f"),
    ("leckie.reference.good", "Leckie's good matches, of reference", ".3f"),
    ("leckie.predicted.good", "Leckie's good matches, of predicted", ".3f"),
    ("count_error", "Count error (%)", "+.1f"),
    ("height_bias_m", "Height bias (m)", "+.2f"),
    ("height_rmse_m", "Height RMSE (m)", ".2f"),
    ("diameter_bias_m", "Crown diameter bias (m)", "+.2f"),
    ("diameter_rmse_m", "Crown diameter RMSE (m)", ".2f"),
    ("species.accuracy", "Species right, of hits", ".3f"),
    ("recognition.accuracy", "Leckie's tree recognition accuracy", ".3f"),
)
_GROUND_MEASURES = (
    ("type1", "Type I: ground rejected (%)", ".2f"),
    ("type2", "Type II: objects accepted (%)", ".2f"),
    ("total", "Total error (%)", ".2f"),
)

_MOST_PLOTS_SHOWN = 50

FORMAT_VERSION = 1
RECORD = "accuracy.json"
MAP_NAME = "accuracy.png"


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def accuracy_tables(scores: Scores) -> list[Table]:
    if scores["kind"] == "ground":
        title = f"{scores['points']:,} points, of which {scores['ground']:,} are ground"
        return [_measures(title, scores, _GROUND_MEASURES)]
    title = (
        f"{scores['hits']:,} hits from {scores['predictions']:,} predicted trees and "
        f"{scores['references']:,} reference {scores['kind']} on {scores['plots']:,} "
        f"plot{'s' * (scores['plots'] != 1)}"
    )
    if below := scores.get("understorey"):
        title += f"; {below['hits']:,} hits are from {below['predictions']:,} understorey trees"
    if scores["unscored"]:
        title += f"; {scores['unscored']:,} more lie outside the referenced area"
    tables = [_measures(title, scores, _TREE_MEASURES)]
    if scores["size_classes"]:
        tables.append(_size_classes(scores["size_classes"]))
    if scores["leckie"]:
        tables.append(_overlap_categories(scores["leckie"]))
    if scores["species"]:
        tables.append(_composition(scores["species"]["composition"]))
    if scores.get("recognition"):
        tables.append(_recognition(scores["recognition"]["species"]))
    if 1 < len(scores.get("by_plot", ())) <= _MOST_PLOTS_SHOWN:
        tables.append(_by_plot(scores["by_plot"]))
    return tables


def confusion_table(validation: Scores) -> Table:
    """A species model's held-out results. Columns are numbered as the rows, to stay narrow."""
    labels, matrix = validation["labels"], validation["confusion"]
    named = [sum(column) for column in zip(*matrix, strict=True)]
    shown = [index for index, count in enumerate(named) if count]
    title = (
        f"Accuracy {validation['accuracy']:.3f} and macro F1 {validation['macro_f1']:.3f} on "
        f"{sum(named):,} crowns, cross-validated by {validation['grouped_by']} "
        f"({validation['groups']:,} groups)"
    )
    rows = [
        [
            f"{index + 1} {labels[index]}",
            str(sum(row)),
            cell_text(row[index] / sum(row) if sum(row) else None, ".2f"),
            cell_text(row[index] / named[index] if named[index] else None, ".2f"),
            *(str(row[column] or ".") for column in shown),
        ]
        for index, row in enumerate(matrix)
    ]
    header = ["Species", "Crowns", "Recall", "Precision", *(f"as {index + 1}" for index in shown)]
    return Table(title, header, rows)


def _measures(title: str, scores: Scores, measures: tuple[tuple[str, str, str], ...]) -> Table:
    rows = []
    for key, label, style in measures:
        value: Any = scores
        for part in key.split("."):
            value = value and value.get(part)
        if value is not None:
            interval = " to ".join(
                cell_text(end, style) for end in scores["intervals"].get(key) or ()
            )
            rows.append([label, cell_text(value, style), interval])
    return Table(title, ["Measure", "Value", "95 % interval"], rows)


def _size_classes(sizes: Scores) -> Table:
    rows = [
        [
            f"{row['from_m']} to {row['to_m']}" if row["to_m"] else f"{row['from_m']} or more",
            str(row["references"]),
            cell_text(row["false"], "d"),
            *(cell_text(row[rate], ".2f") for rate in ("correct", "omission", "commission")),
        ]
        for row in sizes["classes"]
        if row["references"] or row["false"]
    ]
    header = [f"{sizes['by'].title()} (m)", "Trees", "False", "Correct", "Omission", "Commission"]
    return Table("Wulder's rates by size", header, rows)


def _overlap_categories(leckie: Scores) -> Table:
    sides = leckie["reference"]["counts"], leckie["predicted"]["counts"]
    rows = [
        [f"{number:>2} {name}", *(str(side[number]) for side in sides)]
        for number, name in leckie["categories"].items()
        if any(side[number] for side in sides)
    ]
    return Table("Leckie's overlap categories", ["Category", "Reference", "Predicted"], rows)


def _composition(shares: Scores) -> Table:
    rows = [
        [name, *(cell_text(100 * share[side], ".1f") for side in ("reference", "predicted"))]
        for name, share in shares.items()
    ]
    return Table("Species composition (% of trees)", ["Species", "Reference", "Predicted"], rows)


def _recognition(species: Scores) -> Table:
    rows = [[name, *(cell_text(v, ".2f") for v in each.values())] for name, each in species.items()]
    header = ["Species", "All trees", "Good matches", "All matches", "Predicted crowns"]
    return Table("Leckie's recognition: the share that is named rightly", header, rows)


def _by_plot(plots: list[Scores]) -> Table:
    counts = ("plot", "references", "predictions", "hits")
    rows = [[*(str(plot[key]) for key in counts), cell_text(plot["f1"], ".2f")] for plot in plots]
    return Table("By plot", ["Plot", "Reference", "Predicted", "Hits", "F1"], rows)


def cell_text(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def accuracy_json(scores: dict[str, Any]) -> str:
    return json.dumps({"format_version": FORMAT_VERSION} | scores, indent=2, allow_nan=False)


def write_accuracy(folder: Path, scores: dict[str, Any]) -> None:
    with atomic_write(folder / RECORD) as draft:
        draft.write_text(accuracy_json(scores) + "\n", encoding="utf-8")


def read_accuracy(folder: Path) -> dict[str, Any] | None:
    """The saved scores, or None if the folder has none."""
    path = Path(folder) / RECORD
    if not path.is_file():
        return None
    return read_versioned(path, FORMAT_VERSION, if_damaged="Run `canopy evaluate` again.")
