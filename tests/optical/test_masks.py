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
RULES = TreeMask(kind="rules")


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
    assert covers_kept(Scene(image=strips(names)), TreeMask(**{"kind": "rules"} | settings)) == kept


def test_one_band_cannot_tell_soil_from_trees():
    image = image_of(0.5, pan=strips().band("green"))
    assert covers_kept(Scene(image=image), RULES) == {"trees", "soil"}


def test_an_unbroken_canopy_is_not_cut_in_two():
    green = np.random.default_rng(0).uniform(0.4, 0.7, (40, 40))
    scene = Scene(image=image_of(red=np.full_like(green, 0.3), green=green, blue=green / 2))
    assert RULES.fitted([scene]).cells(scene).all()


def strip_of(*covers):
    return np.tile(np.repeat([cover in covers for cover in COVERS], 60), (40, 1))


def test_the_users_mask_replaces_the_rules():
    assert covers_kept(Scene(image=strips(), mask=strip_of("soil")), TreeMask()) == {"soil"}


def test_heights_replace_the_rules_where_there_are_any():
    image, heights = strips(), np.where(strip_of("shade"), 9, 0).astype(np.float32)
    heights[strip_of("trees", "soil")] = np.nan
    scene = Scene(Raster(heights, image.grid), image)
    assert covers_kept(scene, RULES) == {"trees", "shade"}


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


def dull_crowns(ground):
    """Grey discs 4 m wide on a 6 m lattice, and the cells that they cover."""
    along = (np.arange(120) % 20 - 9.5) * 0.3
    discs = np.hypot(along[:, None], along) < 2
    grey = np.where(discs, 0.3, ground)
    return image_of(0.3, red=grey, green=grey * 1.01, blue=grey), discs


def test_unsupervised_classes_keep_green_crowns_and_not_lit_soil():
    image, discs = dull_crowns(0.05)
    image.values[1, :, :60] *= 1.5
    scene = Scene(image=image)
    mask = TreeMask().fitted([scene])
    assert mask.kind == "unsupervised"
    assert mask.cells(scene)[:, :60][discs[:, :60]].all()
    assert not mask.cells(scene)[:, 62:].any()


@pytest.mark.parametrize("ground", [0.05, 0.19])
def test_the_network_cannot_veto_crowns_on_dark_ground(ground):
    image, discs = dull_crowns(ground)
    cover = discs * np.where(np.arange(120) < 20, 0.9, 0.2)
    scene = Scene(image=image, _tree_cover=lambda _: cover)
    assert TreeMask().fitted([scene]).cells(scene)[discs].mean() > 0.75


def test_the_network_may_leave_out_bright_patches_that_it_takes_for_ground():
    image, discs = dull_crowns(0.19)
    scene = Scene(image=image, _tree_cover=lambda _: 0.9 * ~discs)
    assert not TreeMask().fitted([scene]).cells(scene)[discs].any()
