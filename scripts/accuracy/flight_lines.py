"""`canopy correct` on simulated flight lines: the IDTReeS plots side by side, cut into strips.

Each line is given a known effect across its track, and a level. Species are then learnt from the
mosaic in five folds by plot, and compared with those from the image that had no effect at all.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import geopandas
import numpy as np
import rasterio
from pandas import concat

from canopy import correct_images, train_species
from canopy.core.errors import collecting_warnings
from scripts.accuracy.common import data_folder, print_table
from scripts.accuracy.species import TEN_BANDS, ten_bands

# From the true values, the position from -1 to 1 and the line's number, to what the line shows.
Effect = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

PLACE = rasterio.Affine(1, 0, 500_000, 0, -1, 4_100_140)
RED, NIR = 5, 8
_BY_BAND = np.linspace(1.3, 0.7, len(TEN_BANDS))[:, None, None]


def _curve(across: np.ndarray) -> np.ndarray:
    return 0.25 * across + 0.08 * across**2


EFFECTS: dict[str, Effect] = {
    "None": lambda values, across, line: values,
    "Gain": lambda values, across, line: values * (1 + 0.15 * line) * (1 + _curve(across)),
    "Gain that differs by band": lambda values, across, line: (
        values * (1 + 0.15 * line) * (1 + _BY_BAND * _curve(across))
    ),
    "Offset": lambda values, across, line: (
        values + values.mean(axis=(1, 2), keepdims=True) * (0.3 + 0.1 * line + _curve(across))
    ),
}


def scene() -> tuple[np.ndarray, geopandas.GeoDataFrame]:
    """Ten bands of the 42 plots in seven rows, and their crowns moved with them."""
    crowns = geopandas.read_file(data_folder() / "idtrees" / "reference.gpkg")
    cubes, moved = [], []
    for number, path in enumerate(sorted(data_folder().glob("idtrees/*_hsi.tif"))):
        with rasterio.open(path) as plot:
            cubes.append(ten_bands(plot.read()))
            west, north = PLACE @ (20 * (number % 6), 20 * (number // 6))
            own = crowns[crowns["plot"] == path.stem.removesuffix("_hsi")]
            own = own.set_geometry(own.translate(west - plot.bounds.left, north - plot.bounds.top))
        moved.append(own)
    return np.block([cubes[row * 6 : row * 6 + 6] for row in range(7)]), concat(moved)


def save(path: Path, values: np.ndarray, first_col: int = 0) -> Path:
    profile = dict(zip(("count", "height", "width"), values.shape, strict=True))
    place = PLACE @ rasterio.Affine.translation(first_col, 0)
    with rasterio.open(path, "w", dtype="uint16", crs=32617, transform=place, **profile) as file:
        file.write(values.round().clip(1))
        file.descriptions = [f"{383.5 + 5.008 * band:.0f} nm" for band in TEN_BANDS]
    return path


def save_lines(truth: np.ndarray, effect: Effect, folder: Path) -> list[Path]:
    """Two lines, flown north, that share a quarter of the scene."""
    width = truth.shape[2] * 5 // 8
    lines = []
    for line, start in enumerate((0, truth.shape[2] - width)):
        seen = effect(truth, 2 * (np.arange(truth.shape[2]) - start) / (width - 1) - 1, line)
        lines.append(save(folder / f"line{line}.tif", seen[:, :, start : start + width], start))
    return lines


def _ndvi(values: np.ndarray) -> np.ndarray:
    return (values[NIR] - values[RED]) / (values[NIR] + values[RED])


def row(
    truth: np.ndarray, crowns: geopandas.GeoDataFrame, effect: str, form: str | None, folder: Path
) -> list[object]:
    mosaic, lines = folder / "mosaic.tif", save_lines(truth, EFFECTS[effect], folder)
    first, _ = correct_images(
        lines, out=folder / "out", mosaic=mosaic, form=form, azimuth_deg=0, overwrite=True
    )
    with rasterio.open(mosaic) as file:
        result = file.read().clip(1).astype(float)
    at_nadir = EFFECTS[effect](truth, np.zeros(()), 0.5).round().clip(1)
    moved = np.mean(np.abs(_ndvi(result) - _ndvi(at_nadir)) > 0.05)
    shares = (f"{100 * share:.1f}" for share in (first.sidelap_before, first.sidelap_after, moved))
    return [effect, "Leckie's" if form else first.form, *shares, accuracy(crowns, mosaic)]


def accuracy(crowns: geopandas.GeoDataFrame, image: Path) -> float:
    options = {"label": "species", "group": "plot", "out": image.with_suffix(".json")}
    return train_species(crowns, image=image, overwrite=True, **options)["accuracy"]


def main() -> None:
    truth, crowns = scene()
    trials = [(effect, None) for effect in EFFECTS] + [("Gain", "additive")]
    header = ["Effect", "Form", "Sidelap before, %", "After, %", "NDVI off by 0.05, %", "Species"]
    with tempfile.TemporaryDirectory() as folder, collecting_warnings():
        print_table(header, (row(truth, crowns, *trial, Path(folder)) for trial in trials))


if __name__ == "__main__":
    main()
