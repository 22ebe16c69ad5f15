"""How well a known shift of a real image is found, and how often an image is moved wrongly.

Run as `python -m scripts.accuracy.alignment`.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from canopy.alignment import Shift, estimate_shift
from canopy.core.method import Scene
from canopy.core.raster import Raster
from canopy.io.raster.mosaic import open_images, read_chm

from .common import data_folder, print_table
from .plots import chm_of, idtrees, neon

KNOWN_SHIFT_M = 1.5
BEARINGS = np.radians(np.arange(10, 360, 45))
KNOWN_SHIFTS_M = KNOWN_SHIFT_M * np.column_stack([np.sin(BEARINGS), np.cos(BEARINGS)])

Pair = tuple[Raster, Path]


def data_sets() -> Iterator[tuple[str, list[Pair]]]:
    surveys, savanna = data_folder() / "surveys", neon("SJER_052")
    yield "Kootenay, RGB", [(read_chm(surveys / "kootenay_chm.tif"), surveys / "kootenay_rgb.tif")]
    for kind, suffix in (("RGB", "rgb"), ("hyperspectral", "hsi")):
        for site in ("SJER_052", "MLBS", "OSBS"):
            plots = [plot for plot in (savanna, *idtrees()) if plot.site == site]
            pairs = [(chm_of(p), p.image.with_name(f"{p.name}_{suffix}.tif")) for p in plots]
            yield f"{site}, {kind}", pairs


def trials(chm: Raster, path: Path) -> tuple[Shift, list[Shift], Shift]:
    """The estimates for the image as it is, after each known shift, and turned half round."""
    mosaic = open_images(path)
    image = mosaic.read(chm.grid)
    moved = (mosaic.read(chm.grid, (east_m, north_m)) for east_m, north_m in KNOWN_SHIFTS_M)
    turned = replace(image, values=image.values[:, ::-1, ::-1])
    as_is, *shifted, unrelated = (estimate_shift([Scene(chm, i)]) for i in (image, *moved, turned))
    return as_is, shifted, unrelated


def summary(pairs: list[Pair]) -> list[object]:
    """An error counts from the image's estimated place as delivered, as none is known better."""
    as_is, shifted, unrelated = zip(*(trials(*pair) for pair in pairs), strict=True)
    delivered, found = np.array(as_is)[:, None, :2], np.array(shifted)
    errors_m = np.linalg.norm(found[..., :2] + KNOWN_SHIFTS_M - delivered, axis=-1)
    applied = found[..., 3] > 0
    half_cells_m = np.array([[chm.grid.cell_m / 2] for chm, _ in pairs])
    return [
        f"{np.median(np.linalg.norm(delivered, axis=-1)):.2f}",
        f"{sum(shift.applied for shift in as_is)} of {len(pairs)}",
        f"{(errors_m <= half_cells_m).sum()} of {errors_m.size}",
        applied.sum(),
        f"{errors_m[applied].max():.2f}" if applied.any() else "-",
        f"{sum(shift.applied for shift in unrelated)} of {len(pairs)}",
    ]


def main() -> None:
    header = [
        "Data",
        "Median offset as delivered (m)",
        "Moved as delivered",
        "Known shifts found within half a cell",
        "Applied",
        "Worst error when applied (m)",
        "Unrelated images moved",
    ]
    print_table(header, ([name, *summary(pairs)] for name, pairs in data_sets()))


if __name__ == "__main__":
    main()
