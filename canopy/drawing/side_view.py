"""A strip of the point cloud from the side, coloured by tree."""

import colorsys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from canopy.drawing.pictures import round_top_m
from canopy.drawing.quicklook import round_length_m
from canopy.files.atomic import atomic_write

NAME = "side_view.png"
_WIDTH, _MOST_HEIGHT, _MARGIN, _EM = 1400, 700, 60, 16
_INK, _RULE, _NO_TREE = (30, 36, 40), (225, 225, 225), (170, 170, 170)
_GOLDEN_TURN = 0.618034


def draw_side_view(path: Path, returns: np.ndarray, tops: np.ndarray, title: str) -> None:
    """Rows begin with metres along, height and tree ID. Tops add whether they are understorey."""
    length_m, top_m = returns[:, :2].max(axis=0, initial=1)
    top_m = round_top_m(top_m + 1)
    scale = min((_WIDTH - 2 * _MARGIN) / length_m, _MOST_HEIGHT / top_m)
    floor = _MARGIN + round(top_m * scale)
    sheet = Image.new("RGB", (_WIDTH, floor + _MARGIN), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(_EM)
    for level_m in np.arange(0, top_m + 1, round_length_m(top_m / 3)):
        row = floor - level_m * scale
        draw.line((_MARGIN, row, _MARGIN + length_m * scale, row), _RULE)
        draw.text((_MARGIN - 8, row), f"{level_m:g} m", _INK, font, "rm")
    for along_m, height_m, tree_id in returns:
        col, row = _MARGIN + along_m * scale, floor - height_m * scale
        draw.rectangle((col - 1, row - 1, col + 1, row + 1), _colour(tree_id))
    for along_m, height_m, tree_id, is_hidden in tops:
        circle = _MARGIN + along_m * scale, floor - height_m * scale, 8
        draw.regular_polygon(circle, 4 if is_hidden else 3, 0, _colour(tree_id), _INK, 2)
    draw.text((_MARGIN, _MARGIN / 2), title, _INK, font, "lm")
    key = "Triangles are treetops, and squares understorey tops. Grey returns are no tree's."
    draw.text((_MARGIN, floor + _MARGIN / 2), key, _INK, font, "lm")
    with atomic_write(path) as draft:
        sheet.save(draft, "PNG")


def _colour(tree_id: float) -> tuple[int, ...]:
    if not tree_id:
        return _NO_TREE
    shade = colorsys.hsv_to_rgb(tree_id * _GOLDEN_TURN % 1, 0.85, 0.6 + 0.17 * (tree_id % 3))
    return tuple(round(255 * part) for part in shade)
