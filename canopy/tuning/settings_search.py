"""Which settings to try on the plots, which to keep, and an honest score for that choice."""

import math
import random
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import reduce
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pandas import DataFrame

from canopy.core.errors import InputError, collecting_warnings
from canopy.core.method import Method
from canopy.core.options import Options, flattened
from canopy.lidar.crown_size import CrownSizeModel, fit_crown_size
from canopy.mapping.settings import merged
from canopy.survey.staged_run import Run
from canopy.tuning.reference_plots import FOLDS, Plots

_TRIALS_OF_FIRST_METHOD, _TRIALS_OF_EACH_RIVAL = 64, 24

_LEAD_IN_ERRORS = 1.5


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` chose, and how well it does.

    Parameters
    ----------
    method
        The chosen method, with its settings.
    default_f1
        F1 with the settings that the search started from.
    cross_validated_f1
        F1 of trees that had no part in the choice. This is what to expect elsewhere.
    fitted_f1
        F1 of the chosen settings on all the trees, which flatters them.
    trees, plots
        How many the reference has.
    held_out_by
        Whether whole plots were held out, or blocks of them where plots are few.
    trials
        The number of settings that were tried.
    crown_size
        The model of crown diameter against height, if the reference gives one.
    files
        Those that were written.
    trial_table
        A row for the starting settings, and one for each trial: its `method`, `f1`, `hits`,
        `references`, `predictions` and settings. The best of many is flattered by luck.

    Examples
    --------
    >>> import canopy
    >>> cloud, trees = "sample_data/savanna.laz", "sample_data/savanna_trees.gpkg"
    >>> best = canopy.calibrate(cloud, reference=trees, method="chm-maxima", out="site.toml")
    >>> best.fitted_f1 >= best.default_f1
    True
    >>> leaders = best.trial_table.nlargest(3, "f1")
    """

    method: Method
    default_f1: float
    cross_validated_f1: float
    fitted_f1: float
    trees: int
    plots: int
    held_out_by: Literal["plot", "block"]
    trials: int
    crown_size: CrownSizeModel | None
    files: tuple[Path, ...] = ()
    trial_table: DataFrame = field(default_factory=DataFrame, compare=False, repr=False)


def plan_trials(start: Method, fixed: Mapping[str, Any], rivals: Sequence[Method]) -> list[Method]:
    """The variants of `start`, which keep the `fixed` settings, then those of each rival."""
    trials = variants(start, _TRIALS_OF_FIRST_METHOD, fixed)
    for rival in rivals:
        if rival.name != start.name:
            trials += variants(rival, _TRIALS_OF_EACH_RIVAL)
    return trials


def run_trials(run: Run, plots: Plots, trials: Sequence[Method]) -> Calibration:
    """Score the trials, of which the first is the default, and choose among them."""
    default = trials[0]
    fold_of_group = np.arange(plots.group_of.max() + 1) % FOLDS
    whole, by_fold = fit_crown_sizes(plots, fold_of_group)
    tallies = [plots.tallies(default)]
    # The default runs as given, then again like the rest, with the fitted crown sizes.
    for done, trial in enumerate(trials, 1):
        with collecting_warnings():
            tallies.append(_held_out_tallies(plots, trial, by_fold, fold_of_group))
        run.advance("search", done / len(trials))
    table = np.array(tallies)
    default_f1, held_out_f1 = float(f1(table[0])), cross_validated_f1(table, fold_of_group)
    best = best_trial(table) if held_out_f1 > default_f1 else 0
    return Calibration(
        method=sized(trials[best - 1], whole) if best else default,
        default_f1=default_f1,
        cross_validated_f1=held_out_f1,
        fitted_f1=float(f1(table[best])),
        trees=len(plots.reference),
        plots=int(plots.plot_of.max()) + 1,
        held_out_by="plot" if plots.is_by_plot else "block",
        trials=len(trials),
        crown_size=whole,
        trial_table=DataFrame(map(_trial_row, [default, *trials], table)),
    )


def _trial_row(trial: Method, tallies: np.ndarray) -> dict[str, Any]:
    """Without the crown-size model, which is fitted again for each fold."""
    counts = zip(("hits", "references", "predictions"), tallies.sum(axis=0), strict=True)
    settings = {name: value for name, value in trial.to_mapping().items() if name != "crown_size"}
    return {"method": trial.name, "f1": float(f1(tallies)), **dict(counts), **flattened(settings)}


def fit_crown_sizes(
    plots: Plots, fold_of_group: np.ndarray
) -> tuple[CrownSizeModel | None, list[CrownSizeModel]]:
    """The crown-size model of all the trees, and of all but each fold, where they can be fitted."""
    heights_m, widths_m = plots.heights_m(), plots.reference.widths_m
    usable = (heights_m >= plots.survey.scenes.min_height_m) & (widths_m > 0)
    fold_of = fold_of_group[plots.group_of]
    subsets = [usable, *(usable & (fold_of != fold) for fold in np.unique(fold_of_group))]
    try:
        with collecting_warnings():
            whole, *by_fold = (fit_crown_size(heights_m[s], widths_m[s]) for s in subsets)
    except InputError:
        return None, []
    return whole, by_fold


def _held_out_tallies(
    plots: Plots, trial: Method, by_fold: list[CrownSizeModel], fold_of_group: np.ndarray
) -> np.ndarray:
    """Each group's tally, under a crown-size model that was fitted without it."""
    if not by_fold or not hasattr(trial, "crown_size"):
        return plots.tallies(trial)
    tallies = np.zeros((len(fold_of_group), 3), np.int64)
    for fold, model in enumerate(by_fold):
        groups = fold_of_group == fold
        tallies[groups] = plots.tallies(sized(trial, model), groups)[groups]
    return tallies


def sized(method: Method, model: CrownSizeModel | None) -> Method:
    uses_sizes = model is not None and hasattr(method, "crown_size")
    return method.updated({"crown_size": model}) if uses_sizes else method


def variants(method: Method, most: int, fixed: Mapping[str, Any] | None = None) -> list[Method]:
    """The method as given, then its searchable settings in every combination or a seeded draw.

    The list is fixed before any score is seen, so held-out plots cannot steer it. The
    settings named in `fixed` are not searched.
    """
    axes = list(_axes(method, fixed or {}))
    sizes = [len(axis) for axis in axes]
    found = [method]
    for number in random.Random(0).sample(range(math.prod(sizes)), min(most, math.prod(sizes))):
        picks = zip(axes, np.unravel_index(number, sizes), strict=True)
        found.append(method.updated(reduce(merged, (axis[pick] for axis, pick in picks), {})))
    # Among equal scores the first wins, so the fewest changes come first.
    return sorted(dict.fromkeys(found), key=lambda trial: _changes(method, trial))


def _changes(method: Method, trial: Method) -> int:
    return sum(getattr(method, spec.name) != getattr(trial, spec.name) for spec in fields(method))


def _axes(options: Options, fixed: Mapping[str, Any]) -> Iterator[list[dict[str, Any]]]:
    """For each searchable setting, nested ones too, the changes that it can make."""
    for spec in fields(options):
        held = fixed.get(spec.name, {})
        if not isinstance(held, Mapping):
            continue
        if values := spec.metadata.get("search"):
            values = dict.fromkeys((*values, getattr(options, spec.name)))  # A preset's value too.
            yield [{spec.name: "auto" if value is None else value} for value in values]
        elif isinstance(nested := getattr(options, spec.name), Options):
            for axis in _axes(nested, held):
                yield [{spec.name: change} for change in axis]


def f1(tallies: np.ndarray) -> np.ndarray:
    """The pooled F1 of an array that ends in (group, [hits, references, predictions])."""
    hits, references, predictions = np.moveaxis(tallies.sum(axis=-2), -1, 0)
    return 2 * hits / np.maximum(references + predictions, 1)


def best_trial(tallies: np.ndarray, lead_in_errors: float = _LEAD_IN_ERRORS) -> int:
    """The best of (trial, group, tally), or the first, which is the default, if it is as good.

    The best of many trials leads partly by luck, so it must lead by more than a standard error.
    """
    best, groups = int(np.argmax(f1(tallies))), tallies.shape[1]
    pair = tallies[[0, best]]
    without_each = f1((pair.sum(axis=1, keepdims=True) - pair)[:, :, None])
    jackknife_error = math.sqrt(groups - 1) * np.diff(without_each, axis=0).std()
    return best if np.diff(f1(pair))[0] > lead_in_errors * jackknife_error else 0


def cross_validated_f1(
    tallies: np.ndarray, fold_of_group: np.ndarray, lead_in_errors: float = _LEAD_IN_ERRORS
) -> float:
    """Score each fold with the trial that the other folds choose."""
    held_out = [
        tallies[
            best_trial(tallies[:, fold_of_group != fold], lead_in_errors), fold_of_group == fold
        ]
        for fold in np.unique(fold_of_group)
    ]
    return float(f1(np.concatenate(held_out)))
