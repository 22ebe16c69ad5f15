"""Where an xarray DataArray lies. xarray itself is never imported, so it stays optional."""

import sys
from typing import Any, NamedTuple

import numpy as np
from rasterio import Affine

from canopy.core.errors import InputError

_X_NAMES = ("x", "easting", "lon", "longitude")
_Y_NAMES = ("y", "northing", "lat", "latitude")
_UNEVEN_CELLS = 0.01


class PlacedArray(NamedTuple):
    """`values` is (band, row, column), north row first, and masked where it has no data."""

    values: np.ma.MaskedArray
    transform: Affine
    crs: Any
    band_names: list[str] | None = None
    unit: str | None = None


def is_data_array(value: object) -> bool:
    return "xarray" in sys.modules and isinstance(value, sys.modules["xarray"].DataArray)


def has_map_coordinates(value: object) -> bool:
    return is_data_array(value) and None not in (_axis(value, _X_NAMES), _axis(value, _Y_NAMES))


def placed_array(array: Any) -> PlacedArray:
    """By its coordinates, taken as cell centres, and the attributes of rioxarray and CF."""
    x, y = _axis(array, _X_NAMES), _axis(array, _Y_NAMES)
    if x is None or y is None:
        raise InputError(
            f"The DataArray has the dimensions {array.dims}, and no coordinates along x and y. "
            "Give it those, or place its values with raster_from_array."
        )
    array = array.squeeze([name for name in array.dims if array.sizes[name] == 1])
    if array.ndim > 3 or not {x, y} <= set(array.dims) or array.dtype.kind not in "biuf":
        raise InputError(
            f"The DataArray is {array.dtype} of sizes {dict(array.sizes)}. Give numbers along x "
            "and y, with two or more of each, and at most one more dimension, for bands."
        )
    ordered = array.transpose(..., y, x).sortby(x).sortby(y, ascending=False)
    (west, width), (north, height) = _edge_and_step(ordered[x]), _edge_and_step(ordered[y])
    attrs, values = array.attrs, np.ma.asarray(ordered.to_numpy())
    for name in attrs.keys() & {"_FillValue", "missing_value", "nodata"}:
        values = np.ma.masked_where(values.data == attrs[name], values)
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    if (scale, offset) != (1, 0):
        values = values * np.float32(scale) + np.float32(offset)
    return PlacedArray(
        values.reshape(-1, *values.shape[-2:]),
        Affine(width, 0, west, 0, height, north),
        _crs_of(array),
        _band_names(ordered),
        attrs["units"] if isinstance(attrs.get("units"), str) else None,
    )


def _axis(array: Any, names: tuple[str, ...]) -> Any:
    return next(
        (dim for dim in array.dims if str(dim).lower() in names and dim in array.coords), None
    )


def _edge_and_step(axis: Any) -> tuple[float, float]:
    centres = axis.to_numpy().astype(np.float64)
    even, step = np.linspace(centres[0], centres[-1], len(centres), retstep=True)
    if not (step and np.abs(centres - even).max() <= _UNEVEN_CELLS * abs(step)):
        raise InputError(
            f"The DataArray's {axis.name} is not evenly spaced. Resample it onto a regular grid, "
            "and keep its coordinates as float64."
        )
    # Rounding takes off what subtracting large coordinates has added to a size such as 0.3.
    step = float(f"{step:.9g}")
    return float(centres[0]) - step / 2, step


def _crs_of(array: Any) -> Any:
    name = (array.attrs | array.encoding).get("grid_mapping", "spatial_ref")
    mapping = array.coords[name].attrs if name in array.coords else {}
    return mapping.get("crs_wkt") or mapping.get("spatial_ref") or array.attrs.get("crs")


def _band_names(array: Any) -> list[str] | None:
    if array.ndim == 2:
        return None
    labels = array[array.dims[0]].to_numpy()
    if labels.dtype.kind in "UO":
        return list(map(str, labels))
    # rioxarray lists all of a file's bands here, even after some are picked by their numbers.
    names = array.attrs.get("long_name")
    if isinstance(names, tuple | list) and set(labels) <= set(range(1, len(names) + 1)):
        return [names[int(number) - 1] for number in labels]
    return None
