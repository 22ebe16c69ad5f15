"""Limbs of open-grown crowns are not trees."""

import numpy as np
import pytest

import canopy
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.inventory import understorey
from canopy.inventory.ownership import KnownTrees
from canopy.inventory.return_store import ReturnColumns, pack
from canopy.inventory.understorey import are_limbs, candidate_tops, top_features

SQUARE = Bounds(0, 0, 60, 60)


def limb_heights_m(chm, radius_m=4):
    """Of an 8 m top and a 5 m top, each 3 m from the top of a 10 m tree."""
    x, y, height_m = np.array([[27.2, 30.2, 8], [30.2, 30.2, 10], [33.2, 30.2, 5]]).T
    grid = Grid.covering(SQUARE, 1.0)
    squares = pack(x, y, height_m, height_m < 0, np.zeros(3))
    returns = ReturnColumns.of({square: np.sort(keys) for square, keys in squares}, grid)
    tops = candidate_tops(returns, 2)
    tops = tops[returns.height_m[tops] < 10]
    assert len(tops) == 2
    features = top_features(
        tops, returns, KnownTrees.of(np.array([[30.2, 30.2, 10, radius_m, 1]]), grid)
    )
    return returns.height_m[tops][are_limbs(*returns.xy(tops), features, chm)].tolist()


@pytest.mark.parametrize("cell_m", [0.25, 1.0])
@pytest.mark.parametrize(
    ("forest_m", "beyond", "limbs_m"),
    [(5, 0, [8]), (15, 0, [8]), (18, 0, []), (30, 0, []), (5, np.nan, []), (5, 3, [])],
    ids=["lone", "grove", "mostly closed", "closed", "edge of the data", "thicket"],
)
def test_a_high_top_is_a_limb_only_in_the_open(cell_m, forest_m, beyond, limbs_m):
    grid = Grid.covering(SQUARE, cell_m)
    x, y = grid.centres(*np.indices(grid.shape))
    is_forest = np.maximum(abs(x - 27), abs(y - 30)) < forest_m
    chm = Raster(np.where(is_forest, 10, beyond).astype(np.float32), grid)
    assert limb_heights_m(chm) == limbs_m


def test_a_top_clear_of_every_crown_is_no_limb():
    grid = Grid.covering(SQUARE, 1.0)
    grass = Raster(np.zeros(grid.shape, np.float32), grid)
    assert limb_heights_m(grass, radius_m=2.5) == [8]
    assert limb_heights_m(grass, radius_m=1.5) == []


def test_the_savanna_gains_no_limbs(sample_data, tmp_path):
    points = sample_data / "savanna.laz"
    result = canopy.map_trees(points, out=tmp_path, understorey=True, workers=1)
    assert len(result.understorey) <= 8
    assert canopy.evaluate(result, sample_data / "savanna_trees.csv")["f1"] > 0.95


def test_tiles_judge_openness_as_the_whole_does(sample_data, tmp_path, monkeypatch):
    """With next to no halo for rivals, only the rule's own margin can make them agree."""
    monkeypatch.setattr(understorey, "_LEAST_OPEN_SHARE", 0.6)
    monkeypatch.setattr(understorey, "RIVAL_REACH_M", 1.0)
    monkeypatch.setattr(understorey, "suppress_non_maxima", lambda tops: tops[:, 3] > 0)
    flags = {"points": sample_data / "savanna.laz", "understorey": True, "workers": 1}
    whole = canopy.map_trees(**flags, out=tmp_path / "whole").understorey
    tiled = canopy.map_trees(**flags, out=tmp_path / "tiled", tile_size_m=40).understorey
    assert len(whole) > 10
    assert tiled.sort_values("tree_id", ignore_index=True).to_wkb().equals(whole.to_wkb())
