import json
import shutil
from pathlib import Path

import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from PIL import Image

import canopy
from canopy import CanopyWarning, InputError
from canopy.cli import main
from canopy.evaluation.accuracy_tables import accuracy_tables, read_accuracy
from canopy.evaluation.scored_area import MappedTrees

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(scope="module")
def truth(sample_data):
    return gpd.read_file(sample_data / "savanna_trees.gpkg")


@pytest.fixture(scope="module")
def stems(sample_data):
    return pd.read_csv(sample_data / "savanna_trees.csv")


def moved(trees, east_m):
    return trees.set_geometry(trees.translate(east_m))


def test_the_command_prints_what_the_function_returns(savanna_map, sample_data, capsys):
    reference = sample_data / "savanna_trees.gpkg"
    assert main(["evaluate", str(savanna_map), str(reference), "--json"]) == 0
    scores = canopy.evaluate(canopy.TreeMap(savanna_map), reference)
    assert json.loads(capsys.readouterr().out) == {"format_version": 1, **scores}
    assert scores["f1"] > 0.5
    assert main(["evaluate", str(savanna_map), str(reference)]) == 0
    assert f"F1 {scores['f1']:.3f}" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize("predicted", ["crowns", "boxes", "stems"])
@pytest.mark.parametrize("reference", ["crowns", "boxes", "stems"])
def test_any_kind_scores_one_against_any_kind_of_itself(truth, predicted, reference, tmp_path):
    trees = truth[truth.intersects(gpd.GeoSeries.from_xy(truth.x, truth.y, crs=truth.crs))]
    kinds = {
        "crowns": trees,
        "boxes": trees.set_geometry(trees.envelope),
        "stems": trees.set_geometry(gpd.points_from_xy(trees.x, trees.y, crs=trees.crs)),
    }
    scores = canopy.evaluate(kinds[predicted], kinds[reference])
    assert (scores["kind"], scores["f1"], scores["height_rmse_m"]) == (reference, 1, 0)
    assert accuracy_tables(scores)[0].rows[2][:2] == ["F1", "1.000"]


@pytest.mark.parametrize(
    ("name", "crs"), [("a.geojson", 4326), ("a.shp", 26910), ("a.gpkg", "EPSG:2992")]
)
@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized/laundered")
def test_a_reference_in_another_format_and_crs(truth, name, crs, tmp_path):
    truth.to_crs(crs).to_file(tmp_path / name)
    scores = canopy.evaluate(truth, tmp_path / name)
    assert scores["f1"] == 1
    assert scores["mean_iou"] > 0.99


def test_a_file_geodatabase_is_not_taken_for_an_output_folder(truth, tmp_path):
    truth[["geometry"]].to_file(tmp_path / "field.gdb", driver="OpenFileGDB")
    assert canopy.evaluate(truth, tmp_path / "field.gdb")["f1"] == 1


def test_a_map_in_feet_is_measured_in_metres(truth):
    drawn = truth[["geometry"]]
    scores = canopy.evaluate(drawn.to_crs(2992), drawn.set_geometry(drawn.scale(0.9, 0.9)))
    expected_m = 0.1 * np.mean(2 * np.sqrt(drawn.area / np.pi))
    assert scores["diameter_bias_m"] == pytest.approx(expected_m, rel=0.05)


def test_a_spreadsheets_stems_in_feet(truth, stems, sample_data, tmp_path):
    sheet = stems.assign(height_m=stems.height_m / 0.3048).rename(
        columns={"x": "Easting", "y": "Northing", "height_m": "Height (ft)"}
    )
    sheet.to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    clean = canopy.evaluate(truth, sample_data / "savanna_trees.csv")
    scores = canopy.evaluate(truth, tmp_path / "a.csv")
    assert scores["hits"] == scores["height_pairs"] == clean["hits"] == len(truth)
    assert scores["height_rmse_m"] < 1e-6


def test_heights_that_look_like_feet_are_doubted(truth):
    with pytest.warns(CanopyWarning, match="height_ft"):
        canopy.evaluate(truth, truth.assign(height_m=truth.height_m / 0.3048))


@pytest.mark.filterwarnings("ignore:.*well beyond")
def test_area_and_whole_map_say_where_trees_count(truth):
    west = truth[truth.x < truth.x.median()]
    assert canopy.evaluate(truth, west)["precision"] > 0.9
    assert canopy.evaluate(truth, west, whole_map=True)["predictions"] == len(truth)
    half = shapely.box(0, 0, truth.x.median() - 1e-3, 1e7)
    scores = canopy.evaluate(west, truth, area=gpd.GeoDataFrame(geometry=[half], crs=truth.crs))
    assert (scores["references"], scores["f1"]) == (len(west), 1)


def test_an_empty_reference_is_an_error(savanna_map, truth, tmp_path, capsys):
    truth.iloc[:0].to_file(tmp_path / "none.gpkg")
    (tmp_path / "none.csv").write_text("x,y,height_m\n")
    (tmp_path / "blank.csv").write_text("")
    expected = {"none.gpkg": "no trees", "none.csv": "no trees", "blank.csv": "is empty"}
    for name, message in (expected | {"absent.gpkg": "does not exist"}).items():
        assert main(["evaluate", str(savanna_map), str(tmp_path / name), "--json"]) == 2
        printed = capsys.readouterr()
        assert (printed.out, name in printed.err, message in printed.err) == ("", True, True)


@pytest.mark.parametrize("east_m", [115, 5000])
@pytest.mark.parametrize("whole_map", [False, True])
def test_a_reference_elsewhere_is_an_error(savanna_map, truth, east_m, whole_map):
    for predicted in (savanna_map, truth):
        with pytest.raises(InputError, match="does not overlap"):
            canopy.evaluate(predicted, moved(truth, east_m), whole_map=whole_map)


def test_plots_between_a_runs_inputs_are_not_missed(savanna_map, truth, tmp_path):
    chm = canopy.read_chm(savanna_map / "chm.tif")
    for name, col in (("west", 0), ("east", 1200)):
        grid = chm.grid.window(0, col, *chm.grid.shape)
        canopy.write_raster(tmp_path / f"{name}.tif", canopy.Raster(chm.values, grid))
    mapped = canopy.map_trees(chm=tmp_path / "*.tif", out=tmp_path / "out")
    with pytest.warns(CanopyWarning, match="off the map"):
        scores = canopy.evaluate(mapped, pd.concat([truth, moved(truth, 300)]))
    assert scores["references"] == len(truth)
    with pytest.raises(InputError, match="does not overlap"):
        canopy.evaluate(mapped, moved(truth, 300))


def test_the_map_shows_each_outcome_and_is_not_overwritten(truth, tmp_path):
    picture = tmp_path / "errors.png"
    canopy.evaluate(truth.iloc[10:], truth.iloc[:-10], whole_map=True, map_path=picture)
    pixels = np.asarray(Image.open(picture).convert("RGB"), int)[:-100]  # without the legend
    for found_missed_or_false in ([41, 182, 255], [255, 225, 25], [255, 45, 85]):
        assert (np.abs(pixels - found_missed_or_false).max(axis=2) < 20).sum() > 100
    with pytest.raises(InputError, match="--overwrite"):
        canopy.evaluate(truth, truth, map_path=picture)


def test_the_map_names_the_references_plot(truth, tmp_path):
    canopy.evaluate(truth, truth.assign(plot="Creek $2"), map_path=tmp_path / "errors.svg")
    assert "Creek $2" in (tmp_path / "errors.svg").read_text("utf-8")


def test_saved_scores_are_read_back(savanna_map, sample_data, tmp_path):
    folder = shutil.copytree(savanna_map, tmp_path / "out")
    scores = canopy.evaluate(folder, sample_data / "savanna_trees.csv", save=True)
    assert read_accuracy(folder) == {"format_version": 1, **scores}
    assert (folder / "accuracy.png").is_file()


def test_version_1_scores_open_and_newer_ones_are_refused(tmp_path):
    shutil.copy(STORED / "accuracy_v1.json", tmp_path / "accuracy.json")
    assert accuracy_tables(read_accuracy(tmp_path))[0].rows[1][:2] == ["Recall", "0.750"]
    (tmp_path / "accuracy.json").write_text('{"format_version": 2}')
    with pytest.raises(InputError, match="newer Canopy"):
        read_accuracy(tmp_path)


def write_cloud(path, classes, east_m=0):
    cloud = laspy.create(point_format=1)
    cloud.x, cloud.y = np.add(np.divmod(np.arange(len(classes)), 10), 1000 + east_m)
    cloud.z, cloud.classification = np.zeros(len(classes)), classes
    cloud.write(path)
    return path


def test_ground_labels_as_a_cloud_or_an_array(tmp_path, capsys):
    true_classes = np.repeat([2, 1], [80, 20])
    found = write_cloud(tmp_path / "found.laz", np.repeat([7, 2, 1], [4, 81, 15]))
    np.save(tmp_path / "flags.npy", true_classes == 2)
    np.save(tmp_path / "classes.npy", true_classes)
    for name in ("flags.npy", "classes.npy", write_cloud(tmp_path / "true.las", true_classes)):
        scores = canopy.evaluate(found, tmp_path / name)
        assert [scores[key] for key in ("type1", "type2", "total")] == pytest.approx([5, 25, 9])
    assert main(["evaluate", str(found), str(tmp_path / "true.las")]) == 0
    assert "25.00" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("classes", "east_m", "message"),
    [([2] * 9, 0, "labels 9"), ([1] * 20, 0, "no ground"), ([2] * 20, 5, "different points")],
)
def test_ground_labels_of_other_points_are_refused(classes, east_m, message, tmp_path):
    found = write_cloud(tmp_path / "found.las", [2] * 20)
    with pytest.raises(InputError, match=message):
        canopy.evaluate(found, write_cloud(tmp_path / "true.las", classes, east_m))


def test_inverted_ground_labels_are_doubted(tmp_path):
    classes = np.repeat([2, 1], [80, 20])
    np.save(tmp_path / "objects.npy", classes == 1)
    with pytest.warns(CanopyWarning, match="True or 1 marks ground"):
        canopy.evaluate(write_cloud(tmp_path / "found.las", classes), tmp_path / "objects.npy")


def test_boxes_turned_by_another_crs_keep_their_size(truth):
    boxes = truth[["geometry"]].set_geometry(truth.envelope)
    in_albers = boxes.to_crs(5070)
    scores = canopy.evaluate(in_albers.set_geometry(in_albers.centroid.buffer(4)), boxes)
    expected = canopy.evaluate(boxes.set_geometry(boxes.centroid.buffer(4)), boxes)
    for key in ("mean_iou", "diameter_bias_m"):
        assert scores[key] == pytest.approx(expected[key], abs=0.02)


def test_boxes_are_compared_with_the_boxes_of_reference_crowns(truth):
    scores = canopy.evaluate(gpd.GeoDataFrame(geometry=truth.envelope), truth)
    assert (scores["aati"], scores["diameter_rmse_m"], scores["outlines"]) == (100, 0, None)
    assert canopy.evaluate(truth, truth.set_geometry(truth.envelope))["diameter_rmse_m"] == 0


@pytest.mark.parametrize("as_stems", [False, True])
def test_a_reference_a_few_metres_astray_is_doubted(truth, as_stems):
    trees = truth[["geometry"]].set_geometry(truth.centroid if as_stems else truth.geometry)
    with pytest.warns(CanopyWarning, match=r"moved -4\.0 m east and \+2\.0 m north"):
        canopy.evaluate(trees, trees.set_geometry(trees.translate(4, -2)))


@pytest.mark.filterwarnings("error")
def test_neither_a_plantation_nor_a_poor_map_looks_moved():
    rng = np.random.default_rng(0)
    rows = 1000 + 4.0 * np.indices((15, 15)).reshape(2, -1)
    for sides in (rows + rng.normal(0, 0.3, (2, 2, 225)), rng.uniform(1000, 1060, (2, 2, 225))):
        scores = canopy.evaluate(*(gpd.GeoDataFrame(geometry=shapely.points(*xy)) for xy in sides))
        assert scores["references"] == 225


def test_repeated_trees_and_other_species_names_are_doubted(truth):
    with pytest.warns(CanopyWarning, match="5 trees .* where another does"):
        canopy.evaluate(truth, pd.concat([truth, truth.iloc[:5]]))
    with pytest.warns(CanopyWarning, match="share no species name"):
        canopy.evaluate(truth, truth.assign(species="QUDO"))


@pytest.mark.parametrize("layer", ["", "/trees.gpkg:treetops"])
def test_a_folders_species_are_scored(layer, savanna_map, sample_data, truth, tmp_path):
    folder = shutil.copytree(savanna_map, tmp_path / "out")
    inputs = {"crowns": folder, "image": sample_data / "savanna_cir.tif"}
    canopy.predict_species(STORED / "species_v1.json", **inputs, out=folder / "species.gpkg")
    assert canopy.evaluate(f"{folder}{layer}", truth)["species"]["accuracy"] > 0.85


def test_trees_between_a_runs_images_are_not_missed(sample_data, truth, tmp_path):
    with rasterio.open(sample_data / "savanna_cir.tif") as image:
        for name, east_m in (("west", 0), ("east", 220)):
            place = {"transform": rasterio.Affine.translation(east_m, 0) @ image.transform}
            with rasterio.open(tmp_path / f"{name}.tif", "w", **image.profile | place) as copy:
                copy.write(image.read())
                copy.descriptions = image.descriptions
    mapped = canopy.map_trees(image=tmp_path, method="smoothed", out=tmp_path / "out", workers=1)
    with pytest.warns(CanopyWarning, match="62 of the 124 .* off the map"):
        canopy.evaluate(mapped, pd.concat([truth, moved(truth, 110)]))


@pytest.mark.parametrize("names", [None, ("west", "east")])
def test_plots_are_scored_apart_and_hits_name_their_trees(names, truth):
    west = truth[["geometry"]]
    reference = pd.concat([west, moved(west, 500)], ignore_index=True)
    predicted = reference[:-10].assign(tree_id=lambda trees: trees.index + 1000)
    if names:
        reference["Plot"] = np.repeat(names, len(west))
    scores = canopy.evaluate(predicted, reference)
    plots = pd.DataFrame(scores["by_plot"]).sort_values("x")
    assert plots["plot"].tolist() == list(names or (1, 2))
    assert plots["hits"].tolist() == plots["predictions"].tolist() == [len(west), len(west) - 10]
    pairs = pd.DataFrame(scores["pairs"])
    assert (pairs.predicted_id - pairs.reference_id).tolist() == [999] * scores["hits"]
    assert accuracy_tables(scores)[-1].title == "By plot"


@pytest.mark.parametrize("tiled", [False, True])
def test_only_the_trees_around_the_plots_are_read(tiled, savanna_map, tmp_path, monkeypatch):
    chm = canopy.read_chm(savanna_map / "chm.tif")
    west, _, _, north = chm.bounds
    place = {"west": west, "north": north, "crs": chm.crs}
    wide = canopy.raster_from_array(np.tile(chm.values, 5), 0.5, **place)
    run = {"method": "silva", "tiled": tiled, "tile_size_m": 200, "workers": 1}
    result = canopy.map_trees(chm=wide, out=tmp_path / "out", **run)
    crowns = result.crowns
    reference = crowns[(crowns.x < west + 40) | (crowns.x > crowns.x.max() - 40)][::2]
    from_all = canopy.evaluate(crowns, reference)
    read, near = [], MappedTrees.near
    monkeypatch.setattr(MappedTrees, "near", lambda *a: read.append(near(*a)) or read[-1])
    assert canopy.evaluate(result, reference) == from_all
    assert len(read[0].trees) < len(crowns) / 2
