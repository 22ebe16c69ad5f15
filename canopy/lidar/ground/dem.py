"""From ground returns to a terrain surface: the variogram, kriging, and reading the result."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from canopy.core.grid import Grid
from canopy.core.options import Options, option
from canopy.core.raster import Raster
from canopy.kernels.interpolation import bilinear
from canopy.kernels.kriging import BLOCK, LEAST_NUGGET, krige
from canopy.lidar.returns import TERRAIN_CELL_M, Returns

KRIGING_RADIUS_M = 24
KRIGING_REACH_M = KRIGING_RADIUS_M + BLOCK // 2
_LAGS_CELLS = (1, 2, 3, 4, 6, 8)
_LEAST_PAIRS = 30
_BAND_ROWS = 64


@dataclass(frozen=True, kw_only=True)
class Variogram(Options):
    """The power model, which suits terrain because it has no sill."""

    nugget_m2: float = option(0.002, "The semivariance at no distance.", low=0)
    scale_m2: float = option(0.005, "The rise in semivariance over the first metre.", low=1e-9)
    exponent: float = option(1.5, "The power of distance.", low=0.1, high=1.95)

    def __call__(self, distance_m: np.ndarray) -> np.ndarray:
        return self.nugget_m2 + self.scale_m2 * distance_m**self.exponent


def fit_variogram(samples: Sequence[Returns]) -> Variogram:
    """Least squares on relative error at short lags. Too few pairs give a typical model."""
    lags = [_semivariance_at(samples, lag) for lag in _LAGS_CELLS]
    measured = np.array([lag for lag in lags if lag is not None])
    if len(measured) < 3 or measured[:, 1].min() <= 0:
        return Variogram()
    distance_m, semivariance = measured.T
    fits = []
    for exponent in np.arange(1.0, 1.85, 0.05):
        for ratio in np.geomspace(LEAST_NUGGET, 5, 21):
            shape = (ratio + distance_m**exponent) / semivariance
            scale = shape.sum() / (shape**2).sum()
            fits.append((((scale * shape - 1) ** 2).sum(), ratio * scale, scale, exponent))
    nugget, scale, exponent = (float(f"{value:.3g}") for value in min(fits)[1:])
    return Variogram(nugget_m2=nugget, scale_m2=max(scale, 1e-9), exponent=exponent)


def _semivariance_at(samples: Sequence[Returns], lag: int) -> tuple[float, float] | None:
    """The mean distance and semivariance of returns `lag` cells apart in a row or column."""
    pairs = [np.empty((2, 0))]
    for sample in samples:
        for z, along, across in (
            (sample.z, sample.south, sample.east),
            (sample.z.T, sample.east.T, sample.south.T),
        ):
            rise = z[lag:] - z[:-lag]
            run = np.hypot(lag + along[lag:] - along[:-lag], across[lag:] - across[:-lag])
            both = ~np.isnan(rise)
            pairs.append(np.stack([run[both] * TERRAIN_CELL_M, rise[both] ** 2 / 2]))
    distance_m, semivariance = np.concatenate(pairs, axis=1)
    if len(distance_m) < _LEAST_PAIRS:
        return None
    # Capped, so that a few cliffs do not set the model for the whole survey.
    return distance_m.mean(), np.minimum(semivariance, np.quantile(semivariance, 0.95)).mean()


def terrain_grid(grid: Grid, margin_m: float = 0) -> Grid:
    """The 1 m grid around another, starting where a block of kriged cells starts."""
    blocks = Grid.covering(grid.bounds.padded(margin_m), BLOCK * TERRAIN_CELL_M, grid.frame)
    return Grid.covering(blocks.bounds, TERRAIN_CELL_M, grid.frame)


def kriged_terrain(ground: Returns, variogram: Variogram, grid: Grid) -> Raster:
    """Ordinary kriging from the returns' true positions. Both grids are of `terrain_grid`."""
    wanted = Raster(np.ones(grid.shape, bool), grid).on(ground.grid, False).values
    values = krige(ground.z, ground.south, ground.east, variogram, KRIGING_RADIUS_M, wanted)
    return Raster(values, ground.grid).on(grid)


def surface_at(surface: Raster, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Bilinear values at positions in metres."""
    grid = surface.grid
    corner = grid.first_row, grid.first_col
    return bilinear(surface.values, corner, -y / grid.cell_m, x / grid.cell_m)


def surface_on(surface: Raster, grid: Grid, returns: Returns | None = None) -> np.ndarray:
    """Bilinear values at the returns on a grid, or else at its cell centres."""
    values, out = np.ascontiguousarray(surface.values), np.empty(grid.shape, np.float32)
    corner, scale = (
        (surface.grid.first_row, surface.grid.first_col),
        grid.cell_m / surface.grid.cell_m,
    )
    rows = np.arange(grid.rows, dtype=np.float64)[:, None] + grid.first_row
    cols = np.arange(grid.cols, dtype=np.float64) + grid.first_col
    for start in range(0, grid.rows, _BAND_ROWS):
        band = slice(start, start + _BAND_ROWS)
        south, east = (0.5, 0.5) if returns is None else (returns.south[band], returns.east[band])
        out[band] = bilinear(values, corner, (rows[band] + south) * scale, (cols + east) * scale)
    return out
