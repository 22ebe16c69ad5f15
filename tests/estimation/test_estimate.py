import json

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from geopandas import GeoDataFrame

import canopy
from canopy import InputError
from canopy.cli import main
from canopy.clouds.plots import read_plots
from canopy.coordinates import SurveyCrs
from canopy.core.grid import CrsAndUnits, Grid
from canopy.estimation import measure_land
from canopy.estimation.field_plots import plain_sum_for, read_targets, units_per_ha
from canopy.estimation.regression import Estimator, Regression, spatial_folds, standard_error
from canopy.estimation.stand_model import StandModel
from canopy.stands import mapped_land
from canopy.survey.staged_run import temporary_run
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")

WEST, NORTH = 500_000, 4_000_000
GROUPS = np.arange(6)[None] < 2
STORED_MODEL = ROOT / "tests" / "stored" / "stand_model_v1.json"


def height_at(east_m):
    return 10 + east_m / 8


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Cones 5 m apart on 160 by 60 m, which grow taller to the east, and then 40 m of field."""
    south, east = np.indices((60, 200)) + 0.5
    reach = np.hypot(east % 5 - 2.5, south % 5 - 2.5)
    heights = np.where((reach < 2.3) & (east < 160), height_at(east) * (1 - reach / 8), 0)
    chm = canopy.raster_from_array(heights, 1, west=WEST, north=NORTH, crs=32610)
    folder = tmp_path_factory.mktemp("run")
    return canopy.map_trees(chm=chm, out=folder, method="dalponte", workers=1).folder


def field_plots():
    """The volume is ten times the height, give or take 3 %."""
    random = np.random.default_rng(0)
    grid = np.array([np.tile(np.arange(12, 160, 19.4), 2), np.repeat([15, 45], 8)])
    east, south = (grid + random.uniform(-3, 3, grid.shape)).round(1)
    volume = 10 * height_at(east) * random.lognormal(0, 0.03, 16)
    columns = {"plot": [f"p{n}" for n in range(16)], "x": WEST + east, "y": NORTH - south}
    return pd.DataFrame(columns | {"radius_m": 8, "volume": volume, "mean_height": volume / 10})


def saved(table, path):
    table.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig")
    return path


def stands():
    edges = np.array([[20, 140, 0, 60], [73, 87, 23, 37], [172, 200, 0, 60], [190, 400, 0, 60]])
    west, east, north, south = np.vstack([edges, [900, 990, 0, 60]]).T
    names = ["forest", "<b>plot</b>", "field", "edge", "far"]
    shapes = shapely.box(WEST + west, NORTH - south, WEST + east, NORTH - north)
    return GeoDataFrame({"name": names, "volume": 1}, geometry=shapes, crs=32610).to_crs(4326)


@pytest.fixture(scope="module")
def fitted(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    plots = field_plots()
    plots.loc[16] = ["off", WEST - 90, NORTH, 8, 1, 1]
    plots.loc[17] = ["half", WEST + 50, NORTH, 8, 1, 1]
    options = {"plots": saved(plots, folder / "plots.csv"), "polygons": stands(), "workers": 1}
    return canopy.estimate(run, out=folder, target="volume, Mean Height", **options)


def test_stands_get_their_true_figures_and_totals(fitted):
    found = geopandas.read_file(fitted.folder / "estimates.gpkg", layer="stands").set_index("name")
    forest, plot, field, edge, far = (row for _, row in found.iterrows())
    assert found.crs == 32610
    assert (found["volume_input"] == 1).all()
    for stand in (forest, plot):
        assert stand["volume_low"] < 200 < stand["volume_high"]
        assert stand[["volume", "mean_height"]].tolist() == pytest.approx([200, 20], rel=0.04)
    assert forest["volume_high"] - forest["volume_low"] < 0.7 * (
        plot["volume_high"] - plot["volume_low"]
    )
    assert forest["volume_total"] == pytest.approx(0.72 * forest["volume"])
    assert "mean_height_total" not in found
    assert (field["volume"], field["extrapolated_pct"]) == (0, 100)
    assert forest["extrapolated_pct"] < 50
    assert pd.isna([field["mean_height"], edge["volume_total"], far["volume"]]).all()


def test_the_survey_and_its_grids(fitted):
    survey = fitted.survey
    assert survey.loc["volume", "total"] == pytest.approx(200 * 0.96, rel=0.05)
    assert survey.loc["mean_height", "mean"] == pytest.approx(20, rel=0.05)
    with rasterio.open(fitted.folder / "volume.tif") as grid:
        assert grid.res == (14, 14)
        assert next(grid.sample([(WEST + 120, NORTH - 30)])) == pytest.approx(250, rel=0.05)
    accuracy = fitted.accuracy.loc["volume"]
    assert accuracy["rmse"] < accuracy["plain_mean_rmse"] / 3
    errors = (fitted.plots["volume_predicted"] - fitted.plots["volume"]).dropna()
    assert (len(errors), np.sqrt((errors**2).mean())) == (16, pytest.approx(accuracy["rmse"]))


def test_the_report_holds_the_figures_and_the_warnings(fitted):
    page = canopy.write_report(fitted.folder).read_text("utf-8")
    assert "1 lie outside the map (off) and 1 lie only partly on the map (half)" in page
    assert "&lt;b&gt;plot&lt;/b&gt;" in page
    errors = fitted.plots["volume_predicted"] - fitted.plots["volume"]
    assert f"volume is typically {np.sqrt((errors**2).mean()):.3g} out" in page
    assert page.count("data:image/png") == 2


def test_a_saved_model_gives_the_same_in_any_tiles(fitted, run, tmp_path, monkeypatch):
    monkeypatch.setattr(mapped_land, "_TILE_M", 42)
    model = fitted.folder / "model.json"
    again = canopy.estimate(run, model=model, polygons=stands(), out=tmp_path, workers=1)
    pd.testing.assert_frame_equal(again.stands, fitted.stands, rtol=0.02)
    np.testing.assert_allclose(again.stands["volume"], fitted.stands["volume"], rtol=1e-5)
    with pytest.raises(InputError, match="--overwrite"):
        canopy.estimate(run, model=model, out=tmp_path)
    with pytest.raises(InputError, match="replace the input"):
        canopy.estimate(run, model=model, out=fitted.folder, overwrite=True)


def test_a_model_of_version_1_keeps_its_estimates(run, tmp_path):
    model = StandModel.load(STORED_MODEL)
    assert model.predict(model.plots)["volume"][[0, 7]].tolist() == pytest.approx(
        [115.319, 302.0966]
    )
    found = canopy.estimate(run, model=STORED_MODEL, out=tmp_path, workers=1)
    assert found.survey.loc["volume", "mean"] == pytest.approx(160, rel=0.06)


def test_a_list_of_stems_gives_the_usual_targets(run, tmp_path, capsys):
    plots = field_plots()
    names = np.repeat(plots["plot"].str.upper(), np.arange(16) % 8 + 4)
    stems = pd.DataFrame({"Plot ID": names, "DBH_mm": 200 + 5 * names.index})
    files = [saved(table, tmp_path / f"{n}.csv") for n, table in enumerate((plots, stems))]
    flags = ["--plots", files[0], "--stems", files[1], "-o", tmp_path / "out", "--workers", 1, "-q"]
    assert main(["estimate", str(run), *map(str, flags)]) == 0
    assert "Sum of trees" in capsys.readouterr().out
    first, hectares = pd.read_csv(tmp_path / "out" / "estimated_plots.csv").iloc[0], np.pi * 0.0064
    expected = {"stems_ha": 4 / hectares, "stems_ha_dbh_20_30": 4 / hectares, "mean_dbh_cm": 20}
    expected |= {"basal_area_m2_ha": 4 * np.pi * 0.01 / hectares, "quadratic_mean_dbh_cm": 20}
    assert first[list(expected)].to_dict() == pytest.approx(expected)


def targets_with_stems(folder, named=None, change=lambda stems: stems):
    plots = field_plots().assign(Stems_ha=np.arange(16.0))
    stems = pd.DataFrame({"plot": plots["plot"].repeat(np.arange(16) + 1)})
    stems = saved(change(stems.assign(dbh_cm=20 + stems.index)), folder / "stems.csv")
    own = read_plots(saved(plots, folder / "a.csv"), None, SurveyCrs(*[CrsAndUnits()] * 2))
    return read_targets(own, named, stems)


def test_a_plot_without_stems_is_treeless_unless_its_name_may_be_misspelt(tmp_path):
    bare = targets_with_stems(tmp_path, change=lambda stems: stems.drop(3))
    assert bare.loc["p3", "stems_ha"] == 0
    misspelt = targets_with_stems(tmp_path, change=lambda stems: stems.replace("p3", "p03"))
    assert misspelt.loc["p3"].isna().all()
    pd.testing.assert_frame_equal(misspelt.drop("p3"), bare.drop("p3"))


def test_a_column_that_is_named_comes_before_the_figure_from_stems(tmp_path):
    table = targets_with_stems(tmp_path, "stems_ha,mean_dbh_cm")
    assert table["Stems_ha"].tolist() == list(range(16))
    assert table["mean_dbh_cm"].tolist() == list(range(20, 36))
    assert "stems_ha" not in [*table, *table.attrs["from_stems"]]


def test_crowns_that_the_edge_of_the_data_cuts_add_no_stems(tmp_path):
    """Cones 5 m apart, 400 a hectare. The edge cuts the outer ones just short of their tops."""
    south, east = np.indices((48, 48)) / 2 + 3.25
    heights = 20 - 2 * np.hypot(east % 5 - 2.5, south % 5 - 2.5)
    chm = canopy.raster_from_array(heights, 0.5, west=WEST, north=NORTH, crs=32610)
    found = canopy.map_trees(chm=chm, out=tmp_path, method="dalponte", workers=1)
    assert len(found.crowns) > 30  # 16 have their tops on the map.
    survey = measure_land.MappedSurvey.open(found.folder, found.run)
    plot = survey.measure_plot(shapely.box(WEST, NORTH - 24, WEST + 24, NORTH), None)
    assert np.exp(plot["stand_trees"].item()) - 10 == pytest.approx(16 * 10_000 / 22**2, rel=0.02)


def test_returns_are_read_again_for_plots_and_cells_alike(savanna_map, tmp_path):
    survey = measure_land.MappedSurvey.open(savanna_map, canopy.TreeMap(savanna_map).run)
    (tile,) = survey.land.tiles(20)
    cell = tile.window(2, 3, 1, 1)
    square = GeoDataFrame(geometry=[shapely.box(*cell.bounds)])
    with temporary_run(tmp_path, 1, {"file": 1, "metrics": 1, "predictors": 1}, None) as run:
        of_returns = survey.measure_returns(run, read_plots(square, None, survey.land.crs), 20)
        plot = survey.measure_plot(square.geometry[0], of_returns[0]).iloc[0]
        cells = survey.measure_cells(run, 20, of_returns, np.empty(0, object))
        same = np.flatnonzero((cells.rows == cell.first_row) & (cells.cols == cell.first_col))
        found = cells.predictors(same).iloc[0]
    assert found["zmax"] == pytest.approx(
        canopy.read_chm(savanna_map / "chm.tif").on(Grid.covering(cell.bounds, 0.5)).values.max(),
        abs=1,
    )
    pd.testing.assert_series_equal(
        found, plot[found.index], check_names=False, rtol=0.01, atol=1e-3
    )


def test_bad_input_names_its_cause_and_writes_nothing(run, tmp_path):
    plots, out = field_plots(), tmp_path / "out"
    for table, message in [
        (plots[:9], "9 usable plots .* too few"),
        (plots.assign(volume=7), "constant"),
        (plots.assign(volume=np.nan), "empty"),
        (plots.assign(volume=plots["volume"].mask(plots.index == 3, -9999)), "p3 .* -9999"),
        (plots.assign(plot="same"), "repeated"),
        (plots.assign(x=plots["x"] + 5000), "all lie outside the map"),
        (plots.assign(y=NORTH), "16 lie only partly on the map .* too few"),
        (plots.rename(columns={"volume": "volumes"}), "Did you mean 'volumes'"),
    ]:
        with pytest.raises(InputError, match=message):
            canopy.estimate(run, plots=saved(table, tmp_path / "a.csv"), target="volume", out=out)
    stored, model = json.loads(STORED_MODEL.read_text()), tmp_path / "model.json"
    renamed = {
        k.replace("slenderness", "crowns_mean_nir"): v for k, v in stored["predictors"].items()
    }
    for change, message in [
        ({"sources": ["heights", "understorey"]}, "Map it with --understorey"),
        ({"predictors": renamed}, "the crowns' mean_nir"),
        ({"format_version": 2}, "newer Canopy"),
        ({"predictors": {}}, "damaged"),
        ({"kind": None}, "not a model of stand figures"),
    ]:
        model.write_text(json.dumps(stored | change))
        with pytest.raises(InputError, match=message):
            canopy.estimate(run, model=model, out=out)
    assert not out.exists()


@pytest.mark.parametrize(
    ("target", "units", "plain_sum"),
    [
        ("basal_area_m2_ha", 1, "basal_area"),
        ("Stems/ha", 1, "stems"),
        ("stems_ha_dbh_10_20", 1, None),
        ("mean_dbh_cm", None, "diameter"),
        ("QMD", None, "quadratic_diameter"),
        ("top_height_m", None, None),
        ("volume_m3_plot", None, None),
        ("BA_ft2_acre", pytest.approx(2.471, abs=1e-3), None),
    ],
)
def test_what_a_name_says_of_its_target(target, units, plain_sum):
    assert (units_per_ha(target), plain_sum_for(target)) == (units, plain_sum)


def power_law(random, count):
    predictors = random.normal(size=(count, 6))
    return predictors, 30 * np.exp(0.5 * predictors[:, 0] + random.normal(0, 0.5, count))


def test_the_logarithm_leaves_no_bias_and_zeros_give_nothing_negative():
    random = np.random.default_rng(0)
    predictors, observed = power_law(random, 200)
    unseen = random.normal(size=(2000, 6))
    predicted = Regression.fit(predictors, observed, GROUPS).predict(unseen)
    truth = 30 * np.exp(0.5 * unseen[:, 0] + 0.5**2 / 2)
    assert predicted.mean() == pytest.approx(truth.mean(), rel=0.05)  # Uncorrected, 12 % low.
    with_zeros = Regression.fit(predictors, np.maximum(observed - 30, 0), GROUPS)
    assert with_zeros.predict(3 * unseen).min() == 0


def test_a_target_that_starts_above_zero_gets_a_floor_and_open_land_an_interval():
    random = np.random.default_rng(0)
    predictors, xy = random.normal(size=(40, 6)), random.uniform(0, 9000, (40, 2))
    observed = 15 + 8 * np.exp(predictors[:, 0] + random.normal(0, 0.2, 40))
    estimator, _ = Estimator.fit(predictors, observed, GROUPS, xy)
    assert estimator.regression.offset == -observed.min() / 2
    low, high = estimator.interval(3.0, predictors[:1], xy[:1], np.ones(1), 1)
    assert 0 < low < 3 < high
    observed[0] = observed[1:].min() / 2 + 1e-9  # On the floor of the model that leaves it out.
    assert Estimator.fit(predictors, observed, GROUPS, xy)[0].widening < 2 * estimator.widening


def test_intervals_hold_unseen_plots_and_do_not_shrink_as_if_cells_were_independent():
    random, xy = np.random.default_rng(1), np.random.default_rng(2).uniform(0, 9000, (60, 2))
    estimator, _ = Estimator.fit(*power_law(random, 60), GROUPS, xy)
    unseen, truth = power_law(random, 100)
    estimates, cells = (
        estimator.regression.predict(unseen),
        25 * np.indices((10, 10)).reshape(2, -1).T,
    )
    low, high = np.transpose(
        [
            estimator.interval(e, p[None], cells[:1], np.ones(1), 1)
            for e, p in zip(estimates, unseen, strict=True)
        ]
    )
    assert 0.88 <= np.mean((low < truth) & (truth < high)) <= 0.99
    ends = estimator.interval(estimates.mean(), unseen, cells, np.ones(100), 100)
    assert 2 / 10 < np.log(ends[1] / ends[0]) / np.log(high / low).mean() < 0.6


def test_neighbours_stay_together_and_count_as_one_in_the_standard_error():
    xy = np.repeat(np.arange(6) * 1000, 4)[:, None] + np.tile([0, 50, 90, 140], 6)[:, None] * [1, 0]
    assert (np.ptp(spatial_folds(xy).reshape(6, 4), axis=1) == 0).all()
    by_cluster = np.array([3.0, -1, 4, 1, -5, 9])
    expected = by_cluster.std(ddof=1) / np.sqrt(6), 6
    assert standard_error(np.repeat(by_cluster, 4), xy) == pytest.approx(expected)
