"""Which cubes of 1 m hold a return, and the floating layers and straight runs among them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from canopy.kernels.gridding import BAND_LEVELS, EMPTY
from canopy.kernels.runtime import in_bands, kernel

# `row` and `col` are the window's corner. The layer spans the levels `bottom` to `top`, over `gap`
# nearly empty ones, of which `cut` is the highest of the emptiest. It fills `columns`, and
# `overlying` of those hold something under it too. Over those are summed the `lift` of the layer's
# top above the lowest voxel, and the `depth` of what lies under it. For pairs of columns, near and
# then far apart: how many have the first in the layer and any voxel in the second, how many have
# both in the layer, and the sum of the differences between the layer's tops in those.
# `between` counts the voxels in the middle third of the gap.
STRATUM = np.dtype(
    [(name, "i8") for name in ("row", "col", "top", "bottom", "gap", "cut")]
    + [(name, "i8") for name in ("columns", "overlying", "lift", "depth")]
    + [(name, "i8", 2) for name in ("chances", "pairs", "differences")]
    + [("between", "i8")]
)
# Each direction has its own far distance, since a plantation repeats itself at any one.
_FAR_LAGS = (3, 4, 6, 5)
_FIELDS = STRATUM.itemsize // 8
_MOST_A_WINDOW = 8
_LEAST_VOXELS = 12
_LEAST_GAP = 3
_EMPTY_SHARE = 0.05  # of the layer's fullest level
_MOST_LIFT, _MOST_DEPTH = 50, 15  # so that a few returns deep underground count for little
_NONE = -(2**20)

# Straight runs
_DIRECTIONS = 48
_SLOPES = np.arange(-6, 7) / 10
_LEVELS_OFF = 0.9


class Voxels(NamedTuple):
    """The levels of the column at flat index `i` are `levels[first[i] : stop[i]]`, rising.

    A level is an elevation in metres, rounded down. Moving `first` or `stop` takes voxels away.
    """

    first: np.ndarray
    stop: np.ndarray
    levels: np.ndarray
    rows: int
    cols: int

    @classmethod
    def of(cls, bands: Iterable[tuple[int, np.ndarray]], shape: tuple[int, int]) -> "Voxels":
        """From the number and the words of each band, as `BlockStore` keeps them, rising."""
        counts, filled = np.zeros(shape[0] * shape[1], np.int64), []
        for band, words in bands:
            cells = np.flatnonzero(words != EMPTY)
            filled.append((band * BAND_LEVELS, cells, words.ravel()[cells] & ~EMPTY))
            counts[cells] += np.bitwise_count(filled[-1][2])
        first, levels = np.cumsum(counts) - counts, np.empty(counts.sum(), np.int16)
        stop = first.copy()
        for base, cells, words in filled:
            _append_levels(base, cells, words, stop, levels)
        return cls(first, stop, levels, *shape)

    @property
    def occupied(self) -> np.ndarray:
        return self.stop > self.first

    def copy(self) -> "Voxels":
        return self._replace(first=self.first.copy(), stop=self.stop.copy())

    def only(self, kept: np.ndarray) -> "Voxels":
        """Those of `levels` that are kept."""
        before = np.append(0, np.cumsum(kept))
        return Voxels(before[self.first], before[self.stop], self.levels[kept], *self[3:])

    def count_near(
        self,
        cells: np.ndarray,
        levels: np.ndarray,
        span: tuple[int, int],
        radius: np.ndarray | int,
        enough: np.ndarray | int,
    ) -> np.ndarray:
        """The voxels in the square around each cell, in a span about its level, up to `enough`."""
        cells, counts = np.ascontiguousarray(cells, np.int64), np.empty(len(cells), np.int16)
        each = (
            np.array(np.broadcast_to(v, cells.shape), np.int16) for v in (levels, radius, enough)
        )
        in_bands(_count_near, len(cells), *self, cells, *each, *span, counts, least=10_000)
        return counts


@kernel
def _append_levels(
    base: int, cells: np.ndarray, words: np.ndarray, stop: np.ndarray, levels: np.ndarray
) -> None:
    for i in range(len(cells)):
        word, at = words[i], stop[cells[i]]
        while word:
            lowest = word & -word
            # The exponent of a power of two is the place of its bit.
            levels[at] = base + (np.float64(lowest).view(np.int64) >> 52) - 1023
            word, at = word ^ lowest, at + 1
        stop[cells[i]] = at


@kernel
def _count_near(
    start: int,
    end: int,
    first: np.ndarray,
    stop: np.ndarray,
    levels: np.ndarray,
    rows: int,
    cols: int,
    cells: np.ndarray,
    centres: np.ndarray,
    radii: np.ndarray,
    enough: np.ndarray,
    below: int,
    above: int,
    counts: np.ndarray,
) -> None:
    for i in range(start, end):
        centre, col = divmod(cells[i], cols)
        radius, low, high, count = radii[i], centres[i] + below, centres[i] + above, 0
        left, right = max(col - radius, 0), min(col + radius + 1, cols)
        # Rows are taken from the middle outwards, where enough is likely to be found soonest.
        for turn in range(2 * radius + 1):
            row = centre + (turn + 1) // 2 * (1 if turn % 2 else -1)
            if 0 <= row < rows:
                for cell in range(np.uint64(row * cols + left), np.uint64(row * cols + right)):
                    for at in range(np.uint64(first[cell]), np.uint64(stop[cell])):
                        count += (levels[at] >= low) & (levels[at] <= high)
                if count >= enough[i]:
                    break
        counts[i] = min(count, enough[i])


def floating_strata(voxels: Voxels, side: int, lags: np.ndarray) -> np.ndarray:
    """The layers of each window of 2 by 2 squares of `side` cells. `lags` has one a window."""
    out = np.zeros((lags.size * _MOST_A_WINDOW, _FIELDS), np.int64)
    profile, tops = np.zeros(2**16, np.int32), np.empty((2 * side, 2 * side), np.int64)
    count = _find(*voxels, side, np.ascontiguousarray(lags, np.int64), profile, tops, out)
    return out[:count].view(STRATUM)[:, 0]


@kernel
def _find(
    first: np.ndarray,
    stop: np.ndarray,
    levels: np.ndarray,
    rows: int,
    cols: int,
    side: int,
    lags: np.ndarray,
    profile: np.ndarray,
    tops: np.ndarray,
    out: np.ndarray,
) -> int:
    count, zero = 0, len(profile) // 2
    for i in range(lags.shape[0]):
        for j in range(lags.shape[1]):
            corner, low, high = i * side * cols + j * side, len(profile), 0
            for row in range(2 * side):
                for cell in range(corner + row * cols, corner + row * cols + 2 * side):
                    if stop[cell] > first[cell]:
                        low = min(low, levels[first[cell]] + zero)
                        high = max(high, levels[stop[cell] - 1] + zero)
                        for at in range(np.uint64(first[cell]), np.uint64(stop[cell])):
                            profile[np.uint64(levels[at] + zero)] += 1
            level, top, peak, mass, most = high, high, 0, 0, count + _MOST_A_WINDOW
            while level > low and count < most:
                peak, mass = max(peak, profile[level]), mass + profile[level]
                under = level - 1
                while mass >= _LEAST_VOXELS and under >= low:
                    if profile[under] > _EMPTY_SHARE * peak:
                        break
                    under -= 1
                if under >= low and level - under > _LEAST_GAP:
                    cut, least = level, 2**30
                    for at in range(under + 2, level - 1):
                        held = profile[at - 1] + profile[at] + profile[at + 1]
                        if held <= least:
                            cut, least = at, held
                    found = out[count]
                    # Stray returns far over a canopy must not make its top rough and high.
                    while profile[top] <= _EMPTY_SHARE * peak:
                        top -= 1
                    found[0], found[1], found[2] = i * side, j * side, top - zero
                    found[3], found[4], found[5] = level - zero, level - under - 1, cut - zero
                    third = (level - under) // 3
                    for at in range(under + 1 + third, level - third):
                        found[16] += profile[at]
                    _measure(first, stop, levels, cols, corner, lags[i, j], tops, found)
                    count, top, peak, mass = count + 1, under, 0, 0
                level = under
            for at in range(low, high + 1):
                profile[at] = 0
    return count


@kernel
def _measure(
    first: np.ndarray,
    stop: np.ndarray,
    levels: np.ndarray,
    cols: int,
    corner: int,
    lag: int,
    tops: np.ndarray,
    found: np.ndarray,
) -> None:
    side, top, cut = len(tops), found[2], found[5]
    for row in range(side):
        for col in range(side):
            cell = corner + row * cols + col
            at = np.int64(stop[cell] - 1)
            tops[row, col] = _NONE - (at < first[cell])
            while at >= first[cell] and levels[at] > top:
                at -= 1
            if at >= first[cell] and levels[at] > cut:
                tops[row, col] = levels[at]
                found[6] += 1
                lowest = levels[first[cell]]
                if lowest <= cut:
                    found[7], found[8] = (
                        found[7] + 1,
                        found[8] + min(levels[at] - lowest, _MOST_LIFT),
                    )
                    while levels[at] > cut:
                        at -= 1
                    found[9] += min(levels[at] - lowest, _MOST_DEPTH)
    for far in range(2):
        for way, (south, east) in enumerate(((0, 1), (1, 0), (0, -1), (-1, 0))):
            step = lag * (_FAR_LAGS[way] if far else 1)
            down, across = south * step, east * step
            for row in range(max(-down, 0), min(side - down, side)):
                for col in range(max(-across, 0), min(side - across, side)):
                    own, other = tops[row, col], tops[row + down, col + across]
                    if own > _NONE and other >= _NONE:
                        found[10 + far] += 1
                        if other > _NONE:
                            found[12 + far] += 1
                            found[14 + far] += abs(own - other)


def on_straight_runs(
    levels: np.ndarray, weights: np.ndarray, reach: int, least_weight: float
) -> np.ndarray:
    """The cells of each line that gathers enough weight within `reach` steps of a weighted cell.

    A step is one row or one column. It counts if its cell's level is within 0.9 of the line's.
    """
    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    ways = np.column_stack([np.sin(angles), np.cos(angles)])
    ways /= np.abs(ways).max(axis=1, keepdims=True)
    steps = np.rint(ways[:, None] * np.arange(-reach, reach + 1)[:, None]).astype(np.int64)
    levels, weights = (np.pad(np.float32(each), reach) for each in (levels, weights))
    offsets, on_run = steps @ (levels.shape[1], 1), np.zeros(levels.shape, bool)
    flat = levels.ravel(), weights.ravel(), on_run.ravel()
    _mark_runs(np.flatnonzero(weights), offsets, _SLOPES, float(least_weight), *flat)
    return on_run[reach:-reach, reach:-reach]


@kernel
def _mark_runs(
    cells: np.ndarray,
    offsets: np.ndarray,
    slopes: np.ndarray,
    least_weight: float,
    levels: np.ndarray,
    weights: np.ndarray,
    on_run: np.ndarray,
) -> None:
    length = offsets.shape[1]
    for cell in cells:
        for way in range(len(offsets)):
            total = 0.0
            for step in range(length):
                total += weights[np.uint64(cell + offsets[way, step])]
            for slope in slopes[: len(slopes) * (total >= least_weight)]:
                total = 0.0
                for step in range(length):
                    other = cell + offsets[way, step]
                    off = levels[other] - levels[cell] - slope * (step - length // 2)
                    total += weights[other] * (abs(off) <= _LEVELS_OFF)
                if total >= least_weight:
                    for step in range(length):
                        on_run[cell + offsets[way, step]] = True
                    break
