"""One image of all flight lines, each pixel from the line whose nadir is nearest."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window, subdivide

from canopy.coordinates import convert_xy
from canopy.correction.flight_line import (
    Line,
    block_side,
    copy_metadata,
    copy_profile,
    corrected_pixels,
)
from canopy.correction.view_angle import Correction
from canopy.io.raster import geotiff


def write_mosaic(lines: Sequence[Line], corrections: Sequence[Correction], path: Path) -> None:
    """On the first line's pixels and in its order of bands. Pixels are copied, never blended."""
    first = lines[0].image.file
    outlines = [
        shapely.Polygon(np.column_stack(~first.transform @ line.outline_in(first.frame)))
        for line in lines
    ]
    left, top, right, bottom = np.rint(shapely.total_bounds(outlines)).astype(int).tolist()
    whole, index = Window(left, top, right - left, bottom - top), shapely.STRtree(outlines)
    with geotiff.drafting(path) as draft:
        with first.opened() as source:
            profile, side = copy_profile(first, source, whole), block_side(source.count)
            if first.nodata is None:
                profile["nodata"] = np.nan if first.dtype.startswith("float") else 0
            with geotiff.writing(path), geotiff.open_tiff(draft, "w", **profile) as mosaic:
                copy_metadata(source, mosaic)
        with geotiff.writing(path), geotiff.open_tiff(draft, "r+") as mosaic:
            for block in subdivide(whole, side, side):
                (north, south), (west, east) = block.toranges()
                near = np.sort(index.query(shapely.box(west, north, east, south), "intersects"))
                if len(near):
                    shape = mosaic.count, block.height, block.width
                    values = np.full(shape, profile["nodata"], first.dtype)
                    _fill(values, block, lines[0], [(lines[n], corrections[n]) for n in near])
                    mosaic.write(values, window=Window(west - left, north - top, *shape[:0:-1]))
        geotiff.publish(draft, path)


def _fill(
    values: np.ndarray, block: Window, first: Line, lines: Sequence[tuple[Line, Correction]]
) -> None:
    rows, cols = np.indices(values.shape[1:]) + 0.5
    x, y = first.image.file.transform @ (cols + block.col_off, rows + block.row_off)
    nearest_m = np.full(values.shape[1:], np.inf)
    for line, correction in lines:
        file = line.image.file
        on_map, in_file = (
            convert_xy(x, y, first.image.file.frame, to) for to in (file.map_frame, file.frame)
        )
        off_nadir_m = np.abs(line.curves.track.from_nadir_m(*on_map))
        cols, rows = np.floor(~file.transform @ in_file).astype(int)
        wanted = (rows >= 0) & (rows < file.rows) & (cols >= 0) & (cols < file.cols)
        wanted &= off_nadir_m < nearest_m
        if not wanted.any():
            continue
        window = Window.from_slices(
            *((at[wanted].min(), at[wanted].max() + 1) for at in (rows, cols))
        )
        with file.opened() as source:
            pixels, holes, _ = corrected_pixels(line.image, source, window, correction)
        rows, cols = rows - window.row_off, cols - window.col_off
        wanted[wanted] = ~holes[rows[wanted], cols[wanted]]
        pixels = pixels[_band_order(line)][np.argsort(_band_order(first))]
        values[:, wanted] = pixels[:, rows[wanted], cols[wanted]]
        nearest_m[wanted] = off_nadir_m[wanted]


def _band_order(line: Line) -> np.ndarray:
    """The file's bands from 0: those that all lines match, then any alpha or blank ones."""
    matched = np.array(line.image.sources) - 1
    return np.append(matched, np.setdiff1d(np.arange(len(line.image.file.scales)), matched))
