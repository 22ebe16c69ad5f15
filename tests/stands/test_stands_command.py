import shutil

import geopandas
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio
import shapely
from geopandas import GeoDataFrame

import canopy
from canopy import CanopyWarning, InputError, TreeMap, map_stands, map_trees
from canopy.cli import main
from canopy.stands import mapped_land

WEST, NORTH, FOOT_M = 500_000, 4_000_000, 1200 / 3937


def plantation():
    """2 ha of cones: 25 m tall and 10 m apart, then 10 m and 5 m, with a clearing and a hole."""
    south, east = (np.indices((200, 400)) + 0.5) / 2
    spacing, top = np.where(east < 100, 10, 5), np.where(east < 100, 25, 10)
    reach = np.hypot(east % spacing - spacing / 2 - 0.25, south % spacing - spacing / 2 - 0.25)
    heights = np.where(reach < 0.45 * spacing, top * (1 - 0.6 * reach / spacing), 0)
    heights[40:80, 280:320] = 0
    heights[160:, :40] = np.nan
    return heights


def mapped(folder, heights, crs="EPSG:32610", unit_m=1.0, **options):
    place = rasterio.Affine(0.5 / unit_m, 0, WEST / unit_m, 0, -0.5 / unit_m, NORTH / unit_m)
    shape = {"height": len(heights), "width": heights.shape[1], "count": 1, "dtype": "float32"}
    with rasterio.open(folder / "in.tif", "w", crs=crs, transform=place, **shape) as file:
        file.write(heights.astype(np.float32), 1)
    options = {"method": "dalponte", "z_unit": "m", "workers": 1} | options
    return map_trees(chm=folder / "in.tif", out=folder / "run", **options).folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return mapped(tmp_path_factory.mktemp("plantation"), plantation())


def boxes(path, *edges, crs=32610, **columns):
    shapes = [shapely.box(WEST + w, NORTH - s, WEST + e, NORTH - n) for w, n, e, s in edges]
    GeoDataFrame(columns, geometry=shapes, crs=32610).to_crs(crs).to_file(path)
    return path


def named(run, path, change=lambda crowns: crowns):
    crowns = geopandas.read_file(run / "trees.gpkg", layer="crowns")
    crowns["species"] = np.where(crowns["height_m"] > 15, "=Fir", "Pinus contorta")
    change(crowns).to_file(path, layer="crowns")
    return path


def read(path):
    with rasterio.open(path) as dataset:
        return dataset.read(1)


def test_two_plantations_become_two_stands(run, tmp_path, capsys):
    assert main(["stands", str(run), "-o", str(tmp_path), "-q", "--dbh", "2,1,0"]) == 0
    assert "Wrote 2 stands" in capsys.readouterr().out
    stands = geopandas.read_file(tmp_path / "stands.gpkg", layer="stands")
    assert stands.crs == 32610
    assert stands.is_valid.all()
    assert stands["trees"].tolist() == [96, 384]
    assert stands["area_ha"].tolist() == pytest.approx([0.96, 1])
    assert stands["stems_per_ha"].tolist() == pytest.approx([100, 384])
    assert stands["mean_dbh_cm"].tolist() == pytest.approx([50, 20])
    assert pd.read_csv(tmp_path / "stands.csv")["top_height_m"].tolist() == [25, 10]
    stems = geopandas.read_file(tmp_path / "stands.gpkg", layer="stems")
    assert (stems["stand_id"] == np.where(stems.geometry.x < WEST + 100, 1, 2)).all()

    density = np.tile(np.repeat([100.0, 400], 10), (10, 1))
    density[2:4, 14:16], density[8:, :2] = 0, np.nan
    np.testing.assert_allclose(read(tmp_path / "stem_density.tif"), density)
    closure = 100 * (read(run / "crowns.tif") > 0).reshape(10, 20, 20, 20).mean(axis=(1, 3))
    np.testing.assert_allclose(read(tmp_path / "closure.tif"), closure + 0 * density, rtol=1e-6)
    gaps = read(tmp_path / "gaps.tif")
    assert (gaps[44:76, 284:316] == 1).all()
    assert (gaps[160:, :40] == 255).all()
    assert not gaps[100:, 220:].any()


def test_own_polygons_keep_their_columns_and_count_only_surveyed_land(run, tmp_path):
    edges = (0, 50, 50, 100), (0, 0, 200, 100), (190, 0, 250, 10), (900, 0, 950, 10)
    plots = boxes(tmp_path / "plots.geojson", *edges, crs=4326, Trees=list("abcd"))
    with pytest.warns(CanopyWarning) as caught:
        stands = map_stands(run, out=tmp_path, polygons=plots, biomass=(1000, 0, 0))
    assert "1 of the 4 polygons lie outside" in str(caught[0].message)
    assert "less than half surveyed, such as number 3 (16.7%)" in str(caught[1].message)
    np.testing.assert_allclose(stands["biomass_t"], [21, 480, np.nan, np.nan])
    crowns = geopandas.read_file(tmp_path / "stands.gpkg", layer="crowns")
    assert crowns["stand_name"].value_counts().to_dict() == {"a": 21, "b": 459}
    assert crowns.geom_equals(geopandas.read_file(run / "trees.gpkg", layer="crowns")).all()
    assert stands["Trees_input"].tolist() == list("abcd")
    assert stands["trees"].tolist() == [21, 480, 4, 0]
    np.testing.assert_allclose(stands["surveyed_ha"], [0.21, 1.96, 0.01, 0])
    np.testing.assert_allclose(stands["stems_per_ha"], [100, 480 / 1.96, 400, np.nan])
    crown_m2 = geopandas.read_file(run / "trees.gpkg", layer="crowns").area.sum()
    assert stands["closure_pct"][1] == pytest.approx(100 * crown_m2 / 19_600)


def test_dead_trees_are_counted_and_can_be_left_out_of_biomass(run, tmp_path, capsys):
    folder, whole = (
        shutil.copytree(run, tmp_path / "run"),
        boxes(tmp_path / "a.gpkg", (0, 0, 200, 100)),
    )
    with pytest.raises(InputError, match="--health"):
        map_stands(folder, biomass=(1000, 0, 0), exclude_dead=True)
    crowns = geopandas.read_file(run / "trees.gpkg", layer="crowns")
    crowns["dead_probability"] = np.where(crowns["height_m"] > 15, 0.9, 0.2)
    crowns.to_file(folder / "trees.gpkg", layer="crowns")
    flags = ["--polygons", str(whole), "--biomass", "1000,0,0", "--exclude-dead", "-q"]
    assert main(["stands", str(folder), *flags]) == 0
    assert "leave out missed trees" in capsys.readouterr().out
    stand = pd.read_csv(folder / "stands.csv").iloc[0]
    assert stand[["dead_trees_per_ha", "biomass_t"]].tolist() == pytest.approx([96 / 1.96, 384])
    assert "leave out missed trees" in stand["interval_note"]
    assert "leave out missed trees" in canopy.write_report(folder).read_text("utf-8")


def test_unjudged_trees_are_told_and_the_copy_of_the_crowns_keeps_its_types(run, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    crowns = geopandas.read_file(run / "trees.gpkg", layer="crowns")
    is_west = crowns["x"] < crowns["x"].min() + 45
    own = pd.DataFrame({"dead_probability": 0.9, "stand_id": 7, "seen": True}, crowns.index)
    crowns.join(own[is_west].convert_dtypes()).to_file(folder / "trees.gpkg", layer="crowns")
    with pytest.warns(CanopyWarning, match=f"{sum(~is_west)} of .* no dead_probability"):
        stands = map_stands(
            folder, polygons=boxes(tmp_path / "a.gpkg", (0, 0, 20, 20), (60, 0, 80, 20))
        )
    np.testing.assert_allclose(stands["dead_trees_per_ha"], [100, np.nan])
    copy = pyogrio.read_info(folder / "stands.gpkg", layer="crowns")
    assert copy["fields"][-3:].tolist() == ["stand_id_input", "seen", "stand_id"]
    assert copy["dtypes"][-3:].tolist() == ["int64", "bool", "int64"]


def test_a_top_cell_across_a_plot_edge_counts_only_at_the_edge_of_the_data(run, tmp_path):
    plot = boxes(tmp_path / "plot.gpkg", (0, 0, 25.2, 20))  # Tops are at 5.25, 15.25 and 25.25.
    assert map_stands(run, out=tmp_path, polygons=plot)["trees"].tolist() == [4]
    cut = mapped(tmp_path, plantation()[:40, :51])
    assert map_stands(cut, polygons=plot)["trees"].tolist() == [6]


def test_stems_that_match_no_tree_point_to_estimate(run, tmp_path):
    tops = geopandas.read_file(run / "trees.gpkg", layer="treetops").query("height_m > 15")
    stems = tops[["geometry", "height_m"]].assign(dbh_cm=40.0)
    hidden = stems.assign(geometry=stems.translate(4, 4), height_m=4.0, dbh_cm=8.0)
    with pytest.warns(CanopyWarning, match="96 of the 192 stems .* `canopy estimate`"):
        map_stands(run, out=tmp_path, stems=pd.concat([stems, hidden]))


def test_plots_far_apart_cost_no_more_than_their_land(tmp_path):
    for name, away_m in (("a.tif", 0), ("b.tif", 360_000)):
        place = rasterio.Affine(0.5, 0, 320_000 + away_m, 0, -0.5, NORTH + away_m)
        shape = {"height": 40, "width": 40, "count": 1, "dtype": "float32"}
        with rasterio.open(tmp_path / name, "w", crs=32610, transform=place, **shape) as file:
            file.write(plantation()[:40, :40].astype(np.float32), 1)
    result = map_trees(chm=tmp_path / "*.tif", out=tmp_path / "run", method="dalponte", workers=1)
    assert map_stands(result)["trees"].tolist() == [4, 4]
    assert canopy.write_report(result).exists()


def test_species_give_composition_and_their_own_equations(run, tmp_path):
    folder = shutil.copytree(run, tmp_path / "run")
    named(run, folder / "species.gpkg", lambda crowns: crowns[::-1])
    table = tmp_path / "equations.csv"
    table.write_text("Species;Biomass A;Biomass B;Biomass C\npinus  contorta;0,5;2;0\n", "utf-16")
    whole = boxes(tmp_path / "all.gpkg", (0, 0, 200, 100))
    stand = map_stands(folder, polygons=whole, biomass=(40, 1, 0), allometry=table).iloc[0]
    assert stand["leading_species"] == "Pinus contorta"
    assert (stand["pct_=Fir"], stand["pct_Pinus_contorta"]) == pytest.approx((20, 80))
    assert stand["biomass_t"] == pytest.approx(96 * 1 + 384 * 0.05)
    assert set(pd.read_csv(folder / "stems.csv")["species"]) == {"'=Fir", "Pinus contorta"}


@pytest.mark.parametrize("cell_size_m", [10, 7.3])
def test_tiles_change_nothing(run, tmp_path, monkeypatch, cell_size_m):
    whole = map_stands(run, out=tmp_path / "a", cell_size_m=cell_size_m)
    monkeypatch.setattr(mapped_land, "_TILE_M", 50)
    tiled = map_stands(run, out=tmp_path / "b", cell_size_m=cell_size_m)
    pd.testing.assert_frame_equal(tiled, whole)
    assert whole["trees"].sum() == 480
    assert whole["surveyed_ha"].sum() == pytest.approx(1.96, rel=0.01)
    for name in ("gaps.tif", "closure.tif", "stem_density.tif"):
        np.testing.assert_array_equal(read(tmp_path / "a" / name), read(tmp_path / "b" / name))


@pytest.mark.filterwarnings("ignore:.*where crown areas")
def test_feet_give_the_same_metric_figures(run, tmp_path):
    in_feet = map_stands(mapped(tmp_path, plantation(), "EPSG:2227", FOOT_M))
    metric = map_stands(run, out=tmp_path)
    pd.testing.assert_frame_equal(in_feet.drop(columns="geometry"), metric.drop(columns="geometry"))
    np.testing.assert_allclose(in_feet.total_bounds * FOOT_M, metric.total_bounds)


def test_closure_follows_the_heights_and_the_mask_however_tight_the_crowns(tmp_path):
    heights, west = plantation(), boxes(tmp_path / "west.gpkg", (0, 0, 100, 100))
    tight = {"method": canopy.Adaptive(spread=0.6), "mask": west}
    folder = mapped(tmp_path, heights, **tight)
    whole = boxes(tmp_path / "whole.gpkg", (0, 0, 200, 100))
    (closure_pct,) = map_stands(folder, polygons=whole)["closure_pct"]
    tall_cells = (heights[:, :200] >= 2).sum()
    assert closure_pct == pytest.approx(100 * tall_cells / np.isfinite(heights).sum(), abs=0.1)
    assert (read(folder / "crowns.tif") > 0).sum() < 0.7 * tall_cells
    west.unlink()
    with pytest.warns(CanopyWarning, match="follow the heights alone"):
        assert map_stands(folder, polygons=whole, overwrite=True)["closure_pct"][0] > closure_pct


def test_land_outside_the_area_of_the_run_is_not_open_ground(tmp_path):
    area = boxes(tmp_path / "area.gpkg", (0, 0, 30, 30), (60, 40, 90, 70))
    stands = map_stands(mapped(tmp_path, plantation(), area=area))
    assert stands["stems_per_ha"].tolist() == pytest.approx([100, 100])


@pytest.mark.parametrize("resolution_m", [0.15, 0.7])
def test_an_image_gives_stands_without_heights(sample_data, tmp_path, resolution_m):
    image = shutil.copy(sample_data / "conifer_cir.tif", tmp_path)
    options = {"method": "valley", "resolution_m": resolution_m, "workers": 1}
    trees = map_trees(image=image, out=tmp_path / "run", **options)
    stands = map_stands(trees, min_area_ha=2)
    assert stands["trees"].tolist() == [len(trees)]
    assert stands["mean_height_m"].isna().all()
    assert stands["closure_pct"][0] == pytest.approx(trees.crowns.area.sum() / 104.04, abs=1.5)
    (left := trees.crowns[::2]).to_file(trees.folder / "trees.gpkg", layer="crowns")
    stands = map_stands(trees, min_area_ha=2, overwrite=True)
    assert stands["trees"].tolist() == [len(left)] == [len(trees)]
    assert stands["closure_pct"][0] == pytest.approx(left.area.sum() / 104.04, abs=1.5)
    (tmp_path / "conifer_cir.tif").unlink()
    with pytest.raises(InputError, match="which land"):
        map_stands(trees, overwrite=True)


def test_too_few_trees_are_refused_unless_polygons_are_given(tmp_path):
    bare = mapped(tmp_path, np.zeros((60, 60)))
    with pytest.raises(InputError, match="has no trees to group into stands"):
        map_stands(bare)
    plot = boxes(tmp_path / "plot.gpkg", (10, 10, 20, 20))
    stand = map_stands(bare, polygons=plot, dbh=(1, 1, 1)).iloc[0]
    assert stand[["trees", "closure_pct", "gaps_pct"]].tolist() == [0, 0, 100]


def test_bad_input_names_what_is_wrong_and_writes_nothing(run, tmp_path):
    moved = named(run, tmp_path / "old.gpkg", lambda crowns: crowns.assign(x=crowns["x"] + 1))
    species, table = named(run, tmp_path / "named.gpkg"), tmp_path / "table.csv"
    table.write_text("species,dbh_a,dbh_b,dbh_c\n=Fir,1,,2\n")
    (unnamed := tmp_path / "unnamed.csv").write_text("species,dbh_a,dbh_b,dbh_c\n,1,1,2\n")
    for options, message in [
        ({"allometry": unnamed, "species": species}, "a row with no species"),
        ({"polygons": boxes(tmp_path / "far.gpkg", (900, 0, 950, 10))}, "does not overlap"),
        ({"polygons": f"{run / 'trees.gpkg'}:treetops"}, "has no polygons"),
        ({"species": moved}, "another run"),
        ({"species": run / "trees.gpkg"}, "column species"),
        ({"allometry": table}, "the trees have none"),
        ({"allometry": table, "species": species}, "dbh of '=fir' is not a whole equation"),
        ({"cell_size_m": 0.1}, "--cell-size"),
        ({"gap_width_m": float("nan")}, "--gap-width"),
    ]:
        with pytest.raises(InputError, match=message):
            map_stands(run, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
    with pytest.raises(InputError, match="canopy crowns"):
        map_stands(tmp_path)


def test_nothing_is_overwritten(run, tmp_path):
    map_stands(run, out=tmp_path)
    with pytest.raises(InputError, match="--overwrite"):
        map_stands(run, out=tmp_path)
    with pytest.raises(InputError, match="replace the input"):
        map_stands(run, out=tmp_path, polygons=f"{tmp_path}/stands.gpkg:stands", overwrite=True)


def test_a_plot_of_one_tree_is_one_stand(savanna_map, tmp_path):
    tree = TreeMap(savanna_map).crowns.iloc[20]
    plot = (tree.x - 1, tree.y - 1, tree.x + 1, tree.y + 1)
    result = map_trees(chm=savanna_map / "chm.tif", out=tmp_path, bounds=plot)
    assert map_stands(result)["trees"].tolist() == [1]
