import numpy as np
import pytest

from canopy.core.errors import InputError
from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.optical.tree_mask import TreeMask, fit_class
from tests.optical.drawn import image_of

COVERS = ("trees", "lawn", "soil", "shade")
COLOURS = {
    ("red", "green", "blue"): [
        (0.3, 0.5, 0.2),
        (0.3, 0.5, 0.2),
        (0.6, 0.5, 0.4),
        (0.03, 0.05, 0.02),
    ],
    ("nir", "red", "green"): [
        (0.6, 0.1, 0.2),
        (0.6, 0.1, 0.2),
        (0.4, 0.35, 0.3),
        (0.06, 0.01, 0.02),
    ],
}
RGB, CIR = COLOURS


def strips(names=RGB):
    """A 30 m strip of each cover. Trees and lawn share a colour, but the lawn is even."""
    colours = np.repeat(np.transpose(COLOURS[names]), 60, axis=1)
    roughness = np.random.default_rng(0).uniform(-1, 1, (40, 240))
    roughness *= np.repeat([0.25, 0.01, 0.25, 0.25], 60)
    return image_of(0.5, **dict(zip(names, colours[:, None] * (1 + roughness), strict=True)))


def covers_kept(scene, mask):
    shares = mask.fitted([scene]).cells(scene).reshape(40, 4, 60)[..., 20:40].mean(axis=(0, 2))
    assert ((shares < 0.02) | (shares > 0.98)).all()
    return {cover for cover, share in zip(COVERS, shares, strict=True) if share > 0.5}


@pytest.mark.parametrize("names", COLOURS)
@pytest.mark.parametrize(
    ("settings", "kept"),
    [
        ({}, {"trees"}),
        ({"min_texture": 0}, {"trees", "lawn"}),
        ({"min_greenness": -1}, {"trees", "soil"}),
        ({"min_brightness": 0}, {"trees", "shade"}),
        ({"kind": "none"}, set(COVERS)),
    ],
)
def test_each_rule_removes_its_own_cover(names, settings, kept):
    assert covers_kept(Scene(image=strips(names)), TreeMask(**settings)) == kept


def test_one_band_cannot_tell_soil_from_trees():
    image = image_of(0.5, pan=strips().band("green"))
    assert covers_kept(Scene(image=image), TreeMask()) == {"trees", "soil"}


def test_an_unbroken_canopy_is_not_cut_in_two():
    green = np.random.default_rng(0).uniform(0.4, 0.7, (40, 40))
    scene = Scene(image=image_of(red=np.full_like(green, 0.3), green=green, blue=green / 2))
    assert TreeMask().fitted([scene]).cells(scene).all()


def strip_of(*covers):
    return np.tile(np.repeat([cover in covers for cover in COVERS], 60), (40, 1))


def test_the_users_mask_replaces_the_rules():
    assert covers_kept(Scene(image=strips(), mask=strip_of("soil")), TreeMask()) == {"soil"}


def test_heights_replace_the_rules_where_there_are_any():
    image, heights = strips(), np.where(strip_of("shade"), 9, 0).astype(np.float32)
    heights[strip_of("trees", "soil")] = np.nan
    scene = Scene(Raster(heights, image.grid), image)
    assert covers_kept(scene, TreeMask()) == {"trees", "shade"}


def test_a_trained_mask_keeps_its_tree_classes_within_the_users_mask():
    image = strips()
    trees, soil, shade = (
        fit_class(cover, image.values[:, strip_of(cover)]) for cover in ("trees", "soil", "shade")
    )
    mask = TreeMask(kind="trained", bands=RGB, tree_classes=(soil, shade), other_classes=(trees,))
    assert covers_kept(Scene(image=image), mask) == {"soil", "shade"}
    assert covers_kept(Scene(image=image, mask=strip_of("trees", "soil")), mask) == {"soil"}


def test_a_trained_mask_needs_classes():
    with pytest.raises(InputError, match="--training"):
        TreeMask(kind="trained")
