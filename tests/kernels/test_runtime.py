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
