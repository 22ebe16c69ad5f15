"""A crop as another camera or scanner might have recorded it, in other light or another season."""

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter, shift
from torch.nn import functional

from canopy.core.grid import Grid
from canopy.core.raster import Band, Image, PointChm, Raster
from canopy.detector.outputs import USUAL_CELL_M
from canopy.lidar.chm import fill_pits
from canopy.optical import spectra
from canopy.tuning.learning.crops import Crop
from canopy.tuning.learning.samples import TrainingSample

_RGB = ("red", "green", "blue")
_CLOSED_CANOPY = 0.35
_BAND_SETS = {_RGB: 0.5, (*_RGB, "nir"): 0.15, ("red", "green", "nir"): 0.15, ("pan",): 0.2}

_SHRUB_M = 3.0


def augmented_image(
    sample: TrainingSample,
    crop: Crop,
    pixels: int,
    pixel_m: float,
    domes: np.ndarray,
    variety: float,
    random: Generator,
) -> Image:
    """The crop on `pixels` a side, from a camera of `pixel_m`. Its mean brightness is kept.

    `domes` is each cell's rise in its labelled crown, from 0 at the rim to 1.
    """
    assert sample.image is not None
    values = crop.values(sample.image.values, sample.image.grid, pixels)
    missing = np.isnan(values[0])
    level = values[:, ~missing].mean() if not missing.all() else 1.0
    values = np.where(missing, 1, values / max(level, 1e-6)).clip(1e-3).astype(np.float32)
    image = Image(values, Grid(1, 0, 0, pixels, pixels), sample.image.bands)

    def sometimes(share: float) -> bool:
        return random.random() < share * variety

    if set(_RGB) <= set(image.names):
        if sometimes(1):
            image = _with_other_bands(image, random)
        if image.names == _RGB:
            image = image.with_values(_recoloured(image.values, variety, random))
    values = image.values
    if sometimes(0.2) and sample.pixel_m < 0.3 and np.mean(domes > 0) > _CLOSED_CANOPY:
        values = values * _low_sun(domes, pixels, random)
    values = _exposed(values, image.names, 0.3 + 0.7 * variety, random)
    if sometimes(0.22):
        values = np.minimum(values, np.percentile(values[:, ::4, ::4], random.uniform(35, 95)))
    if sometimes(0.12):
        values += random.uniform(0.3, 2.5) * values.mean()  # haze
    if pixel_m > sample.pixel_m:
        values = _coarsened(values, round(crop.side * crop.cell_m / pixel_m))
    if sometimes(0.25):
        values = gaussian_filter(values, (0, *[random.uniform(0.5, 2.2)] * 2), truncate=2.5)
    elif sometimes(0.15):
        values += random.random() * (values - gaussian_filter(values, (0, 1, 1), truncate=2))
    if sometimes(0.3):
        values += random.uniform(0, 0.12) * values.std() * _noise(pixels, pixels, random)
    values = values.clip(1e-4) * np.float32(level / values.mean())
    values[:, missing] = np.nan
    return image.with_values(values.astype(np.float32))


def obscured(image: Image, random: Generator) -> Image:
    """All or part of the image under cloud, blank, or as featureless as leafless forest."""
    pixels, level = image.grid.rows, np.nan_to_num(image.values).mean() + 1e-3
    grain = _noise(pixels, int(random.choice([3, 12, 48, pixels])), random)
    cover = random.choice([0.02, 0.5, 1, 3]) * level * random.lognormal(0, 0.1, len(image.bands))
    cover = cover[:, None, None] * (1 + random.choice([0, 0.015, 0.06, 0.15]) * grain)
    share = (random.uniform(0, 2.5) + _noise(pixels, 3, random)) * random.choice([1, 4, 50])
    blended = image.values + share.clip(0, 1) * (cover - image.values)
    return image.with_values(blended.astype(np.float32))


def _with_other_bands(image: Image, random: Generator) -> Image:
    """Near infrared that was not flown is made up from greenness."""
    has_infrared = "nir" in image.names
    shares = np.array(list(_BAND_SETS.values()))
    shares *= [1 if "nir" not in names else 5 if has_infrared else 0.6 for names in _BAND_SETS]
    names = list(_BAND_SETS)[random.choice(len(shares), p=shares / shares.sum())]
    bands = dict(zip(image.names, image.values, strict=True))
    if "nir" in names and not has_infrared:
        greenness = gaussian_filter(spectra.vegetation_index(image), 1.5, truncate=2)
        low, high = np.percentile(greenness[::4, ::4], [10, 90])
        vigour = ((greenness - low) / max(high - low, 0.03)).clip(0, 1.2)
        bands["nir"] = bands["red"] * (random.uniform(0.9, 2.2) + random.uniform(0, 1.5) * vigour)
    if "pan" in names:
        bands["pan"] = spectra.weighted_sum(map(bands.__getitem__, _RGB), random.dirichlet([2] * 3))
    values = np.array([bands[name] for name in names], np.float32)
    return Image(values, image.grid, tuple(map(Band, names)))


def _recoloured(rgb: np.ndarray, variety: float, random: Generator) -> np.ndarray:
    """Paler or stronger colours; at times in another order, or turning by patches as in autumn."""
    grey = rgb.mean(axis=0)
    colour = (rgb - grey) * np.float32(min(random.lognormal(-0.1 * variety, 0.5 * variety), 2))
    if random.random() < 0.15 * variety:
        turned = _noise(len(grey), int(random.integers(3, 10)), random).clip(0, 1)
        colour += turned * (colour[[1, 0, 2]] - colour)
    if random.random() < 0.35 * variety:
        colour = colour[[2, 1, 0] if random.random() < 0.7 else random.permutation(3)]
    return (grey + colour).clip(1e-3)


def _low_sun(domes: np.ndarray, pixels: int, random: Generator) -> np.ndarray:
    """The light on crowns that are lit from one side, over ground that lies in their shade."""
    angle = random.uniform(0, 2 * np.pi)
    towards_sun = random.uniform(0, 1) * np.array([np.sin(angle), np.cos(angle)])
    lit = shift(domes, towards_sun, order=1, mode="nearest")
    lit = gaussian_filter(lit, 0.6) * (1 + 0.25 * _noise(len(domes), len(domes) // 2, random))
    lit *= np.exp(0.3 * _noise(len(domes), len(domes) // 6, random))
    shade = random.uniform(0.08, 0.45)
    return _resized((shade + lit.clip(0))[None].astype(np.float32), pixels)[0]


def _exposed(
    values: np.ndarray, names: tuple[str, ...], strength: float, random: Generator
) -> np.ndarray:
    """Another black level, gamma and colour balance."""
    darkest = np.percentile(values[:, ::4, ::4], 1, axis=(1, 2))[:, None, None]
    black = random.uniform(0, 0.9) * strength * darkest * (random.random() < 0.5)
    gamma = float(np.clip(random.lognormal(0.1 * strength, 0.35 * strength), 0.5, 2.4))
    # NDVI is read as it stands, so gamma must not bend it far.
    gamma = gamma ** (0.5 if "nir" in names else 1)
    spreads = [0.15 if name == "nir" else 0.06 for name in names]
    gains = random.lognormal(0, strength * np.array(spreads))[:, None, None].astype(np.float32)
    return gains * (values - black.astype(np.float32)).clip(1e-3) ** gamma


def _coarsened(values: np.ndarray, pixels: int) -> np.ndarray:
    side = values.shape[1]
    return values if pixels >= side else _resized(_resized(values, pixels), side)


def _noise(pixels: int, grains: int, random: Generator) -> np.ndarray:
    """Normal noise that has `grains` independent values along each side."""
    return _resized(random.standard_normal((1, grains, grains), np.float32), pixels)[0]


def _resized(values: np.ndarray, pixels: int) -> np.ndarray:
    tensor, shrinks = torch.from_numpy(values)[None], pixels < values.shape[1]
    return functional.interpolate(tensor, pixels, mode="bilinear", antialias=shrinks)[0].numpy()


def augmented_chm(sample: TrainingSample, crop: Crop, variety: float, random: Generator) -> Raster:
    """The crop as if its cells were of the usual size, from a corner at the origin.

    At times its trees are far taller or shorter, or it is thinned, coarse, smoothed or groundless.
    """
    assert sample.chm is not None
    stretch = sample.stretch * USUAL_CELL_M / crop.cell_m * random.lognormal(0, 0.12)
    if random.random() < 0.3 * variety:
        stretch *= np.exp(random.uniform(np.log(0.25), np.log(2.2)))
    stems_m = random.uniform(0, 20) * (random.random() < 0.1 * variety)

    def varied(heights_m: np.ndarray) -> np.ndarray:
        return (heights_m * stretch + stems_m * (heights_m > _SHRUB_M)).astype(np.float32)

    is_fine = sample.returns is None and sample.chm.grid.cell_m < 0.75 * crop.cell_m
    side = crop.side * (1 + is_fine)
    heights = crop.values(sample.chm.values[None], sample.chm.grid, side)[0]
    if sample.returns is None:
        return Raster(varied(heights), Grid(USUAL_CELL_M / (1 + is_fine), 0, 0, side, side))
    cols, rows = crop.cells(sample.returns).T
    shown = (np.minimum(cols, rows) >= 0) & (np.maximum(cols, rows) < crop.side)
    returns = np.column_stack([cols[shown], rows[shown], varied(sample.returns[shown, 2])])
    surveyed = ~np.isnan(heights)
    if random.random() < 0.3 * variety:
        wanted = np.exp(random.uniform(np.log(0.4), np.log(4))) * surveyed.sum()
        returns = returns[random.random(len(returns)) * len(returns) < wanted]
    is_sparse = len(returns) < 0.65 * surveyed.sum()
    if len(returns) > 2 * surveyed.sum() and random.random() < 0.1 * variety:
        fine = _gridded(
            returns * [2, 2, 1], surveyed.repeat(2, 0).repeat(2, 1), 1, USUAL_CELL_M / 2
        )
        return fine if random.random() < 0.4 else Raster(fine.values, fine.grid)
    factor = 2 if random.random() < (0.8 if is_sparse else 0.08 * variety) else 1
    chm = _gridded(returns, surveyed, factor, USUAL_CELL_M * factor)
    return chm.with_values(_delivered(chm, random)) if random.random() < 0.35 * variety else chm


def _gridded(returns: np.ndarray, surveyed: np.ndarray, factor: int, cell_m: float) -> PointChm:
    side = len(surveyed) // factor
    grid, surveyed = Grid(cell_m, 0, 0, side, side), surveyed[::factor, ::factor]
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
