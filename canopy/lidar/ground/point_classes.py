"""Judge single returns against the finished DEM."""

import numpy as np

from canopy.core.points import PointCloud
from canopy.core.raster import Raster
from canopy.lidar.ground.dem import surface_at
from canopy.lidar.ground.ground_filters import CHEN_TOLERANCE_M
from canopy.lidar.lidar_plan import LidarPlan
from canopy.lidar.returns import NOISE_CLASSES, STRUCTURE_CLASSES, has_class

_TOLERANCE_M = 0.4
_TOLERANCE_PER_SLOPE_M = 1.25


def heights_above(cloud: PointCloud, dem: Raster) -> np.ndarray:
    """Each return's height over the DEM in metres, or NaN where the DEM has no value."""
    return cloud.z - surface_at(dem, cloud.x, cloud.y)


def classify_ground(cloud: PointCloud, dem: Raster, plan: LidarPlan) -> np.ndarray:
    """Last returns within 0.5 m of the DEM (Chen et al. 2006).

    The default filter allows 0.4 m, and more on slopes (Pingel, Clarke and McBride 2013). Noise,
    structures and withheld points are never ground.
    """
    tolerance_m: float | np.ndarray = CHEN_TOLERANCE_M
    if plan.options.ground_filter != "chen":
        tolerance_m = _TOLERANCE_M + _TOLERANCE_PER_SLOPE_M * _slope_at(dem, cloud.x, cloud.y)
    eligible = cloud.is_last & ~cloud.withheld
    eligible &= ~has_class(cloud.classification, NOISE_CLASSES + STRUCTURE_CLASSES)
    return eligible & (np.abs(heights_above(cloud, dem)) < tolerance_m)


def _slope_at(dem: Raster, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rise over one metre, centred on each position."""
    eastward = surface_at(dem, x + 0.5, y) - surface_at(dem, x - 0.5, y)
    northward = surface_at(dem, x, y + 0.5) - surface_at(dem, x, y - 0.5)
    return np.nan_to_num(np.hypot(eastward, northward))
