"""Flags that several commands share, and how what was typed becomes keywords."""

from collections.abc import Callable, Iterable
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

from canopy.core.errors import InputError
from canopy.core.options import merged, nested
from canopy.files.limits import MAX_DEPTH
from canopy.files.locations import local_path
from canopy.files.text import parse_toml, too_deep
from canopy.mapping.presets import METHODS

_NUMBER_LISTS = {"bounds": "WEST,SOUTH,EAST,NORTH", "nadir": "X,Y"}
_MAY_BE_NAMED = ("dbh", "biomass")
_FOR_PRINTING = ("quiet", "json", "as_json")


def _flag(name: str, metavar: str, text: str) -> object:
    return Option(name, metavar=metavar, help=text, show_default=False)


# Some commands require these flags or add a --no- form, and declare them with the same help.
IMAGE_HELP = "An image file, folder or quoted glob. May repeat."
CROWNS_HELP = "The crowns whose spectra are used: a vector file, table or output folder."
PLOTS_HELP = "Plots: a table or layer of centres, or polygons. The column `plot` names them."
NORMALIZE_HELP = "Normalise: points to heights above the ground, flight lines to one brightness."

Images = Annotated[list[str] | None, _flag("--image", "PATH", IMAGE_HELP)]
Crowns = Annotated[Path | None, _flag("--crowns", "PATH", CROWNS_HELP)]
Chms = Annotated[
    list[str] | None,
    _flag("--chm", "PATH", "A canopy height model: a file, folder or quoted glob. May repeat."),
]
Dsms = Annotated[
    list[str] | None,
    _flag("--dsm", "PATH", "A surface model, with --dem: a file, folder or glob. May repeat."),
]
Dems = Annotated[
    list[str] | None,
    Option(
        "--dem",
        "--dtm",
        metavar="PATH",
        help="The terrain under the points or the DSM: a file, folder or glob. May repeat.",
    ),
]
DemZUnit = Annotated[
    str | None,
    _flag("--dem-z-unit", "UNIT", "The unit of the DEM's elevations. [default: from the file]"),
]
ToCrs = Annotated[
    str | None,
    _flag("--to-crs", "CRS", "Reproject, and map in this CRS. [default: the inputs', or UTM]"),
]
Bands = Annotated[
    str | None,
    _flag(
        "--bands",
        "NAMES",
        "The image's bands, as nir,red,green or red=58,nir=90, counted from 1. "
        "[default: from the file]",
    ),
]
Crs = Annotated[
    str | None,
    _flag("--crs", "CRS", "The inputs' true CRS, such as EPSG:32611. [default: from the files]"),
]
ZUnit = Annotated[
    str | None,
    _flag("--z-unit", "UNIT", "Heights' unit: m, dm, cm, mm, ft, us-ft. [default: from the CRS]"),
]
PixelSize = Annotated[
    float | None,
    _flag("--pixel-size", "M", "Metres a pixel, for a raster with no georeference."),
]
Config = Annotated[Path | None, _flag("--config", "FILE", "A TOML file of settings.")]
Changes = Annotated[
    list[str] | None,
    _flag("--set", "NAME=VALUE", "Any one setting, such as method.alpha=0.1. May repeat."),
]
CrownSignature = Annotated[
    str | None,
    _flag(
        "--signature",
        "NAME",
        "The pixels that stand for a crown: mean, lit or, for species, centre. "
        "[default: lit for `correct` and leckie, else to suit the bands]",
    ),
]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Show no progress.")]
Points = Annotated[
    list[str] | None,
    Argument(metavar="POINTS", help="Point clouds: files, folders or quoted globs."),
]
MethodName = Annotated[
    str | None,
    _flag("--method", "NAME", f"One of {', '.join(METHODS)}. [default: auto, to suit the inputs]"),
]
Model = Annotated[
    Path | None,
    _flag(
        "--model",
        "FILE",
        "A model fitted earlier: a detector from `canopy train`, or for `estimate` its model.json. "
        "[default: the shipped detector]",
    ),
]
Preset = Annotated[
    str | None,
    _flag("--preset", "NAME", "savanna, conifer, broadleaf or regeneration. [default: none]"),
]
Resolution = Annotated[
    float | None,
    _flag("--resolution", "M", "Cell size in metres. [default: to suit the density or pixels]"),
]
MinHeight = Annotated[
    float | None,
    _flag("--min-height", "M", "Anything lower, in metres, is not a tree. [default: 2]"),
]
Ground = Annotated[
    str | None,
    _flag(
        "--ground",
        "SOURCE",
        "auto, filter, existing (the ground class) or normalized (heights above ground). "
        "[default: auto; filter for `canopy ground`]",
    ),
]
Scheduler = Annotated[
    str | None,
    _flag("--scheduler", "ADDRESS", "A Dask scheduler, as tcp://HOST:8786. [default: none]"),
]
TileSize = Annotated[
    float | None,
    _flag("--tile-size", "M", "Side of a processing tile in metres. [default: up to 1024]"),
]
Plots = Annotated[Path | None, _flag("--plots", "FILE", PLOTS_HELP)]
Radius = Annotated[
    float | None,
    _flag("--radius", "M", "The plots' radius in metres. [default: their column radius_m]"),
]
Polygons = Annotated[
    Path | None,
    _flag("--polygons", "FILE", "Your own stands or plots, which each get a row of figures."),
]
Stems = Annotated[
    Path | None, _flag("--stems", "FILE", "Stems measured in the field, as a table or a layer.")
]
CellSize = Annotated[
    float | None,
    _flag(
        "--cell-size",
        "M",
        "Side of the grids' cells in metres. [default: 10 for `stands`, 20 for `metrics`]",
    ),
]
Workers = Annotated[int | None, _flag("--workers", "N", "Cores to use. [default: all]")]
Reference = Annotated[
    Path, _flag("--reference", "FILE", "True crowns, boxes, points or stems, on one plot or many.")
]
Area = Annotated[
    Path | None,
    _flag(
        "--area",
        "FILE",
        "Keep to the trees in these polygons. "
        "[default: everywhere; around the reference when scoring]",
    ),
]


_INPUTS = {
    "chm": Chms,
    "dsm": Dsms,
    "dem": Dems,
    "image": Images,
    "method": MethodName,
    "preset": Preset,
    "config": Config,
    "settings": Changes,
    "resolution_m": Resolution,
    "ground": Ground,
    "bands": Bands,
    "crs": Crs,
    "to_crs": ToCrs,
    "z_unit": ZUnit,
    "dem_z_unit": DemZUnit,
    "pixel_size_m": PixelSize,
}


def with_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags that name and describe a survey. `keywords` passes them on."""
    own = signature(command).parameters

    @wraps(command)
    def run(**options: Any) -> None:
        command(**{name: options[name] for name in own})

    kind = Parameter.POSITIONAL_OR_KEYWORD
    shared = [Parameter(name, kind, default=None, annotation=_INPUTS[name]) for name in _INPUTS]
    listed = sorted([*shared, *own.values()], key=lambda each: each.default is not each.empty)
    run.__signature__ = Signature(listed)  # type: ignore[attr-defined]
    return run


def keywords(context: Context) -> dict[str, Any]:
    """What was typed, for the command's function, whose keywords have the same names."""
    typed = {k: list(v) if isinstance(v, tuple) else v for k, v in context.params.items()}
    given: dict[str, Any] = {
        k: v for k, v in typed.items() if v not in (None, []) and k not in _FOR_PRINTING
    }
    for value in given.values():
        if isinstance(value, Path):
            local_path(value)
    if "settings" in given:
        given["settings"] = parse_changes(given["settings"])
    for name in given.keys() & {*_NUMBER_LISTS, *_MAY_BE_NAMED}:
        try:
            given[name] = [float(part) for part in given[name].replace(",", " ").split()]
        except ValueError:
            if name in _MAY_BE_NAMED:
                continue
            form = _NUMBER_LISTS[name]
            raise InputError(f"--{name} {given[name]} is not numbers. Give {form}.") from None
    return given


def parse_changes(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn assignments such as `method.alpha=0.1` into a nested mapping."""
    changes: dict[str, Any] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment} has no value. Write it as NAME=VALUE.")
        if name.count(".") >= MAX_DEPTH:
            raise too_deep("--set")
        try:
            value = parse_toml(f"value = {text}", "--set")["value"]
        except ValueError:
            value = text.strip()
        changes = merged(changes, nested(name.strip(), value))
    return changes
