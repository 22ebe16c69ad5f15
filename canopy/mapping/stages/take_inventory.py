"""The stages of `--understorey` and `--metrics`, in order."""

from functools import partial

import numpy as np

from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.drawing.side_view import NAME, draw_side_view
from canopy.inventory.return_shelf import ReturnShelf
from canopy.mapping.job import Job
from canopy.mapping.stages.find_understorey import Understorey, find_understorey
from canopy.mapping.stages.gather_returns import gather_returns
from canopy.mapping.stages.measure_returns import Measuring
from canopy.mapping.stages.prepare_survey import Part, Survey
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.stages.stitch_crowns import Trees
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter

_STRIP_LENGTH_M, _STRIP_DEPTH_M = 100.0, 6.0


def take_inventory(
    job: Job, run: Run, part: Part | None, survey: Survey, trees: Trees
) -> tuple[Trees, Understorey | None]:
    scenes, points, returns, understorey = survey.scenes, job.sources.points, None, None
    if points and scenes.heights:
        with run.stage("gather"):
            around = part and part.surroundings(points.frame)
            near = files_meeting(points, around) if around else points
            files = [file for file in near.sources if file.path not in survey.gaps]
            region = around.bounds if around else None
            returns = gather_returns(
                run, files, region, scenes.heights, scenes.min_height_m, job.request.metrics
            )
        if job.request.understorey:
            with run.stage("understorey"):
                understorey = find_understorey(run, scenes, trees, returns)
                run.tasks("side_view", partial(_show_strip, returns), {"all": understorey}, None)
    with run.stage("measure"):
        trees = Measuring(scenes, trees, returns, understorey, job.request.metrics).measured(run)
    run.release("gather")
    return trees, understorey


def _show_strip(returns: ReturnShelf, understorey: Understorey, store: StoreWriter) -> None:
    """From west to east, through the understorey tree nearest to the middle."""
    extent = understorey.scenes.extent
    middle = np.reshape(understorey.scenes.guidance.bounds or extent.bounds, (2, 2)).mean(axis=0)
    nearest = (np.inf, *middle)
    for place in range(len(understorey.shelf.stores)):
        xy = understorey.found(place)[:, :2]
        if len(xy):
            away_m = np.hypot(*(xy - middle).T)
            nearest = min(nearest, (away_m.min(), *xy[away_m.argmin()]))
    half = np.array([_STRIP_LENGTH_M, _STRIP_DEPTH_M]) / 2
    strip = Bounds(*(nearest[1:] - half), *(nearest[1:] + half)).intersection(extent.bounds)
    columns = returns.read(strip or extent.window(0, 0, 1, 1).bounds)
    strip, (x, y), height_m = columns.grid.bounds, columns.xy(), columns.height_m
    grid = Grid.covering(strip.padded(1), extent.cell_m, extent.frame)
    ids = np.where(height_m > 0, understorey.owners(grid, x, y, height_m), 0)
    tops = understorey.around(strip)
    tops = tops[columns.grid.holds(*columns.grid.cells_at(*tops.T[:2])) & (tops[:, 4] > 0)]
    order = np.lexsort((height_m, x, -y))
    draw_side_view(
        store.result(NAME),
        np.column_stack([x - strip.west, height_m, ids])[order],
        np.column_stack([tops[:, 0] - strip.west, tops[:, 2], tops[:, 4], tops[:, 5] > 0]),
        f"Seen from the south: {describe_bounds(strip, extent.frame)}",
    )
