"""`canopy info`, and its result in words."""

import textwrap
from collections.abc import Iterator, Mapping
from json import dumps
from typing import Annotated, Any

from typer import Argument, Context, Option

import canopy
from canopy.cli import flags
from canopy.cli.console import showing_progress
from canopy.cli.flags import keywords
from canopy.core.errors import InputError

Facts = Mapping[str, Any]

_WIDTH = 100
_MOST_FILES = 12
_MOST_BANDS = 12
_TITLES = {"points": "Point clouds", "chm": "Canopy height models", "image": "Images"}
_TITLES |= {"dsm": "Surface models", "dem": "Terrain models"}
_INPUTS = {"points": "the points", "chm": "the CHM", "image": "the image"}
_INPUTS |= {"dsm": "the DSM", "dem": "the DEM"}
_GROUNDS = {
    "filter": "find the ground with its own filter",
    "dem": "take the ground from the DEM",
    "existing": "take the ground from the ground class",
    "normalized": "take the heights as already normalised",
}
# ASPRS LAS 1.4, table 17.
_CLASSES = {
    **{"0": "never classified", "1": "unclassified", "2": "ground", "3": "low vegetation"},
    **{"4": "medium vegetation", "5": "high vegetation", "6": "building", "7": "low noise"},
    **{"9": "water", "10": "rail", "11": "road", "13": "wire guard", "14": "wire"},
    **{"15": "tower", "16": "wire connector", "17": "bridge", "18": "high noise"},
}


def info_text(described: Facts) -> str:
    sections = []
    for kind, title in _TITLES.items():
        if files := [file for file in described["files"] if file["kind"] == kind]:
            layer = described["survey"].get(kind)
            rows = [*_file_rows(files), *(_layer_rows(layer) if layer else ())]
            sections.append(_section(title, rows))
    findings = [(each["grade"], _finding(each)) for each in described["findings"]]
    sections.append(_section("Findings", findings or [("none", "")]))
    steps = _plan(described["plan"]) if described["plan"] else ["stop at the first error above"]
    sections.append("\n".join(["canopy crowns would", *(f"  {step}" for step in steps)]))
    return "\n\n".join(sections)


def _section(title: str, rows: list[tuple[str, str]]) -> str:
    lines = [title]
    for label, text in rows:
        wrapped = textwrap.wrap(text, _WIDTH - 11, break_long_words=False, break_on_hyphens=False)
        lines.append(f"  {label:9}" + ("\n" + " " * 11).join(wrapped))
    return "\n".join(line.rstrip() for line in lines)


def _file_rows(files: list[Facts]) -> Iterator[tuple[str, str]]:
    for number, file in enumerate(files[:_MOST_FILES]):
        if file["kind"] == "points":
            size = _counted(file["point_count"], "point")
        else:
            size = (
                f"{file['columns']:,} by {file['rows']:,}, {_counted(file['band_count'], 'band')}"
            )
        yield "" if number else "Files", f"{file['path']} ({file['format']}; {size})"
    if len(files) > _MOST_FILES:
        yield "", f"and {len(files) - _MOST_FILES:,} more, which --json lists"


def _layer_rows(layer: Facts) -> Iterator[tuple[str, str]]:
    yield "CRS", layer["crs"]
    if layer["extent"]:
        west, south, east, north = layer["extent"]
        size = f"{east - west:,.0f} by {north - south:,.0f} {layer['unit']}"
        yield "Extent", f"x {west:.1f} to {east:.1f}, y {south:.1f} to {north:.1f} ({size})"
    if layer["file_count"] > 1:
        yield "Overlap", _area(layer["overlap_m2"]) if layer["overlap_m2"] else "none"
    if z_range_m := layer.get("z_range_m") or layer.get("sampled_z_range_m"):
        sampled = " in a sample of cells" * ("sampled_z_range_m" in layer)
        yield "Heights", "{:.1f} to {:.1f} m".format(*z_range_m) + sampled
    if "pixel_m" in layer:
        yield "Pixels", f"{layer['pixel_m']:.3g} m"
    if "bands" in layer:
        more = len(layer["bands"]) - _MOST_BANDS
        names = ", ".join(map(_band, layer["bands"][:_MOST_BANDS]))
        yield "Bands", f"{names} and {more} more" if more > 0 else names
    if layer.get("point_count"):
        yield from _point_rows(layer)


def _point_rows(layer: Facts) -> Iterator[tuple[str, str]]:
    total = layer["point_count"]
    yield "Points", f"{total:,}" + f" on {_area(layer['area_m2'])}" * bool(layer["area_m2"])
    if layer["points_per_m2"]:
        pulses = f" and {layer['pulses_per_m2']:.3g} pulses" if "pulses_per_m2" in layer else ""
        yield "Density", f"{layer['points_per_m2']:.3g} points{pulses} a square metre"
    if "returns" in layer:
        yield "Returns", ", ".join(f"{n}: {c / total:.1%}" for n, c in layer["returns"].items())
        for number, (code, count) in enumerate(layer["classes"].items()):
            name = f"{code} {_CLASSES.get(code, '')}".strip()
            yield "" if number else "Classes", f"{name}: {count:,} ({count / total:.1%})"


def _band(band: Facts) -> str:
    first, *others = band["from"]
    source = f"{first} to {others[-1]}" if others else first
    centre = f", {band['wavelength_nm']:.0f} nm" if band["wavelength_nm"] else ""
    return f"{band['name']} ({source}{centre})"


def _finding(finding: Facts) -> str:
    others = len(finding["files"]) - 1
    return finding["message"] + f" The same goes for {others:,} more." * (others > 0)


def _plan(plan: Facts) -> Iterator[str]:
    if plan["ground"]:
        yield _GROUNDS[plan["ground"]]
    if plan["left_out"]:
        yield f"leave out {plan['left_out']}"
    inputs = " and ".join(_INPUTS[kind] for kind in plan["uses"])
    cells = f" on {plan['resolution_m']:.3g} m cells" if plan["resolution_m"] else ""
    yield f"map {inputs} by the method '{plan['method']}'{cells}"
    yield f"place its results in {plan['crs']}"


def _area(area_m2: float) -> str:
    return f"{area_m2 / 1e4:,.2f} ha" if area_m2 >= 1000 else f"{area_m2:.3g} square metres"


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


@flags.with_inputs
def info(
    context: Context,
    inputs: Annotated[
        list[str] | None,
        Argument(
            metavar="[INPUT]...",
            help="Point clouds, CHMs and images: files, folders or quoted globs.",
        ),
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Trust the headers, and do not read every point and pixel.")
    ] = False,
    json: flags.Json = False,
    quiet: flags.Quiet = False,
) -> None:
    """Say what is in the inputs, what would go wrong, and what crowns would do.

    Exits with 2 if a finding would stop a run.
    """
    given = keywords(context)
    with showing_progress(quiet) as progress:
        described = canopy.describe_inputs(**given, progress=progress)
    errors = [each["message"] for each in described["findings"] if each["grade"] == "error"]
    if json:
        print(dumps(described, indent=2, allow_nan=False))
    else:
        print(info_text(described))
    if errors:
        raise InputError(errors[0])
