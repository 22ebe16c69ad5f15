"""Crowns cut from many NEON sites, most of them dead, pasted into the labelled plots."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np
import rasterio
from numpy.random import Generator

from canopy.core.raster import Image
from canopy.tuning.learning.samples import Labels, TrainingSample
from scripts.accuracy.common import data_folder

_DEAD_WEIGHT = 3
_PIXEL_M = 0.1
_M2_A_CROWN = 90


def with_pasted_crowns(
    plots: Sequence[TrainingSample], left_out_sites: Sequence[str], count: int, random: Generator
) -> Iterator[TrainingSample]:
    """Copies of plots of 10 cm pixels, with crowns added where they hide no labelled one."""
    crowns = gpd.read_file(data_folder() / "dead" / "reference.gpkg")
    crowns = crowns[~crowns["site"].isin(left_out_sites)]
    with rasterio.open(data_folder() / "dead" / "crops_rgb.tif") as source:
        whole = source.read() / np.float32(255)
        windows = (
            source.window(*box).round_offsets().round_lengths() for box in crowns.bounds.values
        )
        cutouts = [whole[:, *window.toslices()] for window in windows]
    weights = np.where(crowns["dead"], _DEAD_WEIGHT, 1)
    for _ in range(count):
        plot = plots[random.integers(len(plots))]
        assert plot.image is not None
        tries = round(plot.image.values[0].size * _PIXEL_M**2 / _M2_A_CROWN) * 3
        picks = random.choice(len(cutouts), tries, p=weights / weights.sum())
        yield _pasted(plot, [cutouts[pick] for pick in picks], random)


def _pasted(plot: TrainingSample, cutouts: list[np.ndarray], random: Generator) -> TrainingSample:
    assert plot.image is not None
    grid, rims = plot.image.grid, plot.labels.rims
    values = np.array([plot.image.band(name) for name in ("red", "green", "blue")])
    boxes = np.hstack([rims.min(axis=1), rims.max(axis=1)])
    for cutout in cutouts:
        rows, cols = cutout.shape[1:]
        if rows >= grid.rows / 2 or cols >= grid.cols / 2:
            continue
        place = grid.window(*random.integers([grid.rows - rows, grid.cols - cols]), rows, cols)
        box = np.array(place.bounds)
        shared = np.minimum(boxes[:, 2:], box[2:]) - np.maximum(boxes[:, :2], box[:2])
        areas = np.minimum((boxes[:, 2:] - boxes[:, :2]).prod(axis=1), rows * cols * _PIXEL_M**2)
        if (shared.clip(0).prod(axis=1) > 0.15 * areas).any():
            continue
        down, across = np.linspace(-1, 1, rows)[:, None], np.linspace(-1, 1, cols)
        opacity = ((1.05 - np.hypot(down, across)) / 0.3).clip(0, 1).astype(np.float32)
        under = values[:, *place.slices_in(grid)]
        # Halfway to the plot's own light, so that the seam gives little away.
        gain = np.sqrt(np.nanmean(values, axis=(1, 2)) / cutout.mean(axis=(1, 2))) ** 0.6
        under += opacity * (gain[:, None, None] * cutout - under)
        boxes = np.vstack([boxes, box])
    bands = tuple(band for band in plot.image.bands if band.name != "nir")
    return replace(plot, labels=Labels.of_boxes(boxes), image=Image(values, grid, bands), chm=None)
