"""Filters that find scattered noise, wires and fog among the voxels of the air over a survey."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from canopy.kernels.morphology import dilate_octagon
from canopy.kernels.voxels import Voxels, floating_strata, on_straight_runs

SQUARE_M = 12
LARGEST_RADIUS_M = 6
# A voxel is judged among about this many surveyed columns, whatever the density of pulses.
_COLUMNS_AROUND = 18
_LEAST_RADIUS_M = 2

VoxelTest = Callable[[np.ndarray, np.ndarray], np.ndarray]

# Scattered noise
_SQUARES_AROUND = 2
_ALONE_SPAN_M = (-8, 4)  # A conifer's tip may stand far over its next return.
_ALOFT_SPAN_M = (-20, 4)
_CROWD_SPAN_M = (-2, 8)  # Noise over a canopy has little above it, and a steep crown has much.
_NEAR_CROWD_SPAN_M = (-3, 4)
_SHEET_SPAN_M, _LEAST_SHEET_M = (-1, 1), 5
# Of lone returns in 60 by 60 m, and for each surveyed column there.
_LEAST_ISOLATED, _LEAST_ISOLATED_SHARE = 6, 0.002
_LEAST_DEPTH_M = 60  # through which the noise is taken to be spread

# Wires
_WIRE_REACH_M = 12
_LEAST_HITS = 8  # of the 25 steps
# Of the columns around, the share that is filled at the same level by one wire, and by several.
_SINGLE_SHARE, _BUNDLE_SHARE = 0.2, 0.62
_BUNDLE_WEIGHT = 0.55
_CLEARANCE_M = 4

# Fog
_LEAST_OVERLYING_SHARE, _CLEAR_SHARE = 0.3, 0.9
_LEAST_CHANCES, _LEAST_PAIRS = 40, 200
# Of the neighbours of a column in the layer, the share that is in it too.
_TRACE_SHARE, _HAZE_SHARE, _THIN_SHARE = 0.13, 0.33, 0.4
_EVEN_SHARE = 0.75  # of that share, which is left at several times the distance
# Of the difference between distant tops, what neighbouring ones reach. Forests have 0.4 to 0.8.
_LIKELY_ROUGH, _ROUGH, _SURELY_ROUGH = 0.65, 0.85, 0.96
# The small crowns of a plantation are rough too, but not over other trees, nor high and ragged.
_HIGH_M, _RAGGED_M, _TREES_M, _WIDE_GAP_M = 35, 2, 4, 8
# No crown stands over so much empty air, or fills a window over half as much.
_LONGEST_STEM_M = 100
_FULL_COLUMNS = 0.8 * (2 * SQUARE_M) ** 2
# Stems and dead branches fill this share of the air under crowns, even halfway down.
_STEM_SHARE, _UNDERSTOREY_M = 0.0015, 7
_FRINGE_M = 8
_SOLID_SHARE, _CROWN_SPAN_M = 0.6, (-3, 1)  # A crown that stands in haze is denser than that.
_SQUARES_ON = 2


@dataclass(frozen=True, eq=False)
class Air:
    """`radii` holds each column's neighbourhood in cells, and `around` the surveyed columns in it.

    The grid is made of whole squares.
    """

    voxels: Voxels
    radii: np.ndarray
    around: np.ndarray

    @classmethod
    def of(cls, voxels: Voxels) -> "Air":
        occupied = voxels.occupied.reshape(voxels.rows, voxels.cols)
        # The fullest square nearby, so that a shore or the survey's edge does not count as sparse.
        shares = np.max(shifted(square_sums(occupied), 1), axis=0) / SQUARE_M**2
        sides = np.sqrt(_COLUMNS_AROUND / np.maximum(shares, 0.01))
        radii = np.clip(np.ceil((sides - 1) / 2), _LEAST_RADIUS_M, LARGEST_RADIUS_M)
        around = shares * (2 * radii + 1) ** 2
        return cls(voxels, *(by_column(each.astype(np.int16)) for each in (radii, around)))

    def count(
        self, cells: np.ndarray, levels: np.ndarray, span: tuple[int, int], enough: np.ndarray | int
    ) -> np.ndarray:
        return self.voxels.count_near(cells, levels, span, self.radii[cells], enough)

    def of_squares(self, values: np.ndarray) -> np.ndarray:
        """The reverse of `by_column`."""
        return values.reshape(self.voxels.rows, -1)[::SQUARE_M, ::SQUARE_M]

    def sums(self, cells: np.ndarray) -> np.ndarray:
        """How many of the flat indices fall in each square."""
        rows, cols = np.divmod(cells, self.voxels.cols)
        sums = np.zeros((self.voxels.rows // SQUARE_M, self.voxels.cols // SQUARE_M), np.int64)
        np.add.at(sums, (rows // SQUARE_M, cols // SQUARE_M), 1)
        return sums


def trim_columns(
    voxels: Voxels, cells: np.ndarray, goes: VoxelTest, from_top: bool = True
) -> np.ndarray:
    """Take the end voxel off each column for as long as it `goes`. Returns the cell of each."""
    taken = [cells[:0]]
    while len(cells := cells[voxels.stop[cells] > voxels.first[cells]]):
        ends = voxels.stop[cells] - 1 if from_top else voxels.first[cells]
        cells = cells[goes(cells, voxels.levels[ends])]
        taken.append(cells)
        if from_top:
            voxels.stop[cells] -= 1
        else:
            voxels.first[cells] += 1
    return np.concatenate(taken)


def square_sums(columns: np.ndarray) -> np.ndarray:
    rows, cols = (length // SQUARE_M for length in columns.shape)
    return columns.reshape(rows, SQUARE_M, -1).sum(axis=1).reshape(rows, cols, -1).sum(axis=2)


def by_column(squares: np.ndarray) -> np.ndarray:
    """Each square's value for each of its columns, flat."""
    return squares.repeat(SQUARE_M, axis=1).repeat(SQUARE_M, axis=0).ravel()


def shifted(squares: np.ndarray, radius: int) -> list[np.ndarray]:
    """The squares as seen from each of their neighbours, with zeros beyond the edge."""
    padded, (rows, cols) = np.pad(squares, radius), squares.shape
    return [
        padded[i : i + rows, j : j + cols] for i, j in np.ndindex(2 * radius + 1, 2 * radius + 1)
    ]


class Scatter:
    """Returns scattered through the air and the earth, as from sunlight, rain or dust.

    A return quite alone is left out anywhere. Many such returns show that a square is noisy, and
    only there must every return be part of a crowd. So a clean survey keeps its tops and snags.
    """

    def __init__(self, air: Air) -> None:
        voxels, cells = air.voxels, np.flatnonzero(air.voxels.occupied)
        self._air = air
        self._surveyed = _nearby(square_sums(voxels.occupied.reshape(voxels.rows, -1)))
        self._thin = trim_columns(
            voxels.copy(), cells, lambda at, z: air.count(at, z, _ALONE_SPAN_M, 5) < 5
        )
        aloft = trim_columns(
            voxels.copy(), np.unique(self._thin), partial(self._lone, span=_ALOFT_SPAN_M)
        )
        self.is_noisy = self._are_many(aloft)

    def clear(self, voxels: Voxels, is_foggy: np.ndarray) -> None:
        """Take the noise off the tops of the columns."""
        trim_columns(voxels, np.unique(self._thin), partial(self._lone, span=_ALONE_SPAN_M))
        cells = np.flatnonzero(by_column(self.is_noisy | is_foggy))
        if not len(cells):
            return
        radii, depth_m = self._air.radii, _CROWD_SPAN_M[1] - _CROWD_SPAN_M[0] + 1
        cores = self._cores(voxels, cells, by_column(self._least_crowd(depth_m)))

        def is_far_from_crowd(cells: np.ndarray, levels: np.ndarray) -> np.ndarray:
            return cores.count_near(cells, levels, _NEAR_CROWD_SPAN_M, radii[cells] - 1, 1) == 0

        trim_columns(voxels, cells, is_far_from_crowd)

    def clear_underground(self, voxels: Voxels) -> None:
        if not self.is_noisy.any():
            return
        air, crowd = self._air, by_column(self._least_crowd(_LEAST_SHEET_M))

        def is_buried(cells: np.ndarray, levels: np.ndarray) -> np.ndarray:
            """Ground under a canopy is sparse too, but it lies in a sheet."""
            radii, least = 2 * air.radii[cells], crowd[cells]
            return air.voxels.count_near(cells, levels, _SHEET_SPAN_M, radii, least) < least

        cells = np.flatnonzero(by_column(self.is_noisy & self._goes_underground()))
        trim_columns(voxels, cells, is_buried, from_top=False)

    def _lone(self, cells: np.ndarray, levels: np.ndarray, span: tuple[int, int]) -> np.ndarray:
        """With nothing near it, but something under it: bare ground in a void is no noise."""
        is_lone = self._air.count(cells, levels, span, 2) < 2
        is_lone[is_lone] = self._air.count(cells[is_lone], levels[is_lone], (-30_000, -1), 1) > 0
        return is_lone

    def _goes_underground(self) -> np.ndarray:
        air = self._air
        cells = np.flatnonzero(air.voxels.occupied)
        bottoms = air.voxels.levels[air.voxels.first[cells]]
        return self._are_many(cells[air.count(cells, bottoms, (-30_000, 15), 2) < 2])

    def _are_many(self, cells: np.ndarray) -> np.ndarray:
        least = np.maximum(_LEAST_ISOLATED, _LEAST_ISOLATED_SHARE * self._surveyed)
        return _nearby(self._air.sums(cells)) >= least

    def _least_crowd(self, depth_m: int) -> np.ndarray:
        """More voxels than chance would gather around one, itself included."""
        a_column = _nearby(self._air.sums(self._thin)) / np.maximum(self._surveyed, 1)
        around = self._air.of_squares(self._air.around)
        expected = a_column * around * depth_m / _LEAST_DEPTH_M
        return np.ceil(3 + expected + 4 * np.sqrt(expected)).astype(np.int16)

    def _cores(self, voxels: Voxels, cells: np.ndarray, crowd: np.ndarray) -> Voxels:
        """The voxels that stand in a crowd, in and beside these columns."""
        near = by_column(np.any(shifted(self._air.sums(cells), 1), axis=0))
        whole = self._air.voxels
        owners = np.repeat(np.arange(len(near)), np.diff(whole.first, append=len(whole.levels)))
        is_core = near[owners]
        owners, levels = owners[is_core], whole.levels[is_core]
        least, radii = crowd[owners], self._air.radii[owners]
        is_core[is_core] = voxels.count_near(owners, levels, _CROWD_SPAN_M, radii, least) >= least
        return voxels.only(is_core)


def _nearby(squares: np.ndarray) -> np.ndarray:
    return np.sum(shifted(squares, _SQUARES_AROUND), axis=0)


def clear_wires(air: Air, voxels: Voxels) -> np.ndarray:
    """Take wires off the columns. Returns the cell of each of their voxels."""
    cells, shape = np.flatnonzero(voxels.occupied), (voxels.rows, voxels.cols)
    levels, weights = np.zeros(shape, np.int16), np.zeros(shape, np.float32)
    levels.flat[cells] = tops = voxels.levels[voxels.stop[cells] - 1]
    weights.flat[cells] = _thinness(air, cells, tops)
    on_run = on_straight_runs(levels, weights, _WIRE_REACH_M, _LEAST_HITS)
    if not on_run.any():
        return cells[:0]
    # Conductors hang side by side, and one over another.
    cells = np.flatnonzero(dilate_octagon(on_run, 1) > 0)
    return trim_columns(voxels, cells, lambda at, levels: _thinness(air, at, levels, air_m=2) > 0)


def _thinness(air: Air, cells: np.ndarray, levels: np.ndarray, air_m: int = 3) -> np.ndarray:
    """1 for a voxel that could be of a lone wire, less for one of a bundle, or else 0."""
    voxels, weights = air.voxels, np.zeros(len(cells), np.float32)
    chosen = np.flatnonzero(voxels.levels[voxels.first[cells]] <= levels - _CLEARANCE_M)
    bare = np.flatnonzero(voxels.stop[cells] - voxels.first[cells] == 1)
    bare = bare[air.radii[cells[bare]] > 2]  # In a sparse survey, few pulses pass a wire.
    chosen = np.append(chosen, bare)
    chosen = chosen[voxels.count_near(cells[chosen], levels[chosen], (-air_m, -2), 1, 1) == 0]
    cells, levels = cells[chosen], levels[chosen]
    radii, around = air.radii[cells], air.around[cells]
    wider = around * ((2 * radii + 3) / (2 * radii + 1)) ** 2
    shares = voxels.count_near(cells, levels, (-1, 1), radii + 1, wider) / wider
    hangs = air.count(cells, levels, (-200, -_CLEARANCE_M), around) >= 0.4 * around
    weights[chosen] = hangs * np.select(
        [shares <= _SINGLE_SHARE, shares <= _BUNDLE_SHARE], [1, _BUNDLE_WEIGHT]
    )
    return weights


class Fog:
    """The layers of fog over each square. `is_dense` marks those too thick to pass for noise.

    Fog floats over empty air. So does many a real canopy, where no pulse hits a stem. But its top
    is nearly level between neighbouring columns and differs between distant ones, while fog is
    alike at every distance.
    """

    def __init__(self, air: Air) -> None:
        self._air, radii = air, air.of_squares(air.radii)
        strata = floating_strata(air.voxels, SQUARE_M, radii[:-1, :-1] // 2)
        is_haze, is_sure, is_likely = _verdicts(strata)
        dense = _spread(strata, is_sure, is_likely, radii.shape)
        is_thin = strata["pairs"][:, 0] < _THIN_SHARE * strata["chances"][:, 0]
        haze = _spread(strata, is_haze, is_likely & is_thin, radii.shape)
        self.is_dense = np.less(*dense)
        self._cuts, self._tops = np.minimum(dense[0], haze[0]), np.maximum(dense[1], haze[1])
        self.is_present = self._cuts < self._tops

    def clear(self, voxels: Voxels, squares: np.ndarray) -> None:
        """Take the fog off the columns of these squares."""
        if not squares.any():
            return
        cells, cuts, tops = (
            np.flatnonzero(by_column(squares)),
            *map(by_column, (self._cuts, self._tops)),
        )
        # A tree that reaches up through the empty air stays, with the fog in its crown.
        crowd = self._air.around[cells] // 3
        cells = cells[self._air.count(cells, cuts[cells], (0, 1), crowd) < crowd]
        is_dense, solid = by_column(self.is_dense), _SOLID_SHARE * self._air.around

        def is_fog(cells: np.ndarray, levels: np.ndarray) -> np.ndarray:
            is_crown = (
                self._air.count(cells, levels, _CROWN_SPAN_M, solid[cells] + 1) > solid[cells]
            )
            return (levels > cuts[cells]) & (levels <= tops[cells]) & (is_dense[cells] | ~is_crown)

        trim_columns(voxels, cells, is_fog)


def _verdicts(strata: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Which layers are thin haze, which are surely fog, and which may be."""
    near_share, far_share = (strata["pairs"] / np.maximum(strata["chances"], 1)).T
    near_m, far_m = (strata["differences"] / np.maximum(strata["pairs"], 1)).T
    gap_m, columns, overlying = strata["gap"], strata["columns"], strata["overlying"]
    overlies = overlying >= np.maximum(_LEAST_OVERLYING_SHARE * columns, 1)
    is_even = far_share >= _EVEN_SHARE * near_share
    is_over_trees = strata["depth"] >= _TREES_M * overlying
    is_high = strata["lift"] >= _HIGH_M * overlying

    is_thin = (near_share < _TRACE_SHARE) | (is_even & (near_share < _HAZE_SHARE))
    is_haze = is_thin & (strata["chances"][:, 0] >= _LEAST_CHANCES)
    is_haze &= is_high | (gap_m >= _WIDE_GAP_M)
    is_aloft = is_over_trees | (is_high & (near_m >= _RAGGED_M))
    is_rough = is_aloft & (gap_m >= _WIDE_GAP_M) & (near_m >= _ROUGH * far_m)
    is_rough |= (overlying >= _CLEAR_SHARE * columns) & (near_m >= _SURELY_ROUGH * far_m)
    # Close crowns are as rough as fog, but stand on stems. Tall trees may reach up under fog too.
    stem_voxels = np.floor(_STEM_SHARE * columns * gap_m / 3)  # 0 if too few would show
    is_rough &= (strata["between"] < stem_voxels) | (strata["depth"] >= _UNDERSTOREY_M * overlying)
    is_sure = is_rough & is_even & (strata["pairs"].min(axis=1) >= _LEAST_PAIRS)
    is_sure |= gap_m >= np.where(columns >= _FULL_COLUMNS, _LONGEST_STEM_M / 2, _LONGEST_STEM_M)
    return overlies & is_haze, overlies & is_sure, overlies & (near_m >= _LIKELY_ROUGH * far_m)


def _spread(
    strata: np.ndarray, is_fog: np.ndarray, is_likely: np.ndarray, shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The spans of the fog, and of what floats beside it at its height and needs less proof."""
    for _ in range(_SQUARES_ON):
        cuts, tops = _spans(strata[is_fog], shape)
        for squares in _squares_of(strata):
            is_beside = (strata["bottom"] > cuts[squares]) & (strata["bottom"] < tops[squares])
            is_fog = is_fog | (is_likely & is_beside)
    return _spans(strata[is_fog], shape)


def _spans(strata: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """For each square, the lowest cut and the highest top of the layers over it."""
    cuts, tops = (np.full(shape, sign * 30_000, np.int16) for sign in (1, -1))
    for squares in _squares_of(strata):
        np.minimum.at(cuts, squares, strata["cut"])
        np.maximum.at(tops, squares, strata["top"] + _FRINGE_M)
    return cuts, tops


def _squares_of(strata: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    rows, cols = strata["row"] // SQUARE_M, strata["col"] // SQUARE_M
    return [(rows + down, cols + across) for down, across in np.ndindex(2, 2)]
