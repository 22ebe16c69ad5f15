"""Overlapping rasters in different datums are refused, and land that has changed is not."""

import numpy as np
import pytest
from rasterio import Affine
from scipy.ndimage import gaussian_filter

import canopy
from canopy.core.errors import InputError
from canopy.core.grid import Bounds
from canopy.io.raster import resample
from canopy.io.raster.mosaic import open_surfaces
from canopy.mapping.stages.compare_files import compare_rasters
from tests.io.raster_files import CELL_M, NORTH, PLACE, WEST, heights, save, with_warnings
from tests.mapping.test_own_terrain import TALLEST_M, save_cloud

SHAPE = (160, 160)
EVERYWHERE = Bounds(0, 0, 1e7, 1e7)


def bumps(seed, size_m, cells=3):
    noise = gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), cells)
    return noise * size_m / noise.std()


GROUND = 20 + 0.15 * np.indices(SHAPE)[1] + bumps(0, 0.1)
FOREST = GROUND + 22 + bumps(1, 2)
IS_NORTH = np.indices(SHAPE)[0] < 60


def compared(folder, first, second, kind="dsm", place=PLACE):
    files = save(folder / "a.tif", first.astype("f4")), save(folder / "b.tif", second, place)
    mosaic, _ = with_warnings(open_surfaces, files)
    return with_warnings(compare_rasters, kind, mosaic, EVERYWHERE, mosaic.frame, 2.0)[1]


@pytest.mark.parametrize(
    ("first", "second", "kind", "words"),
    [
        (FOREST, FOREST + 17, "dsm", "17.0 m above"),
        (FOREST, FOREST - 3, "dsm", "3.0 m below"),
        (FOREST, FOREST + 30 + bumps(2, 0.7, 1), "dsm", "m above"),
        (FOREST, np.where(IS_NORTH, GROUND, FOREST) + 30, "dsm", "30.0 m above"),
        (FOREST, FOREST / 0.3048, "dsm", "m above"),
        (GROUND, GROUND + 3 + bumps(2, 0.1), "dem", "3.0 m above"),
    ],
    ids=["raised", "lowered", "another flight", "part felled too", "feet", "terrain"],
)
def test_another_datum_or_unit_is_refused(tmp_path, first, second, kind, words):
    with pytest.raises(InputError, match=rf"b\.tif lies .*{words} .*a\.tif where they overlap"):
        compared(tmp_path, first, second, kind)


@pytest.mark.parametrize(
    ("first", "second", "is_doubted"),
    [
        (FOREST, np.where(IS_NORTH, FOREST, GROUND), False),
        (FOREST, FOREST + 1.2 + bumps(2, 0.4), False),
        (FOREST + 900, np.zeros(SHAPE), False),
        (np.full(SHAPE, 50.0), np.full(SHAPE, 56.0), False),
        (FOREST, GROUND, True),
        (FOREST, GROUND + 6 + bumps(2, 1), True),
        (FOREST, FOREST + 4 + bumps(2, 0.6), True),
        (GROUND, GROUND + 2.6 + bumps(2, 0.2), True),
        (FOREST, FOREST + 1, True),
    ],
    ids=["part felled", "grown", "collar", "lake", "felled", "replanted", "years", "maize", "1 m"],
)
def test_change_is_never_refused(tmp_path, first, second, is_doubted):
    assert ("Unless the land has changed" in compared(tmp_path, first, second)) == is_doubted


def test_steep_terrain_on_another_grid_agrees(tmp_path):
    steep = GROUND + np.indices(SHAPE)[0]
    coarse = steep[3:-7, 3:-7].reshape(15, 10, 15, 10).mean(axis=(1, 3))
    place = PLACE @ Affine.translation(3, 3) @ Affine.scale(10)
    assert not compared(tmp_path, steep, coarse, "dem", place)


def test_chms_are_only_warned_of(tmp_path):
    assert "The higher is used" in compared(tmp_path, heights(), heights() + 17, "chm")


@pytest.mark.parametrize("kind", ["chm", "dsm"])
def test_two_dates_are_told_from_two_looks_at_one_canopy(tmp_path, kind):
    canopy_m, ground = np.maximum(10 + bumps(1, 8), 0), (GROUND if kind == "dsm" else 0)
    later = {
        "felled": np.where(np.indices(SHAPE)[1] % 60 < 20, 0, canopy_m),
        "grown": canopy_m * 1.08,
        "same": canopy_m + bumps(2, 0.3, 1),
    }
    for name, heights_m in later.items():
        said = compared(tmp_path, canopy_m + ground, heights_m + ground, kind)
        assert ("two dates" in said) == (name != "same"), name


def test_sound_tiles_cost_one_window_each(tmp_path, monkeypatch):
    for row, col in np.ndindex(4, 4):
        tile = FOREST[row * 35 :, col * 35 :][:50, :50]
        save(tmp_path / f"{row}{col}.tif", tile, PLACE @ Affine.translation(col * 35, row * 35))
    mosaic, reads, averaged = open_surfaces(tmp_path), [], resample.averaged
    monkeypatch.setattr(resample, "averaged", lambda *given: reads.append(1) or averaged(*given))
    compare_rasters("dsm", mosaic, EVERYWHERE, mosaic.frame, 2.0)
    assert len(reads) == 2 * 15


@pytest.mark.parametrize(("lead", "odd"), [("dsm", "dsm"), ("dsm", "dem"), ("points", "dem")])
def test_a_run_refuses_what_info_foresees(tmp_path, lead, odd):
    rows, cols = np.indices(heights().shape) + 0.5
    layers = {"dem": 800 + 0.2 * CELL_M * cols - 0.1 * CELL_M * rows}
    layers["dsm"] = layers["dem"] + heights()
    given = {
        kind: [save(tmp_path / f"{kind}.tif", layers[kind])] for kind in {lead, "dem"} & {*layers}
    }
    points = save_cloud(tmp_path / "a.laz") if lead == "points" else None
    east = Affine(CELL_M, 0, WEST + 40 * CELL_M, 0, -CELL_M, NORTH)
    given[odd].append(save(tmp_path / "east.tif", layers[odd][:, 40:] + 17, east))
    with pytest.raises(InputError, match=rf"east\.tif lies 17.0 m above .*{odd}\.tif") as refusal:
        canopy.map_trees(points, out=tmp_path / "out", method="chen", **given)
    findings = canopy.describe_inputs(points, **given)["findings"]
    assert (findings[0]["grade"], findings[0]["message"]) == ("error", str(refusal.value))

    allowed = {"settings": {"lidar": {"max_file_offset_m": 20}}, "method": "chen"}
    _, said = with_warnings(canopy.map_trees, points, out=tmp_path / "let", **allowed, **given)
    assert "17.0 m above" in said
    save(tmp_path / "east.tif", layers[odd][:, 40:], east)
    result, _ = with_warnings(canopy.map_trees, points, out=tmp_path / "ok", method="chen", **given)
    np.testing.assert_allclose(sorted(result.crowns.height_m), TALLEST_M, atol=0.3)
