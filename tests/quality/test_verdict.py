import numpy as np
import pandas as pd
import pytest
import rasterio
from scipy.stats import spearmanr

import canopy
from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.quality import verdict
from canopy.quality.signs import Signs, Squares, measure_signs
from canopy.results.folder import describe_quality, read_run
from scripts.accuracy.verdict import SCORES, fitted_weights, held_out_levels

SOUND = Signs(
    land_m2=400,
    land_with_heights_m2=400,
    canopy_m2=300,
    uncovered_canopy_m2=30,
    canopy_with_heights_m2=300,
    height_samples=1100,
    saturated_m2=0,
    trees=12,
    scored_trees=12,
    scores=12 * 0.7,
    score_offsets=0,
    log_diameters_m=12 * np.log(5),
)
IMAGED = SOUND._replace(land_with_heights_m2=0, canopy_with_heights_m2=0, height_samples=0)
BARE = Signs(400, 400, *[0] * 10)


def judged(*row, has_faulty_input=False):
    squares = Squares(np.array([[-3, col] for col in range(len(row))]), np.array(row, float))
    return verdict.judge(squares, 1, has_faulty_input)


@pytest.mark.parametrize(
    ("signs", "expected", "words"),
    [
        (SOUND, "good", "no sign speaks against it"),
        (IMAGED, "good", "no sign speaks against it"),
        (BARE, "good", "no canopy"),
        (BARE._replace(land_with_heights_m2=0), "doubtful", "no tree was found"),
        (SOUND._replace(height_samples=48), "doubtful", "every 2.5 m. Denser lidar"),
        (SOUND._replace(height_samples=300), "fair", "every 1.0 m"),
        (SOUND._replace(log_diameters_m=12 * np.log(2.5)), "fair", "crowns are small"),
        (SOUND._replace(uncovered_canopy_m2=241), "doubtful", "80% of the canopy lies in no crown"),
        (SOUND._replace(scored_trees=0, scores=0), "fair", "no scores"),
        (SOUND._replace(scored_trees=0, scores=0, log_diameters_m=8), "doubtful", "or score the"),
        (IMAGED._replace(scores=12 * 0.4), "doubtful", "mean score is 0.40"),
        (IMAGED._replace(saturated_m2=240), "fair", "60% of the image is pure white"),
        (IMAGED._replace(saturated_m2=320), "doubtful", "80% of the image is pure white"),
        (IMAGED._replace(scores=12 * 0.62), "good", "no sign speaks against it"),
        (IMAGED._replace(scores=12 * 0.62, score_offsets=12 * 1.2), "fair", "unlike those"),
    ],
)
def test_each_sign_gives_its_verdict_and_reason(signs, expected, words):
    record = judged(signs).record
    assert record["verdict"] == expected
    assert words in describe_quality(record)


def test_a_faulty_input_makes_a_sound_map_doubtful():
    quality = judged(SOUND, has_faulty_input=True)
    assert (quality.record["verdict"], quality.levels.tolist()) == ("doubtful", [verdict.DOUBTFUL])


def test_a_bad_part_is_shown_and_named():
    sparse, sparsest = SOUND._replace(height_samples=48), SOUND._replace(height_samples=20)
    quality = judged(*[SOUND] * 8, *[sparse] * 4, sparsest, BARE)
    assert quality.places[:, 1].tolist() == list(range(13))
    assert quality.levels[[0, 6, 9, 12]].tolist() == [0, 0, 2, 2]
    assert quality.record["verdict"] == "fair"
    assert quality.record["areas_to_check"][:2] == [[240, 40, 260, 60], [180, 40, 200, 60]]


def test_a_strip_on_the_edge_is_the_last_area_to_check():
    strip = Signs(*np.multiply(SOUND._replace(scores=0), 0.2))
    areas = judged(*[SOUND] * 3, strip).record["areas_to_check"]
    assert areas[0] == [40, 40, 60, 60]


def test_signs_are_summed_by_square_whatever_the_tiles():
    grid = Grid(1, -10, 10, 20, 30)
    heights, labels = np.zeros(grid.shape, np.float32), np.zeros(grid.shape, np.int32)
    heights[2:6, 2:14], labels[2:6, 4:12] = 9, 1
    crowns = Crowns(Raster(labels, grid), Treetops(np.array([3]), np.array([11])))
    scene = Scene(Raster(heights, grid))

    def signs(tiles):
        return Squares.joined(
            measure_signs(scene, canopy.Dalponte(), crowns, tile, np.ones(tile.shape, bool))
            for tile in tiles
        )

    whole, tiled = signs([grid]), signs(grid.windows(7, 9))
    assert whole.places.tolist() == [[-1, 0], [-1, 1], [0, 0], [0, 1]]
    sums = Signs(*whole.sums.T.tolist())
    assert sums.land_m2 == [100, 200, 100, 200]
    assert sums.canopy_m2 == [32, 16, 0, 0]
    assert sums.uncovered_canopy_m2 == [8, 8, 0, 0]
    assert sums.trees == [0, 1, 0, 0]
    np.testing.assert_array_equal(tiled.sums, whole.sums)


def test_a_run_records_its_verdict_and_thinning_lowers_it(savanna_map, savanna_cloud, tmp_path):
    assert read_run(savanna_map)["quality"]["verdict"] == "good"
    kept = np.random.default_rng(0).random(len(savanna_cloud)) < 0.02
    savanna_cloud[kept].write(tmp_path / "thin.las")
    thin = canopy.map_trees(tmp_path / "thin.las", out=tmp_path / "thin")
    assert thin.run["quality"]["verdict"] == "doubtful"
    with (
        rasterio.open(savanna_map / "quality.tif") as a,
        rasterio.open(thin.folder / "quality.tif") as b,
    ):
        assert (a.res, np.ma.median(a.read(masked=True))) == ((20, 20), 1)
        assert np.ma.median(b.read(masked=True)) == 3


def test_the_weights_are_the_fitted_ones_and_hold_on_sites_left_out():
    scores = pd.read_csv(SCORES)
    assert fitted_weights(scores) == verdict.WEIGHTS
    levels, f1 = held_out_levels(scores), scores["f1"]
    assert spearmanr(-levels, f1).statistic >= 0.6
    assert np.mean(levels[f1 < 0.35] == verdict.DOUBTFUL) >= 0.8
    assert np.mean(levels[f1 > 0.6] == verdict.DOUBTFUL) <= 0.1
