"""Large inputs made from the reference data, each built once in a scratch folder."""

import subprocess
import sys
from pathlib import Path

import laspy
import numpy as np
import rasterio
from rasterio.windows import Window

from canopy.files.atomic import atomic_write
from scripts.accuracy.common import data_folder

_JITTER_M = 0.2
_BLOCK_PIXELS = 512
_STRIP_SHARE = 0.25
_PLOT_M, _PLOT_SPACING_M = 20, 200


def survey(scratch: Path, tiles: int = 1, side_m: int = 900) -> list[Path]:
    """Real returns mirrored into `tiles` by `tiles` LAZ files, with no ground class."""
    folder = scratch / f"survey_{tiles}_{side_m}"
    if not folder.exists():
        maker, draft = data_folder().parent / "tools" / "make_survey.py", scratch / "draft"
        flags = ["--tiles", str(tiles), "--side", str(side_m)]
        subprocess.run([sys.executable, maker, draft, *flags], check=True)
        draft.rename(folder)
    return sorted(folder.glob("*.laz"))


def denser(scratch: Path, tile: Path, times: int) -> Path:
    """The tile's points `times` over, each copy moved a little."""
    path, random = scratch / f"{tile.parent.name}_times_{times}.laz", np.random.default_rng(0)
    if not path.exists():
        with (
            atomic_write(path) as draft,
            laspy.open(tile) as reader,
            laspy.open(draft, "w", header=reader.header) as writer,
        ):
            steps = round(_JITTER_M / reader.header.scales[0])
            for chunk in reader.chunk_iterator(500_000):
                x, y = chunk.X.copy(), chunk.Y.copy()
                for _ in range(times):
                    east, north = random.integers(-steps, steps + 1, (2, len(chunk)))
                    chunk.X, chunk.Y = x + east, y + north
                    writer.write_points(chunk)
    return path


def strips(scratch: Path, tile: Path, count: int) -> Path:
    """A folder with the tile's points dealt out to overlapping strips, a quarter as wide as it."""
    folder = scratch / f"{tile.parent.name}_strips_{count}"
    if not folder.exists():
        cloud = laspy.read(tile)
        across = (cloud.X - cloud.X.min()) / np.ptp(cloud.X)
        across += _STRIP_SHARE * np.random.default_rng(0).random(len(cloud))
        _write_parts(folder, cloud, (count * across / (1 + _STRIP_SHARE)).astype(int), count)
    return folder


def plots(scratch: Path, tile: Path, count: int) -> Path:
    """A folder of squares of 20 m that are cut from the tile and moved 200 m apart."""
    folder = scratch / f"{tile.parent.name}_plots_{count}"
    if not folder.exists():
        cloud = laspy.read(tile)
        x, y = np.asarray(cloud.x), np.asarray(cloud.y)
        cols, rows = (((axis - axis.min()) // _PLOT_M).astype(int) for axis in (x, y))
        gap_m = _PLOT_SPACING_M - _PLOT_M
        cloud.x, cloud.y = x + gap_m * cols, y + gap_m * rows
        _write_parts(folder, cloud, rows * (cols.max() + 1) + cols, count)
    return folder


def _write_parts(folder: Path, cloud: laspy.LasData, parts: np.ndarray, count: int) -> None:
    """`parts` gives the number of each point's file. Those from `count` on are left out."""
    with atomic_write(folder) as draft:
        draft.mkdir()
        for part in range(count):
            cloud[parts == part].write(draft / f"{part:04}.laz")


def orthophoto(scratch: Path, side: int = 10_000) -> Path:
    """The YELL image mirrored into a tiled, deflated RGB GeoTIFF at 10 cm."""
    path = scratch / f"orthophoto_{side}.tif"
    if path.exists():
        return path
    with rasterio.open(data_folder() / "neon" / "YELL_rgb.tif") as source:
        pixels, profile = source.read(), dict(source.meta)
    rows, cols = (np.pad(np.arange(n), (0, side), "symmetric")[:side] for n in pixels.shape[1:])
    profile |= {"width": side, "height": side, "tiled": True, "compress": "deflate"}
    with atomic_write(path) as draft, rasterio.open(draft, "w", **profile) as target:
        for top in range(0, side, _BLOCK_PIXELS):
            strip = pixels[:, rows[top : top + _BLOCK_PIXELS]][:, :, cols]
            target.write(strip, window=Window(0, top, side, strip.shape[1]))
    return path
