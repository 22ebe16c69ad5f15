"""The land that a run mapped, with its canopy closure and gaps, read back a tile at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from rasterio.errors import RasterBlockError
from rasterio.windows import Window

from canopy.coordinates import SurveyCrs, frame_of
from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Raster
from canopy.files.locations import is_file
from canopy.files.paths import split_layer
from canopy.io.raster.access import opened
from canopy.io.raster.file import RasterFile, inspect_raster
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, open_images
from canopy.kernels.regions import nearest_cells
from canopy.mapping.inputs import Mask, open_mask
from canopy.optical.map_blocks import Blocks
from canopy.results.folder import raster_file

_COVER_CELL_M = 0.5
_TILE_M = 400.0


@dataclass(frozen=True, eq=False)
class Cover:
    """Which cells were surveyed, the share of each under crowns, and which lie in a gap."""

    grid: Grid
    surveyed: np.ndarray
    crowned: np.ndarray
    gaps: np.ndarray

    def on(self, grid: Grid) -> "Cover":
        part = grid.slices_in(self.grid)
        return Cover(grid, self.surveyed[part], self.crowned[part], self.gaps[part])

    def areas_m2(self, zones: np.ndarray, count: int) -> np.ndarray:
        """Rows of surveyed, crown and gap area for the zones 0 to `count - 1`."""
        layers = self.surveyed, self.crowned, self.gaps
        cells = [np.bincount(zones.ravel(), layer.ravel(), count) for layer in layers]
        return np.column_stack(cells) * self.grid.cell_m**2


def find_cover(grid: Grid, surveyed: np.ndarray, crowned: np.ndarray, gap_width_m: float) -> Cover:
    """A gap is surveyed ground with no crown, in which a circle of `gap_width_m` fits.

    The result holds as far as `gap_width_m` and two cells from the grid's edge.
    """
    is_open = surveyed & (crowned < 0.5)
    radius_cells = gap_width_m / 2 / grid.cell_m
    centres = nearest_cells(~is_open)[1] > radius_cells
    gaps = nearest_cells(centres)[1] <= radius_cells
    return Cover(grid, surveyed, crowned * surveyed, gaps)


@dataclass(frozen=True)
class MappedLand:
    """`grid` is that of `crowns.tif`. A run surveyed what its CHM or its `images` cover.

    `masks` holds whichever it had of `area`, `mask` and `exclude`.
    """

    crowns: Path
    grid: Grid
    chm: ChmMosaic | None
    images: ImageMosaic | None
    min_height_m: float
    masks: dict[str, Mask]

    @classmethod
    def of(cls, folder: Path, run: dict[str, Any]) -> Self:
        settings = {name: None if v == "auto" else v for name, v in run["settings"].items()}
        inputs, skipped = run["inputs"], {gap["file"] for gap in run["gaps"]}
        has_heights = bool(inputs["points"] or inputs["chm"] or inputs.get("dsm"))
        roles = ["area", "mask", "exclude"] if has_heights else ["area"]
        if not has_heights or run["chosen"].get("beyond_heights"):
            roles.append("image")
        files = {
            role: _still_there(names, folder, is_vital=role == "area" or not has_heights)
            for role in roles
            if (names := [name for name in inputs.get(role, ()) if name not in skipped])
        }
        with collecting_warnings():  # the run has given them
            crowns = _result(raster_file(folder, "crowns"))
            chm = ChmMosaic((_result(raster_file(folder, "chm")),), {}) if has_heights else None
            placing = settings["bands"], settings["crs"], settings["pixel_size_m"]
            images = open_images(names, *placing) if (names := files.pop("image", [])) else None
            stored_in = run["chosen"].get("input_crs")
            own = frame_of(stored_in, source=folder) if stored_in else crowns.frame
            place = SurveyCrs(own, crowns.frame, crowns.bounds(crowns.frame))
            masks = {role: open_mask(names[0], place) for role, names in files.items() if names}
        grid = Grid.covering(crowns.bounds(crowns.frame), crowns.transform[0], crowns.frame)
        return cls(crowns.path, grid, chm, images, run["settings"]["min_height_m"], masks)

    @property
    def cover_grid(self) -> Grid:
        """Whole blocks of fine cells: gaps and closure need no more detail than that."""
        return Grid.covering(self.grid.bounds, self._block * self.grid.cell_m, self.grid.frame)

    def tiles(self, cell_m: float) -> list[Grid]:
        """Grids of `cell_m` around all that may hold data, so that empty land costs nothing."""
        whole = Grid.covering(self.grid.bounds, cell_m, self.grid.frame)
        side = math.ceil(_TILE_M / cell_m)
        corners = set()
        for bounds in self._data_bounds():
            if part := whole.intersection(Grid.covering(bounds, cell_m)):
                rows, cols = (_tile_starts(span, side) for span in part.slices_in(whole))
                corners |= {(row, col) for row in rows for col in cols}
        return [
            whole.window(row, col, min(side, whole.rows - row), min(side, whole.cols - col))
            for row, col in sorted(corners)
        ]

    def cover(self, tile: Grid, gap_width_m: float) -> Cover:
        """The cover of the cells whose centres lie in the tile."""
        cell_m, frame = self.cover_grid.cell_m, self.grid.frame
        own = _centred_in(tile, cell_m)
        grid = own.padded(gap_width_m + 2 * cell_m)
        fine = Grid.covering(grid.bounds, self.grid.cell_m, frame)
        crowned, surveyed = self._crown_cells(fine), np.zeros(grid.shape, np.bool_)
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
        if self.images is not None:
            surveyed |= ~np.isnan(self.images.read(grid).values[0])
        crowned = blocks.means(crowned).values
        surveyed = (surveyed | (crowned > 0)) & _within(grid, self.grid.bounds)
        if "area" in self.masks:
            surveyed &= self.masks["area"].read(grid)
        return find_cover(grid, surveyed, crowned, gap_width_m).on(own)

    @property
    def _block(self) -> int:
        return Blocks.of_about(_COVER_CELL_M, self.grid).size

    def _crown_cells(self, grid: Grid) -> np.ndarray:
        shared = self.grid.intersection(grid)
        if shared is None:
            return np.zeros(grid.shape, np.float32)
        with opened(self.crowns) as dataset:
            ids = dataset.read(1, window=Window.from_slices(*shared.slices_in(self.grid)))
        return Raster((ids > 0).astype(np.float32), shared).on(grid, 0).values

    def _data_bounds(self) -> Iterator[Bounds]:
        if self.images is not None:
            yield from self.images.footprints(self.grid.frame)
        if self.chm is None:
            return
        if (chm := self.chm.files[0]).path.suffix == ".vrt":
            yield from (chm.bounds(self.grid.frame, part) for part in chm.parts)
            return
        with opened(chm.path) as dataset:
            for (row, col), window in dataset.block_windows(1):
                try:
                    dataset.block_size(1, row, col)
                except RasterBlockError:
                    continue  # not stored, so all nodata
                cells = window.row_off, window.col_off, window.height, window.width
                yield self.grid.window(*cells).bounds


def _result(path: Path) -> RasterFile:
    if not path.is_file():
        raise InputError(f"{path} is missing. Run `canopy crowns` again.")
    return inspect_raster(path)


def _exists(name: str) -> bool:
    return "://" in name or is_file(Path(name)) or split_layer(Path(name))[0].exists()


def _still_there(names: list[str], folder: Path, is_vital: bool) -> list[str]:
    missing = next((name for name in names if not _exists(name)), None)
    if missing is None:
        return names
    remedy = "Put it back, or correct its path in run.json."
    if is_vital:
        raise InputError(f"{missing} is missing, and it tells which land {folder} covers. {remedy}")
    warn(f"{missing} is missing, so closure and gaps follow the heights alone. {remedy}")
    return []


def _tile_starts(span: slice, side: int) -> range:
    return range(span.start // side * side, span.stop, side)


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
