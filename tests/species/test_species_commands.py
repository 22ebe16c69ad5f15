import json
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio

import canopy
from canopy import CanopyWarning, InputError
from canopy.cli import main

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


@pytest.mark.parametrize("classifier", ["discriminant", "leckie"])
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
    assert set(named.columns) == {*unnamed.columns, "species", "species_probability"}
    assert named.geometry.geom_equals(unnamed.geometry.iloc[1::2], align=False).all()
    assert named.crs == truth.crs
    assert (named["species"].to_numpy() == truth["species"].to_numpy()[1::2]).mean() > 0.75
    assert named["species_probability"].between(0.5, 1).all()
    assert main(["species", "predict", "--image", str(image), *naming.split()]) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["species_v1.json", "species_leckie_v1.json"])
def test_version_1_models_open(name, truth, unnamed, image):
    named = canopy.predict_species(STORED / name, crowns=unnamed, image=image)
    assert (named["species"] == truth["species"]).mean() > 0.85


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(format_version=2), "newer Canopy"),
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


def test_the_shift_that_a_run_gave_the_image_is_given_again(savanna_map, image, tmp_path):
    folder = shutil.copytree(savanna_map, tmp_path / "out")
    astray = rewritten(image, tmp_path / "astray.tif", east_m=3)
    run = json.loads((folder / "run.json").read_text())
    run["inputs"]["image"] = [str(astray)]
    run["chosen"]["shift"] = {"east_m": -3, "north_m": 0, "applied": True}
    (folder / "run.json").write_text(json.dumps(run))
    a, b = (canopy.predict_species(MODEL, crowns=folder, image=i) for i in (image, astray))
    assert np.allclose(a["species_probability"], b["species_probability"], atol=1e-4)


@pytest.mark.filterwarnings("ignore:The image has 369 bands")
def test_accuracy_on_real_crowns(real_data, train):
    plots = real_data / "idtrees"
    validation = train(plots / "reference.gpkg", image=plots / "*_hsi.tif", group="plot")
    assert np.sum(validation["confusion"]) == 545
    assert validation["accuracy"] >= 0.62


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
    train(trees[trees.site == "MLBS"], image=plots / "MLBS*_hsi.tif")
    others = trees[trees.site == "OSBS"][["geometry"]]
    with pytest.warns(CanopyWarning, match="brighter or darker"):
        canopy.predict_species(tmp_path / "model.json", crowns=others, image=plots / "OS*_hsi.tif")
