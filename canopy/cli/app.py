"""The list of commands, and the exit status of each outcome."""

import gc
import io
import os
import signal
import sys
from typing import Any

import typer

from canopy import __version__
from canopy.cli.cloud_commands import clip, ground, metrics
from canopy.cli.console import escaping_unprintable, printing_warnings, report_failure
from canopy.cli.correct_command import correct
from canopy.cli.crowns_command import crowns, refresh
from canopy.cli.info_command import info
from canopy.cli.reference_commands import calibrate, evaluate, train
from canopy.cli.result_commands import change, estimate, report, species, stands
from canopy.core.errors import InputError
from canopy.core.process import tune_allocator
from canopy.files.locations import without_secrets

_USAGE_ERROR: Any = typer.BadParameter.__base__  # which typer does not export

app = typer.Typer(
    help="Map individual trees from airborne lidar, imagery or both.",
    epilog="Example: canopy crowns survey.laz -o out",
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command(epilog="Example: canopy crowns survey/ --image ortho.tif -o out")(crowns)
app.command(epilog="Example: canopy refresh out")(refresh)
app.command(epilog="Example: canopy ground survey/ --normalize -o heights")(ground)
app.command(epilog="Example: canopy clip survey/ --plots plots.csv --radius 15 -o plots")(clip)
app.command(epilog="Example: canopy metrics survey/ --cell-size 20 -o metrics")(metrics)
app.command(epilog="Example: canopy info survey/ ortho.tif")(info)
app.command(epilog="Example: canopy evaluate out field_stems.csv --map errors.png")(evaluate)
app.command(epilog="Example: canopy correct lines/ -o corrected")(correct)
app.add_typer(species, name="species")
app.command(epilog="Example: canopy stands out --polygons compartments.gpkg")(stands)
app.command(epilog="Example: canopy estimate out --plots plots.csv --target volume -o inventory")(
    estimate
)
app.command(epilog="Example: canopy change trees_2019 trees_2024 --years 5 -o change")(change)
app.command(epilog="Example: canopy calibrate plots/ --reference trees.gpkg -o site.toml")(
    calibrate
)
app.command(epilog="Example: canopy train plots/ --reference trees.gpkg -o site.onnx")(train)
app.command(epilog="Example: canopy report out")(report)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: bool = typer.Option(False, "--version", help="Print the version."),
) -> None:
    if version:
        print(f"canopy {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help(), file=sys.stderr)
        raise typer.Exit(2)


def main(argv: list[str]) -> int:
    """Run a command in this process. Returns 0 when done, 2 for bad usage or input, else 1."""
    with escaping_unprintable():
        try:
            with printing_warnings():
                command = typer.main.get_command(app)
                status = command.main(list(argv), prog_name="canopy", standalone_mode=False)
        except SystemExit:  # as when the reader of a pipe has gone
            return 1
        except _USAGE_ERROR as error:
            error.show(text := io.StringIO())
            print(without_secrets(text.getvalue()), end="", file=sys.stderr)
            return 2
        except Exception as error:
            report_failure(error)
            return 2 if isinstance(error, InputError) else 1
    return {None: 0, 0: 0, 2: 2}.get(status, 1)


def run() -> None:
    """The console script."""
    # Imports make a million objects that never die. Searching them for cycles takes half a second.
    gc.set_threshold(2_000_000)
    # No matrix here is large, and idle BLAS threads spin on the cores that the kernels need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator would keep up to 50 MB that nothing else can use.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # A thread that comes back from a kernel would wait 5 ms for one that imports.
    sys.setswitchinterval(1e-3)
    tune_allocator()
    status = main(sys.argv[1:])
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # A second Ctrl-C would replace the status.
    gc.freeze()
    sys.exit(status)
