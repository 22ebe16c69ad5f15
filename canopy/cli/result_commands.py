"""The commands that build on mapped trees: species, stands, estimate, change and report."""

import json
from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option, Typer

import canopy
from canopy.cli import flags
from canopy.cli.console import print_tables, showing_progress
from canopy.cli.flags import keywords
from canopy.evaluation.accuracy_tables import Table, confusion_table

species = Typer(
    help="Learn species from labelled crowns, and name other crowns.",
    epilog="Example: canopy species train --crowns field.gpkg --label species --image cir.tif "
    "-o model.json",
    rich_markup_mode=None,
)

_Crowns = Annotated[Path, Option(metavar="PATH", help=flags.CROWNS_HELP)]
_Images = Annotated[list[str], Option(metavar="PATH", help=flags.IMAGE_HELP)]

_MOST_PRINTED = 20


@species.command(epilog=species.info.epilog)
def train(
    context: Context,
    crowns: _Crowns,
    label: Annotated[str, Option(metavar="COLUMN", help="The column that names the species.")],
    image: _Images,
    out: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The JSON model to write.")],
    stems: flags.Stems = None,
    chm: flags.Chms = None,
    classifier: Annotated[
        str,
        Option(metavar="NAME", help="ensemble, discriminant, or leckie for maximum likelihood."),
    ] = "ensemble",
    signature: flags.CrownSignature = None,
    subclass: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="For leckie, each crown's subclass. [default: by brightness]"
        ),
    ] = None,
    outlier_level: Annotated[
        float,
        Option(metavar="SHARE", help="For leckie, the tail of a subclass that is unclassified."),
    ] = 0.001,
    min_crowns: Annotated[
        int, Option(metavar="N", help="A species with fewer crowns than this is rare.")
    ] = 1,
    rare: Annotated[
        str, Option(metavar="NAME", help="merge rare species into 'other', or drop them.")
    ] = "merge",
    held_out: Annotated[
        Path | None,
        Option(metavar="FILE", help="Write each crown's held-out prediction to this GeoPackage."),
    ] = None,
    group: Annotated[
        str | None,
        Option(metavar="COLUMN", help="Crowns to hold out together. [default: plots or blocks]"),
    ] = None,
    bands: flags.Bands = None,
    crs: flags.Crs = None,
    as_json: flags.Json = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Fit a species model, and print its cross-validated confusion matrix.

    With --stems, each crown takes the --label of the stem under it.
    """
    validation = canopy.train_species(**keywords(context))
    if as_json:
        print(json.dumps(validation))
    else:
        print_tables([confusion_table(validation)])
        if counts := validation.get("stems"):
            from canopy.species.field_stems import LEFT_OUT

            total, why = sum(counts.values()), [f"{counts[k]:,} {v}" for k, v in LEFT_OUT.items()]
            print(f"\n{counts['used']:,} of {total:,} stems label a crown.", end=" ")
            print(f"{total - counts['used']:,} were left out: {', '.join(why)}.")
        print(f"\nWrote {out}{f' and {held_out}' if held_out else ''}.")


@species.command(
    epilog="Example: canopy species predict model.json --crowns out --image cir.tif -o named.gpkg"
)
def predict(
    context: Context,
    model: Annotated[Path, Argument(help="A model written by `canopy species train`.")],
    crowns: _Crowns,
    image: _Images,
    out: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The GeoPackage to write.")],
    chm: flags.Chms = None,
    min_probability: Annotated[
        float, Option(metavar="P", help="Leave less likely crowns unclassified, from 0 to 1.")
    ] = 0.0,
    bands: flags.Bands = None,
    crs: flags.Crs = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Add the likeliest species to crowns, and the probability of each species."""
    from canopy.species.predict_species import write_species

    counts = write_species(**keywords(context))
    rows = [[name or "(no signature)", f"{count:,}"] for name, count in counts.most_common()]
    print_tables([Table(f"Wrote {counts.total():,} crowns to {out}.", ["Species", "Crowns"], rows)])


def stands(
    context: Context,
    folder: Annotated[Path, Argument(metavar="DIR", help="A folder written by `canopy crowns`.")],
    out: Annotated[
        Path | None,
        Option("--output", "-o", metavar="DIR", help="The folder to write. [default: the same]"),
    ] = None,
    polygons: flags.Polygons = None,
    species: Annotated[
        Path | None,
        Option(metavar="FILE", help="From `canopy species predict`. [default: DIR/species.gpkg]"),
    ] = None,
    cell_size_m: flags.CellSize = None,
    min_area_ha: Annotated[
        float | None,
        Option(
            "--min-area",
            metavar="HA",
            help="The smallest regrouped stand, in hectares. [default: 0.2 to 0.5, by contrast]",
        ),
    ] = None,
    gap_width_m: Annotated[
        float,
        Option("--gap-width", metavar="M", help="The narrowest opening that is a gap, in metres."),
    ] = 5.0,
    dbh: Annotated[
        str | None,
        Option(
            metavar="A,B,C",
            help="Stem diameter in cm as A * height^B * crown_diameter^C, both in metres; "
            "or neon or jucker.",
        ),
    ] = None,
    biomass: Annotated[
        str | None,
        Option(
            metavar="A,B,C[,D]",
            help="Biomass in kg as A * height^B * crown_diameter^C * dbh^D; "
            "or chave, jucker-broadleaf or jucker-conifer.",
        ),
    ] = None,
    allometry: Annotated[
        Path | None,
        Option(metavar="FILE", help="A CSV of these by species: species, dbh_a ... biomass_d."),
    ] = None,
    stems: flags.Stems = None,
    exclude_dead: Annotated[
        bool, Option("--exclude-dead", help="Leave dead trees out of the biomass.")
    ] = False,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Map stem density, closure and gaps, and describe the trees stand by stand.

    Without --polygons, the crowns are regrouped into stands. The diameter's equation is refitted to
    any --stems, which need dbh_cm.
    """
    given = keywords(context)
    from canopy.report.stand_tables import StandTables
    from canopy.stands.map_stands import LAYERS_NAME, map_stands

    with showing_progress(quiet) as progress:
        found = map_stands(**given, progress=progress)
    if stems is not None:
        coefficients = ",".join(f"{value:.4g}" for value in found.attrs["dbh"])
        print(f"{found.attrs['stem_count']:,} stems match a tree, and give --dbh {coefficients}")
    title = f"Wrote {len(found):,} {'stand' if len(found) == 1 else 'stands'} to "
    title += f"{(out or folder) / LAYERS_NAME}."
    title += f" The first {_MOST_PRINTED}:" if len(found) > _MOST_PRINTED else ""
    tables = StandTables(found)
    print_tables([tables.main(title, _MOST_PRINTED)])
    if tables.note:
        print(tables.note)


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
        record = canopy.map_change(**keywords(context), progress=progress).record
    whole = record["summary"]
    names = [name for name in (*STATUS_COLOURS, "died_standing") if name in whole]
    counts = ", ".join(f"{whole[name]:,} {name.replace('_', ' ')}" for name in names)
    print(f"Wrote the changes on {whole['compared_ha']:,.1f} ha to {out}: {counts}.")
    print(*record["notes"], "", sep="\n")
    print_tables(summary_tables(record))


def report(
    folder: Annotated[
        Path, Argument(metavar="DIR", help="A folder of `canopy crowns`, `estimate` or `change`.")
    ],
    out: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The file. [default: DIR/report.html]"),
    ] = None,
    by: Annotated[
        str | None,
        Option(
            metavar="COLUMN",
            help="Also write a page and a crown file for each value of this column of the stands "
            "or the crowns.",
        ),
    ] = None,
    overwrite: flags.Overwrite = False,
) -> None:
    """Write one HTML file, with a map of the trees and their figures, that works offline."""
    path = canopy.write_report(folder, out, by=by, overwrite=overwrite)
    print(f"Wrote {path} ({path.stat().st_size / 1e6:.1f} MB). Open it in a browser.")
    if by is not None:
        from canopy.report.write_report import report_paths

        print(f"Each {by} has a page and a crown file in {report_paths(out or path, by)[1]}.")
