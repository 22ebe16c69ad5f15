import geopandas as gpd
import numpy as np
import pytest
import shapely

import canopy
from canopy.core.grid import Grid
from canopy.core.raster import Band, Image
from canopy.inventory.health import crop_of, network_input

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")


def test_a_crop_holds_the_pixels_in_the_box_and_its_units_do_not_matter():
    values = np.random.default_rng(0).random((3, 10, 10), np.float32)
    image = Image(values, Grid(0.1, -10, 0, 10, 10), tuple(map(Band, ("red", "green", "blue"))))
    crop = crop_of(image, np.array([0.2, 0.3, 0.62, 0.9]))
    np.testing.assert_array_equal(crop, values[:, 1:7, 2:6])
    np.testing.assert_allclose(network_input(crop), network_input(crop / 20), atol=1e-4)
    assert crop_of(image, np.array([0.21, 0.21, 0.22, 0.22])).shape == (3, 1, 1)


def test_tiles_change_nothing_and_a_crown_off_the_image_gets_no_value(sample_data, tmp_path):
    trees = gpd.read_file(sample_data / "savanna_trees.gpkg")[["geometry"]]
    trees.loc[0, "geometry"] = shapely.affinity.translate(trees.geometry[0], 500)
    # Living leaves are bright in near infrared, which so passes for green.
    given = {"image": sample_data / "savanna_cir.tif", "bands": "green,red,blue"}
    given |= {"outlines": trees, "health": True}
    whole = canopy.map_trees(**given, out=tmp_path / "whole").crowns.set_index("tree_id")
    tiled = canopy.map_trees(**given, out=tmp_path / "tiled", tile_size_m=50, workers=1).crowns
    dead = whole["dead_probability"]
    np.testing.assert_array_equal(tiled["dead_probability"], dead[tiled["tree_id"]])
    assert dead.index[dead.isna()].tolist() == [1]
    assert (dead < 0.5).mean() > 0.9


def test_colour_infrared_gives_ndvi_and_says_that_it_cannot_tell_the_dead(sample_data, tmp_path):
    given = {
        "image": sample_data / "savanna_cir.tif",
        "outlines": sample_data / "savanna_trees.gpkg",
    }
    result = canopy.map_trees(**given, health=True, out=tmp_path)
    nir, red = result.crowns["mean_nir"], result.crowns["mean_red"]
    np.testing.assert_allclose(result.crowns["ndvi"], (nir - red) / (nir + red))
    assert "dead_probability" not in result.crowns
    assert any("no dead_probability" in warning for warning in result.run["warnings"])


def test_it_needs_an_image_in_colour(sample_data, savanna, tmp_path):
    with pytest.raises(canopy.InputError, match="--health needs an image"):
        canopy.map_trees(savanna, health=True, out=tmp_path)
    with pytest.raises(canopy.InputError, match="needs red, green and blue, but the image has nir"):
        canopy.map_trees(
            image=sample_data / "savanna_cir.tif", bands="nir=1", health=True, out=tmp_path
        )


@pytest.mark.parametrize(("name", "least", "most"), [("SOAP_061", 0.5, 1), ("OSBS_029", 0, 0.1)])
def test_real_images_that_it_never_saw(real_data, tmp_path, name, least, most):
    stem = real_data / "neon" / name
    given = {"image": f"{stem}_rgb.tif", "outlines": f"{stem}_reference.gpkg"}
    crowns = canopy.map_trees(**given, health=True, out=tmp_path).crowns
    assert least <= (crowns["dead_probability"] >= 0.5).mean() <= most
    assert "ndvi" not in crowns
