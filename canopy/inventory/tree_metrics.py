"""A tree's metrics: from its own returns, and from equations for stem diameter and biomass.

The name of an equation keeps its coefficients for good.
"""

import math
from typing import NamedTuple

import numpy as np

from canopy.kernels.runtime import kernel

PERCENTILES = (25, 50, 75, 95)
_LEAST_RETURNS_FOR_BASE = 5
# A crown ends above a stretch this long, as a share of the height, that holds this share of it.
_GAP_SHARE, _LEAST_GAP_M, _STRAY_SHARE = 0.12, 1.0, 0.03
_LEAST_VARIANCE_M2 = 0.06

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
