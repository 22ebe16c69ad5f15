"""A tree's metrics: from its own returns, and from equations for stem diameter and biomass.

The name of an equation keeps its coefficients for good.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from canopy.core.grid import Bounds, Grid
from canopy.core.trees import TreeTable, stacked
from canopy.inventory.ownership import EXTENT_REACH_M, REACH_M, NumberedTrees
from canopy.inventory.return_store import in_few_threads, split
from canopy.kernels.runtime import kernel

PERCENTILES = (25, 50, 75, 95)
_LEAST_RETURNS_FOR_BASE = 5
# A crown ends above a stretch this long, as a share of the height, that holds this share of it.
_GAP_SHARE, _LEAST_GAP_M, _STRAY_SHARE = 0.12, 1.0, 0.03
_LEAST_VARIANCE_M2 = 0.06

_CHM_WINDOW_CELLS = 1024
_WIDEST_CROWN_M = 60.0
_EDGE_PROBES = np.exp(2j * np.pi * np.arange(8) / 8)
Columns = dict[str, np.ndarray]

# The a, b, c and d of a * height_m**b * crown_diameter_m**c * dbh_cm**d.
Coefficients = tuple[float, ...]

_WOOD_G_PER_CM3 = 0.5

# Exponents are drawn towards these, which matters only where stems are few or all of a size.
_USUAL_EXPONENTS, _USUAL_WITHOUT_HEIGHTS, _PULL = (0.75, 0.15), (0.0, 0.6), 1.0


class TreeReturns(NamedTuple):
    """Returns column by column and highest first, each with its tree's row in a table."""

    tree: np.ndarray
    x: np.ndarray
    y: np.ndarray
    height_m: np.ndarray
    intensity: np.ndarray


def measured_layers(
    trees: NumberedTrees, tile: Grid, crowns: TreeTable, hidden: np.ndarray, metrics: bool
) -> dict[str, TreeTable]:
    """The tile's crowns, and the understorey that has its tops in `hidden`, by layer."""
    found = _by_windows(trees, tile, crowns, hidden, metrics)
    areas_m2 = found.pop("crown_area_m2")[len(crowns) :]
    layers = {"crowns": crowns}
    if trees.has_understorey:
        layers["understorey"] = _hidden_table(trees, tile, crowns, hidden, areas_m2)
    for layer, table in layers.items() if metrics else ():
        rows = slice(len(crowns)) if layer == "crowns" else slice(len(crowns), None)
        height_m = np.where(table.columns.get("no_tree", False), np.nan, table.columns["height_m"])
        stems = stem_metrics(height_m, table.columns["crown_diameter_m"])
        columns = table.columns | stems | {name: values[rows] for name, values in found.items()}
        layers[layer] = replace(table, columns=columns)
    return layers


def _by_windows(
    trees: NumberedTrees, tile: Grid, crowns: TreeTable, hidden: np.ndarray, metrics: bool
) -> Columns:
    """Of the crowns, followed by the hidden trees."""
    to_m = tile.frame.metres_per_unit
    x, y = (np.r_[crowns.columns[axis] * to_m, hidden[:, i]] for i, axis in enumerate("xy"))
    ids = np.r_[crowns.columns["tree_id"], hidden[:, 4].astype(np.int64)]
    areas_m2 = np.r_[crowns.columns["crown_area_m2"], np.full(len(hidden), np.nan)]
    boxes = shapely.bounds(shapely.from_wkb(crowns.outlines)) * to_m
    windows = (trees.returns and trees.returns.windows(tile)) or split(
        tile, _CHM_WINDOW_CELLS * tile.cell_m
    )

    def measure(window: Grid) -> tuple[np.ndarray, Columns]:
        rows = np.flatnonzero(window.holds(*window.cells_at(x, y)))
        reach = window.bounds.padded(REACH_M if trees.has_understorey else 0)
        around = np.vstack([boxes[rows[rows < len(crowns)]], reach])
        bounds = Bounds(*np.nanmin(around[:, :2], axis=0), *np.nanmax(around[:, 2:], axis=0))
        # A smooth outline passes up to a cell inside its crown's cells.
        bounds = bounds.padded(EXTENT_REACH_M + tile.cell_m)
        grid = Grid.covering(bounds.padded(2), tile.cell_m, tile.frame)
        if trees.returns is None:
            return rows, _of_cells(trees, grid, ids[rows])
        members = _members(trees, bounds, grid, ids[rows])
        is_hidden = np.flatnonzero(rows[members.tree] >= len(crowns))
        hidden_returns = TreeReturns(*(values[is_hidden] for values in members))
        spreads_m2 = spread_areas_m2(hidden_returns, x[rows], y[rows])
        own_m2 = np.where(rows < len(crowns), areas_m2[rows], spreads_m2)
        columns = {"crown_area_m2": own_m2}
        if metrics:
            is_crown = rows < len(crowns)
            columns |= _of_returns(trees, grid, members, ids[rows], is_crown, own_m2)
        return rows, columns

    found = {"crown_area_m2": areas_m2}
    for rows, columns in in_few_threads(measure, windows):
        for name, values in columns.items():
            found.setdefault(name, np.zeros(len(ids), values.dtype))[rows] = values
    return found


def _of_returns(
    trees: NumberedTrees,
    grid: Grid,
    members: TreeReturns,
    ids: np.ndarray,
    is_crown: np.ndarray,
    areas_m2: np.ndarray,
) -> Columns:
    is_between = trees.ids(grid).values == 0
    tree = _rows_of(trees.extents(grid).values[is_between], ids)
    added_m2 = np.bincount(tree[tree >= 0], minlength=len(ids)) * grid.cell_m**2
    # Between crowns, small trees and neighbours' limbs fill the gap that marks a crown's base.
    blurs_base = is_crown[members.tree] & is_between[grid.cells_at(members.x, members.y)]
    return return_metrics(members, areas_m2 + added_m2, for_base=~blurs_base)


def _of_cells(trees: NumberedTrees, grid: Grid, ids: np.ndarray) -> Columns:
    tree, chm = _rows_of(trees.extents(grid).values, ids), trees.chm(grid)
    kept = (tree >= 0) & (chm.values >= trees.min_height_m)
    return height_percentiles(tree[kept], chm.values[kept], len(ids))


def _members(trees: NumberedTrees, bounds: Bounds, grid: Grid, ids: np.ndarray) -> TreeReturns:
    assert trees.returns is not None
    near = trees.returns.read(bounds)
    lit = np.flatnonzero(near.height_m)
    x, y, height_m = *near.xy(lit), near.height_m[lit]
    tree = _rows_of(trees.owners(grid, x, y, height_m), ids)
    own = tree >= 0
    return TreeReturns(tree[own], x[own], y[own], height_m[own], near.intensity[lit[own]])


def _hidden_table(
    trees: NumberedTrees,
    tile: Grid,
    crowns: TreeTable,
    hidden: np.ndarray,
    areas_m2: np.ndarray,
) -> TreeTable:
    """With every column of the crowns, empty where it is of an outline or of the method."""
    x, y, height_m, _, ids, score = hidden.T
    grid, frame = tile.padded(2 * REACH_M), tile.frame
    cells, radii_m = grid.cells_at(x, y), np.sqrt(areas_m2 / np.pi)
    rims = (x + 1j * y)[:, None] + radii_m[:, None] * _EDGE_PROBES
    rims_m = trees.chm(grid).values[grid.cells_at(rims.real, rims.imag)]
    ground_m = trees.dem(grid).values[cells].astype(np.float64)
    overhead = trees.ids(grid).values[cells].astype(np.int64)
    owners = trees.tops(grid.bounds.padded(_WIDEST_CROWN_M))
    owners = owners[np.argsort(owners[:, 4])]
    overhead_m = np.append(owners[:, 2], 0)[_rows_of(overhead, owners[:, 4])]
    columns = {
        "tree_id": ids.astype(np.int64),
        "x": x / frame.metres_per_unit,
        "y": y / frame.metres_per_unit,
        "height_m": height_m,
        "ground_elevation": ground_m / frame.metres_per_z_unit,
        "crown_area_m2": areas_m2,
        "crown_diameter_m": 2 * radii_m,
        "on_edge": np.isnan(rims_m).any(axis=1),
    }
    table = stacked(
        [crowns.select(slice(0)), TreeTable(columns, np.full(len(x), b"", object), frame)]
    )
    own = {"score": score, "under_tree_id": np.where(overhead_m > height_m, overhead, 0)}
    return replace(table, columns=table.columns | own)


def _rows_of(labels: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """The place of each label among the rising IDs, or -1."""
    rows = np.searchsorted(ids, labels)
    return np.where(np.append(ids, -1)[rows] == labels, rows, -1)


def height_percentiles(tree: np.ndarray, height_m: np.ndarray, count: int) -> dict[str, np.ndarray]:
    return _percentiles(*_sorted_by_tree(tree, height_m, count))


def return_metrics(
    returns: TreeReturns, areas_m2: np.ndarray, for_base: np.ndarray | slice = slice(None)
) -> dict[str, np.ndarray]:
    """A crown's volume is its area times the mean rise of its upper surface over its base.

    `for_base` picks the returns among which the base is sought.
    """
    tree, count = returns.tree, len(areas_m2)
    heights_m, ends = _sorted_by_tree(tree, returns.height_m, count)
    counts, bases_m, rises_m = np.diff(ends), np.full(count, np.nan), np.zeros((2, count))
    _crown_bases(*_sorted_by_tree(tree[for_base], returns.height_m[for_base], count), bases_m)
    _sum_rises(tree, returns.x, returns.y, returns.height_m, bases_m, rises_m)
    intensities = np.bincount(tree, returns.intensity, count)
    return {
        "crown_base_m": bases_m,
        "crown_volume_m3": areas_m2 * _mean(*rises_m),
        "point_count": counts,
        **_percentiles(heights_m, ends),
        # Files without intensities hold zeros.
        "mean_intensity": _mean(intensities, counts * (intensities > 0)),
    }


def spread_areas_m2(returns: TreeReturns, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For trees with tops at `x` and `y`: the ellipse that spreads as far as each one's returns."""
    tree, count = returns.tree, len(x)
    east, north = returns.x - x[tree], returns.y - y[tree]
    counts = np.maximum(np.bincount(tree, minlength=count), 1)
    e, n, ee, nn, en = (
        np.bincount(tree, term, count) / counts
        for term in (east, north, east**2, north**2, east * north)
    )
    spread = (ee - e**2 + _LEAST_VARIANCE_M2) * (nn - n**2 + _LEAST_VARIANCE_M2) - (en - e * n) ** 2
    return 4 * np.pi * np.sqrt(spread)


def _sorted_by_tree(
    tree: np.ndarray, height_m: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Heights that rise within each tree, and where each tree's begin and end."""
    # Positive floats sort as their bits do, and one sort of integers is far the fastest.
    bits = np.abs(height_m, dtype=np.float32).view(np.int32)
    keys = np.sort(tree.astype(np.int64) << 32 | bits)
    ends = np.searchsorted(keys, np.arange(count + 1) << 32)
    return keys.astype(np.int32).view(np.float32), ends


def _percentiles(heights_m: np.ndarray, ends: np.ndarray) -> dict[str, np.ndarray]:
    counts, columns = np.diff(ends), {}
    firsts, lasts = ends[:-1][counts > 0], counts[counts > 0] - 1
    for percent in PERCENTILES:
        below, hundredths = np.divmod(lasts * percent, 100)
        low, high = heights_m[firsts + below], heights_m[firsts + np.minimum(below + 1, lasts)]
        column = columns[f"height_p{percent}_m"] = np.full(len(counts), np.nan)
        column[counts > 0] = low + (high - low) * hundredths / 100
    return columns


def _mean(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / np.where(counts > 0, counts, np.nan)


@kernel
def _crown_bases(heights_m: np.ndarray, ends: np.ndarray, bases_m: np.ndarray) -> None:
    """Down from the median, the first return with next to none in the gap below it."""
    for tree in range(len(bases_m)):
        first, stop = ends[tree], ends[tree + 1]
        if stop - first < _LEAST_RETURNS_FOR_BASE:
            continue
        gap_m = max(_LEAST_GAP_M, _GAP_SHARE * heights_m[stop - 1])
        base = lowest = (first + stop) // 2
        while True:
            while lowest > first and heights_m[lowest - 1] > heights_m[base] - gap_m:
                lowest -= 1
            if base - lowest <= _STRAY_SHARE * (stop - first):
                break
            base -= 1
        bases_m[tree] = heights_m[(base + lowest) // 2]


@kernel
def _sum_rises(
    tree: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    height_m: np.ndarray,
    bases_m: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add up the rise of each tree's highest return in each column, and count those columns."""
    last_column = np.full(len(bases_m), -1)
    column = 0
    for i in range(len(tree)):
        if i and (np.floor(x[i]) != np.floor(x[i - 1]) or np.floor(y[i]) != np.floor(y[i - 1])):
            column += 1
        if last_column[tree[i]] != column and height_m[i] >= bases_m[tree[i]]:
            last_column[tree[i]] = column
            sums[0, tree[i]] += height_m[i] - bases_m[tree[i]]
            sums[1, tree[i]] += 1


class LogError(NamedTuple):
    """Standard deviations of a logarithm: from tree to tree, and shared by a whole site."""

    tree: float
    shared: float


def _jucker(factor: float, exponent: float, log_error: float) -> Coefficients:
    """Jucker et al. (2017): powers of height times crown diameter, fitted in logarithms."""
    return factor * math.exp(log_error**2 / 2), exponent, exponent, 0.0


NAMED: dict[str, dict[str, Coefficients]] = {
    "dbh": {
        # From `python -m scripts.accuracy inventory`.
        "neon": (2.739, 0.787, 0.095, 0.0),
        "jucker": _jucker(0.557, 0.809, 0.056),
    },
    "biomass": {
        # Chave et al. (2014), equation 4: 0.0673 * (wood density * dbh**2 * height)**0.976.
        "chave": (0.0673 * _WOOD_G_PER_CM3**0.976, 0.976, 0.0, 2 * 0.976),
        "jucker-broadleaf": _jucker(0.016, 2.013, 0.204),
        "jucker-conifer": _jucker(0.016 + 0.093, 2.013 - 0.223, 0.204),
    },
}
# Of diameters, as measured against taped stems. Of biomass, what the equation adds to that: Chave's
# scatter, and an assumed fifth for the site's wood density, and for Jucker's how far they
# stray from Chave's.
ERRORS = {
    "neon": LogError(0.27, 0.2),
    "jucker": LogError(0.33, 0.5),
    "chave": LogError(0.357, 0.2),
    "jucker-broadleaf": LogError(0.59, 1.35),
    "jucker-conifer": LogError(0.53, 0.47),
}
DEFAULTS = {"dbh": "neon", "biomass": "chave"}


def stem_metrics(height_m: np.ndarray, crown_diameter_m: np.ndarray) -> dict[str, np.ndarray]:
    """By the default equations."""

    def power_law(quantity: str, dbh_cm: np.ndarray | float) -> np.ndarray:
        a, b, c, d = NAMED[quantity][DEFAULTS[quantity]]
        return a * height_m**b * crown_diameter_m**c * dbh_cm**d

    dbh_cm = power_law("dbh", 1.0)
    return {"dbh_cm": dbh_cm, "biomass_kg": power_law("biomass", dbh_cm)}


def fit_diameter(
    height_m: np.ndarray,
    crown_diameter_m: np.ndarray,
    dbh_cm: np.ndarray,
    plots: np.ndarray,
    sites: np.ndarray | None = None,
) -> tuple[Coefficients, LogError]:
    """Least squares in logarithms, scaled so that the stems' basal area comes out right.

    The error's shared part is that of the mean, with each of the `plots` as one observation.
    With `sites`, the exponents come from differences within each, which species confound less.
    """
    has_heights = np.isfinite(height_m).all()
    sizes = np.log([height_m if has_heights else np.ones(len(dbh_cm)), crown_diameter_m]).T
    usual = np.array(_USUAL_EXPONENTS if has_heights else _USUAL_WITHOUT_HEIGHTS)
    sites = np.zeros(len(dbh_cm)) if sites is None else sites
    centred = sizes.copy()
    for site in np.unique(sites):
        centred[sites == site] -= sizes[sites == site].mean(axis=0)
    normal = centred.T @ centred + _PULL * np.eye(2)
    exponents = np.linalg.solve(normal, centred.T @ np.log(dbh_cm) + _PULL * usual)
    unscaled = np.exp(sizes @ exponents)
    factor = np.sqrt((dbh_cm**2).sum() / (unscaled**2).sum())
    misses = np.log(dbh_cm / unscaled)
    tree = misses.std(ddof=3)
    sums = np.bincount(np.unique(plots, return_inverse=True)[1], misses - misses.mean())
    by_plot = np.sqrt((sums**2).sum() * len(sums) / max(len(sums) - 1, 1)) / len(misses)
    shared = max(by_plot, tree / np.sqrt(len(misses)))
    return (float(factor), *exponents.tolist(), 0.0), LogError(float(tree), float(shared))
