"""One CHM, DSM or DEM: its heights, its undeclared nodata, and signs that it is something else."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from canopy.core.errors import FaultyInput, InputError, warn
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
_LOWEST_LAND_M, _HIGHEST_LAND_M = -450.0, 9000.0
_COARSE_CELL_M = 1.5
# What exports leave in empty cells without declaring it, besides the type's largest value.
_SENTINELS = (-9999, -999, -99, 9999)

_WINDOW_M, _WINDOW_PIXELS = 32.0, (64, 200)
# Few forests have a fiftieth of their area this high, or crowns that are mostly this steep.
_DOUBTFUL_CANOPY_M, _DOUBTFUL_SLOPE = 60.0, 3.5
_WIDEST_CROWN_CELLS = 21  # of about a metre
# Open ground crowds the floor of the heights. The dips of a closed canopy thin out towards it.
_LEAST_OPEN_SHARE, _LEAST_CROWDING, _RAISED_M = 0.1, 1.5, 1.5
# So much forest has some gap that reaches under this height.
_GAPPED_M2, _LOWEST_GAP_M = 8_000, 10.0

_LEAST_REPEATS, _LEAST_RUNS = 1.4, 8
_CANOPY_M, _PIT_M, _NARROWEST_GAP_M = 2.0, 3.0, 1.5
# Of the canopy's cells. Those of a metre are also zero in real gaps between crowns.
_MOST_ZEROS, _MOST_ZEROS_IF_FINE, _FINE_CELL_M = 0.25, 0.12, 0.75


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
        is_no_height = (as_m < _LOWEST_LAND_M) | (as_m > _HIGHEST_LAND_M)
        # A packed DSM may keep its tallest treetop in the largest value.
        is_no_height |= np.isin(markers, largest) & (flag == "--dem" or not file.offsets[0])
        if file.dtype == "uint8" and file.scales[0] == 1:
            warn(f"{file.path} holds bytes, as a hillshade does. Check that they are elevations.")
    return replace(file, sentinels=tuple(markers[is_no_height].tolist()))


def heights_m(file: RasterFile, stored: np.ndarray) -> np.ndarray:
    return (stored * file.scales[0] + file.offsets[0]) * file.frame.metres_per_z_unit


def sample_m(file: RasterFile) -> np.ndarray:
    return heights_m(file, sample_values(file, [1])[0].astype(np.float64))


def _windows_m(file: RasterFile) -> list[np.ndarray]:
    """A few windows of heights, each some crowns wide, with NaN for no data."""
    pixels = int(np.clip(_WINDOW_M / file.pixel_m, *_WINDOW_PIXELS))
    with file.opened() as dataset:
        read = [file.pixels(dataset, [1], window) for window in patches(file, pixels)]
    return [heights_m(file, as_float(values, holes, np.nan)[0]) for values, holes in read]


def with_true_cells(files: Sequence[RasterFile], flag: str) -> tuple[RasterFile, ...]:
    """Mark heights that are stored in finer pixels than they were measured in, and say so."""
    pixel_m = min(file.pixel_m for file in files)
    finest = [file for file in files if file.pixel_m == pixel_m]
    windows = [window for file in spread(finest, 3) for window in _windows_m(file)]
    changes: dict[str, Any] = {}
    if (repeats := min(_repeats(windows), _repeats([w.T for w in windows]))) >= _LEAST_REPEATS:
        is_whole = abs(repeats - round(repeats)) < 0.02
        cell_m = round(repeats) * pixel_m if is_whole else round(20 * repeats * pixel_m) / 20
        changes["repeats"] = cell_m / pixel_m
        warn(
            f"{finest[0].path} was enlarged from cells of {cell_m:.3g} m by repeating them, so it "
            "is read in cells of that size. To choose another, give --resolution."
        )
    elif flag == "--chm" and (share := _empty_share(windows, pixel_m)) > (
        _MOST_ZEROS_IF_FINE if pixel_m < _FINE_CELL_M else _MOST_ZEROS
    ):
        # Pulses fall at random, so a cell of n pixels is empty with the chance share**n.
        pixels = math.log(_MOST_ZEROS_IF_FINE) / math.log(min(share, 0.95))
        changes["pooled"] = max(min(math.ceil(math.sqrt(pixels)), round(1 / pixel_m)), 1)
        warn(
            f"{finest[0].path} has 0 in {share:.0%} of its canopy, as in cells that no pulse hit. "
            f"It is read in cells of {changes['pooled'] * pixel_m:.3g} m, and the pits that are "
            "left in crowns are filled. The point cloud would give better crowns."
        )
    return tuple(replace(file, **changes) if file.pixel_m == pixel_m else file for file in files)


def _repeats(windows: list[np.ndarray]) -> float:
    """How many columns in a row are the same. Longer runs than the usual are open ground."""
    edges = (np.flatnonzero(np.diff(np.nan_to_num(window)).any(axis=0)) for window in windows)
    runs = np.concatenate([np.diff(each) for each in edges])
    if len(runs) < _LEAST_RUNS:
        return 1.0
    usual = runs[abs(runs - np.quantile(runs, 0.5, method="lower")) <= 1]
    return float(usual.mean()) if len(usual) > 0.8 * len(runs) else 1.0


def filled_pits(heights: np.ndarray, cells: int = 3) -> np.ndarray:
    """Zeros and deep pits under so many cells wide take the height around them."""
    from scipy import ndimage

    around = ndimage.grey_closing(np.nan_to_num(heights), cells)
    return np.where((heights == 0) | (heights < around - _PIT_M), around, heights)


def _empty_share(windows: list[np.ndarray], pixel_m: float) -> float:
    cells = max(3, round(_NARROWEST_GAP_M / pixel_m))
    canopy = np.concatenate([window[filled_pits(window, cells) > _CANOPY_M] for window in windows])
    return float(np.mean(canopy == 0)) if len(canopy) > 100 else 0.0


def warn_if_cells_coarse(files: Sequence[RasterFile]) -> None:
    coarsest = max(files, key=lambda file: file.cell_m)
    if coarsest.cell_m > _COARSE_CELL_M:
        warn(
            f"{coarsest.path} has coarse cells of {coarsest.cell_m:.3g} m, so small crowns will "
            "be merged or missed. Use a CHM of 1 m or finer, or the point cloud."
        )


def warn_if_not_chm(files: Sequence[RasterFile], nodata_is_ground: bool) -> None:
    """Warn of coarse cells, no data at all, elevations, another unit and blanked ground."""
    warn_if_cells_coarse(files)
    filled = [(file, heights) for file in spread(files) if (heights := sample_m(file)).size]
    if not filled and spread(files) == list(files) and all(is_searched_whole(f, 1) for f in files):
        warn(f"{files[0].path} holds only nodata, so it shows no trees. Check its export.")
    for file, heights in filled:
        windows = _windows_m(file)
        side = max(1, round(1 / file.pixel_m))
        coarse = [_highest_in_squares(window, side) for window in windows]
        doubt = _range_doubt(*np.percentile(heights, [1, 50, 99]))
        doubt = doubt or _ground_doubt(coarse, side * file.pixel_m, file)
        doubt = doubt or _unit_doubt(coarse, side * file.pixel_m, np.percentile(heights, 98), file)
        doubt = doubt or (None if nodata_is_ground else _nodata_doubt(windows))
        if doubt:
            warn(FaultyInput(f"{file.path} {doubt}"))
            return


def _highest_in_squares(heights: np.ndarray, side: int) -> np.ndarray:
    rows, cols = (np.arange(0, length, side) for length in heights.shape)
    return np.fmax.reduceat(np.fmax.reduceat(heights, rows), cols, axis=1)


def _range_doubt(low_m: float, median_m: float, high_m: float) -> str | None:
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


def _ground_doubt(windows: list[np.ndarray], cell_m: float, file: RasterFile) -> str | None:
    """Between the crowns of a CHM lies ground at zero."""
    from scipy import ndimage

    def above_floor(window: np.ndarray) -> np.ndarray:
        is_blank = np.isnan(window)
        lowest = ndimage.minimum_filter(np.where(is_blank, np.inf, window), _WIDEST_CROWN_CELLS)
        lowest[is_blank] = -np.inf
        return (window - ndimage.maximum_filter(lowest, _WIDEST_CROWN_CELLS))[~is_blank]

    heights = np.concatenate([window[~np.isnan(window)] for window in windows])
    if len(heights) < 100:
        return None
    above_m = np.concatenate([above_floor(window) for window in windows])
    raised = heights[(above_m < 0.5) & (abs(heights) > _RAISED_M)]
    is_open = len(raised) > max(_LEAST_OPEN_SHARE * len(heights), int(np.sum(abs(heights) < 0.5)))
    low_m, high_m = np.quantile(heights, [0.001, 0.98])
    seen_m2 = min(len(heights) * cell_m**2, file.rows * file.cols * file.pixel_m**2)
    if is_open and np.mean(above_m < 1) > _LEAST_CROWDING * np.mean(above_m // 1 == 1):
        fact = f"has open ground about {np.median(raised):.0f} m up"
    elif seen_m2 > _GAPPED_M2 and low_m > max(_LOWEST_GAP_M, high_m / 3):
        fact = f"has no gap that reaches under {low_m:.0f} m"
    else:
        return None
    return (
        f"{fact}, so it is probably a surface model (DSM) of elevations, not a CHM. "
        "If so, give it with --dsm and its terrain with --dem."
    )


def _unit_doubt(
    windows: list[np.ndarray], cell_m: float, top_m: float, file: RasterFile
) -> str | None:
    """In too small a unit, trees are too tall, and too steep for their width."""
    rises = [abs(np.diff(w))[np.minimum(w[:, 1:], w[:, :-1]) > top_m / 3] for w in windows]
    slopes = np.concatenate(rises) / cell_m
    is_whole_numbers = np.dtype(file.dtype).kind in "iu" and file.scales[0] == 1
    if top_m > _DOUBTFUL_CANOPY_M:
        fact = f"has much canopy over {top_m:.0f} m tall"
    elif is_whole_numbers and len(slopes) > 50 and np.median(slopes) > _DOUBTFUL_SLOPE:
        fact = "has crowns far too steep for their width"
    else:
        return None
    return f"{fact}, so it may be in feet or decimetres. If so, pass --z-unit ft or dm."


def _nodata_doubt(windows: list[np.ndarray]) -> str | None:
    blanks = [np.isnan(window) for window in windows]
    # The survey's edge cuts a row of cells once. Ground between crowns cuts it again and again.
    cuts = np.concatenate([np.diff(blank).sum(axis=1) for blank in blanks])
    if np.mean(cuts > 2) > 0.2 and np.mean([blank.mean() for blank in blanks]) > 0.1:
        return (
            "has much nodata among its trees, which splits and shrinks crowns. If that is bare "
            "ground, pass --set nodata_is_ground=true. If it is missed returns, fill them."
        )
    return None
