"""Keep the highest or lowest return of each cell, as one packed key.

From the top bit down, a key holds a rank, the height and the position within the cell. The
maximum of keys therefore picks one return, whatever the order or repetition of the points.
A layer of voxels has a word instead, with a bit for each metre of one band of elevations.
"""

import numpy as np

from canopy.kernels.runtime import Int, kernel

EMPTY = np.iinfo(np.int64).min
BLOCK_BITS = 7
BLOCK_CELLS = 1 << BLOCK_BITS
# Heights are kept to 1/1024 m and positions to 1/1024 of a cell, both exact in float32.
STEP_BITS = 10
STEPS = 1 << STEP_BITS
HEIGHT_SHIFT = 2 * STEP_BITS
HEIGHT_ZERO = 1 << 31
RANK_SHIFT = HEIGHT_SHIFT + 32
FARTHEST_M = 1e9
HIGHEST_M = 1e6
# The sign of a layer of voxels. Their words keep the top bit of EMPTY, and merge by `or`.
VOXELS = 0
BAND_LEVELS = 63


class BlockStore:
    """The keys of one layer, in square blocks that exist only where points fall.

    A layer of voxels takes only the points in the band that starts at `bottom_m`.
    """

    def __init__(self, cell_m: float, sign: int, bottom_m: int = 0) -> None:
        self.cell_m, self.sign, self._bottom_m = cell_m, sign, bottom_m
        self.corners: list[tuple[int, int]] = []
        self.blocks = np.empty((0, BLOCK_CELLS, BLOCK_CELLS), np.int64)
        self._ids = np.empty(0, np.int64)
        self._slots = np.empty(0, np.int64)

    def add(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray, ranks: np.ndarray, most_blocks: int
    ) -> bool:
        """Fold in points of rank above 0. False if that needs over `most_blocks` new blocks."""
        x, y, z = (np.require(values, np.float64, ["C", "W"]) for values in (x, y, z))
        points = (
            x,
            y,
            z,
            np.require(ranks, np.uint8, ["C", "W"]),
            STEPS / self.cell_m,
            float(self.sign),
            float(self._bottom_m),
        )
        done: Int = 0
        for _ in range(most_blocks + 1):
            done, block_id = _fold(done, *points, self._ids, self._slots, self.blocks.ravel())
            if done == len(x):
                return True
            self._allocate(block_id)
        return False

    def _allocate(self, block_id: int) -> None:
        slot = len(self.corners)
        if slot == len(self.blocks):
            grown = np.empty((4 * slot + 4, BLOCK_CELLS, BLOCK_CELLS), np.int64)
            grown[:slot] = self.blocks
            self.blocks = grown
        self.blocks[slot] = EMPTY
        row, col = divmod(block_id + (1 << 31), 1 << 32)
        self.corners.append((row * BLOCK_CELLS, (col - (1 << 31)) * BLOCK_CELLS))
        place = np.searchsorted(self._ids, block_id)
        self._ids = np.insert(self._ids, place, block_id)
        self._slots = np.insert(self._slots, place, slot)


def unpack(keys: np.ndarray, sign: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Height in metres, offsets south and east in cells, and rank. Empty is NaN, of rank 0."""
    keys = np.require(keys, np.int64, ["C", "W"])
    z, south, east = (np.empty(keys.shape, np.float32) for _ in range(3))
    ranks = np.empty(keys.shape, np.uint8)
    _unpack(keys.ravel(), float(sign), z.ravel(), south.ravel(), east.ravel(), ranks.ravel())
    return z, south, east, ranks


def coarsened(keys: np.ndarray, factor: int) -> np.ndarray:
    """The greatest key of each square of `factor` cells, its position restated in the square."""
    out = np.full((keys.shape[0] // factor, keys.shape[1] // factor), EMPTY)
    for row, col in np.ndindex(factor, factor):
        part = keys[row::factor, col::factor]
        south = (row * STEPS + ((part >> STEP_BITS) & (STEPS - 1))) // factor
        east = (col * STEPS + (part & (STEPS - 1))) // factor
        moved = (part >> HEIGHT_SHIFT << HEIGHT_SHIFT) | (south << STEP_BITS) | east
        np.maximum(out, moved, out=out, where=part != EMPTY)
    return out


@kernel
def _fold(
    start: Int,
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    ranks: np.ndarray,
    steps_per_m: float,
    sign: float,
    bottom_m: float,
    ids: np.ndarray,
    slots: np.ndarray,
    keys: np.ndarray,
) -> tuple[Int, int]:
    """Stop at the first point whose block is missing, and return its index and that block."""
    current, slot = EMPTY, 0
    for i in range(np.uint64(start), np.uint64(len(x))):
        across, down, up, rank = x[i], y[i], z[i], ranks[i]
        level = up + 0.5 / STEPS - bottom_m
        is_sane = (abs(across) < FARTHEST_M) & (abs(down) < FARTHEST_M) & (abs(up) < HIGHEST_M)
        if not is_sane or rank == 0 or (sign == VOXELS and not 0 <= level < BAND_LEVELS):
            continue
        south = np.int64(np.floor(0.5 - down * steps_per_m))
        east = np.int64(np.floor(0.5 + across * steps_per_m))
        row, col = south >> STEP_BITS, east >> STEP_BITS
        block_id = int(((row >> BLOCK_BITS) << 32) + (col >> BLOCK_BITS))
        if block_id != current:
            low, high = 0, len(ids)
            while low < high:
                middle = (low + high) >> 1
                if ids[middle] < block_id:
                    low = middle + 1
                else:
                    high = middle
            if low == len(ids) or ids[low] != block_id:
                return np.int64(i), block_id
            current, slot = block_id, slots[low]
        row, col = row & (BLOCK_CELLS - 1), col & (BLOCK_CELLS - 1)
        cell = np.uint64((slot * BLOCK_CELLS + row) * BLOCK_CELLS + col)
        if sign == VOXELS:
            keys[cell] |= np.int64(1) << np.int64(level)
            continue
        height = np.int64(sign * np.floor(up * STEPS + 0.5)) + HEIGHT_ZERO
        position = ((south & (STEPS - 1)) << STEP_BITS) | (east & (STEPS - 1))
        key = (np.int64(rank) << RANK_SHIFT) | (height << HEIGHT_SHIFT) | position
        keys[cell] = max(keys[cell], key)
    return len(x), 0


@kernel
def _unpack(
    keys: np.ndarray,
    sign: float,
    z: np.ndarray,
    south: np.ndarray,
    east: np.ndarray,
    ranks: np.ndarray,
) -> None:
    for i in range(len(keys)):
        key = keys[i]
        height = ((key >> HEIGHT_SHIFT) & 0xFFFFFFFF) - HEIGHT_ZERO
        z[i] = np.nan if key == EMPTY else sign * height / STEPS
        south[i] = ((key >> STEP_BITS) & (STEPS - 1)) / STEPS
        east[i] = (key & (STEPS - 1)) / STEPS
        ranks[i] = 0 if key == EMPTY else key >> RANK_SHIFT
