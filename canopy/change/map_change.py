"""From two folders of trees to a folder of their changes."""

import json
import math
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from geopandas import GeoDataFrame

from canopy import __version__
from canopy.change import folder as files
from canopy.change.compare import Changes, TileComparison, working_cell_m
from canopy.change.folder import ChangeMap
from canopy.change.gaps import GAP_CODES, joined_gaps
from canopy.change.quicklook import draw_change
from canopy.change.summary import Totals, warn_if_implausible
from canopy.change.surveys import DatedSurvey, survey_shift_m, years_between
from canopy.coordinates import describe, same_place
from canopy.core.errors import InputError, check_range, deferred_warnings, warn
from canopy.core.grid import Grid, describe_bounds
from canopy.core.raster import Raster
from canopy.core.trees import TreeTable
from canopy.drawing import top_height_m
from canopy.files.paths import PathLike
from canopy.io.raster.geotiff import MosaicWriter
from canopy.io.vector.features import in_map_units, with_columns
from canopy.io.vector.layers import add_styles, write_layer, write_trees
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import checked_layer
from canopy.results.folder import RUN_RECORD
from canopy.stands.stand_polygons import read_polygons
from canopy.survey.staged_run import Progress, temporary_run
from canopy.survey.store import TileStore, by_position, cell_count
from canopy.survey.tiling import Footprint, require_tiles_fit
from canopy.tables import append_csv

if TYPE_CHECKING:
    from distributed import Client

_SHARES = {"sample": 0.1, "measure": 0.6, "write": 0.3}
_TILE_M, _QUICKLOOK_M = 512.0, 600.0
_GAP_SHARE_OF_CANOPY = 0.2
_SPARSE_PER_M2 = 3.0


def map_change(
    before: PathLike,
    after: PathLike,
    *,
    out: PathLike,
    years: float | None = None,
    polygons: PathLike | GeoDataFrame | None = None,
    gap_height_m: float | None = None,
    tile_size_m: float | None = None,
    workers: int | None = None,
    scheduler: "str | Client | None" = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> ChangeMap:
    """Find which trees were lost and how much the rest grew, as `canopy change` does.

    Parameters
    ----------
    before
        The earlier output folder of `map_trees`, or its `TreeMap`. An output folder of
        `map_change` stands for its later date, and passes its tree IDs on.
    after
        The later output folder of `map_trees`, or its `TreeMap`.
    out
        The folder to write.
    years
        The time between the surveys. By default, from the dates of their files, if they have any.
    polygons
        Your own stands or plots to sum the changes in, as a file or a GeoDataFrame.
    gap_height_m
        Canopy lower than this is a gap. By default, a fifth of the height of the tallest trees.
    tile_size_m
        The side of a tile. It changes the memory that is needed, and no result.
    workers
        The number of cores to use. By default, all.
    scheduler
        A Dask client, or the address of a scheduler.
    overwrite
        Whether earlier results may be replaced. An input never is.
    progress
        Called with the name of the stage and the share that is done, as work ends.

    Returns
    -------
    ChangeMap
        The results, which are read when they are asked for.

    Examples
    --------
    >>> import canopy
    >>> before = canopy.map_trees("sample_data/savanna.laz", out="before")
    >>> chm = canopy.read_chm("before/chm.tif")
    >>> chm.values[:60] = 0  # a simulated felling
    >>> change = canopy.map_change(before, canopy.map_trees(chm=chm, out="after"), out="change")
    >>> counts = change.trees["status"].value_counts()
    """
    out, own = Path(out), checked_layer(polygons, "polygons")
    check_range("--years", years, 0.01, 100, "the years from the earlier survey to the later,")
    check_range("--gap-height", gap_height_m, 0.1, 100, "metres")
    check_range("--tile-size", tile_size_m, 10, 10_000, "metres")
    with deferred_warnings() as messages:
        first, second = _open_both(Path(before), Path(after))
        _check_output(out, [first.folder, second.folder], own, overwrite)
        land, cell_m = _shared_land(first, second), first.chm.pixel_m
        extent = Grid.covering(first.chm.bounds(first.frame), cell_m, first.frame)
        zones = GeoDataFrame(geometry=[]) if own is None else read_polygons(own, extent)
        if own is None and any(one.facts.get("area") for one in (first, second)):
            warn(
                "Trees were mapped only inside --area, while the compared land, its cover and its "
                "gaps take in the whole rectangle around it. Give the same area to --polygons."
            )
        years, source = (years, "given") if years else years_between(first, second)
        tiles = land.tiles(cell_m, tile_size_m or min(_TILE_M, 2048 * cell_m))
        require_tiles_fit((Grid.covering(t.bounds, working_cell_m(cell_m)) for t in tiles), 0)
        inputs = [path for one in (first, second) for path in (one.chm.path, one.layer.path)]
        with temporary_run(out, workers, _SHARES, progress, scheduler, inputs) as run:
            with run.stage("sample"):
                samples = land.samples(working_cell_m(cell_m))
                shift_m = survey_shift_m(first, second, samples)
                second = replace(second, shift_m=shift_m or (0.0, 0.0))
                gap_height_m = gap_height_m or _gap_height_m(first, samples)
            with run.stage("measure"):
                task = TileComparison(first, second, gap_height_m, zones.geometry.to_numpy())
                stores = run.tasks("measure", task, by_position(tiles), cell_count(tiles))
                if not any(store.array("cover")[0, 1] for store in stores):
                    raise _apart(first, second)
                stored = TileStore.of(stores, [tile.bounds for tile in tiles])
                changes = Changes.fitted(first, second, stored, years)
                warn_if_implausible(changes)
            with run.stage("write"):
                _write_rasters(run.results, stored, tiles, extent)
                figures = _write_layers(run.results, changes, zones, tiles)
                names = [one.folder.resolve().name for one in (first, second)]
                draw_change(run.results, _shown(land, cell_m), names, figures["summary"])
            record = {
                "format_version": files.FORMAT_VERSION,
                "canopy_version": __version__,
                **figures,
                "before": {"folder": str(first.folder.absolute())} | first.facts,
                "after": {"folder": str(second.folder.absolute())} | second.facts,
                "years": years,
                "shift_m": shift_m,
                "density_correction_m": changes.growth.correction_m,
                "gap_height_m": gap_height_m,
                "mapped": [patch.scaled(1 / first.frame.metres_per_unit) for patch in land.patches],
                "notes": list(_notes(changes, source)),
                "warnings": messages,
            }
            (run.results / files.RECORD).write_text(json.dumps(record, indent=2), encoding="ascii")
    return ChangeMap(out)


def _open_both(before: Path, after: Path) -> tuple[DatedSurvey, DatedSurvey]:
    if (after / files.RECORD).is_file():
        raise InputError(
            f"{after} was written by `canopy change`, and can only be the earlier date. "
            "Give a folder written by `canopy crowns` as the later one."
        )
    first, second = DatedSurvey.open(before), DatedSurvey.open(after)
    if before.samefile(after):
        raise InputError(
            f"{before} and {after} are the same folder. Map each date into a folder of its own."
        )
    return first, replace(second, frame=first.frame)


def _check_output(out: Path, folders: list[Path], polygons: object, overwrite: bool) -> None:
    if (out / RUN_RECORD).exists():
        raise InputError(f"{out} holds a map of trees. Give the changes a folder of their own.")
    inputs = [folder / files.RECORD for folder in folders]
    inputs += [polygons] if isinstance(polygons, Path) else []
    check_overwrite([out / name for name in files.FILES], inputs, overwrite)


def _shared_land(before: DatedSurvey, after: DatedSurvey) -> Footprint:
    # The later survey may yet be moved.
    reach = Footprint(tuple(patch.padded(5) for patch in after.footprint.patches), after.frame)
    if not (land := before.footprint.overlap(reach)).patches:
        raise _apart(before, after)
    return land


def _apart(before: DatedSurvey, after: DatedSurvey) -> InputError:
    first, second = (describe_bounds(s.chm.bounds(s.frame), s.frame) for s in (before, after))
    return InputError(
        f"{before.folder} ({first}) and {after.folder} ({second}) do not overlap: no land has "
        "heights at both dates. Check that they are the same place, and the CRS of each."
    )


def _gap_height_m(before: DatedSurvey, samples: list[Grid]) -> float:
    top_m = max(top_height_m(before.heights(grid)) for grid in samples)
    return float(max(before.facts["min_height_m"], round(_GAP_SHARE_OF_CANOPY * top_m)))


def _write_rasters(folder: Path, stored: TileStore, tiles: list[Grid], extent: Grid) -> None:
    with ExitStack() as exits:
        writers = [
            exits.enter_context(MosaicWriter(folder / name, extent, np.float32, np.nan, unit="m"))
            for name in files.RASTERS
        ]
        for tile in tiles:
            before, after = (
                stored.read(name, tile, np.float32(np.nan)).values for name in files.RASTERS[:2]
            )
            for writer, values in zip(writers, (before, after, after - before), strict=True):
                writer.write(Raster(values, tile))


def _write_layers(
    folder: Path, changes: Changes, zones: GeoDataFrame, tiles: list[Grid]
) -> dict[str, Any]:
    """Write the GeoPackage and the tables. Returns the figures of the whole area."""
    path, frame = folder / files.GEOPACKAGE, changes.before.frame
    totals = Totals(zones.geometry.to_numpy(), changes.years, changes.before.last_tree_id)

    def tables() -> Iterator[TreeTable]:
        for trees in changes.batches():
            totals.add(trees)
            trees[["x", "y"]] /= frame.metres_per_unit
            columns = {name: trees[name].values for name in files.LABELS if name in trees}
            yield TreeTable(columns, trees["geometry"].to_numpy(), frame)

    def gaps() -> Iterator[TreeTable]:
        last_id = 0
        for kind in GAP_CODES:
            for shapes in joined_gaps(changes.tiles.stores, tiles, kind):
                totals.add_gaps(kind, shapes)
                columns = {
                    "gap_id": last_id + 1 + np.arange(len(shapes)),
                    "change": np.full(len(shapes), kind, object),
                    "area_m2": shapely.area(shapes).astype(float),
                }
                last_id += len(shapes)
                placed = shapely.transform(shapes, lambda xy: xy / frame.metres_per_unit)
                yield TreeTable(columns, shapely.to_wkb(placed), frame)

    write_trees(path, tables(), "trees")
    write_trees(path, gaps(), "gaps", "Polygon")
    summary, by_height = totals.by_zone(changes.tiles.stores), totals.by_height()
    whole, whole_by_height = summary[:1], by_height[by_height.index == 0]
    if len(zones):
        if outside := (summary["compared_ha"][1:] == 0).sum():
            warn(f"{outside} of the {len(zones)} polygons lie outside the land of both dates.")
        stands = with_columns(zones, summary[1:].reset_index(names="stand_id"))
        write_layer(path, in_map_units(stands, frame), "stands")
        summary = stands
        by_height = by_height[by_height.index > 0].reset_index(names="stand_id")
    append_csv(folder / files.SUMMARY, summary)
    append_csv(folder / files.LOSS_BY_HEIGHT, by_height)
    add_styles(path, trees=("status", files.STATUS_COLOURS), gaps=("change", files.GAP_COLOURS))
    return {
        "summary": json.loads(whole.to_json(orient="records"))[0],
        "loss_by_height": json.loads(whole_by_height.to_json(orient="records")),
        "last_tree_id": totals.last_tree_id,
    }


def _shown(land: Footprint, cell_m: float) -> Grid:
    """All the land, or a window from the middle of a large survey."""
    samples, bounds = land.samples(cell_m), land.bounds
    if max(land.extent(cell_m).shape) * cell_m > _QUICKLOOK_M:
        around = samples[len(samples) // 2].bounds.padded(_QUICKLOOK_M / 3)
        bounds = land.within(around).bounds
    return Grid.covering(bounds, cell_m, land.frame)


def _notes(changes: Changes, source: str | None) -> Iterator[str]:
    """What was done to make the dates comparable."""
    before, after, growth = changes.before, changes.after, changes.growth
    if not same_place(before.chm.frame, after.chm.frame):
        yield f"The later survey was reprojected from {describe(after.chm.frame)}."
    if not math.isclose(before.chm.pixel_m, after.chm.pixel_m, rel_tol=0.01):
        yield (
            f"Its cells of {after.chm.pixel_m:g} m were put on the earlier survey's grid of "
            f"{before.chm.pixel_m:g} m."
        )
    if any(after.shift_m):
        east_m, north_m = after.shift_m
        yield (
            f"The later survey was moved {abs(east_m):.2f} m {'west' if east_m < 0 else 'east'} "
            f"and {abs(north_m):.2f} m {'south' if north_m < 0 else 'north'}, onto the earlier one."
        )
    else:
        yield "The later survey was not moved."
    if growth.top_line is None:
        yield "Too few trees stand for a trend, so growth is the plain rise of each upper crown."
    elif all(densities := [one.facts["pulses_per_m2"] for one in (before, after)]):
        yield (
            "The surveys have {:.1f} and {:.1f} pulses a square metre. ".format(*densities)
            + "Sparser lidar reads treetops lower, so growth is corrected by "
            + f"{growth.correction_m:+.2f} m."
        )
    else:
        yield "The pulse density of a survey is unknown, so growth is not corrected for it."
    if 0 < (after.facts["pulses_per_m2"] or 0) < _SPARSE_PER_M2:
        yield "The later survey is so sparse that it may miss a small crown, which then looks lost."
    yield f"The error that all trees' growth shares is about {growth.shared_error_m:.2f} m."
    if changes.years is None:
        yield "The files do not tell the time between the surveys. Give --years for yearly rates."
    elif source != "given":
        yield f"By the files' {source}, the surveys are {changes.years:g} years apart."
    if not changes.has_health and "dead_probability" in before.columns | after.columns:
        yield "Only one date was mapped with --health, so no tree is said to have died standing."
