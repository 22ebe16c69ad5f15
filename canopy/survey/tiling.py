"""Where a survey's data lies, and how it is cut into islands, tiles and sample windows."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from typing import Self

import numpy as np
import shapely

from canopy.core.errors import InputError
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.files.limits import MAX_TILE_CELLS

# Wider than any crown, and than two of the largest cells, so that islands share no cell.
_APART_M = 60.0

_LARGEST_TILE_CELLS = 2048
_LARGEST_TILE_M = 1024.0  # Returns stay finely gridded, whatever the output's cell size.
_WORTH_HALVING_CELLS, _WORTH_HALVING_M2 = 1_500_000, 375_000
_SAMPLE_SIDE_M = 200.0
_LARGEST_SAMPLE_CELLS = 1024
_FULL_SAMPLES = 4
_MOST_SAMPLES = 32


@dataclass(frozen=True, eq=False)
class Islands:
    """A row of edges for each island, from north to south. No two rectangles overlap."""

    rectangles: np.ndarray

    @classmethod
    def of(cls, patches: Sequence[Bounds]) -> Self:
        edges = np.reshape(patches, (-1, 4))
        if len(edges) < 2:
            return cls(edges)
        boxes = shapely.box(*(edges + np.array([-1, -1, 1, 1]) * _APART_M / 2).T)
        count = None
        while count != len(boxes):
            count, boxes = len(boxes), shapely.envelope(shapely.get_parts(shapely.union_all(boxes)))
        patch, island = shapely.STRtree(boxes).query(shapely.points(edges[:, :2]))
        corners = np.full((2, len(boxes), 2), np.inf)
        np.minimum.at(corners[0], island, edges[patch, :2])
        np.minimum.at(corners[1], island, -edges[patch, 2:])
        rectangles = np.hstack([corners[0], -corners[1]])
        return cls(rectangles[np.lexsort((rectangles[:, 0], -rectangles[:, 3]))])

    def around(self, tile: Bounds, halo_m: float) -> Bounds:
        """A tile with as much of its halo as lies on its island."""
        met = self.rectangles[overlapping(self.rectangles, tile)]
        if not len(met):
            return tile
        land = Bounds(*met[:, :2].min(axis=0).tolist(), *met[:, 2:].max(axis=0).tolist())
        return tile.padded(halo_m).intersection(land) or tile


@dataclass(frozen=True)
class Footprint:
    """Rectangles that together cover the data, so that empty land costs nothing."""

    patches: tuple[Bounds, ...]
    frame: CrsAndUnits

    @property
    def bounds(self) -> Bounds:
        return reduce(Bounds.union, self.patches)

    @cached_property
    def islands(self) -> Islands:
        return Islands.of(self.patches)

    def within(self, bounds: Bounds) -> "Footprint":
        clipped = (patch.intersection(bounds) for patch in self.patches)
        return Footprint(tuple(filter(None, clipped)), self.frame)

    def overlap(self, other: "Footprint") -> "Footprint":
        mine, theirs = (shapely.box(*np.reshape(f.patches, (-1, 4)).T) for f in (self, other))
        pairs = shapely.STRtree(theirs).query(mine).T.tolist()
        shared = (self.patches[i].intersection(other.patches[j]) for i, j in pairs)
        return Footprint(tuple(filter(None, shared)), self.frame)

    def extent(self, cell_m: float) -> Grid:
        return Grid.covering(self.bounds, cell_m, self.frame)

    def tiles(self, cell_m: float, tile_size_m: float | None, margin_m: float = 0) -> list[Grid]:
        """Each island's tiles, cropped to what lies within `margin_m` of the data."""
        tiles = []
        index = shapely.STRtree(shapely.box(*np.reshape(self.patches, (-1, 4)).T))
        for island in self.islands.rectangles.tolist():
            extent = Grid.covering(Bounds(*island), cell_m, self.frame)
            if tile_size_m is None:
                rows, cols = _default_tile_shape(extent)
            else:
                rows = cols = max(1, round(tile_size_m / cell_m))
            patches = (self.patches[i].padded(margin_m) for i in index.query(shapely.box(*island)))
            tiles += [tile for tile, _ in _cut(extent, rows, cols, patches)]
        return tiles

    def samples(self, cell_m: float) -> list[Grid]:
        """Well-filled windows, spread over the survey, that do not depend on the tile size."""
        extent = self.extent(cell_m)
        side = min(math.ceil(_SAMPLE_SIDE_M / cell_m), _LARGEST_SAMPLE_CELLS)
        rows, cols = (_even_part(length, side) for length in extent.shape)
        windows = _cut(extent, rows, cols, self.patches)
        fullest = max(filled for _, filled in windows)
        candidates = [window for window, filled in windows if filled >= fullest / 2]
        count = min(max(_FULL_SAMPLES * side**2 // fullest, 1), _MOST_SAMPLES, len(candidates))
        return [candidates[(2 * i + 1) * len(candidates) // (2 * count)] for i in range(count)]


def overlapping(rectangles: np.ndarray, bounds: Bounds) -> list[int]:
    west, south, east, north = rectangles.T
    across = (west < bounds.east) & (east > bounds.west)
    return np.flatnonzero(across & (south < bounds.north) & (north > bounds.south)).tolist()


def joined(patches: Iterable[Bounds]) -> list[Bounds]:
    """The same land in fewer rectangles: those that share a whole side become one."""
    for _ in range(2):
        runs: list[Bounds] = []
        for patch in sorted(patches, key=lambda patch: (patch.south, patch.north, patch.west)):
            if runs and runs[-1][1:] == (patch.south, patch.west, patch.north):
                patch = runs.pop().union(patch)
            runs.append(patch)
        # Mirrored, so that the second pass joins columns and mirrors them back.
        patches = [Bounds(run.south, run.west, run.north, run.east) for run in runs]
    return list(patches)


def tile_bands(tiles: list[Grid]) -> list[list[int]]:
    """The tiles in groups that share no row with another group, north to south."""
    bands: list[list[int]] = []
    bottom = None
    for place in sorted(range(len(tiles)), key=lambda place: tiles[place].first_row):
        tile = tiles[place]
        if bottom is None or tile.first_row >= bottom:
            bands.append([])
            bottom = tile.first_row
        bands[-1].append(place)
        bottom = max(bottom, tile.first_row + tile.rows)
    return bands


def require_tiles_fit(tiles: Iterable[Grid], halo_m: float) -> None:
    for window in (tile.padded(halo_m) for tile in tiles):
        if window.rows * window.cols > MAX_TILE_CELLS:
            raise InputError(
                f"A tile and its {halo_m:.0f} m halo would be {window.cols:,} by {window.rows:,} "
                f"cells of {window.cell_m:g} m. Raise --resolution, or lower --tile-size."
            )


def _default_tile_shape(extent: Grid) -> tuple[int, int]:
    longest = min(_LARGEST_TILE_CELLS, math.ceil(_LARGEST_TILE_M / extent.cell_m))
    rows, cols = (_even_part(side, longest) for side in extent.shape)
    least_cells = min(_WORTH_HALVING_CELLS, _WORTH_HALVING_M2 / extent.cell_m**2)
    if (rows, cols) == extent.shape and rows * cols >= least_cells:
        # Many steps use one core, so two halves side by side beat one tile despite their halos.
        return math.ceil(rows / 2), cols
    return rows, cols


def _even_part(length: int, longest: int) -> int:
    return math.ceil(length / math.ceil(length / longest))


def _cut(extent: Grid, rows: int, cols: int, patches: Iterable[Bounds]) -> list[tuple[Grid, int]]:
    """Each window that holds data, cropped to it, with the number of cells covered."""
    pieces: dict[tuple[int, int], set[Grid]] = {}
    for bounds in patches:
        patch = extent.intersection(Grid.covering(bounds, extent.cell_m))
        if patch is None:
            continue
        down, across = patch.slices_in(extent)
        for i, j in product(_spanned(down, rows), _spanned(across, cols)):
            if piece := patch.intersection(extent.window(i * rows, j * cols, rows, cols)):
                pieces.setdefault((i, j), set()).add(piece)
    windows = []
    for _, parts in sorted(pieces.items()):
        window = enclosing(parts)
        covered = sum(part.rows * part.cols for part in parts)
        windows.append((window, min(covered, window.rows * window.cols)))
    return windows


def _spanned(cells: slice, size: int) -> range:
    return range(cells.start // size, (cells.stop - 1) // size + 1)


def enclosing(grids: Iterable[Grid]) -> Grid:
    first, *others = grids
    bounds = reduce(Bounds.union, (grid.bounds for grid in others), first.bounds)
    return Grid.covering(bounds, first.cell_m, first.frame)
