"""Errors and warnings. Each message names the file or value, the cause and the remedy."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class CanopyError(Exception):
    """The root of every error that Canopy raises on purpose."""


class InputError(CanopyError):
    """A file, value or setting cannot be used as given."""


class UnfitWorkerError(InputError):
    """A worker lacks this version of Canopy, or cannot see a file. The run itself is sound."""


class FileInUseError(CanopyError, PermissionError):
    """A finished result cannot take the place of a file that another program holds open."""


class CanopyWarning(UserWarning):
    """Canopy went on, under an assumption that the user should check."""


class FaultyInput(str):
    """The words of a warning that means the map is probably wrong, and so makes it doubtful."""


_collected: ContextVar[list[str] | None] = ContextVar("collected_warnings", default=None)


def warn(message: str) -> None:
    """Tell the user, through the innermost collector if there is one."""
    collected = _collected.get()
    if collected is None:
        warnings.warn(message, CanopyWarning, stacklevel=2)
    elif message not in collected:
        collected.append(message)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Gather each distinct warning. Unlike `catch_warnings`, this is safe in worker threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


@contextmanager
def deferred_warnings() -> Iterator[list[str]]:
    """Gather warnings and pass them on if all ends well, so that an error stands alone."""
    with collecting_warnings() as messages:
        yield messages
    for message in messages:
        warn(message)


def check_range(flag: str, value: float | None, low: float, high: float, unit: str) -> None:
    if value is not None and not low <= value <= high:
        raise InputError(f"{flag} is {value:g}. Give {unit} from {low:g} to {high:g}.")


def suggest(name: str, valid: Iterable[str]) -> str:
    """The remedy for an unknown name: the nearest valid one, or else all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(name.lower(), names, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."
