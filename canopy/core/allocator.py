"""Keep glibc from holding on to the memory of finished tiles. Elsewhere this does nothing."""

import ctypes
import os
import sys

# A whole tile's arrays go back to the system when freed. Smaller ones are reused without faults.
TUNING = {"MALLOC_MMAP_THRESHOLD_": 12 * 2**20, "MALLOC_TOP_PAD_": 32 * 2**20}
_MALLOPT_CODES = {"MALLOC_MMAP_THRESHOLD_": -3, "MALLOC_TOP_PAD_": -2}


def tune_allocator() -> None:
    """As if the process had started with `TUNING` in its environment. Only for our own program."""
    for name, value in TUNING.items():
        if name not in os.environ:
            _call("mallopt", _MALLOPT_CODES[name], value)


def give_back_memory() -> None:
    """What a task has freed is otherwise kept for its thread, where the next may not run."""
    _call("malloc_trim", 0)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), name):
        getattr(libc, name)(*arguments)
