"""The files of an estimate."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame

from canopy import __version__
from canopy.core.errors import InputError
from canopy.core.grid import Grid
from canopy.estimation.area_estimates import EXTRAPOLATED, CellEstimates
from canopy.estimation.pictures import draw_maps, draw_validation
from canopy.estimation.plot_fit import PlotFit
from canopy.files.paths import file_stem
from canopy.io.raster.geotiff import MosaicWriter
from canopy.io.vector.layers import add_styles, write_layer
from canopy.report.estimate_page import (
    FORMAT_VERSION,
    LAYERS,
    MAPS,
    RECORD,
    VALIDATION,
    estimate_page,
    read_record,
)
from canopy.stands.stand_summary import LEAST_SURVEYED_SHARE
from canopy.tables import append_csv

MODEL, REPORT = "model.json", "report.html"
_EXTRAPOLATION = "extrapolation.tif"
_TABLES = {name: f"estimated_{name}.csv" for name in ("survey", "plots", "stands")}


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """The results of `estimate`, which its files also hold.

    Parameters
    ----------
    folder
        The output folder.
    survey
        A row for each target, with its `mean` and `total` over the survey and their errors.
    stands
        Your polygons with their estimates, if you gave any.
    plots
        The field plots with their cross-validated predictions, unless a saved model was used.
    accuracy
        For each target, the RMSE and bias of those predictions, the plain mean and the plain sum.
    """

    folder: Path
    survey: DataFrame
    stands: GeoDataFrame | None
    plots: GeoDataFrame | None
    accuracy: DataFrame | None


def file_names(targets: list[str], has_plots: bool, has_stands: bool) -> list[str]:
    names = [RECORD, REPORT, MAPS, _TABLES["survey"], _EXTRAPOLATION, *map(_grid_name, targets)]
    names += [MODEL, VALIDATION, _TABLES["plots"]] * has_plots + [_TABLES["stands"]] * has_stands
    if len({name.casefold() for name in names}) < len(names):
        raise InputError(f"The targets {', '.join(targets)} would share a file's name. Rename one.")
    return names + [LAYERS] * (has_plots or has_stands)


def earlier_files(folder: Path) -> list[str]:
    if not (folder / RECORD).is_file():
        return []
    record = read_record(folder)
    return file_names(list(record["survey"]), bool(record["accuracy"]), record["has_stands"])


def write_estimates(
    folder: Path,
    found: Estimates,
    by_cell: CellEstimates,
    fit: PlotFit | None,
    extent: Grid,
    about: dict[str, Any],
    warnings: list[str],
) -> None:
    cells, fitted_to = by_cell.cells, by_cell.model.fitted_to
    lattice = Grid.covering(extent.bounds, fitted_to.cell_m, extent.frame)
    is_shown = cells.areas_m2 >= LEAST_SURVEYED_SHARE * fitted_to.cell_m**2
    grids = {_grid_name(name): by_cell.values[name] for name in found.survey.index}
    for name, values in (grids | {_EXTRAPOLATION: by_cell.values[EXTRAPOLATED] / 100}).items():
        with MosaicWriter(folder / name, lattice, np.float32, np.nan) as writer:
            writer.write_cells(cells.rows, cells.cols, np.where(is_shown, values, np.nan))
    draw_maps(folder / MAPS, by_cell)
    append_csv(folder / _TABLES["survey"], found.survey.reset_index(names="target").round(5))
    for name, features in (("stands", found.stands), ("plots", found.plots)):
        if features is not None:
            write_layer(folder / LAYERS, features, name)
            append_csv(folder / _TABLES[name], features.round(5))
    if found.stands is not None:
        add_styles(folder / LAYERS)
    if fit:
        fit.model.save(folder / MODEL)
        draw_validation(folder / VALIDATION, fit)
    record = {"format_version": FORMAT_VERSION, "canopy_version": __version__} | about
    record |= {"sources": fitted_to.sources, "cell_m": fitted_to.cell_m, "warnings": warnings}
    record |= {"survey": _rows(found.survey), "accuracy": _rows(found.accuracy)}
    record |= {"has_stands": found.stands is not None}
    (folder / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="ascii")
    (folder / REPORT).write_bytes(estimate_page(folder))


def _grid_name(target: str) -> str:
    return f"{file_stem(target)}.tif"


def _rows(table: DataFrame | None) -> dict[str, dict[str, float | None]]:
    return {} if table is None else table.astype(object).where(table.notna(), None).to_dict("index")
