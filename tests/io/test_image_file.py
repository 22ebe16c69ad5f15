import numpy as np
import pytest
import rasterio
from rasterio import Affine
from rasterio.enums import ColorInterp

from canopy import InputError, read_image
from canopy.io.raster.bands import looks_infrared
from tests.io.raster_files import (
    CELL_M,
    NORTH,
    PLACE,
    RGB,
    UTM,
    WEST,
    heights,
    picture,
    save,
    save_envi,
    save_vrt,
    with_warnings,
)

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = picture() / 255
HOLE = np.zeros(CLEAN.shape[1:], bool)
HOLE[:, 70:] = True
NIR = picture()[1:2] // 2 + 100


def assert_clean(image, hole=False, tolerance=1e-4):
    assert image.names == RGB
    assert image.grid.bounds == (WEST, NORTH - 30, WEST + 40, NORTH)
    np.testing.assert_allclose(image.values, np.where(hole, np.nan, CLEAN), atol=tolerance)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (picture(), {}),
        (picture(), {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "lzw"}),
        (picture(), {"interleave": "band", "bigtiff": "yes", "endianness": "big"}),
        (picture().astype("u2"), {}),
        (picture().astype("u2") * 257, {}),
        (picture().astype("f4"), {}),
        (CLEAN.astype("f4"), {}),
        (CLEAN, {}),
        ((CLEAN * 10_000).round().astype("i2"), {}),
        ((CLEAN * 10_000).astype("f4"), {}),
        (
            (CLEAN * 20_000 + 2000).round().astype("u2"),
            {"after": {"scales": [5e-5] * 3, "offsets": [-0.1] * 3}},
        ),
    ],
)
def test_every_depth_and_layout_gives_the_same_brightness(tmp_path, values, options):
    assert_clean(read_image(save(tmp_path / "a.tif", values, names=RGB, **options)))


def test_twelve_bits_are_scaled_by_their_tag(tmp_path):
    path = save(tmp_path / "a.tif", (CLEAN * 4095).round().astype("u2"), names=RGB, nbits=12)
    assert_clean(read_image(path), tolerance=2e-4)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (np.where(HOLE, 0, picture()), {"nodata": 0}),
        (np.where(HOLE, 0, picture()), {}),
        (np.where(HOLE, 255, picture()), {"nodata": 255}),
        (np.where(HOLE, 255, picture()), {}),
        (np.where(HOLE, np.nan, CLEAN), {"names": RGB}),
        (np.where(HOLE, -9999, CLEAN * 10_000).round().astype("i2"), {"names": RGB}),
        (np.where(HOLE, -3.4e38, CLEAN).astype("f4"), {"names": RGB}),
        (picture(), {"mask": ~HOLE}),
        (np.vstack([picture(), [~HOLE * 255]]).astype("u1"), {}),
        (np.vstack([picture(), [~HOLE * 255]]).astype("u1"), {"alpha": "NO", "photometric": "RGB"}),
    ],
)
def test_every_kind_of_collar_is_a_hole(tmp_path, values, options):
    assert_clean(read_image(save(tmp_path / "a.tif", values, **options)), HOLE)


def test_the_white_of_an_over_exposed_image_is_no_collar(tmp_path):
    values = np.where(HOLE, 255, (picture() * 1.7).clip(0, 255)).astype("u1")
    assert not np.isnan(read_image(save(tmp_path / "a.tif", values)).values).any()


@pytest.mark.parametrize("marker", [0, 255])
def test_one_band_at_the_nodata_value_is_no_hole(tmp_path, marker):
    values = picture()
    values[1, 14, 40] = values[:, 30, 30] = marker
    image = read_image(save(tmp_path / "a.tif", values, nodata=marker))
    assert np.argwhere(np.isnan(image.values[0])).tolist() == [[30, 30]]
    assert image.band("green")[14, 40] == marker / 255


def test_near_infrared_tagged_as_alpha_is_kept_with_a_warning(tmp_path):
    path = save(tmp_path / "a.tif", np.vstack([picture(), NIR]))
    with rasterio.open(path) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    image, said = with_warnings(read_image, path)
    assert "red,green,blue,nir was assumed" in said
    assert "--bands" in said
    np.testing.assert_allclose(image.band("nir"), NIR[0] / 255, atol=1e-6)


@pytest.mark.parametrize(
    ("descriptions", "names"),
    [
        (("NIR", "Red", "Green"), ("nir", "red", "green")),
        (("Band 4 (Near-Infrared)", "B3 red", "green_560nm"), ("nir", "red", "green")),
        (("842 nm", "0.665 um", "560.5 Nanometers"), ("nir", "red", "green")),
        (("Band 1", "Band 2", "Band 3"), RGB),
    ],
)
def test_descriptions_beat_the_colour_tags(tmp_path, descriptions, names):
    assert read_image(save(tmp_path / "a.tif", picture(), names=descriptions)).names == names


@pytest.mark.parametrize(
    ("count", "names", "words"),
    [
        (1, ("pan",), ""),
        (2, ("band_1", "band_2"), "none has a colour"),
        (3, RGB, "red,green,blue was assumed"),
        (5, ("blue", "green", "red", "rededge", "nir"), "was assumed"),
        (369, ("blue", "green", "red", "rededge", "nir"), "NEON's were assumed"),
        (72, ("blue", "green", "red", "rededge", "nir"), "from 400 to 1000 nm"),
    ],
)
def test_unnamed_bands_get_a_stated_assumption(tmp_path, count, names, words):
    values = np.tile(CLEAN[1, :16, :16].astype("f4"), (count, 1, 1))
    image, said = with_warnings(read_image, save(tmp_path / "a.tif", values))
    assert image.names == names
    assert words in said
    assert ("--bands" in said) == bool(words)


@pytest.mark.parametrize(
    ("bands", "sources"),
    [
        ("nir,red,green", {"nir": 0, "red": 1, "green": 2}),
        (" NIR , -, G", {"nir": 0, "green": 2}),
        ("red=3,nir=1", {"red": 2, "nir": 0}),
    ],
)
def test_named_bands_beat_the_file(tmp_path, bands, sources):
    image = read_image(save(tmp_path / "a.tif", picture()), bands=bands)
    assert set(image.names) == set(sources)
    for name, source in sources.items():
        np.testing.assert_allclose(image.band(name), CLEAN[source], atol=1e-6)


@pytest.mark.parametrize(
    ("bands", "words"),
    [
        ("nir,red,gren", "Did you mean 'green'"),
        ("red,green", "names 2 bands"),
        ("red=4", "are 1 to 3"),
        ("red=0", "are 1 to 3"),
        ("red=x", "are 1 to 3"),
        ("red,red,green", "twice"),
        ("red=1,green", "mixes two forms"),
        ("-,-,-", "names no band"),
    ],
)
def test_wrong_bands_are_refused_by_the_name_of_the_option(tmp_path, bands, words):
    with pytest.raises(InputError, match=f"--bands.*{words}"):
        read_image(save(tmp_path / "a.tif", picture()), bands=bands)


@pytest.mark.parametrize("interleave", ["bsq", "bil", "bip"])
@pytest.mark.parametrize("given", ["a.dat", "a.hdr", "."])
def test_envi_reads_alike_by_any_of_its_names(tmp_path, interleave, given):
    save_envi(tmp_path / "a.dat", picture(), interleave, "wavelength = {660, 550, 470}")
    assert_clean(read_image(tmp_path / given))


@pytest.mark.parametrize("per_nm", [1, 0.001])
def test_a_cube_is_averaged_by_wavelength_without_its_bad_bands(tmp_path, per_nm):
    nm = np.arange(400, 1000, 5)
    cube = np.broadcast_to(nm[:, None, None], (len(nm), 8, 8)).astype("i2")
    cube[nm == 650] = 9000
    header = (
        f"wavelength = {{{', '.join(map(str, nm * per_nm))}}}\nreflectance scale factor = 1000\n"
        f"bbl = {{{', '.join(str(int(one != 650)) for one in nm)}}}"
    )
    image = read_image(save_envi(tmp_path / "a.bil", cube, "bil", header))
    expected = {"blue": 465, "green": 550, "red": 667.5, "rededge": 715, "nir": 825}
    assert {band.name: band.wavelength_nm for band in image.bands} == expected
    np.testing.assert_allclose(image.values[:, 0, 0] * 1000, list(expected.values()), rtol=1e-6)


def test_pcidsk_and_vrt_read_alike(tmp_path):
    assert_clean(read_image(save(tmp_path / "a.pix", picture(), driver="PCIDSK"), "r,g,b"))
    save(tmp_path / "é b.TIF", picture())
    assert_clean(read_image(save_vrt(tmp_path / "a.vrt", "é b.TIF")))


@pytest.mark.parametrize(
    ("name", "world", "tolerance"), [("png", "pgw", 1e-6), ("jpg", "jgw", 0.03)]
)
def test_a_photo_is_placed_by_its_world_file(tmp_path, name, world, tolerance):
    from PIL import Image

    Image.fromarray(picture().transpose(1, 2, 0)).save(
        path := tmp_path / f"a.{name}", quality=100, subsampling=0
    )
    with pytest.raises(InputError, match=r"no georeference.*world file.*--pixel-size"):
        read_image(path)
    unplaced, said = with_warnings(read_image, path, pixel_size_m=CELL_M)
    assert (unplaced.grid.bounds, unplaced.grid.frame.wkt) == ((0, -30, 40, 0), None)
    assert "--crs" in said

    terms = (CELL_M, 0, 0, -CELL_M, WEST + CELL_M / 2, NORTH - CELL_M / 2)
    path.with_suffix(f".{world}").write_text("\n".join(map(str, terms)))
    assert_clean(read_image(path, crs=UTM), tolerance=tolerance)


def test_palette_numbers_are_not_taken_for_brightness(tmp_path):
    with rasterio.open(path := save(tmp_path / "a.tif", picture()[0]), "r+") as file:
        file.write_colormap(1, {index: (255 - index, 0, 0) for index in range(256)})
    with pytest.raises(InputError, match="palette"):
        read_image(path)


def test_real_glare_is_no_hole(real_data):
    path = real_data / "neon" / "OSBS_029_rgb.tif"
    with rasterio.open(path) as file:
        saturated = file.read() == 255
    holes = np.isnan(read_image(path).values[0])
    assert holes.sum() == saturated.all(axis=0).sum() < saturated.any(axis=0).sum()


def test_unnamed_colour_infrared_is_read_as_such_and_true_colour_is_not(tmp_path):
    lit = picture()[1] > 60
    infrared = np.stack(
        [np.where(lit, picture()[1], 90), *np.where(lit, 30, 110) + picture()[1:] % 6]
    )
    path = save(tmp_path / "a.tif", infrared.astype("u1"))
    image, said = with_warnings(read_image, path)
    assert image.names == ("nir", "red", "green")
    assert said.count("--bands") == 2 and "is read as nir,red,green" in said
    assert with_warnings(read_image, path, bands="red,green,blue")[1] == ""
    red_soil = np.where(lit, picture(), np.reshape([170, 90, 60], (3, 1, 1))).astype("u1")
    assert with_warnings(read_image, save(tmp_path / "b.tif", red_soil))[1] == ""


def test_real_images_are_told_apart_by_their_pixels(real_data):
    for path in sorted((real_data / "naip").glob("*.tif"))[::4]:
        with rasterio.open(path) as file:
            bands = file.read().reshape(4, -1).astype("f4")
        assert looks_infrared(bands[[3, 0, 1]]) and not looks_infrared(bands[:3]), path.name


@pytest.mark.parametrize(
    "names",
    [
        ("ortho_nir", "ortho_red", "ortho_green"),
        ("Near-infrared (NIR)", "Band 2: Red", "B3 green 560nm"),
        ("NIR1", "R", "g"),
    ],
)
def test_a_colour_is_found_among_other_words(tmp_path, names):
    image = read_image(save(tmp_path / "a.tif", picture(), names=names))
    assert image.names == ("nir", "red", "green")


@pytest.mark.parametrize("names", [("NIR", "Rot", "Gruen"), ("Proche IR", "red", "Vert")])
def test_descriptions_that_are_half_understood_get_a_warning(tmp_path, names):
    path = save(tmp_path / "a.tif", picture(), names=names)
    assert "not all of that was understood" in with_warnings(read_image, path)[1]


LEAVES = (60 + 9 * heights()).astype("u1")


@pytest.mark.parametrize("names", [("nir2", "nir"), ("NIR 2", "NIR 1")])
def test_the_plainest_of_two_infrared_names_wins(tmp_path, names):
    values = np.stack([*picture(), LEAVES // 3, LEAVES])
    image = read_image(save(tmp_path / "a.tif", values, names=(*RGB, *names)))
    np.testing.assert_allclose(image.band("nir"), LEAVES / 255, atol=1e-6)


def test_an_unnamed_drone_camera_is_told_by_its_red_edge(tmp_path):
    red, green, blue = picture().astype("u2") * 10
    nir = (red + green) * np.where(heights() > 0, 4, 1).astype("u2")
    cameras = {
        ("green", "red", "rededge", "nir"): [green, red, red // 2 + nir // 2, nir],
        ("red", "green", "blue", "nir"): [red, green, blue, nir],
    }
    for names, bands in cameras.items():
        image, said = with_warnings(read_image, save(tmp_path / "a.tif", np.stack(bands)))
        assert image.names == names
        assert ",".join(names) in said


def test_bands_that_contradict_the_files_own_names_are_followed_with_a_warning(tmp_path):
    path = save(tmp_path / "a.tif", picture(), names=RGB)
    image, said = with_warnings(read_image, path, bands="nir,red,green")
    assert image.names == ("nir", "red", "green")
    assert "calls band 1 nir, but the image itself says that it is red" in said
    assert read_image(path, bands="red=1,green=2").names == ("red", "green")


def test_pixels_wider_than_crowns_are_warned_of(tmp_path):
    path = save(tmp_path / "a.tif", picture(), PLACE @ Affine.scale(20), names=RGB)
    assert "coarse pixels of 10 m" in with_warnings(read_image, path)[1]
