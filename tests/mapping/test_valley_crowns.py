"""The valley crowns that come beside another method."""

import numpy as np
import pandas as pd
import pytest

import canopy
from canopy.core.overlaps import categorise, find_overlaps
from canopy.detector.tree_cover import TreeCover
from canopy.mapping.in_memory import scene_of

OWN_MASK = {"valley": {"mask": {"kind": "unsupervised"}}, "align": False}


@pytest.fixture(scope="module")
def mapped(sample_data, savanna_map, tmp_path_factory):
    asked = {"chm": savanna_map / "chm.tif", "image": sample_data / "savanna_cir.tif"}
    return canopy.map_trees(
        **asked,
        method="silva",
        settings=OWN_MASK,
        tile_size_m=60,
        formats="csv",
        out=tmp_path_factory.mktemp("valley") / "out",
        workers=1,
    )


def test_each_names_the_crown_that_it_overlaps_most_across_tiles(mapped):
    valleys, crowns = mapped.valley_crowns, mapped.crowns
    assert mapped.run["chosen"]["tiles"] > 1
    shared = np.array([crowns.intersection(outline).area for outline in valleys.geometry])
    meets, best = shared.max(axis=1) > 0, shared.round(6).argmax(axis=1)
    expected = np.where(meets, crowns["tree_id"].to_numpy()[best], np.nan)
    np.testing.assert_array_equal(valleys["matched_tree_id"], expected)
    union = valleys.area + crowns.area.to_numpy()[best] - shared.max(axis=1)
    np.testing.assert_allclose(valleys["match_iou"], shared.max(axis=1) / union, atol=1e-4)
    overlaps = find_overlaps(crowns.geometry.to_numpy(), valleys.geometry.to_numpy())
    categories = categorise(overlaps, len(crowns), len(valleys))[1]
    np.testing.assert_array_equal(valleys["overlap_category"], categories)
    exported = pd.read_csv(mapped.folder / "valley_crowns.csv")
    np.testing.assert_array_equal(exported["matched_tree_id"], expected)


def test_heights_only_remove_the_low_crowns_of_the_image_alone(mapped, sample_data):
    image = canopy.read_image(sample_data / "savanna_cir.tif")
    method = canopy.ValleyFollowing().updated(OWN_MASK["valley"])
    alone, beside = canopy.find_crowns(image=image, method=method), mapped.valley_crowns
    overlaps = find_overlaps(beside.geometry.to_numpy(), alone.geometry.to_numpy())
    assert (overlaps.iou > 0.7).sum() > 0.9 * len(beside) > 20
    assert beside["height_m"].min() >= 2
    assert mapped.run["chosen"]["valley_mask"] == "unsupervised classes"


def test_beside_fusion_their_cover_is_what_the_image_alone_shows(sample_data, savanna_map):
    chm = canopy.read_chm(savanna_map / "chm.tif")
    chm = chm.on(chm.grid.window(0, 0, 80, 80))
    image = canopy.read_image(sample_data / "savanna_cir.tif")
    tall, flat = (scene_of(chm.with_values(chm.values * k), image, None) for k in (1, 0))
    cover = TreeCover.fitted(canopy.Fused(), [])
    assert 0.1 < np.mean(cover(tall) > 0.5) < 0.9
    np.testing.assert_allclose(cover(tall), cover(flat), atol=1e-4)
