"""`canopy correct`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import canopy
from canopy.cli import flags
from canopy.cli.console import print_tables, showing_progress
from canopy.cli.flags import keywords
from canopy.evaluation.accuracy_tables import Table
from canopy.files.paths import CURVES_PICTURE


def correct(
    context: Context,
    images: Annotated[
        list[str],
        Argument(metavar="IMAGE...", help="One file a flight line: files, folders or globs."),
    ],
    out: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    mosaic: Annotated[
        Path | None,
        Option(metavar="FILE", help="Also write one GeoTIFF, each pixel from the nearest nadir."),
    ] = None,
    form: Annotated[
        str | None,
        Option(metavar="NAME", help="gain, or additive for Leckie's. [default: from the data]"),
    ] = None,
    signature: flags.CrownSignature = None,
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
    normalize: Annotated[bool, Option(help=flags.NORMALIZE_HELP)] = True,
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
    with showing_progress(quiet) as progress:
        written = canopy.correct_images(**given, progress=progress)
    header = ["Image", "Azimuth", "Swath (m)", "Crowns", "Degree", "Form"]
    header += ["Sidelap differed by", "Now by"]
    rows = [
        [i.path.name, f"{i.azimuth_deg:.1f}", f"{i.swath_m:.0f}", f"{i.crowns:,}", str(i.degree)]
        + [i.form]
        + ["" if share is None else f"{share:.1%}" for share in (i.sidelap_before, i.sidelap_after)]
        for i in written
    ]
    print_tables([Table(f"Wrote to {out}, with the curves in {CURVES_PICTURE}.", header, rows)])
    if mosaic:
        print(f"\nWrote {mosaic}.")
