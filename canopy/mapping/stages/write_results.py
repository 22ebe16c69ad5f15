"""The last stage: workers write the results, each a whole file or all the files of one tile."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from canopy.core.grid import Grid
from canopy.mapping.stages.results import Results
from canopy.results.folder import GEOPACKAGE
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, by_position, cell_count

Task = Callable[[Results, StoreWriter], None]


def write_results(
    run: Run, results: Results, tiled: bool, formats: tuple[str, ...]
) -> Counter[str]:
    """Returns the number of rows of each layer."""
    tiles, folder = results.trees.claims.tiles, run.results
    rasters = results.rasters  # Listed here once, since that looks at every tile.
    tasks: dict[str, Task] = {}
    if not tiled or "gpkg" in formats:
        tasks["geopackage"] = _write_geopackage
    if tiled:
        tasks |= {key: partial(_write_tile, place) for place, key in enumerate(by_position(tiles))}
    else:
        tasks |= {name.replace("/", "_"): partial(_write_raster, name) for name in rasters}
    tasks["quicklook"] = _write_quicklook
    cells = cell_count(tiles) if tiled and len(tiles) > 1 else None
    stores = dict(zip(tasks, run.tasks("write", partial(_do, results), tasks, cells), strict=True))
    if tiled:
        counts = _list_tiles(folder, results, [stores[key].notes() for key in by_position(tiles)])
    else:
        counts = Counter(stores["geopackage"].notes()["rows"])
    exported = {suffix: suffix for suffix in formats if suffix != "gpkg"}
    run.tasks("export", partial(_export, folder), exported, None, holds_gil=True)
    return counts


def _do(results: Results, task: Task, store: StoreWriter) -> None:
    task(results, store)


def _write_geopackage(results: Results, store: StoreWriter) -> None:
    # pyogrio brings a second GDAL, whose 30 MB would add to every earlier stage's peak.
    from canopy.io.vector.layers import add_styles, write_trees

    path, places = store.result(GEOPACKAGE), range(len(results.trees.claims.tiles))
    store.notes["rows"] = {
        layer: write_trees(path, (results.table(place, layer) for place in places), layer, kind)
        for layer, kind in results.geometry_types.items()
    }
    add_styles(path)


def _write_raster(name: str, results: Results, store: StoreWriter) -> None:
    results.rasters[name].write(store.result(f"{name}.tif"), results.extent, results.tiles)


def _write_quicklook(results: Results, store: StoreWriter) -> None:
    results.draw(store.result("quicklook.png"))


def _write_tile(place: int, results: Results, store: StoreWriter) -> None:
    from canopy.results.tile_writer import write_partition

    tile = results.trees.claims.tiles[place]
    stem = _stem(results, place)
    store.notes["layers"] = {
        layer: write_partition(store.result(f"{layer}.parquet/{stem}.parquet"), table, kind)
        for layer, kind in results.geometry_types.items()
        if len(table := results.table(place, layer)) or place == 0  # An empty layer has columns.
    }
    if part := results.extent.intersection(tile):
        for name, raster in results.rasters.items():
            raster.write(store.result(f"{name}_tiles/{stem}.tif"), part, [part])


def _stem(results: Results, place: int) -> str:
    """Names sort as the tiles do, and give the north-west corner."""
    tiles = results.trees.claims.tiles
    west, _, _, north = (
        edge / results.extent.frame.metres_per_unit for edge in tiles[place].bounds
    )
    return f"{place + 1:0{len(str(len(tiles)))}}_{west:.0f}_{north:.0f}"


def _list_tiles(folder: Path, results: Results, notes: list[dict[str, Any]]) -> Counter[str]:
    from canopy.results.tile_writer import list_partitions, write_vrt

    parts: dict[str, Grid] = {}
    for place, tile in enumerate(results.trees.claims.tiles):
        if part := results.extent.intersection(tile):
            parts[_stem(results, place)] = part
    for name, raster in results.rasters.items():
        files = {f"{Path(name).name}_tiles/{stem}.tif": part for stem, part in parts.items()}
        kind = raster.dtype, raster.nodata, raster.unit
        write_vrt(folder / f"{name}.vrt", results.extent, files, *kind)
    counts = Counter[str]()
    for layer in notes[0]["layers"]:
        entries = [tile["layers"][layer] for tile in notes if layer in tile["layers"]]
        list_partitions(folder / f"{layer}.parquet", entries)
        counts[layer] = sum(entry["rows"] for entry in entries)
    return counts


def _export(folder: Path, suffix: str, store: StoreWriter) -> None:
    from canopy.results.exports import export_layers
    from canopy.results.reader import result_layers

    export_layers(result_layers(folder).values(), suffix, store.result)
