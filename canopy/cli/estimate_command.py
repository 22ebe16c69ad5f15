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
    stems: Annotated[
        Path | None,
        Option(metavar="FILE", help="Stems with plot and dbh_cm, which give the usual targets."),
    ] = None,
    polygons: Annotated[
        Path | None,
        Option(metavar="FILE", help="The stands or plots to estimate. [default: the survey alone]"),
    ] = None,
    model: Annotated[
        Path | None,
        Option(metavar="FILE", help="The model.json of an earlier estimate, in place of --plots."),
    ] = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Calibrate basal area, stems, volume or any other stand figure against field plots."""
    from canopy.report.estimate_page import estimate_tables, read_record

    with showing_progress(quiet) as progress:
        canopy.estimate(**keywords(context), progress=progress)
    print_tables(estimate_tables(read_record(out))[::-1])
    print(f"\nWrote {out}. Open {out / 'report.html'} in a browser.")
