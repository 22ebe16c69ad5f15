"""The plots that have reference crowns, gridded as `canopy crowns` grids them."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np

from canopy.core.errors import collecting_warnings
from canopy.core.grid import Grid
from canopy.core.method import Method, Scene
from canopy.core.points import PointCloud
from canopy.core.raster import Image, Raster
from canopy.core.trees import Crowns
from canopy.io.points import read_points
from canopy.io.raster.mosaic import open_images
from canopy.kernels.regions import zonal_bbox
from canopy.mapping.in_memory import height_models

from .common import PROJECT, data_folder


@dataclass(frozen=True, eq=False)
class Plot:
    """`boxes` are the reference crowns' west, south, east and north."""

    name: str
    site: str
    points: Path | None
    image: Path
    boxes: np.ndarray

    def cloud(self) -> PointCloud:
        assert self.points is not None
        with collecting_warnings():  # Some lack a CRS.
            return read_points(self.points)

    def picture(self, cell_m: float | None = None, grid: Grid | None = None) -> Image:
        with collecting_warnings():  # The bands have no names.
            mosaic = open_images([str(self.image)])
        (bounds,) = mosaic.footprints(mosaic.frame)
        return mosaic.read(grid or Grid.covering(bounds, cell_m or mosaic.pixel_m, mosaic.frame))


@cache
def idtrees() -> list[Plot]:
    folder = data_folder() / "idtrees"
    groups = gpd.read_file(folder / "reference.gpkg").groupby(["site", "plot"])
    return [
        Plot(name, site, folder / f"{name}.laz", folder / f"{name}_rgb.tif", _boxes(crowns))
        for (site, name), crowns in groups
    ]


@cache
def neon(name: str) -> Plot:
    stem = data_folder() / "neon" / name
    points = Path(f"{stem}.laz")
    boxes = _boxes(gpd.read_file(f"{stem}_reference.gpkg"))
    return Plot(name, name, points if points.exists() else None, Path(f"{stem}_rgb.tif"), boxes)


@cache
def simulated(name: str) -> Plot:
    stem = PROJECT / "sample_data" / name
    boxes = _boxes(gpd.read_file(f"{stem}_trees.gpkg"))
    return Plot(name, name, Path(f"{stem}.laz"), Path(f"{stem}_cir.tif"), boxes)


@cache
def chm_of(plot: Plot, resolution_m: float | None = None) -> Raster:
    return height_models(plot.cloud(), resolution_m=resolution_m).chm


def scene_for(method: Method, plot: Plot, resolution_m: float | None = None) -> Scene:
    """What the method needs of the plot. One that takes either input is given the heights."""
    if method.needs == "image":
        return Scene(image=plot.picture(resolution_m or method.cell_m(plot.picture().grid.cell_m)))
    scene = Scene(chm_of(plot, resolution_m))
    return replace(scene, image=plot.picture(grid=scene.grid)) if method.needs == "both" else scene


def boxes_of(crowns: Crowns) -> np.ndarray:
    grid = crowns.labels.grid
    top, left, bottom, right = zonal_bbox(crowns.labels.values, len(crowns)).T * grid.cell_m
    west, _, _, north = grid.bounds
    return np.column_stack([west + left, north - bottom, west + right, north - top])


def _boxes(crowns: gpd.GeoDataFrame) -> np.ndarray:
    return crowns.bounds.to_numpy()
