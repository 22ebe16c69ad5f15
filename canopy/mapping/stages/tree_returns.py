"""Which single returns may come from a tree, by what the survey's rasters say."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.core.points import PointCloud
from canopy.kernels.morphology import dilation
from canopy.lidar.ground.point_classes import heights_above
from canopy.lidar.returns import NOISE_CLASSES, STRUCTURE_CLASSES, WATER_CLASS, has_class
from canopy.mapping.stages.model_heights import Heights

_GROUND_CLASS = 2
_NOT_TREE_CLASSES = [_GROUND_CLASS, WATER_CLASS, *NOISE_CLASSES, *STRUCTURE_CLASSES]
# The CHM holds no bird, fog, wire or roof, so a return this far over it is none of its crowns'.
_ABOVE_CANOPY_M = 2.0
_NEXT_CELLS = 1.5
_WINDOW_M = 512.0


def tree_returns(
    cloud: PointCloud, grid: Grid, heights: Heights, low_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each return's height above the ground, and whether it may be a tree's."""
    height_m = heights_above(cloud, heights.dem(grid))
    canopy_m = dilation(heights.chm(grid).values, _NEXT_CELLS)[grid.cells_at(cloud.x, cloud.y)]
    is_tree = (height_m >= low_m) & (canopy_m >= low_m) & (height_m <= canopy_m + _ABOVE_CANOPY_M)
    return height_m, is_tree & ~cloud.withheld & ~has_class(cloud.classification, _NOT_TREE_CLASSES)


def by_window(cloud: PointCloud, heights: Heights) -> Iterator[tuple[np.ndarray, PointCloud, Grid]]:
    """A chunk with its dirt withheld, by map square, since a grid around all of it may be vast."""
    cloud, cell_m = heights.cleaned(cloud), heights.plan.cell_m
    squares = np.floor(cloud.x / _WINDOW_M) * 2**26 + np.floor(cloud.y / _WINDOW_M)
    arrays = [name for name, value in vars(cloud).items() if isinstance(value, np.ndarray)]
    for square in np.unique(squares[np.diff(squares, prepend=np.nan) != 0]):
        members = np.flatnonzero(squares == square)
        part = replace(cloud, **{name: getattr(cloud, name)[members] for name in arrays})
        bounds = Bounds(part.x.min(), part.y.min(), part.x.max(), part.y.max())
        yield members, part, Grid.covering(bounds, cell_m, cloud.frame).padded(3 * cell_m)
