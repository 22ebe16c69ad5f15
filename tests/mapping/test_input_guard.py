import json
import shutil
from pathlib import Path

import pytest

from canopy import InputError
from canopy.cli import main
from canopy.mapping.input_guard import check_overwrite
from tests.mapping.surveys import contents

LOST = "would replace the input"


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def made(name, text="data"):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return Path(name)


def vrt(name, source, relative=1):
    element = f'<SourceFilename relativeToVRT="{relative}">{source}</SourceFilename>'
    return made(name, f"<VRTDataset>{element}</VRTDataset>")


def is_refused(output, *inputs):
    try:
        check_overwrite([Path(output)], inputs, overwrite=True)
    except InputError as error:
        assert LOST in str(error)
        return True
    return False


def test_other_files_are_replaced_only_on_request():
    result, inputs = made("out/a.tif"), [made("a.tif"), None, "absent.tif"]
    assert not is_refused(result, *inputs)
    with pytest.raises(InputError, match=r"a\.tif already exists. Pass --overwrite"):
        check_overwrite([result], inputs, overwrite=False)


def test_a_file_is_known_by_any_of_its_names():
    result = made("out/trees.gpkg")
    Path("soft.gpkg").symlink_to(result)
    Path("hard.gpkg").hardlink_to(result)
    Path("alias").symlink_to("out")
    for name in (result.absolute(), "soft.gpkg", "hard.gpkg", "alias/../out/trees.gpkg"):
        assert is_refused(result, name), name
        assert is_refused("alias/trees.gpkg", f"{name}:treetops"), name


def test_a_folder_takes_with_it_the_files_and_links_inside():
    made("out/points/2023/a.laz")
    Path("out/points/link.laz").symlink_to(made("b.laz").absolute())
    assert is_refused("out/points", "out/points/2023/a.laz")
    assert is_refused("out/points", "out/points/link.laz")
    assert is_refused("out/points", made("out/points/all.zip") / "tiles" / "a.laz")
    assert not is_refused("out/points", "out/points/../../b.laz")


def test_nested_vrts_are_followed_even_in_a_circle():
    result = made("out/chm.tif")
    vrt("mosaics/inner.vrt", "../out/chm.tif")
    outer = vrt("elsewhere/outer.vrt", "mosaics/inner.vrt", relative=0)
    with pytest.raises(InputError, match=r"chm\.tif, which elsewhere.outer\.vrt needs"):
        check_overwrite([result], [outer], overwrite=True)
    Path("link.vrt").symlink_to("mosaics/inner.vrt")
    assert is_refused(result, "link.vrt")
    assert not is_refused(result, vrt("circle.vrt", "./circle.vrt"))


@pytest.mark.parametrize(
    ("stages", "reads_it"),
    [
        (["out/points.laz"], True),
        ({"pipeline": [{"type": "readers.las", "filename": "out/*.laz"}]}, True),
        ([{"type": "readers.las", "filename": {"path": "out/points.laz"}}], True),
        (["a.laz", {"type": "filters.hag_dem", "raster": "terrain.vrt"}], True),
        (["a.laz", {"type": "writers.las", "filename": "out/points.laz"}], False),
        (["a.laz", "out/points.laz"], False),
        (["a.laz", {"type": "filters.crop", "polygon": "POLYGON" + "0 0," * 2000}], False),
        ({"type": "FeatureCollection", "features": []}, False),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_pipeline_protects_what_it_reads(stages, reads_it):
    vrt("terrain.vrt", made("out/points.laz"))
    assert is_refused("out/points.laz", made("read.json", json.dumps(stages))) == reads_it


@pytest.mark.parametrize(
    ("named", "other", "is_needed"),
    [
        ("crowns.shp", "crowns.dbf", True),
        ("crowns.bil", "crowns.prj", True),
        ("line.dat", "line.hdr", True),
        ("line.dat", "line.dat.hdr", True),
        ("line.hdr", "line.img", True),
        ("photo.png", "photo.pgw", True),
        ("crowns.gpkg", "crowns.prj", False),
        ("crowns.tif", "crowns.dbf", False),
    ],
)
def test_sidecars_are_part_of_their_file(named, other, is_needed):
    assert is_refused(made(other), made(named)) == is_needed


@pytest.mark.parametrize(
    ("command", "link"),
    [
        ("crowns a.laz --treetops out/trees.gpkg:treetops -o out", None),
        ("crowns out/.unfinished/a.laz -o out", None),
        ("ground a.laz -o a.laz", None),
        ("calibrate a.laz --reference out --config site.toml -o site.toml", None),
        ("evaluate out out/trees.gpkg:treetops --map link.png", ("link.png", "out/trees.gpkg")),
        ("report out -o link.html", ("link.html", "out/trees.gpkg")),
        ("stands out --polygons out/stands.gpkg:crowns", ("out/stands.gpkg", "out/trees.gpkg")),
        ("correct a.tif -o lines", ("lines/a.tif", "a.tif")),
        ("species train --crowns out --label species --image a.tif -o m.json", ("m.json", "a.tif")),
        ("species predict v1.json --crowns out --image a.tif -o s.gpkg", ("s.gpkg", "a.tif")),
    ],
)
def test_no_command_replaces_its_input(command, link, sample_data, savanna_map, capsys):
    out = Path(shutil.copytree(savanna_map, "out"))
    shutil.copy(sample_data / "savanna.laz", "a.laz")
    shutil.copy(sample_data / "savanna_cir.tif", "a.tif")
    shutil.copy(Path(__file__).parents[1] / "stored" / "species_v1.json", "v1.json")
    shutil.copy("a.laz", made("out/.unfinished/a.laz"))
    made("site.toml", "min_height_m = 3")
    if link:
        Path(link[0]).parent.mkdir(exist_ok=True)
        Path(link[0]).hardlink_to(link[1])
    before = contents(out)
    assert main([*command.split(), "--overwrite"]) == 2
    assert LOST in capsys.readouterr().err
    assert contents(out) == before
