"""Reading each crown's spectrum and heights, a window at a time."""

from collections.abc import Iterator
from math import sqrt
from pathlib import Path

import numpy as np
import shapely

from canopy.coordinates import convert_xy
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, CrsAndUnits, Grid, describe_bounds
from canopy.io.raster.mosaic import ChmMosaic, ImageMosaic, Mosaic
from canopy.results.folder import run_behind
from canopy.species.classifiers import Features
from canopy.species.signatures import (
    HEIGHT_FEATURES,
    SAMPLED_PIXELS,
    Signature,
    crown_heights,
    crown_pixels,
    crown_spectra,
)

# Finer pixels add time, and nothing to a crown's mean.
_FINEST_CELL_M = 0.2
_WINDOW_VALUES = 8_000_000
_WIDEST_CROWN_M = 100.0
_STEM_RADIUS_M = 1.0


def read_features(
    shapes: np.ndarray,
    frame: CrsAndUnits,
    path: Path,
    image: ImageMosaic,
    chm: ChmMosaic | None,
    signature: Signature,
    with_pixels: bool = False,
) -> Features:
    """The features of crowns or stems given in metres of `frame`, NaN where they are not shown."""
    crowns = _as_crowns(shapes, path)
    spectra = np.full((len(crowns), len(image.bands)), np.nan)
    pixels = np.repeat(spectra[:, None], SAMPLED_PIXELS, axis=1) if with_pixels else None
    shift_m = _shift_of_run(path, image)
    for members, placed, grid in _windows(crowns, frame, image, len(image.bands), shift_m):
        window = image.read(grid, shift_m)
        spectra[members] = crown_spectra(placed, window, signature)
        if pixels is not None:
            pixels[members] = crown_pixels(placed, window)
    _check_cover(spectra, crowns, frame, path, image)
    heights_m = np.full((len(crowns), len(HEIGHT_FEATURES) if chm else 0), np.nan)
    if chm:
        for members, placed, grid in _windows(crowns, frame, chm, 1):
            heights_m[members] = crown_heights(placed, chm.read(grid))
        _check_cover(heights_m, crowns, frame, path, chm)
    return Features(spectra, heights_m, pixels)


def _shift_of_run(path: Path, image: ImageMosaic) -> tuple[float, float]:
    """Crowns that were mapped on this image, moved onto the heights, must see it moved again."""
    if run := run_behind(path):
        shift = run["chosen"].get("shift") or {}
        mapped_on = {Path(name).name for name in run["inputs"]["image"]}
        if shift.get("applied") and mapped_on & {file.name for file in image.paths}:
            return shift["east_m"], shift["north_m"]
    return 0.0, 0.0


def _as_crowns(shapes: np.ndarray, path: Path) -> np.ndarray:
    if len(shapes) and not shapely.area(shapes).any():
        warn(
            f"{path} holds points, so each crown is taken as a disc of {_STEM_RADIUS_M:g} m radius."
        )
        shapes = shapely.buffer(shapes, _STEM_RADIUS_M)
    boxes = shapely.bounds(shapes)
    widest_m = (boxes[:, 2:] - boxes[:, :2]).max(initial=0)
    if widest_m > _WIDEST_CROWN_M:
        raise InputError(
            f"{path} has a polygon {widest_m:,.0f} m wide, over the limit of {_WIDEST_CROWN_M:g} m "
            "for a crown. Give one polygon a tree."
        )
    return shapes


def _windows(
    crowns: np.ndarray,
    frame: CrsAndUnits,
    mosaic: Mosaic,
    layers: int,
    shift_m: tuple[float, float] = (0, 0),
) -> Iterator[tuple[np.ndarray, np.ndarray, Grid]]:
    """Neighbouring crowns: their rows, their shapes in the mosaic's frame, and a grid over them."""
    placed = shapely.transform(
        crowns, lambda x, y: convert_xy(x, y, frame, mosaic.frame), interleaved=False
    )
    footprints = shapely.STRtree(shapely.box(*(mosaic.footprints() + np.tile(shift_m, 2)).T))
    shown = np.unique(footprints.query(placed)[0])
    cell_m = max(mosaic.pixel_m, _FINEST_CELL_M)
    corners = shapely.bounds(placed[shown])[:, :2]
    _, tile = np.unique(
        corners // (cell_m * sqrt(_WINDOW_VALUES / layers)), axis=0, return_inverse=True
    )
    ends = np.cumsum(np.bincount(tile.ravel()))
    for members in np.split(shown[np.argsort(tile.ravel(), kind="stable")], ends)[:-1]:
        bounds = Bounds(*shapely.total_bounds(placed[members]))
        yield members, placed[members], Grid.covering(bounds, cell_m, mosaic.frame)


def _check_cover(
    table: np.ndarray, crowns: np.ndarray, frame: CrsAndUnits, path: Path, mosaic: Mosaic
) -> None:
    missing = np.isnan(table).any(axis=1)
    if not missing.any():
        return
    rasters = f"{mosaic.paths[0]}" + (" and the other rasters" if mosaic.paths[1:] else "")
    if missing.all():
        covered = shapely.total_bounds([shapely.box(*box) for box in mosaic.footprints(frame)])
        raise InputError(
            f"The crowns of {path} ({describe_bounds(shapely.total_bounds(crowns), frame)}) do not "
            f"overlap the data of {rasters} ({describe_bounds(covered, frame)}). "
            "Check that they are the same place, and the CRS of each."
        )
    warn(
        f"{missing.sum():,} of the {len(crowns):,} crowns of {path} lie mostly outside the data of "
        f"{rasters}, so they have no signature."
    )
