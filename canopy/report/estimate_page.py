"""The tables and the page of an estimate, from the files in its folder."""

from pathlib import Path
from typing import Any

from canopy.core.errors import InputError
from canopy.evaluation.accuracy_tables import Table
from canopy.files.text import read_versioned
from canopy.report.rendering import picture, render
from canopy.report.stand_tables import stand_names
from canopy.results.reader import Layer, open_layers

FORMAT_VERSION = 1
RECORD = "estimates.json"
LAYERS, VALIDATION, MAPS = "estimates.gpkg", "validation.png", "maps.png"
_REMEDY = "Run `canopy estimate` again, into an empty folder."
_KEYS = {"result", "model", "sources", "cell_m", "warnings", "survey", "accuracy", "has_stands"}
_MOST_STANDS = 500

Rows = dict[str, dict[str, Any]]


def read_record(folder: Path) -> dict[str, Any]:
    record = read_versioned(folder / RECORD, FORMAT_VERSION, if_damaged=_REMEDY)
    if lacking := _KEYS - record.keys():
        raise InputError(f"{folder / RECORD} has lost its '{min(lacking)}'. {_REMEDY}")
    return record


def estimate_tables(record: dict[str, Any]) -> list[Table]:
    """Of the survey, and of the accuracy if there were field plots."""
    accuracy = [_accuracy_table(record["accuracy"])] if record["accuracy"] else []
    return [_survey_table(record["survey"]), *accuracy]


def estimate_page(folder: Path) -> bytes:
    record, stands = read_record(folder), None
    if record["has_stands"] and (layer := open_layers(folder / LAYERS).get("stands")):
        stands = _stands_table(layer, list(record["survey"]))
    return render(
        "estimate.html",
        title=f"Estimates for {record['result']}",
        warnings=record["warnings"],
        record=record,
        headline=[(_figure(row["mean"]), name) for name, row in record["survey"].items()][:4],
        tables=estimate_tables(record),
        stands=stands,
        sentences=[_accuracy_sentence(*each) for each in (record["accuracy"] or {}).items()],
        validation=picture(folder / VALIDATION) if record["accuracy"] else None,
        maps=picture(folder / MAPS),
    )


def _survey_table(survey: Rows) -> Table:
    first = next(iter(survey.values()))
    title = f"The whole survey: {first['surveyed_ha']:,.1f} ha, of which "
    title += f"{first['extrapolated_pct']:.0f} % is unlike any field plot"
    header = ["Target", "Mean", "Standard error", "95 % interval", "Total", "Its standard error"]
    rows = [
        [name, _figure(row["mean"]), _figure(row["standard_error"]), _span(row["low"], row["high"])]
        + [_figure(row[key]) for key in ("total", "total_standard_error")]
        for name, row in survey.items()
    ]
    return Table(title, header, rows)


def _accuracy_sentence(target: str, row: dict[str, Any]) -> str:
    return (
        f"On a field plot that the model had not seen, {target} is typically "
        f"{_figure(row['rmse'])} out, against {_figure(row['plain_mean_rmse'])} with no map at all."
    )


def _accuracy_table(accuracy: Rows) -> Table:
    def errors(row: dict[str, Any], kind: str) -> str:
        if row[f"{kind}rmse"] is None:
            return "-"
        rmse, bias = (100 * row[kind + key] / row["observed_mean"] for key in ("rmse", "bias"))
        return f"{rmse:.1f} ({bias:+.1f})"

    header = ["Target", "Plots", "Mean", "This model", "Plain mean", "Sum of trees", "In interval"]
    rows = [
        [name, f"{row['plots']:,.0f}", _figure(row["observed_mean"])]
        + [errors(row, kind) for kind in ("", "plain_mean_", "plain_sum_")]
        + [f"{row['held_pct']:.0f} %"]
        for name, row in accuracy.items()
    ]
    return Table("RMSE (bias) on field plots that were left out, in % of their mean", header, rows)


def _stands_table(layer: Layer, targets: list[str]) -> Table:
    first = next(layer.batches(geometry=False))[:_MOST_STANDS]
    title = f"{layer.rows:,} polygon{'s' * (layer.rows != 1)}, with 95 % intervals"
    if layer.rows > len(first):
        title = f"The first {len(first)} of {title}"

    def estimated(row: dict[str, Any], name: str) -> str:
        if row.get(name) is None:
            return "-"
        return f"{_figure(row[name])} ({_span(row.get(f'{name}_low'), row.get(f'{name}_high'))})"

    rows = [
        [stand, _figure(row.get("surveyed_ha"))]
        + [estimated(row, name) for name in targets]
        + [_figure(row.get("extrapolated_pct"))]
        for stand, row in zip(stand_names(first.to_pandas()), first.to_pylist(), strict=True)
    ]
    return Table(title, ["Stand", "Surveyed (ha)", *targets, "Extrapolated (%)"], rows)


def _span(low: float | None, high: float | None) -> str:
    return f"{_figure(low)} to {_figure(high)}"


def _figure(value: float | None) -> str:
    """Three significant figures, or a whole number."""
    return "-" if value is None else f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"
