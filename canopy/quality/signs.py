"""The signs of a map's quality, as sums over squares of the map, which add up across tiles."""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from canopy.core.grid import Grid
from canopy.core.method import Method, Scene
from canopy.core.raster import PointChm
from canopy.core.trees import Crowns, circle_diameter_m
from canopy.detector.methods import LearnedMethod, Optical

SQUARE_M = 20.0
_LOWEST_CANOPY_M = 3.0  # Lower growth is often shrubs, which are rightly left out.
_SATURATED = 0.97


class Signs(NamedTuple):
    """Each is an array with a sum for each square, or for each group of squares."""

    land_m2: np.ndarray
    land_with_heights_m2: np.ndarray
    canopy_m2: np.ndarray
    uncovered_canopy_m2: np.ndarray
    canopy_with_heights_m2: np.ndarray
    height_samples: np.ndarray  # the canopy's cells in which a height was measured
    saturated_m2: np.ndarray
    trees: np.ndarray
    scored_trees: np.ndarray
    scores: np.ndarray
    score_offsets: np.ndarray  # what was added to each tree's log-odds for an unfamiliar image
    log_diameters_m: np.ndarray


class Squares(NamedTuple):
    """Rows and columns on the lattice of `SQUARE_M`, and a row of `Signs` for each."""

    places: np.ndarray
    sums: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[Self]) -> Self:
        """In reading order, with the parts of a square that several tiles hold added up."""
        places, sums = map(np.concatenate, zip(*parts, strict=True))
        places, square_of = np.unique(places, axis=0, return_inverse=True)
        totals = np.zeros((len(places), sums.shape[1]))
        np.add.at(totals, square_of, sums)
        return cls(places, totals.round(6))


def measure_signs(
    scene: Scene, method: Method, crowns: Crowns, tile: Grid, is_wanted: np.ndarray
) -> Squares:
    """Of the cells of a tile that are wanted. The scene and its crowns may reach beyond it."""
    cells, cell_m2 = tile.slices_in(scene.grid), tile.cell_m**2
    is_crown = crowns.labels.values[cells] > 0
    has_height = is_tall = is_sampled = is_imaged = is_saturated = np.zeros(tile.shape, np.bool_)
    if scene.chm is not None and method.needs != "image":
        has_height = is_sampled = ~np.isnan(scene.chm.values[cells])
        is_tall = scene.chm.values[cells] >= max(scene.min_height_m, _LOWEST_CANOPY_M)
        if isinstance(scene.chm, PointChm):
            is_sampled = scene.chm.returns[cells] > 0
    is_canopy = is_crown | is_tall
    if scene.image is not None and (scene.chm is None or method.needs in ("image", "both")):
        darkest = scene.image.values[:, *cells].min(axis=0)
        is_imaged, is_saturated = ~np.isnan(darkest), (darkest > _SATURATED) & ~has_height
        if isinstance(method, LearnedMethod) and not has_height.all():
            is_canopy |= (method.maps(scene).cover.nearest_on(tile).values > 0.5) & ~has_height
    if scene.treetops is not None:  # The user may have left out trees on purpose.
        is_canopy = is_crown

    rows, first_rows, square_row = _squares_along(tile.first_row, tile.rows, tile.cell_m)
    cols, first_cols, square_col = _squares_along(tile.first_col, tile.cols, tile.cell_m)

    def count(is_counted: np.ndarray) -> np.ndarray:
        by_column = np.add.reduceat(is_counted & is_wanted, first_cols, axis=1, dtype=np.int32)
        return np.add.reduceat(by_column, first_rows).ravel()

    down, across = crowns.tops.rows - cells[0].start, crowns.tops.cols - cells[1].start
    own = np.flatnonzero(tile.holds(down, across))
    own = own[is_wanted[down[own], across[own]]]
    square_of = square_row[down[own]] * len(cols) + square_col[across[own]]

    def total(by_tree: np.ndarray) -> np.ndarray:
        return np.bincount(square_of, by_tree[own], len(rows) * len(cols))

    areas_m2 = np.bincount(crowns.labels.values.ravel(), minlength=len(crowns) + 1)[1:] * cell_m2
    is_scored = isinstance(method, LearnedMethod) and "score" in crowns.columns
    offset = method.score_offset if isinstance(method, Optical) else None
    signs = Signs(
        land_m2=count(has_height | is_imaged) * cell_m2,
        land_with_heights_m2=count(has_height) * cell_m2,
        canopy_m2=count(is_canopy) * cell_m2,
        uncovered_canopy_m2=count(is_canopy & ~is_crown) * cell_m2,
        canopy_with_heights_m2=count(is_canopy & has_height) * cell_m2,
        height_samples=count(is_canopy & is_sampled),
        saturated_m2=count(is_saturated) * cell_m2,
        trees=total(np.ones(len(crowns))),
        scored_trees=total(np.full(len(crowns), is_scored)),
        scores=total(crowns.columns["score"] if is_scored else np.zeros(len(crowns))),
        score_offsets=total(np.full(len(crowns), offset or 0.0)),
        log_diameters_m=total(np.log(circle_diameter_m(areas_m2.clip(cell_m2)))),
    )
    places = np.column_stack([rows.repeat(len(cols)), np.tile(cols, len(rows))])
    has_land = signs.land_m2 > 0
    return Squares(places[has_land], np.column_stack(signs)[has_land])


def _squares_along(first_cell: int, cells: int, cell_m: float) -> tuple[np.ndarray, ...]:
    """The squares that hold these cells' centres, each one's first cell, and each cell's square."""
    squares = np.floor((first_cell + np.arange(cells) + 0.5) * cell_m / SQUARE_M).astype(np.int64)
    return np.unique(squares, return_index=True, return_inverse=True)
