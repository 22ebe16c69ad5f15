"""Time whole processes, as a user starts them."""

import itertools
import os
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

Command = Sequence[str | Path]
_SAMPLE_EVERY_S = 0.05


class Cost(NamedTuple):
    """`peak_mb` is the most resident memory that the job's processes held at once, in sum.

    `largest_mb` is the most that any one of them held.
    """

    seconds: float
    peak_mb: float
    cpu_s: float
    largest_mb: float


def canopy(*arguments: str | Path) -> Command:
    return [sys.executable, "-m", "canopy", *arguments]


def crowns(out: Path, *arguments: str | Path) -> Command:
    return canopy("crowns", *arguments, "-o", out, "--overwrite", "--quiet")


def python(statement: str, path: Path) -> Command:
    return [sys.executable, "-c", f"import sys; path = sys.argv[1]; {statement}", path]


def decode(path: Path) -> Command:
    """The decode floor."""
    return python("import laspy; laspy.read(path)", path)


def cost(*commands: Command, environment: Mapping[str, str] | None = None) -> Cost:
    """Run the commands at once."""
    start, variables = time.perf_counter(), _as_installed() | dict(environment or {})
    running = [subprocess.Popen(c, stdout=subprocess.DEVNULL, env=variables) for c in commands]
    ended, usages = threading.Event(), []
    with ThreadPoolExecutor(1) as thread:
        summed = thread.submit(_peak_bytes, [psutil.Process(p.pid) for p in running], ended)
        try:
            for process in running:
                _, status, usage = os.wait4(process.pid, 0)
                process.returncode = os.waitstatus_to_exitcode(status)
                if process.returncode:
                    raise subprocess.CalledProcessError(process.returncode, process.args)
                usages.append(usage)
            seconds = time.perf_counter() - start
        finally:
            ended.set()
    # The system knows the peak of the largest process exactly, where samples may miss it.
    largest = max(usage.ru_maxrss for usage in usages) * (1 if sys.platform == "darwin" else 1024)
    cpu_s = sum(usage.ru_utime + usage.ru_stime for usage in usages)
    return Cost(seconds, max(summed.result(), largest) / 1e6, cpu_s, largest / 1e6)


def _peak_bytes(roots: list[psutil.Process], ended: threading.Event) -> int:
    """The highest sum of resident memory over these processes and all that they start."""
    peak, family = 0, roots
    for sample in itertools.count():
        if ended.wait(_SAMPLE_EVERY_S):
            break
        total = 0
        for process in family:
            with suppress(psutil.NoSuchProcess):
                total += process.memory_info().rss
        peak = max(peak, total)
        # Listing is slow, so it is rare. It comes after the sum, since a child shows its parent's
        # memory until it starts its own program.
        if sample % 4 == 0:
            family = list(roots)
            for root in roots:
                with suppress(psutil.NoSuchProcess):
                    family += root.children(recursive=True)
    return peak


def file_sizes(folder: Path) -> dict[Path, int]:
    """Of a folder that a job may be changing."""
    sizes = {}
    for parent, _, names in os.walk(folder):
        for file in map(Path(parent).joinpath, names):
            with suppress(FileNotFoundError):
                sizes[file] = file.stat().st_size
    return sizes


def _as_installed() -> dict[str, str]:
    """Without what no user sets: a ban on caching bytecode, and tuning of the allocator."""
    odd = ("PYTHONDONTWRITEBYTECODE", "MALLOC_")
    return {name: value for name, value in os.environ.items() if not name.startswith(odd)}


def median_costs(*commands: Command, rounds: int = 3) -> list[Cost]:
    """Each command's median time and highest peak. They take turns, so that drift hits all."""
    by_command = zip(*([cost(command) for command in commands] for _ in range(rounds)), strict=True)
    return [
        sorted(costs)[rounds // 2]._replace(peak_mb=max(each.peak_mb for each in costs))
        for costs in by_command
    ]
