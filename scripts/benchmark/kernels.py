"""Each kernel against the library that it replaces, as ratios of CPU time on one thread.

Run as `python -m scripts.benchmark.kernels [SIDE]`. The CHM is that of the simulated conifer
stand, mirrored to SIDE by SIDE cells.
"""

import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from pykrige.ok import OrdinaryKriging
from rasterio import features
from scipy import ndimage
from skimage import measure, morphology, segmentation

from canopy.io.points import read_points
from canopy.kernels.flood import flood
from canopy.kernels.interpolation import krige
from canopy.kernels.maxima import extended_maxima, reconstruct, regional_maxima, window_maxima
from canopy.kernels.morphology import opening
from canopy.kernels.outlines import trace_outlines
from canopy.kernels.runtime import limited_threads
from canopy.kernels.smoothing import TRUNCATE_SIGMAS, gaussian
from canopy.lidar.terrain import KRIGING_RADIUS_M, Variogram
from canopy.mapping.in_memory import height_models
from scripts.accuracy.common import PROJECT, print_table
from scripts.benchmark.timing import best_seconds

CELL_M = 0.5
MIN_HEIGHT_M = 2.0
DEPTH_M = 0.5
KRIGED_SIDE = 100  # PyKrige holds a matrix of every pair of samples.
KRIGING_NEIGHBOURS = 32
WARM_UP_SIDE = 32


class Contest(NamedTuple):
    operation: str
    library: str
    ours: Callable[[], object]
    theirs: Callable[[], object]


def mirrored_chm(side: int) -> np.ndarray:
    """A centimetre of noise keeps the copies from tying with each other."""
    cloud = read_points(PROJECT / "sample_data" / "conifer.laz")
    stand = np.nan_to_num(height_models(cloud, resolution_m=CELL_M).chm.values[1:-1, 1:-1])
    noise = np.random.default_rng(0).random((side, side), np.float32) / 100
    return np.pad(stand, (0, side), mode="symmetric")[:side, :side] + noise


def segmentation_contests(chm: np.ndarray) -> Iterator[Contest]:
    canopy, lowered, inverted = chm >= MIN_HEIGHT_M, chm - np.float32(DEPTH_M), -chm
    tops = window_maxima(gaussian(chm, 1), 3, canopy)
    count, markers = len(tops[0]), np.zeros(chm.shape, np.int32)
    markers[tops] = np.arange(1, count + 1)
    crowns = flood(chm, markers, canopy)
    yield Contest(
        "Watershed",
        "scikit-image",
        lambda: flood(chm, markers, canopy),
        lambda: segmentation.watershed(inverted, markers, mask=canopy),
    )
    yield Contest(
        "Reconstruction",
        "scikit-image",
        lambda: reconstruct(lowered, chm),
        lambda: morphology.reconstruction(lowered, chm),
    )
    yield Contest(
        "h-maxima",
        "scikit-image",
        lambda: extended_maxima(chm, DEPTH_M),
        lambda: morphology.h_maxima(chm, DEPTH_M),
    )
    yield Contest(
        "Regional maxima",
        "scikit-image",
        lambda: regional_maxima(chm),
        lambda: measure.label(morphology.local_maxima(chm)),
    )
    yield Contest(
        "Outlines",
        "rasterio",
        lambda: trace_outlines(crowns, count, (0, 0), 1.0),
        lambda: sum(1 for _ in features.shapes(crowns, crowns > 0)),
    )


def filter_contests(chm: np.ndarray) -> Iterator[Contest]:
    yield Contest(
        "Opening, square of 21 cells",
        "scipy",
        lambda: opening(chm, 10),
        lambda: ndimage.grey_opening(chm, size=21),
    )
    yield Contest(
        "Gaussian, sigma of 2 cells",
        "scipy",
        lambda: gaussian(chm, 2),
        lambda: ndimage.gaussian_filter(chm, 2, truncate=TRUNCATE_SIGMAS),
    )


def kriging_contest(side: int) -> Contest:
    """Rolling ground with a return in half the cells. PyKrige's set-up is not timed."""
    south, east, chance = np.random.default_rng(0).random((3, side, side), np.float32)
    y, x = np.indices((side, side)) + np.array([south, east])
    sampled, everywhere, model = chance < 0.5, np.ones((side, side), np.bool_), Variogram()
    z = np.where(sampled, np.sin(x / 9) + np.cos(y / 13), np.nan).astype(np.float32)
    power = [model.scale_m2, model.exponent, model.nugget_m2]
    system = OrdinaryKriging(x[sampled], y[sampled], z[sampled], "power", power)
    centres = np.arange(side) + 0.5
    return Contest(
        f"Kriging, {side} by {side} cells",
        "PyKrige",
        lambda: krige(z, south, east, model, KRIGING_RADIUS_M, everywhere),
        lambda: system.execute(
            "grid", centres, centres, backend="C", n_closest_points=KRIGING_NEIGHBOURS
        ),
    )


def contests(chm: np.ndarray) -> Iterator[Contest]:
    yield from segmentation_contests(chm)
    yield from filter_contests(chm)
    yield kriging_contest(min(len(chm), KRIGED_SIDE))


def timed(contest: Contest) -> list[object]:
    ours, theirs = best_seconds(contest.ours), best_seconds(contest.theirs)
    return [contest.operation, contest.library, ours, theirs, f"{theirs / ours:.1f}"]


def main(side: int = 4000) -> None:
    chm = mirrored_chm(side)
    with limited_threads(1):
        for contest in contests(chm[:WARM_UP_SIDE, :WARM_UP_SIDE].copy()):
            contest.ours()
        header = ["Operation", "Library", "Canopy (s)", "Library (s)", "Times as fast"]
        print_table(header, map(timed, contests(chm)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
