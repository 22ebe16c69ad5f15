"""The whole job in one call: from lidar, imagery or both to a folder of trees."""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.core.method import Method
from canopy.core.raster import Image, Raster
from canopy.files.paths import PathLike
from canopy.io.points import PointInput
from canopy.mapping import output_folder
from canopy.mapping.input_guard import refuse_to_lose
from canopy.mapping.job import Job
from canopy.mapping.request import Paths, Request
from canopy.mapping.saved_inputs import saved_inputs
from canopy.mapping.stages.carry_out import carry_out
from canopy.results.folder import RUN_RECORD, read_run, write_run
from canopy.results.tree_map import TreeMap
from canopy.survey.staged_run import Progress, Run
from canopy.survey.worker_pool import Pool
from canopy.survey.workspace import (
    WORK_FOLDER,
    Identity,
    changed_setting,
    finish_last_steps,
    has_unfinished_run,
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
    treetops: "Table | None" = None,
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
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    resume: bool = False,
    overwrite: bool = False,
    skip_bad: bool = False,
    progress: Progress | None = None,
) -> TreeMap:
    """Map every tree of a survey into the folder `out`, as `canopy crowns` does.

    `points`, `chm`, `dsm`, `dem` and `image` each take files, folders or globs; `points` also takes
    arrays, and the others a `Raster`, `Image` or DataArray. Masks and tables may be GeoDataFrames.
    `settings` is shaped like a config file. `scheduler` is a Dask address or `Client`, and
    `progress(stage, share_done)` is called as work ends. The rest match the command's flags.

    >>> result = map_trees("sample_data/savanna.laz", out="savanna")  # doctest: +SKIP
    >>> result.crowns.height_m.max()  # doctest: +SKIP
    """
    with saved_inputs(dict(locals()), Path(out)) as arguments, deferred_warnings() as messages:
        request = Request.of(arguments, but=["out"])
        request.require_mappable()
        job = Job.open(request if scheduler is None else request.anchored())
        _run_into(Path(out), job, messages)
    return TreeMap(out)


def _run_into(out: Path, job: Job, messages: list[str]) -> None:
    start, request, identity = time.perf_counter(), job.request, job.identity
    folder = out.absolute() / WORK_FOLDER
    pool = Pool(folder, request.workers, request.scheduler, job.read_by_workers)
    run = Run(folder, pool, job.shares, request.progress)
    finish_last_steps(out)
    if request.resume and _is_finished(out, job, identity):
        return
    refuse_to_lose([folder], job.input_paths, overwrite=True)
    refuse_to_lose(output_folder.at_risk(out, request), job.input_paths, request.overwrite)
    is_survey = sum(map(len, job.sources.paths.values())) > 1
    with workspace(
        out,
        identity,
        resume=request.resume,
        overwrite=request.overwrite,
        keep_on_bad_input=is_survey,
    ):
        with run.pool:
            found = run.redoing_lost_work(lambda: carry_out(job, run))
        record = found | {
            "inputs": {
                kind: [str(p.absolute()) for p in paths] for kind, paths in job.inputs.items()
            },
            "settings": job.settings.to_mapping(),
            "warnings": messages,
            "timings_s": run.timings_s | {"total": round(time.perf_counter() - start, 3)},
            "in_tasks_s": round(run.in_tasks_s, 3),
            "reused_tasks": run.reused_tasks,
            "files": sorted({path.name for path in run.results.iterdir()} - {RUN_RECORD}),
            "left_over": output_folder.left_over(out),
            "identity": identity.digest,
        }
        write_run(run.results, record, request.tiled)
        output_folder.publish(run.results, out)


def _is_finished(out: Path, job: Job, identity: Identity) -> bool:
    if not (out / RUN_RECORD).exists() or has_unfinished_run(out):
        return False
    record = read_run(out)
    if record.get("identity") == identity.digest:
        return True
    then = job.identity_with(record.get("settings", {}))
    is_first_release = "in_tasks_s" not in record
    if (
        is_first_release
        and record.get("identity") == then.digest
        and not changed_setting(then.settings, identity.settings, is_retuned=True)
    ):
        warn(
            f"{out} was finished by an earlier Canopy, with the method's settings of that time. "
            "To map it again, pass --overwrite without --resume."
        )
        return True
    raise InputError(
        f"{out} holds a finished run whose inputs or settings have changed since. "
        "Pass --overwrite without --resume to replace it."
    )
