"""The detector's map of tree canopy, which the published methods use as their mask."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from canopy.core.method import Method, Scene
from canopy.detector.crown_maps import CrownMaps
from canopy.detector.detections import non_max_suppression
from canopy.detector.methods import Fused, Optical
from canopy.detector.outputs import BLOCK_CELLS, USUAL_CELL_M
from canopy.detector.rescale import rescaled
from canopy.optical.tree_mask import TreeMask

_LEAST_SCORE, _MAX_OVERLAP = 0.2, 0.7


@dataclass(frozen=True)
class TreeCover:
    """Gives the probability that each of a scene's cells is tree canopy, and NaN for no data."""

    detector: Optical | Fused

    @classmethod
    def fitted(
        cls, method: Method | None, samples: Sequence[Scene], scale_m: float | None = None
    ) -> Self:
        """A run's own network serves if it sees the image, so that only one runs, and once.

        Otherwise the small one does, at `scale_m`. On coarse pixels its own choice of cell would
        blur the cover's edge.
        """
        if isinstance(method, Fused):
            return cls(method.fitted(samples))
        if not isinstance(method, Optical):
            method = Optical(scale_m=scale_m or USUAL_CELL_M, fast=True)
        return cls(replace(method, mask=TreeMask(kind="none")).fitted(samples))

    @property
    def reach_m(self) -> float:
        return (self.detector._maps_reach_cells + BLOCK_CELLS) * (self.detector.scale_m or 1.0)

    def crown_diameter_m(self, samples: Sequence[Scene]) -> float | None:
        """The geometric mean over the crowns that the network expects, by score and area."""
        total = weight = 0.0
        for maps in map(self._maps, samples):
            crowns = non_max_suppression(maps, _LEAST_SCORE, _MAX_OVERLAP)
            diameters_m = crowns.sides.sum(axis=0) / 2 * maps.centre.grid.cell_m
            weights = crowns.scores * diameters_m**2
            total += float(weights @ np.log(diameters_m))
            weight += float(weights.sum())
        return round(float(np.clip(np.exp(total / weight), 0.3, 40)), 2) if weight else None

    def __call__(self, scene: Scene) -> np.ndarray:
        cover = self._maps(scene).cover
        return rescaled(cover.values, cover.grid, scene.grid)

    def _maps(self, scene: Scene) -> CrownMaps:
        """Heights would let the sunlit ground between branches into the cover."""
        maps = self.detector.maps(scene._with_heights or scene)
        return maps.of_image or maps
