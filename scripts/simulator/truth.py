"""The true trees of a scene, as a table of stems and a layer of outlines."""

from collections import defaultdict
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from rasterio.features import shapes
from rasterio.transform import Affine

from .scene import CELL_M, Crown, Scene
from .stands import SIDE_M, Stand

_LEAST_OUTLINE_M2 = 1.0
_PLOT_RADIUS_M = 10


def write_truth(stem: Path, scene: Scene) -> None:
    """Write `stem`.csv with every tree, and `stem`.gpkg with those that show from above."""
    trees = pd.DataFrame(_row(scene, i + 1, crown) for i, crown in enumerate(scene.crowns))
    trees.to_csv(stem.with_suffix(".csv"), index=False, lineterminator="\n")
    outlines = _outlines(scene)
    geometry = [shapely.MultiPolygon(outlines[number]) for number in trees["tree_id"]]
    crowns = gpd.GeoDataFrame(trees, geometry=geometry, crs=scene.stand.epsg)
    stem.with_suffix(".gpkg").unlink(missing_ok=True)
    crowns[crowns.area >= _LEAST_OUTLINE_M2].to_file(stem.with_suffix(".gpkg"), layer="crowns")


def write_plots(path: Path, trees: pd.DataFrame, south_west: tuple[float, float]) -> None:
    """Sixteen field plots on a grid, with the figures of the true trees in them."""
    rows = []
    for number, (north, east) in enumerate(np.ndindex(4, 4), 1):
        x, y = np.add(south_west, (13.5 + 25 * east, 13.5 + 25 * north))
        heights_m = trees["height_m"][np.hypot(trees["x"] - x, trees["y"] - y) <= _PLOT_RADIUS_M]
        stems_ha = len(heights_m) / (np.pi * _PLOT_RADIUS_M**2 / 10_000)
        rows.append((f"P{number:02}", x, y, _PLOT_RADIUS_M, stems_ha, heights_m.mean()))
    plots = pd.DataFrame(rows, columns=["plot", "x", "y", "radius_m", "stems_ha", "mean_height_m"])
    plots.round(1).to_csv(path, index=False, lineterminator="\n")


def _row(scene: Scene, number: int, crown: Crown) -> dict[str, object]:
    west, south = scene.stand.south_west
    area_m2 = np.isfinite(crown.elevation).sum() * CELL_M**2
    return {
        "tree_id": number,
        "x": round(west + crown.tree.x, 2),
        "y": round(south + crown.tree.y, 2),
        "height_m": round(crown.tree.height_m, 2),
        "crown_diameter_m": round(2 * np.sqrt(area_m2 / np.pi), 2),
        "species": crown.tree.species.name,
        "visible": scene.owner[crown.window].flat[crown.elevation.argmax()] == number,
    }


def _outlines(scene: Scene) -> dict[int, list[shapely.Polygon]]:
    west, south = scene.stand.south_west
    transform = Affine(CELL_M, 0, west, 0, CELL_M, south)
    pieces = defaultdict(list)
    for outline, number in shapes(scene.owner, scene.owner > 0, transform=transform):
        piece = shapely.geometry.shape(outline)
        if piece.area > 0.2:
            pieces[int(number)].append(piece)
    return pieces


def write_compartments(path: Path, stand: Stand) -> None:
    """The lower and the upper half of the square."""
    west, south = stand.south_west
    edges = south + np.array([0, SIDE_M / 2, SIDE_M])
    halves = shapely.box(west, edges[:2], west + SIDE_M, edges[1:])
    names = {"name": ["Lower slope", "Upper slope"]}
    gpd.GeoDataFrame(names, geometry=halves, crs=stand.epsg).to_file(path)
