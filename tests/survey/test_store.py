import numpy as np
import pytest

from canopy.survey.store import Store


@pytest.mark.parametrize("kind", ["u1", "u2", "f4", "i8", "U3", "u2,f4"])
@pytest.mark.parametrize("shape", [(0,), (3, 5), (4, 6)])
def test_a_store_gives_back_the_array(kind, shape, tmp_path):
    values = np.arange(np.prod(shape)).reshape(shape).astype(kind)
    with (store := Store(tmp_path / "tile.npz")).writing() as writer:
        writer.add_array("values", values)
    np.testing.assert_array_equal(store.array("values"), values, strict=True)
