"""How much of a known across-track gradient `canopy correct --form additive` takes off real images.

The gradient is added to every band, the result is stored in 8 bits again, and what remains is
the root mean square of a difference image, averaged in blocks:

- against the corrected original, which isolates the added gradient;
- against the untouched original, which also counts the scene's own trend as an error.
"""

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
from scipy import ndimage

from canopy import CanopyWarning, correct_images
from canopy.optical.track import across_track_m
from scripts.accuracy.common import data_folder, print_table

Gradient = Callable[[np.ndarray], np.ndarray]

IMAGES = ("neon/YELL", "neon/OSBS_029", "neon/SOAP_061", "surveys/kootenay")
AZIMUTHS_DEG = (90, 35)
BLOCKS_A_SIDE = 10


def quadratic(position: np.ndarray) -> np.ndarray:
    """Grey levels from one edge (-1) through nadir (0) to the other (1): -25 to +45."""
    return 35 * position + 10 * position**2


class Trial:
    """One image with one gradient across one direction."""

    def __init__(self, path: Path, gradient: Gradient, azimuth_deg: float, folder: Path) -> None:
        self.path, self.azimuth_deg, self.folder = path, azimuth_deg, folder
        with rasterio.open(path) as dataset:
            self.original, profile = dataset.read().astype(float), dataset.profile
            seen = dataset.dataset_mask() > 0
        rows, cols = np.indices(seen.shape)
        across = across_track_m(cols, -rows, azimuth_deg)
        position = 2 * (across - across[seen].min()) / np.ptp(across[seen]) - 1
        tilted = np.rint(self.original + gradient(position)).clip(1, 254)
        self.tilted, self.tilted_path = np.where(seen, tilted, self.original), folder / "tilted.tif"
        with rasterio.open(self.tilted_path, "w", **profile | {"compress": "deflate"}) as copy:
            copy.write(self.tilted.astype(np.uint8))
        down, right = (
            i * BLOCKS_A_SIDE // n for i, n in zip((rows, cols), seen.shape, strict=True)
        )
        self.blocks = (down * BLOCKS_A_SIDE + right + 1) * seen

    def cut_against_corrected(self) -> float:
        results = (self._corrected(p, self.azimuth_deg) for p in (self.tilted_path, self.path))
        return self._cut(np.subtract(*results))

    def cut_against_untouched(self, tell_azimuth: bool) -> float:
        result = self._corrected(self.tilted_path, self.azimuth_deg if tell_azimuth else None)
        return self._cut(result - self.original)

    def _corrected(self, path: Path, azimuth_deg: float | None) -> np.ndarray:
        out = self.folder / "out"
        (image,) = correct_images(
            path, out=out, form="additive", azimuth_deg=azimuth_deg, overwrite=True
        )
        with rasterio.open(image.path) as dataset:
            return dataset.read().astype(float)

    def _cut(self, left: np.ndarray) -> float:
        return 1 - self._trend(left) / self._trend(self.tilted - self.original)

    def _trend(self, difference: np.ndarray) -> float:
        """Blocks, not strips, so that a correction in the wrong direction counts too."""
        shown = np.unique(self.blocks[self.blocks > 0])
        means = [ndimage.mean(band, self.blocks, shown) for band in difference]
        return float(np.sqrt(np.var(means, axis=1).mean()))


def row(name: str, gradient: Gradient, folder: Path) -> list[str]:
    cuts = []
    for azimuth_deg in AZIMUTHS_DEG:
        trial = Trial(data_folder() / f"{name}_rgb.tif", gradient, azimuth_deg, folder)
        cuts.append(
            [trial.cut_against_corrected(), *map(trial.cut_against_untouched, (True, False))]
        )
    columns = (" / ".join(f"{100 * cut:.0f}" for cut in column) for column in np.transpose(cuts))
    return [Path(name).name, *columns]


def main() -> None:
    warnings.simplefilter("ignore", CanopyWarning)
    header = [
        "Against the corrected original",
        "Against the untouched",
        "The same, with no azimuth",
    ]
    with tempfile.TemporaryDirectory() as folder:
        print_table(
            ["Image", *header],
            (row(name, quadratic, Path(folder)) for name in IMAGES),
        )


if __name__ == "__main__":
    main()
