"""One spectrum a crown, and the heights that may go with it."""

import math
from typing import Literal

import numpy as np
import shapely

from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Image, Raster

Signature = Literal["centre", "mean", "lit"]
HEIGHT_FEATURES = ("top_m", "mean_m", "spread_m")
SAMPLED_PIXELS = 8

# Crowns of few pixels are sampled within the pixels, to weigh each by the part that is covered.
_LEAST_SAMPLES = 256
_LEAST_COVER = 0.5


def crown_signatures(crowns: np.ndarray, image: Image, signature: Signature) -> np.ndarray:
    """A (crown, band) table, NaN for crowns of which the image shows less than half.

    "mean" averages the crown. "lit" averages its pixels of above-average brightness (Leckie et al.
    2005). "centre" favours the middle, where a coarse pixel holds least of the neighbours.
    """
    spectra = np.full((len(crowns), len(image.bands)), np.nan)
    for index, crown in enumerate(crowns):
        rows, cols, weights = _known_cells(crown, image.values[0], image.grid)
        if len(weights) == 0:
            continue
        pixels = image.values[:, rows, cols].astype(np.float64)
        if signature == "lit":
            brightness = pixels.mean(axis=0)
            weights = weights * (brightness >= np.average(brightness, weights=weights) - 1e-9)
        elif signature == "centre":
            weights = weights * _centrality(crown, image.grid, rows, cols)
        spectra[index] = pixels @ weights / weights.sum()
    return spectra


def crown_pixels(crowns: np.ndarray, image: Image) -> np.ndarray:
    """A (crown, pixel, band) table of `SAMPLED_PIXELS` spread evenly over each crown, or NaN."""
    pixels = np.full((len(crowns), SAMPLED_PIXELS, len(image.bands)), np.nan)
    shares = (np.arange(SAMPLED_PIXELS) + 0.5) / SAMPLED_PIXELS
    for index, crown in enumerate(crowns):
        rows, cols, weights = _known_cells(crown, image.values[0], image.grid)
        if len(weights):
            picked = np.searchsorted(np.cumsum(weights), shares * weights.sum())
            pixels[index] = image.values[:, rows[picked], cols[picked]].T
    return pixels


def crown_heights(crowns: np.ndarray, chm: Raster) -> np.ndarray:
    """A table of `HEIGHT_FEATURES`, NaN for crowns of which the CHM shows less than half."""
    features = np.full((len(crowns), len(HEIGHT_FEATURES)), np.nan)
    for index, crown in enumerate(crowns):
        rows, cols, weights = _known_cells(crown, chm.values, chm.grid)
        if len(weights):
            heights_m = chm.values[rows, cols].astype(np.float64)
            mean_m = np.average(heights_m, weights=weights)
            spread_m = math.sqrt(np.average((heights_m - mean_m) ** 2, weights=weights))
            features[index] = heights_m[weights >= weights.max() / 2].max(), mean_m, spread_m
    return features


def _known_cells(
    crown: shapely.Geometry, values: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a crown's cells that hold data, and the share of each it covers."""
    window = Grid.covering(Bounds(*crown.bounds), grid.cell_m)
    cover = _cover(crown, window)
    rows, cols = np.nonzero(cover)
    weights = cover[rows, cols]
    rows, cols = rows + window.first_row - grid.first_row, cols + window.first_col - grid.first_col
    known = grid.holds(rows, cols)
    known[known] = np.isfinite(values[rows[known], cols[known]])
    known &= weights[known].sum() >= _LEAST_COVER * weights.sum()
    return rows[known], cols[known], weights[known]


def _cover(crown: shapely.Geometry, window: Grid) -> np.ndarray:
    parts = math.ceil(math.sqrt(_LEAST_SAMPLES / (window.rows * window.cols)))
    rows, cols = ((np.arange(count * parts) + 0.5) / parts - 0.5 for count in window.shape)
    shapely.prepare(crown)
    inside = shapely.contains_xy(crown, *window.centres(rows[:, None], cols[None, :]))
    shapely.destroy_prepared(crown)
    return inside.reshape(window.rows, parts, window.cols, parts).mean(axis=(1, 3))


def _centrality(
    crown: shapely.Geometry, grid: Grid, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """A Gaussian on the centroid, whose sigma is a third of the crown's radius on each axis."""
    west, south, east, north = crown.bounds
    x, y = grid.centres(rows, cols)
    centre = crown.centroid
    across = (x - centre.x) / max((east - west) / 6, grid.cell_m / 3)
    along = (y - centre.y) / max((north - south) / 6, grid.cell_m / 3)
    return np.exp(-(across**2 + along**2) / 2)
