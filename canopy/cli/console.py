"""Messages on standard error."""

import io
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from canopy.core.errors import CanopyError, CanopyWarning
from canopy.core.process import shared_by_threads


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
    print("Error:", " ".join(message.splitlines()), file=sys.stderr)


@contextmanager
def offering_resume() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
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
