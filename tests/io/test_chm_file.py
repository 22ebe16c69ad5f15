import numpy as np
import pytest
from rasterio import Affine

from canopy import InputError, read_chm
from canopy.coordinates import US_FOOT_M
from canopy.core.grid import Bounds
from canopy.io.raster.mosaic import open_chms
from tests.io.raster_files import (
    NORTH,
    PLACE,
    WEST,
    heights,
    heights_at,
    picture,
    save,
    with_warnings,
)

pytestmark = pytest.mark.filterwarnings("error")

HOLE = np.zeros(heights().shape, bool)
HOLE[:, 70:] = HOLE[25:30, 5:10] = True
GRASS = np.random.default_rng(0).uniform(0, 0.4, HOLE.shape)
LOWEST = float(np.finfo(np.float32).min)


def holed(marker, dtype="float32"):
    return np.where(HOLE, np.array(marker, dtype), heights().astype(dtype))


@pytest.mark.parametrize(
    ("marker", "declared", "dtype"),
    [
        (np.nan, np.nan, "float32"),
        (np.nan, None, "float32"),
        (np.nan, -9999, "float32"),
        (np.inf, None, "float32"),
        (-9999, -9999, "float32"),
        (-9999, None, "float32"),
        (-99.9, -99.9, "float32"),
        (9999, 9999, "float32"),
        (LOWEST, LOWEST, "float32"),
        (-3.4e38, LOWEST, "float32"),
        (3.4e38, None, "float32"),
        (-1.7e308, -1.7e308, "float64"),
    ],
)
def test_every_spelling_of_nodata_is_a_hole(tmp_path, marker, declared, dtype):
    chm = read_chm(save(tmp_path / "a.tif", holed(marker, dtype), nodata=declared))
    np.testing.assert_array_equal(chm.values, holed(np.nan))
    assert chm.grid.bounds == Bounds(WEST, NORTH - 30, WEST + 40, NORTH)


def test_zero_is_a_hole_only_where_declared(tmp_path):
    assert not np.isnan(read_chm(save(tmp_path / "a.tif", heights())).values).any()
    chm, said = with_warnings(read_chm, save(tmp_path / "b.tif", heights(), nodata=0))
    assert "nodata_is_ground" in said
    np.testing.assert_array_equal(np.isnan(chm.values), heights() == 0)


def test_a_mask_or_an_alpha_band_makes_holes(tmp_path):
    masked = save(tmp_path / "mask.tif", holed(77), mask=~HOLE)
    alpha = save(
        tmp_path / "alpha.tif", np.stack([holed(77), ~HOLE * 255], dtype="f4"), alpha="YES"
    )
    for path in (masked, alpha):
        np.testing.assert_array_equal(read_chm(path).values, holed(np.nan))


def test_integers_with_scale_and_offset_are_metres(tmp_path):
    stored = np.where(HOLE, -32768, heights() * 100 + 500).astype(np.int16)
    tags = {"scales": [0.01], "offsets": [-5.0]}
    chm = read_chm(save(tmp_path / "a.tif", stored, nodata=-32768, after=tags))
    np.testing.assert_allclose(chm.values, holed(np.nan), atol=1e-5)


def test_an_ascii_grid_reads_as_its_geotiff(tmp_path):
    chm = read_chm(save(tmp_path / "a.asc", holed(-9999), nodata=-9999, driver="AAIGrid"))
    np.testing.assert_array_equal(chm.values, holed(np.nan))


def test_feet_become_metres_unless_the_band_or_the_user_says_metres(tmp_path):
    feet = {
        "transform": Affine.scale(1 / US_FOOT_M) @ PLACE,
        "crs": "+proj=utm +zone=11 +datum=WGS84 +units=us-ft",
    }
    for chm in (
        read_chm(save(tmp_path / "a.tif", heights() / US_FOOT_M, **feet)),
        read_chm(save(tmp_path / "b.tif", heights(), after={"units": ["metre"]}, **feet)),
        read_chm(save(tmp_path / "c.tif", heights(), **feet), z_unit="m"),
    ):
        np.testing.assert_allclose(chm.values, heights(), atol=1e-5)
        assert chm.grid.bounds == pytest.approx((WEST, NORTH - 30, WEST + 40, NORTH))


@pytest.mark.parametrize(
    ("values", "transform", "words"),
    [
        (heights() + 850, PLACE, r"surface model (DSM)"),
        (heights() + 60, PLACE, r"surface model (DSM)"),
        (heights() + 3 + np.arange(80) / 20, PLACE, r"surface model (DSM)"),
        (heights() + 20 + GRASS, PLACE, "open ground about 20 m up"),
        (heights() * 5, PLACE, "--z-unit ft or dm"),
        ((heights() * 2.5).astype("u1"), PLACE, "too steep for their width"),
        (heights() * 10, PLACE, "--z-unit ft or dm"),
        (heights() * 100, PLACE, "--z-unit cm"),
        (heights() * 1000, PLACE, "--z-unit mm"),
        (heights(), PLACE @ Affine.scale(4), "coarse cells of 2 m"),
        (heights() * np.nan, PLACE, "only nodata"),
    ],
)
def test_a_doubtful_chm_gets_a_warning_that_names_the_cause(tmp_path, values, transform, words):
    _, said = with_warnings(read_chm, save(tmp_path / "odd.tif", values, transform))
    assert words in said
    assert "odd.tif" in said


def test_centimetres_are_mended_by_the_advised_option(tmp_path):
    chm = read_chm(save(tmp_path / "a.tif", (heights() * 100).astype("u2")), z_unit="cm")
    np.testing.assert_allclose(chm.values, heights(), atol=1e-5)


def test_a_small_patch_of_data_is_not_called_empty(tmp_path):
    values = np.full((900, 900), np.nan, np.float32)
    values[:60, :80] = heights()
    assert np.nanmax(read_chm(save(tmp_path / "a.tif", values)).values) == 20


def test_a_picture_is_refused_as_a_chm(tmp_path):
    with pytest.raises(InputError, match="--image"):
        read_chm(save(tmp_path / "a.tif", picture()))


def test_coarser_cells_keep_the_peaks(tmp_path):
    chm = read_chm(save(tmp_path / "a.tif", heights()), resolution_m=1.0)
    np.testing.assert_array_equal(chm.values, heights().reshape(30, 2, 40, 2).max(axis=(1, 3)))


@pytest.mark.parametrize(
    ("marker", "dtype"), [(-999, "f4"), (-99, "i2"), (9999, "f4"), (255, "u1"), (65535, "u2")]
)
def test_an_undeclared_marker_that_is_no_height_is_a_hole(tmp_path, marker, dtype):
    chm = read_chm(save(tmp_path / "a.tif", holed(marker).round().astype(dtype)))
    np.testing.assert_array_equal(chm.values, holed(np.nan).round())


def test_a_marker_that_can_be_a_height_is_kept(tmp_path):
    chm = read_chm(save(tmp_path / "a.tif", (heights() * 12.75).astype("u1")), z_unit="dm")
    assert chm.values.max() == pytest.approx(25.5)


def test_a_closed_canopy_is_not_taken_for_a_surface_model(tmp_path):
    rows, cols = np.indices(heights().shape)
    closed = 20 + 3 * np.sin(rows / 2) * np.sin(cols / 2)
    assert with_warnings(read_chm, save(tmp_path / "a.tif", closed))[1] == ""


@pytest.mark.parametrize(("scale", "offset"), [(0.001, 30.0), (20 / 65535, 20 * 32768 / 65535)])
def test_packed_heights_are_judged_after_scaling(tmp_path, scale, offset):
    stored = np.round((heights() - offset) / scale).astype(np.int16)
    chm = read_chm(save(tmp_path / "a.tif", stored, after={"scales": [scale], "offsets": [offset]}))
    np.testing.assert_allclose(chm.values, heights(), atol=1e-3)


@pytest.mark.parametrize(("marker", "declared"), [(-9999, None), (-32768, None), (-20000, -20000)])
def test_the_markers_of_scaled_integers_are_holes(tmp_path, marker, declared):
    stored = np.where(HOLE, marker, heights() * 1000).astype(np.int16)
    chm = read_chm(save(tmp_path / "a.tif", stored, nodata=declared, after={"scales": [0.001]}))
    np.testing.assert_allclose(chm.values, holed(np.nan), atol=1e-5)


@pytest.mark.parametrize(("pixel_m", "shift_m"), [(0.25, 0), (0.1, 0.2), (0.15, 0)])
def test_a_chm_enlarged_by_repeating_cells_reads_as_its_original(tmp_path, pixel_m, shift_m):
    original = (heights() + GRASS).astype("f4")
    rows, cols = (np.arange(pixel_m / 2, n / 2, pixel_m) // 0.5 for n in original.shape)
    place = Affine(pixel_m, 0, WEST + shift_m, 0, -pixel_m, NORTH)
    path = save(tmp_path / "a.tif", original[np.ix_(rows.astype(int), cols.astype(int))], place)
    chm, said = with_warnings(read_chm, path)
    assert "enlarged from cells of 0.5 m" in said
    np.testing.assert_array_equal(chm.values[:60, :80], original)


def test_cells_that_no_pulse_hit_are_filled_alike_in_every_window(tmp_path):
    truth = heights_at(*(np.indices((120, 160)) / 2 - 0.25))
    is_hit = np.random.default_rng(0).random(truth.shape) < 0.55
    path = save(tmp_path / "a.tif", np.float32(truth * is_hit), PLACE @ Affine.scale(0.5))
    mosaic, said = with_warnings(open_chms, path, repair=True)
    assert "no pulse hit" in said
    chm = mosaic.read(mosaic.whole_grid())
    assert chm.values[heights() > 5].min() > 2
    assert np.mean(abs(chm.values - heights())) < 0.3
    for part in chm.grid.windows(25, 25):
        np.testing.assert_array_equal(mosaic.read(part).values, chm.on(part).values)
