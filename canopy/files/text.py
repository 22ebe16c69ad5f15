"""Reading text, TOML and JSON files, as editors and spreadsheets save them."""

import json
import math
import re
import tomllib
from collections.abc import Callable, ValuesView
from pathlib import Path
from typing import Any

import charset_normalizer

from canopy.core.errors import InputError, warn
from canopy.files import limits
from canopy.files.locations import PathLike, local_path

# Latin-1 takes the five bytes that Windows-1252 lacks, which other code pages use.
_ENCODINGS = ["ascii", "utf_8", "cp1252", "latin_1"]
# Any bytes can pass for these, but their digits and line ends all hold a zero byte.
_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# tomllib's time and memory grow with the square of a dotted name's length.
_NAME_PART = r"""\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_NAME = re.compile(f"(?:{_NAME_PART}){{{limits.MAX_DEPTH}}}")


def detect_encoding(data: bytes, path: Path) -> str:
    # The library's test for nonsense takes a column of Açaí or Pinus x hybrida for a wrong
    # decoding. So it may reject no encoding that fits, and ranks them by a few short samples.
    # With ASCII among them, it takes plausible UTF-8 at once, and ranks no others against it.
    match = charset_normalizer.from_bytes(
        data,
        chunk_size=16,
        threshold=math.inf,
        cp_isolation=_ENCODINGS + _WIDE_ENCODINGS * (0 in data),
        preemptive_behaviour=False,
    ).best()
    if match is None:
        raise not_text(path)
    return match.encoding


def not_text(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or is not a text file. Save it again as UTF-8 text.")


def read_text(path: PathLike, max_bytes: int | None = None) -> str:
    """The file's text with plain newlines, and no byte-order or end-of-file mark."""
    path = local_path(path)
    data = _read_bytes(path, max_bytes or limits.MAX_TEXT_BYTES)
    encoding = detect_encoding(data, path)
    text = data.decode(encoding).lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise not_text(path)
    if not encoding.startswith(("ascii", "utf")):
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. If accents look wrong, "
            "save it as UTF-8."
        )
    return re.sub(r"\r+\n|\r", "\n", text)


def read_toml(path: PathLike) -> dict[str, Any]:
    text = read_text(path, limits.MAX_SETTINGS_BYTES)
    try:
        return parse_toml(text, path)
    except ValueError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. {_toml_remedy(text, error)}"
        ) from None


def parse_toml(text: str, source: PathLike) -> dict[str, Any]:
    """Raises ValueError if it is not TOML."""
    if _LONG_NAME.search(text):
        raise too_deep(source)
    return parse_nested(tomllib.loads, text, source)


def read_json(path: Path) -> Any:
    """Raises ValueError if it is not JSON."""
    return parse_nested(json.loads, read_text(path, limits.MAX_DOCUMENT_BYTES), path)


def parse_nested(parse: Callable[[str], Any], text: str, source: PathLike) -> Any:
    """What the parser gives, unless that is too deep for code that walks it by recursion."""
    try:
        level = [document := parse(text)]
    except RecursionError:
        raise too_deep(source) from None
    for _ in range(limits.MAX_DEPTH + 1):
        inner = (each.values() if isinstance(each, dict) else each for each in level)
        level = [each for held in inner if isinstance(held, list | ValuesView) for each in held]
    if level:
        raise too_deep(source)
    return document


def too_deep(source: PathLike) -> InputError:
    return InputError(
        f"{source} is nested deeper than the limit of {limits.MAX_DEPTH} levels. "
        "Check that it is the right file, and what wrote it."
    )


def too_large(path: Path, max_bytes: int) -> InputError:
    return InputError(
        f"{path} is over the limit of {max_bytes / 2**20:g} MiB for this kind of file. Check that "
        "it is the right one. If so, split it, or convert a table to GeoPackage."
    )


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if path.stat().st_size > max_bytes:
            raise too_large(path, max_bytes)
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the name and the current folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the name.") from None


def _toml_remedy(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        return 'Replace the curly quotes with straight ones (").'
    if re.search("[\u00a0\u202f\u200b]", line):
        return "Replace the non-breaking or invisible space with a plain one."
    if "\\" in line:
        return "Put Windows paths in single quotes, or write them with forward slashes."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write decimals with a point, as in 2.5."
    return 'Write each setting as name = 2.5, name = true or name = "text".'


def plain_name(name: str) -> str:
    """What `ReturnNumber`, `return_number` and `Return number` have in common."""
    return "".join(filter(str.isalnum, name.lower()))


def read_versioned(
    path: Path, newest: int, *, if_damaged: str, if_newer: str = "Upgrade Canopy to open it."
) -> dict[str, Any]:
    """The record, or an error that ends in the remedy for its fault."""
    try:
        record = read_json(path)
        is_newer = record["format_version"] > newest
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). {if_damaged}") from error
    if is_newer:
        raise InputError(f"{path} was written by a newer Canopy. {if_newer}")
    return record
