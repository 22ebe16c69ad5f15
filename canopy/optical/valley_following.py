"""From an image to crowns, by the shade between them (Gougeon 1998; Leckie et al. 2005)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self, get_args

import numpy as np

from canopy.core.errors import InputError
from canopy.core.method import Method, Scene
from canopy.core.options import Options, option
from canopy.core.raster import Raster
from canopy.core.trees import Crowns
from canopy.kernels.crown_following import fill_enclosed, follow_crowns, follow_valleys
from canopy.kernels.flood import SUMMIT, climb, highest_passes, renumber, uphill
from canopy.kernels.regions import zonal_count, zonal_max
from canopy.optical import local_sizes
from canopy.optical.map_blocks import Blocks
from canopy.optical.spectra import Illumination, pooled, stand_out, warn_if_above_all
from canopy.optical.track import cells_across_track_m
from canopy.optical.tree_mask import TreeMask
from canopy.segment import (
    crowns_from_labels,
    drop_small,
    share_among_tops,
    smooth,
    smoothing_reach_m,
    trim_far,
)

_SHADE_SHARE_OF_RANGE = 0.15
_DEPTH_SHARE_OF_RANGE = 0.015
_STRIPS = 12
_LEAST_STRIP_CELLS = 100

TreeType = Literal["regeneration", "young", "mature"]
NAMES = np.array(get_args(TreeType), object)
LARGEST_CROWN_M = {"regeneration": 1.5, "young": 3.2, "mature": math.inf}
_JUMP_M = (0.25, 0.5, 1.0)

# The rules look at single cells, so finer images are averaged until a crown is this many across.
_CELLS_ACROSS = 12
_COARSEST_CELL_M = 0.5
_SIGMAS_ACROSS = 7.5
_CLUSTER_AREAS = 1.0
_FRAGMENT_AREAS = 0.15
_SPECK_AREAS = 0.2
_DIP_DEPTHS = 1.5
_RADIUS_DIAMETERS = 2.5
_REACH_DIAMETERS = 5.0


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


def split_clusters(isols: np.ndarray, ways: np.ndarray, most_cells: float) -> None:
    """Cut each isolation of more than `most_cells` back to its summits, if it has several.

    Each summit gets a new label, to which the freed cells can then climb.
    """
    count = int(isols.max())
    summits = np.flatnonzero(ways == SUMMIT)
    owners = isols.flat[summits]
    is_cluster = np.bincount(owners, minlength=count + 1) > 1
    is_cluster &= np.append(False, zonal_count(isols, count) > most_cells)
    renumber(isols, np.where(is_cluster, 0, np.arange(count + 1)))
    summits = summits[is_cluster[owners]]
    isols.flat[summits] = count + 1 + np.arange(len(summits))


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
    least_dip: float
    allowed: np.ndarray  # on the scene's own cells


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

    illumination: Illumination = option(Illumination(), "The layer in which crowns are bright")
    mask: TreeMask = option(TreeMask(min_brightness=0), "Where trees may be")
    crown_diameter_m: float | None = option(
        None, "Typical crown size", low=0.3, high=40, search=(2.0, 3.0, 4.0, 6.0, 9.0)
    )
    pixel_m: float | None = option(
        None, "The cell to work at; automatically a twelfth of a crown", low=0.01, high=30
    )
    smoothing_m: float | None = option(
        None, "One Gaussian sigma everywhere; automatically it follows crown size", low=0, high=10
    )
    average_cells: int = option(
        0, "Smooth with a square mean this wide instead, as Leckie does with 3", low=0, high=15
    )
    lower_threshold: float | None = option(None, "Darker cells are shade")
    upper_threshold: float | None = option(None, "No valley runs through brighter cells")
    valley_depth: float | None = option(None, "How far a valley's banks must rise", low=0)
    view_angle: ViewAngle | None = option(None, "Makes the thresholds follow view angle")
    tree_type: TreeType | None = option(None, "Sets the jump; automatically it follows crown size")
    jump_m: float | None = option(
        None, "The widest gap to bridge, whatever the tree type", low=0, high=5
    )
    regroup: bool = option(True, "Split clusters, share out valley cells and rejoin fragments")
    grain: float | None = option(None, "The variogram's rise where crowns are typical", low=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        lower, upper = self.lower_threshold, self.upper_threshold
        if lower is not None and upper is not None and lower > upper:
            raise InputError(
                f"lower_threshold is {lower:g}, above upper_threshold of {upper:g}. Swap them."
            )
        if self.average_cells and (self.average_cells % 2 == 0 or self.smoothing_m is not None):
            raise InputError("Give an odd average_cells, or smoothing_m, but not both.")

    def cell_m(self, pixel_m: float) -> float:
        diameter_m = self.crown_diameter_m or LARGEST_CROWN_M[self.tree_type or "young"]
        wanted_m = self.pixel_m or min(diameter_m / _CELLS_ACROSS, _COARSEST_CELL_M)
        return pixel_m * max(1, round(wanted_m / pixel_m))

    def working_cell_m(self, cell_m: float) -> float:
        return cell_m * max(1, round((self.pixel_m or self._diameter_m / _CELLS_ACROSS) / cell_m))

    def fitted(self, samples: Sequence[Scene]) -> Self:
        illumination, mask = self.illumination.fitted(samples), self.mask.fitted(samples)
        imaged = [scene for scene in samples if scene.image is not None]
        layers = [(illumination.surface(scene), mask.cells(scene)) for scene in imaged]
        is_automatic = imaged and mask.kind == "auto" and imaged[0].mask is None
        cover = imaged[0]._tree_cover if is_automatic else None
        diameter_m = (
            self.crown_diameter_m
            or (cover.crown_diameter_m(imaged) if cover else None)
            or local_sizes.crown_diameter_m(layers)
        )
        method = replace(self, illumination=illumination, mask=mask, crown_diameter_m=diameter_m)
        layers = [method._coarsened(light, trees) for light, trees in layers]
        method = method._with_thresholds(layers)
        lights = [method._prepared(light, trees) for light, trees in layers]
        return replace(method, grain=self.grain or local_sizes.usual_grain(lights, diameter_m))

    def reach_m(self, cell_m: float) -> float:
        smoothing_m = smoothing_reach_m(self._sigma_m * local_sizes.SIZE_RANGE, cell_m)
        average_m = self.average_cells * self.working_cell_m(cell_m)
        return _REACH_DIAMETERS * self._diameter_m + max(smoothing_m, average_m, self.mask.reach_m)

    def delineate(self, scene: Scene) -> Crowns:
        return self.crowns_in(self.network(scene), scene)

    def network(self, scene: Scene) -> Network:
        """The first half: from the image to the bitmap of shade and valleys."""
        lower, upper, depth = self.lower_threshold, self.upper_threshold, self.valley_depth
        if lower is None or upper is None or depth is None or self.grain is None:
            raise ValueError("valley following has not been fitted")
        illumination, cells = self.illumination.surface(scene), self.mask.cells(scene)
        sharp, trees = self._coarsened(illumination, cells)
        sharp = self._prepared(sharp, trees)
        local = local_sizes.LocalSizes.of(sharp, self._diameter_m, self.grain)
        light = self._smoothed(sharp, local)
        lit = trees & (light.values >= lower)
        valleys = light.with_values(follow_valleys(light.values, ~lit, upper, depth))
        scene.record(illumination=illumination, mask=cells, smoothed=light, valleys=valleys)
        # Masks of colour are too speckled to draw outlines with.
        allowed = scene.eligible() if self.mask.kind in ("rules", "trained") else cells
        was_lit = sharp.values > lower
        return Network(valleys, light, lit, was_lit, local, _DIP_DEPTHS * depth, allowed)

    def crowns_in(self, network: Network, scene: Scene) -> Crowns:
        """The second half: outline what the valleys enclose."""
        valleys, light, lit, was_lit, local, least_dip, _ = network
        types = local_types(local.diameters_m(), self.tree_type)
        jumps = jump_cells(types, self.jump_m, light.grid.cell_m)
        labels = follow_crowns(valleys.values, local.blocks.repeated(jumps))
        scene.record(isols=light.with_values(labels > 0))
        if self.regroup:
            labels = self._regrouped(labels, light, lit, least_dip)
            labels *= was_lit  # Smoothing spread each crown over the shade around it.
        fill_enclosed(labels, math.ceil(self._diameter_m / light.grid.cell_m))
        crowns = self._on_scene(labels, network, scene)
        tops = light.grid.cells_at(*scene.grid.centres(*crowns.tops))
        names = NAMES[types[local.blocks.holding(*tops)]]
        crowns = replace(crowns, columns={"tree_type": names})
        if scene.treetops is not None:
            return crowns
        crowns = crowns.select(stand_out(light, tops, _RADIUS_DIAMETERS * self._diameter_m))
        least_m2 = _SPECK_AREAS * math.pi / 4 * self._diameter_m**2
        return drop_small(crowns, least_m2) if self.regroup else crowns

    @property
    def _diameter_m(self) -> float:
        if self.crown_diameter_m is None:
            raise ValueError("valley following has not been fitted")
        return self.crown_diameter_m

    @property
    def _sigma_m(self) -> float:
        return self._diameter_m / _SIGMAS_ACROSS if self.smoothing_m is None else self.smoothing_m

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

    def _working_blocks(self, light: Raster | Scene) -> Blocks:
        return Blocks.of_about(self.working_cell_m(light.grid.cell_m), light.grid)

    def _coarsened(self, light: Raster, trees: np.ndarray) -> tuple[Raster, np.ndarray]:
        blocks = self._working_blocks(light)
        return blocks.means(light.values), blocks.majority(trees)

    def _prepared(self, light: Raster, trees: np.ndarray) -> Raster:
        if self.view_angle:
            light = self.view_angle.levelled(light)
        return local_sizes.darkened(light, trees, self.lower_threshold or 0.0)

    def _smoothed(self, light: Raster, local: local_sizes.LocalSizes) -> Raster:
        if self.smoothing_m is None and not self.average_cells:
            return local.smooth(light, self._sigma_m)
        return self._evenly_smoothed(light)

    def _evenly_smoothed(self, light: Raster) -> Raster:
        if self.average_cells:
            return local_sizes.averaged(light, self.average_cells)
        return smooth(light, self._sigma_m)

    def _regrouped(
        self, isols: np.ndarray, light: Raster, lit: np.ndarray, least_dip: float
    ) -> np.ndarray:
        across = self._diameter_m / light.grid.cell_m
        crown_cells = math.pi / 4 * across**2
        ways = uphill(light.values, lit)
        split_clusters(isols, ways, _CLUSTER_AREAS * crown_cells)
        labels = climb(ways, isols, math.ceil(_RADIUS_DIAMETERS * across))
        rejoin_fragments(labels, light.values, _FRAGMENT_AREAS * crown_cells, least_dip)
        return labels

    def _on_scene(self, labels: np.ndarray, network: Network, scene: Scene) -> Crowns:
        """Crowns on the scene's own cells, each with a given top or else its brightest cell."""
        blocks = self._working_blocks(scene)
        labels = blocks.enlarged_labels(labels)
        labels *= network.allowed
        brightness = Raster(blocks.enlarged(network.light.values), scene.grid)
        outlines = Raster(labels, scene.grid)
        if scene.treetops is None:
            crowns = crowns_from_labels(outlines, brightness)
        else:
            spare = blocks.repeated(network.lit) & network.allowed
            crowns = share_among_tops(outlines, brightness, scene.treetops, spare)
        # A lawn has no valleys to bound it.
        return trim_far(crowns, _RADIUS_DIAMETERS * self._diameter_m)
