"""All that a run has found, as it is read for writing. A new raster or layer is added here."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from canopy.coordinates.crs import unit_name
from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.core.trees import TreeTable
from canopy.drawing.quicklook import draw_quicklook
from canopy.io.raster.geotiff import MosaicWriter
from canopy.io.vector.arrow import as_points
from canopy.mapping.stages.scenes import Scenes
from canopy.mapping.stages.step_grids import saved_steps
from canopy.mapping.stages.stitch_crowns import Trees

_LARGEST_QUICKLOOK_CELLS = 2048
_QUICKLOOK_DETAIL_CELLS = 600
_POINT_LAYERS = ("treetops", "understorey")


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
    """Rasters are cut to `extent`. `layers` names those of trees."""

    extent: Grid
    scenes: Scenes
    trees: Trees
    layers: list[str]
    title: str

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
        shelf = self.trees.claims.shelf
        for step, nodata in saved_steps(shelf).items():
            read = partial(shelf.read, f"steps/{step}", fill=nodata)
            rasters[f"steps/{step}"] = RasterResult(read, nodata.dtype.name, nodata.item())
        return rasters | {"crowns": RasterResult(self.trees.ids, "uint32", 0)}

    @property
    def geometry_types(self) -> dict[str, str]:
        """Of each layer that is written."""
        names = [self.layers[0], "treetops", *self.layers[1:]]
        return {name: "Point" if name in _POINT_LAYERS else "MultiPolygon" for name in names}

    def table(self, place: int, layer: str) -> TreeTable:
        """One tile's part of a layer."""
        table = self.trees.table(place, "crowns" if layer == "treetops" else layer)
        return as_points(table) if layer in _POINT_LAYERS else table

    def draw(self, path: Path) -> None:
        window, title, scenes = self.extent, self.title, self.scenes
        if max(window.shape) > _LARGEST_QUICKLOOK_CELLS:
            window = _middle(_central_tile(self.tiles), _QUICKLOOK_DETAIL_CELLS)
            title += " (a window of the survey)"
        backdrop = scenes.image(window)
        # Heights show every tree, also where the image covers only a part.
        if backdrop is None or (scenes.has_heights and np.isnan(backdrop.values[0]).mean() > 0.25):
            backdrop = scenes.chm(window)  # type: ignore[assignment]
        assert backdrop is not None
        draw_quicklook(path, backdrop, self.trees.ids(window), title)


def _central_tile(tiles: list[Grid]) -> Grid:
    middle = np.mean([tile.bounds for tile in tiles], axis=0)
    return min(tiles, key=lambda tile: float(np.abs(tile.bounds - middle).sum()))


def _middle(grid: Grid, side: int) -> Grid:
    rows, cols = min(grid.rows, side), min(grid.cols, side)
    return grid.window((grid.rows - rows) // 2, (grid.cols - cols) // 2, rows, cols)
