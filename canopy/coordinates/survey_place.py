"""The CRS of a table, mask or layer that states none, and is given beside a survey."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from canopy.coordinates.crs import convert_bounds, could_be_degrees, in_degrees, title
from canopy.core.errors import warn
from canopy.core.grid import Bounds, Frame


@dataclass(frozen=True)
class SurveyPlace:
    """A survey is stored in `own` and mapped in `frame`, where it spans `land` if that is known."""

    own: Frame
    frame: Frame
    land: Bounds | None = None

    @property
    def is_reprojected(self) -> bool:
        return self.own.wkt != self.frame.wkt

    def frame_for(self, source: Path, where: Bounds | None) -> Frame:
        """The inputs' own frame, unless only the map's can be meant, as in an earlier result.

        `where` is the source's extent in its own coordinates.
        """
        if where is None or not self.is_reprojected:
            return self.frame
        is_possible = could_be_degrees(where) or not in_degrees(self.own)
        if is_possible and (self._meets(where, self.own) or not self._meets(where, self.frame)):
            return self.own
        warn(
            f"{source} has no CRS, and misses the data in {title(self.own)}, so it is read in "
            f"{title(self.frame)}. If that is wrong, save it with its CRS."
        )
        return self.frame

    def _meets(self, where: Bounds, guess: Frame) -> bool:
        # Padded, since a single point has no area to share.
        moved = convert_bounds(where.scaled(guess.metres_per_unit), guess, self.frame).padded(1.0)
        return bool(self.land and np.isfinite(moved).all() and moved.intersection(self.land))
