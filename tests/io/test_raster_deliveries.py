"""Rasters that are still in their ZIP, on a server, or in one file a band."""

import zipfile

import numpy as np
import pytest
import rasterio
from rasterio import Affine

import canopy
from canopy import InputError, read_chm, read_image
from canopy.core.grid import Bounds, Grid
from canopy.correction.flight_line import write_corrected
from canopy.correction.view_angle import Correction, ViewCurves
from canopy.io.raster.mosaic import open_chms, open_images
from canopy.optical.track import Track
from tests.io.raster_files import (
    NORTH,
    PLACE,
    RGB,
    TREES,
    WEST,
    heights,
    picture,
    save,
    save_envi,
    save_vrt,
    with_warnings,
)
from tests.io.web_server import served

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
SAVERS = {
    "plot ř.tif": lambda path: save(path, picture(), compress="deflate"),
    "a.png": lambda path: save(path, picture(), driver="PNG"),
    "a.bil": lambda path: save_envi(path, picture(), "bil"),
}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def zipped(folder, how=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(folder.with_suffix(".zip"), "w", how) as archive:
        for file in folder.iterdir():
            archive.write(file, f"tiles/{file.name}")
    return folder.with_suffix(".zip")


def save_bands(folder, names, values=None, **more):
    files = []
    for name, band in zip(names, picture() if values is None else values, strict=True):
        (folder / name).parent.mkdir(exist_ok=True)
        files.append(save(folder / f"{name}.tif", band[None], **more))
    return files


def assert_the_picture(image, values=None):
    by_name = dict(zip((band.name for band in image.bands), image.values, strict=True))
    assert sorted(by_name) == sorted(RGB)
    expected = picture() if values is None else values
    np.testing.assert_allclose([by_name[name] for name in RGB], expected / 255, rtol=1e-6)
    assert image.grid.bounds[::3] == (WEST, NORTH)


@pytest.mark.parametrize("name", SAVERS)
def test_a_zipped_raster_is_read_with_its_sidecars(folder, name):
    SAVERS[name](folder / name)
    assert_the_picture(read_image(zipped(folder)))


def test_a_vrt_in_a_zip_finds_its_sources_there(folder):
    save_vrt(folder / "a.vrt", save(folder / "b.tif", picture()).name)
    assert_the_picture(read_image(zipped(folder) / "tiles" / "a.vrt"))


def test_a_changed_byte_in_a_zip_is_refused(folder):
    save(folder / "a.tif", picture())
    data = bytearray((archive := zipped(folder, zipfile.ZIP_STORED)).read_bytes())
    data[len(data) // 2] ^= 0xFF
    archive.write_bytes(data)
    with pytest.raises(InputError, match=r"in\.zip is damaged"):
        read_image(archive)


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", SAVERS)
def test_an_address_is_read_with_its_sidecars_though_the_server_stumbles(folder, name, ranges):
    SAVERS[name](folder / name)
    with served(folder, ranges, failures=1) as server:
        assert_the_picture(read_image(f"{server.url}/{name}"))


def test_only_the_blocks_of_a_part_are_fetched_and_a_failing_server_is_blamed(folder):
    values = np.random.default_rng(0).uniform(0, 30, (2560, 2560)).astype("f4")
    path = save(folder / "a.tif", values, tiled=True)
    with served(folder) as server:
        chms = open_chms(f"{server.url}/a.tif")
        part = Grid.covering(Bounds(WEST, NORTH - 50, WEST + 50, NORTH), 0.5, chms.frame)
        np.testing.assert_array_equal(chms.read(part).values, values[:100, :100])
        assert server.bytes_sent < 0.25 * path.stat().st_size
        server.failures = 3
        with pytest.raises(InputError, match=r"a\.tif cannot be read: the server answered 503"):
            chms.read(chms.whole_grid())


def test_a_file_that_changes_on_its_server_is_read_anew(folder):
    with served(folder) as server:
        for scale in 1, 2:
            save(folder / "a.tif", heights() * scale)
            np.testing.assert_array_equal(read_chm(f"{server.url}/a.tif").values, heights() * scale)


def test_a_signed_raster_is_described_mapped_and_resumed_but_its_signature_not_shown(folder):
    save(folder / "a.tif", heights())
    with served(folder, query="sig=s3cret") as server:
        address = f"{server.url}/a.tif?sig=s3cret"
        asked = {"chm": address, "out": folder / "out", "method": "chen"}
        result, facts = canopy.map_trees(**asked), canopy.describe_inputs(address)
        assert canopy.map_trees(**asked, resume=True).run == result.run
        with pytest.raises(InputError, match="answered 403") as refusal:
            read_chm(f"{address}-expired")
    assert len(result) == len(TREES)
    assert result.run["inputs"]["chm"] == [f"{server.url}/a.tif"] == [facts["files"][0]["path"]]
    assert "s3cret" not in f"{result.run}{facts}{refusal.value}"


@pytest.mark.parametrize(
    "names",
    [
        ["ortho_red", "ortho_green", "ortho_blue"],
        ["red_river_R", "red_river_G", "red_river_B"],
        ["red/tile", "green/tile", "blue/tile"],
        ["orthoRed", "orthoGreen", "orthoBlue"],
        ["x_660nm", "x_550nm", "x_470nm"],
    ],
)
@pytest.mark.parametrize("bands", [None, "red,green,blue"])
def test_bands_are_named_by_their_files(folder, names, bands):
    save_bands(folder, names)
    image, said = with_warnings(read_image, folder, bands)
    assert_the_picture(image)
    assert not said


def test_what_a_file_says_of_its_band_beats_its_name(folder):
    for name, colour, band in zip(["3", "1", "blue2"], RGB, picture(), strict=True):
        save(folder / f"{name}.tif", band[None], names=[colour])
    assert_the_picture(read_image(folder))


def test_unnamed_bands_are_in_the_order_of_their_numbers_or_as_given(folder):
    files = save_bands(folder, ["B8", "B9", "B10"])
    image, said = with_warnings(read_image, folder)
    assert_the_picture(image)
    assert "red,green,blue was assumed" in said
    assert_the_picture(read_image(files[::-1], "blue,green,red"))


def test_tiles_of_bands_are_stacked_and_joined_unless_one_lacks_a_band(folder):
    for tile, values in enumerate(np.split(picture(), 2, axis=2)):
        place = PLACE @ Affine.translation(tile * values.shape[2], 0)
        files = save_bands(folder, [f"{tile}_{name}" for name in RGB], values, transform=place)
    assert_the_picture(read_image(folder))
    files[0].unlink()
    with pytest.raises(InputError, match="has the bands green,blue, but"):
        read_image(folder)


def test_bands_may_differ_in_pixels_extent_and_holes(folder):
    red, green, blue = expected = picture().astype("f4")
    save(folder / "red.tif", np.pad(picture()[:1], [(0, 0), (0, 3), (0, 2)]))
    save(folder / "green.tif", green.astype("u1"), mask=red > red.min())
    save(folder / "blue.tif", blue[::2, ::2].astype("u1"), PLACE @ Affine.scale(2))
    save(folder / "ndvi.tif", green / 255)
    expected[2] = blue[::2, ::2].repeat(2, 0).repeat(2, 1)
    image, said = with_warnings(read_image, folder)
    assert_the_picture(image, np.where(red > red.min(), expected, np.nan))
    assert "ndvi.tif names no colour" in said


def test_grey_strips_on_one_canvas_are_still_a_mosaic(folder):
    grey = picture()[1]
    is_west = np.indices(grey.shape)[1] < 10
    save_bands(folder, "ab", [grey * is_west, grey * ~is_west], nodata=0)
    np.testing.assert_allclose(read_image(folder).values, [grey / 255], rtol=1e-6)


def test_two_files_of_one_band_are_refused(folder):
    save_bands(folder, ["may_red", "may_nir", "june_red"])
    with pytest.raises(InputError, match=r"june_red\.tif and .*may_red\.tif are both the band red"):
        open_images(folder)


def test_a_damaged_band_is_named(folder):
    *_, green, _ = save_bands(folder, RGB, compress="deflate", blockysize=8)
    data = bytearray(green.read_bytes())
    with rasterio.open(green) as dataset:
        data[int(dataset.get_tag_item("BLOCK_OFFSET_0_2", "TIFF", 1))] ^= 0xFF
    green.write_bytes(data)
    with pytest.raises(InputError, match=r"green\.tif is truncated, corrupt"):
        read_image(folder)


def test_bands_on_a_server_are_stacked(folder):
    save_bands(folder, RGB)
    with served(folder) as server:
        assert_the_picture(read_image([f"{server.url}/{name}.tif" for name in RGB]))


def test_zipped_bands_are_foreseen_and_give_the_trees_of_their_image(folder, tmp_path):
    save_bands(folder, RGB, picture() / np.float32(255))
    whole = save(tmp_path / "a.tif", picture() / np.float32(255), names=RGB)
    archive, asked = zipped(folder), {"method": "valley", "tile_size_m": 12}
    result = canopy.map_trees(image=archive, out=tmp_path / "out", **asked)
    assert result.crowns.equals(canopy.map_trees(image=whole, out=tmp_path / "b", **asked).crowns)
    assert len(result.run["inputs"]["image"]) == 3
    assert canopy.map_stands(result)["trees"].sum() == len(TREES)
    facts = canopy.describe_inputs(archive)
    assert [file["bands"][0]["name"] for file in facts["files"]] == sorted(RGB)
    assert "stacked as red,green,blue" in facts["findings"][0]["message"]


def test_a_stack_is_corrected_into_one_image(folder, tmp_path):
    save_bands(folder, RGB)
    nothing = Correction("gain", ViewCurves(Track(0, 0, -1, 1), np.zeros((1, 3)), (-1, 1)))
    write_corrected(open_images(folder).images[0], tmp_path / "a.tif", nothing)
    assert_the_picture(read_image(tmp_path / "a.tif"))


def test_info_tells_a_dsm_and_its_dtm_by_their_names(folder):
    save_bands(folder, ["plot_DSM", "plot_DTM"], [heights() + 800, heights() * 0 + 800])
    facts = canopy.describe_inputs(folder)
    assert facts["plan"]["uses"] == ["dsm", "dem"]
    assert {each["grade"] for each in facts["findings"]} == {"note"}
