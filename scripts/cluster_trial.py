"""Map a survey on a Dask cluster that loses and gains workers, and compare with a local run.

Each worker has a network namespace of its own, joined by a bridge to one for the scheduler and
Canopy. None has a route to this machine or beyond. Needs Linux, iproute2 and root.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import rasterio

import canopy
from canopy.results.folder import raster_file

_SCHEDULER = "tcp://10.77.0.1:8786"
_PATIENCE_S = 1800


class Network:
    """Hosts by number. Host 1 holds the bridge. All is taken down as `exits` closes."""

    def __init__(self, exits: ExitStack, scratch: Path) -> None:
        self._exits, self._scratch = exits, scratch
        self._add_namespace(1)
        self.ip(1, "link add bridge0 type bridge")
        self.ip(1, "address add 10.77.0.1/24 dev bridge0")
        self.ip(1, "link set bridge0 up")

    def ip(self, host: int, command: str) -> None:
        subprocess.run(["ip", "-n", _namespace(host), *command.split()], check=True)

    def start(self, host: int, name: str, *arguments: str | Path) -> subprocess.Popen[bytes]:
        """Run Python on a host, with its output in NAME.log."""
        command = ["ip", "netns", "exec", _namespace(host), sys.executable, *arguments]
        with (self._scratch / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, start_new_session=True)
        self._exits.callback(_kill, process)
        return process

    def add_worker(self, host: int) -> subprocess.Popen[bytes]:
        self._add_namespace(host)
        self.ip(1, f"link add port{host} type veth peer name eth0 netns {_namespace(host)}")
        self.ip(1, f"link set port{host} master bridge0 up")
        self.ip(host, f"address add 10.77.0.{host}/24 dev eth0")
        self.ip(host, "link set eth0 up")
        flags = ["--nthreads", "1", "--no-dashboard", "--host", f"10.77.0.{host}"]
        return self.start(host, f"worker_{host}", "-m", "dask", "worker", _SCHEDULER, *flags)

    def _add_namespace(self, host: int) -> None:
        subprocess.run(["ip", "netns", "add", _namespace(host)], check=True)
        self._exits.callback(subprocess.run, ["ip", "netns", "delete", _namespace(host)])
        self.ip(host, "link set lo up")


def _namespace(host: int) -> str:
    return f"canopy-{os.getpid()}-{host}"


def _kill(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def map_on_a_failing_cluster(survey: Path, tile_size_m: float, scratch: Path) -> Path:
    """Starts with two workers and loses both, so only the one that joins late can finish."""
    out = scratch / "cluster"
    with ExitStack() as exits:
        network = Network(exits, scratch)
        flags = ["--host", "10.77.0.1", "--no-dashboard"]
        network.start(1, "scheduler", "-m", "dask", "scheduler", *flags)
        doomed, _ = network.add_worker(2), network.add_worker(3)
        _wait_for(lambda: _log(scratch, "scheduler").count("Register worker") >= 2)
        flags = ["--tiled", "--tile-size", str(tile_size_m), "--scheduler", _SCHEDULER]
        run = network.start(1, "canopy", "-m", "canopy", "crowns", survey, "-o", out, *flags)
        start = time.monotonic()

        def during(stage: str, event: str, act: Callable[[], object]) -> None:
            def done() -> int:
                return len(list(out.glob(f".unfinished/{stage}/*.npz")))

            _wait_for(lambda: done() >= 2 or run.poll() is not None)
            if run.poll() is not None:
                sys.exit(f"The run ended before this could be done: {event}.\n{_log(scratch)}")
            act()
            print(f"{time.monotonic() - start:4.0f} s, {done()} tasks into '{stage}': {event}")

        during("heights", "killed a worker", lambda: _kill(doomed))
        during("crowns", "cut a worker off", lambda: network.ip(1, "link set port3 down"))
        during("crowns", "added a worker", lambda: network.add_worker(4))
        if run.wait(_PATIENCE_S):
            sys.exit(_log(scratch))
        print(f"{time.monotonic() - start:4.0f} s: finished")
    return out


def _log(scratch: Path, name: str = "canopy") -> str:
    return (scratch / f"{name}.log").read_text()


def _wait_for(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("The cluster has made no progress.")
        time.sleep(0.05)


def differences(one: canopy.TreeMap, other: canopy.TreeMap) -> list[str]:
    trees = [each.crowns.sort_values("tree_id", ignore_index=True) for each in (one, other)]
    differing = [] if trees[0].to_wkb().equals(trees[1].to_wkb()) else ["the trees"]
    for name in ("crowns", "chm", "dem"):
        paths = [raster_file(each.folder, name) for each in (one, other)]
        with rasterio.open(paths[0]) as first, rasterio.open(paths[1]) as second:
            if not np.array_equal(first.read(), second.read(), equal_nan=True):
                differing.append(f"the raster {name}")
    return differing


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.cluster_trial", description=__doc__)
    parser.add_argument("survey", type=Path, help="a point file, or a folder of them")
    parser.add_argument("--tile-size", type=float, default=100, metavar="M")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        survey, tile_size_m = arguments.survey.absolute(), arguments.tile_size
        local = canopy.map_trees(survey, out=Path(scratch, "local"), workers=1)
        result = canopy.TreeMap(map_on_a_failing_cluster(survey, tile_size_m, Path(scratch)))
        if differing := differences(result, local):
            sys.exit(f"These differ from a local run: {', '.join(differing)}.")
        tiles = result.run["chosen"]["tiles"]
        print(f"{len(result):,} trees in {tiles} tiles, and the rasters, equal a local run's.")


if __name__ == "__main__":
    main()
