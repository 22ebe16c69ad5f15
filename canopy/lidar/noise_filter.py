"""Unflagged noise: the heights between which each column's returns are kept, birds and pits."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.points import PointCloud
from canopy.core.raster import Raster
from canopy.kernels.gridding import EMPTY, STEPS, unpack
from canopy.kernels.morphology import dilate_octagon, dilation
from canopy.kernels.neighbours import count_above, local_planes
from canopy.kernels.voxels import Voxels
from canopy.lidar.air import SQUARE_M, Air, Fog, Scatter, by_column, clear_wires
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.returns import (
    SIGNS,
    CellReturns,
    ReturnGrids,
    grid_returns,
    has_class,
    voxel_bands,
)

# One noisy column: its place on the map's lattice of 1 m cells, and the levels that are kept.
# Where noise `hides` much of what is under it, the points are gridded again without it.
LIMIT = np.dtype(
    [("place", "i8"), ("floor", "i2"), ("ceiling", "i2"), ("hides", "?"), ("wired", "?")]
)
_REACH_M = 5 * SQUARE_M
_NO_LIMIT_M = 32_000

_RADIUS_M = 8
_SMOOTH_RADIUS_M = 3
# A deep pit hides a shallower one near it until it is gone.
_PIT_ROUNDS = 2
_SPIRE_RADIUS_M = 4
BIRD_REACH_M = _RADIUS_M + _SPIRE_RADIUS_M
PIT_REACH_M = _PIT_ROUNDS * _RADIUS_M + _SMOOTH_RADIUS_M

# (gap in metres, share of the cells around that may come within the gap). The higher a flock
# flies, the larger it may be. A real top has the rest of its crown within the gap.
_BIRD_TIERS = ((15.0, 0.003), (25.0, 0.015), (35.0, 0.05), (50.0, 0.12))
_TALLEST_TREE_M = 130.0
# A flock is shallow. The crown of a narrow giant has returns between each two of these depths.
_SPIRE_DEPTHS_M = (0, 5, 10, 15)

_PIT_DEPTH_M = 2.5
_PIT_SHARE = 0.08
_SMOOTH_M = 0.4
_LEAST_WITNESSES = 10
# Deeper than the ground lies under the lowest returns of any canopy, as where z is 0 for "missing".
_DEEP_PIT_M = 60.0
_ABYSS_SHARE = 0.25


def noise_filter_grid(tile: Grid) -> Grid:
    """The 1 m grid, of whole squares, whose voxels decide a tile's limits."""
    squares = Grid.covering(tile.bounds.padded(_REACH_M), SQUARE_M, tile.frame)
    return Grid.covering(squares.bounds, 1.0, tile.frame)


def find_limits(
    bands: Iterable[tuple[int, np.ndarray]], tile: Grid, options: LidarOptions
) -> tuple[np.ndarray, Counter[str]]:
    """The noisy columns of a 1 m tile, and the voxels left out. Bands are on its wider grid."""
    grid = noise_filter_grid(tile)
    air = Air.of(Voxels.of(bands, grid.shape))
    whole, left, counts = air.voxels, air.voxels.copy(), Counter[str]()
    on_tile = Raster(np.ones(tile.shape, bool), tile).on(grid, False).values.ravel()
    hides, wired = np.zeros_like(on_tile), np.zeros_like(on_tile)

    def count(cause: str) -> None:
        lost = (whole.stop - left.stop + left.first - whole.first)[on_tile].sum()
        counts[cause] += int(lost) - counts.total()

    def unwire() -> None:
        if not options.keep_structures:
            wired[clear_wires(replace(air, voxels=left.copy()), left)] = True
            count("wire_m3")

    unwire()
    if not options.keep_noise:
        air = replace(air, voxels=left.copy())
        scatter = Scatter(air)
        scatter.clear_underground(left)
        count("scatter_m3")
        fog = Fog(replace(air, voxels=left.copy()))
        fog.clear(left, fog.is_dense)
        count("fog_m3")
        fog.clear(left, fog.is_present & ~fog.is_dense)
        scatter.clear(left, fog.is_present)
        count("scatter_m3")
        hides = by_column(scatter.is_noisy | fog.is_present)
    if hides.any():
        unwire()
    cells = np.flatnonzero(on_tile & ((left.stop < whole.stop) | (left.first > whole.first)))
    first, stop, levels = left.first[cells], left.stop[cells], whole.levels
    limits = np.zeros(len(cells), LIMIT)
    rows, cols = np.divmod(cells, grid.cols)
    limits["place"] = _place(rows + grid.first_row, cols + grid.first_col)
    limits["floor"] = np.where(first > whole.first[cells], levels[first - 1] + 1, -_NO_LIMIT_M)
    lowest_lost = levels.take(stop, mode="clip")
    limits["ceiling"] = np.where(stop < whole.stop[cells], lowest_lost - 1, _NO_LIMIT_M)
    limits["hides"], limits["wired"] = hides[cells], wired[cells]
    return limits, +counts


@dataclass(frozen=True, eq=False)
class NoiseFilter:
    """Limits in the order of their places, which take the noise out of points or of layers."""

    limits: np.ndarray

    @classmethod
    def of(cls, parts: Iterable[np.ndarray]) -> "NoiseFilter":
        limits = np.concatenate([np.zeros(0, LIMIT), *parts])
        return cls(limits[np.argsort(limits["place"])])

    def hiding(self) -> "NoiseFilter":
        return NoiseFilter(self.limits[self.limits["hides"]])

    def withhold(self, cloud: PointCloud, options: LidarOptions) -> PointCloud:
        """The cloud with its noise withheld. The vendor's ground stays."""
        is_noise = self._is_noise(cloud.x, cloud.y, cloud.z)
        is_noise &= ~has_class(cloud.classification, list(options.ground_classes))
        return replace(cloud, withheld=cloud.withheld | is_noise)

    def without_noise(self, grids: ReturnGrids) -> ReturnGrids:
        """The layers, changed in place to lose their noisy returns, and one of where wires hang."""
        if not len(self.limits):
            return grids
        rows, cols = _row_and_col(self.limits["place"])
        for name in grids.keys() & SIGNS.keys() - {"ground"}:
            self._empty_noisy_cells(grids[name], SIGNS[name], rows, cols)
        grid = grids["lowest"].grid
        rows, cols = rows - grid.first_row, cols - grid.first_col
        wired = self.limits["wired"] & grid.holds(rows, cols)
        wires = np.full(grid.shape, np.nan, np.float32)
        wires[rows[wired], cols[wired]] = self.limits["ceiling"][wired] + 1
        return grids | {"wires": Raster(wires, grid)}

    def _empty_noisy_cells(
        self, layer: Raster, sign: int, rows: np.ndarray, cols: np.ndarray
    ) -> None:
        grid = layer.grid
        north, west = grid.cells_at(cols, -rows)
        for down, across in np.ndindex(*[int(np.ceil(1 / grid.cell_m)) + 1] * 2):
            inside = grid.holds(north + down, west + across)
            cells = north[inside] + down, west[inside] + across
            z, south, east, _ = unpack(layer.values[cells], sign)
            # A return on a column's border may have been rounded to just outside it.
            x, y = grid.centres(cells[0] + (south - 0.4995), cells[1] + (east - 0.4995))
            is_noise = self._is_noise(x, y, z)
            layer.values[cells[0][is_noise], cells[1][is_noise]] = EMPTY

    def _is_noise(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        if not len(self.limits):
            return np.zeros(len(x), bool)
        rows, cols, levels = (np.floor(np.float64(v) + 0.5 / STEPS) for v in (-y, x, z))
        places = _place(rows.astype(np.int64), cols.astype(np.int64))
        known = np.ascontiguousarray(self.limits["place"])
        found = self.limits.take(np.searchsorted(known, places), mode="clip")
        return (found["place"] == places) & (
            (levels < found["floor"]) | (levels > found["ceiling"])
        )


def clean_grids(
    cloud: PointCloud, options: LidarOptions, resolution_m: float | None = None
) -> tuple[ReturnGrids, Counter[str]]:
    """As `grid_returns`, without noise, fog and wires."""
    grids, counts = grid_returns(cloud, options, resolution_m)
    if not options.cleans:
        return grids, counts
    tile = grids["lowest"].grid.padded(1)
    layers = voxel_bands(grids).items()
    bands = (
        (band, grids.pop(name).on(noise_filter_grid(tile), EMPTY).values) for band, name in layers
    )
    limits, lost = find_limits(bands, tile, options)
    noise_filter = NoiseFilter.of([limits])
    if limits["hides"].any():
        warn_of_noise(lost)
        again, _ = grid_returns(
            noise_filter.hiding().withhold(cloud, options), options, resolution_m
        )
        grids = {name: again[name].on(layer.grid, EMPTY) for name, layer in grids.items()}
    return noise_filter.without_noise(grids), counts + lost


def warn_of_noise(counts: Counter[str]) -> None:
    warn(
        f"The cloud holds unflagged noise or fog, in {counts['scatter_m3'] + counts['fog_m3']:,} "
        "cubic metres, which was left out. If that was real, check --z-unit, or use "
        "--set lidar.keep_noise=true."
    )


def _place(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return (rows << 32) + cols


def _row_and_col(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = (places + 2**31) >> 32
    return rows, places - (rows << 32)


def describe_left_out(counts: Mapping[str, int], cell_m: float) -> str:
    """Such as "310 m3 of wires and 2,400 m2 of roofs or bridges". Empty if there was nothing."""
    amounts = {
        "m3 of scattered noise": counts.get("scatter_m3", 0),
        "m3 of fog": counts.get("fog_m3", 0),
        "m3 of wires": counts.get("wire_m3", 0),
        "m2 of towers or poles": counts.get("tower_cells", 0) * cell_m**2,
        "m2 of roofs or bridges": counts.get("roof_cells", 0) * cell_m**2,
    }
    *first, last = [f"{n:,.0f} {what}" for what, n in amounts.items() if n >= 1] or [""]
    return f"{', '.join(first)} and {last}" if first else last


# Find unflagged noise: birds above the canopy, and pits under the ground.
# Both are returns that few cells around them come near in height. The limits are shares of the
# occupied cells, so they hold at any pulse density.


def find_high_noise(highest: CellReturns, heights: np.ndarray) -> np.ndarray:
    """The cells whose highest return floats free. `heights` are above the terrain."""
    radius = max(1, int(_RADIUS_M / highest.grid.cell_m))
    birds = np.zeros(heights.shape, bool)
    for gap_m, share in _BIRD_TIERS:
        cells = np.flatnonzero(heights > gap_m)
        levels = highest.z.ravel()[cells] - gap_m
        most = int(share * (2 * radius + 1) ** 2)
        near = count_above(highest.z, cells, levels, radius, enough=most + 1)
        cells, near = cells[near <= most], near[near <= most]
        birds.flat[cells[near <= share * count_above(highest.z, cells, -np.inf, radius)]] = True
    return (birds & ~_under_spires(highest, np.flatnonzero(birds))) | (heights > _TALLEST_TREE_M)


def _under_spires(highest: CellReturns, cells: np.ndarray) -> np.ndarray:
    radius, z = max(1, int(_SPIRE_RADIUS_M / highest.grid.cell_m)), highest.z
    above = [count_above(z, cells, z.flat[cells] - depth_m, radius) for depth_m in _SPIRE_DEPTHS_M]
    cells = cells[np.diff(above, axis=0).min(axis=0) > 0]
    if not len(cells):
        return np.zeros(z.shape, bool)
    spires = np.full(z.shape, np.nan, np.float32)
    spires.flat[cells] = z.flat[cells]
    return z <= dilate_octagon(spires, radius) + _SPIRE_DEPTHS_M[-1]


def find_pits(lowest: CellReturns) -> np.ndarray:
    """The cells whose lowest return lies deep under its surroundings.

    A cluster counts only beside smooth surfaces, such as roads and roofs. Under a rough canopy,
    a few deep returns are all that was seen of the ground.
    """
    z, depth = lowest.z, -lowest.z
    most = int(1 + _PIT_SHARE * (2 * _RADIUS_M + 1) ** 2)
    cells, smooth = np.flatnonzero(lowest.present), None
    for _ in range(_PIT_ROUNDS):
        levels = depth.ravel()[cells] - _PIT_DEPTH_M
        near = count_above(depth, cells, levels, _RADIUS_M, enough=most + 1)
        cells, near = cells[near <= most], near[near <= most]
        smooth = _smooth_around(lowest, cells) if smooth is None else smooth
        few = near <= 1 + _PIT_SHARE * count_above(smooth, cells, -np.inf, _RADIUS_M)
        witnessed = count_above(z, cells, -np.inf, _RADIUS_M) > _LEAST_WITNESSES
        depth.flat[cells[few & witnessed]] = np.nan
    depth.flat[_deep_pits(z)] = np.nan
    return lowest.present & np.isnan(depth)


def _smooth_around(lowest: CellReturns, cells: np.ndarray) -> np.ndarray:
    """The heights of the returns near these flat indices that lie on a smooth surface."""
    marks = np.full(lowest.z.shape, np.nan, np.float32)
    marks.flat[cells] = 0
    z = lowest.z + dilation(marks, _RADIUS_M)
    planes = local_planes(lowest.z, z, lowest.south, lowest.east, _SMOOTH_RADIUS_M)
    return np.where(np.maximum(np.abs(planes.rise), planes.scatter) < _SMOOTH_M, z, np.nan)


def _deep_pits(z: np.ndarray) -> np.ndarray:
    """The flat indices of the cells that lie far under most of those around them."""
    cells = np.flatnonzero(z < dilate_octagon(z, _SMOOTH_RADIUS_M) - _DEEP_PIT_M)
    above = count_above(z, cells, z.ravel()[cells] + _DEEP_PIT_M, _RADIUS_M)
    around = count_above(z, cells, -np.inf, _RADIUS_M)
    return cells[(above >= (1 - _ABYSS_SHARE) * around) & (around > _LEAST_WITNESSES)]
