import json
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely

import canopy
from canopy import CanopyWarning, InputError
from canopy.cli import main
from canopy.io.raster.file import fingerprint

STORED = Path(__file__).parents[1] / "stored"
MODEL = STORED / "species_v1.json"


@pytest.fixture(scope="module")
def truth(sample_data):
    return gpd.read_file(sample_data / "savanna_trees.gpkg")


@pytest.fixture(scope="module")
def unnamed(truth):
    return truth.drop(columns="species")


@pytest.fixture(scope="module")
def image(sample_data):
    return sample_data / "savanna_cir.tif"


@pytest.fixture
def train(truth, image, tmp_path):
    def run(crowns=truth, **options):
        defaults = {"label": "species", "image": image, "out": tmp_path / "model.json"}
        return canopy.train_species(crowns, **defaults | options)

    return run


def rewritten(image, path, order=(0, 1, 2), names=None, gain=1.0, east_m=0.0):
    with rasterio.open(image) as source:
        values, profile = source.read()[list(order)], source.profile
        names = names or [source.descriptions[band] for band in order]
    placed = rasterio.Affine.translation(east_m, 0) @ profile["transform"]
    profile |= {"count": len(order), "transform": placed, "photometric": "minisblack"}
    with rasterio.open(path, "w", **profile) as copy:
        copy.write((gain * values).astype(np.uint8))
        copy.descriptions = names
    return path


@pytest.mark.parametrize("classifier", ["ensemble", "leckie"])
def test_train_then_predict(classifier, truth, unnamed, image, tmp_path, capsys):
    truth.iloc[::2].to_file(field := tmp_path / "field.gpkg")
    unnamed.iloc[1::2].to_file(others := tmp_path / "others.gpkg")
    model, out = tmp_path / "model.json", tmp_path / "named.gpkg"
    training = f"--crowns {field} --label species --classifier {classifier} -o {model}"
    assert main(["species", "train", "--image", str(image), *training.split()]) == 0
    assert "cross-validated by block" in capsys.readouterr().out
    naming = f"{model} --crowns {others} -o {out}"
    assert main(["species", "predict", "--image", str(image), *naming.split()]) == 0
    named = gpd.read_file(out)
    each = ["probability_blue_oak", "probability_live_oak"]
    added = {"species", "species_probability", *each, *["subclass"] * (classifier == "leckie")}
    assert set(named.columns) == {*unnamed.columns, *added}
    assert np.allclose(named[each].sum(axis=1), 1)
    assert np.allclose(named[each].max(axis=1), named["species_probability"])
    assert named.geometry.geom_equals(unnamed.geometry.iloc[1::2], align=False).all()
    assert named.crs == truth.crs
    assert (named["species"].to_numpy() == truth["species"].to_numpy()[1::2]).mean() > 0.75
    assert named["species_probability"].between(0.5, 1).all()
    assert main(["species", "predict", "--image", str(image), *naming.split()]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["species_v1", "species_leckie_v1", "species_v2"])
def test_stored_models_predict_as_when_they_were_made(name, unnamed, image):
    named = canopy.predict_species(STORED / f"{name}.json", crowns=unnamed, image=image)
    then = pd.read_csv(STORED / "species_predictions.csv").query("model == @name")
    assert named["species"].tolist() == then["species"].tolist()
    assert np.allclose(named["species_probability"], then["species_probability"], atol=1e-5)
    assert "shaded" not in set(named.get("subclass", ()))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(format_version=3), "newer Canopy"),
        (lambda stored: stored.pop("format"), "not a whole species model"),
        (lambda stored: stored["model"].pop("bands"), "damaged"),
        (lambda stored: stored["model"]["bands"].pop(), "damaged"),
        (lambda stored: stored["model"]["discriminant"]["species"].append("x"), "damaged"),
        (lambda stored: stored["model"].update(discriminant=None), "damaged"),
    ],
)
def test_newer_and_damaged_models_are_refused(change, message, unnamed, image, tmp_path):
    change(stored := json.loads(MODEL.read_text()))
    (tmp_path / "model.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match=message):
        canopy.predict_species(tmp_path / "model.json", crowns=unnamed, image=image)


@pytest.mark.parametrize(
    ("order", "names"), [((0, 1, 2), ["red", "green", "blue"]), ((0,), ["nir"])]
)
def test_other_bands_are_refused(order, names, unnamed, image, tmp_path):
    other = rewritten(image, tmp_path / "other.tif", order, names)
    with pytest.raises(InputError, match=r"other\.tif has .* trained on the bands"):
        canopy.predict_species(MODEL, crowns=unnamed, image=other)


def test_a_model_that_took_unnamed_infrared_for_true_colour_still_fits(
    train, unnamed, image, tmp_path
):
    bare = rewritten(image, tmp_path / "bare.tif", names=[""] * 3)
    train(image=bare, bands="red,green,blue")
    inputs = {"model": tmp_path / "model.json", "crowns": unnamed, "image": bare}
    with pytest.warns(CanopyWarning, match="taken for the model's: red,green,blue"):
        found = canopy.predict_species(**inputs)
    assert found.equals(canopy.predict_species(**inputs, bands="red,green,blue"))


def test_the_same_bands_in_another_order_give_the_same_result(unnamed, image, tmp_path):
    swapped = rewritten(image, tmp_path / "swapped.tif", (2, 0, 1))
    a, b = (canopy.predict_species(MODEL, crowns=unnamed, image=i) for i in (image, swapped))
    assert a["species_probability"].equals(b["species_probability"])


def test_a_much_darker_flight_is_doubted(unnamed, image, tmp_path):
    dark = rewritten(image, tmp_path / "dark.tif", gain=0.3)
    with pytest.warns(CanopyWarning, match="brighter or darker"):
        canopy.predict_species(MODEL, crowns=unnamed, image=dark)


def test_a_model_with_heights_asks_for_them(train, unnamed, image, savanna_map, tmp_path):
    train(chm=savanna_map / "chm.tif")
    inputs = {"model": tmp_path / "model.json", "crowns": unnamed, "image": image}
    with pytest.raises(InputError, match="--chm"):
        canopy.predict_species(**inputs)
    assert canopy.predict_species(**inputs, chm=savanna_map / "chm.tif")["species"].notna().all()


def test_what_is_missing_for_training_is_named(train, truth, tmp_path):
    with pytest.raises(InputError, match=r"too few training crowns \(3 of .*at least 5"):
        train(truth.groupby("species").head(3))
    with pytest.raises(InputError, match=r"too few training crowns \(none"):
        train(truth.assign(species=None))
    with pytest.raises(InputError, match="Did you mean 'species'"):
        train(label="specie")
    with pytest.raises(InputError, match=r"\(x \d+ to .* do not overlap .*savanna_cir.tif \(x"):
        train(truth.set_geometry(truth.translate(5000)))
    assert list(tmp_path.iterdir()) == []


def test_names_that_differ_only_in_their_spaces_are_one_species(train, truth):
    names = truth["species"].where(truth.index % 2 == 0, truth["species"].str.replace(" ", "\xa0"))
    assert sorted(train(truth.assign(species=names + " "))["labels"]) == sorted(
        set(truth["species"])
    )


def test_stems_in_a_table_can_train(train, sample_data):
    with pytest.warns(CanopyWarning, match="disc"):
        assert train(sample_data / "savanna_trees.csv")["accuracy"] > 0.7


def test_crowns_off_the_image_stay_null_and_old_species_are_kept(truth, image):
    with pytest.warns(CanopyWarning) as caught:
        named = canopy.predict_species(
            MODEL, crowns=truth.set_geometry(truth.translate(50)), image=image
        )
    assert any("mostly outside" in str(warning.message) for warning in caught)
    assert named["species"][truth.x > truth.x.min() + 60].isna().all()
    assert named["species"][truth.x < truth.x.min() + 40].notna().all()
    assert named["species_input"].equals(truth["species"])


def test_crowns_in_feet_keep_their_crs(unnamed, image):
    in_feet = unnamed.to_crs(2992)
    a, b = (canopy.predict_species(MODEL, crowns=c, image=image) for c in (unnamed, in_feet))
    assert a["species"].equals(b["species"])
    assert b.crs == in_feet.crs
    assert np.allclose(b.bounds, in_feet.bounds, rtol=0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*brighter or darker")
def test_unlikely_crowns_can_be_left_unclassified(unnamed, image):
    astray = unnamed.set_geometry(unnamed.translate(3).clip_by_rect(*unnamed.total_bounds))
    named = canopy.predict_species(MODEL, crowns=astray, image=image, min_probability=0.99)
    unsure = named["species_probability"] < 0.99
    assert 0 < unsure.sum() < len(named)
    assert (named["species"] == "unclassified").tolist() == unsure.tolist()


def test_no_crowns_give_an_empty_layer(unnamed, image, tmp_path):
    canopy.predict_species(MODEL, crowns=unnamed.iloc[:0], image=image, out=tmp_path / "a.gpkg")
    assert "species" in gpd.read_file(tmp_path / "a.gpkg").columns


def test_naming_a_map_in_place_keeps_its_other_layers(savanna_map, image, tmp_path):
    trees = shutil.copytree(savanna_map, tmp_path / "out") / "trees.gpkg"
    canopy.predict_species(MODEL, crowns=trees.parent, image=image, out=trees, overwrite=True)
    assert {"crowns", "treetops"} <= set(pyogrio.list_layers(trees)[:, 0])
    assert canopy.TreeMap(trees.parent).crowns["species"].notna().all()


@pytest.mark.parametrize("is_of_a_release", [False, True])
def test_the_shift_follows_the_image_and_not_its_name(
    is_of_a_release, savanna_map, image, tmp_path
):
    def probabilities(path):
        return canopy.predict_species(MODEL, crowns=folder, image=path)["species_probability"]

    folder = shutil.copytree(savanna_map, tmp_path / "out")
    expected = probabilities(image)
    astray = rewritten(image, tmp_path / image.name, east_m=3)
    renamed = shutil.copyfile(astray, tmp_path / "renamed.tif")
    run = json.loads((folder / "run.json").read_text())
    run["inputs"]["image"] = [str(astray)]
    run["chosen"]["shift"] = {"east_m": -3, "north_m": 0, "applied": True}
    if not is_of_a_release:
        run["image_fingerprints"] = [fingerprint(astray)]
        astray.unlink()
    (folder / "run.json").write_text(json.dumps(run))
    assert np.allclose(probabilities(renamed), expected, atol=1e-4)
    with pytest.warns(CanopyWarning, match="another image, so it is not moved"):
        assert probabilities(image).equals(expected)


def test_a_fingerprint_stays_what_runs_have_stored(image):
    assert fingerprint(image) == "c09a1af1147ce5744240"


def test_batches_give_the_whole_result(savanna_map, image, tmp_path, monkeypatch):
    whole = canopy.predict_species(MODEL, crowns=savanna_map, image=image)
    monkeypatch.setattr("canopy.species.crown_features.BATCH_CROWNS", 25)
    monkeypatch.setattr("canopy.species.predict_species.BATCH_CROWNS", 10)
    out = tmp_path / "a.gpkg"
    batched = canopy.predict_species(MODEL, crowns=savanna_map, image=image, out=out)
    assert len(whole) > 25
    for found in batched, gpd.read_file(out):
        pd.testing.assert_frame_equal(found[whole.columns], whole)


def test_the_largest_stem_under_a_crown_labels_it(truth, image, tmp_path, capsys):
    west, south, *_ = truth.total_bounds
    x, y = west + 10 + 5 * np.arange(14), south + 30
    crowns = gpd.GeoDataFrame({"height_m": [10] * 14}, geometry=shapely.box(x, y, x + 4, y + 4))
    crowns.to_parquet(tmp_path / "crowns.parquet")
    stems = [(crown, "ab"[crown % 2], 9, 20) for crown in range(10)]
    stems += [(0, "c", 7, 90), (1, "c", None, 10), (10, "c", 3, 5), (11, "", 9, 20)]
    stems += [(12, "a", None, None), (12, "c", 9, 20), (20, "c", 9, 20)]
    table = pd.DataFrame(stems, columns=["crown", "name", "height", "dbh"])
    table.assign(x=x[0] + 2 + 5 * table["crown"], y=y + 2).to_csv(tmp_path / "s.csv", index=False)
    flags = ["--image", image, "--label", "name", "--classifier", "discriminant"]
    files = {
        "--crowns": "crowns.parquet",
        "--stems": "s.csv",
        "-o": "m.json",
        "--held-out": "h.gpkg",
    }
    flags += [part for flag, name in files.items() for part in (flag, tmp_path / name)]
    assert main(["species", "train", *map(str, flags)]) == 0
    assert (
        "10 of 17 stems label a crown. 7 were left out: 1 under no crown, 3 under a larger tree, "
        "2 among other species with no size to choose by, 1 with no label."
    ) in capsys.readouterr().out
    held_out = gpd.read_file(tmp_path / "h.gpkg")
    assert held_out["label"].tolist() == list("ababababab")
    assert held_out["crown"].astype(int).tolist() == list(range(10))
    assert held_out.crs == truth.crs
    assert np.allclose(held_out.bounds, crowns.bounds[:10])


def test_groups_set_the_folds_and_not_the_model(train, truth, tmp_path):
    models = []
    for group in None, "half":
        outputs = {"held_out": tmp_path / "a.gpkg", "overwrite": True}
        scores = train(truth.assign(half=truth.index % 2), group=group, **outputs)
        models.append(json.loads((tmp_path / "model.json").read_text())["model"]["discriminant"])
    assert models[0] == models[1]
    held_out = gpd.read_file(tmp_path / "a.gpkg")
    assert held_out["half"].tolist() == list(truth.index % 2)
    assert held_out["fold"].groupby(truth.index % 2).nunique().tolist() == [1, 1]
    assert (held_out["species"] == truth["species"]).mean() == scores["accuracy"]


@pytest.mark.parametrize(("rare", "others"), [("merge", {"other": 4}), ("drop", {})])
def test_rare_species_are_merged_or_dropped(rare, others, train, truth):
    names = pd.Series(["ash", "ash", "elm", "fir", *truth["species"][4:]])
    scores = train(truth.assign(species=names), min_crowns=3, rare=rare, classifier="discriminant")
    counts = dict(zip(scores["labels"], np.sum(scores["confusion"], axis=1), strict=True))
    assert counts == truth["species"][4:].value_counts().to_dict() | others


def test_bands_are_chosen_by_number(train, unnamed, image, tmp_path):
    train(classifier="leckie", bands="1,3")
    naming = {"model": tmp_path / "model.json", "crowns": unnamed}
    found = canopy.predict_species(**naming, image=image)
    two = rewritten(image, tmp_path / "two.tif", (2, 0))
    assert found.equals(canopy.predict_species(**naming, image=two, bands="2,1"))
    with pytest.raises(InputError, match="3 numbers, and the model 2 bands"):
        canopy.predict_species(**naming, image=image, bands="1,2,3")
    turned = rewritten(image, tmp_path / "turned.tif", (2, 1, 0))
    with pytest.raises(InputError, match=r"turned.tif has '\w+' as band 3, not 1"):
        canopy.predict_species(**naming, image=turned)
    with pytest.raises(InputError, match="as band 3, not 1"):
        train(image=[image, turned], bands="1,3", overwrite=True)


def test_gaps_are_no_species_and_unhealthy_crowns_need_none(train, truth):
    names = ["NA", "#N/A", *["NA", "ash", "elm", None] * 2, *truth["species"][10:]]
    health = ["NA"] * 2 + ["Unhealthy"] * 8 + ["normal"] * (len(truth) - 10)
    crowns = truth.assign(species=names, health=health)
    scores = train(crowns, classifier="leckie", subclass="health", min_crowns=9, outlier_level=0)
    counts = dict(zip(scores["labels"], np.sum(scores["confusion"], axis=1), strict=True))
    assert counts == truth["species"][10:].value_counts().to_dict() | {"unhealthy": 8}


def test_stands_take_their_composition_from_the_probabilities(savanna_map, image, tmp_path):
    out = tmp_path / "species.gpkg"
    named = canopy.predict_species(
        STORED / "species_v2.json", crowns=savanna_map, image=image, out=out
    )
    assert "species_error_correlation" in pyogrio.read_info(out)["layer_metadata"]
    land = gpd.GeoDataFrame(geometry=[shapely.box(*named.total_bounds)], crs=named.crs)
    stand = canopy.map_stands(savanna_map, species=out, polygons=land, out=tmp_path).iloc[0]
    assert stand["pct_live_oak"] == pytest.approx(100 * named["probability_live_oak"].mean())
    assert stand["pct_live_oak_low"] < stand["pct_live_oak"] < stand["pct_live_oak_high"]


@pytest.mark.filterwarnings("ignore:The image has 369 bands")
def test_accuracy_on_real_crowns(real_data, train):
    plots = real_data / "idtrees"
    validation = train(plots / "reference.gpkg", image=plots / "*_hsi.tif", group="plot")
    assert np.sum(validation["confusion"]) == 545
    assert validation["accuracy"] >= 0.65


def test_every_row_type_and_layer_of_the_input_is_kept(unnamed, image, tmp_path):
    field = unnamed.iloc[:4].to_crs(4326)
    field = field.assign(tag=pd.array([1, None, 3, 4], "Int64"), geom="a")
    field.loc[1, "geometry"] = None
    for layer in ("field", "crowns"):
        field.to_file(path := tmp_path / "a.gpkg", layer=layer, GEOMETRY_NAME="shape")
    with pytest.warns(CanopyWarning, match="no usable position"):
        canopy.predict_species(MODEL, crowns=f"{path}:field", image=image, out=path, overwrite=True)
    named = gpd.read_file(path, layer="field")
    assert named["species"].isna().tolist() == [False, True, False, False]
    assert (named.crs, named.geometry.to_wkb().tolist()) == (4326, field.geometry.to_wkb().tolist())
    info = pyogrio.read_info(path, layer="field")
    types = dict(zip(info["fields"], info["dtypes"], strict=True))
    assert (types["tag"], types["geom"]) == ("int64", "object")
    assert "species" not in gpd.read_file(path, layer="crowns")


def test_a_users_own_probability_does_not_pass_for_a_species(unnamed, image):
    with pytest.warns(CanopyWarning, match="kept as 'input_probability_fire'"):
        named = canopy.predict_species(
            MODEL, crowns=unnamed.assign(probability_fire=1), image=image
        )
    assert np.allclose(named.filter(regex="^probability_").sum(axis=1), 1)


def test_a_column_named_fid_stays_a_column(unnamed, image, tmp_path):
    out = tmp_path / "a.gpkg"
    canopy.predict_species(MODEL, crowns=unnamed.assign(fid=7), image=image, out=out)
    assert gpd.read_file(out)["fid"].tolist() == [7] * len(unnamed)


def test_a_table_with_no_position_is_an_error(image, tmp_path):
    (tmp_path / "a.csv").write_text("tag,wkt\n1,east of the gate\n")
    with pytest.raises(InputError, match="no row with a usable position"):
        canopy.predict_species(MODEL, crowns=tmp_path / "a.csv", image=image)


@pytest.mark.filterwarnings("ignore:The image has 369 bands")
def test_another_sites_flight_is_doubted(real_data, train, tmp_path):
    plots = real_data / "idtrees"
    trees = gpd.read_file(plots / "reference.gpkg")
    train(trees[trees.site == "MLBS"], image=plots / "MLBS*_hsi.tif", classifier="discriminant")
    others = trees[trees.site == "OSBS"][["geometry"]]
    with pytest.warns(CanopyWarning, match="brighter or darker"):
        canopy.predict_species(tmp_path / "model.json", crowns=others, image=plots / "OS*_hsi.tif")
