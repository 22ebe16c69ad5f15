"""How kernels are compiled, and how they share the cores.

Kernels release the GIL and run in plain threads. numba's own `parallel=True` would multiply the
compile time, and its default threading layer is not safe under Dask's threads.
"""

import os
import stat
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from itertools import islice, pairwise
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from dask.system import CPU_COUNT
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")
# Kernels write `np.int64(0)` where a literal would compile the callee once more.
Int = int | np.int64

_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk, and release the GIL."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    try:
        compiled.enable_caching()
    except RuntimeError:  # numba can write neither beside the source nor in the user's home.
        with suppress(RuntimeError, OSError), _caching_in(_private_folder()):
            compiled.enable_caching()
    return cast(Function, compiled)


def _private_folder() -> Path:
    """A temporary folder that lasts between runs. A cache holds code, so no one else may write."""
    user = os.getuid() if os.name == "posix" else ""  # Windows gives each user their own.
    folder = Path(tempfile.gettempdir(), f"canopy-kernels{user}")
    folder.mkdir(mode=0o700, exist_ok=True)
    status = folder.lstat()
    is_shared = user != "" and (status.st_uid != user or status.st_mode & 0o077)
    if is_shared or not stat.S_ISDIR(status.st_mode):
        raise PermissionError(folder)
    return folder


@contextmanager
def _caching_in(folder: Path) -> Iterator[None]:
    """A kernel keeps the folder that was set as its caching began."""
    settings: Any = numba.config
    usual, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        settings.CACHE_DIR = usual


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` when the first kernel that is not in the cache starts to compile."""
    waiting = [announce]

    class Listener(event.Listener):
        def on_start(self, _: event.Event) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: event.Event) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield


def available_cores() -> int:
    """Those that this process may use, within its container's quota."""
    return CPU_COUNT


def thread_count() -> int:
    return _thread_limit.get() or available_cores()


@contextmanager
def limited_threads(count: int) -> Iterator[None]:
    token = _thread_limit.set(count)
    try:
        yield
    finally:
        _thread_limit.reset(token)


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` of each item, in order. Work inside it stays on its one thread."""
    items = list(items)
    threads = min(thread_count(), len(items))
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads, initializer=_thread_limit.set, initargs=(1,)) as pool:
        return list(pool.map(work, items))


def read_ahead(items: Iterator[Item]) -> Iterator[Item]:
    """The same items, each made on another thread while the one before it is in use."""
    if thread_count() == 1:
        yield from items
        return
    context = copy_context()

    def make_one() -> list[Item]:
        return context.run(lambda: list(islice(items, 1)))

    with ThreadPoolExecutor(1) as pool:
        upcoming = pool.submit(make_one)
        while made := upcoming.result():
            upcoming = pool.submit(make_one)
            yield made.pop()


def in_bands(work: Callable[..., Any], length: int, *arguments: Any, least: int = 128) -> None:
    """Call `work(start, stop, *arguments)` on bands of `range(length)`, none under `least` long."""
    bands = max(1, min(thread_count(), length // least))
    edges = [length * band // bands for band in range(bands + 1)]
    in_threads(lambda band: work(*band, *arguments), pairwise(edges))
