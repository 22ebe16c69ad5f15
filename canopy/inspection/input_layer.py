"""What points, CHMs and images have in common: a place, and files that may overlap."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import shapely

from canopy.coordinates.crs import describe, epsg_code, in_degrees, map_unit_name, unit_name
from canopy.core.grid import Bounds, Frame
from canopy.io.raster.mosaic import Mosaic

Facts = dict[str, Any]


@dataclass(frozen=True)
class Layer:
    """All the readable files of one kind. `extents` are in metres of `frame`."""

    frame: Frame
    extents: list[Bounds]
    facts: Facts
    mosaic: Mosaic | None = None

    def summary(self, file_count: int) -> Facts:
        extent = reduce(Bounds.union, self.extents) if self.extents else None
        return {
            "file_count": file_count,
            **place(self.frame, extent),
            "overlap_m2": round(overlap_m2(self.extents), 1),
            **self.facts,
        }


def place(frame: Frame, extent: Bounds | None) -> Facts:
    """The extent is west, south, east and north, in the CRS's own unit."""
    digits = 8 if in_degrees(frame) else 3
    return {
        "crs": describe(frame),
        "epsg": None if frame.wkt is None else epsg_code(frame.wkt),
        "unit": map_unit_name(frame),
        "z_unit": unit_name(frame.metres_per_z_unit),
        "extent": extent and [round(edge / frame.metres_per_unit, digits) for edge in extent],
    }


def cover(extents: Iterable[Bounds]) -> shapely.Geometry:
    return shapely.union_all([shapely.box(*extent) for extent in extents])


def overlap_m2(extents: Sequence[Bounds]) -> float:
    """How much more the rectangles cover one by one than together."""
    return max(sum(shapely.box(*extent).area for extent in extents) - cover(extents).area, 0.0)
