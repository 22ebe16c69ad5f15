"""From expected crowns to outlines, by a watershed of the networks' surface."""

from dataclasses import replace

import numpy as np

from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.detector.apexes import topped_at_apexes
from canopy.detector.crown_maps import CrownMaps
from canopy.detector.expected_crowns import ExpectedCrowns
from canopy.detector.rescale import rescaled
from canopy.kernels.boxes import outwardness, within_own_boxes
from canopy.kernels.regions import trim_regions, zonal_argmax
from canopy.segment import grow_crowns

_LEAST_CHANCE_INSIDE = 0.25
# The middle of a box belongs to its crown, even where pulses fell through to the ground.
_CORE_OUTWARDNESS = 0.6
_SKIRT = 0.5  # how low a crown reaches, as a share of the least tree's height


def grown_crowns(
    scene: Scene, maps: CrownMaps, expected: ExpectedCrowns, allowed: np.ndarray, spread: float
) -> Crowns:
    """A crown for each expected one that has a cell tall enough, or for each given treetop."""
    grid = scene.grid
    inside = rescaled(maps.inside.values, maps.inside.grid, grid)
    outward, owners = outwardness(grid.shape, *expected.cells, expected.sides, spread)
    is_core, allowed = outward < _CORE_OUTWARDNESS, allowed & (owners > 0) & ~np.isnan(inside)
    is_tall = is_crown = np.ones(grid.shape, np.bool_)
    if scene.chm is not None:
        is_tall = ~(scene.chm.values < scene.min_height_m)
        is_crown = ~(scene.chm.values < _SKIRT * scene.min_height_m)
    cells = allowed & (is_core | is_crown & (inside > _LEAST_CHANCE_INSIDE))
    markers = expected.cells
    if scene.treetops is None:
        # A gap, a mask or the end of the data may lie under a box's very middle.
        seeds = owners * (allowed & is_tall & is_core)
        innermost = zonal_argmax(seeds, -outward, len(expected.scores))
        expected = expected.select(innermost >= 0)
        markers = Treetops(*np.divmod(innermost[innermost >= 0], grid.cols))
    surface = Raster(inside - outward, grid)
    scene.record(surface=surface, mask=cells, markers=markers)
    labels = grow_crowns(surface, markers, cells).labels.values
    labels = within_own_boxes(labels, *expected.cells, expected.sides, spread)
    labels[markers] = np.arange(1, len(markers.rows) + 1)
    crowns = Crowns(Raster(trim_regions(labels, *markers), grid), markers, is_smooth=True)
    if scene.treetops is not None:
        return crowns
    crowns = replace(crowns, columns={"score": expected.scores})
    return crowns if scene.chm is None else topped_at_apexes(crowns, scene.chm, is_core)
