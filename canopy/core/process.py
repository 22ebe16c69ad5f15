"""Settings that belong to the whole process, which Canopy changes only for as long as it must."""

import ctypes
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import wraps

Change = Callable[[], AbstractContextManager[object]]

# A whole tile's arrays go back to the system when freed. Smaller ones are reused without faults.
TUNING = {"MALLOC_MMAP_THRESHOLD_": 12 * 2**20, "MALLOC_TOP_PAD_": 32 * 2**20}
_MALLOPT_CODES = {"MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_TOP_PAD_": -2}
_warning_filters = threading.RLock()


def shared_by_threads(change: Change) -> Change:
    """Make a temporary change when the first thread enters, and undo it when the last one leaves.

    If each thread saved and restored for itself, a later one would restore an earlier one's change.
    """
    lock, undo, users = threading.Lock(), ExitStack(), 0

    @wraps(change)
    @contextmanager
    def shared() -> Iterator[None]:
        nonlocal users
        with lock:
            if not users:
                undo.enter_context(change())
            users += 1
        try:
            yield
        finally:
            with lock:
                users -= 1
                if not users:
                    undo.close()

    return shared


@contextmanager
def ignoring_warnings(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Hide a library's warnings. Threads take turns, as `catch_warnings` is not thread-safe."""
    with _warning_filters, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield


def tune_allocator() -> None:
    """Apply `TUNING` to glibc's allocator. It cannot be undone, so only the command does this."""
    for name, value in TUNING.items():
        if name not in os.environ:
            _call_glibc("mallopt", _MALLOPT_CODES[name], value)


def give_back_memory() -> None:
    """glibc otherwise keeps what a task has freed for its thread, where the next may not run."""
    _call_glibc("malloc_trim", 0)


def _call_glibc(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), name):
        getattr(libc, name)(*arguments)
