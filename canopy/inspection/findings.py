"""What is found of each layer of inputs: its place, its facts, and graded findings.

An error stops a run, a warning may spoil it, and a note is dealt with.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Literal, get_args

import shapely

from canopy.coordinates.crs import describe, epsg_code, in_degrees, map_unit_name, unit_name
from canopy.core.errors import InputError, collecting_warnings
from canopy.core.grid import Bounds, Frame
from canopy.io.raster.mosaic import Mosaic

Grade = Literal["error", "warning", "note"]

Facts = dict[str, Any]


class Findings:
    """Messages that differ only in their file become one finding, so a survey's list is short."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._names = {str(path) for path in paths}
        self._alike: dict[tuple[Grade, str], dict[str, str]] = {}

    @property
    def has_errors(self) -> bool:
        return any(grade == "error" for grade, _ in self._alike)

    def add(self, grade: Grade, message: str) -> None:
        name = self._file_named(message)
        self._alike.setdefault((grade, message.removeprefix(name)), {})[name] = message

    @contextmanager
    def watching(self, *, warnings: bool = True) -> Iterator[None]:
        """Keep the block's warnings, and the input error that ends it, as findings."""
        with collecting_warnings() as messages:
            try:
                yield
            except InputError as error:
                self.add("error", str(error))
        for message in messages if warnings else ():
            self.add("warning", message)

    def listed(self) -> list[dict[str, Any]]:
        """The gravest first."""
        return [
            {"grade": grade, "message": next(iter(by.values())), "files": list(filter(None, by))}
            for wanted in get_args(Grade)
            for (grade, _), by in self._alike.items()
            if grade == wanted
        ]

    def _file_named(self, message: str) -> str:
        starts = (message[:end] for end, letter in enumerate(message) if letter in " ,")
        return max((start for start in starts if start in self._names), key=len, default="")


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
