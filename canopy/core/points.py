"""Lidar returns in memory."""

from dataclasses import dataclass

import numpy as np

from canopy.core.grid import Frame


@dataclass(frozen=True, eq=False)
class PointCloud:
    """A whole cloud or one chunk of it, in file order.

    `x`, `y` and `z` are float64 metres and `classification` holds uint8 ASPRS codes. `is_last`
    and `withheld` are boolean; a return with no usable numbering counts as last.

    `read_points` also fills `intensity`, `return_number` and `number_of_returns`, as the source has
    them, with zeros where it has none. Mapping goes by `is_last`.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    classification: np.ndarray
    is_last: np.ndarray
    withheld: np.ndarray
    frame: Frame
    intensity: np.ndarray | None = None
    return_number: np.ndarray | None = None
    number_of_returns: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.x)
