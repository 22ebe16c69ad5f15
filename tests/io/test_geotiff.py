import numpy as np
import pytest
import rasterio
from pyproj import CRS

from canopy import InputError, Raster, read_chm, write_raster
from canopy.coordinates import US_FOOT_M
from canopy.core.grid import CrsAndUnits, Grid
from canopy.io.raster import geotiff
from canopy.io.raster.geotiff import MosaicWriter
from tests.io.validators import assert_valid, capped_files

pytestmark = pytest.mark.filterwarnings("error")

GRID = Grid(0.5, -8_200_000, 1_000_000, 1100, 700, CrsAndUnits(CRS(32611).to_wkt()))
HOME_MADE = "+proj=tmerc +lat_0=12 +lon_0=-117.3 +k=0.9999 +x_0=500000 +ellps=GRS80 +units=m"


def noise(dtype):
    values = np.random.default_rng(0).uniform(1, 250, GRID.shape).astype(dtype)
    values[200:600, :300] = np.nan if values.dtype.kind == "f" else 0
    return values


@pytest.mark.parametrize("dtype", ["float32", "uint32", "int32", "uint16", "uint8"])
def test_gdal_reads_back_values_place_and_overviews(tmp_path, caplog, dtype):
    values = noise(dtype)
    write_raster(path := tmp_path / "a.tif", Raster(values, GRID))
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(1), values, strict=True)
        np.testing.assert_equal(file.nodata, values[200, 0])
        assert (file.crs.to_epsg(), tuple(file.bounds)) == (32611, GRID.bounds)
        assert (file.profile["tiled"], file.profile["compress"]) == (True, "deflate")
        assert file.overviews(1) == [2, 4]
    with rasterio.open(path, overview_level=0) as file:
        np.testing.assert_array_equal(file.read(1), values[::2, ::2])
    assert not caplog.records  # libtiff's complaints arrive as log messages
    assert_valid(path)


@pytest.mark.parametrize("draft_bytes", [0, 2**30])
def test_tiles_in_any_order_give_the_whole(tmp_path, monkeypatch, draft_bytes):
    monkeypatch.setattr(geotiff, "_UNCOMPRESSED_DRAFT_BYTES", draft_bytes)
    whole = Raster(noise("float32"), GRID)
    tiles = [GRID.window(r, c, 190, 170) for r in range(-40, 1100, 190) for c in range(0, 700, 170)]
    with MosaicWriter(path := tmp_path / "a.tif", GRID, "float32", np.nan) as writer:
        for index in np.random.default_rng(0).permutation(len(tiles)):
            writer.write(whole.on(tiles[index]))
    assert list(tmp_path.iterdir()) == [path]
    with rasterio.open(path) as file, rasterio.open(path, overview_level=0) as overview:
        np.testing.assert_array_equal(file.read(1), whole.values)
        np.testing.assert_array_equal(overview.read(1), whole.values[::2, ::2])


def test_plots_far_apart_cost_only_their_data(tmp_path):
    extent = GRID.window(0, 0, 200_000, 200_000)
    with MosaicWriter(path := tmp_path / "a.tif", extent, "uint32", 0, unit="m") as writer:
        for corner in (0, 199_960):
            writer.write(Raster(np.full((40, 40), 7), extent.window(corner, corner, 40, 40)))
    assert path.stat().st_size < 3e6
    assert_valid(path, warnings=True)
    with rasterio.open(path) as file:
        assert file.read(1, window=((199_000, 200_000),) * 2).sum() == 7 * 40 * 40
        assert not file.read(1, window=((90_000, 90_100),) * 2).any()


@pytest.mark.parametrize("crs", [HOME_MADE, "ESRI:102003", "EPSG:2193", "EPSG:32611+5703", None])
def test_the_crs_survives(tmp_path, crs):
    grid = Grid(0.5, -40, 60, 3, 4, CrsAndUnits(crs and CRS(crs).to_wkt()))
    write_raster(tmp_path / "a.tif", Raster(np.ones(grid.shape), grid))
    with rasterio.open(tmp_path / "a.tif") as file:
        assert tuple(file.bounds) == grid.bounds
        if crs is None:
            assert file.crs is None
        else:
            assert CRS(file.crs.to_wkt()).equals(CRS(crs).to_2d(), ignore_axis_order=True)


def test_metres_in_a_crs_of_feet_come_back_as_metres(tmp_path):
    grid = Grid(
        0.5, -1_280_000, 3_680_000, 3, 4, CrsAndUnits(CRS(2227).to_wkt(), US_FOOT_M, US_FOOT_M)
    )
    write_raster(tmp_path / "a.tif", Raster(np.full(grid.shape, 20.0), grid))
    chm = read_chm(tmp_path / "a.tif")
    assert chm.grid.bounds == pytest.approx(grid.bounds, abs=1e-6)
    assert (chm.values == 20).all()


@pytest.mark.parametrize("room", [0, 0.001, 0.5, 0.9999])
@pytest.mark.parametrize("draft_bytes", [0, 2**30])
def test_a_full_disk_is_an_error_and_leaves_the_earlier_file(
    tmp_path, monkeypatch, room, draft_bytes
):
    monkeypatch.setattr(geotiff, "_UNCOMPRESSED_DRAFT_BYTES", draft_bytes)
    write_raster(path := tmp_path / "a.tif", raster := Raster(noise("float32"), GRID))
    size_bytes = path.stat().st_size
    path.write_text("earlier")
    with capped_files(int(room * size_bytes)), pytest.raises(OSError, match=r"a\.tif.*disk full"):
        write_raster(path, raster)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_an_extent_past_what_a_tiff_can_list_is_refused(tmp_path):
    with pytest.raises(InputError, match="too many for one GeoTIFF"):
        MosaicWriter(tmp_path / "a.tif", GRID.window(0, 0, 10**8, 10**8), "uint32", 0)
