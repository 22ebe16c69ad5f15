"""Write point files again, with what the survey's rasters say about each point."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from canopy.core.grid import Grid
from canopy.core.points import PointCloud
from canopy.inventory.packed_returns import snapped
from canopy.io.points import PointSource, PointSurvey
from canopy.io.points.rewrite import rewrite_points
from canopy.kernels.runtime import thread_count
from canopy.lidar.ground.point_classes import classify_ground
from canopy.mapping.stages.model_heights import Heights
from canopy.mapping.stages.tree_returns import by_window, tree_returns
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, cell_count
from canopy.survey.workspace import digest

_UNCLASSIFIED, _GROUND = 1, 2
_TREE_FIELDS = {"tree_id": np.uint32, "height_above_ground": np.float32}

# The tree of each x, y and height on a grid.
Owners = Callable[[Grid, np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def write_tree_points(
    run: Run, sources: dict[str, PointSource], heights: Heights, owners: Owners, low_m: float
) -> None:
    """Copy each source under the given name, with its trees. `run.collect` gets the copies."""
    files = {digest(name): (source, name) for name, source in sources.items()}
    label = partial(_tree_fields, heights, owners, low_m)
    run.tasks("points", partial(_rewrite, label), files, cell_count(heights.tiles), holds_gil=True)


def write_ground_points(source: PointSource, out: Path, heights: Heights) -> int:
    """Set class 2 on the ground and take it off all else. Returns the ground count."""
    counts = []

    def classify(cloud: PointCloud) -> dict[str, np.ndarray]:
        is_ground = np.zeros(len(cloud), np.bool_)
        for members, part, grid in by_window(cloud, heights):
            is_ground[members] = classify_ground(part, heights.dem(grid), heights.plan)
        counts.append(int(is_ground.sum()))
        others = np.where(cloud.classification == _GROUND, _UNCLASSIFIED, cloud.classification)
        return {"classification": np.where(is_ground, _GROUND, others).astype(np.uint8)}

    rewrite_points(source, out, classify, threaded=thread_count() > 1)
    return sum(counts)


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
