"""The driver for surveys: it runs the steps on tiles, in stages that each leave checkpoints."""

import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np

from canopy.core.errors import FaultyInput, deferred_warnings, warn
from canopy.core.grid import Grid
from canopy.core.method import Method, Scene
from canopy.core.raster import Image, Raster
from canopy.core.trees import Crowns
from canopy.drawing import draw_curve
from canopy.files.paths import PathLike
from canopy.inventory.crown_spectra import wavelengths_nm
from canopy.inventory.health import check_image_shows_health
from canopy.io.points import PointInput, PointSource, PointSurvey
from canopy.io.raster.file import fingerprint
from canopy.kernels.regions import zonal_max
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.inputs import Guidance, Job
from canopy.mapping.measure_trees import measure, surveyed
from canopy.mapping.output_folder import at_risk, is_finished, left_over, publish, saving_inputs
from canopy.mapping.request import Paths, Request
from canopy.mapping.settings import Settings, class_name, describe_method, is_users_own
from canopy.mapping.stages.label_points import copy_names, write_tree_points
from canopy.mapping.stages.model_heights import READING_SHARES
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
    Trees,
    assign_canopy,
    save_table,
    stitch,
)
from canopy.mapping.stages.write_results import (
    Results,
    save_signs,
    save_steps,
    saved_steps,
    write_quality,
    write_results,
)
from canopy.mapping.steps import Delineation, Patch, steps_in
from canopy.optical.tree_mask import mask_name
from canopy.quality.signs import measure_signs
from canopy.quality.verdict import verdict_on_given_crowns
from canopy.results.folder import (
    GEOPACKAGE,
    RUN_RECORD,
    geopackage_stamp,
    image_shift_m,
    write_run,
)
from canopy.results.tree_map import TreeMap
from canopy.survey.staged_run import Pool, Progress, Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count
from canopy.survey.tiling import Footprint, joined, require_tiles_fit
from canopy.survey.workspace import (
    READING,
    WORK_FOLDER,
    finish_last_steps,
    workspace,
)

if TYPE_CHECKING:
    from distributed import Client
    from geopandas import GeoSeries
    from pandas import DataFrame
    from shapely import Geometry
    from xarray import DataArray

    AnyRaster: TypeAlias = PathLike | Raster | Image | DataArray
    Rasters: TypeAlias = AnyRaster | Paths | Sequence[AnyRaster]
    Table: TypeAlias = PathLike | DataFrame | GeoSeries | Geometry


def map_trees(
    points: PointInput | None = None,
    *,
    out: PathLike,
    chm: "Rasters | None" = None,
    dsm: "Rasters | None" = None,
    dem: "Rasters | None" = None,
    image: "Rasters | None" = None,
    method: str | Method | None = None,
    preset: str | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    resolution_m: float | None = None,
    min_height_m: float | None = None,
    ground: Literal["auto", "filter", "existing", "normalized"] | None = None,
    bands: str | None = None,
    crs: str | None = None,
    to_crs: str | None = None,
    z_unit: str | None = None,
    dem_z_unit: str | None = None,
    pixel_size_m: float | None = None,
    tile_size_m: float | None = None,
    crown_sizes: "Table | None" = None,
    training: "Table | None" = None,
    model: PathLike | None = None,
    fast: bool = False,
    as_published: bool = False,
    treetops: "Table | None" = None,
    outlines: "Table | None" = None,
    mask: "Table | AnyRaster | None" = None,
    exclude: "Table | AnyRaster | None" = None,
    area: "Table | AnyRaster | None" = None,
    bounds: Sequence[float] | None = None,
    formats: str | Sequence[str] = (),
    tiled: bool = False,
    write_points: bool = False,
    write_steps: bool = False,
    understorey: bool = False,
    metrics: bool = False,
    spectra: bool = False,
    health: bool = False,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    resume: bool = False,
    overwrite: bool = False,
    skip_bad: bool = False,
    progress: Progress | None = None,
) -> TreeMap:
    """Map every tree of a survey into the folder `out`, as `canopy crowns` does.

    Parameters
    ----------
    points
        Point clouds: files, folders, globs or web addresses, a `PointCloud`, or arrays with the
        fields X, Y and Z.
    out
        The folder for the results.
    chm
        Canopy height models, in place of points: files, folders or globs, a `Raster` or an xarray
        DataArray.
    dsm
        Surface models in the same forms. They need `dem`.
    dem
        The terrain under the points or the DSM, in the same forms.
    image
        Images: files, folders or globs, an `Image` or a DataArray.
    method
        A name, as for `--method`, or a `Method`, which may be your own. By default, the one that
        suits the inputs.
    preset
        `savanna`, `conifer`, `broadleaf` or `regeneration`.
    config
        A TOML file of settings.
    settings
        Settings in the shape of that file. They override it.
    resolution_m
        The cell size. By default, one that suits the density or the pixels.
    min_height_m
        Anything lower is not a tree. By default 2, or the preset's.
    ground
        The source of the terrain: `auto`, `filter`, `existing` for the ground class, or
        `normalized` for heights that are above the ground already.
    bands
        The image's bands, as `nir,red,green` or `red=58,nir=90`, counted from 1. By default, as the
        file names them.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    to_crs
        The CRS to reproject to and map in. By default the inputs' own, or else UTM.
    z_unit
        The unit of heights, whatever the files say: `m`, `dm`, `cm`, `mm`, `ft` or `us-ft`.
    dem_z_unit
        The same for the DEM alone.
    pixel_size_m
        The pixel size of a raster with no georeference.
    tile_size_m
        The side of a processing tile. It does not change the trees.
    crown_sizes
        A table of `height_m` and `crown_diameter_m`, to fit the crown-size model to.
    training
        Polygons of trees and other cover, to train the image's tree mask.
    model
        A detector from `train`, in place of the shipped one.
    as_published
        Run `method` as its paper has it: with no network, and none of Canopy's additions.
    fast
        Use smaller networks, which take less time but are less accurate and less robust.
    treetops
        Points to grow one crown each from.
    outlines
        Polygons to measure as crowns, in place of finding any. Their columns are kept.
    mask
        Where trees may be: polygons or a raster, as a file or an object.
    exclude
        Where no tree is, in the same forms.
    area
        Keep only the trees whose tops lie here, in the same forms.
    bounds
        Keep only the trees in this rectangle: west, south, east and north, in the results'
        coordinates.
    formats
        Further formats for each layer: `parquet`, `shp`, `geojson`, `csv` or `gpkg`.
    tiled
        Write GeoParquet and GeoTIFFs, one file a tile, as large surveys need.
    write_points
        Also write the points, with `tree_id` and `height_above_ground`.
    write_steps
        Also write the method's intermediate grids.
    understorey
        Also find the trees below and between the crowns.
    metrics
        Also give each tree's stem diameter, biomass, crown base and height percentiles.
    spectra
        Also write each crown's mean in every band of the image, to `spectra.parquet`.
    health
        Add each crown's `dead_probability`, from the image, and `ndvi` if it has near infrared.
    workers
        The number of cores to use. By default, all.
    scheduler
        The address of a Dask scheduler, or a `Client`, to run the tasks on.
    resume
        Finish a run that was stopped.
    overwrite
        Whether earlier results may be replaced. An input never is.
    skip_bad
        Go on past a file that cannot be read, and report the gap.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    TreeMap
        The results, which are read when they are asked for.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> tall = result.crowns.query("height_m > 10")
    """
    with saving_inputs(Path(out)) as as_file, deferred_warnings() as messages:
        request = Request(
            points=points,
            chm=as_file("chm", chm),
            dsm=as_file("dsm", dsm),
            dem=as_file("dem", dem),
            image=as_file("image", image),
            method=method,
            preset=preset,
            config=config,
            settings=settings,
            resolution_m=resolution_m,
            min_height_m=min_height_m,
            ground=ground,
            bands=bands,
            crs=crs,
            to_crs=to_crs,
            z_unit=z_unit,
            dem_z_unit=dem_z_unit,
            pixel_size_m=pixel_size_m,
            tile_size_m=tile_size_m,
            crown_sizes=as_file("crown_sizes", crown_sizes),
            training=as_file("training", training),
            model=model,
            fast=fast,
            as_published=as_published,
            treetops=as_file("treetops", treetops),
            outlines=as_file("outlines", outlines),
            mask=as_file("mask", mask),
            exclude=as_file("exclude", exclude),
            area=as_file("area", area),
            bounds=bounds,
            formats=formats,
            tiled=tiled,
            write_points=write_points,
            write_steps=write_steps,
            understorey=understorey,
            metrics=metrics,
            spectra=spectra,
            health=health,
            workers=workers,
            scheduler=scheduler,
            resume=resume,
            overwrite=overwrite,
            skip_bad=skip_bad,
            progress=progress,
        )
        request.require_mappable()
        job = Job.open(request if scheduler is None else request.anchored())
        out = Path(out)
        finish_last_steps(out)
        if not (resume and is_finished(out, job, job.identity)):
            check_overwrite([out.absolute() / WORK_FOLDER], job.input_paths, overwrite=True)
            check_overwrite(at_risk(out, request), job.input_paths, overwrite)
            run_into(out, job, messages)
    return TreeMap(out)


def run_into(
    out: Path,
    job: Job,
    messages: list[str],
    amended: Callable[[dict[str, Any], Path], dict[str, Any]] = lambda record, drafts: record,
) -> None:
    """Run the job and publish its results. `amended` has the last word on the run's record."""
    start, request, identity = time.perf_counter(), job.request, job.identity
    folder = out.absolute() / WORK_FOLDER
    pool = Pool(folder, request.workers, request.scheduler, job.read_by_workers)
    run = Run(folder, pool, _shares(request), request.progress)
    is_survey = sum(map(len, job.sources.paths.values())) > 1
    with workspace(
        out,
        identity,
        resume=request.resume,
        overwrite=request.overwrite,
        keep_on_bad_input=is_survey and request.refresh is None,
    ):
        with run.pool:
            found = run.redoing_lost_work(lambda: run_pipeline(job, run, messages))
        bounds = {} if request.bounds is None else {"bounds": list(map(float, request.bounds))}
        record = found | {
            "inputs": {
                kind: [str(p.absolute()) for p in paths] for kind, paths in job.inputs.items()
            },
            "settings": job.settings.to_mapping(),
            "flags": request.switches | request.choices | bounds,
            "warnings": messages,
            "timings_s": run.timings_s | {"total": round(time.perf_counter() - start, 3)},
            "in_tasks_s": round(run.in_tasks_s, 3),
            "reused_tasks": run.reused_tasks,
            "files": sorted({path.name for path in run.results.iterdir()} - {RUN_RECORD}),
            "left_over": left_over(out),
            "identity": identity.digest,
            "geopackage_stamp": geopackage_stamp(run.results / GEOPACKAGE),
        }
        if image_shift_m(found):  # `species` moves the same image alike
            record["image_fingerprints"] = [fingerprint(path) for path in job.inputs["image"]]
        write_run(run.results, amended(record, run.results), request.tiled)
        publish(run.results, out)


def _shares(request: Request) -> dict[str, float]:
    """The rough part of the run time that each stage takes."""
    has_points, measures = request.points is not None, request.metrics or request.understorey
    return {name: share * has_points for name, share in READING_SHARES.items()} | {
        "heights": 4.0 * has_points,
        "sample": 0.5,
        "crowns": 4.0,
        "stitch": 0.5,
        "assign": 0.5 * request.needs_whole_trees,
        "gather": 10.0 * (measures and has_points),
        "understorey": 5.0 * request.understorey,
        "measure": 3.0 * (measures + request.spectra + request.health),
        "points": 20.0 * request.write_points,
        "write": 2.0,
    }


def run_pipeline(job: Job, run: Run, warnings: list[str]) -> dict[str, Any]:
    """Write every output into `run.results`. Returns what was found and chosen, for the record."""
    rectangles, flag = job.guidance.rectangles, "--area" if job.guidance.area else "--bounds"
    part = Part(rectangles, flag) if rectangles else None
    request, given, additions = job.request, None, None
    if request.outlines is not None:  # These import pandas, which is slow.
        from canopy.mapping.outlines import read_outlines
        from canopy.mapping.stages.measure_outlines import measure_outlines

        given = read_outlines(
            Path(request.outlines), job.sources.place, *(request.refresh or ())[:2]
        )
    spectra = wavelengths_nm(job.sources.images) if request.spectra and job.sources.images else None
    if request.health and (images := job.sources.images):
        check_image_shows_health([band.name for band in images.bands], images.pixel_m)
    survey = prepare_survey(run, job, part)
    if not survey.gaps:  # A file that is repaired will be merged with the others again.
        run.release(READING, "reread")
    scenes, extent = survey.scenes, _output_extent(survey)
    if given is None:
        trees, chosen = _found_trees(job, run, survey)
    else:
        with run.stage("crowns"):
            trees, additions = measure_outlines(run, job, survey, *given)
        chosen = {"method": {"name": "outlines"}, "halo_m": 0.0}
    if job.request.needs_whole_trees:
        with run.stage("assign"):
            trees = assign_canopy(run, scenes, trees)
    layers = [
        "crowns",
        *["valley_crowns"] * ("valley" in chosen),
        *["understorey"] * request.understorey,
    ]
    if steps_in("measure", job.settings, job.request.flags):
        from canopy.mapping.stages.take_inventory import take_inventory

        trees, more = take_inventory(job, run, part, survey, trees)
        chosen |= more
    if job.request.write_points and job.sources.points and scenes.heights:
        with run.stage("points"):
            files = _files_to_label(job.sources.points, part, survey)
            owners = trees.among(scenes).owners
            write_tree_points(run, files, scenes.heights, owners, scenes.min_height_m)
    with run.stage("write"):
        base = request.refresh.geopackage if request.refresh else None
        results = Results(
            extent, scenes, trees, layers, _title(job), survey.files, additions, base, spectra
        )
        counts = write_results(run, results, job.request.tiled, job.request.export_formats)
        has_faulty_input = any(isinstance(warning, FaultyInput) for warning in warnings)
        quality = (
            write_quality(trees.claims.tile_store, extent, has_faulty_input, run.results)
            if given is None
            else verdict_on_given_crowns(has_faulty_input)
        )
    chosen |= {"spectra": {"wavelengths_nm": spectra}} if spectra else {}
    _warn_of_surprises(job, survey, chosen["halo_m"], counts)
    land = survey.footprint.overlap(Footprint(rectangles or (extent.bounds,), extent.frame))
    mapped = joined(land.patches)
    return {
        "tree_count": counts["crowns"],
        **({"understorey_count": counts["understorey"]} if job.request.understorey else {}),
        **({"no_tree_count": counts["no_tree"]} if counts["no_tree"] else {}),
        "last_tree_id": max(
            trees.last_id + counts["understorey"], request.refresh.last_id if request.refresh else 0
        ),
        "quality": quality,
        "bounds": [edge / extent.frame.metres_per_unit for edge in extent.bounds],
        "mapped": [[edge / extent.frame.metres_per_unit for edge in box] for box in mapped],
        "gaps": [{"file": str(path.resolve()), "fault": why} for path, why in survey.gaps.items()],
        "chosen": survey.chosen | chosen | {"tiles": len(survey.tiles)},
        "counts": dict(survey.counts),
    }


def _found_trees(job: Job, run: Run, survey: Survey) -> tuple[Trees, dict[str, Any]]:
    """Also returns what `run.json` records of the methods."""
    with run.stage("crowns"):
        steps = _fitted_delineations(job.settings, survey, run.results)
        methods = {layer: step.method for layer, step in steps.items()}
        extras = job.request.write_steps, job.request.needs_whole_trees
        claims = claim_crowns(run, survey, steps, *extras)
    with run.stage("stitch"):
        trees = stitch(run, survey.scenes, claims, methods)
    main, scenes = methods["crowns"], survey.scenes
    chosen: dict[str, Any] = {"method": describe_method(main)}
    chosen["working_cell_m"] = main._working_cell_m(scenes.extent.cell_m)
    if not hasattr(main, "model") and (mask := mask_name(main, survey.samples[0])):
        chosen["mask"] = mask
    if is_users_own(main):
        chosen["method_class"] = class_name(main)
    if job.request.write_steps:
        chosen["steps"] = list(saved_steps(claims.tile_store))
    if "valley_crowns" in methods:
        chosen["valley"] = methods["valley_crowns"].to_mapping()
        chosen["valley_mask"] = mask_name(methods["valley_crowns"], survey.samples[0])
    return trees, chosen | {"halo_m": scenes.halo_m(steps.values())}


def claim_crowns(
    run: Run,
    survey: Survey,
    steps: dict[str, Delineation],
    with_steps: bool,
    keeps_unwanted: bool,
) -> Claims:
    """Each tile finds and measures the crowns whose tops it holds, by each output layer's step.

    `keeps_unwanted` also stores what sharing out the canopy takes: each crown's height in its
    cells, and the trees around the part that was asked for.
    """
    scenes, tiles = survey.scenes, survey.tiles
    halo_m = scenes.halo_m(steps.values())
    require_tiles_fit(tiles, halo_m)
    # A small survey's tile is also its sample, in which the networks may have run already.
    made = {scene.grid: scene for scene in survey.samples if run.pool.is_local and len(tiles) == 1}
    work = partial(_claim_tile, scenes, made, steps, halo_m, with_steps, keeps_unwanted)
    stores = run.tasks("crowns", work, by_position(tiles), cell_count(tiles))
    windows = [scenes.around(tile, halo_m) for tile in tiles]
    return Claims(tiles, windows, TileStore.of(stores, [window.bounds for window in windows]))


def _claim_tile(
    scenes: Scenes,
    made: dict[Grid, Scene],
    steps: dict[str, Delineation],
    halo_m: float,
    with_steps: bool,
    keeps_unwanted: bool,
    tile: Grid,
    store: StoreWriter,
) -> None:
    window = scenes.around(tile, halo_m)
    scene = made.get(window) or scenes.read(window, has_halo=True)
    dem, main = scenes.dem(scene.grid), steps["crowns"].method

    def crowns_of(layer: str, scene: Scene) -> Crowns:
        crowns = steps[layer].apply(Patch(scene.grid, scene, dem)).crowns
        assert crowns is not None
        return crowns

    grids: dict[str, Raster] = {}
    found = {main: crowns_of("crowns", scene._recording(grids) if with_steps else scene)}
    is_wanted = scenes.wanted(tile) & scenes.allowed(tile)
    save_signs(store, measure_signs(scene, main, found[main], tile, is_wanted))
    if with_steps:
        save_steps(store, grids, Raster(surveyed(scene, main.needs), scene.grid), tile)
    if keeps_unwanted:
        store.add_raster(CROWN_HEIGHT, _crown_heights(found[main], scene, tile))
    if keeps_unwanted and scenes.guidance.bounds is not None:
        unwanted = _owned(found[main], tile, scenes, wanted=False)
        save_table(store, UNWANTED, measure(unwanted, scene, dem, main.needs))
    for layer, step in steps.items():
        if (method := step.method) not in found:
            found[method] = crowns_of(layer, scene._without_treetops())
        crowns = _owned(found[method], tile, scenes)
        if scenes.guidance.treetops_xy is not None and layer == "crowns":
            crowns = _with_input_rows(crowns, scenes.guidance)
        store.add_raster(layer, crowns.labels)
        store.add_array(f"{layer}/tops", np.array(crowns.tops, np.int64))
        store.notes[f"{layer}/own_columns"] = list(crowns.columns)
        store.notes[f"{layer}/is_smooth"] = crowns.is_smooth
        seen = scene if layer == "crowns" else scene._without_treetops()
        save_table(store, layer, measure(crowns, seen, dem, method.needs))


def _owned(crowns: Crowns, tile: Grid, scenes: Scenes, wanted: bool = True) -> Crowns:
    """The crowns with their top in the tile, in reading order."""
    grid, (rows, cols) = crowns.labels.grid, crowns.tops
    keep = _has_top_in(crowns, tile) & (scenes.wanted(grid)[crowns.tops] == wanted)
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
    (step,) = (each.fitted(survey.sample_patches) for each in steps_in("crowns", settings))
    assert isinstance(step, Delineation)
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


def _warn_of_surprises(job: Job, survey: Survey, halo_m: float, counts: Counter[str]) -> None:
    count = counts["crowns"]
    if bare := counts["no_tree"]:
        warn(
            f"{bare:,} of the {count:,} given trees have nothing under them that reaches "
            "--min-height. They stay, with no_tree set, and totals leave them out."
        )
    given, heights = job.guidance.treetops_xy, survey.scenes.heights
    if given is not None and count < len(given):
        warn(
            f"{len(given) - count} of the {len(given)} given treetops have no crown: they lie "
            "outside the data, under the least height, or in the same cell as another."
        )
    method, images = job.settings.method, job.sources.images
    cell_m = survey.scenes.extent.cell_m
    if (
        job.settings.survey.as_published
        and method.needs == "either"
        and images
        and images.pixel_m < 0.99 * cell_m
        and survey.scenes.has_heights
    ):
        warn(
            f"The image was averaged to the heights' cells of {cell_m:g} m, and masked by them. "
            "The paper does neither: to follow it, give the image alone."
        )
    # Heights look further still to tell lakes from gaps, which changes no tree's outline.
    ground_m = heights.plan.ground_reach_m if heights else 0
    reach_m = halo_m + ground_m
    if job.guidance.bounds is not None and reach_m > PART_MARGIN_M:
        warn(
            f"These settings look {reach_m:.0f} m around a tree, and {PART_MARGIN_M:.0f} m is read "
            "around the part. Trees at its edge may differ from those of a whole run."
        )
