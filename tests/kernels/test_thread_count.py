"""The raster kernels split their work into bands, and the seams must not show."""

import numpy as np
import pytest

from canopy.kernels.flood import flood
from canopy.kernels.maxima import extended_maxima, variable_dilation, window_maxima
from canopy.kernels.morphology import opening
from canopy.kernels.regions import nearest_cells
from canopy.kernels.runtime import limited_threads, quota_cores
from canopy.kernels.smoothing import gaussian

OPERATIONS = {
    "gaussian": lambda values: gaussian(values, 2),
    "square opening": lambda values: opening(values, 4),
    "disc opening": lambda values: opening(values, 4, "disc"),
    "distance": lambda values: nearest_cells(values == 0),
    "window maxima": lambda values: window_maxima(values, 2.5),
    "variable dilation": lambda values: variable_dilation(values, values / 10),
    "h-maxima": lambda values: extended_maxima(values, 3),
    "flood": lambda values: flood(
        values, np.cumsum(values == 29).reshape(400, -1) * (values == 29)
    ),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_three_threads_give_what_one_does(name):
    values = np.random.default_rng(0).integers(30, size=(400, 390)).astype(np.float32)
    values[values == 7] = np.nan
    with limited_threads(1):
        expected = OPERATIONS[name](values)
    with limited_threads(3):
        np.testing.assert_array_equal(OPERATIONS[name](values), expected)


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 1.5),
        ("0::/jobs/7", {"jobs/cpu.max": "200000 100000", "jobs/7/cpu.max": "max 100000"}, 2),
        ("4:cpu:/docker/7", {"cpu/cpu.cfs_quota_us": "300\n", "cpu/cpu.cfs_period_us": "100"}, 3),
        ("4:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100"}, float("inf")),
    ],
)
def test_a_containers_quota_is_read(groups, files, cores, tmp_path):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert quota_cores(tmp_path) == cores
