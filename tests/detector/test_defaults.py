"""The three default methods, on drawn trees and on the simulated stands."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import shapely

from canopy import Adaptive, Fused, Optical, TreeMap
from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image, Raster
from canopy.evaluation.matching import tally_boxes
from canopy.io.raster.resample import averaged_onto
from canopy.kernels.regions import zonal_count, zonal_max, zonal_mean
from canopy.mapping.settings import load_settings
from scripts.accuracy import plots
from tests.segment.drawn import cells_of, cones, distances_m, tops

LEAVES = {"red": 0.2, "green": 0.42, "blue": 0.14, "nir": 0.8}
SOIL = {"red": 0.45, "green": 0.38, "blue": 0.3, "nir": 0.5}
RGB = ("red", "green", "blue")


def found_by(method, scene):
    return method.fitted([scene]).delineate(scene)


def orchard(radius_m, cell_m):
    """The surface of nine domes of unit height."""
    side = round(9 * radius_m / cell_m)
    at = ((np.arange(side) + 0.5) * cell_m / radius_m) % 3 - 1.5
    domes = np.sqrt((1 - at[:, None] ** 2 - at**2).clip(0))
    return Raster(domes.astype(np.float32), Grid(cell_m, 0, 0, side, side))


def photo(domes, names=RGB):
    bands = [np.where(domes.values > 0, LEAVES[n] * (1 + domes.values) / 2, SOIL[n]) for n in names]
    return Image(np.array(bands, np.float32), domes.grid, tuple(map(Band, names)))


def orchard_scene(method):
    domes = orchard(3, 0.5)
    chm = None if method.needs == "image" else domes.with_values(14 * domes.values)
    return Scene(chm, None if method.needs == "chm" else photo(domes))


@cache
def stand(name):
    return plots.scene_for(Fused(), plots.simulated(name))


def f1(name, crowns):
    return tally_boxes(plots.simulated(name).boxes, plots.boxes_of(crowns)).f1


every_default = pytest.mark.parametrize("method", [Adaptive(), Optical(), Fused()], ids=type)


@pytest.mark.parametrize(
    ("radius_m", "height_m", "cell_m"),
    [(1.2, 4, 0.5), (3, 20, 0.1), (3, 20, 1), (5, 25, 2), (6, 12, 0.5), (10, 25, 0.5)],
)
def test_trees_of_any_size_are_found_once_with_their_height(radius_m, height_m, cell_m):
    domes = orchard(radius_m, cell_m)
    chm = domes.with_values(height_m * domes.values)
    crowns = found_by(Adaptive(), Scene(chm))
    assert len(crowns) == 9
    np.testing.assert_allclose(chm.values[crowns.tops], height_m, rtol=0.06)
    assert (crowns.labels.values > 0)[chm.values > 2].mean() > 0.7


def test_open_grown_oaks_stay_whole_and_dense_conifers_apart():
    for name in ("savanna", "conifer"):
        assert f1(name, found_by(Adaptive(), replace(stand(name), image=None))) > 0.93


def test_a_crown_takes_no_bare_ground_even_if_its_box_is_too_wide():
    scene = replace(stand("savanna"), image=None)
    crowns = found_by(Adaptive(), scene)
    bare_shares = zonal_mean(crowns.labels.values, scene.chm.values < 0.5, len(crowns))
    assert bare_shares.max() < 0.1


def test_outlines_from_points_are_smooth_valid_and_apart(savanna_map):
    outlines = TreeMap(savanna_map).crowns.geometry
    east, north = np.diff(shapely.get_coordinates(outlines.iloc[len(outlines) // 2]), axis=0).T
    assert np.mean((east != 0) & (north != 0)) > 0.6
    assert outlines.is_valid.all()
    assert outlines.union_all().area == pytest.approx(outlines.area.sum())


def test_no_cell_of_a_crown_is_higher_than_its_top():
    scene = stand("conifer")
    crowns = found_by(Adaptive(), scene)
    highest_m = zonal_max(crowns.labels.values, scene.chm.values, len(crowns))
    np.testing.assert_array_equal(scene.chm.values[crowns.tops], highest_m)


@pytest.mark.parametrize("pixel_m", [0.3, 0.7, 1.0])
@pytest.mark.parametrize("name", ["conifer", "savanna"])
def test_colour_infrared_is_mapped_at_any_pixel_size(name, pixel_m):
    image = plots.simulated(name).picture(pixel_m)
    grid = Grid.covering(image.grid.bounds, Optical().cell_m(pixel_m), image.grid.frame)
    assert f1(name, found_by(Optical(), Scene(image=averaged_onto(image, grid)))) > 0.8


def test_one_band_is_enough():
    image = plots.simulated("conifer").picture(0.3)
    grey = Image(image.values.mean(axis=0, keepdims=True), image.grid, (Band("pan"),))
    assert f1("conifer", found_by(Optical(), Scene(image=grey))) > 0.8


@pytest.mark.parametrize("names", [RGB, ("nir", "red", "green"), (*RGB, "nir")])
def test_the_units_of_an_image_do_not_matter(names):
    image = photo(orchard(3, 0.3), names)
    bright, dim = (
        found_by(Optical(), Scene(image=replace(image, values=image.values / divisor)))
        for divisor in (1, 16)
    )
    assert len(bright) == 9
    np.testing.assert_array_equal(dim.labels.values, bright.labels.values)


def test_small_and_large_crowns_need_no_scale_and_a_given_one_is_kept():
    small, large = (Scene(image=photo(orchard(radius_m, 0.3))) for radius_m in (1, 10))
    assert len(found_by(Optical(), small)) == len(found_by(Optical(), large)) == 9
    assert Optical(scale_m=0.33).fitted([large]).scale_m == 0.33


@pytest.mark.parametrize("colour", [LEAVES, SOIL, dict.fromkeys(RGB, 0), dict.fromkeys(RGB, 1)])
def test_an_even_image_has_no_trees(colour):
    values = np.array([np.full((90, 90), colour[name]) for name in RGB], np.float32)
    image = Image(values, Grid(0.3, 0, 0, 90, 90), tuple(map(Band, RGB)))
    assert len(found_by(Optical(), Scene(image=image))) == 0


@every_default
@pytest.mark.parametrize(("shape", "value"), [((1, 1), 0), ((3, 40), 0), ((20, 20), np.nan)])
def test_slivers_and_voids_have_no_trees(method, shape, value):
    chm = Raster(np.full(shape, value, np.float32), Grid(0.5, -3, 5, *shape))
    image = Image(np.array([chm.values] * 3), chm.grid, tuple(map(Band, RGB)))
    assert len(found_by(method, Scene(None if method.needs == "image" else chm, image))) == 0


@every_default
def test_crowns_stay_in_the_users_mask(method):
    scene = orchard_scene(method)
    mask = np.indices(scene.grid.shape)[1] < 30
    crowns = found_by(method, replace(scene, mask=mask))
    assert len(crowns) == 6
    assert not crowns.labels.values[~mask].any()


@every_default
def test_each_given_treetop_gets_its_tree_and_no_other_is_mapped(method):
    given = tops((8, 8), (25, 28), (18, 36))  # In the middle, off it, and on bare ground.
    crowns = found_by(method, replace(orchard_scene(method), treetops=given))
    assert cells_of(crowns.tops) == cells_of(given)
    areas_m2 = zonal_count(crowns.labels.values, 3) * 0.25
    np.testing.assert_allclose(areas_m2[:2], np.pi * 3**2, rtol=0.25)


def test_beyond_the_image_fused_crowns_are_those_of_the_heights():
    scene = stand("conifer")
    values = scene.image.values.copy()
    values[:, :, 60:] = np.nan
    fused = found_by(Fused(), replace(scene, image=replace(scene.image, values=values)))
    alone = found_by(Adaptive(), scene)
    far = [[top for top in cells_of(each.tops) if top[1] > 120] for each in (fused, alone)]
    assert len(far[0]) > 50
    assert far[0] == far[1]
    assert cells_of(fused.tops) != cells_of(alone.tops)


def test_dead_trees_are_kept_and_green_ground_is_not_mapped():
    chm = cones((60, 60), ((15, 15), 18, 3.5), ((40, 42), 15, 3))
    values = [np.where(chm.values > 0, 0.5, LEAVES[name]) for name in RGB]
    image = Image(np.array(values, np.float32), chm.grid, tuple(map(Band, RGB)))
    assert cells_of(found_by(Fused(), Scene(chm, image)).tops) == [(15, 15), (40, 42)]


def test_colour_splits_what_height_cannot():
    left, right = (distances_m((48, 56), (24, col)) for col in (22, 34))
    rows, cols = np.indices(left.shape)
    oval = np.hypot((rows - 24) / 8.5, (cols - 28) / 13)
    chm = Raster(np.where(oval < 1, 20 - 2 * oval**2, 0).astype("f4"), Grid(0.5, 0, 0, 48, 56))
    lit = (1 - (np.minimum(left, right) / 3.6) ** 2).clip(0.1)
    tint = {"red": np.where(left < right, 0.7, 1.6), "green": 1, "blue": 1}
    values = [np.where(oval < 1, LEAVES[n] * lit * tint[n], 0.3 * SOIL[n]) for n in RGB]
    scene = Scene(chm, Image(np.array(values, np.float32), chm.grid, tuple(map(Band, RGB))))
    assert (len(found_by(Adaptive(), scene)), len(found_by(Fused(), scene))) == (1, 2)


@pytest.mark.parametrize("has_heights", [True, False])
def test_the_regeneration_preset_finds_saplings(has_heights):
    inputs = {"has_heights": has_heights, "has_image": not has_heights}
    settings = load_settings(None, {"preset": "regeneration"}, **inputs)
    domes = orchard(0.45, 0.1 if has_heights else settings.method.cell_m(0.05))
    scene = (
        Scene(domes.with_values(1.5 * domes.values)) if has_heights else Scene(image=photo(domes))
    )
    scene = replace(scene, min_height_m=settings.survey.min_height_m)
    assert len(found_by(settings.method, scene)) == 9
