"""Ctrl-C reaches every process of the terminal. The main one alone decides how to stop."""

import atexit
import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker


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
