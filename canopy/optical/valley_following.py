"""From an image to crowns, by the shade between them (Gougeon 1998; Leckie et al. 2005)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple, Self, get_args

import numpy as np

from canopy.core.errors import InputError
from canopy.core.grid import Grid
from canopy.core.method import Method, Scene
from canopy.core.options import Options, option
from canopy.core.raster import Raster
from canopy.core.trees import Crowns
from canopy.kernels.crown_following import fill_enclosed, follow_crowns, follow_valleys
from canopy.kernels.flood import climb, highest_passes, renumber, uphill
from canopy.kernels.morphology import dilation, erosion
from canopy.kernels.regions import zonal_count, zonal_max
from canopy.optical import local_sizes
from canopy.optical.map_blocks import Blocks
from canopy.optical.spectra import Illumination, pooled, stand_out, warn_if_above_all
from canopy.optical.track import cells_across_track_m
from canopy.optical.tree_mask import TreeMask
from canopy.optical.unused_settings import (
    warn_if_finer_than_data,
    warn_if_most_dropped,
    warn_if_set,
)
from canopy.segment import (
    crowns_from_labels,
    drop_small,
    share_among_tops,
    smooth,
    smoothing_reach_m,
    trim_far,
)

_SHADE_SHARE_OF_RANGE = 0.08
_DEPTH_SHARE_OF_RANGE = 0.012
_STRIPS = 12
_LEAST_STRIP_CELLS = 100

TreeType = Literal["regeneration", "young", "mature"]
NAMES = np.array(get_args(TreeType), object)
LARGEST_CROWN_M = {"regeneration": 1.5, "young": 3.2, "mature": math.inf}
_JUMP_M = (0.25, 0.5, 1.0)

# The rules look at single cells, so finer images are averaged until a crown is this many across.
_CELLS_ACROSS = 12
_COARSEST_CELL_M = 0.5
# Memory follows the tile, so beside heights the image's cells are at most this much finer.
_MOST_CELLS_A_HEIGHT = 4
_SIGMAS_ACROSS = 7.0
# Leckie's 3 by 3 mean serves from this pixel size up. Below it, a Gaussian smooths as much.
_LEAST_AVERAGED_PIXEL_M, _AVERAGE_SIGMA_M = 0.5, 0.5
# Where this much of the image is plainly crowns, its own scale is as good as the network's.
_LEAST_PLAIN_SHARE = 0.15

# In areas and diameters of the typical crown.
_CLUSTER_AREAS, _FRAGMENT_AREAS, _SPECK_AREAS = 1.25, 0.12, 0.25
_CLUSTER_JUMP_DIAMETERS, _RADIUS_DIAMETERS = 0.6, 2.5
# From the middle of the widest valley floor to its bank.
_VALLEY_STEPS = 2


def automatic_thresholds(
    values: np.ndarray, lower: float | None, upper: float | None, depth: float | None
) -> tuple[float, float, float]:
    """Choose each of the three that is not given, from the brightness of tree cells."""
    dark, lit, brightest = np.percentile(values, [1, 90, 99]) if len(values) else (0, 1, 1)
    warn_if_above_all("lower_threshold", lower, values)
    warn_if_above_all("valley_depth", depth, values)
    if lower is None:
        lower = min(dark + _SHADE_SHARE_OF_RANGE * (lit - dark), np.inf if upper is None else upper)
    upper = max(brightest, lower) if upper is None else upper
    return lower, upper, _DEPTH_SHARE_OF_RANGE * (lit - dark) if depth is None else depth


@dataclass(frozen=True, kw_only=True)
class ViewAngle(Options):
    """How far both thresholds shift across one flight line. Between positions it is linear."""

    azimuth_deg: float = option(0.0, "Flight direction, clockwise from north", low=0, high=360)
    positions_m: tuple[float, ...] | None = option(None, "x cos(azimuth) - y sin(azimuth), rising")
    shifts: tuple[float, ...] | None = option(None, "What is added to the thresholds at each")

    def __post_init__(self) -> None:
        super().__post_init__()
        positions, shifts = self.positions_m, self.shifts
        if positions is None and shifts is None:
            return
        if not (positions and shifts and len(positions) == len(shifts)):
            raise InputError("view_angle needs one of shifts for each of positions_m, or neither.")
        if (np.diff(positions) <= 0).any():
            raise InputError("view_angle has positions_m out of order. List them rising.")

    def fitted(self, samples: Sequence[Raster]) -> Self:
        """A copy whose shifts follow a quadratic through the median brightness of strips."""
        if self.shifts is not None:
            return self
        values = pooled(light.values for light in samples)
        across = pooled(self._across(light)[~np.isnan(light.values)] for light in samples)
        if len(values) < _STRIPS * _LEAST_STRIP_CELLS:
            return replace(self, positions_m=(0.0,), shifts=(0.0,))
        strips = np.array_split(np.argsort(across, kind="stable"), _STRIPS)
        middles = [across[strip].mean() for strip in strips]
        curve = np.polynomial.Polynomial.fit(middles, [np.median(values[s]) for s in strips], 2)
        positions = np.linspace(across.min(), across.max(), _STRIPS + 1)
        shifts = curve(positions) - curve(across).mean()
        return replace(self, positions_m=tuple(positions), shifts=tuple(shifts))

    def levelled(self, light: Raster) -> Raster:
        """Take the shift off the image, which is the same as adding it to the thresholds."""
        if self.positions_m is None or self.shifts is None:
            raise ValueError("view_angle has not been fitted")
        shift = np.interp(self._across(light), self.positions_m, self.shifts)
        return light.with_values(light.values - shift.astype(np.float32))

    def _across(self, light: Raster) -> np.ndarray:
        return cells_across_track_m(light.grid, self.azimuth_deg)


def local_types(diameters_m: np.ndarray, given: TreeType | None) -> np.ndarray:
    """Indices into `NAMES`: the given type everywhere, or else the type of each crown size."""
    if given is None:
        return np.digitize(diameters_m, list(LARGEST_CROWN_M.values()))
    return np.full(diameters_m.shape, get_args(TreeType).index(given))


def jump_cells(types: np.ndarray, given_m: float | None, cell_m: float) -> np.ndarray:
    """The jump of each type, or the given one. Any jump but 0 spans at least one cell."""
    jumps_m = np.array(_JUMP_M if given_m is None else (given_m,) * len(_JUMP_M))
    return (np.round(jumps_m / cell_m).clip(1, 255) * (jumps_m > 0)).astype(np.uint8)[types]


def split_clusters(
    isols: np.ndarray, valleys: np.ndarray, most_cells: float, jump: int
) -> np.ndarray:
    """Outline again, with a longer jump, each isolation of more than `most_cells`.

    The inlets that the first round erased are there again, to be bridged from.
    """
    count = int(isols.max())
    in_cluster = np.append(False, zonal_count(isols, count) > most_cells)[isols]
    parts = follow_crowns(valleys | ~in_cluster, jump)
    return np.where(parts > 0, parts + count, isols * ~in_cluster)


def rejoin_fragments(
    labels: np.ndarray, light: np.ndarray, least_cells: float, least_dip: float
) -> None:
    """Join to its brighter neighbour each piece that is too small, or that no dip sets apart.

    A small piece with no brighter neighbour stays, as a small tree. Labels end up consecutive.
    """
    count = int(labels.max())
    peaks = np.append(np.float32(np.nan), zonal_max(labels, light, count))
    passes, beyond = highest_passes(light, labels, peaks)
    cells = np.append(0, zonal_count(labels, count))
    is_fragment = (peaks - passes <= least_dip) | (cells < least_cells)
    joined = np.where(is_fragment, beyond, np.arange(count + 1, dtype=np.int32))
    while not np.array_equal(joined[joined], joined):
        joined = joined[joined]
    stays = (joined == np.arange(count + 1)) & (cells > 0)
    renumber(labels, np.cumsum(stays)[joined])


class Network(NamedTuple):
    """On the working cells. `lit` is after smoothing and within the mask, `was_lit` before it."""

    valleys: Raster
    light: Raster
    lit: np.ndarray
    was_lit: np.ndarray
    local: local_sizes.LocalSizes
    allowed: Raster  # on the cells that the image was read at


@dataclass(frozen=True, kw_only=True)
class ValleyFollowing(Method):
    """Follow the valleys of shade, then outline what they enclose (Gougeon 1998).

    The two thresholds, the valley depth and the jump are those of Leckie et al. (2005).
    Brightness is that of the illumination image, from about 0 to 1.

    Examples
    --------
    >>> import canopy
    >>> image = canopy.read_image("sample_data/savanna_cir.tif")
    >>> crowns = canopy.find_crowns(image=image, method=canopy.ValleyFollowing())
    """

    name: ClassVar[str] = "valley"
    needs: ClassVar[Literal["image"]] = "image"
    published: ClassVar[dict[str, Any]] = {
        "method": {
            "mask": {"kind": "unsupervised", "smoothing_m": 0},
            "pixel_m": 0,
            "average_cells": "auto",
            "dim_background": False,
            "tree_type": "mature",
            "regroup": False,
            "fit_edges": False,
            "min_area_m2": 0,
            "min_contrast": 0,
            "max_radius_m": 25,
        }
    }

    illumination: Illumination = option(Illumination(), "The layer in which crowns are bright")
    mask: TreeMask = option(TreeMask(min_brightness=0), "Where trees may be")
    crown_diameter_m: float | None = option(
        None, "Typical crown size", low=0.3, high=40, search=(2.0, 3.0, 4.0, 6.0, 9.0)
    )
    pixel_m: float | None = option(
        None,
        "The cell to work at, or 0 for the image's; automatically a twelfth of a crown",
        low=0,
        high=30,
    )
    smoothing_m: float | None = option(
        None, "One Gaussian sigma everywhere; automatically it follows crown size", low=0, high=10
    )
    average_cells: int | None = option(
        0,
        "Smooth with a square mean this wide instead; automatically as Leckie does",
        low=0,
        high=99,
    )
    dim_background: bool = option(True, "Put what the mask leaves out in shade before smoothing")
    lower_threshold: float | None = option(None, "Darker cells are shade")
    upper_threshold: float | None = option(None, "No valley runs through brighter cells")
    valley_depth: float | None = option(None, "How far a valley's banks must rise", low=0)
    view_angle: ViewAngle | None = option(None, "Makes the thresholds follow view angle")
    tree_type: TreeType | None = option(None, "Sets the jump; automatically it follows crown size")
    jump_m: float | None = option(
        None, "The widest gap to bridge, whatever the tree type", low=0, high=5
    )
    regroup: bool = option(True, "Split clusters and rejoin fragments")
    fit_edges: bool = option(True, "Give crowns their half of each valley, and no shaded rim")
    min_area_m2: float | None = option(
        None, "Smaller crowns are dropped; automatically 0.25 of the typical one", low=0
    )
    min_contrast: float = option(
        0.05, "A top must be this share brighter than the darkest cell near it", low=0
    )
    max_radius_m: float | None = option(
        None,
        "No crown reaches further from its top; automatically 2.5 diameters",
        low=0.1,
        high=100,
    )
    image_cell_m: float | None = option(
        None, "Beside heights, the cell that the image is read at", low=0.001, high=30
    )
    grain: float | None = option(None, "The variogram's rise where crowns are typical", low=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        lower, upper = self.lower_threshold, self.upper_threshold
        if lower is not None and upper is not None and lower > upper:
            raise InputError(
                f"lower_threshold is {lower:g}, above upper_threshold of {upper:g}. Swap them."
            )
        is_even = self.average_cells and self.average_cells % 2 == 0
        if is_even or (self.average_cells and self.smoothing_m is not None):
            raise InputError("Give an odd average_cells, or smoothing_m, but not both.")

    def cell_m(self, pixel_m: float) -> float:
        diameter_m = self.crown_diameter_m or LARGEST_CROWN_M[self.tree_type or "young"]
        automatic_m = min(diameter_m / _CELLS_ACROSS, _COARSEST_CELL_M)
        wanted_m = automatic_m if self.pixel_m is None else self.pixel_m
        return pixel_m * max(1, round(wanted_m / pixel_m))

    def _working_cell_m(self, cell_m: float) -> float:
        cell_m = self.image_cell_m or cell_m
        wanted_m = self._diameter_m / _CELLS_ACROSS if self.pixel_m is None else self.pixel_m
        return cell_m * max(1, round(wanted_m / cell_m))

    def fitted(self, samples: Sequence[Scene]) -> Self:
        method = replace(self, image_cell_m=self._cell_beside_heights_m(samples))
        scenes = [method._image_alone(scene) for scene in samples if scene.image is not None]
        illumination, mask = self.illumination.fitted(scenes), self.mask.fitted(scenes)
        layers = [(illumination.surface(scene), mask.cells(scene)) for scene in scenes]
        diameter_m = self.crown_diameter_m or _crown_diameter_m(scenes, layers, mask)
        method = replace(method, illumination=illumination, mask=mask, crown_diameter_m=diameter_m)
        layers = [method._coarsened(light, trees) for light, trees in layers]
        method = method._with_thresholds(layers)
        lights = [method._prepared(light, trees) for light, trees in layers]
        method = replace(method, grain=self.grain or local_sizes.usual_grain(lights, diameter_m))
        if self.tree_type and not self._smooths_locally:
            warn_if_set(self, ["grain"], "with tree_type and one smoothing everywhere")
        if method.image_cell_m is None:
            warn_if_set(self, ["image_cell_m"], "without heights")
        if scenes:
            warn_if_finer_than_data(self, self.pixel_m, scenes[0].grid.cell_m)
            method._warn_if_filters_dominate(max(scenes, key=lambda s: mask.cells(s).sum()))
        return method

    def reach_m(self, cell_m: float) -> float:
        working_m = self._working_cell_m(cell_m)
        smoothing_m = smoothing_reach_m(self._sigma_m * local_sizes.SIZE_RANGE, working_m)
        average_m = self._average_cells(working_m) * working_m
        radius_m = max(self._radius_m, _RADIUS_DIAMETERS * self._diameter_m)
        return 2 * radius_m + max(smoothing_m, average_m, self.mask.reach_m)

    def delineate(self, scene: Scene) -> Crowns:
        return self.crowns_in(self.network(scene), scene)

    def network(self, scene: Scene) -> Network:
        """The first half: from the image to the bitmap of shade and valleys."""
        lower, upper, depth = self.lower_threshold, self.upper_threshold, self.valley_depth
        if lower is None or upper is None or depth is None or self.grain is None:
            raise ValueError("valley following has not been fitted")
        imaged = self._image_alone(scene)
        illumination, cells = self.illumination.surface(imaged), self.mask.cells(imaged)
        sharp, trees = self._coarsened(illumination, cells)
        sharp = self._prepared(sharp, trees)
        local = local_sizes.LocalSizes.of(sharp, self._diameter_m, self.grain)
        light = self._smoothed(sharp, local)
        lit = trees & (light.values >= lower)
        valleys = light.with_values(follow_valleys(light.values, ~lit, upper, depth))
        mask = Raster(cells, imaged.grid)
        scene.record(illumination=illumination, mask=mask, smoothed=light, valleys=valleys)
        if self.mask.kind in ("rules", "trained"):  # Too speckled to draw outlines with.
            mask = mask.with_values(imaged.eligible())
        return Network(valleys, light, lit, sharp.values > lower, local, mask)

    def crowns_in(self, network: Network, scene: Scene) -> Crowns:
        """The second half: outline what the valleys enclose."""
        crowns = self._unfiltered(network, scene)
        if scene.treetops is not None:
            return crowns
        crowns = drop_small(self._above_noise(crowns, network.light), self._min_area_m2)
        if scene.chm is None:
            return crowns
        heights_m = zonal_max(crowns.labels.values, scene.chm.values, len(crowns))
        return crowns.select(~(heights_m < scene.min_height_m))

    @property
    def _diameter_m(self) -> float:
        if self.crown_diameter_m is None:
            raise ValueError("valley following has not been fitted")
        return self.crown_diameter_m

    @property
    def _sigma_m(self) -> float:
        if self.smoothing_m is not None:
            return self.smoothing_m
        return _AVERAGE_SIGMA_M if self.average_cells is None else self._diameter_m / _SIGMAS_ACROSS

    @property
    def _smooths_locally(self) -> bool:
        return self.smoothing_m is None and self.average_cells == 0

    @property
    def _radius_m(self) -> float:
        return self.max_radius_m or _RADIUS_DIAMETERS * self._diameter_m

    @property
    def _min_area_m2(self) -> float:
        automatic_m2 = _SPECK_AREAS * math.pi / 4 * self._diameter_m**2
        return automatic_m2 if self.min_area_m2 is None else self.min_area_m2

    def _average_cells(self, cell_m: float) -> int:
        if self.average_cells is None and self.smoothing_m is None:
            return 3 if cell_m >= _LEAST_AVERAGED_PIXEL_M else 0
        return self.average_cells or 0

    def _cell_beside_heights_m(self, samples: Sequence[Scene]) -> float | None:
        if not samples or samples[0].chm is None or (source := samples[0]._image_source) is None:
            return None
        cell_m = samples[0].grid.cell_m
        own_m = self.image_cell_m or self.cell_m(source.pixel_m)
        return round(min(max(own_m, cell_m / _MOST_CELLS_A_HEIGHT), cell_m), 6)

    def _image_alone(self, scene: Scene) -> Scene:
        """Heights would blur the image to their cells, and as a mask let in the ground's light."""
        if scene.chm is None or scene.image is None:
            return scene
        return scene._without_heights(self.image_cell_m or scene.grid.cell_m)

    def _warn_if_filters_dominate(self, scene: Scene) -> None:
        network = self.network(scene)
        found = self._unfiltered(network, scene._without_treetops())
        clear = self._above_noise(found, network.light)
        warn_if_most_dropped("min_contrast", len(found), len(clear))
        if self.min_area_m2:  # The automatic one is meant to drop many specks.
            warn_if_most_dropped(
                "min_area_m2", len(clear), len(drop_small(clear, self.min_area_m2))
            )

    def _with_thresholds(self, layers: Sequence[tuple[Raster, np.ndarray]]) -> Self:
        canopies = [
            light.with_values(np.where(trees, self._evenly_smoothed(light).values, np.nan))
            for light, trees in layers
        ]
        view_angle = self.view_angle and self.view_angle.fitted(canopies)
        if view_angle:
            canopies = [view_angle.levelled(canopy) for canopy in canopies]
        values = pooled(canopy.values for canopy in canopies)
        lower, upper, depth = automatic_thresholds(
            values, self.lower_threshold, self.upper_threshold, self.valley_depth
        )
        thresholds = {"lower_threshold": lower, "upper_threshold": upper, "valley_depth": depth}
        return replace(self, view_angle=view_angle).updated(thresholds)

    def _working_blocks(self, grid: Grid) -> Blocks:
        return Blocks.of_about(self._working_cell_m(grid.cell_m), grid)

    def _coarsened(self, light: Raster, trees: np.ndarray) -> tuple[Raster, np.ndarray]:
        blocks = self._working_blocks(light.grid)
        return blocks.means(light.values), blocks.majority(trees)

    def _prepared(self, light: Raster, trees: np.ndarray) -> Raster:
        if self.view_angle:
            light = self.view_angle.levelled(light)
        if not self.dim_background:
            return light
        return local_sizes.darkened(light, trees, self.lower_threshold or 0.0)

    def _smoothed(self, light: Raster, local: local_sizes.LocalSizes) -> Raster:
        if self._smooths_locally:
            return local.smooth(light, self._sigma_m)
        return self._evenly_smoothed(light)

    def _evenly_smoothed(self, light: Raster) -> Raster:
        if side_cells := self._average_cells(light.grid.cell_m):
            return local_sizes.averaged(light, side_cells)
        return smooth(light, self._sigma_m)

    def _unfiltered(self, network: Network, scene: Scene) -> Crowns:
        light, local = network.light, network.local
        types = local_types(local.diameters_m(), self.tree_type)
        jumps = jump_cells(types, self.jump_m, light.grid.cell_m)
        labels = follow_crowns(network.valleys.values, local.blocks.repeated(jumps))
        scene.record(isols=light.with_values(labels > 0))
        if self.regroup or self.fit_edges:
            labels = self._refined(labels, network)
        fill_enclosed(labels, math.ceil(self._diameter_m / light.grid.cell_m))
        crowns = self._on_scene(labels, network, scene)
        names = NAMES[types[local.blocks.holding(*_tops_on(light.grid, crowns))]]
        return replace(crowns, columns={"tree_type": names})

    def _refined(self, isols: np.ndarray, network: Network) -> np.ndarray:
        """Regroup the isolations and fit their edges, whichever is asked for."""
        light = network.light
        across = self._diameter_m / light.grid.cell_m
        crown_cells = math.pi / 4 * across**2
        if self.regroup:
            jump = int(np.clip(round(_CLUSTER_JUMP_DIAMETERS * across), 1, 255))
            isols = split_clusters(
                isols, network.valleys.values, _CLUSTER_AREAS * crown_cells, jump
            )
        labels = climb(uphill(light.values, network.lit), isols, _VALLEY_STEPS)
        if self.regroup:
            least_cells = _FRAGMENT_AREAS * crown_cells
            rejoin_fragments(labels, light.values, least_cells, self.valley_depth or 0.0)
        if self.fit_edges:
            return labels * network.was_lit  # Smoothing spread each crown over the shade around it.
        is_within_one = erosion(labels, 1) == dilation(labels.astype(np.float32), 1)
        return labels * ((isols > 0) | is_within_one)

    def _on_scene(self, labels: np.ndarray, network: Network, scene: Scene) -> Crowns:
        """Crowns on the scene's own cells, each with a given top or else its brightest cell."""
        allowed = network.allowed
        blocks = self._working_blocks(allowed.grid)

        def moved(values: np.ndarray) -> Raster:
            layer = allowed.with_values(values)
            return layer if layer.grid == scene.grid else layer.nearest_on(scene.grid)

        outlines = moved(blocks.enlarged_labels(labels) * allowed.values)
        brightness = moved(blocks.enlarged(network.light.values))
        if scene.treetops is None:
            crowns = crowns_from_labels(outlines, brightness)
        else:
            spare = moved(blocks.repeated(network.lit) & allowed.values).values
            crowns = share_among_tops(outlines, brightness, scene.treetops, spare)
        return trim_far(crowns, self._radius_m)  # A lawn has no valleys to bound it.

    def _above_noise(self, crowns: Crowns, light: Raster) -> Crowns:
        tops, radius_m = _tops_on(light.grid, crowns), _RADIUS_DIAMETERS * self._diameter_m
        return crowns.select(stand_out(light, tops, radius_m, self.min_contrast))


def _tops_on(grid: Grid, crowns: Crowns) -> tuple[np.ndarray, np.ndarray]:
    return grid.cells_at(*crowns.labels.grid.centres(*crowns.tops))


def _crown_diameter_m(
    scenes: Sequence[Scene], layers: Sequence[tuple[Raster, np.ndarray]], mask: TreeMask
) -> float:
    """The network's, where its mask is used. It takes soft, close crowns for larger ones."""
    cover = scenes[0]._tree_cover if scenes and mask.kind == "auto" and mask.classes else None
    seen_m = cover.crown_diameter_m(scenes) if cover else None
    if seen_m and mask.plain_share < _LEAST_PLAIN_SHARE:
        return seen_m
    return min(local_sizes.crown_diameter_m(layers), seen_m or math.inf)
