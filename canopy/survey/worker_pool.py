"""Where tasks run: on a Dask cluster, or in this process when starting one would not pay."""

import os
import pickle
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from canopy import __version__
from canopy.core.errors import CanopyError, CanopyWarning, InputError
from canopy.kernels.runtime import available_cores, limited_threads
from canopy.survey.store import to_planes

if TYPE_CHECKING:
    from distributed import Client

# Starting worker processes and loading their kernels costs about as much as this much work.
_CLUSTER_PAYS_FROM_CELLS = 16_000_000
_CONNECT_TIMEOUT_S = 15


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
            # The worker's own module: a global of this one would travel with the task.
            from canopy.survey import worker_pool

            if worker_pool.__version__ != version:
                raise ImportError(f"it has {worker_pool.__version__}")
            worker_pool.check_worker_and_run(worker, work, item)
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


def check_worker_and_run(worker: str, work: bytes, item: bytes) -> None:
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


class Pool:
    """Runs tasks that leave their results in `folder`. Every worker must see it, and `inputs`."""

    def __init__(
        self,
        folder: Path,
        workers: int | None,
        scheduler: "str | Client | None",
        inputs: Iterable[Path] = (),
    ) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"--workers is {workers}. Give 1 or more.")
        self.workers = min(workers or available_cores(), available_cores())
        self._workers_were_given = workers is not None
        self._needed = {} if scheduler is None else sizes_of(map(os.fspath, inputs))
        self._needed[os.fspath(folder)] = None
        self._scheduler = scheduler
        self._client: Client | None = None
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            exits.enter_context(limited_threads(self.workers))
            if self._scheduler is not None:
                self._client = exits.enter_context(_connected(self._scheduler))
                _wait_for_a_worker(self._client)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def run(
        self, work: Callable[[Any], None], items: Sequence[Any], cells: int | None, holds_gil: bool
    ) -> Generator[None, None, None]:
        """Start any workers. Iterating then does `work` on each item, and yields as each ends.

        `cells` is the size of it all, or None if it is not worth starting a cluster for. In this
        process, tasks share out the cores, or run in turn on them all if each `holds_gil`.
        """
        at_once = min(self.workers, len(items))
        pays = cells is not None and (self._workers_were_given or cells >= _CLUSTER_PAYS_FROM_CELLS)
        if self._client is None and pays and at_once > 1:
            from canopy.survey.local_cluster import local_cluster

            self._client = self._exits.enter_context(local_cluster(self.workers))
        if self._client is not None and items:
            return _run_on(self._client, work, items, self._needed)
        if holds_gil or at_once <= 1:
            return (ended for ended in map(work, items))
        return _side_by_side(partial(_on_threads, self.workers // at_once, work), items, at_once)


def _side_by_side(
    work: Callable[[Any], None], items: Sequence[Any], at_once: int
) -> Generator[None, None, None]:
    with ThreadPoolExecutor(at_once) as threads:
        yield from threads.map(work, items)


def _run_on(
    client: "Client",
    work: Callable[[Any], None],
    items: Sequence[Any],
    needed: dict[str, int | None],
) -> Generator[None, None, None]:
    from distributed import KilledWorker, as_completed
    from distributed.protocol.pickle import dumps

    # As a task's result, `work` travels once a worker and is remade if that worker is lost.
    shared, task = client.submit(bytes, dumps((needed, work)), pure=False), checked_task()
    waiting = {
        client.submit(task, shared, dumps(item), pure=False, priority=-place)
        for place, item in enumerate(items)
    }
    try:
        # This process is now idle, and will need numba to read what the tasks leave.
        to_planes(np.zeros(1))
        for future in as_completed(waiting, loop=client.loop):
            if future.status in ("error", "cancelled"):
                future.result()
            # Dask would run a task again to get back a result that was lost with its worker.
            waiting.remove(future)
            future.release()
            yield
    except ImportError as error:
        raise UnfitWorkerError(str(error)) from error
    except KilledWorker as error:
        raise CanopyError(
            "Workers died again and again on one tile, most likely for lack of memory. "
            "Use fewer --workers with --resume, or a smaller --tile-size."
        ) from error
    except CancelledError as error:
        raise CanopyError(
            "The Dask scheduler was lost, or dropped the work. Run again with --resume."
        ) from error
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel([shared, *waiting])


def _on_threads(count: int, work: Callable[[Any], None], item: Any) -> None:
    with limited_threads(count):
        work(item)


@contextmanager
def _connected(scheduler: "str | Client") -> Iterator["Client"]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    from distributed import Client

    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler}. "
            "Start one with `dask scheduler`, and give its address as tcp://HOST:8786."
        ) from error
    with client:
        yield client


def _wait_for_a_worker(client: "Client") -> None:
    if not client.nthreads():
        # Told at once, unlike other warnings: the wait may be a batch queue's, or for ever.
        message = "The Dask scheduler has no workers yet. Waiting for a `dask worker` to join."
        warnings.warn(message, CanopyWarning, stacklevel=1)
        client.wait_for_workers(1)
