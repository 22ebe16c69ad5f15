"""Opening a raster: on a disk, in a ZIP or on a server, of a sane size, and whole."""

import struct
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import CRSError, NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader
from rasterio.windows import Window, intersect

from canopy.core.errors import InputError
from canopy.core.process import ignoring_warnings, shared_by_threads
from canopy.files import limits
from canopy.files.locations import Address, archive_of, check_member, is_file, open_binary, size_of
from canopy.files.text import too_deep, too_large

RASTER_SUFFIXES = frozenset(
    {".tif", ".tiff", ".vrt", ".pix", ".hdr", ".img", ".bil", ".bip", ".bsq", ".asc"}
    | {".jp2", ".jpg", ".jpeg", ".png"}
)
_ENVI_SUFFIXES = ("", ".bil", ".bip", ".bsq", ".dat", ".img", ".raw", ".bin", ".envi", ".flt")
# Formats that hold their own pixels, and VRT. GDAL's others include clients of web services.
_DRIVERS = [
    *("GTiff", "VRT", "PCIDSK", "HFA", "JPEG", "PNG", "JP2OpenJPEG", "WEBP", "BMP", "GPKG"),
    *("AAIGrid", "AIG", "SAGA", "RRASTER", "RST", "ERS", "GSBG", "GS7BG", "GSAG", "NITF"),
    *("netCDF", "HDF5", "HDF5Image", "ENVI", "EHdr"),
]
# On a server the suffix tells the format, and a name with none of these is a GeoTIFF.
_WEB_DRIVERS = {".jp2": "JP2OpenJPEG", ".jpg": "JPEG", ".jpeg": "JPEG", ".png": "PNG"}
_WEB_DRIVERS |= {".asc": "AAIGrid", ".img": "HFA", ".pix": "PCIDSK"}
_WEB_DRIVERS |= dict.fromkeys((".bil", ".bip", ".bsq", ".dat"), "ENVI")
_TEXT_DRIVERS = ("AAIGrid", "GSAG")
_CACHE_BYTES, _LEAST_CACHE_BYTES = 96 * 1024**2, 16 * 1024**2
_GDAL_SETTINGS = {
    # Without these two, a truncated JPEG or PNG is padded and passed off as whole.
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": False,
}
_VRT_SOURCE_TAGS = ("sourcefilename", "sourcedataset")

# Smaller files are quickly read whole.
_VAST_CELLS = 50_000_000
_STRIP_BYTES_TAG, _TILE_BYTES_TAG = 279, 325
_INTEGER_TYPES = {3: "u2", 4: "u4", 16: "u8"}
_MOST_PARTS = 2_000


@contextmanager
def gdal_environment(**settings: object) -> Iterator[None]:
    """The settings under which Canopy reads and writes rasters."""
    with _small_cache(), _dropping_garbled_messages(), rasterio.Env(**_GDAL_SETTINGS, **settings):
        yield


@contextmanager
def reading_once(block_row_bytes: int = 0) -> Iterator[None]:
    """Around one pass over a whole raster, which would fill the cache with useless blocks."""
    needed_bytes = _LEAST_CACHE_BYTES + 2 * block_row_bytes
    with _small_cache():
        set_gdal_config("GDAL_CACHEMAX", min(needed_bytes, _CACHE_BYTES))
        try:
            yield
        finally:
            set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)


@shared_by_threads
@contextmanager
def _small_cache() -> Iterator[None]:
    """All threads share one cache, whose size `rasterio.Env` does not always put back."""
    usual_bytes = get_gdal_config("GDAL_CACHEMAX")
    set_gdal_config("GDAL_CACHEMAX", _CACHE_BYTES)
    try:
        yield
    finally:
        set_gdal_config("GDAL_CACHEMAX", usual_bytes)


@shared_by_threads
@contextmanager
def _dropping_garbled_messages() -> Iterator[None]:
    """Print no traceback when GDAL's message quotes the bytes of a damaged file.

    rasterio's callbacks decode each message as UTF-8. They cannot raise, so Python prints the
    failure through both of its hooks. The call that met the damage still fails in the usual way.
    """
    hooks = sys.excepthook, sys.unraisablehook
    sys.excepthook = lambda kind, *rest: kind is UnicodeDecodeError or hooks[0](kind, *rest)
    sys.unraisablehook = lambda fault: fault.exc_type is UnicodeDecodeError or hooks[1](fault)
    try:
        yield
    finally:
        sys.excepthook, sys.unraisablehook = hooks


@contextmanager
def open_checked(path: Path) -> Iterator[DatasetReader]:
    """Open a user's raster for the first time."""
    if isinstance(path, Address):
        if not path.is_http or path.suffix.lower() in (".vrt", ".hdr"):
            raise InputError(
                f"{path} cannot be read from there. Give the http(s) address of each file that "
                "holds pixels, or download them."
            )
    else:
        _check_vrt_sources(path, set())
    with opened(path) as dataset:
        _check_size(path, dataset)
        _check_whole(path, dataset)
        yield dataset


@contextmanager
def opened(
    path: Path, overview: int | None = None, vrt: str = "", sources: Sequence[Path] = ()
) -> Iterator[DatasetReader]:
    """Open a raster. A failure, now or while reading it, becomes an error that names the file.

    A `vrt` is opened in its place, once the names of its `sources` have filled its braces.
    """
    level = {} if overview is None else {"overview_level": overview}
    try:
        with gdal_environment(), ExitStack() as held:
            names = [_gdal_name(each, held) for each in sources or [path]]
            name = vrt.format(*map(escape, names)) if vrt else names[0]
            with ignoring_warnings(category=NotGeoreferencedWarning):
                dataset = DatasetReader(name, driver=_DRIVERS, **level)
            with dataset:
                yield dataset
    except (RasterioError, CPLE_BaseError, CRSError, UnicodeDecodeError) as error:
        cause: BaseException = error
        while cause.__cause__:
            cause = cause.__cause__
        said = " ".join(str(cause).split()).rstrip(".")
        chain = f"{error} {error.__cause__} {said}"
        culprit = next((each for each in sources if each.name in chain), path)
        raise damaged(culprit, said) from error


def _gdal_name(path: Path, held: ExitStack) -> str:
    if isinstance(path, Address):
        return held.enter_context(_mounted(path))
    if archive := archive_of(path):
        return f"/vsizip/{{{archive.absolute()}}}/{path.relative_to(archive).as_posix()}"
    return str(path.absolute())


@contextmanager
def _mounted(address: Address) -> Iterator[str]:
    """A name by which GDAL reads the address, for as long as this first dataset is open."""
    from canopy.files.web import RasterOpener

    opener, driver = RasterOpener(address), _WEB_DRIVERS.get(address.suffix.lower(), "GTiff")
    try:
        with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=True):
            with ignoring_warnings(category=NotGeoreferencedWarning):
                first = rasterio.open(f"web/{address.name}", driver=driver, opener=opener)
            with first:
                yield first.name
    finally:
        if opener.fault:
            raise opener.fault


def envi_tags(dataset: DatasetReader) -> dict[str, str]:
    """An ENVI header's fields. A COG made from one keeps them among its ordinary tags."""
    return dataset.tags() | dataset.tags(ns="ENVI")


def data_file(path: Path) -> Path:
    """The file itself, or the data file that an ENVI header describes."""
    if path.suffix.lower() != ".hdr" or isinstance(path, Address):
        return path
    for suffix in _ENVI_SUFFIXES:
        for spelling in (suffix, suffix.upper()):
            if is_file(candidate := path.with_name(path.stem + spelling)):
                return candidate
    raise InputError(f"{path} is a header with no data file beside it. Copy both to one folder.")


def damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"{path} is truncated, corrupt or not a raster ({cause}). Copy or export it again."
    )


def _check_size(path: Path, dataset: DatasetReader) -> None:
    if dataset.count == 0:
        raise InputError(
            f"{path} holds several data sets and no bands of its own. Export one as a GeoTIFF."
        )
    if dataset.count > limits.MAX_BANDS:
        raise InputError(
            f"{path} claims {dataset.count:,} bands, over the limit of {limits.MAX_BANDS:,}. "
            "Export only the bands you need."
        )
    if len(set(dataset.dtypes)) > 1 or "complex" in dataset.dtypes[0]:
        raise InputError(
            f"{path} has bands of type {', '.join(sorted(set(dataset.dtypes)))}. "
            "Export it with one real type, such as Float32."
        )
    block_rows, block_cols = dataset.block_shapes[0]
    together = dataset.count if dataset.profile.get("interleave") == "pixel" else 1
    block_bytes = block_rows * block_cols * together * np.dtype(dataset.dtypes[0]).itemsize
    # A result's own rasters may span plots far apart, and store nothing between them.
    is_vast = dataset.height * dataset.width > limits.MAX_RASTER_CELLS
    if block_bytes > limits.MAX_BLOCK_BYTES or (
        is_vast and not path.with_name("run.json").is_file()
    ):
        raise InputError(
            f"{path} claims {dataset.width:,} by {dataset.height:,} cells in blocks of "
            f"{block_cols:,} by {block_rows:,}, over the limit of "
            f"{limits.MAX_RASTER_CELLS:.0e} cells a file and {limits.MAX_BLOCK_BYTES >> 20} MB a "
            "block. If that is its true size, cut it into tiled GeoTIFFs with gdal_retile."
        )


def _check_whole(path: Path, dataset: DatasetReader) -> None:
    """GDAL pads short raw files with zeros, so measure those. Others fail at their last pixel."""
    needed = 0
    if dataset.driver == "ENVI" and dataset.tags(ns="ENVI").get("file_compression", "0") == "0":
        cells = dataset.count * dataset.height * dataset.width
        offset = dataset.tags(ns="ENVI").get("header_offset", "0")
        needed = cells * np.dtype(dataset.dtypes[0]).itemsize
        needed += int(offset) if offset.isdecimal() else 0
    elif dataset.driver == "PCIDSK":
        with open_binary(path) as file:
            blocks = file.read(32)[16:].strip()
        needed = 512 * int(blocks) if blocks.isdigit() else 0
    elif dataset.driver in _TEXT_DRIVERS:
        # Asked for a row beyond a fault, GDAL retries those before it in exponential time.
        for _, window in dataset.block_windows(1):
            dataset.read(window=window)
    if archive := archive_of(path):
        check_member(path, archive)
    if needed and size_of(path) < needed:
        raise damaged(path, f"{size_of(path):,} bytes of the {needed:,} in its header")
    dataset.read(dataset.count, window=Window(dataset.width - 1, dataset.height - 1, 1, 1))


def _check_vrt_sources(path: Path, seen: set[Path], depth: int = 0) -> None:
    """GDAL would fetch a source that is an address, and leave a hole for one that is missing."""
    if depth > limits.MAX_DEPTH:
        raise too_deep(f"The VRT that draws on {path}")
    seen.add(path.resolve())
    for name, is_relative in vrt_sources(path):
        source = path.parent / name if is_relative else Path(name)
        if "://" in name or name.startswith("/vsi"):
            raise InputError(
                f"{path} draws on {name[:100]}, which is not a plain local file. "
                "Download or unpack it, and build the VRT on the copy."
            )
        if not is_file(source):
            raise InputError(
                f"{path} draws on {source}, which is missing. Put it back, or build the VRT again."
            )
        if source.resolve() not in seen:
            _check_vrt_sources(source, seen, depth + 1)
            with opened(source) as dataset:
                _check_size(source, dataset)
                if dataset.driver != "GTiff":  # which reports its own damage when it is read
                    _check_whole(source, dataset)


def vrt_sources(path: Path) -> list[tuple[str, bool]]:
    """Each source's name, and whether it is relative to the VRT. Other formats have none."""
    try:
        with open_binary(path) as file:
            if b"<VRTDataset" not in file.read(1024):
                return []
            if size_of(path) > limits.MAX_DOCUMENT_BYTES:
                raise too_large(path, limits.MAX_DOCUMENT_BYTES)
            file.seek(0)
            elements = ElementTree.parse(file).iter()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the name.") from None
    except (ElementTree.ParseError, LookupError, ValueError) as error:
        raise damaged(path, str(error)) from None
    return [
        (
            (element.text or "").strip(),
            any(key.lower() == "relativetovrt" and flag != "0" for key, flag in element.items()),
        )
        for element in elements
        if element.tag.lower() in _VRT_SOURCE_TAGS
    ]


def stored_parts(path: Path, dataset: DatasetReader) -> tuple[Window, ...]:
    """Windows around the blocks of a sparse GeoTIFF or the sources of a VRT, else the whole."""
    whole = Window(0, 0, dataset.width, dataset.height)
    can_tell = dataset.driver == "VRT" or (dataset.driver == "GTiff" and path.is_file())
    if dataset.width * dataset.height < _VAST_CELLS or not can_tell:
        return (whole,)
    try:
        parts = _vrt_parts(path, whole) if dataset.driver == "VRT" else _tiff_parts(path, dataset)
        inside = tuple(part.intersection(whole) for part in parts if intersect(part, whole))
    except (struct.error, ValueError, KeyError, OverflowError) as error:
        raise damaged(path, "its list of blocks cannot be read") from error
    # A file that stores nothing still has a place, and gives a result with no trees.
    return inside or (Window(0, 0, 1, 1),)


def _vrt_parts(path: Path, whole: Window) -> list[Window]:
    with open_binary(path) as file:
        root = ElementTree.parse(file).getroot()
    sources = [element for element in root.iter() if element.tag.endswith("Source")]
    places = [place for source in sources if (place := source.find("DstRect")) is not None]
    if "subClass" in root.attrib or len(places) < len(sources) or root.findall("*/SourceFilename"):
        return [whole]
    names = ("xOff", "yOff", "xSize", "ySize")
    boxes = sorted({tuple(float(place.attrib[name]) for name in names) for place in places})
    return [Window(*box).round_offsets().round_lengths() for box in boxes]


def _tiff_parts(path: Path, dataset: DatasetReader) -> list[Window]:
    rows, cols = dataset.block_shapes[0]
    shape = -(-dataset.height // rows), -(-dataset.width // cols)
    stored = np.asarray(block_sizes(path).reshape(-1, *shape).any(axis=0))
    while len(parts := _rectangles(stored, rows, cols)) > _MOST_PARTS:
        for axis in (0, 1):
            stored = np.logical_or.reduceat(stored, np.arange(0, stored.shape[axis], 2), axis)
        rows, cols = 2 * rows, 2 * cols
    return parts


def _rectangles(stored: np.ndarray, rows: int, cols: int) -> list[Window]:
    """Each run of stored blocks, as tall as the rows that repeat."""
    changes = np.flatnonzero((stored[1:] != stored[:-1]).any(axis=1)) + 1
    tops = [0, *changes.tolist(), len(stored)]
    return [
        Window(left * cols, top * rows, (right - left) * cols, (bottom - top) * rows)
        for top, bottom in pairwise(tops)
        for left, right in _runs(stored[top])
    ]


def _runs(flags: np.ndarray) -> list[list[int]]:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


def block_sizes(path: Path) -> np.ndarray:
    """From the first directory. GDAL gives them one at a time, and there may be millions."""
    data = np.memmap(path, np.uint8, "r").data
    order = "<" if data[0] == ord("I") else ">"
    is_big = struct.unpack_from(order + "H", data, 2) == (43,)
    word, room, tally = ("Q", 8, "Q") if is_big else ("I", 4, "H")
    (start,) = struct.unpack_from(order + word, data, room)
    (count,) = struct.unpack_from(order + tally, data, start)
    for index in range(count):
        entry = start + struct.calcsize(tally) + index * (4 + 2 * room)
        tag, code, length, offset = struct.unpack_from(f"{order}HH{word}{word}", data, entry)
        if tag in (_STRIP_BYTES_TAG, _TILE_BYTES_TAG):
            dtype = np.dtype(order + _INTEGER_TYPES[code])
            is_inline = length * dtype.itemsize <= room
            return np.frombuffer(data, dtype, length, entry + 4 + room if is_inline else offset)
    raise ValueError("no block sizes")
