"""The default method for heights."""

from dataclasses import dataclass
from typing import ClassVar

from canopy.core.method import Needs, Scene
from canopy.core.options import option
from canopy.detector.crown_maps import Lens
from canopy.detector.learned_method import LearnedMethod
from canopy.detector.models import Kind
from canopy.detector.outputs import USUAL_CELL_M


@dataclass(frozen=True, kw_only=True)
class Adaptive(LearnedMethod):
    """A network reads each crown's centre and size from the heights, and a watershed grows it."""

    name: ClassVar[str] = "adaptive"
    needs: ClassVar[Needs] = "chm"
    kinds: ClassVar[tuple[Kind, ...]] = ("heights",)

    stretch: float = option(
        1.0, "A factor on heights: higher takes lower growth for trees", low=0.2, high=10
    )

    def lens(self, scene: Scene) -> Lens:
        return Lens(self.scale_m or max(USUAL_CELL_M, scene.grid.cell_m / 2), self.stretch)
