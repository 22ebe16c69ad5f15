"""The driver for surveys: it runs the steps on tiles, in stages that each leave checkpoints."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns
from canopy.drawing import draw_curve
from canopy.io.points import PointSource, PointSurvey
from canopy.kernels.regions import zonal_max
from canopy.mapping.inputs import Guidance
from canopy.mapping.job import Job
from canopy.mapping.measure_trees import measure, surveyed
from canopy.mapping.settings import Settings, class_name, describe_method, is_users_own
from canopy.mapping.stages.label_points import copy_names, write_tree_points
from canopy.mapping.stages.prepare_survey import (
    PART_MARGIN_M,
    Part,
    Scenes,
    Survey,
    cells_of_tops,
    prepare_survey,
)
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.stages.stitch_crowns import (
    CROWN_HEIGHT,
    UNWANTED,
    Claims,
    assign_canopy,
    save_table,
    stitch,
)
from canopy.mapping.stages.write_results import Results, save_steps, saved_steps, write_results
from canopy.mapping.steps import Delineation, Patch, steps_of
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import Footprint, joined, require_tiles_fit
from canopy.survey.workspace import READING


def run_pipeline(job: Job, run: Run) -> dict[str, Any]:
    """Write every output into `run.results`. Returns what was found and chosen, for the record."""
    rectangles, flag = job.guidance.rectangles, "--area" if job.guidance.area else "--bounds"
    part = Part(rectangles, flag) if rectangles else None
    survey = prepare_survey(run, job, part)
    if not survey.gaps:  # A file that is repaired will be merged with the others again.
        run.release(READING, "reread")
    scenes, extent = survey.scenes, _output_extent(survey)
    with run.stage("crowns"):
        steps = _fitted_delineations(job.settings, survey, run.results)
        methods = {layer: step.method for layer, step in steps.items()}
        extras = job.request.write_steps, job.request.needs_whole_trees
        claims = claim_crowns(run, scenes, survey.tiles, steps, *extras)
    with run.stage("stitch"):
        trees = stitch(run, scenes, claims, methods)
    if job.request.needs_whole_trees:
        with run.stage("assign"):
            trees = assign_canopy(run, scenes, trees)
    layers, understorey = list(methods), None
    if job.request.metrics or job.request.understorey:
        from canopy.mapping.stages.take_inventory import take_inventory

        trees, understorey = take_inventory(job, run, part, survey, trees)
        layers += ["understorey"] if understorey else []
    if job.request.write_points and job.sources.points and scenes.heights:
        with run.stage("points"):
            files = _files_to_label(job.sources.points, part, survey)
            owners = (understorey or trees).owners
            write_tree_points(run, files, scenes.heights, owners, scenes.min_height_m)
    with run.stage("write"):
        results = Results(extent, scenes, trees, layers, _title(job))
        counts = write_results(run, results, job.request.tiled, job.request.export_formats)
    halo_m = scenes.halo_m(steps.values())
    _warn_of_surprises(job, survey, halo_m, counts["crowns"])
    chosen = survey.chosen | {"method": describe_method(methods["crowns"])}
    chosen["working_cell_m"] = methods["crowns"].working_cell_m(extent.cell_m)
    if is_users_own(methods["crowns"]):
        chosen["method_class"] = class_name(methods["crowns"])
    if job.request.write_steps:
        chosen["steps"] = list(saved_steps(claims.tile_store))
    if "valley_crowns" in methods:
        chosen["valley"] = methods["valley_crowns"].to_mapping()
    if understorey:
        chosen["understorey"] = {"deep_pulses_per_m2": understorey.deep_pulses_per_m2}
    land = survey.footprint.overlap(Footprint(rectangles or (extent.bounds,), extent.frame))
    mapped = joined(land.patches)
    return {
        "tree_count": counts["crowns"],
        **({"understorey_count": counts["understorey"]} if understorey else {}),
        "bounds": [edge / extent.frame.metres_per_unit for edge in extent.bounds],
        "mapped": [[edge / extent.frame.metres_per_unit for edge in box] for box in mapped],
        "gaps": [{"file": str(path.resolve()), "fault": why} for path, why in survey.gaps.items()],
        "chosen": chosen | {"tiles": len(survey.tiles), "halo_m": halo_m},
        "counts": dict(survey.counts),
    }


def claim_crowns(
    run: Run,
    scenes: Scenes,
    tiles: list[Grid],
    steps: dict[str, Delineation],
    with_steps: bool,
    keeps_unwanted: bool,
) -> Claims:
    """Each tile finds and measures the crowns whose tops it holds, by each output layer's step.

    `keeps_unwanted` also stores what sharing out the canopy takes: each crown's height in its
    cells, and the trees around the part that was asked for.
    """
    halo_m = scenes.halo_m(steps.values())
    require_tiles_fit(tiles, halo_m)
    work = partial(_claim_tile, scenes, steps, halo_m, with_steps, keeps_unwanted)
    stores = run.tasks("crowns", work, by_position(tiles), cell_count(tiles))
    windows = [scenes.around(tile, halo_m) for tile in tiles]
    return Claims(tiles, windows, TileStore.of(stores, [window.bounds for window in windows]))


def _claim_tile(
    scenes: Scenes,
    steps: dict[str, Delineation],
    halo_m: float,
    with_steps: bool,
    keeps_unwanted: bool,
    tile: Grid,
    store: StoreWriter,
) -> None:
    scene = scenes.read(scenes.around(tile, halo_m), has_halo=True)
    dem, main = scenes.dem(scene.grid), steps["crowns"].method

    def crowns_of(layer: str, scene: Scene) -> Crowns:
        crowns = steps[layer].apply(Patch(scene.grid, scene, dem)).crowns
        assert crowns is not None
        return crowns

    grids: dict[str, Raster] = {}
    found = {main: crowns_of("crowns", scene.recording(grids) if with_steps else scene)}
    if with_steps:
        save_steps(store, grids, Raster(surveyed(scene, main.needs), scene.grid), tile)
    if keeps_unwanted:
        store.add_raster(CROWN_HEIGHT, _crown_heights(found[main], scene, tile))
    if keeps_unwanted and scenes.guidance.bounds is not None:
        unwanted = _owned(found[main], tile, scenes, wanted=False)
        save_table(store, UNWANTED, measure(unwanted, scene, dem, main.needs))
    for layer, step in steps.items():
        if (method := step.method) not in found:
            found[method] = crowns_of(layer, scene.without_treetops())
        crowns = _owned(found[method], tile, scenes)
        if scenes.guidance.treetops_xy is not None and layer == "crowns":
            crowns = _with_input_rows(crowns, scenes.guidance)
        store.add_raster(layer, crowns.labels)
        store.add_array(f"{layer}/tops", np.array(crowns.tops, np.int64))
        store.notes[f"{layer}/own_columns"] = list(crowns.columns)
        store.notes[f"{layer}/is_smooth"] = crowns.is_smooth
        save_table(store, layer, measure(crowns, scene, dem, method.needs))


def _owned(crowns: Crowns, tile: Grid, scenes: Scenes, wanted: bool = True) -> Crowns:
    """The crowns with their top in the tile, in reading order."""
    grid, (rows, cols) = crowns.labels.grid, crowns.tops
    keep = _has_top_in(crowns, tile) & (scenes.wanted(grid, crowns.tops) == wanted)
    order = np.lexsort((cols, rows))
    return crowns.select(order[keep[order]])


def _has_top_in(crowns: Crowns, tile: Grid) -> np.ndarray:
    down, across = tile.slices_in(crowns.labels.grid)
    return tile.holds(crowns.tops.rows - down.start, crowns.tops.cols - across.start)


def _crown_heights(crowns: Crowns, scene: Scene, tile: Grid) -> Raster:
    """In the cells of each crown with its top in the tile, the greatest height of any of them."""
    assert scene.chm is not None
    heights_m = np.nan_to_num(zonal_max(crowns.labels.values, scene.chm.values, len(crowns)))
    by_label = np.insert(heights_m * _has_top_in(crowns, tile), 0, 0)
    return crowns.labels.with_values(by_label[crowns.labels.values])


def _with_input_rows(crowns: Crowns, guidance: Guidance) -> Crowns:
    """Say which of the user's treetops each crown grew from, so that their table can be joined."""
    assert guidance.treetops_xy is not None and guidance.treetop_rows is not None
    tops, given = cells_of_tops(guidance.treetops_xy, crowns.labels.grid)
    by_label = np.zeros(len(crowns) + 1, np.int64)
    by_label[crowns.labels.values[tops]] = guidance.treetop_rows[given]
    return replace(crowns, columns=crowns.columns | {"input_row": by_label[1:]})


def _files_to_label(
    points: PointSurvey, part: Part | None, survey: Survey
) -> dict[str, PointSource]:
    """By the name of each one's copy, which depends on neither the part nor the gaps."""
    near = files_meeting(points, Footprint(part.rectangles, points.frame)) if part else points
    wanted = {file for file in near.sources if file.path not in survey.gaps}
    named = zip(copy_names(points), points.sources, strict=True)
    return {name: file for name, file in named if file in wanted}


def _fitted_delineations(
    settings: Settings, survey: Survey, folder: Path
) -> dict[str, Delineation]:
    """Each output layer's last step, with its automatic settings chosen once for the survey."""
    step = steps_of(settings)[-1].fitted(survey.sample_patches)
    if curve := settings.method.curve(survey.samples):
        draw_curve(folder / "scale_curve.png", curve)
    if settings.valley is None:
        return {"crowns": step}
    if settings.valley is settings.method:
        return {"crowns": step, "valley_crowns": step}
    return {
        "crowns": step,
        "valley_crowns": Delineation(settings.valley).fitted(survey.sample_patches),
    }


def _output_extent(survey: Survey) -> Grid:
    extent, part = survey.scenes.extent, survey.scenes.guidance.bounds
    return (part and extent.intersection(Grid.covering(part, extent.cell_m))) or extent


def _title(job: Job) -> str:
    first, *others = (path for paths in job.sources.paths.values() for path in paths)
    return f"{first.name} and {len(others)} more" if others else first.name


def _warn_of_surprises(job: Job, survey: Survey, halo_m: float, count: int) -> None:
    given, heights = job.guidance.treetops_xy, survey.scenes.heights
    if given is not None and count < len(given):
        warn(
            f"{len(given) - count} of the {len(given)} given treetops have no crown: they lie "
            "outside the data, under the least height, or in the same cell as another."
        )
    # Heights look further still to tell lakes from gaps, which changes no tree's outline.
    ground_m = heights.plan.ground_reach_m if heights else 0
    reach_m = halo_m + ground_m
    if job.guidance.bounds is not None and reach_m > PART_MARGIN_M:
        warn(
            f"These settings look {reach_m:.0f} m around a tree, and {PART_MARGIN_M:.0f} m is read "
            "around the part. Trees at its edge may differ from those of a whole run."
        )
