"""Adapt the networks' scores to the stand around each tree, and to an unfamiliar survey."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from canopy.detector.crown_maps import CrownMaps
from canopy.detector.outputs import PlattScaling
from canopy.kernels.smoothing import TRUNCATE_SIGMAS, gaussian
from canopy.segment import local_maxima

# Land counts as regrowth as this share of it is low growth, less twice the share that is tall.
_LOW_GROWTH_M, _TALL_M, _REGROWTH_SHARES = (0.7, 4.0), 5.0, (0.25, 0.45)
_REGROWTH_LOG_ODDS, _REGROWTH_SIGMA_CELLS = 2.0, 16

# The constants below are in the network's own log-odds, before its Platt scaling.
_CLOSURE_LOG_ODDS = 1.2
_CLOSURE_SIGMA_CELLS = 8
CLOSURE_REACH_CELLS = int(TRUNCATE_SIGMAS * _CLOSURE_SIGMA_CELLS)

# In every kind of forest that the image network was tried on, a tenth of the peaks pass this.
_USUAL_HIGH_PEAK, _LOWEST_PEAK, _MOST_OFFSET = 0.3, -2.2, 1.0
_FOREST_COVER, _LEAST_PEAKS = 0.5, 30


def closure_log_odds(maps: CrownMaps, scaling: PlattScaling) -> np.ndarray:
    """A faint peak of the heights is more often a tree in closed canopy than in the open."""
    closure = gaussian(maps.cover.values, _CLOSURE_SIGMA_CELLS)
    return scaling.slope * _CLOSURE_LOG_ODDS * (closure - 0.5)


def regrowth_log_odds(heights_m: np.ndarray) -> np.ndarray:
    """A low peak is mostly a shrub among grown trees, but a tree where all the growth is low."""
    is_low = (heights_m > _LOW_GROWTH_M[0]) & (heights_m < _LOW_GROWTH_M[1])
    votes = np.where(np.isnan(heights_m), np.nan, is_low - np.float32(2) * (heights_m > _TALL_M))
    share = np.nan_to_num(gaussian(votes, _REGROWTH_SIGMA_CELLS))
    least, most = _REGROWTH_SHARES
    return _REGROWTH_LOG_ODDS * ((share - least) / (most - least)).clip(0, 1)


def survey_offset(samples: Iterable[CrownMaps], scaling: PlattScaling) -> float:
    """What raises the log-odds of a survey's best peaks to their usual level, if they have sunk.

    Only peaks in forest count, so bare land and water neither raise nor lower any score.
    """
    scores = [np.empty(0)]
    for maps in samples:
        peaks = local_maxima(maps.centre, 0.0, maps.cover.values > _FOREST_COVER)
        scores.append(maps.centre.values[peaks].clip(1e-6, 1 - 1e-6))
    pooled = np.concatenate(scores)
    own = (np.log(pooled / (1 - pooled)) - scaling.offset) / scaling.slope
    if len(own := own[own > _LOWEST_PEAK]) < _LEAST_PEAKS:
        return 0.0
    offset = np.clip(_USUAL_HIGH_PEAK - np.percentile(own, 90), 0, _MOST_OFFSET)
    return round(float(scaling.slope * offset), 2)


def raised(maps: CrownMaps, log_odds: float | np.ndarray) -> CrownMaps:
    """The maps, with this added to the log-odds of each cell's being a crown's centre."""
    scores = maps.centre.values
    odds = scores * np.exp(log_odds, dtype=np.float32)
    return replace(maps, centre=maps.centre.with_values(odds / (1 - scores + odds)))
