"""What all the local-maximum methods share."""

import numpy as np
import pytest
from scipy import ndimage

from canopy.core.errors import CanopyWarning, InputError
from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Image, Raster
from canopy.core.trees import Treetops
from canopy.evaluation.matching import tally_boxes
from canopy.io.raster.mosaic import read_image
from canopy.io.vector.features import read_vector
from canopy.mapping.in_memory import find_crowns
from canopy.mapping.presets import method_class
from canopy.tuning.settings_search import variants
from tests.optical.drawn import bare, bell, crowns_in, distance_from, image_of

SCALE_CHOOSING = ["smoothed", "lmsr", "lws", "lsf", "pdm"]
NAMES = ["fixed", "semivariance", "slope-breaks", "getis", *SCALE_CHOOSING]
every_method = pytest.mark.parametrize("name", NAMES)


@pytest.fixture(scope="module")
def stand(sample_data):
    return read_image(sample_data / "conifer_cir.tif")


@every_method
@pytest.mark.parametrize("pixel_m", [0.1, 0.3, 0.6])
def test_the_defaults_find_real_pines_at_any_pixel_size(name, pixel_m, real_data):
    image = read_image(real_data / "neon" / "OSBS_029_rgb.tif", resolution_m=pixel_m)
    reference, _ = read_vector(real_data / "neon" / "OSBS_029_reference.gpkg")
    crowns = find_crowns(image=image, method=name)
    assert tally_boxes(reference.bounds.to_numpy(), crowns.bounds.to_numpy()).f1 > 0.5


@every_method
def test_a_chm_serves_as_the_surface(name):
    cones = [(20, 15, 14.0), (18, 44, 9.0)]
    heights = np.max([top * (1 - distance_from(row, col) / 9) for row, col, top in cones], axis=0)
    chm = Raster(heights.clip(0).astype(np.float32), Grid(0.5, 0, 0, *heights.shape))
    crowns = find_crowns(chm, name)
    assert sorted(crowns["height_m"]) == [9, 14]
    assert (crowns["crown_diameter_m"] > 4).all()


@every_method
@pytest.mark.parametrize("switch", ["by_value", "by_getis"])
def test_each_filter_combines_with_each_method(name, switch):
    scene = Scene(image=image_of(pan=bell(20, 15, 4) + 0.02 * bell(20, 48, 4)))
    # Gi* is measured against a mean of 0 in the method, so that only the filter drops a top.
    method = bare(name, **{"getis": {"mean": 0}} if name == "getis" else {})
    thresholds = {"min_value": 0.5, "min_range": 0.1} if switch == "by_value" else {}
    filtered = method.updated({"false_tops": {switch: True, **thresholds}})
    assert sorted(crowns_in(scene, method).tops.cols) == [15, 48]
    assert crowns_in(scene, filtered).tops.cols.tolist() == [15]


@pytest.mark.parametrize(("markers", "count"), [("tops", 1), ("distance", 2)])
def test_distance_markers_split_a_crown_at_its_waist(markers, count):
    discs = np.minimum(distance_from(20, 25), distance_from(20, 35)) <= 5.5
    scene = Scene(image=image_of(pan=bell(20, 30, 12)), mask=discs)
    crowns = crowns_in(scene, bare("fixed", crowns={"markers": markers, "max_radius_m": 15}))
    assert len(crowns) == count
    np.testing.assert_array_equal(crowns.labels.values > 0, discs)


def test_given_treetops_each_get_a_crown():
    tops = Treetops(np.array([20, 20, 3]), np.array([27, 33, 3]))
    scene = Scene(image=image_of(pan=bell(20, 30, 5)), treetops=tops)
    crowns = crowns_in(scene, method_class("lws")())
    assert crowns.labels.values[tops].tolist() == [1, 2, 3]


def test_a_speck_of_shade_is_crown_but_a_hole_in_the_data_is_not():
    values = bell(20, 30, 10)
    values[18, 27], values[22, 33] = 0, np.nan
    method = method_class("smoothed")().updated({"mask": {"smoothing_m": 0}})
    labels = crowns_in(Scene(image=image_of(0.25, pan=values)), method).labels.values
    assert (labels[18, 27], labels[22, 33]) == (1, 0)


@every_method
@pytest.mark.parametrize("values", [np.full((9, 9), np.nan), np.zeros((9, 9)), np.zeros((1, 1))])
def test_an_empty_image_has_no_trees(name, values):
    image = image_of(0.3, red=values, green=values, blue=values)
    assert find_crowns(image=image, method=name).empty


@every_method
@pytest.mark.parametrize(("noise", "relief", "count"), [(0, 0, 0), (0.01, 0, 0), (0, 0.1, 1)])
def test_a_top_must_stand_out_from_noise(name, noise, relief, count):
    values = np.random.default_rng(0).normal(1, noise, (41, 61)) + relief * bell(20, 30, 6)
    assert len(find_crowns(image=image_of(0.5, pan=0.6 * values), method=name)) == count


def test_a_band_is_not_ignored_where_the_layer_is_the_band_mean():
    with pytest.raises(InputError, match=r"Set illumination\.kind=band"):
        bare("fixed", illumination={"band": "nir"})


@pytest.mark.parametrize(
    "settings",
    [
        {"mask": {"kind": "rules", "min_brightness": 40}},
        {"false_tops": {"by_value": True, "min_value": 40}},
        {"false_tops": {"by_value": True, "min_range": 40}},
    ],
)
def test_a_threshold_in_the_files_own_numbers_is_warned_of(settings):
    with pytest.warns(CanopyWarning, match="is 40, but .* from about 0 to 1"):
        bare("fixed", **settings).fitted([Scene(image=image_of(pan=bell(20, 30, 6)))])


def outlines(crowns, core):
    """The cells of each crown whose top is in the core, as rows and columns of the lattice."""
    grid = crowns.labels.grid
    origin = np.array([grid.first_row, grid.first_col])
    rows, cols = crowns.tops.rows + origin[0], crowns.tops.cols + origin[1]
    inside = core.holds(rows - core.first_row, cols - core.first_col)
    cells = ndimage.value_indices(crowns.labels.values)
    return {(np.transpose(cells[i + 1]) + origin).tobytes() for i in np.flatnonzero(inside)}


@every_method
@pytest.mark.parametrize("markers", ["tops", "distance"])
def test_a_tile_with_its_halo_has_the_crowns_of_the_whole(name, markers, stand):
    values = np.pad(stand.values[:, 2:-2, 2:-2], ((0, 0), (0, 150), (0, 150)), "wrap")
    whole = Image(values, stand.grid.window(0, 0, *values.shape[1:]), stand.bands)
    settings = {"crowns": {"markers": markers, "max_radius_m": 5}}
    settings["false_tops"] = {"by_value": True, "by_getis": True}
    method = method_class(name)().updated(settings).fitted([Scene(image=stand)])
    core = whole.grid.window(201, 202, 85, 85)
    grid = core.padded(method.reach_m(core.cell_m))
    tile = Image(values[:, *grid.slices_in(whole.grid)], grid, stand.bands)
    found, expected = (outlines(method.delineate(Scene(image=i)), core) for i in (tile, whole))
    assert len(expected) > 5
    assert found == expected


@every_method
def test_what_calibration_tries_can_run_and_be_stored(name):
    scene = Scene(image=image_of(0.3, pan=bell(20, 30, 6)))
    tried = variants(method_class(name)(), 12)
    assert len(tried) > 10
    for method in tried:
        fitted = method.fitted([scene])
        assert type(method).from_mapping(fitted.to_mapping()) == fitted
        assert fitted.delineate(scene).labels.values[20, 30] == 1
