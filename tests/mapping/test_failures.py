"""Nothing is lost, and nothing partial is left, when a run cannot finish."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import canopy
from canopy.cli import main
from canopy.mapping import map_trees as mapping
from canopy.mapping.stages import model_heights as heights
from canopy.mapping.stages import read_returns as reading
from canopy.mapping.stages import stitch_crowns as stitching
from canopy.mapping.stages import write_results as writing
from canopy.results import writers as exports
from tests.mapping.surveys import assert_same_results, contents


@pytest.fixture
def earlier(savanna_map, tmp_path):
    return Path(shutil.copytree(savanna_map, tmp_path / "out"))


def disk_full(*arguments, **keywords):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_results_are_replaced_only_on_request(savanna, savanna_map, earlier, capsys):
    assert main(["crowns", str(savanna), "-o", str(earlier)]) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents(earlier) == contents(savanna_map)


def test_replacing_removes_old_results_and_keeps_other_files(sample_data, earlier):
    (earlier / "notes.txt").write_text("mine")
    canopy.map_trees(image=sample_data / "savanna_cir.tif", out=earlier, overwrite=True)
    assert not (earlier / "chm.tif").exists()
    assert (earlier / "notes.txt").read_text() == "mine"


def test_an_input_is_never_replaced(savanna_map, earlier):
    with pytest.raises(canopy.InputError, match="would replace the input"):
        canopy.map_trees(chm=earlier / "chm.tif", out=earlier, overwrite=True)
    assert contents(earlier) == contents(savanna_map)


@pytest.mark.parametrize(
    ("module", "step"),
    [
        (reading, "_drain"),
        (heights, "_model_tile"),
        (mapping, "save_table"),
        (stitching, "_settle_tile"),
        (writing, "_write_raster"),
        (writing, "_write_geopackage"),
        (exports, "export_layers"),
        (mapping, "write_run"),
    ],
)
def test_a_failure_at_any_stage_leaves_earlier_results_whole(
    module, step, savanna, savanna_map, earlier, monkeypatch, capsys
):
    monkeypatch.setattr(module, step, disk_full)
    flags = ["--overwrite", "--min-height", "9", "--format", "csv"]
    assert main(["crowns", str(savanna), "-o", str(earlier), *flags]) == 1
    assert "No space left on device" in capsys.readouterr().err.splitlines()[-1]
    assert contents(earlier) == contents(savanna_map)


@pytest.mark.parametrize("failing_move", [1, 4, 9, 12])
def test_a_failure_while_swapping_puts_everything_back(
    failing_move, savanna, savanna_map, earlier, monkeypatch
):
    rename, moves = Path.rename, []

    def rename_or_fail(source, target):
        moves.append(source)
        return (disk_full if len(moves) == failing_move else rename)(source, target)

    monkeypatch.setattr(Path, "rename", rename_or_fail)
    with pytest.raises(OSError, match="No space"):
        canopy.map_trees(savanna, out=earlier, overwrite=True, min_height_m=9)
    assert contents(earlier) == contents(savanna_map)


def test_a_write_that_the_system_refuses_is_one_line_and_can_be_resumed(
    savanna, savanna_map, earlier
):
    resource = pytest.importorskip("resource")  # not on Windows

    def cap_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    command = ["crowns", str(savanna), "-o", str(earlier), "--overwrite", "--quiet"]
    ran = subprocess.run(
        [sys.executable, "-m", "canopy", *command],
        preexec_fn=cap_files,
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 1
    assert len(ran.stderr.splitlines()) == 1
    assert contents(earlier) == contents(savanna_map)
    assert main([*command, "--resume"]) == 0
    assert_same_results(earlier, savanna_map)


def test_an_output_that_is_a_file_is_refused(savanna, tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(canopy.InputError, match="cannot be used as a folder"):
        canopy.map_trees(savanna, out=tmp_path / "out")
    assert (tmp_path / "out").read_text() == "mine"


def test_an_input_deep_in_a_folder_of_results_is_never_replaced(savanna, tmp_path):
    (tmp_path / "points" / "2023").mkdir(parents=True)
    delivered = shutil.copy(savanna, tmp_path / "points" / "2023")
    with pytest.raises(canopy.InputError, match="would replace the input"):
        canopy.map_trees(delivered, out=tmp_path, write_points=True, overwrite=True)


def test_more_trees_than_ids_are_refused(savanna, tmp_path, monkeypatch):
    monkeypatch.setattr(stitching, "MOST_TREES", 10)
    with pytest.raises(canopy.InputError, match="over 10 trees"):
        canopy.map_trees(savanna, out=tmp_path)
