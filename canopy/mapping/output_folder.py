"""An output folder: which files are a run's, and how new results replace old ones."""

import shutil
from pathlib import Path

from canopy.core.errors import InputError, warn
from canopy.mapping.request import Request
from canopy.results.folder import LAYERS, RUN_RECORD, is_tiled, read_run
from canopy.survey.workspace import swap

_ALWAYS = (RUN_RECORD, "trees.gpkg", "dem.tif", "chm.tif", "crowns.tif", "quicklook.png")
_TILED = tuple(name + end for name in ("dem", "chm", "crowns") for end in (".vrt", "_tiles"))
# Left by programs that opened a result, and wrong for the file that replaces it.
_SIDECARS = ("-wal", "-shm", "-journal", ".aux.xml", ".ovr")
_MADE_FROM_RESULTS = ("report.html", "accuracy.json", "species.gpkg", "stands.gpkg")


def at_risk(out: Path, request: Request) -> list[Path]:
    """What a run may write in the folder, and the earlier results that it would take away."""
    suffixes = list(request.export_formats)
    suffixes += ["shx", "dbf", "prj", "cpg"] if "shp" in suffixes else []
    suffixes += ["parquet"] if request.tiled else []
    names = [*_ALWAYS, *(f"{layer}.{suffix}" for layer in LAYERS for suffix in suffixes)]
    names += ["scale_curve.png", *(_TILED if request.tiled else ())]
    names += ["side_view.png"] if request.understorey else []
    names += ["points.laz", "points"] if request.write_points else []
    names += ["steps"] if request.write_steps else []
    return [out / name for name in (*names, *_earlier(out))]


def left_over(out: Path) -> dict[str, int]:
    """What was made from the folder's results, each with the time by which to know it again."""
    paths = [out / name for name in _MADE_FROM_RESULTS]
    return {path.name: path.stat().st_mtime_ns for path in paths if path.exists()}


def publish(drafts: Path, out: Path) -> None:
    """Swap finished drafts in by renames alone, which need no free space, or put all back."""
    new = sorted((path.name for path in drafts.iterdir()), key=lambda name: name == RUN_RECORD)
    old = dict.fromkeys([RUN_RECORD, *_earlier(out), *new])
    out, aside = out.absolute(), drafts.with_name("replaced")
    shutil.rmtree(aside, ignore_errors=True)
    aside.mkdir()
    names = [name for name in old if (out / name).exists()]
    # Even those that are not there yet, since a GIS writes some as it closes the file.
    names += [name + sidecar for name in old for sidecar in _SIDECARS]
    moves = [(out / name, aside / name) for name in names]
    moves += [(drafts / name, out / name) for name in new]
    swap(drafts.parent, moves)
    if stale := left_over(out):
        warn(f"{out} still holds {', '.join(stale)} from earlier results. Make them again.")


def _earlier(out: Path) -> list[str]:
    """The files of the run that the folder holds, if it holds one."""
    try:
        names = read_run(out).get("files", [])
    except InputError:  # Without its record, what is left could pass for the next run's.
        names = [*_ALWAYS] if (out / RUN_RECORD).exists() else []
        names += [*_TILED, *(f"{layer}.parquet" for layer in LAYERS)] if is_tiled(out) else []
    return [name for name in names if name == Path(name).name and name.strip(".")]
