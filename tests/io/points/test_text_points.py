import numpy as np
import pytest

from canopy.coordinates import FOOT_M
from canopy.core.errors import InputError
from canopy.io.points import open_points, text_points
from tests.io.points.point_files import UTM, read, scattered, xyz_of

XYZ = [[500001.25, 4100002.5, 101.125], [500003.5, 4100004.75, 99.875]]
ROWS = "500001.25,4100002.5,101.125\n500003.5,4100004.75,99.875\n"
CLEAN = "x,y,z\n" + ROWS
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read_text(folder, content, crs=UTM):
    (folder / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    cloud, messages = read(folder / "a.csv", crs=crs)
    return cloud, [message for message in messages if "return number" not in message]


SPELLINGS = {
    "clean": CLEAN,
    "no names": ROWS,
    "spaces": ROWS.replace(",", "   "),
    "spaces and tabs": " " + ROWS.replace(",", " \t", 3).replace(",", " "),
    "tabs": CLEAN.replace(",", "\t"),
    "comma and space": CLEAN.replace(",", ", "),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "no last line end": CLEAN.rstrip(),
    "windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-le"),
    "latin-1 title": ("Relevé de la forêt,,\n\n" + CLEAN).encode("latin-1"),
    "another code page": ("Šťáhlavy,,\n" + CLEAN).encode("cp1250"),
    "a sample that ends inside a letter": (CLEAN + "#" + "č" * 40_000).encode("utf-8-sig"),
    "the same, a byte on": (CLEAN + "# " + "č" * 40_000).encode("utf-8-sig"),
    "semicolons and decimal commas": "sep=;\n" + EUROPEAN,
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "quoted decimal commas": 'x,y,z\n"500001,25","4100002,5","101,125"\n'
    '"500003,5","4100004,75","99,875"',
    "grouped thousands": EUROPEAN.replace("500", "500.").replace("4100", "4.100."),
    "empty rows and a note": CLEAN.replace("\n", "\n,,\n\n") + "exported on Monday\n",
    "joined files": CLEAN.replace("125\n", "125\nx,y,z\n"),
    "cloudcompare": "//X,Y,Z\n2\n" + ROWS,
    "comment": "# flown 21 6 2024\n# x y z\n" + ROWS.replace(",", " "),
    "pts": "2\n" + ROWS.replace(",", " "),
    "other names and order": "id,Elevation (m),NORTHING,Easting,note\n"
    '1,101.125,4100002.5,500001.25,"oak, dead"\n2,99.875,4100004.75,500003.5,',
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_points(tmp_path, spelling):
    cloud, messages = read_text(tmp_path, SPELLINGS[spelling])
    assert (xyz_of(cloud).tolist(), messages) == (XYZ, [])


def test_named_columns_give_classes_and_returns(tmp_path):
    text = "X;Y;Z;Class;Return number;Number of returns\n5e5;4e6;9;5;1;2\n5e5;4e6;1;2;2;2\n"
    cloud, _ = read_text(tmp_path, text)
    assert (cloud.classification.tolist(), cloud.is_last.tolist()) == ([5, 2], [False, True])


def test_units_in_the_names_are_honoured(tmp_path):
    cloud, _ = read_text(tmp_path, "X (ft),Y (ft),Z [cm]\n" + ROWS, crs=None)
    np.testing.assert_allclose(xyz_of(cloud), np.multiply(XYZ, [FOOT_M, FOOT_M, 0.01]))


def test_unnamed_further_columns_are_not_guessed_at(tmp_path):
    cloud, (message,) = read_text(tmp_path, ROWS.replace("\n", ",7\n"))
    assert (xyz_of(cloud).tolist(), cloud.classification.any()) == (XYZ, False)
    assert "first three" in message


@pytest.mark.parametrize("height", ["", "NA", "-9999"])
def test_a_row_with_no_height_is_left_out(tmp_path, height):
    cloud, (message,) = read_text(tmp_path, f"{CLEAN}500005.5,4100006.5,{height}\n")
    assert xyz_of(cloud).tolist() == XYZ
    assert "missing coordinate" in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of three numbers"),
        ("a,b,c\n" + ROWS, "has the columns a, b, c"),
        ("x,y,z,Z\n" + ROWS.replace("\n", ",1\n"), "two columns named z"),
        ("1," + ROWS.replace("\n5", "\n2,5"), "does not start with x, y, z"),
        (ROWS.replace(".", ","), "does not start with x, y, z"),
        (CLEAN.replace(".", ","), "line 2, has 6 values in place of 3"),
        (CLEAN + "500005.5,41", "line 4, has 2 values in place of 3"),
        (CLEAN + "500005.5,4100006.5,1O1\n", "line 4: '1O1' is not a number"),
        (CLEAN + "#VALUE!,4100006.5,101\n", "line 4: '#VALUE!' is not a number"),
        (CLEAN.encode() + bytes(100), "not a text file"),
        ("1 " * 100_000, "not a text file"),
        ("ncols 3\nnrows 1\n1 2 3\n", "--chm"),
        ("<!DOCTYPE html>", "web page"),
        ("lon,lat,z\n-119.7001,37.1001,300.5\n-119.7,37.1,301.5\n", "degrees.*EPSG:32611"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_what_cannot_be_read_is_refused_by_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=rf"a\.csv.*{cause}"):
        read_text(tmp_path, content, crs=None)


@pytest.mark.filterwarnings("ignore:Some points have no return number")
def test_a_long_file_streams_and_faults_keep_their_line(tmp_path, monkeypatch):
    monkeypatch.setattr(text_points, "BLOCK_CHARACTERS", 10_000)
    xyz, path = scattered(5000), tmp_path / "a.xyz"
    np.savetxt(path, xyz, "%.2f")
    (source,) = open_points(path, crs=UTM).sources
    chunks = list(source.chunks())
    assert len(chunks) > 10
    assert source.point_count == pytest.approx(5000, rel=0.01)
    np.testing.assert_array_equal(np.concatenate([xyz_of(chunk) for chunk in chunks]), xyz)
    path.write_text(path.read_text() + "1 2\n")
    with pytest.raises(InputError, match="line 5001"):
        list(source.chunks())
