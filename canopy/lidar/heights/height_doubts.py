"""Warn of heights that would give a plausible but wrong map."""

from collections.abc import Iterable, Sequence

import numpy as np

from canopy.core.errors import InputError, warn
from canopy.core.grid import Grid
from canopy.kernels.morphology import dilate_octagon, erode_octagon
from canopy.lidar.ground.dem import terrain_grid
from canopy.lidar.returns import ReturnGrids, Returns

# Few forests have a fiftieth of their area this high. In feet, most do.
_DOUBTFUL_CANOPY_M = 60.0
_DOUBTFUL_SHARE = 0.02
_GROUND_RADIUS_M = 4
_USUAL_CUTS_M = np.array([0.5, 1, 1.3, 1.37, 1.5, 2, 2.5, 3, 4, 5])
_FAR_FROM_ZERO_M = 3.0
_WIDEST_CLOSED_RADIUS_M = 25
_LEAST_CELLS = 100


def finite(layers: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0), *(layer[~np.isnan(layer)] for layer in layers)])


def doubt_unit(samples: Sequence[ReturnGrids], grounds: Sequence[Returns]) -> None:
    """Warn of a canopy too tall for a forest, as when feet are read as metres."""
    heights = finite(map(_least_heights, samples, grounds))
    if len(heights) < _LEAST_CELLS:
        return
    if (tall_m := np.quantile(heights, 1 - _DOUBTFUL_SHARE)) > _DOUBTFUL_CANOPY_M:
        warn(
            f"Much of the canopy is over {tall_m:.0f} m tall, as in few forests. If the heights "
            "are in feet or centimetres, give --z-unit. If there is haze or noise, give it class 7."
        )


def _least_heights(grids: ReturnGrids, ground: Returns) -> np.ndarray:
    """Over the highest ground nearby, so that no slope adds to them."""
    highest = Returns.of(grids, "highest", grids["highest"].grid)
    cells = np.nonzero(highest.present)
    below = ground.grid.cells_at(*highest.grid.centres(*cells))
    return highest.z[cells] - dilate_octagon(ground.z, _GROUND_RADIUS_M)[below]


def doubt_missing_ground(samples: Sequence[ReturnGrids]) -> None:
    """Warn of returns that crowd down to a round height and stop: their ground was cut away."""
    z = finite(Returns.of(grids, "lowest", grids["lowest"].grid).z for grids in samples)
    cut_m = _USUAL_CUTS_M[np.abs(_USUAL_CUTS_M - z.min(initial=np.inf)) < 0.015]
    if len(cut_m) and np.count_nonzero(z < cut_m[0] + 0.1) >= 10:
        warn(
            f"No point lies under {cut_m[0]:g} m, as in a normalised cloud whose ground was "
            "removed. If it is one, use --ground normalized, or the trees will be too short."
        )


def check_normalized(elevations: np.ndarray) -> None:
    """Test the user's word that the ground lies at zero."""
    level_m = float(np.median(elevations)) if len(elevations) else 0.0
    message = (
        f"The heights were said to be normalised, but the lowest returns lie near {level_m:.0f} m. "
        "If they are elevations, use --ground auto."
    )
    if abs(level_m) > 50:
        raise InputError(message)
    if abs(level_m) > _FAR_FROM_ZERO_M:
        warn(message)


def doubt_normalized_tile(grids: ReturnGrids, grid: Grid) -> None:
    """The samples that chose `normalized` may have missed a file that holds elevations."""
    tile = terrain_grid(grid)
    lowest = Returns.of(grids, "lowest", tile.padded(_WIDEST_CLOSED_RADIUS_M))
    floor = lowest.with_z(erode_octagon(lowest.z, _WIDEST_CLOSED_RADIUS_M)).only(lowest.present)
    if np.count_nonzero(np.abs(floor.on(tile).z) > _FAR_FROM_ZERO_M) >= _LEAST_CELLS:
        warn(
            "The heights were taken as normalised, but part of the survey has no ground near zero. "
            "If some files hold elevations, use --ground existing or --ground filter."
        )
