"""Lidar returns in memory."""

from dataclasses import dataclass

import numpy as np

from canopy.core.grid import CrsAndUnits

GROUND_CLASS, WATER_CLASS = 2, 9


@dataclass(frozen=True, eq=False)
class PointCloud:
    """A whole cloud or one chunk of it, in file order.

    Parameters
    ----------
    x, y, z
        Float64 metres.
    classification
        Uint8 ASPRS codes.
    is_last
        True for the last return of a pulse, and for one with no usable numbering.
    withheld
        True for points that are not to be used.
    frame
        The CRS and its units. Take another cloud's.
    intensity, return_number, number_of_returns
        `read_points` fills these as the source has them, with zeros where it has none. Mapping goes
        by `is_last`.

    Examples
    --------
    >>> import canopy
    >>> cloud = canopy.read_points("sample_data/savanna.laz")
    >>> last_m = cloud.z[cloud.is_last]
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    is_last: np.ndarray
    withheld: np.ndarray
    frame: CrsAndUnits
    intensity: np.ndarray | None = None
    return_number: np.ndarray | None = None
    number_of_returns: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.x)
