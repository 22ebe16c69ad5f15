"""Write point files again, with what the survey's rasters say about each point."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from canopy.core.grid import Bounds, Grid
from canopy.core.points import GROUND_CLASS, WATER_CLASS, PointCloud
from canopy.inventory.return_store import snapped
from canopy.io.points import PointSource, PointSurvey
from canopy.io.points.rewrite import rewrite_points
from canopy.kernels.morphology import dilation
from canopy.kernels.runtime import thread_count
from canopy.lidar.height_models import heights_above
from canopy.lidar.returns import has_class
from canopy.mapping.stages.model_heights import Heights
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, cell_count
from canopy.survey.workspace import digest

# The CHM holds no bird, fog, wire or roof, so a return this far over it is none of its crowns'.
_ABOVE_CANOPY_M = 2.0
_NEXT_CELLS = 1.5
_WINDOW_M = 512.0

_TREE_FIELDS = {"tree_id": np.uint32, "height_above_ground": np.float32}

# The tree of each x, y and height on a grid.
Owners = Callable[[Grid, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def tree_returns(
    cloud: PointCloud, grid: Grid, heights: Heights, low_m: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each return's height above the ground, and whether it may be a tree's."""
    height_m = heights_above(cloud, heights.dem(grid))
    canopy_m = dilation(heights.chm(grid).values, _NEXT_CELLS)[grid.cells_at(cloud.x, cloud.y)]
    is_tree = (height_m >= low_m) & (canopy_m >= low_m) & (height_m <= canopy_m + _ABOVE_CANOPY_M)
    options = heights.plan.options
    others = GROUND_CLASS, WATER_CLASS, *options.noise_classes, *options.structure_classes
    return height_m, is_tree & ~cloud.withheld & ~has_class(cloud.classification, others)


def by_window(cloud: PointCloud, heights: Heights) -> Iterator[tuple[np.ndarray, PointCloud, Grid]]:
    """A chunk with its noise withheld, by map square, since a grid around all of it may be vast."""
    cloud, cell_m = heights.cleaned(cloud), heights.plan.cell_m
    squares = np.floor(cloud.x / _WINDOW_M) * 2**26 + np.floor(cloud.y / _WINDOW_M)
    arrays = [name for name, value in vars(cloud).items() if isinstance(value, np.ndarray)]
    for square in np.unique(squares[np.diff(squares, prepend=np.nan) != 0]):
        members = np.flatnonzero(squares == square)
        part = replace(cloud, **{name: getattr(cloud, name)[members] for name in arrays})
        bounds = Bounds(part.x.min(), part.y.min(), part.x.max(), part.y.max())
        yield members, part, Grid.covering(bounds, cell_m, cloud.frame).padded(3 * cell_m)


def write_tree_points(
    run: Run, sources: dict[str, PointSource], heights: Heights, owners: Owners, low_m: float
) -> None:
    """Copy each source under the given name, with its trees. `run.collect` gets the copies."""
    files = {digest(name): (source, name) for name, source in sources.items()}
    label = partial(_tree_fields, heights, owners, low_m)
    run.tasks("points", partial(_rewrite, label), files, cell_count(heights.tiles), holds_gil=True)


def _rewrite(
    label: Callable[[PointCloud], dict[str, np.ndarray]],
    file: tuple[PointSource, str],
    store: StoreWriter,
) -> None:
    source, name = file
    rewrite_points(source, store.result(name), label, _TREE_FIELDS, threaded=thread_count() > 1)


def _tree_fields(
    heights: Heights, owners: Owners, low_m: float, cloud: PointCloud
) -> dict[str, np.ndarray]:
    ids, above_m = (np.zeros(len(cloud), kind) for kind in _TREE_FIELDS.values())
    for members, part, grid in by_window(cloud, heights):
        above_m[members], is_tree = tree_returns(part, grid, heights, low_m)
        lit = members[is_tree]
        ids[lit] = owners(grid, *snapped(cloud.x[lit], cloud.y[lit], above_m[lit]))
    return dict(zip(_TREE_FIELDS, (ids, above_m), strict=True))


def copy_names(points: PointSurvey) -> list[str]:
    """`points.laz` for one file, or `points/NAME.laz` for each of many."""
    stems = [source.path.stem for source in points.sources]
    if len(stems) + len(points.unreadable) == 1:
        return ["points.laz"]
    if len({stem.lower() for stem in stems}) < len(stems):
        stems = [f"{number}_{stem}" for number, stem in enumerate(stems, 1)]
    return [f"points/{stem}.laz" for stem in stems]
