"""Awkward point files through the commands, each against the trees of its clean twin."""

import geopandas
import laspy
import numpy as np
import pytest
import shapely
from laspy.vlrs.vlrlist import VLRList
from pyproj import CRS

from canopy.cli import main
from canopy.coordinates import FOOT_M, US_FOOT_M
from canopy.mapping.map_trees import map_trees
from canopy.results.tree_map import TreeMap
from tests.io.points.las.damage import damaged
from tests.io.points.point_files import (
    CORNER,
    UTM,
    las_of,
    patched,
    save_copc,
    saved,
    stand,
    with_wkt,
)
from tests.io.trees import MEASURES, assert_nearly_same_trees, assert_same_trees, mapped, measures

pytestmark = pytest.mark.filterwarnings("ignore::canopy.core.errors.CanopyWarning")

# As some vendors write it: codes of zero, and a vertical CRS of their own.
HOME_MADE_WKT = (
    'COMPD_CS["Projected",'
    + CRS(UTM).to_wkt("WKT1_GDAL").replace('"32610"', '"0"')
    + ',VERT_CS["NAVD88 (Geoid12A)",VERT_DATUM["unknown",2005,AUTHORITY["EPSG","0"]],'
    'UNIT["metre",1],AXIS["Up",UP],AUTHORITY["EPSG","0"]]]'
)


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    crowns = mapped(saved(las_of(stand()), tmp_path_factory.mktemp("twin") / "a.laz")).crowns
    assert len(crowns) > 5
    return crowns[MEASURES].to_numpy()


@pytest.mark.parametrize(
    ("crs", "flags", "across_m", "up_m"),
    [
        ("EPSG:2227", [], US_FOOT_M, US_FOOT_M),
        ("EPSG:26910+8228", [], 1, FOOT_M),
        ("EPSG:2994", ["--z-unit", "m"], FOOT_M, 1),
        (None, ["--crs", "EPSG:2994"], FOOT_M, FOOT_M),
    ],
)
def test_feet(tmp_path, twin, crs, flags, across_m, up_m):
    las = las_of(stand() / (across_m, across_m, up_m), crs=crs, scale=1e-6)
    assert_same_trees(mapped(saved(las, tmp_path / "a.laz"), *flags), twin, across_m)


def test_an_old_las_with_no_crs_or_return_numbers_and_wrong_bounds(tmp_path, twin):
    las = las_of(stand(), "1.1", 0, crs=None)
    las.return_number[:] = las.number_of_returns[:] = 0
    result = mapped(patched(saved(las, tmp_path / "Forêt 1.LAS"), max_and_min=[[9e6, -9e6]] * 3))
    assert_same_trees(result, twin)
    assert result.crowns.crs is None


def test_home_made_wkt(tmp_path, twin):
    result = mapped(saved(with_wkt(las_of(stand()), HOME_MADE_WKT), tmp_path / "a.laz"))
    assert_same_trees(result, twin)
    assert result.crowns.crs.equals(UTM)


def test_home_made_wkt_beside_a_layer_in_another_crs(tmp_path, twin):
    west = twin[:, 0] < CORNER[0] + 20
    half = geopandas.GeoSeries([shapely.box(CORNER[0] - 9, 4e6, CORNER[0] + 20, 4.2e6)], crs=UTM)
    half.segmentize(100).to_crs("EPSG:32611").to_file(tmp_path / "west.gpkg")
    path = saved(with_wkt(las_of(stand()), HOME_MADE_WKT), tmp_path / "a.laz")
    assert_same_trees(mapped(path, "--area", tmp_path / "west.gpkg"), twin[west])


def test_copc(tmp_path, twin):
    assert_same_trees(mapped(save_copc(las_of(stand()), tmp_path / "a.copc.laz")), twin)


def test_text(tmp_path, twin):
    rows = (f"{x:.3f};{y:.3f};{z:.2f}\r\n".replace(".", ",") for x, y, z in stand())
    (tmp_path / "a.csv").write_text("Easting;Northing;Z\r\n" + "".join(rows), "utf-16")
    assert_same_trees(mapped(tmp_path / "a.csv", "--crs", UTM), twin)


def test_a_stray_point_at_the_origin(tmp_path, twin):
    xyz = np.vstack([stand(), [0, 0, 0]])
    las = las_of(np.vstack([xyz.mean(axis=0) / 2, xyz]))[1:]
    result = mapped(saved(las, tmp_path / "a.laz"))
    assert_same_trees(result, twin)
    assert any("stray" in message for message in result.run["warnings"])


def shuffled_repeated_and_moved(folder, seed, step_m, **options):
    rng = np.random.default_rng(seed)
    move = np.array([*rng.integers(-500, 500, 2) * step_m, 0])
    xyz = rng.permutation(np.vstack([stand(), rng.choice(stand(), 2000)])) + move
    array = np.rec.fromarrays(xyz.T, names="X,Y,Z")
    return map_trees([array], out=folder / "out", crs=UTM, **options), np.append(move, 0)


@pytest.mark.parametrize("seed", range(3))
def test_arrays_shuffled_repeated_and_moved_by_whole_blocks(tmp_path, twin, seed):
    result, move = shuffled_repeated_and_moved(tmp_path, seed, step_m=4)
    assert_same_trees(result, twin + move)


@pytest.mark.parametrize("seed", range(3))
def test_a_move_by_whole_metres_only_changes_the_terrain_by_centimetres(tmp_path, seed):
    # The default pools on a lattice of its own, and without smoothing level tops trade places.
    twin = measures(mapped(saved(las_of(stand()), tmp_path / "a.laz"), "--method", "chen-cmm"))
    result, move = shuffled_repeated_and_moved(tmp_path, seed, step_m=1, method="chen-cmm")
    assert_nearly_same_trees(result, twin + move)


@pytest.mark.parametrize("command", ["crowns", "ground"])
@pytest.mark.parametrize("fault", ["cut", "overwritten", "web page", "degrees"])
def test_a_bad_file_gives_one_line_and_no_output(tmp_path, capsys, command, fault):
    path = saved(las_of(stand(), "1.2", 1), tmp_path / "bad.laz")
    data = path.read_bytes()
    spoilt = {"cut": data[:-5000], "overwritten": data[:9000] + bytes(99) + data[9099:]}
    path.write_bytes(spoilt.get(fault, b"<html>Please log in</html>"))
    if fault == "degrees":
        saved(las_of(stand(), crs="EPSG:4326"), path)
    assert main([command, str(path), "-o", str(tmp_path / "out.laz"), "-q"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert str(path) in line
    assert list(tmp_path.iterdir()) == [path]


def test_ground_and_write_points_keep_every_other_field_and_record(tmp_path):
    old = las_of(stand())
    old.add_extra_dim(laspy.ExtraBytesParams("echo_width", "f4"))
    old.gps_time = old.echo_width = old.intensity = np.arange(len(old))
    old.evlrs = VLRList([laspy.VLR("vendor", 8, record_data=b"trajectory")])
    path = saved(old, tmp_path / "a.laz")
    assert main(["ground", str(path), "-o", str(tmp_path / "ground.laz"), "-q"]) == 0
    result = mapped(tmp_path / "ground.laz", "--write-points")
    new = laspy.read(result.folder / "points.laz")
    for name in set(old.point_format.dimension_names) - {"classification"}:
        np.testing.assert_array_equal(new[name], old[name], name)
    assert new.evlrs[0].record_data == b"trajectory"
    assert set(new.classification) == {0, 2}
    assert set(new.tree_id) == {0, *result.crowns.tree_id}


@pytest.mark.parametrize("suffix", [".las", ".laz"])
def test_damaged_bytes_give_one_line_or_trees(tmp_path, capsys, suffix):
    data = saved(las_of(stand()[::4], "1.2", 1), tmp_path / f"a{suffix}").read_bytes()
    statuses = set()
    for seed in range(8):
        (path := tmp_path / f"{seed}{suffix}").write_bytes(damaged(data, seed))
        status = main(["crowns", str(path), "-o", f"{path}.out", "-q"])
        lines = capsys.readouterr().err.splitlines()
        if status == 0:
            assert TreeMap(f"{path}.out").crowns.is_valid.all()
        else:
            assert (status, len(lines), path.name in lines[0]) == (2, 1, True), lines
        statuses.add(status)
    assert statuses == {0, 2}


def test_every_real_format_is_mapped(real_data, tmp_path):
    paths = sorted((real_data / "formats").glob("*.la[sz]"))
    assert paths
    for path in paths:
        cloud, part = laspy.read(path), None
        # Some hold a thousand points on 15 square kilometres, which is slow to map whole.
        if is_vast := np.ptp(cloud.x) > 1000:
            part = (cloud.x[0] - 50, cloud.y[0] - 50, cloud.x[0] + 50, cloud.y[0] + 50)
        result = map_trees(path, out=tmp_path / path.name, bounds=part)
        if is_vast:
            assert "denser survey" in " ".join(result.run["warnings"]), path.name
        else:
            assert result.run["counts"]["points"] == len(cloud)
        assert (result.crowns.height_m <= np.ptp(cloud.z) + 0.01).all(), path.name
