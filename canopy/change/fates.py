"""Each earlier tree's fate, from what the later heights show in its own crown.

Detection differs between flights more than the forest does, so no fate depends on a later crown.
`scripts/accuracy/change.py` holds the cases on which the thresholds were chosen.
"""

import numpy as np
from pandas import DataFrame, Series
from skimage.segmentation import find_boundaries

from canopy.core.trees import Crowns
from canopy.kernels.morphology import dilation
from canopy.kernels.regions import nearest_cells

# A return may fall this far from where it fell in the other survey, and be on the same branch.
_TOLERANCE_M = 0.5
_TOP_RADIUS_M = 1.1
_LEAST_DROP_M, _LEAST_DROP_SHARE = 1.5, 0.15
_LEAST_SEEN_SHARE = 0.5

# Even a flat crown's height is uncertain, by this much beside the roughness of others.
_LEAST_ROUGHNESS = 0.2
# Above this, the scatter of a survey's crowns is real damage and not the luck of the pulses.
_MOST_NOISE = 1.0
_LEAST_TREES = 10
_SURE_OF_LOSS, _SURE_OF_DAMAGE, _SURE_OF_HOLLOW = 3.0, 4.0, 6.0  # standard errors
_CANOPY_LAYER_M, _BROKEN_TOP_M = 8.0, 4.0
_LEAST_DAMAGE_M2 = 2.0

_LEAST_RISE_M = 1.0
_REGROWTH_M_PER_YEAR = 0.5


def crown_cells(crowns: Crowns, before: np.ndarray, after: np.ndarray) -> DataFrame:
    """A row for each cell of a crown, with both heights and its place in the crown.

    The middle of a crown weighs most: its rim is shared with neighbours, and moves with any shift.
    """
    labels, cell_m = crowns.labels.values, crowns.labels.grid.cell_m
    rows, cols = np.nonzero(labels)
    tree = labels[rows, cols] - 1
    depth_m = (nearest_cells(find_boundaries(labels, mode="inner"))[1][rows, cols] + 0.5) * cell_m
    weight = np.square(depth_m, dtype=np.float64)
    cells = {
        "tree": tree,
        "before": before[rows, cols],
        "after": after[rows, cols],
        "after_nearby": dilation(after, max(1, _TOLERANCE_M / cell_m))[rows, cols],
        "south_m": (rows - crowns.tops.rows[tree]) * cell_m,
        "east_m": (cols - crowns.tops.cols[tree]) * cell_m,
        "depth_m": depth_m,
        "weight": weight / np.bincount(tree, weight)[tree],
    }
    return DataFrame(cells).dropna()


def measure_loss(cells: DataFrame, cell_m: float) -> DataFrame:
    """A row for each tree that both dates saw.

    What is `kept` is a later height over the earlier one: of the whole crown, or of the highest
    cell in the crown, in its core or at its top. `gone` is the share of the crown that has dropped,
    and `lowered` the share that has dropped a third as far.
    """
    before, after, weight = cells["before"], cells["after"], cells["weight"]
    drop = (before - cells["after_nearby"]) / np.maximum(_LEAST_DROP_M, _LEAST_DROP_SHARE * before)
    terms = {
        "seen": weight,
        "weight_squared": weight**2,
        "before": weight * before,
        "before_squared": weight * before**2,
        "after_squared": weight * after**2,
        "gone": weight * before * (drop > 1),
        "lowered": weight * before * (drop > 1 / 3),
        "gone_cells": drop > 1,
    }
    sums = DataFrame(terms).groupby(cells["tree"]).sum()
    sums = sums[(sums["seen"] >= _LEAST_SEEN_SHARE) & (sums["before"] > 0)]
    # The root mean square makes light of the pulses that fell through a crown.
    level_m = np.sqrt(sums["before_squared"] / sums["seen"])
    roughness = np.sqrt((1 - (sums["before"] / sums["seen"] / level_m) ** 2).clip(0))
    weighed_m2 = (sums["seen"] * cell_m) ** 2 / sums["weight_squared"]
    is_top = np.hypot(cells["south_m"], cells["east_m"]) <= _TOP_RADIUS_M
    is_core = cells["depth_m"] >= cells.groupby("tree")["depth_m"].transform("max") / 2
    core_m, rim_m = (after[part].groupby(cells["tree"]).mean() for part in (is_core, ~is_core))
    measures = {
        "core_over_rim_m": core_m - rim_m,
        "level_m": level_m,
        "kept": np.sqrt(sums["after_squared"] / sums["before_squared"]),
        "kept_error": (roughness + _LEAST_ROUGHNESS) / np.sqrt(weighed_m2),
        "highest_kept": _highest_kept(cells),
        "core_kept": _highest_kept(cells[is_core]),
        "top_kept": _highest_kept(cells[is_top]),
        "gone": sums["gone"] / sums["before"],
        "lowered": sums["lowered"] / sums["before"],
        "gone_m2": sums["gone_cells"] * cell_m**2,
    }
    return DataFrame(measures, index=sums.index)


def _highest_kept(cells: DataFrame) -> Series:
    highest = cells.groupby("tree")[["before", "after"]].max()
    return highest["after"] / highest["before"].clip(lower=0.01)


def fit_noise(trees: DataFrame) -> float:
    """What to multiply `kept_error` by for this pair of surveys, from the crowns that remain."""
    trees = trees[trees["kept"] > 0.5]
    if len(trees) < _LEAST_TREES:
        return _MOST_NOISE
    deviations = (trees["kept"] - trees["kept"].median()).abs() / trees["kept_error"]
    return float(np.clip(deviations.quantile(0.8) / 1.28, 0.1, _MOST_NOISE))


def statuses(trees: DataFrame, noise: float) -> np.ndarray:
    """The status of each tree that `measure_loss` describes, and `unknown` for a row of NaN."""
    kept, gone = trees["kept"], trees["gone"]
    z_score = (1 - kept) / (noise * trees["kept_error"])
    has_collapsed = (kept < 0.35) | ((kept < 0.65) & (gone > 0.2))
    has_collapsed |= (kept < 0.75) & (trees["top_kept"] < 0.5)
    # Neighbours or a lower layer of trees may fill the place of a tall one.
    has_collapsed |= (gone > 0.8) & ((1 - kept) * trees["level_m"] > _CANOPY_LAYER_M)
    # A bare stem may still stand. In a hollow, the high cells belong to neighbours.
    has_its_top = (trees[["top_kept", "core_kept"]] > 0.95).all(axis=1)
    has_its_top &= trees["core_over_rim_m"] > 0
    is_lost = has_collapsed & ~has_its_top & (z_score > _SURE_OF_LOSS)
    is_lost |= trees["highest_kept"] < 0.5
    # A crown of a few cells can fall between the pulses, while its height still shows nearby.
    has_dropped = gone > 0.1
    is_lost &= has_dropped
    # Where a place gave no returns, the CHM fills it from the neighbours, and sags in the middle.
    # A broken top is lower than that throughout.
    is_hollow = (trees["core_over_rim_m"] < 0) & (trees["core_kept"] > 0.75)
    is_lost |= is_hollow & (trees["lowered"] > 0.4) & (z_score > _SURE_OF_HOLLOW)
    # Where many trees have changed, the noise reads high. But noise seldom lowers every cell.
    has_broken = (gone > 0.5) & (trees["highest_kept"] < 0.8)
    has_broken &= (1 - trees["highest_kept"]) * trees["level_m"] > _BROKEN_TOP_M
    is_damaged = (has_dropped & (z_score > _SURE_OF_DAMAGE)) | has_broken
    is_damaged &= trees["gone_m2"] >= _LEAST_DAMAGE_M2
    return np.select([kept.isna(), is_lost, is_damaged], ["unknown", "lost", "damaged"], "standing")


def are_new(later: DataFrame, min_height_m: float, years: float | None) -> Series:
    """Which later trees grew where there was none. `earlier_m` is the old canopy at their tops.

    One under a lost crown was hidden there, unless it could have grown since.
    """
    height_m, earlier_m = later["height_m"], later["earlier_m"]
    was_open = (earlier_m < np.maximum(min_height_m, height_m / 3)) & ~later["is_in_crown"]
    has_risen = height_m - earlier_m > np.maximum(_LEAST_RISE_M, height_m / 2)
    has_regrown = (earlier_m > 2 * height_m) & (height_m <= _REGROWTH_M_PER_YEAR * (years or 0))
    return (was_open & has_risen) | has_regrown
