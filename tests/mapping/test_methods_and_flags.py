"""With every method, each flag changes the trees or is refused, and the steps compose."""

import warnings

import geopandas
import numpy as np
import pandas
import pytest
import rasterio
import shapely
from rasterio.windows import from_bounds

import canopy
from canopy.core.errors import collecting_warnings
from canopy.core.options import flattened
from canopy.mapping.inputs import Job
from canopy.mapping.presets import METHODS, PRESETS, method_class
from canopy.mapping.request import Request
from canopy.mapping.stages.write_results import Results
from tests.mapping.surveys import raster_of, share_identical, write_points

SIDE_M = 36


@pytest.fixture(scope="module")
def site(savanna_cloud, sample_data, tmp_path_factory):
    """A corner of the simulated savanna, with a file for each flag that takes one."""
    folder, cloud = tmp_path_factory.mktemp("site"), savanna_cloud
    west, south = np.ceil([cloud.x.min(), cloud.y.min()]) + 20
    box = west, south, west + SIDE_M, south + SIDE_M
    write_points(
        folder / "points.laz", cloud, shapely.contains_xy(shapely.box(*box), cloud.x, cloud.y)
    )
    with rasterio.open(sample_data / "savanna_cir.tif") as whole:
        window = from_bounds(*box, whole.transform).round_offsets().round_lengths()
        shape = {"width": window.width, "height": window.height}
        profile = whole.profile | shape | {"transform": whole.window_transform(window)}
        with rasterio.open(folder / "image.tif", "w", **profile) as part:
            part.write(whole.read(window=window))
            part.descriptions, crs = whole.descriptions, whole.crs
    half = shapely.box(west, south, west + SIDE_M / 2, south + SIDE_M)
    geopandas.GeoSeries([half], crs=crs).to_file(folder / "half.gpkg")
    classes = {"class": ["tree", "grass"], "geometry": [half, shapely.box(*box) - half]}
    geopandas.GeoDataFrame(classes, crs=crs).to_file(folder / "training.gpkg")
    trees = pandas.read_csv(sample_data / "savanna_trees.csv")
    trees[shapely.contains_xy(shapely.box(*box), trees.x, trees.y)][:2].to_csv(folder / "tops.csv")
    (folder / "sizes.csv").write_text("height_m,crown_diameter_m\n4,30\n8,33\n12,35\n16,36\n")
    canopy.map_trees(folder / "points.laz", method="silva", out=folder / "heights")
    return folder


@pytest.fixture(scope="module")
def layers(site):
    models = canopy.height_models(canopy.read_points(site / "points.laz"))
    tilt = 0.6 * models.dem.grid.cell_m * np.arange(models.dem.grid.cols, dtype=np.float32)
    dem = models.dem.with_values(models.dem.values + tilt)
    return {"chm": models.chm, "dem": dem}, {"image": canopy.read_image(site / "image.tif")}


def inputs_for(method, site):
    needs = method_class(method).needs
    heights = {"chm": site / "heights" / "chm.tif"}
    if method_class(method).lidar:
        heights = {"points": site / "points.laz"}
    image = {"image": site / "image.tif"}
    return {"chm": heights, "both": heights | image}.get(needs, image)


@pytest.mark.parametrize("method", METHODS)
def test_each_flag_changes_the_trees_or_is_refused(method, site, tmp_path, monkeypatch):
    # Only the trees matter here, and pictures and pyramids would take most of the time.
    monkeypatch.setattr(Results, "draw", lambda self, path: path.touch())
    monkeypatch.setattr(Results, "rasters", {})

    def mapped(name, **flag):
        inputs = inputs_for(method, site)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", canopy.CanopyWarning)
            return canopy.map_trees(out=tmp_path / name, method=method, workers=1, **inputs, **flag)

    plain = mapped("plain", write_steps=True)
    assert len(plain) > 2
    assert len(mapped("tops", treetops=site / "tops.csv")) == 2
    flags = {
        "mask": site / "half.gpkg",
        "exclude": site / "half.gpkg",
        "resolution_m": 0.9,
        "min_height_m": 9,
        "ground": "normalized",
        "bands": "red,nir,green",
        "training": site / "training.gpkg",
        "crown_sizes": site / "sizes.csv",
    }
    for name, value in flags.items():
        try:
            result = mapped(name, **{name: value})
            objections = " ".join(result.run["warnings"])
        except canopy.InputError as error:
            result, objections = plain, str(error)
        words = getattr(value, "name", "--" + name.removesuffix("_m").replace("_", "-"))
        assert words in objections or share_identical(result.crowns, plain.crowns) < 1, name
    assert plain.run["chosen"]["steps"]


@pytest.mark.parametrize("method", METHODS)
def test_each_preset_sets_each_methods_scales(method):
    def chosen(preset):
        request = Request(chm="chm.tif", image="image.tif", method=method, preset=preset)
        return flattened(request.load_settings().method.to_mapping())

    assert len({str(chosen(preset)) for preset in (None, *PRESETS)}) == 1 + len(PRESETS)
    saplings, oaks, default = chosen("regeneration"), chosen("savanna"), chosen(None)
    lengths = [
        name
        for name in saplings
        if name.endswith(("_m", "_m2")) and saplings[name] != default[name]
    ]
    assert lengths
    for name in lengths:
        assert oaks[name] in ("auto", None) or saplings[name] < oaks[name], name


@pytest.mark.parametrize("method", ["chen", "dalponte", "silva"])
def test_the_savanna_preset_draws_fewer_and_larger_crowns_than_the_conifer(method, layers):
    oaks, firs = (
        canopy.find_crowns(layers[0]["chm"], method, preset=preset)["crown_area_m2"]
        for preset in ("savanna", "conifer")
    )
    assert 0 < len(oaks) < len(firs)
    assert oaks.median() > 1.2 * firs.median()


def test_a_preset_fills_in_what_a_method_object_leaves_alone():
    request = Request(chm="chm.tif", method=canopy.Chen(sigma_m=3, alpha=0.01), preset="savanna")
    method = request.load_settings().method
    assert (method.sigma_m, method.alpha) == (3, canopy.Chen.alpha)
    assert method.crown_size != canopy.CrownSizeModel()


@pytest.mark.parametrize("method", METHODS)
def test_a_methods_own_treetops_give_its_crowns_again(method, layers):
    heights, image = layers
    inputs = {"image": image, "both": heights | image}.get(method_class(method).needs, heights)
    crowns = canopy.find_crowns(method=method, **inputs)
    tops = canopy.find_treetops(method=method, **inputs)
    again = canopy.find_crowns(method=method, treetops=tops, **inputs)
    assert len(crowns) > 2
    assert not again.pop("no_tree").any()
    pandas.testing.assert_frame_equal(again.to_wkb(), crowns[again.columns].to_wkb())


def test_deleting_a_false_top_gives_its_cells_to_a_neighbour(layers):
    chm = layers[0]["chm"]
    crowns, tops = (find(chm, "chm-maxima") for find in (canopy.find_crowns, canopy.find_treetops))
    inner = crowns.buffer(0.3).within(crowns.union_all()).idxmax()
    healed = canopy.find_crowns(chm, "chm-maxima", treetops=tops.drop(inner))
    assert len(healed) == len(crowns) - 1
    assert healed.area.sum() == pytest.approx(crowns.area.sum())


def test_valley_following_works_at_the_resolution_given(site, tmp_path):
    settings = {"method": {"name": "valley", "crown_diameter_m": 8}}
    for resolution_m, working_m in ((None, 0.6), (0.3, 0.3)):
        result = canopy.map_trees(
            image=site / "image.tif",
            out=tmp_path / str(resolution_m),
            settings=settings,
            resolution_m=resolution_m,
        )
        assert result.run["chosen"]["working_cell_m"] == pytest.approx(working_m)


def test_chen_2006_is_chen_on_the_papers_ground_and_chm(site, tmp_path):
    lidar = {"ground": "filter", "ground_filter": "chen", "chm": "highest"}
    cloud = site / "points.laz"
    spelt = canopy.map_trees(cloud, method="chen", settings={"lidar": lidar}, out=tmp_path / "a")
    named = canopy.map_trees(cloud, method="chen-2006", out=tmp_path / "b")
    assert named.run["chosen"]["lidar"] == spelt.run["chosen"]["lidar"]
    assert share_identical(named.crowns, spelt.crowns) == 1
    with pytest.raises(canopy.InputError, match="needs a point cloud"):
        canopy.map_trees(chm=site / "heights" / "chm.tif", method="chen-2006", out=tmp_path / "c")


@pytest.mark.parametrize(
    ("method", "source", "names"),
    [
        ("chen", {"points": "savanna.laz"}, {"cmm", "window", "markers", "distance"}),
        ("valley", {"image": "conifer_cir.tif"}, {"illumination", "mask", "valleys"}),
    ],
)
def test_steps_are_seamless_and_leave_with_their_run(method, source, names, sample_data, tmp_path):
    inputs = {kind: sample_data / name for kind, name in source.items()} | {"method": method}
    whole, tiled = (
        canopy.map_trees(out=tmp_path / str(side), tile_size_m=side, write_steps=True, **inputs)
        for side in (1000, 52)
    )
    assert names <= set(whole.run["chosen"]["steps"])
    for name in whole.run["chosen"]["steps"]:
        one, other = (raster_of(each.folder, f"steps/{name}.tif") for each in (whole, tiled))
        assert one.shape == raster_of(whole.folder, "crowns.tif").shape
        assert len(np.unique(one)) > 1
        np.testing.assert_allclose(one, other, atol=1e-5, err_msg=name)
    canopy.map_trees(out=whole.folder, overwrite=True, **inputs)
    assert not (whole.folder / "steps").exists()


@pytest.mark.parametrize(
    ("inputs", "given", "words"),
    [
        (["image"], {"min_height_m": 3}, "--min-height is 3.0, but does nothing without heights"),
        (["image"], {"z_unit": "ft"}, "--z-unit is ft"),
        (["chm"], {"ground": "normalized"}, "--ground is normalized"),
        (["chm"], {"settings": {"lidar": {"chm": "pit-free"}}}, "lidar.chm is pit-free"),
        (["points"], {"bands": "nir,red,green"}, "without --image"),
        (["points", "dem"], {"method": "chen-2006"}, "ground_filter is chen, but does nothing"),
        (["image"], {"preset": "regeneration"}, None),
        (["points"], {"method": "chen-2006", "min_height_m": 3}, None),
    ],
)
def test_a_setting_that_these_inputs_leave_idle_is_named(inputs, given, words, site):
    files = {"points": "points.laz", "image": "image.tif"}
    paths = {kind: site / files.get(kind, f"heights/{kind}.tif") for kind in inputs}
    request = Request(**paths, **given)
    request.require_mappable()
    with collecting_warnings() as messages:
        Job.open(request)
    assert words in " ".join(messages) if words else not messages
