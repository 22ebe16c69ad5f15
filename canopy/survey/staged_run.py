"""A run in progress: its stages, their checkpoints, and the time that each took."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from canopy.core.errors import collecting_warnings, warn
from canopy.core.process import give_back_memory
from canopy.survey.store import RESULTS, LostCheckpointError, Store, StoreWriter
from canopy.survey.worker_pool import Pool

Item = TypeVar("Item")
Result = TypeVar("Result")
# Told the name of the stage under way, and the share done of what was left to do at the start.
Progress = Callable[[str, float], None]


@dataclass
class Run:
    """`shares` holds the expected part of the run time that each stage takes, in order.

    `in_tasks_s` is the time spent on tasks. The rest is work that no worker can take on.
    """

    folder: Path
    pool: Pool
    shares: Mapping[str, float]
    progress: Progress | None = None
    timings_s: dict[str, float] = field(default_factory=dict)
    reused_tasks: int = 0
    in_tasks_s: float = 0.0
    _redone: set[Path] = field(default_factory=set)

    def redoing_lost_work(self, stages: Callable[[], Result]) -> Result:
        """Call `stages`, and again without any checkpoint that turns out to be lost."""
        while True:
            try:
                return stages()
            except LostCheckpointError as error:
                if self._redone.intersection(error.paths):
                    raise
                self._redone.update(error.paths)
                self.reused_tasks = 0
                for path in error.paths:
                    path.unlink(missing_ok=True)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self.advance(name, 0.0)
        start = time.perf_counter()
        yield
        self.timings_s[name] = round(time.perf_counter() - start, 3)
        self.advance(name, 1.0)

    def advance(self, stage: str, fraction: float) -> None:
        if self.progress is not None:
            names = list(self.shares)
            done = sum(self.shares[name] for name in names[: names.index(stage)])
            total = sum(self.shares.values()) or 1
            self.progress(stage, (done + fraction * self.shares[stage]) / total)

    def store(self, stage: str, key: str) -> Store:
        (self.folder / stage).mkdir(exist_ok=True)
        return Store(self.folder / stage / f"{key}.npz")

    def tasks(
        self,
        stage: str,
        work: Callable[[Item, StoreWriter], None],
        items: Mapping[str, Item],
        cells: int | None,
        holds_gil: bool = False,
    ) -> list[Store]:
        """One store an item, filled by `work` unless an earlier attempt finished it."""
        stores = [self.store(stage, key) for key in items]
        todo = [task for task in zip(stores, items.values(), strict=True) if not task[0].finished]
        self.reused_tasks += len(stores) - len(todo)
        if stores and stage in self.shares:
            # Reused work takes no time, and counting it as done would shorten the time left.
            self.shares = {**self.shares, stage: self.shares[stage] * len(todo) / len(stores)}
        ends = self.pool.run(partial(_checkpointed, work), todo, cells, holds_gil)
        start = time.perf_counter()
        with closing(ends):
            for done, _ in enumerate(ends, 1):
                if stage in self.shares:
                    self.advance(stage, done / len(todo))
        self.in_tasks_s += time.perf_counter() - start
        _report(stores)
        return stores

    def once(self, name: str, work: Callable[[], Any]) -> Any:
        """What `work` returns, as JSON. A resumed run recalls it, and so needs nothing it read."""
        store = self.store("choices", name)
        _checkpointed(lambda _, writer: writer.notes.update(result=work()), (store, None))
        _report([store])
        return store.notes()["result"]

    def release(self, *stages: str) -> None:
        """Free the room of checkpoints that no later task needs, unless some are being redone."""
        for stage in () if self._redone else stages:
            for path in (self.folder / stage).glob("*.npz"):
                with suppress(LostCheckpointError):
                    Store(path).empty()

    @property
    def results(self) -> Path:
        """The folder of the files that are for the user, as they are finished."""
        (folder := self.folder / RESULTS).mkdir(exist_ok=True)
        return folder


def _checkpointed(work: Callable[[Any, StoreWriter], None], task: tuple[Store, Any]) -> None:
    store, item = task
    if store.finished:  # by a worker that was lost before it could say so
        return
    try:
        with store.writing() as writer, collecting_warnings() as messages:
            work(item, writer)
            writer.notes["warnings"] = messages
    except LostCheckpointError as error:
        # The other tasks go on, so that all that they lack is redone in one pass.
        with store.writing() as writer:
            writer.notes["lacks"] = [str(path) for path in error.paths]
    give_back_memory()


def _report(stores: list[Store]) -> None:
    """Pass on the tasks' warnings, and what they lacked."""
    lost: set[Path] = set()
    for store in stores:
        notes = store.notes()
        lost.update(map(Path, notes.get("lacks", ())))
        for message in notes.get("warnings", ()):
            warn(message)
    if lost:
        raise LostCheckpointError(*sorted(lost))
