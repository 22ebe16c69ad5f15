"""`canopy estimate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import canopy
from canopy.cli import flags
from canopy.cli.console import print_tables, showing_progress
from canopy.cli.flags import keywords


def estimate(
    context: Context,
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder written by `canopy crowns`.")],
    out: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    plots: flags.Plots = None,
    target: Annotated[
        list[str] | None,
        Option(metavar="COLUMN,...", help="The columns of the plots to estimate. May repeat."),
    ] = None,
    radius_m: flags.Radius = None,
    stems: flags.Stems = None,
    polygons: flags.Polygons = None,
    model: flags.Model = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Calibrate basal area, stems, volume or any other stand figure against field plots.

    Name the figures with --target, or give --stems with the columns plot and dbh_cm. --model takes
    the place of both, and of --plots.
    """
    from canopy.report.estimate_page import estimate_tables, read_record

    with showing_progress(quiet) as progress:
        canopy.estimate(**keywords(context), progress=progress)
    print_tables(estimate_tables(read_record(out))[::-1])
    print(f"\nWrote {out}. Open {out / 'report.html'} in a browser.")
