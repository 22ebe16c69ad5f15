"""The heights and imagery behind a finished run's trees."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.grid import Bounds, Grid
from canopy.core.raster import Image, Raster
from canopy.io.raster.file import RasterFile, inspect_raster
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, open_chms, open_images
from canopy.io.raster.resample import highest
from canopy.results.folder import raster_file


@dataclass(frozen=True)
class Backdrops:
    """`extent` is the run's own grid, and `shift_m` how far it moved the image."""

    extent: Grid
    chms: ChmMosaic | None
    images: ImageMosaic | None
    shift_m: tuple[float, float]
    steps: dict[str, RasterFile] = field(default_factory=dict)

    def chm(self, bounds: Bounds, most_side: int) -> Raster | None:
        """At most about `most_side` cells along the longer side."""
        if self.chms is None:
            return None
        grid = self._grid(bounds, self.chms.pixel_m, most_side)
        return self.chms.read(grid, preview=True)

    def image(self, bounds: Bounds, most_side: int) -> Image | None:
        if self.images is None:
            return None
        grid = self._grid(bounds, self.images.pixel_m, most_side)
        return self.images.read(grid, self.shift_m, preview=True)

    def step(self, name: str, bounds: Bounds, most_side: int) -> Raster:
        """One of the grids of `--write-steps`."""
        grid = self._grid(bounds, self.extent.cell_m, most_side)
        values = np.full(grid.shape, np.nan, np.float32)
        for piece in highest(self.steps[name], grid):
            values[piece.grid.slices_in(grid)] = piece.values[0]
        return Raster(values, grid)

    def _grid(self, bounds: Bounds, pixel_m: float, most_side: int) -> Grid:
        span_m = max(bounds.east - bounds.west, bounds.north - bounds.south)
        pixels_a_cell = max(1, -(-round(span_m / pixel_m) // most_side))
        return Grid.covering(bounds, pixel_m * pixels_a_cell, self.extent.frame)


def open_backdrops(folder: Path, run: dict[str, Any]) -> Backdrops:
    """The image is read from where the run found it. If it has gone, a warning says so."""
    with collecting_warnings():  # the run has given these already
        labels = inspect_raster(raster_file(folder, "crowns"))
        frame, chm = labels.frame, raster_file(folder, "chm")
        chms = open_chms(chm, z_unit="m") if chm.exists() else None
    shift = run["chosen"].get("shift") or {}
    shift_m = (shift["east_m"], shift["north_m"]) if shift.get("applied") else (0.0, 0.0)
    extent = Grid.covering(labels.bounds(frame), labels.pixel_m, frame)
    return Backdrops(extent, chms, _images(run), shift_m, _steps(folder, run))


def _steps(folder: Path, run: dict[str, Any]) -> dict[str, RasterFile]:
    paths = {name: raster_file(folder, f"steps/{name}") for name in run["chosen"].get("steps", [])}
    if gone := [path.name for path in paths.values() if not path.exists()]:
        warn(f"{folder / 'steps'} no longer holds {', '.join(gone)}, which cannot be shown.")
    with collecting_warnings():
        return {name: inspect_raster(path) for name, path in paths.items() if path.exists()}


def _images(run: dict[str, Any]) -> ImageMosaic | None:
    skipped = {gap["file"] for gap in run["gaps"]}
    names = [name for name in run["inputs"]["image"] if name not in skipped]
    if not names:
        return None
    bands, crs, pixel_size_m = (
        None if (value := run["settings"].get(name)) == "auto" else value
        for name in ("bands", "crs", "pixel_size_m")
    )
    try:
        with collecting_warnings():
            return open_images(names, bands, crs, pixel_size_m)
    except InputError as error:
        warn(f"The image is not shown: {error}")
        return None
