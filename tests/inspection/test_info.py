import json

import numpy as np
import pytest
import rasterio

from canopy import InputError, describe_inputs, map_trees
from canopy.cli import main
from canopy.coordinates import US_FOOT_M
from tests.io.points.point_files import CORNER, UTM, las_of, patched, saved, stand

WEST, SOUTH, _ = CORNER


def lattice(side_m=40, step_m=0.5, east_m=0):
    """Level ground with one point in the middle of each square."""
    x, y = np.meshgrid(*[np.arange(step_m / 2, side_m, step_m)] * 2)
    return np.column_stack([x.ravel() + east_m, y.ravel(), np.zeros(x.size)]) + CORNER


def raster(path, bands=3, dtype="uint8", west=WEST, crs=UTM):
    """40 m square, with values from 1 to 20."""
    values = np.random.default_rng(0).integers(1, 21, (bands, 80, 80)).astype(dtype)
    transform = rasterio.Affine(0.5, 0, west, 0, -0.5, SOUTH + 40)
    with rasterio.open(path, "w", None, 80, 80, bands, crs, transform, dtype) as dataset:
        dataset.write(values)
    return path


def found(described, grade):
    return [each for each in described["findings"] if each["grade"] == grade]


def said(described, grade):
    return " ".join(each["message"] for each in found(described, grade))


def test_points_are_counted_and_measured(tmp_path):
    las = las_of(lattice())
    las.classification[:1600], las.classification[1600:1610], las.withheld[:3] = 2, 7, 1
    las.number_of_returns[:3200], las.return_number[:1600] = 2, 2
    described = describe_inputs(saved(las, tmp_path / "a.laz"))
    points = described["survey"]["points"]
    assert points["extent"] == [WEST + 0.25, SOUTH + 0.25, WEST + 39.75, SOUTH + 39.75]
    assert (points["epsg"], points["unit"], points["z_range_m"]) == (32610, "metres", [100, 100])
    assert points["points_per_m2"] == pytest.approx(4, rel=0.03)
    assert points["pulses_per_m2"] == pytest.approx(3, rel=0.03)
    assert points["returns"] == {"1": 4800, "2": 1600}
    assert points["classes"] == {"0": 4790, "2": 1600, "7": 10}
    assert "noise (10) or withheld (3)" in said(described, "note")
    assert described["files"][0]["format"] == "LAZ 1.4, point format 6"


def test_feet_give_the_extent_in_feet_and_the_density_in_metres(tmp_path):
    las = las_of(lattice() / US_FOOT_M, crs="EPSG:2227")
    described = describe_inputs(saved(las, tmp_path / "a.laz"))
    points = described["survey"]["points"]
    assert (points["unit"], points["z_unit"]) == ("US survey feet",) * 2
    assert points["extent"][0] == pytest.approx((WEST + 0.25) / US_FOOT_M, abs=0.01)
    assert points["points_per_m2"] == pytest.approx(4, rel=0.03)
    assert "--z-unit" in said(described, "warning")


def test_density_follows_the_data_and_not_its_bounding_box(tmp_path):
    xyz = np.vstack([lattice(), lattice(east_m=3000), [WEST - 90_000, SOUTH - 90_000, 0]])
    described = describe_inputs(saved(las_of(xyz), tmp_path / "a.laz"))
    points = described["survey"]["points"]
    assert points["points_per_m2"] == pytest.approx(4, rel=0.03)
    assert points["extent"] == pytest.approx([WEST, SOUTH, WEST + 3040, SOUTH + 40], abs=0.3)
    assert "stray points near (410000, 4010000)" in said(described, "warning")


def test_a_sparse_cloud_is_measured_and_warned_of(tmp_path):
    described = describe_inputs(saved(las_of(lattice(300, 6)), tmp_path / "a.laz"))
    assert described["survey"]["points"]["points_per_m2"] == pytest.approx(1 / 36, rel=0.05)
    assert "The survey is sparse" in said(described, "warning")


def test_a_survey_gives_its_overlap_and_every_bad_file(tmp_path):
    saved(las_of(lattice()), tmp_path / "a.laz")
    saved(las_of(lattice(east_m=30)), tmp_path / "b.laz")
    data = (tmp_path / "a.laz").read_bytes()
    (tmp_path / "cut.laz").write_bytes(data[:-100])
    for name in "page 1.laz", "page 2.laz":
        (tmp_path / name).write_text("<html>")
    described = describe_inputs(tmp_path)
    assert described["survey"]["points"]["file_count"] == 2
    assert described["survey"]["points"]["overlap_m2"] == pytest.approx(9.5 * 39.5, abs=0.1)
    assert "no tree twice" in said(described, "note")
    assert [each["files"] for each in found(described, "error")] == [
        [str(tmp_path / "cut.laz")],
        [str(tmp_path / "page 1.laz"), str(tmp_path / "page 2.laz")],
    ]
    assert described["plan"] is None


def test_quick_believes_the_header(tmp_path):
    stated = [[WEST + 80, WEST], [SOUTH + 80, SOUTH], [100, 100]]
    path = patched(saved(las_of(lattice()), tmp_path / "a.las"), max_and_min=stated)
    described = describe_inputs(path, quick=True)
    assert described["survey"]["points"]["points_per_m2"] == 1
    assert described["plan"]["ground"] is None


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
@pytest.mark.parametrize(("every", "options"), [(1, {"ground": "filter"}), (12, {})])
def test_the_plan_is_what_the_run_then_does(tmp_path, every, options):
    las = las_of(stand()[::every])
    las.classification[las.z < np.quantile(las.z, 0.2)] = 2
    path = saved(las, tmp_path / "a.laz")
    plan = describe_inputs(path, **options)["plan"]
    chosen = map_trees(path, out=tmp_path / "out", **options).run["chosen"]
    assert plan["method"] == chosen["method"]["name"]
    assert plan["ground"] == chosen["lidar"]["ground"]
    assert plan["resolution_m"] == chosen["resolution_m"]


def test_rasters_are_sorted_by_kind_unless_the_user_says(tmp_path):
    heights = raster(tmp_path / "heights.tif", 1, "float32")
    raster(tmp_path / "picture.tif")
    described = describe_inputs(tmp_path, bands="nir,red,green")
    assert described["survey"]["chm"]["sampled_z_range_m"] == [1, 20]
    assert [b["name"] for b in described["survey"]["image"]["bands"]] == ["nir", "red", "green"]
    assert (described["plan"]["method"], described["plan"]["resolution_m"]) == ("fused", 0.5)
    assert "taken as a CHM" in said(described, "note")
    assert list(describe_inputs(image=heights)["survey"]) == ["image"]


@pytest.mark.parametrize(
    ("east_m", "grade", "words"), [(10, "note", "cover 75%"), (900, "error", "do not overlap")]
)
def test_an_image_that_misses_the_heights(tmp_path, east_m, grade, words):
    raster(tmp_path / "heights.tif", 1, "float32")
    raster(tmp_path / "picture.tif", west=WEST + east_m)
    assert words in said(describe_inputs(tmp_path), grade)


def test_images_that_make_no_mosaic_are_still_listed(tmp_path):
    described = describe_inputs([raster(tmp_path / "a.tif"), raster(tmp_path / "b.tif", 5)])
    assert [file["band_count"] for file in described["files"]] == [3, 5]
    assert "--bands" in said(described, "error")


def test_bad_usage_is_an_exception_and_no_finding(tmp_path):
    with pytest.raises(InputError, match=r"gone\.laz does not exist"):
        describe_inputs(tmp_path / "gone.laz")
    with pytest.raises(InputError, match="not a known CRS"):
        describe_inputs(raster(tmp_path / "a.tif"), crs="EPSG:1")


@pytest.mark.parametrize("points", [np.zeros((0, 3)), lattice()[:1], lattice()], ids=len)
@pytest.mark.parametrize("flags", [[], ["--quick"]])
def test_the_command_prints_words_or_json(tmp_path, capsys, points, flags):
    path = saved(las_of(points), tmp_path / "a.laz")
    assert main(["info", str(path), "-q", *flags]) == 0
    words = capsys.readouterr().out
    assert "EPSG:32610" in words
    assert "by the method 'adaptive'" in words
    assert main(["info", str(path), "-q", "--json", *flags]) == 0
    assert json.loads(capsys.readouterr().out) == describe_inputs(path, quick=bool(flags))


@pytest.mark.parametrize("name", ["bad.laz", "bad.tif"])
def test_an_error_exits_with_2_after_the_report(tmp_path, capsys, name):
    (tmp_path / name).write_text("<html>")
    assert main(["info", str(tmp_path), "--json"]) == 2
    out, err = capsys.readouterr()
    assert err == f"Error: {json.loads(out)['findings'][0]['message']}\n"
    assert name in err


def test_every_real_format_is_described(real_data):
    described = describe_inputs(real_data / "formats")
    assert not found(described, "error")
    assert len(described["files"]) == len(list((real_data / "formats").iterdir()))
