"""The command that prepares images: `canopy correct`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from canopy.cli import flags
from canopy.cli.console import print_tables, showing_progress
from canopy.cli.flags import keywords
from canopy.evaluation.accuracy_tables import Table


def correct(
    context: Context,
    images: Annotated[
        list[str],
        Argument(metavar="IMAGE...", help="One file a flight line: files, folders or globs."),
    ],
    out: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    azimuth_deg: Annotated[
        float | None,
        Option(
            "--azimuth",
            metavar="DEGREES",
            help="Flight direction, clockwise from grid north. [default: along each strip]",
        ),
    ] = None,
    nadir: Annotated[
        str | None,
        Option(metavar="X,Y", help="A map point under the aircraft. [default: mid-swath]"),
    ] = None,
    degree: Annotated[
        int | None,
        Option(metavar="N", help="2 for a quadratic, 3 for a cubic. [default: the likelier]"),
    ] = None,
    normalize: Annotated[bool, Option(help="Bring all lines to one level at nadir.")] = True,
    crowns: flags.Crowns = None,
    bands: flags.Bands = None,
    crs: flags.Crs = None,
    pixel_size_m: flags.PixelSize = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Correct flight lines for view angle, and level them with each other.

    Without --crowns, the crowns are found by valley following.
    """
    given = keywords(context)
    from canopy.correction.correct_images import PLOT_NAME, correct_images

    with showing_progress(quiet) as progress:
        written = correct_images(**given, progress=progress)
    header = ["Image", "Azimuth", "Swath (m)", "Crowns", "Degree"]
    rows = [
        [i.path.name, f"{i.azimuth_deg:.1f}", f"{i.swath_m:.0f}", f"{i.crowns:,}", str(i.degree)]
        for i in written
    ]
    print_tables([Table(f"Wrote to {out}, with the curves in {PLOT_NAME}.", header, rows)])
