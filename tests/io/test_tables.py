import numpy as np
import pandas as pd
import pytest

from canopy import CanopyWarning, InputError
from canopy.core.errors import collecting_warnings
from canopy.files import limits
from canopy.files.text import read_toml
from canopy.tables import append_csv, find_column, number_column, read_table

CLEAN = "x,y,height,species\n500010.25,4100020.5,12.5,Épicéa\n500030,4100040.75,,oak\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *BODY = CLEAN.splitlines(keepends=True)


def read(tmp_path, text, encoding="utf-8"):
    (path := tmp_path / "trees.csv").write_bytes(text.encode(encoding))
    with collecting_warnings():
        return read_table(path)


def assert_clean(table):
    expected = {"x": [500010.25, 500030], "y": [4100020.5, 4100040.75], "height": [12.5, np.nan]}
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected | {"species": ["Épicéa", "oak"]}))


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_every_encoding_reads_alike(tmp_path, encoding):
    assert_clean(read(tmp_path, CLEAN, encoding))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("species", ["Açaí", "Pinus \u00d7 hybrida"])
def test_names_that_look_like_a_wrong_decoding_are_kept(tmp_path, encoding, species):
    table = read(tmp_path, "id,species\n" + f"26,{species}\n" * 200, encoding)
    assert set(table["species"]) == {species}


def test_an_ascii_file_is_not_warned_of(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y\n1,2\n")
    with collecting_warnings() as messages:
        assert (read_table(path).to_dict("list"), messages) == ({"x": [1], "y": [2]}, [])


def test_a_row_in_another_encoding_makes_all_windows_1252_with_a_warning(tmp_path):
    (path := tmp_path / "a.csv").write_bytes(CLEAN.encode() + "1,2,3,Chêne\n".encode("cp1252"))
    with pytest.warns(CanopyWarning, match="Windows-1252. If accents look wrong"):
        table = read_table(path)
    assert table["x"].tolist() == [500010.25, 500030, 1]
    assert table["species"].tolist() == ["Épicéa".encode().decode("cp1252"), "oak", "Chêne"]


SAVED = {
    "windows": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old mac": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "grouped by points": EUROPEAN.replace("4100", "4.100.").replace("5000", "500.0"),
    "grouped by spaces": EUROPEAN.replace("4100", "4\u00a0100\u00a0"),
    "grouped by commas": CLEAN.replace("4100020.5", '"4,100,020.5"'),
    "quoted decimal comma": CLEAN.replace("12.5", '"12,5"'),
    "padded": CLEAN.replace(",", " , "),
    "title": "Plot 7, June\n\n" + CLEAN,
    "padded title": "Plot 7,,,\n,,,\n" + CLEAN,
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "repeated header": HEADER + BODY[0] + HEADER + BODY[1],
    "footer": CLEAN + "Total,,12.5,\nMeasured in June\n",
    "marked missing": CLEAN.replace(",,", ",#N/A,"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_reads_alike(tmp_path, way):
    assert_clean(read(tmp_path, SAVED[way]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "no column names on line 1"),
        ("x,y\n1,2\n3,4\n5,6,7\n", "line 4, has 3 cells under 2"),
        ("x,X\n1,2\n", "two columns named x"),
        ('x,y\n1,"2\n3,4\n5,6\n7,8\n9,9\n9,9\n', "never closed"),
        ("x;y\n1,234;2\n", "column x, data row 1: '1,234' could be a decimal or a count"),
        ("x,y\n1,2\n3 m,4\n", "column x, data row 2: '3 m' is not a number"),
        ("a,b\n1,2\n", "no column named x, only a, b"),
        ("x,y\n\0\1\2", "not a text file"),
        (",".join(f"c{i}" for i in range(5001)), "over the limit of 5,000"),
    ],
    ids=lambda text: ascii(text[:20]),
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, words):
    with pytest.raises(InputError, match=f"trees.csv.*{words}"):
        number_column(read(tmp_path, text), ["x"], "trees.csv")


def test_a_workbook_and_an_oversized_file_are_refused(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="Save its sheet as CSV"):
        read_table(tmp_path / "trees.xlsx")
    monkeypatch.setattr(limits, "MAX_TEXT_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, CLEAN)


def test_codes_stay_text(tmp_path):
    table = read(tmp_path, "tag,species\n007,NA\n12,PIPO\n")
    assert table.to_dict("list") == {"tag": ["007", "12"], "species": ["NA", "PIPO"]}


def test_columns_are_found_whatever_their_case_but_not_in_other_units():
    assert find_column(["ID", "Tree Height (m)"], ["height", "tree_height"]) == "Tree Height (m)"
    assert find_column(["Height (ft)"], ["height", "height_m"]) is None


def test_formulas_are_written_as_text_and_read_back(tmp_path):
    table = pd.DataFrame({"species": ["=A1", "+x", "-x", "@x", 'a "b", c'], "bias": [-1.5] * 5})
    append_csv(path := tmp_path / "a.csv", table)
    assert path.read_text("utf-8-sig").splitlines()[1:3] == ["'=A1,-1.5", "'+x,-1.5"]
    pd.testing.assert_frame_equal(read_table(path), table)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("banner", ["", "#" * 60 + "\r\n"])
def test_toml_from_windows_editors_reads_alike(tmp_path, banner, encoding):
    text = f"{banner}# Forêt\r\nmin_height_m = 2.5\r\n"
    (path := tmp_path / "a.toml").write_bytes(text.encode(encoding))
    with collecting_warnings():
        assert read_toml(path) == {"min_height_m": 2.5}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        ("a = 2,5", "with a point"),
        ("a = \u201cb\u201d", "curly"),
        (r'a = "C:\data"', "single quotes"),
    ],
)
def test_bad_toml_gets_its_remedy(tmp_path, line, remedy):
    (path := tmp_path / "a.toml").write_text(f"b = 1\n{line}\n", "utf-8")
    with pytest.raises(InputError, match=f"line 2.*{remedy}"):
        read_toml(path)
