"""The stands' polygons: the user's own, or cells of alike closure, density, height and species."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from scipy import sparse

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid, describe_bounds
from canopy.io.vector.features import in_metres, read_vector
from canopy.mapping.user_trees import labels_in
from canopy.results.stand_columns import name_column

# The differences that, alone, keep two stands apart.
_CLOSURE_STEP = 0.2
_DENSITY_STEP = np.log(2)
_HEIGHT_STEP_M = 5.0
_SPECIES_STEP = 0.35
# Added before taking logarithms, so that one tree more or less on open land is no difference.
_FEW_STEMS_PER_M2 = 50 / 10_000

# Unless the user names a least area, a patch may be smaller the more it stands out.
_USUAL_LEAST_M2, _MOST_STEPS = 5000.0, 2.5

_BATCH_PAIRS = 20_000

_AREA, _CROWN_AREA, _STEMS, _MEASURED, _HEIGHT_SUM, _FIRST_SPECIES = range(6)


# Regroup cells of alike closure, stem density, height and species into stands.
# Neighbours merge in order of their difference for each metre of shared border, as in the
# Mumford-Shah model, which keeps stands compact without blurring their edges.


@dataclass(frozen=True, eq=False)
class Cells:
    """The surveyed squares of a lattice, in any order, with their surveyed and crown areas."""

    rows: np.ndarray
    cols: np.ndarray
    surveyed_m2: np.ndarray
    crown_m2: np.ndarray

    def __len__(self) -> int:
        return len(self.rows)

    def find(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The index of each lattice row and column, or -1 where nothing was surveyed."""
        keys, wanted = _keys(self.rows, self.cols), _keys(rows, cols)
        order = np.argsort(keys)
        found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
        return np.where(keys[found] == wanted, found, -1)


def regroup(
    cells: Cells,
    tree_cells: np.ndarray,
    heights_m: np.ndarray,
    species: np.ndarray,
    least_m2: float | None,
) -> np.ndarray:
    """Each cell's stand, from 0 in reading order. Only an island can be under `least_m2`.

    Each tree has the index of its cell, a height or NaN, and a species number or -1.
    """
    order = np.lexsort((cells.cols, cells.rows))
    totals = _totals(cells, tree_cells, heights_m, species)[order]
    stands = np.argsort(order).astype(np.int32)
    pairs = _neighbours(cells, stands)
    borders = np.ones(pairs.shape[1], np.int32)
    while True:
        pairs, borders = _distinct(pairs, borders, len(totals))
        kept, absorbed = _next_merges(totals, pairs, borders, least_m2)
        if not len(kept):
            return stands
        stays = np.ones(len(totals), np.bool_)
        stays[absorbed] = False
        new = np.cumsum(stays, dtype=np.int32) - 1
        new[absorbed] = new[kept]
        totals[kept] += totals[absorbed]
        totals, pairs, stands = totals[stays], new[pairs], new[stands]


def _keys(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    return (rows.astype(np.int64) << 32) + cols


def _totals(
    cells: Cells, tree_cells: np.ndarray, heights_m: np.ndarray, species: np.ndarray
) -> np.ndarray:
    """A row a cell of quantities that add up when cells merge."""
    totals = np.zeros((len(cells), _FIRST_SPECIES + species.max(initial=-1) + 1))
    totals[:, _AREA], totals[:, _CROWN_AREA] = cells.surveyed_m2, cells.crown_m2
    by_tree = {_STEMS: None, _MEASURED: ~np.isnan(heights_m), _HEIGHT_SUM: np.nan_to_num(heights_m)}
    for column, weights in by_tree.items():
        totals[:, column] = np.bincount(tree_cells, weights, len(cells))
    named = species >= 0
    np.add.at(totals, (tree_cells[named], _FIRST_SPECIES + species[named]), 1)
    return totals


def _neighbours(cells: Cells, stands: np.ndarray) -> np.ndarray:
    """The stands of each cell and of the one to its east, and then to its south."""
    beside = (cells.find(cells.rows + down, cells.cols + along) for down, along in ((0, 1), (1, 0)))
    return np.hstack([(stands[found >= 0], stands[found[found >= 0]]) for found in beside])


def _distinct(pairs: np.ndarray, borders: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of different stands once, the earlier first, with its whole border."""
    apart = pairs[0] != pairs[1]
    first, second = np.sort(pairs[:, apart], axis=0)
    summed = sparse.csr_array((borders[apart], (first, second)), (count, count)).tocoo()
    return np.array([summed.row, summed.col], np.int32), summed.data


def _next_merges(
    totals: np.ndarray, pairs: np.ndarray, borders: np.ndarray, least_m2: float | None
) -> np.ndarray:
    """The pairs that may merge and that are each other's cheapest choice."""
    batches = np.array_split(pairs, pairs.shape[1] // _BATCH_PAIRS + 1, axis=1)
    costs = np.concatenate([_merge_costs(totals[batch], least_m2) for batch in batches]) / borders
    costs = costs[is_allowed := np.isfinite(costs)]
    # Equal costs, as on open land, are shuffled: in order, only one pair a round would merge.
    order = np.lexsort((np.random.default_rng(0).random(len(costs)), costs))
    ranked, ranks = pairs[:, is_allowed][:, order], np.arange(len(order), dtype=np.int32)
    best = np.full(len(totals), len(ranks), np.int32)
    for side in ranked:
        np.minimum.at(best, side, ranks)
    return ranked[:, (best[ranked[0]] == ranks) & (best[ranked[1]] == ranks)]


def _merge_costs(paired: np.ndarray, least_m2: float | None) -> np.ndarray:
    """Of each pair of rows of totals, and infinite where the two must stay apart."""
    areas, difference = paired[:, :, _AREA], _squared_difference(*paired)
    by_contrast_m2 = _USUAL_LEAST_M2 / np.sqrt(difference).clip(1, _MOST_STEPS)
    is_small = areas.min(axis=0) < (by_contrast_m2 if least_m2 is None else least_m2)
    costs = (difference + 0.01) * areas.prod(axis=0) / areas.sum(axis=0)
    return np.where((difference < 1) | is_small, costs, np.inf)


def _squared_difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """In steps. Height and species count only where both sides have them."""
    steps = np.nan_to_num(_description(one) - _description(other))
    species = np.abs(steps[:, 3:]).sum(axis=1) / 2
    return (steps[:, :3] ** 2).sum(axis=1) + species**2


def _description(totals: np.ndarray) -> np.ndarray:
    area, species = totals[:, _AREA], totals[:, _FIRST_SPECIES:]
    with np.errstate(invalid="ignore"):
        return np.column_stack(
            [
                totals[:, _CROWN_AREA] / area / _CLOSURE_STEP,
                np.log(totals[:, _STEMS] / area + _FEW_STEMS_PER_M2) / _DENSITY_STEP,
                totals[:, _HEIGHT_SUM] / totals[:, _MEASURED] / _HEIGHT_STEP_M,
                species / species.sum(axis=1, keepdims=True) / _SPECIES_STEP,
            ]
        )


def read_polygons(source: Path | GeoDataFrame, mapped: Grid) -> GeoDataFrame:
    """In metres, with the user's columns."""
    if isinstance(source, GeoDataFrame):
        path = Path("the polygons")
        features, frame = in_metres(source, mapped.frame, path)
    else:
        path = source
        features, frame = read_vector(path, mapped.frame, prefer=("stands",))
    is_polygon = features.geom_type.isin(["Polygon", "MultiPolygon"])
    if not is_polygon.any():
        raise InputError(f"{path} has no polygons. Give stand outlines, or leave --polygons out.")
    if not is_polygon.all():
        warn(f"{path} has {(~is_polygon).sum()} features that are not polygons, and were left out.")
    features = features[is_polygon].reset_index(drop=True)
    if not features.intersects(shapely.box(*mapped.bounds)).any():
        extent = describe_bounds(Bounds(*features.total_bounds), frame)
        raise InputError(
            f"{path} ({extent}) does not overlap the trees "
            f"({describe_bounds(mapped.bounds, frame)}). Check the CRS of both."
        )
    return features


def regrouped(
    cells: Cells, trees: pd.DataFrame, tree_cells: np.ndarray, least_m2: float | None
) -> np.ndarray:
    """Each cell's stand."""
    species = np.full(len(trees), -1)
    if "species" in trees:
        species = pd.factorize(trees["species"], sort=True)[0]
    placed, heights_m = tree_cells >= 0, trees["height_m"].to_numpy()
    return regroup(cells, tree_cells[placed], heights_m[placed], species[placed], least_m2)


def outline_stands(cells: Cells, stands: np.ndarray, cell_m: float, limit: Bounds) -> np.ndarray:
    """The union of each stand's cells, row by row in runs, cut at the map's edge."""
    order = np.lexsort((cells.cols, cells.rows, stands))
    stands, rows, cols = stands[order], cells.rows[order], cells.cols[order]
    breaks = (np.diff(stands) != 0) | (np.diff(rows) != 0) | (np.diff(cols) != 1)
    first, last = np.flatnonzero(np.append(True, breaks)), np.flatnonzero(np.append(breaks, True))
    edges = np.array([cols[first], -rows[first] - 1, cols[last] + 1, -rows[first]]) * cell_m
    runs = np.split(edges, np.flatnonzero(np.diff(stands[first])) + 1, axis=1)
    unions = shapely.simplify([shapely.union_all(shapely.box(*own)) for own in runs], 0)
    return shapely.intersection(unions, shapely.box(*limit))


def names_of(features: GeoDataFrame) -> np.ndarray | None:
    column = name_column(features.drop(columns="geometry"))
    return None if column is None else labels_in(features[column])
