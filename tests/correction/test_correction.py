import numpy as np
import pytest
import rasterio
import shapely
from geopandas import GeoDataFrame
from rasterio import Affine

from canopy import InputError, correct_images, read_image
from canopy.cli import main
from canopy.core.errors import collecting_warnings
from canopy.correction import flight_line
from canopy.correction.view_angle import CrownMeans, fit_curves
from canopy.optical.track import Track, across_track_m
from scripts.accuracy.correction import Trial, quadratic
from tests.io.validators import assert_valid

NORTH_UP = Affine(0.5, 0, 500_000, 0, -0.5, 4_000_000)
ROWS, COLS = np.indices((300, 120))
ACROSS = (COLS + 0.5) / 60 - 1
TILT = 30 * ACROSS + 12 * ACROSS**2


def forest(rows=ROWS, cols=COLS):
    """Equal crowns, 5 m apart, in near infrared, red and green."""
    domes = np.exp(-((rows % 10 - 4.5) ** 2 + (cols % 10 - 4.5) ** 2) / 15)
    return np.array([90 + 100 * domes, 45 + 10 * domes, 50 + 25 * domes])


def write(path, values, dtype="float32", transform=NORTH_UP, names=("nir", "red", "green"), **more):
    count, height, width = values.shape
    profile = {"driver": "GTiff", "crs": "EPSG:32610", "transform": transform} | more
    with rasterio.open(
        path, "w", **profile, count=count, height=height, width=width, dtype=dtype
    ) as f:
        f.write((values if dtype == "float32" else np.rint(values)).astype(dtype))
        f.descriptions = names
    return path


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read().astype(float)


def corrected(path, **options):
    (image,) = correct_images(path, out=path.parent / "out", **options)
    return image, read(image.path)


@pytest.mark.parametrize(("cubic", "degree"), [(0, 2), (15, 3)])
def test_a_gradient_is_brought_to_its_value_at_nadir(tmp_path, cubic, degree):
    noise = np.random.default_rng(0).normal(0, 2, (3, *ROWS.shape))
    gains = np.array([1, 0.2, 0.4])[:, None, None]
    tilted = forest() + noise + gains * (TILT + cubic * ACROSS**3)
    image, values = corrected(write(tmp_path / "line.tif", tilted))
    assert (image.azimuth_deg, image.swath_m, image.degree) == (0, 60, degree)
    assert np.abs(values - forest() - noise).max() < 1.5
    assert (tmp_path / "out" / "curves.png").read_bytes().startswith(b"\x89PNG")


def test_an_azimuth_across_a_long_strip_is_doubted(tmp_path):
    line = write(tmp_path / "a.tif", forest() + TILT)
    for azimuth_deg, is_doubted in (90, True), (175, False):
        with collecting_warnings() as messages:
            corrected(line, azimuth_deg=azimuth_deg, overwrite=True)
        assert any("strip that runs at 0 degrees" in each for each in messages) == is_doubted


def test_a_diagonal_strip_gives_its_own_direction_and_keeps_its_collar(tmp_path):
    rows, cols = np.indices((320, 320)) - 159.5
    across, along = (0.8 * cols + 0.6 * rows) / 50, (0.6 * cols - 0.8 * rows) / 150
    inside = (np.abs(across) < 1) & (np.abs(along) < 1)
    level = forest(*np.indices(inside.shape))
    image, values = corrected(write(tmp_path / "a.tif", (level + 25 * across) * inside, "uint8"))
    assert image.azimuth_deg == pytest.approx(36.87, abs=0.5)
    assert not values[:, ~inside].any()
    assert np.abs(values - level)[:, inside].mean() < 1


@pytest.mark.parametrize(
    ("transform", "crs", "azimuth"),
    [
        (Affine(0.25 * 3**0.5, -0.25, 500_000, -0.25, -0.25 * 3**0.5, 4e6), "EPSG:32610", 30),
        (Affine(1.640417, 0, 6e6, 0, 1.640417, 2e6), "EPSG:2227", 0),
    ],
)
def test_rotated_and_south_up_pixels_and_feet_stay_as_they_are(tmp_path, transform, crs, azimuth):
    path = write(tmp_path / "a.tif", forest() + TILT, transform=transform, crs=crs)
    image, values = corrected(path)
    assert (image.azimuth_deg, image.swath_m) == pytest.approx((azimuth, 60), abs=0.01)
    assert np.abs(values - forest()).mean() < 1
    with rasterio.open(image.path) as copy:
        assert (copy.transform, copy.crs) == (transform, crs)


@pytest.mark.parametrize("azimuth", [0, 35, 90, 140])
def test_a_square_image_takes_its_direction_from_the_trend(tmp_path, azimuth):
    level = forest()[:, :120]
    tilted = level + 0.4 * across_track_m(COLS - 59.5, 59.5 - ROWS, azimuth)[:120]
    with collecting_warnings() as messages:
        image, values = corrected(write(tmp_path / "a.tif", tilted))
    assert image.azimuth_deg == pytest.approx(azimuth, abs=2)
    assert np.abs(values - level).mean() < 1
    assert "--azimuth" in messages[0]


def test_crowns_that_are_partly_in_shadow_do_not_bend_the_curve(tmp_path):
    shaded = (COLS >= 80) & np.isin(ROWS % 10, (2, 3, 4))
    level = np.where(shaded, 40.0, np.full((3, 1, 1), 150))
    crowns = write_crowns(tmp_path / "all.gpkg", range(12))
    _, values = corrected(write(tmp_path / "a.tif", level + TILT), crowns=crowns, form="additive")
    assert np.abs(values - level).max() < 1.5


def test_a_weak_cubic_needs_many_patches_of_forest_not_just_many_crowns():
    x, y = np.random.default_rng(0).uniform(0, 60, (2, 600))
    values = 10 * (y // 15 % 2) + 10 * (x / 30 - 1) ** 3
    means = CrownMeans(x, y, np.ones(600), values[:, None])
    assert fit_curves(means, [Track(0, 30, 0, 60)], None).degree == 2
    long_line = means._replace(y=y + 60 * np.arange(600))
    assert fit_curves(long_line, [Track(0, 30, 0, 60)], None).degree == 3


def test_a_given_nadir_sets_the_level(tmp_path):
    _, values = corrected(write(tmp_path / "a.tif", forest() + TILT), nadir=(500_045, 0))
    assert np.abs(values - forest() - (15 + 3)).max() < 1


@pytest.mark.parametrize(
    ("flag", "offsets"), [("--normalize", (10, 10)), ("--no-normalize", (0, 20))]
)
def test_lines_are_levelled_with_each_other(tmp_path, capsys, flag, offsets):
    write(tmp_path / "a.tif", forest() + TILT)
    write(tmp_path / "b.tif", forest() + TILT[:, ::-1] + 20)
    assert main(["correct", str(tmp_path), "-o", str(tmp_path / "out"), flag, "-q"]) == 0
    assert "b.tif" in capsys.readouterr().out
    for name, offset in zip("ab", offsets, strict=True):
        assert np.abs(
            read(tmp_path / "out" / f"{name}.tif") - forest() - offset
        ).max() < 0.05 * np.ptp(TILT)


GAIN = 1 + 0.25 * ACROSS + 0.08 * ACROSS**2


def two_lines(folder, land, effect, swap=(0, 1, 2)):
    """Lines of 120 columns that share 40, from `effect(values, line)`. The second is reordered."""
    folder.mkdir()
    write(folder / "a.tif", effect(land[:, :, :120], 0))
    names = [("nir", "red", "green")[band] for band in swap]
    place = NORTH_UP @ Affine.translation(80, 0)
    write(folder / "b.tif", effect(land[:, :, 80:], 1)[list(swap)], transform=place, names=names)
    return folder


def two_forests():
    """The eastern forest is brighter in near infrared and darker in red."""
    rows, cols = np.indices((300, 200))
    return forest(rows, cols) * np.where(cols >= 140, np.array([1.3, 0.8, 1])[:, None, None], 1)


@pytest.mark.parametrize(
    ("form", "effect"),
    [
        ("gain", lambda values, line: values * GAIN * (1.1 if line else 1 / 1.1)),
        ("additive", lambda values, line: values + TILT + (5 if line else -5)),
    ],
)
def test_the_sidelap_tells_the_form_and_keeps_a_change_of_forest(tmp_path, form, effect):
    land, mosaic = two_forests(), tmp_path / "mosaic.tif"
    lines = two_lines(tmp_path / "lines", land, effect, swap=(2, 0, 1))
    first, second = correct_images(lines, out=tmp_path / "out", mosaic=mosaic)
    assert (first.form, second.form) == (form, form)
    assert first.sidelap_before > 0.1 > 0.005 > first.sidelap_after
    assert np.abs(read(mosaic) / land - 1).mean() < 0.02
    from_folder, from_mosaic = (read_image(path).values for path in (tmp_path / "out", mosaic))
    np.testing.assert_allclose(from_folder, from_mosaic, rtol=0.02)


def test_lines_that_agree_stay_as_they_are_unless_leckies_form_is_asked(tmp_path):
    lines = two_lines(tmp_path / "lines", two_forests(), lambda values, line: values)
    for image in correct_images(lines, out=tmp_path / "out"):
        assert image.form == "none"
        np.testing.assert_array_equal(read(image.path), read(lines / image.path.name))
    with collecting_warnings() as messages:
        correct_images(lines, out=tmp_path / "leckie", form="additive")
    assert "now differs from its neighbours" in messages[-1]


def test_each_pixel_of_a_mosaic_is_from_the_nearest_nadir_that_shows_it(tmp_path):
    def effect(values, line):
        return np.where(line & (ROWS < 20), np.nan, values + 20 * line)

    land, mosaic = forest(*np.indices((300, 200))), tmp_path / "mosaic.tif"
    lines = two_lines(tmp_path / "lines", land, effect)
    correct_images(lines, out=tmp_path / "out", mosaic=mosaic, form="additive", normalize=False)
    rows, cols = np.indices((300, 200))
    expected = np.where(rows < 20, np.where(cols < 120, 0, np.nan), 20 * (cols >= 100))
    np.testing.assert_allclose((read(mosaic) - land)[1], expected, atol=0.5)
    assert_valid(mosaic)


def test_a_lone_lines_gain_is_found_from_black_and_not_from_zero(tmp_path):
    with rasterio.open(path := write(tmp_path / "a.tif", forest() * GAIN + 100), "r+") as file:
        file.scales, file.offsets = [0.002] * 3, [-0.2] * 3
    image, values = corrected(path)
    assert image.form == "gain"
    assert np.abs((values - 100) / forest() - 1).max() < 0.02


def test_the_papers_curve_levels_the_means_of_whole_crowns(tmp_path):
    level = np.where(ROWS % 10 < 5, 100.0 - 40 * ACROSS, np.full((3, 1, 1), 200))
    line, crowns = write(tmp_path / "a.tif", level), write_crowns(tmp_path / "a.gpkg", range(12))
    options = {"crowns": crowns, "form": "additive", "overwrite": True}
    lit, mean = (corrected(line, signature=s, **options)[1].mean(axis=1) for s in ("lit", "mean"))
    assert np.ptp(mean) < 2 < 30 < np.ptp(lit)


def test_a_cube_keeps_its_wavelengths_scale_and_blank_bands(tmp_path):
    wavelengths = np.linspace(450, 870, 22)
    level = 20 * forest()[np.where(wavelengths > 720, 0, np.where(wavelengths > 600, 1, 2))]
    cube = level + 10 * TILT
    cube[-1] = -9999
    path = write(tmp_path / "cube.bil", cube, "int16", names=[""] * 22, driver="ENVI")
    path.with_name("cube.bil.aux.xml").unlink(missing_ok=True)
    with path.with_suffix(".hdr").open("a") as header:
        header.write(f"wavelength = {{{','.join(map(str, wavelengths))}}}\n")
        header.write("reflectance scale factor = 5000\n")
    image, values = corrected(path)
    assert (values[-1] == -9999).all()
    assert np.abs(values - level)[:-1].max() < 0.05 * np.ptp(10 * TILT)
    assert_valid(image.path)
    before, after = read_image(path), read_image(image.path)
    assert after.bands == before.bands
    np.testing.assert_allclose(after.values[:, :, 60], before.values[:, :, 60], atol=0.003)


@pytest.mark.parametrize("kind", ["nodata", "alpha", "mask"])
def test_holes_stay_holes_and_clipped_pixels_do_not_become_holes(tmp_path, kind):
    values, hole = forest() + TILT, (ROWS < 20) & (COLS > 70)
    values[:, 40:60, :20] = 250
    values[:, hole] = 255
    if kind == "alpha":
        values = np.concatenate([values, [255 * ~hole]])
    names = ("nir", "red", "green", "")[: len(values)]
    path = write(tmp_path / "a.tif", values, "uint8", names=names, nodata={"nodata": 255}.get(kind))
    if kind == "mask":
        with rasterio.open(path, "r+") as dataset:
            dataset.write_mask(~hole)
    with collecting_warnings() as messages:
        image, result = corrected(path)
    assert result[:3, 40:60, :20].min() >= 254
    assert "were clipped" in messages[-1]
    np.testing.assert_array_equal(np.isnan(read_image(image.path).values[0]), hole)


def test_the_size_of_the_windows_changes_nothing(tmp_path, monkeypatch):
    path = write(tmp_path / "a.tif", forest() + TILT, "uint16")
    _, whole = corrected(path)
    monkeypatch.setattr(flight_line, "_WINDOW_VALUES", 1000)
    np.testing.assert_array_equal(corrected(path, overwrite=True)[1], whole)


def write_crowns(path, columns, rows=30, east=0):
    x, y = np.meshgrid(500_002.5 + east + 5 * np.array(columns), 3_999_997.5 - 5 * np.arange(rows))
    GeoDataFrame(geometry=shapely.buffer(shapely.points(x, y).ravel(), 2), crs=32610).to_file(path)
    return path


def test_given_crowns_keep_another_species_out_of_the_curve(tmp_path):
    level = forest() + 40 * ((COLS >= 70) & (COLS < 100))
    crowns = write_crowns(tmp_path / "conifers.gpkg", [0, 1, 2, 3, 4, 5, 6, 10, 11])
    image, values = corrected(write(tmp_path / "a.tif", level + TILT), crowns=crowns)
    assert image.crowns >= 270
    assert np.abs(values - level).mean() < 0.5


def test_crowns_on_one_side_are_not_extrapolated(tmp_path):
    crowns = write_crowns(tmp_path / "left.gpkg", range(6))
    with collecting_warnings() as messages:
        _, values = corrected(write(tmp_path / "a.tif", forest() + TILT), crowns=crowns)
    assert "of its swath" in messages[0]
    assert np.ptp((values - forest() - TILT)[:, :, 62:]) < 1e-3


def test_bad_input_names_what_is_missing_and_writes_nothing(tmp_path):
    line, out = write(tmp_path / "a.tif", forest()), tmp_path / "out"
    small = write(tmp_path / "b.tif", forest()[:, :40, :20])
    blank = write(tmp_path / "c.tif", np.nan * forest())
    bytes_ = write(tmp_path / "d.tif", forest(), "uint8")
    for images, options, message in [
        ([line, small], {}, r"b.tif shows \d crowns, and a curve needs at least 30"),
        (blank, {}, "only nodata"),
        (line, {"crowns": write_crowns(tmp_path / "few.gpkg", [1], 5)}, "5 crowns of"),
        (line, {"crowns": write_crowns(tmp_path / "far.gpkg", [1], east=900)}, "does not overlap"),
        (line, {"nadir": (0, 0)}, "misses"),
        ([line, small], {"nadir": (500_010, 0)}, "one flight line"),
        (line, {"degree": 4}, "--degree"),
        (line, {"form": "gian"}, "Did you mean 'gain'"),
        (line, {"mosaic": out / "A.tif"}, "name of a corrected line"),
        (line, {"mosaic": tmp_path / "mosaic.png"}, "End it in .tif"),
        (line, {"azimuth_deg": float("nan")}, "--azimuth"),
        ([line, bytes_], {}, "--no-normalize"),
    ]:
        with pytest.raises(InputError, match=message):
            correct_images(images, out=out, **options)
    assert not out.exists()


def test_nothing_is_overwritten(tmp_path):
    line = write(tmp_path / "a.tif", forest())
    with pytest.raises(InputError, match="replace the input"):
        correct_images(line, out=tmp_path, overwrite=True)
    corrected(line)
    with pytest.raises(InputError, match="--overwrite"):
        corrected(line)


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
def test_a_gradient_on_a_real_image_is_cut_by_nine_tenths(real_data, tmp_path):
    trial = Trial(real_data / "neon" / "YELL_rgb.tif", quadratic, 90, tmp_path)
    assert trial.cut_against_corrected() >= 0.9
    assert trial.cut_against_untouched(tell_azimuth=False) >= 0.9


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
def test_a_road_through_a_clearing_does_not_bend_the_curve(real_data, tmp_path):
    trial = Trial(real_data / "surveys" / "kootenay_rgb.tif", quadratic, 90, tmp_path)
    assert trial.cut_against_untouched(tell_azimuth=True) >= 0.7
