"""Inputs on servers that are busy, redirect, cap or ignore ranges, or replace a file."""

import pickle
import time

import laspy
import numpy as np
import pytest

import canopy
from canopy import InputError
from canopy.core.grid import Bounds, Grid
from canopy.files import web
from canopy.io.points import open_points
from canopy.io.raster.mosaic import open_chms
from tests.io.points.point_files import las_of, read, saved, scattered, stand, xyz_of
from tests.io.raster_files import NORTH, WEST, save
from tests.io.web_server import served

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")
XYZ = scattered(30_000)
HEIGHTS = np.random.default_rng(0).uniform(0, 30, (256, 256)).astype("f4")


@pytest.fixture
def folder(tmp_path):
    saved(las_of(XYZ), tmp_path / "a.laz")
    save(tmp_path / "a.tif", HEIGHTS, tiled=True)
    return tmp_path


def assert_both_read_rightly(url):
    np.testing.assert_allclose(xyz_of(read(f"{url}/a.laz")[0]), XYZ, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(canopy.read_chm(f"{url}/a.tif").values, HEIGHTS)


def test_a_raster_replaced_during_a_run_is_not_blended(folder):
    large = np.tile(HEIGHTS, (7, 7))  # so that opening it does not fetch it all
    save(folder / "a.tif", large, tiled=True)
    with served(folder) as server:
        chms = open_chms(f"{server.url}/a.tif")
        chms.read(Grid.covering(Bounds(WEST, NORTH - 50, WEST + 50, NORTH), 0.5, chms.frame))
        save(folder / "a.tif", large + 1, tiled=True)
        with pytest.raises(InputError, match=r"a\.tif changed on its server"):
            chms.read(chms.whole_grid())


def test_a_worker_sees_that_a_cloud_was_replaced(folder):
    saved(las_of(XYZ), folder / "a.las")
    with served(folder) as server:
        sent = pickle.dumps(open_points(f"{server.url}/a.las"))
        saved(las_of(XYZ[::-1]), folder / "a.las")
        with pytest.raises(InputError, match=r"a\.las changed on its server"):
            list(pickle.loads(sent).sources[0].chunks())


def test_addresses_that_differ_only_in_the_query_are_each_mapped(tmp_path):
    files = [saved(las_of(np.add(stand(), [200 * n, 0, 0])), tmp_path / f"{n}.las") for n in (0, 1)]
    assert files[0].stat().st_size == files[1].stat().st_size
    options = {"method": "chen", "metrics": True}
    with served(tmp_path, etag="alike") as server:
        addresses = [f"{server.url}/download?id={file.name}" for file in files]
        found = canopy.map_trees(addresses, out=tmp_path / "out", **options)
        with pytest.raises(InputError, match="--overwrite"):
            canopy.map_trees(addresses[0], out=tmp_path / "out", resume=True, **options)
    twin = canopy.map_trees(files, out=tmp_path / "twin", **options).crowns
    names = {file.name: f"{server.url}/download ({n})" for n, file in enumerate(files, 1)}
    assert found.crowns.equals(twin.replace({"source_file": names}))


def test_a_new_signature_resumes_the_same_run(tmp_path):
    saved(las_of(stand()), tmp_path / "a.laz")
    options = {"out": tmp_path / "out", "method": "chen"}
    with served(tmp_path) as server:
        first = canopy.map_trees(f"{server.url}/a.laz?sig=1", **options).run
        assert canopy.map_trees(f"{server.url}/a.laz?sig=2", resume=True, **options).run == first


def test_a_busy_server_is_waited_for_as_long_as_it_asks(folder, monkeypatch):
    monkeypatch.setattr(time, "sleep", (pauses_s := []).append)
    with served(folder, failures=6, failure=429, failure_headers={"Retry-After": 7}) as server:
        assert_both_read_rightly(server.url)
        assert pauses_s == [7] * 6
        server.failures = 100
        with pytest.raises(InputError, match=r"a\.laz cannot be read: the server answered 429"):
            read(f"{server.url}/a.laz")


def test_a_server_may_stop_giving_ranges(folder):
    save(folder / "a.tif", large := np.tile(HEIGHTS, (7, 7)), tiled=True)
    with served(folder) as server:
        chms, points = open_chms(f"{server.url}/a.tif"), open_points(f"{server.url}/a.laz")
        server.ranges = False
        np.testing.assert_array_equal(chms.read(chms.whole_grid()).values, large)
        np.testing.assert_allclose(xyz_of(next(points.sources[0].chunks())), XYZ, rtol=0, atol=1e-6)


def test_a_server_may_tell_no_length(folder):
    with served(folder, ranges=False, tells_length=False) as server:
        assert_both_read_rightly(server.url)


def test_a_password_follows_a_redirect_to_the_same_server_only(folder):
    with served(folder, login="ann:p@ss") as server, served(folder) as other:
        url = server.url.replace("//", "//ann:p%40ss@") + "/moved"
        assert_both_read_rightly(url)
        server.moved_to = other.url
        assert_both_read_rightly(url)
    assert other.logins == {None}


def test_a_server_may_cap_its_ranges(folder):
    with served(folder, most_range_bytes=20_000) as server:
        assert_both_read_rightly(server.url)


def test_a_cloud_with_no_suffix_is_known_by_its_first_bytes(folder):
    with served(folder) as server:
        assert len(read(f"{server.url}/download?id=a.laz")[0]) == len(laspy.read(folder / "a.laz"))


@pytest.mark.filterwarnings("error")
def test_a_download_is_removed_in_silence_when_nothing_holds_it():
    path = (download := web._Download()).path
    path.write_bytes(b"points")
    del download
    assert not path.parent.exists()
