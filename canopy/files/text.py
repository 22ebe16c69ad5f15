"""Reading text, TOML and JSON files, as editors and spreadsheets save them."""

import json
import math
import re
import tomllib
from pathlib import Path
from typing import Any

import charset_normalizer

from canopy.core.errors import InputError, warn
from canopy.files import limits
from canopy.files.paths import PathLike

# Latin-1 takes the five bytes that Windows-1252 lacks, which other code pages use.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def detect_encoding(data: bytes, path: Path) -> str:
    # The library's test for nonsense takes a column of Açaí or Pinus x hybrida for a wrong
    # decoding. So it may reject no encoding that fits, and ranks them by a few short samples.
    # With ASCII among them, it takes plausible UTF-8 at once, and ranks no others against it.
    match = charset_normalizer.from_bytes(
        data,
        chunk_size=16,
        threshold=math.inf,
        cp_isolation=_ENCODINGS,
        preemptive_behaviour=False,
    ).best()
    if match is None:
        raise not_text(path)
    return match.encoding


def not_text(path: Path) -> InputError:
    return InputError(f"{path} is damaged, or is not a text file. Save it again as UTF-8 text.")


def read_text(path: PathLike) -> str:
    """The file's text with plain newlines, and no byte-order or end-of-file mark."""
    path = Path(path)
    data = _read_bytes(path)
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
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. {_toml_remedy(text, error)}"
        ) from None


def _read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > limits.MAX_TEXT_BYTES:
            raise InputError(
                f"{path} is over the limit of {limits.MAX_TEXT_BYTES >> 20} MB for a text file. "
                "Split it, or convert it to GeoPackage."
            )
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
        record = json.loads(read_text(path))
        is_newer = record["format_version"] > newest
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). {if_damaged}") from error
    if is_newer:
        raise InputError(f"{path} was written by a newer Canopy. {if_newer}")
    return record
