"""From the cells' estimates to those of polygons and of the whole survey, with their errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pandas import DataFrame, concat
from scipy import stats

from canopy.core.grid import Grid
from canopy.estimation.field_plots import units_per_ha
from canopy.estimation.measure_land import CellTable
from canopy.estimation.plot_fit import PlotFit
from canopy.estimation.regression import standard_error
from canopy.estimation.stand_model import StandModel
from canopy.stands.stand_summary import M2_PER_HA

EXTRAPOLATED = "extrapolated_pct"
_MOST_SAMPLED_CELLS = 100


@dataclass(frozen=True)
class CellEstimates:
    """`values` has a row for each of the `cells`: its targets, and whether it is `EXTRAPOLATED`."""

    model: StandModel
    cells: CellTable
    values: DataFrame

    @classmethod
    def of(cls, model: StandModel, cells: CellTable) -> Self:
        tiles = (_estimated(model, measured) for measured in cells.by_tile())
        return cls(model, cells, concat(tiles, ignore_index=True))

    def of_area(self, cells: np.ndarray, areas_m2: np.ndarray) -> dict[str, float]:
        """The figures of the land that covers so much of each of these cells."""
        # Systematic sampling in proportion to area: a cell stands for as much as it is drawn.
        count = min(2 * len(cells), _MOST_SAMPLED_CELLS)
        marks = (np.arange(count) + 0.5) / count * areas_m2.sum()
        sample, draws = np.unique(
            cells[np.searchsorted(np.cumsum(areas_m2), marks)], return_counts=True
        )
        lattice = Grid(self.model.fitted_to.cell_m, 0, 0, 1, 1)
        xy = np.column_stack(lattice.centres(self.cells.rows[sample], self.cells.cols[sample]))
        measured = self.cells.predictors(sample)
        return _figures(self.model, self.values.iloc[cells], areas_m2, measured, xy, draws)

    def of_polygons(self) -> dict[int, dict[str, float]]:
        shared = self.cells.overlaps
        by_polygon = DataFrame({"polygon": shared.polygons}).groupby("polygon").indices
        return {
            polygon: self.of_area(shared.cells[own], shared.areas_m2[own])
            for polygon, own in by_polygon.items()
        }

    def of_survey(self, fit: PlotFit | None) -> DataFrame:
        """A row for each target. Without plots, the survey is one stand.

        With them, it gets the model-assisted estimator (Mandallaz 2007): the map's mean plus its
        mean residual on the plots. Those residuals are too small to give its error, which comes
        from cross-validation.
        """
        figures, rows = self.of_area(np.arange(len(self.values)), self.cells.areas_m2), {}
        for name in self.model.estimators:
            mean, low, high = (figures[name + end] for end in ("", "_low", "_high"))
            error = (high - low) / 2 / stats.norm.ppf(0.975)
            if fit is not None:
                mapped = self.model.predict(self.model.plots)[name]
                bias = (self.model.observed[name].to_numpy() - mapped).mean()
                residuals = fit.observed(name).to_numpy() - fit.validations[name].predicted
                error, clusters = standard_error(residuals, fit.places(name))
                mean, margin = max(mean + bias, 0), error * stats.t.ppf(0.975, clusters - 1)
                low, high = max(mean - margin, 0), mean + margin
            units = (units_per_ha(name) or np.nan) * figures["surveyed_ha"]
            rows[name] = {"mean": mean, "standard_error": error, "low": low, "high": high}
            rows[name] |= {"total": mean * units, "total_standard_error": error * units}
            rows[name] |= {key: figures[key] for key in ("surveyed_ha", EXTRAPOLATED)}
        return DataFrame.from_dict(rows, "index")


def of_plot(model: StandModel, measured: DataFrame) -> dict[str, float]:
    """The figures of a polygon about as large as a field plot, from its own predictors."""
    areas_m2, values = measured["surveyed_m2"].to_numpy(), _estimated(model, measured)
    return _figures(model, values, areas_m2, measured, np.zeros((1, 2)), np.ones(1))


def _estimated(model: StandModel, measured: DataFrame) -> DataFrame:
    return model.predict(measured).assign(
        **{EXTRAPOLATED: 100.0 * model.is_extrapolation(measured)}
    )


def _figures(
    model: StandModel,
    values: DataFrame,
    areas_m2: np.ndarray,
    sample: DataFrame,
    xy: np.ndarray,
    draws: np.ndarray,
) -> dict[str, float]:
    """A mean diameter or the like is of the land that has trees."""
    known_m2 = values.notna().mul(areas_m2, axis=0).sum()
    means = values.mul(areas_m2, axis=0).sum() / known_m2
    found = {"surveyed_ha": areas_m2.sum() / M2_PER_HA, EXTRAPOLATED: means[EXTRAPOLATED]}
    for name, estimator in model.estimators.items():
        plots = (known_m2[name] or np.nan) / model.fitted_to.plot_m2
        low, high = estimator.interval(means[name], model.columns(sample), xy, draws, plots)
        found |= {name: means[name], f"{name}_low": low, f"{name}_high": high}
    return found
