import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopy.kernels.crown_following import follow_valleys


def valley_below_shade(profile, upper=99.0, depth=0.0):
    """The followed columns of a trough that climbs southward from a shaded first row."""
    light = np.array(profile) + np.arange(9)[:, None] / 64
    shaded = np.zeros(light.shape, bool)
    shaded[0] = True
    return follow_valleys(light, shaded, upper, depth)


@pytest.mark.parametrize(
    ("profile", "floor"),
    [
        ([9, 7, 5, 7, 9], [2]),
        ([9, 5, 5, 9], [1, 2]),
        ([9, 5, 5, 5, 9], [1, 2, 3]),
        ([9, 5, 5, 5, 5, 9], []),
    ],
)
def test_floors_of_up_to_three_cells_are_followed(profile, floor):
    assert np.flatnonzero(valley_below_shade(profile, depth=0.5)[4]).tolist() == floor


def test_the_banks_must_rise_by_the_depth():
    assert valley_below_shade([6, 6, 5, 6, 6], depth=0.9)[4, 2]
    assert not valley_below_shade([6, 6, 5, 6, 6], depth=1.1)[4, 2]


def test_the_upper_threshold_stops_a_valley():
    followed = valley_below_shade([9, 7, 5, 7, 9], upper=5 + 3.5 / 64)
    assert np.flatnonzero(followed[:, 2]).tolist() == [0, 1, 2, 3]


def test_a_valley_needs_a_minimum_or_shade_to_start_from():
    light = np.array([9, 7, 5, 7, 9.0]) + np.arange(9)[:, None] / 64
    unshaded = np.zeros(light.shape, bool)
    assert not follow_valleys(light, unshaded, 99, 0).any()
    light[3, 2] = 4
    assert follow_valleys(light, unshaded, 99, 0)[:, 2].all()


def floor_width(line, depth):
    """Cells from the start of a line to its bank, or 9 if it falls or stays level."""
    for cells, rise in enumerate(line[1:] - line[0]):
        if rise > depth:
            return cells
        if not rise >= 0:
            break
    return 9


@given(st.integers(0, 10**6), st.sampled_from([0, 1, 2]))
def test_matches_the_definition_cell_by_cell(seed, depth):
    random = np.random.default_rng(seed)
    light = random.integers(0, 7, random.integers(1, 12, 2)).astype(np.float32)
    shaded = random.random(light.shape) < 0.05
    framed, reach = np.pad(light, 3, constant_values=np.nan), np.arange(4)
    floors, seeds = shaded.copy(), shaded.copy()
    for row, col in np.argwhere(light <= 4):
        sides = [
            [framed[row + 3 + way * down * reach, col + 3 + way * right * reach] for way in (1, -1)]
            for down, right in ((0, 1), (1, 0), (1, 1), (1, -1))
        ]
        if any(floor_width(one, depth) + floor_width(other, depth) < 3 for one, other in sides):
            floors[row, col] = True
            seeds[row, col] |= all(line[1] >= line[0] for pair in sides for line in pair)
    expected = ndimage.binary_propagation(seeds, np.ones((3, 3)), floors)
    np.testing.assert_array_equal(follow_valleys(light, shaded, 4, depth), expected)
