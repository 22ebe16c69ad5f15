"""The user's own terrain (a DEM), and a surface model (a DSM) as heights above it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from canopy.coordinates.crs import metres_per
from canopy.core.errors import InputError, warn
from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.io.raster import resample
from canopy.io.raster.access import open_checked
from canopy.io.raster.chm_file import heights_m, warn_if_cells_coarse
from canopy.io.raster.file import RasterFile, inspect_raster
from canopy.io.raster.mosaic import ChmMosaic, Mosaic, Names, blend, inspect_all, refuse_unplaced

_LOWEST_LAND_M, _HIGHEST_LAND_M = -450.0, 9000.0
_TALLEST_TREE_M = 130.0
# What exports leave in empty cells without declaring it, besides the type's largest value.
_SENTINELS = (-999, 9999)


@dataclass(frozen=True)
class TerrainMosaic(Mosaic):
    def read(self, grid: Grid) -> Raster:
        """Elevations in metres, smooth between pixels. Where files overlap, the finest wins."""
        values, cover = np.zeros((1, *grid.shape), np.float32), np.zeros(grid.shape, np.float32)
        for file in sorted((self.files[i] for i in self._near(grid)), key=lambda f: f.pixel_m):
            for piece in resample.interpolated(file, grid):
                rows, cols = piece.grid.slices_in(grid)
                elevations_m = heights_m(file, piece.values)
                blend(values[:, rows, cols], cover[rows, cols], elevations_m, piece.cover)
        return Raster(np.where(cover > 0, values[0], np.float32(np.nan)), grid)


@dataclass(frozen=True, kw_only=True)
class SurfaceMosaic(ChmMosaic):
    """Reads as a CHM does."""

    terrain: TerrainMosaic

    @classmethod
    def of(cls, surface: Mosaic, terrain: TerrainMosaic) -> Self:
        if both := {p.resolve() for p in surface.paths} & {p.resolve() for p in terrain.paths}:
            raise InputError(
                f"{min(both)} is given with both --dsm and --dem. Name the files of each apart."
            )
        return cls(surface.files, surface.unreadable, chosen=surface.chosen, terrain=terrain)

    def read(self, grid: Grid, preview: bool = False) -> Raster:
        surface_m = self.elevations(grid).values
        above_m = surface_m - self.terrain.read(grid).values
        above_m[above_m > _TALLEST_TREE_M] = np.nan
        return Raster(np.maximum(above_m, 0), grid)

    def elevations(self, grid: Grid) -> Raster:
        return super().read(grid)

    def tiled(self, tile_m: float, folder: Path) -> Self:
        terrain = self.terrain.tiled(tile_m, folder / "dem")
        return replace(super().tiled(tile_m, folder), terrain=terrain)


def open_terrain(
    names: Names,
    survey_crs: str | None = None,
    z_unit: str | None = None,
    pixel_size_m: float | None = None,
    skip_bad: bool = False,
    survey_z_unit: str | None = None,
) -> TerrainMosaic:
    """A DEM seldom comes from the survey's makers, so what it states beats --crs and --z-unit."""

    def inspect(path: Path) -> RasterFile:
        with open_checked(path) as dataset:
            is_placed = dataset.crs and (dataset.crs.is_projected or dataset.crs.is_geographic)
        file = inspect_raster(path, None if is_placed else survey_crs, pixel_size_m, z_unit)
        if survey_z_unit and not (z_unit or file.states_z_unit):
            frame = replace(file.frame, metres_per_z_unit=metres_per(survey_z_unit))
            file = replace(file, frame=frame)
        return _as_elevations(file, "--dem")

    files, unreadable = inspect_all(names, "rasters", inspect, skip_bad)
    refuse_unplaced(files)
    return TerrainMosaic(tuple(files), unreadable)


def open_surfaces(
    names: Names,
    crs: str | None = None,
    z_unit: str | None = None,
    pixel_size_m: float | None = None,
    skip_bad: bool = False,
) -> Mosaic:
    def inspect(path: Path) -> RasterFile:
        return _as_elevations(inspect_raster(path, crs, pixel_size_m, z_unit), "--dsm")

    files, unreadable = inspect_all(names, "rasters", inspect, skip_bad)
    refuse_unplaced(files)
    warn_if_cells_coarse(files)
    return Mosaic(tuple(files), unreadable)


def _as_elevations(file: RasterFile, flag: str) -> RasterFile:
    if (count := len(file.scales) - bool(file.alpha_band)) > 1:
        raise InputError(
            f"{file.path} has {count} bands, but {flag} takes one band of elevations. "
            "Export those, and not a picture of them."
        )
    if file.dtype == "uint8" and file.scales[0] == 1:
        warn(f"{file.path} holds bytes, as a hillshade does. Check that they are elevations.")
    largest = [np.iinfo(file.dtype).max] if np.dtype(file.dtype).kind in "iu" else []
    as_m = heights_m(file, sentinels := np.array(_SENTINELS, np.float64))
    impossible = sentinels[(as_m < _LOWEST_LAND_M) | (as_m > _HIGHEST_LAND_M)]
    return replace(file, sentinels=(*impossible.tolist(), *largest))
