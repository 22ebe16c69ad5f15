"""A program's own arrays, rasters and GeoDataFrames, checked and put on a grid."""

import math
import numbers
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import shapely
from geopandas import GeoDataFrame
from numpy.typing import ArrayLike

from canopy.coordinates import (
    frame_of,
    in_degrees,
    known_unit_m,
    looks_like_degrees,
    map_frame,
    same_place,
    warn_if_reprojected,
    writable_wkt,
)
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.core.raster import Raster
from canopy.core.trees import Treetops
from canopy.io.raster.data_arrays import has_map_coordinates, placed_array
from canopy.io.raster.resample import polygon_labels
from canopy.mapping.stages.prepare_survey import cells_of_tops

AnyMask: TypeAlias = Raster | np.ndarray | GeoDataFrame

_FINEST_CELL = 1e-3  # As for files: a cell any finer is in degrees.


def raster_from_array(
    values: ArrayLike,
    cell_size: float | None = None,
    *,
    west: float | None = None,
    north: float | None = None,
    crs: Any = None,
) -> Raster:
    """Place an array on the map.

    Degrees are refused. In a CRS such as Web Mercator, lengths and areas are the true ones.

    Parameters
    ----------
    values
        Rows and columns, north row first, with NaN or masked cells for no data. Heights must be
        metres. An xarray DataArray with coordinates along x and y is turned north up, and they and
        its CRS fill in the other arguments.
    cell_size
        In the units of `crs`, or else metres.
    west, north
        The north-west corner in the same units. By default (0, 0).
    crs
        A projected CRS, in any form that pyproj reads.

    Returns
    -------
    Raster
        Float32 values, or true and false.

    Examples
    --------
    >>> import canopy
    >>> chm = canopy.raster_from_array([[3, 9]], 2, west=500_000, north=4_000_000, crs=32610)
    >>> chm.bounds.right
    500004.0
    """
    if has_map_coordinates(values):
        placed = placed_array(values)
        width, _, own_west, _, height, own_north = placed.transform[:6]
        if cell_size is None and not math.isclose(width, -height, rel_tol=1e-6):
            raise InputError(
                f"The DataArray's cells are {width:g} by {-height:g}. Resample it to square cells."
            )
        if known_unit_m(placed.unit or "") not in (None, 1):
            warn(f"The DataArray's units are {placed.unit}, and are taken as metres. Convert them.")
        values = placed.values[0] if len(placed.values) == 1 else placed.values
        cell_size, crs = width if cell_size is None else cell_size, crs or placed.crs
        west, north = own_west if west is None else west, own_north if north is None else north
    if cell_size is None:
        raise InputError("The array has no coordinates along x and y. Give its cell_size.")
    west, north = west or 0.0, north or 0.0
    array: Any = np.ma.asarray(values)
    if array.ndim != 2 or not array.size or array.dtype.kind not in "biuf":
        raise InputError(
            f"The array is {array.dtype} of shape {array.shape}. Give rows and columns of numbers."
        )
    if not (0 < cell_size < math.inf and math.isfinite(west + north)):
        raise InputError(
            f"The cell size is {cell_size}, at ({west}, {north}). Give a size above 0, and a place."
        )
    where = Bounds(
        west, north - array.shape[0] * cell_size, west + array.shape[1] * cell_size, north
    )
    frame = _frame_of_array(crs, where, cell_size)
    row, col = -north / cell_size, west / cell_size
    if (off := math.hypot(row - round(row), col - round(col))) > 0.01:
        warn(f"The array was moved by {off:.2f} of a cell, to put its corner on whole cells.")
    cell_m = cell_size * frame.metres_per_unit
    grid = Grid(cell_m, round(row), round(col), array.shape[0], array.shape[1], frame)
    if array.dtype == np.bool_:
        return Raster(array.filled(False).copy(), grid)
    return Raster(array.astype(np.float32).filled(np.nan), grid)


def _frame_of_array(crs: Any, where: Bounds, cell_size: float) -> CrsAndUnits:
    """The frame that a file of the same place would be mapped in."""
    name = Path("The array")
    own = CrsAndUnits() if crs is None else frame_of(crs, source=name, z_unit="m")
    if in_degrees(own) or (cell_size < _FINEST_CELL and looks_like_degrees(where)):
        raise InputError(
            f"The array {'is' if in_degrees(own) else 'seems to be'} in degrees, so its cells are "
            "not square on the ground. Reproject it to a projected CRS, such as its UTM zone, or "
            "save it as a GeoTIFF with its CRS and open that with read_chm, which does so."
        )
    frame = map_frame(own, [where.scaled(own.metres_per_unit)])
    warn_if_reprojected(name, own, frame)
    return frame


def as_raster(layer: Any) -> Any:
    """A DataArray with map coordinates as a `Raster`, and anything else as it is."""
    return raster_from_array(layer) if has_map_coordinates(layer) else layer


def surface_of(raster: Raster, grid: Grid | None = None) -> Raster:
    """The raster as float32. It must lie on `grid`, if one is given."""
    if not isinstance(raster := as_raster(raster), Raster):
        raise InputError(
            f"A Raster is needed, not {type(raster).__name__}. "
            "Make one with read_chm, illumination or raster_from_array."
        )
    if grid is not None and raster.grid != grid:
        raise InputError(
            f"The rasters lie on different grids: {raster.grid.shape} cells of "
            f"{raster.grid.cell_m:g} m, and {grid.shape} of {grid.cell_m:g} m. "
            "Make one from the other, with with_values."
        )
    return raster.with_values(np.ascontiguousarray(raster.values, np.float32))


def length_m(name: str, value: float) -> float:
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1000):
        raise InputError(f"{name} is {value!r}. Give a number from 0 to 1000.")
    return float(value)


def cells_of(mask: AnyMask | None, grid: Grid, array_grid: Grid | None = None) -> np.ndarray | None:
    """The cells that a mask covers. A bare array lies on `array_grid`, or else on `grid`."""
    if mask is None:
        return None
    if isinstance(mask, GeoDataFrame):
        shapes = _shapes_m(mask, grid)
        if not (shapely.area(shapes) > 0).all():
            raise InputError("The mask is not all polygons. Give polygons, or a raster.")
        return polygon_labels(shapes, grid) > 0
    if not isinstance(mask := as_raster(mask), Raster):
        own = array_grid or grid
        if np.shape(mask) != own.shape:
            raise InputError(
                f"The mask has the shape {np.shape(mask)}, and the data {own.shape}. "
                "Give an array of that shape, a Raster or a GeoDataFrame of polygons."
            )
        mask = Raster(np.ma.filled(mask, 0), own)
    if grid.frame.wkt is not None and mask.grid.frame.wkt == grid.frame.wkt:
        # A unit of Web Mercator has another length at the mask's centre than at the data's.
        ratio = grid.frame.metres_per_unit / mask.grid.frame.metres_per_unit
        cell_m = mask.grid.cell_m * ratio
        mask = Raster(mask.values, replace(mask.grid, cell_m=cell_m, frame=grid.frame))
    if not same_place(mask.grid.frame, grid.frame):
        raise InputError("The mask is in another CRS than the data. Give it in the same one.")
    if mask.grid.bounds.intersection(grid.bounds) is None:
        raise InputError("The mask does not overlap the data. Check its position.")
    covered = mask.with_values(mask.values > 0)
    return covered.on(mask.grid.padded(mask.grid.cell_m), False).nearest_on(grid).values


def tops_of(points: GeoDataFrame, grid: Grid) -> tuple[Treetops, np.ndarray]:
    """The cells of the points, and the row of each. Points that get no cell are warned of."""
    if not isinstance(points, GeoDataFrame) or not (points.geom_type == "Point").all():
        raise InputError("The treetops are not all points. Give one point a tree.")
    tops, rows = cells_of_tops(shapely.get_coordinates(_shapes_m(points, grid)), grid)
    if lost := len(points) - len(rows):
        warn(f"{lost} of the {len(points)} treetops lie outside the data, or in another's cell.")
    return tops, rows


def _shapes_m(features: GeoDataFrame, grid: Grid) -> np.ndarray:
    if features.crs is not None and grid.frame.wkt is not None:
        features = features.to_crs(writable_wkt(grid.frame))
    shapes = features.geometry.to_numpy()
    return shapely.transform(shapes, lambda xy: xy * grid.frame.metres_per_unit)
