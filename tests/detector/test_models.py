"""`--model`: one file, which is checked before it runs, and which a run remembers."""

import hashlib
import shutil

import onnx
import pytest
from onnx import helper

import canopy
from canopy import InputError
from canopy.cli import main
from canopy.detector import model_file
from canopy.detector.models import open_model, shipped_model
from canopy.detector.outputs import FAST_VERSION, VERSION, PlattScaling
from canopy.mapping.inputs import Job
from canopy.mapping.request import Request
from canopy.tuning.learning.onnx_network import model_of, weights_of, with_platt_scaling
from tests.conftest import ROOT
from tests.mapping.surveys import assert_same_results

STORED = ROOT / "tests" / "stored"


def write_model(path, offset=0.0):
    """The shipped network for heights, with other odds."""
    weights = with_platt_scaling(
        "heights", weights_of(shipped_model("heights")), PlattScaling(1, offset)
    )
    note = {"odds": shipped_model("heights").scaling}
    path.write_bytes(model_of("heights", VERSION, weights, note).content)
    return path


def resealed(path, change):
    proto = onnx.ModelProto.FromString(shipped_model("heights").content)
    change(proto)
    path.write_bytes(
        model_file.with_checksum(proto, {"kind": "heights", "format_version": VERSION})
    )
    return path


def test_a_model_of_version_1_maps(savanna, savanna_map, tmp_path):
    model = STORED / "model_v1.onnx"
    assert open_model(model).note["format_version"] == 1
    found = canopy.map_trees(savanna, model=model, out=tmp_path)
    assert canopy.evaluate(found, canopy.TreeMap(savanna_map).crowns)["f1"] > 0.85


def test_the_model_decides_the_trees_and_its_hash_is_recorded(savanna, savanna_map, tmp_path):
    same = canopy.map_trees(savanna, model=write_model(tmp_path / "a.onnx"), out=tmp_path / "a")
    assert_same_results(same.folder, savanna_map)
    sha256 = hashlib.sha256((tmp_path / "a.onnx").read_bytes()).hexdigest()
    assert same.run["settings"]["method"]["model_sha256"] == sha256
    shy = write_model(tmp_path / "b.onnx", -2.5)
    tiled = {"workers": 2, "tile_size_m": 100}
    assert len(canopy.map_trees(savanna, model=shy, out=tmp_path / "b", **tiled)) < 0.8 * len(same)


def test_resuming_notices_another_model_under_the_same_name(savanna, tmp_path, monkeypatch):
    def stop(*arguments):
        raise KeyboardInterrupt

    given = {"model": write_model(tmp_path / "a.onnx"), "out": tmp_path / "out"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("canopy.mapping.map_trees.stitch", stop)
        canopy.map_trees(savanna, **given)
    write_model(given["model"], -1)
    with pytest.raises(InputError, match=r"a\.onnx has changed"):
        canopy.map_trees(savanna, resume=True, **given)


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[: len(whole) // 2],
        lambda whole: whole[:9000] + bytes([whole[9000] ^ 1]) + whole[9001:],
        lambda whole: (STORED / "network_v1.json").read_bytes(),
    ],
    ids=["empty", "cut", "one bit", "text"],
)
def test_a_damaged_model_is_named(damage, tmp_path):
    (path := tmp_path / "site.onnx").write_bytes(damage(shipped_model("heights").content))
    with pytest.raises(InputError, match=r"site\.onnx is damaged"):
        open_model(path)


def test_foreign_newer_and_missing_models_are_told_apart(tmp_path):
    graph = helper.make_graph([helper.make_node("Relu", ["x"], ["y"])], "other", [], [])
    onnx.save(helper.make_model(graph), tmp_path / "foreign.onnx")
    proto = onnx.ModelProto.FromString(shipped_model("heights").content)
    newer = model_file.with_checksum(proto, {"kind": "heights", "format_version": VERSION + 1})
    (tmp_path / "newer.onnx").write_bytes(newer)
    for name, said in {"foreign": "not one of", "newer": "Upgrade", "gone": "be read"}.items():
        with pytest.raises(InputError, match=f"{name}.onnx.*{said}"):
            open_model(tmp_path / f"{name}.onnx")


@pytest.mark.parametrize(
    "change",
    [
        lambda proto: proto.graph.initializer[1].external_data.add(key="location", value="other"),
        lambda proto: setattr(proto.graph.node[0], "domain", "plug.in"),
        lambda proto: setattr(proto.graph.node[0], "op_type", "Loop"),
    ],
)
def test_a_model_that_reads_files_or_runs_code_is_refused(change, tmp_path):
    with pytest.raises(InputError, match="more than a network's weights"):
        open_model(resealed(tmp_path / "a.onnx", change))


def test_a_model_for_other_inputs_or_methods_is_refused(sample_data, savanna, tmp_path):
    given = {"model": shutil.copy(STORED / "model_v1.onnx", tmp_path), "out": tmp_path / "out"}
    with pytest.raises(InputError, match=r"trained on heights alone.*maps an image alone"):
        canopy.map_trees(image=sample_data / "savanna_cir.tif", **given)
    with pytest.raises(InputError, match="'chen' has no network"):
        canopy.map_trees(savanna, method="chen", **given)
    assert not given["out"].exists()


def test_a_models_own_scale_beats_a_presets_but_not_a_setting(savanna, tmp_path):
    weights, path = weights_of(shipped_model("heights")), tmp_path / "fine.onnx"
    path.write_bytes(model_of("heights", VERSION, weights, {"scale_m": 0.35}).content)

    def scale_m(**given):
        return Job.open(
            Request(points=savanna, preset="broadleaf", **given)
        ).settings.method.scale_m

    assert scale_m(model=path) == 0.35
    assert scale_m(model=write_model(tmp_path / "plain.onnx")) == scale_m() == 0.6
    with pytest.warns(canopy.CanopyWarning, match="trained at a scale of 0.35"):
        assert scale_m(model=path, settings={"method": {"scale_m": 0.5}}) == 0.5


def test_fast_maps_as_a_model_of_version_1_with_its_weights_does(savanna, savanna_map, tmp_path):
    (path := tmp_path / "old.onnx").write_bytes(shipped_model("heights", FAST_VERSION).content)
    assert main(["crowns", str(savanna), "--fast", "-o", str(tmp_path / "fast")]) == 0
    assert_same_results(
        tmp_path / "fast", canopy.map_trees(savanna, model=path, out=tmp_path / "a").folder
    )
    fast, default = canopy.TreeMap(tmp_path / "fast"), canopy.TreeMap(savanna_map)
    assert fast.run["settings"]["method"]["fast"]
    assert not fast.crowns["score"].equals(default.crowns["score"])


def test_fast_and_tone_are_never_ignored_in_silence(savanna, tmp_path):
    with pytest.raises(InputError, match="'chen' has no network, so --fast"):
        Job.open(Request(points=savanna, method="chen", fast=True))
    with pytest.warns(canopy.CanopyWarning, match="--fast does nothing with the model"):
        Job.open(Request(points=savanna, model=STORED / "model_v1.onnx", fast=True))
    with pytest.warns(canopy.CanopyWarning, match="tone acts only with --fast"):
        canopy.Optical(tone={"exposure": 0.5}).fitted([])
