"""A method of the user's own runs wherever Canopy's do."""

import dataclasses
import re
import subprocess
import sys

import numpy as np
import pytest
import shapely

import canopy
from tests.conftest import ROOT
from tests.mapping.surveys import assert_same_results
from tests.survey.test_resume import stop_at_the_crowns

MANUAL = (ROOT / "docs" / "python.md").read_text("utf-8")
EXAMPLE = re.search(r"```python\n(import dataclasses.*?)^canopy\.map_trees", MANUAL, re.S | re.M)[1]
WEST = shapely.box(677_400, 4_255_500, 677_450, 4_255_610)


def blurred(source=EXAMPLE):
    """The manual's class, defined anew as a notebook's cell would."""
    names = {"canopy": canopy, "__name__": "__main__"}
    exec(source, names)
    return names["Blurred"]()


class TallOnly(canopy.Dalponte):
    def delineate(self, scene):
        labels = super().delineate(scene).labels
        return labels.with_values(labels.values * (scene.chm.values > 10))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Squares(canopy.Method):
    """Squares of 32 cells, whatever the scene shows or the user says."""

    name, needs = "squares", "either"

    def reach_m(self, cell_m):
        return 32 * cell_m

    def delineate(self, scene):
        rows, cols = np.indices(scene.grid.shape) // 32
        return canopy.Raster(1000 * rows + cols + 1, scene.grid)


@pytest.fixture(scope="module")
def chm(savanna_map):
    return canopy.read_chm(savanna_map / "chm.tif")


def test_a_scripts_class_maps_in_tiles_on_workers_as_it_does_whole(savanna_map, chm, tmp_path):
    call = "canopy.map_trees(chm=sys.argv[1], out=sys.argv[2], method=Blurred(sigma_m=1), "
    (script := tmp_path / "script.py").write_text(
        f"import sys, canopy\n{EXAMPLE}{call}workers=2, tile_size_m=40)"
    )
    subprocess.run([sys.executable, script, savanna_map / "chm.tif", tmp_path / "a"], check=True)
    method = dataclasses.replace(blurred(), sigma_m=1)
    whole = canopy.map_trees(chm=chm, out=tmp_path / "b", method=method)
    assert_same_results(tmp_path / "a", whole.folder)
    chosen = canopy.TreeMap(tmp_path / "a").run["chosen"]
    assert chosen["tiles"] == 9
    assert chosen["method"] == {"name": "blurred", "sigma_m": 1}
    assert chosen["method_class"] == "__main__.Blurred"
    assert canopy.find_crowns(chm, method).geom_equals(whole.crowns).all()
    assert len(canopy.find_crowns(chm, blurred())) > len(whole) > 30
    assert canopy.find_crowns(chm, method, min_height_m=90).empty


def test_a_subclass_of_a_shipped_method_is_called(chm, tmp_path):
    plain = canopy.find_crowns(chm, canopy.Dalponte(), preset="savanna")
    tall = canopy.map_trees(chm=chm, out=tmp_path, method=TallOnly(), preset="savanna").crowns
    assert 0 < len(tall) == (plain["height_m"] > 10).sum() < len(plain)


def test_treetops_and_masks_hold_though_the_method_ignores_them(chm, tmp_path):
    tops = canopy.find_treetops(chm, "silva")[::3]
    grown = canopy.find_crowns(chm, Squares(), treetops=tops)
    np.testing.assert_array_equal(grown[["x", "y"]], tops[["x", "y"]])
    assert 50 < grown["crown_area_m2"].median() <= 16**2
    for name, covered_m2 in {"exclude": 0, "mask": 50 * 102}.items():
        found = canopy.map_trees(chm=chm, out=tmp_path / name, method=Squares(), **{name: WEST})
        assert found.crowns.intersection(WEST).area.sum() == covered_m2
        assert found.crowns.within(WEST).all() == (name == "mask")


def test_without_heights_a_top_is_farthest_from_the_edge(sample_data):
    image = canopy.read_image(sample_data / "savanna_cir.tif")
    inner = canopy.find_crowns(image=image, method=Squares()).query("not on_edge").iloc[0]
    assert inner.geometry.centroid.distance(shapely.Point(inner["x"], inner["y"])) < 0.5


def test_a_run_resumes_only_with_the_same_code(chm, tmp_path):
    stop_at_the_crowns(None, tmp_path, stage="stitch", chm=chm, method=blurred())
    edited = blurred(EXAMPLE.replace("max_radius_m=10", "max_radius_m=9"))
    with pytest.raises(canopy.InputError, match="method's code has changed"):
        canopy.map_trees(chm=chm, out=tmp_path, method=edited, resume=True)
    moved = blurred("\n\n" + EXAMPLE)
    assert canopy.map_trees(chm=chm, out=tmp_path, method=moved, resume=True).run["reused_tasks"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('needs = "chm"', "pass", "set needs to one of"),
        ('needs = "chm"', 'needs = "image"', "needs --image"),
        ("@dataclasses.dataclass(frozen=True, kw_only=True)", "", "no dataclass"),
        ('needs = "chm"', 'needs = "chm"; raw: bytes = b""', "cannot record"),
        ("max_radius_m=10)", "max_radius_m=10).values", "its ndarray is none"),
        ("option(0.5", "option(6", "from 0 to 5"),
    ],
)
def test_a_faulty_class_is_told_its_fault(old, new, words, chm):
    with pytest.raises(canopy.InputError, match=words):
        canopy.find_crowns(chm, blurred(EXAMPLE.replace(old, new)))


def test_a_class_in_place_of_an_instance_is_refused(chm):
    with pytest.raises(canopy.InputError, match=r"as in Squares\(\)"):
        canopy.find_crowns(chm, Squares)
