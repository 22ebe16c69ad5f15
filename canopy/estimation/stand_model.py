"""The fitted model of every target, and its file."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from pandas import DataFrame

from canopy import __version__
from canopy.core.errors import InputError
from canopy.estimation.field_plots import units_per_ha
from canopy.estimation.measure_land import SOURCES
from canopy.estimation.predictors import GROUPS, MAIN, PLAIN_SUM
from canopy.estimation.regression import Estimator, Process, Regression, Validation, is_unlike
from canopy.files.text import read_versioned

_FORMAT_VERSION, _KIND = 1, "stand model"
_REMEDY = "Give the model.json that `canopy estimate` wrote."
_TREELESS_CLOSURE = 0.01


@dataclass(frozen=True)
class FittedTo:
    """What a model was fitted to: the `SOURCES`, the run's method and cell, and the plot size."""

    sources: list[str]
    method: str
    resolution_m: float
    plot_m2: float

    @property
    def cell_m(self) -> float:
        """The side of a cell about as large as a plot."""
        return float(max(round(np.sqrt(self.plot_m2)), 2))


@dataclass(frozen=True, eq=False)
class StandModel:
    """`plots` holds the predictors of the field plots, and `observed` their targets."""

    fitted_to: FittedTo
    plots: DataFrame
    observed: DataFrame
    estimators: dict[str, Estimator]

    @classmethod
    def fit(
        cls, fitted_to: FittedTo, measured: DataFrame, observed: DataFrame, xy: np.ndarray
    ) -> tuple[Self, dict[str, Validation]]:
        names = [name for name in measured if not name.startswith((PLAIN_SUM, "surveyed_"))]
        plots = measured[sorted(names)].replace([np.inf, -np.inf], np.nan).dropna(axis=1, how="all")
        groups = np.array([plots.columns.str.startswith(group) for group in GROUPS])
        estimators, validations = {}, {}
        for name, column in observed.items():
            known = column.notna().to_numpy()
            estimators[name], validations[name] = Estimator.fit(
                plots.to_numpy()[known], column.to_numpy()[known], groups, xy[known]
            )
        return cls(fitted_to, plots, observed, estimators), validations

    def columns(self, measured: DataFrame) -> np.ndarray:
        return measured.reindex(columns=self.plots.columns).to_numpy(float)

    def predict(self, measured: DataFrame) -> DataFrame:
        """On land more open than any plot, amounts fall to zero with the canopy."""
        closure, least = measured["closure"].to_numpy(), self.plots["closure"].min()
        cover = np.minimum(closure / least, 1) if least > _TREELESS_CLOSURE else 1.0
        treed, found = np.where(closure > _TREELESS_CLOSURE, 1, np.nan), {}
        for name, estimator in self.estimators.items():
            values = estimator.regression.predict(self.columns(measured))
            found[name] = values * (cover if units_per_ha(name) else treed)
        return DataFrame(found)

    def is_extrapolation(self, measured: DataFrame) -> np.ndarray:
        is_main = self.plots.columns.str.startswith(MAIN)
        return is_unlike(self.columns(measured)[:, is_main], self.plots.to_numpy()[:, is_main])

    def save(self, path: Path) -> None:
        record = {"format_version": _FORMAT_VERSION, "kind": _KIND, "canopy_version": __version__}
        record |= asdict(self.fitted_to) | {"predictors": _listed(self.plots)}
        record["targets"] = {
            name: {
                "observed": observed,
                "offset": (estimator := self.estimators[name]).regression.offset,
                "ratio": estimator.regression.ratio,
                "processes": [each._asdict() for each in estimator.regression.processes],
                "widening": estimator.widening,
                "shared_parts": estimator.shared_parts,
                "ranges_m": estimator.ranges_m,
            }
            for name, observed in _listed(self.observed).items()
        }
        path.write_text(json.dumps(record, allow_nan=False) + "\n", encoding="ascii")

    @classmethod
    def load(cls, path: Path) -> Self:
        record = read_versioned(path, _FORMAT_VERSION, if_damaged=_REMEDY)
        if record.get("kind") != _KIND:
            raise InputError(f"{path} is not a model of stand figures. {_REMEDY}")
        try:
            sizes = float(record["resolution_m"]), float(record["plot_m2"])
            fitted_to = FittedTo(list(record["sources"]), str(record["method"]), *sizes)
            plots, targets = DataFrame(record["predictors"], dtype=float), record["targets"]
            observed = DataFrame(
                {name: each["observed"] for name, each in targets.items()}, dtype=float
            )
            estimators = {name: _estimator(each, plots) for name, each in targets.items()}
            model = cls(fitted_to, plots, observed, estimators)
            is_sound = set(fitted_to.sources) <= set(SOURCES) and 1 <= fitted_to.cell_m <= 1000
            if not (is_sound and model.predict(plots).notna().any().all() and estimators):
                raise ValueError("it gives no estimates")
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise InputError(f"{path} is damaged ({str(error)[:80]}). {_REMEDY}") from error
        return model


def _listed(table: DataFrame) -> dict[str, list[float | None]]:
    return table.astype(object).where(table.notna(), None).to_dict("list")


def _estimator(stored: dict[str, Any], plots: DataFrame) -> Estimator:
    observed = np.array(stored["observed"], float)
    known, processes = ~np.isnan(observed), [Process(**each) for each in stored["processes"]]
    offset, ratio, widening = (float(stored[key]) for key in ("offset", "ratio", "widening"))
    regression = Regression(plots.to_numpy()[known], observed[known], offset, processes, ratio)
    parts, ranges_m = np.array([stored["shared_parts"], stored["ranges_m"]], float).tolist()
    return Estimator(regression, widening, parts, ranges_m)
