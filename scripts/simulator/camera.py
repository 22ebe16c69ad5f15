"""A colour-infrared true orthophoto under a low sun."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import from_origin
from rasterio.windows import Window
from scipy.ndimage import gaussian_filter

from .scene import CELL_M, CELLS, Scene, texture
from .stands import SIDE_M

PIXEL_M = 0.3
SUN_ELEVATION = np.radians(38)  # from the south-east
_SKYLIGHT = np.array([0.30, 0.20, 0.24])  # leaves scatter near infrared into the shade
_EXPOSURE = np.array([1.1, 0.7, 0.7])  # the visible bands get more gain, as in CIR cameras


def write_image(path: Path, scene: Scene, random: np.random.Generator) -> None:
    radiance = _reflectance(scene, random) * _light(scene)
    blurred = gaussian_filter(radiance, (1, 1, 0))
    fine = round(PIXEL_M / CELL_M)
    side = CELLS // fine
    pixels = blurred.reshape(side, fine, side, fine, 3).mean(axis=(1, 3))
    white = np.percentile(pixels, 99.9, axis=(0, 1)).max() * _EXPOSURE
    counts = 255 * pixels / white + random.normal(0, 1.0, pixels.shape)
    west, south = scene.stand.south_west
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=side,
        height=side,
        count=3,
        dtype="uint8",
        crs=f"EPSG:{scene.stand.epsg}",
        transform=from_origin(west, south + SIDE_M, PIXEL_M, PIXEL_M),
        compress="deflate",
        predictor=2,
    ) as image:
        image.write(counts.round().clip(1, 255).astype(np.uint8)[::-1].transpose(2, 0, 1))
        image.descriptions = ("nir", "red", "green")


def write_flight_lines(folder: Path, source: Path) -> None:
    """Two overlapping strips of an image, flown northwards. Each darkens towards the east."""
    folder.mkdir(exist_ok=True)
    with rasterio.open(source) as image:
        width = round(0.62 * image.width)
        view_angle = np.linspace(1, 0.6, width)
        for name, first, level in (("west", 0, 1.0), ("east", image.width - width, 0.9)):
            window = Window(first, 0, width, image.height)
            place = {"width": width, "transform": image.window_transform(window), "predictor": 2}
            counts = image.read(window=window) * level * view_angle
            with rasterio.open(folder / f"{name}.tif", "w", **{**image.profile, **place}) as line:
                line.write(counts.round().clip(1, 255).astype(np.uint8))
                line.descriptions = image.descriptions


def _reflectance(scene: Scene, random: np.random.Generator) -> np.ndarray:
    """Each tree strays from its species' spectrum, and the ground has greener patches."""
    spectra = np.array([scene.stand.floor, *(c.tree.species.reflectance for c in scene.crowns)])
    spectra[1:] *= random.lognormal(0, 0.05, spectra[1:].shape)
    spectra[1:] *= random.lognormal(0, 0.06, (len(scene.crowns), 1))
    shape = scene.owner.shape
    greenness = np.where(scene.owner == 0, texture(shape, 4.0, random), 0)
    patches = 1 + greenness[..., None] * np.array([0.04, -0.09, -0.03])
    return spectra[scene.owner] * patches * (1 + 0.07 * texture(shape, 0.15, random))[..., None]


def _light(scene: Scene) -> np.ndarray:
    """Sunlight on the side that faces it, and skylight that fades down into the canopy."""
    north, east = np.gradient(gaussian_filter(scene.surface, 1.5), CELL_M)
    towards_sun = (north - east) * np.cos(SUN_ELEVATION) / np.sqrt(2) + np.sin(SUN_ELEVATION)
    facing = towards_sun / np.sqrt(1 + east**2 + north**2)
    # Foliage is a volume, so light wraps further round a crown than round a solid.
    sun = np.clip((facing + 0.6) / 1.6, 0, 1) * np.exp(-_shadow_depth_m(scene.surface) / 2.0)
    sunken_m = gaussian_filter(scene.surface, 2.0 / CELL_M) - scene.surface
    sky = np.exp(-np.clip(sunken_m, -3, 8) / 7)
    return sun[..., None] + sky[..., None] * _SKYLIGHT


def _shadow_depth_m(surface: np.ndarray) -> np.ndarray:
    """How far each cell lies under the edge of the shadow cast from the south-east."""
    drop_m = np.sqrt(2) * CELL_M * np.tan(SUN_ELEVATION)
    edge = surface.copy()
    for row in range(1, len(edge)):
        edge[row, :-1] = np.maximum(edge[row, :-1], edge[row - 1, 1:] - drop_m)
    return edge - surface
