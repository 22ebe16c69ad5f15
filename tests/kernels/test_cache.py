"""Kernels compile once, wherever Canopy is installed."""

import os
import subprocess
import sys

import pytest

MODULE = """
import numba
from canopy.kernels.runtime import announcing_compilation, kernel

@kernel
def double(value):
    return 2 * value

with announcing_compilation(lambda: print("compiling")):
    print(double(21), numba.config.CACHE_DIR)
"""


def run_twice(tmp_path, cache_home):
    (tmp_path / "installed.py").write_text(MODULE)
    # A file in the cache folder's place stops even root from writing beside the source.
    (tmp_path / "__pycache__").touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    environment |= {
        "XDG_CACHE_HOME": str(cache_home),
        "HOME": str(cache_home),
        "TMPDIR": str(tmp_path),
    }
    command = [sys.executable, "-c", "import installed"]
    return [
        subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()
        for _ in range(2)
    ]


def test_a_read_only_install_caches_in_the_home_folder(tmp_path):
    assert run_twice(tmp_path, tmp_path / "home") == [["compiling", "42"], ["42"]]


def test_a_read_only_home_caches_in_a_private_temporary_folder(tmp_path):
    assert run_twice(tmp_path, tmp_path / "__pycache__") == [["compiling", "42"], ["42"]]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_temporary_folder_that_others_can_write_is_not_used(tmp_path):
    (shared := tmp_path / f"canopy-kernels{os.getuid()}").mkdir()
    shared.chmod(0o777)
    assert run_twice(tmp_path, tmp_path / "__pycache__") == [["compiling", "42"]] * 2
