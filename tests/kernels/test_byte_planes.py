"""Checkpoints are stored in byte planes, whose order stored runs rely on."""

import numpy as np
import pytest

from canopy.kernels.byte_planes import from_planes, to_planes


@pytest.mark.parametrize(
    ("dtype", "count", "width"),
    [("f4", 6, 8), ("f4", 5, 4), ("i8", 3, 8), ("u1", 8, 1), ("f8", 0, 8)],
)
def test_planes_are_numpys_transposed_bytes_and_join_again(dtype, count, width):
    values = (np.random.default_rng(0).random(count) * 255).astype(dtype)
    planes = to_planes(values)
    np.testing.assert_array_equal(planes, values.view(np.uint8).reshape(-1, width).T.ravel())
    np.testing.assert_array_equal(from_planes(planes, np.empty_like(values)), values)
