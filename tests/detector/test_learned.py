"""The networks, and the steps between them and the crowns."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import zoom

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image, PointChm, Raster
from canopy.detector import crown_maps
from canopy.detector.crown_growth import topped_at_apexes
from canopy.detector.detections import non_max_suppression
from canopy.detector.fast_layers import Tone
from canopy.detector.flips import FLIPS, flipped_maps
from canopy.detector.height_layers import height_layers
from canopy.detector.image_layers import CONTRAST_REACH_CELLS, image_layers
from canopy.detector.models import blank_layers, shipped_model
from canopy.detector.outputs import (
    BLOCK_CELLS,
    FAST_VERSION,
    INPUTS,
    OWN_REACH_CELLS,
    PIXELS_PER_CELL,
    VERSION,
)
from canopy.detector.rescale import rescaled
from tests.conftest import ROOT
from tests.segment.drawn import cells_of, crowns, picture_of, surface

every_version = pytest.mark.parametrize("version", [FAST_VERSION, VERSION])
every_kind = pytest.mark.parametrize("kind", INPUTS)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def layers_of(version, rows, cols):
    blanks = {name: blank_layers(name, version)[0] for name in INPUTS["fused"]}
    return {
        name: noise(len(blank), *np.multiply([rows, cols], blank.shape[1] // BLOCK_CELLS))
        for name, blank in blanks.items()
    }


def test_the_weights_fit_in_a_small_wheel():
    sizes = [path.stat().st_size for path in (ROOT / "canopy/detector/weights").iterdir()]
    assert len(sizes) == 2 * len(INPUTS) + 1
    assert sum(sizes) < 28e6


@every_kind
@every_version
def test_onnx_runtime_agrees_with_the_pytorch_twin_that_learns(kind, version):
    torch = pytest.importorskip("torch", reason="needs the train extra")
    from canopy.tuning.learning.onnx_network import weights_of
    from canopy.tuning.learning.torch_network import TorchNetwork

    layers, model = layers_of(version, 32, 40), shipped_model(kind, version)
    twin = TorchNetwork(INPUTS[kind], version, weights_of(model)).eval().requires_grad_(False)
    expected = twin({name: torch.from_numpy(values)[None] for name, values in layers.items()})
    np.testing.assert_allclose(model(layers), expected[0], atol=1e-3, rtol=1e-3)


@every_kind
@every_version
def test_a_change_is_felt_no_further_than_the_reach(kind, version):
    layers, first = layers_of(version, BLOCK_CELLS, 200), 12 * BLOCK_CELLS
    model, pixels = shipped_model(kind, version), PIXELS_PER_CELL[version]
    before = model(layers)
    layers["heights"][:, :, first : first + BLOCK_CELLS] += 5e6
    layers["image"][:, :, pixels * first : pixels * (first + BLOCK_CELLS)] += 5e6
    felt = np.flatnonzero((model(layers) != before).any(axis=(0, 1)))
    furthest = max(first - felt[0], felt[-1] + 1 - first - BLOCK_CELLS)
    assert 0 <= OWN_REACH_CELLS[version][kind] - furthest < BLOCK_CELLS


def test_a_tile_gets_the_whole_images_maps_although_its_pieces_have_a_narrow_rim(monkeypatch):
    grid = Grid(0.5, -13, 1005, 20, 300)
    image = Image(1 + 0.2 * noise(3, 20, 300), grid, tuple(map(Band, ("red", "green", "blue"))))
    given = {"image": shipped_model("image")}, crown_maps.Preprocessing(0.5)
    uncut = crown_maps.crown_maps(Scene(image=image), *given).cover.values
    monkeypatch.setattr(crown_maps, "_FIXED_PIECE_CELLS", 128)
    whole = crown_maps.crown_maps(Scene(image=image), *given).cover.values
    tile = Scene(image=image.on(grid.window(0, 0, 20, 230)), _survey_grid=grid)
    in_view = 230 - crown_maps.view_cells(VERSION, ["image"])
    tiled = crown_maps.crown_maps(tile, *given).cover.values
    np.testing.assert_array_equal(tiled[:, :in_view], whole[:, :in_view])
    assert 0 < np.abs(whole - uncut).max() < 0.1


@pytest.mark.parametrize(
    ("kind", "version"),
    [("heights", VERSION), ("fused", VERSION), *((kind, FAST_VERSION) for kind in INPUTS)],
)
def test_pieces_do_not_show(kind, version, monkeypatch):
    grid = Grid(0.5, -13, 1005, 30, 171)
    image = Image(1 + 0.2 * noise(3, 30, 171), grid, tuple(map(Band, ("red", "green", "blue"))))
    scene = Scene(Raster(10 + noise(30, 171), grid), image)
    preprocessing = crown_maps.Preprocessing(0.5, tone=Tone(exposure=1, saturation=1))
    given = scene, {kind: shipped_model(kind, version)}, preprocessing
    whole = crown_maps.crown_maps(*given)
    most_cells = (64 + 2 * OWN_REACH_CELLS[version][kind]) ** 2
    monkeypatch.setitem(crown_maps._PIECE_CELLS[version], kind, most_cells)
    pieced = crown_maps.crown_maps(*given)
    np.testing.assert_array_equal(pieced.centre.values, whole.centre.values)
    np.testing.assert_array_equal(pieced.log_sides, whole.log_sides)


@pytest.mark.parametrize(("down", "across"), FLIPS[1:])
def test_flipped_maps_are_those_of_the_flipped_land(down, across):
    grid, model = Grid(0.5, 0, 0, 32, 40), shipped_model("heights")
    heights, (south, east) = (
        9 + noise(32, 40),
        np.random.default_rng(1).integers(16, size=(2, 32, 40)),
    )

    def layers(down, across):
        offsets = 0.5 + down * (south - 7.5) / 16, 0.5 + across * (east - 7.5) / 16
        z, *offsets = (each[::down, ::across].astype("f4") for each in (heights, *offsets))
        return {"heights": height_layers(PointChm.of(Raster(z, grid), z, *offsets), grid)}

    direct = model(layers(down, across))[:, ::down, ::across]
    found = flipped_maps(model, layers(1, 1), down, across)
    west, north = 5 if across < 0 else 3, 6 if down < 0 else 4
    # Returns equally near to a place are told apart by position, which a flip changes.
    assert np.median(abs(found[[0, 3, 4]] - direct[[0, west, north]]), axis=(1, 2)).max() < 0.03
    assert np.median(abs(found[0] - model(layers(1, 1))[0])) > 0.03


def test_an_image_is_judged_by_its_own_surroundings():
    values = 1 + 0.2 * noise(3, 64, 640)
    image = Image(values, Grid(0.125, 0, 0, 64, 640), tuple(map(Band, ("red", "green", "blue"))))
    layers, near = image_layers(image), 320 - 4 * CONTRAST_REACH_CELLS
    assert (layers[:3].mean(), layers[:3].std()) == pytest.approx((0, 0.9), abs=0.05)
    values[:, :, 320:] = 0.01
    np.testing.assert_array_equal(image_layers(image)[..., :near], layers[..., :near])


def test_a_chm_keeps_its_returns_and_they_follow_an_edit():
    chm = Raster(20 + noise(6, 7), Grid(0.5, 0, 0, 6, 7))
    depth_m, south, east = np.random.default_rng(1).random((3, 6, 7), np.float32)
    depth_m[2, 3] = np.nan
    kept = PointChm.of(chm, chm.values - depth_m, south, east)
    np.testing.assert_allclose(kept.unpacked()[0], chm.values - depth_m, atol=0.04)
    np.testing.assert_allclose(kept.unpacked()[1:, 3:], [south[3:], east[3:]], atol=1 / 32)
    assert np.nanmax(replace(kept, values=0 * chm.values).unpacked()[0]) == 0


def test_larger_cells_take_the_mean_of_the_known_ones():
    values = noise(6, 9)
    values[0, 0] = values[3:, 6:] = np.nan
    with pytest.warns(RuntimeWarning, match="empty slice"):
        expected = np.nanmean(values.reshape(2, 3, 3, 3), axis=(1, 3))
    found = rescaled(values, Grid(0.1, 3, -6, 6, 9), Grid(0.3, 1, -2, 2, 3))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_smaller_cells_are_bilinear():
    values = noise(5, 4)
    expected = zoom(values, 4, order=1, mode="nearest", grid_mode=True)
    found = rescaled(values, Grid(2, 1, 2, 5, 4), Grid(0.5, 4, 8, 20, 16))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_rescaled_cell_has_the_same_bits_in_any_window():
    source, values = Grid(0.3, -14_000_003, 1_700_001, 60, 60), noise(60, 60)
    part = source.window(7, 11, 40, 35)
    whole, cut = (Grid.covering(grid.bounds, 0.55) for grid in (source, part))
    expected = rescaled(values, source, whole)[cut.slices_in(whole)]
    found = rescaled(values[part.slices_in(source)], part, cut)
    np.testing.assert_array_equal(found[1:-1, 1:-1], expected[1:-1, 1:-1])


def test_the_top_moves_to_the_apex_and_a_neighbours_flank_is_dropped():
    chm = surface("343346789 453346789 343346789")
    found = crowns("1111111.. 1111111.. 1111111..", (1, 3))
    topped = topped_at_apexes(found, chm, np.zeros(chm.grid.shape, bool))
    assert cells_of(topped.tops) == [(1, 1)]
    assert picture_of(topped.labels) == "11111.... 11111.... 11111...."


@pytest.mark.parametrize(
    ("canopy_m", "rise_m", "apart_cells", "trees"),
    [(10, 0, 3, 1), (10, 1, 3, 2), (30, 0, 3, 2), (30, 1, 2, 2), (10, 0, 6, 2)],
    ids=["limb", "summit", "slender", "both", "apart"],
)
def test_an_overlapped_box_stays_only_if_the_heights_show_a_tree(
    canopy_m, rise_m, apart_cells, trees
):
    grid, second = Grid(0.5, 0, 0, 20, 24), (10, 8 + apart_cells)
    centre, heights = np.zeros(grid.shape, "f4"), np.full(grid.shape, canopy_m, "f4")
    centre[10, 8], centre[second] = 0.9, 0.5
    heights[second] += rise_m
    log_sides = np.full((4, *grid.shape), np.log(5 / 4))  # boxes of 5 m
    maps = crown_maps.CrownMaps(VERSION, *[Raster(centre, grid)] * 3, log_sides)
    assert len(non_max_suppression(maps, 0.27, 0.55, Raster(heights, grid)).scores) == trees
    assert len(non_max_suppression(maps, 0.27, 0.1, Raster(0 * heights, grid)).scores) == 1
    fused = replace(maps, image_weight=Raster(np.ones_like(centre), grid))
    found = non_max_suppression(fused, 0.27, 0.55, Raster(heights, grid))
    assert len(found.scores) == 1 + (apart_cells == 6)
