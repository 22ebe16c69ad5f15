"""The pipeline: the steps from returns and imagery to measured trees, in one list.

Two drivers run it: `in_memory` on a whole scene, and `map_trees` on the tiles of a survey.
Reading, numbering and writing are the drivers' work.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np

from canopy.core.grid import Grid
from canopy.core.method import Cover, ImageSource, Method, Scene
from canopy.core.raster import Image, Raster
from canopy.core.trees import Crowns, TreeTable
from canopy.inventory.crown_spectra import crown_spectra
from canopy.inventory.health import health_columns
from canopy.inventory.ownership import NumberedTrees
from canopy.inventory.tree_metrics import measured_layers
from canopy.io.raster.mosaic import ImageMosaic
from canopy.lidar.height_models import height_models
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.lidar_plan import LidarPlan, plan_lidar
from canopy.lidar.returns import ReturnGrids
from canopy.mapping.settings import Settings
from canopy.segment import correct_for_slope, delineated, with_own_outlines

# The cell size by which sample windows of returns are cut, before the CHM's is known.
RETURN_SAMPLE_CELL_M = 1.0
NO_SHIFT = (0.0, 0.0)


Stage = Literal["heights", "scene", "crowns", "understorey", "measure"]


def steps_of(settings: Settings, flags: Collection[str] = ()) -> list["Step"]:
    """`flags` are those of the request."""
    finds_crowns = "outlines" not in flags
    metrics, understorey = "metrics" in flags, "understorey" in flags
    steps = [
        HeightModelling(settings.survey.lidar, settings.survey.resolution_m),
        Alignment(settings.survey.align),
        TreeCoverMapping(settings) if finds_crowns else None,
        Delineation(settings.method, settings.survey.correct_slope) if finds_crowns else None,
        UnderstoreyDetection() if understorey else None,
        TreeMeasurement(metrics) if metrics or understorey else None,
        HealthAssessment() if "health" in flags else None,
        SpectraExtraction() if "spectra" in flags else None,
    ]
    return [step for step in steps if step is not None]


def steps_in(stage: Stage, settings: Settings, flags: Collection[str] = ()) -> list["Step"]:
    """The steps that a survey runs between two checkpoints."""
    return [step for step in steps_of(settings, flags) if step.stage == stage]


class ImageReader(Protocol):
    def __call__(self, grid: Grid, shift_m: tuple[float, float]) -> Image:
        """The image on any grid, moved east and north."""


@dataclass(frozen=True, eq=False)
class Patch:
    """A tile, a sample window or a whole scene, with what the steps so far have made of it.

    Returns and imagery are read by the step that needs them, which can then let them go.
    """

    grid: Grid
    scene: Scene = field(default_factory=Scene)
    dem: Raster | None = None
    crowns: Crowns | None = None
    # The survey's points by kind, and after the heights the cells here that lost a return.
    counts: Counter[str] = field(default_factory=Counter)
    read_returns: Callable[[], ReturnGrids] = dict
    read_users_dem: Callable[[Grid], Raster] | None = None
    read_image: ImageReader | None = None
    pixel_m: float = 0.0
    # Once the crowns are numbered: those all around, and the trees with their tops in this patch.
    numbered: NumberedTrees | None = None
    understorey: np.ndarray = field(default_factory=partial(np.empty, (0, 6)))
    tables: dict[str, TreeTable] = field(default_factory=dict)
    images: ImageMosaic | None = None
    shift_m: tuple[float, float] = NO_SHIFT

    def with_image(self, shift_m: tuple[float, float]) -> Scene:
        if self.read_image is None:
            return self.scene
        source = ImageSource(self.pixel_m, partial(self.read_image, shift_m=shift_m))
        return replace(self.scene, image=source.read(self.grid), _image_source=source)

    @cached_property
    def with_unmoved_image(self) -> Scene:
        return self.with_image(NO_SHIFT)


class Step(ABC):
    """A driver fits a step once, and then applies it to each patch."""

    stage: ClassVar[Stage] = "scene"

    def fitted(self, samples: Sequence[Patch]) -> Self:
        """A copy with its automatic settings chosen from samples that the earlier steps made."""
        return self

    @abstractmethod
    def apply(self, patch: Patch) -> Patch:
        """The patch with this step's result."""

    def reach_m(self, cell_m: float) -> float:
        """How far from a cell the earlier steps' results can change this one's."""
        return 0.0

    def chosen(self) -> dict[str, Any]:
        """What `run.json` records of the fit."""
        return {}


@dataclass(frozen=True)
class HeightModelling(Step):
    """From returns to the ground, the DEM and the CHM."""

    stage = "heights"
    options: LidarOptions
    resolution_m: float | None
    plan: LidarPlan = field(default_factory=LidarPlan)

    def fitted(self, samples: Sequence[Patch]) -> Self:
        returns = [sample.read_returns() for sample in samples]
        counts, has_dem = samples[0].counts, samples[0].read_users_dem is not None
        plan = plan_lidar(returns, self.options, self.resolution_m, counts, has_dem)
        return replace(self, plan=plan)

    def reach_m(self, cell_m: float) -> float:
        return self.plan.reach_m

    def apply(self, patch: Patch) -> Patch:
        grid = patch.grid
        if grid.cell_m != self.plan.cell_m:
            grid = Grid.covering(grid.bounds, self.plan.cell_m, grid.frame)
        models = height_models(patch.read_returns(), self.plan, grid, patch.read_users_dem)
        return Patch(grid, replace(patch.scene, chm=models.chm), models.dem, counts=models.counts)


@dataclass(frozen=True)
class Alignment(Step):
    """Put the image in the scene, moved onto the heights where a shift is well supported."""

    may_move: bool
    estimate: dict[str, Any] | None = None

    @property
    def shift_m(self) -> tuple[float, float]:
        shift = self.estimate
        return (shift["east_m"], shift["north_m"]) if shift and shift["applied"] else NO_SHIFT

    def fitted(self, samples: Sequence[Patch]) -> Self:
        if not self.may_move or samples[0].scene.chm is None or samples[0].read_image is None:
            return self
        from canopy.alignment import estimate_shift

        shift = estimate_shift([sample.with_unmoved_image for sample in samples])
        return replace(self, estimate=shift._asdict())

    def apply(self, patch: Patch) -> Patch:
        is_moved = self.shift_m != NO_SHIFT
        scene = patch.with_image(self.shift_m) if is_moved else patch.with_unmoved_image
        return replace(patch, scene=scene)

    def chosen(self) -> dict[str, Any]:
        return {"shift": self.estimate} if self.estimate else {}


@dataclass(frozen=True)
class TreeCoverMapping(Step):
    """Offer the network's map of tree canopy. It runs only for a method that asks for it."""

    settings: Settings
    cover: Cover | None = None

    def fitted(self, samples: Sequence[Patch]) -> Self:
        if samples[0].scene.image is None or self.settings.survey.as_published:
            return self
        return replace(self, cover=self.settings.tree_cover([sample.scene for sample in samples]))

    def apply(self, patch: Patch) -> Patch:
        return replace(patch, scene=patch.scene._sharing("_tree_cover", self.cover))


@dataclass(frozen=True)
class Delineation(Step):
    """Find the crowns by one method."""

    stage = "crowns"
    method: Method
    corrects_slope: bool = True
    cover_reach_m: float = 0.0

    def fitted(self, samples: Sequence[Patch]) -> Self:
        method, cover = self.method.fitted([s.scene for s in samples]), samples[0].scene._tree_cover
        mask: Any = getattr(method, "mask", None)
        uses_cover = getattr(mask, "kind", None) == "auto"
        # The mask's own reach, which is in the method's, overlaps the cover's.
        reach_m = max(cover.reach_m - mask.reach_m, 0.0) if cover and uses_cover else 0.0
        return replace(self, method=method, cover_reach_m=reach_m)

    def reach_m(self, cell_m: float) -> float:
        return self.method.reach_m(cell_m) + self.cover_reach_m

    def apply(self, patch: Patch) -> Patch:
        """Tops that were found in heights are corrected for the slope. The user's own stay put."""
        scene = patch.scene
        crowns = delineated(self.method, scene._without_treetops())
        corrects = self.corrects_slope and self.method.needs != "image"
        if corrects and scene.chm is not None and patch.dem is not None:
            crowns = correct_for_slope(crowns, scene.chm, patch.dem)
        if scene.treetops is not None:
            crowns = with_own_outlines(delineated(self.method, scene), crowns, scene.chm)
        return replace(patch, crowns=crowns)


class UnderstoreyDetection(Step):
    """Find the tops of the trees that the crowns left out, among the single returns."""

    stage = "understorey"

    def apply(self, patch: Patch) -> Patch:
        from canopy.inventory.understorey import understorey_tops

        assert patch.numbered is not None
        tops, counts = understorey_tops(patch.numbered, patch.grid)
        return replace(patch, understorey=tops, counts=counts)


@dataclass(frozen=True)
class TreeMeasurement(Step):
    """Size the understorey's crowns, and with `metrics` describe each tree by its returns."""

    stage = "measure"
    metrics: bool

    def apply(self, patch: Patch) -> Patch:
        assert patch.numbered is not None
        trees = patch.tables["crowns"], patch.understorey
        layers = measured_layers(patch.numbered, patch.grid, *trees, self.metrics)
        return replace(patch, tables=patch.tables | layers)


class HealthAssessment(Step):
    """Judge from the image whether each crown is dead."""

    stage = "measure"

    def apply(self, patch: Patch) -> Patch:
        crowns, image = patch.tables["crowns"], patch.scene._image_source
        assert image is not None
        crowns = replace(crowns, columns=crowns.columns | health_columns(crowns, image))
        return replace(patch, tables=patch.tables | {"crowns": crowns})


class SpectraExtraction(Step):
    """Average every band of the image over each crown."""

    stage = "measure"

    def apply(self, patch: Patch) -> Patch:
        assert patch.images is not None
        spectra = crown_spectra(patch.tables["crowns"], patch.images, patch.shift_m)
        return replace(patch, tables=patch.tables | {"spectra": spectra})
