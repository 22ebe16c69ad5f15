"""Trees as they are compared: crowns, boxes or stems in metres, and the plots that they form."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Literal

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from canopy.core.trees import circle_diameter_m

_LEAST_GAP_M = 25.0
_GAP_IN_SPACINGS = 5.0


@dataclass(frozen=True, eq=False)
class TreeSet:
    """One row a tree. `xy` is its top or stem; unknown sizes are NaN and unknown names ''."""

    shapes: np.ndarray
    xy: np.ndarray
    height_m: np.ndarray
    diameter_m: np.ndarray
    species: np.ndarray
    ids: np.ndarray
    plot_names: np.ndarray

    @classmethod
    def of(
        cls,
        shapes: np.ndarray,
        xy: np.ndarray | None = None,
        height_m: np.ndarray | None = None,
        diameter_m: np.ndarray | None = None,
        species: np.ndarray | None = None,
    ) -> "TreeSet":
        """From shapely polygons or points. Centroids stand in for positions that are not given."""
        shapes = np.asarray(shapes, object)
        unknown = np.full(len(shapes), np.nan)
        return cls(
            shapes,
            shapely.get_coordinates(shapely.centroid(shapes)) if xy is None else xy,
            unknown if height_m is None else height_m,
            unknown if diameter_m is None else diameter_m,
            np.full(len(shapes), "", object) if species is None else species,
            np.arange(1, len(shapes) + 1).astype(object),
            np.full(len(shapes), "", object),
        )

    def __len__(self) -> int:
        return len(self.shapes)

    def select(self, keep: np.ndarray) -> "TreeSet":
        return TreeSet(*(getattr(self, spec.name)[keep] for spec in fields(self)))

    def joined(self, other: "TreeSet") -> "TreeSet":
        names = (spec.name for spec in fields(self))
        return TreeSet(*(np.concatenate([getattr(self, n), getattr(other, n)]) for n in names))

    def boxed_like(self, boxes: "TreeSet") -> "TreeSet":
        """The bounding boxes, measured by their sides unless `boxes` state crown diameters."""
        is_stated = np.isfinite(boxes.diameter_m).any()
        diameter_m = self.widths_m if is_stated else np.full(len(self), np.nan)
        return replace(self, shapes=shapely.box(*self.boxes.T), diameter_m=diameter_m)

    @cached_property
    def boxes(self) -> np.ndarray:
        return shapely.bounds(self.shapes)

    @cached_property
    def kind(self) -> Literal["crowns", "boxes", "stems"]:
        areas = shapely.area(self.shapes)
        if not areas.any():
            return "stems"
        return "boxes" if _are_boxes(self.shapes) else "crowns"

    @cached_property
    def widths_m(self) -> np.ndarray:
        """The stated crown diameter, else a box's mean side or that of a circle of equal area."""
        if self.kind == "stems":
            return self.diameter_m
        if self.kind == "boxes":
            drawn = (self.boxes[:, 2:] - self.boxes[:, :2]).mean(axis=1)
        else:
            drawn = circle_diameter_m(shapely.area(self.shapes))
        return np.where(np.isnan(self.diameter_m), drawn, self.diameter_m)


def align_boxes_to_axes(shapes: np.ndarray) -> np.ndarray:
    """Boxes that reprojection has turned, set square to the axes with the same centre and sides.

    Between UTM and a continental projection they turn by ten degrees, and their bounds swell.
    """
    if not _are_boxes(shapes):
        return shapes
    rows = np.flatnonzero(shapely.get_num_coordinates(shapes) == 5)
    ring = shapely.get_coordinates(shapes[rows]).reshape(-1, 5, 2)
    first, second, third = np.diff(ring, axis=1).transpose(1, 0, 2)[:3]
    sides = np.column_stack([np.hypot(*first.T), np.hypot(*second.T)])
    is_box = np.hypot(*(first + third).T) < 0.01 * sides[:, 0]
    is_box &= np.abs((first * second).sum(axis=1)) < 0.05 * sides.prod(axis=1)
    is_turned = is_box & (np.abs(first).min(axis=1) > 1e-6)
    half = np.where(np.abs(first[:, :1]) > np.abs(first[:, 1:]), sides, sides[:, ::-1]) / 2
    centre, squared = ring[:, :4].mean(axis=1), shapes.copy()
    squared[rows[is_turned]] = shapely.box(*np.hstack([centre - half, centre + half])[is_turned].T)
    return squared


def _are_boxes(shapes: np.ndarray) -> bool:
    return (shapely.get_num_coordinates(shapes) == 5).sum() > 0.9 * len(shapes)


def group_into_plots(xy: np.ndarray) -> np.ndarray:
    """A plot number from 0 for each (n, 2) position in metres, whatever their order.

    Plots are parted by gaps of 25 m, or of five times the usual distance between neighbours.
    """
    if len(xy) < 2:
        return np.zeros(len(xy), np.int64)
    spacing_m = np.median(KDTree(xy).query(xy, k=2)[0][:, 1])
    gap_m = max(_LEAST_GAP_M, _GAP_IN_SPACINGS * spacing_m)
    # Thinning to one tree a cell bounds the number of pairs, however dense the stand.
    cells, cell_of = np.unique(np.floor(xy / (gap_m / 5)), axis=0, return_inverse=True)
    links = KDTree(cells).query_pairs(5.0, output_type="ndarray")
    graph = coo_array((np.ones(len(links), bool), tuple(links.T)), shape=(len(cells),) * 2)
    return connected_components(graph, directed=False)[1][cell_of.ravel()].astype(np.int64)


def square_blocks(xy: np.ndarray, trees_a_block: float) -> np.ndarray:
    """A block number from 0 for each position, in squares that hold about so many trees each."""
    side_m = max(np.ptp(xy, axis=0).max(), 1.0) * 1.001
    corner = xy.min(axis=0)
    while True:
        cells = np.floor((xy - corner) / side_m).astype(np.int64)
        numbers, block = np.unique(cells[:, 0] << 32 | cells[:, 1], return_inverse=True)
        if len(numbers) * trees_a_block >= len(xy) or side_m < 0.5:
            return block
        side_m /= 2 if len(numbers) * trees_a_block * 4 < len(xy) else 1.2
