"""Files that are too large or too deep, and addresses where only a local file will do."""

from inspect import signature

import pytest

import canopy
from canopy.cli import main
from canopy.files import limits
from canopy.files.text import read_json, read_toml
from tests.cli.test_app import COMMANDS

SIGNED = "http://me:s3cret@127.0.0.1/a.gpkg?sig=s3cret/" + "s3cret" * 50


@pytest.mark.parametrize(
    "text",
    [
        "a" + ".a" * 40_000 + " = 1",
        "a" + ".a" * 40_000 + "=1\n",  # These bytes are also valid UTF-16.
        "[a" + ' . "\\"" .\'b\'' * 20_000 + "]",
        "a = " + "[" * 2000 + "]" * 2000,
        "a = " + "{a = " * 1000 + "1" + "}" * 1000,
        "a = " + "[" * 40 + "]" * 40,
    ],
    ids=lambda text: text[:12],
)
def test_deep_settings_are_refused(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(canopy.InputError, match=r"a\.toml is nested deeper than the limit of 32"):
        read_toml(tmp_path / "a.toml")


def test_settings_within_the_limits_are_read(tmp_path):
    (path := tmp_path / "a.toml").write_text(f"a{'.a' * 30} = 1\nb = {[0.5] * 100} # {'.' * 99}")
    assert read_toml(path)["b"] == [0.5] * 100
    path.write_text("#" * (limits.MAX_SETTINGS_BYTES + 1))
    with pytest.raises(canopy.InputError, match=r"a\.toml is over the limit of 0\.25 MiB"):
        read_toml(path)


@pytest.mark.parametrize("change", ["a." * 2000 + "a=1", "a=" + "[" * 2000], ids=["name", "value"])
def test_a_deep_setting_is_refused_when_typed(change, savanna, tmp_path, capsys):
    assert main(["crowns", str(savanna), "-o", str(tmp_path), "--set", change]) == 2
    assert "--set is nested deeper" in capsys.readouterr().err


@pytest.mark.parametrize("depth", [40, 2000])
def test_deep_json_is_refused_by_each_of_its_readers(tmp_path, depth):
    (path := tmp_path / "run.json").write_text('{"a":' * depth + "1" + "}" * depth)
    for read, name in (read_json, path), (canopy.read_points, path), (canopy.TreeMap, tmp_path):
        with pytest.raises(canopy.InputError, match=r"run\.json is nested deeper"):
            read(name)


def test_a_long_chain_of_vrts_and_a_vast_one_are_refused(tmp_path, monkeypatch):
    for number in range(1200):
        source = f'<SourceFilename relativeToVRT="1">{number + 1}.vrt</SourceFilename>'
        (tmp_path / f"{number}.vrt").write_text(f"<VRTDataset>{source}</VRTDataset>")
    with pytest.raises(canopy.InputError, match=r"33\.vrt is nested deeper"):
        canopy.read_chm(tmp_path / "0.vrt")
    monkeypatch.setattr(limits, "MAX_DOCUMENT_BYTES", 10)
    with pytest.raises(canopy.InputError, match=r"0\.vrt is over the limit"):
        canopy.read_chm(tmp_path / "0.vrt")


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_no_command_shows_the_secrets_of_an_address(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    parameters = COMMANDS[path].params
    declared = signature(COMMANDS[path].callback).parameters
    paths = [each for each in parameters if "pathlib" in str(declared[each.name].annotation)]
    for tried in (each for each in paths if each.name != "out"):
        typed = []
        for each in (each for each in parameters if each.required or each is tried):
            typed += each.opts[:1] if each.param_type_name == "option" else []
            typed.append(SIGNED if each is tried else "1")
        assert main([*path, *typed]) == 2
        said = capsys.readouterr().err
        assert "http://127.0.0.1/a.gpkg is a web address" in said, tried.name
        assert "s3cret" not in said


@pytest.mark.parametrize("name", ["area", "mask", "model", "config", "treetops", "crown_sizes"])
def test_nor_does_python(name, savanna, tmp_path):
    with pytest.raises(canopy.InputError, match=r"^http://127\.0\.0\.1/a\.gpkg is a web address"):
        canopy.map_trees(savanna, out=tmp_path, **{name: SIGNED})
