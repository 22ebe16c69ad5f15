import json
import zipfile

import pytest

from canopy.core.errors import InputError, collecting_warnings
from canopy.files.paths import find_files


def made(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def zipped(path, *names):
    with zipfile.ZipFile(path, "w") as archive:
        for name in names:
            archive.writestr(name, "")


def record(folder, inputs):
    run = {"inputs": {"points": inputs}, "files": ["points"]}
    (folder / "run.json").write_text(json.dumps(run))


def found(folder, name=""):
    with collecting_warnings() as messages:
        files = find_files(folder / name, [".laz"], "tiles")
    return [file.relative_to(folder).as_posix() for file in files], messages


def test_a_folder_with_tiles_of_its_own_descends_only_when_asked(tmp_path):
    made(tmp_path, "a.laz", "old/b.laz")
    zipped(tmp_path / "copy.zip", "a.laz", "notes.txt")
    files, (message,) = found(tmp_path)
    assert files == ["a.laz"]
    assert f'"{tmp_path / "**"}"' in message
    assert found(tmp_path, "**") == (["a.laz", "old/b.laz"], [])


def test_a_folder_without_tiles_gives_those_below_it_but_no_result_of_ours(tmp_path):
    made(tmp_path, "notes.txt", "n/1/a.LAZ", "s/b.laz", ".trash/c.laz")
    made(tmp_path, "out/points/a.laz", "out/later.laz")
    record(tmp_path / "out", ["/survey/a.laz"])
    zipped(tmp_path / "s" / "d.zip", "d.laz")
    (tmp_path / "n" / "again").symlink_to(tmp_path / "n")
    assert found(tmp_path) == (["n/1/a.LAZ", "s/b.laz", "s/d.zip/d.laz"], [])


@pytest.mark.parametrize(
    ("name", "members"),
    [
        ("a.ZIP", ["t/1.laz", "u/2.laz"]),
        ("*.ZIP", ["t/1.laz", "u/2.laz"]),
        ("a.ZIP/u", ["u/2.laz"]),
        ("a.ZIP/*/1*", ["t/1.laz"]),
        ("a.ZIP/notes.txt", ["notes.txt"]),
    ],
)
def test_a_zip_is_a_folder(tmp_path, name, members):
    zipped(tmp_path / "a.ZIP", "t/1.laz", "u\\2.laz", "notes.txt", "__MACOSX/t/._1.laz")
    assert found(tmp_path, name)[0] == [f"a.ZIP/{member}" for member in members]


def test_a_hidden_zip_is_read_only_when_it_is_named(tmp_path):
    zipped(tmp_path / ".a.zip", "1.laz")
    zipped(tmp_path / "b.zip", "2.laz")
    assert found(tmp_path, ".a.zip")[0] == [".a.zip/1.laz"]
    assert found(tmp_path)[0] == ["b.zip/2.laz"]


def test_a_zip_without_tiles_or_cut_short_is_refused(tmp_path):
    zipped(tmp_path / "a.zip", "notes.txt")
    with pytest.raises(InputError, match=r"a\.zip has no tiles"):
        found(tmp_path, "a.zip")
    (tmp_path / "a.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:-30])
    with pytest.raises(InputError, match=r"a\.zip is damaged"):
        found(tmp_path)


@pytest.mark.parametrize("name", ["", "**"])
def test_a_zip_beside_loose_tiles_is_not_left_out_in_silence(tmp_path, name):
    made(tmp_path, "a.laz")
    zipped(tmp_path / "c.zip", "c.laz")
    files, (message,) = found(tmp_path, name)
    assert files == ["a.laz"]
    assert str(tmp_path / "c.zip") in message


def test_tiles_stay_in_a_delivery_when_results_are_written_beside_them(tmp_path):
    made(tmp_path, "n/a.laz", "n/run.json", "s/b.laz", "s/points/b.laz", "w/.unfinished/x.laz")
    made(tmp_path, "w/c.laz")
    record(tmp_path / "s", ["/before/it/moved/s/b.laz"])
    assert found(tmp_path) == (["n/a.laz", "s/b.laz", "w/c.laz"], [])


@pytest.mark.parametrize("names", [[""], ["a.zip", "b.zip"]])
def test_a_damaged_zip_can_be_noted_and_passed_over(tmp_path, names):
    zipped(tmp_path / "a.zip", "a.laz")
    (tmp_path / "b.zip").write_bytes((tmp_path / "a.zip").read_bytes()[:-30])
    faults = {}
    files = find_files([tmp_path / name for name in names], [".laz"], "tiles", faults=faults)
    assert files == [tmp_path / "a.zip" / "a.laz"]
    assert "is damaged" in faults[tmp_path / "b.zip"]
