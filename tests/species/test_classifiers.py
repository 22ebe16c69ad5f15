from dataclasses import asdict, replace

import numpy as np
import pytest
import shapely
from scipy.stats import multivariate_normal

from canopy.core.errors import InputError, collecting_warnings
from canopy.core.grid import Grid
from canopy.core.raster import Band, Image, Raster
from canopy.species.classifiers import (
    Features,
    Samples,
    fit_discriminant,
    fold_masks,
    spatial_groups,
)
from canopy.species.maximum_likelihood import fit_maximum_likelihood, with_unhealthy_pooled
from canopy.species.signatures import crown_heights, crown_pixels, crown_signatures
from canopy.species.species_model import SpeciesModel, TrainedBand
from canopy.species.train_species import TrainingOptions, cross_validate

GRID = Grid(1.0, -4, 0, 4, 4)  # x and y from 0 to 4
WHOLE = shapely.box([0], 0, 4, 4)
LIT_IN_THE_EAST = np.tile(np.float32([0.1, 0.1, 0.3, 0.5]), (4, 1))


def image_of(values):
    return Image(np.array([values, 2 * values]), GRID, (Band("red"), Band("nir")))


def spectra_alone(spectra):
    return Features(np.asarray(spectra, float), np.zeros((len(spectra), 0)))


def draw(rng, means, counts, noise):
    """Crowns of species 'a', 'b' and so on, dealt into ten groups."""
    index = np.repeat(np.arange(len(counts)), counts)
    spectra = np.asarray(means)[index] + rng.normal(0, noise, (len(index), len(means[0])))
    species = np.array(list("abcdef"), object)[index]
    no_subclasses = np.full(len(index), "", object)
    return Samples(spectra_alone(spectra), species, no_subclasses, np.arange(len(index)) % 10)


@pytest.mark.parametrize(("signature", "red"), [("mean", 0.25), ("lit", 0.4)])
def test_mean_and_mean_lit_signatures(signature, red):
    spectra = crown_signatures(WHOLE, image_of(LIT_IN_THE_EAST), signature)
    assert spectra[0] == pytest.approx([red, 2 * red])


def test_the_centre_signature_discounts_the_rim():
    middle = np.pad(np.ones((2, 2), np.float32), 1)
    assert crown_signatures(WHOLE, image_of(middle), "centre")[0, 0] > 0.8


def test_a_pixel_counts_by_the_part_of_it_that_is_covered():
    crown = shapely.box([2.5], 0, 4, 1)
    red = crown_signatures(crown, image_of(LIT_IN_THE_EAST), "mean")[0, 0]
    assert red == pytest.approx((0.5 * 0.3 + 0.5) / 1.5, abs=0.005)


def test_a_crown_mostly_without_data_has_no_signature():
    values = LIT_IN_THE_EAST.copy()
    values[:, 3] = np.nan
    crowns = shapely.box([0, 2.6, -5], 0, [4, 4, 1], 4)
    red = crown_signatures(crowns, image_of(values), "mean")[:, 0]
    assert red == pytest.approx([0.5 / 3, np.nan, np.nan], nan_ok=True)


def test_sampled_pixels_are_spread_over_the_crown():
    numbered = np.arange(16, dtype=np.float32).reshape(4, 4)
    assert crown_pixels(WHOLE, image_of(numbered))[0, :, 0].tolist() == list(range(0, 16, 2))


def test_pixels_teach_the_default_what_to_ignore():
    rng = np.random.default_rng(0)
    means, nuisances = 0.5 + rng.normal(0, 0.008, (2, 80)), rng.normal(0, 0.01, (30, 80))

    def disturbed(spectra):
        return spectra + rng.normal(size=(*spectra.shape[:-1], 30)) @ nuisances

    few, fresh = (draw(rng, means, [count] * 2, 0.001) for count in (8, 200))
    crowns = spectra_alone(disturbed(few.features.spectra))
    pixels = disturbed(crowns.spectra[:, None].repeat(8, axis=1))
    unseen = spectra_alone(disturbed(fresh.features.spectra))
    without, with_pixels = (
        (fit_discriminant(replace(few, features=f)).classify(unseen)[0] == fresh.species).mean()
        for f in (crowns, replace(crowns, pixels=pixels))
    )
    assert with_pixels > without + 0.1


def test_height_features():
    heights_m = 40 * LIT_IN_THE_EAST
    assert crown_heights(WHOLE, Raster(heights_m, GRID))[0] == pytest.approx(
        [20, 10, heights_m.std()]
    )


def test_the_default_copes_with_more_bands_than_crowns_and_a_lone_crown():
    rng = np.random.default_rng(0)
    means = 0.3 + rng.normal(0, 0.01, (4, 200))
    model = fit_discriminant(draw(rng, means, [25, 20, 5, 1], 0.01))
    fresh = draw(rng, means, [20] * 4, 0.01)
    named, *_ = model.classify(fresh.features)
    assert (named == fresh.species).mean() > 0.9
    assert "d" in named


def test_the_defaults_probabilities_are_about_its_hit_rate():
    rng = np.random.default_rng(1)
    means = 0.3 + rng.normal(0, 0.002, (3, 60))
    fresh = draw(rng, means, [500] * 3, 0.01)
    named, probability, *_ = fit_discriminant(draw(rng, means, [50] * 3, 0.01)).classify(
        fresh.features
    )
    assert probability.mean() == pytest.approx((named == fresh.species).mean(), abs=0.07)


def test_the_ensemble_finds_a_species_that_lies_around_another():
    def ringed(count):
        samples = draw(rng, [[0.3, 0.3, 0.3]] * 2, [count] * 2, 0.005)
        angles = rng.uniform(0, 2 * np.pi, (count, 1)) + np.array([0, 2, 4]) * np.pi / 3
        samples.features.spectra[count:] += 0.04 * np.cos(angles)
        return samples

    rng = np.random.default_rng(0)
    known, fresh = ringed(60), ringed(200)
    linear, ensemble = (
        (fit_discriminant(known, whole).classify(fresh.features).species == fresh.species).mean()
        for whole in (False, True)
    )
    assert linear < 0.7 < 0.9 < ensemble


@pytest.mark.parametrize(("spectra_differ", "heights_differ"), [(0.03, 0), (0, 10)])
def test_heights_count_where_they_help(spectra_differ, heights_differ):
    def with_heights(count):
        samples = draw(rng, [[0.3, 0.3], [0.3, 0.3 + spectra_differ]], [count] * 2, 0.005)
        heights_m = rng.normal(15, 3, (2 * count, 3))
        heights_m[count:] += heights_differ
        return replace(samples, features=replace(samples.features, heights_m=heights_m))

    rng = np.random.default_rng(0)
    model, fresh = fit_discriminant(with_heights(30)), with_heights(200)
    assert (model.classify(fresh.features).species == fresh.species).mean() > 0.97


def test_unhealthy_crowns_and_few_shaded_ones_are_pooled_across_species():
    means = [[0.2, 0.5], [0.3, 0.6], [0.5, 0.2], [0.05, 0.1], [0.8, 0.8]]
    samples = draw(np.random.default_rng(0), means, [10, 10, 6, 6, 2], 0.01)
    samples.species[20:] = ["a", "b"] * 6 + ["b"] * 2
    samples.subclasses[20:] = ["Unhealthy"] * 6 + ["shaded"] * 6 + ["odd"] * 2
    samples.species[:], samples.subclasses[:] = with_unhealthy_pooled(
        samples.species, samples.subclasses
    )
    with collecting_warnings() as messages:
        model = fit_maximum_likelihood(samples, 0.001)
    found = model.classify(spectra_alone(means))
    assert found.species.tolist() == ["a", "b", "unhealthy", "shaded", "unclassified"]
    assert found.subclass.tolist() == ["normal", "normal", "unhealthy", "shaded", None]
    assert "never name these: b, odd (2)." in messages[0]


def test_leckies_classifier_is_gaussian_maximum_likelihood():
    samples = draw(np.random.default_rng(0), [[0.2, 0.5], [0.25, 0.45]], [12, 15], 0.04)
    spectra = samples.features.spectra
    own = [spectra[samples.species == name] for name in "ab"]
    densities = np.array([multivariate_normal(x.mean(0), np.cov(x.T)).pdf(spectra) for x in own])
    named, probability, *_ = fit_maximum_likelihood(samples, 0.0).classify(samples.features)
    assert named.tolist() == ["ab"[k] for k in densities.argmax(axis=0)]
    assert probability == pytest.approx(densities.max(axis=0) / densities.sum(axis=0), abs=1e-3)


def test_leckies_threshold_leaves_the_asked_share_unclassified():
    rng, means = np.random.default_rng(0), [[0.2, 0.5], [0.6, 0.9]]
    samples = draw(rng, means, [500, 500], 0.02)
    samples.subclasses[:] = "healthy"
    named, *_ = fit_maximum_likelihood(samples, 0.1).classify(
        draw(rng, means, [900] * 2, 0.02).features
    )
    assert (named == "unclassified").mean() == pytest.approx(0.1, abs=0.03)


def test_subclasses_by_brightness_hold_a_species_on_both_sides_of_another():
    samples = draw(np.random.default_rng(0), [[0.1] * 2, [0.5] * 2, [0.3] * 2], [12] * 3, 0.01)
    samples.species[samples.species == "b"] = "a"
    model = fit_maximum_likelihood(samples, 0.001)
    assert model.species == ("a", "a", "c")
    assert [subclass.name for subclass in model.subclasses] == ["normal", "shaded", "normal"]
    named, *_ = model.classify(spectra_alone([[0.1, 0.1], [0.5, 0.5], [0.3, 0.3], [0.2, 0.2]]))
    assert named.tolist() == ["a", "a", "c", "unclassified"]


def test_folds_are_even_and_never_split_a_group():
    groups = np.repeat(np.arange(20), np.arange(1, 21))
    folds = np.array(list(fold_masks(groups)))
    assert (folds.sum(axis=0) == 1).all()
    assert folds.sum(axis=1).tolist() == [42] * 5
    assert sum(len(set(groups[fold])) for fold in folds) == 20


def test_groups_are_plots_where_there_are_enough_and_else_blocks():
    stand = np.random.default_rng(0).uniform(0, 30, (60, 2))
    assert spatial_groups(stand)[0] == "block"
    grouped_by, groups = spatial_groups(stand + 1000 * (np.arange(60) // 10)[:, None])
    assert (grouped_by, np.bincount(groups).tolist()) == ("plot", [10] * 6)


def test_validation_cannot_name_a_species_seen_only_in_its_own_group():
    samples = draw(np.random.default_rng(0), np.eye(3) + 0.1, [20, 20, 10], 0.01)
    samples.groups[samples.species == "c"] = 99
    validation, _ = cross_validate(samples, TrainingOptions(), samples.groups, "plot")
    assert validation.labels == ("a", "b", "c")
    assert np.diagonal(validation.confusion).tolist() == [20, 20, 0]
    assert (validation.accuracy, validation.recall) == (0.8, (1, 1, 0))
    assert validation.error_correlation == pytest.approx(1, abs=0.01)
    samples.groups[:] = 0
    with pytest.raises(InputError, match="none can be held out"):
        cross_validate(samples, TrainingOptions(), samples.groups, "plot")


@pytest.mark.parametrize(("count", "slight_nm", "large_nm"), [(4, 20, 30), (40, 3, 8)])
def test_a_model_refuses_bands_at_other_wavelengths(count, slight_nm, large_nm):
    def bands(offset_nm):
        return [Band(f"band_{k + 1}", 400 + 10 * k + offset_nm) for k in range(count)]

    rng = np.random.default_rng(0)
    samples = draw(rng, rng.random((2, count)), [10, 10], 0.01)
    model = SpeciesModel(
        signature="mean",
        uses_heights=False,
        validation=cross_validate(
            samples, TrainingOptions(classifier="discriminant"), samples.groups, "plot"
        )[0],
        bands=[TrainedBand(**asdict(band), low=0, high=1) for band in bands(0)],
        discriminant=fit_discriminant(samples),
        leckie=None,
    )
    assert model.band_order(bands(slight_nm), "a.tif") == list(range(count))
    with pytest.raises(InputError, match=f"band 1 at {400 + large_nm} nm"):
        model.band_order(bands(large_nm), "a.tif")
    with pytest.raises(InputError, match="was trained on"):
        model.band_order(bands(0)[1:], "a.tif")
