import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from canopy.kernels.flood import OUTSIDE, SUMMIT, climb, highest_passes, renumber, uphill

NEIGHBOURS = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]


@given(st.integers(0, 10**6))
def test_uphill_takes_the_steepest_neighbour(seed):
    random = np.random.default_rng(seed)
    surface = random.integers(0, 4, random.integers(1, 9, 2)).astype(np.float32)
    inside = random.random(surface.shape) < 0.8
    framed = np.pad(np.where(inside, surface, -np.inf), 1, constant_values=-np.inf)
    expected = np.full(surface.shape, OUTSIDE)
    for row, col in np.argwhere(inside):
        slopes = [
            (framed[row + 1 + down, col + 1 + right] - surface[row, col]) / np.hypot(down, right)
            for down, right in NEIGHBOURS
        ]
        way = int(np.argmax(slopes))
        expected[row, col] = way if slopes[way] > 0 or (slopes[way] == 0 and way < 4) else SUMMIT
    np.testing.assert_array_equal(uphill(surface, inside), expected)


def test_cells_climb_to_the_first_label_within_reach():
    surface = np.array([[1, 2, 3, 4, 5, 1, 6, 2, 3]])
    ways = uphill(surface, np.arange(9)[None] != 7)
    labels = np.array([[0, 0, 0, 0, 1, 0, 2, 0, 0]])
    assert climb(ways, labels, 3).tolist() == [[0, 1, 1, 1, 1, 2, 2, 0, 0]]


def test_passes_lead_to_higher_peaks_only():
    surface = np.array([[9, 2, 3, 5, 4, 4.5, 7, 0, 1]])
    labels = np.array([[1, 1, 2, 2, 2, 3, 3, 0, 4]])
    for turn in (np.asarray, np.transpose):
        heights, beyond = highest_passes(turn(surface), turn(labels), np.array([0, 9, 5, 7, 1]))
        assert beyond.tolist() == [0, 1, 3, 3, 4]
        assert heights[2] == 4


def test_renumber_is_indexing():
    labels = np.array([[0, 2], [1, 2]], np.int32)
    renumber(labels, np.array([0, 7, 5]))
    assert labels.tolist() == [[0, 5], [7, 5]]
