"""What the three default methods share: networks give markers and a surface to the watershed."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from canopy.core.errors import InputError, warn
from canopy.core.method import Method, Scene
from canopy.core.options import option
from canopy.core.trees import Crowns
from canopy.detector.crown_growth import grown_crowns
from canopy.detector.crown_maps import CrownMaps, Lens, crown_maps
from canopy.detector.expected_crowns import MAX_RADIUS_CELLS, crowns_at, moved_onto, surest_crowns
from canopy.detector.models import Kind, Model, open_model, shipped_model
from canopy.detector.outputs import REACH_CELLS
from canopy.segment import drop_small

# A given treetop may be far from its crown's centre, where the network knows the outline best.
_GIVEN_TOP_SPREAD = 1.3
_INPUT_WORDS: dict[Kind, str] = {
    "heights": "heights alone (the method adaptive)",
    "image": "an image alone (the method optical)",
    "fused": "heights with an image (the method fused)",
}


@dataclass(frozen=True, kw_only=True)
class LearnedMethod(Method):
    """`kinds` names the method's own network, then those that stand in where it lacks data."""

    kinds: ClassVar[tuple[Kind, ...]]

    scale_m: float | None = option(
        None,
        "The cell size at which the network looks: larger keeps larger crowns whole",
        low=0.02,
        high=10,
        search=(0.4, 0.5, 0.65),
    )
    min_score: float = option(
        0.27, "How likely a tree must be", low=0.05, high=1, search=(0.12, 0.19, 0.27, 0.4)
    )
    spacing: float = option(
        0.9,
        "How far apart two crowns' centres must be: higher joins the parts of one crown",
        low=0,
        high=2,
        search=(0.5, 0.9, 1.2),
    )
    spread: float = option(
        1.1,
        "How far crowns may grow, as a multiple of the size that the network expects",
        low=0.5,
        high=3,
        search=(0.95, 1.1, 1.3),
    )
    min_area_m2: float = option(0.5, "Smaller crowns are dropped", low=0)
    model: str | None = option(None, "A file from `canopy train`, in place of the shipped network")
    model_sha256: str | None = option(None, "The hash that this file must have")

    def pinned(self) -> Self:
        if self.model is None:
            return self
        path, network = str(Path(self.model).absolute()), self.network()
        own_m = network.note.get("scale_m")
        if own_m and self.scale_m not in (None, own_m):
            warn(
                f"{self.model} was trained at a scale of {own_m:g} m, but method.scale_m is "
                f"{self.scale_m:g}. To use the model's own, set it to auto."
            )
        scale_m = self.scale_m or own_m
        return replace(self, model=path, model_sha256=network.sha256, scale_m=scale_m)

    def at_own_scale(self) -> Self:
        own_m = self.network().note.get("scale_m") if self.model else None
        return replace(self, scale_m=own_m or self.scale_m)

    def network(self) -> Model:
        if self.model is None:
            return shipped_model(self.kinds[0])
        model = open_model(Path(self.model))
        if model.kind != self.kinds[0]:
            raise InputError(
                f"{self.model} was trained on {_INPUT_WORDS[model.kind]}, but this run maps "
                f"{_INPUT_WORDS[self.kinds[0]]}. Give it the same inputs, or train on these."
            )
        if self.model_sha256 not in (None, model.sha256):
            raise InputError(
                f"{self.model} has changed: its hash is not method.model_sha256. Put the file "
                "back, or start again without that setting."
            )
        return model

    def fitted(self, samples: Sequence[Scene]) -> Self:
        return replace(self, scale_m=self.lens(samples[0]).cell_m) if samples else self

    def reach_m(self, cell_m: float) -> float:
        scale_m = self.scale_m or max(2 * cell_m, 1)
        return (REACH_CELLS + 2 * MAX_RADIUS_CELLS) * scale_m + 2 * cell_m

    def delineate(self, scene: Scene) -> Crowns:
        maps, allowed = self.maps(scene), self._tree_cells(scene)
        scene.record(centre=maps.centre, inside=maps.inside, cover=maps.cover)
        if scene.treetops is not None:
            expected = crowns_at(maps, scene.treetops, scene.grid)
            return grown_crowns(scene, maps, expected, allowed, self.spread * _GIVEN_TOP_SPREAD)
        # Two like boxes whose centres are `spacing` radii apart share this much.
        expected = surest_crowns(maps, self.min_score, most_shared=1 - self.spacing / 2)
        expected = moved_onto(expected, maps.centre.grid, scene.grid)
        crowns = grown_crowns(scene, maps, expected, allowed, self.spread)
        return drop_small(crowns, self.min_area_m2)

    def maps(self, scene: Scene) -> CrownMaps:
        """What the networks see in a scene. They run once for it, whoever asks."""
        models = {kind: shipped_model(kind) for kind in self.kinds[1:]}
        models = {self.kinds[0]: self.network(), **models}
        key = (*models.values(), lens := self.lens(scene))
        if key not in scene.remembered:
            scene.remembered[key] = crown_maps(scene, models, lens)
        return scene.remembered[key]

    def _tree_cells(self, scene: Scene) -> np.ndarray:
        """Where a crown may lie, whatever the height there."""
        return replace(scene, min_height_m=-np.inf).eligible()

    @abstractmethod
    def lens(self, scene: Scene) -> Lens:
        """Its cell is `scale_m`, or what suits the scene's data."""
