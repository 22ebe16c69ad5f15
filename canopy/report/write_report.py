"""From an output folder to its report."""

import base64
import hashlib
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from canopy import __version__
from canopy.coordinates.crs import describe
from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.drawing import pictures, side_view
from canopy.evaluation import accuracy_record
from canopy.evaluation.accuracy_tables import accuracy_tables
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike
from canopy.mapping.input_guard import refuse_to_lose
from canopy.report import sections
from canopy.report.census import take_census
from canopy.report.map_views import Mapper, window_side
from canopy.results.backdrops import open_backdrops
from canopy.results.columns import COLUMNS
from canopy.results.folder import files_of, read_run, trees_file
from canopy.results.reader import Layer, open_layers, result_layers

_SCRIPTS = ("shapes.js", "camera.js", "drawing.js", "map.js")
_MEASUREMENTS = ("tree_id", "x", "y", "height_m", "crown_area_m2")
_MOST_PICTURE_BYTES = 1_000_000


def write_report(folder: PathLike, out: PathLike | None = None, *, overwrite: bool = False) -> Path:
    """Write one HTML file that shows an output folder offline, as `canopy report` does.

    Parameters
    ----------
    folder
        An output folder of `map_trees`, or its `TreeMap`.
    out
        The file to write. By default, `report.html` in the folder.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> canopy.write_report(result).name
    'report.html'
    """
    folder = Path(folder)
    run = read_run(folder)
    path = folder / "report.html" if out is None else Path(out)
    if path.suffix.lower() not in (".html", ".htm") or path.is_dir():
        raise InputError(f"{path} is not the name of an .html file. Give -o one that is.")
    refuse_to_lose([path], files_of(folder, run), overwrite)
    with deferred_warnings() as messages:
        content = _content(folder, run)
        page = _render(warnings=sections.warnings_of(run) + messages, **content)
    with atomic_write(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace", newline="\n")
    return path


def _content(folder: Path, run: dict[str, Any]) -> dict[str, Any]:
    layers, backdrops = _layers(folder, run), open_backdrops(folder, run)
    extent, census = backdrops.extent, take_census(layers["crowns"], window_side(backdrops))
    top_m = pictures.round_top_m(census.heights.quantile_m(0.99) if len(census.heights) else 0)
    below = layers.pop("understorey", None)
    mapper = Mapper(backdrops, layers, top_m)
    views = mapper.views(census)
    species = sections.species_shares(census)
    return {
        "title": folder.resolve().name,
        "inputs": sections.input_names(run, most=1),
        "crs": describe(extent.frame).rpartition(", ")[0],
        "headline": sections.headline(census, below.rows if below else None),
        "census": census,
        "views": views,
        "top_m": top_m,
        "steps": mapper.step_ranges,
        "map_settings": {
            "corner": [extent.bounds.west, extent.bounds.north],
            "metresPerUnit": extent.frame.metres_per_unit,
            "speciesColours": [[one.name, one.colour] for one in species],
            "labels": {name: column.title for name, column in COLUMNS.items()},
            "otherColour": sections.OTHER_COLOUR,
        },
        "species": species,
        "side_view": _picture(folder / side_view.NAME) if below else None,
        "stands": sections.stands_table(layers["stands"]) if "stands" in layers else None,
        "accuracy": _accuracy(folder) if _is_current(folder / "accuracy.json", run) else None,
        "records": sections.record_tables(run),
    }


def _layers(folder: Path, run: dict[str, Any]) -> dict[str, Layer]:
    found = result_layers(folder)
    if not {"x", "y"} <= set(found["crowns"].columns if "crowns" in found else ()):
        raise InputError(
            f"{trees_file(folder)} has lost its layer of crowns, or their x and y. "
            "Run `canopy crowns` again."
        )
    layers = {
        name: found[name] for name in ("crowns", "valley_crowns", "understorey") if name in found
    }
    if (path := folder / "species.gpkg").exists():
        named = open_layers(path).get("crowns")
        if named and _repeats(named, layers["crowns"]):
            layers["crowns"] = named
        else:
            warn(f"{path.name} is not shown: it has other crowns. Predict the species again.")
    if _is_current(path := folder / "stands.gpkg", run):
        found = open_layers(path)
    return layers | ({"stands": found["stands"]} if "stands" in found else {})


def _repeats(copy: Layer, crowns: Layer) -> bool:
    """Whether the copy has the same trees, with the same measurements."""
    if copy.rows != crowns.rows or not set(crowns.columns) <= set(copy.columns):
        return False
    columns = [name for name in _MEASUREMENTS if name in crowns.columns]
    pairs = zip(*(layer.batches(columns, geometry=False) for layer in (copy, crowns)), strict=True)
    return all(
        np.array_equal(ours[name], theirs[name], equal_nan=True)
        for ours, theirs in pairs
        for name in columns
    )


def _is_current(path: Path, run: dict[str, Any]) -> bool:
    """Whether the file exists, and is not one that the run found there."""
    if path.exists() and path.stat().st_mtime_ns == run.get("left_over", {}).get(path.name):
        warn(f"{path.name} is not shown: it was made from earlier results. Make it again.")
        return False
    return path.exists()


def _accuracy(folder: Path) -> dict[str, Any] | None:
    if (scores := accuracy_record.read_accuracy(folder)) is None:
        return None
    return {
        "reference": scores.get("reference"),
        "tables": accuracy_tables(scores),
        "picture": _picture(folder / accuracy_record.MAP_NAME),
    }


def _picture(path: Path) -> str | None:
    fits = path.is_file() and path.stat().st_size <= _MOST_PICTURE_BYTES
    return base64.b64encode(path.read_bytes()).decode() if fits else None


def _render(**content: Any) -> str:
    """The page's policy lets this one script run, and lets nothing be fetched."""
    parts = files(__package__) / "page"
    script = "\n".join(parts.joinpath(name).read_text("utf-8") for name in _SCRIPTS)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return templates.get_template("page.html").render(
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        ramp=pictures.HEIGHT_COLOURS,
        version=__version__,
        **content,
    )
