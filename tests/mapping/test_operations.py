"""The public verbs, on grids that can be checked by eye."""

import geopandas
import matplotlib
import numpy as np
import pytest
import shapely

import canopy
from canopy.lidar.chen import ChmMaxima
from tests.mapping.surveys import share_identical

FOOT = 1200 / 3937


@pytest.fixture(scope="module")
def cones():
    """Cones of 10 m at (5.25, 5.25) and of 8 m at (12.25, 5.25), which meet at about 2 m."""
    y, x = np.mgrid[10:0:-0.5, 0:18:0.5] + [[[-0.25]], [[0.25]]]
    heights = np.maximum(
        10 - 2 * np.hypot(x - 5.25, y - 5.25), 8 - 2 * np.hypot(x - 12.25, y - 5.25)
    )
    return canopy.raster_from_array(heights.clip(0), 0.5, north=10)


@pytest.fixture(scope="module")
def image(sample_data):
    return canopy.read_image(sample_data / "conifer_cir.tif")


def test_an_array_keeps_its_place_in_a_crs_of_feet(tmp_path):
    values = np.ma.masked_equal([[0, 0, 0], [0, 9, 0], [0, 0, -1]], -1)
    raster = canopy.raster_from_array(values, 2, west=6_400_000, north=1_900_000, crs=2229)
    assert raster.grid.cell_m == pytest.approx(2 * FOOT)
    assert np.isnan(raster.values[2, 2])
    tops = canopy.local_maxima(raster)
    assert tops.crs.to_epsg() == 2229
    assert tops[["x", "y", "value"]].to_numpy()[0] == pytest.approx(
        [6_400_003, 1_899_997, 9], abs=1e-3
    )


def test_a_corner_between_cells_is_moved_with_a_warning():
    with pytest.warns(canopy.CanopyWarning, match="moved by 0.30"):
        assert canopy.raster_from_array([[1]], 1, west=10.3).grid.bounds.west == 10


def test_a_raster_is_plotted_in_map_coordinates(cones):
    matplotlib.use("Agg")
    (picture,) = cones.plot(title="Cones").images
    assert list(picture.get_extent()) == [0, 18, 0, 10]
    np.testing.assert_array_equal(picture.get_array(), cones.values)


def test_a_wide_window_hides_the_lower_peak(cones):
    tall = cones.values > 0
    assert canopy.local_maxima(cones, 3, mask=tall)["x"].tolist() == [5.25, 12.25]
    windows = cones.with_values(np.where(cones.values < 9, 14, 1))
    assert canopy.local_maxima(cones, windows, mask=tall)["x"].tolist() == [5.25]


@pytest.mark.parametrize(("depth", "count"), [(5, 2), (7, 1), (11, 0)])
def test_h_maxima_keeps_the_peaks_that_rise_far_enough(cones, depth, count):
    assert canopy.h_maxima(cones, depth).values.max() == count


def test_the_watershed_labels_by_row_or_by_marker(cones):
    tall, tops = cones.values > 1, canopy.local_maxima(cones, 3, mask=cones.values > 1)
    labels = canopy.watershed(cones, tops[::-1], mask=tall)
    assert labels.values[9, [10, 24]].tolist() == [2, 1]
    np.testing.assert_array_equal(labels.values > 0, tall)
    markers = canopy.h_maxima(cones, 1)
    near = canopy.watershed(cones, markers.with_values(7 * markers.values), max_radius_m=1)
    crowns = canopy.outline_crowns(near, cones)
    assert crowns["tree_id"].tolist() == [7, 14]
    assert crowns["height_m"].tolist() == [10, 8]
    assert crowns.area.tolist() == [13 * 0.25] * 2


def test_distance_is_in_metres_to_the_background():
    square = canopy.raster_from_array(np.pad(np.ones((5, 5), bool), 1), 2)
    assert canopy.distance_transform(square).values[3].tolist() == [0, 2, 4, 6, 4, 2, 0]
    crowns = canopy.outline_crowns(square)
    assert crowns[["x", "y"]].to_numpy().tolist() == [[7, -7]]
    assert crowns["height_m"].isna().all()


def test_a_mask_may_be_an_array_a_raster_or_polygons(cones):
    west = np.indices(cones.grid.shape)[1] < 18
    coarse = canopy.raster_from_array([[True]], 9, north=9)
    polygons = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 9, 10)])
    for mask in (west, coarse, polygons):
        crowns = canopy.find_crowns(cones, ChmMaxima(trim_fraction=0), mask=mask)
        assert crowns["x"].tolist() == [5.25]
        assert crowns.total_bounds[2] == 9


def test_heights_are_the_tree_mask_where_there_are_any(cones):
    np.testing.assert_array_equal(
        canopy.tree_mask(chm=cones, min_height_m=5).values, cones.values >= 5
    )


def test_an_edited_valley_network_changes_the_crowns(image):
    light, mask = canopy.illumination(image), canopy.tree_mask(image, kind="rules")
    method = canopy.ValleyFollowing(regroup=False)
    valleys = canopy.valley_network(light, mask, method)
    crowns = canopy.follow_crowns(valleys, light, mask, method)
    assert share_identical(crowns, canopy.find_crowns(image=image, method=method, mask=mask)) == 1
    valleys.values[:, : valleys.grid.cols // 2] = True
    fewer = canopy.follow_crowns(valleys, light, mask, method)
    assert 0.4 < len(fewer) / len(crowns) < 0.6


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda cones: canopy.smooth(cones.values, 1), "raster_from_array"),
        (lambda cones: canopy.smooth(cones, -1), "sigma_m is -1"),
        (lambda cones: canopy.raster_from_array(np.ones(3), 1), "rows and columns"),
        (lambda cones: canopy.raster_from_array([[1]], 0), "size above 0"),
        (lambda cones: canopy.watershed(cones, cones), "not one of labels"),
        (lambda cones: canopy.h_maxima(cones, 1, mask=np.ones((2, 2))), "shape"),
        (lambda cones: canopy.local_maxima(cones, canopy.raster_from_array([[1]], 1)), "grids"),
    ],
)
def test_bad_arguments_are_refused(cones, call, words):
    with pytest.raises(canopy.InputError, match=words):
        call(cones)
