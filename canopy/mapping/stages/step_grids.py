"""The grids that a method goes through, kept tile by tile for `--write-steps`."""

from collections.abc import Mapping

import numpy as np

from canopy.core.grid import Grid
from canopy.core.raster import Raster
from canopy.survey.store import StoreWriter, TileStore

_NO_DATA = {"uint8": 255, "float32": np.nan}


def save_steps(store: StoreWriter, steps: Mapping[str, Raster], seen: Raster, tile: Grid) -> None:
    """Keep the tile's own part of each grid, with no data outside the `seen` cells."""
    store.notes["steps"] = {}
    for name, step in steps.items():
        dtype = "uint8" if step.values.dtype == np.bool_ else "float32"
        values = step.on(tile).values.astype(dtype)
        values[~seen.on(tile).values] = _NO_DATA[dtype]
        store.add_raster(f"steps/{name}", Raster(values, tile))
        store.notes["steps"][name] = dtype


def saved_steps(shelf: TileStore) -> dict[str, np.generic]:
    """Each step's no-data value, which has its type, in the method's order."""
    types = shelf.stores[0].notes().get("steps", {})
    return {name: np.dtype(dtype).type(_NO_DATA[dtype]) for name, dtype in types.items()}
