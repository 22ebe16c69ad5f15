import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from canopy.kernels.morphology import close_along_lines, fill_from_neighbours
from tests.kernels.grids import noise_like, surfaces, voided

DIRECTIONS = [(0, 1), (1, 0), (1, 1), (1, -1)]


def closed_along(values, direction, cells):
    """The least, over the runs of `cells + 1` that hold a cell, of the run's greatest value."""
    padded = np.pad(values, cells, constant_values=-np.inf)
    shifted = [np.roll(padded, np.multiply(direction, k), (0, 1)) for k in range(-cells, cells + 1)]
    runs = [np.max(shifted[first : first + cells + 1], axis=0) for first in range(cells + 1)]
    return np.min(runs, axis=0)[cells : cells + len(values), cells : cells + values.shape[1]]


@given(surfaces(), st.sampled_from([2, 0, 1, 6]))
def test_bridging_is_a_closing_along_rows_and_columns(values, longest):
    mask = values > 0
    closings = [closed_along(mask * 1.0, direction, longest) > 0 for direction in DIRECTIONS[:2]]
    closed = close_along_lines(mask, longest, diagonal=False)
    np.testing.assert_array_equal(closed, np.any(closings, axis=0))


@given(surfaces(), st.sampled_from([2, 0.5, 1, 4]))
def test_closing_along_lines_agrees_with_numpy(values, widest):
    closings = [closed_along(voided(values), d, int(widest / np.hypot(*d))) for d in DIRECTIONS]
    np.testing.assert_array_equal(voided(close_along_lines(values, widest)), np.max(closings, 0))


@given(surfaces(), st.sampled_from([1, 0, np.inf]))
def test_empty_cells_and_pits_take_the_median_of_their_neighbours(values, depth):
    wanted, expected = noise_like(values) < 0.8, values.copy()
    padded = np.pad(values, 1, constant_values=np.nan)
    for row, col in np.argwhere(wanted):
        around = np.delete(padded[row : row + 3, col : col + 3], 4)
        around, own = around[~np.isnan(around)], values[row, col]
        is_pit = (around > own + depth).sum() >= max(3, 0.75 * len(around))
        if len(around) and (np.isnan(own) or is_pit):
            expected[row, col] = np.median(around)
    np.testing.assert_array_equal(fill_from_neighbours(values, wanted, depth), expected)
