"""`canopy change`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import canopy
from canopy.cli import flags
from canopy.cli.console import print_tables, showing_progress


def change(
    context: Context,
    before: Annotated[
        Path, Argument(help="The earlier folder of `canopy crowns`, or one of `canopy change`.")
    ],
    after: Annotated[Path, Argument(help="The later folder of `canopy crowns`.")],
    out: Annotated[Path, Option("--output", "-o", metavar="DIR", help="The folder to write.")],
    years: Annotated[
        float | None,
        Option(metavar="N", help="Years between the surveys. [default: from the files' dates]"),
    ] = None,
    polygons: flags.Polygons = None,
    gap_height_m: Annotated[
        float | None,
        Option(
            "--gap-height",
            metavar="M",
            help="Canopy under this many metres is a gap. [default: a fifth of the tallest trees]",
        ),
    ] = None,
    tile_size_m: flags.TileSize = None,
    workers: flags.Workers = None,
    scheduler: flags.Scheduler = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Find which trees were lost between two surveys, and how much the rest grew."""
    from canopy.change.folder import STATUS_COLOURS, summary_tables  # Too slow for --help.

    with showing_progress(quiet) as progress:
        record = canopy.map_change(**flags.keywords(context), progress=progress).record
    whole = record["summary"]
    names = [name for name in (*STATUS_COLOURS, "died_standing") if name in whole]
    counts = ", ".join(f"{whole[name]:,} {name.replace('_', ' ')}" for name in names)
    print(f"Wrote the changes on {whole['compared_ha']:,.1f} ha to {out}: {counts}.")
    print(*record["notes"], "", sep="\n")
    print_tables(summary_tables(record))
