"""Species accuracy and composition on the IDTReeS crowns, in five folds by plot."""

import tempfile
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import rasterio

from canopy.core.errors import collecting_warnings
from canopy.species.train_species import train_species
from canopy.stands.composition import composition
from scripts.accuracy.common import data_folder, print_table

# The middle bands, from 0, of ten like CASI's: 444 to 874 nm.
TEN_BANDS = np.linspace(12, 98, 10).round().astype(int)
_ENDS = "", "_low", "_high"


def ten_bands(cube: np.ndarray) -> np.ndarray:
    return np.array([cube[band - 2 : band + 3].mean(axis=0) for band in TEN_BANDS], np.float32)


def main() -> None:
    plots = data_folder() / "idtrees"
    cube, rgb, chm = (str(plots / f"*_{kind}.tif") for kind in ("hsi", "rgb", "chm"))
    with tempfile.TemporaryDirectory() as name, collecting_warnings():
        folder = Path(name)
        for path in plots.glob("*_hsi.tif"):
            with rasterio.open(path) as source:
                profile = source.profile | {"count": len(TEN_BANDS), "dtype": "float32"}
                with rasterio.open(folder / path.name, "w", **profile) as copy:
                    copy.write(ten_bands(source.read()))
        trials: dict[str, dict[str, Any]] = {
            "Default, 369 bands": {"image": cube},
            "Default, 369 bands and `--chm`": {"image": cube, "chm": chm},
            "Default, ten bands": {"image": folder},
            "Default, ten bands and `--chm`": {"image": folder, "chm": chm},
            "`discriminant`, ten bands": {"image": folder, "classifier": "discriminant"},
            "Default, RGB": {"image": rgb},
            "`leckie`, five averaged bands": {"image": cube, "classifier": "leckie"},
        }
        crowns = geopandas.read_file(plots / "reference.gpkg")
        scores = ((name, _held_out(crowns, folder, **how)[0]) for name, how in trials.items())
        print_table(
            ["Classifier and image", "Accuracy", "Macro F1"],
            ([name, found["accuracy"], found["macro_f1"]] for name, found in scores),
        )
        print_table(
            ["Image", "Misallocated by labels", "By probabilities", "Within the interval", "Width"],
            [
                ["369 bands", *_composition_errors(crowns, folder, cube)],
                ["Ten bands", *_composition_errors(crowns, folder, folder)],
            ],
        )


def _held_out(
    crowns: geopandas.GeoDataFrame, folder: Path, **options: Any
) -> tuple[dict[str, Any], geopandas.GeoDataFrame]:
    options |= {"out": folder / "model.json", "held_out": folder / "held_out.gpkg"}
    scores = train_species(crowns, label="species", group="plot", overwrite=True, **options)
    return scores, geopandas.read_file(options["held_out"])


def _composition_errors(
    crowns: geopandas.GeoDataFrame, folder: Path, image: str | Path
) -> list[str]:
    """Ten random halvings of the plots. A site's half is a stand, named from the other."""
    names, plot = np.unique(crowns["plot"], return_inverse=True)
    found = []
    for seed in range(10):
        halves = np.random.default_rng(seed).permutation(len(names)) % 2
        scores, trees = _held_out(crowns.assign(plot=halves[plot]), folder, image=image)
        northing = trees.centroid.y
        trees.index = 2 * trees["fold"] + (northing > northing.mean())
        truth, counted, estimated = (
            composition(each, scores["error_correlation"])
            for each in (trees[["label"]].set_axis(["species"], axis=1), trees[["species"]], trees)
        )
        columns = truth.columns.drop("leading_species")
        true, by_labels, shares, low, high = (
            table.reindex(columns=columns + end).fillna(0).to_numpy()
            for table, end in [(truth, ""), (counted, ""), *((estimated, e) for e in _ENDS)]
        )
        is_notable = np.maximum(true, shares) >= 5
        misallocated = (np.abs(each - true).sum(axis=1).mean() / 2 for each in (by_labels, shares))
        within = 100 * ((low <= true) & (true <= high))[is_notable].mean()
        found.append([*misallocated, within, (high - low)[is_notable].mean()])
    return [f"{value:.0f}" for value in np.mean(found, axis=0)]


if __name__ == "__main__":
    main()
