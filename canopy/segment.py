"""From a surface to labelled crowns: filters, markers, the watershed, and what refines crowns."""

from dataclasses import replace
from typing import Literal

import numpy as np
from scipy.ndimage import find_objects

from canopy.core.errors import InputError
from canopy.core.grid import Grid
from canopy.core.method import Method, Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.kernels.flood import flood, grow_regions
from canopy.kernels.maxima import extended_maxima, window_maxima
from canopy.kernels.morphology import dilation
from canopy.kernels.regions import (
    distance_transform,
    nearest_cells,
    trim_regions,
    zonal_argmax,
    zonal_count,
    zonal_max,
)
from canopy.kernels.smoothing import TRUNCATE_SIGMAS, gaussian

# A cell centre exactly on a window's rim is inside, though 0.1 has no exact binary form.
_RIM_CELLS = 1e-4

# Dips of exactly the depth are common on a lattice, and rounding must not decide them.
_DEPTH_MARGIN = 1.0002

_LEAST_CLIMB_M = 0.25
_SUMMIT_RADIUS_M = 1.0


def smooth(surface: Raster, sigma_m: float) -> Raster:
    """Gaussian smoothing over the valid cells. NaN stays NaN."""
    return surface.with_values(gaussian(surface.values, sigma_m / surface.grid.cell_m))


def smoothing_reach_m(sigma_m: float, cell_m: float) -> float:
    """How far `smooth` looks."""
    return TRUNCATE_SIGMAS * sigma_m + cell_m / 2


def window_radius_cells(diameter_m: float | np.ndarray, cell_m: float) -> float | np.ndarray:
    """The radius that takes in every cell centre within the window."""
    return diameter_m / (2 * cell_m) + _RIM_CELLS


def local_maxima(
    surface: Raster,
    diameter_m: float | np.ndarray,
    mask: np.ndarray | None = None,
    shape: Literal["circle", "square"] = "circle",
) -> Treetops:
    """The peaks that are highest in their own window, in row-major order.

    A window holds at least the 8 neighbours. A flat peak gives one top, at its centre. Cells
    outside the mask count as no data: they neither hold a top nor hide one.
    """
    radius = window_radius_cells(diameter_m, surface.grid.cell_m)
    return Treetops(*window_maxima(surface.values, radius, mask, shape == "square"))


def h_maxima(surface: Raster, depth: float, mask: np.ndarray | None = None) -> Raster:
    """Regions 1 to n: the caps of the peaks that rise more than `depth` above their saddle.

    Without a mask, the highest peak too must rise that far, above the lowest cell.
    """
    values, depth = surface.values, depth * _DEPTH_MARGIN
    caps = extended_maxima(values, depth, mask)
    span = np.fmax.reduce(values, None) - np.fmin.reduce(values, None)
    return surface.with_values(caps * (mask is not None or not 0 < span <= depth))


def marker_raster(tops: Treetops, grid: Grid) -> Raster:
    """Label `i + 1` at top `i`, and 0 elsewhere."""
    markers = np.zeros(grid.shape, np.int32)
    markers[tops.rows, tops.cols] = np.arange(1, len(tops.rows) + 1)
    return Raster(markers, grid)


def trim_low(crowns: Crowns, surface: Raster, fraction: float | np.ndarray) -> Crowns:
    """Drop cells under a fraction of the surface at the top, and the pieces that this cuts off."""
    floors = fraction * surface.values[crowns.tops]
    labels = trim_regions(crowns.labels.values, *crowns.tops, values=surface.values, floors=floors)
    return replace(crowns, labels=crowns.labels.with_values(labels))


def trim_far(crowns: Crowns, radius_m: float | np.ndarray) -> Crowns:
    """Drop cells beyond a radius from the top, and the pieces that this cuts off."""
    radius = window_radius_cells(2 * radius_m, crowns.labels.grid.cell_m)
    labels = trim_regions(crowns.labels.values, *crowns.tops, radius)
    return replace(crowns, labels=crowns.labels.with_values(labels))


def drop_small(crowns: Crowns, min_area_m2: float) -> Crowns:
    """The crowns of at least this area."""
    min_cells = round(min_area_m2 / crowns.labels.grid.cell_m**2, 6)
    return crowns.select(zonal_count(crowns.labels.values, len(crowns)) >= min_cells)


def watershed(surface: Raster, markers: Raster, mask: np.ndarray | None = None) -> Raster:
    """Give each cell the marker whose flood reaches it first. NaN is never flooded."""
    return surface.with_values(flood(surface.values, markers.values, mask))


def grow_crowns(
    surface: Raster,
    tops: Treetops,
    mask: np.ndarray | None = None,
    max_radius_m: float | None = None,
) -> Crowns:
    """One crown a top, in their order. A top always keeps its cell, even outside the mask."""
    # Minima imposition: each top starts first, though a given one may lie in a pit.
    imposed = np.where(True if mask is None else mask, surface.values, np.float32(np.nan))
    imposed[tops] = np.inf
    crowns = Crowns(
        watershed(surface.with_values(imposed), marker_raster(tops, surface.grid)), tops
    )
    return crowns if max_radius_m is None else trim_far(crowns, max_radius_m)


def crowns_from_labels(labels: Raster, surface: Raster) -> Crowns:
    """Number the regions from 1 in their present order, each with its highest cell as its top."""
    highest = zonal_argmax(labels.values, surface.values, int(labels.values.max()))
    present = highest >= 0
    tops = Treetops(*np.divmod(highest, labels.grid.cols))
    crowns = Crowns(labels.with_values(labels.values.astype(np.int32, copy=False)), tops)
    return crowns if present.all() else crowns.select(present)


def region_crowns(
    surface: Raster,
    tops: Treetops,
    mask: np.ndarray,
    *,
    top_fraction: float,
    mean_fraction: float,
    max_drop: float,
    max_radius_m: float,
) -> Crowns:
    """Grow each crown over the neighbours that are near its top's value (Dalponte and Coomes 2016).

    They must exceed `top_fraction` of the top and `mean_fraction` of the crown's mean.
    """
    tolerances = np.minimum((1 - top_fraction) * surface.values[tops], max_drop)
    radius = float(window_radius_cells(2 * max_radius_m, surface.grid.cell_m))
    labels = grow_regions(surface.values, *tops, tolerances, mean_fraction, radius, mask)
    return Crowns(surface.with_values(labels), tops)


def voronoi_crowns(
    surface: Raster,
    tops: Treetops,
    mask: np.ndarray,
    *,
    top_fraction: float,
    max_radius_m: float | np.ndarray,
) -> Crowns:
    """Give each cell to the nearest top, if close and high enough for it (Silva et al. 2016)."""
    markers = marker_raster(tops, surface.grid).values
    nearest, distance = nearest_cells(markers > 0)
    labels = markers.ravel()[nearest]
    radii, floors = np.zeros((2, len(tops.rows) + 1), np.float32)
    radii[1:] = window_radius_cells(2 * max_radius_m, surface.grid.cell_m)
    floors[1:] = top_fraction * surface.values[tops]
    kept = mask & (distance <= radii[labels]) & (surface.values >= floors[labels])
    return Crowns(surface.with_values(np.where(kept, labels, markers)), tops)


def distance_to_edge(labels: Raster) -> Raster:
    """Metres to the background or to a watershed line. The grid's border is not an edge."""
    inside = (labels.values > 0) & ~_watershed_lines(labels.values)
    cells = np.minimum(distance_transform(inside), sum(labels.grid.shape))
    return labels.with_values(cells * np.float32(labels.grid.cell_m))


def split_by_shape(labels: Raster, depth_m: float = 0.5) -> Raster:
    """Split crowns where their outline narrows (Chen et al. 2006).

    A crown with no marker of its own joins a neighbour, or is erased if it has none.
    """
    distance = distance_to_edge(labels)
    return watershed(distance, h_maxima(distance, depth_m), labels.values > 0)


def _watershed_lines(labels: np.ndarray) -> np.ndarray:
    """Lines one cell wide: of two cells that touch across crowns, the first in row-major order."""
    lines = np.zeros(labels.shape, np.bool_)
    head, tail, whole = slice(None, -1), slice(1, None), slice(None)
    for first, second in (
        ((whole, head), (whole, tail)),
        ((head, whole), (tail, whole)),
        ((head, head), (tail, tail)),
        ((head, tail), (tail, head)),
    ):
        lines[first] |= (labels[first] != labels[second]) & (labels[second] > 0)
    return lines


def with_own_outlines(grown: Crowns, own: Crowns, chm: Raster | None) -> Crowns:
    """Give each top that is the method's own, and alone in its crown, that crown again.

    It also keeps what it has grown over other crowns, so deleting a false top heals a split tree.
    """
    owners = own.labels.values[grown.tops]
    is_alone = np.bincount(owners)[owners] == 1
    is_own = is_alone & (marker_raster(own.tops, own.labels.grid).values[grown.tops] > 0)
    renamed = np.zeros(len(own) + 1, np.int32)
    renamed[owners[is_own]] = np.flatnonzero(is_own) + 1
    kept = renamed[own.labels.values]
    labels = np.where(kept > 0, kept, grown.labels.values)
    labels[np.append(False, is_own)[labels] & (own.labels.values == 0)] = 0
    labels = np.where(kept > 0, kept, trim_regions(labels, *grown.tops))

    is_same = is_own & (zonal_count(labels, len(grown)) == zonal_count(kept, len(grown)))
    columns = dict(grown.columns)
    if chm is not None and "height_m" in own.columns:
        columns["height_m"] = zonal_max(labels, chm.values, len(grown)).astype(np.float64)
    for name in columns.keys() & own.columns.keys():
        columns[name] = columns[name].copy()
        columns[name][is_same] = own.columns[name][owners[is_same] - 1]
    return replace(grown, labels=grown.labels.with_values(labels), columns=columns)


def share_among_tops(
    outlines: Raster, surface: Raster, tops: Treetops, spare: np.ndarray
) -> Crowns:
    """Each top takes the outline that holds it, and several divide it by a watershed.

    A top in no outline takes the `spare` cells that it can reach outside them.
    """
    regions = np.where(outlines.values > 0, outlines.values + 1, spare).astype(np.int32)
    regions[tops] = np.maximum(regions[tops], 1)
    markers = marker_raster(tops, surface.grid).values
    imposed = np.where(markers > 0, np.float32(np.inf), surface.values)
    counts = np.bincount(regions[tops], minlength=regions.max() + 1)
    names = np.zeros(len(counts), np.int32)
    names[regions[tops]] = markers[tops]
    labels, boxes = names[regions], find_objects(regions)
    for region in np.flatnonzero(counts > 1):
        box = boxes[region - 1]
        inside = regions[box] == region
        labels[box][inside] = flood(imposed[box], markers[box] * inside, inside)[inside]
    return Crowns(surface.with_values(labels), tops)


def delineated(method: Method, scene: Scene) -> Crowns:
    """The method's crowns. Labels are held to the user's masks and treetops, used by it or not."""
    found = method.delineate(scene)
    if isinstance(found, Crowns):
        return found
    is_labels = isinstance(found, Raster) and found.values.dtype.kind in "iu"
    if not (is_labels and found.grid == scene.grid and found.values.min() >= 0):
        raise InputError(
            f"The method '{method.name}' must return a Raster of whole numbers from 0 on the "
            f"scene's grid, and its {type(found).__name__} is none. Make one with "
            "canopy.watershed, or with scene.chm.with_values."
        )
    values = found.values if scene.mask is None else np.where(scene.mask, found.values, 0)
    values = values if scene.excluded is None else np.where(scene.excluded, 0, values)
    labels = found.with_values(values)
    surface = top_surface(labels, scene.chm)
    crowns = numbered_crowns(labels, surface)[0]
    if scene.treetops is None:
        return crowns
    return share_among_tops(
        crowns.labels, surface, scene.treetops, np.zeros(labels.shape, np.bool_)
    )


def top_surface(labels: Raster, chm: Raster | None) -> Raster:
    """What peaks at each label's top: the heights, or without any the distance to its edge."""
    surface = chm or distance_to_edge(labels.with_values(labels.values.astype(np.int32)))
    return labels.with_values(np.nan_to_num(surface.values))


def numbered_crowns(labels: Raster, surface: Raster) -> tuple[Crowns, np.ndarray]:
    """The labels numbered from 1 without gaps, and the number that each had."""
    names = np.union1d(labels.values, [0])
    numbered = labels.with_values(np.searchsorted(names, labels.values))
    return crowns_from_labels(numbered, surface), names[1:]


# Put treetops back where a slope has displaced them.
# Subtracting sloping ground tilts every crown, so its highest CHM cell lies downhill of the true
# top and stands too tall. The top of the crown's elevations does not move.


def correct_for_slope(crowns: Crowns, chm: Raster, dem: Raster) -> Crowns:
    """Move each top to its crown's highest summit, if that stands on clearly higher ground.

    A moved tree's `height_m` is the CHM's there. The flank of a neighbour uphill is no summit.
    """
    labels, count = crowns.labels.values, len(crowns)
    elevation = chm.values + dem.values
    radius_cells = max(1, _SUMMIT_RADIUS_M / chm.grid.cell_m)
    elevation[elevation < dilation(elevation, radius_cells)] = np.nan
    summits = np.unravel_index(zonal_argmax(labels, elevation, count), labels.shape)
    climb_m = dem.values[summits] - dem.values[crowns.tops]
    rise_m = elevation[summits] - (chm.values[crowns.tops] + dem.values[crowns.tops])
    moved = (climb_m > _LEAST_CLIMB_M) & (rise_m > 0)
    heights_m = np.where(moved, chm.values[summits], zonal_max(labels, chm.values, count))
    tops = Treetops(*np.where(moved, summits, crowns.tops))
    columns = crowns.columns | {"height_m": heights_m.astype(np.float64)}
    return replace(crowns, tops=tops, columns=columns)
