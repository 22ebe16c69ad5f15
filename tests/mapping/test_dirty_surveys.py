"""Dirty clouds and files that disagree, from files to results."""

from dataclasses import replace

import laspy
import numpy as np
import pyproj
import pytest

import canopy
from canopy.cli.app import main
from tests.lidar.clouds import (
    closed_canopy,
    fog,
    house,
    joined,
    picked,
    roofed,
    scattered,
    stand,
    wires,
)
from tests.mapping.surveys import assert_same_results, crowns_of

TREES = [(10, 50, 14, 4), (50, 50, 18, 5), (50, 8, 12, 4)]
FOREST = stand(lambda x, y: 100 + 0.3 * x, closed_canopy(), ground_code=2)


def write(path, cloud):
    header = laspy.LasHeader(point_format=6)
    header.scales, header.offsets = [0.01] * 3, [500_000, 4_000_000, 0]
    header.add_crs(pyproj.CRS(32611))
    las = laspy.LasData(header)
    las.x, las.y, las.z = cloud.x + 500_000, cloud.y + 4_000_000, cloud.z
    las.classification = cloud.classification
    las.return_number = las.number_of_returns = np.ones(len(cloud), np.uint8)
    path.parent.mkdir(exist_ok=True)
    las.write(path)
    return path


def halves(folder, cloud, overlap_m=0, change=lambda cloud: cloud):
    write(folder / "west.las", picked(cloud, cloud.x < 30 + overlap_m / 2))
    write(folder / "east.las", change(picked(cloud, cloud.x >= 30 - overlap_m / 2)))
    return folder


def lowered(cloud):
    return replace(cloud, z=cloud.z - 17)


def normalized(cloud):
    return replace(cloud, z=cloud.z - 100 - 0.3 * cloud.x)


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
def test_a_dirty_survey_gives_the_clean_trees_in_any_tiling_and_is_foreseen(tmp_path, capsys):
    town = roofed(stand(trees=TREES, ground_code=2), house)
    dirty = joined(town, fog(160), scattered(200, 125, 250), wires(124))
    source, out = write(tmp_path / "dirty.las", dirty), tmp_path / "whole"
    assert main(["crowns", str(source), "-o", str(out), "--method", "silva", "--write-points"]) == 0
    assert sorted(crowns_of(out)["height_m"]) == pytest.approx([12, 14, 18], abs=0.5)
    labelled = laspy.read(out / "points.laz")
    assert not labelled.tree_id[len(town) :].any()

    left_out = canopy.describe_inputs(source)["plan"]["left_out"]
    assert all(cause in left_out for cause in ("noise", "fog", "wires", "roofs"))
    assert left_out in capsys.readouterr().out

    files = halves(tmp_path / "files", dirty, overlap_m=6)
    tiled = canopy.map_trees(files, out=tmp_path / "tiled", method="silva", tile_size_m=32)
    assert_same_results(tiled.folder, out)


@pytest.mark.parametrize("ground_code", [1, 2])
@pytest.mark.parametrize("overlap_m", [0, 20, 60])
@pytest.mark.parametrize(("change", "cause"), [(lowered, "datums"), (normalized, "normalised")])
def test_files_that_disagree_are_refused(tmp_path, capsys, change, cause, overlap_m, ground_code):
    cloud = replace(FOREST, classification=np.minimum(FOREST.classification, ground_code))
    files = halves(tmp_path / "files", cloud, overlap_m, change)
    assert main(["crowns", str(files), "-o", str(tmp_path / "out")]) == 2
    said = capsys.readouterr().err
    assert all(word in said for word in ("west.las", "east.las", cause))


def errors_foreseen(files):
    findings = canopy.describe_inputs(files)["findings"]
    return [finding["message"] for finding in findings if finding["grade"] == "error"]


def test_files_that_hold_different_classes_or_meet_on_a_steep_slope_agree(tmp_path):
    for code in 1, 2:
        write(tmp_path / "classes" / f"{code}.las", picked(FOREST, FOREST.classification == code))
    assert not errors_foreseen(tmp_path / "classes")
    assert not errors_foreseen(halves(tmp_path / "steep", stand(lambda x, y: 100 + 1.5 * x)))


def test_info_finds_the_one_shifted_tile_of_a_survey(tmp_path):
    tile = stand(side_m=70, density=1, ground_code=2)
    for n in range(9):
        write(tmp_path / f"{n}.las", replace(tile, x=tile.x + 70 * n, z=tile.z - 17 * (n == 2)))
    (error,) = errors_foreseen(tmp_path)
    assert "2.las" in error
    assert "17.0 m" in error


@pytest.mark.parametrize(("later", "is_doubted"), [(TREES, False), (TREES[1:], True)])
def test_two_dates_are_told_from_two_flights_of_one(tmp_path, later, is_doubted):
    write(tmp_path / "a.las", stand(trees=[*TREES, (30, 30, 20, 9)], ground_code=2))
    write(tmp_path / "b.las", stand(trees=[*later, (30, 30, 20, 9)], ground_code=2, seed=1))
    assert ("two dates" in str(canopy.describe_inputs(tmp_path)["findings"])) == is_doubted


def test_a_thin_top_that_one_flight_missed_is_not_two_dates(tmp_path):
    trees = [(30, 30, 20, 9)]
    write(tmp_path / "a.las", stand(trees=[*trees, (12, 12, 15, 0.8)], ground_code=2))
    write(tmp_path / "b.las", stand(trees=trees, ground_code=2, seed=1))
    assert "two dates" not in str(canopy.describe_inputs(tmp_path)["findings"])


@pytest.mark.parametrize("share", [0.04, 0.2])
def test_sparse_strips_of_one_flight_are_not_two_dates(savanna_cloud, tmp_path, share):
    draws = np.random.default_rng(0).random(len(savanna_cloud))
    savanna_cloud[draws < share].write(tmp_path / "a.las")
    savanna_cloud[draws > 1 - share].write(tmp_path / "b.las")
    assert "two dates" not in str(canopy.describe_inputs(tmp_path)["findings"])
