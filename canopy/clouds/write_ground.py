"""Classify the ground of a survey, and turn its elevations into heights."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from canopy.clouds.cloud_run import ELEVATION, GROUND_SHARES, Terrain, decoded, open_survey
from canopy.core.errors import InputError, deferred_warnings
from canopy.core.points import GROUND_CLASS, PointCloud
from canopy.files.paths import PathLike, file_stem
from canopy.io.points import LAS_SUFFIXES, PointInput, PointSource, PointSurvey
from canopy.io.points.rewrite import rewrite_points
from canopy.kernels.runtime import thread_count
from canopy.mapping.input_guard import check_overwrite
from canopy.survey.staged_run import Progress, temporary_run
from canopy.survey.store import StoreWriter

_OTHER_FORMATS = (".txt", ".csv", ".xyz", ".ply", ".e57", ".copc", ".tif", ".gpkg", ".shp")


@dataclass(frozen=True)
class GroundCounts:
    points: int
    ground: int


def write_ground(
    points: PointInput,
    *,
    out: PathLike,
    normalize: bool = False,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ground: Literal["auto", "filter", "existing", "normalized"] | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
    tile_size_m: float | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> GroundCounts:
    """Write the same points in the same order with class 2 on the ground, as `canopy ground` does.

    Parameters
    ----------
    points
        Point clouds: files, folders, globs or web addresses, or a cloud in memory.
    out
        A folder, which gets a file for each cloud. For one cloud, also a `.laz` or `.las` file.
    normalize
        Write heights above the ground for z, and keep the old z in the field `elevation`.
    config
        A TOML file of settings.
    settings
        Settings in the shape of that file. They override it.
    ground
        As for `map_trees`. By default the filter runs even if there is a ground class, but with
        `normalize` that class is used and kept.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    z_unit
        The unit of heights, whatever the files say: `m`, `dm`, `cm`, `mm`, `ft` or `us-ft`.
    tile_size_m
        The side of a processing tile. The result does not depend on it.
    workers
        The number of cores to use. By default, all.
    overwrite
        Whether earlier results may be replaced. An input never is.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    GroundCounts
        The number of `points`, and of those that are `ground`.

    Examples
    --------
    >>> import canopy
    >>> counts = canopy.write_ground("sample_data/savanna.laz", out="ground.laz")
    >>> 0 < counts.ground < counts.points
    True
    """
    with deferred_warnings():
        survey, options = open_survey(points, config, settings, ground, crs, z_unit, tile_size_m)
        if ground is None and options.lidar.ground == "auto" and not normalize:
            options = options.updated({"lidar": {"ground": "filter"}})
        paths = _output_paths(survey, Path(out))
        check_overwrite(paths, [config, *(source.path for source in survey.sources)], overwrite)
        with temporary_run(
            paths[0].parent, workers, GROUND_SHARES | {"points": 20.0}, progress
        ) as run:
            survey = decoded(run, survey)
            terrain = Terrain.of(run, survey, options)
            terrain = terrain if normalize else replace(terrain, classifies=True)
            work = partial(_write_file, terrain, normalize and terrain.needs_normalizing())
            files = {str(i): (source, paths[i].name) for i, source in enumerate(survey.sources)}
            with run.stage("points"):
                size = sum(source.point_count for source in survey.sources)
                stores = run.tasks("points", work, files, size, holds_gil=True)
            return GroundCounts(size, sum(store.notes()["ground"] for store in stores))


def _output_paths(survey: PointSurvey, out: Path) -> list[Path]:
    if out.suffix.lower() in LAS_SUFFIXES:
        if len(survey.sources) > 1:
            raise InputError(
                f"{out} is one file, for {len(survey.sources):,} clouds. Give -o a folder."
            )
        return [out]
    if out.suffix.lower() in _OTHER_FORMATS and not out.is_dir():
        raise InputError(f"{out} is no name for a point file. End it in .laz or .las.")
    names = [
        file_stem(path.stem.removesuffix(".copc"))
        + (path.suffix if path.suffix.lower() in LAS_SUFFIXES else ".laz")
        for path in (source.path for source in survey.sources)
    ]
    if len({name.casefold() for name in names}) < len(names):
        names = [f"{number}_{name}" for number, name in enumerate(names, 1)]
    return [out / name for name in names]


def _write_file(
    terrain: Terrain, normalize: bool, file: tuple[PointSource, str], store: StoreWriter
) -> None:
    (source, name), store.notes["ground"] = file, 0

    def change(cloud: PointCloud) -> dict[str, np.ndarray]:
        found = terrain.under(cloud)
        store.notes["ground"] += np.count_nonzero(found.classes == GROUND_CLASS)
        heights = found.normalized(cloud, source.own_frame.metres_per_z_unit) if normalize else {}
        return {"classification": found.classes} | heights

    extra = {ELEVATION: np.float64} if normalize else {}
    rewrite_points(source, store.result(name), change, extra, threaded=thread_count() > 1)
