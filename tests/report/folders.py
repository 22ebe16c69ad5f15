"""Output folders with known trees, most of them written without running a method."""

import numpy as np
import shapely
from geopandas import GeoDataFrame
from rasterio import Affine

import canopy
from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.core.trees import TreeTable
from canopy.io.raster.geotiff import write_raster
from canopy.io.vector.layers import write_layer, write_trees
from canopy.results.folder import write_run
from tests.io.raster_files import NORTH, WEST, save
from tests.io.tree_tables import UTM

SPACING_M = 10
MARKUP = "</script><img src=x onerror=\"document.title='run'\">'&amp;"


def write_plantation(folder, side, frame=UTM, species=None, image=None, warnings=(), **more):
    """`side` by `side` square crowns of 6 m. Tree `i + 1`, in reading order, is 5 + i % 20 high."""
    folder.mkdir()
    unit, count = frame.metres_per_unit, side * side
    rows, cols = np.divmod(np.arange(count), max(side, 1))
    x, y = (WEST + (cols + 0.5) * SPACING_M) / unit, (NORTH - (rows + 0.5) * SPACING_M) / unit
    columns = {"tree_id": np.arange(count) + 1, "x": x, "y": y}
    columns |= {"height_m": 5.0 + np.arange(count) % 20, "crown_area_m2": np.full(count, 36.0)}
    columns |= {"crown_diameter_m": np.full(count, 6.77), "on_edge": rows == 0}
    if species:
        columns["species"] = np.resize(np.array(species, object), count)
    squares = shapely.box(x - 3 / unit, y - 3 / unit, x + 3 / unit, y + 3 / unit)
    outlines = np.array([shapely.MultiPolygon([square]).wkb for square in squares], object)
    for layer in ("crowns", "valley_crowns")[: 1 + bool(image)]:
        write_trees(folder / "trees.gpkg", [TreeTable(columns, outlines, frame)], layer)

    cells = max(side, 1) * SPACING_M
    grid = Grid(1.0, -round(NORTH), round(WEST), cells, cells, frame)
    heights = columns["height_m"].reshape(side, side) if side else np.zeros((1, 1))
    chm = np.kron(heights, np.pad(np.ones((6, 6)), 2))
    write_raster(folder / "chm.tif", Raster(chm, grid))
    write_raster(folder / "crowns.tif", Raster(chm > 0, grid))
    inputs = {"points": ["/home/someone/plantation.laz"], "image": [str(image)] if image else []}
    record = {"tree_count": count, "gaps": [], "chosen": {"resolution_m": 1.0}, "inputs": inputs}
    settings = {"bands": "auto", "method": {"name": "adaptive"}}
    write_run(folder, record | {"settings": settings, "warnings": warnings, "timings_s": {}} | more)
    return folder


def write_stand(folder, **columns):
    outline = shapely.box(WEST, NORTH - 30, WEST + 30, NORTH)
    stand = GeoDataFrame([{"stand_id": 1} | columns], geometry=[outline], crs=32611)
    write_layer(folder / "stands.gpkg", stand, "stands")


def map_two_plots(folder, apart_m):
    """Two CHMs of 40 m, east.tif and west.tif, with cones of 9 and 12 m, and of 15 m."""
    rows, cols = np.mgrid[:80, :80] / 2
    cones = {"west": [(10, 10, 9), (30, 30, 12)], "east": [(20, 20, 15)]}
    for index, (name, trees) in enumerate(cones.items()):
        chm = np.max([top - 2 * np.hypot(rows - y, cols - x) for x, y, top in trees], axis=0)
        corner = Affine(0.5, 0, 200_000 + index * apart_m, 0, -0.5, NORTH - index * apart_m / 4)
        save(folder / f"{name}.tif", chm.clip(0).astype(np.float32)[None], corner)
    files = [folder / f"{name}.tif" for name in cones]
    return canopy.map_trees(chm=files, method="chen", out=folder / "out", workers=1)
