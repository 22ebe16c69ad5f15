"""The parts that `--by` asks for: the trees of each stand or paddock, in a file of their own."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import shapely

from canopy.core.errors import InputError, suggest, warn
from canopy.core.grid import Bounds
from canopy.core.trees import TreeTable
from canopy.files.atomic import atomic_write
from canopy.files.paths import file_stem
from canopy.io.vector.layers import add_styles, write_trees
from canopy.report.stand_tables import label_of, own_columns
from canopy.report.tree_page import PageSource
from canopy.results.reader import open_layers
from canopy.results.stand_columns import name_column
from canopy.tables import find_column

MOST_PARTS = 1000
_MARGIN_M = 10.0


@dataclass(frozen=True)
class ReportPart:
    """The stands, or else the trees, that have one value in a column. `boxes` are in map units."""

    column: str
    name: str
    stem: str
    boxes: list[Bounds]
    stands: pa.Table | None


def parts_of(source: PageSource, by: str) -> list[ReportPart]:
    """By a column of the stands, or else of the crowns."""
    stands, crowns = source.stands, source.layers["crowns"]
    of_stands = [] if stands is None else stands.drop_columns("geometry").column_names
    boxes: dict[str, list[Bounds]] = defaultdict(list)
    names = None
    if stands is not None and (column := _stand_column(stands, by)):
        names = _labels(stands, column)
        edges = shapely.bounds(shapely.from_wkb(stands["geometry"].to_numpy()))
        for name, box in zip(names, edges.tolist(), strict=True):
            boxes[name].append(Bounds(*box))
    elif column := find_column(crowns.columns, [by]):
        for table in crowns.batches([column]):
            edges = shapely.bounds(shapely.from_wkb(table["geometry"].to_numpy()))
            labels = _labels(table, column)
            for name in _few(dict.fromkeys(labels), by):
                own = edges[labels == name]
                boxes[name].append(Bounds(*np.nanmin(own[:, :2], 0), *np.nanmax(own[:, 2:], 0)))
    else:
        raise InputError(
            f"--by {by} is no column of the stands or the crowns in {source.folder}. "
            f"{suggest(by, [*of_stands, *crowns.columns])} To use your own polygons, "
            f"run `canopy stands {source.folder} --polygons FILE` first."
        )
    if boxes.pop("", None):
        warn(f"The {'trees' if names is None else 'stands'} with no {column} get no page.")
    chosen = _few(boxes, by)
    return [
        ReportPart(
            column, name, stem, boxes[name], None if names is None else _rows(stands, names, name)
        )
        for name, stem in zip(chosen, _stems(chosen), strict=True)
    ]


def _stand_column(stands: pa.Table, by: str) -> str | None:
    """`stand_name` is what the stems and crowns of `stands.gpkg` call the column of names."""
    table = stands.drop_columns("geometry").to_pandas()
    if (column := find_column(table.columns, [by])) or by != "stand_name":
        return column
    return name_column(table[own_columns(table)])


def _rows(table: pa.Table, labels: np.ndarray, name: str) -> pa.Table:
    return table.filter(labels == name)


def _labels(table: pa.Table, column: str) -> np.ndarray:
    return np.array([label_of(cell) for cell in table[column].to_pylist()], object)


def _few(names: Iterable[str], by: str) -> list[str]:
    if len(listed := list(names)) > MOST_PARTS:
        raise InputError(
            f"--by {by} would give over {MOST_PARTS:,} pages. Choose a column with fewer values."
        )
    return listed


def _stems(names: Iterable[str]) -> Iterator[str]:
    """Names that would share a file, on any system, are numbered."""
    taken = {"index"}
    for name in names:
        stem, number = file_stem(name).encode()[:200].decode(errors="ignore"), 1
        while (unique := f"{stem}_{number}" if number > 1 else stem).casefold() in taken:
            number += 1
        taken.add(unique.casefold())
        yield unique


def write_part(source: PageSource, part: ReportPart, path: Path) -> PageSource:
    """Write the part's crowns, and a stand's understorey. Returns what its page is made from."""
    frame = source.backdrops.extent.frame
    boxes_m = [box.scaled(frame.metres_per_unit).padded(_MARGIN_M) for box in part.boxes]
    backdrops = source.backdrops.within(boxes_m)
    edges = np.array(boxes_m) / frame.metres_per_unit
    around = (*edges[:, :2].min(axis=0), *edges[:, 2:].max(axis=0))
    is_member = _membership(source, part, around)
    names = ["crowns"] if part.stands is None else ["crowns", "understorey"]
    with atomic_write(path) as draft:
        for name in (name for name in names if name in source.layers):
            layer = source.layers[name]
            chosen = (table.filter(is_member(table)) for table in layer.batches(bbox=around))
            tables = (
                TreeTable({c: rows[c] for c in layer.columns}, rows["geometry"].to_numpy(), frame)
                for rows in chosen
            )
            write_trees(draft, tables, name, layer.geometry_type)
        add_styles(draft)
    layers = open_layers(path, as_stored=True)
    return replace(source, layers=layers, backdrops=backdrops, stands=part.stands, part=part.name)


def _membership(
    source: PageSource, part: ReportPart, around: tuple[float, ...]
) -> Callable[[pa.Table], np.ndarray]:
    """As `canopy stands` counted: its stems settle borders, but name only one stand each."""
    if part.stands is None:
        return lambda table: _labels(table, part.column) == part.name
    shapes = shapely.from_wkb(part.stands["geometry"].to_numpy())
    index, counted = shapely.STRtree(shapes), np.empty(0)
    if stems := open_layers(source.folder / "stands.gpkg").get("stems"):
        ids = pa.concat_tables(stems.batches(["tree_id", "stand_id"], bbox=around))
        counted = ids["tree_id"].to_numpy()[np.isin(ids["stand_id"], part.stands["stand_id"])]

    def is_member(table: pa.Table) -> np.ndarray:
        inside = np.isin(table["tree_id"], counted)
        tops = shapely.points(table["x"].to_numpy(), table["y"].to_numpy())
        inside[index.query(tops, "within")[0]] = True
        return inside

    return is_member
