from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import rasterio
from rasterio import Affine

import canopy
from canopy.alignment import LEAST_SUPPORT, estimate_shift, sunlit
from canopy.core.method import Scene
from canopy.core.raster import Band, Image
from canopy.io.raster.mosaic import open_images, read_chm
from tests.segment.drawn import cones, raster


@pytest.fixture(scope="module")
def stand(sample_data):
    """The simulated savanna, with its image moved east and north."""
    cloud = canopy.read_points(sample_data / "savanna.laz")
    mosaic = open_images(sample_data / "savanna_cir.tif")

    def scene(shift_m, cell_m=0.5):
        chm = canopy.height_models(cloud, resolution_m=cell_m).chm
        return Scene(chm, mosaic.read(chm.grid, shift_m))

    return scene


def with_bands(scene, values):
    return replace(scene, image=replace(scene.image, values=values))


def assert_undoes(shift, shift_m, within_m=0.25):
    assert shift.applied
    assert np.hypot(shift.east_m + shift_m[0], shift.north_m + shift_m[1]) <= within_m


@pytest.mark.parametrize(
    ("shift_m", "cell_m"),
    [
        ((1.5, 0), 0.5),
        ((-3.2, 3.7), 0.5),
        ((0, -1.5), 1),
        ((6.4, 4.8), 0.5),
        ((-12, 7), 0.5),
        ((0.9, 1.2), 0.25),
    ],
)
def test_a_known_shift_is_undone(stand, shift_m, cell_m):
    assert_undoes(estimate_shift([stand(shift_m, cell_m)]), shift_m, cell_m / 2)


@pytest.mark.parametrize("shift_m", [(0, 0), (0.3, 0), (17.5, 0), (-21, 18)])
def test_a_shift_too_small_to_matter_or_beyond_the_search_is_not_applied(stand, shift_m):
    assert not estimate_shift([stand(shift_m)]).applied


def test_one_band_places_the_image_within_a_whole_cell(stand):
    scene = stand((1.2, -0.9))
    grey = Image(scene.image.values.mean(axis=0, keepdims=True), scene.grid, (Band("pan"),))
    assert_undoes(estimate_shift([replace(scene, image=grey)]), (1.2, -0.9), within_m=0.5)


def test_windows_pool_their_evidence_and_gaps_in_them_do_no_harm(stand):
    scene = stand((1.2, -0.9))
    scene.image.values[:, :80] = scene.chm.values[:, :50] = np.nan
    blank = with_bands(scene, scene.image.values * np.nan)
    alone, pooled = estimate_shift([scene]), estimate_shift([blank, scene, scene])
    assert_undoes(pooled, (1.2, -0.9))
    assert pooled.support == pytest.approx(alone.support * np.sqrt(2), rel=0.01)


def test_an_unrelated_image_is_left_where_it_is(stand):
    scene = stand((0, 0))
    shift = estimate_shift([with_bands(scene, scene.image.values[:, ::-1])])
    assert shift.support < LEAST_SUPPORT
    assert not shift.applied


def test_nothing_to_match_gives_no_shift(stand):
    scene = stand((1.5, 0))
    flat = replace(scene, chm=scene.chm.with_values(np.full_like(scene.chm.values, 7)))
    grey = with_bands(scene, np.full_like(scene.image.values, 0.3))
    cell = raster(np.ones((1, 1), np.float32))
    speck = Scene(cell, Image(cell.values[None], cell.grid, (Band("pan"),)))
    for samples in ([], [Scene(scene.chm)], [grey], [speck]):
        assert estimate_shift(samples) == (0, 0, 0, False)
    assert not estimate_shift([flat]).applied


def test_a_plantation_that_fits_as_well_a_row_away_is_left_where_it_is():
    chm = raster(np.tile(cones((6, 6), ((3, 3), 8, 1.5)).values, (30, 30)), 0.5)
    image = Image(np.roll(chm.values, 2, axis=1)[None] / 10, chm.grid, (Band("pan"),))
    assert not estimate_shift([Scene(chm, image)]).applied


def test_flight_lines_that_disagree_are_left_where_they_are(stand):
    shift = estimate_shift([stand((2, 0)), stand((-2, 1))])
    assert shift.support > LEAST_SUPPORT
    assert not shift.applied


def test_a_shadow_falls_away_from_the_sun_as_far_as_its_height_says():
    heights = np.zeros((3, 12), np.float32)
    heights[1, 8] = 4.5
    shaded = sunlit(raster(heights), azimuth_deg=90, elevation_deg=45) < 0
    assert np.argwhere(shaded).tolist() == [[1, 4], [1, 5], [1, 6], [1, 7]]


@pytest.mark.parametrize("shift_m", [(1.5, 0), (0, 1.5), (-1.2, -0.9), (6.4, 4.8)])
def test_a_known_shift_of_a_real_image_is_undone(real_data, shift_m):
    chm = read_chm(real_data / "surveys" / "kootenay_chm.tif")
    image = open_images(real_data / "surveys" / "kootenay_rgb.tif").read(chm.grid, shift_m)
    assert_undoes(estimate_shift([Scene(chm, image)]), shift_m)


def test_a_job_measures_the_same_colours_on_a_misplaced_image(sample_data, tmp_path):
    image, misplaced = sample_data / "savanna_cir.tif", tmp_path / "misplaced.tif"
    misplaced.write_bytes(image.read_bytes())
    with rasterio.open(misplaced, "r+") as file:
        file.transform = Affine.translation(1.2, -0.9) @ file.transform
    right, moved = (
        canopy.map_trees(
            sample_data / "savanna.laz", image=path, out=tmp_path / path.stem, method="silva"
        )
        for path in (image, misplaced)
    )
    assert not right.run["chosen"]["shift"]["applied"]
    assert moved.run["chosen"]["shift"]["applied"]
    expected, found = (
        gpd.read_file(result.folder / "trees.gpkg", layer="crowns") for result in (right, moved)
    )
    assert np.median(abs(found["mean_nir"] - expected["mean_nir"])) < 0.01
