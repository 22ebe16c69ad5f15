"""Neither the tiles of the delivery nor those of the work show in the result."""

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from rasterio.windows import Window

import canopy
from canopy.core.grid import Bounds, CrsAndUnits
from canopy.lidar.chen import ChmMaxima
from canopy.mapping.presets import METHODS, method_class
from canopy.mapping.stages.read_returns import find_strays
from canopy.survey.store import TileStore
from canopy.survey.tiling import Footprint, joined
from tests.mapping.surveys import (
    assert_no_overlap,
    assert_same_results,
    crowns_of,
    raster_of,
    share_identical,
    write_points,
    write_quarters,
)


def whole_and_tiled(tmp_path, tile_size_m, **inputs):
    whole, tiled = (
        canopy.map_trees(out=tmp_path / str(size_m), tile_size_m=size_m, **inputs)
        for size_m in (5000, tile_size_m)
    )
    assert whole.run["chosen"]["tiles"] == 1
    assert tiled.run["chosen"]["tiles"] > 1
    assert len(whole) > 20
    return whole, tiled


def test_a_real_survey_in_100_m_tiles_matches_one_tile(real_data, tmp_path):
    survey = real_data / "surveys" / "bcts"
    whole, tiled = whole_and_tiled(tmp_path, 100, points=survey, ground="filter")
    assert share_identical(whole.crowns, tiled.crowns) >= 0.995
    assert_no_overlap(tiled.crowns)
    for name in ("dem.tif", "chm.tif"):
        np.testing.assert_allclose(
            raster_of(tiled.folder, name), raster_of(whole.folder, name), atol=0.001
        )


@pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
@pytest.mark.parametrize("tile_size_m", [100, 40])
def test_a_real_image_in_tiles_matches_one_tile(tile_size_m, real_data, tmp_path):
    image = real_data / "neon" / "YELL_rgb.tif"
    whole, tiled = whole_and_tiled(tmp_path, tile_size_m, image=image)
    for layer in ("crowns", "valley_crowns"):
        assert share_identical(getattr(whole, layer), getattr(tiled, layer)) >= 0.995
        assert_no_overlap(getattr(tiled, layer))


@pytest.fixture(scope="module")
def conifer_chm(sample_data, tmp_path_factory):
    out = tmp_path_factory.mktemp("conifer")
    return canopy.map_trees(sample_data / "conifer.laz", out=out).folder / "chm.tif"


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_the_same_crowns_in_tiles(method, sample_data, conifer_chm, tmp_path):
    needs = method_class(method).needs
    inputs = {"chm": conifer_chm} if needs != "image" else {}
    if method_class(method).lidar:
        inputs = {"points": sample_data / "conifer.laz"}
    if needs in ("image", "both"):
        inputs["image"] = sample_data / "conifer_cir.tif"
    whole, tiled = whole_and_tiled(tmp_path, 52, method=method, **inputs)
    assert share_identical(whole.crowns, tiled.crowns) >= 0.995
    assert_no_overlap(tiled.crowns)


def test_crowns_never_overlap_even_if_the_halo_is_too_short(conifer_chm, tmp_path, monkeypatch):
    monkeypatch.setattr(ChmMaxima, "reach_m", lambda self, cell_m: 1.5)
    whole, tiled = whole_and_tiled(tmp_path, 20, chm=conifer_chm, method="chm-maxima")
    assert share_identical(whole.crowns, tiled.crowns) < 0.995
    assert_no_overlap(tiled.crowns)
    cells = np.bincount(raster_of(tiled.folder, "crowns.tif").ravel())[tiled.crowns["tree_id"]]
    cell_m2 = tiled.run["chosen"]["resolution_m"] ** 2
    np.testing.assert_allclose(tiled.crowns.area, cells * cell_m2)
    np.testing.assert_allclose(tiled.crowns["crown_area_m2"], cells * cell_m2)


def test_ids_do_not_depend_on_the_tile_size(savanna, savanna_map, tmp_path):
    canopy.map_trees(savanna, out=tmp_path, tile_size_m=37)
    assert_same_results(tmp_path, savanna_map)


@pytest.mark.parametrize("overlap_m", [0, 15])
def test_adjacent_or_overlapping_files_are_one_survey(
    overlap_m, savanna_cloud, savanna_map, tmp_path
):
    folder = write_quarters(tmp_path / "survey", savanna_cloud, overlap_m)
    names = [folder / "north_east.laz", str(folder / "south*.laz"), folder]
    canopy.map_trees(names, out=tmp_path / "out")
    assert_same_results(tmp_path / "out", savanna_map)


def test_a_mosaic_of_rasters_is_one_survey(conifer_chm, tmp_path):
    (tmp_path / "parts").mkdir()
    with rasterio.open(conifer_chm) as chm:
        for first, stop in ((0, 110), (90, chm.width)):
            window = Window(first, 0, stop - first, chm.height)
            profile = chm.profile | {"width": window.width}
            profile["transform"] = chm.window_transform(window)
            with rasterio.open(tmp_path / "parts" / f"{first}.tif", "w", **profile) as part:
                part.write(chm.read(window=window))
    canopy.map_trees(chm=conifer_chm, out=tmp_path / "whole")
    canopy.map_trees(chm=tmp_path / "parts", out=tmp_path / "joined")
    assert_same_results(tmp_path / "joined", tmp_path / "whole")


def test_plots_far_apart_cost_only_their_own_area(savanna, savanna_cloud, savanna_map, tmp_path):
    far = write_points(tmp_path / "far.laz", savanna_cloud, east_m=30_720, north_m=-20_480)
    result = canopy.map_trees([savanna, far], out=tmp_path / "out")
    assert len(result) == pytest.approx(2 * len(crowns_of(savanna_map)), abs=2)
    assert result.run["chosen"]["tiles"] == 2
    assert (result.folder / "chm.tif").stat().st_size < 2_000_000


def test_plots_in_one_tile_are_each_mapped_as_if_alone(
    savanna, savanna_cloud, savanna_map, tmp_path, monkeypatch
):
    near = write_points(tmp_path / "near.laz", savanna_cloud, east_m=512, north_m=-512)
    read, cells = TileStore.read, []
    monkeypatch.setattr(TileStore, "read", lambda *a: cells.append(a[2].rows) or read(*a))
    result = canopy.map_trees([savanna, near], out=tmp_path / "out", tiled=True)
    alone = crowns_of(savanna_map)
    assert share_identical(result.crowns.head(len(alone)), alone) == 1
    rows = raster_of(savanna_map, "chm.tif").shape[0]
    assert sorted(cells)[-3] < 1.5 * rows  # The quicklook reads two layers of the whole.


def test_islands_are_far_apart_and_never_overlap():
    shore = [Bounds(0, 0, 300, 10), Bounds(0, 0, 10, 300)]
    within, near, far = Bounds(200, 200, 210, 210), Bounds(350, 0, 360, 9), Bounds(430, 0, 440, 9)
    islands = Footprint((far, *shore, within, near), CrsAndUnits()).islands
    assert islands.rectangles.tolist() == [[0, 0, 360, 300], list(far)]
    assert islands.around(near, 100) == Bounds(250, 0, 360, 109)


def test_wide_land_with_hardly_a_return_is_left_out():
    def strays(side, filled):
        row = [Bounds(x, 0, x + 1, 1) for x in range(0, 250 * side, 250)]
        return find_strays(row, [*filled, *[3] * (side - len(filled))])

    assert not any(strays(10, []))
    assert strays(30, [5_000]) == [False] * 2 + [True] * 28
    assert strays(30, [3, 4]).count(False) == 1


@pytest.mark.filterwarnings("error::canopy.CanopyWarning")
@pytest.mark.parametrize("given_as", ["bounds", "area"])
def test_a_part_has_the_crowns_of_the_whole(given_as, quarters, savanna_map, tmp_path):
    whole = crowns_of(savanna_map)
    part = shapely.box(677_420, 4_255_520, 677_470, 4_255_580)
    geopandas.GeoSeries([part], crs=whole.crs).to_crs(4326).to_file(tmp_path / "part.geojson")
    choice = part.bounds if given_as == "bounds" else tmp_path / "part.geojson"
    found = canopy.map_trees(quarters, out=tmp_path / "out", **{given_as: choice}).crowns
    expected = whole[shapely.contains_xy(part, whole["x"], whole["y"])]
    assert 5 < len(expected) < len(whole)
    assert share_identical(found, expected) == 1


def test_a_part_that_misses_the_data_is_refused(savanna, tmp_path):
    with pytest.raises(
        canopy.InputError, match=r"--bounds .* misses the data, which spans x 677400"
    ):
        canopy.map_trees(savanna, out=tmp_path / "out", bounds=(0, 0, 100, 100))
    assert not (tmp_path / "out").exists()


def test_the_land_between_scattered_polygons_is_not_read(savanna_cloud, savanna_map, tmp_path):
    for east_m in (0, 2048, 4096):
        write_points(tmp_path / "survey" / f"{east_m}.laz", savanna_cloud, east_m=east_m)
    stands = [shapely.box(x, 4_255_520, x + 50, 4_255_580) for x in (677_420, 677_420 + 4096)]
    whole = crowns_of(savanna_map)
    geopandas.GeoSeries(stands, crs=whole.crs).to_file(tmp_path / "stands.gpkg")
    found = canopy.map_trees(
        tmp_path / "survey", out=tmp_path / "out", area=tmp_path / "stands.gpkg", write_points=True
    )
    assert {path.name for path in (found.folder / "points").iterdir()} == {"0.laz", "4096.laz"}
    assert found.run["counts"]["points"] == 2 * len(savanna_cloud)
    assert len(found) == 2 * shapely.contains_xy(stands[0], whole["x"], whole["y"]).sum()


def test_patches_are_joined_without_covering_new_land():
    full = [Bounds(x, y, x + 1, y + 1) for x in range(4) for y in range(10, 13)]
    others = [Bounds(4, 10, 5, 10.5), Bounds(6, 10, 7, 11)]
    assert set(joined(others + full)) == {Bounds(0, 10, 4, 13), *others}


def test_footprints_of_many_files_are_not_compared_in_pairs(monkeypatch):
    def squares(start):
        corners = [(x + start, y + start) for x in range(50) for y in range(50)]
        return Footprint(tuple(Bounds(x, y, x + 1, y + 1) for x, y in corners), CrsAndUnits())

    intersection, compared = Bounds.intersection, []
    monkeypatch.setattr(Bounds, "intersection", lambda *b: compared.append(b) or intersection(*b))
    shared = squares(0).overlap(squares(0.5))
    assert len(shared.patches) == 99 * 99
    assert shared.bounds == Bounds(0.5, 0.5, 50, 50)
    assert len(compared) < 10 * 50 * 50
