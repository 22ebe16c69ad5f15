"""The everyday jobs on point clouds: `canopy ground`, `clip` and `metrics`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import canopy
from canopy.cli import flags
from canopy.cli.console import showing_progress
from canopy.cli.flags import keywords

_Survey = Annotated[
    list[str], Argument(metavar="POINTS...", help="Point clouds: files, folders or quoted globs.")
]
_Folder = Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")]
_Normalize = Annotated[bool, Option("--normalize", help=flags.NORMALIZE_HELP)]


def ground(
    context: Context,
    points: _Survey,
    out: Annotated[
        Path,
        Option("--output", "-o", metavar="PATH", help="The folder to write, or one LAZ or LAS."),
    ],
    normalize: _Normalize = False,
    ground: flags.Ground = None,
    config: flags.Config = None,
    settings: flags.Changes = None,
    crs: flags.Crs = None,
    z_unit: flags.ZUnit = None,
    tile_size_m: flags.TileSize = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Classify the ground: the same points in the same order, with class 2 for ground.

    --normalize keeps the old z in the field `elevation`.
    """
    with showing_progress(quiet) as progress:
        counts = canopy.write_ground(**keywords(context), progress=progress)
    print(f"{counts.ground:,} of {counts.points:,} points are ground. Wrote {out}.")


def clip(
    context: Context,
    points: _Survey,
    plots: Annotated[Path, Option(metavar="FILE", help=flags.PLOTS_HELP)],
    out: _Folder,
    radius_m: flags.Radius = None,
    normalize: _Normalize = False,
    ground: flags.Ground = None,
    config: flags.Config = None,
    settings: flags.Changes = None,
    crs: flags.Crs = None,
    z_unit: flags.ZUnit = None,
    tile_size_m: flags.TileSize = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Write the points of each plot to a LAZ file under the plot's name."""
    with showing_progress(quiet) as progress:
        files = canopy.clip_plots(**keywords(context), progress=progress)
    print(f"Wrote {len(files):,} plot{'s' * (len(files) != 1)} to {out}.")


def metrics(
    context: Context,
    points: _Survey,
    out: _Folder,
    cell_size_m: flags.CellSize = None,
    plots: flags.Plots = None,
    radius_m: flags.Radius = None,
    ground: flags.Ground = None,
    config: flags.Config = None,
    settings: flags.Changes = None,
    crs: flags.Crs = None,
    z_unit: flags.ZUnit = None,
    tile_size_m: flags.TileSize = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Write lidR's standard metrics and the pulse density, on a grid or for plots.

    With --plots, a grid is made only if you give --cell-size too.
    """
    with showing_progress(quiet) as progress:
        paths = canopy.map_metrics(**keywords(context), progress=progress)
    print(f"Wrote {', '.join(map(str, paths))}.")
