"""Crown diameter from tree height, and how small a crown of that height may be."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import grey_closing

from canopy.core.errors import InputError, warn
from canopy.core.options import Options, option
from canopy.core.raster import Raster
from canopy.kernels.morphology import dilation
from canopy.kernels.regions import zonal_bbox, zonal_count, zonal_max
from canopy.segment import h_maxima

TALLEST_TREE_M = 120.0
_LOWEST_TREE_M = 0.1
_LEAST_TREES = 3
_STEEPEST_SLOPE = 3.0
_LEAST_LOG_SPREAD = 1e-6

# Stands differ far more in the level of the line than in its slope, or in the scatter about it.
_STAND_SLOPE, _STAND_SD = 0.5, 0.3
# An isolated tree stands free down to this share of its height, and is measured there.
_FREE_SHARE = 0.6
_LEAST_FILL = 0.4  # of the square on its longer side: half as much as a circle
_LEAST_CELLS = 4
_WIDEST_CROWN_M = 30.0


@dataclass(frozen=True, kw_only=True)
class CrownSizeModel(Options):
    """The regression of ln(diameter in metres) on ln(height in metres), after Chen et al. (2006).

    The defaults come from crowns and stems at 13 NEON sites, by scripts/fit_crown_size.py.

    Examples
    --------
    >>> import canopy
    >>> model = canopy.CrownSizeModel(intercept=0, slope=0.5)
    >>> round(float(model.diameter_m(16)), 1)
    4.0
    """

    intercept: float = option(-0.0826, "ln(diameter) of a tree 1 m tall", low=-20, high=20)
    slope: float = option(
        0.5106, "Change in ln(diameter) with ln(height)", low=-_STEEPEST_SLOPE, high=_STEEPEST_SLOPE
    )
    residual_sd: float = option(0.4788, "Scatter of ln(diameter) about the line", low=0, high=10)
    tree_count: int = option(3126, "The number of trees fitted", low=_LEAST_TREES)
    log_height_mean: float = option(2.6108, "Their mean ln(height)", low=-10, high=10)
    log_height_sd: float = option(
        0.576, "Their standard deviation of ln(height)", low=_LEAST_LOG_SPREAD
    )

    def diameter_m(self, heights_m: ArrayLike, alpha: float = 0.5) -> np.ndarray:
        """The diameter that all but a share `alpha` of the trees of each height exceed.

        This is the lower limit of the one-sided prediction interval; 0.5 gives the fitted curve.
        """
        log_height = np.log(np.clip(heights_m, _LOWEST_TREE_M, TALLEST_TREE_M))
        log_diameter = self.intercept + self.slope * log_height
        if alpha != 0.5:
            from scipy.special import stdtrit

            count = self.tree_count
            score = (log_height - self.log_height_mean) / self.log_height_sd
            spread = self.residual_sd * np.sqrt(1 + 1 / count + score**2 / (count - 1))
            log_diameter += float(stdtrit(count - 2, alpha)) * spread
        return np.exp(log_diameter)


def fit_crown_size(heights_m: ArrayLike, diameters_m: ArrayLike) -> CrownSizeModel:
    """Fit crown diameter to height by least squares, in logarithms.

    Parameters
    ----------
    heights_m, diameters_m
        Of three or more trees. Those without a positive height and diameter are left out.

    Returns
    -------
    CrownSizeModel
        For the `crown_size` of `Chen`.

    Examples
    --------
    >>> import canopy
    >>> model = canopy.fit_crown_size([4, 9, 16, 25], [2, 3, 4, 5])
    >>> round(model.slope, 2)
    0.5
    """
    x, y = np.log(_usable_trees(heights_m, diameters_m))
    if x.std() < _LEAST_LOG_SPREAD:
        raise InputError(
            f"All {len(x)} trees have the same height, so crown size cannot be fitted to it. "
            "Add taller and shorter trees."
        )
    slope, intercept = np.polyfit(x, y, 1)
    if abs(slope) > _STEEPEST_SLOPE:
        raise InputError(
            f"Crown diameter would go as height to the power {slope:.1f}, which no stand does. "
            "Add taller and shorter trees."
        )
    if slope < -_LEAST_LOG_SPREAD:
        warn("Among these trees, the taller have smaller crowns. Check the heights and diameters.")
    residuals = y - (intercept + slope * x)
    return CrownSizeModel(
        intercept=intercept,
        slope=slope,
        residual_sd=np.sqrt(residuals @ residuals / (len(x) - 2)),
        tree_count=len(x),
        log_height_mean=x.mean(),
        log_height_sd=x.std(ddof=1),
    )


def _usable_trees(heights_m: ArrayLike, diameters_m: ArrayLike) -> np.ndarray:
    """Two rows, of heights and of diameters."""
    heights, diameters = np.ravel(heights_m), np.ravel(diameters_m)
    if len(heights) != len(diameters):
        raise InputError(
            f"There are {len(heights)} heights and {len(diameters)} crown diameters. "
            "Give one of each for every tree."
        )
    sizes = np.array([heights, diameters], np.float64)
    usable = (np.isfinite(sizes) & (sizes > 0)).all(axis=0)
    if usable.sum() < _LEAST_TREES:
        raise InputError(
            f"Only {usable.sum()} of {len(heights)} trees have a positive height and crown "
            f"diameter. Give at least {_LEAST_TREES}, and better a few dozen."
        )
    if (largest := sizes[:, usable].max()) > TALLEST_TREE_M:
        raise InputError(
            f"A height or crown diameter is {largest:g}, too large for a tree. Give both in metres."
        )
    if not usable.all():
        warn(f"{(~usable).sum()} trees lack a positive height or crown diameter and are left out.")
    return sizes[:, usable]


def estimate_crown_size(chms: Sequence[Raster], min_height_m: float) -> CrownSizeModel:
    """The line of a usual stand, moved up or down to pass through the isolated trees."""
    trees = [_isolated_trees(chm, min_height_m) for chm in chms]
    heights_m, diameters_m = np.hstack([np.empty((2, 0)), *trees])
    intercept = 0.0
    if len(heights_m):
        levels = np.log(diameters_m / heights_m**_STAND_SLOPE)
        is_clump = levels > np.quantile(levels, 0.5, method="higher") + _STAND_SD
        # By diameter, or many shrubs would outvote the trees that make up the canopy.
        intercept = np.average(levels, weights=diameters_m * ~is_clump)
    elif any((chm.values >= min_height_m).any() for chm in chms):
        warn(
            "No isolated tree was found to estimate crown sizes from, so those of a usual closed "
            "forest are used. Give your own with --crown-sizes, or a --preset."
        )
    return CrownSizeModel(intercept=round(intercept, 3), slope=_STAND_SLOPE, residual_sd=_STAND_SD)


def _isolated_trees(chm: Raster, min_height_m: float) -> np.ndarray:
    """Two rows, of heights and of diameters. The data may end along one side of a tree."""
    # Pits would break a leafless canopy into specks, each of which stands free.
    heights, cell_m = grey_closing(np.nan_to_num(chm.values), 2) + 0 * chm.values, chm.grid.cell_m
    log_heights = chm.with_values(np.log(np.maximum(heights, min_height_m / 2 + _LOWEST_TREE_M)))
    labels = h_maxima(log_heights, -np.log(_FREE_SHARE), ~np.isnan(heights)).values
    count = int(labels.max())
    first, stop = np.hsplit(zonal_bbox(labels, count), 2)
    longer, cells = (stop - first).max(axis=1), zonal_count(labels, count)
    at_edge = dilation(np.pad(np.isnan(heights), 1, constant_values=True), 1)[1:-1, 1:-1] > 0
    tops_m = zonal_max(labels, heights, count)
    is_tree = (_FREE_SHARE * tops_m >= min_height_m) & (longer * cell_m <= _WIDEST_CROWN_M)
    is_tree &= cells >= np.maximum(_LEAST_FILL * longer**2, _LEAST_CELLS)
    is_tree &= zonal_count(labels * at_edge, count) <= longer
    return np.array([tops_m, (stop - first).mean(axis=1) * cell_m])[:, is_tree]
