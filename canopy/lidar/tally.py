"""What point files hold, counted as they are read, and the classes and densities that mislead."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Self

import numpy as np
import shapely

from canopy.core.errors import FaultyInput, warn
from canopy.core.grid import Bounds
from canopy.core.points import PointCloud
from canopy.core.raster import Raster
from canopy.kernels.gridding import BLOCK_CELLS, EMPTY
from canopy.lidar.lidar_options import LidarOptions

# With this many returns a square, an empty square is a gap in the survey and not chance.
_RETURNS_A_SQUARE = 10
_LEAST_PULSES_PER_M2 = 1.0

_FIRST_OWN_CLASS = 64  # LAS 1.4 leaves the codes from here to the vendor.
_TALL_M, _SQUARE_M, _SQUARES_A_SIDE = 5.0, 4.0, 512
_LEAST_POINTS = 1_000
_MOST_NOISE_SHARE, _MOST_STRUCTURE_SHARE, _MOST_WITHHELD_SHARE = 0.03, 0.05, 0.5
# Pulses pass on through foliage, and end on a roof. Where few pass anywhere, only the share tells.
_MOST_PASSING_SHARE, _MOST_SOLID_SHARE = 0.2, 0.3


@dataclass
class PointTally:
    """Counts by name, such as `pulses`, `class 2` or `return 1`, and the ends of x, y and z.

    A class's `passing` points are not their pulse's last, and `tall` ones are counted only in a
    vendor's own classes. `covered_m2` counts land again for each file that covers it. `patches`
    are rectangles around that land, without stray points.
    """

    counts: dict[str, int] = field(default_factory=dict)
    least: list[float] = field(default_factory=lambda: [math.inf] * 3)
    greatest: list[float] = field(default_factory=lambda: [-math.inf] * 3)
    covered_m2: float = 0.0
    patches: list[Bounds] = field(default_factory=list)

    @classmethod
    def total(cls, tallies: Iterable[Self]) -> Self:
        return reduce(cls.__iadd__, tallies, cls())

    def __iadd__(self, other: Self) -> Self:
        self._add(other.counts, other.least, other.greatest)
        self.covered_m2 += other.covered_m2
        self.patches += other.patches
        return self

    def add_points(self, cloud: PointCloud) -> None:
        if not len(cloud):
            return
        codes = cloud.classification.astype(np.uint16)
        passing, last = np.bincount(2 * codes + cloud.is_last, minlength=512).reshape(-1, 2).T
        by_code = {"class": passing + last, "passing": passing}
        if cloud.return_number is not None:
            by_code["return"] = np.bincount(cloud.return_number)
        if by_code["class"][_FIRST_OWN_CLASS:].any():
            by_code["tall"] = np.bincount(_tall_own_classes(cloud))
        counts = {"points": len(cloud), "pulses": int(last.sum())}
        counts["withheld"] = int(np.count_nonzero(cloud.withheld))
        for kind, totals in by_code.items():
            counts |= {f"{kind} {code}": int(totals[code]) for code in np.flatnonzero(totals)}
        axes = cloud.x, cloud.y, cloud.z
        self._add(counts, [axis.min() for axis in axes], [axis.max() for axis in axes])

    def _add(self, counts: dict[str, int], least: list[float], greatest: list[float]) -> None:
        self.counts = dict(Counter(self.counts) + Counter(counts))
        self.least = np.minimum(self.least, least).tolist()
        self.greatest = np.maximum(self.greatest, greatest).tolist()

    def add_land(self, block: Raster) -> None:
        """From a block of gridded returns, in squares of a size that suits their density."""
        filled = block.values != EMPTY
        side = math.ceil(math.sqrt(_RETURNS_A_SQUARE / filled.mean()))
        starts = [np.arange(0, max(length - side, 0) + 1, side) for length in filled.shape]
        squares = np.logical_or.reduceat(np.logical_or.reduceat(filled, starts[0]), starts[1], 1)
        # The block is cropped to its returns, so narrow margins belong to the land too.
        first, shape = np.array([block.grid.first_row, block.grid.first_col]), filled.shape
        margins = np.array([first, -first - shape]) % BLOCK_CELLS
        cells = np.prod(shape + margins.sum(axis=0, where=margins < side))
        self.covered_m2 += float(squares.mean() * cells) * block.grid.cell_m**2

    def by_code(self, kind: str) -> dict[int, int]:
        """The points of each code of a kind, such as `class` or `return`, in order."""
        named = ((name.partition(" "), count) for name, count in self.counts.items())
        return dict(sorted((int(code), count) for (word, _, code), count in named if word == kind))

    @property
    def extent(self) -> Bounds | None:
        if not self.patches:
            return None
        corners = np.reshape(reduce(Bounds.union, self.patches), (2, 2))
        return Bounds(*np.clip(corners, self.least[:2], self.greatest[:2]).ravel().tolist())

    @property
    def area_m2(self) -> float:
        """The land that is covered, counted once."""
        boxes = shapely.box(*np.reshape(self.patches, (-1, 4)).T)
        apart_m2 = shapely.area(boxes).sum()
        return float(
            self.covered_m2 * (shapely.union_all(boxes).area / apart_m2 if apart_m2 else 1)
        )

    @property
    def pulses_per_m2(self) -> float:
        """By last returns, or by first ones in a cloud that has more of those."""
        pulses = max(self.counts.get(name, 0) for name in ("pulses", "return 1"))
        return float(f"{pulses / area_m2:.4g}") if (area_m2 := self.area_m2) else 0.0


def _tall_own_classes(cloud: PointCloud) -> np.ndarray:
    """The class of each point in a vendor's own that stands well over the others in its square."""
    is_own = (cloud.classification >= _FIRST_OWN_CLASS) & ~cloud.withheld
    # Squares 2 km apart share a place, which one chunk of a file seldom spans.
    cols, rows = ((v // _SQUARE_M).astype(np.int64) % _SQUARES_A_SIDE for v in (cloud.x, cloud.y))
    squares, floors = rows * _SQUARES_A_SIDE + cols, np.full(_SQUARES_A_SIDE**2, np.inf)
    np.minimum.at(floors, squares, cloud.z)
    return cloud.classification[is_own][cloud.z[is_own] > floors[squares[is_own]] + _TALL_M]


def warn_if_sparse(tally: PointTally) -> None:
    if 0 < (density := tally.pulses_per_m2) < _LEAST_PULSES_PER_M2:
        warn(
            f"The survey is sparse, with {density:.2g} pulses a square metre, so small crowns will "
            "be merged or missed. Use a denser survey, or add --image."
        )


def warn_of_classes(tallies: Mapping[str, PointTally], options: LidarOptions) -> None:
    """Each class is told of once, for the first file that shows its fault."""
    doubts: dict[int | None, str] = {}
    for name, tally in tallies.items():
        for code, doubt in _class_doubts(tally, options):
            doubts.setdefault(code, f"{name} {doubt}")
    left_out = None, *options.noise_classes, *options.structure_classes
    for code, message in doubts.items():
        warn(FaultyInput(message) if code in left_out else message)


def _class_doubts(tally: PointTally, options: LidarOptions) -> Iterator[tuple[int | None, str]]:
    counts = Counter(tally.counts)
    noise, structures = options.noise_classes, options.structure_classes
    for code in tally.by_code("tall").keys() - {*noise, *structures, *options.ground_classes}:
        yield (
            code,
            (
                f"has tall returns in class {code}, which is its vendor's own, and they are "
                "mapped as trees. If they are not trees, leave them out with "
                f"--set 'lidar.noise_classes={[*noise, code]}'."
            ),
        )
    if (points := counts["points"]) < _LEAST_POINTS:
        return
    if (share := counts["withheld"] / points) > _MOST_WITHHELD_SHARE:
        yield (
            None,
            (
                f"has {share:.0%} of its points marked as withheld, and they are left out. "
                "If they hold trees, clear the marks."
            ),
        )
    for code, count in tally.by_code("class").items():
        share, passing = count / points, counts[f"passing {code}"] / count
        has_all_passing = counts[f"passing {code}"] >= 0.8 * (points - counts["pulses"])
        is_no_roof = passing > _MOST_PASSING_SHARE or (
            has_all_passing and share > _MOST_SOLID_SHARE
        )
        if code in noise and share > _MOST_NOISE_SHARE:
            kind, others = "noise", [each for each in noise if each != code]
        elif code in structures and share > _MOST_STRUCTURE_SHARE and is_no_roof:
            kind, others = "structure", [each for each in structures if each != code]
        else:
            continue
        yield (
            code,
            (
                f"has {share:.0%} of its points in class {code}, which is left out as a {kind} "
                f"class. If they are trees, use --set 'lidar.{kind}_classes={others}'."
            ),
        )
