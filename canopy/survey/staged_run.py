"""A run in progress: its stages, their checkpoints, and the threads or workers that they run on."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from canopy.core.errors import FaultyInput, InputError, collecting_warnings, warn
from canopy.core.process import give_back_memory
from canopy.files.atomic import atomic_write, check_folder
from canopy.kernels.runtime import available_cores, limited_threads
from canopy.survey.store import RESULTS, LostCheckpointError, Store, StoreWriter

if TYPE_CHECKING:
    from distributed import Client

Item = TypeVar("Item")
Result = TypeVar("Result")
# Told the name of the stage under way, and the share done of what was left to do at the start.
Progress = Callable[[str, float], None]


# Starting worker processes and loading their kernels costs about as much as this much work.
_CLUSTER_PAYS_FROM_CELLS = 16_000_000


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
        self._inputs, self._needed = inputs, dict[str, int | None]({str(folder): None})
        self._scheduler = scheduler
        self._client: Client | None = None
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as exits:
            exits.enter_context(limited_threads(self.workers))
            if self._scheduler is not None:
                from canopy.survey.cluster import connected, sizes_of

                self._needed |= sizes_of(map(str, self._inputs))
                self._client = exits.enter_context(connected(self._scheduler))
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    @property
    def is_local(self) -> bool:
        """Whether a stage of one task runs in this process."""
        return self._client is None

    def run(
        self, work: Callable[[Any], None], items: Sequence[Any], cells: int | None, holds_gil: bool
    ) -> Generator[None, None, None]:
        """Start any workers. Iterating then does `work` on each item, and yields as each ends.

        `cells` is the size of it all, or None if it is not worth starting a cluster for. In this
        process, tasks share out the cores, or run in turn on them all if each `holds_gil`.
        """
        at_once = min(self.workers, len(items))
        pays = cells is not None and (self._workers_were_given or cells >= _CLUSTER_PAYS_FROM_CELLS)
        may_start = not multiprocessing.current_process().daemon  # as in a multiprocessing.Pool
        if self._client is None and pays and may_start and at_once > 1:
            from canopy.survey.cluster import local_cluster

            self._client = self._exits.enter_context(local_cluster(self.workers))
        if self._client is not None and items:
            from canopy.survey.cluster import run_on

            return run_on(self._client, work, items, self._needed)
        if holds_gil or at_once <= 1:
            return (ended for ended in map(work, items))
        return _side_by_side(partial(_on_threads, self.workers // at_once, work), items, at_once)


def _side_by_side(
    work: Callable[[Any], None], items: Sequence[Any], at_once: int
) -> Generator[None, None, None]:
    with ThreadPoolExecutor(at_once) as threads:
        yield from threads.map(work, items)


def _on_threads(count: int, work: Callable[[Any], None], item: Any) -> None:
    with limited_threads(count):
        work(item)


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


@contextmanager
def temporary_run(
    folder: Path,
    workers: int | None,
    shares: Mapping[str, float],
    progress: Progress | None,
    scheduler: "str | Client | None" = None,
    inputs: Iterable[Path] = (),
) -> Iterator[Run]:
    """One that cannot be resumed. If all ends well, `run.results` move into the folder."""
    check_folder(folder)
    near = next(each for each in (folder, *folder.absolute().parents) if each.is_dir())
    with (
        tempfile.TemporaryDirectory(prefix=".draft-", dir=near.absolute()) as scratch,
        Pool(Path(scratch), workers, scheduler, inputs) as pool,
    ):
        yield (run := Run(Path(scratch), pool, shares, progress))
        with atomic_write(folder / "results") as draft:
            for file in run.results.iterdir():
                file.replace(draft.with_name(file.name))


def _checkpointed(work: Callable[[Any, StoreWriter], None], task: tuple[Store, Any]) -> None:
    store, item = task
    if store.finished:  # by a worker that was lost before it could say so
        return
    try:
        with store.writing() as writer, collecting_warnings() as messages:
            work(item, writer)
            writer.notes["warnings"] = messages
            writer.notes["faults"] = [each for each in messages if isinstance(each, FaultyInput)]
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
            warn(FaultyInput(message) if message in notes.get("faults", ()) else message)
    if lost:
        raise LostCheckpointError(*sorted(lost))
