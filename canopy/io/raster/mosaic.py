"""Any number of images or rasters of heights as one layer that can be read onto any grid."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.errors import RasterioError
from rasterio.io import DatasetReader

from canopy.coordinates import in_degrees, map_frame, metres_per, warn_if_reprojected
from canopy.core.errors import FaultyInput, InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.core.raster import Band, Image, Raster, warn_if_terrain_filled
from canopy.files import limits
from canopy.files.atomic import atomic_write
from canopy.files.locations import Address, archive_of
from canopy.files.paths import PathLike, find_files
from canopy.io.raster import resample
from canopy.io.raster.access import RASTER_SUFFIXES, block_sizes, data_file, open_checked, opened
from canopy.io.raster.band_files import stack_bands
from canopy.io.raster.file import RasterFile, check_raster, inspect_raster
from canopy.io.raster.height_file import (
    as_heights,
    filled_pits,
    heights_m,
    warn_if_cells_coarse,
    warn_if_not_chm,
    with_true_cells,
)
from canopy.io.raster.image_file import (
    ImageFile,
    inspect_image,
    with_full_scales,
    with_settled_bands,
)

Names = PathLike | Iterable[PathLike]
Inspected = TypeVar("Inspected")

_LEAST_COVER = 0.499
_FULL_COVER = 0.999
_TALLEST_TREE_M = 130.0
_COARSE_PIXEL_M = 2.0

# A copy costs about as much as decoding the file this many times.
_LEAST_DECODES = 4
_ROW_DRIVERS = ("JPEG", "PNG", "AAIGrid", "GSAG")
_COPY = {"driver": "GTiff", "tiled": True, "compress": "zstd", "zstd_level": 1, "bigtiff": "yes"}


@dataclass(frozen=True)
class Mosaic:
    """Files in name order. Unless one is `chosen`, the first in a projection gives the frame."""

    files: tuple[RasterFile, ...]
    unreadable: dict[Path, str]
    chosen: CrsAndUnits | None = field(default=None, kw_only=True)
    _footprints: dict[CrsAndUnits, np.ndarray] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        unplaced = [file.path for file in self.files if not file.georeferenced]
        if unplaced and len(self.files) > 1:
            raise InputError(
                f"{unplaced[0]} has no georeference, so it has no place among the other files. "
                "Add its world file, or run it alone."
            )

    @property
    def paths(self) -> tuple[Path, ...]:
        return tuple(path for file in self.files for path in file.paths)

    @cached_property
    def frame(self) -> CrsAndUnits:
        own = self.own_frame
        return self.chosen or map_frame(own, self.footprints(own))

    @property
    def _lead(self) -> RasterFile:
        return min(self.files, key=lambda file: (not file.frame.wkt, in_degrees(file.frame)))

    @property
    def own_frame(self) -> CrsAndUnits:
        """The frame that the layer is stored in, which reprojecting leaves."""
        return self._lead.frame

    def leading(self, wanted: CrsAndUnits | None = None) -> Self:
        """As the layer that gives a map its frame, which the user may have chosen."""
        own = self.own_frame
        frame = map_frame(own, self.footprints(own), wanted)
        warn_if_reprojected(self._lead.path, own, frame, wanted is not None)
        if own.wkt == frame.wkt or in_degrees(own):
            return replace(self, chosen=frame)
        # A file with no CRS shares that of the others, and not the one that they are moved to.
        return replace(self, files=tuple(f.assumed_in(own) for f in self.files), chosen=frame)

    @cached_property
    def pixel_m(self) -> float:
        """The finest cell among the files."""
        return min(file.counted_in(self.frame).cell_m for file in self.files)

    @cached_property
    def detail_m(self) -> float:
        """As `pixel_m`, but an oblong pixel counts by its longer side."""
        return min(file.counted_in(self.frame).longer_side_m for file in self.files)

    def footprints(self, frame: CrsAndUnits | None = None) -> list[Bounds]:
        return [Bounds(*edges) for edges in self._boxes(frame or self.frame)[:, :4].tolist()]

    def stored(self, frame: CrsAndUnits) -> list[Bounds]:
        """As `footprints`, without the empty land in a sparse GeoTIFF or a VRT."""
        return [file.bounds(frame, part) for file in self.files for part in file.parts]

    def tiled(self, tile_m: float, folder: Path) -> Self:
        """The same layer, read from copies in `folder` of the files that suit such tiles badly."""
        files = (_tiled_copy(f, tile_m, folder / f"{i}.tif") for i, f in enumerate(self.files))
        return replace(self, files=tuple(files))

    def whole_grid(self, cell_m: float | None = None, layers: int = 1) -> Grid:
        """The grid over all files, refused if it is too large to hold in memory."""
        whole = reduce(Bounds.union, self.footprints())
        grid = Grid.covering(whole, cell_m or self.pixel_m, self.frame)
        if grid.rows * grid.cols * layers > limits.MAX_VALUES_IN_MEMORY:
            raise InputError(
                f"{self.paths[0]} spans {grid.cols:,} by {grid.rows:,} cells, too many to hold at "
                "once. Choose a coarser resolution, or map it in tiles with canopy crowns."
            )
        return grid

    def _near(self, grid: Grid, margin_m: float = 0.0) -> list[int]:
        boxes, wanted = self._boxes(grid.frame), grid.bounds.padded(margin_m)
        gaps_m = np.maximum(boxes[:, :2] - wanted[2:], wanted[:2] - boxes[:, 2:4]).max(axis=1)
        return np.flatnonzero(gaps_m < boxes[:, 4]).tolist()

    def _boxes(self, frame: CrsAndUnits) -> np.ndarray:
        """A row for each file: its bounds, then its pixel size."""
        if frame not in self._footprints:
            self._footprints[frame] = np.array([(*f.bounds(frame), f.pixel_m) for f in self.files])
        return self._footprints[frame]


@dataclass(frozen=True)
class ImageMosaic(Mosaic):
    images: tuple[ImageFile, ...]

    @property
    def bands(self) -> tuple[Band, ...]:
        return tuple(channel.band for channel in self.images[0].channels)

    @property
    def bands_assumed(self) -> bool:
        """Whether neither the user nor every file said which band is which."""
        return any(channel.assumed for image in self.images for channel in image.channels)

    def read(
        self, grid: Grid, shift_m: tuple[float, float] = (0.0, 0.0), preview: bool = False
    ) -> Image:
        """The picture, moved by (east, north), as the mean over each cell that is half covered.

        Where files overlap, the first that covers a cell wins. A cell on a seam draws on both.
        A `preview` is only to be looked at: it may come from the files' overviews.
        """
        values = np.zeros((len(self.bands), *grid.shape), np.float32)
        cover = np.zeros(grid.shape, np.float32)
        for index in self._near(grid, max(map(abs, shift_m))):
            image, file = self.images[index], self.files[index]
            file = file.preview(grid.cell_m) if preview else file
            for piece in resample.averaged(file, image.sources, grid, shift_m):
                rows, cols = piece.grid.slices_in(grid)
                brightness = image.brightness(piece.values)
                _blend(values[:, rows, cols], cover[rows, cols], brightness, piece.cover)
        if (bare := cover < _LEAST_COVER).any():
            np.copyto(values, np.nan, where=bare)
        return Image(values, grid, self.bands)


@dataclass(frozen=True)
class ChmMosaic(Mosaic):
    nodata_is_ground: bool = False

    def read(self, grid: Grid, preview: bool = False) -> Raster:
        """Heights in metres, never averaged. Where files overlap, the highest wins."""
        if not any(self.files[index].pooled for index in self._near(grid)):
            return self._highest(grid, preview)
        wider = self._highest(grid.padded(2 * grid.cell_m), preview)
        return wider.with_values(filled_pits(wider.values)).on(grid)

    def _highest(self, grid: Grid, preview: bool) -> Raster:
        values = np.full(grid.shape, np.nan, np.float32)
        for index in self._near(grid):
            file = self.files[index].preview(grid.cell_m) if preview else self.files[index]
            for piece in resample.highest(file, grid):
                part = values[piece.grid.slices_in(grid)]
                np.fmax(part, heights_m(file, piece.values[0]), out=part)
            if self.nodata_is_ground:
                own = Grid.covering(file.bounds(grid.frame), grid.cell_m)
                if inside := grid.intersection(own):
                    np.nan_to_num(values[inside.slices_in(grid)], copy=False)
        return Raster(values, grid)


@dataclass(frozen=True)
class TerrainMosaic(Mosaic):
    def read(self, grid: Grid) -> Raster:
        """Elevations in metres, smooth between pixels. Where files overlap, the finest wins."""
        values, cover = np.zeros((1, *grid.shape), np.float32), np.zeros(grid.shape, np.float32)
        for file in sorted((self.files[i] for i in self._near(grid)), key=lambda f: f.pixel_m):
            for piece in resample.interpolated(file, grid):
                rows, cols = piece.grid.slices_in(grid)
                elevations_m = heights_m(file, piece.values)
                _blend(values[:, rows, cols], cover[rows, cols], elevations_m, piece.cover)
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
        surface_m, terrain = self.elevations(grid).values, self.terrain.read(grid)
        warn_if_terrain_filled(terrain, surface_m)
        above_m = surface_m - terrain.values
        above_m[above_m > _TALLEST_TREE_M] = np.nan
        return Raster(np.maximum(above_m, 0), grid)

    def elevations(self, grid: Grid) -> Raster:
        return super().read(grid)

    def tiled(self, tile_m: float, folder: Path) -> Self:
        terrain = self.terrain.tiled(tile_m, folder / "dem")
        return replace(super().tiled(tile_m, folder), terrain=terrain)


def open_images(
    names: Names,
    bands: str | None = None,
    crs: str | None = None,
    pixel_size_m: float | None = None,
    all_bands: bool = False,
    skip_bad: bool = False,
) -> ImageMosaic:
    """Open files, folders or globs. A cube is averaged into five bands unless `all_bands`."""
    files, unreadable = _inspect_all(
        names, "images", lambda path: inspect_raster(path, crs, pixel_size_m), skip_bad, True
    )
    stacks = {file.path: file for file in stack_bands(files, bands)}
    unsettled, unfit = _inspect_all(
        list(stacks), "images", lambda path: inspect_image(stacks[path], bands, all_bands), skip_bad
    )
    unsettled = tuple(image.in_order_of(unsettled[0]) for image in unsettled)
    _refuse_unlike_bands(unsettled)
    if (coarsest := max(files, key=lambda file: file.pixel_m)).pixel_m > _COARSE_PIXEL_M:
        fault = (
            f"{coarsest.path} has coarse pixels of {coarsest.pixel_m:.3g} m, in which most crowns "
            "cannot be told apart. Use an image of 1 m or finer, or map from heights alone."
        )
        warn(FaultyInput(fault))
    images = with_full_scales(with_settled_bands(unsettled))
    return ImageMosaic(tuple(image.file for image in images), unreadable | unfit, tuple(images))


def open_chms(
    names: Names,
    crs: str | None = None,
    z_unit: str | None = None,
    pixel_size_m: float | None = None,
    skip_bad: bool = False,
    nodata_is_ground: bool = False,
    repair: bool = False,
) -> ChmMosaic:
    """Warn of CHMs that look like something else. `repair` is for repeated and empty cells."""
    inspect = partial(inspect_raster, crs=crs, pixel_size_m=pixel_size_m, z_unit=z_unit)
    files, unreadable = _open_heights(names, "--chm", inspect, skip_bad)
    files = with_true_cells(files, "--chm") if repair else files
    warn_if_not_chm(files, nodata_is_ground)
    return ChmMosaic(files, unreadable, nodata_is_ground)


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
        return file

    return TerrainMosaic(*_open_heights(names, "--dem", inspect, skip_bad))


def open_surfaces(
    names: Names,
    crs: str | None = None,
    z_unit: str | None = None,
    pixel_size_m: float | None = None,
    skip_bad: bool = False,
) -> Mosaic:
    inspect = partial(inspect_raster, crs=crs, pixel_size_m=pixel_size_m, z_unit=z_unit)
    files, unreadable = _open_heights(names, "--dsm", inspect, skip_bad)
    files = with_true_cells(files, "--dsm")
    warn_if_cells_coarse(files)
    return Mosaic(files, unreadable)


def _open_heights(
    names: Names, flag: str, inspect: Callable[[Path], RasterFile], skip_bad: bool
) -> tuple[tuple[RasterFile, ...], dict[Path, str]]:
    return _inspect_all(names, "rasters", lambda path: as_heights(inspect(path), flag), skip_bad)


def read_image(
    path: Names,
    bands: str | None = None,
    crs: str | None = None,
    pixel_size_m: float | None = None,
    all_bands: bool = False,
    resolution_m: float | None = None,
) -> Image:
    """Read a whole image into memory.

    Parameters
    ----------
    path
        Files, folders or globs.
    bands
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1. By default, as the
        file names them.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    pixel_size_m
        The pixel size of a raster with no georeference.
    all_bands
        Keep every band, and not only those that mapping uses.
    resolution_m
        The cell size to resample to. By default, the file's own.

    Returns
    -------
    Image
        Named bands, scaled to about 0 to 1.

    Examples
    --------
    >>> import canopy
    >>> image = canopy.read_image("sample_data/savanna_cir.tif")
    >>> image.names
    ('nir', 'red', 'green')
    """
    mosaic = open_images(path, bands, crs, pixel_size_m, all_bands).leading()
    return mosaic.read(mosaic.whole_grid(resolution_m, len(mosaic.bands)))


def read_chm(
    path: Names,
    crs: str | None = None,
    z_unit: str | None = None,
    pixel_size_m: float | None = None,
    resolution_m: float | None = None,
) -> Raster:
    """Read a whole canopy height model into memory.

    Parameters
    ----------
    path
        Files, folders or globs.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    z_unit
        The unit of heights, whatever the files say: `m`, `dm`, `cm`, `mm`, `ft` or `us-ft`.
    pixel_size_m
        The pixel size of a raster with no georeference.
    resolution_m
        The cell size to resample to. By default, the file's own.

    Returns
    -------
    Raster
        Heights in metres, with NaN for no data.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> canopy.write_raster("chm.tif", peaks)
    >>> float(canopy.read_chm("chm.tif").values.max())
    9.0
    """
    mosaic = open_chms(path, crs, z_unit, pixel_size_m, repair=True).leading()
    return mosaic.read(mosaic.whole_grid(resolution_m))


def _inspect_all(
    names: Names,
    kind: str,
    inspect: Callable[[Path], Inspected],
    skip_bad: bool,
    as_named: bool = False,
) -> tuple[tuple[Inspected, ...], dict[Path, str]]:
    inspected: dict[Path, Inspected] = {}
    unreadable: dict[Path, str] = {}
    faults = unreadable if skip_bad else None
    for path in find_files(names, RASTER_SUFFIXES, kind, as_named=as_named, faults=faults):
        try:
            if (data := data_file(path)) not in inspected:
                inspected[data] = inspect(data)
        except InputError as error:
            if not skip_bad:
                raise
            unreadable[path] = str(error)
    if not inspected:
        raise InputError(next(iter(unreadable.values()), f"No {kind} were given. Name a file."))
    for reason in unreadable.values():
        warn(f"Skipped: {reason}")
    return tuple(inspected.values()), unreadable


def _refuse_unlike_bands(images: Sequence[ImageFile]) -> None:
    first, *others = ([channel.band.name for channel in image.channels] for image in images)
    for image, names in zip(images[1:], others, strict=True):
        if names != first:
            raise InputError(
                f"{image.file.path} has the bands {','.join(names[:8])}, but "
                f"{images[0].file.path} has {','.join(first[:8])}. "
                "Give files of one kind, or pick the bands they share with --bands."
            )


def _blend(values: np.ndarray, cover: np.ndarray, new: np.ndarray, new_cover: np.ndarray) -> None:
    """Add a piece in place: it takes the open cells that it fills, and shares the others."""
    if not cover.any():
        values[:], cover[:] = new, new_cover
        return
    still_open = (cover < _FULL_COVER) & (new_cover > 0)
    taken = still_open & ((new_cover >= _FULL_COVER) | (cover == 0))
    shared = still_open & ~taken
    share = new_cover[shared] / (cover[shared] + new_cover[shared])
    values[:, shared] += (new[:, shared] - values[:, shared]) * share
    np.copyto(values, new, where=taken)
    np.copyto(cover, np.minimum(cover + new_cover, np.where(shared, 0.99, 1)), where=still_open)


def _tiled_copy(file: RasterFile, tile_m: float, copy: Path) -> RasterFile:
    """Copy a wide raster that is stored in rows, or in a ZIP, unless an earlier attempt has.

    A compressed row is decoded whole, so each column of processing tiles would decode it again.
    A ZIP unpacks a file from its start, wherever it is read.
    """
    if file.is_sparse or _decodes(file, tile_m) <= _LEAST_DECODES:
        return file
    with file.opened() as dataset:
        if not copy.exists():
            with atomic_write(copy) as draft:
                if not _copied_whole(dataset, draft):
                    for path in file.paths:
                        check_raster(path)  # Blame the input if it is at fault, else the disk.
                    raise OSError(f"{copy} could not be written. Is the disk full?")
    return replace(file, copy=copy)


def _decodes(file: RasterFile, tile_m: float) -> float:
    """How often such tiles would decode the whole file."""
    across, down = (cells * file.pixel_m / tile_m for cells in (file.cols, file.rows))
    is_zipped = archive_of(file.path) is not None
    if across <= _LEAST_DECODES and not is_zipped:
        return 1
    with opened(file.path) as dataset:
        if is_zipped and dataset.driver != "VRT":
            return across * max(down, 1)
        is_costly = dataset.compression is not None or isinstance(file.path, Address)
        is_striped = is_costly and dataset.block_shapes[0][1] == dataset.width
        return across if is_striped or dataset.driver in _ROW_DRIVERS else 1


def _copied_whole(dataset: DatasetReader, path: Path) -> bool:
    """GDAL may say nothing of a last write that fails, and reads a lost block as nodata."""
    try:
        rasterio.shutil.copy(dataset, path, **_COPY)
        with open_checked(path):
            return bool(block_sizes(path).all())
    except (CPLE_BaseError, RasterioError, InputError):
        return False
