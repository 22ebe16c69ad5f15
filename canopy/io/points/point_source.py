"""One source of points: what its reader must offer, and its points in the survey's frame."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple, Self

import numpy as np

from canopy.coordinates import convert_bounds, convert_xy
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits
from canopy.core.points import PointCloud
from canopy.files import limits
from canopy.files.text import plain_name

# Enough LAZ chunks to keep the cores busy, in about 60 MB.
BATCH_POINTS = 400_000
_USED = {"x", "y", "z", "classification", "returnnumber", "numberofreturns", "withheld"}


class PointBatch(NamedTuple):
    """A batch of points in the source's own units. `x`, `y` and `z` are the taker's to change.

    `others` are the remaining fields of a source that is not LAS, kept for writing it out.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    return_number: np.ndarray
    number_of_returns: np.ndarray
    withheld: np.ndarray
    others: Mapping[str, np.ndarray] = MappingProxyType({})


@dataclass(frozen=True, kw_only=True, eq=False)
class PointReader(ABC):
    """One source and what it claims, in its own units. It holds no open file, so it pickles."""

    path: Path
    format_name: str
    point_count: int
    extent: Bounds | None = None
    crs: str | None = None
    metres_per_z_unit: float | None = None
    has_standard_time: bool = False  # as against seconds of the GPS week

    @abstractmethod
    def batches(self, extent: Bounds | None = None, threaded: bool = True) -> Iterator[PointBatch]:
        """Every point in order. A format with an index may leave out those beyond the extent."""

    def parts(self, max_points: int) -> list[Self]:
        """Readers of consecutive ranges, for a format that can seek."""
        return [self]

    def with_intensity(self) -> Self:
        """A reader whose batches have any intensities among their `others`."""
        return self


@dataclass(frozen=True, kw_only=True, eq=False)
class ArrayReader(PointReader):
    """Structured arrays with PDAL's field names."""

    arrays: tuple[np.ndarray, ...]

    def batches(self, extent: Bounds | None = None, threaded: bool = True) -> Iterator[PointBatch]:
        for array in self.arrays:
            for start in range(0, len(array), BATCH_POINTS):
                yield returns_of(array[start : start + BATCH_POINTS], self.path)


def open_arrays(
    arrays: Sequence[np.ndarray], path: Path, crs: str | None = None, name: str = "arrays"
) -> ArrayReader:
    arrays = tuple(array.ravel() if array.dtype.names else array for array in arrays)
    extent = None
    for array in arrays:
        fields = _fields(array, path)
        extent = joined(extent, extent_of(fields["x"], fields["y"]))
    count = sum(map(len, arrays))
    return ArrayReader(
        path=path, format_name=name, point_count=count, extent=extent, crs=crs, arrays=arrays
    )


def returns_of(array: np.ndarray, path: Path) -> PointBatch:
    """Any field but X, Y and Z may be missing, or of any numeric type."""
    fields = _fields(array, path)

    def codes(name: str) -> np.ndarray:
        values = fields.get(name, np.zeros(len(array), np.uint8))
        return np.where((values >= 0) & (values <= 255), values, 0).astype(np.uint8)

    return PointBatch(
        np.array(fields["x"], np.float64),
        np.array(fields["y"], np.float64),
        np.array(fields["z"], np.float64),
        codes("classification"),
        codes("returnnumber"),
        codes("numberofreturns"),
        codes("withheld") > 0,
        {
            name: array[name]
            for name in array.dtype.names or ()
            if plain_name(name) not in _USED and _is_numbers(array[name])
        },
    )


def intensity_of(returns: PointBatch) -> np.ndarray:
    """Zeros if the source has none, as in a LAS file."""
    named = {plain_name(name): values for name, values in returns.others.items()}
    return named.get("intensity", np.zeros(len(returns.x), np.uint16))


def extent_of(x: np.ndarray, y: np.ndarray) -> Bounds | None:
    """The extent of the finite positions, if there are any."""
    finite = np.isfinite(x) & np.isfinite(y)
    if not finite.all():
        x, y = x[finite], y[finite]
    return Bounds(*map(float, (x.min(), y.min(), x.max(), y.max()))) if len(x) else None


def joined(a: Bounds | None, b: Bounds | None) -> Bounds | None:
    return a.union(b) if a and b else a or b


def _is_numbers(values: np.ndarray) -> bool:
    return values.ndim == 1 and values.dtype.kind in "buif"


def _fields(array: np.ndarray, path: Path) -> dict[str, np.ndarray]:
    if array.dtype.names is None and array.ndim == 2 and array.shape[1] == 3:
        fields = dict(zip("xyz", array.T, strict=True))
    else:
        fields = {plain_name(name): array[name] for name in array.dtype.names or ()}
    fields = {name: values for name, values in fields.items() if _is_numbers(values)}
    if not {"x", "y", "z"} <= fields.keys():
        raise InputError(
            f"{path} has no numeric fields X, Y and Z. Give a structured array that has them, as "
            "pdal.Pipeline does, or an array of three columns."
        )
    return fields


@dataclass(frozen=True, eq=False)
class PointSource:
    """A reader, the frame that its points are stored in, and the frame to give them in."""

    reader: PointReader
    own_frame: CrsAndUnits
    frame: CrsAndUnits
    # Where most of the points are, in metres of `own_frame`. The header's extent may hold strays.
    home: Bounds | None = None

    @property
    def path(self) -> Path:
        return self.reader.path

    @property
    def point_count(self) -> int:
        return self.reader.point_count

    @property
    def claimed_bounds(self) -> Bounds | None:
        """The extent that the source states, in the survey's frame. The points may differ."""
        if self.reader.extent is None:
            return None
        own = self.reader.extent.scaled(self.own_frame.metres_per_unit)
        bounds = convert_bounds(own, self.own_frame, self.frame)
        return bounds if np.isfinite(bounds).all() else None

    def parts(self, max_points: int) -> list["PointSource"]:
        """Consecutive ranges of about `max_points` at most, or the whole if it cannot seek."""
        return [replace(self, reader=part) for part in self.reader.parts(max_points)]

    def chunks(
        self, bounds: Bounds | None = None, *, threaded: bool = True
    ) -> Iterator[PointCloud]:
        """The points in order. With bounds, an index is used to skip some of those outside.

        LAZ is decoded on every core, or on this thread alone if not `threaded`.
        """
        return map(self.cloud_of, self.batches(bounds, threaded=threaded))

    def batches(
        self, bounds: Bounds | None = None, *, threaded: bool = True
    ) -> Iterator[PointBatch]:
        """As `chunks`, but as the source stores them."""
        extent = None
        if bounds is not None:
            own = convert_bounds(bounds, self.frame, self.own_frame)
            if np.isfinite(own).all():
                extent = own.scaled(1 / self.own_frame.metres_per_unit)
        try:
            yield from self.reader.batches(extent, threaded)
        except OSError as error:
            raise unreadable(self.path, error) from error

    def cloud_of(self, returns: PointBatch) -> PointCloud:
        """A batch in metres of the survey's frame."""
        x, y, z = returns[:3]
        own = self.own_frame
        for values, unit_m in (x, own.metres_per_unit), (y, own.metres_per_unit):
            if unit_m != 1:
                values *= unit_m
        if own.metres_per_z_unit != 1:
            z *= own.metres_per_z_unit
        x, y = convert_xy(x, y, own, self.frame)
        withheld = self._withhold_impossible(x, y, z, returns.withheld)
        return PointCloud(x, y, z, returns.classification, _is_last(returns), withheld, self.frame)

    def _withhold_impossible(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray, withheld: np.ndarray
    ) -> np.ndarray:
        """Points off the earth keep their turn, at a harmless position, so that order holds."""
        axes = (
            (x, limits.MAX_COORDINATE_M),
            (y, limits.MAX_COORDINATE_M),
            (z, limits.MAX_ELEVATION_M),
        )
        if all(-limit <= values.min() and values.max() <= limit for values, limit in axes):
            return withheld
        possible = np.logical_and.reduce([np.abs(values) <= limit for values, limit in axes])
        if 2 * possible.sum() < len(x):
            first = np.argmin(possible)
            raise InputError(
                f"{self.path} has impossible coordinates, such as ({x[first]:g}, {y[first]:g}, "
                f"{z[first]:g}). Check its scales and its CRS, and --z-unit."
            )
        warn(
            f"{self.path} has points with missing or impossible coordinates, which are left out. "
            "Check its export."
        )
        for values, _ in axes:
            values[~possible] = values[np.argmax(possible)]
        return withheld | ~possible


def unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be read: {error.strerror or error}. Check its permissions.")


def _is_last(returns: PointBatch) -> np.ndarray:
    number, total = returns.return_number, returns.number_of_returns
    is_last = number >= total
    if number.min() == 0 or total.min() == 0:
        # No file is named, so that a survey of such files gives one warning.
        warn(
            "Some points have no return number, and are taken as single returns. If the cloud is "
            "photogrammetric, it shows no ground under closed canopy: give the terrain with --dem."
        )
        is_last |= number == 0
    return is_last
