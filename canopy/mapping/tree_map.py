"""The results in an output folder, read when they are asked for."""

from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from canopy.core.errors import InputError
from canopy.drawing.backdrops import open_backdrops
from canopy.drawing.notebook_plot import plot_crowns
from canopy.files.paths import PathLike
from canopy.mapping.run_record import read_run

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes

_MOST_PLOTTED_CELLS = 2000


class TreeMap:
    """The results in a folder written by `map_trees` or `canopy crowns`.

    `run` holds `run.json`, and `len()` is the number of trees.
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).absolute()
        self.run: dict[str, Any] = read_run(Path(folder))

    def __len__(self) -> int:
        return int(self.run["tree_count"])

    def __repr__(self) -> str:
        return f"TreeMap({str(self.folder)!r}, {len(self)} trees)"

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def crowns(self) -> "GeoDataFrame":
        """One multipolygon a tree, with its measurements."""
        return self._layer("crowns")

    @cached_property
    def treetops(self) -> "GeoDataFrame":
        """One point a tree, with the same `tree_id`."""
        return self._layer("treetops")

    @cached_property
    def valley_crowns(self) -> "GeoDataFrame":
        """The valley-following crowns of a run that had an image."""
        if not self.run["inputs"]["image"]:
            raise InputError(f"{self.folder} has no valley crowns. Map it with an image.")
        return self._layer("valley_crowns")

    @cached_property
    def understorey(self) -> "GeoDataFrame":
        """One point for each tree below or between the crowns."""
        if "understorey_count" not in self.run:
            raise InputError(f"{self.folder} has no understorey. Map it with --understorey.")
        return self._layer("understorey")

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the crowns and treetops over the CHM or image, in map coordinates."""
        backdrops = open_backdrops(self.folder, self.run)
        window = backdrops.extent.bounds, _MOST_PLOTTED_CELLS
        return plot_crowns(backdrops.chm(*window) or backdrops.image(*window), self.crowns, ax)

    def _layer(self, name: str) -> "GeoDataFrame":
        import geopandas

        from canopy.io.vector.ogr import ogr_path
        from canopy.tiled.result_layers import lost_layer, result_layers

        if (layer := result_layers(self.folder).get(name)) is None:
            raise InputError(lost_layer(self.folder, name))
        if layer.path.is_dir():
            return geopandas.read_parquet(layer.path)
        trees = geopandas.read_file(ogr_path(layer.path), layer=name)
        # A GeoPackage has to name a CRS, and calls a missing one "Undefined".
        return trees.set_crs(layer.crs, allow_override=True)
