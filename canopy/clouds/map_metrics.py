"""Area-based metrics of a survey, on a grid or for plots."""

from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from geopandas import GeoDataFrame
from pandas import DataFrame

from canopy.clouds.cloud_run import (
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
    Place,
    ReturnGroup,
    as_cloud,
    block_of,
    group_returns,
    work_on_each,
)
from canopy.clouds.plots import Plots
from canopy.clouds.point_metrics import METRICS, standard_metrics
from canopy.core.errors import InputError, check_range, deferred_warnings
from canopy.core.grid import CrsAndUnits, Grid
from canopy.files.paths import PathLike
from canopy.io.points import PointInput, PointSurvey
from canopy.io.raster.geotiff import SQUARE_CELLS, MosaicWriter
from canopy.io.vector.features import in_map_units, with_columns
from canopy.io.vector.layers import write_layer
from canopy.mapping.input_guard import check_overwrite
from canopy.survey.staged_run import Progress, temporary_run
from canopy.survey.store import Store, StoreWriter
from canopy.tables import append_csv

_GRID, _LAYER, _TABLE = "metrics.tif", "metrics.gpkg", "metrics.csv"
_USUAL_CELL_M = 20.0
_SHARES = GROUND_SHARES | {"file": 4.0, "metrics": 12.0}


def map_metrics(
    points: PointInput,
    *,
    out: PathLike,
    cell_size_m: float | None = None,
    plots: PathLike | GeoDataFrame | None = None,
    radius_m: float | None = None,
    config: PathLike | None = None,
    settings: Mapping[str, Any] | None = None,
    ground: Literal["auto", "filter", "existing", "normalized"] | None = None,
    crs: str | None = None,
    z_unit: str | None = None,
    tile_size_m: float | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[Path]:
    """Write lidR's standard metrics of the heights above ground, as `canopy metrics` does.

    Parameters
    ----------
    points
        Point clouds: files, folders, globs or web addresses, or a cloud in memory.
    out
        The folder to write.
    cell_size_m
        The side of the grid's cells. By default 20, or with `plots` no grid is made.
    plots
        Centres or polygons, as a file or a GeoDataFrame. A column `plot` names them.
    radius_m
        The radius of the centres that have no `radius_m`.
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
    list of Path
        The files that were written: `metrics.tif`, or `metrics.gpkg` and `metrics.csv`, or all.

    Examples
    --------
    >>> import canopy
    >>> (grid,) = canopy.map_metrics("sample_data/savanna.laz", out="metrics", cell_size_m=25)
    >>> grid.name
    'metrics.tif'
    """
    cell_m = _USUAL_CELL_M if cell_size_m is None and plots is None else cell_size_m
    check_range("--cell-size", cell_m, 0.5, 250, "metres")
    if plots is None and radius_m is not None:
        raise InputError(
            "--radius is that of the plots. Give --plots too, or --cell-size for a grid."
        )
    names = [_GRID] * bool(cell_m) + [_LAYER, _TABLE] * (plots is not None)
    paths = [Path(out) / name for name in names]
    with deferred_warnings():
        survey, options = open_survey(points, config, settings, ground, crs, z_unit, tile_size_m)
        own = None if plots is None else plots_on(survey, plots, radius_m)
        inputs = [config, own.path if own else None, *(source.path for source in survey.sources)]
        check_overwrite(paths, inputs, overwrite)
        near = files_near(survey, own, GROUND_REACH_M) if own and not cell_m else survey
        with temporary_run(Path(out), workers, _SHARES, progress) as run:
            near = decoded(run, near)
            work = partial(
                _measure,
                Terrain.of(run, near, options),
                survey.frame,
                own.areas_m2 if own else np.empty(0),
            )
            with run.stage("file"):
                block = block_of(cell_m, options.tile_size_m) if cell_m else None
                groups = group_returns(run, near.sources, block, own)
            with run.stage("metrics"):
                size = sum(source.point_count for source in near.sources)
                stores = work_on_each(run, "metrics", work, groups, size)
            stores = {place: store for place, store in stores.items() if store.notes()["is_filled"]}
            if own:
                _write_plots(run.results, own, stores, survey)
            if cell_m:
                _write_grid(run.results / _GRID, stores, survey)
    return paths


def _measure(
    terrain: Terrain,
    frame: CrsAndUnits,
    plots_m2: np.ndarray,
    group: ReturnGroup,
    store: StoreWriter,
) -> None:
    returns, place = group.returns(), group.place
    returns["z"], returns["classification"], is_noise = terrain.under(as_cloud(returns, frame))
    returns = returns[~is_noise & np.isfinite(returns["z"])]
    store.notes["is_filled"] = len(returns) > 0
    if len(returns):
        cells, zones = group.zones(returns)
        zone_m2 = place.cell_m**2 if isinstance(place, Grid) else plots_m2[place]
        store.add_array("cells", cells)
        store.add_array("metrics", standard_metrics(returns, zones, zone_m2))


def _write_plots(
    folder: Path, plots: Plots, stores: dict[Place, Store], survey: PointSurvey
) -> None:
    check_filled(plots, np.array([plot in stores for plot in range(len(plots))]), survey)
    rows = {plot: stores[plot].array("metrics")[0] for plot in range(len(plots)) if plot in stores}
    table = DataFrame.from_dict(rows, "index", columns=METRICS).reindex(range(len(plots)))
    table["n"] = table["n"].fillna(0).astype(int)
    features = in_map_units(with_columns(plots.features, table), survey.frame)
    write_layer(folder / _LAYER, features, "plots")
    append_csv(folder / _TABLE, features)


def _write_grid(path: Path, stores: dict[Place, Store], survey: PointSurvey) -> None:
    blocks = {block: store for block, store in stores.items() if isinstance(block, Grid)}
    if not blocks:
        raise InputError(
            f"{survey.sources[0].path} has no usable points. Check it with `canopy info`."
        )

    def cells_of(block: Grid) -> np.ndarray:
        rows, cols = np.divmod(blocks[block].array("cells"), block.cols)
        return np.array([rows + block.first_row, cols + block.first_col])

    squares, corners = defaultdict(list), []
    for block in blocks:
        squares[block.first_row // SQUARE_CELLS, block.first_col // SQUARE_CELLS].append(block)
        corners += [(cells := cells_of(block)).min(axis=1), cells.max(axis=1)]
    first, last = np.min(corners, axis=0), np.max(corners, axis=0)
    (top, left), (height, width) = first.tolist(), (last - first + 1).tolist()
    grid = Grid(block.cell_m, top, left, height, width, survey.frame)
    with MosaicWriter(path, grid, np.float32, np.nan, bands=METRICS) as writer:
        for members in squares.values():
            rows, cols = np.hstack([cells_of(block) for block in members])
            writer.write_cells(rows, cols, np.vstack([blocks[b].array("metrics") for b in members]))
