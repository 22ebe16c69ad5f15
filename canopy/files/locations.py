"""An input's path and its bytes, wherever it lies: on a disk, in a ZIP or on a web server.

A file inside a ZIP goes by the path `delivery.zip/folder/tile.laz`.
"""

import io
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PosixPath, WindowsPath
from typing import IO, TYPE_CHECKING, Any, BinaryIO, Self

from canopy.core.errors import InputError

if TYPE_CHECKING:
    _LocalPath = Path
else:
    _LocalPath = WindowsPath if os.name == "nt" else PosixPath

PathLike = str | os.PathLike[str]

# An address that was taken for a path has lost one of its slashes.
_ADDRESS = re.compile(r"(\b[a-z][a-z0-9+]+://?)(?:[^/?\s]*@)?([^?#\s]*)(?:[?#][^\s'\"]*)?", re.I)
_SCHEME = re.compile(r"[a-z][a-z0-9+]+:", re.I)

_BUFFER_BYTES = 2**14


class Address(_LocalPath):
    """Prints without its password or query, which may hold a signature. `url` is the whole."""

    url = ""
    remote: Any = None  # The `RemoteFile` that was first found there, which it must remain.

    @classmethod
    def of(cls, url: str) -> Self:
        address = cls(_public(url))
        address.url = url
        return address

    @property
    def is_http(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    def __str__(self) -> str:
        return _public(self.url) or super().__str__()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Address) and (self.url, str(self)) == (other.url, str(other))

    def __hash__(self) -> int:
        return hash(self.url)

    def __reduce__(self) -> Any:
        return Address.of, (self.url or str(self),), {"remote": self.remote}

    def beside(self, name: str) -> "Address":
        """Another file in the same folder, with the same password and query."""
        location, mark, query = self.url.partition("?")
        return Address.of(f"{location.rpartition('/')[0]}/{name}{mark}{query}")

    def absolute(self) -> Self:
        return self

    def resolve(self, strict: bool = False) -> Self:
        return self


def as_path(name: PathLike) -> Path:
    if isinstance(name, Path):
        return name
    return Address.of(os.fspath(name)) if "://" in os.fspath(name) else Path(name)


def local_path(name: PathLike) -> Path:
    """Refuses an address, which as a plain path would show its secrets in every message."""
    path = Path(name)
    at = next((at for at, part in enumerate(path.parts[:-1]) if _SCHEME.fullmatch(part)), None)
    if at is not None and not os.path.lexists(Path(*path.parts[: at + 1])):
        address = Address.of(f"{path.parts[at]}//{'/'.join(path.parts[at + 1 :])}")
        raise InputError(
            f"{address} is a web address, where a local file or folder is needed. Only a survey's "
            "points and rasters are read from servers, so download any other input first."
        )
    return path


def _public(url: str) -> str:
    return without_secrets(url.partition("?")[0])


def without_secrets(text: str) -> str:
    """The text, with the password and the query taken out of each address in it."""
    return _ADDRESS.sub(r"\1\2", text)


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".zip" and path.is_file()


def archive_of(path: Path) -> Path | None:
    """The ZIP that the path leads into, if it does."""
    return None if isinstance(path, Address) else next(filter(is_archive, path.parents), None)


def files_in(archive: Path) -> list[Path]:
    with _opened(archive) as opened:
        return [path for path in _members(opened, archive) if "__MACOSX" not in path.parts]


def is_file(path: Path) -> bool:
    """On a disk or in a ZIP."""
    archive = archive_of(path)
    return path.is_file() if archive is None else path in files_in(archive)


def check_member(path: Path, archive: Path) -> None:
    """Unpack the file in passing, since only its end tells whether its checksum holds."""
    _check_member(path, archive, archive.stat().st_mtime_ns)


@lru_cache(maxsize=4096)
def _check_member(path: Path, archive: Path, _changed_ns: int) -> None:
    with open_member(path, archive) as (member, _):
        while member.read(2**22):
            pass


@contextmanager
def open_member(path: Path, archive: Path) -> Iterator[tuple[IO[bytes], int]]:
    """The file and its size. A seek backwards unpacks it again from the start."""
    with _opened(archive) as opened:
        member = _members(opened, archive).get(path)
        if member is None:
            raise InputError(f"{path} does not exist. Check the name.")
        try:
            file = opened.open(member)
        except RuntimeError as error:
            raise InputError(
                f"{path} has a password, or an unusual kind of compression. Unpack it first."
            ) from error
        with file:
            yield file, member.file_size


def _members(opened: zipfile.ZipFile, archive: Path) -> dict[Path, zipfile.ZipInfo]:
    # Some Windows tools part folders by backslashes.
    names = ((each.filename.replace("\\", "/"), each) for each in opened.infolist())
    return {archive / name.lstrip("/"): each for name, each in names if not name.endswith("/")}


@contextmanager
def _opened(archive: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(archive) as opened:
            yield opened
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise InputError(
            f"{archive} is damaged, or is not a ZIP ({error}). Copy or download it again."
        ) from error
    except PermissionError as error:
        raise InputError(f"{archive} cannot be read. Check its permissions.") from error


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    """A file that can seek. Of one on a server, only the ranges that are read are fetched."""
    if isinstance(path, Address):
        from canopy.files.web import open_address

        yield open_address(path)
    elif archive := archive_of(path):
        with open_member(path, archive) as (member, size):

            def fetch(start: int, stop: int) -> bytes:
                member.seek(start)
                return member.read(stop - start)

            yield open_ranges(fetch, size)
    else:
        with path.open("rb") as file:
            yield file


def size_of(path: Path) -> int:
    with open_binary(path) as file:
        return file.seek(0, io.SEEK_END)


def open_ranges(fetch: Callable[[int, int], bytes], size: int) -> BinaryIO:
    """A file whose bytes come from `fetch(start, stop)`, so that a seek costs nothing."""
    return io.BufferedReader(_Ranges(fetch, size), _BUFFER_BYTES)


class _Ranges(io.RawIOBase):
    def __init__(self, fetch: Callable[[int, int], bytes], size: int) -> None:
        self._fetch, self._size, self._position = fetch, size, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        stop = min(self._position + len(buffer), self._size)
        data = self._fetch(self._position, stop) if stop > self._position else b""
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)
