"""The default method for imagery."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from canopy.core.method import Needs, Scene
from canopy.core.options import option
from canopy.detector.crown_maps import Lens
from canopy.detector.image_layers import Tone
from canopy.detector.learned_method import LearnedMethod
from canopy.detector.models import Kind
from canopy.detector.outputs import image_cell_m
from canopy.optical.tree_mask import TreeMask


@dataclass(frozen=True, kw_only=True)
class Optical(LearnedMethod):
    """A network reads each crown's centre and size from the image, and a watershed grows it."""

    name: ClassVar[str] = "optical"
    needs: ClassVar[Needs] = "image"
    kinds: ClassVar[tuple[Kind, ...]] = ("image",)

    tone: Tone = option(Tone(), "The image's brightness and colour")
    mask: TreeMask = option(TreeMask(kind="none"), "A further limit on where trees may be")

    def cell_m(self, pixel_m: float) -> float:
        return min(self.scale_m or np.inf, image_cell_m(pixel_m)) / 2

    def fitted(self, samples: Sequence[Scene]) -> Self:
        tone, mask = self.tone.fitted(samples), self.mask.fitted(samples)
        return replace(super().fitted(samples), tone=tone, mask=mask)

    def reach_m(self, cell_m: float) -> float:
        return super().reach_m(cell_m) + self.mask.reach_m

    def lens(self, scene: Scene) -> Lens:
        pixel_m = scene.grid.cell_m if scene.camera is None else scene.camera.pixel_m
        return Lens(self.scale_m or image_cell_m(pixel_m), tone=self.tone)

    def _tree_cells(self, scene: Scene) -> np.ndarray:
        return self.mask.cells(scene)
