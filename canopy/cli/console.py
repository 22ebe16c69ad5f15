"""What commands print besides their results: failures, warnings, progress and tables."""

import io
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from canopy.core.errors import CanopyError, CanopyWarning
from canopy.core.process import shared_by_threads
from canopy.evaluation.accuracy_tables import Table
from canopy.files.locations import without_secrets

_LOG_EVERY_S = 30.0
_COMPILING = "Compiling for this machine, which can take a minute. This happens once."
_LABELS = {
    "inspect": "Reading files",
    "decode": "Decoding points",
    "read": "Reading points",
    "clean": "Looking for noise and wires",
    "reread": "Reading under the noise",
    "heights": "Modelling ground and canopy",
    "sample": "Choosing settings",
    "crowns": "Finding crowns",
    "stitch": "Joining tiles",
    "assign": "Giving the canopy to trees",
    "gather": "Reading points again",
    "understorey": "Finding the understorey",
    "measure": "Measuring trees",
    "file": "Sorting points by place",
    "metrics": "Measuring points",
    "predictors": "Measuring the canopy",
    "write": "Writing results",
    "points": "Writing points",
    "train": "Training",
    "search": "Trying settings",
}


@shared_by_threads
@contextmanager
def escaping_unprintable() -> Iterator[None]:
    """Redirected output on Windows is in a code page, which lacks most of the world's letters."""
    with ExitStack() as undo:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper) and "utf" not in stream.encoding.lower():
                undo.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="backslashreplace")
        yield


def report_failure(error: Exception) -> None:
    """One line for a failure that the user can mend, and a traceback only for a fault of ours."""
    if isinstance(error, CanopyError):
        message = str(error)
    elif isinstance(error, MemoryError):
        message = "Memory ran out. Use a smaller --tile-size or fewer --workers."
    elif isinstance(error, OSError):
        message = f"{error}. Check that the disk has room and that the folder can be written to."
    else:
        traceback.print_exception(error)
        message = "This is a fault in Canopy. Please report it, with the lines above."
    print("Error:", without_secrets(" ".join(message.splitlines())), file=sys.stderr)


@contextmanager
def offering_resume(out: Path) -> Iterator[None]:
    """Only once this run has kept some work: `--resume` would refuse an earlier run's."""
    stamps = []
    try:
        from canopy.survey.workspace import state_stamp  # Ctrl-C may come while it loads.

        stamps.append(state_stamp(out))
        yield
    except KeyboardInterrupt:
        if not stamps or state_stamp(out) in (None, *stamps):
            print("Stopped before any new work was kept. Run it again as it was.", file=sys.stderr)
        else:
            print("Stopped. Run the same command with --resume to go on.", file=sys.stderr)
        raise


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Show each distinct Canopy warning once, as a plain line."""
    shown: set[str] = set()
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, CanopyWarning):
            show_other(message, category, *place, **more)
        elif str(message) not in shown:
            shown.add(str(message))
            print("Warning:", message, file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CanopyWarning)
        warnings.showwarning = show
        yield


@contextmanager
def showing_progress(quiet: bool) -> Iterator[Callable[[str, float], None] | None]:
    """Yield a callback for the stage's name and the share of the whole job done."""
    if quiet:
        yield None
        return
    from canopy.kernels.runtime import announcing_compilation

    display = _bar() if sys.stderr.isatty() else nullcontext(_logger())
    with display as show, announcing_compilation(lambda: print(_COMPILING, file=sys.stderr)):
        yield show


@contextmanager
def _bar() -> Iterator[Callable[[str, float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    # Stages end in bursts, so the time left is judged from the whole run.
    with Progress(console=Console(stderr=True), transient=True, speed_estimate_period=1e9) as bar:
        task = bar.add_task("Opening files", total=1.0)
        yield lambda stage, done: bar.update(task, description=_LABELS[stage], completed=done)


def _logger() -> Callable[[str, float], None]:
    start = last = time.monotonic()

    def log(stage: str, done: float) -> None:
        nonlocal last
        now = time.monotonic()
        if now - last >= _LOG_EVERY_S and 0 < done < 1:
            last, left_min = now, (now - start) * (1 - done) / done / 60
            print(f"{_LABELS[stage]}: {done:.0%}, about {left_min:.1f} min left", file=sys.stderr)

    return log


def print_tables(tables: list[Table]) -> None:
    print("\n\n".join(_aligned(table) for table in tables))


def _aligned(table: Table) -> str:
    rows = [table.header, *table.rows]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
    return "\n".join([table.title, *(f"  {line}".rstrip() for line in lines)])
