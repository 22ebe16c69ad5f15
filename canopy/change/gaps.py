"""Outline the gaps that opened or closed in each tile, and join their pieces across tiles."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely
from rasterio import Affine, features

from canopy.core.grid import Grid
from canopy.survey.store import Store
from canopy.survey.tiling import tile_bands

GAP_CODES = {"opened": 1, "closed": 2}
_LEAST_GAP_M2 = 10.0


def gap_pieces(codes: np.ndarray, tile: Grid) -> list[tuple[str, float, bool]]:
    """Each piece as WKT, its code, and whether it may go on in the next tile.

    They are in whole cells of the lattice, so that the pieces of a gap join exactly.
    """
    place = Affine(1, 0, tile.first_col, 0, -1, -tile.first_row)
    edges = (*(place @ (0, tile.rows)), *(place @ (tile.cols, 0)))
    found = features.shapes(codes, codes > 0, transform=place)
    pieces = ((shapely.geometry.shape(piece), code) for piece, code in found)
    return [(piece.wkt, code, bool(np.equal(piece.bounds, edges).any())) for piece, code in pieces]


def joined_gaps(stores: Sequence[Store], tiles: list[Grid], kind: str) -> Iterator[np.ndarray]:
    """Whole gaps in metres, from north to south. Only about a row of tiles is held at a time."""
    cell_m, bands = tiles[0].cell_m, tile_bands(tiles)
    unfinished = waiting = np.empty(0, object)
    for band in bands:
        pieces = [piece for place in band for piece in stores[place].notes()["gaps"]]
        cut, uncut = (
            shapely.from_wkt([wkt for wkt, *key in pieces if key == [GAP_CODES[kind], is_cut]])
            for is_cut in (True, False)
        )
        joined = shapely.get_parts(shapely.union_all(np.append(unfinished, cut)))
        bottom = -max(tiles[place].first_row + tiles[place].rows for place in band)
        may_go_on = (shapely.bounds(joined)[:, 1] == bottom) & (band is not bands[-1])
        unfinished = joined[may_go_on]
        whole = shapely.normalize(shapely.simplify(np.append(uncut, joined[~may_go_on]), 0))
        waiting = np.append(waiting, whole[shapely.area(whole) * cell_m**2 >= _LEAST_GAP_M2])
        # So that no tiling changes their order, gaps wait for an unfinished one further north.
        west, _, _, north = shapely.bounds(waiting).T
        order = np.lexsort((shapely.area(waiting), west, -north))
        is_due = north[order] > shapely.bounds(unfinished)[:, 3].max(initial=-np.inf)
        yield shapely.transform(waiting[order[is_due]], lambda xy: xy * cell_m)
        waiting = waiting[order[~is_due]]
