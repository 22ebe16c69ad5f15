"""From a folder of results to its report, and to any page and crown file of each stand."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from canopy.change.folder import RECORD as CHANGE_RECORD
from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike, file_stem
from canopy.mapping.input_guard import check_overwrite
from canopy.report.change_page import change_page
from canopy.report.estimate_page import RECORD as ESTIMATE_RECORD
from canopy.report.estimate_page import estimate_page
from canopy.report.parts import parts_of, write_part
from canopy.report.tree_page import PageSource, tree_page
from canopy.results.folder import files_of, read_run

# The other kinds of folder, each known by the name of its record, and the page of each.
_PAGES = {ESTIMATE_RECORD: estimate_page, CHANGE_RECORD: change_page}
_SUFFIXES = (".html", ".gpkg")


class Link(NamedTuple):
    """To a part's page and crown file. `address` lacks their suffixes."""

    name: str
    trees: int
    address: str


def write_report(
    folder: PathLike,
    out: PathLike | None = None,
    *,
    by: str | None = None,
    overwrite: bool = False,
) -> Path:
    """Write one HTML file that shows an output folder offline, as `canopy report` does.

    Parameters
    ----------
    folder
        An output folder of `map_trees`, or its `TreeMap`, or one of `estimate` or `map_change`.
    out
        The file to write. By default, `report.html` in the folder. With `by`, it may be a folder.
    by
        A column of the stands, or else of the crowns. Each of its values also gets a page and a
        GeoPackage of crowns, in a folder beside the report, which links to them.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    Path
        The report of the whole folder.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> canopy.write_report(result).name
    'report.html'
    """
    folder = Path(folder)
    path = folder / "report.html" if out is None else Path(out)
    path, home = report_paths(path, by)
    for record, page_of in _PAGES.items():
        if (folder / record).exists():
            if by is not None:
                raise InputError(
                    f"--by divides mapped trees, and {folder} holds {record}. Leave it out: this "
                    "report has a row for each of the polygons that were given with --polygons."
                )
            # If the file is this same page, as `canopy estimate` leaves it, nothing is lost.
            page = page_of(folder)
            check_overwrite([path], [], overwrite or (path.exists() and path.read_bytes() == page))
            return _write(path, page)
    run = read_run(folder)
    inputs = [*files_of(folder, run), folder / "stands.gpkg", folder / "species.gpkg"]
    check_overwrite([path], inputs, overwrite)
    with deferred_warnings() as messages:
        source, links = PageSource.open(folder, run), []
        parts = [] if by is None else parts_of(source, by)
        files = [home / f"{part.stem}{suffix}" for part in parts for suffix in _SUFFIXES]
        check_overwrite(files, inputs, overwrite)
        for part in parts:
            own = write_part(source, part, home / f"{part.stem}.gpkg")
            _write(home / f"{part.stem}.html", tree_page(own, messages))
            address = quote((home / part.stem).relative_to(path.parent).as_posix())
            links.append(Link(part.name, own.layers["crowns"].rows, address))
        page = tree_page(source, messages, links)
    found = {file for suffix in _SUFFIXES for file in home.glob(f"*{suffix}")}
    if files and (others := found - {path, *files}):
        warn(
            f"{home} also holds {min(others).name}, which is no part of this report. Check for "
            "earlier pages before you send the folder."
        )
    return _write(path, page)


def report_paths(out: Path, by: str | None) -> tuple[Path, Path]:
    """The report's file, and the folder for the pages of `by`."""
    if by is not None and (out.is_dir() or not (out.suffix or out.exists())):
        return out / "index.html", out
    if out.suffix.lower() not in (".html", ".htm") or out.is_dir():
        raise InputError(f"{out} is not the name of an .html file. Give -o one that is.")
    return out, out.with_name(f"{out.stem}_by_{file_stem(str(by))}")


def _write(path: Path, page: bytes) -> Path:
    with atomic_write(path) as draft:
        draft.write_bytes(page)
    return path
