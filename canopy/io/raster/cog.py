"""Cloud Optimized GeoTIFFs, which GDAL lays out from a draft that was written in any order."""

import math
import os
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio
import rasterio.shutil
from rasterio._err import CPLE_BaseError
from rasterio.enums import Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from canopy.core.process import ignoring_warnings
from canopy.io.raster.access import gdal_environment

# A block's row and column.
Block = tuple[int, int]

_SMALLEST_OVERVIEW_CELLS = 512
_UNCOMPRESSED_DRAFT_BYTES = 2**30
_PROBE_BYTES = 2**16
_CELL_BYTES = 8  # at most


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
    with writing(path):
        with open_tiff(draft, "r+") as source:
            side, kind = source.block_shapes[0][0], source.dtypes[0]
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
