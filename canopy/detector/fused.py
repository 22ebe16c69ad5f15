"""The default method for heights with an image."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from canopy.core.method import Needs, Scene
from canopy.core.options import option
from canopy.detector.adaptive import Adaptive
from canopy.detector.crown_maps import Lens
from canopy.detector.image_layers import Tone
from canopy.detector.models import Kind


@dataclass(frozen=True, kw_only=True)
class Fused(Adaptive):
    """One network sees both heights and image. Where only one has data, its own network maps."""

    name: ClassVar[str] = "fused"
    needs: ClassVar[Needs] = "both"
    kinds: ClassVar[tuple[Kind, ...]] = ("fused", "heights", "image")

    tone: Tone = option(Tone(), "The image's brightness and colour")

    def fitted(self, samples: Sequence[Scene]) -> Self:
        return replace(super().fitted(samples), tone=self.tone.fitted(samples))

    def lens(self, scene: Scene) -> Lens:
        return replace(super().lens(scene), tone=self.tone)
