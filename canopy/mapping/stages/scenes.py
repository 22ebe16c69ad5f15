"""Any window of a survey, as the scene that a method is given."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from threading import Lock

import numpy as np

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Image, Raster
from canopy.core.trees import Treetops
from canopy.io.raster.elevations import SurfaceMosaic
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic
from canopy.mapping.inputs import Guidance
from canopy.mapping.stages.model_heights import Heights
from canopy.mapping.steps import Alignment, Delineation, Patch, Step
from canopy.survey.tiling import Islands

# Burning polygons changes the process's filters of warnings, which threads share.
_MASK_LOCK = Lock()


@dataclass(frozen=True)
class Scenes:
    """`extent` is the grid around all the data, and `steps` lead from its heights to a scene."""

    extent: Grid
    heights: Heights | None
    chms: ChmMosaic | None
    images: ImageMosaic | None
    guidance: Guidance
    min_height_m: float
    islands: Islands
    steps: tuple[Step, ...] = ()

    @property
    def has_heights(self) -> bool:
        return self.heights is not None or self.chms is not None

    @property
    def has_terrain(self) -> bool:
        return self.heights is not None or isinstance(self.chms, SurfaceMosaic)

    def halo_m(self, delineations: Iterable[Delineation]) -> float:
        cell_m = self.extent.cell_m
        widest_m = max(step.reach_m(cell_m) for step in delineations)
        return widest_m + sum(step.reach_m(cell_m) for step in self.steps)

    def around(self, tile: Grid, halo_m: float) -> Grid:
        return self._island(tile).intersection(tile.padded(halo_m)) or tile

    def _island(self, grid: Grid) -> Grid:
        """All the data that a tile is worked on with."""
        land = self.islands.around(grid.bounds, math.inf).union(grid.bounds)
        return Grid.covering(land, grid.cell_m, grid.frame)

    def chm(self, grid: Grid) -> Raster | None:
        if self.heights is not None:
            return self.heights.chm(grid)
        return None if self.chms is None else self.chms.read(grid)

    def dem(self, grid: Grid) -> Raster | None:
        if isinstance(self.chms, SurfaceMosaic):
            return self.chms.terrain.read(grid)
        return None if self.heights is None else self.heights.dem(grid)

    def image(self, grid: Grid) -> Image | None:
        """Aligned, with nothing excluded."""
        shift_m = next(step.shift_m for step in self.steps if isinstance(step, Alignment))
        return None if self.images is None else self.images.read(grid, shift_m)

    def read(self, grid: Grid, has_halo: bool = False) -> Scene:
        """The networks skip the rim of a scene that has a halo."""
        patch = self.patch(grid, has_halo)
        for step in self.steps:
            patch = step.apply(patch)
        return patch.scene

    def patch(self, grid: Grid, has_halo: bool = False) -> Patch:
        """The heights and the user's guidance, before any of `steps`."""
        chm, guidance = self.chm(grid), self.guidance
        excluded = None if guidance.exclude is None else guidance.exclude.read(grid)
        if chm is not None and excluded is not None:
            chm.values[excluded & ~np.isnan(chm.values)] = 0
        if chm is not None and self.heights is not None:
            chm = self.heights.with_returns(chm)
        mask = None if guidance.mask is None else guidance.mask.read(grid)
        xy = guidance.treetops_xy
        tops = None if xy is None else cells_of_tops(xy, grid)[0]
        survey = self._island(grid) if has_halo else None
        scene = Scene(chm, None, self.min_height_m, mask, tops, excluded, survey=survey)
        if self.images is None:
            return Patch(grid, scene)
        return Patch(grid, scene, read_image=self._allowed_image, pixel_m=self.images.detail_m)

    def _allowed_image(self, grid: Grid, shift_m: tuple[float, float]) -> Image:
        assert self.images is not None
        image = self.images.read(grid, shift_m)
        if self.guidance.exclude is not None:
            image.values[:, self.guidance.exclude.read(grid)] = np.nan
        return image

    def allowed(self, grid: Grid) -> np.ndarray:
        """The cells in which the user's masks let a tree be."""
        mask, exclude = self.guidance.mask, self.guidance.exclude
        with _MASK_LOCK:
            allowed = np.ones(grid.shape, np.bool_) if mask is None else mask.read(grid)
            return allowed if exclude is None else allowed & ~exclude.read(grid)

    def wanted(self, grid: Grid, tops: Treetops) -> np.ndarray:
        """Which of the tops lie in the part of the survey that was asked for."""
        keep = np.ones(len(tops.rows), np.bool_)
        if (part := self.guidance.bounds) is not None:
            x, y = grid.centres(*tops)
            keep &= (x >= part.west) & (x < part.east) & (y > part.south) & (y <= part.north)
        if self.guidance.area is not None:
            keep &= self.guidance.area.read(grid)[tops]
        return keep


def cells_of_tops(xy: np.ndarray, grid: Grid) -> tuple[Treetops, np.ndarray]:
    """The first given treetop of each cell, in reading order, and its index among the given."""
    rows, cols = grid.cells_at(*xy.T)
    inside = np.flatnonzero(grid.holds(rows, cols))
    given = inside[np.unique(rows[inside] * grid.cols + cols[inside], return_index=True)[1]]
    return Treetops(rows[given], cols[given]), given
