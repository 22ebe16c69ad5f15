"""Scattered noise and fog go, and real trees that look like them stay."""

import numpy as np
import pytest

from canopy.core.errors import CanopyWarning
from tests.lidar.clouds import (
    UNFILTERED,
    closed_canopy,
    fog,
    joined,
    modelled,
    points,
    scattered,
    stand,
    value_at,
)

FOREST = stand(trees=closed_canopy())


def assert_cleaned(dirt, clean=FOREST, share=0.0):
    with pytest.warns(CanopyWarning, match="noise or fog"):
        models = modelled(joined(clean, dirt))
    expected = modelled(clean)
    chm, dem = (raster.on(expected.chm.grid).values for raster in (models.chm, models.dem))
    assert np.nanmax(chm) < np.nanmax(expected.chm.values) + 5
    assert np.mean(np.abs(chm - expected.chm.values) > 1) <= share
    assert np.nanmax(np.abs(dem - expected.dem.values)) < 1


@pytest.mark.parametrize("percent", [0.1, 1, 3])
@pytest.mark.parametrize("span_m", [(50, 250), (-200, 700)])
def test_scattered_noise_is_left_out(percent, span_m):
    assert_cleaned(scattered(int(len(FOREST) * percent / 100), *span_m), share=0.01)


@pytest.mark.parametrize(
    "sheet",
    [fog(145), fog(145, density=0.3), fog(140, 1, 8), fog(220, 8), fog(150, west=0, east=60)],
)
def test_the_canopy_under_fog_comes_back(sheet):
    assert_cleaned(sheet, share=0.001)


def test_noise_can_be_kept():
    assert np.nanmax(modelled(joined(FOREST, fog(145)), keep_noise=True).chm.values) > 45


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
@pytest.mark.parametrize(
    ("density", "radius_m", "noise"), [(2, 3, 0), (10, 3, 0), (2, 10, 200), (10, 3, 200)]
)
@pytest.mark.parametrize("others", [[], closed_canopy()], ids=["in the open", "in a forest"])
def test_a_lone_tree_of_90_m_survives(density, radius_m, others, noise):
    cloud = stand(trees=[*others, (30, 30, 90, radius_m)], density=density)
    expected = modelled(cloud, **UNFILTERED).chm
    chm = modelled(joined(cloud, scattered(noise, 50, 250))).chm.on(expected.grid)
    assert np.nanmax(chm.values) == pytest.approx(90, abs=4)
    assert np.sum(chm.values > 45) >= 0.9 * np.sum(expected.values > 45)


def plantation(height_m, spacing_m, density, shrubs_m):
    """Short, even crowns on bare stems, which float over empty air as fog does."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 60, (2, 3600 * density))
    stems = np.rint(np.divide([x, y], spacing_m)).astype(int)
    tops = rng.normal(height_m, 1, (60, 60))[*stems]
    crowns = tops - 1.5 * np.hypot(*([x, y] - stems * spacing_m)) - rng.exponential(1, len(x))
    under = rng.uniform(0, shrubs_m, len(x)) * rng.integers(0, 2, len(x))
    return points(x, y, 100 + np.where(rng.random(len(x)) < 0.35, under, crowns))


@pytest.mark.parametrize("density", [2, 10])
@pytest.mark.parametrize("spacing_m", [3, 5])
@pytest.mark.parametrize(("height_m", "shrubs_m"), [(18, 0), (26, 8), (40, 2)])
def test_a_plantation_on_bare_stems_is_no_fog(height_m, spacing_m, density, shrubs_m):
    chm = modelled(plantation(height_m, spacing_m, density, shrubs_m)).chm
    assert np.mean(chm.values > height_m - 8) > 0.85


@pytest.mark.parametrize(("spacing_m", "shrubs_m"), [(3, 0), (4, 0), (4, 7)])
def test_rows_of_equal_crowns_are_no_fog(spacing_m, shrubs_m):
    """One crown repeats exactly, so tops that lie a spacing apart are alike."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 48, (2, 40_000))
    from_stem_m = np.hypot(*(np.array([x, y]) % spacing_m - spacing_m * 0.3))
    crowns = 26 - 2.5 * from_stem_m - rng.exponential(1, len(x))
    under = rng.uniform(0, shrubs_m, len(x)) * rng.integers(0, 2, len(x))
    z = np.where(rng.random(len(x)) < 0.5, under, crowns)
    is_stem = from_stem_m < 0.2
    chm = modelled(points(x, y, 100 + np.where(is_stem, rng.uniform(0, 22, len(x)), z))).chm
    assert np.mean(chm.values > 15) > 0.9


def test_a_snag_in_a_clean_survey_stays():
    snag = points(30.2, 30.2, np.arange(102, 115, 1.5))
    assert value_at(modelled(joined(stand(), snag)).chm, 30.2, 30.2) == pytest.approx(14, abs=0.2)


def test_a_small_lone_tree_under_fog_stays():
    assert_cleaned(fog(160), stand(trees=[(30, 30, 18, 2)]))
