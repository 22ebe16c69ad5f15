"""The user's own treetops and masks."""

import geopandas
import pandas
import pytest
import shapely

import canopy
from tests.mapping.surveys import crowns_of

WEST_HALF = shapely.box(677_000, 4_255_000, 677_450, 4_256_000)


@pytest.fixture
def inputs(request, savanna_map, sample_data):
    chm, image = {"chm": savanna_map / "chm.tif"}, {"image": sample_data / "savanna_cir.tif"}
    return {"chm": chm, "image": image, "fused": chm | image}[request.param]


every_default = pytest.mark.parametrize("inputs", ["chm", "image", "fused"], indirect=True)


@every_default
def test_each_given_treetop_gets_one_crown(inputs, savanna_map, tmp_path):
    given = crowns_of(savanna_map).nlargest(12, "crown_area_m2")[["x", "y"]]
    given.to_csv(tmp_path / "tops.csv", index=False)
    crowns = canopy.map_trees(out=tmp_path / "out", treetops=tmp_path / "tops.csv", **inputs).crowns
    crowns = crowns.sort_values("input_row")
    assert crowns["input_row"].tolist() == [*range(1, 13)]
    assert shapely.intersects_xy(crowns.geometry.to_numpy(), given["x"], given["y"]).all()


def test_a_row_with_no_position_does_not_shift_the_others(savanna_map, tmp_path):
    given = crowns_of(savanna_map).nlargest(3, "crown_area_m2")[["x", "y"]]
    given.iloc[0, 0] = None
    given.to_csv(tops := tmp_path / "tops.csv", index=False)
    with pytest.warns(canopy.CanopyWarning, match="no usable position"):
        result = canopy.map_trees(chm=savanna_map / "chm.tif", out=tmp_path / "out", treetops=tops)
    crowns = result.crowns.sort_values("input_row")
    assert crowns["input_row"].tolist() == [2, 3]
    assert shapely.intersects_xy(crowns.geometry.to_numpy(), given["x"][1:], given["y"][1:]).all()


def test_a_given_treetop_with_no_crown_is_reported(savanna_map, tmp_path):
    top = crowns_of(savanna_map).iloc[0]
    given = pandas.DataFrame({"x": [top["x"], top["x"] + 500], "y": top["y"]})
    given.to_csv(tmp_path / "tops.csv", index=False)
    with pytest.warns(canopy.CanopyWarning, match="1 of the 2 given treetops have no crown"):
        canopy.map_trees(
            chm=savanna_map / "chm.tif", out=tmp_path / "out", treetops=tmp_path / "tops.csv"
        )


@every_default
@pytest.mark.parametrize("flag", ["mask", "exclude"])
def test_crowns_keep_to_a_mask_and_out_of_an_exclusion(flag, inputs, tmp_path):
    geopandas.GeoSeries([WEST_HALF], crs=32610).to_file(tmp_path / "half.gpkg")
    crowns = canopy.map_trees(
        out=tmp_path / "out", **{flag: tmp_path / "half.gpkg"}, **inputs
    ).crowns
    west, _, east, _ = crowns.total_bounds
    assert len(crowns) > 5
    assert east < 677_450.5 if flag == "mask" else west > 677_449.5
