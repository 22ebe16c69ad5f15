"""Decode the points once more, and file those that the inventory needs by where they lie."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from canopy.core.grid import Bounds
from canopy.inventory.packed_returns import Square, pack
from canopy.inventory.return_shelf import ReturnShelf, file_returns
from canopy.io.points import PointSource
from canopy.io.points.point_source import intensity_of
from canopy.kernels.runtime import read_ahead, thread_count
from canopy.mapping.stages.model_heights import Heights
from canopy.mapping.stages.tree_returns import by_window, tree_returns
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, cell_count
from canopy.survey.workspace import digest, stamp

_POINTS_A_TASK = 20_000_000


def gather_returns(
    run: Run,
    sources: list[PointSource],
    region: Bounds | None,
    heights: Heights,
    low_m: float,
    with_intensity: bool,
) -> ReturnShelf:
    """Intensities hardly compress, so they are kept only if wanted."""
    parts = {
        digest([str(source.path.resolve()), stamp(source.path), number]): part
        for source in sources
        for number, part in enumerate(source.parts(_POINTS_A_TASK))
    }
    work = partial(_gather_part, region, heights, low_m, with_intensity)
    return ReturnShelf.of(
        run.tasks("gather", work, parts, cell_count(heights.tiles), holds_gil=True)
    )


def _gather_part(
    region: Bounds | None,
    heights: Heights,
    low_m: float,
    with_intensity: bool,
    source: PointSource,
    store: StoreWriter,
) -> None:
    if with_intensity:
        source = replace(source, reader=source.reader.with_intensity())

    def packed() -> Iterator[tuple[Square, np.ndarray]]:
        for returns in read_ahead(source.batches(region, threaded=thread_count() > 1)):
            intensity = intensity_of(returns) * with_intensity
            for members, part, grid in by_window(source.cloud_of(returns), heights):
                height_m, is_tree = tree_returns(part, grid, heights, low_m)
                kept = is_tree | (part.is_last & ~part.withheld & np.isfinite(height_m))
                height_m = np.where(is_tree, height_m, 0)
                fields = part.x, part.y, height_m, part.is_last, intensity[members]
                yield from pack(*(values[kept] for values in fields))

    file_returns(packed(), store)
