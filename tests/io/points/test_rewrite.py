import laspy
import numpy as np
import pytest
from laspy.vlrs.vlrlist import VLRList

from canopy.core.errors import CanopyWarning, InputError, collecting_warnings
from canopy.io.points import open_points
from canopy.io.points.rewrite import rewrite_points
from tests.io.points.point_files import UTM, las_of, patched, save_copc, saved, scattered, varied

TREE_ID = {"tree_id": np.uint32}


def numbered(cloud):
    return {"tree_id": np.arange(len(cloud)) + 100_000}


def as_ground(cloud):
    return {"classification": np.full(len(cloud), 2, np.uint8)}


def rewritten(source, out, change, extra=None):
    with collecting_warnings():
        rewrite_points(source, out, change, extra)
    return laspy.read(out)


def assert_fields_kept(old, new, but=()):
    for name in set(old.point_format.dimension_names) - set(but):
        assert np.array(new[name]).tobytes() == np.array(old[name]).tobytes(), name


def own_records(records):
    mine = (record for record in records or [] if record.user_id == "vendor")
    return [(record.record_id, record.description, record.record_data) for record in mine]


@pytest.mark.parametrize("suffix", [".las", ".laz"])
@pytest.mark.parametrize(
    ("version", "point_format"), [("1.1", 0), ("1.2", 3), ("1.3", 5), ("1.4", 6), ("1.4", 10)]
)
def test_only_the_class_changes(tmp_path, version, point_format, suffix):
    las = varied(version, point_format)
    las.header.vlrs.append(laspy.VLR("vendor", 7, "flight log", b"\x00\xffnot text"))
    las.header.system_identifier, las.header.file_source_id = "scanner 9", 41
    if version == "1.4":
        las.evlrs = VLRList([laspy.VLR("vendor", 8, "trajectory", bytes(range(256)) * 300)])
    old = laspy.read(saved(las, tmp_path / "in.laz"))
    new = rewritten(tmp_path / "in.laz", tmp_path / f"out{suffix}", as_ground)
    assert (new.classification == 2).all()
    assert_fields_kept(old, new, but=["classification"])
    assert own_records(new.vlrs) == own_records(las.vlrs)
    assert own_records(new.evlrs) == own_records(las.evlrs)
    assert new.header.are_points_compressed == (suffix == ".laz")
    assert new.header.parse_crs() == old.header.parse_crs()
    for name in "version", "system_identifier", "file_source_id", "creation_date", "point_count":
        assert getattr(new.header, name) == getattr(old.header, name)


@pytest.mark.parametrize("point_format", [9, 10])
def test_waveforms_of_several_channels_are_kept_as_plain_las(tmp_path, point_format):
    old = varied("1.4", point_format)
    old.scanner_channel = np.arange(300) % 3
    with pytest.warns(CanopyWarning, match="holds plain LAS"):
        rewrite_points(saved(old, tmp_path / "in.las"), tmp_path / "out.laz", numbered, TREE_ID)
    assert_fields_kept(old, laspy.read(tmp_path / "out.laz"))


@pytest.mark.parametrize("point_format", [4, 5])
def test_older_waveforms_name_the_coder_that_laszip_knows(tmp_path, point_format):
    old = varied("1.3", point_format)
    new = rewritten(saved(old, tmp_path / "in.las"), tmp_path / "out.laz", numbered, TREE_ID)
    assert_fields_kept(old, new)
    (source,) = open_points(tmp_path / "out.laz").sources
    items = np.frombuffer(source.reader.laz_record[34:], "<u2").reshape(-1, 3)
    assert [9, 29, 1] in items.tolist()  # type, length and version


def test_with_no_change_a_las_file_keeps_every_byte(tmp_path):
    las = varied()
    las.evlrs = VLRList([laspy.VLR("vendor", 8, "trajectory", b"abc")])
    rewritten(saved(las, tmp_path / "in.las"), tmp_path / "out.las", lambda cloud: {})
    assert (tmp_path / "out.las").read_bytes() == (tmp_path / "in.las").read_bytes()


@pytest.mark.parametrize(("version", "point_format"), [("1.2", 1), ("1.4", 7)])
def test_a_new_field_follows_the_extra_bytes(tmp_path, version, point_format):
    old = varied(version, point_format)
    new = rewritten(saved(old, tmp_path / "in.laz"), tmp_path / "out.laz", numbered, TREE_ID)
    assert_fields_kept(old, new)
    assert new.point_format.dimension_by_name("echo_width").description == "tenths of a ns"
    np.testing.assert_array_equal(new.tree_id, np.arange(300) + 100_000)


def test_one_thread_writes_the_file_that_many_do(tmp_path):
    path = saved(varied(count=60_000), tmp_path / "in.laz")
    rewrite_points(path, tmp_path / "many.laz", numbered, TREE_ID)
    rewrite_points(path, tmp_path / "one.laz", numbered, TREE_ID, threaded=False)
    assert (tmp_path / "one.laz").read_bytes() == (tmp_path / "many.laz").read_bytes()


def test_an_old_field_of_the_same_name_is_replaced(tmp_path):
    old = las_of(scattered())
    old.add_extra_dims(
        [laspy.ExtraBytesParams("tree_id", "u1"), laspy.ExtraBytesParams("v", "3f4")]
    )
    old.v = np.arange(900).reshape(300, 3)
    new = rewritten(saved(old, tmp_path / "in.laz"), tmp_path / "out.laz", numbered, TREE_ID)
    assert list(new.point_format.extra_dimension_names) == ["v", "tree_id"]
    assert_fields_kept(old, new, but=["tree_id"])
    np.testing.assert_array_equal(new.tree_id, np.arange(300) + 100_000)


def test_extra_bytes_that_no_record_describes_are_kept(tmp_path):
    old, path = varied(), tmp_path / "in.las"
    path.write_bytes(saved(old, path).read_bytes().replace(b"LASF_Spec", b"elsewhere"))
    new = rewritten(path, tmp_path / "out.laz", numbered, TREE_ID)
    assert np.array(new.unnamed_30).tobytes() == np.array(old.echo_width).tobytes()
    np.testing.assert_array_equal(new.tree_id, np.arange(300) + 100_000)


def test_copc_comes_out_as_plain_laz_in_the_same_order(tmp_path):
    path = save_copc(varied(), tmp_path / "in.copc.laz")
    new = rewritten(path, tmp_path / "out.laz", numbered, TREE_ID)
    assert_fields_kept(laspy.read(path), new)
    assert "copc" not in [record.user_id for record in [*new.vlrs, *(new.evlrs or [])]]


def test_uncounted_points_are_counted_in_the_copy(tmp_path):
    path = patched(saved(las_of(scattered()), tmp_path / "in.las"), count=0)
    assert len(rewritten(path, tmp_path / "out.laz", as_ground)) == 300


def test_every_real_format_is_kept(real_data, tmp_path):
    paths = sorted((real_data / "formats").glob("*.la[sz]"))
    assert paths
    for path in paths:
        assert_fields_kept(laspy.read(path), rewritten(path, tmp_path / "a.laz", numbered, TREE_ID))


def test_text_becomes_las_with_its_other_columns_and_the_given_crs(tmp_path):
    xyz, path = scattered(), tmp_path / "in.csv"
    table = np.column_stack([xyz, np.arange(300), np.arange(300) / 4])
    np.savetxt(path, table, "%.2f", ",", header="x,y,z,Intensity,width", comments="")
    (source,) = open_points(path, crs=UTM).sources
    new = rewritten(source, tmp_path / "out.laz", numbered, TREE_ID)
    np.testing.assert_allclose(np.column_stack([new.xyz, new.intensity, new.width]), table, 0, 1e-6)
    assert new.header.parse_crs().to_epsg() == 32610


def test_text_in_feet_keeps_its_units(tmp_path):
    np.savetxt(tmp_path / "in.xyz", scattered())
    (source,) = open_points(tmp_path / "in.xyz", crs="EPSG:2227", z_unit="m").sources
    new = rewritten(source, tmp_path / "out.laz", as_ground)
    np.testing.assert_allclose(new.xyz, scattered(), rtol=0, atol=1e-6)
    assert open_points(tmp_path / "out.laz").frame == source.frame


def test_a_failure_leaves_the_earlier_file_whole(tmp_path):
    def fail(cloud):
        raise InputError("stopped")

    path, out = saved(varied(), tmp_path / "in.laz"), tmp_path / "out.laz"
    out.write_bytes(b"earlier")
    with pytest.raises(InputError, match="stopped"):
        rewrite_points(path, out, fail)
    assert out.read_bytes() == b"earlier"
    assert sorted(tmp_path.iterdir()) == [path, out]
