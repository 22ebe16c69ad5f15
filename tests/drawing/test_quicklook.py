import numpy as np
import pytest
from PIL import Image as Pillow

from canopy.core.grid import Grid
from canopy.core.raster import Band, Image, Raster
from canopy.drawing import HEIGHT_COLOURS, NO_DATA_COLOUR, draw_quicklook, image_colours

pytestmark = pytest.mark.filterwarnings("error")


def drawn(path, backdrop, labels):
    draw_quicklook(path, backdrop, Raster(labels, backdrop.grid), "Forêt\n<7>.laz")
    with Pillow.open(path) as picture:
        return np.asarray(picture.convert("RGB")).astype(int)


def test_heights_outlines_holes_and_the_scale_bar_are_where_they_belong(tmp_path):
    labels = np.zeros((90, 90), np.uint32)
    labels[10:30, 50:70] = 4_000_000_000
    heights = np.where(labels, 20, 0).astype(np.float32)
    heights[80:] = np.nan
    sheet = drawn(tmp_path / "a.png", Raster(heights, Grid(1.0, 0, 0, 90, 90)), labels)
    picture = sheet[40:940]  # ten pixels a cell, under the title
    assert tuple(picture[200, 600]) == HEIGHT_COLOURS[-1]
    assert tuple(picture[200, 200]) == HEIGHT_COLOURS[0]
    assert tuple(picture[850, 200]) == NO_DATA_COLOUR
    assert np.flatnonzero((picture[200] == 255).all(axis=1)).tolist() == [500, 700]
    bar = sheet[-20, :, 0] < 100
    assert bar[bar.argmax() :].argmin() == pytest.approx(200, abs=2)  # 20 m


@pytest.mark.parametrize("shape", [(1, 1), (1, 3000), (3000, 2), (40, 50)])
@pytest.mark.parametrize("value", [np.nan, 0.0])
def test_any_shape_of_nothing_is_drawn(tmp_path, shape, value):
    grid, values = Grid(0.5, 0, 0, *shape), np.full(shape, value, np.float32)
    for backdrop in (Raster(values, grid), Image(values[None], grid, (Band("pan"),))):
        sheet = drawn(tmp_path / "a.png", backdrop, np.zeros(shape, np.int32))
        assert 640 <= max(sheet.shape) < 3000


@pytest.mark.parametrize(
    ("names", "shown_as_red"), [("blue green red nir", "red"), ("green red nir", "nir")]
)
def test_true_colour_comes_before_colour_infrared(names, shown_as_red):
    values = np.array([np.full((4, 4), name == shown_as_red) for name in names.split()], "f4")
    image = Image(values, Grid(1.0, 0, 0, 4, 4), tuple(map(Band, names.split())))
    assert image_colours(image)[0, 0].tolist() == [255, 0, 0]
