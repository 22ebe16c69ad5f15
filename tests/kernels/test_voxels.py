"""Voxels, and the kernels that search them, against a dense array."""

import numpy as np
import pytest

from canopy.kernels.gridding import BAND_LEVELS, VOXELS, BlockStore
from canopy.kernels.voxels import Voxels, floating_strata, on_straight_runs

SIDE = 24


def voxels_of(dense):
    rows, cols, levels = np.nonzero(dense)
    bands = []
    for band in range(2):
        store = BlockStore(1.0, VOXELS, band * BAND_LEVELS)
        store.add(cols + 0.5, -rows - 0.5, levels + 0.5, np.ones(len(rows)), 1)
        bands += [(band, block[:SIDE, :SIDE]) for block in store.blocks[: len(store.corners)]]
    return Voxels.of(bands, (SIDE, SIDE))


def test_voxels_list_each_column_rising():
    dense = np.random.default_rng(0).random((SIDE, SIDE, 100)) < 0.1
    voxels = voxels_of(dense)
    np.testing.assert_array_equal(voxels.levels, np.nonzero(dense)[2])
    np.testing.assert_array_equal(voxels.stop - voxels.first, dense.sum(axis=2).ravel())


@pytest.mark.parametrize("enough", [3, 1000])
def test_counts_are_those_of_a_box(enough):
    rng = np.random.default_rng(1)
    dense = rng.random((SIDE, SIDE, 100)) < 0.05
    rows, cols, levels, radii = rng.integers([0, 0, 5, 0], [SIDE, SIDE, 90, 4], (200, 4)).T
    expected = [
        dense[max(r - n, 0) : r + n + 1, max(c - n, 0) : c + n + 1, z - 4 : z + 3].sum()
        for r, c, z, n in zip(rows, cols, levels, radii, strict=True)
    ]
    counts = voxels_of(dense).count_near(rows * SIDE + cols, levels, (-4, 2), radii, enough)
    np.testing.assert_array_equal(counts, np.minimum(expected, enough))


def test_a_floating_layer_is_measured():
    tops = np.random.default_rng(2).integers(40, 45, (SIDE, SIDE))
    dense = np.arange(100) == tops[..., None]
    dense[..., 3] = dense[0, 0, 90] = True
    (layer,) = floating_strata(voxels_of(dense), SIDE // 2, np.ones((1, 1)))
    assert (layer["top"], layer["bottom"], layer["gap"]) == (44, 40, 36)
    assert (layer["overlying"], layer["lift"]) == (SIDE**2, np.sum(tops - 3))
    expected = [
        sum(
            np.abs(z[lag:] - z[:-lag]).sum()
            for z, lag in zip([tops.T, tops] * 2, lags, strict=True)
        )
        for lags in ((1, 1, 1, 1), (3, 4, 6, 5))
    ]
    assert layer["differences"].tolist() == expected


def test_only_a_straight_and_evenly_sloping_run_is_marked():
    levels, weights, steps = np.zeros((30, 30)), np.zeros((30, 30)), np.arange(5, 25)
    levels[steps, steps], weights[steps, steps] = np.rint(0.3 * steps), 1
    assert on_straight_runs(levels, weights, 12, 10)[steps, steps].all()
    levels[steps, steps] = steps % 4 * 10
    assert not on_straight_runs(levels, weights, 12, 10).any()
