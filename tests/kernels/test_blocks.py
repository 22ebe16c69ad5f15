import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from canopy.core.grid import Grid
from canopy.optical.map_blocks import Blocks

pytestmark = pytest.mark.filterwarnings("ignore:Mean of empty slice")
cases = given(st.integers(0, 10**6), st.integers(1, 5))


def random_case(seed, size):
    random = np.random.default_rng(seed)
    values = random.random(random.integers(1, 16, 2), np.float32)
    values[random.random(values.shape) < 0.2] = np.nan
    offset = tuple(random.integers(0, size, 2).tolist())
    return values, offset, Blocks(Grid(1.0, *offset, *values.shape), size)


def reference_means(values, size, offset):
    pads = [(n, -(n + cells) % size) for n, cells in zip(offset, values.shape, strict=True)]
    values = np.pad(values, pads, constant_values=np.nan)
    return np.nanmean(values.reshape(-1, size, values.shape[1] // size, size), axis=(1, 3))


def block_positions(shape, size, offset):
    return (np.indices(shape) + np.reshape(offset, (2, 1, 1)) + 0.5) / size - 0.5


@cases
def test_block_means(seed, size):
    values, offset, blocks = random_case(seed, size)
    expected = reference_means(values, size, offset)
    np.testing.assert_allclose(blocks.means(values).values, expected, rtol=1e-5)


@cases
def test_block_contrasts(seed, size):
    values, offset, blocks = random_case(seed, size)
    framed = np.pad(values, 1, constant_values=np.nan)
    pairs = abs(
        np.array([framed[2:, 1:-1] - framed[:-2, 1:-1], framed[1:-1, 2:] - framed[1:-1, :-2]])
    )
    totals = reference_means(np.nansum(pairs, axis=0), size, offset)
    counts = reference_means(np.isfinite(pairs).sum(axis=0) * 1.0, size, offset)
    expected = totals / np.where(counts > 0, counts, np.nan)
    np.testing.assert_allclose(blocks.contrasts(values, 2).values, expected, rtol=1e-5)


@cases
def test_enlarge_is_bilinear(seed, size):
    values, offset, blocks = random_case(seed, size)
    coarse = np.nan_to_num(blocks.means(values).values)
    positions = block_positions(values.shape, size, offset)
    expected = ndimage.map_coordinates(coarse, positions, order=1, mode="nearest")
    np.testing.assert_allclose(blocks.enlarged(coarse), expected, atol=1e-6)


@cases
def test_enlarged_labels_have_the_most_weight(seed, size):
    values, _, blocks = random_case(seed, size)
    coarse = (np.nan_to_num(blocks.means(values).values) * 100).astype(int) % 3
    weights = np.array([blocks.enlarged(coarse == n) for n in range(3)])
    labels = blocks.enlarged_labels(coarse)
    np.testing.assert_allclose(np.choose(labels, weights), weights.max(axis=0), atol=1e-6)
