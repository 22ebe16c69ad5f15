"""Valley following on Gougeon's 5 km scene, against one smoothing and one labelling in scipy.

The scene is the near infrared of the simulated conifer stand, at 1 m, mirrored to fill it.
"""

import sys
import time

import numpy as np
from scipy import ndimage

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Band, Image
from canopy.io.raster.mosaic import read_image
from canopy.optical.valley_following import ValleyFollowing
from scripts.accuracy.common import PROJECT, print_table
from scripts.benchmark.timing import best_seconds

SAMPLE_CELLS = 500


def mirrored_stand(side: int) -> Scene:
    stand = read_image(PROJECT / "sample_data" / "conifer_cir.tif", resolution_m=1.0)
    nir = stand.band("nir")[1:-1, 1:-1]
    values = np.pad(nir, (0, side), mode="symmetric")[None, :side, :side].copy()
    return Scene(image=Image(values, Grid(1.0, 0, 0, side, side), (Band("nir"),)))


def main(side: int = 5000) -> None:
    scene, sample = mirrored_stand(side), mirrored_stand(min(side, SAMPLE_CELLS))
    assert scene.image is not None
    nir = scene.image.band("nir")
    typical = nir.mean()
    crowns = len(ValleyFollowing().fitted([sample]).delineate(scene))
    valley = best_seconds(
        lambda: ValleyFollowing().fitted([sample]).delineate(scene), time.perf_counter
    )
    floor = best_seconds(
        lambda: ndimage.label(ndimage.gaussian_filter(nir, 2) > typical), time.perf_counter
    )
    print_table(
        ["Image", "Crowns", "Valley following (s)", "gaussian_filter + label (s)", "Ratio"],
        [[f"{side} x {side}", crowns, valley, floor, valley / floor]],
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
