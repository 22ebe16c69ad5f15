import numpy as np
import pytest

from canopy.core.errors import InputError
from canopy.core.method import Scene
from canopy.optical.spectra import Illumination, otsu_threshold
from tests.optical.drawn import image_of

RGB = {"red": [[0.2]], "green": [[0.5]], "blue": [[0.1]]}
WITH_NIR = RGB | {"nir": [[0.8]]}


def light(bands, **settings):
    scene = Scene(image=image_of(**bands))
    return Illumination(**settings).fitted([scene]).surface(scene).values


@pytest.mark.parametrize(
    ("bands", "settings", "expected"),
    [
        (WITH_NIR, {}, 0.8),
        (RGB, {}, 0.5),
        ({"pan": [[0.3]]}, {}, 0.3),
        (RGB, {"band": "blue"}, 0.1),
        (WITH_NIR, {"kind": "mean"}, 1.6 / 4),
        (WITH_NIR, {"kind": "intensity"}, 1.5 / 3),
        (RGB, {"kind": "intensity"}, 0.8 / 3),
        (WITH_NIR, {"kind": "vegetation"}, 0.6 / 1.0),
        (RGB, {"kind": "vegetation"}, 0.7 / 0.8),
    ],
)
def test_each_kind_of_layer(bands, settings, expected):
    assert light(bands, **settings).item() == pytest.approx(expected)


def test_the_first_component_runs_from_dark_to_bright():
    along = np.array([[0.1, 0.5, np.nan, 0.9]])
    found = light({"red": 0.6 * along, "nir": 0.8 * along}, kind="component")
    np.testing.assert_allclose(found, along, rtol=1e-5)


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"band": "nir"}, "--bands"),
        ({"kind": "vegetation"}, "--bands"),
        ({"kind": "component", "weights": (1, 1)}, "as many illumination weights"),
    ],
)
def test_a_layer_that_the_bands_cannot_give_is_refused(settings, remedy):
    with pytest.raises(InputError, match=remedy):
        light({"pan": [[0.3]]}, **settings)


def test_otsus_threshold_lies_midway_between_two_modes_despite_outliers():
    assert otsu_threshold(np.repeat([0.1, 0.5, 90.0], [700, 298, 2])) == pytest.approx(0.3)
    assert (otsu_threshold(np.full(5, 0.2)), otsu_threshold(np.zeros(0))) == (0.2, 0)
