"""What calls of pyogrio need: a path that it takes literally, and errors that name the file."""

import glob
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import pyogrio
from pyogrio.util import vsi_path


def ogr_path(path: Path) -> Path:
    """The path to give pyogrio or GeoPandas for a local file, which need not exist yet.

    pyogrio parses each path as a URL, and would write `/maps/new!/a.gpkg` to `/a.gpkg`. Such a
    file is reached through a link with a plain name.
    """
    path = path.absolute()
    if _is_taken_literally(path):
        return path
    links = Path(tempfile.mkdtemp(dir=_folder_of_links().name))
    if _is_taken_literally(linked := links / "folder" / path.name):
        linked.parent.symlink_to(path.parent, target_is_directory=True)
        return linked
    for part in {
        path,
        *path.parent.glob(f"{glob.escape(path.stem)}.*"),
    }:  # A Shapefile has several.
        (links / f"file{part.name.removeprefix(path.stem)}").symlink_to(part)
    return links / f"file{path.suffix}"


def _is_taken_literally(path: Path) -> bool:
    return vsi_path(str(path)).endswith(str(path))  # A ZIP rightly gains a prefix.


@cache
def _folder_of_links() -> tempfile.TemporaryDirectory[str]:
    """It is removed when the process ends."""
    return tempfile.TemporaryDirectory(prefix="canopy-")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turns GDAL's failures into one that names the file."""
    try:
        yield
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        cause = str(error).rpartition("failed: ")[2].strip()
        raise OSError(f"{path.name} could not be written ({cause}). Is the disk full?") from error
