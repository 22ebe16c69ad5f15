"""One worker process a core on this machine, which leaves the calling program as it was."""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker

import dask
from distributed import Client, LocalCluster
from distributed.system import memory_limit
from distributed.utils import silence_logging_cmgr

from canopy.core.process import TUNING, shared_by_threads

_LEAST_WORKER_BYTES = 10**9
_SPAWN_SETTING = "distributed.nanny.pre-spawn-environ"
_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # A tile's arrays cannot be spilt, so a worker that paused would never go on.
    **{f"distributed.worker.memory.{step}": False for step in ("target", "spill", "pause")},
}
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
                preload="canopy.survey.local_cluster",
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
        silence_logging_cmgr(logging.CRITICAL),
        _main_script_not_rerun(),
    ):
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
