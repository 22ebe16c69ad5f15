"""Run the networks over a scene, a piece at a time."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise, product

import numpy as np

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Image, Raster
from canopy.detector.height_layers import LAYERS_REACH_CELLS, height_layers
from canopy.detector.image_layers import Tone
from canopy.detector.models import INPUTS, Kind, Model
from canopy.detector.outputs import (
    BLOCK_CELLS,
    CENTRE,
    COVER,
    INSIDE,
    OWN_REACH_CELLS,
    REACH_CELLS,
    SIDES,
)
from canopy.detector.rescale import rescaled
from canopy.kernels.runtime import in_threads

# Pieces bound the memory of the networks' inner layers. These count their surroundings too.
_PIECE_CELLS: dict[Kind, int] = {"heights": 350_000, "image": 470_000, "fused": 335_000}


@dataclass(frozen=True, eq=False)
class CrownMaps:
    """The chances and `log_sides` of `outputs.py`. Chances are NaN where nothing was seen."""

    centre: Raster
    inside: Raster
    cover: Raster
    log_sides: np.ndarray


@dataclass(frozen=True)
class Lens:
    """How a scene is shown to the networks: their cell, a factor on heights, the image's tone."""

    cell_m: float
    stretch: float = 1.0
    tone: Tone = field(default_factory=Tone)


def crown_maps(scene: Scene, models: Mapping[Kind, Model], lens: Lens) -> CrownMaps:
    """Each cell's maps come from the first of the models whose inputs it has."""
    grid = Grid.covering(scene.grid.bounds, lens.cell_m, scene.grid.frame)
    chances = np.full((3, *grid.shape), np.nan, np.float32)
    log_sides = np.zeros((4, *grid.shape), np.float16)
    names = dict.fromkeys(name for kind in models for name in INPUTS[kind])
    reach = max(OWN_REACH_CELLS[kind] for kind in models)

    def run(piece: Grid) -> None:
        window = _window(piece, reach)
        layers = {name: _layers(name, scene, window, lens) for name in names}
        has = {name: _has_data(name, layers[name])[piece.slices_in(window)] for name in names}
        left = np.ones(piece.shape, np.bool_)
        for kind, model in models.items():
            cells = np.logical_and.reduce([left, *(has[name] for name in INPUTS[kind])])
            if not cells.any():
                continue
            left &= ~cells
            part = _around(cells, piece)
            seen = _window(part, reach)
            maps = model({name: _cropped(layers[name], window, seen) for name in INPUTS[kind]})
            maps, cells = maps[:, *part.slices_in(seen)], cells[part.slices_in(piece)]
            place = part.slices_in(grid)
            np.copyto(chances[:, *place], _chance(maps[[CENTRE, INSIDE, COVER]]), where=cells)
            np.copyto(log_sides[:, *place], maps[SIDES], where=cells, casting="same_kind")

    most_cells = min(_PIECE_CELLS[kind] for kind in models)
    in_threads(run, _pieces(_in_full_view(grid, scene), most_cells, reach))
    if grid.rows * grid.cols > most_cells / 10:  # The next small plot can use what this one took.
        for model in models.values():
            model.free_memory()
    centre, inside, cover = (Raster(layer, grid) for layer in chances)
    return CrownMaps(centre, inside, cover, log_sides)


def _in_full_view(grid: Grid, scene: Scene) -> Grid:
    """The grid, less the networks' reach along each side beyond which the survey goes on."""
    if scene.survey is None:
        return grid
    whole = Grid.covering(scene.survey.bounds, grid.cell_m, grid.frame)
    (top, bottom), (left, right) = (
        (REACH_CELLS * (span.start > 0), REACH_CELLS * (span.stop < length))
        for span, length in zip(grid.slices_in(whole), whole.shape, strict=True)
    )
    rows, cols = grid.rows - top - bottom, grid.cols - left - right
    return grid.window(top, left, rows, cols) if min(rows, cols) > 0 else grid


def _pieces(grid: Grid, most_cells: int, reach_cells: int) -> Iterator[Grid]:
    blocks = _whole_blocks(grid)
    lengths = blocks.rows // BLOCK_CELLS, blocks.cols // BLOCK_CELLS
    counts = _cheapest_cut(*lengths, most_cells // BLOCK_CELLS**2, 2 * reach_cells // BLOCK_CELLS)
    spans = (
        pairwise([BLOCK_CELLS * (length * i // count) for i in range(count + 1)])
        for length, count in zip(lengths, counts, strict=True)
    )
    for (top, bottom), (left, right) in product(*spans):
        yield grid.intersection(blocks.window(top, left, bottom - top, right - left)) or grid


def _cheapest_cut(rows: int, cols: int, most: int, rim: int) -> tuple[int, int]:
    """How many parts each way see the least twice, if each gains `rim` and holds `most` at most."""
    cuts = []
    for down in range(1, rows + 1):
        widest = most // (math.ceil(rows / down) + rim) - rim
        if widest > 0:
            across = math.ceil(cols / widest)
            cuts.append(((rows + down * rim) * (cols + across * rim), down, across))
    return min(cuts)[1:]


def _whole_blocks(grid: Grid) -> Grid:
    """Blocks lie on the lattice, so that every tile pools the same cells."""
    top, left = grid.first_row % BLOCK_CELLS, grid.first_col % BLOCK_CELLS
    rows, cols = (n + -n % BLOCK_CELLS for n in (top + grid.rows, left + grid.cols))
    return grid.window(-top, -left, rows, cols)


def _window(grid: Grid, reach_cells: int) -> Grid:
    """All that the networks see of a grid's surroundings, with or without data."""
    return _whole_blocks(grid).padded(reach_cells * grid.cell_m)


def _around(cells: np.ndarray, grid: Grid) -> Grid:
    rows, cols = np.flatnonzero(cells.any(axis=1)), np.flatnonzero(cells.any(axis=0))
    return grid.window(rows[0], cols[0], int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)


def _layers(name: str, scene: Scene, window: Grid, lens: Lens) -> np.ndarray:
    if name == "heights":
        assert scene.chm is not None
        wide = window.padded(LAYERS_REACH_CELLS * window.cell_m)
        near = Grid.covering(wide.bounds, scene.grid.cell_m, scene.grid.frame)
        return _cropped(height_layers(scene.chm.on(near), wide, lens.stretch), wide, window)
    return lens.tone.layers(
        _picture(scene, Grid.covering(window.bounds, window.cell_m / 2, window.frame))
    )


def _picture(scene: Scene, grid: Grid) -> Image:
    """The image on a grid. It is read again where the scene's own cells would blur it."""
    image = scene.image
    assert image is not None
    if scene.camera is not None and image.grid.cell_m > max(grid.cell_m, scene.camera.pixel_m):
        near = grid.intersection(Grid.covering(image.grid.bounds, grid.cell_m)) or grid
        return scene.camera.read(near).on(grid)
    near = Grid.covering(grid.bounds, image.grid.cell_m, grid.frame)
    image = image.on(grid if near.cell_m == grid.cell_m else near.padded(near.cell_m))
    return Image(rescaled(image.values, image.grid, grid), grid, image.bands)


def _has_data(name: str, layers: np.ndarray) -> np.ndarray:
    if name == "heights":
        return layers[0] > 0
    has_pixel = layers[-1] != 0
    rows = has_pixel[::2] | has_pixel[1::2]
    return rows[:, ::2] | rows[:, 1::2]


def _cropped(layers: np.ndarray, outer: Grid, inner: Grid) -> np.ndarray:
    per_cell = layers.shape[-1] // outer.cols
    spans = (slice(s.start * per_cell, s.stop * per_cell) for s in inner.slices_in(outer))
    return np.ascontiguousarray(layers[:, *spans])


def _chance(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds.clip(-30, 30)))
