"""Classify the ground of one point file."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from canopy.core.errors import InputError, deferred_warnings
from canopy.files.paths import PathLike
from canopy.io.points import PointInput, open_points
from canopy.io.points.rewrite import rewrite_points
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.request import Request
from canopy.mapping.stages.label_points import write_ground_points
from canopy.mapping.stages.model_heights import READING_SHARES, clean_returns, model_heights
from canopy.survey.staged_run import Pool, Progress, Run

_SHARES = READING_SHARES | {"heights": 4.0, "points": 20.0}


@dataclass(frozen=True)
class GroundCounts:
    points: int
    ground: int


def write_ground(
    points: PointInput,
    *,
    out: PathLike,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ground: Literal["auto", "filter", "existing", "normalized"] | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> GroundCounts:
    """Write the same points in the same order with class 2 on the ground, as `canopy ground` does.

    Parameters
    ----------
    points
        One point cloud, as a file or in memory.
    out
        The file to write, ending in `.laz` or `.las`.
    config
        A TOML file of settings.
    settings
        Settings in the shape of that file. They override it.
    ground
        As for `map_trees`. By default the filter runs, even if the file has a ground class.
    crs
        The inputs' true CRS, such as `EPSG:32611`, whatever their files say.
    z_unit
        The unit of heights, whatever the files say: `m`, `dm`, `cm`, `mm`, `ft` or `us-ft`.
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
    request = Request(
        points=points, config=config, settings=settings, ground=ground, crs=crs, z_unit=z_unit
    )
    out = Path(out)
    if out.suffix.lower() not in (".las", ".laz"):
        raise InputError(f"{out} is no name for a point file. End it in .laz or .las.")
    with deferred_warnings(), tempfile.TemporaryDirectory(prefix="canopy-") as scratch:
        options = request.load_settings().survey
        if ground is None and options.lidar.ground == "auto":
            options = options.updated({"lidar": {"ground": "filter"}})
        survey = open_points(points, options.crs, options.z_unit)
        source, *others = survey.sources
        if others:
            raise InputError(f"{points} names {len(others) + 1} files. Classify one at a time.")
        check_overwrite([out], [source.path, config], overwrite)
        with Pool(Path(scratch), workers, None) as pool:
            run = Run(Path(scratch), pool, _SHARES, progress)
            returns = clean_returns(run, survey, options, None, skip_bad=False)
            if not returns.footprint.patches:
                rewrite_points(source, out, lambda cloud: {})
                return GroundCounts(returns.counts["points"], 0)
            with run.stage("heights"):
                heights = model_heights(run, returns, returns.footprint, options)
            with run.stage("points"):
                found = write_ground_points(source, out, heights)
    return GroundCounts(returns.counts["points"], found)
