"""The results in an output folder, read when they are asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from canopy.core.errors import InputError, collecting_warnings, suggest, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid
from canopy.core.raster import Image, Raster
from canopy.drawing import plot_crowns
from canopy.files.paths import PathLike
from canopy.io.raster.access import reading_once
from canopy.io.raster.file import RasterFile, inspect_raster
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, open_chms, open_images
from canopy.io.raster.resample import highest
from canopy.results.folder import (
    LAYERS,
    QUALITY_FILE,
    geopackage_stamp,
    given_settings,
    image_shift_m,
    inputs_read,
    raster_file,
    read_run,
    trees_file,
)
from canopy.results.plots import ScatteredPlots

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes

    from canopy.results.reader import Layer


@dataclass(frozen=True)
class Backdrops:
    """`extent` is the run's own grid, and `shift_m` how far it moved the image.

    `patches` cover the land that it mapped.
    """

    extent: Grid
    chms: ChmMosaic | None
    images: ImageMosaic | None
    shift_m: tuple[float, float]
    steps: dict[str, RasterFile] = field(default_factory=dict)
    quality: RasterFile | None = None
    patches: tuple[Bounds, ...] = ()

    def within(self, boxes: Sequence[Bounds]) -> "Backdrops":
        """Of the mapped land in these rectangles, or of the rectangles if they hold none."""
        shared = (patch.intersection(box) for patch in self.patches for box in boxes)
        patches = tuple(filter(None, shared)) or tuple(boxes)
        extent = Grid.covering(reduce(Bounds.union, patches), self.extent.cell_m, self.extent.frame)
        return replace(self, extent=extent, patches=patches)

    def chm_or_image(self, bounds: Bounds, most_side: int) -> Raster | Image | None:
        return self.chm(bounds, most_side) or self.image(bounds, most_side)

    def chm(self, bounds: Bounds, most_side: int) -> Raster | None:
        """At most about `most_side` cells along the longer side."""
        if self.chms is None:
            return None
        grid = self._grid(bounds, self.chms.pixel_m, most_side)
        with reading_once():
            return self.chms.read(grid, preview=True)

    def image(self, bounds: Bounds, most_side: int) -> Image | None:
        if self.images is None:
            return None
        grid = self._grid(bounds, self.images.pixel_m, most_side)
        return self.images.read(grid, self.shift_m, preview=True)

    def highest(self, file: RasterFile, bounds: Bounds, most_side: int) -> Raster:
        """Of `quality`, or of one of the `steps`."""
        grid = self._grid(bounds, file.pixel_m, most_side)
        values = np.full(grid.shape, np.nan, np.float32)
        for piece in highest(file, grid):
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
        judged = folder / QUALITY_FILE
        quality = inspect_raster(judged) if "quality" in run and judged.exists() else None
    shift_m = image_shift_m(run) or (0.0, 0.0)
    extent = Grid.covering(labels.bounds(frame), labels.pixel_m, frame)
    patches = tuple(mapped_patches(run, frame))
    patches = patches or tuple(labels.bounds(frame, part) for part in labels.parts)
    return Backdrops(extent, chms, _images(run), shift_m, _steps(folder, run), quality, patches)


def _steps(folder: Path, run: dict[str, Any]) -> dict[str, RasterFile]:
    paths = {name: raster_file(folder, f"steps/{name}") for name in run["chosen"].get("steps", [])}
    if gone := [path.name for path in paths.values() if not path.exists()]:
        warn(f"{folder / 'steps'} no longer holds {', '.join(gone)}, which cannot be shown.")
    with collecting_warnings():
        return {name: inspect_raster(path) for name, path in paths.items() if path.exists()}


def _images(run: dict[str, Any]) -> ImageMosaic | None:
    if not (names := inputs_read(run, "image")):
        return None
    try:
        with collecting_warnings():
            return open_images(names, *given_settings(run, "bands", "crs", "pixel_size_m"))
    except InputError as error:
        warn(f"The image is not shown: {error}")
        return None


class TreeMap:
    """The results in a folder written by `map_trees` or `canopy crowns`.

    `run` holds `run.json`, and `len()` is the number of trees.

    Parameters
    ----------
    folder
        The output folder. Its absolute path is kept.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> len(canopy.TreeMap("savanna").treetops) == len(result)
    True
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).absolute()
        self.run: dict[str, Any] = read_run(Path(folder))

    def __len__(self) -> int:
        path, written = trees_file(self.folder), self.run.get("geopackage_stamp", [])
        may_be_edited = path.is_file() and geopackage_stamp(path) != written
        return self._layer("crowns", None).rows if may_be_edited else int(self.run["tree_count"])

    def __repr__(self) -> str:
        return f"TreeMap({str(self.folder)!r}, {len(self)} trees)"

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def crowns(self) -> "GeoDataFrame":
        """One multipolygon a tree, with its measurements."""
        return self.read("crowns")

    @cached_property
    def treetops(self) -> "GeoDataFrame":
        """One point a tree, with the same `tree_id`."""
        return self.read("treetops")

    @cached_property
    def valley_crowns(self) -> "GeoDataFrame":
        """The valley-following crowns of a run that had an image."""
        return self.read("valley_crowns")

    @cached_property
    def understorey(self) -> "GeoDataFrame":
        """One point for each tree below or between the crowns."""
        return self.read("understorey")

    def read(
        self,
        layer: str = "crowns",
        *,
        bounds: Sequence[float] | None = None,
        columns: Sequence[str] | None = None,
    ) -> "GeoDataFrame":
        """A layer, or the part of it that a program has the memory for.

        Parameters
        ----------
        layer
            `crowns`, `treetops`, `valley_crowns` or `understorey`.
        bounds
            West, south, east and north, in the results' coordinates. Only the shapes that meet this
            rectangle are read.
        columns
            The columns to read besides the geometry. By default, all.

        Returns
        -------
        GeoDataFrame
            One row a tree.
        """
        return self._layer(layer, columns).features(columns, _window(bounds))

    def batches(
        self,
        layer: str = "crowns",
        *,
        bounds: Sequence[float] | None = None,
        columns: Sequence[str] | None = None,
    ) -> Iterator["GeoDataFrame"]:
        """The rows that `read` gives for the same arguments, at most 50,000 at a time."""
        return self._layer(layer, columns).feature_batches(columns, _window(bounds))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the crowns and treetops over the CHM or image, in map coordinates.

        Without `ax`, plots that lie far apart get a panel each, and the first is returned.
        """
        backdrops, crowns = open_backdrops(self.folder, self.run), self.crowns
        plots, extent = ScatteredPlots(backdrops.patches), backdrops.extent
        if "source_file" in crowns:
            xy_m = crowns[["x", "y"]].to_numpy(float) * extent.frame.metres_per_unit
            plots.add_files(xy_m, crowns["source_file"].fillna(""))
        lands = [*zip(plots.names, plots.bounds, strict=True)] or [("", extent.bounds)]
        return plot_crowns(backdrops.chm_or_image, lands, crowns, ax)

    def _layer(self, name: str, columns: Sequence[str] | None) -> "Layer":
        # The vector libraries are slow to import, and a run that only returns a map needs none.
        from canopy.results.reader import result_layer

        if name not in LAYERS:
            raise InputError(f"There is no layer '{name}'. {suggest(name, LAYERS)}")
        if name == "valley_crowns" and not self.run["inputs"]["image"]:
            raise InputError(f"{self.folder} has no valley crowns. Map it with an image.")
        if name == "valley_crowns" and "valley" not in self.run["chosen"]:
            raise InputError(
                f"{self.folder} has no valley crowns. Map it without --as-published or --outlines."
            )
        if name == "understorey" and "understorey_count" not in self.run:
            raise InputError(f"{self.folder} has no understorey. Map it with --understorey.")
        layer = result_layer(self.folder, name, as_stored=True)
        if isinstance(columns, str):
            raise InputError(f"columns is '{columns}'. Give a list of names.")
        for column in sorted(set(columns or ()) - set(layer.columns)):
            raise InputError(
                f"{layer.path} has no column '{column}' in {name}. {suggest(column, layer.columns)}"
            )
        return layer


def _window(bounds: Sequence[float] | None) -> tuple[float, ...] | None:
    if bounds is None:
        return None
    if not (len(bounds) == 4 and bounds[0] <= bounds[2] and bounds[1] <= bounds[3]):
        raise InputError(f"bounds is {bounds}. Give west, south, east and north.")
    return tuple(map(float, bounds))


def mapped_patches(run: dict[str, Any], frame: CrsAndUnits) -> list[Bounds]:
    """Rectangles in metres that cover the mapped land. The first release recorded none."""
    return [Bounds(*box).scaled(frame.metres_per_unit) for box in run.get("mapped", ())]
