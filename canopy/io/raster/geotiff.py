"""Cloud Optimized GeoTIFFs, which GDAL lays out from a draft that was written in any order."""

import math
import os
import tempfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np
import rasterio
import rasterio.shutil
from numpy.typing import DTypeLike
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from canopy.coordinates import stored_wkt
from canopy.core.errors import InputError
from canopy.core.grid import Grid
from canopy.core.process import ignoring_warnings
from canopy.core.raster import Raster
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.io.raster.access import gdal_environment, reading_once

# A block's row and column.
Block = tuple[int, int]

_SMALLEST_OVERVIEW_CELLS = 512
_UNCOMPRESSED_DRAFT_BYTES = 2**30
_PROBE_BYTES = 2**16
_CELL_BYTES = 8  # at most
# Opening a draft costs more than writing a small plot, so writes wait until they fill this much.
_PENDING_CELLS = 2**20

SQUARE_CELLS = 256
_BLOCK_SIDES = (256, 512, 1024, 2048)
# A TIFF lists every block, stored or not, so a wide extent takes larger ones.
_USUAL_BLOCKS, _MOST_BLOCKS = 250_000, 30_000_000
# Overviews cost time for empty land too, so a few plots that lie far apart go without.
_FREE_OVERVIEW_CELLS, _MOST_CELLS_PER_WRITTEN_CELL = 5_000_000, 30


@contextmanager
def drafting(path: Path) -> Iterator[Path]:
    """A scratch file beside `path`. On a failure neither is left."""
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=path.parent) as folder:
        try:
            yield Path(folder) / "draft.tif"
        except BaseException:
            path.unlink(missing_ok=True)
            raise


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Around GDAL's calls: bounds its memory, and turns its failures into one that names `path`."""
    try:
        with gdal_environment(GDAL_TIFF_INTERNAL_MASK=True):
            yield
    except (RasterioError, CPLE_BaseError, SystemError) as error:
        raise _not_whole(path) from error


def open_tiff(path: Path, mode: str = "r", **profile: Any) -> Any:
    with ignoring_warnings(category=NotGeoreferencedWarning):
        return rasterio.open(path.absolute(), mode, driver="GTiff", **profile)


def draft_options(side: int, size_bytes: int) -> dict[str, Any]:
    """A draft is read back at once, so it is compressed only where it would crowd the disk."""
    options: dict[str, Any] = {"tiled": True, "blockxsize": side, "blockysize": side}
    if size_bytes > _UNCOMPRESSED_DRAFT_BYTES:
        options |= {"compress": "zstd", "zstd_level": 1}
    return options | {"sparse_ok": True, "bigtiff": "yes"}


def publish(
    draft: Path, path: Path, blocks: Collection[Block] | None = None, overviews: bool = True
) -> None:
    """Copy the draft to `path`. If only some `blocks` hold data, the others are left out.

    With overviews GDAL visits every cell of the extent; without, only the stored blocks.
    """
    with writing(path), ExitStack() as exits:
        with open_tiff(draft, "r+") as source:
            side, kind = source.block_shapes[0][0], source.dtypes[0]
            row_bytes = source.width * source.count * np.dtype(kind).itemsize
            exits.enter_context(reading_once(side * row_bytes))
            bits = source.tags(1, "IMAGE_STRUCTURE").get("NBITS")
            levels = math.ceil(math.log2(max(source.shape) / _SMALLEST_OVERVIEW_CELLS))
            if overviews and levels > 0:
                with rasterio.Env(GDAL_TIFF_OVR_BLOCKSIZE=side, SPARSE_OK_OVERVIEW=True):
                    source.build_overviews([2 << n for n in range(levels)], Resampling.nearest)
        _require_room(draft, path)
        options = draft_options(side, 0)
        options |= {"compress": "deflate", "zlevel": 1, "photometric": "minisblack"}
        options |= {"predictor": 1 if bits else 3 if kind.startswith("float") else 2}
        options |= {"bigtiff": "if_safer", "copy_src_overviews": overviews}
        options |= {"sparse_ok": blocks is not None}
        # GDAL skips a swath only if all of it is empty, and would take the whole width.
        with rasterio.Env(**({} if overviews else {"GDAL_SWATH_SIZE": _CELL_BYTES * side**2})):
            rasterio.shutil.copy(draft.absolute(), path.absolute(), driver="GTiff", **options)
        _require_room(path, path)
        if not _holds(path, blocks):
            raise _not_whole(path)


def _require_room(file: Path, path: Path) -> None:
    """rasterio drops an error that comes as a file closes, so see whether it could still grow."""
    size_bytes = file.stat().st_size
    try:
        with file.open("ab") as end:
            end.write(bytes(_PROBE_BYTES))
        os.truncate(file, size_bytes)
    except OSError as error:
        raise _not_whole(path) from error


def _holds(path: Path, blocks: Collection[Block] | None) -> bool:
    """A block lost while the disk was full for a moment would read as no data."""
    size_bytes = path.stat().st_size
    with open_tiff(path) as written:
        for row, col in (b for b, _ in written.block_windows(1)) if blocks is None else blocks:
            start, length = (
                int(written.get_tag_item(f"BLOCK_{item}_{col}_{row}", "TIFF", 1) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not length or start + length > size_bytes:
                return False
    return True


def _not_whole(path: Path) -> OSError:
    return OSError(f"{path.name} could not be written whole. Is the disk full?")


class MosaicWriter:
    """Writes rasters that lie on `grid`'s lattice. Time and space follow the data, not the extent.

    Values are multiplied by `scale`, and NaN becomes `nodata`. A failure removes the file. `unit`
    is recorded, so that heights in metres are not read back in the feet of their CRS. Several
    `bands` are written with `write_cells`.
    """

    def __init__(
        self,
        path: PathLike,
        grid: Grid,
        dtype: DTypeLike,
        nodata: float,
        scale: float = 1.0,
        unit: str | None = None,
        bands: Sequence[str | None] = (None,),
    ) -> None:
        self._path, self._grid, self._nodata, self._scale = Path(path), grid, nodata, scale
        self._dtype, self._unit, self._bands = np.dtype(dtype), unit, tuple(bands)
        self._side = _block_side(self._path, grid)
        self._blocks: set[Block] = set()
        self._written_cells = self._pending_cells = 0
        self._pending: list[tuple[Window, np.ndarray]] = []

    def __enter__(self) -> Self:
        grid, count = self._grid, len(self._bands)
        profile = draft_options(self._side, count * grid.rows * grid.cols * self._dtype.itemsize)
        profile |= {"height": grid.rows, "width": grid.cols, "count": count, "dtype": self._dtype}
        profile |= {"crs": stored_wkt(grid.frame), "transform": grid.transform}
        with ExitStack() as exits, writing(self._path):
            self._draft = exits.enter_context(drafting(self._path))
            with open_tiff(self._draft, "w", nodata=self._nodata, **profile) as draft:
                if self._unit:
                    draft.units = [self._unit]
                if any(self._bands):
                    draft.descriptions = self._bands
            exits.push(self._publish)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._exits.__exit__(*failure)

    def write(self, raster: Raster) -> None:
        if shared := self._grid.intersection(raster.grid):
            self._write(raster.on(shared).values[None], shared)

    def write_cells(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> None:
        """Write scattered rows and columns of the lattice, which have a value for each band.

        No two calls may write to one square of `SQUARE_CELLS`.
        """
        order = np.argsort(squares := (rows // SQUARE_CELLS << 32) + cols // SQUARE_CELLS)
        for own in filter(len, np.split(order, np.flatnonzero(np.diff(squares[order])) + 1)):
            top, left = int(rows[own].min()), int(cols[own].min())
            down, along = rows[own] - top, cols[own] - left
            grid = Grid(self._grid.cell_m, top, left, int(down.max()) + 1, int(along.max()) + 1)
            filled = np.full((len(self._bands), *grid.shape), np.nan, np.float32)
            filled[:, down, along] = values[own].T
            if shared := self._grid.intersection(grid):
                self._write(filled[:, *shared.slices_in(grid)], shared)

    def _write(self, values: np.ndarray, shared: Grid) -> None:
        if self._scale != 1:
            values = values * self._scale
        if values.dtype.kind == "f" and not math.isnan(self._nodata):
            values = np.where(np.isnan(values), self._nodata, values)
        rows, cols = shared.slices_in(self._grid)
        values = values.astype(self._dtype)
        self._written_cells += values[0].size
        is_data = ~np.isnan(values) if math.isnan(self._nodata) else values != self._nodata
        spans = list(product(_spans(rows, self._side), _spans(cols, self._side)))
        self._blocks |= {(r, c) for (r, down), (c, along) in spans if is_data[0, down, along].any()}
        self._pending.append((Window.from_slices(rows, cols), values))
        self._pending_cells += len(spans) * len(values) * self._side**2
        if self._pending_cells >= _PENDING_CELLS:
            self._flush()

    def _flush(self) -> None:
        # Closed at once, so that no block waits in the cache, which all threads share.
        with writing(self._path), open_tiff(self._draft, "r+") as draft:
            for window, values in self._pending:
                draft.write(values, window=window)
        self._pending, self._pending_cells = [], 0

    def _publish(self, error_type: type[BaseException] | None, *details: object) -> None:
        if error_type is None:
            self._flush()
            worth_cells = _MOST_CELLS_PER_WRITTEN_CELL * self._written_cells
            overviews = math.prod(self._grid.shape) <= max(worth_cells, _FREE_OVERVIEW_CELLS)
            publish(self._draft, self._path, self._blocks, overviews)


def write_raster(path: PathLike, raster: Raster, unit: str | None = "m") -> None:
    """Write a Cloud Optimized GeoTIFF, with NaN for no data in surfaces and 0 in labels.

    Parameters
    ----------
    path
        The file to write. One that exists is replaced.
    raster
        A surface, labels or a mask.
    unit
        The unit that is recorded for a surface's values.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> canopy.write_raster("chm.tif", peaks)
    """
    kind = raster.values.dtype.kind
    dtype = {"f": np.float32, "b": np.uint8}.get(kind, raster.values.dtype)
    nodata, unit = (np.nan, unit) if kind == "f" else (0, None)
    with (
        atomic_write(Path(path)) as draft,
        MosaicWriter(draft, raster.grid, dtype, nodata, unit=unit) as writer,
    ):
        writer.write(raster)


def _block_side(path: Path, grid: Grid) -> int:
    cells = grid.rows * grid.cols
    side = next((s for s in _BLOCK_SIDES if cells / s**2 <= _USUAL_BLOCKS), _BLOCK_SIDES[-1])
    if cells / side**2 > _MOST_BLOCKS or max(grid.shape) >= 2**31:
        raise InputError(
            f"{path.name} would span {grid.cols:,} by {grid.rows:,} cells, too many for one "
            "GeoTIFF. Check that the inputs share a CRS, or map each region in a run of its own."
        )
    return side


def _spans(cells: slice, side: int) -> list[tuple[int, slice]]:
    """Each block that a run of cells touches, with its part of the run."""
    return [
        (block, slice(max(block * side - cells.start, 0), (block + 1) * side - cells.start))
        for block in range(cells.start // side, (cells.stop - 1) // side + 1)
    ]
