"""Tables, read as spreadsheets save them and written so that spreadsheets run nothing."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from canopy.core.errors import InputError
from canopy.files import limits
from canopy.files.paths import PathLike
from canopy.files.text import plain_name, read_text

_MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "\u2013", "\u2014"}
)

_SPACED_THOUSANDS = re.compile(r"(?<=\d)[ \u00a0\u202f\u2009'\u2019](?=\d{3}(?!\d))")
# For each decimal mark, the numbers that it can spell. The other mark may group thousands.
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][-+]?\d{1,2})?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")

_DELIMITERS = "\t;,| "
SNIFFED_ROWS = 200
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_GUARDED = re.compile(r"'(?=[=+\-@])")

Row = tuple[int, list[str]]

_X = ("x", "easting", "x_m", "easting_m", "utm_e", "utm_x", "x_coord", "point_x")
_Y = ("y", "northing", "y_m", "northing_m", "utm_n", "utm_y", "y_coord", "point_y")
_LONGITUDE, _LATITUDE = ("longitude", "lon", "long", "lng"), ("latitude", "lat")
_BOX = (
    ("xmin", "minx", "left"),
    ("ymin", "miny", "bottom"),
    ("xmax", "maxx", "right"),
    ("ymax", "maxy", "top"),
)
# Field sheets also head crown radii and counts so, which is why these come last.
_COMPASS_BOX = (("west",), ("south",), ("east",), ("north",))
_COMPASS_XY = (("east", "e"), ("north", "n"))
_WKT = ("wkt", "geometry", "geom")
_WGS84 = "EPSG:4326"


def is_number(cell: str) -> bool:
    return bool(_possible_marks(_tidied(cell)))


def evident_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, if some cells can have only that one and none only the other."""
    evident = {marks for cell in cells if len(marks := _possible_marks(_tidied(cell))) == 1}
    return evident.pop() if len(evident) == 1 else None


def parse_numbers(
    cells: Sequence[str], usual_mark: str | None, place: Callable[[int], str] = str
) -> np.ndarray:
    """Float64, with NaN for missing. `usual_mark` settles 1,234 if the column itself does not.

    `place` says where the cell at a position lies, for an error.
    """
    mark = evident_mark(cells[:1000]) or evident_mark(cells) or usual_mark
    numbers = np.full(len(cells), np.nan)
    for position, cell in enumerate(cells):
        if cell.lower() in _MISSING:
            continue
        text = _tidied(cell)
        marks = _possible_marks(text)
        if not marks:
            raise InputError(
                f"{place(position)}: '{cell[:40]}' is not a number. "
                "Correct it or leave the cell empty."
            )
        if len(marks) == 2 and mark is None and ("," in text or "." in text):
            raise InputError(
                f"{place(position)}: '{cell[:40]}' could be a decimal or a count of thousands. "
                "Save the table with commas between columns and points in numbers."
            )
        used = marks if len(marks) == 1 else mark or "."
        numbers[position] = float(text.replace("," if used == "." else ".", "").replace(",", "."))
    return numbers


def _tidied(cell: str) -> str:
    return _SPACED_THOUSANDS.sub("", cell).replace("\u2212", "-").lstrip("'")


def _possible_marks(text: str) -> str:
    return "".join(mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(text))


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Each row that holds something, with its line number."""
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for raw in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in raw]
        if any(cells) and not cells[0].lower().startswith("sep="):
            yield reader.line_num, cells


def find_delimiter(candidates: str, count_rows: Callable[[str], int], least_share: float) -> str:
    """The first candidate that gives at least this share of the best one's count of sound rows."""
    counts = {delimiter: count_rows(delimiter) for delimiter in candidates}
    return next(each for each in candidates if counts[each] >= least_share * max(counts.values()))


def read_table(path: PathLike) -> pd.DataFrame:
    """Columns that are plainly numbers become numbers. The rest stay text, None where empty."""
    path = Path(path)
    if path.suffix.lower() in WORKBOOK_SUFFIXES:
        raise InputError(f"{path} is a workbook. Save its sheet as CSV UTF-8, and give that file.")
    text = read_text(path)
    try:
        delimiter = find_delimiter(_DELIMITERS, partial(_rows_of_usual_width, text), 0.6)
        names, rows = _header_and_body(list(_checked_rows(text, delimiter)), path)
    except csv.Error as error:
        raise InputError(f"{path} is not a valid table ({error}). Save it again as CSV.") from None
    sample = (cell for _, cells in rows[:1000] for cell in cells)
    mark = evident_mark(sample) or ("." if delimiter == "," else None)
    columns = {name: [cells[index] for _, cells in rows] for index, name in enumerate(names)}
    table = pd.DataFrame({name: _typed(cells, mark) for name, cells in columns.items()})
    table.attrs["decimal_mark"] = mark
    return table


def find_column(names: Iterable[str], aliases: Sequence[str]) -> str | None:
    """The column with the earliest alias, whatever its case, spacing or unit in brackets."""
    names = list(names)
    for spelling in (plain_name, lambda name: plain_name(re.sub(r"[(\[]\s*m\s*[)\]]", "", name))):
        plain = {spelling(str(name)): name for name in reversed(names)}
        if found := [plain[plain_name(alias)] for alias in aliases if plain_name(alias) in plain]:
            return found[0]
    return None


def number_column(table: pd.DataFrame, aliases: Sequence[str], path: PathLike) -> np.ndarray:
    """The column with one of these names as float64, NaN where empty."""
    name = find_column(table.columns, aliases)
    if name is None:
        raise InputError(
            f"{path} has no column named {' or '.join(aliases[:4])}, only "
            f"{', '.join(map(str, table.columns[:12]))}. Name the right one {aliases[0]}."
        )
    if pd.api.types.is_numeric_dtype(table[name]):
        return table[name].to_numpy(np.float64, na_value=np.nan, copy=True)
    cells = ["" if pd.isna(cell) else str(cell).strip() for cell in table[name]]
    mark = table.attrs.get("decimal_mark", ".")
    return parse_numbers(cells, mark, lambda row: f"{path}, column {name}, data row {row + 1}")


def append_csv(path: Path, table: pd.DataFrame) -> None:
    """A new file gets the header, and the byte-order mark by which Excel knows UTF-8."""
    if isinstance(table, GeoDataFrame):
        table = pd.DataFrame(table.drop(columns=table.active_geometry_name))
    safe = table.copy()
    for name in table.columns:
        if not pd.api.types.is_numeric_dtype(table[name]):
            safe[name] = table[name].map(_as_text)
    safe = safe.rename(columns=_as_text)
    is_new = not path.exists()
    with path.open("a", encoding="utf-8-sig", newline="") as file:
        safe.to_csv(file, index=False, header=is_new, lineterminator="\r\n")


def _as_text(cell: object) -> object:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _rows_of_usual_width(text: str, delimiter: str) -> int:
    rows = islice(split_rows(text[:100_000], delimiter), SNIFFED_ROWS)
    return max(Counter(len(cells) for _, cells in rows if len(cells) > 1).values(), default=0)


def _checked_rows(text: str, delimiter: str) -> Iterator[Row]:
    for line, cells in split_rows(text, delimiter):
        if any(cell.count("\n") > 3 for cell in cells):
            raise csv.Error(f"a quote before line {line} is never closed")
        yield line, cells


def _header_and_body(rows: list[Row], path: Path) -> tuple[list[str], list[Row]]:
    if not rows:
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    start = _header_position(rows)
    line, header = rows[start]
    if len(header) > limits.MAX_TABLE_COLUMNS:
        raise InputError(
            f"{path} has {len(header):,} columns, over the limit of "
            f"{limits.MAX_TABLE_COLUMNS:,}. Keep only those you need."
        )
    if all(is_number(cell) for cell in header if cell):
        raise InputError(f"{path} has no column names on line {line}. Add a row of them.")
    body = []
    for line, cells in rows[start + 1 :]:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells under {len(header)} column names. "
                "Quote cells that hold the separator, such as numbers with decimal commas."
            )
        if cells != header and not _is_remark(cells, len(header)):
            body.append((line, cells + [""] * (len(header) - len(cells))))
    named = Counter(name.lower() for name in header if name)
    if repeated := [name for name, count in named.items() if count > 1]:
        raise InputError(f"{path} has two columns named {repeated[0]}. Rename or remove one.")
    kept = [i for i, name in enumerate(header) if name or any(cells[i] for _, cells in body)]
    names = [header[index] or f"column_{index + 1}" for index in kept]
    return names, [(line, [cells[index] for index in kept]) for line, cells in body]


def _header_position(rows: list[Row]) -> int:
    """The first row of words that is about as full as the data. Titles above it are shorter."""
    filled = [sum(map(bool, cells)) for _, cells in rows[:SNIFFED_ROWS]]
    usual = max(Counter(filled).items(), key=lambda item: item[::-1])[0]
    full = [position for position, count in enumerate(filled) if count >= usual - (usual > 3)]
    return next((p for p in full[:5] if not any(map(is_number, rows[p][1]))), full[0])


def _is_remark(cells: list[str], width: int) -> bool:
    """A note or a row of totals, as people add under a table."""
    is_note = width > 1 and not any(cells[1:]) and " " in cells[0] and not is_number(cells[0])
    return is_note or cells[0].lower().rstrip(":") in ("total", "totals", "grand total")


def _typed(cells: list[str], mark: str | None) -> np.ndarray:
    # Codes such as 007, or too long for a float, would be spoilt as numbers.
    if not any(re.match(r"0\d|\d{16}", cell) for cell in cells):
        with suppress(InputError):
            numbers = parse_numbers(cells, mark)
            whole = all(cell.lstrip("-").isdecimal() for cell in cells)
            return numbers.astype(np.int64) if whole else numbers
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return np.array([cell.lower() == "true" for cell in cells])
    # NA is left alone here: in a column of text it may be a species or a region.
    texts = [cell[1:] if _GUARDED.match(cell) else cell or None for cell in cells]
    return np.array(texts, object)


def read_shapes(path: Path) -> GeoDataFrame:
    """Boxes, WKT, projected points or longitudes and latitudes, by the names of the columns."""
    table = read_table(path)

    def has(*wanted: Sequence[str]) -> bool:
        return all(find_column(table.columns, aliases) for aliases in wanted)

    def numbers(*wanted: Sequence[str]) -> list[np.ndarray]:
        return [number_column(table, aliases, path) for aliases in wanted]

    crs = None
    if has(*_BOX):
        shapes = shapely.box(*numbers(*_BOX))
    elif name := find_column(table.columns, _WKT):
        texts = table.pop(name).to_numpy(object, na_value=None)
        try:
            shapes = shapely.from_wkt(texts, on_invalid="fix")
        except TypeError:
            raise InputError(f"{path}: column {name} is not WKT. Rename or correct it.") from None
    elif has(_X, _Y):
        shapes = shapely.points(*numbers(_X, _Y))
    elif has(_LONGITUDE, _LATITUDE):
        shapes, crs = shapely.points(*numbers(_LONGITUDE, _LATITUDE)), _WGS84
    elif has(*_COMPASS_BOX):
        shapes = shapely.box(*numbers(*_COMPASS_BOX))
    else:
        shapes = shapely.points(*numbers(_X + _COMPASS_XY[0], _Y + _COMPASS_XY[1]))
    return GeoDataFrame(table, geometry=np.asarray(shapes, object), crs=crs)
