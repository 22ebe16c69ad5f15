"""Runs that are killed, stopped or given a bad file."""

import json
import shutil
import signal
import subprocess
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import canopy
from canopy.cli import main
from canopy.mapping import map_trees as claims
from canopy.mapping import output_folder
from canopy.mapping.stages import label_points as labelling
from canopy.mapping.stages import read_returns as reading
from canopy.mapping.stages import write_results as writing
from canopy.survey import store
from tests.mapping.surveys import assert_same_results, contents, crowns_of, raster_of, write_points

KILLED_SCRIPT = """
import os, signal, sys
from pathlib import Path
import canopy

def die(stage, done):
    if len(list(Path(sys.argv[2]).glob(".unfinished/crowns/*.npz"))) == 2:
        os.kill(os.getpid(), signal.SIGKILL)

canopy.map_trees(sys.argv[1], out=sys.argv[2], tile_size_m=60, progress=die)
"""


def stop_at_the_crowns(survey, out, stage="crowns", **job):
    def interrupt(now, done):
        if now == stage:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        canopy.map_trees(survey, out=out, progress=interrupt, **job)


def calls_of(module, name, monkeypatch):
    calls, function = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given: calls.append(given) or function(*given))
    return calls


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="this system has no SIGKILL")
def test_a_killed_run_resumes_to_the_uninterrupted_result(
    quarters, savanna_map, tmp_path, monkeypatch
):
    out = tmp_path / "out"
    killed = subprocess.run([sys.executable, "-c", KILLED_SCRIPT, quarters, out], timeout=300)
    assert killed.returncode == -signal.SIGKILL
    assert contents(out) == {}

    files_read = calls_of(reading, "_grid_part", monkeypatch)
    tiles_done = calls_of(claims, "_claim_tile", monkeypatch)
    result = canopy.map_trees(quarters, out=out, tile_size_m=60, resume=True)
    assert (len(files_read), len(tiles_done)) == (0, result.run["chosen"]["tiles"] - 2)
    assert_same_results(out, savanna_map)
    assert not (out / ".unfinished").exists()


def test_resume_refuses_a_changed_setting(quarters, tmp_path):
    stop_at_the_crowns(quarters, tmp_path / "out")
    with pytest.raises(canopy.InputError, match="the setting min_height_m has changed"):
        canopy.map_trees(quarters, out=tmp_path / "out", min_height_m=3, resume=True)
    assert canopy.map_trees(quarters, out=tmp_path / "out", resume=True).run["reused_tasks"] == 6


def test_resume_refuses_a_changed_input(quarters, savanna_cloud, tmp_path):
    stop_at_the_crowns(quarters, tmp_path / "out")
    write_points(quarters / "north_east.laz", savanna_cloud, slice(1000))
    with pytest.raises(canopy.InputError, match=r"north_east\.laz has changed"):
        canopy.map_trees(quarters, out=tmp_path / "out", resume=True)
    assert canopy.map_trees(quarters, out=tmp_path / "out", overwrite=True).run["reused_tasks"] == 0


def test_resuming_a_finished_run_changes_nothing(savanna, tmp_path):
    canopy.map_trees(savanna, out=tmp_path, resume=True)
    before = contents(tmp_path)
    canopy.map_trees(savanna, out=tmp_path, resume=True)
    with pytest.raises(canopy.InputError, match="have changed since"):
        canopy.map_trees(savanna, out=tmp_path, resume=True, min_height_m=3)
    assert contents(tmp_path) == before


def test_ctrl_c_stops_with_advice_and_no_traceback(quarters, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(claims, "_claim_tile", lambda *_: signal.raise_signal(signal.SIGINT))
    assert main(["crowns", str(quarters), "-o", str(tmp_path / "out"), "--quiet"]) == 1
    assert capsys.readouterr().err == "Stopped. Run the same command with --resume to go on.\n"
    assert list((tmp_path / "out").glob(".unfinished/read/*.npz"))


@pytest.mark.parametrize("step", ["at_risk", "run_pipeline"])
def test_an_early_ctrl_c_does_not_advise_a_resume_that_would_be_refused(
    step, savanna, savanna_map, tmp_path, monkeypatch, capsys
):
    out = shutil.copytree(savanna_map, tmp_path / "out")
    stop_at_the_crowns(savanna, out, "heights", min_height_m=3, overwrite=True)
    monkeypatch.setattr(claims, step, lambda *_: signal.raise_signal(signal.SIGINT))
    assert main(["crowns", str(savanna), "-o", str(out), "--min-height=9", "--overwrite"]) == 1
    assert "Stopped before any new work was kept" in capsys.readouterr().err


def test_two_runs_cannot_share_a_folder(savanna, tmp_path):
    def start_another(stage, done):
        canopy.map_trees(savanna, out=tmp_path, overwrite=True)

    with pytest.raises(canopy.InputError, match="Another run is writing"):
        canopy.map_trees(savanna, out=tmp_path, progress=start_another)


def test_a_bad_file_fails_by_name_and_keeps_finished_work(quarters, savanna_map, tmp_path):
    bad = quarters / "south_west.laz"
    whole = bad.read_bytes()
    middle = len(whole) // 2
    bad.write_bytes(whole[:middle] + bytes(2000) + whole[middle + 2000 :])
    with pytest.raises(canopy.InputError, match=bad.name):
        canopy.map_trees(quarters, out=tmp_path / "out")
    assert contents(tmp_path / "out") == {}

    bad.write_bytes(whole)
    assert canopy.map_trees(quarters, out=tmp_path / "out", resume=True).run["reused_tasks"] == 3
    assert_same_results(tmp_path / "out", savanna_map)


def test_skip_bad_goes_on_and_marks_the_gap(quarters, savanna_map, tmp_path, capsys):
    truncate(quarters / "south_west.laz")
    assert main(["crowns", str(quarters), "-o", str(tmp_path / "out"), "--skip-bad"]) == 0
    assert "the map has a gap" in capsys.readouterr().out
    (gap,) = json.loads((tmp_path / "out" / "run.json").read_text())["gaps"]
    assert gap["file"].endswith("south_west.laz")
    in_the_gap = (slice(677_400, 677_445), slice(4_255_500, 4_255_545))
    assert len(crowns_of(savanna_map).cx[in_the_gap]) > 5
    assert crowns_of(tmp_path / "out").cx[in_the_gap].empty


@pytest.mark.parametrize("stage", ["read", "heights", "sample", "stitch", "points", "write"])
def test_a_run_resumes_from_any_stage(stage, quarters, savanna_map, tmp_path, monkeypatch):
    job = {"out": tmp_path / "out", "tile_size_m": 70, "write_points": True}
    rewritten, calls = calls_of(labelling, "_rewrite", monkeypatch), []

    def interrupt(now, done):
        calls.append(now)
        if calls.count(stage) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        canopy.map_trees(quarters, progress=interrupt, **job)
    canopy.map_trees(quarters, resume=True, **job)
    assert_same_results(tmp_path / "out", savanna_map)
    assert len(rewritten) == 4
    assert contents(tmp_path / "out" / "points").keys() == contents(quarters).keys()


@pytest.mark.parametrize("tiled", [False, True])
def test_files_that_were_written_are_kept_unless_cut_short(tiled, savanna, tmp_path, monkeypatch):
    job = {"out": tmp_path, "tile_size_m": 70, "tiled": tiled, "workers": 1}

    def interrupt(stage, done):
        if len(list(tmp_path.glob(".unfinished/write/*.npz"))) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        canopy.map_trees(savanna, progress=interrupt, **job)
    truncate(min(tmp_path.glob(".unfinished/results/**/*.tif")))
    written = calls_of(writing, "_do", monkeypatch)
    result = canopy.map_trees(savanna, resume=True, **job)
    every = 1 + (result.run["chosen"]["tiles"] if tiled else 4)
    assert len(written) == every - 3 + 1
    assert np.isfinite(raster_of(tmp_path, "chm.vrt" if tiled else "chm.tif")).mean() > 0.9


@pytest.mark.parametrize("stage", ["heights", "crowns", "stitch"])
@pytest.mark.parametrize("spoilt", [slice(None), slice(100, 200)], ids=["all", "arrays"])
def test_checkpoints_that_a_power_cut_zeroed_are_redone(
    stage, spoilt, quarters, savanna_map, tmp_path
):
    out = tmp_path / "out"
    stop_at_the_crowns(quarters, out, stage="write", tile_size_m=70)
    for path in sorted(out.glob(f".unfinished/{stage}/*.npz"))[:2]:
        np.memmap(path, mode="r+")[spoilt] = 0
    canopy.map_trees(quarters, out=out, tile_size_m=70, resume=True)
    assert_same_results(out, savanna_map)


def test_returns_are_dropped_once_the_heights_are_made(quarters, tmp_path, monkeypatch):
    out = tmp_path / "out"
    stop_at_the_crowns(quarters, out, stage="heights")
    before = sum(path.stat().st_size for path in out.glob(".unfinished/read/*"))
    stop_at_the_crowns(quarters, out, resume=True)
    assert sum(path.stat().st_size for path in out.glob(".unfinished/read/*")) < before / 20
    files_read = calls_of(reading, "_grid_part", monkeypatch)
    canopy.map_trees(quarters, out=out, resume=True)
    assert not files_read


def test_a_disk_that_spoils_every_checkpoint_ends_the_run(savanna, tmp_path, monkeypatch):
    sums = count()
    monkeypatch.setattr(store, "zlib", SimpleNamespace(crc32=lambda _: next(sums)))
    with pytest.raises(canopy.CanopyError, match="does not read back as written"):
        canopy.map_trees(savanna, out=tmp_path)


@pytest.mark.parametrize("replaces", [False, True])
def test_a_run_killed_at_any_step_of_the_swap_is_finished(
    replaces, savanna, savanna_map, tmp_path, monkeypatch, capsys
):
    out, kills = tmp_path / "out", []
    if replaces:
        canopy.map_trees(savanna, out=out, min_height_m=9, formats="csv")

    def then_copy(step):
        def copying(*given, **keywords):
            step(*given, **keywords)
            if (out / ".unfinished" / "swap.json").exists():
                kills.append(shutil.copytree(out, tmp_path / str(len(kills))))

        return copying

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", then_copy(Path.rename))
        patch.setattr(shutil, "rmtree", then_copy(shutil.rmtree))
        canopy.map_trees(savanna, out=out, overwrite=True)
    assert len(kills) > 12
    mixed = [killed for killed in kills if not (killed / "run.json").exists()]
    assert len(mixed) > 4
    for killed in mixed:
        for command in ["report"], ["stands"], ["evaluate", savanna_map / "trees.gpkg"]:
            assert main([command[0], *map(str, [killed, *command[1:]])]) == 2
            assert "with --resume" in capsys.readouterr().err, command
    for killed in kills:
        canopy.map_trees(savanna, out=killed, resume=True)
        assert contents(killed) == contents(out)
        assert not (killed / ".unfinished").exists()


def test_a_stop_at_the_swap_with_a_spoilt_plan_loses_no_written_file(
    savanna, savanna_map, tmp_path, monkeypatch
):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(output_folder, "swap", stop)
        canopy.map_trees(savanna, out=tmp_path)
    (tmp_path / ".unfinished" / "swap.json").touch()
    written = calls_of(writing, "_do", monkeypatch)
    result = canopy.map_trees(savanna, out=tmp_path, resume=True)
    assert not written
    assert result.run["files"] == canopy.TreeMap(savanna_map).run["files"]
    assert_same_results(tmp_path, savanna_map)


def test_reused_work_is_not_counted_towards_the_time_left(quarters, tmp_path):
    stop_at_the_crowns(quarters, tmp_path / "out")
    told = []
    canopy.map_trees(quarters, out=tmp_path / "out", progress=lambda *news: told.append(news))
    assert max(done for stage, done in told if stage == "heights") == 0
    assert [done for _, done in told] == sorted(done for _, done in told)
    assert told[-1][1] == pytest.approx(1)


def test_a_mistake_while_resuming_loses_no_work(savanna, tmp_path):
    stop_at_the_crowns(savanna, tmp_path)
    with pytest.raises(canopy.InputError, match="No Dask scheduler"):
        canopy.map_trees(savanna, out=tmp_path, resume=True, scheduler="typo://127.0.0.1:0")
    assert canopy.map_trees(savanna, out=tmp_path, resume=True).run["reused_tasks"] == 3


def test_resume_knows_layers_sidecars_and_what_each_file_is_for(savanna, savanna_map, tmp_path):
    stands, out = crowns_of(savanna_map).head(3)[["geometry"]], tmp_path / "out"
    stands.to_file(tmp_path / "stands.gpkg", layer="old")
    stands.to_file(tmp_path / "roads.shp")
    layer, roads = f"{tmp_path}/stands.gpkg:old", tmp_path / "roads.shp"
    stop_at_the_crowns(savanna, out, mask=layer, exclude=roads)
    with pytest.raises(canopy.InputError, match="the setting exclude file has changed"):
        canopy.map_trees(savanna, out=out, mask=roads, exclude=layer, resume=True)
    stop_at_the_crowns(savanna, out, mask=layer, exclude=roads, resume=True)
    roads.with_suffix(".prj").write_text(stands.crs.to_wkt("WKT1_GDAL"))
    with pytest.raises(canopy.InputError, match=r"roads\.shp has changed"):
        canopy.map_trees(savanna, out=out, mask=layer, exclude=roads, resume=True)


def test_skip_bad_resumes_past_bad_rasters_that_the_run_had_not_reached(savanna_map, tmp_path):
    (tmp_path / "chms").mkdir()
    for name in "abc":
        shutil.copy(savanna_map / "chm.tif", tmp_path / "chms" / f"{name}.tif")
    job = {"chm": tmp_path / "chms", "out": tmp_path / "out"}
    stop_at_the_crowns(None, stage="stitch", **job)
    for name in "bc":
        truncate(tmp_path / "chms" / f"{name}.tif")
    with pytest.warns(canopy.CanopyWarning):
        result = canopy.map_trees(resume=True, skip_bad=True, **job)
    assert (len(result.run["gaps"]), result.run["reused_tasks"]) == (2, 0)
