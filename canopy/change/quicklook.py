"""A picture of both dates side by side, with the trees that changed."""

from pathlib import Path

import shapely
from PIL import Image, ImageDraw, ImageFont

from canopy import drawing
from canopy.change.folder import CHM_AFTER, CHM_BEFORE, QUICKLOOK, STATUS_COLOURS, change_layer
from canopy.core.grid import Grid
from canopy.io.raster.file import inspect_raster
from canopy.io.raster.mosaic import ChmMosaic

_SIDE, _EM, _INK = 900, 18, "#1e2428"
_DRAWN = ("lost", "damaged", "new")


def draw_change(folder: Path, grid: Grid, names: list[str], counts: dict[str, int]) -> None:
    """Draw the part of the folder's results that lies on the grid."""
    files = (inspect_raster(folder / name) for name in (CHM_BEFORE, CHM_AFTER))
    chms = [ChmMosaic((file,), {}).read(grid) for file in files]
    top_m, zoom = max(drawing.top_height_m(chm.values) for chm in chms), _SIDE / max(grid.shape)
    width, height = (max(1, round(cells * zoom)) for cells in (grid.cols, grid.rows))
    box = grid.bounds.scaled(1 / grid.frame.metres_per_unit)
    trees = change_layer(folder, "trees").features(["status"], tuple(box))
    pixels_a_unit = width / (box.east - box.west)
    step = max(width, _SIDE * 2 // 3) + _EM
    sheet = Image.new("RGB", (2 * step + _EM, height + 5 * _EM), "white")
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(_EM)
    for side, (chm, name) in enumerate(zip(chms, names, strict=True)):
        panel = Image.fromarray(drawing.height_palette()[drawing.height_indices(chm, top_m)])
        panel = panel.resize((width, height), Image.Resampling.NEAREST)
        pen = ImageDraw.Draw(panel)
        for status in _DRAWN:
            for part in shapely.get_parts(trees.geometry[trees["status"] == status]):
                places = shapely.get_coordinates(part.exterior) - (box.west, box.north)
                ring = (places * (pixels_a_unit, -pixels_a_unit)).ravel().tolist()
                pen.line(ring, STATUS_COLOURS[status], 1 if zoom < 2 * grid.cell_m else 2)
        sheet.paste(panel, (_EM + side * step, 5 * _EM // 2))
        title = f"{('Before', 'After')[side]}: {' '.join(name.split())}"
        draw.text((_EM + side * step, 1.25 * _EM), title, _INK, font, "lm")

    left, middle = float(_EM), sheet.height - 1.25 * _EM
    for status in _DRAWN:
        draw.rectangle(
            (left, middle - _EM / 2, left + _EM, middle + _EM / 2), STATUS_COLOURS[status]
        )
        draw.text(
            (left + 1.5 * _EM, middle), text := f"{counts[status]:,} {status}", _INK, font, "lm"
        )
        left += font.getlength(text) + 3 * _EM
    length_m = drawing.round_length_m(_SIDE / 5 / zoom * grid.cell_m)
    end = step + _EM + length_m / grid.cell_m * zoom
    draw.rectangle((step + _EM, middle - 3, end, middle + 3), _INK)
    key = f"{length_m:g} m      Heights from 0 (dark) to {top_m:g} m (light)"
    draw.text((end + _EM / 2, middle), key, _INK, font, "lm")
    sheet.save(folder / QUICKLOOK, compress_level=1)
