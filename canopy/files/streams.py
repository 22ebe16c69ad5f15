"""The bytes of an input, wherever it lies: on a disk, in a ZIP or on a web server."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from canopy.files.addresses import Address
from canopy.files.archives import archive_of, open_member

_BUFFER_BYTES = 2**14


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
