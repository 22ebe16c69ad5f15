"""The shipped networks on real plots, and on what they once failed on in silence."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest

import canopy
from canopy import Adaptive, CanopyWarning, Fused, Optical
from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image, Raster
from canopy.detector.models import shipped_model
from canopy.detector.outputs import VERSION, PlattScaling
from canopy.evaluation.matching import tally_boxes
from canopy.kernels.boxes import likeliest_boxes
from canopy.tuning.learning.onnx_network import model_of, weights_of, with_platt_scaling
from scripts.accuracy import plots
from scripts.accuracy.degraded import DEGRADATIONS
from tests.detector.test_defaults import RGB, found_by, stand
from tests.segment.drawn import cells_of, cones

pytestmark = pytest.mark.filterwarnings("ignore:.*(CRS|bands):canopy.CanopyWarning")


def f1(boxes, crowns):
    return tally_boxes(boxes, plots.boxes_of(crowns)).f1


@pytest.mark.parametrize(
    ("site", "plot", "inputs", "least_f1"),
    [
        ("TEAK", "TEAK_053", "points", 0.55),
        ("TEAK", "TEAK_053", "image", 0.6),
        ("TEAK", "TEAK_053", "points image", 0.65),
        ("NIWO", "NIWO_005", "points", 0.45),
    ],
)
def test_the_shipped_weights_reach_a_floor(real_data, site, plot, inputs, least_f1, tmp_path):
    """They learned from these plots, so this guards against faults, and is no measure of skill."""
    folder = real_data / "forests" / site
    files = {"points": folder / f"{plot}.laz", "image": folder / f"{plot}_rgb.tif"}
    found = canopy.map_trees(**{name: files[name] for name in inputs.split()}, out=tmp_path).crowns
    boxes = gpd.read_file(folder / "reference.gpkg", layer="crowns").query("plot == @plot").bounds
    assert tally_boxes(boxes.to_numpy(), found.bounds.to_numpy()).f1 > least_f1


@pytest.mark.parametrize("name", ["Red and blue swapped", "Grey", "Hazy", "Over-exposed"])
def test_other_light_and_colours_cost_little(real_data, name):
    conifers = plots.neon("YELL")
    image = conifers.picture(0.125)
    degraded = image.with_values(DEGRADATIONS[name](255 * image.values).astype("f4") / 255)
    clean, other = (
        f1(conifers.boxes, found_by(Optical(), Scene(image=i))) for i in (image, degraded)
    )
    assert other > 0.85 * clean > 0.6


def test_dead_conifers_are_found(real_data):
    dead = plots.neon("SOAP_061")
    assert f1(dead.boxes, found_by(Optical(), Scene(image=dead.picture(0.125)))) > 0.5


def test_a_lake_changes_no_tree_away_from_its_shore(real_data):
    image = plots.neon("YELL").picture(0.125)
    wide = image.on(image.grid.window(0, 0, image.grid.rows, 2 * image.grid.cols))
    lake = wide.values[:, :, image.grid.cols :]
    lake[:] = np.random.default_rng(0).normal([[[20]], [[35]], [[45]]], 2, lake.shape) / 255
    alone, beside = (cells_of(found_by(Optical(), Scene(image=i)).tops) for i in (image, wide))
    assert max(col for _, col in beside) < image.grid.cols
    inland = {top for top in alone if top[1] < image.grid.cols - 30 / 0.125}
    assert len(inland & set(beside)) > 0.95 * len(inland) > 40


@pytest.mark.parametrize("row_spacing_m", [0.75, 1.5, np.inf])
def test_crops_and_bare_land_get_no_trees(row_spacing_m):
    grid, random = Grid(0.125, 0, 0, 256, 256), np.random.default_rng(0)
    rows = np.sin(2 * np.pi * np.indices(grid.shape).sum(axis=0) * 0.09 / row_spacing_m)
    values = np.array([[[0.4]], [[0.45]], [[0.3]]]) - np.array([[[0.1]], [[0.03]], [[0.08]]]) * rows
    values = (values + random.normal(0, 0.02, values.shape)).astype(np.float32)
    scene = Scene(image=Image(values, grid, tuple(map(Band, RGB))))
    assert Optical().fitted([scene]).score_offset == 0
    assert len(found_by(Optical(), scene)) == 0


def test_scores_that_have_all_sunk_are_raised_again(real_data, tmp_path):
    shipped, pines = shipped_model("image"), plots.neon("OSBS_029")
    sunk = PlattScaling(1, -1.8 * shipped.scaling.slope)
    weights = with_platt_scaling("image", weights_of(shipped), sunk)
    path = tmp_path / "sunk.onnx"
    path.write_bytes(model_of("image", VERSION, weights, {"odds": shipped.scaling}).content)
    scene = Scene(image=pines.picture(0.125))
    assert Optical().fitted([scene]).score_offset == 0
    plain, adapted = (
        f1(pines.boxes, found_by(Optical(model=str(path), score_offset=offset), scene))
        for offset in (0, None)
    )
    assert adapted > plain + 0.1


@pytest.mark.parametrize("fault", ["cloud", "blank", "misplaced"])
def test_fusion_falls_back_to_the_heights_and_says_so(fault):
    scene = stand("conifer")
    values = {
        "cloud": np.random.default_rng(0).normal(0.94, 0.012, scene.image.values.shape),
        "blank": np.full_like(scene.image.values, 0.3),
        "misplaced": np.roll(scene.image.values, (41, 53), (1, 2)),
    }[fault]
    faulty = replace(scene, image=scene.image.with_values(values.astype(np.float32)))
    with pytest.warns(CanopyWarning, match="the image does not show the trees"):
        fused = found_by(Fused(), faulty)
    assert f1(plots.boxes_of(found_by(Adaptive(), scene)), fused) > 0.93


def test_a_border_lies_on_a_step_in_the_heights():
    heights = np.where(np.arange(30) < 13, 24, 17) * np.ones((15, 1), np.float32)
    cells, sides = (np.array([7, 7]), np.array([8, 21])), np.full((4, 2), 7.0)
    level, stepped = (likeliest_boxes(h, *cells, sides, 1.1)[1] for h in (0 * heights + 9, heights))
    assert (level[7] == 1).nonzero()[0].max() == 14
    assert (stepped[7] == 1).nonzero()[0].max() == 12


@pytest.mark.parametrize(("height_m", "radius_m", "stems_m"), [(2.6, 0.9, 0), (8, 1.75, 20)])
def test_regrowth_and_tall_close_plantations_are_found(height_m, radius_m, stems_m):
    random = np.random.default_rng(0)
    tops = [(6 * row + 5, 6 * col + 5) for row, col in np.ndindex(10, 10)]
    trees = ((top, height_m * random.uniform(0.9, 1.1), radius_m) for top in tops)
    chm = cones((64, 64), *trees)
    crowns = found_by(
        Adaptive(), Scene(Raster(chm.values + stems_m * (chm.values > 0).astype("f4"), chm.grid))
    )
    assert len(set(cells_of(crowns.tops)) & set(tops)) >= 90


def test_real_regrowth_is_found_and_the_grown_stand_beside_it_is_unchanged(real_data, monkeypatch):
    scene = Scene(canopy.read_chm(real_data / "surveys" / "kootenay_chm.tif"))
    heights_m = scene.chm.values[found_by(Adaptive(), scene).tops]
    monkeypatch.setattr("canopy.detector.scores._REGROWTH_LOG_ODDS", 0)
    plain_m = scene.chm.values[found_by(Adaptive(), scene).tops]
    assert (heights_m < 3).sum() > 2 * (plain_m < 3).sum() > 0
    assert (heights_m > 6).sum() == pytest.approx((plain_m > 6).sum(), rel=0.02)
