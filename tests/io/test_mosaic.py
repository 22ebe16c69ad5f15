import numpy as np
import pytest
from pyproj import Transformer
from rasterio import Affine

from canopy import InputError, read_chm, read_image
from canopy.io.raster.mosaic import open_chms, open_images
from tests.io.raster_files import (
    CELL_M,
    NORTH,
    PLACE,
    RGB,
    UTM,
    WEST,
    heights,
    heights_at,
    picture,
    save,
    with_warnings,
)

pytestmark = pytest.mark.filterwarnings("error")

TURNED = PLACE @ Affine.translation(18, -52) @ Affine.rotation(30) @ Affine.scale(0.5)
PLACEMENTS = {
    "oblong": (PLACE @ Affine.scale(0.5, 0.25), (240, 160), UTM),
    "off the lattice": (
        PLACE @ Affine.translation(-0.37, -0.21) @ Affine.scale(0.6),
        (102, 135),
        UTM,
    ),
    "turned": (TURNED, (240, 240), UTM),
    "next zone": (None, (200, 240), "EPSG:32610"),
}


def save_placed(path, name):
    """The stand's true (height + 1) / 20 at the pixels of another raster."""
    transform, shape, crs = PLACEMENTS[name]
    if transform is None:
        west, north = Transformer.from_crs(UTM, crs).transform(WEST - 10, NORTH + 10)
        transform = Affine(0.25, 0, west, 0, -0.25, north)
    rows, cols = np.indices(shape) + 0.5
    cols, rows = ~PLACE @ Transformer.from_crs(crs, UTM).transform(*(transform @ (cols, rows)))
    return save(path, ((heights_at(rows - 0.5, cols - 0.5) + 1) / 20).astype("f4"), transform, crs)


@pytest.fixture
def grid(tmp_path):
    return read_chm(save(tmp_path / "clean.tif", heights())).grid


@pytest.mark.parametrize("name", PLACEMENTS)
def test_any_placement_puts_crowns_where_they_are(tmp_path, grid, name):
    values = open_images(save_placed(tmp_path / "a.tif", name)).read(grid).values[0] * 20 - 1
    rows, cols = np.indices(grid.shape)
    truth = heights_at(rows, cols)
    assert values.sum() == pytest.approx(truth.sum(), rel=0.005)
    for axis in (rows, cols):
        centre = np.average(axis, weights=values)
        assert centre == pytest.approx(np.average(axis, weights=truth), abs=0.03)
    peaks = open_chms(tmp_path / "a.tif").read(grid).values * 20 - 1
    assert peaks[14, 40] == peaks.max() == pytest.approx(20, abs=0.05)


def test_south_up_and_mirrored_pixels_read_exactly(tmp_path):
    flipped = Affine(-CELL_M, 0, WEST + 40, 0, CELL_M, NORTH - 30)
    chm = read_chm(save(tmp_path / "a.tif", heights()[::-1, ::-1], flipped))
    np.testing.assert_array_equal(chm.values, heights())
    image = read_image(save(tmp_path / "b.tif", picture()[:, ::-1, ::-1], flipped))
    np.testing.assert_array_equal(image.values, picture() / np.float32(255))


def test_coarser_cells_are_the_mean_of_the_pixels_with_data(tmp_path):
    values = picture()
    values[:, 0, 0] = values[:, 2:4, 2] = values[:, 2, 3] = 0
    image = read_image(save(tmp_path / "a.tif", values, nodata=0), resolution_m=1.0)
    expected = np.nanmean(np.where(values, values / 255, np.nan).reshape(3, 30, 2, 40, 2), (2, 4))
    expected[:, 1, 1] = np.nan
    np.testing.assert_allclose(image.values, expected, atol=1e-6)


@pytest.mark.parametrize("name", PLACEMENTS)
@pytest.mark.parametrize("cell_m", [0.2, 0.5, 1.3])
def test_a_cell_has_the_same_value_in_every_window(tmp_path, grid, name, cell_m):
    path = save_placed(tmp_path / "a.tif", name)
    whole = type(grid).covering(grid.bounds.padded(3), cell_m, grid.frame)
    for mosaic in (open_images(path), open_chms(path)):
        values = mosaic.read(whole).values
        for part in (whole.window(7, 9, 11, 13), whole.window(0, 5, 1, 20)):
            np.testing.assert_array_equal(
                mosaic.read(part).values, values[(..., *part.slices_in(whole))]
            )


@pytest.mark.parametrize("overlap", [0, 7])
@pytest.mark.parametrize("cell_m", [0.5, 1.0])
def test_tiles_read_as_the_whole_with_no_seam(tmp_path, overlap, cell_m):
    dim = picture().astype("u2") * 30
    dim[:, :, 41:] //= 40  # alone, this tile would pass for 8-bit
    for read, values, names in ((read_image, dim, RGB), (read_chm, heights(), None)):
        (folder := tmp_path / read.__name__).mkdir()
        save(folder / "west.tif", values[..., : 41 + overlap], names=names)
        save(folder / "east.tif", values[..., 41:], PLACE @ Affine.translation(41, 0), names=names)
        whole = read(save(tmp_path / "whole.tif", values, names=names), resolution_m=cell_m)
        np.testing.assert_allclose(read(folder, resolution_m=cell_m).values, whole.values, 1e-5)


def test_a_shift_moves_the_picture_east_and_north(tmp_path, grid):
    moved = open_images(save(tmp_path / "a.tif", picture())).read(grid, (1.0, 0.5)).values
    np.testing.assert_allclose(moved[:, :-1, 2:], picture()[:, 1:, :-2] / 255, atol=1e-6)
    assert np.isnan(moved[:, :, :2]).all()


def test_only_a_preview_is_read_from_overviews(tmp_path, grid):
    import rasterio

    with rasterio.open(path := save(tmp_path / "a.tif", heights()), "r+") as file:
        file.build_overviews([2, 4])
        file.write(heights() + 1, 1)
    coarse = type(grid).covering(grid.bounds, 1.0, grid.frame)
    np.testing.assert_array_equal(open_chms(path).read(coarse, True).values, heights()[::2, ::2])
    assert open_chms(path).read(coarse).values.max() == 21


@pytest.mark.parametrize(
    "names", [("nir", "red", "green"), ("800 nm", "810 nm", "660 nm"), ("b7", "b5", "b3")]
)
@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
def test_files_with_their_bands_in_another_order_are_matched(tmp_path, names):
    first = save(tmp_path / "a.tif", picture(), names=names)
    save(tmp_path / "b.tif", picture()[[2, 0, 1]], names=[names[band] for band in (2, 0, 1)])
    mosaic = open_images(tmp_path)
    assert [image.sources for image in mosaic.images] == [[1, 2, 3], [2, 3, 1]]
    assert mosaic.bands == open_images(first).bands


def test_files_of_two_kinds_are_refused(tmp_path):
    save(tmp_path / "a.tif", picture())
    save(tmp_path / "b.tif", picture(), names=("nir", "red", "green"))
    with pytest.raises(InputError, match=r"b\.tif has the bands nir,red,green.*--bands"):
        open_images(tmp_path)


def test_a_bad_tile_fails_by_name_or_is_skipped_aloud(tmp_path):
    save(tmp_path / "a.tif", picture())
    (tmp_path / "b.tif").write_text("<html>Not found</html>")
    with pytest.raises(InputError, match=r"b\.tif is truncated, corrupt or not a raster"):
        open_images(tmp_path)
    mosaic, said = with_warnings(open_images, tmp_path, skip_bad=True)
    assert list(mosaic.unreadable) == [tmp_path / "b.tif"]
    assert "Skipped" in said


def test_bare_degrees_are_refused(tmp_path):
    with pytest.raises(InputError, match="like degrees"):
        read_chm(save(tmp_path / "a.tif", heights(), Affine(5e-6, 0, -117, 0, -5e-6, 37), None))
