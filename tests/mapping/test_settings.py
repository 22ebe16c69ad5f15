import json

import pytest
import tomli_w

import canopy
from canopy.cli.flags import parse_changes
from canopy.mapping.presets import METHODS, PRESETS
from canopy.mapping.request import read_crown_size
from canopy.mapping.settings import load_settings
from tests.mapping.surveys import assert_same_results


def loaded(config=None, *, has_heights=True, has_image=False, **changes):
    return load_settings(config, changes, has_heights=has_heights, has_image=has_image)


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "site.toml").write_bytes(text.encode(encoding))
    return tmp_path / "site.toml"


@pytest.mark.parametrize(
    ("has_heights", "has_image", "name"),
    [(True, False, "adaptive"), (False, True, "optical"), (True, True, "fused")],
)
def test_the_default_method_suits_the_inputs(has_heights, has_image, name):
    assert loaded(has_heights=has_heights, has_image=has_image).method.name == name


def test_a_flag_beats_the_config_which_beats_the_preset(tmp_path):
    config = written(tmp_path, "min_height_m = 3")
    assert loaded(preset="regeneration").survey.min_height_m < 2
    assert loaded(config, preset="regeneration").survey.min_height_m == 3
    assert loaded(config, preset="regeneration", min_height_m=4).survey.min_height_m == 4


@pytest.mark.parametrize("preset", [None, *PRESETS])
def test_every_method_takes_every_preset_and_survives_a_file(preset, tmp_path):
    for method in METHODS:
        settings = loaded(has_image=True, method=method, preset=preset)
        config = written(tmp_path, tomli_w.dumps(settings.to_mapping()))
        assert loaded(config, has_image=True) == settings


def test_the_recorded_settings_repeat_the_run(savanna, savanna_map, tmp_path):
    run = json.loads((savanna_map / "run.json").read_text(encoding="utf-8"))
    canopy.map_trees(savanna, out=tmp_path, settings=run["settings"])
    assert_same_results(tmp_path, savanna_map)


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_from_a_windows_editor_reads_alike(encoding, tmp_path):
    config = written(tmp_path, "# Forêt\r\nmin_height_m = 3.5\r\nmethod = 'chen'\r\n", encoding)
    assert loaded(config) == loaded(min_height_m=3.5, method="chen")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("min_hieght_m = 3", "Did you mean 'min_height_m'"),
        ("min_height_m = -1", "from 0 to 100"),
        ("min_height_m = nan", "Give a number"),
        ("min_height_m = true", "Give a number"),
        ("min_height_m = 2,5", "line 1"),
        ("method = 'chenn'", "Did you mean 'chen'"),
        ("preset = 'savana'", "Did you mean 'savanna'"),
        ("[lidar]\nground = 'normalised'", "Did you mean 'normalized'"),
        ("[method]\nname = 'chen'\nalfa = 0.1", "Did you mean 'alpha'"),
        ("lidar = 3", "a table of settings"),
        ("version = 2", "Upgrade Canopy"),
    ],
)
def test_a_wrong_setting_is_refused_with_the_file_and_the_remedy(text, message, tmp_path):
    with pytest.raises(canopy.InputError, match=rf"site\.toml.*{message}"):
        loaded(written(tmp_path, text))


def test_a_method_without_its_input_is_refused():
    with pytest.raises(canopy.InputError, match="'valley' needs --image"):
        loaded(method="valley")


def test_settings_of_another_method_are_not_dropped_in_silence(tmp_path):
    config = written(tmp_path, "[method]\nname = 'chen'\nalpha = 0.1")
    with pytest.warns(canopy.CanopyWarning, match="'chen' are not used by 'silva'"):
        assert loaded(config, method="silva").method == canopy.Silva()


def test_assignments_become_nested_typed_values():
    changes = parse_changes(["method=chen", "method.alpha=0.1", "lidar.ground_classes=[2, 8]"])
    assert changes == {
        "method": {"name": "chen", "alpha": 0.1},
        "lidar": {"ground_classes": [2, 8]},
    }


def test_a_table_of_trees_sets_the_crown_size_model(savanna, tmp_path):
    rows = [f"{h};{0.8 * h * (1.1 if h % 2 else 0.9):.2f}".replace(".", ",") for h in range(3, 25)]
    (tmp_path / "trees.csv").write_text("\n".join(["Height;Crown diameter", *rows]), "utf-16")
    result = canopy.map_trees(
        savanna, out=tmp_path / "out", method="chen", crown_sizes=tmp_path / "trees.csv"
    )
    heights_m = list(range(3, 25))
    widths_m = [round(0.8 * h * (1.1 if h % 2 else 0.9), 2) for h in heights_m]
    expected = canopy.fit_crown_size(heights_m, widths_m).to_mapping()
    assert result.run["chosen"]["method"]["crown_size"] == pytest.approx(expected)


def test_crown_sizes_in_feet_are_converted(tmp_path):
    (tmp_path / "trees.csv").write_text("Height (ft),Crown diameter (ft)\n20,10\n40,25\n80,30\n")
    expected = canopy.fit_crown_size([6.096, 12.192, 24.384], [3.048, 7.62, 9.144]).to_mapping()
    assert read_crown_size(tmp_path / "trees.csv").to_mapping() == pytest.approx(expected)
