"""Canopy leaves the process that calls it as it was, apart from one environment variable."""

import os
import subprocess
import sys

from canopy.detector.models import Model, shipped_model

VARIABLE_AT_IMPORT = """
import os, sys

def report(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ.get("ORT_DISABLE_TELEMETRY"), flush=True)
        os._exit(0)

sys.addaudithook(report)
from canopy.detector.models import shipped_model
shipped_model("heights").note
"""


def test_telemetry_is_turned_off_before_onnx_runtime_is_imported(monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY", raising=False)
    assert subprocess.check_output([sys.executable, "-c", VARIABLE_AT_IMPORT]).split() == [b"1"]


def test_the_users_own_telemetry_setting_is_kept(monkeypatch):
    content = shipped_model("heights").content
    assert Model("heights", content).note  # ONNX Runtime starts now, with telemetry off.
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "0")
    assert Model("heights", content).note
    assert os.environ["ORT_DISABLE_TELEMETRY"] == "0"
