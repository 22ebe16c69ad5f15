"""Data with marked trees, in the one form that every kind of reference is brought to."""

from dataclasses import dataclass, field

import numpy as np
import shapely
from scipy.ndimage import maximum_filter

from canopy.core.raster import Image, Raster
from canopy.detector.fast_layers import Tone
from canopy.lidar.terrain import surface_at

_ANGLES = np.arange(16) * np.pi / 8
DIRECTIONS = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_GUESSED_SIZE_WEIGHT = 0.25
_BIRD_M = 1.0
_OVERTOPPED = 0.85  # of the canopy's height


@dataclass(frozen=True, eq=False)
class Labels:
    """`rims` is (tree, direction, xy): each crown's furthest point in each of `DIRECTIONS`.

    `size_weight` is 1 where the size was drawn, and less where it is a guess around a point.
    `outlines` labels the cells of exact outlines, where there are any.
    """

    rims: np.ndarray
    size_weight: np.ndarray
    outlines: Raster | None = None

    @classmethod
    def of_boxes(cls, boxes: np.ndarray, size_weight: float = 1.0) -> "Labels":
        """The ellipses in rows of west, south, east and north."""
        middles, halves = (boxes[:, :2] + boxes[:, 2:]) / 2, (boxes[:, 2:] - boxes[:, :2]) / 2
        rims = middles[:, None] + halves[:, None] * DIRECTIONS
        return cls(rims, np.full(len(boxes), size_weight))

    @classmethod
    def around(cls, xy: np.ndarray, radii_m: np.ndarray) -> "Labels":
        return cls.of_boxes(
            np.hstack([xy - radii_m[:, None], xy + radii_m[:, None]]), _GUESSED_SIZE_WEIGHT
        )

    @classmethod
    def of_outlines(cls, shapes: np.ndarray, outlines: Raster) -> "Labels":
        corners = map(shapely.get_coordinates, shapes)
        rims = np.array([xy[(xy @ DIRECTIONS.T).argmax(axis=0)] for xy in corners])
        return cls(rims, np.ones(len(shapes)), outlines)

    def __len__(self) -> int:
        return len(self.rims)


@dataclass(frozen=True, eq=False)
class TrainingSample:
    """One plot. Every tree in the cells of `marked` is in `labels`, and nothing else is learned.

    `returns` is rows of x, y and height above ground. `pixel_m` is the camera's own pixel.
    """

    labels: Labels
    marked: Raster
    chm: Raster | None = None
    returns: np.ndarray | None = None
    image: Image | None = None
    pixel_m: float = 0.0
    tone: Tone = field(default_factory=Tone)
    stretch: float = 1.0


@dataclass(frozen=True)
class Dataset:
    """Samples of one kind, their share of the examples, and how freely they may be varied.

    Trees are enlarged by about `zoom`. With `variety` 0 the sensor stays as it is, and with 1
    examples are thinned, blurred, recoloured and stripped of bands to look like any other's.
    A dataset that `is_wide` is shown in crops that hold the widest crowns whole, and one
    that `keeps_labels` is never labelled again by a model.
    """

    samples: tuple[TrainingSample, ...]
    share: float = 1.0
    zoom: float = 1.0
    zoom_spread: float = 0.15
    variety: float = 1.0
    cell_m: float | None = None
    is_wide: bool = False
    keeps_labels: bool = False


def returns_under(chm: Raster, dem: Raster, xyz: np.ndarray) -> np.ndarray:
    """A sample's returns: each once, and without the noise that the CHM has left out."""
    x, y, z = xyz.T
    height_m = z - surface_at(dem, x, y)
    ceiling = Raster(maximum_filter(np.nan_to_num(chm.values), 3) + _BIRD_M, chm.grid)
    returns = np.column_stack([x, y, height_m.clip(0)])
    return np.unique(returns[height_m < surface_at(ceiling, x, y)], axis=0)


def reaches_canopy(xy: np.ndarray, height_m: np.ndarray, chm: Raster) -> np.ndarray:
    """Which stems can be seen from above. One of unknown height is taken to be."""
    return ~(height_m < _OVERTOPPED * surface_at(chm, *xy.T))
