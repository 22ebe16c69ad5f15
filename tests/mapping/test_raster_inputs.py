"""Rasters as users bring them, all the way to trees."""

import numpy as np
import pytest
import shapely
from rasterio import Affine

import canopy
from canopy.cli import main
from canopy.coordinates import US_FOOT_M
from canopy.io.vector.features import read_vector
from tests.io.raster_files import (
    CELL_M,
    NORTH,
    PLACE,
    RGB,
    TREES,
    WEST,
    heights,
    picture,
    save,
    save_envi,
)

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")

HOLE = np.zeros(heights().shape, bool)
HOLE[32:, 60:] = True
TOPS = [(WEST + (col + 0.5) * CELL_M, NORTH - (row + 0.5) * CELL_M) for row, col, _ in TREES]
FEET = "+proj=utm +zone=11 +datum=WGS84 +units=us-ft"
SOUTH_UP = Affine(CELL_M, 0, WEST, 0, CELL_M, NORTH - 30)
QUARTER_TURN = Affine(0, CELL_M, WEST, -CELL_M, 0, NORTH)


def holed(values, marker):
    return np.where(HOLE, marker, values).astype(values.dtype)


CHMS = {
    "-9999": lambda path: save(path, holed(heights(), -9999), nodata=-9999),
    "-3.4e38 undeclared": lambda path: save(path, holed(heights(), -3.4e38)),
    "mask": lambda path: save(path, holed(heights(), 90), mask=~HOLE),
    "scaled bytes": lambda path: save(
        path, holed(heights() * 4, 255).astype("u1"), nodata=255, after={"scales": [0.25]}
    ),
    "south up": lambda path: save(path, holed(heights(), np.nan)[::-1], SOUTH_UP),
    "turned": lambda path: save(path, holed(heights(), np.nan).T, QUARTER_TURN),
    "feet": lambda path: save(
        path, holed(heights(), np.nan) / US_FOOT_M, Affine.scale(1 / US_FOOT_M) @ PLACE, FEET
    ),
}
IMAGES = {
    "white collar": lambda path: save(path, holed(picture(), 255), nodata=255),
    "alpha": lambda path: save(path, np.vstack([picture(), [~HOLE * 255]]).astype("u1")),
    "16-bit": lambda path: save(path, holed(picture(), 0).astype("u2") * 257, names=RGB),
    "0 to 1": lambda path: save(path, holed(picture() / 255, np.nan)),
    "0 to 10000": lambda path: save(path, holed(picture() / 0.0255, -9999)),
    "ENVI": lambda path: save_envi(
        path.with_suffix(".bil"), holed(picture(), 0)[::-1], "bil", "wavelength = {470, 550, 660}"
    ).with_suffix(".hdr"),
    "oblong": lambda path: save(
        path, holed(picture(), 0).repeat(2, 2), PLACE @ Affine.scale(0.5, 1)
    ),
}


def crowns_of(folder, kind, saver):
    source = {kind: saver(folder / "a.tif")}
    crowns = canopy.map_trees(out=folder / "out", resolution_m=CELL_M, **source).crowns
    return crowns.to_crs(32611)


def assert_same_trees(crowns, clean):
    assert len(crowns) == len(clean) > 0
    apart = shapely.hausdorff_distance(crowns.geometry.to_numpy(), clean.geometry.to_numpy())
    assert apart.max() < 1e-3
    np.testing.assert_allclose(*(one["height_m"].astype(float) for one in (crowns, clean)), 1e-5)


@pytest.fixture(scope="module")
def from_clean_chm(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chm")
    return crowns_of(folder, "chm", lambda path: save(path, holed(heights(), np.nan)))


@pytest.fixture(scope="module")
def from_clean_image(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    return crowns_of(folder, "image", lambda path: save(path, picture(), mask=~HOLE))


def test_the_clean_rasters_give_the_true_trees_and_none_on_the_edge_of_the_data(
    from_clean_chm, from_clean_image
):
    assert sorted(from_clean_chm["height_m"]) == sorted(height for *_, height in TREES)
    for crowns in (from_clean_chm, from_clean_image):
        assert len(crowns) == len(TREES)
        assert all(crowns.contains(shapely.Point(top)).any() for top in TOPS)


@pytest.mark.parametrize("way", CHMS)
def test_every_chm_gives_the_clean_ones_trees(tmp_path, from_clean_chm, way):
    assert_same_trees(crowns_of(tmp_path, "chm", CHMS[way]), from_clean_chm)


@pytest.mark.parametrize("way", IMAGES)
def test_every_image_gives_the_clean_ones_trees(tmp_path, from_clean_image, way):
    assert_same_trees(crowns_of(tmp_path, "image", IMAGES[way]), from_clean_image)


def test_heights_written_in_a_crs_of_feet_can_be_mapped_again(tmp_path):
    first = canopy.map_trees(chm=CHMS["feet"](tmp_path / "a.tif"), out=tmp_path / "first")
    again = canopy.map_trees(chm=first.folder / "chm.tif", out=tmp_path / "again")
    assert_same_trees(again.crowns, first.crowns)


def test_an_image_that_covers_part_leaves_the_rest_to_the_heights(tmp_path):
    chm, image = save(tmp_path / "a.tif", heights()), save(tmp_path / "b.tif", picture()[..., :29])
    crowns = canopy.map_trees(chm=chm, image=image, out=tmp_path / "out").crowns
    assert len(crowns) == len(TREES)
    assert (crowns["mean_green"].notna() == (crowns["x"] < WEST + 15)).all()


@pytest.mark.parametrize(
    ("place", "flags", "words"),
    [
        (PLACE, ["--bands", "nir,red,gren"], ["--bands", "Did you mean 'green'"]),
        (PLACE, ["--set", "valley.illumination.band=nir"], ["no band 'nir'", "--bands"]),
        (None, [], ["no georeference", "--pixel-size"]),
        (Affine.translation(900, 0) @ PLACE, ["--chm", "chm.tif"], ["x 500900 to", "x 500000 to"]),
    ],
)
def test_a_refusal_says_what_to_do(tmp_path, monkeypatch, capsys, place, flags, words):
    monkeypatch.chdir(tmp_path)
    save("chm.tif", heights())
    assert main(["crowns", "--image", save("a.tif", picture(), place), *flags, "-o", "out"]) == 2
    said = capsys.readouterr().err
    assert [word for word in words if word not in said] == []
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("name", "words"),
    [("empty", "only nodata"), ("latlon", "mapped in WGS 84 / UTM"), ("lowres", "cells of 2")],
)
def test_real_odd_chms(tmp_path, capsys, real_data, name, words):
    path = real_data / "formats" / f"CHM_{name}.tif"
    assert main(["crowns", "--chm", str(path), "-o", str(tmp_path / "out")]) == 0
    assert words in capsys.readouterr().err
    assert canopy.TreeMap(tmp_path / "out").crowns.empty == (name == "empty")


def test_blanked_ground_is_mended_by_the_advised_setting(tmp_path, capsys):
    path = save(tmp_path / "a.tif", heights(), nodata=0)
    assert main(["crowns", "--chm", str(path), "-o", str(tmp_path / "blank"), "-q"]) == 0
    assert "--set nodata_is_ground=true" in capsys.readouterr().err
    mended = canopy.map_trees(chm=path, settings={"nodata_is_ground": True}, out=tmp_path / "a")
    clean = canopy.map_trees(chm=save(tmp_path / "b.tif", heights()), out=tmp_path / "b")
    assert mended.run["warnings"] == []
    assert mended.crowns.equals(clean.crowns)


@pytest.mark.parametrize("names", [None, RGB])
def test_assumed_bands_are_stated(tmp_path, capsys, names):
    path = str(save(tmp_path / "a.tif", picture(), names=names))
    for command in (["crowns", "-o", str(tmp_path / "out"), "--method", "smoothed"], ["info"]):
        assert main([*command, "--image", path]) == 0
        assert ("assumed to be red,green,blue" in capsys.readouterr().out) == (names is None)


def test_a_local_system_in_feet_is_still_in_feet_afterwards(tmp_path):
    local = 'LOCAL_CS["site",UNIT["foot",0.3048]]'
    path = save(tmp_path / "a.tif", heights() / 0.3048, Affine.scale(1 / 0.3048) @ PLACE, local)
    out = canopy.map_trees(chm=path, out=tmp_path / "out", formats="geojson,shp").folder
    assert '"metresPerUnit": 0.3048' in canopy.write_report(out).read_text("utf-8")
    assert canopy.read_chm(out / "chm.tif").grid.cell_m == pytest.approx(CELL_M)
    assert read_vector(out / "trees.gpkg")[1].metres_per_unit == pytest.approx(0.3048)


def test_the_report_leaves_out_what_was_made_from_earlier_results(tmp_path):
    path, out = save(tmp_path / "a.tif", np.tile(heights(), (3, 3))), tmp_path / "out"
    canopy.map_trees(chm=path, out=out)
    assert main(["stands", str(out)]) == main(["evaluate", *[str(out)] * 2, "--save"]) == 0
    assert "<h2>Stands" in canopy.write_report(out).read_text("utf-8")
    canopy.map_trees(chm=path, out=out, min_height_m=13, overwrite=True)
    page = canopy.write_report(out, overwrite=True).read_text("utf-8")
    assert page.count("made from earlier results") == 2
    assert "<h2>Stands" not in page
    assert "<h2>Accuracy" not in page
    assert main(["stands", str(out), "--overwrite"]) == 0
    assert "<h2>Stands" in canopy.write_report(out, overwrite=True).read_text("utf-8")


def test_a_striped_file_many_tiles_wide_gives_the_same_trees(tmp_path):
    path = save(tmp_path / "a.tif", np.tile(heights(), 3), compress="lzw")
    whole, tiled = (
        canopy.map_trees(chm=path, out=tmp_path / str(size), tile_size_m=size, workers=1)
        for size in (200, 20)
    )
    assert sorted(tiled.crowns.geometry.to_wkb()) == sorted(whole.crowns.geometry.to_wkb())
    assert not list(tiled.folder.rglob("0.tif"))
