"""Returns that may be the top of a hidden tree, and what lies around each."""

import numpy as np

from canopy.inventory.known_trees import REACH_M, KnownTrees
from canopy.inventory.packed_returns import Columns
from canopy.kernels.runtime import in_bands, kernel

# A top has no return in a cylinder of this radius and height over it.
_CLEAR_RADIUS_M, _CLEAR_HEIGHT_M = 1.25, 1.5
# Returns are counted in rings around a top, cut into slices at these heights over it.
_RINGS, _RING_M = 4, 1.0
_SLICE_FLOORS_M = (5.0, 2.0, 0.0, -1.0, -2.5, -5.0, -8.0)
TRAIT_REACH_M = _RINGS * _RING_M + 1
_SLICES = len(_SLICE_FLOORS_M)
_OWN_TRAITS, _NEIGHBOUR_TRAITS = _RINGS * _SLICES + 8, 10
TRAIT_COUNT = _OWN_TRAITS + _NEIGHBOUR_TRAITS
# Two traits by name: a top's height over that of the highest return in its rings, and its least
# distance from a known tree, in radii of that tree's crown.
SHARE_OF_HIGHEST, RADII_AWAY = _RINGS * _SLICES + 1, _OWN_TRAITS + 2


def candidate_tops(returns: Columns, low_m: float) -> np.ndarray:
    """Their places among the returns."""
    is_top = np.zeros(len(returns.height_m), np.bool_)
    in_bands(_mark_tops, returns.grid.rows, *_places(returns), float(low_m), is_top, least=16)
    return np.flatnonzero(is_top)


def traits_of(tops: np.ndarray, returns: Columns, known: KnownTrees) -> np.ndarray:
    """A row for each top, of numbers near 1 that change little with the density of pulses."""
    traits = np.zeros((len(tops), TRAIT_COUNT), np.float32)
    in_bands(_own_traits, len(tops), tops, *_places(returns), traits)
    places = (values[tops] for values in _places(returns)[2:])
    in_bands(_neighbour_traits, len(tops), *places, known, traits[:, _OWN_TRAITS:])
    return traits


def _places(returns: Columns) -> tuple[np.ndarray, ...]:
    return returns.first, returns.stop, returns.east_m, returns.south_m, returns.height_m


@kernel
def _mark_tops(
    start: int,
    end: int,
    first: np.ndarray,
    stop: np.ndarray,
    east: np.ndarray,
    south: np.ndarray,
    height: np.ndarray,
    low_m: float,
    is_top: np.ndarray,
) -> None:
    """Of two equally high, the northern and then the western one wins."""

    def is_covered(i: int, row: int, col: int) -> bool:
        for j in range(first[row, col], stop[row, col]):
            if height[j] < height[i]:
                break
            if (
                height[j] <= height[i] + _CLEAR_HEIGHT_M
                and (east[j] - east[i]) ** 2 + (south[j] - south[i]) ** 2 <= _CLEAR_RADIUS_M**2
                and (height[j] > height[i] or (south[j], east[j]) < (south[i], east[i]))
            ):
                return True
        return False

    def is_clear(i: int) -> bool:
        top, bottom = int(south[i] - _CLEAR_RADIUS_M), int(south[i] + _CLEAR_RADIUS_M)
        left, right = int(east[i] - _CLEAR_RADIUS_M), int(east[i] + _CLEAR_RADIUS_M)
        for row in range(max(top, 0), min(bottom + 1, len(first))):
            for col in range(max(left, 0), min(right + 1, first.shape[1])):
                if is_covered(i, row, col):
                    return False
        return True

    for row in range(start, end):
        for col in range(first.shape[1]):
            for i in range(first[row, col], stop[row, col]):
                if height[i] < low_m or height[i] == 0:
                    break
                is_top[i] = not is_covered(i, row, col) and is_clear(i)


@kernel
def _own_traits(
    start: int,
    end: int,
    tops: np.ndarray,
    first: np.ndarray,
    stop: np.ndarray,
    east: np.ndarray,
    south: np.ndarray,
    height: np.ndarray,
    traits: np.ndarray,
) -> None:
    """A slice's count is taken as a share of all that got so deep, which allows for shading."""
    counts, radius_m = np.zeros((_RINGS, _SLICES + 1)), _RINGS * _RING_M
    for k in range(start, end):
        i = tops[k]
        counts[:] = 0
        highest_m, over_m = height[i], height[i]
        under, under_east, under_south, beside, beside_east, beside_south = (0.0,) * 6
        top, bottom = max(int(south[i] - radius_m), 0), int(south[i] + radius_m)
        left, right = max(int(east[i] - radius_m), 0), int(east[i] + radius_m)
        for row in range(top, min(bottom + 1, len(first))):
            for col in range(left, min(right + 1, first.shape[1])):
                level = 0
                for j in range(first[row, col], stop[row, col]):
                    across, down = east[j] - east[i], south[j] - south[i]
                    ring = int(np.sqrt(across * across + down * down) / _RING_M)
                    if ring >= _RINGS:
                        continue
                    while level < _SLICES and (
                        height[j] - height[i] <= _SLICE_FLOORS_M[level] or height[j] == 0
                    ):
                        level += 1
                    counts[ring, level] += 1
                    highest_m = max(highest_m, height[j])
                    if ring == 0:
                        over_m = max(over_m, height[j])
                    if 3 <= level <= 5 and ring < 2:
                        under += 1
                        under_east += across
                        under_south += down
                    if 2 <= level <= 3:
                        beside += 1
                        beside_east += across
                        beside_south += down
        for ring in range(_RINGS):
            deeper = counts[ring, _SLICES] + 2
            for level in range(_SLICES - 1, -1, -1):
                deeper += counts[ring, level]
                traits[k, ring * _SLICES + level] = np.sqrt(counts[ring, level] / deeper)
        at = _RINGS * _SLICES
        traits[k, at] = np.log(height[i])
        traits[k, SHARE_OF_HIGHEST] = height[i] / highest_m
        traits[k, at + 2] = height[i] / over_m
        traits[k, at + 3] = np.log(min(under, 60.0))
        traits[k, at + 4] = np.log(min(counts.sum(), 1500.0))
        traits[k, at + 5] = np.hypot(under_east, under_south) / under
        traits[k, at + 6] = np.hypot(beside_east, beside_south) / beside
        traits[k, at + 7] = max(0.0, 1 - height[i] / 10)


@kernel
def _neighbour_traits(
    start: int,
    end: int,
    east: np.ndarray,
    south: np.ndarray,
    height: np.ndarray,
    known: KnownTrees,
    traits: np.ndarray,
) -> None:
    """How far each top is from the known trees, by several measures, and how it compares."""
    for k in range(start, end):
        row, col = int(south[k] // REACH_M), int(east[k] // REACH_M)
        nearest = second = inmost = 3.0
        level_m, rise, tallest_m, crowding, count = REACH_M, 0.0, float(height[k]), 0.0, 0
        for band in range(row, row + 3):
            for t in range(known.starts[band, col], known.starts[band, col + 3]):
                away_m = np.hypot(known.east_m[t] - east[k], known.south_m[t] - south[k])
                if away_m >= REACH_M:
                    continue
                over_m = known.height_m[t] - height[k]
                apart = np.hypot(away_m, over_m) / (2 + 0.15 * height[k])
                nearest, second = min(nearest, apart), min(second, max(nearest, apart))
                inmost = min(inmost, away_m / (known.radius_m[t] + 0.5))
                if away_m < level_m or (away_m == level_m and over_m / known.height_m[t] > rise):
                    level_m, rise = away_m, over_m / known.height_m[t]
                tallest_m = max(tallest_m, known.height_m[t])
                crowding += np.floor(64 * max(0.0, 2 - apart)) / 64  # adds exactly, in any order
                count += 1
        traits[k, 0], traits[k, 1], traits[k, 2] = nearest, second, inmost
        traits[k, 3], traits[k, 4] = np.sqrt(level_m), max(rise, -0.5)
        traits[k, 5], traits[k, 6], traits[k, 7] = height[k] / tallest_m, crowding, np.sqrt(count)
        traits[k, 8], traits[k, 9] = min(nearest, 1.0), max(nearest, 1.2)
