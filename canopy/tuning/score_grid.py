"""A score for each pair of two settings, as a shaded table."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from canopy.files.atomic import atomic_write


def draw_score_grid(
    path: Path, title: str, axes: Mapping[str, Sequence[float]], scores: np.ndarray
) -> None:
    """`axes` gives the values of the rows' setting, then of the columns'."""
    (row_name, row_values), (column_name, column_values) = axes.items()
    figure = Figure(figsize=(7, 5), layout="constrained")
    chart = figure.subplots()
    chart.imshow(scores, cmap="YlGn", alpha=0.7, aspect="auto")
    for (row, column), score in np.ndenumerate(scores):
        weight = "bold" if score == scores.max() else "normal"
        chart.text(column, row, f"{score:.3f}", ha="center", va="center", weight=weight)
    chart.set_xticks(range(len(column_values)), map(str, column_values))
    chart.set_yticks(range(len(row_values)), map(str, row_values))
    chart.set(title=title, xlabel=column_name, ylabel=row_name)
    with atomic_write(path) as draft:
        figure.savefig(draft, dpi=120)
