"""Pictures and shapes as the compact text that a page unpacks.

Positions on the page are metres east and south of the survey's north-west corner.
"""

import base64
import gzip
import json
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
import shapely
from PIL import Image as Pillow
from PIL import ImageColor

from canopy import drawing
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Image, Raster
from canopy.report.rendering import encoded, shortened

_STEPS_A_METRE = 100

Packed = dict[str, Any]


def page_settings(extent: Grid) -> dict[str, Any]:
    return {
        "box": page_box(extent.bounds, extent),
        "corner": [extent.bounds.west, extent.bounds.north],
        "metresPerUnit": extent.frame.metres_per_unit,
    }


def page_box(bounds: Bounds, extent: Grid) -> list[float]:
    """Left, top, width and height."""
    left, top = bounds.west - extent.bounds.west, extent.bounds.north - bounds.north
    return np.round([left, top, bounds.east - bounds.west, bounds.north - bounds.south], 3).tolist()


def pack_chm(chm: Raster, top_m: float, extent: Grid) -> Packed:
    picture = Pillow.fromarray(drawing.height_indices(chm, top_m))
    picture.putpalette(drawing.height_palette().tobytes())
    source = encoded(picture, "png", transparency=drawing.NO_DATA_INDEX)
    return {"box": page_box(chm.grid.bounds, extent), "source": source}


def pack_classes(classes: Raster, colours: Iterable[str], extent: Grid) -> Packed:
    """The classes are numbered from 0, and NaN is clear."""
    palette = np.array([ImageColor.getcolor(name, "RGBA") for name in (*colours, "#0000")], "u1")
    picture = Pillow.fromarray(np.fmin(classes.values, len(palette) - 1).astype(np.uint8))
    picture.putpalette(palette.tobytes(), "RGBA")
    return {"box": page_box(classes.grid.bounds, extent), "source": encoded(picture, "png")}


def pack_image(image: Image, extent: Grid) -> Packed:
    picture = Pillow.fromarray(drawing.image_colours(image))
    picture.putalpha(Pillow.fromarray(~np.isnan(image.values[0])))
    source = encoded(picture, "webp", quality=85, method=2)
    return {"box": page_box(image.grid.bounds, extent), "source": source}


def pack_features(table: pa.Table, extent: Grid) -> Packed:
    """Columns, and each ring as steps in centimetres from the corner before."""
    shapes = shapely.from_wkb(table["geometry"].to_numpy())
    polygons, shape_of_polygon = shapely.get_parts(shapes, return_index=True)
    rings, polygon_of_ring = shapely.get_rings(polygons, return_index=True)
    metres = shapely.get_coordinates(rings) * extent.frame.metres_per_unit
    on_page = (metres - (extent.bounds.west, extent.bounds.north)) * (1, -1)
    corners = np.round(on_page * _STEPS_A_METRE).astype(np.int64)
    return {
        "rings": np.bincount(shape_of_polygon[polygon_of_ring], minlength=len(shapes)).tolist(),
        "corners": shapely.get_num_coordinates(rings).tolist(),
        "steps": np.diff(corners, axis=0, prepend=0).ravel().tolist(),
        "columns": [
            [name, _plain(table[name])] for name in table.column_names if name != "geometry"
        ],
    }


def as_text(content: dict[str, Packed]) -> str:
    """JSON, gzip, then base64, in which no user's text can pass for markup."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return base64.b64encode(gzip.compress(text.encode(), 4, mtime=0)).decode()


def _plain(column: pa.ChunkedArray) -> list[Any]:
    if pa.types.is_floating(column.type):
        numbers = column.to_numpy().astype(np.float64)
        rounded = np.where(abs(numbers) < 1, numbers.round(3), numbers.round(2))
        return [number if math.isfinite(number) else None for number in rounded.tolist()]
    if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
        return column.to_pylist()
    return [None if cell is None else shortened(cell) for cell in column.to_pylist()]
