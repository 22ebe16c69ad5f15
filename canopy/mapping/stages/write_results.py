"""The last stage: workers write the results, each a whole file or all the files of one tile.

A new raster or layer is added to `Results`.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from canopy.coordinates import unit_name
from canopy.core.errors import warn
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Image, Raster
from canopy.core.trees import TreeTable, as_points, stacked
from canopy.drawing import MOST_PANELS, Panel, draw_panels, draw_quicklook
from canopy.io.raster.geotiff import MosaicWriter
from canopy.mapping.stages.prepare_survey import Scenes
from canopy.mapping.stages.stitch_crowns import Trees
from canopy.quality.signs import SQUARE_M, Squares
from canopy.quality.verdict import judge
from canopy.results.folder import GEOPACKAGE, LAYERS, QUALITY_FILE
from canopy.results.plots import ScatteredPlots
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore, by_position, cell_count

if TYPE_CHECKING:
    from canopy.mapping.stages.measure_outlines import Additions

_NO_DATA = {"uint8": 255, "float32": np.nan}

_LARGEST_QUICKLOOK_CELLS, _LARGEST_SHEET_CELLS = 2048, 2600
_QUICKLOOK_DETAIL_CELLS = 600
_SIGN_ARRAYS = [f"quality/{name}" for name in Squares._fields]
_POINT_LAYERS = ("treetops", "understorey")


def save_steps(store: StoreWriter, steps: Mapping[str, Raster], seen: Raster, tile: Grid) -> None:
    """Keep the tile's own part of each grid, with no data outside the `seen` cells."""
    store.notes["steps"] = {}
    for name, step in steps.items():
        dtype = "uint8" if step.values.dtype == np.bool_ else "float32"
        values = step.on(tile).values.astype(dtype)
        values[~seen.on(tile).values] = _NO_DATA[dtype]
        store.add_raster(f"steps/{name}", Raster(values, tile))
        store.notes["steps"][name] = dtype


def saved_steps(tile_store: TileStore) -> dict[str, np.generic]:
    """Each step's no-data value, which has its type, in the method's order."""
    types = tile_store.stores[0].notes().get("steps", {})
    return {name: np.dtype(dtype).type(_NO_DATA[dtype]) for name, dtype in types.items()}


def save_signs(store: StoreWriter, squares: Squares) -> None:
    for name, values in zip(_SIGN_ARRAYS, squares, strict=True):
        store.add_array(name, values)


def write_quality(
    tiles: TileStore, extent: Grid, has_faulty_input: bool, folder: Path
) -> dict[str, Any]:
    """Returns the verdict's record. The raster has 1 for good, 2 for fair and 3 for doubtful."""
    squares = Squares.joined(Squares(*map(store.array, _SIGN_ARRAYS)) for store in tiles.stores)
    quality = judge(squares, extent.frame.metres_per_unit, has_faulty_input)
    grid = Grid.covering(extent.bounds, SQUARE_M, extent.frame)
    with MosaicWriter(folder / QUALITY_FILE, grid, "uint8", nodata=0) as writer:
        rows, cols = quality.places.T
        writer.write_cells(rows, cols, quality.levels[:, None] + 1)
    return quality.record


@dataclass(frozen=True)
class RasterResult:
    """Values are multiplied by `scale` as they are written."""

    read: Callable[[Grid], Raster | None]
    dtype: str = "float32"
    nodata: float = np.nan
    scale: float = 1.0
    unit: str | None = None

    def write(self, path: Path, extent: Grid, tiles: list[Grid]) -> None:
        with MosaicWriter(path, extent, self.dtype, self.nodata, self.scale, self.unit) as writer:
            for tile in tiles:
                if (raster := self.read(tile)) is not None:
                    writer.write(raster)


@dataclass(frozen=True)
class Results:
    """Rasters are cut to `extent`. `layers` names those of trees.

    `files` gives the land of each input. The layers go into a copy of any `geopackage`.
    With `wavelengths_nm`, there are spectra.
    """

    extent: Grid
    scenes: Scenes
    trees: Trees
    layers: list[str]
    title: str
    files: dict[str, Bounds]
    additions: "Additions | None"
    geopackage: Path | None
    wavelengths_nm: list[float | None] | None

    @property
    def tiles(self) -> list[Grid]:
        return [
            part for tile in self.trees.claims.tiles if (part := self.extent.intersection(tile))
        ]

    @cached_property
    def rasters(self) -> dict[str, RasterResult]:
        """By the name of each one's file, without its suffix."""
        rasters, z_unit_m = {}, self.extent.frame.metres_per_z_unit
        if self.scenes.has_heights:
            rasters["chm"] = RasterResult(self.scenes.chm, unit=unit_name(1.0))
        if self.scenes.has_terrain:
            unit = unit_name(z_unit_m)
            rasters["dem"] = RasterResult(self.scenes.dem, scale=1 / z_unit_m, unit=unit)
        tile_store = self.trees.claims.tile_store
        for step, nodata in saved_steps(tile_store).items():
            read = partial(tile_store.read, f"steps/{step}", fill=nodata)
            rasters[f"steps/{step}"] = RasterResult(read, nodata.dtype.name, nodata.item())
        return rasters | {"crowns": RasterResult(self.trees.ids, "uint32", 0)}

    @property
    def geometry_types(self) -> dict[str, str]:
        """Of each layer that is written."""
        names = [self.layers[0], "treetops", *self.layers[1:]]
        return {name: "Point" if name in _POINT_LAYERS else "MultiPolygon" for name in names}

    def table(self, place: int, layer: str) -> TreeTable:
        """One tile's part of a layer."""
        if layer == "valley_crowns":
            table = self.trees.matched_valley_crowns(place)
        else:
            table = self.trees.table(place, "crowns" if layer == "treetops" else layer)
        given = self.additions if layer in ("crowns", "treetops") else None
        if len(self.files) > 1:
            table = replace(table, columns=table.columns | {"source_file": self._sources(table)})
        if given and place == len(self.trees.claims.tiles) - 1:
            table = stacked([table, given.off_data])
        table = given.columns.joined(table) if given else table
        return as_points(table) if layer in _POINT_LAYERS else table

    @cached_property
    def _file_index(self) -> tuple[np.ndarray, np.ndarray, shapely.STRtree]:
        edges = np.array([*self.files.values()]) / self.extent.frame.metres_per_unit
        return np.array([*self.files]), edges, shapely.STRtree(shapely.box(*edges.T))

    def _sources(self, table: TreeTable) -> np.ndarray:
        """The file nearest to each top. Where several hold it, their middles decide."""
        names, edges, index = self._file_index
        xy = np.column_stack([table.columns["x"], table.columns["y"]])
        tops, files = index.query_nearest(shapely.points(xy))
        away = np.hypot(*(xy[tops] - (edges[files, :2] + edges[files, 2:]) / 2).T)
        order = np.lexsort((files, away, tops))
        return names[files[order][np.unique(tops[order], return_index=True)[1]]]

    def no_tree_count(self, place: int) -> int:
        return int(np.sum(self.table(place, "crowns").columns.get("no_tree", 0)))

    def draw(self, path: Path) -> None:
        plots, title = ScatteredPlots([tile.bounds for tile in self.tiles]), self.title
        if plots:
            plots.add_files(np.array([box.centre for box in self.files.values()]), self.files)
            whole = [
                Grid.covering(box, self.extent.cell_m, self.extent.frame) for box in plots.bounds
            ]
            windows = [_middle(grid, _QUICKLOOK_DETAIL_CELLS) for grid in whole[:MOST_PANELS]]
            del windows[(_LARGEST_SHEET_CELLS // max(max(grid.shape) for grid in windows)) ** 2 :]
            if windows != whole:
                title += f" (windows on {len(windows)} of {len(whole):,} plots)"
            layers = plots.names, self._backdrops(windows), map(self.trees.ids, windows)
            draw_panels(path, [*map(Panel, *layers)], title)
            return
        window = self.extent
        if max(window.shape) > _LARGEST_QUICKLOOK_CELLS:
            window = _middle(_central_tile(self.tiles), _QUICKLOOK_DETAIL_CELLS)
            title += " (a window of the survey)"
        draw_quicklook(path, self._backdrops([window])[0], self.trees.ids(window), title)

    def _backdrops(self, windows: list[Grid]) -> list[Raster | Image]:
        """Heights show every tree, also where the image covers only a part."""
        images = [self.scenes.image(window) for window in windows]
        has_gaps = any(one is None or np.isnan(one.values[0]).mean() > 0.25 for one in images)
        if has_gaps and self.scenes.has_heights:
            return [chm for window in windows if (chm := self.scenes.chm(window))]
        return [image for image in images if image]


def _central_tile(tiles: list[Grid]) -> Grid:
    middle = np.mean([tile.bounds for tile in tiles], axis=0)
    return min(tiles, key=lambda tile: float(np.abs(tile.bounds - middle).sum()))


def _middle(grid: Grid, side: int) -> Grid:
    rows, cols = min(grid.rows, side), min(grid.cols, side)
    return grid.window((grid.rows - rows) // 2, (grid.cols - cols) // 2, rows, cols)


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
    if results.wavelengths_nm:
        tasks["spectra"] = partial(_write_spectra, "csv" in formats)
    tasks["quicklook"] = _write_quicklook
    cells = cell_count(tiles) if tiled and len(tiles) > 1 else None
    stores = dict(zip(tasks, run.tasks("write", partial(_do, results), tasks, cells), strict=True))
    if tiled:
        counts = _list_tiles(folder, results, [stores[key].notes() for key in by_position(tiles)])
    else:
        counts = Counter(stores["geopackage"].notes()["rows"])
    if "no_tree" in (measured := results.trees.table(0, "crowns").columns):
        counts["no_tree"] = sum(map(results.no_tree_count, range(len(tiles))))
    if results.additions:
        names = results.additions.columns.names_beside(measured)
        if renamed := [new for old, new in names.items() if old != new]:
            warn(f"Columns of the outlines with Canopy's own names are now {', '.join(renamed)}.")
    exported = {suffix: suffix for suffix in formats if suffix != "gpkg"}
    run.tasks("export", partial(_export, folder), exported, None, holds_gil=True)
    return counts


def _do(results: Results, task: Task, store: StoreWriter) -> None:
    task(results, store)


def _write_geopackage(results: Results, store: StoreWriter) -> None:
    # pyogrio brings a second GDAL, whose 30 MB would add to every earlier stage's peak.
    from canopy.io.vector.layers import add_styles, copy_geopackage, write_trees

    path, places = store.result(GEOPACKAGE), range(len(results.trees.claims.tiles))
    if results.geopackage is not None:
        copy_geopackage(results.geopackage, path)
    store.notes["rows"] = {
        layer: write_trees(path, (results.table(place, layer) for place in places), layer, kind)
        for layer, kind in results.geometry_types.items()
    }
    if results.geopackage is None:
        add_styles(path)
    else:
        from canopy.results.writers import rematch_valley_crowns

        rematch_valley_crowns(path)


def _write_raster(name: str, results: Results, store: StoreWriter) -> None:
    results.rasters[name].write(store.result(f"{name}.tif"), results.extent, results.tiles)


def _write_spectra(with_csv: bool, results: Results, store: StoreWriter) -> None:
    from canopy.results.writers import write_spectra

    places = range(len(results.trees.claims.tiles))
    tables: Iterable[TreeTable] = (results.trees.table(place, "spectra") for place in places)
    if results.additions:
        like = results.trees.table(0, "spectra").select(slice(0))
        tables = chain(tables, [stacked([like, results.additions.off_data])])
    csv = store.result("spectra.csv") if with_csv else None
    write_spectra(store.result("spectra.parquet"), csv, tables, results.wavelengths_nm)


def _write_quicklook(results: Results, store: StoreWriter) -> None:
    results.draw(store.result("quicklook.png"))


def _write_tile(place: int, results: Results, store: StoreWriter) -> None:
    from canopy.results.writers import write_partition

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
    from canopy.results.writers import list_partitions, write_vrt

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
    from canopy.results.reader import result_layers
    from canopy.results.writers import export_layers

    layers = (layer for name, layer in result_layers(folder).items() if name in LAYERS)
    export_layers(layers, suffix, store.result)
