import tomllib

import geopandas as gpd
import numpy as np
import pytest
import shapely
from PIL import Image

import canopy
from canopy import CanopyWarning, Chen, InputError, Silva
from canopy.cli import main
from canopy.tuning import settings_search
from canopy.tuning.settings_search import best_trial, cross_validated_f1, f1, variants


@pytest.fixture(autouse=True)
def few_trials(monkeypatch):
    monkeypatch.setattr(settings_search, "_TRIALS_OF_FIRST_METHOD", 8)
    monkeypatch.setattr(settings_search, "_TRIALS_OF_EACH_RIVAL", 1)


@pytest.fixture(scope="module")
def truth(sample_data):
    return gpd.read_file(sample_data / "savanna_trees.gpkg")


@pytest.fixture(scope="module")
def chm(savanna_map):
    return savanna_map / "chm.tif"


def tallies_of(hits):
    """For (trial, group) hits among ten true and ten predicted trees."""
    return np.stack(np.broadcast_arrays(hits, 10, 10), axis=-1)


def test_variants_start_with_the_method_and_keep_what_is_fixed():
    found = variants(Chen(alpha=0.07), 20, {"alpha": 0.07})
    assert found[0] == Chen(alpha=0.07)
    assert len(set(found)) == len(found) == 21
    assert {trial.alpha for trial in found} == {0.07}
    assert found == variants(Chen(alpha=0.07), 20, {"alpha": 0.07})


def test_a_presets_value_is_tried_with_the_others():
    assert sum(trial.alpha == 0.07 for trial in variants(Chen(alpha=0.07), 64, {})) > 3


def test_a_small_grid_is_tried_whole():
    found = variants(Chen(), 100, dict.fromkeys(("sigma_m", "trim_fraction", "min_area_m2"), 0))
    assert len({(trial.alpha, trial.depth_m) for trial in found}) == 6 * 7


def test_the_default_yields_to_a_steady_lead_and_not_to_a_lucky_one():
    assert best_trial(tallies_of([[5, 5, 5, 5, 5], [6, 6, 5, 6, 6]])) == 1
    assert best_trial(tallies_of([[5, 5, 5, 5, 5], [10, 3, 4, 5, 4]])) == 0


def test_cross_validation_is_not_flattered_by_many_equal_trials():
    rng = np.random.default_rng(0)
    tables = [tallies_of(rng.binomial(10, 0.5, (200, 20))) for _ in range(20)]
    assert np.mean([f1(table).max() for table in tables]) > 0.58
    held_out = [cross_validated_f1(table, np.arange(20) % 5) for table in tables]
    assert np.mean(held_out) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("given", ["points", "chm", "image", "chm image"])
def test_the_file_gives_the_score_that_was_reported(given, savanna, chm, sample_data, tmp_path):
    files = {"points": savanna, "chm": chm, "image": sample_data / "savanna_cir.tif"}
    inputs = {name: files[name] for name in given.split()}
    reference = sample_data / "savanna_trees.gpkg"
    result = canopy.calibrate(**inputs, reference=reference, out=tmp_path / "a.toml", workers=1)
    assert (result.trees, result.plots, result.held_out_by) == (62, 1, "block")
    assert result.fitted_f1 >= result.default_f1
    table = result.trial_table
    assert len(table) == result.trials + 1
    assert table.f1[0] == result.default_f1
    assert result.fitted_f1 in table.f1[table.method == result.method.name].tolist()
    mapped = canopy.map_trees(**inputs, config=tmp_path / "a.toml", out=tmp_path / "out")
    assert canopy.evaluate(mapped, reference)["f1"] == pytest.approx(result.fitted_f1, abs=0.03)


def test_poor_settings_are_bettered_on_held_out_trees(chm, sample_data, tmp_path, capsys):
    (start := tmp_path / "start.toml").write_text('[method]\nname = "silva"\nsigma_m = 0\n')
    command = ["calibrate", "--chm", chm, "--reference", sample_data / "savanna_trees.csv"]
    command += ["--config", start, "--method", "silva", "--set", "method.top_fraction=0.41"]
    assert main([*map(str, command), "-o", str(tmp_path / "a.toml")]) == 0
    lines = capsys.readouterr().out.splitlines()
    default, held_out = (float(line.split(":")[1].split()[0]) for line in lines[1:3])
    assert held_out > default + 0.1
    method = tomllib.loads((tmp_path / "a.toml").read_text())["method"]
    assert (method["name"], method["top_fraction"]) == (Silva.name, 0.41)


def test_crown_sizes_are_fitted_to_the_references_heights_or_the_chms(chm, truth, tmp_path):
    expected = canopy.fit_crown_size(truth.height_m, truth.crown_diameter_m)
    common = {"chm": chm, "method": "chen-fitted", "out": tmp_path / "a.toml", "overwrite": True}
    assert canopy.calibrate(reference=truth, **common).crown_size == expected
    assert tomllib.loads(common["out"].read_text())["crown_size"]["slope"] == expected.slope
    from_chm = canopy.calibrate(reference=truth.drop(columns="height_m"), **common).crown_size
    assert from_chm.diameter_m(10) == pytest.approx(expected.diameter_m(10), rel=0.1)


def test_many_plots_are_held_out_whole(chm, truth, tmp_path):
    heights, plots = canopy.read_chm(chm), []
    for plot in range(5):
        grid = heights.grid.window(0, 600 * plot, *heights.grid.shape)
        canopy.write_raster(tmp_path / f"{plot}.tif", canopy.Raster(heights.values, grid))
        plots.append(truth.translate(600 * plot * grid.cell_m))
    reference = gpd.GeoDataFrame(geometry=np.concatenate(plots), crs=truth.crs)
    common = {"method": "chm-maxima", "reference": reference}
    result = canopy.calibrate(chm=tmp_path, out=tmp_path / "all.toml", **common)
    assert (result.trees, result.plots, result.held_out_by) == (5 * len(truth), 5, "plot")
    with pytest.warns(CanopyWarning, match="248 trees .* outside the data"):
        one = canopy.calibrate(chm=chm, out=tmp_path / "one.toml", **common)
    assert one.default_f1 == pytest.approx(result.default_f1)


def test_an_area_says_where_unmatched_trees_are_false(chm, savanna_map, truth, tmp_path):
    few = truth[truth.x < truth.x.quantile(0.3)]
    area = gpd.GeoDataFrame(geometry=[shapely.box(*truth.total_bounds)], crs=truth.crs)
    result = canopy.calibrate(chm=chm, reference=few, area=area, out=tmp_path / "a.toml")
    expected = canopy.evaluate(savanna_map, few, area=area)["f1"]
    assert result.default_f1 == pytest.approx(expected, abs=0.02)
    assert expected < 0.6


def test_the_sweeps_are_drawn_and_never_overwritten(chm, truth, tmp_path):
    few = truth[(truth.x < truth.x.median()) & (truth.y < truth.y.median())]
    common = {"chm": chm, "reference": few, "method": "chm-maxima", "out": tmp_path / "a.toml"}
    settings, *pictures = canopy.calibrate(**common, sweeps=True).files
    assert [picture.name for picture in pictures] == ["a_sigma.png", "a_alpha_h.png"]
    assert all(np.asarray(Image.open(picture)).std() > 10 for picture in pictures)
    settings.unlink()
    with pytest.raises(InputError, match=r"a_sigma\.png already exists"):
        canopy.calibrate(**common, sweeps=True)


def test_a_useless_reference_is_an_error_and_leaves_no_file(chm, truth, tmp_path):
    elsewhere = truth.set_geometry(truth.translate(5000))
    cases = [(truth.iloc[:0], "has 0 trees"), (truth.iloc[:3], "few dozen"), (elsewhere, "misses")]
    for reference, message in cases:
        with pytest.raises(InputError, match=message):
            canopy.calibrate(chm=chm, reference=reference, out=tmp_path / "a.toml")
    assert list(tmp_path.iterdir()) == []


def test_a_misplaced_reference_is_doubted(chm, truth, tmp_path):
    inner = truth[truth.x < truth.x.max() - 10]
    astray = inner.set_geometry(inner.translate(3))
    with pytest.warns(CanopyWarning, match="fits the map far better"):
        canopy.calibrate(chm=chm, reference=astray, method="silva", out=tmp_path / "a.toml")


@pytest.mark.filterwarnings("ignore:The tall trees")
def test_no_match_at_all_is_an_error_and_not_a_score(chm, truth, tmp_path):
    stems = gpd.GeoDataFrame({"height": [90] * len(truth)}, geometry=truth.centroid)
    with pytest.raises(InputError, match="No settings match"):
        canopy.calibrate(chm=chm, reference=stems, method="silva", out=tmp_path / "a.toml")
    assert list(tmp_path.iterdir()) == []
