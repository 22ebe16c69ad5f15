"""Point clouds as text (XYZ, CSV, TXT), read a block of lines at a time."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np

from canopy.coordinates import known_unit_m, local_wkt
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds
from canopy.files.locations import open_binary
from canopy.files.text import detect_encoding, not_text, plain_name
from canopy.io.points.point_source import PointBatch, PointReader, returns_of
from canopy.tables import (
    SNIFFED_ROWS,
    evident_mark,
    find_delimiter,
    is_number,
    parse_numbers,
    split_rows,
)

# A comma may be a decimal mark, so it comes last.
_DELIMITERS = "\t;| ,"
_COMMENT_MARKS = "#/%"
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_ALIASES = {
    "x": ("x", "easting", "east", "xcoord", "pointx", "longitude", "lon", "long"),
    "y": ("y", "northing", "north", "ycoord", "pointy", "latitude", "lat"),
    "z": ("z", "elevation", "elev", "zcoord", "pointz", "altitude", "alt", "height"),
    "classification": ("classification", "class"),
    "returnnumber": ("returnnumber", "returnnum", "return"),
    "numberofreturns": ("numberofreturns", "numreturns", "returns"),
}
_NAME_AND_UNIT = re.compile(r"(.+?)\s*[(\[_]\s*([^()\[\]_]+?)\s*[)\]]?")

BLOCK_CHARACTERS = 2**23
_SNIFFED_BYTES = 2**16
_NODATA = -9999


@dataclass(frozen=True)
class TextLayout:
    """`columns` gives the position of each column of numbers, by the name of its field."""

    delimiter: str
    decimal_mark: str
    skipped_lines: int
    width: int
    columns: dict[str, int]
    units_m: dict[str, float]


def cells_of(line: str, delimiter: str) -> list[str]:
    """A line at a time, so that an unclosed quote cannot swallow the points after it."""
    return next((cells for _, cells in split_rows(line, delimiter)), [])


def find_layout(lines: Sequence[str], path: Path) -> TextLayout:
    """Columns go by their names, or else the first three that hold numbers are x, y and z."""
    _refuse_other_formats(lines, path)
    delimiter = find_delimiter(_DELIMITERS, partial(_count_sound_rows, lines), 0.9)
    rows = [cells_of(line, delimiter) for line in lines]
    header = next((index for index, row in enumerate(rows) if _names_axes(row)), None)
    start = 0 if header is None else header + 1
    start = next((i for i in range(start, len(rows)) if _is_point(rows[i])), len(rows))
    data = [row for row in rows[start:] if _is_point(row)]
    units_m: dict[str, float] = {}
    if header is None:
        _refuse_unknown_names(rows[:start], data, path)
        columns = _columns_by_position(data, path)
        width = Counter(map(len, data)).most_common(1)[0][0]
    else:
        names = _without_comment_mark(rows[header])
        columns, units_m = _columns_by_name(names, data, path)
        start, width = header + 1, len(names)
    cells = [row[columns[axis]] for row in data for axis in "xyz" if columns[axis] < len(row)]
    # Nobody rounds a cloud to whole metres, so in 1,234 the comma is a decimal mark.
    mark = evident_mark(cells) or ("," if any("," in cell for cell in cells) else ".")
    return TextLayout(delimiter, mark, start, width, columns, units_m)


def _refuse_other_formats(lines: Sequence[str], path: Path) -> None:
    first = next((line.strip().lower() for line in lines if line.strip()), "")
    if first.startswith("ncols"):
        raise InputError(f"{path} is an ASCII grid, not a point cloud. Give it with --chm.")
    if first.startswith(("<!doctype", "<html", "<?xml")):
        raise InputError(f"{path} is a web page, not a point cloud. Download it again.")


def _count_sound_rows(lines: Sequence[str], delimiter: str) -> int:
    rows = (cells_of(line, delimiter) for line in lines)
    return sum(_is_point(row) or _names_axes(row) for row in rows)


def _is_point(row: list[str]) -> bool:
    return sum(map(is_number, row)) >= 3 and not is_comment(row)


def is_comment(row: list[str]) -> bool:
    return row[0].startswith(tuple(_COMMENT_MARKS)) and not _SPREADSHEET_ERROR.fullmatch(row[0])


def _without_comment_mark(names: list[str]) -> list[str]:
    """Such as `# x y z`, or CloudCompare's `//X,Y,Z`."""
    if not names or not is_comment(names):
        return names
    first = names[0].lstrip(_COMMENT_MARKS + " ")
    return [first, *names[1:]] if first else names[1:]


def _name_and_unit(title: str) -> tuple[str, float | None]:
    match = _NAME_AND_UNIT.fullmatch(title)
    unit_m = known_unit_m(match[2]) if match else None
    return plain_name(match[1] if match and unit_m else title), unit_m


def _names_axes(row: list[str]) -> bool:
    names = {_name_and_unit(title)[0] for title in row}
    return all(names.intersection(_ALIASES[axis]) for axis in "xyz") and not _is_point(row)


def _numeric_columns(data: list[list[str]]) -> list[int]:
    numbers = Counter(i for row in data for i, cell in enumerate(row) if is_number(cell))
    return sorted(index for index, count in numbers.items() if 2 * count > len(data))


def _columns_by_name(
    titles: list[str], data: list[list[str]], path: Path
) -> tuple[dict[str, int], dict[str, float]]:
    names, units_m = zip(*map(_name_and_unit, titles), strict=True)
    numeric, columns = _numeric_columns(data), {}
    for field, aliases in _ALIASES.items():
        name = next((alias for alias in aliases if alias in names), "")
        if name and names.count(name) > 1:
            raise InputError(f"{path} has two columns named {name}. Rename or remove one.")
        if name and (field in "xyz" or names.index(name) in numeric):
            columns[field] = names.index(name)
    for index in numeric:
        if index < len(titles) and index not in columns.values() and names[index]:
            columns.setdefault(titles[index], index)
    return columns, {axis: unit for axis in "xyz" if (unit := units_m[columns[axis]])}


def _refuse_unknown_names(above: list[list[str]], data: list[list[str]], path: Path) -> None:
    if not data:
        raise InputError(
            f"{path} has no rows of three numbers, so it is not a point cloud. "
            "Give x, y and z on each line."
        )
    for row in above:
        if sum(map(bool, row)) >= sum(map(bool, data[0])) and not is_comment(row):
            raise InputError(
                f"{path} has the columns {', '.join(row[:12])}. "
                "Name those of the coordinates x, y and z."
            )


def _columns_by_position(data: list[list[str]], path: Path) -> dict[str, int]:
    numeric = _numeric_columns(data)
    remedy = "Add a first line of column names, such as x,y,z,classification."
    if len(numeric) < 3 or (len(numeric) > 3 and _is_numbering(data, numeric[0])):
        raise InputError(f"{path} has no column names, and does not start with x, y, z. {remedy}")
    if len(numeric) > 3:
        warn(f"{path} has no column names, so its first three are taken as x, y and z. {remedy}")
    others = {f"column_{index + 1}": index for index in numeric[3:]}
    return dict(zip("xyz", numeric, strict=False)) | others


def _is_numbering(data: list[list[str]], column: int) -> bool:
    """Whole numbers in first place are IDs, or coordinates cut in two at decimal commas."""
    return all(row[column].lstrip("-").isdecimal() for row in data if column < len(row))


@dataclass(frozen=True, kw_only=True, eq=False)
class TextReader(PointReader):
    """`point_count` is estimated from the size of the file."""

    encoding: str
    layout: TextLayout

    def batches(self, extent: Bounds | None = None, threaded: bool = True) -> Iterator[PointBatch]:
        with _opened(self.path, self.encoding) as file:
            for _ in range(self.layout.skipped_lines):
                file.readline()
            first_line = self.layout.skipped_lines + 1
            while block := _next_block(file, BLOCK_CHARACTERS, self.path):
                columns = self._plain_rows(block) or self._any_rows(block, first_line)
                first_line += block.count("\n")
                table = np.rec.fromarrays(list(columns.values()), [(n, "f8") for n in columns])
                if len(whole := self._complete(table)):
                    yield returns_of(whole, self.path)

    def _plain_rows(self, block: str) -> dict[str, np.ndarray] | None:
        """The quick way, or None unless each line is full and each number plain."""
        layout = self.layout
        if layout.decimal_mark == ",":
            if layout.delimiter == "," or "." in block:
                return None
            block = block.replace(",", ".")
        if block.isspace():
            return None
        numeric = layout.columns.values()
        kinds = [(str(i), "f8" if i in numeric else "U1") for i in range(layout.width)]
        delimiter = layout.delimiter.strip(" ") or None
        try:
            table = np.loadtxt(block.split("\n"), kinds, None, delimiter, ndmin=1, quotechar='"')
        except ValueError:
            return None
        # An unclosed quote swallows the lines after it.
        if '"' in block and len(table) != block.rstrip().count("\n") + 1:
            return None
        return {name: table[str(index)] for name, index in layout.columns.items()}

    def _any_rows(self, block: str, first_line: int) -> dict[str, np.ndarray]:
        rows = {
            number: cells
            for number, line in enumerate(block.split("\n"), first_line)
            if (cells := self._cells_of_point(line, number))
        }
        columns = {}
        for name, index in self.layout.columns.items():
            cells = [row[index] for row in rows.values()]
            if name not in ("x", "y", "z"):
                cells = [cell if is_number(cell) else "" for cell in cells]
            columns[name] = parse_numbers(
                cells, self.layout.decimal_mark, lambda row: f"{self.path}, line {list(rows)[row]}"
            )
        return columns

    def _cells_of_point(self, line: str, number: int) -> list[str] | None:
        """None for a blank line, a comment, a count, a note, totals or repeated column names."""
        cells, width = cells_of(line, self.layout.delimiter), self.layout.width
        is_count = number == self.layout.skipped_lines + 1 and line.strip().isdecimal()
        if is_count or not any(map(is_number, cells)):
            return None
        if is_comment(cells) or cells[0].lower().startswith("total"):
            return None
        least = width if self.layout.delimiter == " " else max(self.layout.columns.values()) + 1
        if len(cells) < least or any(cells[width:]):
            raise InputError(
                f"{self.path}, line {number}, has {len(cells)} values in place of {width}. "
                "The file may be cut short, or have decimal commas between commas: export it again."
            )
        return cells

    def _complete(self, table: np.ndarray) -> np.ndarray:
        whole = ~np.isnan(table["x"] + table["y"] + table["z"]) & (table["z"] != _NODATA)
        if whole.all():
            return table
        warn(
            f"{self.path} has rows with a missing coordinate, which are left out. Check its export."
        )
        return table[whole]


def open_text(path: Path) -> TextReader:
    with open_binary(path) as raw:
        file_bytes = raw.seek(0, io.SEEK_END)
        raw.seek(0)
        start = raw.read(_SNIFFED_BYTES)
    while len(start) < file_bytes and not start[-1:].isascii():
        start = start[:-4]  # The sample must not end inside a character.
    # Only column names can hold accents, so a wrong guess of the code page does no harm.
    encoding = detect_encoding(start, path)
    with _opened(path, encoding) as file:
        head = _next_block(file, _SNIFFED_BYTES, path)
        layout = find_layout(head.split("\n")[:SNIFFED_ROWS], path)
    lines_a_byte = max(head.count("\n"), 1) / len(head.encode(encoding, "replace"))
    across_m = layout.units_m.get("x", 1.0)
    return TextReader(
        path=path,
        format_name="text",
        point_count=max(round(file_bytes * lines_a_byte) - layout.skipped_lines, 0),
        crs=None if across_m == 1 else local_wkt(across_m),
        metres_per_z_unit=layout.units_m.get("z"),
        encoding=encoding,
        layout=layout,
    )


@contextmanager
def _opened(path: Path, encoding: str) -> Iterator[TextIO]:
    try:
        with open_binary(path) as raw, io.TextIOWrapper(raw, encoding, "replace") as file:
            yield file
    except (csv.Error, UnicodeError) as error:
        raise not_text(path) from error


def _next_block(file: TextIO, characters: int, path: Path) -> str:
    """Whole lines. A file with no line ends is refused, not held in memory."""
    block = file.read(characters) + file.readline(_SNIFFED_BYTES)
    if "\x00" in block or (not block.endswith("\n") and file.read(1)):
        raise not_text(path)
    return block.lstrip("\ufeff").rstrip("\x1a")
