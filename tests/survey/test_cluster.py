"""Real Dask processes, all on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
import warnings
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster, get_worker
from distributed.core import Status
from rasterio._err import CPLE_AppDefinedError

import canopy
from canopy.kernels.runtime import available_cores
from canopy.survey import cluster as dask_tasks
from canopy.survey.staged_run import Pool, Run
from tests.mapping.surveys import assert_same_results

HEIGHTS = ".unfinished/heights/*.npz"
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

UNGUARDED_SCRIPT = """
import json, os, sys
import psutil
import canopy

listening, children = set(), set()
os.environ["OMP_NUM_THREADS"] = "3"
os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)

def variables():
    return {k: v for k, v in os.environ.items() if k.endswith(("THREADS", "THRESHOLD_", "SEED"))}

before, trims = variables(), set()

def look(stage, done):
    me = psutil.Process()
    children.update(child.pid for child in me.children(recursive=True))
    assert variables() == before
    trims.update("MALLOC_TRIM_THRESHOLD_" in child.environ() for child in me.children())
    for process in [me, *me.children(recursive=True)]:
        listening.update(c.laddr.ip for c in process.net_connections() if c.status == "LISTEN")

canopy.map_trees(sys.argv[1], out=sys.argv[2], tile_size_m=60, workers=2, progress=look)
assert variables() == before and True in trims
print(json.dumps({"listening": sorted(listening), "children": len(children)}))
"""


@pytest.fixture
def cluster(tmp_path):
    """A client of `dask scheduler`, that process, and two of `dask worker`."""
    with ExitStack() as exits:

        def start(*arguments):
            command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
            command += ["--scheduler-file", tmp_path / "scheduler.json"]
            process = exits.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL))
            exits.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        workers = [start("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
        file = os.fspath(tmp_path / "scheduler.json")
        client = exits.enter_context(Client(scheduler_file=file, set_as_default=False, timeout=120))
        client.wait_for_workers(2, timeout=120)
        yield client, scheduler, workers


def test_a_cluster_that_loses_a_worker_gives_the_local_result(
    cluster, quarters, savanna_map, tmp_path, monkeypatch
):
    client, scheduler, workers = cluster
    processing_when_killed = []

    def kill_a_worker(stage, done):
        tiles_done = list((tmp_path / "out").glob(HEIGHTS))
        if tiles_done and not processing_when_killed:
            processing_when_killed.append(sum(map(len, client.processing().values())))
            workers[0].kill()

    address = client.scheduler.address
    canopy.map_trees(
        quarters, out=tmp_path / "out", tile_size_m=26, scheduler=address, progress=kill_a_worker
    )
    assert processing_when_killed[0] > 0
    assert len(client.nthreads()) == 1
    assert_same_results(tmp_path / "out", savanna_map)

    # The workers were started in another folder.
    monkeypatch.chdir(quarters)
    canopy.map_trees(["north*.laz", "."], out="../by_client", scheduler=client)
    assert_same_results(tmp_path / "by_client", savanna_map)
    assert client.status == "running"
    canopy.map_trees(chm="../out/chm.tif", out="../from_chm", scheduler=client)

    with monkeypatch.context() as patch:
        patch.setattr(dask_tasks, "__version__", "99")
        with pytest.raises(canopy.InputError, match="does not have Canopy 99"):
            canopy.map_trees(".", out="../lost", scheduler=client)

    def kill_the_scheduler(stage, done):
        if any((tmp_path / "lost").glob(HEIGHTS)):
            scheduler.kill()

    monkeypatch.setattr(dask_tasks, "_CONNECT_TIMEOUT_S", 3)
    with pytest.raises(canopy.CanopyError, match="scheduler was lost"):
        canopy.map_trees(
            ".", out="../lost", tile_size_m=26, scheduler=address, progress=kill_the_scheduler
        )


@pytest.mark.skipif(available_cores() < 2, reason="one core needs no local cluster")
def test_the_local_cluster_needs_no_main_guard_and_listens_on_loopback(
    quarters, savanna_map, tmp_path
):
    (tmp_path / "script.py").write_text(UNGUARDED_SCRIPT)
    command = [sys.executable, tmp_path / "script.py", quarters, tmp_path / "out"]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (ran.returncode, ran.stderr) == (0, ""), ran.stderr
    seen = json.loads(ran.stdout)
    assert seen["listening"] == ["127.0.0.1"]
    assert seen["children"] >= 2
    assert_same_results(tmp_path / "out", savanna_map)


def test_finished_tasks_stay_finished_and_workers_are_checked_as_they_work(
    cluster, tmp_path, monkeypatch
):
    client, _, workers = cluster
    log = tmp_path / "runs.txt"

    def work(number, store):
        with log.open("a") as file:
            file.write(f"{number}\n")
        time.sleep(0.05)

    def kill_a_worker(stage, done):
        if done > 0.6:
            workers[0].kill()

    with Pool(tmp_path, None, client) as pool:
        run = Run(tmp_path, pool, {"count": 1}, kill_a_worker)
        run.tasks("count", work, {str(number): number for number in range(60)}, None)
    runs = Counter(map(int, log.read_text().split()))
    assert sorted(runs) == list(range(60))
    assert runs.total() <= 61  # One was under way.

    # Only this process is in the folder, and the pool was open before any worker looked.
    monkeypatch.chdir(tmp_path)
    with (
        Pool(tmp_path, None, client, [Path(log.name)]) as pool,
        pytest.raises(canopy.InputError, match=r"worker tcp:\S+ cannot see runs\.txt"),
    ):
        list(pool.run(print, [0], None, False))

    with Pool(tmp_path, None, client, [log]) as pool:
        whole = log.read_bytes()
        log.write_text("an older copy")
        with pytest.raises(canopy.InputError, match="sees another file at"):
            list(pool.run(print, [0], None, False))
        log.write_bytes(whole)
        assert len(list(pool.run(print, [0], None, False))) == 1

        with monkeypatch.context() as patch:
            patch.setattr(dask_tasks, "weights_checksum", lambda: 0)
            with pytest.raises(
                canopy.InputError, match=r"worker tcp:\S+ has other shipped weights"
            ):
                list(pool.run(print, [0], None, False))

        def read_damaged(_):
            raise canopy.InputError("damaged") from CPLE_AppDefinedError(3, 1, "in GDAL")

        with pytest.raises(canopy.InputError, match="damaged"):
            list(pool.run(read_damaged, [0], None, False))


def test_an_absent_scheduler_is_named(savanna, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_tasks, "_CONNECT_TIMEOUT_S", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(canopy.InputError, match=f"No Dask scheduler answers at {address}"):
            canopy.map_trees(savanna, out=tmp_path / "out", scheduler=address)
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(available_cores() < 2 or os.name != "posix", reason="needs a process group")
@pytest.mark.parametrize("when", ["starting", "working"])
def test_ctrl_c_leaves_no_process_and_no_traceback(when, savanna, tmp_path):
    command = [sys.executable, "-m", "canopy", "crowns", savanna, "-o", tmp_path, "--quiet"]
    with psutil.Popen(
        [*command, "--workers", "2", "--tile-size", "20"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as run:
        while run.poll() is None and len(run.children()) < 3:
            time.sleep(0.05)
        while when == "working" and run.poll() is None and not any(tmp_path.glob(HEIGHTS)):
            time.sleep(0.05)
        children = run.children(recursive=True)
        for _ in range(2):
            time.sleep(0.2)
            os.killpg(run.pid, signal.SIGINT)
        said = run.communicate(timeout=120)[1]
    assert (run.returncode, said[:7], said.count("\n")) == (1, "Stopped", 1)
    assert ("--resume" in said) == (tmp_path / ".unfinished" / "state.json").exists()
    left = psutil.wait_procs(children, timeout=5)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in left)


def test_a_scheduler_without_workers_is_waited_for_aloud(savanna, tmp_path):
    listening = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **listening) as empty, warnings.catch_warnings():
        warnings.simplefilter("error", canopy.CanopyWarning)
        with pytest.raises(canopy.CanopyWarning, match="no workers yet"):
            canopy.map_trees(savanna, out=tmp_path, scheduler=empty.scheduler_address)


def test_tasks_leave_a_worker_that_is_paused_for_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(dask_tasks, "_LOOK_EVERY_S", 0.2)
    listening = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    threads = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": 0}

    def work(number):
        if number == 0:
            worker = get_worker()
            worker.loop.add_callback(setattr, worker, "status", Status.paused)
            time.sleep(0.1)
        with (tmp_path / "runs.txt").open("a") as file:
            file.write(f"{number} ")

    def add_a_worker(message):
        assert "paused for lack of memory" in message
        local.scale(2)

    monkeypatch.setattr(dask_tasks, "_tell", add_a_worker)
    with (
        LocalCluster(**listening, **threads) as local,
        Pool(tmp_path, None, local.scheduler_address) as pool,
    ):
        assert len(list(pool.run(work, range(3), None, False))) == 3
    assert sorted((tmp_path / "runs.txt").read_text().split()) == ["0", "1", "2"]


LOST_SCRIPT = """
import sys, psutil
from pathlib import Path
from canopy.cli.console import report_failure
from canopy.survey import cluster
from canopy.survey.staged_run import Pool

cluster._CONNECT_TIMEOUT_S = 6
try:
    with Pool(Path(), None, sys.argv[1]) as pool:
        list(pool.run(id, [0], None, False))
        psutil.Process(int(sys.argv[2])).kill()
        list(pool.run(id, [0], None, False))
except Exception as error:
    report_failure(error)
"""


def test_a_scheduler_that_is_lost_between_stages_is_named_in_one_line(cluster):
    client, scheduler, _ = cluster
    command = [sys.executable, "-c", LOST_SCRIPT, client.scheduler.address, str(scheduler.pid)]
    said = subprocess.run(command, capture_output=True, text=True, timeout=120).stderr
    assert said == f"Error: {dask_tasks._LOST}\n"


POOL_SCRIPT = """
import multiprocessing, sys
import canopy

def count(out):
    return len(canopy.map_trees(sys.argv[1], out=out, tile_size_m=60, workers=2, write_points=True))

canopy.read_points(sys.argv[1])  # This starts the threads of lazrs.
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map(count, sys.argv[2:]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_run_works_inside_a_pool_of_processes(savanna, savanna_map, tmp_path):
    command = [sys.executable, "-c", POOL_SCRIPT, savanna, tmp_path]
    ran = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (ran.stdout, ran.stderr) == (f"{len(canopy.TreeMap(savanna_map))}\n", "")
