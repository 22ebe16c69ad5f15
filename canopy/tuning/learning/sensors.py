"""A view as some other scanner or camera might have recorded it."""

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch.nn import functional

from canopy.core.grid import Grid
from canopy.core.raster import Band, Image, PointChm, Raster
from canopy.detector.height_layers import height_layers
from canopy.detector.image_layers import Tone, mean_exposure
from canopy.detector.outputs import USUAL_CELL_M
from canopy.lidar.chm import fill_pits
from canopy.optical import spectra
from canopy.tuning.learning.lessons import Lesson
from canopy.tuning.learning.views import View

_BAND_SETS = {
    ("red", "green", "blue"): 0.42,
    ("red", "green", "blue", "nir"): 0.27,
    ("red", "green", "nir"): 0.25,
    ("pan",): 0.1,
}


def scanned(lesson: Lesson, view: View, variety: float, random: Generator) -> np.ndarray:
    """The height layers, at times of a thinned, coarse, smoothed or groundless CHM."""
    assert lesson.chm is not None
    grid = Grid(USUAL_CELL_M, 0, 0, view.side, view.side)
    stretch = np.float32(lesson.stretch * USUAL_CELL_M / view.cell_m * random.lognormal(0, 0.12))
    heights = view.values(lesson.chm.values[None], lesson.chm.grid, view.side)[0]
    if lesson.returns is None:
        return height_layers(Raster(heights * stretch, grid), grid)
    cols, rows = view.cells(lesson.returns).T
    shown = (np.minimum(cols, rows) >= 0) & (np.maximum(cols, rows) < view.side)
    returns = np.column_stack([cols[shown], rows[shown], lesson.returns[shown, 2] * stretch])
    surveyed = ~np.isnan(heights)
    if random.random() < 0.4 * variety:
        wanted = np.exp(random.uniform(np.log(0.4), np.log(4))) * surveyed.sum()
        returns = returns[random.random(len(returns)) * len(returns) < wanted]
    is_sparse = len(returns) < 0.65 * surveyed.sum()
    factor = 2 if random.random() < (0.8 if is_sparse else 0.05 * variety) else 1
    chm = _gridded(returns, surveyed, factor)
    if random.random() < 0.25 * variety:
        return height_layers(chm.with_values(_delivered(chm, random)), grid)
    return height_layers(chm, grid)


def _gridded(returns: np.ndarray, surveyed: np.ndarray, factor: int) -> PointChm:
    side = len(surveyed) // factor
    grid, surveyed = Grid(USUAL_CELL_M * factor, 0, 0, side, side), surveyed[::factor, ::factor]
    returns = returns[np.argsort(returns[:, 2])]
    places = returns[:, :2].T / factor
    cols, rows = cells = places.astype(np.int64)
    east, south = places - cells
    highest = np.full((3, side, side), np.nan, np.float32)
    highest[:, rows, cols] = returns[:, 2], south, east
    heights = np.fmax(fill_pits(highest[0].copy(), surveyed, grid.cell_m), 0)
    return PointChm.of(Raster(np.where(surveyed, heights, np.float32(np.nan)), grid), *highest)


def _delivered(chm: PointChm, random: Generator) -> np.ndarray:
    """The CHM as other software makes it."""
    heights, kind = chm.values, random.random()
    if kind < 0.2:
        return np.fmin(heights, chm.unpacked()[0])
    if kind < 0.5:
        return gaussian_filter(np.nan_to_num(heights), random.uniform(0.4, 1.1)) + 0 * heights
    if kind < 0.65:
        return np.where(heights < 2, np.float32(random.choice([0, np.nan])), heights)
    return heights


def photographed(
    lesson: Lesson, view: View, pixel_m: float, variety: float, random: Generator
) -> np.ndarray:
    """The image layers at a camera's `pixel_m`, in other light and at times with other bands."""
    assert lesson.image and lesson.tone and lesson.tone.exposure
    grid = Grid(USUAL_CELL_M / 2, 0, 0, 2 * view.side, 2 * view.side)
    values = view.values(lesson.image.values, lesson.image.grid, grid.rows)
    missing = np.isnan(values[0])
    values = np.where(missing, 1, values / lesson.tone.exposure).clip(1e-3).astype(np.float32)
    if pixel_m > lesson.pixel_m:
        values = _coarsened(values, round(view.side * view.cell_m / pixel_m))
    image = Image(values, grid, lesson.image.bands)
    usual = image.with_values(np.ones_like(values))
    if random.random() < variety:
        image, usual = _rebanded([image, usual], random)
    image, usual = _relit([image, usual], 0.3 + 0.7 * variety, random)
    # A survey's exposure lies between that of the whole plot and that of one view.
    share = random.random() * variety
    exposure = mean_exposure([usual]) ** (1 - share) * mean_exposure([image]) ** share
    image.values[:, missing] = np.nan
    saturation = (lesson.tone.saturation or 1) * min(
        random.lognormal(0.1 * variety, 0.1 + 0.25 * variety), 3
    )
    return Tone(exposure=exposure * random.lognormal(0, 0.1), saturation=saturation).layers(image)


def _coarsened(values: np.ndarray, pixels: int) -> np.ndarray:
    if pixels >= values.shape[1]:
        return values
    small = functional.interpolate(
        torch.from_numpy(values)[None], pixels, mode="bilinear", antialias=True
    )
    return functional.interpolate(small, values.shape[1], mode="bilinear")[0].numpy()


def _rebanded(images: list[Image], random: Generator) -> list[Image]:
    """Another camera's bands. Near infrared that was not flown is made up from greenness."""
    if not {"red", "green", "blue"} <= set(images[0].names):
        return images
    chances = np.array(list(_BAND_SETS.values()))
    chances *= [
        1 if "nir" not in names else 2.5 if "nir" in images[0].names else 0.5
        for names in _BAND_SETS
    ]
    names = list(_BAND_SETS)[random.choice(len(chances), p=chances / chances.sum())]
    bands = [dict(zip(image.names, image.values, strict=True)) for image in images]
    if "nir" not in images[0].names:
        greenness = gaussian_filter(spectra.vegetation_index(images[0]), 1)
        low, high = np.percentile(greenness, [10, 90])
        vigour = ((greenness - low) / max(high - low, 0.03)).clip(0, 1.2)
        boost = random.uniform(0.9, 1.6) + random.uniform(0.3, 1.5) * vigour
        bands[0]["nir"], bands[1]["nir"] = bands[0]["red"] * boost, bands[1]["red"] * boost.mean()
    mix = random.dirichlet([1, 2, 1, 0.3])
    for each in bands:
        each["pan"] = spectra.weighted_sum((each[n] for n in ("red", "green", "blue", "nir")), mix)
    return [
        Image(
            np.array([each[n] for n in names], np.float32), images[0].grid, tuple(map(Band, names))
        )
        for each in bands
    ]


def _relit(images: list[Image], strength: float, random: Generator) -> list[Image]:
    """Other haze, gamma, colour balance, sharpness and grain."""
    values, names = images[0].values, images[0].names
    darkest = np.percentile(values[:, ::4, ::4], 1, axis=(1, 2))[:, None, None]
    haze = random.uniform(-0.7, 0.3) * strength * darkest * (random.random() < 0.6)
    gamma = random.lognormal(0.1 * strength, 0.25 * strength)
    spreads = [0.15 if name == "nir" else 0.04 for name in names]
    gains = random.lognormal(0, strength * np.array(spreads))[:, None, None]
    lit = [
        (gains * (image.values + haze).clip(1e-3) ** gamma).astype(np.float32) for image in images
    ]
    sharpness = random.uniform(-0.8, 0.8) * strength
    lit[0] += sharpness * (lit[0] - gaussian_filter(lit[0], (0, 0.8, 0.8), truncate=2))
    lit[0] *= 1 + random.uniform(0, 0.03) * strength * random.standard_normal(
        values.shape[1:], np.float32
    )
    return [image.with_values(each.clip(1e-3)) for image, each in zip(images, lit, strict=True)]
