"""The whole job in one call: from lidar, imagery or both to a folder of trees."""

import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.core.method import Method
from canopy.core.options import flattened
from canopy.core.raster import Image, Raster
from canopy.files.paths import PathLike
from canopy.io.points import PointInput
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.job import Job
from canopy.mapping.pipeline import run_pipeline
from canopy.mapping.request import Paths, Request
from canopy.mapping.saved_inputs import saved_inputs
from canopy.results.folder import LAYERS, RUN_RECORD, is_tiled, read_run, write_run
from canopy.results.tree_map import TreeMap
from canopy.survey.staged_run import Progress, Run
from canopy.survey.worker_pool import Pool
from canopy.survey.workspace import (
    WORK_FOLDER,
    Identity,
    changed_setting,
    finish_last_steps,
    has_unfinished_run,
    swap,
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

_ALWAYS = (RUN_RECORD, "trees.gpkg", "dem.tif", "chm.tif", "crowns.tif", "quicklook.png")
_TILED = tuple(name + end for name in ("dem", "chm", "crowns") for end in (".vrt", "_tiles"))
# Left by programs that opened a result, and wrong for the file that replaces it.
_SIDECARS = ("-wal", "-shm", "-journal", ".aux.xml", ".ovr")
_MADE_FROM_RESULTS = ("report.html", "accuracy.json", "species.gpkg", "stands.gpkg")


def at_risk(out: Path, request: Request) -> list[Path]:
    """What a run may write in the folder, and the earlier results that it would take away."""
    suffixes = list(request.export_formats)
    suffixes += ["shx", "dbf", "prj", "cpg"] if "shp" in suffixes else []
    suffixes += ["parquet"] if request.tiled else []
    names = [*_ALWAYS, *(f"{layer}.{suffix}" for layer in LAYERS for suffix in suffixes)]
    names += ["scale_curve.png", *(_TILED if request.tiled else ())]
    names += ["side_view.png"] if request.understorey else []
    names += ["points.laz", "points"] if request.write_points else []
    names += ["steps"] if request.write_steps else []
    return [out / name for name in (*names, *_earlier(out))]


def left_over(out: Path) -> dict[str, int]:
    """What was made from the folder's results, each with the time by which to know it again."""
    paths = [out / name for name in _MADE_FROM_RESULTS]
    return {path.name: path.stat().st_mtime_ns for path in paths if path.exists()}


def publish(drafts: Path, out: Path) -> None:
    """Swap finished drafts in by renames alone, which need no free space, or put all back."""
    new = sorted((path.name for path in drafts.iterdir()), key=lambda name: name == RUN_RECORD)
    old = dict.fromkeys([RUN_RECORD, *_earlier(out), *new])
    out, aside = out.absolute(), drafts.with_name("replaced")
    shutil.rmtree(aside, ignore_errors=True)
    aside.mkdir()
    names = [name for name in old if (out / name).exists()]
    # Even those that are not there yet, since a GIS writes some as it closes the file.
    names += [name + sidecar for name in old for sidecar in _SIDECARS]
    moves = [(out / name, aside / name) for name in names]
    moves += [(drafts / name, out / name) for name in new]
    swap(drafts.parent, moves)
    if stale := left_over(out):
        warn(f"{out} still holds {', '.join(stale)} from earlier results. Make them again.")


def _earlier(out: Path) -> list[str]:
    """The files of the run that the folder holds, if it holds one."""
    try:
        names = read_run(out).get("files", [])
    except InputError:  # Without its record, what is left could pass for the next run's.
        names = [*_ALWAYS] if (out / RUN_RECORD).exists() else []
        names += [*_TILED, *(f"{layer}.parquet" for layer in LAYERS)] if is_tiled(out) else []
    return [name for name in names if name == Path(name).name and name.strip(".")]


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
    fast
        Use smaller networks, which take less time but are less accurate and less robust.
    treetops
        Points to grow one crown each from.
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
    check_overwrite([folder], job.input_paths, overwrite=True)
    check_overwrite(at_risk(out, request), job.input_paths, request.overwrite)
    is_survey = sum(map(len, job.sources.paths.values())) > 1
    with workspace(
        out,
        identity,
        resume=request.resume,
        overwrite=request.overwrite,
        keep_on_bad_input=is_survey,
    ):
        with run.pool:
            found = run.redoing_lost_work(lambda: run_pipeline(job, run))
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
            "left_over": left_over(out),
            "identity": identity.digest,
        }
        write_run(run.results, record, request.tiled)
        publish(run.results, out)


def _is_finished(out: Path, job: Job, identity: Identity) -> bool:
    if not (out / RUN_RECORD).exists() or has_unfinished_run(out):
        return False
    record = read_run(out)
    if record.get("identity") == identity.digest:
        return True
    then = job.identity_with(record.get("settings", {}))
    # An earlier Canopy had fewer settings, and the first had other defaults too.
    is_first_release = "in_tasks_s" not in record
    before, now = flattened(then.settings), flattened(identity.settings)
    declared = fields(job.settings.method)
    usual = {f"method.{f.name}": "auto" if f.default is None else f.default for f in declared}
    if record.get("identity") == then.digest and (
        not changed_setting(then.settings, identity.settings, is_retuned=True)
        if is_first_release
        else before.items() <= now.items() <= (usual | before).items()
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
