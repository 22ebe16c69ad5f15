"""Degrees, Web Mercator and --to-crs give the trees of the UTM twin."""

import numpy as np
import pytest
from pyproj import Transformer
from rasterio import Affine

import canopy
from canopy.core.errors import InputError
from tests.io.points.point_files import las_of, saved
from tests.io.raster_files import (
    CELL_M,
    COLS,
    NORTH,
    RGB,
    ROWS,
    TREES,
    UTM,
    WEST,
    heights,
    heights_at,
    picture,
    save,
    with_warnings,
)

TOPS = np.array([(WEST + (c + 0.5) * CELL_M, NORTH - (r + 0.5) * CELL_M) for r, c, _ in TREES])
TOPS = TOPS[np.argsort([top for *_, top in TREES])]
CROWNS_M2 = (heights() >= 2).sum() * CELL_M**2
pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
WHOLE_CROWNS = {"method": {"trim_fraction": 0}}


def moved(x, y, crs, source=UTM):
    return Transformer.from_crs(source, crs, always_xy=True).transform(x, y)


def save_cloud(path, crs, strays=()):
    rows, cols = np.random.default_rng(0).uniform(0, [[ROWS - 1], [COLS - 1]], (2, 20_000))
    x, y = moved(WEST + (cols + 0.5) * CELL_M, NORTH - (rows + 0.5) * CELL_M, crs)
    xyz = np.vstack([np.column_stack([x, y, heights_at(rows, cols)]), *strays])
    return saved(las_of(xyz, crs=crs, scale=1e-7 if crs == "EPSG:4326" else 0.01), path)


def save_raster(path, values, crs, turn_deg=0, **more):
    """On its zone's meridian the stand is upright in these CRSs too, so no pixel changes."""
    (west, east), (north, south) = moved(
        [WEST, WEST + COLS * CELL_M], [NORTH, NORTH - ROWS * CELL_M], crs
    )
    place = Affine((east - west) / COLS, 0, west + turn_deg, 0, (south - north) / ROWS, north)
    return save(path, values, place, crs, **more)


def mapped(folder, **given):
    given = {"method": "chen", "settings": WHOLE_CROWNS} | given
    result, said = with_warnings(canopy.map_trees, out=folder / "out", **given)
    described = canopy.describe_inputs(given.pop("points", None), **given)
    assert described["plan"]["crs"] == result.run["chosen"]["crs"]
    assert described["plan"]["resolution_m"] == result.run["chosen"]["resolution_m"]
    assert set(said.splitlines()) <= {each["message"] for each in described["findings"]}
    return result, said


def assert_true_trees(result, epsg):
    trees = result.crowns.sort_values("height_m")
    assert trees.crs.to_epsg() == epsg
    tops = np.column_stack(moved(trees.x, trees.y, UTM, trees.crs))
    np.testing.assert_allclose(tops, TOPS, rtol=0, atol=0.8)
    np.testing.assert_allclose(trees.height_m, sorted(top for *_, top in TREES), atol=0.2)
    np.testing.assert_allclose(trees.crown_area_m2, trees.to_crs(UTM).area, rtol=0.005)
    assert trees.crown_area_m2.sum() == pytest.approx(CROWNS_M2, rel=0.1)


@pytest.mark.parametrize("kind", ["points", "chm"])
@pytest.mark.parametrize(
    ("crs", "to_crs", "epsg", "words"),
    [
        ("EPSG:4326", None, 32611, "in degrees, so it is mapped in WGS 84 / UTM zone 11N"),
        ("EPSG:3857", None, 3857, "a metre is 0.797 m on the ground"),
        ("EPSG:3857", UTM, 32611, ""),
        ("EPSG:4326", "EPSG:2228", 2228, ""),
    ],
)
def test_heights_give_their_true_trees(tmp_path, kind, crs, to_crs, epsg, words):
    if kind == "points":
        path = save_cloud(tmp_path / "a.laz", crs)
    else:
        path = save_raster(tmp_path / "a.tif", heights(), crs)
    result, said = mapped(tmp_path, **{kind: path}, to_crs=to_crs)
    assert_true_trees(result, epsg)
    assert words in said if words else "--to-crs" not in said


def test_later_commands_measure_web_mercator_truly(tmp_path):
    result, _ = mapped(tmp_path, chm=save_raster(tmp_path / "a.tif", heights(), "EPSG:3857"))
    stands = canopy.map_stands(result)
    assert stands["area_ha"].sum() == pytest.approx(ROWS * COLS * CELL_M**2 / 1e4, rel=0.06)
    assert stands["trees"].sum() == len(TREES)
    assert canopy.evaluate(result, result.crowns.to_crs(UTM))["f1"] == 1


def test_a_stray_point_on_the_equator_does_not_set_the_scale(tmp_path):
    stray = [moved(WEST, NORTH, "EPSG:3857")[0], 0, 0]
    cloud = save_cloud(tmp_path / "a.laz", "EPSG:3857", [stray])
    assert_true_trees(
        canopy.map_trees(cloud, out=tmp_path / "out", method="chen", settings=WHOLE_CROWNS), 3857
    )


def test_a_very_wide_survey_is_warned_of_and_its_part_is_true(tmp_path):
    near = save_raster(tmp_path / "a.tif", heights(), "EPSG:3857")
    x, y = moved(WEST, NORTH, "EPSG:3857")
    far = save(tmp_path / "b.tif", heights(), Affine(0.7, 0, x, 0, -0.7, y + 1e6), "EPSG:3857")
    assert "times their true size" in str(canopy.describe_inputs([near, far])["findings"])
    part = {"bounds": (x - 9, y - 60, x + 60, y + 9), "method": "chen", "settings": WHOLE_CROWNS}
    assert_true_trees(canopy.map_trees(chm=[near, far], out=tmp_path / "out", **part), 3857)


def test_longitudes_may_run_past_180(tmp_path):
    chm = save_raster(tmp_path / "a.tif", heights(), "EPSG:4326", turn_deg=360)
    assert_true_trees(mapped(tmp_path, chm=chm)[0], 32611)


def test_a_map_that_squeezes_crowns_is_warned_of(tmp_path):
    _, said = mapped(tmp_path, chm=save_raster(tmp_path / "a.tif", heights(), "EPSG:4087"))
    assert "1.25 times as long as wide. Give --to-crs EPSG:32611" in said


@pytest.mark.parametrize("heights_crs", [UTM, None])
def test_an_image_in_degrees_joins_projected_heights(tmp_path, heights_crs):
    image = save_raster(tmp_path / "rgb.tif", picture(), "EPSG:4326", names=RGB)
    chm, crs = save(tmp_path / "chm.tif", heights(), crs=heights_crs), None if heights_crs else UTM
    result, said = mapped(tmp_path, chm=chm, image=image, crs=crs)
    assert_true_trees(result, 32611)
    assert len(result.valley_crowns) == len(TREES)
    assert "--crs is not used" in said if crs else not said


def test_an_image_in_degrees_is_mapped_alone(tmp_path):
    image = save_raster(tmp_path / "rgb.tif", picture(), "EPSG:4326", names=RGB)
    result, said = mapped(tmp_path, image=image, method="valley", settings={})
    assert (len(result), result.crowns.crs.to_epsg()) == (len(TREES), 32611)
    assert "UTM zone 11N" in said
    assert canopy.map_stands(result)["trees"].sum() == len(TREES)


@pytest.mark.parametrize(
    ("crs", "to_crs", "words"),
    [(UTM, "EPSG:4326", "not a projection"), (UTM, "x", "--to-crs a code"), (None, UTM, "no CRS")],
)
def test_a_reprojection_that_cannot_be_is_refused(tmp_path, crs, to_crs, words):
    with pytest.raises(InputError, match=words):
        mapped(tmp_path, chm=save(tmp_path / "a.tif", heights(), crs=crs), to_crs=to_crs)
