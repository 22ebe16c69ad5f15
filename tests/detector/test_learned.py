"""The networks, and the steps between them and the crowns."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import zoom

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image, PointChm, Raster
from canopy.detector import crown_maps
from canopy.detector.apexes import topped_at_apexes
from canopy.detector.height_layers import HEIGHT_LAYERS
from canopy.detector.image_layers import IMAGE_LAYERS, Tone
from canopy.detector.models import INPUTS, shipped_model
from canopy.detector.outputs import BLOCK_CELLS, OWN_REACH_CELLS, REACH_CELLS
from canopy.detector.rescale import rescaled
from tests.conftest import ROOT
from tests.segment.drawn import cells_of, crowns, picture_of, surface

every_kind = pytest.mark.parametrize("kind", INPUTS)


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape).astype(np.float32)


def layers_of(rows, cols):
    return {
        "heights": noise(HEIGHT_LAYERS, rows, cols),
        "image": noise(IMAGE_LAYERS, 2 * rows, 2 * cols),
    }


def test_the_weights_fit_in_a_small_wheel():
    sizes = [path.stat().st_size for path in (ROOT / "canopy/detector/weights").iterdir()]
    assert len(sizes) == len(INPUTS)
    assert sum(sizes) < 15e6


@every_kind
def test_onnx_runtime_agrees_with_the_pytorch_twin_that_learns(kind):
    torch = pytest.importorskip("torch", reason="needs the train extra")
    from canopy.tuning.learning.onnx_network import weights_of
    from canopy.tuning.learning.torch_network import TorchNetwork

    layers, model = layers_of(32, 40), shipped_model(kind)
    twin = TorchNetwork(INPUTS[kind], weights_of(model)).eval().requires_grad_(False)
    expected = twin({name: torch.from_numpy(values)[None] for name, values in layers.items()})
    np.testing.assert_allclose(model(layers), expected[0], atol=1e-3, rtol=1e-3)


@every_kind
def test_a_change_is_felt_no_further_than_the_reach(kind):
    layers, first = layers_of(BLOCK_CELLS, 200), 12 * BLOCK_CELLS
    before = shipped_model(kind)(layers)
    layers["heights"][:, :, first : first + BLOCK_CELLS] += 5e6
    layers["image"][:, :, 2 * first : 2 * (first + BLOCK_CELLS)] += 5e6
    felt = np.flatnonzero((shipped_model(kind)(layers) != before).any(axis=(0, 1)))
    furthest = max(first - felt[0], felt[-1] + 1 - first - BLOCK_CELLS)
    assert 0 <= OWN_REACH_CELLS[kind] - furthest < BLOCK_CELLS


@every_kind
def test_pieces_do_not_show(kind, monkeypatch):
    grid = Grid(0.5, -13, 1005, 30, 171)
    image = Image(1 + 0.2 * noise(3, 30, 171), grid, tuple(map(Band, ("red", "green", "blue"))))
    scene = Scene(Raster(10 + noise(30, 171), grid), image)
    lens = crown_maps.Lens(0.5, tone=Tone(exposure=1, saturation=1))
    given = scene, {kind: shipped_model(kind)}, lens
    whole = crown_maps.crown_maps(*given)
    monkeypatch.setitem(crown_maps._PIECE_CELLS, kind, (64 + 2 * REACH_CELLS) ** 2)
    pieced = crown_maps.crown_maps(*given)
    np.testing.assert_array_equal(pieced.centre.values, whole.centre.values)
    np.testing.assert_array_equal(pieced.log_sides, whole.log_sides)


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
