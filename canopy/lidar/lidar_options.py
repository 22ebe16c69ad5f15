"""The settings that lead from returns to the DEM and the CHM."""

from dataclasses import dataclass
from typing import Literal

from canopy.core.errors import InputError
from canopy.core.options import Options, option


@dataclass(frozen=True, kw_only=True)
class LidarOptions(Options):
    """The `[lidar]` table of a settings file.

    Examples
    --------
    >>> import canopy
    >>> cloud = canopy.read_points("sample_data/savanna.laz")
    >>> dem, chm = canopy.height_models(cloud, canopy.LidarOptions(chm="pit-free"))
    """

    ground: Literal["auto", "filter", "existing", "normalized"] = option(
        "auto", "Where the terrain comes from: Canopy's filter, the ground class, or height zero."
    )
    ground_classes: tuple[int, ...] = option((2,), "The class codes that hold the vendor's ground.")
    noise_classes: tuple[int, ...] = option((7, 18), "The class codes that are left out as noise.")
    # Building, wire guard, conductor, tower, wire connector, bridge deck, overhead structure.
    structure_classes: tuple[int, ...] = option(
        (6, 13, 14, 15, 16, 17, 19), "The class codes of buildings, wires, towers and bridges."
    )
    ground_filter: Literal["default", "chen"] = option(
        "default", "Growing windows with refinement, or the one opening of Chen et al. (2006)."
    )
    ground_window_m: float | None = option(
        None, "The widest object that the filter removes: 50, or 21 for chen.", low=3, high=200
    )
    chm: Literal["default", "highest", "pit-free"] = option(
        "default", "Pits filled, the plain highest return, or Khosravipour et al. (2014)."
    )
    keep_noise: bool = option(False, "Do not look for scattered noise and fog.")
    keep_outliers: bool = option(False, "Do not look for birds, or for pits under the ground.")
    correct_cliffs: bool = option(True, "Keep the height of a cliff out of the canopy.")
    keep_structures: bool = option(False, "Do not look for unclassified wires, towers and roofs.")
    max_file_offset_m: float = option(
        2.0, "Files whose heights differ by more, where they meet, are refused.", low=0.1
    )

    @property
    def cleans(self) -> bool:
        return not (self.keep_noise and self.keep_structures)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in "ground_classes", "noise_classes", "structure_classes":
            codes = list(getattr(self, name))
            if not self.ground_classes or not all(0 <= code <= 255 for code in codes):
                raise InputError(f"{name} is {codes}. Give class codes from 0 to 255.")
