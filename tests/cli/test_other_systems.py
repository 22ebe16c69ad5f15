"""What Windows does otherwise: code pages, and files that cannot be renamed while they are open."""

import errno
import io
import json
import shutil
import sys
from pathlib import Path

import pytest

import canopy
from canopy.cli import main
from canopy.files.atomic import atomic_write
from tests.io.raster_files import TREES, heights, save
from tests.mapping.surveys import contents


def hold_open(patch, held):
    def refusing(move):
        def moved(source, target):
            if held in (source, target):
                raise PermissionError(errno.EACCES, "It is being used by another process")
            return move(source, target)

        return moved

    for name in "rename", "replace":
        patch.setattr(Path, name, refusing(getattr(Path, name)))


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_path_outside_the_code_page_is_printed(tmp_path, monkeypatch, encoding):
    def printed(*command):
        for name in "stdout", "stderr":
            monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), encoding))
        assert main(list(command)) == 0
        assert sys.stdout.errors == sys.stderr.errors == "strict"
        sys.stdout.flush()
        return sys.stdout.buffer.getvalue().decode(encoding)

    chm = str(save(tmp_path / "Přívoz.tif", heights(), crs=None))
    assert r"P\u0159" in printed("crowns", "--chm", chm, "-o", chm[:-4], "--method", "chen")
    assert r"P\u0159" in printed("info", chm)
    assert json.loads(printed("info", chm, "--json"))["files"][0]["path"] == chm


@pytest.mark.parametrize("name", ["trees.gpkg", "crowns.tif"])
def test_a_result_that_is_open_elsewhere_waits_for_resume(
    savanna_map, tmp_path, monkeypatch, capsys, name
):
    out, chm = shutil.copytree(savanna_map, tmp_path / "out"), save(tmp_path / "a.tif", heights())
    command = ["crowns", "--chm", str(chm), "-o", str(out), "--method", "chen", "--overwrite"]
    with monkeypatch.context() as patch:
        hold_open(patch, out / name)
        for more in [], ["--resume"]:
            assert main([*command, *more]) == 1
            said = capsys.readouterr().err
            assert all(words in said for words in (name, "open in another program", "--resume"))
            assert "disk" not in said.replace(str(out), "")
            assert contents(out) == contents(savanna_map)
    finished = contents(out / ".unfinished" / "results")
    (out / "trees.gpkg-wal").write_text("left by the program, and wrong for the new file")
    assert main([*command, "--resume"]) == 0
    assert contents(out) == finished
    assert len(canopy.TreeMap(out)) == len(TREES)


def test_any_other_file_that_is_open_elsewhere_is_named_and_kept(tmp_path, monkeypatch):
    (held := tmp_path / "stands.gpkg").write_text("old")
    hold_open(monkeypatch, held)
    with (
        pytest.raises(canopy.CanopyError, match=r"stands\.gpkg.*QGIS"),
        atomic_write(held) as draft,
    ):
        draft.write_text("new")
    assert contents(tmp_path) == {"stands.gpkg": b"old"}


def test_results_are_written_and_read_in_a_folder_whose_name_looks_like_a_url(tmp_path):
    (folder := tmp_path / "new! a?b#c;d").mkdir()
    chm = save(folder / "a.tif", heights())
    result = canopy.map_trees(chm=chm, out=folder / "out", method="chen", formats=["shp"])
    assert len(result.crowns) == len(result.treetops) == len(TREES)
    assert canopy.map_stands(result)["trees"].sum() == len(TREES)
