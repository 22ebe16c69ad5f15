"""Refit the equation of stem diameter to the user's own stems."""

from pathlib import Path

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame

from canopy.core.errors import InputError, warn
from canopy.core.grid import Frame
from canopy.evaluation.stem_matching import match_stems
from canopy.inventory.diameter_fit import fit_diameter
from canopy.inventory.named_equations import stem_metrics
from canopy.mapping.user_trees import name_of, read_layer, tree_set_of
from canopy.stands.allometry import Equation
from canopy.tables import find_column, number_column

_CM_PER = {"_cm": 1.0, "_mm": 0.1, "_m": 100.0, "_in": 2.54, "": 1.0}
_NAMES = {name + unit: cm for name in ("dbh", "stem_diameter") for unit, cm in _CM_PER.items()}
_UNITS = "If they are not centimetres, name the column dbh_mm, dbh_m or dbh_in."
_LEAST_STEMS, _PLOT_M, _THICKEST_CM = 10, 30.0, 1200.0
# How many times off the usual equation diameters may run.
_DOUBTFUL_RATIO, _ABSURD_RATIO = 2.0, 5.0


def refitted(source: Path | GeoDataFrame, trees: DataFrame, frame: Frame) -> Equation:
    """Stems pair with trees as in `canopy evaluate`."""
    path, features = name_of(source, "stems"), read_layer(source, frame, "stems")[0]
    features = features.explode(ignore_index=True)
    stems, dbh_cm = tree_set_of(features, frame, path), _diameters_cm(features, path)
    xy = trees[["x", "y"]].to_numpy() * frame.metres_per_unit
    height_m, width_m = trees[["height_m", "crown_diameter_m"]].to_numpy().T
    pairs = match_stems(stems.xy, xy, stems.height_m, height_m)
    is_usable = np.isfinite(dbh_cm[pairs.reference])
    is_usable &= np.isfinite(height_m[pairs.predicted]) | np.isnan(height_m).all()
    taped, mapped, _ = pairs.select(is_usable)
    if len(taped) < _LEAST_STEMS:
        raise InputError(
            f"Only {len(taped)} of the {len(stems):,} stems of {path} have a diameter and match a "
            f"mapped tree, and a fit needs {_LEAST_STEMS}. Check their CRS, or give --dbh instead."
        )
    sizes = height_m[mapped], width_m[mapped]
    ratio = np.median(dbh_cm[taped] / stem_metrics(*sizes)["dbh_cm"])
    doubt = f"The diameters of {path} are {ratio:.2g} times the usual for such trees. {_UNITS}"
    if max(ratio, 1 / ratio) > _ABSURD_RATIO:
        raise InputError(doubt)
    if max(ratio, 1 / ratio) > _DOUBTFUL_RATIO:
        warn(doubt)
    plots = (xy[mapped] // _PLOT_M) @ [1, 1j]
    coefficients, error = fit_diameter(*sizes, dbh_cm[taped], plots)
    return Equation(coefficients, error=error, stem_count=len(taped))


def _diameters_cm(features: GeoDataFrame, path: Path) -> np.ndarray:
    """Zero and negative values are the usual marks for "not measured"."""
    name = next((name for name in _NAMES if find_column(features.columns, [name])), "dbh_cm")
    dbh_cm = number_column(features, [name], path) * _NAMES[name]
    if (dbh_cm > _THICKEST_CM).any():
        raise InputError(
            f"{path} has a stem of {np.nanmax(dbh_cm):g} cm. Leave unmeasured ones empty. {_UNITS}"
        )
    return np.where(dbh_cm > 0, dbh_cm, np.nan)
