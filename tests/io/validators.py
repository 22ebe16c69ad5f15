"""GDAL's own validators, which only the system's Python may have, and a disk that fills."""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cache

import pytest

_VALIDATORS = {
    ".tif": ["osgeo_utils.samples.validate_cloud_optimized_geotiff", "--full-check=yes"],
    ".gpkg": ["osgeo_utils.samples.validate_gpkg", "-k", "--extra", "--warning-as-error"],
}


@cache
def python_with(module, needed_in_ci=False):
    """An interpreter that has a module which only the system's packages provide."""
    finder = f"import importlib.util as u; assert u.find_spec({module!r})"
    for python in (sys.executable, "/usr/bin/python3"):
        try:
            subprocess.run([python, "-c", finder], check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            continue
        return python
    give_up = pytest.fail if needed_in_ci and os.environ.get("CI") else pytest.skip
    give_up(f"no Python here has {module}")


def assert_valid(path, warnings=False):
    command = [python_with("osgeo_utils", needed_in_ci=True), "-m", *_VALIDATORS[path.suffix], path]
    done = subprocess.run(command, capture_output=True, text=True)
    said = done.stdout + done.stderr
    assert done.returncode == 0, said
    assert warnings or "warning" not in said.replace(str(path), "").lower(), said


@contextmanager
def capped_files(size_bytes):
    resource = pytest.importorskip("resource")  # not on Windows
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
