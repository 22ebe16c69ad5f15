"""Cut one cloud for each plot out of a survey."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, cast

import laspy
import numpy as np
from geopandas import GeoDataFrame

from canopy.clouds.cloud_run import (
    ELEVATION,
    GROUND_REACH_M,
    GROUND_SHARES,
    Terrain,
    check_filled,
    decoded,
    files_near,
    open_survey,
    plots_on,
)
from canopy.clouds.grouped_returns import (
    ReturnGroup,
    as_cloud,
    as_returns,
    group_returns,
    work_on_each,
)
from canopy.clouds.plots import Plots
from canopy.coordinates import convert_xy
from canopy.core.errors import InputError, deferred_warnings, warn
from canopy.files.paths import PathLike, file_stem
from canopy.io.points import PointInput, PointSource, PointSurvey
from canopy.io.points.las import LasReader
from canopy.io.points.rewrite import write_records
from canopy.kernels.runtime import thread_count
from canopy.mapping.input_guard import check_overwrite
from canopy.survey.staged_run import Progress, temporary_run
from canopy.survey.store import StoreWriter


def clip_plots(
    points: PointInput,
    *,
    plots: PathLike | GeoDataFrame,
    out: PathLike,
    radius_m: float | None = None,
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
) -> dict[str, Path]:
    """Write the points of each plot to a file of its own, as `canopy clip` does.

    Parameters
    ----------
    points
        Point clouds: files, folders, globs or web addresses, or a cloud in memory.
    plots
        Centres or polygons, as a file or a GeoDataFrame. A column `plot` names them.
    radius_m
        The radius of the centres that have no `radius_m`.
    out
        The folder to write.
    normalize
        Write heights above the ground for z, and keep the old z in the field `elevation`.
    config
        A TOML file of settings.
    settings
        Settings in the shape of that file. They override it.
    ground
        Where the ground comes from, as for `map_trees`.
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
    dict
        The file of each plot that holds any point, by the plot's name.

    Examples
    --------
    >>> import canopy
    >>> files = canopy.clip_plots(
    ...     "sample_data/conifer.laz", plots="sample_data/conifer_plots.csv", out="plots"
    ... )
    >>> files["P01"].name
    'P01.laz'
    """
    folder = Path(out)
    with deferred_warnings():
        survey, options = open_survey(points, config, settings, ground, crs, z_unit, tile_size_m)
        if ground and not normalize:
            warn("--ground does nothing without --normalize.")
        own = plots_on(survey, plots, radius_m)
        names = _file_names(own)
        inputs = [config, own.path, *(source.path for source in survey.sources)]
        check_overwrite([folder / name for name in names], inputs, overwrite)
        shares = (GROUND_SHARES if normalize else {"decode": 0.0}) | {"file": 8.0, "points": 2.0}
        near = files_near(survey, own, GROUND_REACH_M * normalize)
        with temporary_run(folder, workers, shares, progress) as run:
            near = decoded(run, near, keeps_laz=not normalize)
            terrain = Terrain.of(run, near, options) if normalize else None
            with run.stage("file"):
                groups = group_returns(run, near.sources, None, own, _read_records)
            is_filled = np.isin(np.arange(len(own)), [cast(int, each.place) for each in groups])
            check_filled(own, is_filled, survey)
            terrain = terrain if terrain and terrain.needs_normalizing() else None
            with run.stage("points"):
                work_on_each(
                    run, "points", partial(_write_plot, near, terrain, names), groups, None
                )
    return {own.names[plot]: folder / names[plot] for plot in np.flatnonzero(is_filled)}


def _file_names(plots: Plots) -> list[str]:
    names = [f"{file_stem(name)}.laz" for name in plots.names]
    if len({name.casefold() for name in names}) < len(names):
        raise InputError(
            f"{plots.path} has names that differ only in characters that no file name may hold, "
            "such as / and :. Rename those plots."
        )
    return names


def _read_records(source: PointSource) -> Iterator[np.ndarray]:
    reader = cast(LasReader, source.reader)
    for points, batch in reader.records(all_fields=True, threaded=thread_count() > 1):
        returns = as_returns(source, batch, points.array.itemsize)
        returns["record"] = points.array.view(returns.dtype["record"])
        yield returns


def _write_plot(
    survey: PointSurvey,
    terrain: Terrain | None,
    names: list[str],
    group: ReturnGroup,
    store: StoreWriter,
) -> None:
    """The file takes the header of the source with the richest point format."""
    pieces = {survey.sources[number]: returns for number, returns in group.by_source().items()}
    lead = max(pieces, key=lambda s: (_header(s).point_format.id, -_header(s).scales.max()))

    def batches() -> Iterator[tuple[laspy.PackedPointRecord, dict[str, np.ndarray]]]:
        for source, returns in pieces.items():
            values = {}
            if terrain:
                found = terrain.under(cloud := as_cloud(returns, survey.frame))
                values = found.normalized(cloud, lead.own_frame.metres_per_z_unit)
                values["classification"] = found.classes
            yield _stored_as(lead, source, returns), values

    path = store.result(names[cast(int, group.place)])
    extra = {ELEVATION: np.dtype(np.float64)} if terrain else {}
    write_records(cast(LasReader, lead.reader), path, batches(), extra, threaded=False)


def _header(source: PointSource) -> laspy.LasHeader:
    return cast(LasReader, source.reader).header.las


def _stored_as(
    lead: PointSource, source: PointSource, returns: np.ndarray
) -> laspy.PackedPointRecord:
    header, own = _header(lead), _header(source).point_format
    points = laspy.PackedPointRecord(returns["record"].copy().view(own.dtype()), own)
    if source is lead:
        return points
    if lost := sorted(set(own.dimension_names) - set(header.point_format.dimension_names)):
        warn(f"Where a plot spans files with different fields, some points lose {', '.join(lost)}.")
    points, frame = (
        laspy.PackedPointRecord.from_point_record(points, header.point_format),
        lead.own_frame,
    )
    x, y = convert_xy(returns["x"].copy(), returns["y"].copy(), source.frame, frame)
    places = (
        x / frame.metres_per_unit,
        y / frame.metres_per_unit,
        returns["z"] / frame.metres_per_z_unit,
    )
    for axis, values, offset, scale in zip(
        "XYZ", places, header.offsets, header.scales, strict=True
    ):
        points[axis] = np.round((values - offset) / scale).astype(np.int32)
    return points
