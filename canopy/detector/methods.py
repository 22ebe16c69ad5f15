"""The three default methods: networks give markers and a surface to the watershed."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from canopy.core.errors import InputError, warn
from canopy.core.method import Method, Needs, Scene
from canopy.core.options import option
from canopy.core.raster import Raster
from canopy.core.trees import Crowns
from canopy.detector.crown_growth import grown_crowns
from canopy.detector.crown_maps import CrownMaps, Preprocessing, crown_maps, view_cells
from canopy.detector.detections import (
    MAX_RADIUS_CELLS,
    Detections,
    crowns_at,
    moved_onto,
    non_max_suppression,
)
from canopy.detector.fallback import AGREEMENT_REACH_CELLS
from canopy.detector.fast_layers import Tone
from canopy.detector.models import Kind, Model, open_model, shipped_model
from canopy.detector.outputs import FAST_VERSION, USUAL_CELL_M, VERSION, image_cell_m
from canopy.detector.rescale import rescaled
from canopy.detector.scores import (
    CLOSURE_REACH_CELLS,
    closure_log_odds,
    raised,
    regrowth_log_odds,
    survey_offset,
)
from canopy.optical.tree_mask import TreeMask
from canopy.segment import drop_small

# A given treetop may be far from its crown's centre, where the network knows the outline best.
_GIVEN_TOP_SPREAD = 1.3
# Brightness holds a crown back less than height does, so its box starts smaller.
_SIDE_FACTOR = 0.94
_MOST_UNUSED_SHARE, _LEAST_CANOPY_CELLS = 0.25, 400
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
    fast: bool = option(False, "Use the smaller networks, which take less time and are less robust")
    flips: int = option(
        1, "How many mirror images the network maps: each adds time and accuracy", low=1, high=4
    )
    model: str | None = option(None, "A file from `canopy train`, in place of the shipped network")
    model_sha256: str | None = option(None, "The hash that this file must have")

    def pinned(self) -> Self:
        if self.model is None:
            return self
        path, network = str(Path(self.model).absolute()), self.network()
        if self.fast:
            warn(f"--fast does nothing with the model {self.model}, which has its own network.")
        own_m = network.note.get("scale_m")
        if own_m and self.scale_m not in (None, own_m):
            warn(
                f"{self.model} was trained at a scale of {own_m:g} m, but method.scale_m is "
                f"{self.scale_m:g}. To use the model's own, set it to auto."
            )
        scale_m = self.scale_m or own_m
        return replace(self, model=path, model_sha256=network.sha256, scale_m=scale_m)

    def _fitted_tone(self, tone: Tone, samples: Sequence[Scene]) -> Tone:
        if self._version == FAST_VERSION:
            return tone.fitted(samples)
        if tone != Tone():
            warn(
                "method.tone acts only with --fast, or with a model of format version 1. The other "
                "networks judge brightness and colour against each place's own surroundings."
            )
        return tone

    def _at_own_scale(self) -> Self:
        own_m = self.network().note.get("scale_m") if self.model else None
        return replace(self, scale_m=own_m or self.scale_m)

    @property
    def _version(self) -> int:
        """Of the networks, which also decides how their maps become crowns."""
        if self.model is not None:
            return self.network().version
        return FAST_VERSION if self.fast else VERSION

    def network(self) -> Model:
        if self.model is None:
            return shipped_model(self.kinds[0], self._version)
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
        return replace(self, scale_m=self._preprocessing(samples[0]).cell_m) if samples else self

    def reach_m(self, cell_m: float) -> float:
        scale_m = self.scale_m or max(2 * cell_m, 1)
        cells: float = self._maps_reach_cells + 2 * MAX_RADIUS_CELLS
        if self._version == VERSION:  # A crown may follow the canopy a little beyond its spread.
            cells += max(self.spread - 0.75, 0) * MAX_RADIUS_CELLS
            cells += CLOSURE_REACH_CELLS * ("heights" in self.kinds)
        return cells * scale_m + 2 * cell_m

    @property
    def _maps_reach_cells(self) -> int:
        falls_back = self._version == VERSION and "fused" in self.kinds
        return view_cells(self._version, self.kinds) + AGREEMENT_REACH_CELLS * falls_back

    def delineate(self, scene: Scene) -> Crowns:
        maps, allowed = self.maps(scene), self._tree_cells(scene)
        scene.record(centre=maps.centre, inside=maps.inside, cover=maps.cover)
        if scene.treetops is not None:
            found = crowns_at(maps, scene.treetops, scene.grid)
            return grown_crowns(scene, maps, found, allowed, self.spread * _GIVEN_TOP_SPREAD)
        found = moved_onto(self._detections(maps, scene), maps.centre.grid, scene.grid)
        crowns = grown_crowns(scene, maps, found, allowed, self.spread)
        return drop_small(crowns, self.min_area_m2)

    def maps(self, scene: Scene) -> CrownMaps:
        """What the networks see in a scene. They run once for it, whoever asks."""
        models = {kind: shipped_model(kind, self._version) for kind in self.kinds[1:]}
        models = {self.kinds[0]: self.network(), **models}
        key = (*models.values(), preprocessing := self._preprocessing(scene))
        if key not in scene._cache:
            scene._cache[key] = crown_maps(scene, models, preprocessing)
        return scene._cache[key]

    def _detections(self, maps: CrownMaps, scene: Scene) -> Detections:
        return non_max_suppression(maps, self.min_score, self._max_overlap)

    @property
    def _max_overlap(self) -> float:
        """What two like boxes share when their centres are `spacing` radii apart."""
        return 1 - self.spacing / 2

    def _tree_cells(self, scene: Scene) -> np.ndarray:
        """Where a crown may lie, whatever the height there."""
        return replace(scene, min_height_m=-np.inf).eligible()

    def lens(self, scene: Scene) -> Preprocessing:
        """Kept for programs written against Canopy 0.1."""
        return self._preprocessing(scene)

    @abstractmethod
    def _preprocessing(self, scene: Scene) -> Preprocessing:
        """Its cell is `scale_m`, or what suits the scene's data."""


@dataclass(frozen=True, kw_only=True)
class Adaptive(LearnedMethod):
    """A network reads each crown's centre and size from the heights, and a watershed grows it."""

    name: ClassVar[str] = "adaptive"
    needs: ClassVar[Needs] = "chm"
    kinds: ClassVar[tuple[Kind, ...]] = ("heights",)

    stretch: float = option(
        1.0, "A factor on heights: higher takes lower growth for trees", low=0.2, high=10
    )

    def _preprocessing(self, scene: Scene) -> Preprocessing:
        cell_m = self.scale_m or max(USUAL_CELL_M, scene.grid.cell_m / 2)
        return Preprocessing(cell_m, self.stretch, flips=self.flips)

    def _detections(self, maps: CrownMaps, scene: Scene) -> Detections:
        if self._version == FAST_VERSION or scene.chm is None:
            return super()._detections(maps, scene)
        network, grid = self.network(), maps.centre.grid
        heights_m = Raster(rescaled(scene.chm.values, scene.chm.grid, grid), grid)
        log_odds = closure_log_odds(maps, network.heights_scaling)
        if not network.note.get("is_fine_tuned"):
            log_odds += regrowth_log_odds(heights_m.values * self.stretch)
        if maps.image_weight is not None:
            log_odds *= 1 - np.nan_to_num(maps.image_weight.values)
        maps = raised(maps, log_odds)
        return non_max_suppression(maps, self.min_score, self._max_overlap, heights_m)


@dataclass(frozen=True, kw_only=True)
class Optical(LearnedMethod):
    """A network reads each crown's centre and size from the image, and a watershed grows it."""

    name: ClassVar[str] = "optical"
    needs: ClassVar[Needs] = "image"
    kinds: ClassVar[tuple[Kind, ...]] = ("image",)

    tone: Tone = option(Tone(), "The image's brightness and colour, for --fast")
    score_offset: float | None = option(
        None,
        "Added to the log-odds of every score, where an unfamiliar image has lowered them",
        low=-5,
        high=5,
    )
    mask: TreeMask = option(TreeMask(kind="none"), "A further limit on where trees may be")

    def cell_m(self, pixel_m: float) -> float:
        return min(self.scale_m or np.inf, image_cell_m(pixel_m)) / 2

    def fitted(self, samples: Sequence[Scene]) -> Self:
        tone, mask = self._fitted_tone(self.tone, samples), self.mask.fitted(samples)
        method = replace(super().fitted(samples), tone=tone, mask=mask)
        if self.score_offset is not None:
            return method
        # A network that was trained on this site needs no help.
        network = self.network()
        adapts = self._version == VERSION and not network.note.get("is_fine_tuned")
        offset = survey_offset(map(method.maps, samples), network.scaling) if adapts else 0.0
        return replace(method, score_offset=offset)

    def reach_m(self, cell_m: float) -> float:
        return super().reach_m(cell_m) + self.mask.reach_m

    def _preprocessing(self, scene: Scene) -> Preprocessing:
        pixel_m = scene.grid.cell_m if scene._image_source is None else scene._image_source.pixel_m
        return Preprocessing(
            self.scale_m or image_cell_m(pixel_m), tone=self.tone, flips=self.flips
        )

    def _detections(self, maps: CrownMaps, scene: Scene) -> Detections:
        maps = raised(maps, self.score_offset) if self.score_offset else maps
        found = super()._detections(maps, scene)
        return (
            found._replace(sides=found.sides * _SIDE_FACTOR) if self._version == VERSION else found
        )

    def _tree_cells(self, scene: Scene) -> np.ndarray:
        return self.mask.cells(scene)


@dataclass(frozen=True, kw_only=True)
class Fused(Adaptive):
    """One network reads heights and image together, or either alone where the other has no data."""

    name: ClassVar[str] = "fused"
    needs: ClassVar[Needs] = "both"
    kinds: ClassVar[tuple[Kind, ...]] = ("fused", "heights", "image")

    tone: Tone = option(Tone(), "The image's brightness and colour, for --fast")

    def fitted(self, samples: Sequence[Scene]) -> Self:
        method = replace(super().fitted(samples), tone=self._fitted_tone(self.tone, samples))
        if self._version == VERSION and not self.network().note.get("is_trial"):
            warn_if_image_unused(map(method.maps, samples))
        return method

    def _preprocessing(self, scene: Scene) -> Preprocessing:
        return replace(super()._preprocessing(scene), tone=self.tone)


def warn_if_image_unused(samples: Iterable[CrownMaps]) -> None:
    weights = [m.image_weight.values[m.cover.values > 0.5] for m in samples if m.image_weight]
    pooled = np.concatenate([np.empty(0), *weights])
    pooled = pooled[~np.isnan(pooled)]
    if len(pooled) > _LEAST_CANOPY_CELLS and (share := np.mean(pooled < 0.5)) > _MOST_UNUSED_SHARE:
        warn(
            f"Over {share:.0%} of the sampled canopy, the image does not show the trees that the "
            "heights do, so the heights alone map them. Check the image for cloud, for a season "
            "without leaves, and that it lies in the right place."
        )
