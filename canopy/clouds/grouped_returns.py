"""Read a survey once and group its returns by plot or by block of cells, to work on each apart."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from canopy.clouds.plots import Plots
from canopy.core.grid import CrsAndUnits, Grid
from canopy.core.points import PointCloud
from canopy.io.points import PointSource
from canopy.io.points.point_source import PointBatch, intensity_of
from canopy.io.raster.geotiff import SQUARE_CELLS
from canopy.kernels.runtime import thread_count
from canopy.survey.staged_run import Run
from canopy.survey.store import Store, StoreWriter

_POINTS_A_TASK = 20_000_000
_BLOCK_M = 256.0
_SAME_PLACE_DECIMALS = 3
_RETURN = [("x", "f8"), ("y", "f8"), ("z", "f8"), ("intensity", "f4"), ("number", "u1")]
_RETURN += [("classification", "u1"), ("is_last", "?"), ("withheld", "?")]

# A plot by its row, or a block of cells.
Place = int | Grid


@dataclass(frozen=True)
class ReturnGroup:
    """The returns of one place. Each piece has its source's number, its store and its arrays."""

    place: Place
    pieces: list[tuple[int, Store, list[str]]]

    def by_source(self) -> dict[int, np.ndarray]:
        """Where files overlap, a return that an earlier file holds too is left out."""
        arrays = defaultdict[int, list[np.ndarray]](list)
        for source, store, names in self.pieces:
            arrays[source] += [values for _, values in store.arrays(names)]
        found = {source: np.concatenate(parts) for source, parts in arrays.items()}
        if len(found) == 1:
            return found
        axes = [np.concatenate([each[axis] for each in found.values()]) for axis in "xyz"]
        places, counts = np.round(axes, _SAME_PLACE_DECIMALS), list(map(len, found.values()))
        order = np.lexsort(places)
        is_first = np.r_[True, np.diff(places[:, order]).any(axis=0)]
        sources = np.repeat(list(found), counts)[order]
        is_kept = np.empty(len(order), np.bool_)
        is_kept[order] = sources == sources[is_first][np.cumsum(is_first) - 1]
        kept = np.split(is_kept, np.cumsum(counts)[:-1])
        return {s: found[s][own] for s, own in zip(found, kept, strict=True) if own.any()}

    def returns(self) -> np.ndarray:
        return np.concatenate(list(self.by_source().values()))

    def zones(self, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The flat indices of the block's cells that hold returns, and which of them holds each."""
        if not isinstance(self.place, Grid):
            return np.zeros(1, np.int64), np.zeros(len(returns), np.uint16)
        cells = np.ravel_multi_index(
            self.place.cells_at(returns["x"], returns["y"]), self.place.shape
        )
        is_filled = np.bincount(cells) > 0
        return np.flatnonzero(is_filled), (np.cumsum(is_filled) - 1).astype(np.uint16)[cells]


def block_of(cell_m: float, tile_size_m: float | None = None) -> Grid:
    """The block at the origin. Its side is a power of two, so blocks nest in a GeoTIFF's."""
    side = 2 ** math.floor(math.log2(max(min(tile_size_m or _BLOCK_M, _BLOCK_M) / cell_m, 1)))
    side = min(side, SQUARE_CELLS)
    return Grid(cell_m, 0, 0, side, side)


def as_returns(source: PointSource, batch: PointBatch, record_bytes: int = 0) -> np.ndarray:
    """A structured array in metres, which may have room for each point's stored `record`."""
    cloud = source.cloud_of(batch)
    returns = np.empty(len(cloud), _RETURN + [("record", f"V{record_bytes}")] * bool(record_bytes))
    for name in ("x", "y", "z", "classification", "is_last", "withheld"):
        returns[name] = getattr(cloud, name)
    returns["intensity"], returns["number"] = intensity_of(batch), batch.return_number
    return returns


def as_cloud(returns: np.ndarray, frame: CrsAndUnits) -> PointCloud:
    names = ("x", "y", "z", "classification", "is_last", "withheld")
    x, y, z, classification, is_last, withheld = (returns[name].copy() for name in names)
    return PointCloud(x, y, z, classification, is_last, withheld, frame)


def read_returns(source: PointSource) -> Iterator[np.ndarray]:
    source = replace(source, reader=source.reader.with_intensity())
    return (as_returns(source, batch) for batch in source.batches(threaded=thread_count() > 1))


def group_returns(
    run: Run,
    sources: Sequence[PointSource],
    block: Grid | None,
    plots: Plots | None,
    read: Callable[[PointSource], Iterator[np.ndarray]] = read_returns,
) -> list[ReturnGroup]:
    """Each of the plots, and each block like `block`, that holds a return."""
    parts = [(i, part) for i, source in enumerate(sources) for part in source.parts(_POINTS_A_TASK)]
    items = {str(number): part for number, (_, part) in enumerate(parts)}
    size = sum(source.point_count for source in sources)
    stores = run.tasks(
        "file", partial(_group_part, block, plots, read), items, size, holds_gil=True
    )
    pieces = defaultdict[Place, list[tuple[int, Store, list[str]]]](list)
    for (source, _), store in zip(parts, stores, strict=True):
        names = defaultdict(list)
        for name, key in enumerate(store.notes()["places"]):
            names[Grid(*key) if isinstance(key, list) else key].append(str(name))
        for place, own in names.items():
            pieces[place].append((source, store, own))
    return [ReturnGroup(place, own) for place, own in pieces.items()]


def work_on_each(
    run: Run,
    stage: str,
    work: Callable[[ReturnGroup, StoreWriter], None],
    groups: list[ReturnGroup],
    size: int | None,
) -> dict[Place, Store]:
    stores = run.tasks(stage, work, {str(number): each for number, each in enumerate(groups)}, size)
    return {each.place: store for each, store in zip(groups, stores, strict=True)}


def _group_part(
    block: Grid | None,
    plots: Plots | None,
    read: Callable[[PointSource], Iterator[np.ndarray]],
    source: PointSource,
    store: StoreWriter,
) -> None:
    places = store.notes["places"] = []
    for returns in read(source):
        x, y = returns["x"].copy(), returns["y"].copy()
        groups = [
            *(_by_block(block, x, y) if block else ()),
            *(plots.members(x, y) if plots else ()),
        ]
        for place, members in groups:
            store.add_array(str(len(places)), returns[members])
            places.append(place)


def _by_block(
    block: Grid, x: np.ndarray, y: np.ndarray
) -> Iterator[tuple[list[float], np.ndarray]]:
    """The fields of each block's grid, and its members."""
    rows, cols = (cells - cells % block.rows for cells in block.cells_at(x, y))
    order = np.argsort(keys := (rows << 32) + cols, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        yield [block.cell_m, rows[members[0]], cols[members[0]], *block.shape], members
