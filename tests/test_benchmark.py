"""The benchmark's measure of memory, on toy jobs."""

import os
import subprocess
import sys

import pytest

from scripts.benchmark.processes import cost

pytestmark = pytest.mark.skipif(not hasattr(os, "wait4"), reason="this system has no wait4")

# Each process holds 100 MB and starts the next. The last waits, so that all are seen at once.
CHAIN = """
import subprocess, sys, time
held, depth = b"x" * 100_000_000, int(sys.argv[1])
subprocess.run([sys.executable, __file__, str(depth - 1)]) if depth > 1 else time.sleep(0.7)
"""
# A child's peak starts from its parent's, so the measuring is not done in pytest's large process.
MEASURE = """
import sys
from scripts.benchmark.processes import cost
print(cost([sys.executable, *sys.argv[1:]]).peak_mb)
"""


def test_peak_memory_is_summed_over_children_and_grandchildren(tmp_path, pytestconfig):
    (script := tmp_path / "chain.py").write_text(CHAIN)
    command = [sys.executable, "-c", MEASURE, script, "3"]
    assert 300 < float(subprocess.check_output(command, cwd=pytestconfig.rootpath)) < 400


def test_a_job_that_fails_has_no_cost():
    with pytest.raises(subprocess.CalledProcessError):
        cost([sys.executable, "-c", "raise SystemExit(3)"])
