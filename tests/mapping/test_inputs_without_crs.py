"""What states no CRS is read in that of the inputs, and an array is measured as a file is."""

import numpy as np
import pandas as pd
import pytest
import shapely
from rasterio import Affine

import canopy
from canopy.core.errors import InputError
from canopy.mapping.inputs import Job
from canopy.mapping.request import Request
from canopy.survey.staged_run import Pool, Run
from canopy.tuning.reference_plots import grid_plots
from tests.io.raster_files import (
    CELL_M,
    NORTH,
    PLACE,
    RGB,
    UTM,
    WEST,
    heights,
    picture,
    save,
    with_warnings,
)
from tests.mapping.test_reprojection import CROWNS_M2, TOPS, moved, save_cloud, save_raster

ALBERS, DEGREES = "EPSG:3310", "EPSG:4326"
REPROJECTED = pytest.mark.parametrize(("crs", "to_crs"), [(UTM, ALBERS), (DEGREES, None)])
pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")


def save_tops(path, crs, tops=TOPS):
    pd.DataFrame(dict(zip("xy", moved(*tops.T, crs), strict=True))).to_csv(path, index=False)
    return path


def save_box(path, crs, width_m):
    x, y = moved([WEST, WEST + width_m], [NORTH - 30, NORTH], crs)
    path.write_text(f'wkt\n"{shapely.box(x[0], y[0], x[1], y[1]).wkt}"\n')
    return path


def heights_mapped(folder, **given):
    result = canopy.map_trees(out=folder / "out", method="chen", **given)
    return sorted(result.crowns.height_m.round())


@REPROJECTED
@pytest.mark.parametrize("kind", ["points", "chm"])
def test_treetops_are_in_the_inputs_crs(tmp_path, kind, crs, to_crs):
    if kind == "points":
        path = save_cloud(tmp_path / "a.laz", crs)
    else:
        path = save_raster(tmp_path / "a.tif", heights(), crs)
    tops = save_tops(tmp_path / "tops.csv", crs, TOPS[:3])
    assert heights_mapped(tmp_path, **{kind: path}, to_crs=to_crs, treetops=tops) == [10, 12, 15]


@REPROJECTED
@pytest.mark.parametrize("form", ["polygons", "raster"])
@pytest.mark.parametrize(
    ("role", "kept"), [("mask", [15, 18]), ("area", [15, 18]), ("exclude", [10, 12, 20])]
)
def test_masks_are_in_the_inputs_crs(tmp_path, role, kept, form, crs, to_crs):
    chm, mask = save_raster(tmp_path / "a.tif", heights(), crs), tmp_path / "mask.tif"
    if form == "polygons":
        mask = save_box(tmp_path / "mask.csv", crs, 14.5)
    else:
        (west, east), (north, south) = moved([WEST, WEST + 14.5], [NORTH, NORTH - 30], crs)
        place = Affine((east - west) / 9, 0, west, 0, (south - north) / 9, north)
        save(mask, np.ones((9, 9), "u1"), place, None)
    assert heights_mapped(tmp_path, chm=chm, to_crs=to_crs, **{role: mask}) == kept


@pytest.mark.parametrize(("crs", "to_crs"), [(UTM, ALBERS), (DEGREES, UTM)])
def test_treetops_that_fit_only_the_map_are_read_in_its_crs(tmp_path, crs, to_crs):
    chm = save_raster(tmp_path / "a.tif", heights(), crs)
    tops = save_tops(tmp_path / "tops.csv", to_crs, TOPS[:1])
    found, said = with_warnings(heights_mapped, tmp_path, chm=chm, to_crs=to_crs, treetops=tops)
    assert found == [10]
    assert "tops.csv has no CRS, and misses the data" in said


def test_bare_degrees_beside_projected_inputs_get_a_remedy_that_works(tmp_path):
    chm, tops = save(tmp_path / "a.tif", heights()), save_tops(tmp_path / "t.csv", DEGREES)
    with pytest.raises(InputError, match="name the columns longitude and latitude"):
        heights_mapped(tmp_path, chm=chm, treetops=tops)
    tops.write_text(tops.read_text().replace("x,y", "longitude,latitude"))
    assert heights_mapped(tmp_path, chm=chm, treetops=tops) == [10, 12, 15, 18, 20]


@REPROJECTED
def test_stands_read_the_area_as_its_run_did(tmp_path, crs, to_crs):
    chm, area = (
        save_raster(tmp_path / "a.tif", heights(), crs),
        save_box(tmp_path / "a.csv", crs, 15),
    )
    result = canopy.map_trees(
        chm=chm, out=tmp_path / "out", method="chen", to_crs=to_crs, area=area
    )
    assert canopy.map_stands(result)["surveyed_ha"].sum() == pytest.approx(0.045, rel=0.05)


def test_training_polygons_are_in_the_inputs_crs(tmp_path):
    tree, soil = (shapely.Point(xy).buffer(2) for xy in (TOPS[-1], (WEST + 35, NORTH - 25)))
    (training := tmp_path / "t.csv").write_text(f'class,wkt\ntree,"{tree}"\nsoil,"{soil}"\n')
    image = save(tmp_path / "a.tif", picture(), names=RGB)
    job = Job.open(Request(image=image, method="valley", training=training, to_crs=ALBERS))
    assert job.settings.method.mask.kind == "trained"


def test_bounds_are_in_the_maps_crs(tmp_path):
    x, y = moved(*TOPS[0], ALBERS)
    part = {"to_crs": ALBERS, "bounds": (x - 2, y - 2, x + 2, y + 2)}
    assert heights_mapped(tmp_path, chm=save(tmp_path / "a.tif", heights()), **part) == [10]


def test_a_tile_with_no_crs_is_reprojected_with_the_others(tmp_path):
    east = save(tmp_path / "b.tif", heights()[:, 30:], PLACE @ Affine.translation(30, 0), None)
    tiles = [save(tmp_path / "a.tif", heights()[:, :30]), east]
    result = canopy.map_trees(chm=tiles, out=tmp_path / "out", method="chen", to_crs=ALBERS)
    trees = result.crowns.sort_values("height_m")
    np.testing.assert_allclose(np.transpose(moved(trees.x, trees.y, UTM, ALBERS)), TOPS, 0, 0.8)


@REPROJECTED
def test_references_are_in_the_inputs_crs(tmp_path, crs, to_crs):
    job = Job.open(Request(chm=save_raster(tmp_path / "a.tif", heights(), crs), to_crs=to_crs))
    tops, area = save_tops(tmp_path / "tops.csv", crs), save_box(tmp_path / "plot.csv", crs, 40)
    with Pool(tmp_path, 1, None) as pool:
        run = Run(tmp_path, pool, {})
        plots = grid_plots(run, job, tops, area)
        with pytest.raises(InputError, match=r"plot\.csv holds no tree of .*tops\.csv"):
            grid_plots(run, job, tops, save_box(area, crs, 1))
    np.testing.assert_allclose(plots.reference.xy.T, moved(*TOPS.T, to_crs or UTM), 0, 0.01)


def test_an_array_in_web_mercator_is_measured_as_its_file_is(tmp_path):
    cell = CELL_M / 0.797
    west, north = np.round(np.divide(moved(WEST, NORTH, "EPSG:3857"), cell)) * cell
    path = save(tmp_path / "a.tif", heights(), Affine(cell, 0, west, 0, -cell, north), "EPSG:3857")
    place = {"west": west, "north": north, "crs": 3857}
    chm, said = with_warnings(canopy.raster_from_array, heights(), cell, **place)
    assert "a metre is 0.797 m on the ground" in said
    whole = canopy.Chen(trim_fraction=0)
    crowns, twins = (canopy.find_crowns(each, whole) for each in (chm, canopy.read_chm(path)))
    assert crowns.crown_area_m2.sum() == pytest.approx(CROWNS_M2, rel=0.1)
    np.testing.assert_allclose(crowns.crown_area_m2, twins.crown_area_m2)
    np.testing.assert_allclose(crowns.bounds, twins.bounds, 0, 0.01)
    # So large a mask has another scale at its centre.
    mask = canopy.raster_from_array([[True, True]], 1e6, west=-14e6, north=5e6, crs=3857)
    assert len(canopy.find_crowns(chm, "chen", mask=mask)) == len(crowns)


@pytest.mark.parametrize("crs", [DEGREES, None, UTM])
def test_an_array_in_degrees_is_refused(crs):
    with pytest.raises(InputError, match=r"in degrees.*read_chm"):
        canopy.raster_from_array(heights(), 5e-6, west=-117, north=37, crs=crs)
