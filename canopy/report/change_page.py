"""The page of a change folder: both dates under a swipe, the trees' fates, and the totals."""

from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import Any

import pyarrow as pa
from pyarrow import compute

from canopy import drawing
from canopy.change import folder as files
from canopy.change.folder import ChangeMap, change_layer, summary_tables
from canopy.core.errors import collecting_warnings
from canopy.core.grid import Grid
from canopy.core.process import give_back_memory
from canopy.evaluation.accuracy_tables import Table
from canopy.io.raster.file import inspect_raster
from canopy.io.raster.mosaic import ChmMosaic
from canopy.report import map_views
from canopy.report.packing import as_text, pack_chm, pack_features, page_settings
from canopy.report.rendering import render
from canopy.report.stand_tables import stand_names
from canopy.results.reader import Layer, open_layers
from canopy.results.tree_map import Backdrops

_MOST_SIDE, _MOST_GAPS, _MOST_STANDS = 2400, 10_000, 200
_STAND_COLUMNS = {
    "compared_ha": ("Compared (ha)", ",.2f"),
    **{status: (status.title(), ",d") for status in files.STATUS_COLOURS},
    "lost_pct_per_year": ("Lost a year (%)", ".1f"),
    "mean_growth_m": ("Mean growth (m)", ".2f"),
    "biomass_lost_t": ("Biomass lost (t)", ",.1f"),
    "biomass_gained_t": ("Gained (t)", ",.1f"),
}


def change_page(folder: Path) -> bytes:
    record = ChangeMap(folder).record
    with collecting_warnings():
        chms = [ChmMosaic((inspect_raster(folder / name),), {}) for name in files.RASTERS[:2]]
    first = chms[0].files[0]
    extent = Grid.covering(first.bounds(first.frame), first.pixel_m, first.frame)
    parts, top_m = _pictures(chms, extent)
    give_back_memory()
    trees = change_layer(folder, "trees")
    drawn = _drawn_trees(trees)
    gaps = next(replace(change_layer(folder, "gaps"), batch_rows=_MOST_GAPS).batches())
    parts += [
        as_text({name: pack_features(table.slice(start, trees.batch_rows), extent)})
        for name, table in (("trees", drawn), ("gaps", gaps))
        for start in range(0, max(len(table), 1), trees.batch_rows)
    ]
    stands = open_layers(folder / files.GEOPACKAGE).get("stands")
    return render(
        "change.html",
        "change.js",
        title=" to ".join(
            PureWindowsPath(record[date]["folder"]).name for date in ("before", "after")
        ),
        headline=_headline(record["summary"]),
        warnings=record["warnings"],
        record=record,
        tables=summary_tables(record),
        stands=stands and _stands_table(stands),
        left_out=trees.rows - len(drawn),
        parts=parts,
        top_m=top_m,
        statuses=files.STATUS_COLOURS,
        gap_kinds=files.GAP_COLOURS,
        map_settings=page_settings(extent)
        | {"colours": files.STATUS_COLOURS | files.GAP_COLOURS, "labels": files.LABELS},
    )


def _pictures(chms: list[ChmMosaic], extent: Grid) -> tuple[list[str], float]:
    """Each date's part of the page, and the height that ends their colour ramp."""
    heights = [Backdrops(extent, chm, None, (0, 0)).chm(extent.bounds, _MOST_SIDE) for chm in chms]
    top_m = max(drawing.top_height_m(chm.values) for chm in heights if chm)
    dated = zip(("before", "after"), heights, strict=True)
    return [as_text({date: pack_chm(chm, top_m, extent)}) for date, chm in dated if chm], top_m


def _headline(whole: dict[str, Any]) -> list[tuple[str, str]]:
    counted = [name for name in (*files.STATUS_COLOURS, "died_standing") if name in whole]
    figures = [(f"{whole[name]:,}", name.replace("_", " ")) for name in counted]
    growth_m = whole["mean_growth_m"]
    return figures if growth_m is None else [*figures, (f"{growth_m:.2f} m", "mean growth")]


def _drawn_trees(trees: Layer) -> pa.Table:
    """All of them if a browser can draw so many, or else an even sample of those that changed."""
    if trees.rows <= map_views.MOST_SAMPLED_TREES:
        return trees.read()
    changed = pa.array(["lost", "damaged", "new"])
    statuses = trees.batches(["status"], geometry=False)
    count = sum(len(table.filter(compute.is_in(table["status"], changed))) for table in statuses)
    step = max(1, -(-count // map_views.MOST_SAMPLED_TREES))
    return pa.concat_tables(
        table.filter(compute.is_in(table["status"], changed))[::step] for table in trees.batches()
    )


def _stands_table(stands: Layer) -> Table:
    first = next(stands.batches(geometry=False))[:_MOST_STANDS]
    names = stand_names(first.to_pandas(), "compared_ha")
    rows = [
        [name]
        + [
            "-" if row[key] is None else format(row[key], spec)
            for key, (_, spec) in _STAND_COLUMNS.items()
        ]
        for name, row in zip(names, first.to_pylist(), strict=True)
    ]
    title = f"The first {len(rows)} of {stands.rows:,}" if stands.rows > len(rows) else ""
    return Table(title, ["Stand", *(label for label, _ in _STAND_COLUMNS.values())], rows)
