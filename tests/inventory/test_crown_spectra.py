"""Spectra are what rasterio gives, crown by crown."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from rasterio.mask import mask
from rasterio.windows import Window

import canopy

pytestmark = pytest.mark.filterwarnings("ignore::canopy.CanopyWarning")


def assert_as_rasterio(result, image):
    spectra = pd.read_parquet(result.folder / "spectra.parquet").set_index("tree_id")
    assert sorted(spectra.index) == sorted(result.crowns["tree_id"])
    compared = 0
    with rasterio.open(image) as file:
        for crown in result.crowns.query("not no_tree").itertuples():
            pixels = mask(file, [crown.geometry], filled=False)[0].reshape(file.count, -1)
            if (pixels := np.ma.compress_cols(pixels).astype(float)).size:
                lit = pixels[:, pixels.mean(axis=0) >= pixels.mean()]
                expected = np.r_[pixels.mean(axis=1), lit.mean(axis=1)]
                np.testing.assert_allclose(spectra.loc[crown.tree_id], expected, rtol=1e-12)
                compared += 1
    assert compared > 2
    return spectra


def test_overlapping_files_and_small_tiles_give_the_whole_cubes_spectra(tmp_path):
    cube = np.random.default_rng(0).integers(1, 5000, (20, 30, 40), np.int16)
    cube[:, 12, 8] = -9999
    place = rasterio.Affine(1, 0, 500_000.3, 0, -1, 4_000_030.4)
    parts = {"whole": Window(0, 0, 40, 30), "a": Window(0, 0, 22, 30), "b": Window(18, 0, 22, 30)}
    for name, part in parts.items():
        shift = rasterio.Affine.translation(part.col_off, 0)
        profile = {"crs": 32611, "transform": place @ shift, "dtype": "int16", "nodata": -9999}
        with rasterio.open(
            tmp_path / f"{name}.tif", "w", "GTiff", part.width, 30, 20, **profile
        ) as file:
            file.write(cube[:, *part.toslices()])
            file.descriptions = [f"{400 + 25 * band} nm" for band in range(20)]
    centres = shapely.points(500_000 + np.array([8, 12, 20, 33, 500]), 4_000_017)
    shapes = [*shapely.buffer(centres, 5), centres[0].buffer(0.05)]
    result = canopy.map_trees(
        image=[tmp_path / "a.tif", tmp_path / "b.tif"],
        outlines=geopandas.GeoSeries(shapes, crs=32611),
        out=tmp_path / "out",
        **{"spectra": True, "formats": "csv", "tiled": True, "tile_size_m": 15, "workers": 1},
    )
    spectra = assert_as_rasterio(result, tmp_path / "whole.tif")
    assert spectra.loc[5].isna().all()
    assert spectra.loc[6].tolist() == 2 * cube[:, 13, 7].tolist()
    assert result.run["chosen"]["spectra"]["wavelengths_nm"] == list(range(400, 900, 25))
    csv = pd.read_csv(result.folder / "spectra.csv", index_col="tree_id")
    pd.testing.assert_frame_equal(csv, spectra)


def test_a_real_cube_keeps_every_band(real_data, tmp_path):
    image = real_data / "idtrees" / "MLBS_11_hsi.tif"
    with rasterio.open(image) as file:
        boxes = geopandas.read_file(image.with_name("reference.gpkg"), bbox=tuple(file.bounds))
    result = canopy.map_trees(image=image, outlines=boxes, spectra=True, out=tmp_path, workers=1)
    assert assert_as_rasterio(result, image).shape == (len(boxes), 2 * 369)
    assert len(canopy.read_image(image, all_bands=True).bands) == 369


def test_spectra_need_an_image(savanna, tmp_path):
    with pytest.raises(canopy.InputError, match="--spectra needs an image"):
        canopy.map_trees(savanna, spectra=True, out=tmp_path)
