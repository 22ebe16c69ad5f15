"""How often sound plots get a warning, and how often a simulated fault in them is noticed.

Run as `python -m scripts.accuracy.doubts`.
"""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import canopy
from canopy.core.errors import collecting_warnings
from canopy.lidar.height_models import heights_above

from .common import data_folder

CLOUDS = ("forests/*/*.laz", "idtrees/*.la[sz]", "vercors/*.laz", "perm/*.laz", "surveys/*.laz")
CHMS = ("idtrees/*_chm.tif", "repeat/*.tif", "luquillo/chm.tif", "surveys/*_chm.tif")
SPOILT_EVERY = 4


def found(patterns: tuple[str, ...]) -> list[Path]:
    return sorted(path for pattern in patterns for path in data_folder().glob(pattern))


def warnings_of(work: Callable[[], object]) -> str:
    with collecting_warnings() as messages:
        work()
    return " ".join(messages)


def faults(path: Path, scratch: Path) -> Iterator[tuple[str, str, Callable[[], object]]]:
    """Each fault's name, words of its warning, and the call that should give it."""
    cloud = canopy.read_points(path)
    dem, chm = canopy.height_models(cloud)
    heights_m, codes = heights_above(cloud, dem), cloud.classification

    def modelled(**changes: np.ndarray) -> Callable[[], object]:
        return partial(canopy.height_models, replace(cloud, **changes))

    def read(values: np.ndarray) -> None:
        canopy.write_raster(scratch, chm.with_values(values))
        canopy.read_chm(scratch)

    is_lifted = np.random.default_rng(0).random(len(cloud)) < 0.5
    sloping_m = 0.1 * (cloud.x - cloud.x.min())  # Most of the clouds are normalised.
    bare = {"z": cloud.z + sloping_m, "classification": np.ones_like(codes)}
    as_roofs = np.where(heights_m > 2, np.uint8(6), codes)
    yield "Canopy in class 6", "class 6", modelled(classification=as_roofs)
    yield "Only returns over 2 m", "no ground", modelled(**bare, withheld=~(heights_m > 2))
    yield "Two flights 3 m apart", "two grounds", modelled(**bare | {"z": cloud.z + 3 * is_lifted})
    yield "A DSM 15 m up as a CHM", "(DSM)", partial(read, chm.values + 15)
    yield "A CHM in decimetres", "--z-unit", partial(read, chm.values * 10)


def main() -> None:
    for kind, paths in ("clouds", found(CLOUDS)), ("CHMs", found(CHMS)):
        warned = 0
        for path in paths:
            findings = canopy.describe_inputs(path)["findings"]
            said = [each["message"] for each in findings if each["grade"] != "note"]
            # Many of these files state no CRS, which is true and no doubt about their trees.
            if said := [message for message in said if "has no CRS" not in message]:
                warned += 1
                print(path.name, *said)
        print(f"Sound {kind} with a warning: {warned} of {len(paths)}")
    noticed, paths = Counter[str](), found(CLOUDS)[::SPOILT_EVERY]
    with tempfile.TemporaryDirectory() as folder, collecting_warnings():
        for path in paths:
            for name, words, work in faults(path, Path(folder, "chm.tif")):
                noticed[name] += words in warnings_of(work)
    for name, count in noticed.items():
        print(f"{name}: {count} of {len(paths)}")


if __name__ == "__main__":
    main()
