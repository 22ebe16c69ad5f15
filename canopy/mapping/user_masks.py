"""A user's own map of where trees may be: polygons, or a raster that is not zero there."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import shapely
from rasterio import Affine
from rasterio.features import rasterize

from canopy.coordinates.map_frame import SurveyPlace
from canopy.core.errors import InputError
from canopy.core.grid import Bounds, Frame, Grid
from canopy.files.paths import PathLike
from canopy.io.raster.access import data_file, open_checked
from canopy.io.raster.file import RasterFile, inspect_raster
from canopy.io.raster.resample import highest

_VECTOR_SUFFIXES = frozenset(
    {".gpkg", ".shp", ".geojson", ".json", ".parquet", ".fgb", ".kml", ".gdb", ".zip", ".csv"}
)


class Mask(Protocol):
    def read(self, grid: Grid) -> np.ndarray:
        """True in the cells that the mask covers."""

    def rectangles(self, frame: Frame) -> list[Bounds]:
        """One around each polygon, so that the land between scattered ones can be passed over."""


@dataclass(frozen=True)
class _Polygons:
    """Covers the cells whose centres lie inside. The file is read once for each frame."""

    path: Path
    beside: SurveyPlace | None = None
    _indexes: dict[Frame | None, Any] = field(default_factory=dict, repr=False, compare=False)

    def read(self, grid: Grid) -> np.ndarray:
        index = self.index(grid.frame)
        return cells_inside(index.geometries[index.query(shapely.box(*grid.bounds))], grid)

    def rectangles(self, frame: Frame) -> list[Bounds]:
        return [Bounds(*polygon.bounds) for polygon in self.index(frame).geometries]

    def index(self, frame: Frame | None) -> Any:
        from canopy.io.vector.features import read_vector

        if frame not in self._indexes:
            features, _ = read_vector(self.path, frame, prefer=(), beside=self.beside)
            parts = shapely.get_parts(features.geometry.to_numpy())
            polygons = parts[shapely.area(parts) > 0]
            if not len(polygons):
                raise InputError(f"{self.path} has no polygons. A mask is polygons or a raster.")
            self._indexes[frame] = shapely.STRtree(polygons)
        return self._indexes[frame]


@dataclass(frozen=True)
class _Pixels:
    """Covers the cells in which any pixel of the first band is above zero."""

    file: RasterFile

    def read(self, grid: Grid) -> np.ndarray:
        covered = np.zeros(grid.shape, np.bool_)
        for piece in highest(self.file, grid):
            covered[piece.grid.slices_in(grid)] = piece.values[0] > 0
        return covered

    def rectangles(self, frame: Frame) -> list[Bounds]:
        return [self.file.bounds(frame, part) for part in self.file.parts]


def cells_inside(polygons: np.ndarray, grid: Grid) -> np.ndarray:
    """True where a cell's centre lies in one of the polygons, which are in metres."""
    if not len(polygons):
        return np.zeros(grid.shape, np.bool_)
    west, _, _, north = grid.bounds
    # The nudge settles centres that lie exactly on an edge alike in every tile.
    nudge = grid.cell_m * 1e-5
    place = Affine(grid.cell_m, 0, west + nudge, 0, -grid.cell_m, north - nudge / 3)
    return rasterize(polygons, grid.shape, transform=place, dtype="uint8").view(np.bool_)


def open_mask(path: PathLike, beside: SurveyPlace | None = None) -> Mask:
    """Open and check a mask. The vector libraries load only now, as most runs have none."""
    path = Path(path)
    if path.suffix.lower().partition(":")[0] in _VECTOR_SUFFIXES:
        polygons = _Polygons(path.absolute(), beside)
        polygons.index(beside.frame if beside else None)
        return polygons

    if not path.exists():
        raise InputError(f"{path} does not exist. Check the name and the current folder.")
    path = data_file(path).absolute()
    return _Pixels(inspect_raster(path, _assumed_crs(path, beside)))


def _assumed_crs(path: Path, beside: SurveyPlace | None) -> str | None:
    if beside is None or not beside.is_reprojected:
        return None
    with open_checked(path) as dataset:
        if dataset.crs:
            return None
        (west, east), (south, north) = sorted(dataset.bounds[::2]), sorted(dataset.bounds[1::2])
    return beside.frame_for(path, Bounds(west, south, east, north)).wkt
