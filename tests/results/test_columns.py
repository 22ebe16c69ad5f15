"""The schema of columns agrees with what runs write, and with the manual."""

import re

import pytest
from pandas.api import types

import canopy
from canopy.results.folder import COLUMNS, LAYERS
from tests.conftest import ROOT

IS_OF_TYPE = {
    int: types.is_integer_dtype,
    float: types.is_float_dtype,
    bool: types.is_bool_dtype,
    str: types.is_string_dtype,
}


def _with_nulls(column, name):
    """GeoPandas reads whole numbers with nulls as floats."""
    return column.convert_dtypes() if name == "matched_tree_id" else column


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
def test_the_columns_that_are_written_are_those_of_the_schema(sample_data, savanna, tmp_path):
    asked = {"image": sample_data / "savanna_cir.tif", "understorey": True, "metrics": True}
    full = canopy.map_trees(savanna, out=tmp_path / "full", health=True, **asked)
    given = canopy.map_trees(
        chm=full.folder / "chm.tif", treetops=full.treetops, method="silva", out=tmp_path / "given"
    )
    in_colour = {"image": asked["image"], "bands": "red,green,blue", "outlines": full.crowns[:3]}
    judged = canopy.map_trees(**in_colour, health=True, out=tmp_path / "judged")
    written = {"source_file", "species", "species_probability", "subclass"}
    for layer in (
        given.crowns,
        judged.crowns[["dead_probability", "geometry"]],
        *map(full.read, LAYERS),
    ):
        for name in layer.columns.drop("geometry"):
            if name not in ("mean_nir", "mean_red", "mean_green"):
                assert IS_OF_TYPE[COLUMNS[name].type](_with_nulls(layer[name], name)), name
                written.add(name)
    assert written == COLUMNS.keys()


def test_the_manual_lists_the_schema():
    section = (ROOT / "docs" / "outputs.md").read_text("utf-8").split("## Columns")[1]
    listed = re.findall(r"^\| `(.*)` \| (.*) \| (.*) \|$", section.split("## ")[0], re.MULTILINE)
    assert listed == [(name, column.title, column.meaning) for name, column in COLUMNS.items()]
