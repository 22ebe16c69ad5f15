"""Curves of crown means across a flight line (Leckie et al. 2005), and a correction by one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Image, Raster
from canopy.kernels.regions import zonal_count, zonal_mean
from canopy.optical.map_blocks import Blocks
from canopy.optical.spectra import percentile, pooled
from canopy.optical.track import Track
from canopy.optical.tree_mask import TreeMask
from canopy.optical.valley_following import ValleyFollowing

Form = Literal["additive", "gain"]
Signature = Literal["mean", "lit"]

LEAST_CROWNS = 30
_BLOCK_M, _CONTRAST_BLOCK_M = 2.0, 5.0
_SHADE_PERCENT = 2
_PATCH_M = 15.0
_JUDGED_BANDS = 12
_TINY = np.finfo(np.float32).tiny


class CrownMeans(NamedTuple):
    """Each crown's centre in metres, its area in cells, and its mean (crown, band)."""

    x: np.ndarray
    y: np.ndarray
    cells: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class ViewCurves:
    """Each band's brightness against distance from nadir, level beyond the outermost crowns.

    `coefficients` (power, band) are for distances in swath widths.
    """

    track: Track
    coefficients: np.ndarray
    span_m: tuple[float, float]

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def at_nadir(self) -> np.ndarray:
        return self.at(np.zeros(()))

    def position(self, from_nadir_m: np.ndarray) -> np.ndarray:
        return np.clip(from_nadir_m, *self.span_m) / self.track.swath_m

    def at(self, from_nadir_m: np.ndarray) -> np.ndarray:
        """The curves' values, with the band as the first axis."""
        powers = self.position(from_nadir_m)[..., None] ** np.arange(self.degree + 1)
        return np.tensordot(self.coefficients, powers, (0, -1))


@dataclass(frozen=True, eq=False)
class Correction:
    """Removes an `effect`: what view angle and light have added, or the log of their gain."""

    form: Form
    effect: ViewCurves

    def applied(self, values: np.ndarray, from_nadir_m: np.ndarray) -> np.ndarray:
        effect = self.effect.at(from_nadir_m)
        return values * np.exp(-effect) if self.form == "gain" else values - effect

    def undone(self, values: np.ndarray, from_nadir_m: np.ndarray) -> np.ndarray:
        opposite = replace(self.effect, coefficients=-self.effect.coefficients)
        return Correction(self.form, opposite).applied(values, from_nadir_m)

    def shifted(self, change: np.ndarray) -> "Correction":
        """With each band's effect greater by so much, all across the line."""
        coefficients = self.effect.coefficients.copy()
        coefficients[0] += change
        return Correction(self.form, replace(self.effect, coefficients=coefficients))


def fit_curves(means: CrownMeans, tracks: Sequence[Track], degree: int | None) -> ViewCurves:
    """Least squares on the likeliest track, of the likelier degree unless one is given.

    A cubic, or a track that is oblique to the first, has to earn its extra term by the Bayesian
    information criterion. Neighbouring crowns are alike, so it counts patches of forest.
    """
    patches = len(np.unique(means.x // _PATCH_M + 1j * (means.y // _PATCH_M)))
    judged = means._replace(values=means.values[:, :: 1 + means.values.shape[1] // _JUDGED_BANDS])

    def criterion(track: Track, degree: int) -> float:
        fitted = _fit(judged, track, degree).at(track.from_nadir_m(means.x, means.y))
        variances = np.average((judged.values.T - fitted) ** 2, 1, means.cells) + _TINY
        is_oblique = round(track.azimuth_deg - tracks[0].azimuth_deg) % 90 != 0
        return patches * np.log(variances).mean() + (degree + is_oblique) * np.log(len(means.x))

    track = min(tracks, key=lambda track: criterion(track, degree or 2))
    return _fit(means, track, degree or min((2, 3), key=partial(criterion, track)))


def lit_side(labels: Raster, bands: np.ndarray) -> Raster:
    """The cells of each crown that are at least as bright as its mean."""
    brightness = bands.mean(axis=0)
    means = zonal_mean(labels.values, brightness, int(labels.values.max())).astype(np.float32)
    return labels.with_values(labels.values * (brightness >= np.append(0, means)[labels.values]))


def block_contrasts(windows: Iterable[Image]) -> CrownMeans:
    """The standard deviation of brightness in blocks about as large as a crown."""
    brightness = ((image.grid, image.values.mean(axis=0)) for image in windows)
    blocks = crown_means(
        (_block_labels(grid, _CONTRAST_BLOCK_M), np.array([values, values**2]))
        for grid, values in brightness
    )
    mean, mean_square = blocks.values.T
    return blocks._replace(values=np.sqrt((mean_square - mean**2).clip(0))[:, None])


def crown_means(layers: Iterable[tuple[Raster, np.ndarray]]) -> CrownMeans:
    """The means of labelled crowns, from windows of labels and values (band, row, column)."""
    tables = []
    for labels, bands in layers:
        grid, count = labels.grid, int(labels.values.max())
        cells = np.indices(grid.shape, np.float32)
        rows, cols, *means = (zonal_mean(labels.values, v, count) for v in (*cells, *bands))
        areas = zonal_count(labels.values, count)
        tables.append(np.column_stack([*grid.centres(rows, cols), areas, *means]))
    table = np.concatenate(tables)
    table = table[np.isfinite(table).all(axis=1)]
    return CrownMeans(table[:, 0], table[:, 1], table[:, 2], table[:, 3:])


def isolate_crowns(
    windows: Sequence[Image], tracks: Sequence[Track], shade: np.ndarray | None = None
) -> tuple[list[Raster], np.ndarray]:
    """Crown labels by valley following, and the level of the shade they were found in, by band.

    Outlines depend on brightness, and means on outlines. So the windows first lose their own
    across-track trend, and their shade is brought to `shade`, such as another line's.
    """
    blocks = crown_means((_block_labels(image.grid, _BLOCK_M), image.values) for image in windows)
    if len(blocks.x) >= LEAST_CROWNS:
        trend = fit_curves(blocks, tracks, 3)
        windows = [_levelled(image, trend) for image in windows]
    bands = zip(*(image.values for image in windows), strict=True)
    own = np.array([percentile(pooled(band), _SHADE_PERCENT) for band in bands], np.float32)
    shade = own if shade is None else shade
    shift = (shade - own)[:, None, None]
    scenes = [Scene(image=replace(w, values=(w.values + shift).clip(min=0))) for w in windows]
    # The unsupervised mask may leave only a road in a clearing, which would bend the curve.
    # Fitted edges would make outlines follow contrast, and wider smoothing the swath's edge.
    rules = TreeMask(kind="rules", min_brightness=0)
    method = ValleyFollowing(mask=rules, fit_edges=False, smoothing_m=0.3).fitted(scenes)
    return [method.delineate(scene).labels for scene in scenes], shade


def _fit(means: CrownMeans, track: Track, degree: int) -> ViewCurves:
    from_nadir_m = track.from_nadir_m(means.x, means.y)
    powers = polynomial.polyvander(from_nadir_m / track.swath_m, degree)
    # By area, because slivers of crowns cut by the swath's edge are dark and would bend the curve.
    weights = np.sqrt(means.cells)[:, None]
    coefficients = np.linalg.lstsq(powers * weights, means.values * weights, rcond=None)[0]
    return ViewCurves(track, coefficients, _trusted_span_m(from_nadir_m, track))


def _trusted_span_m(from_nadir_m: np.ndarray, track: Track) -> tuple[float, float]:
    """The crowns' range and a little more, since their centres stop short of the swath's edge."""
    margin_m = 0.05 * np.ptp(from_nadir_m)
    left_m = max(from_nadir_m.min() - margin_m, track.left_m - track.nadir_m)
    return left_m, min(from_nadir_m.max() + margin_m, track.right_m - track.nadir_m)


def _block_labels(grid: Grid, side_m: float) -> Raster:
    rows, cols = Blocks.of_about(side_m, grid).holding(np.arange(grid.rows), np.arange(grid.cols))
    return Raster((rows[:, None] * (cols[-1] + 1) + cols + 1).astype(np.int32), grid)


def _levelled(image: Image, curves: ViewCurves) -> Image:
    grid = image.grid
    x, y = grid.centres(np.arange(grid.rows)[:, None], np.arange(grid.cols))
    trend = curves.at(curves.track.from_nadir_m(x, y)) - curves.at_nadir[:, None, None]
    return replace(image, values=image.values - trend.astype(np.float32))
