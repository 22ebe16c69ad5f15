"""The referenced plots, gridded once, on which any number of methods can be tried."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import KDTree

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid
from canopy.core.method import Method, Scene
from canopy.core.tree_set import TreeSet, group_into_plots, square_blocks
from canopy.evaluation.scored_area import plot_at, referenced_plots, widen_to_map, within_area
from canopy.evaluation.scores import MatchRules, compare
from canopy.kernels.regions import zonal_bbox, zonal_max
from canopy.mapping.inputs import Job
from canopy.mapping.stages.prepare_survey import Part, Survey, prepare_survey
from canopy.mapping.user_trees import Layer, name_of, placed_beside, read_tree_set
from canopy.survey.staged_run import Run

# Enough to hold the neighbours that shape a plot's outer crowns.
MARGIN_M = 20.0
FOLDS = 5
_BLOCKS = 10
_LEAST_TREES = 5


def plot_surroundings(reference: TreeSet, areas: np.ndarray | None) -> list[Bounds]:
    """A rectangle around each plot, and around those of the user's polygons that it meets."""
    plots = referenced_plots(reference)
    windows = [Bounds(*edges) for edges in shapely.bounds(plots)]
    if areas is not None:
        for plot, area in shapely.STRtree(areas).query(plots, "intersects").T:
            windows[plot] = windows[plot].union(Bounds(*areas[area].bounds))
    return [window.padded(MARGIN_M) for window in windows]


@dataclass
class Plots:
    """`areas` are the user's polygons, in which every tree is referenced.

    `pixel_m` is set where each method chooses its own cell size from the image's.
    """

    survey: Survey
    reference: TreeSet
    areas: np.ndarray | None
    pixel_m: float | None
    start: Method
    _scenes: dict[float, tuple[list[Scene], list[Scene]]] = field(default_factory=dict)

    @cached_property
    def plot_of(self) -> np.ndarray:
        return group_into_plots(self.reference.xy)

    @cached_property
    def group_of(self) -> np.ndarray:
        """What is held out together: each tree's plot, or its block where plots are few."""
        if self.is_by_plot:
            return self.plot_of
        return square_blocks(self.reference.xy, max(len(self.reference) / _BLOCKS, 1))

    @property
    def is_by_plot(self) -> bool:
        return bool(self.plot_of.max() + 1 >= FOLDS)

    @cached_property
    def scored_areas(self) -> np.ndarray:
        """Without `areas`, the starting method settles them, so that all are scored alike."""
        if self.areas is not None:
            return self.areas
        plots = referenced_plots(self.reference)
        return widen_to_map(plots, self.reference, self.found_at_start.xy)

    @cached_property
    def _nearest(self) -> KDTree:
        return KDTree(self.reference.xy)

    def tallies(self, method: Method, groups: np.ndarray | None = None) -> np.ndarray:
        """A row of (hits, references, predictions) for each group; true at least for `groups`."""
        wanted = self.plot_of if groups is None else self.plot_of[groups[self.group_of]]
        predicted = self._predict(method, np.unique(wanted))
        result = compare(self.reference, predicted, self.scored_areas, MatchRules())
        hits = self.group_of[result.found]
        false = self.group_of[self.nearest_trees(result.predicted.xy[result.false])]
        counted = (hits, self.group_of, np.concatenate([hits, false]))
        return np.column_stack([np.bincount(g, minlength=self.group_of.max() + 1) for g in counted])

    @cached_property
    def found_at_start(self) -> TreeSet:
        """The trees that the starting method finds on and around all the plots."""
        return self._predict(self.start, np.unique(self.plot_of))

    def nearest_trees(self, xy: np.ndarray) -> np.ndarray:
        return self._nearest.query(xy)[1]

    def scenes_for(self, method: Method) -> list[Scene]:
        return self._gridded(self._cell_m(method))[0]

    def forget(self) -> None:
        """Free what methods have worked out on the scenes."""
        for scenes, samples in self._scenes.values():
            for scene in scenes + samples:
                scene._cache.clear()

    def _cell_m(self, method: Method) -> float:
        return method.cell_m(self.pixel_m) if self.pixel_m else self.survey.scenes.extent.cell_m

    def heights_m(self) -> np.ndarray:
        """Each reference tree's stated height, or else the CHM's highest near its middle."""
        heights_m = self.reference.height_m.copy()
        scenes, _ = self._gridded(self.survey.scenes.extent.cell_m)
        for tree in np.flatnonzero(np.isnan(heights_m) & np.isfinite(self.reference.widths_m)):
            if (chm := scenes[self.plot_of[tree]].chm) is not None:
                x, y = self.reference.xy[tree]
                middle = Bounds(x, y, x, y).padded(self.reference.widths_m[tree] / 4)
                cells = chm.on(Grid.covering(middle, chm.grid.cell_m, chm.grid.frame)).values
                heights_m[tree] = np.fmax.reduce(cells, axis=None)
        return heights_m

    def _predict(self, method: Method, plots: np.ndarray) -> TreeSet:
        scenes, samples = self._gridded(self._cell_m(method))
        fitted = method.fitted(samples)
        found = [find_trees(fitted, scenes[plot]) for plot in plots]
        xy, boxes, heights_m = (np.concatenate(column) for column in zip(*found, strict=True))
        # Windows may overlap, so a tree counts only in the window of its nearest plot.
        window_of = np.repeat(plots, [len(trees[0]) for trees in found])
        own = self.plot_of[self.nearest_trees(xy)] == window_of
        return TreeSet.of(shapely.box(*boxes[own].T), xy[own], heights_m[own])

    def _gridded(self, cell_m: float) -> tuple[list[Scene], list[Scene]]:
        """The plots' scenes and the survey's samples at a cell size."""
        if cell_m not in self._scenes:
            footprint = self.survey.footprint
            scenes = replace(self.survey.scenes, extent=footprint.extent(cell_m))
            around = map(footprint.within, plot_surroundings(self.reference, self.areas))
            read = cache(scenes.read)  # A small plot is also the sample, and is mapped only once.
            self._scenes[cell_m] = (
                [read(part.extent(cell_m)) for part in around],
                [read(window) for window in footprint.samples(cell_m)],
            )
        return self._scenes[cell_m]


def grid_plots(run: Run, job: Job, layer: Layer, area: Layer | None) -> Plots:
    sources, place = job.sources, job.sources.place
    reference, _ = read_tree_set(placed_beside(layer, place, "reference"), sources.frame)
    path, areas = name_of(layer, "reference"), None
    if area is not None and len(reference):
        area = placed_beside(area, place, "area")
        reference, areas = within_area(area, reference, sources.frame, path)
    if len(reference) < _LEAST_TREES:
        raise InputError(f"{path} has {len(reference)} trees. Give at least a few dozen.")
    part = Part(tuple(plot_surroundings(reference, areas)), str(path))
    survey = prepare_survey(run, job, part)
    own_cells = not survey.scenes.has_heights and job.settings.survey.resolution_m is None
    pixel_m = sources.images.pixel_m if sources.images and own_cells else None
    reference = _surveyed_trees(reference, survey.footprint.patches, path)
    return Plots(survey, reference, areas, pixel_m, job.settings.method)


def _surveyed_trees(reference: TreeSet, patches: Sequence[Bounds], path: Path) -> TreeSet:
    inside = plot_at(shapely.box(*np.array(patches).T), reference.xy) >= 0
    if inside.sum() < _LEAST_TREES:
        raise InputError(
            f"Only {inside.sum()} trees of {path} lie in the data. Give a few dozen that do."
        )
    if not inside.all():
        warn(f"{(~inside).sum()} trees of {path} lie outside the data, and are left out.")
    return reference.select(inside)


def find_trees(method: Method, scene: Scene) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each tree's top, bounding box and height."""
    crowns, grid = method.delineate(scene), scene.grid
    labels, count = crowns.labels.values, len(crowns)
    top, left, bottom, right = zonal_bbox(labels, count).T - 0.5
    boxes = np.column_stack([*grid.centres(bottom, left), *grid.centres(top, right)])
    heights_m = np.full(count, np.nan)
    if scene.chm is not None:
        heights_m = zonal_max(labels, scene.chm.values, count)
    return np.column_stack(grid.centres(*crowns.tops)), boxes, heights_m
