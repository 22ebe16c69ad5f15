"""From detections to outlines, by a marker-controlled watershed."""

from dataclasses import replace

import numpy as np

from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.detector.crown_maps import CrownMaps
from canopy.detector.detections import Detections
from canopy.detector.outputs import FAST_VERSION
from canopy.detector.rescale import rescaled
from canopy.kernels.boxes import likeliest_boxes, outwardness, within_own_boxes
from canopy.kernels.morphology import close_along_lines
from canopy.kernels.regions import trim_regions, zonal_argmax
from canopy.kernels.smoothing import gaussian
from canopy.optical import spectra
from canopy.segment import grow_crowns, local_maxima, watershed

_LEAST_PROBABILITY_INSIDE = 0.25
# In the middle of a box, a gap where pulses fell through to the ground belongs to the crown.
_CORE_OUTWARDNESS, _WIDEST_GAP_CELLS = 0.6, 8
_SKIRT = 0.5  # how low a crown reaches, as a share of the least tree's height
_TEXTURE_SIGMA_CELLS = 1
# A coarse cell holds the highest return anywhere in it, which widens every crown.
_COARSE_RIM_CELLS = 0.25


def grown_crowns(
    scene: Scene, maps: CrownMaps, found: Detections, allowed: np.ndarray, spread: float
) -> Crowns:
    """A crown for each detection that has a cell tall enough, or for each given treetop."""
    grid = scene.grid
    inside = rescaled(maps.inside.values, maps.inside.grid, grid)
    outward, owners = outwardness(grid.shape, *found.cells, found.sides, spread)
    is_core, allowed = outward < _CORE_OUTWARDNESS, allowed & ~np.isnan(inside)
    is_tall = is_crown = np.ones(grid.shape, np.bool_)
    if scene.chm is not None:
        is_tall = ~(scene.chm.values < scene.min_height_m)
        is_crown = ~(scene.chm.values < _SKIRT * scene.min_height_m)
    markers = found.cells
    if scene.treetops is None:
        # A gap, a mask or the end of the data may lie under a box's very middle.
        innermost = zonal_argmax(
            owners * (allowed & is_tall & is_core), -outward, len(found.scores)
        )
        found = found.select(innermost >= 0)
        markers = Treetops(*np.divmod(innermost[innermost >= 0], grid.cols))
    if maps.version == FAST_VERSION or scene.treetops is not None:
        cells = allowed & (owners > 0) & (is_core | is_crown & (inside > _LEAST_PROBABILITY_INSIDE))
        labels = _to_boxes(scene, Raster(inside - outward, grid), found, markers, cells, spread)
    else:
        if grid.cell_m > maps.centre.grid.cell_m:
            found = found._replace(sides=found.sides + _COARSE_RIM_CELLS)
        is_gap = is_core & close_along_lines(is_crown, _WIDEST_GAP_CELLS)
        labels = _to_edges(scene, found, markers, allowed & (is_gap | is_crown), spread)
    crowns = Crowns(Raster(labels, grid), markers, is_smooth=True)
    if scene.treetops is not None:
        return crowns
    crowns = replace(crowns, columns={"score": found.scores})
    return crowns if scene.chm is None else topped_at_apexes(crowns, scene.chm, is_core)


def _to_edges(
    scene: Scene, found: Detections, markers: Treetops, cells: np.ndarray, spread: float
) -> np.ndarray:
    """Each crown takes the cells around its box that are most like its core."""
    costs, labels = likeliest_boxes(_height_or_brightness(scene), *found.cells, found.sides, spread)
    cells = cells & (labels > 0)
    cells[markers] = True
    labels *= cells
    labels[markers] = np.arange(1, len(markers.rows) + 1)
    surface = Raster(-costs, scene.grid)
    scene.record(surface=surface, mask=cells, markers=markers)
    # A piece that is cut off from its own crown goes to the neighbour that floods it first.
    return watershed(surface, surface.with_values(trim_regions(labels, *markers)), cells).values


def _to_boxes(
    scene: Scene,
    surface: Raster,
    found: Detections,
    markers: Treetops,
    cells: np.ndarray,
    spread: float,
) -> np.ndarray:
    """Each crown floods the surface as far as a neighbour or its own box."""
    scene.record(surface=surface, mask=cells, markers=markers)
    labels = grow_crowns(surface, markers, cells).labels.values
    labels = within_own_boxes(labels, *found.cells, found.sides, spread)
    labels[markers] = np.arange(1, len(markers.rows) + 1)
    return trim_regions(labels, *markers)


def _height_or_brightness(scene: Scene) -> np.ndarray:
    if scene.chm is not None and (scene.image is None or not np.isnan(scene.chm.values).any()):
        return scene.chm.values
    assert scene.image is not None
    brightness = gaussian(spectra.intensity(scene.image), _TEXTURE_SIGMA_CELLS)
    if scene.chm is None:
        return brightness
    return np.where(np.isnan(scene.chm.values), brightness, scene.chm.values)


def topped_at_apexes(crowns: Crowns, chm: Raster, is_core: np.ndarray) -> Crowns:
    """The apex is the highest of the crown's core and of the CHM's peaks within the crown.

    Higher cells are the flank of a taller neighbour. They are dropped, lest they set the height.
    """
    may_be_apex = is_core.copy()
    may_be_apex[local_maxima(chm, 0.0)] = True
    may_be_apex[crowns.tops] = True
    labels = crowns.labels.values
    highest = zonal_argmax(labels * may_be_apex, chm.values, len(crowns))
    apexes = Treetops(*np.divmod(highest, chm.grid.cols))
    # A crown beyond the end of the heights keeps its centre.
    has_height = ~np.isnan(chm.values[apexes])
    tops = Treetops(*np.where(has_height, apexes, crowns.tops))
    labels = trim_regions(labels, *tops, values=-chm.values, floors=-chm.values[tops])
    return replace(crowns, labels=crowns.labels.with_values(labels), tops=tops)
