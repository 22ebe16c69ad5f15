"""Canopy leaves the process that calls it as it was, apart from one environment variable."""

import os
import subprocess
import sys

import pytest
import rasterio
from rasterio.env import get_gdal_config

import canopy
from canopy.detector.models import Model, shipped_model
from canopy.detector.outputs import VERSION
from canopy.kernels.runtime import available_cores
from tests.io.raster_files import heights, save

VARIABLE_AT_IMPORT = """
import os, sys

def report(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)

sys.addaudithook(report)
from canopy.detector.outputs import VERSION
from canopy.detector.models import shipped_model
shipped_model("heights").note
"""
# The run that starts first also ends first, so neither may restore what it found.
TWO_OVERLAPPING_RUNS = """
import copy, logging, os, sys, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import dask, distributed, geopandas, pandas, psutil, pyogrio, scipy.linalg
from rasterio.env import get_gdal_config
import canopy

def state():
    return {
        **os.environ,
        "dask": copy.deepcopy(dask.config.config),
        "logging": [handler.level for handler in logging.getLogger("distributed").handlers],
        "script": sys.modules["__main__"].__spec__,
        "GDAL cache": get_gdal_config("GDAL_CACHEMAX"),
        "hooks": (sys.excepthook, sys.unraisablehook, warnings.showwarning),
        "ignoring": [each for each in warnings.filters if each[:3] == ("ignore", None, Warning)],
        "pyogrio": (pyogrio.util.vsi_path, pyogrio.raw.vsi_path),
    }

has_workers = {"first": threading.Event(), "second": threading.Event()}
first_has_ended = threading.Event()

def run(name, may_go_on):
    def progress(stage, done):
        if stage == "stitch":
            has_workers[name].set()
            assert may_go_on.wait(200)

    options = {"method": "chen", "tile_size_m": 15, "workers": 2, "progress": progress}
    return len(canopy.map_trees(chm=sys.argv[1], out=f"{sys.argv[2]}/{name}", **options))

before = state()
with ThreadPoolExecutor(2) as threads:
    first = threads.submit(run, "first", has_workers["second"])
    first.add_done_callback(lambda _: first_has_ended.set())
    assert has_workers["first"].wait(200) and psutil.Process().children()
    second = threads.submit(run, "second", first_has_ended)
    assert first.result() == second.result() > 0
after = state()
print(sorted(name for name in before | after if before.get(name) != after.get(name)))
"""


@pytest.mark.skipif(available_cores() < 2, reason="one core needs no local cluster")
def test_two_runs_with_workers_in_two_threads_change_nothing(tmp_path):
    chm = save(tmp_path / "chm.tif", heights())
    command = [sys.executable, "-c", TWO_OVERLAPPING_RUNS, chm, tmp_path]
    assert subprocess.check_output(command, text=True).strip() == "[]"


def test_gdals_cache_keeps_its_size_inside_the_callers_own_environment(tmp_path):
    with rasterio.Env():
        usual_bytes = get_gdal_config("GDAL_CACHEMAX")
        canopy.read_chm(save(tmp_path / "chm.tif", heights()))
        assert get_gdal_config("GDAL_CACHEMAX") == usual_bytes != 96 * 2**20


def test_telemetry_is_turned_off_before_onnx_runtime_is_imported(monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY", raising=False)
    assert subprocess.check_output([sys.executable, "-c", VARIABLE_AT_IMPORT]).split() == [b"1"]


def test_the_users_own_telemetry_setting_is_kept(monkeypatch):
    content = shipped_model("heights").content
    assert Model("heights", VERSION, content).note  # ONNX Runtime starts now, with telemetry off.
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "0")
    assert Model("heights", VERSION, content).note
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "0"
