"""What a release offered or stored keeps working. The files in tests/stored are never edited."""

import hashlib
import inspect
import json
import os
import tomllib
import zipfile

import pytest

import canopy
from canopy.core.options import flattened
from canopy.mapping.settings import load_settings
from canopy.survey.workspace import changed_setting
from tests.cli.test_app import COMMANDS, options
from tests.conftest import ROOT
from tests.mapping.surveys import assert_same_results

STORED = ROOT / "tests" / "stored"


def interface():
    """One line for each public name, member, parameter and flag."""
    lines = set(canopy.__all__)
    for name in canopy.__all__:
        offered = getattr(canopy, name)
        if not (inspect.isclass(offered) and issubclass(offered, Exception)):
            for place, each in enumerate(inspect.signature(offered).parameters.values()):
                if not each.name.startswith("_"):
                    lines.add(f"{name}({each.name}=)")
                if each.kind == each.POSITIONAL_OR_KEYWORD:
                    lines.add(f"{name}({place}: {each.name})")
            members = set(dir(offered)) - set(inspect.signature(offered).parameters)
            lines |= {f"{name}.{each}" for each in members if not each.startswith("_")}
    for path, command in COMMANDS.items():
        lines |= {" ".join([*path, flag]) for option in options(command) for flag in option.opts}
    return lines


def test_the_interface_is_the_one_on_record():
    """A line that is gone breaks users' programs. A new line is a promise: add it on purpose."""
    assert interface() == set((STORED / "interface.txt").read_text().splitlines())


@pytest.fixture
def version_1(tmp_path):
    """A corner of the simulated savanna: its results, a run stopped before stitching, settings."""
    with zipfile.ZipFile(STORED / "runs_v1.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path.resolve()


def test_an_output_folder_of_version_1_opens(version_1):
    result = canopy.TreeMap(version_1 / "finished")
    assert result.run["format_version"] == 1
    assert len(result) == len(result.crowns) == len(result.treetops) > 3
    assert (
        canopy.read_chm(result.folder / "chm.tif").values.max() >= result.crowns["height_m"].max()
    )
    assert canopy.evaluate(result, result.crowns)["f1"] == 1
    assert canopy.map_stands(result)["trees"].sum() == len(result)
    assert canopy.write_report(result).exists()


def test_settings_of_version_1_keep_their_values(version_1):
    files = sorted((version_1 / "settings").glob("*.toml"))
    assert len(files) == 19
    for file in files:
        loaded = load_settings(file, {}, has_heights=True, has_image=True).to_mapping()
        stored = tomllib.loads(file.read_text())
        assert flattened(stored).items() <= flattened(loaded).items(), file.name


def test_a_stopped_run_of_version_1_resumes(version_1):
    cloud, work = version_1 / "corner.laz", version_1 / "stopped" / ".unfinished"
    # The state names its input by path and time, which unpacking has changed.
    state = json.loads((work / "state.json").read_text())
    stamp = state["inputs"]["corner.laz"]
    os.utime(cloud, ns=(stamp[1], stamp[1]))
    (work / "state.json").write_text(json.dumps(state | {"inputs": {str(cloud): stamp}}))

    # Its grids hold nothing to find noise by, so the points are read again.
    canopy.map_trees(cloud, out=work.parent, resume=True)
    assert_same_results(work.parent, canopy.map_trees(cloud, out=version_1 / "anew").folder)
    assert not work.exists()


def test_resuming_a_finished_run_of_version_1_leaves_it(version_1):
    cloud, folder = version_1 / "corner.laz", version_1 / "finished"
    # Its identity holds the input's path and time, which unpacking has changed. Version 1's
    # recipe is written out, so that a change to today's cannot pass.
    run = json.loads((folder / "run.json").read_text())
    asked = {"bounds": None, "formats": [], "write_points": False}
    inputs = {str(cloud): [cloud.stat().st_size, cloud.stat().st_mtime_ns]}
    text = json.dumps([run["settings"] | asked, inputs], sort_keys=True)
    run["identity"] = hashlib.sha256(text.encode()).hexdigest()[:20]
    (folder / "run.json").write_text(json.dumps(run))
    with pytest.warns(canopy.CanopyWarning, match="finished by an earlier Canopy"):
        assert canopy.map_trees(cloud, out=folder, resume=True).run == run
    with pytest.raises(canopy.InputError, match="have changed since"):
        canopy.map_trees(cloud, out=folder, resume=True, min_height_m=5)


def test_a_preset_that_was_retuned_does_not_stop_a_run_from_resuming():
    earlier = {"preset": "regeneration", "min_height_m": 0.5, "align": True}
    assert changed_setting(earlier, earlier | {"min_height_m": 0.3}, is_retuned=True) is None
    assert changed_setting(earlier, earlier | {"align": False}, is_retuned=True) == "align"
