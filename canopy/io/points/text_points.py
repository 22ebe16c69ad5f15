"""Point clouds as text (XYZ, CSV, TXT), read a block of lines at a time."""

import csv
import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np

from canopy.coordinates.wkt import local_wkt
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds
from canopy.files.streams import open_binary
from canopy.files.text import detect_encoding, not_text
from canopy.io.points.point_reader import PointReader, Returns, returns_of
from canopy.tables.cloud_layout import TextLayout, cells_of, find_layout, is_comment
from canopy.tables.delimited import SNIFFED_ROWS
from canopy.tables.numbers import NotANumberError, is_number, parse_numbers

BLOCK_CHARACTERS = 2**23
_SNIFFED_BYTES = 2**16
_NODATA = -9999


@dataclass(frozen=True, kw_only=True, eq=False)
class TextReader(PointReader):
    """`point_count` is estimated from the size of the file."""

    encoding: str
    layout: TextLayout

    def batches(self, extent: Bounds | None = None, threaded: bool = True) -> Iterator[Returns]:
        with _opened(self.path, self.encoding) as file:
            for _ in range(self.layout.skipped_lines):
                file.readline()
            first_line = self.layout.skipped_lines + 1
            while block := _next_block(file, BLOCK_CHARACTERS, self.path):
                table = self._plain_rows(block)
                if table is None:
                    table = self._any_rows(block, first_line)
                first_line += block.count("\n")
                if len(table := self._complete(table)):
                    yield returns_of(table, self.path)

    def _plain_rows(self, block: str) -> np.ndarray | None:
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
        return _table({name: table[str(index)] for name, index in layout.columns.items()})

    def _any_rows(self, block: str, first_line: int) -> np.ndarray:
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
            try:
                columns[name] = parse_numbers(cells, self.layout.decimal_mark)
            except NotANumberError as error:
                number, cell = list(rows)[error.position], cells[error.position][:40]
                raise InputError(f"{self.path}, line {number}: '{cell}' {error}.") from None
        return _table(columns)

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


def _table(columns: dict[str, np.ndarray]) -> np.ndarray:
    table = np.empty(len(columns["x"]), [(name, "f8") for name in columns])
    for name, values in columns.items():
        table[name] = values
    return table
