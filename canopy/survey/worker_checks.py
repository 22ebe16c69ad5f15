"""Tasks as they travel to a cluster, where each worker is checked before its first one."""

import os
import pickle
from collections.abc import Callable, Iterable
from functools import lru_cache
from pathlib import Path
from typing import Any

from canopy import __version__
from canopy.core.errors import CanopyError, InputError
from canopy.kernels.runtime import limited_threads


class UnfitWorkerError(InputError):
    """A worker lacks this version of Canopy, or cannot see a file. The run itself is sound."""


def checked_task() -> Callable[[bytes, bytes], None]:
    """A task that does pickled work on a pickled item, or says why its worker cannot.

    An inner function travels as code, so this one runs even where Canopy is not installed.
    """
    version = __version__

    def task(work: bytes, item: bytes) -> None:
        from distributed import get_worker

        worker = f"The worker {get_worker().address}"
        try:
            from canopy.survey import worker_checks

            if worker_checks.__version__ != version:
                raise ImportError(f"it has {worker_checks.__version__}")
            worker_checks.do_if_able(worker, work, item)
        except ImportError as error:
            raise ImportError(
                f"{worker} does not have Canopy {version} ({error}). Start it from the same "
                "environment as this run, and run again with --resume."
            ) from error

    return task


def sizes_of(paths: Iterable[str]) -> dict[str, int | None]:
    """Of those that can be read. Copies on other disks differ in time, and folders in size."""
    seen = (Path(path) for path in paths if os.access(path, os.R_OK))
    return {os.fspath(path): path.stat().st_size if path.is_file() else None for path in seen}


def do_if_able(worker: str, work: bytes, item: bytes) -> None:
    """`work` holds the size of each path that must be seen, and the function."""
    try:
        with limited_threads(1):
            _unpacked(worker, work)(pickle.loads(item))
    except CanopyError as error:
        error.__cause__ = error.__context__ = None  # GDAL's errors do not survive the way back.
        raise


@lru_cache(maxsize=1)
def _unpacked(worker: str, work: bytes) -> Any:
    needed, function = pickle.loads(work)
    seen = sizes_of(needed)
    for path, size in needed.items():
        if path not in seen or seen[path] != size:
            fault = "sees another file at" if path in seen else "cannot see"
            raise UnfitWorkerError(
                f"{worker} {fault} {path}. Put the inputs, any model and the output on storage "
                "that has the same path on every machine, and run again with --resume."
            )
    return function
