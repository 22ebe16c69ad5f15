"""A user's referenced plots, as samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely
from rasterio.features import rasterize

from canopy.core.grid import Bounds, Grid
from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.core.tree_set import TreeSet
from canopy.core.trees import Treetops
from canopy.detector.detections import crowns_at
from canopy.detector.methods import LearnedMethod
from canopy.detector.outputs import PIXELS_PER_CELL
from canopy.io.points import PointSurvey
from canopy.tuning.learning.samples import Labels, TrainingSample, reaches_canopy, returns_under
from canopy.tuning.reference_plots import Plots


def site_samples(
    plots: Plots, method: LearnedMethod, is_training: np.ndarray, points: PointSurvey | None
) -> tuple[TrainingSample, ...]:
    """A sample for each plot that has trees to be taught. `method` is fitted."""
    scenes, numbers = plots.scenes_for(method), np.unique(plots.plot_of[is_training])
    clouds = points and _returns_in(points, [scenes[plot].grid.bounds for plot in numbers])
    samples = []
    for index, plot in enumerate(numbers):
        scene, is_own = scenes[plot], is_training & (plots.plot_of == plot)
        marks = _marks(plots.reference.select(is_own), scene, method)
        preprocessing = method.preprocessing(scene)
        sample = TrainingSample(
            marks, _marked_land(plots, scene, is_own), stretch=preprocessing.stretch
        )
        if scene.chm is not None:
            sample = replace(sample, chm=Raster(scene.chm.values, scene.grid))
            if clouds and (dem := plots.survey.scenes.dem(scene.grid)) is not None:
                sample = replace(sample, returns=returns_under(scene.chm, dem, clouds[index]))
        if scene.camera is not None and method.needs != "chm":
            pixel_m = max(
                scene.camera.pixel_m, 0.8 * preprocessing.cell_m / PIXELS_PER_CELL[method.version]
            )
            image = scene.camera.read(Grid.covering(scene.grid.bounds, pixel_m, scene.grid.frame))
            sample = replace(sample, image=image, pixel_m=pixel_m, tone=preprocessing.tone)
        if sample.marked.values.any():
            samples.append(sample)
    return tuple(samples)


def _returns_in(points: PointSurvey, windows: Sequence[Bounds]) -> list[np.ndarray]:
    """Rows of x, y and z for each window. A file is decoded once, if it meets any."""
    parts = [[np.empty((0, 3))] for _ in windows]
    for source in points.sources:
        claimed = source.claimed_bounds
        met = [i for i, w in enumerate(windows) if not claimed or w.intersection(claimed.padded(1))]
        for cloud in source.chunks(windows[met[0]] if len(met) == 1 else None) if met else ():
            xyz = np.column_stack([cloud.x, cloud.y, cloud.z])[~cloud.withheld]
            for index in met:
                low, high = np.reshape(windows[index], (2, 2))
                parts[index].append(xyz[((xyz[:, :2] > low) & (xyz[:, :2] < high)).all(axis=1)])
    return [np.concatenate(part) for part in parts]


def _marked_land(plots: Plots, scene: Scene, is_own: np.ndarray) -> Raster:
    """The referenced area, less the land and crowns of the trees that this sample lacks."""
    grid = Grid.covering(scene.grid.bounds, max(scene.grid.cell_m, 0.5))
    cells = _painted(plots.scored_areas, grid) > 0
    cells &= _painted(plots.reference.shapes[~is_own], grid) == 0
    cells[cells] = is_own[plots.nearest_trees(np.column_stack(grid.centres(*np.nonzero(cells))))]
    return Raster(cells.astype(np.float32), grid)


def _marks(trees: TreeSet, scene: Scene, method: LearnedMethod) -> Labels:
    if trees.kind == "boxes":
        return Labels.of_boxes(trees.boxes)
    if trees.kind == "crowns":
        grid = Grid.covering(scene.grid.bounds, min(scene.grid.cell_m, 0.25))
        return Labels.of_outlines(trees.shapes, Raster(_painted(trees.shapes, grid), grid))
    if scene.chm is not None:
        trees = trees.select(reaches_canopy(trees.xy, trees.height_m, scene.chm))
    # A point does not say how wide its crown is, so the network keeps its own opinion.
    tops = Treetops(*scene.grid.cells_at(*trees.xy.T))
    radii_m = crowns_at(method.maps(scene), tops, scene.grid).sides.mean(axis=0) * scene.grid.cell_m
    return Labels.around(trees.xy, np.where(trees.diameter_m > 0, trees.diameter_m / 2, radii_m))


def _painted(shapes: np.ndarray, grid: Grid) -> np.ndarray:
    """The number, from 1, of the shape on each cell."""
    west, _, _, north = grid.bounds
    near = np.flatnonzero(shapely.intersects(shapes, shapely.box(*grid.bounds)))
    if not len(near):
        return np.zeros(grid.shape, np.float32)
    in_cells = shapely.transform(
        shapes[near], lambda xy: (xy - [west, north]) * [1, -1] / grid.cell_m
    )
    return rasterize(zip(in_cells, near + 1, strict=True), grid.shape, dtype="float32")
