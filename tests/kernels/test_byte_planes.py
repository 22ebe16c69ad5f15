import numpy as np
import pytest

from canopy.survey.store import from_planes, to_planes


@pytest.mark.parametrize("kind", ["u1", "u2", "f4", "i8", "U3", "u2,f4"])
@pytest.mark.parametrize("shape", [(0,), (3, 5), (4, 6)])
def test_planes_give_back_the_array(kind, shape):
    values = np.arange(np.prod(shape)).reshape(shape).astype(kind)
    np.testing.assert_array_equal(from_planes(to_planes(values), np.empty_like(values)), values)


def test_words_are_split_as_numpy_transposes_them():
    words = np.random.default_rng(0).integers(0, 2**63, 100)
    np.testing.assert_array_equal(to_planes(words), words.view(np.uint8).reshape(-1, 8).T.ravel())
