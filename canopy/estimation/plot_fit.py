"""The model's fit to the field plots, and how well it predicts those that it has not seen."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pandas import DataFrame, Series

from canopy.clouds.plots import Plots
from canopy.core.errors import InputError, warn
from canopy.estimation.field_plots import (
    LEAST_PLOTS,
    check_targets,
    plain_sum_for,
    warn_of_few_plots,
)
from canopy.estimation.predictors import PLAIN_SUM
from canopy.estimation.regression import Validation, spatial_folds
from canopy.estimation.stand_model import FittedTo, StandModel
from canopy.io.vector.features import with_columns

_LEAST_SURVEYED_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class PlotFit:
    """The tables have a row for each plot that was used, under its name."""

    plots: Plots
    model: StandModel
    xy: DataFrame
    validations: dict[str, Validation]
    plain_sums: DataFrame
    from_stems: list[str]

    @classmethod
    def of(
        cls, plots: Plots, observed: DataFrame, measured: DataFrame, fitted_to: FittedTo
    ) -> Self:
        from_stems = observed.attrs["from_stems"]
        shares = measured["surveyed_share"].to_numpy()
        is_used = shares >= _LEAST_SURVEYED_SHARE
        places = {"outside the map": shares == 0, "only partly on the map": ~is_used & (shares > 0)}
        faults = [
            f"{which.sum()} lie {place} ({plots.listed(which)})"
            for place, which in places.items()
            if which.any()
        ]
        told = f"Of the {len(plots)} plots of {plots.path}, {' and '.join(faults)}."
        if is_used.sum() < LEAST_PLOTS:
            raise InputError(
                f"{told} That leaves too few: {LEAST_PLOTS} are needed. Check their CRS."
            )
        if faults:
            warn(f"{told} They are left out of the fit.")
        observed, measured = observed[is_used], measured.set_axis(plots.names)[is_used]
        check_targets(observed, plots.path)
        warn_of_few_plots(observed, plots.path)
        xy = DataFrame(
            shapely.get_coordinates(shapely.centroid(plots.shapes[is_used])), observed.index
        )
        model, validations = StandModel.fit(fitted_to, measured, observed, xy.to_numpy())
        sums = {
            name: measured[PLAIN_SUM + kind] for name in observed if (kind := plain_sum_for(name))
        }
        return cls(
            plots, model, xy, validations, DataFrame(sums).dropna(axis=1, how="all"), from_stems
        )

    def observed(self, target: str) -> Series:
        return self.model.observed[target].dropna()

    def places(self, target: str) -> np.ndarray:
        return self.xy.loc[self.observed(target).index].to_numpy()

    def features(self) -> GeoDataFrame:
        """Every plot, with its own columns, any targets from its stems, and its predictions."""
        columns = {}
        for name, validation in self.validations.items():
            observed = self.observed(name)
            if name in self.from_stems:
                columns[name] = observed
            ends = zip(("predicted", "low", "high"), validation, strict=True)
            columns |= {f"{name}_{end}": Series(values, observed.index) for end, values in ends}
        table = DataFrame(columns).reindex(self.plots.names).reset_index(drop=True)
        return with_columns(self.plots.features, table)

    def accuracy(self) -> DataFrame:
        """The plain mean is also that of the other folds. Errors are in the target's own unit."""
        rows = {}
        for name, (predicted, low, high) in self.validations.items():
            observed, folds = self.observed(name), spatial_folds(self.places(name))
            by_fold = observed.groupby(folds).transform
            others = (observed.sum() - by_fold("sum")) / (len(observed) - by_fold("count"))
            rows[name] = {"plots": len(observed), "observed_mean": observed.mean()}
            guesses = {
                "": predicted,
                "plain_mean_": others,
                "plain_sum_": self.plain_sums.get(name, np.nan),
            }
            for kind, guess in guesses.items():
                errors = (guess - observed).dropna()
                rows[name] |= {
                    f"{kind}rmse": np.sqrt((errors**2).mean()),
                    f"{kind}bias": errors.mean(),
                }
            rows[name]["held_pct"] = 100 * observed.between(low, high).mean()
        return DataFrame.from_dict(rows, "index")
