"""Files on a web server, read by ranges through fsspec.

fsspec trusts each answer to be the range that it asked for, of the file that it first saw. Here
each answer is checked for both, and a server that is busy is asked again.
"""

import os
import shutil
import tempfile
import time
import uuid
import weakref
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache, partial
from http import HTTPStatus
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO
from urllib.parse import quote

import aiohttp
from fsspec.caching import BlockCache
from fsspec.implementations.http import HTTPFileSystem

from canopy.core.errors import InputError
from canopy.files.locations import Address, open_ranges, without_secrets
from canopy.files.paths import SIDECAR_SUFFIXES

_TIMEOUT_S = 60
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.3, 60
_ATTEMPTS, _ATTEMPTS_WHEN_BUSY = 3, 10
_START_BYTES = 2**14
_BLOCK_BYTES, _BLOCKS_A_FILE, _CACHED_FILES = 2**17, 64, 16
_SIDECARS = (*SIDECAR_SUFFIXES, ".aux.xml", ".msk")


class NotServedError(InputError):
    """The server has no such file, or will not give it."""


class _WholeFileSentError(Exception):
    """The server answered a request for a range with the whole file."""


@dataclass(frozen=True)
class RemoteFile:
    """A file as it was when a run first saw it. `version` is empty if the server tells none."""

    url: str = field(repr=False)
    size: int = field(compare=False)
    version: str
    # Nothing that was cached for an earlier run is taken for this file's.
    cache_key: uuid.UUID = field(default_factory=uuid.uuid4)


def remote_file(address: Address) -> RemoteFile:
    """The server is asked once. The answer then travels with the address, to workers too."""
    if address.remote is None:
        headers = _request(address.url, "cat_file", None, start=0, end=1)[1]
        file = RemoteFile(address.url, _size(headers), _version(headers))
        if file.size < 0:
            size = _download(file).path.stat().st_size
            file = replace(file, size=size)
        address.remote = file
    return address.remote


def open_address(address: Address) -> BinaryIO:
    file = remote_file(address)
    return open_ranges(_RangeReader(file), file.size)


def checksum_of_start(address: Address) -> int:
    with open_address(address) as file:
        return zlib.crc32(file.read(_START_BYTES))


class RasterOpener:
    """Opens a raster and its sidecars for rasterio.

    An error cannot pass through GDAL, which would call the file corrupt, so it waits in `fault`.
    """

    def __init__(self, address: Address) -> None:
        self.address = address
        self.fault: InputError | None = None

    def __call__(self, path: str, mode: str = "rb") -> BinaryIO:
        name, file = PurePosixPath(path).name, None
        try:
            if name == self.address.name:
                file = remote_file(self.address)
            elif name.endswith(_SIDECARS):
                file = _sidecar(remote_file(self.address), name)
        except InputError as error:
            self.fault = error
        if file is None:
            raise FileNotFoundError(path)
        return open_ranges(partial(self._read, _cached_blocks(file)), file.size)

    def _read(self, blocks: BlockCache, start: int, stop: int) -> bytes:
        try:
            return b"" if self.fault else blocks._fetch(start, stop)
        except InputError as error:
            self.fault = error
            return b""


@lru_cache(maxsize=4096)
def _sidecar(raster: RemoteFile, name: str) -> RemoteFile | None:
    try:
        return remote_file(Address.of(raster.url).beside(name))
    except NotServedError:
        return None


@lru_cache(maxsize=_CACHED_FILES)
def _cached_blocks(file: RemoteFile) -> BlockCache:
    """Each tile of a run opens a raster again, and reads its header and a margin again."""
    return BlockCache(_BLOCK_BYTES, _RangeReader(file), file.size, _BLOCKS_A_FILE)


class _Download:
    """A file that is removed with its last reader. A `TemporaryDirectory` would warn then."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="canopy-"), "file")
        weakref.finalize(self, shutil.rmtree, self.path.parent, ignore_errors=True)


@dataclass
class _RangeReader:
    """Reads from the server, or from a download once the server has ignored a range."""

    file: RemoteFile
    download: _Download | None = None

    def __call__(self, start: int, stop: int) -> bytes:
        parts, stop = [], min(stop, self.file.size)
        while start < stop and self.download is None:  # A server may cap the size of a range.
            data, _ = _request(self.file.url, "cat_file", self.file, start=start, end=stop)
            if data:
                parts.append(data[: stop - start])
                start += len(data)
            else:
                self.download = _download(self.file)
        if start < stop and self.download is not None:
            with self.download.path.open("rb") as copy:
                copy.seek(start)
                parts.append(copy.read(stop - start))
        return b"".join(parts)


@lru_cache(maxsize=2)
def _download(file: RemoteFile) -> _Download:
    download = _Download()
    _request(file.url, "get_file", file, lpath=str(download.path))
    return download


def _request(
    url: str, method: str, known: RemoteFile | None, **arguments: Any
) -> tuple[bytes | None, Mapping[str, str]]:
    """What a method of fsspec gives, and the answer's headers. No data if a range was ignored."""
    answers: list[Mapping[str, str]] = []

    async def check(response: aiohttp.ClientResponse) -> None:
        answers.append(response.headers)
        try:
            _check_answer(response, known, arguments.get("start"))
        except Exception:
            response.close()
            raise

    call: Callable[..., bytes | None] = getattr(_filesystem(os.getpid()), method)
    quoted = quote(url, safe="%/:=&?~#+!$,;'@()*[]")
    attempt = 0
    while True:
        attempt += 1
        try:
            return call(quoted, raise_for_status=check, **arguments), answers[-1]
        except _WholeFileSentError:
            return None, answers[-1]
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            time.sleep(_pause_before_retry_s(error, attempt, url))


def _check_answer(
    response: aiohttp.ClientResponse, known: RemoteFile | None, start: int | None
) -> None:
    response.raise_for_status()
    size, version = _size(response.headers), _version(response.headers)
    if known is not None:
        is_resized = size != known.size and min(size, known.size) >= 0
        if is_resized or (version and known.version and version != known.version):
            raise InputError(
                f"{Address.of(known.url)} changed on its server while it was being read. "
                "Run again with --overwrite once it has stopped changing, or download it."
            )
    if start is not None:
        if response.status != HTTPStatus.PARTIAL_CONTENT:
            raise _WholeFileSentError
        if not response.headers.get("Content-Range", "").startswith(f"bytes {start}-"):
            raise ValueError("the server sent another range than was asked for")


def _pause_before_retry_s(error: Exception, attempt: int, url: str) -> float:
    """Raises the error for the user if asking again will not help."""
    kind, cause, attempts = InputError, without_secrets(str(error)) or "no answer", _ATTEMPTS
    pause_s = _FIRST_PAUSE_S * 2 ** (attempt - 1)
    if isinstance(error, aiohttp.ClientResponseError) and error.status >= 400:
        cause = f"the server answered {error.status}, {error.message}"
        asked_s = error.headers.get("Retry-After", "") if error.headers else ""
        pause_s = int(asked_s) if asked_s.isdecimal() else pause_s
        if error.status == HTTPStatus.TOO_MANY_REQUESTS or (asked_s and error.status >= 500):
            attempts = _ATTEMPTS_WHEN_BUSY
        elif error.status < 500:
            kind, attempts = NotServedError, 1
    if attempt >= attempts:
        raise kind(
            f"{Address.of(url)} cannot be read: {cause}. Check the address, the connection, and "
            "that any signature has not expired."
        ) from None  # The library's error holds the password and the signature.
    return min(pause_s, _LONGEST_PAUSE_S)


def _size(headers: Mapping[str, str]) -> int:
    """Of the whole file, or -1 if the server does not say."""
    size = headers.get("Content-Range", headers.get("Content-Length", "")).rpartition("/")[2]
    return int(size) if size.isdecimal() and "Content-Encoding" not in headers else -1


def _version(headers: Mapping[str, str]) -> str:
    return headers.get("ETag") or headers.get("Last-Modified", "")


@cache
def _filesystem(process_id: int) -> HTTPFileSystem:
    """One for each process, since its connections do not survive a fork."""
    timeout = aiohttp.ClientTimeout(sock_connect=_TIMEOUT_S, sock_read=_TIMEOUT_S)
    # `encoded` keeps a signature as it is spelt, and `trust_env` honours the user's proxy.
    return HTTPFileSystem(
        encoded=True,
        headers={"Accept-Encoding": "identity"},
        client_kwargs={"timeout": timeout, "trust_env": True},
    )
