"""Carry one mapping job through every stage."""

from pathlib import Path
from typing import Any

from canopy.core.errors import warn
from canopy.core.grid import Grid
from canopy.core.method import Method
from canopy.drawing.curves import draw_curve
from canopy.io.points import PointSource, PointSurvey
from canopy.mapping.job import Job
from canopy.mapping.settings import Settings, describe_method
from canopy.mapping.stages.assign_canopy import assign_canopy
from canopy.mapping.stages.claim_crowns import claim_crowns
from canopy.mapping.stages.label_points import copy_names, write_tree_points
from canopy.mapping.stages.prepare_survey import PART_MARGIN_M, Part, Survey, prepare_survey
from canopy.mapping.stages.read_returns import files_meeting
from canopy.mapping.stages.results import Results
from canopy.mapping.stages.step_grids import saved_steps
from canopy.mapping.stages.stitch_crowns import stitch
from canopy.mapping.stages.write_results import write_results
from canopy.mapping.user_methods import class_name, is_users_own
from canopy.survey.staged_run import Run
from canopy.survey.tiling import Footprint, joined
from canopy.survey.workspace import READING


def carry_out(job: Job, run: Run) -> dict[str, Any]:
    """Write every output into `run.results`. Returns what was found and chosen, for the record."""
    rectangles, flag = job.guidance.rectangles, "--area" if job.guidance.area else "--bounds"
    part = Part(rectangles, flag) if rectangles else None
    survey = prepare_survey(run, job, part)
    if not survey.gaps:  # A file that is mended will be merged with the others again.
        run.release(READING, "reread")
    scenes, extent = survey.scenes, _output_extent(survey)
    with run.stage("crowns"):
        methods = _fitted_methods(job.settings, survey, run.results)
        extras = job.request.write_steps, job.request.needs_whole_trees
        claims = claim_crowns(run, scenes, survey.tiles, methods, *extras)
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
    _warn_of_surprises(job, survey, methods, counts["crowns"])
    chosen = survey.chosen | {"method": describe_method(methods["crowns"])}
    chosen["working_cell_m"] = methods["crowns"].working_cell_m(extent.cell_m)
    if is_users_own(methods["crowns"]):
        chosen["method_class"] = class_name(methods["crowns"])
    if job.request.write_steps:
        chosen["steps"] = list(saved_steps(claims.shelf))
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
        "chosen": chosen | {"tiles": len(survey.tiles), "halo_m": scenes.halo_m(methods.values())},
        "counts": dict(survey.counts),
    }


def _files_to_label(
    points: PointSurvey, part: Part | None, survey: Survey
) -> dict[str, PointSource]:
    """By the name of each one's copy, which depends on neither the part nor the gaps."""
    near = files_meeting(points, Footprint(part.rectangles, points.frame)) if part else points
    wanted = {file for file in near.sources if file.path not in survey.gaps}
    named = zip(copy_names(points), points.sources, strict=True)
    return {name: file for name, file in named if file in wanted}


def _fitted_methods(settings: Settings, survey: Survey, folder: Path) -> dict[str, Method]:
    """Each output layer's method, with its automatic settings chosen once for the survey."""
    method = settings.method.fitted(survey.samples)
    if curve := settings.method.curve(survey.samples):
        draw_curve(folder / "scale_curve.png", curve)
    if settings.valley is None:
        return {"crowns": method}
    valley = (
        method if settings.valley is settings.method else settings.valley.fitted(survey.samples)
    )
    return {"crowns": method, "valley_crowns": valley}


def _output_extent(survey: Survey) -> Grid:
    extent, part = survey.scenes.extent, survey.scenes.guidance.bounds
    return (part and extent.intersection(Grid.covering(part, extent.cell_m))) or extent


def _title(job: Job) -> str:
    first, *others = (path for paths in job.sources.paths.values() for path in paths)
    return f"{first.name} and {len(others)} more" if others else first.name


def _warn_of_surprises(job: Job, survey: Survey, methods: dict[str, Method], count: int) -> None:
    given, heights = job.guidance.treetops_xy, survey.scenes.heights
    if given is not None and count < len(given):
        warn(
            f"{len(given) - count} of the {len(given)} given treetops have no crown: they lie "
            "outside the data, under the least height, or in the same cell as another."
        )
    # Heights look further still to tell lakes from gaps, which changes no tree's outline.
    ground_m = heights.plan.ground_reach_m if heights else 0
    reach_m = survey.scenes.halo_m(methods.values()) + ground_m
    if job.guidance.bounds is not None and reach_m > PART_MARGIN_M:
        warn(
            f"These settings look {reach_m:.0f} m around a tree, and {PART_MARGIN_M:.0f} m is read "
            "around the part. Trees at its edge may differ from those of a whole run."
        )
