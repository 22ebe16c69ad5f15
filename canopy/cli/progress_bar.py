"""A progress bar on a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

_LOG_EVERY_S = 30.0
_COMPILING = "Compiling for this machine, which can take a minute. This happens once."
_LABELS = {
    "inspect": "Reading files",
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
    "write": "Writing results",
    "points": "Writing points",
    "train": "Training",
    "search": "Trying settings",
}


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
