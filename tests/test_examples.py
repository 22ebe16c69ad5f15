"""The example scripts run on the sample data, and print what is true of it."""

import re
import runpy
import shlex
import sys
from types import SimpleNamespace

import geopandas
import pandas
import pytest
from matplotlib.image import imread

from canopy.cli import main
from tests.conftest import ROOT
from tests.mapping.surveys import crowns_of, share_identical


@pytest.fixture
def run_example(tmp_path, monkeypatch, capsys):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path)])
        script = ROOT / "scripts" / "examples" / f"{name}.py"
        names = runpy.run_path(str(script), run_name="__main__")
        return SimpleNamespace(**names, printed=capsys.readouterr().out)

    return run


def test_savanna_from_lidar(run_example, sample_data):
    tallest_m = float(re.search(r"tallest is ([\d.]+) m", run_example("savanna_lidar").printed)[1])
    truth = pandas.read_csv(sample_data / "savanna_trees.csv")
    assert tallest_m == pytest.approx(truth["height_m"].max(), abs=0.6)


def test_conifers_from_colour_infrared(run_example):
    scores = dict(
        re.findall(r"(\w+): \d+ crowns, F1 ([\d.]+)", run_example("conifer_imagery").printed)
    )
    assert scores.keys() == {"auto", "lmsr", "valley"}
    assert float(scores["auto"]) > 0.5


@pytest.mark.parametrize("name", ["chen_steps", "gougeon_steps"])
def test_a_papers_steps_give_the_trees_of_its_command(name, run_example, tmp_path, monkeypatch):
    example = run_example(name)
    script = (ROOT / "scripts" / "examples" / f"{name}.py").read_text()
    command = re.search(r"`canopy (.*) OUT`", script, re.DOTALL)[1]
    monkeypatch.chdir(ROOT)
    assert main([*shlex.split(command), str(tmp_path / "command")]) == 0
    crowns = geopandas.read_file(tmp_path / f"{name}.gpkg")
    assert len(crowns) > 20
    assert share_identical(crowns, crowns_of(tmp_path / "command")) == 1
    panels = [ax for ax in example.figure.axes if ax.images]
    assert [ax.get_title() for ax in panels] == list(example.steps)
    assert panels[-1].get_title() == f"{len(crowns)} crowns"
    saved = imread(tmp_path / f"{name}.png")[::-1]
    for ax in panels:
        left, bottom, right, top = ax.bbox.padded(-5).extents.astype(int)
        assert saved[bottom:top, left:right, :3].std(axis=(0, 1)).max() > 0.02, ax.get_title()


def test_a_fused_inventory(run_example, sample_data, tmp_path):
    example = run_example("fused_inventory")
    for species in pandas.read_csv(sample_data / "conifer_trees.csv")["species"].unique():
        assert species in example.printed
    count = len(crowns_of(tmp_path))
    assert pandas.read_csv(tmp_path / "stands.csv")["trees"].sum() == count > 100
    assert f">{count:,}<" in (tmp_path / "report.html").read_text(encoding="utf-8")
