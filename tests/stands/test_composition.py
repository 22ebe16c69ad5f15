import numpy as np
import pytest
from pandas import DataFrame

from canopy.stands.composition import composition


def named(oak, **columns):
    """One stand of trees with these probabilities of oak, and otherwise red fir."""
    oak = np.asarray(oak, float)
    table = {"species": np.where(oak > 0.5, "oak", "red fir")}
    table |= {"species_probability": np.maximum(oak, 1 - oak)}
    table |= {"probability_oak": oak, "probability_red_fir": 1 - oak}
    return DataFrame(table | columns, np.zeros(len(oak), int))


def test_shares_are_mean_probabilities_by_stems_crown_area_and_basal_area():
    trees = named([0.6, 0.6, 0.0], crown_diameter_m=[2, 2, 4], dbh_cm=[30, 0, 10])
    stand = composition(trees, 0.1).iloc[0]
    assert stand["leading_species"] == "red fir"
    shares = stand[["pct_oak", "pct_red_fir", "crown_area_pct_oak", "basal_area_pct_oak"]]
    assert shares.tolist() == pytest.approx([40, 60, 20, 54])


def test_edited_and_unclassified_trees_count_whole():
    trees = named([0.6] * 4, species=["oak", "red fir", "yew", "unclassified"])
    shares = composition(trees, 0.1).loc[0, ["pct_oak", "pct_red_fir", "pct_unclassified"]]
    assert shares.tolist() == pytest.approx([15, 35, 25])


def test_shaded_and_unhealthy_trees_are_counted_apart():
    trees = named([1, 0, 0, 0], subclass=["bright", None, "shaded", "unhealthy"])
    stand = composition(trees.assign(probability_unhealthy=0.0), 0.1).iloc[0]
    assert stand[["pct_oak", "shaded_trees", "unhealthy_trees"]].tolist() == [50, 1, 1]
    assert "pct_unhealthy" not in stand


def test_a_class_that_was_trained_as_a_species_keeps_its_probabilities():
    trees = named([0.7, 0.1]).rename(columns={"probability_red_fir": "probability_unhealthy"})
    stand = composition(trees.replace("red fir", "unhealthy"), 0.1).iloc[0]
    assert stand[["pct_oak", "pct_unhealthy"]].tolist() == pytest.approx([40, 60])


def test_intervals_hold_the_truth_when_a_stands_errors_go_together(monkeypatch):
    monkeypatch.setattr("canopy.stands.composition._BATCH_TREES", 7000)
    rng, stands = np.random.default_rng(0), np.repeat(np.arange(200), 100)
    true_pct = rng.binomial(100, rng.beta(0.3 * 9, 0.7 * 9, 200))  # a correlation of 0.1
    trees = named(np.full(len(stands), 0.3)).set_axis(stands)
    with_it, without = (
        ((found["pct_oak_low"] <= true_pct) & (true_pct <= found["pct_oak_high"])).mean()
        for found in (composition(trees, 0.1), composition(trees, 0.0))
    )
    assert 0.93 < with_it < 0.99
    assert without < 0.85
