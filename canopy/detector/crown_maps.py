"""Run the networks over a scene, a piece at a time."""

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise, product

import numpy as np

from canopy.core.grid import Grid
from canopy.core.method import Scene
from canopy.core.raster import Image, Raster
from canopy.detector.fallback import fall_back_to_heights
from canopy.detector.fast_layers import Tone, fast_height_layers
from canopy.detector.flips import averaged_over_flips
from canopy.detector.height_layers import LAYERS_REACH_CELLS, height_layers
from canopy.detector.image_layers import CONTRAST_REACH_CELLS, image_layers
from canopy.detector.models import Model
from canopy.detector.outputs import (
    BLOCK_CELLS,
    CENTRE,
    COVER,
    FAST_VERSION,
    INPUTS,
    INSIDE,
    OUTPUT_LAYERS,
    OWN_REACH_CELLS,
    PIXELS_PER_CELL,
    SIDES,
    VERSION,
    Kind,
    probability,
)
from canopy.detector.rescale import rescaled
from canopy.kernels.runtime import in_threads

# Pieces bound the memory of the networks' inner layers. These count their surroundings too.
_PIECE_CELLS: dict[int, dict[Kind, int]] = {
    FAST_VERSION: {"heights": 350_000, "image": 470_000, "fused": 335_000},
    VERSION: {"heights": 300_000, "fused": 300_000},
}
# The image network is the costliest, and what it sees beyond a narrow rim hardly counts. So its
# pieces have no more than that, and are fixed to the map so that every tile gets the same maps.
_FIXED_PIECE_CELLS, _FIXED_RIM_CELLS = 384, 16
_SMALL_PLOT_CELLS = 30_000
_DATA_RIM_CELLS = 4  # Heights are interpolated and closed this far beyond the data.


@dataclass(frozen=True, eq=False)
class CrownMaps:
    """The probabilities and `log_sides` of `outputs.py`. The first are NaN where nothing was seen.

    `image_weight` is how far fusion relied on the image in each cell, from 0 to 1, or NaN for none.
    `of_image` holds what a fused network saw in the image alone.
    """

    version: int
    centre: Raster
    inside: Raster
    cover: Raster
    log_sides: np.ndarray
    image_weight: Raster | None = None
    of_image: "CrownMaps | None" = None


@dataclass(frozen=True)
class Preprocessing:
    """How a scene is shown to the networks: their cell, a factor on heights, the image's tone,
    and how many mirror images are averaged.
    """

    cell_m: float
    stretch: float = 1.0
    tone: Tone = field(default_factory=Tone)
    flips: int = 1


def crown_maps(scene: Scene, models: Mapping[Kind, Model], shown: Preprocessing) -> CrownMaps:
    """Each cell's maps come from the first of the models whose inputs it has."""
    grid = Grid.covering(scene.grid.bounds, shown.cell_m, scene.grid.frame)
    (version,) = {model.version for model in models.values()}
    has_branches = version == VERSION and "fused" in models
    maps = np.full((OUTPUT_LAYERS * (1 + 2 * has_branches), *grid.shape), np.nan, np.float32)
    is_by_image = np.zeros(grid.shape, np.bool_)
    survey = Grid.covering((scene._survey_grid or grid).bounds, grid.cell_m, grid.frame)
    has_fixed_pieces = version == VERSION and list(models) == ["image"]
    names = dict.fromkeys(name for kind in models for name in INPUTS[kind])
    reach = max(OWN_REACH_CELLS[version][kind] for kind in models)

    def run(piece: Grid) -> None:
        window = _window(piece, reach)
        if has_fixed_pieces:
            window = _clipped(window, _window(_fixed_piece(piece, survey), _FIXED_RIM_CELLS))
        layers = {name: _layers(name, version, scene, window, shown) for name in names}
        has = {name: _has_data(name, layers[name], window) for name in names}
        left = np.ones(piece.shape, np.bool_)
        for kind, model in models.items():
            needed = (has[name][piece.slices_in(window)] for name in INPUTS[kind])
            if not (cells := np.logical_and.reduce([left, *needed])).any():
                continue
            left &= ~cells
            part = _around(cells, piece)
            seen = _clipped(_window(part, reach), window)
            inputs = {name: _cropped(layers[name], window, seen) for name in INPUTS[kind]}
            found = averaged_over_flips(model, inputs, shown.flips)[:, *part.slices_in(seen)]
            place = maps[: len(found), *part.slices_in(grid)]
            np.copyto(place, found, where=cells[part.slices_in(piece)])
            is_by_image[piece.slices_in(grid)] |= cells & (kind == "image")

    wanted = _in_full_view(grid, survey, view_cells(version, models))
    if has_fixed_pieces:
        in_threads(run, _cut_at_fixed_pieces(wanted))
    else:
        in_threads(run, _pieces(wanted, _PIECE_CELLS[version][next(iter(models))], reach))
    if grid.rows * grid.cols > _SMALL_PLOT_CELLS:  # The next small plot can use what this one took.
        for model in models.values():
            model.free_memory()
    if not has_branches:
        return _from_outputs(version, maps, grid)
    weight = Raster(fall_back_to_heights(maps, models["fused"].heights_scaling), grid)
    weight.values[is_by_image] = 1
    fused, _, image = np.split(maps, 3)
    np.copyto(image, fused, where=is_by_image)
    of_image = _from_outputs(version, image, grid)
    return replace(_from_outputs(version, fused, grid), image_weight=weight, of_image=of_image)


def _from_outputs(version: int, maps: np.ndarray, grid: Grid) -> CrownMaps:
    centre, inside, cover = (Raster(probability(maps[at]), grid) for at in (CENTRE, INSIDE, COVER))
    return CrownMaps(version, centre, inside, cover, np.nan_to_num(maps[SIDES].astype(np.float16)))


def view_cells(version: int, kinds: Collection[Kind]) -> int:
    """How far from a cell the data can change the networks' maps there."""
    if version == FAST_VERSION:
        return max(OWN_REACH_CELLS[version].values())
    layers = LAYERS_REACH_CELLS if list(kinds) == ["heights"] else CONTRAST_REACH_CELLS
    return layers + max(OWN_REACH_CELLS[version][kind] for kind in kinds)


def _in_full_view(grid: Grid, survey: Grid, view: int) -> Grid:
    """The grid, less the networks' reach along each side beyond which the survey goes on."""
    (top, bottom), (left, right) = (
        (view * (span.start > 0), view * (span.stop < length))
        for span, length in zip(grid.slices_in(survey), survey.shape, strict=True)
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
        yield _clipped(blocks.window(top, left, bottom - top, right - left), grid)


def _cut_at_fixed_pieces(grid: Grid) -> Iterator[Grid]:
    side = _FIXED_PIECE_CELLS
    return (_clipped(piece, grid) for piece in _whole_blocks(grid, side).windows(side, side))


def _fixed_piece(part: Grid, survey: Grid) -> Grid:
    return _clipped(_whole_blocks(part, _FIXED_PIECE_CELLS), survey)


def _clipped(grid: Grid, limits: Grid) -> Grid:
    return grid.intersection(limits) or grid


def _cheapest_cut(rows: int, cols: int, most: int, rim: int) -> tuple[int, int]:
    """How many parts each way see the least twice, if each gains `rim` and holds `most` at most."""
    cuts = []
    for down in range(1, rows + 1):
        widest = most // (math.ceil(rows / down) + rim) - rim
        if widest > 0:
            across = math.ceil(cols / widest)
            cuts.append(((rows + down * rim) * (cols + across * rim), down, across))
    return min(cuts)[1:]


def _whole_blocks(grid: Grid, side: int = BLOCK_CELLS) -> Grid:
    """Blocks lie on the lattice, so that every tile pools the same cells."""
    top, left = grid.first_row % side, grid.first_col % side
    rows, cols = (n + -n % side for n in (top + grid.rows, left + grid.cols))
    return grid.window(-top, -left, rows, cols)


def _window(grid: Grid, reach_cells: int) -> Grid:
    """All that the networks see of a grid's surroundings, with or without data."""
    return _whole_blocks(grid).padded(reach_cells * grid.cell_m)


def _around(cells: np.ndarray, grid: Grid) -> Grid:
    rows, cols = np.flatnonzero(cells.any(axis=1)), np.flatnonzero(cells.any(axis=0))
    return grid.window(rows[0], cols[0], int(np.ptp(rows)) + 1, int(np.ptp(cols)) + 1)


def _layers(
    name: str, version: int, scene: Scene, window: Grid, shown: Preprocessing
) -> np.ndarray:
    if name == "heights":
        assert scene.chm is not None
        # Most of a small plot's window has no data, where all layers are 0.
        rim_m = _DATA_RIM_CELLS * max(window.cell_m, scene.grid.cell_m)
        data = Grid.covering(scene.grid.bounds.padded(rim_m), window.cell_m, window.frame)
        wide = _clipped(window.padded(LAYERS_REACH_CELLS * window.cell_m), data)
        near = Grid.covering(wide.bounds, scene.grid.cell_m, scene.grid.frame)
        make = height_layers if version == VERSION else fast_height_layers
        made = make(scene.chm.on(near), wide, shown.stretch)
        return np.array([Raster(layer, wide).on(window, 0).values for layer in made])
    wide = window.padded(CONTRAST_REACH_CELLS * window.cell_m * (version == VERSION))
    pixels = Grid.covering(wide.bounds, wide.cell_m / PIXELS_PER_CELL[version], wide.frame)
    layers = image_layers if version == VERSION else shown.tone.layers
    return _cropped(layers(_picture(scene, pixels)), wide, window)


def _picture(scene: Scene, grid: Grid) -> Image:
    """The image on a grid. It is read again where the scene's own cells would blur it."""
    image = scene.image
    assert image is not None
    if scene._image_source is not None and image.grid.cell_m > max(
        grid.cell_m, scene._image_source.pixel_m
    ):
        near = grid.intersection(Grid.covering(image.grid.bounds, grid.cell_m)) or grid
        return scene._image_source.read(near).on(grid)
    near = Grid.covering(grid.bounds, image.grid.cell_m, grid.frame)
    image = image.on(grid if near.cell_m == grid.cell_m else near.padded(near.cell_m))
    return Image(rescaled(image.values, image.grid, grid), grid, image.bands)


def _has_data(name: str, layers: np.ndarray, window: Grid) -> np.ndarray:
    if name == "heights":
        return layers[0] > 0
    rows = (layers[-1] != 0).reshape(window.rows, -1, layers.shape[-1]).any(axis=1)
    step = layers.shape[-1] // window.cols
    return np.logical_or.reduce([rows[:, first::step] for first in range(step)])


def _cropped(layers: np.ndarray, outer: Grid, inner: Grid) -> np.ndarray:
    per_cell = layers.shape[-1] // outer.cols
    spans = (slice(s.start * per_cell, s.stop * per_cell) for s in inner.slices_in(outer))
    return np.ascontiguousarray(layers[:, *spans])
