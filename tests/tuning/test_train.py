"""`canopy train`, for a few steps on the simulated stands."""

import shutil

import geopandas as gpd
import numpy as np
import pytest
import shapely
from PIL import Image

import canopy
from canopy import CanopyWarning, InputError
from canopy.cli import main
from canopy.detector.models import open_model, shipped_model
from canopy.tuning.learning.onnx_network import model_of, weights_of
from tests.mapping.surveys import assert_same_results

pytest.importorskip("torch", reason="needs the train extra")

from canopy.tuning import fine_tuning
from canopy.tuning import train as training
from canopy.tuning.learning.trainer import Trainer


@pytest.fixture(autouse=True)
def few_steps(monkeypatch):
    monkeypatch.setattr(fine_tuning, "_STEPS", dict.fromkeys(fine_tuning._STEPS, 2))
    monkeypatch.setattr(fine_tuning, "_BATCH_CELLS", 2 * 48**2)
    monkeypatch.setattr(fine_tuning, "_CHECKS", 1)


@pytest.fixture(scope="module")
def truth(sample_data):
    return gpd.read_file(sample_data / "savanna_trees.gpkg")


@pytest.fixture
def tight(truth, monkeypatch):
    """A site whose habit it is to draw crowns at half their width, and time to learn it."""
    monkeypatch.setitem(fine_tuning._STEPS, "heights", 60)
    monkeypatch.setitem(fine_tuning._RATES, "heights", 2e-3)
    monkeypatch.setattr(fine_tuning, "_CHECKS", 2)
    return truth.set_geometry(truth.scale(0.5, 0.5))


def test_a_sites_habit_is_learned_and_mapped(savanna, tight, tmp_path, capsys):
    tight.to_file(reference := tmp_path / "tight.gpkg")
    model = tmp_path / "site.onnx"
    assert main(["train", str(savanna), "--reference", str(reference), "-o", str(model)]) == 0
    assert "Held-out F1 after" in capsys.readouterr().out
    note = open_model(model).note["trained_on"]
    assert note["reference"] == "tight.gpkg"
    assert note["held_out_f1"]["after"] > note["held_out_f1"]["before"] + 0.3
    assert np.ptp(Image.open(tmp_path / "site.png")) > 0
    assert main(["crowns", str(savanna), "--model", str(model), "-o", str(tmp_path / "map")]) == 0
    assert canopy.evaluate(tmp_path / "map", tight)["f1"] > 0.6


def test_ctrl_c_keeps_the_best_so_far(savanna, tight, tmp_path, monkeypatch):
    def step(fit, done, whole_step=Trainer.step):
        if fit.steps == 50:
            raise KeyboardInterrupt
        return whole_step(fit, done)

    monkeypatch.setattr(Trainer, "step", step)
    result = canopy.train(savanna, reference=tight, out=tmp_path / "site.onnx")
    assert (result.ending, result.steps, result.improved) == ("interrupted", 50, True)
    assert open_model(result.model).note["trained_on"]["trees"] == result.trees


def test_an_edited_map_is_a_reference_and_no_gain_maps_as_the_default(
    savanna, savanna_map, tmp_path
):
    edited = shutil.copy(savanna_map / "trees.gpkg", tmp_path / "edited.gpkg")
    crowns = gpd.read_file(edited, layer="crowns")
    drawn = gpd.GeoDataFrame(geometry=crowns.geometry[:1], crs=crowns.crs)
    gpd.pd.concat([crowns[1:], drawn]).to_file(edited, layer="crowns")
    with pytest.warns(CanopyWarning, match="is a map by Canopy"):
        result = canopy.train(savanna, reference=edited, out=tmp_path / "site.onnx")
    assert result.trees + result.held_out_trees == len(crowns)
    assert not result.improved
    canopy.map_trees(savanna, model=result.model, out=tmp_path / "map")
    assert_same_results(tmp_path / "map", savanna_map)


@pytest.mark.parametrize(
    ("given", "marks"), [("image", "points"), ("chm image", "boxes"), ("chm", "stems")]
)
def test_any_inputs_learn_from_any_reference(
    given, marks, savanna_map, sample_data, truth, tmp_path
):
    files = {"chm": savanna_map / "chm.tif", "image": sample_data / "savanna_cir.tif"}
    inputs = {name: files[name] for name in given.split()}
    reference = {
        "points": gpd.GeoDataFrame(geometry=truth.centroid),
        "boxes": gpd.GeoDataFrame(geometry=truth.envelope),
        "stems": sample_data / "savanna_trees.csv",
    }[marks]
    result = canopy.train(**inputs, reference=reference, out=tmp_path / "site.onnx")
    assert (result.steps, result.ending) == (2, "finished")
    assert len(canopy.map_trees(**inputs, model=result.model, out=tmp_path / "map")) > 40


def test_only_taught_trees_inside_the_area_are_learned(savanna, truth, tmp_path, monkeypatch):
    west, south, east, north = truth.total_bounds
    half = shapely.box(west, south, (west + east) / 2, north)
    seen, make = [], fine_tuning.site_samples
    monkeypatch.setattr(fine_tuning, "site_samples", lambda *a: seen.extend(make(*a)) or seen)
    area = gpd.GeoDataFrame(geometry=[half], crs=truth.crs)
    result = canopy.train(savanna, reference=truth, area=area, out=tmp_path / "site.onnx")
    assert sum(len(sample.labels) for sample in seen) == result.trees < len(truth) / 2
    for sample in seen:
        x, y = sample.marked.grid.centres(*np.nonzero(sample.marked.values))
        assert shapely.intersects_xy(half, x, y).all()
        assert 0 < len(x) * sample.marked.grid.cell_m**2 < 0.9 * half.area


def test_a_seed_repeats_and_the_clock_stops_it(savanna, tight, tmp_path):
    def trained(name, **options):
        return canopy.train(savanna, reference=tight, out=tmp_path / f"{name}.onnx", **options)

    assert trained("a").model.read_bytes() == trained("b").model.read_bytes()
    assert trained("c", minutes=1e-6).ending == "time"


def test_a_model_brings_the_scale_that_suits_its_crowns(savanna, tmp_path):
    widths_m = {2.6: 0.4, 5: 0.5, 14: 0.7, np.nan: 0.5}
    for width_m, scale_m in widths_m.items():
        fitted = fine_tuning.scaled_to(canopy.Adaptive(scale_m=0.5), np.full(9, width_m))
        assert fitted.scale_m == scale_m
    model = model_of(
        "heights",
        2,
        weights_of(shipped := shipped_model("heights")),
        {"scale_m": 0.7, "odds": shipped.scaling},
    )
    (path := tmp_path / "wide.onnx").write_bytes(model.content)
    chm = canopy.height_models(canopy.read_points(savanna))[1]
    own, given = canopy.Adaptive(model=str(path)), canopy.Adaptive(scale_m=0.7)
    assert canopy.find_crowns(chm, own).equals(canopy.find_crowns(chm, given))
    assert not canopy.find_crowns(chm, own).equals(canopy.find_crowns(chm))


def test_bad_requests_are_refused_before_any_work(savanna, truth, tmp_path, monkeypatch):
    out = tmp_path / "site.onnx"
    for options, said in [
        ({"out": tmp_path / "site.pt"}, "End it in .onnx"),
        ({"minutes": 0}, "--minutes"),
        ({"method": "chen"}, "no network to train"),
        ({"reference": truth[:3]}, "has 3 trees"),
    ]:
        with pytest.raises(InputError, match=said):
            canopy.train(savanna, **{"reference": truth, "out": out} | options)
    monkeypatch.setattr(training, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install"):
        canopy.train(savanna, reference=truth, out=out)
    assert not list(tmp_path.iterdir())


def test_a_model_of_version_1_goes_on_learning_as_one(savanna_map, sample_data, truth, tmp_path):
    (start := tmp_path / "old.onnx").write_bytes(shipped_model("fused", 1).content)
    inputs = {"chm": savanna_map / "chm.tif", "image": sample_data / "savanna_cir.tif"}
    result = canopy.train(**inputs, reference=truth, model=start, out=tmp_path / "site.onnx")
    assert (result.steps, open_model(result.model).version) == (2, 1)
