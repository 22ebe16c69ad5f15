"""Every command on squares of growing size, to show what grows faster than the area.

The heights are two real CHMs of 36 ha, two years apart, mirrored into files of 1 km². The field
plots, the stems and the image are simulated from those heights, so no score here means anything.
"""

import argparse
import shlex
import shutil
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
import rasterio

from canopy.files.atomic import atomic_write
from scripts.accuracy.common import data_folder, print_table
from scripts.benchmark.processes import Command, canopy, cost, file_sizes

_FILE_CELLS = 1000  # of 1 m
_YEARS = 2021, 2023
_PLOTS, _PLOT_RADIUS_M, _STEMS = 60, 15, 31


def _heights(year: int, top: int, left: int) -> tuple[np.ndarray, dict]:
    """One file's cells and its profile. `top` and `left` count cells from the first corner."""
    with rasterio.open(data_folder() / "repeat" / f"soap_dying_{year}.tif") as source:
        real, profile = source.read(1), dict(source.meta)
    rows, cols = (
        np.pad(np.arange(count), (0, start + _FILE_CELLS), "symmetric")[start:][:_FILE_CELLS]
        for count, start in zip(real.shape, (top, left), strict=True)
    )
    profile |= {"width": _FILE_CELLS, "height": _FILE_CELLS, "tiled": True, "compress": "deflate"}
    profile["transform"] @= rasterio.Affine.translation(left, top)
    return real[rows][:, cols], profile


def _write_rasters(folder: Path, side_km: int) -> None:
    for top, left in product(range(0, side_km * _FILE_CELLS, _FILE_CELLS), repeat=2):
        for year in _YEARS:
            heights, profile = _heights(year, top, left)
            with rasterio.open(folder / str(year) / f"{top}_{left}.tif", "w", **profile) as file:
                file.write(heights, 1)
        colours = (40 + np.multiply.outer([1, 3, 2], heights.clip(0, 60))).astype("uint8")
        profile |= {"count": 3, "dtype": "uint8", "nodata": None}
        with rasterio.open(folder / "image" / f"{top}_{left}.tif", "w", **profile) as file:
            file.write(colours)
            file.descriptions = "red", "green", "blue"


def _write_field_data(folder: Path, side_km: int) -> None:
    """Plots all over the square, and the highest cells of one plot as stems."""
    random, side = np.random.default_rng(0), 2 * _PLOT_RADIUS_M
    plots = ["x,y,volume"]
    for _ in range(_PLOTS):
        top, left = random.integers(side_km * _FILE_CELLS - side, size=2)
        heights, profile = _heights(_YEARS[0], top, left)
        x, y = profile["transform"] @ (_PLOT_RADIUS_M, _PLOT_RADIUS_M)
        volume = (1 + heights[:side, :side].clip(0).mean()) * random.lognormal(3, 0.1)
        plots.append(f"{x},{y},{volume:.1f}")
    heights, profile = _heights(_YEARS[0], 300, 300)
    stems = ["x,y,height_m,species"]
    for row, col in product(range(0, 80, 10), repeat=2):
        square = heights[row : row + 10, col : col + 10]
        down, along = np.unravel_index(square.argmax(), square.shape)
        x, y = profile["transform"] @ (col + along + 0.5, row + down + 0.5)
        stems.append(f"{x},{y},{square.max():.1f},{'pine' if square.max() > 15 else 'oak'}")
    (folder / "plots.csv").write_text("\n".join(plots))
    (folder / "stems.csv").write_text("\n".join(stems[: 1 + _STEMS]))


def _inputs(scratch: Path, side_km: int) -> Path:
    folder = scratch / f"square_{side_km}"
    if not folder.exists():
        with atomic_write(folder) as draft:
            for name in (*map(str, _YEARS), "image"):
                (draft / name).mkdir(parents=True)
            _write_rasters(draft, side_km)
            _write_field_data(draft, side_km)
    return folder


def _commands(given: Path, out: Path, flags: list[str]) -> dict[str, Command]:
    before, after, model = out / "before", out / "after", out / "model.json"
    workers, spectra = ["--workers", "2", "-q"], ["--crowns", before, "--image", given / "image"]
    plots = ["--plots", given / "plots.csv", "--radius", str(_PLOT_RADIUS_M), "--target", "volume"]
    stems = ["--stems", given / "stems.csv", "--label", "species"]
    first, second = (["--chm", given / str(year), "--tiled", *flags, *workers] for year in _YEARS)
    commands = {
        "crowns": ["crowns", *first, "-o", before],
        "crowns-after": ["crowns", *second, "-o", after],
        "stands": ["stands", before, "-q"],
        "estimate": ["estimate", before, *plots, *workers, "-o", out / "estimate"],
        "change": ["change", before, after, "--years", "2", *workers, "-o", out / "change"],
        "evaluate": ["evaluate", before, given / "stems.csv"],
        "report": ["report", before],
        "report-estimate": ["report", out / "estimate"],
        "report-change": ["report", out / "change"],
        "species-train": ["species", "train", *spectra, *stems, "-o", model],
        "species-predict": ["species", "predict", model, *spectra, "-o", out / "species.gpkg"],
    }
    return {name: canopy(*arguments, "--overwrite") for name, arguments in commands.items()}


def _rows(commands: dict[str, Command], out: Path) -> Iterator[list[str]]:
    def size() -> int:
        return sum(file_sizes(out).values())

    def peak_size(ended: threading.Event) -> int:
        return max((size() for _ in iter(lambda: ended.wait(1), True)), default=0)

    for name, command in commands.items():
        at_first, ended = size(), threading.Event()
        with ThreadPoolExecutor(1) as thread:
            peak = thread.submit(peak_size, ended)
            try:
                job = cost(command)
            finally:
                ended.set()
        disk_mb = ((each - at_first) / 1e6 for each in (max(peak.result(), size()), size()))
        figures = job.seconds, job.cpu_s, job.largest_mb, job.peak_mb, *disk_mb
        yield [name, *(f"{figure:.0f}" for figure in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.benchmark.large", description=__doc__)
    parser.add_argument("scratch", type=Path, help="a folder for the inputs and the results")
    parser.add_argument("sides_km", nargs="+", type=int, help="the squares' sides, as 1 5 10")
    parser.add_argument("--flags", default="", help="for `canopy crowns`, as --flags=--fast")
    parser.add_argument(
        "--only", nargs="+", help="these commands, on the results of an earlier run"
    )
    arguments = parser.parse_args()
    arguments.scratch.mkdir(parents=True, exist_ok=True)
    heads = ["Seconds", "CPU seconds", "Peak MB a process", "All together", "Peak disk MB", "Kept"]
    for side_km in arguments.sides_km:
        out = arguments.scratch / f"out_square_{side_km}"
        if not arguments.only:
            shutil.rmtree(out, ignore_errors=True)
        every = _commands(_inputs(arguments.scratch, side_km), out, shlex.split(arguments.flags))
        wanted = {name: every[name] for name in arguments.only or every}
        print_table([f"{side_km**2} km²", *heads], _rows(wanted, out))


if __name__ == "__main__":
    main()
