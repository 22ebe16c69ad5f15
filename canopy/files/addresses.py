"""Web addresses, in a form that can travel wherever the path of an input does."""

import os
import re
from pathlib import Path, PosixPath, WindowsPath
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    _LocalPath = Path
else:
    _LocalPath = WindowsPath if os.name == "nt" else PosixPath

_ADDRESS = re.compile(r"(\b[a-z][a-z0-9+]+://)(?:[^/?\s]*@)?([^?#\s]*)(?:[?#][^\s'\"]*)?", re.I)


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


def as_path(name: str | os.PathLike[str]) -> Path:
    if isinstance(name, Path):
        return name
    return Address.of(os.fspath(name)) if "://" in os.fspath(name) else Path(name)


def _public(url: str) -> str:
    return without_secrets(url.partition("?")[0])


def without_secrets(text: str) -> str:
    """The text, with the password and the query taken out of each address in it."""
    return _ADDRESS.sub(r"\1\2", text)
