"""Rasters whose cost would follow their extent or their layout, and not their data."""

import numpy as np
import pytest
import rasterio
from rasterio.windows import Window

import canopy
from canopy.io.raster.file import check_raster
from canopy.io.raster.mosaic import open_chms, open_images
from tests.io.raster_files import COLS, PLACE, RGB, ROWS, UTM, heights, picture, save, save_vrt

pytestmark = pytest.mark.filterwarnings("error::canopy.CanopyWarning")

SIDE, FAR = 300_000, 200_000


def save_sparse(path, places=(0, FAR), **options):
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "sparse_ok": True} | options
    place = {"crs": UTM, "transform": PLACE, "nodata": np.nan, "compress": "zstd"}
    with rasterio.open(
        path, "w", "GTiff", SIDE, SIDE, 1, dtype="float32", **place, **layout
    ) as file:
        for at in places:
            file.write(heights(), 1, window=Window(at, at, COLS, ROWS))
    return path


def stored_km2(mosaic):
    return sum((e - w) * (n - s) for w, s, e, n in mosaic.stored(mosaic.frame)) / 1e6


@pytest.mark.parametrize("options", [{"bigtiff": "no"}, {"bigtiff": "yes", "endianness": "big"}])
def test_a_vast_sparse_geotiff_costs_what_it_stores(tmp_path, options):
    path = save_sparse(tmp_path / "a.tif", **options)
    assert stored_km2(open_chms(path)) == pytest.approx(2 * 0.256**2)
    check_raster(path)
    trees = canopy.map_trees(chm=path, method="chm-maxima", out=tmp_path / "out", workers=1)
    assert sorted(trees.crowns.height_m) == sorted([10, 12, 15, 18, 20] * 2)


def test_a_coarse_view_of_a_sparse_geotiff_shows_what_it_stores(tmp_path):
    chm = canopy.read_chm(save_sparse(tmp_path / "a.tif"), resolution_m=500)
    assert chm.values[~np.isnan(chm.values)].tolist() == [20, 20]


def test_a_vast_geotiff_that_stores_nothing_is_called_empty(tmp_path):
    with pytest.warns(canopy.CanopyWarning, match="only nodata"):
        assert stored_km2(open_chms(save_sparse(tmp_path / "a.tif", places=()))) < 1e-6


def test_a_vast_vrt_costs_what_its_sources_cover(tmp_path):
    save(tmp_path / "a.tif", picture())
    path, size = save_vrt(tmp_path / "a.vrt", "a.tif"), f'xSize="{COLS}" ySize="{ROWS}"/>'
    place = f'<SrcRect xOff="0" yOff="0" {size}<DstRect xOff="{FAR}" yOff="9" {size}'
    text = path.read_text().replace(f'{COLS}" rasterYSize="{ROWS}', f'{SIDE}" rasterYSize="{SIDE}')
    path.write_text(text.replace("</SourceBand>", "</SourceBand>" + place))
    mosaic = open_images(path)
    assert mosaic.stored(mosaic.frame) == [(600_000, 4_099_965.5, 600_040, 4_099_995.5)]


def test_a_wide_striped_file_is_read_from_an_equal_tiled_copy(tmp_path):
    path = save(tmp_path / "a.tif", picture(), names=RGB, compress="lzw", mask=heights() < 19)
    mosaic = open_images(path)
    expected = mosaic.read(grid := mosaic.whole_grid()).values
    assert mosaic.tiled(20, tmp_path / "copies").files[0].copy is None
    copied = mosaic.tiled(5, tmp_path / "copies")
    path.unlink()
    assert np.isnan(expected).any()
    np.testing.assert_array_equal(copied.read(grid).values, expected)


def test_a_copy_that_comes_out_short_is_not_used(tmp_path, monkeypatch):
    def copy_and_cut(dataset, path, copy=rasterio.shutil.copy, **options):
        copy(dataset, path, **options)
        path.write_bytes(path.read_bytes()[:-100])

    monkeypatch.setattr(rasterio.shutil, "copy", copy_and_cut)
    mosaic = open_chms(save(tmp_path / "a.tif", heights(), compress="lzw"))
    with pytest.raises(OSError, match="disk full"):
        mosaic.tiled(5, tmp_path / "copies")
    assert not list((tmp_path / "copies").iterdir())
