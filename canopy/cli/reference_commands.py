"""The commands that take reference trees: `canopy evaluate`, `calibrate` and `train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

import canopy
from canopy.cli import flags
from canopy.cli.console import print_tables, showing_progress
from canopy.cli.flags import keywords
from canopy.evaluation.accuracy_tables import accuracy_json, accuracy_tables

_ENDINGS = {
    "finished": "",
    "no further gain": ", until the held-out score stopped rising",
    "time": ", until the time ran out",
    "interrupted": ", until Ctrl-C",
}


def evaluate(
    context: Context,
    predicted: Annotated[
        Path,
        Argument(help="An output folder, a file of crowns or treetops, or a classified LAS/LAZ."),
    ],
    reference: Annotated[
        Path,
        Argument(help="True crowns, boxes or stems; or ground labels as LAS, LAZ or .npy."),
    ],
    area: flags.Area = None,
    whole_map: Annotated[
        bool, Option("--whole-map", help="The reference is complete: count every predicted tree.")
    ] = False,
    min_iou: Annotated[
        float, Option(metavar="IOU", help="Two boxes are a hit above this IoU.")
    ] = 0.4,
    min_overlap: Annotated[
        float, Option(metavar="SHARE", help="For AATI, how much of each other two crowns cover.")
    ] = 0.7,
    max_distance_m: Annotated[
        float | None,
        Option(
            "--max-distance",
            metavar="M",
            help="Metres from a stem to its top. [default: from the tree's size]",
        ),
    ] = None,
    map_path: Annotated[
        Path | None,
        Option("--map", metavar="FILE", help="Draw hits, misses and false trees: PNG, PDF or SVG."),
    ] = None,
    save: Annotated[
        bool, Option("--save", help="Keep the scores and map in the output folder, for the report.")
    ] = False,
    json: flags.Json = False,
    overwrite: flags.Overwrite = False,
) -> None:
    """Score trees, or ground labels, against a reference."""
    scores = canopy.evaluate(**keywords(context))
    if json:
        print(accuracy_json(scores))
    else:
        print_tables(accuracy_tables(scores))


@flags.with_inputs
def calibrate(
    context: Context,
    reference: flags.Reference,
    out: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The TOML file to write.")],
    points: flags.Points = None,
    area: flags.Area = None,
    min_height_m: flags.MinHeight = None,
    sweeps: Annotated[
        bool, Option("--sweeps", help="Also draw F1 against Chen's alpha and h, and against sigma.")
    ] = False,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Find the method and settings that best match reference trees, for --config."""
    given = keywords(context)
    with showing_progress(quiet) as progress:
        result = canopy.calibrate(**given, progress=progress)
    plots = f"{result.plots} plot{'s' * (result.plots != 1)}"
    print(f"Tried {result.trials} settings on {result.trees} trees in {plots}.")
    print(f"F1 by default:          {result.default_f1:.3f}")
    print(f"F1 cross-validated:     {result.cross_validated_f1:.3f} (by {result.held_out_by})")
    print(f"F1 on the same trees:   {result.fitted_f1:.3f} (method '{result.method.name}')")
    if result.cross_validated_f1 <= result.default_f1:
        print("Nothing was gained on held-out trees, so the starting settings were kept.")
        print("`canopy train` teaches the detector from the same trees, and usually gains more.")
    print(f"Wrote {', '.join(map(str, result.files))}. Use it with --config {out}.")
    of_inputs = {"--crs": "crs", "--z-unit": "z_unit", "--pixel-size": "pixel_size_m"}
    if again := [flag for flag, name in of_inputs.items() if name in given]:
        print(f"It does not hold {' or '.join(again)}: give that again for the same data.")


@flags.with_inputs
def train(
    context: Context,
    reference: flags.Reference,
    out: Annotated[Path, Option("--output", "-o", metavar="FILE", help="The ONNX file to write.")],
    points: flags.Points = None,
    area: flags.Area = None,
    model: flags.Model = None,
    minutes: Annotated[float, Option(metavar="N", help="The longest that it may take.")] = 8.0,
    seed: Annotated[int, Option(metavar="N", help="Decides the held-out trees and examples.")] = 0,
    min_height_m: flags.MinHeight = None,
    workers: flags.Workers = None,
    overwrite: flags.Overwrite = False,
    quiet: flags.Quiet = False,
) -> None:
    """Teach the detector your own forest from reference trees, for --model."""
    given = keywords(context)
    with showing_progress(quiet) as progress:
        result = canopy.train(**given, progress=progress)
    print(f"Trained on {result.trees} trees for {result.steps} steps{_ENDINGS[result.ending]}.")
    print(f"Held out {result.held_out_trees} trees, by {result.held_out_by}.")
    print(f"Held-out F1 before:  {result.before_f1:.3f}")
    print(f"Held-out F1 after:   {result.after_f1:.3f}")
    if not result.improved:
        start = "the default" if model is None else model
        print(f"There was no gain, so the model maps as {start} does. More trees may help.")
    has_settings = given.keys() & {"preset", "config", "settings", "resolution_m"}
    same = " and the same settings" if has_settings else ""
    print(f"Wrote {result.model} and {result.picture}. Map with --model {result.model}{same}.")
