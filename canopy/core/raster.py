"""Values on a grid: one layer, a CHM with its returns, or the named bands of an image."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from canopy.core.errors import CanopyError, FaultyInput, InputError, warn
from canopy.core.grid import Grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pyproj import CRS
    from rasterio import Affine
    from rasterio.coords import BoundingBox
    from xarray import DataArray

_DEPTH_STEPS = 32  # to the square root of a metre, so finest near the surface
_PLACE_STEPS = 16
_LEAST_FILL_M2, _LEAST_FILL_DEPTH_M = 100, 3.0


class _Gridded:
    """Where values lie, as other libraries expect it: in the units of the CRS."""

    values: np.ndarray
    grid: Grid

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values, dtype, copy=copy)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `values`."""
        return self.values.shape

    @property
    def crs(self) -> "CRS | None":
        """The horizontal CRS, or None where it is unknown."""
        from pyproj import CRS

        return None if self.grid.frame.wkt is None else CRS(self.grid.frame.wkt)

    @property
    def bounds(self) -> "BoundingBox":
        """Left, bottom, right and top, in the units of the CRS."""
        from rasterio.coords import BoundingBox

        return BoundingBox(*(edge / self.grid.frame.metres_per_unit for edge in self.grid.bounds))

    @property
    def transform(self) -> "Affine":
        """From a column and a row to x and y, in the units of the CRS."""
        return self.grid.transform

    def _data_array(self, bands: dict[str, list[str]]) -> "DataArray":
        try:
            from xarray import DataArray
        except ImportError:
            raise CanopyError("to_xarray needs xarray. Run pip install xarray.") from None
        centres_m = self.grid.centres(np.arange(self.grid.rows), np.arange(self.grid.cols))
        x, y = (axis / self.grid.frame.metres_per_unit for axis in centres_m)
        array = DataArray(self.values, bands | {"y": y, "x": x}, (*bands, "y", "x"))
        if (crs := self.crs) is not None:
            array = array.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs.to_wkt()}))
        return array


@dataclass(frozen=True, eq=False)
class Raster(_Gridded):
    """One value for each cell, north row first. Surfaces are float32, with NaN for no data.

    Parameters
    ----------
    values
        Rows and columns, in the grid's shape.
    grid
        Where the cells lie. Take another raster's, or make one with `raster_from_array`.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> peaks.with_values(peaks.values > 5).shape
    (1, 6)
    """

    values: np.ndarray
    grid: Grid

    def __post_init__(self) -> None:
        if self.values.shape != self.grid.shape:
            raise ValueError(f"values {self.values.shape} do not fit the grid {self.grid.shape}")

    def with_values(self, values: np.ndarray) -> "Raster":
        return Raster(values, self.grid)

    def to_xarray(self, unit: str | None = "m") -> "DataArray":
        """A DataArray of the same values, with cell centres and a CRS that rioxarray reads.

        `unit` is recorded for surfaces, so that heights are not taken for the feet of their CRS.
        """
        array = self._data_array({})
        return array.assign_attrs(units=unit) if unit and self.values.dtype.kind == "f" else array

    def on(self, grid: Grid, fill: float = np.nan) -> "Raster":
        """Crop or pad to another grid of the same cell size."""
        shared = self.grid.intersection(grid)
        if shared == grid:
            return Raster(self.values[grid.slices_in(self.grid)], grid)
        values = np.full(grid.shape, fill, self.values.dtype)
        if shared is not None:
            values[shared.slices_in(grid)] = self.values[shared.slices_in(self.grid)]
        return Raster(values, grid)

    def nearest_on(self, grid: Grid) -> "Raster":
        """A copy on a grid of any cell size, with the value nearest to each cell's centre."""
        rows, cols = self.grid.cells_at(*grid.centres(np.arange(grid.rows), np.arange(grid.cols)))
        return Raster(self.values.take(rows, 0, mode="clip").take(cols, 1, mode="clip"), grid)

    def plot(self, ax: "Axes | None" = None, *, title: str | None = None, **style: Any) -> "Axes":
        """Draw the values in map coordinates. `style` goes to matplotlib's `imshow`.

        Whole numbers are taken for labels, and get contrasting colours, with none for 0.
        """
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(figsize=(8, 7), layout="constrained")[1]
        values, kind = self.values, self.values.dtype.kind
        if kind in "iu":
            values = np.where(values == 0, np.nan, values % 20)
            style = {"cmap": "tab20", "vmin": 0, "vmax": 19} | style
        elif kind == "b":
            style = {"cmap": "gray", "vmin": 0, "vmax": 1} | style
        west, south, east, north = self.bounds
        style = {"interpolation": "nearest", "extent": (west, east, south, north)} | style
        picture = ax.imshow(values, **style)
        if kind == "f":
            ax.figure.colorbar(picture, ax=ax, shrink=0.7)
        ax.ticklabel_format(useOffset=False, style="plain")
        ax.locator_params(nbins=4)
        ax.set_title(title or ax.get_title())
        return ax


def warn_if_terrain_filled(terrain: Raster, lowest_m: np.ndarray) -> bool:
    """Warn of one constant that lies far from the other terrain, and from the survey over it."""
    z = terrain.values[:-1, :-1]
    is_level = np.ones(z.shape, np.bool_)
    for beside in terrain.values[1:, :-1], terrain.values[:-1, 1:]:
        is_level &= z == beside
    is_surveyed = ~np.isnan(lowest_m[:-1, :-1] + z)
    least_cells = _LEAST_FILL_M2 / terrain.grid.cell_m**2
    if np.count_nonzero(is_level := is_level & is_surveyed) < least_cells:
        return False
    levels_m, counts = np.unique(z[is_level], return_counts=True)
    for level_m in levels_m[counts >= least_cells]:
        cells = is_surveyed & (z == level_m)
        gaps_m = abs(z[is_surveyed & ~cells] - level_m), abs(lowest_m[:-1, :-1][cells] - level_m)
        if all(len(gap) and np.quantile(gap, 0.05) > _LEAST_FILL_DEPTH_M for gap in gaps_m):
            fault = (
                f"Part of the DEM is exactly {level_m:g} m, far from the survey there and from the "
                "terrain beside it, so that is probably a fill and no elevation. Trees there are "
                "too tall or missing. Declare it as the DEM's nodata, or fill it with terrain."
            )
            warn(FaultyInput(fault))
            return True
    return False


@dataclass(frozen=True)
class Band:
    """A band's name (blue, green, red, rededge, nir, pan or band_N) and centre, where known."""

    name: str
    wavelength_nm: float | None = None


@dataclass(frozen=True, eq=False)
class Image(_Gridded):
    """Named bands on a grid.

    Parameters
    ----------
    values
        Float32 (band, row, column), scaled to about 0 to 1, with NaN in every band for no data.
    grid
        Where the cells lie.
    bands
        Each band's name and wavelength. Take another image's.

    Examples
    --------
    >>> import canopy
    >>> image = canopy.read_image("sample_data/savanna_cir.tif")
    >>> nir, red = image.band("nir"), image.band("red")
    """

    values: np.ndarray
    grid: Grid
    bands: tuple[Band, ...]

    def __post_init__(self) -> None:
        if self.values.shape != (len(self.bands), *self.grid.shape):
            raise ValueError(f"values {self.values.shape} do not fit the bands and the grid")

    def with_values(self, values: np.ndarray) -> "Image":
        return Image(values, self.grid, self.bands)

    def to_xarray(self) -> "DataArray":
        """A DataArray of the same values, with named bands, cell centres and the CRS."""
        return self._data_array({"band": list(self.names)})

    def on(self, grid: Grid) -> "Image":
        """Crop or pad to another grid of the same cell size."""
        values = np.array([Raster(band, self.grid).on(grid).values for band in self.values])
        return Image(values, grid, self.bands)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(band.name for band in self.bands)

    def band(self, name: str) -> np.ndarray:
        if name not in self.names:
            raise InputError(
                f"The image has no band '{name}', only {', '.join(self.names)}. "
                "Name its bands with --bands, such as --bands nir,red,green."
            )
        return self.values[self.names.index(name)]


@dataclass(frozen=True, eq=False)
class PointChm(Raster):
    """`returns` packs each cell's highest return into two bytes, with 0 for none.

    They hold its depth under the CHM and its place in the cell, so they follow any edit of the CHM.
    """

    returns: np.ndarray

    @classmethod
    def of(
        cls, chm: Raster, height_m: np.ndarray, south: np.ndarray, east: np.ndarray
    ) -> "PointChm":
        """From each return's height, or NaN, and its offsets from the cell's corner, in cells."""
        depth = np.sqrt(np.maximum(chm.values - height_m, 0)) * _DEPTH_STEPS
        packed = np.fmax(np.minimum(depth + 1.5, 255), 0).astype(np.uint16)
        is_present = packed > 0
        for offsets in (south, east):
            packed *= _PLACE_STEPS
            packed += np.fmin(offsets * _PLACE_STEPS, _PLACE_STEPS - 1).astype(np.uint16)
        return cls(chm.values, chm.grid, packed * is_present)

    def unpacked(self) -> np.ndarray:
        """Float32 (3, row, column): height, south and east, as `of` takes them."""
        layers = np.array([self.returns >> 8, (self.returns >> 4) & 15, self.returns & 15], "f4")
        depth_m = np.square((layers[0] - 1) / _DEPTH_STEPS)
        layers[0] = np.where(self.returns > 0, np.maximum(self.values - depth_m, 0), np.nan)
        layers[1:] = (layers[1:] + 0.5) / _PLACE_STEPS
        return layers

    def on(self, grid: Grid, fill: float = np.nan) -> "PointChm":
        returns = Raster(self.returns, self.grid).on(grid, 0).values
        return PointChm(super().on(grid, fill).values, grid, returns)
