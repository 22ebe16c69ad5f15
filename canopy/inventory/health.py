"""Tell dead crowns from living ones, by a small network that sees each crown's box of the image."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import PIL.Image
import shapely

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid
from canopy.core.method import ImageSource
from canopy.core.raster import Image
from canopy.core.trees import TreeTable
from canopy.detector.image_layers import visible_bands
from canopy.detector.models import start_session
from canopy.detector.outputs import probability
from canopy.inventory.crown_spectra import neighbourhoods

_CROP_PIXELS = 48
_FINEST_PIXEL_M, _COARSEST_PIXEL_M = 0.1, 0.65
_WINDOW_M = 100.0
_COLOURS = ("red", "green", "blue")
_GREY_GAIN, _COLOUR_GAIN = 2.1, 9.0  # Seen from the air, grey wood and green leaves differ little.


def check_image_shows_health(band_names: Sequence[str], pixel_m: float) -> None:
    if not set(_COLOURS) <= set(band_names):
        fault = f"--health needs red, green and blue, but the image has {', '.join(band_names)}"
        if not {"nir", "red"} <= set(band_names):
            raise InputError(f"{fault}. Name its bands with --bands, or leave the flag out.")
        warn(f"{fault}. So there is no dead_probability: look for crowns of low ndvi instead.")
    elif pixel_m > _COARSEST_PIXEL_M:
        warn(
            f"--health learned from pixels of 0.1 to 0.6 m, and these are {pixel_m:.2g} m. "
            "Check dead_probability against some trees that you know."
        )


def health_columns(trees: TreeTable, source: ImageSource) -> dict[str, np.ndarray]:
    """Those that the bands allow, with NaN for no data. `ndvi` is of the crown's mean bands."""
    columns = {}
    if all(f"mean_{colour}" in trees.columns for colour in _COLOURS):
        columns["dead_probability"] = _dead_probabilities(trees, source).round(3)
    if {"mean_nir", "mean_red"} <= trees.columns.keys():
        nir, red = trees.columns["mean_nir"], trees.columns["mean_red"]
        columns["ndvi"] = (nir - red) / np.where(nir + red > 0, nir + red, np.nan)
    return columns


def _dead_probabilities(trees: TreeTable, source: ImageSource) -> np.ndarray:
    shapes = shapely.from_wkb(trees.outlines)
    boxes = shapely.bounds(shapes) * trees.frame.metres_per_unit
    cell_m, log_odds = max(source.pixel_m, _FINEST_PIXEL_M), np.full(len(trees), np.nan)
    for rows in neighbourhoods(shapes, _WINDOW_M / trees.frame.metres_per_unit):
        land = Bounds(*boxes[rows, :2].min(axis=0), *boxes[rows, 2:].max(axis=0))
        image = source.read(Grid.covering(land, cell_m, trees.frame))
        for row in rows:
            if (crop := network_input(crop_of(image, boxes[row]))) is not None:
                log_odds[row] = _session().run(None, {"crops": crop[None]})[0].mean()
    return probability(log_odds)


def crop_of(image: Image, box: np.ndarray) -> np.ndarray:
    """Red, green and blue of the pixels whose centres lie in the box, and at least one."""
    inset_m = min(image.grid.cell_m / 2, *(box[2:] - box[:2]) / 2)
    inside = Grid.covering(Bounds(*box).padded(-inset_m), image.grid.cell_m, image.grid.frame)
    return np.array(visible_bands(image.on(inside)))


def network_input(crop: np.ndarray) -> np.ndarray | None:
    """A square of colours, relative to the crop's own brightness. None if most is missing."""
    is_known = np.isfinite(crop[0])
    if is_known.mean() < 0.5:
        return None
    means = crop[:, is_known].mean(axis=1)
    relative = np.where(is_known, crop, means[:, None, None]) / max(means.mean(), 1e-6)
    size, bilinear = (_CROP_PIXELS, _CROP_PIXELS), PIL.Image.Resampling.BILINEAR
    bands = [PIL.Image.fromarray(band).resize(size, bilinear) for band in relative.astype("f4")]
    grey = (colours := np.array(bands).clip(0, 3) - 1).mean(axis=0)
    return _GREY_GAIN * grey + _COLOUR_GAIN * (colours - grey)


@cache
def _session() -> Any:
    return start_session((files("canopy.detector") / "weights" / "health.onnx").read_bytes())
