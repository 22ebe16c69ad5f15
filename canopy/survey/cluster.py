"""Tasks on Dask: the user's own cluster, or one worker process a core on this machine."""

import atexit
import gc
import logging
import os
import pickle
import queue
import signal
import sys
import threading
import warnings
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import cache, lru_cache
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
from distributed import Client, Future, KilledWorker, LocalCluster, as_completed
from distributed.protocol.pickle import dumps
from distributed.system import memory_limit
from distributed.utils import silence_logging_cmgr

from canopy import __version__
from canopy.core.errors import CanopyError, CanopyWarning, InputError, UnfitWorkerError
from canopy.core.process import TUNING, shared_by_threads
from canopy.kernels.runtime import limited_threads

_CONNECT_TIMEOUT_S = 15
_LOOK_EVERY_S = 5  # at the workers, while no task ends
_LEAST_WORKER_BYTES = 10**9
_SPAWN_SETTING = "distributed.nanny.pre-spawn-environ"
_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # A tile's arrays cannot be spilt, so a worker that paused would never go on.
    **{f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause")},
}
_LOST = "The Dask scheduler was lost, or dropped the work. Run again with --resume."
_starting = threading.Lock()


def dask_setup(worker: object) -> None:
    """Run by each worker process of the local cluster."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    atexit.register(gc.freeze)  # The run would wait while the worker searched itself for cycles.


@contextmanager
def holding_ctrl_c() -> Iterator[None]:
    """Put off Ctrl-C until the block ends, and keep it from processes started within."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    pressed = []
    with ExitStack() as exits:
        usual = signal.signal(signal.SIGINT, lambda *_: pressed.append(True))
        exits.callback(signal.signal, signal.SIGINT, usual)
        if hasattr(signal, "pthread_sigmask"):
            # Children inherit the mask. The tracker's start would clear it, so that comes first.
            resource_tracker.ensure_running()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            exits.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
    if pressed:
        signal.raise_signal(signal.SIGINT)


@contextmanager
def local_cluster(most_workers: int) -> Iterator[Client]:
    """Fewer workers start if memory is short. One that outgrows its share is restarted."""
    memory_bytes = memory_limit()
    workers = max(1, min(most_workers, memory_bytes // _LEAST_WORKER_BYTES))
    exits = ExitStack()
    try:
        with holding_ctrl_c(), _starting, _variables_restored():
            exits.enter_context(_settings_for_workers())
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=memory_bytes // workers,
                silence_logs=logging.CRITICAL,
                preload="canopy.survey.cluster",
            )
            exits.enter_context(cluster)
            client = exits.enter_context(Client(cluster, set_as_default=False))
        yield client
    finally:
        with holding_ctrl_c(), _starting:
            exits.close()


@shared_by_threads
@contextmanager
def _settings_for_workers() -> Iterator[None]:
    """These hold for as long as a cluster runs, since it may have to restart a worker."""
    with (
        _variables_restored(),
        dask.config.set(_CONFIG | {_SPAWN_SETTING: _worker_variables()}),
        _quiet_dask(),
        _main_script_not_rerun(),
    ):
        yield


@shared_by_threads
@contextmanager
def _quiet_dask() -> Iterator[None]:
    """Dask logs a traceback for each call that a lost scheduler or worker leaves unanswered."""
    with silence_logging_cmgr(logging.CRITICAL):
        yield


def _worker_variables() -> dict[str, object]:
    return TUNING | dask.config.get(_SPAWN_SETTING) | {"RAYON_NUM_THREADS": 1}


@contextmanager
def _variables_restored() -> Iterator[None]:
    """Dask hands variables to a worker by setting them in this process, each time it starts one."""
    names = [*_worker_variables(), "PYTHONHASHSEED", "__DASK_PARENT_PID"]
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _main_script_not_rerun() -> Iterator[None]:
    """Spare users' scripts the `if __name__ == "__main__"` guard.

    A spawned process runs its parent's script again, unless that script's spec has this name.
    """
    script = sys.modules["__main__"]
    spec = getattr(script, "__spec__", None)
    script.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        script.__spec__ = spec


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
            from canopy.survey import cluster

            if cluster.__version__ != version:
                raise ImportError(f"it has {cluster.__version__}")
            cluster.check_worker_and_run(worker, work, item)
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


@cache
def weights_checksum() -> int:
    """Of the models that are shipped, which two builds of one version may not share."""
    package = Path(__file__).parents[1]
    files = [*package.rglob("*.onnx"), *package.rglob("*.json")]
    # Git may change the line ends of text.
    return sum(zlib.crc32(file.read_bytes().replace(b"\r\n", b"\n")) for file in files)


def check_worker_and_run(worker: str, work: bytes, item: bytes) -> None:
    """`work` holds the size of each path that must be seen, a checksum, and the function."""
    try:
        with limited_threads(1):
            _unpacked(worker, work)(pickle.loads(item))
    except CanopyError as error:
        error.__cause__ = error.__context__ = None  # GDAL's errors do not survive the way back.
        raise


@lru_cache(maxsize=1)
def _unpacked(worker: str, work: bytes) -> Any:
    needed, weights, function = pickle.loads(work)
    if weights != weights_checksum():
        raise UnfitWorkerError(
            f"{worker} has other shipped weights than this Canopy, and would find other trees. "
            "Install the same build on every machine, and run again with --resume."
        )
    seen = sizes_of(needed)
    for path, size in needed.items():
        if path not in seen or seen[path] != size:
            fault = "sees another file at" if path in seen else "cannot see"
            raise UnfitWorkerError(
                f"{worker} {fault} {path}. Put the inputs, any model and the output on storage "
                "that has the same path on every machine, and run again with --resume."
            )
    return function


def run_on(
    client: Client, work: Callable[[Any], None], items: Sequence[Any], needed: dict[str, int | None]
) -> Generator[None, None, None]:
    """Yield as `work` ends on each item. Every worker must see the `needed` paths and sizes."""
    packed, left = dumps((needed, weights_checksum(), work)), dict(enumerate(items))
    try:
        while left:
            yield from _run_until_held_up(client, packed, left)
    except ImportError as error:
        raise UnfitWorkerError(str(error)) from error
    except KilledWorker as error:
        raise CanopyError(
            "Workers died again and again on one tile, most likely for lack of memory. "
            "Use fewer --workers with --resume, or a smaller --tile-size."
        ) from error
    except CancelledError as error:
        raise CanopyError(_LOST) from error


def _run_until_held_up(client: Client, work: bytes, left: dict[int, Any]) -> Iterator[None]:
    """Take each item out of `left` as it ends. The rest are withdrawn if none of them can."""
    task, pickled = checked_task(), {place: dumps(item) for place, item in left.items()}
    with _calling_scheduler(client):
        # As a task's result, `work` travels once a worker and is remade if that worker is lost.
        shared = client.submit(bytes, work, pure=False)
        waiting = {
            client.submit(task, shared, item, pure=False, priority=-place): place
            for place, item in pickled.items()
        }
    ended = as_completed(waiting, loop=client.loop).queue
    try:
        while waiting:
            try:
                future = ended.get(timeout=_LOOK_EVERY_S)
            except queue.Empty:
                if _are_held_up(client, [shared, *waiting]):
                    return
                continue
            if future.status in ("error", "cancelled"):
                future.result()
            # Dask would run a task again to get back a result that was lost with its worker.
            del left[waiting.pop(future)]
            future.release()
            yield
    finally:
        if client.status == "running":
            with suppress(OSError):
                client.cancel([shared, *waiting])


def _are_held_up(client: Client, futures: list[Future]) -> bool:
    """Whether every task that was handed out waits on a worker that is paused for memory.

    Such a worker keeps its tasks, and a tile's arrays cannot be spilt to let it go on.
    """

    def look(keys: set[Any], dask_scheduler: Any) -> tuple[set[bool], set[str]]:
        workers = dask_scheduler.workers.values()
        held = {
            worker.status.name == "paused" and task not in worker.executing
            for worker in workers
            for task in worker.processing
            if task.key in keys
        }
        return held, {worker.status.name for worker in workers}

    with _calling_scheduler(client):
        held, statuses = client.run_on_scheduler(look, {future.key for future in futures})
    if statuses == {"paused"} and False not in held:
        _tell(
            "Every Dask worker is paused for lack of memory. Waiting for another to join: "
            "start one with a higher --memory-limit."
        )
    return held == {True}


@contextmanager
def _calling_scheduler(client: Client) -> Iterator[None]:
    """Around calls that run no task, so that an OSError is the connection's and not a disk's."""
    try:
        if client.status != "running":
            raise CanopyError(_LOST)
        yield
    except Exception as error:
        if isinstance(error, OSError) or client.status != "running":
            raise CanopyError(_LOST) from error
        raise


def _tell(message: str) -> None:
    """At once, unlike other warnings: the wait may be a batch queue's, or for ever."""
    warnings.warn(message, CanopyWarning, stacklevel=1)


@contextmanager
def connected(scheduler: str | Client) -> Iterator[Client]:
    """A client of the user's own scheduler, once that has a worker."""
    with (
        _quiet_dask(),
        _client_of(scheduler) if isinstance(scheduler, str) else nullcontext(scheduler) as client,
    ):
        with _calling_scheduler(client):
            if not client.nthreads():
                _tell("The Dask scheduler has no workers yet. Waiting for a `dask worker` to join.")
                client.wait_for_workers(1)
        yield client


def _client_of(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address}. "
            "Start one with `dask scheduler`, and give its address as tcp://HOST:8786."
        ) from error
