"""From crowns on a grid to a table of measured trees."""

import numpy as np

from canopy.core.method import Needs, Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, TreeTable, circle_diameter_m
from canopy.kernels.outlines import trace_outlines
from canopy.kernels.regions import zonal_max, zonal_mean


def surveyed(scene: Scene, needs: Needs) -> np.ndarray:
    """The cells with heights, and those with only an image for a method that `needs` it."""
    cells = np.zeros(scene.grid.shape, np.bool_)
    if scene.chm is not None:
        cells |= ~np.isnan(scene.chm.values)
    if scene.image is not None and (scene.chm is None or needs in ("image", "both")):
        cells |= ~np.isnan(scene.image.values[0])
    return cells


def measure(
    crowns: Crowns,
    scene: Scene,
    dem: Raster | None,
    needs: Needs,
    drawn: tuple[np.ndarray, np.ndarray] | None = None,
) -> TreeTable:
    """Measure each crown, and outline it unless its WKB and area are given as `drawn`.

    The height is the crown's highest CHM cell, and the diameter that of a circle of its area.
    """
    chm, image = scene.chm, scene.image
    labels, grid, count = crowns.labels.values, crowns.labels.grid, len(crowns)
    x, y = grid.centres(*crowns.tops)
    unknown = np.full(count, np.nan)
    heights_m = unknown if chm is None else zonal_max(labels, chm.values, count)
    ground_m = unknown if dem is None else dem.values[crowns.tops]
    outlines, areas_m2 = drawn or outline_crowns(crowns)
    columns = {
        "x": x / grid.frame.metres_per_unit,
        "y": y / grid.frame.metres_per_unit,
        "height_m": heights_m.astype(np.float64),
        "ground_elevation": ground_m.astype(np.float64) / grid.frame.metres_per_z_unit,
        "crown_area_m2": areas_m2,
        "crown_diameter_m": circle_diameter_m(areas_m2),
        "on_edge": _touches_edge(labels, count, surveyed(scene, needs)),
    }
    if drawn or scene.treetops is not None:  # The user said that a tree is here.
        columns["no_tree"] = heights_m < scene.min_height_m
    if image is not None:
        for name, band in zip(image.names, image.values, strict=True):
            columns[f"mean_{name}"] = zonal_mean(labels, band, count)
    return TreeTable(columns | crowns.columns, outlines, grid.frame)


def outline_crowns(crowns: Crowns) -> tuple[np.ndarray, np.ndarray]:
    """A valid WKB multipolygon for each crown, in the frame's own units, and its area in m2."""
    grid = crowns.labels.grid
    first, cell = (grid.first_row, grid.first_col), grid.cell_m / grid.frame.metres_per_unit
    outlines, cells = trace_outlines(
        crowns.labels.values, len(crowns), first, cell, crowns.is_smooth
    )
    return outlines, cells * grid.cell_m**2


def _touches_edge(labels: np.ndarray, count: int, surveyed: np.ndarray) -> np.ndarray:
    """Whether each crown holds or borders a cell that is off the grid or not surveyed."""
    seen = np.pad(surveyed, 1)
    inland = surveyed & seen[:-2, 1:-1] & seen[2:, 1:-1] & seen[1:-1, :-2] & seen[1:-1, 2:]
    touches = np.zeros(count + 1, np.bool_)
    touches[labels[~inland]] = True
    return touches[1:]
