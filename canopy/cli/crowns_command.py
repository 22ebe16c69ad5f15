"""`canopy crowns` and `canopy refresh`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option

import canopy
from canopy.cli import flags
from canopy.cli.console import offering_resume, showing_progress
from canopy.cli.flags import keywords
from canopy.results.folder import trees_file

_GROUND_SOURCES = {
    "filter": "found by Canopy's filter",
    "dem": "taken from the given DEM",
    "existing": "taken from the file's ground class",
    "normalized": "at zero, since the heights are already normalised",
}


def _file(text: str) -> Any:
    return Option(metavar="FILE", help=text)


@flags.with_inputs
def crowns(
    context: Context,
    out: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder for results.")],
    points: flags.Points = None,
    model: flags.Model = None,
    fast: Annotated[
        bool, Option("--fast", help="Less network time, for very large surveys. Less accurate.")
    ] = False,
    as_published: Annotated[
        bool, Option("--as-published", help="The method as in its paper: no network, no additions.")
    ] = False,
    min_height_m: flags.MinHeight = None,
    crown_sizes: Annotated[
        Path | None, _file("A table of height_m and crown_diameter_m, for the crown-size model.")
    ] = None,
    training: Annotated[
        Path | None, _file("Polygons of trees and other cover, to train the image's tree mask.")
    ] = None,
    treetops: Annotated[Path | None, _file("Points to grow one crown each from.")] = None,
    outlines: Annotated[Path | None, _file("Crowns to measure, in place of finding any.")] = None,
    mask: Annotated[Path | None, _file("Polygons or a raster of where trees may be.")] = None,
    exclude: Annotated[Path | None, _file("Polygons or a raster of where no tree is.")] = None,
    area: flags.Area = None,
    bounds: Annotated[
        str | None,
        Option(metavar="W,S,E,N", help="Keep to the trees in this rectangle, in map coordinates."),
    ] = None,
    formats: Annotated[
        list[str] | None,
        Option("--format", metavar="NAME", help="Also parquet, shp, geojson or csv. May repeat."),
    ] = None,
    tiled: Annotated[
        bool, Option("--tiled", help="For large surveys: GeoParquet and GeoTIFFs, a file a tile.")
    ] = False,
    write_points: Annotated[
        bool, Option("--write-points", help="Also a LAZ with tree_id and height_above_ground.")
    ] = False,
    write_steps: Annotated[
        bool, Option("--write-steps", help="Also the method's intermediate grids, in DIR/steps.")
    ] = False,
    understorey: Annotated[
        bool, Option("--understorey", help="Also the trees below and between the crowns.")
    ] = False,
    metrics: Annotated[
        bool, Option("--metrics", help="Also each tree's stem diameter, biomass and crown base.")
    ] = False,
    health: Annotated[
        bool, Option("--health", help="Also how likely each tree is to be dead, from the image.")
    ] = False,
    spectra: Annotated[
        bool, Option("--spectra", help="Also each crown's mean in every band of the image.")
    ] = False,
    tile_size_m: flags.TileSize = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    resume: Annotated[bool, Option("--resume", help="Finish a run that was stopped.")] = False,
    skip_bad: Annotated[
        bool, Option("--skip-bad", help="Go on past a bad file, and report the gap.")
    ] = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Map every tree's top, height and outline from lidar, imagery or both."""
    given = keywords(context)
    with offering_resume(Path(out)), showing_progress(quiet) as progress:
        result = canopy.map_trees(**given, progress=progress)
    _print_summary(result, Path(out))


def refresh(
    context: Context,
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder written by `canopy crowns`.")],
    workers: flags.Workers = None,
    quiet: flags.Quiet = False,
) -> None:
    """Measure the crowns again in place, after you have edited them."""
    with showing_progress(quiet) as progress:
        result = canopy.refresh(**keywords(context), progress=progress)
    print(f"Refreshed {len(result):,} crown{'s' * (len(result) != 1)} in {trees_file(folder)}.")


def _print_summary(result: "canopy.TreeMap", out: Path) -> None:
    from canopy.lidar.noise_filter import describe_left_out  # Too slow for --help.
    from canopy.results.folder import describe_quality

    chosen = result.run["chosen"]
    name, count = chosen["method"]["name"], len(result) - result.run.get("no_tree_count", 0)
    source = "in the given outlines," if name == "outlines" else f"by the method '{name}'"
    print(f"{count:,} tree{'s' * (count != 1)} {source} on {chosen['resolution_m']:.3g} m cells.")
    if count < len(result):
        print(f"{len(result) - count:,} more rows have no tree under them, and have no_tree set.")
    if (working_m := chosen.get("working_cell_m", 0)) > 1.001 * chosen["resolution_m"]:
        print(f"It searched blocks of {working_m:.3g} m, which --set method.pixel_m changes.")
    if "mask" in chosen:
        print(f"Its mask of where trees may be: {chosen['mask']}.")
    if "understorey_count" in result.run:
        print(f"The understorey has {result.run['understorey_count']:,} more.")
    if "lidar" in chosen:
        print(f"The ground was {_GROUND_SOURCES[chosen['lidar']['ground']]}.")
        if left_out := describe_left_out(result.run["counts"], chosen["resolution_m"]):
            print(f"Left out, though not classified: {left_out}.")
    if (bands := chosen.get("bands")) and bands["assumed"]:
        print(f"The image's bands were assumed to be {bands['names']}. If not, give --bands.")
    if (shift := chosen.get("shift")) and shift["applied"]:
        print(
            f"The image was moved {shift['east_m']:.2f} m east and {shift['north_m']:.2f} m north "
            "to fit the heights."
        )
    for gap in result.run["gaps"]:
        print(f"A file was skipped, so the map has a gap: {gap['fault']}")
    print(f"Open {trees_file(out)} in QGIS, or see {out / 'quicklook.png'}.")
    if quality := result.run.get("quality"):  # A finished run of an earlier release has none.
        if quality["verdict"] != "good" and quality["areas_to_check"]:
            areas = (",".join(f"{edge:.0f}" for edge in box) for box in quality["areas_to_check"])
            print(f"Check these areas first (west, south, east, north): {'; '.join(areas)}.")
        print(describe_quality(quality))
