import numpy as np
import pytest

from canopy.core.grid import Bounds, Grid
from canopy.inventory.return_store import ReturnStore, file_returns, pack, snapped
from canopy.inventory.tree_metrics import (
    NAMED,
    TreeReturns,
    return_metrics,
    spread_areas_m2,
    stem_metrics,
)
from canopy.survey.store import Store


def test_returns_come_back_by_column_and_only_once(tmp_path):
    random = np.random.default_rng(0)
    x, y, height_m = random.uniform([-70, 4e6 - 70, 0], [70, 4e6 + 70, 120], (9000, 3)).T
    fields = x, y, height_m, random.random(9000) < 0.5, random.integers(0, 65536, 9000)
    stores = [Store(tmp_path / name) for name in "ab"]
    for store, part in zip(stores, (slice(6000), slice(4000, None)), strict=True):
        with store.writing() as writer:
            file_returns(pack(*(values[part] for values in fields)), writer)
    bounds = Bounds(-30, 4e6 - 66, 65, 4e6 + 10)
    found, grid = ReturnStore.of(stores).read(bounds), Grid.covering(bounds, 1.0)

    rows, cols = grid.cells_at(x, y)
    order = np.lexsort((-height_m, cols, rows))
    order = order[grid.holds(rows, cols)[order]]
    runs = np.concatenate(list(map(np.arange, found.first.flat, found.stop.flat)))
    assert len(runs) == len(found.height_m) > 3000
    wanted = *snapped(x, y, height_m), *fields[3:]
    back = *found.xy(), found.height_m, found.is_last, found.intensity
    for values, expected in zip(back, wanted, strict=True):
        np.testing.assert_array_equal(values[runs], expected[order])
    np.testing.assert_allclose(wanted[:3], fields[:3], rtol=0, atol=0.002)


def test_a_cylinder_of_foliage_over_a_bare_stem():
    random = np.random.default_rng(1)
    angle, out_m = random.uniform(0, 2 * np.pi, 4000), 3 * np.sqrt(random.random(4000))
    x, y, height_m = out_m * np.cos(angle), out_m * np.sin(angle), random.uniform(12, 20, 4000)
    height_m[:60] = random.uniform(2, 12, 60)
    order = np.lexsort((-height_m, np.floor(x), np.floor(y)))
    intensity = random.integers(1, 200, 4000)
    returns = TreeReturns(np.ones(4000, int), x[order], y[order], height_m[order], intensity)

    areas_m2 = spread_areas_m2(returns, np.zeros(2), np.zeros(2))
    assert areas_m2[1] == pytest.approx(np.pi * 9, rel=0.05)
    found = return_metrics(returns, areas_m2)
    assert found.pop("point_count").tolist() == [0, 4000]
    assert all(np.isnan(values[0]) for values in found.values())
    assert found["crown_base_m"][1] == pytest.approx(12, abs=0.3)
    assert found["crown_volume_m3"][1] == pytest.approx(np.pi * 9 * 8, rel=0.06)
    assert found["mean_intensity"][1] == pytest.approx(intensity.mean())
    for percent in (25, 50, 75, 95):
        assert found[f"height_p{percent}_m"][1] == pytest.approx(np.percentile(height_m, percent))


def test_the_equations_are_those_published():
    def worked(quantity, name):
        a, b, c, d = NAMED[quantity][name]
        return a * 20**b * 6**c * 30**d

    assert worked("dbh", "jucker") == pytest.approx(26.83, abs=0.01)
    assert worked("biomass", "chave") == pytest.approx(486.8, abs=0.1)
    assert worked("biomass", "jucker-broadleaf") == pytest.approx(250.3, abs=0.1)
    assert worked("biomass", "jucker-conifer") == pytest.approx(586.4, abs=0.1)
    stem = stem_metrics(np.array(20.0), np.array(6.0))
    assert stem["biomass_kg"] == pytest.approx(0.0673 * (0.5 * stem["dbh_cm"] ** 2 * 20) ** 0.976)
