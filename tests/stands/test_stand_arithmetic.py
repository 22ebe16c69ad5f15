import numpy as np
import pytest
import shapely
from pandas import DataFrame
from scipy import ndimage

from canopy.core.errors import CanopyWarning, InputError
from canopy.core.grid import Grid
from canopy.inventory.tree_metrics import NAMED, LogError
from canopy.stands.allometry import Equation, checked_coefficients, with_allometry
from canopy.stands.mapped_land import find_cover
from canopy.stands.stand_polygons import Cells, regroup
from canopy.stands.stand_summary import INTERVAL_NOTE, summarise, trees_in

ROWS, COLS = np.indices((30, 30))
DISC = np.hypot(ROWS - 14, COLS - 12) < 8


def regrouped(stems=5.0, closure=0.7, height_m=20.0, fir=0.5, least_m2=5000, order=None):
    """The stands of 9 ha of randomly placed trees, whose means may vary from cell to cell."""
    random = np.random.default_rng(1)
    stems, closure, height_m, fir = (
        np.broadcast_to(mean, ROWS.shape).ravel() for mean in (stems, closure, height_m, fir)
    )
    homes = np.repeat(np.arange(900), random.poisson(stems))
    heights_m = random.normal(height_m[homes], 3)
    species = (random.random(len(homes)) < fir[homes]).astype(int)
    crown_m2 = 100 * random.normal(closure, 0.12).clip(0, 1)
    order = np.arange(900) if order is None else order
    cells = Cells(ROWS.ravel()[order], COLS.ravel()[order] - 7, np.full(900, 100), crown_m2[order])
    back = np.argsort(order)
    return regroup(cells, back[homes], heights_m, species, least_m2)[back].reshape(ROWS.shape)


def test_a_uniform_forest_is_one_stand():
    assert not regrouped().any()


@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [("stems", 15, 4), ("closure", 0.3, 0.7), ("height_m", 10, 20), ("fir", 0.9, 0.1)],
)
def test_each_property_alone_sets_a_stand_apart(name, inside, outside):
    stands = regrouped(**{name: np.where(DISC, inside, outside)})
    assert stands.max() == 1
    assert (stands == DISC).mean() > 0.96


def test_a_patch_under_the_least_area_is_absorbed():
    assert not regrouped(height_m=np.where(DISC, 10, 20), least_m2=25_000).any()


def test_by_default_a_small_patch_stays_only_if_it_stands_out():
    patch = np.hypot(ROWS - 14, COLS - 12) < 3.2
    assert not regrouped(height_m=np.where(patch, 14, 20), least_m2=None).any()
    closure = np.where(patch, 0.7, 0.2)
    assert (regrouped(closure=closure, least_m2=None) == patch).mean() > 0.99
    assert not regrouped(closure=closure, least_m2=5000).any()


def test_stands_are_connected_and_ignore_the_order_of_cells():
    heights_m = np.where(COLS // 10 == 1, 8, 25)
    stands = regrouped(height_m=heights_m)
    assert [ndimage.label(stands == stand)[1] for stand in np.unique(stands)] == [1, 1, 1]
    shuffled = regrouped(height_m=heights_m, order=np.random.default_rng(0).permutation(900))
    np.testing.assert_array_equal(shuffled, stands)


def test_gaps_are_the_opening_of_surveyed_open_ground_by_a_disc():
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(80, 80)), 4)
    crowned, surveyed = (field > 0).astype(np.float32), np.indices(field.shape)[0] > 20
    gaps = find_cover(Grid(0.5, 0, 0, 80, 80), surveyed, crowned, 4.0).gaps
    disc = np.hypot(*np.ogrid[-4:5, -4:5]) <= 4
    expected = ndimage.binary_opening(surveyed & (field <= 0), disc)
    assert expected.any()
    np.testing.assert_array_equal(gaps[8:-8, 8:-8], expected[8:-8, 8:-8])


def test_a_top_on_a_border_counts_once_and_in_every_overlapping_polygon():
    polygons = shapely.box([0, 10, 5], 0, [10, 20, 15], 10)
    pairs = trees_in(polygons, np.array([10.0, 2, 50]), np.array([5.0, 5, 5]))
    assert sorted(zip(*pairs, strict=True)) == [(0, 1), (1, 0), (2, 0)]


def test_the_stand_table_by_hand():
    members = DataFrame(
        {
            "height_m": [10.0, 30, 20, 12],
            "crown_diameter_m": [2.0, 6, 4, 4],
            "dbh_cm": [20.0, 40, 20, 20],
            "biomass_kg": [100.0, 700, 200, np.nan],
            "species": ["red fir", "red fir", "Red fir", None],
        },
        index=[0, 0, 0, 0],
    )
    areas_m2 = np.array([[200, 50, 20], [100, 0, 100], [0, 0, 0]])
    errors = dict.fromkeys(["basal_area", "biomass"], LogError(0.4, 0.1))
    table = summarise(shapely.box(0, 0, [40, 10, 10], 10), areas_m2, members, errors)
    expected = {"area_ha": 0.04, "surveyed_ha": 0.02, "trees": 4, "stems_per_ha": 200}
    expected |= {"closure_pct": 25, "gaps_pct": 10, "mean_crown_diameter_m": 4}
    expected |= {"mean_height_m": 18, "top_height_m": 25, "max_height_m": 30, "mean_dbh_cm": 25}
    expected |= {"basal_area_m2_per_ha": np.pi * 0.07 / 0.02, "biomass_t": 1}
    expected |= {"biomass_t_per_ha": 50, "leading_species": "red fir"}
    expected |= {"interval_note": INTERVAL_NOTE}
    expected |= {"pct_Red_fir": 100 / 3, "pct_red_fir_": 200 / 3}
    basal_factor = np.exp(1.96 * np.sqrt(0.1**2 + 0.4**2 * 19 / 49))
    mass_factor = np.exp(1.96 * np.sqrt(0.1**2 + 0.4**2 * 0.54))
    factors = {"basal_area_m2_per_ha": basal_factor}
    for name, factor in (
        factors | dict.fromkeys(["biomass_t", "biomass_t_per_ha"], mass_factor)
    ).items():
        expected |= {
            f"{name}_low": expected[name] / factor,
            f"{name}_high": expected[name] * factor,
        }
    by_size = table.filter(like="_area_pct_").columns  # test_composition.py checks these
    assert table.drop(columns=by_size).iloc[0].to_dict() == pytest.approx(expected)
    assert table.loc[1, ["stems_per_ha", "biomass_t"]].tolist() == [0, 0]
    assert table.loc[2, ["stems_per_ha", "closure_pct", "biomass_t"]].isna().all()


TREES = DataFrame({"height_m": [16.0, 25], "crown_diameter_m": [3.0, 5], "species": ["Fir", None]})


def test_a_species_equation_beats_the_general_one():
    dbh = Equation((2, 0.5, 1, 0), {"fir": (1, 1, 0, 0)})
    trees = with_allometry(TREES, {"dbh": dbh, "biomass": Equation((0.1, 1, 0, 2))})
    assert trees["dbh_cm"].tolist() == [16, 50]
    assert trees["biomass_kg"].tolist() == pytest.approx([409.6, 6250])


def test_neon_diameters_warn_of_open_grown_trees(recwarn):
    equations = {"dbh": Equation(NAMED["dbh"]["neon"]), "biomass": Equation()}
    with_allometry(TREES, equations)
    assert not recwarn
    with pytest.warns(CanopyWarning, match="1 trees, with .* unlike those"):
        with_allometry(TREES.assign(height_m=[19.0, 25], crown_diameter_m=[17.0, 5]), equations)


def test_an_equation_needs_only_what_it_uses():
    flat, none = TREES.assign(height_m=np.nan), Equation()
    by_crown = with_allometry(flat, {"dbh": Equation((4, 0, 1, 0)), "biomass": none})
    assert by_crown["dbh_cm"].tolist() == [12, 20]
    with pytest.raises(InputError, match="uses height_m"):
        with_allometry(flat, {"dbh": Equation((4, 1, 1, 0)), "biomass": none})
    with pytest.raises(InputError, match="Give --dbh too"):
        with_allometry(TREES, {"dbh": none, "biomass": Equation((4, 0, 0, 2))})
    with pytest.warns(CanopyWarning, match="1 of 2 trees have no dbh_cm"):
        with_allometry(TREES, {"dbh": Equation(None, {"fir": (1, 1, 0, 0)}), "biomass": none})


@pytest.mark.parametrize(
    "values", [(1, 1), (1, 1, 1, 1), (-2.1, 1, 1), (1, np.nan, 1), (1, 809, 1)]
)
def test_implausible_coefficients_are_refused(values):
    with pytest.raises(InputError, match="--dbh"):
        checked_coefficients(values, "dbh", "--dbh")
