"""One CHM, DSM or DEM: its heights, its undeclared nodata, and signs that it is something else."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from canopy.core.errors import InputError, warn
from canopy.io.raster.file import (
    RasterFile,
    is_searched_whole,
    patches,
    sample_values,
    spread,
)
from canopy.io.raster.resample import as_float

_TALLEST_TREE_M = 120.0
_HIGHEST_GAP_M = 45.0
_COARSE_CELL_M = 1.5
# What exports leave in empty cells without declaring it, besides the type's largest value.
_SENTINELS = (-999, -99, 9999)
_LOWEST_LAND_M, _HIGHEST_LAND_M = -450.0, 9000.0
# Bare ground is this even over a square of this side, and crowns are not.
_EVEN_M, _EVEN_SIDE_M = 0.08, 4.0


def as_heights(file: RasterFile, flag: str) -> RasterFile:
    """Check the file of `--chm`, `--dsm` or `--dem`. Markers that are no height become nodata."""
    if not file.is_one_band:
        raise InputError(
            f"{file.path} has {len(file.scales)} bands, but {flag} takes one band of heights. "
            "Pass a picture with --image, or export the band of heights alone."
        )
    largest = [np.iinfo(file.dtype).max] if np.dtype(file.dtype).kind in "iu" else []
    markers = np.array([*_SENTINELS, *largest], np.float64)
    as_m = heights_m(file, markers)
    if flag == "--chm":
        is_no_height = (as_m < -_HIGHEST_GAP_M) | (as_m > _TALLEST_TREE_M)
    else:
        is_no_height = (
            (as_m < _LOWEST_LAND_M) | (as_m > _HIGHEST_LAND_M) | np.isin(markers, largest)
        )
        if file.dtype == "uint8" and file.scales[0] == 1:
            warn(f"{file.path} holds bytes, as a hillshade does. Check that they are elevations.")
    return replace(file, sentinels=tuple(markers[is_no_height].tolist()))


def heights_m(file: RasterFile, stored: np.ndarray) -> np.ndarray:
    return (stored * file.scales[0] + file.offsets[0]) * file.frame.metres_per_z_unit


def warn_if_cells_coarse(files: Sequence[RasterFile]) -> None:
    coarsest = max(files, key=lambda file: file.pixel_m)
    if coarsest.pixel_m > _COARSE_CELL_M:
        warn(
            f"{coarsest.path} has coarse cells of {coarsest.pixel_m:.3g} m, so small crowns will "
            "be merged or missed. Use a CHM of 1 m or finer, or the point cloud."
        )


def warn_if_not_chm(files: Sequence[RasterFile], nodata_is_ground: bool) -> None:
    """Warn of coarse cells, no data at all, elevations, another unit and blanked ground."""
    warn_if_cells_coarse(files)
    samples = [(file, sample_m(file)) for file in spread(files)]
    filled = [(file, heights) for file, heights in samples if heights.size]
    if not filled and len(samples) == len(files) and all(is_searched_whole(f, 1) for f in files):
        warn(f"{files[0].path} holds only nodata, so it shows no trees. Check its export.")
    for file, heights in filled:
        doubt = _range_warning(*np.percentile(heights, [1, 50, 99]))
        if doubt := doubt or _ground_warning(file, nodata_is_ground):
            warn(f"{file.path} {doubt}")
            return


def sample_m(file: RasterFile) -> np.ndarray:
    return heights_m(file, sample_values(file, [1])[0].astype(np.float64))


def _range_warning(low_m: float, median_m: float, high_m: float) -> str | None:
    span = f"has heights from {low_m:.0f} to {high_m:.0f} m"
    if high_m > _TALLEST_TREE_M and low_m < high_m / 3:
        if high_m < 4 * _TALLEST_TREE_M:
            return f"{span}, so it may be in feet or decimetres. If so, pass --z-unit ft or dm."
        name, unit = ("centi", "cm") if high_m < 60 * _TALLEST_TREE_M else ("milli", "mm")
        return f"{span}, so it is probably in {name}metres. If so, pass --z-unit {unit}."
    if low_m > _HIGHEST_GAP_M or high_m > _TALLEST_TREE_M or median_m < -2:
        return (
            f"{span}, so it is probably a surface model (DSM) of elevations, not a CHM. "
            "Give it with --dsm and its terrain with --dem, or pass --z-unit if the unit is wrong."
        )
    return None


def _ground_warning(file: RasterFile, nodata_is_ground: bool) -> str | None:
    """Between the crowns of a CHM lies level ground at zero."""
    with file.opened() as dataset:
        read = [file.pixels(dataset, [1], window) for window in patches(file)]
    pieces = [heights_m(file, as_float(values, holes, np.nan)[0]) for values, holes in read]
    side = max(4, round(_EVEN_SIDE_M / file.pixel_m))
    levels_m = np.concatenate([_even_levels_m(piece, side) for piece in pieces])
    cells = np.concatenate([piece[~np.isnan(piece)] for piece in pieces])
    raised = np.sum(abs(levels_m) > 1) * side**2
    if raised > max(0.05 * cells.size, float(np.sum(abs(cells) < 0.5))):
        return (
            f"has open ground about {np.median(levels_m):.0f} m up, so it is probably a surface "
            "model (DSM) of elevations, not a CHM. Give it with --dsm and its terrain with --dem."
        )
    blank_share = 1 - cells.size / sum(piece.size for piece in pieces)
    # The survey's edge cuts a row of cells once. Ground between crowns cuts it again and again.
    cuts = np.concatenate([np.diff(np.isnan(piece)).sum(axis=1) for piece in pieces])
    if not nodata_is_ground and np.mean(cuts > 2) > 0.2 and blank_share > 0.1:
        return (
            "has much nodata among its trees, which splits and shrinks crowns. If that is bare "
            "ground, pass --set nodata_is_ground=true. If it is missed returns, fill them."
        )
    return None


def _even_levels_m(heights: np.ndarray, side: int) -> np.ndarray:
    """The mean height of each square that is close to a plane."""
    rows, cols = (length // side for length in heights.shape)
    cut = heights[: rows * side, : cols * side].reshape(rows, side, cols, side)
    squares = cut.swapaxes(1, 2).reshape(-1, side**2)
    plane = np.column_stack([np.ones(side**2), *np.indices((side, side)).reshape(2, -1)])
    residuals = squares - squares @ (plane @ np.linalg.pinv(plane))
    return squares[residuals.std(axis=1) < _EVEN_M].mean(axis=1)
