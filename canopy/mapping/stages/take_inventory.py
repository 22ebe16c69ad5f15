"""The stages for numbered trees: file the returns by place, and run the last steps on each tile."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.core.method import ImageSource, Scene
from canopy.drawing import NAME, draw_side_view
from canopy.inventory.return_store import (
    ReturnStore,
    Square,
    file_returns,
    pack,
)
from canopy.inventory.understorey import deep_pulses_per_m2
from canopy.io.points import PointSource
from canopy.io.points.point_source import intensity_of
from canopy.kernels.runtime import read_ahead, thread_count
from canopy.mapping.inputs import Job
from canopy.mapping.stages.label_points import by_window, tree_returns
from canopy.mapping.stages.model_heights import Heights
from canopy.mapping.stages.prepare_survey import Part, Scenes, Survey
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.stages.stitch_crowns import Trees, save_table
from canopy.mapping.steps import Patch, Step, steps_in
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter, by_position, cell_count
from canopy.survey.tiling import tile_bands
from canopy.survey.workspace import digest, stamp

_POINTS_A_TASK = 20_000_000


_STRIP_LENGTH_M, _STRIP_DEPTH_M = 100.0, 6.0


def gather_returns(
    run: Run,
    sources: list[PointSource],
    region: Bounds | None,
    heights: Heights,
    low_m: float,
    with_intensity: bool,
) -> ReturnStore:
    """Intensities hardly compress, so they are kept only if wanted."""
    parts = {
        digest([str(source.path.resolve()), stamp(source.path), number]): part
        for source in sources
        for number, part in enumerate(source.parts(_POINTS_A_TASK))
    }
    work = partial(_gather_part, region, heights, low_m, with_intensity)
    return ReturnStore.of(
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


def take_inventory(
    job: Job, run: Run, part: Part | None, survey: Survey, trees: Trees
) -> tuple[Trees, dict[str, Any]]:
    """Also returns what `run.json` records of it."""
    scenes, points, returns, chosen = survey.scenes, job.sources.points, None, {}
    asked = job.settings, job.request.flags
    if points and scenes.heights and (job.request.metrics or job.request.understorey):
        with run.stage("gather"):
            around = part and part.surroundings(points.frame)
            near = files_meeting(points, around) if around else points
            files = [file for file in near.sources if file.path not in survey.gaps]
            region = around.bounds if around else None
            returns = gather_returns(
                run, files, region, scenes.heights, scenes.min_height_m, job.request.metrics
            )
    for step in steps_in("understorey", *asked):
        with run.stage("understorey"):
            work = partial(_search_tile, step, scenes, trees, returns)
            searched = trees.claims.tasks(run, "understorey", work).stores
            trees = replace(trees, understorey=_numbered(run, trees, searched))
            seen = sum((Counter(store.notes()["seen"]) for store in searched), Counter[str]())
            per_m2 = deep_pulses_per_m2(seen, scenes.extent.cell_m)
            chosen["understorey"] = {"deep_pulses_per_m2": per_m2}
            run.tasks("side_view", partial(_show_strip, scenes, trees), {"all": returns}, None)
    with run.stage("measure"):
        steps = [step.fitted(survey.sample_patches) for step in steps_in("measure", *asked)]
        work = partial(_measure_tile, steps, scenes, trees, returns)
        trees = replace(trees, measured=list(trees.claims.tasks(run, "measure", work).stores))
    run.release("gather")
    return trees, chosen | {name: value for step in steps for name, value in step.chosen().items()}


def _search_tile(
    step: Step,
    scenes: Scenes,
    trees: Trees,
    returns: ReturnStore | None,
    place: int,
    store: StoreWriter,
) -> None:
    tile = trees.claims.tiles[place]
    patch = step.apply(Patch(tile, numbered=trees.among(scenes, returns)))
    tops = patch.understorey
    tops[:, 4] = scenes.wanted(tile)[tile.cells_at(*tops.T[:2])]
    store.add_array("tops", tops)
    store.notes["seen"] = dict(patch.counts)


def _numbered(run: Run, trees: Trees, searched: Sequence[Store]) -> list[Store]:
    """The wanted tops of the understorey get the IDs that follow those of the crowns."""
    tiles = trees.claims.tiles
    numbered = [run.store("understorey_numbers", key) for key in by_position(tiles)]
    last_id = trees.last_id
    for band in tile_bands(tiles):
        parts = [searched[place].array("tops") for place in band]
        found = np.vstack(parts)
        rows, cols = tiles[0].cells_at(*found.T[:2])
        order = np.lexsort((found[:, 1], found[:, 0], -found[:, 2], cols, rows))
        order = order[found[order, 4] > 0]
        found[order, 4] = last_id + 1 + np.arange(len(order))
        last_id += len(order)
        for place, part in zip(band, np.split(found, np.cumsum([*map(len, parts)])), strict=False):
            with numbered[place].writing() as store:
                store.add_array("tops", part[np.argsort(part[:, 4], kind="stable")])
    return numbered


def _measure_tile(
    steps: list[Step],
    scenes: Scenes,
    trees: Trees,
    returns: ReturnStore | None,
    place: int,
    store: StoreWriter,
) -> None:
    images, source = scenes.images, None
    if images is not None:
        source = ImageSource(images.detail_m, partial(images.read, shift_m=scenes.shift_m))
    patch = Patch(
        trees.claims.tiles[place],
        Scene(_image_source=source),
        numbered=trees.among(scenes, returns),
        tables={"crowns": trees.table(place, "crowns")},
        images=images,
        shift_m=scenes.shift_m,
    )
    if trees.understorey:
        tops = trees.understorey[place].array("tops")
        patch = replace(patch, understorey=tops[tops[:, 4] > 0])
    for step in steps:
        patch = step.apply(patch)
    for layer, table in patch.tables.items():
        save_table(store, layer, table)


def _show_strip(
    scenes: Scenes, trees: Trees, returns: ReturnStore | None, store: StoreWriter
) -> None:
    """From west to east, through the understorey tree nearest to the middle."""
    assert returns is not None and trees.understorey is not None
    extent = scenes.extent
    middle = np.reshape(scenes.guidance.bounds or extent.bounds, (2, 2)).mean(axis=0)
    nearest = (np.inf, *middle)
    for tops in (each.array("tops") for each in trees.understorey):
        if len(xy := tops[tops[:, 4] > 0, :2]):
            away_m = np.hypot(*(xy - middle).T)
            nearest = min(nearest, (away_m.min(), *xy[away_m.argmin()]))
    half = np.array([_STRIP_LENGTH_M, _STRIP_DEPTH_M]) / 2
    strip = Bounds(*(nearest[1:] - half), *(nearest[1:] + half)).intersection(extent.bounds)
    columns = returns.read(strip or extent.window(0, 0, 1, 1).bounds)
    strip, (x, y), height_m = columns.grid.bounds, columns.xy(), columns.height_m
    grid = Grid.covering(strip.padded(1), extent.cell_m, extent.frame)
    ids = np.where(height_m > 0, trees.among(scenes).owners(grid, x, y, height_m), 0)
    tops = trees.tops(strip)
    tops = tops[columns.grid.holds(*columns.grid.cells_at(*tops.T[:2])) & (tops[:, 4] > 0)]
    order = np.lexsort((height_m, x, -y))
    draw_side_view(
        store.result(NAME),
        np.column_stack([x - strip.west, height_m, ids])[order],
        np.column_stack([tops[:, 0] - strip.west, tops[:, 2], tops[:, 4], tops[:, 5] > 0]),
        f"Seen from the south: {describe_bounds(strip, extent.frame)}",
    )
