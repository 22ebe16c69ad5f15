"""Whole jobs with default settings and outputs, against the time to read their input."""

import json
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from scripts.accuracy.common import data_folder, print_table
from scripts.benchmark import inputs
from scripts.benchmark.processes import (
    Cost,
    canopy,
    cost,
    crowns,
    decode,
    file_sizes,
    median_costs,
    python,
)


def _row(name: str, measured: Cost, floor: Cost) -> list[str]:
    ratio = measured.seconds / floor.seconds
    return [name, f"{measured.seconds:.2f}", f"{ratio:.2f}", f"{measured.peak_mb:.0f}"]


def _print_stages(out: Path, floor: Cost) -> None:
    """Those of the last run. Imports take most of the rest."""
    timings_s = json.loads((out / "run.json").read_bytes())["timings_s"]
    del timings_s["total"]
    rows = [[name, f"{s:.2f}", f"{s / floor.seconds:.2f}"] for name, s in timings_s.items()]
    print_table(["Stage", "Seconds", "Over the floor"], rows)


def lidar(scratch: Path) -> None:
    (tile,) = inputs.survey(scratch)
    flags = {"default": [], "fast": ["--fast"], "chen": ["--method", "chen"]}
    flags["inventory"] = ["--understorey", "--metrics"]
    jobs = {name: crowns(scratch / f"out_{name}", tile, *flags[name]) for name in flags}
    for job in jobs.values():
        cost(job)  # which compiles
    floor, *costs = median_costs(decode(tile), *jobs.values(), rounds=5)
    names = (f"`{' '.join(each) or 'canopy crowns'}`" for each in flags.values())
    named = {"Decode floor": floor} | dict(zip(names, costs, strict=True))
    rows = [_row(name, measured, floor) for name, measured in named.items()]
    print_table(["11.5 million points", "Seconds", "Over the floor", "Peak MB"], rows)
    for name in jobs:
        _print_stages(scratch / f"out_{name}", floor)


def start(scratch: Path) -> None:
    job = crowns(scratch / "out_start", data_folder() / "surveys" / "Topography.laz")
    with tempfile.TemporaryDirectory() as empty:
        first, second = (cost(job, environment={"NUMBA_CACHE_DIR": empty}) for _ in range(2))
    seconds = {"Compilation, on the first run": first.seconds - second.seconds}
    seconds["`canopy --help`"] = median_costs(canopy("--help"))[0].seconds
    print_table(["Start", "Seconds"], [[name, f"{s:.2f}"] for name, s in seconds.items()])


def small(scratch: Path) -> None:
    plots = sorted((data_folder() / "forests" / "TEAK").glob("*.laz"))
    named = {"One plot of 40 m": plots[:1], f"{len(plots)} plots, far apart": plots}
    named["`simple.laz`: 1,065 points on 15 km²"] = [data_folder() / "formats" / "simple.laz"]
    costs = median_costs(*(crowns(scratch / "out_small", *files) for files in named.values()))
    rows = [
        [name, f"{c.cpu_s:.1f}", f"{c.seconds:.1f}"] for name, c in zip(named, costs, strict=True)
    ]
    print_table(["Small inputs", "CPU seconds", "Seconds"], rows)


def strips(scratch: Path) -> None:
    (tile,), counts = inputs.survey(scratch, side_m=300), (30, 75, 150)
    jobs = (crowns(scratch / "out_strips", inputs.strips(scratch, tile, n)) for n in counts)
    rows = [[str(n), f"{c.cpu_s:.1f}"] for n, c in zip(counts, median_costs(*jobs), strict=True)]
    print_table(["Overlapping strips, of the same points", "CPU seconds"], rows)


def plots(scratch: Path) -> None:
    (tile,), out = inputs.survey(scratch), scratch / "out_plots"
    job = cost(crowns(out, inputs.plots(scratch, tile, 1000)))
    writing_s = json.loads((out / "run.json").read_bytes())["timings_s"]["write"]
    seconds = {"`canopy crowns`": job.seconds, "Of that, writing": writing_s}
    seconds["`canopy stands`"] = cost(canopy("stands", out, "--overwrite", "--quiet")).seconds
    print_table(["1,000 plots of 20 m", "Seconds"], [[n, f"{s:.1f}"] for n, s in seconds.items()])


def disk(scratch: Path) -> None:
    """The peak size of the work folder, looked at fifty times a second."""
    tiles, out = inputs.survey(scratch, tiles=2, side_m=540), scratch / "out_disk"
    area_km2, rows = 4 * 0.54**2, []
    for flags in ([], ["--tiled"], ["--tiled", "--understorey"]):
        shutil.rmtree(out, ignore_errors=True)  # Results that are replaced pass through the folder.
        checkpoints = everything = 0
        with subprocess.Popen(crowns(out, *tiles, *flags), stdout=subprocess.DEVNULL) as run:
            while run.poll() is None:
                sizes = file_sizes(out / ".unfinished")
                checkpoints = max(checkpoints, sum(sizes[f] for f in sizes if _is_checkpoint(f)))
                everything = max(everything, sum(sizes.values()))
                time.sleep(0.02)
        if run.returncode:
            raise subprocess.CalledProcessError(run.returncode, run.args)
        amounts = checkpoints, everything, sum(file_sizes(out).values())
        amounts += (sum(tile.stat().st_size for tile in tiles),)
        rows.append(
            [" ".join(flags) or "Single files", *(f"{n / 1e6 / area_km2:.0f}" for n in amounts)]
        )
    print_table(["MB a km²", "Checkpoints", "With the results so far", "Results", "LAZ"], rows)


def _is_checkpoint(file: Path) -> bool:
    return file.suffix == ".npz" or file.name == "store"


def image(scratch: Path) -> None:
    photo, out = inputs.orthophoto(scratch), scratch / "out_image"
    read = python("import rasterio; rasterio.open(path).read()", photo)
    cost(crowns(out, "--image", photo))
    floor, job = median_costs(read, crowns(out, "--image", photo))
    rows = [_row("Reading it", floor, floor), _row("`canopy crowns --image`", job, floor)]
    print_table(["10,000 by 10,000 RGB", "Seconds", "Over the floor", "Peak MB"], rows)
    _print_stages(out, floor)


def density(scratch: Path) -> None:
    (tile,), out = inputs.survey(scratch, side_m=540), scratch / "out_density"
    dense = inputs.denser(scratch, tile, 10)
    base, tenfold = median_costs(crowns(out, tile), crowns(out, dense))
    rows = [_row("4.1 million points", base, base), _row("41 million points", tenfold, base)]
    print_table(["The same 540 m square", "Seconds", "Ratio", "Peak MB"], rows)


def survey(scratch: Path, *flags: str) -> None:
    """Time outside tasks is the coordinator's: imports, choices, starting and ending workers."""
    tiles, out, rows = inputs.survey(scratch, tiles=4), scratch / "out_survey", []
    cost(crowns(out, data_folder() / "surveys" / "Topography.laz", "--tiled", *flags))
    costs = {}
    for count in (1, 16):
        costs[count] = each = cost(crowns(out, *tiles[:count], "--tiled", *flags))
        alone = 1 - json.loads((out / "run.json").read_bytes())["in_tasks_s"] / each.seconds
        ratio = each.seconds / count / costs[1].seconds
        rows.append(
            [
                f"{count}",
                f"{each.seconds:.1f}",
                f"{ratio:.2f}",
                f"{each.peak_mb:.0f}",
                f"{alone:.1%}",
            ]
        )
    heads = ["Seconds", "Time a point, over one tile's", "Peak MB", "Coordinator alone"]
    print_table([" ".join(["Tiles, with --tiled", *flags]), *heads], rows)


def understorey(scratch: Path) -> None:
    survey(scratch, "--understorey")


def workers(scratch: Path) -> None:
    tiles, out = inputs.survey(scratch, tiles=4)[:4], scratch / "out_survey"
    serial, whole = cost(crowns(out, *tiles, "--workers", "1")), cost(crowns(out, *tiles))
    one_thread = {"RAYON_NUM_THREADS": "1"}
    alone = cost(decode(tiles[0]), environment=one_thread)
    pair = cost(decode(tiles[0]), decode(tiles[1]), environment=one_thread)
    figures = {
        "All workers over one, on 4 tiles": serial.seconds / whole.seconds,
        "Two plain decodes at once": 2 * alone.seconds / pair.seconds,
    }
    print_table(["Speed-up", "Times"], [[name, f"{v:.2f}"] for name, v in figures.items()])
