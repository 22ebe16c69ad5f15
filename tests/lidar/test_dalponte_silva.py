import numpy as np
import pytest

from canopy.core.method import Scene
from canopy.core.raster import Band, Image
from canopy.lidar.dalponte_silva import Dalponte, Silva
from tests.segment.drawn import cells_of, cones, distances_m, surface, tops

SHAPE, TOP = (41, 41), (20, 20)


def crowns_by(method, scene):
    return method.fitted([scene]).delineate(scene)


@pytest.mark.parametrize(
    ("method", "lowest_m"),
    [
        (Dalponte(sigma_m=0), 0.45 * 20),
        (Dalponte(sigma_m=0, max_drop_m=4), 20 - 4),
        (Silva(sigma_m=0, diameter_ratio=2), 0.3 * 20),
    ],
)
def test_a_crown_ends_at_the_published_height(method, lowest_m):
    chm = cones(SHAPE, (TOP, 20, 7.7))
    np.testing.assert_array_equal(
        crowns_by(method, Scene(chm)).labels.values, chm.values > lowest_m
    )


def test_silvas_crown_is_no_wider_than_its_share_of_the_height():
    crowns = crowns_by(Silva(sigma_m=0), Scene(cones(SHAPE, (TOP, 10, 30))))
    np.testing.assert_array_equal(crowns.labels.values, distances_m(SHAPE, TOP) <= 3)


@pytest.mark.parametrize("method", [Dalponte, Silva])
def test_the_search_window_can_grow_with_height(method):
    scene = Scene(cones(SHAPE, ((20, 16), 20, 3), ((20, 22), 18, 3)))
    assert len(crowns_by(method(), scene)) == 2
    assert cells_of(crowns_by(method(window_growth=0.3), scene).tops) == [(20, 16)]


@pytest.mark.parametrize("method", [Dalponte, Silva])
def test_an_image_alone_will_do(method):
    light = cones(SHAPE, ((20, 10), 0.8, 4), ((20, 30), 0.6, 4))
    bands = np.stack([light.values + 0.02, np.full(SHAPE, 0.04, np.float32)])
    image = Image(bands, light.grid, (Band("nir"), Band("red")))
    crowns = crowns_by(method(), Scene(image=image))
    assert cells_of(crowns.tops) == [(20, 10), (20, 30)]
    assert crowns.labels.values[20, [13, 20, 27]].tolist() == [1, 0, 2]


@pytest.mark.parametrize("method", [Dalponte, Silva])
def test_given_treetops_keep_their_cell_even_on_bare_or_unsurveyed_ground(method):
    scene = Scene(surface("898...x"), treetops=tops((0, 0), (0, 4), (0, 6)))
    assert crowns_by(method(sigma_m=0), scene).labels.values.tolist() == [[1, 1, 1, 0, 2, 0, 3]]


@pytest.mark.parametrize("method", [Dalponte, Silva])
@pytest.mark.parametrize(("picture", "count"), [("xx xx", 0), (".. ..", 0), ("9", 1), ("99 99", 1)])
def test_empty_bare_and_flat_scenes(method, picture, count):
    crowns = crowns_by(method(), Scene(surface(picture)))
    assert len(crowns) == crowns.labels.values.max() == count
