"""From a result and field plots to calibrated stand figures."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import shapely
from geopandas import GeoDataFrame
from pandas import DataFrame, concat

from canopy.clouds.plots import Plots, read_plots, warn_if_radius_unused
from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.core.grid import describe_bounds
from canopy.estimation.area_estimates import EXTRAPOLATED, CellEstimates, of_plot
from canopy.estimation.field_plots import read_targets, units_per_ha
from canopy.estimation.measure_land import SOURCES, MappedSurvey
from canopy.estimation.plot_fit import PlotFit
from canopy.estimation.predictors import optional_columns
from canopy.estimation.stand_model import FittedTo, StandModel
from canopy.estimation.write_estimates import Estimates, earlier_files, file_names, write_estimates
from canopy.files.paths import PathLike
from canopy.io.vector.features import in_map_units, with_columns
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import checked_layer, name_of
from canopy.results.folder import RUN_RECORD, files_of, read_run
from canopy.stands.mapped_land import MappedLand
from canopy.stands.stand_summary import M2_PER_HA, without_partial_totals
from canopy.survey.staged_run import Progress, Run, temporary_run

_SHARES = {"file": 10.0, "metrics": 8.0, "predictors": 6.0, "write": 2.0}
# A polygon of so many plots' area, and at most so many cells across, is measured as one plot.
_PLOT_SIZES, _MOST_CELLS_ACROSS = (0.5, 2.0), 4
_MOST_EXTRAPOLATED_PCT = 25


def estimate(
    folder: PathLike,
    *,
    out: PathLike,
    plots: PathLike | GeoDataFrame | None = None,
    target: str | Sequence[str] | None = None,
    radius_m: float | None = None,
    stems: PathLike | GeoDataFrame | None = None,
    polygons: PathLike | GeoDataFrame | None = None,
    model: PathLike | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Estimates:
    """Calibrate stand figures against field plots, as `canopy estimate` does.

    Parameters
    ----------
    folder
        An output folder of `map_trees`, or its `TreeMap`.
    out
        Another folder, to write.
    plots
        The field plots: centres or polygons, as a file or a GeoDataFrame.
    target
        The columns of `plots` to estimate.
    radius_m
        The radius of the centres that have no `radius_m`.
    stems
        A list of stems with `plot` and `dbh_cm`, which gives the usual targets.
    polygons
        The stands or plots to estimate, as a file or a GeoDataFrame.
    model
        The `model.json` of an earlier estimate, in place of `plots`.
    workers
        The number of cores to use. By default, all.
    overwrite
        Whether earlier results may be replaced. An input never is.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    Estimates
        The figures of the survey, the stands and the plots.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/conifer.laz", out="conifer", fast=True)
    >>> plots = "sample_data/conifer_plots.csv"
    >>> found = canopy.estimate(result, plots=plots, target="stems_ha", out="estimates")
    >>> stem_count = found.survey.loc["stems_ha", "total"]
    """
    folder, out, field_stems = Path(folder), Path(out), checked_layer(stems, "stems")
    _check_flags(out, plots, model, target is not None or stems is not None)
    with deferred_warnings() as warnings:
        record, saved = read_run(folder), None if model is None else StandModel.load(Path(model))
        survey = MappedSurvey.open(folder, record, saved.fitted_to.sources if saved else SOURCES)
        field = None if plots is None else _plots_on(survey.land, plots, radius_m, "plots")
        stands = None if polygons is None else _plots_on(survey.land, polygons, radius_m, "stands")
        warn_if_radius_unused(radius_m, field, stands)
        own = FittedTo(
            survey.sources, record["chosen"]["method"]["name"], survey.land.grid.cell_m, 0
        )
        if field:
            observed = read_targets(field, target, field_stems)
            fitted_to = replace(own, plot_m2=float(np.median(field.areas_m2)))
        elif saved:
            observed, fitted_to = saved.observed, saved.fitted_to
            _check_suits(saved, own, survey.layers["crowns"].columns, folder, Path(model or ""))
        names = file_names(list(observed), field is not None, stands is not None)
        stale = [out / name for name in earlier_files(out) if name not in names]
        inputs = [
            model,
            *files_of(folder, record),
            *(each.path for each in (field, stands) if each),
        ]
        inputs += [] if field_stems is None else [name_of(field_stems, "stems")]
        check_overwrite([*(out / name for name in names), *stale], inputs, overwrite)
        with temporary_run(out, workers, _SHARES, progress) as run:
            fit, cells, figures = _estimated(run, survey, fitted_to, saved, field, observed, stands)
            totals, frame = cells.of_survey(fit), survey.land.grid.frame
            _warn_of_extrapolation(totals, figures)
            found = Estimates(
                folder=out,
                survey=totals,
                stands=stands and in_map_units(with_columns(stands.features, figures), frame),
                plots=fit and in_map_units(fit.features(), frame),
                accuracy=fit and fit.accuracy(),
            )
            about = {"result": folder.resolve().name, "model": model and Path(model).name}
            with run.stage("write"):
                write_estimates(run.results, found, cells, fit, survey.land.grid, about, warnings)
    for path in stale:  # They would pass for this estimate's.
        path.unlink(missing_ok=True)
    return found


def _check_flags(out: Path, plots: object, model: object, has_targets: bool) -> None:
    if model is not None and (plots is not None or has_targets):
        raise InputError("--model is already fitted. Leave out --plots, --target and --stems.")
    if model is None and plots is None:
        raise InputError("Give field plots with --plots, or a fitted model with --model.")
    if (out / RUN_RECORD).exists():
        raise InputError(f"{out} holds mapped trees. Give -o a folder of its own.")


def _plots_on(
    land: MappedLand, source: PathLike | GeoDataFrame, radius_m: float | None, role: str
) -> Plots:
    plots, frame = read_plots(source, radius_m, land.crs, role), land.grid.frame
    if not plots.features.intersects(shapely.box(*land.grid.bounds)).any():
        raise InputError(
            f"The {role} of {plots.path} ({describe_bounds(plots.features.total_bounds, frame)}) "
            f"all lie outside the map ({describe_bounds(land.grid.bounds, frame)}). "
            "Check the CRS of both."
        )
    return plots


def _check_suits(
    saved: StandModel, own: FittedTo, columns: Sequence[str], folder: Path, model: Path
) -> None:
    fitted = saved.fitted_to
    if lacking := [name for name in fitted.sources if name not in own.sources]:
        raise InputError(
            f"{model} uses the {lacking[0]}, which {folder} lacks. Map it {SOURCES[lacking[0]]}. "
            "Or fit the model to a result that was mapped like this one."
        )
    if lacking := [name for name in optional_columns(list(saved.plots)) if name not in columns]:
        raise InputError(
            f"{model} uses the crowns' {lacking[0]}, which {folder} lacks. Map it with the same "
            "kinds of input and the same flags as the model's own result."
        )
    if (fitted.method, round(fitted.resolution_m, 2)) != (own.method, round(own.resolution_m, 2)):
        warn(
            f"{model} was fitted to trees by '{fitted.method}' on {fitted.resolution_m:g} m cells, "
            f"and {folder} has them by '{own.method}' on {own.resolution_m:g} m. That can bias "
            "every estimate beyond its interval. Map both with the same --method and --resolution."
        )


def _estimated(
    run: Run,
    survey: MappedSurvey,
    fitted_to: FittedTo,
    saved: StandModel | None,
    field: Plots | None,
    observed: DataFrame,
    stands: Plots | None,
) -> tuple[PlotFit | None, CellEstimates, DataFrame]:
    """The fit if there are field plots, the estimates of the cells, and those of the stands."""
    shapes = stands.shapes if stands else np.empty(0, object)
    is_small, count = _is_plot_sized(shapes, fitted_to), len(field or ())
    plots = Plots.joined([field, stands and stands.select(is_small)])
    of_returns = survey.measure_returns(run, plots, fitted_to.cell_m)
    measured = [
        survey.measure_plot(shape, of_returns.get(i)) for i, shape in enumerate(plots.shapes)
    ]
    fit = PlotFit.of(field, observed, concat(measured[:count]), fitted_to) if field else None
    model = fit.model if fit else saved
    assert model is not None
    large = np.where(is_small, np.array(None), shapes)
    cells = CellEstimates.of(model, survey.measure_cells(run, fitted_to.cell_m, of_returns, large))
    rows = cells.of_polygons()
    for number, own in zip(np.flatnonzero(is_small).tolist(), measured[count:], strict=True):
        if own["surveyed_m2"].item():
            rows[number] = of_plot(model, own)
    return fit, cells, _with_totals(rows, shapes, list(model.estimators))


def _is_plot_sized(shapes: np.ndarray, fitted_to: FittedTo) -> np.ndarray:
    sizes, (west, south, east, north) = (
        shapely.area(shapes) / fitted_to.plot_m2,
        shapely.bounds(shapes).T,
    )
    is_compact = np.maximum(east - west, north - south) <= _MOST_CELLS_ACROSS * fitted_to.cell_m
    return (sizes >= _PLOT_SIZES[0]) & (sizes <= _PLOT_SIZES[1]) & is_compact


def _with_totals(
    rows: dict[int, dict[str, float]], shapes: np.ndarray, targets: list[str]
) -> DataFrame:
    """A row for each polygon, even those that were not surveyed."""
    ends = ("", "_low", "_high")
    columns = ["surveyed_ha", EXTRAPOLATED, *(name + end for name in targets for end in ends)]
    table = DataFrame.from_dict(rows, "index").reindex(index=range(len(shapes)), columns=columns)
    table.insert(0, "area_ha", shapely.area(shapes) / M2_PER_HA)
    table["surveyed_ha"] = np.minimum(table["surveyed_ha"].fillna(0), table["area_ha"])
    totals = {
        f"{name}_total{end}": table[name + end] * table["surveyed_ha"] * units
        for name in targets
        if (units := units_per_ha(name))
        for end in ends
    }
    return without_partial_totals(table.assign(**totals), list(totals))


def _warn_of_extrapolation(survey: DataFrame, stands: DataFrame) -> None:
    remedy = "Estimates there are extrapolation, and may be far out. Add plots on such land."
    if (percent := survey[EXTRAPOLATED].iloc[0]) > _MOST_EXTRAPOLATED_PCT:
        warn(f"{percent:.0f} % of the survey is unlike any field plot. {remedy}")
    if count := (stands[EXTRAPOLATED] > 50).sum():
        warn(f"{count} of the {len(stands)} polygons are mostly unlike any field plot. {remedy}")
