"""The land that a run mapped, with its canopy closure and gaps, read back a tile at a time."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import shapely
from rasterio.windows import Window

from canopy.coordinates import SurveyCrs, frame_of
from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.files.paths import is_still_there
from canopy.io.raster.access import opened
from canopy.io.raster.file import RasterFile, inspect_raster
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, open_images
from canopy.io.raster.resample import polygon_cells
from canopy.kernels.regions import nearest_cells
from canopy.mapping.inputs import Mask, open_mask
from canopy.optical.map_blocks import Blocks
from canopy.results.folder import (
    given_settings,
    inputs_read,
    raster_file,
)
from canopy.results.reader import Layer, result_layer
from canopy.results.tree_map import mapped_patches
from canopy.survey.tiling import Footprint

_COVER_CELL_M = 0.5
_TILE_M = 400.0
# Water gives no returns, and is surveyed land all the same.
_WIDEST_LAKE_M = 200.0


@dataclass(frozen=True, eq=False)
class CanopyCover:
    """Which cells were surveyed, the share of each under crowns, and which lie in a gap."""

    grid: Grid
    surveyed: np.ndarray
    crowned: np.ndarray
    gaps: np.ndarray

    def on(self, grid: Grid) -> "CanopyCover":
        part = grid.slices_in(self.grid)
        return CanopyCover(grid, self.surveyed[part], self.crowned[part], self.gaps[part])

    def areas_m2(self, zones: np.ndarray, count: int) -> np.ndarray:
        """Rows of surveyed, crown and gap area for the zones 0 to `count - 1`."""
        layers = self.surveyed, self.crowned, self.gaps
        cells = [np.bincount(zones.ravel(), layer.ravel(), count) for layer in layers]
        return np.column_stack(cells) * self.grid.cell_m**2

    def areas_in_m2(self, polygon: shapely.Geometry) -> np.ndarray:
        window, inside = polygon_cells(polygon, self.grid)
        layers = self.surveyed, self.crowned, self.gaps
        cells = [layer[window][inside].sum(dtype=np.float64) for layer in layers]
        return np.array(cells) * self.grid.cell_m**2


def find_cover(
    grid: Grid, surveyed: np.ndarray, crowned: np.ndarray, gap_width_m: float
) -> CanopyCover:
    """A gap is surveyed ground with no crown, in which a circle of `gap_width_m` fits.

    The result holds as far as `gap_width_m` and two cells from the grid's edge.
    """
    is_open = surveyed & (crowned < 0.5)
    radius_cells = gap_width_m / 2 / grid.cell_m
    centres = nearest_cells(~is_open)[1] > radius_cells
    gaps = nearest_cells(centres)[1] <= radius_cells
    return CanopyCover(grid, surveyed, crowned * surveyed, gaps)


@dataclass(frozen=True)
class MappedLand:
    """`grid` is that of `crowns.tif`. A run surveyed what its CHM or its `images` cover.

    `masks` holds whichever it had of `area`, `mask` and `exclude`. `patches` cover its data.
    """

    crowns: Path
    trees: Layer
    grid: Grid
    chm: ChmMosaic | None
    images: ImageMosaic | None
    min_height_m: float
    masks: dict[str, Mask]
    patches: tuple[Bounds, ...]
    crs: SurveyCrs

    @classmethod
    def of(cls, folder: Path, run: dict[str, Any]) -> Self:
        inputs = run["inputs"]
        has_heights = bool(inputs["points"] or inputs["chm"] or inputs.get("dsm"))
        roles = ["area", "mask", "exclude"] if has_heights else ["area"]
        if not has_heights or run["chosen"].get("beyond_heights"):
            roles.append("image")
        files = {
            role: _still_there(names, folder, is_vital=role == "area" or not has_heights)
            for role in roles
            if (names := inputs_read(run, role))
        }
        with collecting_warnings():  # the run has given them
            crowns = _result(raster_file(folder, "crowns"))
            chm = open_result_heights(raster_file(folder, "chm")) if has_heights else None
            placing = given_settings(run, "bands", "crs", "pixel_size_m")
            images = open_images(names, *placing) if (names := files.pop("image", [])) else None
            stored_in = run["chosen"].get("input_crs")
            own = frame_of(stored_in, source=folder) if stored_in else crowns.frame
            place = SurveyCrs(own, crowns.frame, crowns.bounds(crowns.frame))
            masks = {role: open_mask(names[0], place) for role, names in files.items() if names}
        grid = Grid.covering(crowns.bounds(crowns.frame), crowns.transform[0], crowns.frame)
        if not (patches := mapped_patches(run, grid.frame)):
            patches = images.footprints(grid.frame) if images else []
            patches += ChmMosaic((_result(chm.paths[0]),), {}).stored(grid.frame) if chm else []
        inside = Footprint(tuple(patches), grid.frame).within(grid.bounds).patches
        trees, min_height_m = result_layer(folder, "crowns"), run["settings"]["min_height_m"]
        return cls(crowns.path, trees, grid, chm, images, min_height_m, masks, inside, place)

    @property
    def cover_grid(self) -> Grid:
        """Whole blocks of fine cells: gaps and closure need no more detail than that."""
        return Grid.covering(self.grid.bounds, self._block * self.grid.cell_m, self.grid.frame)

    def tiles(self, cell_m: float) -> list[Grid]:
        """Grids of `cell_m` around all that may hold data, so that empty land costs nothing."""
        whole_cells = tuple(Grid.covering(patch, cell_m).bounds for patch in self.patches)
        return Footprint(whole_cells, self.grid.frame).tiles(cell_m, _TILE_M, _WIDEST_LAKE_M)

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Whether each position lies in one of the patches."""
        patches = shapely.box(*np.reshape(self.patches, (-1, 4)).T)
        inside = shapely.STRtree(shapely.points(x, y)).query(patches)[1]
        return np.bincount(inside, minlength=len(x)) > 0

    def cover(self, tile: Grid, gap_width_m: float) -> CanopyCover:
        """The cover of the cells whose centres lie in the tile."""
        own = _centred_in(tile, self.cover_grid.cell_m)
        grid = own.padded(gap_width_m + 2 * own.cell_m)
        surveyed, crowned, _ = self.surface(grid)
        return find_cover(grid, surveyed, crowned, gap_width_m).on(own)

    def surface(self, grid: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """On cells of `cover_grid`: which were surveyed, their share under crowns, their height."""
        fine = Grid.covering(grid.bounds, self.grid.cell_m, self.grid.frame)
        mean_m = np.full(grid.shape, np.nan, np.float32)
        surveyed = np.zeros(grid.shape, np.bool_)
        crowned = self._crown_cells(fine) if self.images else np.zeros(fine.shape, np.float32)
        blocks = Blocks(fine, self._block)
        if self.chm is not None:
            # Crowns are drawn around lit tops, and so leave out much of a conifer's cover.
            heights_m = self.chm.read(fine).values
            is_tall = heights_m >= self.min_height_m
            if "mask" in self.masks:
                is_tall &= self.masks["mask"].read(fine)
            if "exclude" in self.masks:
                is_tall &= ~self.masks["exclude"].read(fine)
            crowned = np.where(np.isnan(heights_m), crowned, is_tall)
            surveyed |= blocks.means(np.isfinite(heights_m).astype(np.float32)).values > 0
            mean_m = blocks.means(heights_m).values
        if self.images is not None:
            surveyed |= ~np.isnan(self.images.read(grid).values[0])
        crowned = blocks.means(crowned).values
        surveyed = (surveyed | (crowned > 0)) & _within(grid, self.grid.bounds)
        if "area" in self.masks:
            surveyed &= self.masks["area"].read(grid)
        return surveyed, crowned, mean_m

    @property
    def _block(self) -> int:
        return Blocks.of_about(_COVER_CELL_M, self.grid).size

    def _crown_cells(self, grid: Grid) -> np.ndarray:
        shared = self.grid.intersection(grid)
        if shared is None:
            return np.zeros(grid.shape, np.float32)
        with opened(self.crowns) as dataset:
            ids = dataset.read(1, window=Window.from_slices(*shared.slices_in(self.grid)))
        # The raster still holds the rows that the user has deleted.
        near = shared.padded(2 * grid.cell_m).bounds.scaled(1 / grid.frame.metres_per_unit)
        is_tree = np.isin(ids, self.trees.attributes(["tree_id"], tuple(near))["tree_id"])
        return Raster(is_tree.astype(np.float32), shared).on(grid, 0).values


def open_result_heights(path: Path) -> ChmMosaic:
    """Tiles hold data, so no read need search the file's list of stored blocks."""
    file = _result(path)
    return ChmMosaic((replace(file, parts=(Window(0, 0, file.cols, file.rows),)),), {})


def _result(path: Path) -> RasterFile:
    if not path.is_file():
        raise InputError(f"{path} is missing. Run `canopy crowns` again.")
    return inspect_raster(path)


def _still_there(names: list[str], folder: Path, is_vital: bool) -> list[str]:
    missing = next((name for name in names if not is_still_there(name)), None)
    if missing is None:
        return names
    remedy = "Put it back, or correct its path in run.json."
    if is_vital:
        raise InputError(f"{missing} is missing, and it tells which land {folder} covers. {remedy}")
    warn(f"{missing} is missing, so closure and gaps follow the heights alone. {remedy}")
    return []


def _centred_in(tile: Grid, cell_m: float) -> Grid:
    """Rounding each edge alike gives every cell to exactly one tile."""
    top, left, bottom, right = (
        math.floor(edge * tile.cell_m / cell_m + 0.4999)
        for edge in (
            tile.first_row,
            tile.first_col,
            tile.first_row + tile.rows,
            tile.first_col + tile.cols,
        )
    )
    return Grid(cell_m, top, left, bottom - top, right - left, tile.frame)


def _within(grid: Grid, bounds: Bounds) -> np.ndarray:
    x, y = grid.centres(np.arange(grid.rows)[:, None], np.arange(grid.cols))
    return (x >= bounds.west) & (x <= bounds.east) & (y >= bounds.south) & (y <= bounds.north)
