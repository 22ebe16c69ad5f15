"""What a crown method is given, and what it must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np

from canopy.core.grid import Grid
from canopy.core.options import Options
from canopy.core.raster import Image, Raster
from canopy.core.trees import Treetops

Needs = Literal["chm", "image", "either", "both"]


class ImageSource(NamedTuple):
    """An image's own pixel size, and a way to read it on any grid."""

    pixel_m: float
    read: Callable[[Grid], Image]


class Cover(Protocol):
    """What the detector can tell a published method, in place of an analyst's eye."""

    @property
    def reach_m(self) -> float:
        """How far from a cell the image can change its cover."""

    def __call__(self, scene: "Scene") -> np.ndarray:
        """The probability that each cell is tree canopy."""

    def crown_diameter_m(self, samples: Sequence["Scene"]) -> float | None:
        """The size of a typical crown, if any is seen."""


@dataclass(frozen=True, eq=False)
class Scene:
    """A CHM, an image or both on one grid, with what the user said about the trees in it.

    Canopy makes one of each tile, for `Method.delineate`.

    Parameters
    ----------
    chm
        Canopy heights in metres.
    image
        The imagery.
    min_height_m
        Anything lower is not a tree.
    mask
        The user's own map of where trees may be, which replaces any vegetation mask.
    treetops
        The rows and columns of the user's own tops, which replace the method's markers.
    excluded
        True in cells that hold no tree.

    Examples
    --------
    >>> import canopy
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> int(canopy.Scene(peaks, min_height_m=5).eligible().sum())
    2
    """

    chm: Raster | None = None
    image: Image | None = None
    min_height_m: float = 2.0
    mask: np.ndarray | None = None
    treetops: Treetops | None = None
    excluded: np.ndarray | None = None
    _: KW_ONLY
    # The rest serves Canopy's own methods, and is no part of the public interface.
    _image_source: ImageSource | None = None  # gives the image in more detail
    _survey_grid: Grid | None = None  # the grid that the scene was cut from
    _tree_cover: Cover | None = None  # costly, so ask only at need
    _with_heights: "Scene | None" = None  # the scene that `_without_heights` made this of
    _recorded: dict[str, Raster] | None = None  # the grids that a method has gone through
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def grid(self) -> Grid:
        layer = self.chm or self.image
        if layer is None:
            raise ValueError("a scene needs a CHM or an image")
        return layer.grid

    def eligible(self) -> np.ndarray:
        """Cells that may hold a tree: tall enough, or imaged where there are no heights."""
        cells = np.zeros(self.grid.shape, np.bool_)
        if self.image is not None:
            cells = ~np.isnan(self.image.values[0])
        if self.chm is not None:
            cells &= np.isnan(self.chm.values)
            cells |= self.chm.values >= self.min_height_m
        if self.excluded is not None:
            cells &= ~self.excluded
        return cells if self.mask is None else cells & self.mask

    def record(self, **steps: Raster | np.ndarray | Treetops) -> None:
        """Show a method's grids: numbers, true and false, or tops. Rasters may be coarser."""
        if self._recorded is None:
            return
        for name, step in steps.items():
            if isinstance(step, Treetops):
                tops, step = step, np.zeros(self.grid.shape, np.bool_)
                step[tops] = True
            raster = step if isinstance(step, Raster) else Raster(step, self.grid)
            self._recorded[name] = raster.nearest_on(self.grid)

    def _without_treetops(self) -> "Scene":
        return self._sharing("treetops", None)

    def _without_heights(self, cell_m: float) -> "Scene":
        """The image alone, on cells of this size. Its tree cover is still that of this scene."""
        grid, image = self.grid, self.image
        if self._image_source is not None and cell_m != grid.cell_m:
            grid = Grid.covering(grid.bounds, cell_m, grid.frame)
            image = self._image_source.read(grid)
        mask, excluded = (
            None if cells is None else Raster(cells, self.grid).nearest_on(grid).values
            for cells in (self.mask, self.excluded)
        )
        cover = self._tree_cover
        return Scene(
            image=image, mask=mask, excluded=excluded, _tree_cover=cover, _with_heights=self
        )

    def _recording(self, steps: dict[str, Raster]) -> "Scene":
        return self._sharing("_recorded", steps)

    def _sharing(self, name: str, value: object) -> "Scene":
        """Unlike `replace`, this keeps whatever has been worked out from the same layers."""
        scene = copy(self)
        object.__setattr__(scene, name, value)
        return scene


@dataclass(frozen=True)
class Curve:
    """The evidence behind an automatic choice, to be drawn for the user."""

    title: str
    x_label: str
    y_label: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    chosen_x: float


@dataclass(frozen=True, kw_only=True)
class Method(Options, ABC):
    """A method of finding crowns in a scene, with its settings as fields.

    A survey calls `fitted` once and `delineate` on each tile. So that tiles agree, `delineate`
    takes no statistic of the whole scene, and looks no further from a top than `reach_m`.

    Examples
    --------
    >>> import canopy
    >>> class Patches(canopy.Method):
    ...     name, needs = "patches", "chm"
    ...
    ...     def reach_m(self, cell_m):
    ...         return 30
    ...
    ...     def delineate(self, scene):
    ...         return canopy.h_maxima(scene.chm, 1, mask=scene.eligible())
    >>> peaks = canopy.raster_from_array([[3, 9, 4, 2, 7, 3]], cell_size=1)
    >>> len(canopy.find_crowns(peaks, Patches()))
    2
    """

    name: ClassVar[str]
    needs: ClassVar[Needs]
    # Settings of the `[lidar]` table that belong to the method.
    lidar: ClassVar[dict[str, str]] = {}
    # What `--as-published` sets, in the shape of a config file. Empty for a method with no paper.
    published: ClassVar[dict[str, Any]] = {}

    def __new__(cls, **settings: Any) -> Self:
        method = super().__new__(cls)
        object.__setattr__(method, "_passed", tuple(settings))
        return method

    @property
    def _given(self) -> tuple[str, ...]:
        """The settings that were passed by name. A preset fills in only the others."""
        return vars(self)["_passed"]

    def cell_m(self, pixel_m: float) -> float:
        """The cell size to work at, for an image of this pixel size and no heights."""
        return pixel_m

    def _working_cell_m(self, cell_m: float) -> float:
        """The size of the cells that are searched for trees, in a scene of this cell size."""
        return cell_m

    def pinned(self) -> Self:
        """A copy that names any file of its own in full, heeds it, and notices if it changes."""
        return self

    def _at_own_scale(self) -> Self:
        """A copy with the scale that any model of its own was trained at."""
        return self

    def fitted(self, samples: Sequence[Scene]) -> Self:
        """A copy with each automatic setting chosen from sample windows of the survey."""
        return self

    def curve(self, samples: Sequence[Scene]) -> Curve | None:
        """The curve from which `fitted` chose, if there is one."""
        return None

    @abstractmethod
    def reach_m(self, cell_m: float) -> float:
        """How far from a treetop the data can change its crown, once fitted."""

    @abstractmethod
    def delineate(self, scene: Scene) -> Any:
        """Find the crowns, once fitted: a `Raster` of labels on `scene.grid`, with 0 for no tree.

        Canopy's own methods return `Crowns`, which hold such `labels` and each tree's top.
        """
