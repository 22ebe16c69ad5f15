"""The tests that take the `pdal` fixture need the real library. No test stands in for it."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

import laspy
import numpy as np
import pytest
from pyproj import CRS, Transformer

from canopy.cli import main
from canopy.coordinates import US_FOOT_M, epsg_code
from canopy.core.errors import InputError, collecting_warnings
from canopy.core.grid import Bounds
from canopy.io.points.pdal_points import (
    explain,
    limited_to,
    stages_of,
    streaming_reader,
    warn_if_heights_unconverted,
)
from canopy.io.points.rewrite import rewrite_points
from canopy.mapping.map_trees import map_trees
from tests.io.points.point_files import UTM, las_of, read, saved, stand, xyz_of
from tests.io.points.test_points import with_keys
from tests.io.web_server import served

READER = {"filename": "a.laz"}
KNOWN = {
    "readers.las": {
        "bounds": {"minx": 1, "miny": 2, "maxx": 3, "maxy": 4},
        "num_points": 9,
        "srs": {"compoundwkt": "the file's CRS"},
    }
}


@pytest.fixture
def pdal():
    reason = "PDAL is not installed: conda install -c conda-forge python-pdal"
    return pytest.importorskip("pdal", reason=reason)


def pipeline(folder, document):
    (folder / "pipeline.json").write_text(json.dumps(document), "utf-8-sig")
    return str(folder / "pipeline.json")


def test_pdal_sources_give_the_trees_of_the_laz(pdal, tmp_path):
    laz, bpf = str(saved(las_of(stand()), tmp_path / "a.laz")), str(tmp_path / "a.bpf")
    copying = pdal.Pipeline(json.dumps([laz, bpf]))
    copying.execute()
    streamed = pipeline(tmp_path, [laz, {"type": "filters.range", "limits": "Z[-1000:]"}])
    twin = map_trees(laz, out=tmp_path / "twin").crowns
    for number, source in enumerate([streamed, bpf, copying.arrays]):
        crowns = map_trees(source, out=tmp_path / str(number), crs=UTM).crowns
        columns = ["x", "y", "height_m"]
        np.testing.assert_allclose(crowns[columns], twin[columns], rtol=0, atol=0.05)


@pytest.mark.parametrize("more", [[], [{"type": "filters.sort", "dimension": "Z"}]])
def test_a_pipeline_that_reprojects_gives_its_new_crs(pdal, tmp_path, more):
    laz = str(saved(las_of(stand()), tmp_path / "a.laz"))
    moving = {"type": "filters.reprojection", "out_srs": "EPSG:32611"}
    cloud, _ = read(pipeline(tmp_path, [laz, moving, *more]))
    assert epsg_code(cloud.frame.wkt) == 32611
    assert xyz_of(cloud).shape == stand().shape
    assert cloud.x.max() < 0


@pytest.mark.skipif(find_spec("pdal") is not None, reason="PDAL is installed")
@pytest.mark.parametrize("name", ["scan.e57", "ept.json", "pipeline.json"])
def test_without_pdal_the_message_says_how_to_install_it(tmp_path, capsys, name):
    (tmp_path / name).write_text('["a.laz"]')
    assert main(["crowns", str(tmp_path / name), "-o", str(tmp_path / "out")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert name in line
    assert "conda install -c conda-forge python-pdal" in line
    assert "environment.yml" in line


def converted(pdal, folder, name, **options):
    laz = saved(las_of(stand()), folder / "source.laz")
    pdal.Pipeline(json.dumps([str(laz), {"filename": str(folder / name), **options}])).execute()
    return folder / name


@pytest.mark.parametrize("is_piped", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.bpf", {}),
        ("a.bpf", {"compression": True}),
        ("a.pcd", {}),
        ("a.pcd", {"compression": "binary"}),
        ("a.ply", {"storage_mode": "little endian"}),
        ("a.e57", {}),
        ("a.laz", {}),
    ],
)
def test_a_file_is_read_whole_or_refused(pdal, tmp_path, name, options, is_piped):
    path = converted(pdal, tmp_path, name, **options)
    stages = [str(path), {"type": "filters.range", "limits": "Z[-1000:]"}]
    source = pipeline(tmp_path, stages) if is_piped else path
    assert len(read(source, crs=UTM)[0]) == len(stand())
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=r"truncated|damaged|could not be read"):
        read(source, crs=UTM)


def test_a_changed_byte_does_not_reach_pdal(pdal, tmp_path):
    data = bytearray((laz := converted(pdal, tmp_path, "a.laz")).read_bytes())
    data[len(data) // 2] ^= 0xFF
    laz.write_bytes(data)
    with pytest.raises(InputError, match=r"a\.laz is .*damaged"):
        read(pipeline(tmp_path, [str(tmp_path / "a*.laz")]))


def save_ept(folder):
    """The stand as an octree with a thin root and up to eight nodes below it."""
    xyz = stand()
    low, side = xyz.min(axis=0) - 1, np.ptp(xyz, axis=0).max() + 2
    keys = np.array(["1-{}-{}-{}".format(*at) for at in ((xyz - low) * 2 // side).astype(int)])
    keys[::50] = "0-0-0-0"
    for part in "ept-data", "ept-hierarchy":
        (folder / part).mkdir()
    counts = {str(key): int(np.sum(keys == key)) for key in np.unique(keys)}
    for key in counts:
        saved(las_of(xyz[keys == key], "1.2", 1), folder / f"ept-data/{key}.laz")
    (folder / "ept-hierarchy/0-0-0-0.json").write_text(json.dumps(counts))
    cube = [*low.tolist(), *(low + side).tolist()]
    record = {"bounds": cube, "boundsConforming": cube, "dataType": "laszip", "span": 128}
    record |= {"hierarchyType": "json", "points": len(xyz), "version": "1.0.0"}
    record["schema"] = [{"name": axis, "type": "float", "size": 8} for axis in "XYZ"]
    (folder / "ept.json").write_text(json.dumps(record | {"srs": {"wkt": CRS(UTM).to_wkt()}}))
    return folder / "ept.json"


@pytest.mark.parametrize("more", [None, [], [{"type": "filters.sort", "dimension": "Z"}]])
def test_a_damaged_ept_node_is_refused_where_it_is_needed(pdal, tmp_path, more):
    ept = save_ept(tmp_path)
    whole = ept if more is None else pipeline(tmp_path, [str(ept), *more])
    assert len(read(whole)[0]) == len(stand())
    data = bytearray((node := tmp_path / "ept-data/1-0-0-0.laz").read_bytes())
    data[len(data) * 3 // 4] ^= 0xFF
    node.write_bytes(data)
    with pytest.raises(InputError, match=r"1-0-0-0\.laz is damaged"):
        read(whole)
    east = {"filename": str(ept), "bounds": "([500030, 500050], [4100000, 4100050])"}
    part = pipeline(tmp_path, [east | {"type": "readers.ept"}, *(more or [])])
    assert len(read(part)[0]) == np.sum(stand()[:, 0] >= 500_030)


@pytest.mark.parametrize("text", ['{"bounds": [1, 2', "{}", "[]"])
def test_a_damaged_ept_record_is_refused(pdal, tmp_path, text):
    save_ept(tmp_path).write_text(text)
    with pytest.raises(InputError, match=r"ept\.json (is damaged|could not be read)"):
        read(tmp_path / "ept.json")


def in_feet(path, keys=None):
    las = las_of(stand() / (1, 1, US_FOOT_M), "1.2", 1)
    return str(saved(with_keys(las, {1024: 1, 3072: 26910} | (keys or {4099: 9003})), path))


@pytest.mark.parametrize("keys", [{4099: 9003}, {4096: 6360}, {4096: 5703, 4099: 9003}])
@pytest.mark.parametrize(
    "more",
    [
        [],
        [{"type": "filters.sort", "dimension": "Z"}],
        [{"type": "filters.reprojection", "out_srs": "EPSG:26911"}],
        [{"type": "filters.assign", "value": "Classification = 1 WHERE Z == 5"}],
    ],
)
def test_heights_in_feet_by_geokeys_come_in_metres(pdal, tmp_path, keys, more):
    cloud, messages = read(pipeline(tmp_path, [in_feet(tmp_path / "a.laz", keys), *more]))
    np.testing.assert_allclose(np.sort(cloud.z), np.sort(stand()[:, 2]), rtol=0, atol=0.001)
    assert messages == []


def test_heights_that_a_stage_converts_are_asked_about(pdal, tmp_path):
    scaling = {"type": "filters.assign", "value": f"Z = Z * {US_FOOT_M}"}
    source = pipeline(tmp_path, [in_feet(tmp_path / "a.laz"), scaling])
    cloud, (message,) = read(source, z_unit="m")
    np.testing.assert_allclose(cloud.z, stand()[:, 2], rtol=0, atol=0.001)
    assert "--z-unit" in message


def test_heights_in_two_units_are_not_joined(pdal, tmp_path):
    metric = str(saved(las_of(stand(), crs="EPSG:26910"), tmp_path / "b.laz"))
    with pytest.raises(InputError, match=r"a\.laz and .*b\.laz, whose heights are in different"):
        read(pipeline(tmp_path, [in_feet(tmp_path / "a.laz"), metric, {"type": "filters.merge"}]))


@pytest.mark.parametrize("names", [["*.laz"], ["0.laz", "1.laz", "2.laz"]])
@pytest.mark.parametrize("more", [[], [{"type": "filters.reprojection", "out_srs": UTM}]])
def test_files_in_two_zones_land_together(pdal, tmp_path, names, more):
    moved, *others = np.array_split(stand().copy(), 3)
    to_next_zone = Transformer.from_crs(UTM, "EPSG:32611").transform
    moved[:, 0], moved[:, 1] = to_next_zone(moved[:, 0], moved[:, 1])
    saved(las_of(moved, crs="EPSG:32611"), tmp_path / "0.laz")
    for number, part in enumerate(others, 1):
        saved(las_of(part), tmp_path / f"{number}.laz")
    readers = [str(tmp_path / name) for name in names]
    cloud, (message,) = read(pipeline(tmp_path, [*readers, {"type": "filters.merge"}, *more]))
    assert (epsg_code(cloud.frame.wkt), "reprojected" in message) == (32610, True)
    found, expected = np.sort(xyz_of(cloud), axis=0), np.sort(stand(), axis=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.002)
    branch = {"type": "filters.merge", "inputs": ["all"]}
    with pytest.raises(InputError, match="joins files in several CRSs"):
        read(pipeline(tmp_path, [*readers, {"type": "filters.merge", "tag": "all"}, branch]))


def test_a_pipelines_input_is_not_replaced(pdal, tmp_path):
    laz, asked = saved(las_of(stand()), tmp_path / "a.laz"), {"write_points": True}
    points = map_trees(laz, out=tmp_path / "out", **asked).folder / "points.laz"
    before = points.read_bytes()
    with pytest.raises(InputError, match=r"would replace the input .*points\.laz"):
        map_trees(pipeline(tmp_path, [str(points)]), out=points.parent, overwrite=True, **asked)
    assert points.read_bytes() == before


def test_a_pipeline_with_comments_and_writers_among_its_stages_runs(pdal, tmp_path):
    laz, level_m = saved(las_of(stand()), tmp_path / "a.laz"), np.median(stand()[:, 2]) + 0.005
    stages = [
        {"filename": str(laz), "tag": "all"},
        {"type": "filters.decimation", "step": 9},
        {"type": "writers.las", "filename": str(tmp_path / "thin.laz")},
        {"type": "writers.las", "filename": f"{tmp_path}//b.laz", "inputs": "all", "tag": "kept"},
        {"type": "filters.range", "limits": f"Z[{level_m}:]", "inputs": ["kept"]},
    ]
    (tmp_path / "a.json").write_text(f"// tall points\n/* only */ {json.dumps(stages)} // end")
    cloud, (message,) = read(tmp_path / "a.json")
    assert len(cloud) == np.sum(read(laz)[0].z > level_m)
    assert "writer" in message
    assert [path.name for path in tmp_path.glob("*.laz")] == ["a.laz"]


@pytest.mark.parametrize("more", [[], [{"type": "filters.stats"}, {"type": "filters.hag_nn"}]])
def test_point_format_8_comes_through_a_pipeline(pdal, tmp_path, more):
    las, random = laspy.convert(las_of(stand()), point_format_id=8), np.random.default_rng(0)
    las.header.global_encoding.gps_time_type = laspy.header.GpsTimeType.STANDARD
    las.classification[:] = 2
    highest = {"scan_angle": 30_000, "scanner_channel": 4, "nir": 65_536, "gps_time": 1000}
    for name, high in highest.items():
        las[name] = random.integers(0, high, len(las))
    source = pipeline(tmp_path, [str(saved(las, tmp_path / "a.laz")), *more])
    rewrite_points(source, tmp_path / "b.laz", lambda cloud: {})
    copy = laspy.read(tmp_path / "b.laz")
    assert (copy.point_format.id, copy.header.global_encoding.gps_time_type) == (8, 1)
    assert set(copy.point_format.extra_dimension_names) <= {"HeightAboveGround"}
    for name in highest:
        np.testing.assert_array_equal(copy[name], las[name])


def test_pdals_own_copc_is_read_from_a_signed_address(pdal, tmp_path):
    converted(pdal, tmp_path, "a.copc.laz")
    with served(tmp_path, query="sig=s3cret") as server:
        assert len(read(f"{server.url}/a.copc.laz?sig=s3cret", crs=UTM)[0]) == len(stand())


def test_a_pdal_that_does_not_load_is_not_called_absent(tmp_path, monkeypatch):
    (tmp_path / "pdal.py").write_text("raise ImportError('undefined symbol: sqlite3_x')")
    (tmp_path / "a.e57").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pdal", raising=False)
    with pytest.raises(InputError, match=r"installed but does not load .*sqlite3_x"):
        read(tmp_path / "a.e57")


def test_a_raster_given_as_points_is_sent_to_its_flag(sample_data):
    with pytest.raises(InputError, match=r"is a raster.*--image, --chm"):
        read(sample_data / "savanna_cir.tif")


def test_ept_is_a_source_and_not_a_pipeline():
    stages = stages_of("survey/ept.json")
    assert stages == [{"type": "readers.ept", "filename": "survey/ept.json"}]
    assert limited_to(stages, Bounds(1, 2, 3, 4))[0]["bounds"] == "([1.0, 3.0], [2.0, 4.0])"


@pytest.mark.parametrize("writer", ["out.laz", {"type": "writers.gdal", "filename": "out.tif"}])
def test_a_pipelines_writer_is_not_run(tmp_path, writer):
    with collecting_warnings() as messages:
        assert stages_of(pipeline(tmp_path, {"pipeline": ["a.laz", writer]})) == [READER]
    assert "writer" in messages[0]


@pytest.mark.parametrize("writer", ["out.laz", {"type": "writers.las", "filename": "out.laz"}])
def test_the_last_reader_does_not_take_the_writers_place(tmp_path, writer):
    with collecting_warnings():
        stages = stages_of(pipeline(tmp_path, ["a.laz", "b.laz", writer]))
    assert stages == [READER, {"filename": "b.laz"}, {"type": "filters.merge"}]


def test_pdal_merges_two_files_and_changes_neither(pdal, tmp_path):
    files = [saved(las_of(part), tmp_path / f"{len(part)}.laz") for part in np.split(stand(), [99])]
    before = [file.read_bytes() for file in files]
    cloud, _ = read(pipeline(tmp_path, [*map(str, files), str(tmp_path / "out.laz")]))
    assert len(cloud) == len(stand())
    assert [file.read_bytes() for file in files] == before


@pytest.mark.parametrize(
    ("source", "target", "is_doubted"),
    [
        ("EPSG:2227", UTM, True),
        ("EPSG:26910+8228", UTM, True),
        (UTM, "EPSG:2227", True),
        ("EPSG:26910+8228", "EPSG:26910+5703", False),
        ("EPSG:4326", UTM, False),
        ("EPSG:3857", UTM, False),
    ],
)
def test_a_reprojection_that_leaves_heights_behind_is_warned_of(source, target, is_doubted):
    stages = [READER, {"type": "filters.reprojection", "out_srs": target}]
    with collecting_warnings() as messages:
        warn_if_heights_unconverted(
            Path("a.json"), stages, {"readers.las": {"srs": {"wkt": source}}}
        )
    assert ("--z-unit" in "".join(messages)) == is_doubted


def test_a_glob_is_read_whole_and_a_readers_own_crs_wins():
    several = {"readers.las": [KNOWN["readers.las"]] * 2}
    assert streaming_reader(Path("a.json"), [{"filename": "*.laz"}], several) is None
    assert streaming_reader(Path("a.json"), [READER | {"override_srs": UTM}], KNOWN).crs == UTM


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[{"type": 1}]', "not a PDAL pipeline"),
        ("[{", "not valid JSON"),
        ('{"a": 1}', "not a PDAL pipeline"),
        ("[]", "no stage"),
    ],
)
def test_other_json_is_refused(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=rf"a\.json .*{cause}"):
        read(tmp_path / "a.json")


def test_a_source_streams_only_when_its_crs_is_known_beforehand():
    def reader(*filters):
        return streaming_reader(Path("a.json"), [READER, *filters], KNOWN)

    assert (reader().crs, reader().extent) == ("the file's CRS", (1, 2, 3, 4))
    moved = reader({"type": "filters.reprojection", "out_srs": UTM})
    assert (moved.crs, moved.extent) == (UTM, None)
    assert reader({"type": "filters.projpipeline"}) is None


@pytest.mark.parametrize(
    ("complaint", "advice"),
    [
        ("JSON pipeline: Invalid tag name 'x'", "no format that PDAL knows"),
        ("Couldn't create reader stage of type 'readers.e57'", "conda-forge libpdal-e57"),
        ("Couldn't create filter stage of type 'filters.rnage'", "names an unknown stage"),
        ("Unable to open stream for 'a.laz'", "could not be read by PDAL: Unable to open"),
    ],
)
def test_pdals_complaints_are_reworded(complaint, advice):
    assert advice in explain(Path("a"), complaint)
