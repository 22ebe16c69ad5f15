"""Points or a DSM over the user's own DEM."""

import laspy
import numpy as np
import pytest
from pyproj import Transformer
from rasterio import Affine

import canopy
from canopy.core.errors import InputError
from tests.io.points.point_files import las_of, saved
from tests.io.raster_files import (
    CELL_M,
    COLS,
    NORTH,
    ROWS,
    TREES,
    UTM,
    WEST,
    heights,
    heights_at,
    save,
    with_warnings,
)
from tests.mapping.surveys import assert_same_results, raster_of

TALLEST_M = sorted(top for *_, top in TREES)


def ground_at(x, y):
    return 800 + 0.2 * (x - WEST) + 0.1 * (y - NORTH)


def save_dem(path, crs=UTM, pixel=2.0, unit_m=1.0, west=WEST - 10, cols=40, **more):
    """The sloping ground, sampled on a grid of its own."""
    x, y = Transformer.from_crs(UTM, crs, always_xy=True).transform(west, NORTH + 10)
    place = Affine(pixel, 0, x, 0, -pixel, y)
    centres = place @ (np.indices((40, cols))[::-1] + 0.5)
    elevations_m = ground_at(*Transformer.from_crs(crs, UTM, always_xy=True).transform(*centres))
    return save(path, (elevations_m / unit_m).astype("f4"), place, crs, **more)


def place_of(rows, cols):
    return WEST + (cols + 0.5) * CELL_M, NORTH - (rows + 0.5) * CELL_M


def save_dsm(path, lift_m=0.0):
    return save(path, heights() + ground_at(*place_of(*np.indices((ROWS, COLS)))) + lift_m)


def save_cloud(path, understorey_m=0.0):
    """Only the top of the canopy, as photogrammetry sees it."""
    rows, cols = np.random.default_rng(0).uniform(0, [[ROWS - 1], [COLS - 1]], (2, 20_000))
    x, y = place_of(rows, cols)
    shrubs_m = understorey_m * (1 + 0.2 * np.sin(rows / 2) * np.sin(cols / 2))
    z = ground_at(x, y) + np.maximum(heights_at(rows, cols), shrubs_m)
    return saved(las_of(np.column_stack([x, y, z]), crs=UTM), path)


def mapped(folder, *points, **options):
    return with_warnings(canopy.map_trees, *points, out=folder / "out", method="chen", **options)


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        ({}, {}),
        ({"crs": "EPSG:32610"}, {}),
        ({"crs": "EPSG:2227", "pixel": 6.0, "unit_m": 1200 / 3937}, {}),
        ({"unit_m": 0.3048, "after": {"units": ["ft"]}}, {}),
        ({"unit_m": 0.01}, {"dem_z_unit": "cm"}),
    ],
)
def test_a_dsm_less_any_dem_is_the_chm(tmp_path, stored, options):
    dsm, dem = save_dsm(tmp_path / "dsm.tif"), save_dem(tmp_path / "dem.tif", **stored)
    result, said = mapped(tmp_path, dsm=dsm, dem=dem, **options)
    np.testing.assert_allclose(raster_of(result.folder, "chm.tif"), heights(), atol=0.01)
    trees = result.crowns
    np.testing.assert_allclose(sorted(trees.height_m), TALLEST_M, atol=0.01)
    np.testing.assert_allclose(trees.ground_elevation, ground_at(trees.x, trees.y), atol=0.01)
    assert not said


def test_a_cloud_with_no_ground_is_warned_of_and_mended_by_a_dem(tmp_path):
    cloud = save_cloud(tmp_path / "a.laz", understorey_m=6)
    result, said = mapped(tmp_path / "alone", cloud)
    assert "--dem" in said
    assert result.crowns.height_m.max() < 17
    (tiles := tmp_path / "dem").mkdir()
    save_dem(tiles / "west.tif", cols=15)
    save_dem(tiles / "east.tif", west=WEST + 20)
    result, said = mapped(tmp_path, cloud, dem=tiles, write_points=True)
    np.testing.assert_allclose(sorted(result.crowns.height_m)[-5:], TALLEST_M, atol=0.2)
    points = laspy.read(result.folder / "points.laz")
    above_m = points.xyz[:, 2] - ground_at(*points.xyz.T[:2])
    np.testing.assert_allclose(points.height_above_ground, above_m, atol=0.1)
    assert not said
    tiled, _ = mapped(tmp_path / "tiled", cloud, dem=tiles, tile_size_m=20)
    assert_same_results(tiled.folder, result.folder)


def test_a_cloud_that_shows_open_ground_is_not_warned_of(tmp_path):
    assert "--dem" not in mapped(tmp_path, save_cloud(tmp_path / "a.laz"))[1]


@pytest.mark.parametrize(
    ("lift_m", "stored", "words"),
    [
        (-30, {}, "30 m under the DEM"),
        (0, {"unit_m": 0.3048}, "under the DEM.*--dem-z-unit"),
        (500, {}, "500 m or more over the DEM"),
        (0, {"west": WEST + 900}, "does not overlap"),
    ],
)
def test_a_dem_that_cannot_be_the_ground_is_refused(tmp_path, lift_m, stored, words):
    given = {
        "dsm": save_dsm(tmp_path / "s.tif", lift_m),
        "dem": save_dem(tmp_path / "t.tif", **stored),
    }
    with pytest.raises(InputError, match=words) as refusal:
        mapped(tmp_path, **given)
    assert [f["message"] for f in canopy.describe_inputs(**given)["findings"]] == [
        str(refusal.value)
    ]


@pytest.mark.parametrize(
    ("lift_m", "stored", "words"),
    [(17, {}, "no nearer than 17 m"), (0, {"cols": 15}, "part of the survey without terrain")],
)
def test_a_doubtful_dem_is_warned_of(tmp_path, lift_m, stored, words):
    given = {
        "dsm": save_dsm(tmp_path / "s.tif", lift_m),
        "dem": save_dem(tmp_path / "t.tif", **stored),
    }
    assert words in mapped(tmp_path, **given)[1]
    assert words in str(canopy.describe_inputs(**given)["findings"])


def test_a_packed_dsm_gives_the_trees_of_its_float_twin(tmp_path):
    elevations_m = heights() + ground_at(*place_of(*np.indices((ROWS, COLS))))
    scale = np.ptp(elevations_m) / 65535
    offset = elevations_m.min() + 32768 * scale
    stored = np.round((elevations_m - offset) / scale).astype(np.int16)
    dsm = save(tmp_path / "dsm.tif", stored, after={"scales": [scale], "offsets": [offset]})
    result, said = mapped(tmp_path, dsm=dsm, dem=save_dem(tmp_path / "dem.tif"))
    np.testing.assert_allclose(raster_of(result.folder, "chm.tif"), heights(), atol=0.01)
    assert not said


def test_a_fill_in_the_dem_of_a_dsm_is_warned_of(tmp_path):
    rows, cols = np.indices((ROWS, COLS))
    dem = save(tmp_path / "dem.tif", ground_at(*place_of(rows, cols)) * (cols < 60))
    given = {"dsm": save_dsm(tmp_path / "dsm.tif"), "dem": dem}
    assert "exactly 0 m" in mapped(tmp_path, **given)[1]
    assert "exactly 0 m" in str(canopy.describe_inputs(**given)["findings"])


def test_info_foresees_the_ground(tmp_path):
    cloud, dem = save_cloud(tmp_path / "a.laz", understorey_m=6), save_dem(tmp_path / "dem.tif")
    assert "--dem" in str(canopy.describe_inputs(cloud)["findings"])
    described = canopy.describe_inputs(tmp_path, dem=dem)
    assert (described["plan"]["ground"], list(described["survey"])) == ("dem", ["points", "dem"])
    assert "--dem" not in str(described["findings"])


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"dsm": "a"}, "Give its terrain with --dem"),
        ({"chm": "a", "dem": "b"}, "A CHM is above the ground already"),
        ({"points": "a", "dsm": "b", "dem": "c"}, "Give one of them"),
        ({"points": "a", "dem": "b", "ground": "filter"}, "Both --dem and --ground"),
        ({"points": "a", "dem_z_unit": "ft"}, "needs --dem"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(tmp_path, given, words):
    with pytest.raises(InputError, match=words):
        canopy.map_trees(out=tmp_path, **given)
