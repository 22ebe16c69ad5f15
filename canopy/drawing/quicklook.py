"""Crowns drawn over the CHM or image, with a scale bar: the first thing a user opens."""

import math
import zlib
from pathlib import Path

import numpy as np
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from canopy.core.grid import Grid
from canopy.core.raster import Image, Raster
from canopy.drawing import pictures
from canopy.files.atomic import atomic_write
from canopy.files.paths import PathLike

_LEAST_SIDE, _MOST_SIDE, _LEAST_WIDTH = 900, 2600, 640
_PAPER, _INK = (255, 255, 255), (30, 36, 40)
_ON_GREEN, _ON_RED = (255, 40, 255), (0, 255, 255)
# A CHM is drawn with a palette, which is a third of the bytes to compress: the heights, then these.
_PAPER_INDEX, _INK_INDEX = pictures.NO_DATA_INDEX + 1, pictures.NO_DATA_INDEX + 2

Colour = int | tuple[int, int, int]


def draw_quicklook(path: PathLike, backdrop: Raster | Image, labels: Raster, title: str) -> None:
    """Write a PNG. `labels` is on the backdrop's grid, with any id a crown and 0 for none."""
    grid = backdrop.grid
    longest = max(grid.shape)
    zoom = math.ceil(_LEAST_SIDE / longest) if longest <= _MOST_SIDE else _MOST_SIDE / longest
    size = max(1, round(grid.cols * zoom)), max(1, round(grid.rows * zoom))
    paper: Colour
    ink: Colour
    outline: Colour
    if isinstance(backdrop, Image):
        top_m, paper, ink = None, _PAPER, _INK
        is_infrared = "nir" in backdrop.names and "blue" not in backdrop.names
        outline = _ON_RED if is_infrared else _ON_GREEN
        picture = Pillow.fromarray(pictures.image_colours(backdrop))
        picture = picture.resize(size, Pillow.Resampling.BICUBIC)
    else:
        top_m, paper, ink = pictures.top_height_m(backdrop.values), _PAPER_INDEX, _INK_INDEX
        outline = paper
        indices = pictures.height_indices(backdrop, top_m)
        picture = Pillow.fromarray(indices).resize(size, Pillow.Resampling.NEAREST)
    outlines = Pillow.fromarray(_outlines(labels.values, size))
    picture.paste(outline, mask=outlines)
    sheet = _with_margins(picture, grid, title, top_m, paper, ink)
    if top_m is not None:
        sheet.putpalette(pictures.height_palette().tobytes() + bytes(_PAPER + _INK))
    with atomic_write(Path(path)) as draft:
        sheet.save(draft, "PNG", compress_level=1, compress_type=zlib.Z_RLE)


def round_length_m(most_m: float) -> float:
    """The longest of 1, 2 or 5 times a power of ten that fits."""
    power = 10.0 ** math.floor(math.log10(most_m))
    return max(step * power for step in (1, 2, 5) if step * power <= most_m * (1 + 1e-9))


def _outlines(labels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    if labels.shape != size[::-1]:
        for axis, length in enumerate(size[::-1]):
            cells = (np.arange(length) + 0.5) * labels.shape[axis] / length
            labels = labels.take(cells.astype(int), axis)
    edges = np.zeros(labels.shape, np.bool_)
    edges[1:] = labels[1:] != labels[:-1]
    edges[:, 1:] |= labels[:, 1:] != labels[:, :-1]
    return edges


def _with_margins(
    picture: Pillow.Image, grid: Grid, title: str, top_m: float | None, paper: Colour, ink: Colour
) -> Pillow.Image:
    """The title above; the scale bar and the key to heights below."""
    width = max(picture.width, _LEAST_WIDTH)
    em = max(16, width // 60)
    sheet = Pillow.new(picture.mode, (width, picture.height + 5 * em), paper)
    sheet.paste(picture, ((width - picture.width) // 2, int(2.5 * em)))
    draw = ImageDraw.Draw(sheet)
    draw.fontmode = "L" if top_m is None else "1"  # palette indices cannot be blended
    font = ImageFont.load_default(em)
    draw.text((em, 1.25 * em), " ".join(title.split()), ink, font, "lm")

    middle = sheet.height - 1.25 * em
    pixel_m = grid.cols * grid.cell_m / picture.width
    length_m = round_length_m(width / 4 * pixel_m)
    end = em + length_m / pixel_m
    draw.rectangle((em, middle - em / 6, end, middle + em / 6), ink)
    label = f"{length_m / 1000:g} km" if length_m >= 1000 else f"{length_m:g} m"
    draw.text((end + em / 2, middle), label, ink, font, "lm")
    if top_m is not None:
        left = width - 15 * em
        ramp = Pillow.fromarray(np.arange(pictures.NO_DATA_INDEX, dtype=np.uint8)[None])
        sheet.paste(
            ramp.resize((10 * em, em), Pillow.Resampling.NEAREST), (left, int(middle - em / 2))
        )
        draw.text((left - em / 2, middle), "Height 0", ink, font, "rm")
        draw.text((left + 10.5 * em, middle), f"{top_m:g} m", ink, font, "lm")
    return sheet
