"""Whole runs, on a corner of a simulated layered stand."""

import base64

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import shapely

import canopy
from scripts.simulator.layered import layered_stand, write_points
from tests.mapping.surveys import assert_same_results, crowns_of, write_quarters

SIDE_M = 64
FLAGS = {"understorey": True, "metrics": True, "workers": 1}


@pytest.fixture(scope="module")
def stand(tmp_path_factory):
    points, trees = layered_stand(100, pulses_per_m2=12, slope=0.5, conifer_share=0.6)
    points = points[np.maximum(points["X"], points["Y"]) < SIDE_M]
    points["X"] += 30
    points["Y"] += 30
    path = write_points(tmp_path_factory.mktemp("layered") / "stand.laz", points)
    trees[["x", "y"]] += 30
    return path, trees[np.maximum(trees["x"], trees["y"]) < SIDE_M + 30]


@pytest.fixture(scope="module")
def whole(stand):
    return canopy.map_trees(stand[0], out=stand[0].with_name("whole"), write_points=True, **FLAGS)


def test_metrics_are_those_of_the_labelled_points(whole):
    cloud = laspy.read(whole.folder / "points.laz")
    names = "tree_id", "height_above_ground", "intensity"
    points = pd.DataFrame({name: np.array(cloud[name]) for name in names})
    by_tree = points[points["tree_id"] > 0].groupby("tree_id")
    trees = (
        pd.concat([whole.treetops, whole.understorey]).set_index("tree_id").query("point_count > 0")
    )
    assert len(trees) > 30
    assert trees["point_count"].to_dict() == by_tree.size().to_dict()
    np.testing.assert_allclose(trees["mean_intensity"], by_tree["intensity"].mean())
    upper_m = by_tree["height_above_ground"].quantile(0.75)
    np.testing.assert_allclose(trees["height_p75_m"], upper_m, atol=0.003)
    assert (trees["crown_base_m"].dropna() < trees["height_m"][trees["crown_base_m"].notna()]).all()


def test_tiles_of_overlapping_files_stopped_and_resumed_equal_the_whole(stand, whole, tmp_path):
    files = write_quarters(tmp_path / "files", laspy.read(stand[0]), overlap_m=5)
    asked = FLAGS | {"out": tmp_path / "out", "tile_size_m": 40}

    def stop(stage, done):
        if stage == "measure":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        canopy.map_trees(files, **asked, progress=stop)
    with pytest.raises(canopy.InputError, match="metrics"):
        canopy.map_trees(files, **asked | {"metrics": False}, resume=True)
    assert canopy.map_trees(files, **asked, resume=True).run["reused_tasks"] >= 20
    assert_same_results(tmp_path / "out", whole.folder)
    below = canopy.TreeMap(tmp_path / "out").understorey.sort_values("tree_id", ignore_index=True)
    assert below.drop(columns="source_file").to_wkb().equals(whole.understorey.to_wkb())


def test_a_chm_gives_the_columns_that_it_can(whole, tmp_path):
    result = canopy.map_trees(chm=whole.folder / "chm.tif", out=tmp_path, metrics=True, workers=1)
    trees = crowns_of(result.folder)
    assert trees[["dbh_cm", "biomass_kg", "height_p25_m"]].gt(0).all(axis=None)
    assert (trees["height_p95_m"] <= trees["height_m"]).all()
    assert not {"point_count", "crown_base_m", "mean_intensity"} & set(trees)


def test_flags_that_the_inputs_cannot_serve_are_refused(sample_data, tmp_path):
    with pytest.raises(canopy.InputError, match="--metrics needs heights"):
        canopy.map_trees(image=sample_data / "savanna_cir.tif", out=tmp_path, metrics=True)
    with pytest.raises(canopy.InputError, match="--understorey needs a point cloud"):
        canopy.map_trees(chm=sample_data / "savanna_cir.tif", out=tmp_path, understorey=True)


def test_the_crowns_stay_and_the_new_trees_follow_them(stand, whole, tmp_path):
    plain = canopy.map_trees(stand[0], out=tmp_path, workers=1)
    assert whole.crowns[plain.crowns.columns].to_wkb().equals(plain.crowns.to_wkb())
    below = whole.understorey
    assert set(below) == {*whole.treetops, "under_tree_id"}
    assert below["tree_id"].tolist() == [*range(len(plain) + 1, len(plain) + 1 + len(below))]
    assert (below["point_count"] > 0).all()
    covered = below.merge(plain.crowns, left_on="under_tree_id", right_on="tree_id")
    assert len(covered) == (below["under_tree_id"] > 0).sum() > 10
    assert (covered["height_m_x"] < covered["height_m_y"]).all()
    assert covered["geometry_x"].distance(covered["geometry_y"]).max() < 0.5
    with pytest.raises(canopy.InputError, match="--understorey"):
        _ = plain.understorey


def test_the_understorey_finds_stems_that_crowns_miss(stand, whole):
    stems = as_points(stand[1], whole)
    both, alone = canopy.evaluate(whole, stems), canopy.evaluate(whole.treetops, stems)
    assert both["f1"] > alone["f1"] + 0.04
    assert both["understorey"]["hits"] > 0.6 * both["understorey"]["predictions"] > 0
    assert canopy.evaluate(whole, whole.crowns)["f1"] == 1


def test_a_part_has_the_understorey_of_the_whole(stand, whole, tmp_path):
    part = canopy.map_trees(stand[0], out=tmp_path, bounds=(45, 45, 80, 80), **FLAGS)
    columns = ["x", "y", "height_m", "score"]
    wanted = whole.understorey.cx[45:80, 45:80][columns].to_numpy()
    assert len(wanted) > 3
    np.testing.assert_array_equal(part.understorey[columns], wanted)


def test_excluded_land_has_no_understorey(stand, whole, tmp_path):
    west = gpd.GeoSeries([shapely.box(0, 0, 60, 200)], crs=whole.crowns.crs)
    west.to_file(path := tmp_path / "west.gpkg")
    result = canopy.map_trees(stand[0], out=tmp_path / "out", exclude=path, **FLAGS)
    assert whole.understorey["x"].min() < 60 <= result.understorey["x"].min()


def test_a_cloud_of_the_surface_alone_is_called_too_sparse(stand, whole, tmp_path):
    assert not whole.run["warnings"]
    cloud = laspy.read(stand[0])
    is_kept = (cloud.return_number == 1) & (np.arange(len(cloud.points)) % 3 == 0)
    cloud[np.asarray(is_kept)].write(path := tmp_path / "first.laz")
    with pytest.warns(canopy.CanopyWarning, match="too sparse to show the understorey"):
        canopy.map_trees(path, out=tmp_path / "out", understorey=True, workers=1)


def test_stands_and_the_report_count_both_layers(whole, tmp_path):
    trees = pd.concat([whole.treetops, whole.understorey])
    stands = canopy.map_stands(whole, out=tmp_path)
    assert stands[["trees", "understorey_trees"]].sum().tolist() == [
        len(trees),
        len(whole.understorey),
    ]
    assert stands["biomass_t"].sum() == pytest.approx(trees["biomass_kg"].sum() / 1000)
    page = canopy.write_report(whole, tmp_path / "report.html").read_text("utf-8")
    assert f"<b>{len(whole.understorey)}</b> more in the understorey" in page
    assert base64.b64encode((whole.folder / "side_view.png").read_bytes()).decode() in page


def test_taped_stems_refit_the_diameter(whole, tmp_path):
    trees, path = whole.treetops, tmp_path / "stems.csv"
    dbh_cm = 2.5 * trees["height_m"] ** 0.7 * trees["crown_diameter_m"] ** 0.2

    def refit(**column):
        trees[["x", "y", "height_m"]].assign(**column).to_csv(path, index=False)
        return canopy.map_stands(whole, out=tmp_path / "out", stems=path, overwrite=True)

    stands = refit(**{"DBH (mm)": 10 * dbh_cm})
    assert stands.attrs["dbh"] == pytest.approx((2.5, 0.7, 0.2), rel=0.15)
    found = pd.read_csv(tmp_path / "out" / "stems.csv")
    np.testing.assert_allclose(found["dbh_cm"][: len(trees)], dbh_cm, rtol=0.06)
    basal = stands.filter(like="basal_area").iloc[0].sort_values()
    assert basal.iloc[0] < basal["basal_area_m2_per_ha"] < basal.iloc[2] < 1.05 * basal.iloc[0]
    with pytest.raises(canopy.InputError, match="not centimetres"):
        refit(dbh=10 * dbh_cm)
    with pytest.raises(canopy.InputError, match="Only 5 of"):
        refit(dbh=dbh_cm[:5])
    with pytest.raises(canopy.InputError, match="Give one of them"):
        canopy.map_stands(whole, out=tmp_path / "other", stems=path, dbh="neon")


def test_equations_go_by_name(whole, tmp_path):
    canopy.map_stands(whole, out=tmp_path, dbh="Jucker", biomass="jucker-conifer")
    stems = pd.read_csv(tmp_path / "stems.csv")
    size = stems["height_m"] * stems["crown_diameter_m"]
    np.testing.assert_allclose(stems["dbh_cm"], 0.557 * size**0.809, rtol=0.002)
    np.testing.assert_allclose(stems["biomass_kg"], 0.1113 * size**1.79, rtol=0.002)
    with pytest.raises(canopy.InputError, match="one of neon, jucker"):
        canopy.map_stands(whole, out=tmp_path / "other", dbh="chave")


def as_points(trees, result):
    at = gpd.points_from_xy(trees["x"], trees["y"])
    return gpd.GeoDataFrame(trees[["height_m"]], geometry=at, crs=result.crowns.crs)
