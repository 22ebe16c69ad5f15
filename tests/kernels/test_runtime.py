import subprocess
import sys

import pytest

from canopy.core.errors import collecting_warnings, warn
from canopy.kernels.runtime import limited_threads, read_ahead


@pytest.mark.parametrize("threads", [1, 2])
def test_reading_ahead_keeps_the_order_the_warnings_and_the_error(threads):
    def items():
        yield from (0, None)
        warn("late")
        yield 2
        raise ValueError("damaged")

    seen = []
    with (
        limited_threads(threads),
        collecting_warnings() as messages,
        pytest.raises(ValueError, match="damaged"),
    ):
        seen.extend(read_ahead(items()))
    assert (seen, messages) == ([0, None, 2], ["late"])


def test_starting_numba_skips_scipys_algebra_and_leaves_it_whole():
    code = """
import sys
from canopy.kernels.runtime import start_numba
start_numba()
assert "scipy.linalg" not in sys.modules
import numba, numpy
assert numba.njit(lambda a: a @ a)(numpy.ones(3)) == 3
"""
    subprocess.run([sys.executable, "-c", code], check=True)
