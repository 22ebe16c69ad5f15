"""Reduce a point cloud, chunk by chunk, to the few returns a cell that later steps need.

| Layer | Cell | Holds |
|---|---|---|
| highest | the CHM's, or 0.5 m | the highest return; a structure only marks the cell as surveyed |
| lowest | 1 m | the lowest last return, or failing that the lowest return |
| ground | 1 m | the lowest return of the vendor's ground, or failing that of water |
| voxels N | 1 m | which metres of the Nth band of elevations hold a return |
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from canopy.core.errors import InputError
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.core.points import WATER_CLASS, PointCloud
from canopy.core.raster import Raster
from canopy.kernels.gridding import (
    BAND_LEVELS,
    BLOCK_CELLS,
    STEPS,
    VOXELS,
    BlockStore,
    coarsened,
    unpack,
)
from canopy.kernels.gridding import EMPTY as EMPTY
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.tally import PointTally, warn_if_sparse, warn_of_classes

ReturnGrids = dict[str, Raster]

TERRAIN_CELL_M = 1.0
FINEST_CELL_M = 0.5
# A return of the preferred rank beats any of the fallback rank in its cell.
FALLBACK, PREFERRED = 1, 2

SIGNS = {"highest": 1, "lowest": -1, "ground": -1}
_VOXEL_LAYER = "voxels "
_ELEVATIONS_M = (-1_000, 10_000)  # Returns beyond get no voxels, which bounds the bands.
_FEW_BANDS = 3
_BLOCK_BYTES = 8 * BLOCK_CELLS**2
_MOST_BLOCKS_A_CHUNK = 2**30 // _BLOCK_BYTES
_MOST_CELLS_IN_MEMORY = 2**28


def layer_cells_m(resolution_m: float | None) -> dict[str, float]:
    highest_m = resolution_m or FINEST_CELL_M
    return {"highest": highest_m, "lowest": TERRAIN_CELL_M, "ground": TERRAIN_CELL_M}


class ReturnGridder:
    """Gathers chunks into layers of packed keys. Two pieces of a layer merge by `np.maximum`.

    Pieces of a layer of voxels merge by `np.bitwise_or`.
    """

    def __init__(self, options: LidarOptions, resolution_m: float | None) -> None:
        self.counts: Counter[str] = Counter()
        self.tally = PointTally()
        self._options = options
        self._cells_m = layer_cells_m(resolution_m)
        self._stores = self._empty_stores()
        self._frame = CrsAndUnits()

    @property
    def nbytes(self) -> int:
        return _BLOCK_BYTES * sum(len(store.corners) for store in self._stores.values())

    def add(self, cloud: PointCloud) -> None:
        self._frame = cloud.frame
        self.tally.add_points(cloud)
        codes, kept = cloud.classification, ~cloud.withheld
        noise = kept & has_class(codes, self._options.noise_classes)
        structure = kept & has_class(codes, self._options.structure_classes)
        ground = kept & has_class(codes, self._options.ground_classes)
        natural = ground | (kept & ~noise & ~structure)
        kinds = {"ground": ground, "noise": noise, "withheld": ~kept, "structures": structure}
        self.counts.update({name: int(np.count_nonzero(mask)) for name, mask in kinds.items()})
        self.counts["points"] += len(cloud)
        self.counts["early_returns"] += len(cloud) - int(np.count_nonzero(cloud.is_last))

        self._fold("highest", cloud, natural, fallback=structure)
        self._fold("lowest", cloud, natural & cloud.is_last, fallback=natural)
        if self._options.cleans:
            self._fold_voxels(cloud, natural)
        if self._options.ground != "filter":
            self._fold("ground", cloud, ground, fallback=kept & (codes == WATER_CLASS))

    def drain(self) -> Iterator[tuple[str, Raster]]:
        """Each layer's blocks, cropped to their data. The gridder starts afresh, but for counts."""
        stores, self._stores = self._stores, self._empty_stores()
        for name, store in stores.items():
            for (row, col), keys in zip(store.corners, store.blocks, strict=False):
                block = Grid(store.cell_m, row, col, BLOCK_CELLS, BLOCK_CELLS, self._frame)
                cropped = _cropped_to_data(Raster(keys, block))
                if name == "highest":
                    self.tally.add_land(cropped)
                yield name, cropped

    def _empty_stores(self) -> dict[str, BlockStore]:
        return {name: BlockStore(cell_m, SIGNS[name]) for name, cell_m in self._cells_m.items()}

    def _fold_voxels(self, cloud: PointCloud, natural: np.ndarray) -> None:
        low, high = cloud.z.min(initial=np.inf), cloud.z.max(initial=-np.inf)
        if (
            high - low < _FEW_BANDS * BAND_LEVELS
            and _ELEVATIONS_M[0] < low <= high < _ELEVATIONS_M[1]
        ):
            bands = np.arange(low // BAND_LEVELS, (high + 1) // BAND_LEVELS + 1)
        else:
            natural = natural & (cloud.z > _ELEVATIONS_M[0]) & (cloud.z < _ELEVATIONS_M[1])
            bands = np.unique((cloud.z[natural] + 0.5 / STEPS) // BAND_LEVELS)
        for band in map(int, bands):
            store = BlockStore(TERRAIN_CELL_M, VOXELS, band * BAND_LEVELS)
            self._stores.setdefault(voxel_layer(band), store)
            self._fold(voxel_layer(band), cloud, natural, natural)

    def _fold(
        self, name: str, cloud: PointCloud, preferred: np.ndarray, fallback: np.ndarray
    ) -> None:
        ranks = (preferred | fallback).view(np.uint8) + preferred.view(np.uint8)
        store = self._stores[name]
        if ranks.any() and not store.add(cloud.x, cloud.y, cloud.z, ranks, _MOST_BLOCKS_A_CHUNK):
            raise InputError(
                f"The points are scattered too thinly for cells of {store.cell_m:g} m. "
                "Check that the file is sound and its units are right, or raise --resolution."
            )


def voxel_layer(band: int) -> str:
    return f"{_VOXEL_LAYER}{band}"


def voxel_bands(layers: Iterable[str]) -> dict[int, str]:
    """The layers of voxels among these, by their bands, rising."""
    names = (name for name in layers if name.startswith(_VOXEL_LAYER))
    return dict(sorted((int(name.removeprefix(_VOXEL_LAYER)), name) for name in names))


def has_class(codes: np.ndarray, classes: Iterable[int]) -> np.ndarray:
    """As `np.isin`, but several times as fast for a few classes."""
    return reduce(np.logical_or, (codes == code for code in classes), np.zeros(len(codes), bool))


def _cropped_to_data(block: Raster) -> Raster:
    filled = block.values != EMPTY
    rows, cols = np.flatnonzero(filled.any(1)), np.flatnonzero(filled.any(0))
    keys = block.values[rows[0] : rows[-1] + 1, cols[0] : cols[-1] + 1].copy()
    return Raster(keys, block.grid.window(rows[0], cols[0], *keys.shape))


def filled_blocks(layer: Raster) -> tuple[Bounds, ...]:
    """Where a layer has returns, in the rectangles that the gridder drains."""
    grid = layer.grid
    rows = range(-(grid.first_row % BLOCK_CELLS), grid.rows, BLOCK_CELLS)
    cols = range(-(grid.first_col % BLOCK_CELLS), grid.cols, BLOCK_CELLS)
    blocks = (
        layer.on(grid.window(r, c, BLOCK_CELLS, BLOCK_CELLS), EMPTY) for r in rows for c in cols
    )
    return tuple(_cropped_to_data(b).grid.bounds for b in blocks if (b.values != EMPTY).any())


def grid_returns(
    cloud: PointCloud, options: LidarOptions, resolution_m: float | None = None
) -> tuple[ReturnGrids, Counter[str]]:
    """The layers of one cloud, each on a grid that just covers it, and the gridder's counts."""
    gridder = ReturnGridder(options, resolution_m)
    gridder.add(cloud)
    blocks = list(gridder.drain())
    warn_of_classes({"The cloud": gridder.tally}, options)
    warn_if_sparse(gridder.tally)
    extents = [block.grid.bounds for _, block in blocks] or [Bounds(0, 0, 1, 1)]
    bounds = reduce(Bounds.union, extents)
    grids = {}
    cells_m = layer_cells_m(resolution_m) | {name: block.grid.cell_m for name, block in blocks}
    for name, cell_m in cells_m.items():
        grid = Grid.covering(bounds, cell_m, cloud.frame)
        if grid.rows * grid.cols > _MOST_CELLS_IN_MEMORY:
            raise InputError(
                f"The points span {grid.cols} by {grid.rows} cells, too many for one grid. "
                "Remove stray points, or map the file with `canopy crowns`, which works in tiles."
            )
        grids[name] = Raster(np.full(grid.shape, EMPTY), grid)
    for name, block in blocks:
        grids[name].values[block.grid.slices_in(grids[name].grid)] = block.values
    return grids, gridder.counts


@dataclass(frozen=True, eq=False)
class CellReturns:
    """At most one return a cell: its height (NaN for none), offsets in cells, and rank."""

    z: np.ndarray
    south: np.ndarray
    east: np.ndarray
    ranks: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, grids: ReturnGrids, name: str, grid: Grid) -> "CellReturns":
        """One layer, unpacked on a grid of its own cell size. A missing layer is empty."""
        keys = grids[name].on(grid, EMPTY).values if name in grids else np.full(grid.shape, EMPTY)
        return cls(*unpack(keys, SIGNS[name]), grid)

    @property
    def present(self) -> np.ndarray:
        return ~np.isnan(self.z)

    def with_z(self, z: np.ndarray) -> "CellReturns":
        return replace(self, z=z)

    def only(self, cells: np.ndarray) -> "CellReturns":
        return self.with_z(np.where(cells, self.z, np.float32(np.nan)))

    def on(self, grid: Grid) -> "CellReturns":
        """Cropped to a grid within this one."""
        part = grid.slices_in(self.grid)
        return CellReturns(self.z[part], self.south[part], self.east[part], self.ranks[part], grid)

    def otherwise(self, other: "CellReturns") -> "CellReturns":
        """These returns, and the other's in the cells that have none."""
        mine = self.present
        z, south, east, ranks = (
            np.where(mine, getattr(self, name), getattr(other, name))
            for name in ("z", "south", "east", "ranks")
        )
        return CellReturns(z, south, east, ranks, self.grid)


def keys_on(layer: Raster, grid: Grid) -> Raster:
    """A layer on a grid whose cell is a whole multiple of the layer's."""
    fine = layer.on(Grid.covering(grid.bounds, layer.grid.cell_m, grid.frame), EMPTY)
    factor = round(grid.cell_m / layer.grid.cell_m)
    return Raster(fine.values if factor == 1 else coarsened(fine.values, factor), grid)
