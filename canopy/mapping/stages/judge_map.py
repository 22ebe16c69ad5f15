"""Judge the whole map from the signs that each tile saved, and draw where it is doubtful."""

from pathlib import Path
from typing import Any

from canopy.core.grid import Grid
from canopy.io.raster.geotiff import MosaicWriter
from canopy.quality.signs import SQUARE_M, Squares
from canopy.quality.verdict import judge
from canopy.results.folder import QUALITY_FILE
from canopy.survey.store import StoreWriter, TileStore

_ARRAYS = [f"quality/{name}" for name in Squares._fields]


def save_signs(store: StoreWriter, squares: Squares) -> None:
    for name, values in zip(_ARRAYS, squares, strict=True):
        store.add_array(name, values)


def judge_map(
    tiles: TileStore, extent: Grid, has_faulty_input: bool, folder: Path
) -> dict[str, Any]:
    """Returns the verdict's record. The raster has 1 for good, 2 for fair and 3 for doubtful."""
    squares = Squares.joined(Squares(*map(store.array, _ARRAYS)) for store in tiles.stores)
    quality = judge(squares, extent.frame.metres_per_unit, has_faulty_input)
    grid = Grid.covering(extent.bounds, SQUARE_M, extent.frame)
    with MosaicWriter(folder / QUALITY_FILE, grid, "uint8", nodata=0) as writer:
        rows, cols = quality.places.T
        writer.write_cells(rows, cols, quality.levels[:, None] + 1)
    return quality.record
