"""Where in an image trees may be: by tree cover, by classes, by rules of colour, or everywhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from canopy.core.errors import InputError, warn
from canopy.core.method import Method, Scene
from canopy.core.options import Options, option
from canopy.core.raster import Image, Raster
from canopy.optical import cover_classes, spectra
from canopy.optical.cover_classes import CoverClass
from canopy.optical.map_blocks import Blocks
from canopy.optical.unused_settings import warn_if_set
from canopy.segment import smooth, smoothing_reach_m

# Wider than the evenly lit top of a crown, which would otherwise pass for grass.
_TEXTURE_SIGMA_M = 2.0
# Otsu's rule cuts even an unbroken canopy in two, so its answers are held to plausible ranges.
_NDVI_RANGE = (0.05, 0.35)
_EXCESS_GREEN_RANGE = (0.02, 0.06)
_SHADE_SHARE_OF_LIT = 0.6
# Infrared is mostly recorded without a photograph's gamma, so a crown's far side is darker.
_INFRARED_SHADE_SHARE_OF_LIT = 0.35
_GRASS_SHARE_OF_ROUGH = 0.3
_LEAST_TREE_SHARE = 0.002
_LEAST_KEPT_SHARE = 0.4
# Tree classes of this contrast, where they fill this much of the image, are evidence of crowns.
_EVIDENT_CONTRAST, _LEAST_EVIDENT_SHARE = 0.15, 0.25
_LEAST_SEEN_SHARE, _LEAST_COVER_RATIO = 0.4, 1.75
# One step of 8-bit data has this variance, so a saturated or constant band stays invertible.
_VARIANCE_FLOOR = (1 / 255) ** 2 / 12


@dataclass(frozen=True, kw_only=True)
class GaussianClass(Options):
    """A named multivariate normal distribution. The covariance is stored row after row."""

    name: str
    mean: tuple[float, ...]
    covariance: tuple[float, ...]

    def __post_init__(self) -> None:
        super().__post_init__()
        size = len(self.mean)
        if size == 0 or len(self.covariance) != size**2 or np.linalg.eigvalsh(self._matrix)[0] <= 0:
            raise InputError(f"The class '{self.name}' has no valid covariance. Train it again.")

    @property
    def _matrix(self) -> np.ndarray:
        return np.reshape(self.covariance, (len(self.mean), -1))

    def log_likelihood(self, features: np.ndarray) -> np.ndarray:
        """The log density, less its constant, of values whose first axis is the feature."""
        root = np.linalg.cholesky(self._matrix)
        total = np.zeros(features.shape[1:])
        # Term by term: a matrix product may round differently for another size of tile.
        for row in np.linalg.inv(root):
            terms = zip(row, features, self.mean, strict=True)
            total += sum(weight * (values - mean) for weight, values, mean in terms) ** 2
        return -0.5 * total - np.log(root.diagonal()).sum()


def fit_class(name: str, features: np.ndarray) -> GaussianClass:
    """The distribution of samples given as (feature, sample)."""
    covariance = np.atleast_2d(np.cov(features)) + _VARIANCE_FLOOR * np.eye(len(features))
    mean = features.mean(axis=1, dtype=np.float64)
    return GaussianClass(name=name, mean=tuple(mean), covariance=tuple(covariance.ravel()))


def most_likely(classes: Sequence[GaussianClass], features: np.ndarray) -> np.ndarray:
    """The index of the likeliest class under equal priors, or -1 where a feature is NaN."""
    best = np.full(features.shape[1:], -np.inf)
    winner = np.full(features.shape[1:], -1, np.int32)
    for index, candidate in enumerate(classes):
        likelihood = candidate.log_likelihood(features)
        winner[likelihood > best] = index
        np.fmax(best, likelihood, out=best)
    return winner


@dataclass(frozen=True, kw_only=True)
class TreeMask(Options):
    """Cells that are tree cover; of an unsupervised or trained tree class; or green and rough."""

    kind: Literal["auto", "unsupervised", "rules", "trained", "none"] = option(
        "auto", "How trees are told from the rest. A threshold for a rule turns auto into rules"
    )
    min_cover: float = option(0.5, "The least chance of tree canopy, for auto", low=0, high=1)
    min_greenness: float | None = option(None, "Least NDVI, or excess green", low=-1, high=2)
    min_brightness: float | None = option(None, "Darker cells are shade", low=0)
    min_texture: float | None = option(None, "Cells of less relative contrast are grass", low=0)
    smoothing_m: float = option(0.15, "Gaussian sigma that removes specks", low=0, high=10)
    classes: tuple[CoverClass, ...] = option((), "The unsupervised classes, if not to be found")
    bands: tuple[str, ...] = option((), "The bands that the classes were trained on")
    tree_classes: tuple[GaussianClass, ...] = option((), "Trained classes that are trees")
    other_classes: tuple[GaussianClass, ...] = option((), "Trained classes that are not")

    def __post_init__(self) -> None:
        super().__post_init__()
        has_rule = self.min_brightness or (self.min_greenness, self.min_texture) != (None, None)
        if self.kind == "auto" and has_rule:
            object.__setattr__(self, "kind", "rules")
        classes = self.tree_classes + self.other_classes
        complete = self.tree_classes and self.other_classes
        if self.kind == "trained" and not (
            complete and all(len(known.mean) == len(self.bands) for known in classes)
        ):
            raise InputError("The trained mask lacks classes or bands. Train it with --training.")

    @property
    def reach_m(self) -> float:
        """How far the mask looks, for cells of up to 2 m, besides the tree cover's own reach."""
        if self.kind == "none":
            return 0.0
        if self.kind in ("auto", "unsupervised"):
            return cover_classes.REACH_M if self.classes else 0.0
        # Texture looks three sigmas from a block, and blocks are cut by the border.
        texture_m = 5 * _TEXTURE_SIGMA_M if self.kind == "rules" else 0.0
        return max(smoothing_reach_m(self.smoothing_m, 2.0), texture_m)

    @property
    def plain_share(self) -> float:
        """The share of the image that is plainly crowns on shade."""
        return sum(known.share for known in self.classes if known.cover == "plain")

    def fitted(self, samples: Sequence[Scene]) -> Self:
        """A copy with the classes, or each automatic threshold, chosen."""
        images = [sample.image for sample in samples if sample.image is not None]
        if samples:
            self._warn_of_idle_settings(samples[0])
        if self.kind in ("auto", "unsupervised") and images and samples[0].mask is None:
            return self._with_classes(samples, images)
        if self.kind != "rules" or not images:
            return self
        mask, infrared = self, spectra.has_infrared(images[0])
        if mask.min_greenness is None and spectra.has_colour(images[0]):
            limits = _NDVI_RANGE if infrared else _EXCESS_GREEN_RANGE
            cut = spectra.otsu_threshold(spectra.pooled(map(self._greenness, images)))
            mask = replace(mask, min_greenness=float(np.clip(cut, *limits)))
        if mask.min_brightness:
            brightness = spectra.pooled(map(self._brightness, images))
            spectra.warn_if_above_all("min_brightness", mask.min_brightness, brightness)
        if mask.min_brightness is None:
            green = spectra.pooled(self._brightness(image)[mask._green(image)] for image in images)
            share = _INFRARED_SHADE_SHARE_OF_LIT if infrared else _SHADE_SHARE_OF_LIT
            mask = replace(mask, min_brightness=share * _upper_quartile(green))
        if mask.min_texture is None:
            lit = spectra.pooled(_texture(image)[mask._passes(image)] for image in images)
            mask = replace(mask, min_texture=_GRASS_SHARE_OF_ROUGH * _upper_quartile(lit))
        _warn_if_short_of_cover(samples, mask)
        return mask

    def cells(self, scene: Scene) -> np.ndarray:
        """Cells that may hold a tree. The user's mask, or heights, replace cover and rules."""
        eligible, image = scene.eligible(), scene.image
        if image is not None and self.kind == "trained":
            return eligible & self._classed_as_tree(image)
        if image is None or scene.mask is not None or self.kind == "none":
            return eligible
        is_tall = False if scene.chm is None else ~np.isnan(scene.chm.values)
        if not (eligible & np.logical_not(is_tall)).any():
            return eligible
        if self.kind == "rules":
            return eligible & (is_tall | self._passes(image))
        if self.kind == "unsupervised":
            trees = cover_classes.cells_of(image, self.classes, lambda c: c.cover != "other")
        else:
            trees = cover_classes.cells_of(image, self.classes, lambda c: c.cover == "plain")
            trees |= self._covered(scene)
        return eligible & (is_tall | trees)

    def _covered(self, scene: Scene) -> np.ndarray:
        return _cover_of(scene) >= self.min_cover

    def _with_classes(self, samples: Sequence[Scene], images: Sequence[Image]) -> Self:
        mask = replace(self, classes=self.classes or cover_classes.find_classes(images))
        if self.kind == "unsupervised" or samples[0]._tree_cover is None:
            return replace(mask, kind="unsupervised")
        if self.classes or any(sample.chm is not None for sample in samples):
            return mask
        if np.mean([self._covered(sample).mean() for sample in samples]) < _LEAST_TREE_SHARE:
            warn(
                "The detector sees almost no tree cover in the image, so the unsupervised mask is "
                "used, which may take other plants for trees. Check the result, or give --mask or "
                "--training."
            )
            return replace(mask, kind="unsupervised")
        if not mask._misses_evident_trees(samples, images):
            return mask
        trusted = (replace(c, cover="plain") if _is_evident(c) else c for c in mask.classes)
        return replace(mask, classes=tuple(trusted))

    def _misses_evident_trees(self, samples: Sequence[Scene], images: Sequence[Image]) -> bool:
        """In an unfamiliar image the network's cover sinks, though it stays highest on crowns.

        That tells crowns that it misses from sunlit ground that it rightly leaves out.
        """
        if sum(known.share for known in self.classes if _is_evident(known)) < _LEAST_EVIDENT_SHARE:
            return False
        cover = np.concatenate([_cover_of(sample).ravel() for sample in samples])
        evident = [cover_classes.cells_of(i, self.classes, _is_evident).ravel() for i in images]
        is_evident, is_known = np.concatenate(evident), ~np.isnan(cover)
        inside, outside = cover[is_evident & is_known], cover[~is_evident & is_known]
        if not (len(inside) and len(outside)):
            return False
        is_missed = np.mean(inside >= self.min_cover) < _LEAST_SEEN_SHARE
        return bool(is_missed and inside.mean() > _LEAST_COVER_RATIO * outside.mean())

    def _warn_of_idle_settings(self, sample: Scene) -> None:
        replaced = None if sample.chm is None else "where there are heights"
        replaced = replaced if sample.mask is None else "with --mask"
        kinds = {name: ["rules"] for name in ("min_greenness", "min_brightness", "min_texture")}
        kinds |= {"min_cover": ["auto"], "smoothing_m": ["rules", "trained"]}
        kinds |= {"classes": ["auto", "unsupervised"]}
        kinds |= {name: ["trained"] for name in ("bands", "tree_classes", "other_classes")}
        for name in filter(lambda name: getattr(self, name), kinds):
            if self.kind not in kinds[name]:
                warn_if_set(self, [name], f"while mask.kind is {self.kind}", "mask.")
            elif self.kind != "trained" and replaced:
                warn_if_set(self, [name], replaced, "mask.")

    def _green(self, image: Image) -> np.ndarray:
        if self.min_greenness is None:
            return ~np.isnan(image.values[0])
        return self._greenness(image) >= self.min_greenness

    def _passes(self, image: Image) -> np.ndarray:
        """Cells that pass each rule whose threshold is set."""
        cells = self._green(image)
        if self.min_brightness:
            cells &= self._brightness(image) >= self.min_brightness
        if self.min_texture:
            cells &= _texture(image) >= self.min_texture
        return cells

    def _classed_as_tree(self, image: Image) -> np.ndarray:
        features = np.stack([image.band(name) for name in self.bands])
        winner = most_likely(self.tree_classes + self.other_classes, features)
        is_tree = np.where(winner < 0, np.nan, winner < len(self.tree_classes))
        return self._smoothed(is_tree, image) >= 0.5

    def _greenness(self, image: Image) -> np.ndarray:
        return self._smoothed(spectra.vegetation_index(image), image)

    def _brightness(self, image: Image) -> np.ndarray:
        return self._smoothed(spectra.intensity(image), image)

    def _smoothed(self, values: np.ndarray, image: Image) -> np.ndarray:
        return smooth(Raster(values, image.grid), self.smoothing_m).values


def _cover_of(scene: Scene) -> np.ndarray:
    if scene._tree_cover is None:
        raise ValueError("the scene has no tree cover")
    return scene._tree_cover(scene)


def _is_evident(known: CoverClass) -> bool:
    return known.cover != "other" and known.contrast > _EVIDENT_CONTRAST


def mask_name(method: Method, scene: Scene) -> str | None:
    """In words, the mask that a fitted method takes in this scene, if it has a `TreeMask`."""
    mask = getattr(method, "mask", None)
    if not isinstance(mask, TreeMask):
        return None
    if mask.kind == "trained":
        return "trained classes"
    if scene.mask is not None:
        return "your own"
    if scene.chm is not None and method.needs != "image":
        return "heights"
    if mask.kind == "auto":
        return "the network's tree cover" + " and unsupervised classes" * bool(mask.plain_share)
    return {"unsupervised": "unsupervised classes", "rules": "rules of colour"}.get(
        mask.kind, "none"
    )


def _warn_if_short_of_cover(samples: Sequence[Scene], mask: TreeMask) -> None:
    """Brown and leafless crowns fail the rules of colour, and would go missing unnoticed."""
    judged = [s for s in samples if s._tree_cover and s.chm is None and s.mask is None]
    kept = [mask.cells(sample)[mask._covered(sample)] for sample in judged]
    if sum(map(len, kept)) and (share := np.concatenate(kept).mean()) < _LEAST_KEPT_SHARE:
        warn(
            f"The mask of colour keeps {share:.0%} of the tree cover that the detector sees. "
            "If trees are missing, set mask.kind to auto and leave out its thresholds."
        )


def _texture(image: Image) -> np.ndarray:
    """The local coefficient of variation of brightness: crowns shade themselves, lawns do not."""
    brightness, blocks = spectra.intensity(image), Blocks.of_about(_TEXTURE_SIGMA_M, image.grid)
    mean = smooth(blocks.means(brightness), _TEXTURE_SIGMA_M).values
    square = smooth(blocks.means(brightness**2), _TEXTURE_SIGMA_M).values
    deviation = np.sqrt(np.maximum(square - mean**2, 0))
    return blocks.repeated(deviation / np.maximum(mean, spectra.DARKEST))


def _upper_quartile(values: np.ndarray) -> float:
    return max(spectra.percentile(values, 75), 0.0)
