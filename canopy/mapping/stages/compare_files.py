"""Refuse files that disagree in height, which would give trees too tall and ground too low."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import shapely

from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Grid
from canopy.lidar.cleaning.offsets import RADIUS_M, Offset, offset_between
from canopy.lidar.lidar_options import LidarOptions
from canopy.lidar.returns import TERRAIN_CELL_M, ReturnGrids
from canopy.mapping.stages.read_returns import Returns
from canopy.survey.staged_run import Run
from canopy.survey.store import StoreWriter, TileStore

_WINDOW_M = 100.0
_MOST_WINDOWS = 4
WORTH_A_WARNING_M = 0.7

Meetings = dict[tuple[int, int], list[Bounds]]


def require_agreement(
    run: Run, returns: Returns, paths: Sequence[Path], options: LidarOptions
) -> None:
    """Compare each two files that meet. `paths` names the file of each store."""
    by_store: dict[str, Meetings] = {}
    for pair, windows in _meetings(returns, paths).items():
        by_store.setdefault(returns.shelf.stores[pair[0]].path.stem, {})[pair] = windows
    outlined = replace(returns, footprint=replace(returns.footprint, patches=()))
    run.tasks("compare", partial(_compare, outlined, paths, options), by_store, None)


def _compare(
    returns: Returns, paths: Sequence[Path], options: LidarOptions, met: Meetings, _: StoreWriter
) -> None:
    for (one, other), windows in met.items():
        offsets = (_offset(returns, one, other, window) for window in windows[:_MOST_WINDOWS])
        offset = next(filter(None, offsets), None)
        if offset is None or abs(offset.rise_m) < min(WORTH_A_WARNING_M, options.max_file_offset_m):
            continue
        fact = f"{describe_offset(paths[one], paths[other], offset.rise_m)} where they meet"
        if abs(offset.rise_m) <= options.max_file_offset_m:
            warn(f"{fact}, so heights there are off by as much. Check their vertical datums.")
        elif offset.is_normalized.count(True) == 1:
            flat = paths[one if offset.is_normalized[0] else other]
            raise InputError(
                f"{fact}: {flat.name} seems to be normalised, and the other is not. "
                "Map the normalised files and the others apart."
            )
        else:
            raise datum_error(fact)


def describe_offset(one: Path, other: Path, rise_m: float) -> str:
    return f"{other} lies {abs(rise_m):.1f} m {'above' if rise_m > 0 else 'below'} {one}"


def datum_error(fact: str) -> InputError:
    return InputError(
        f"{fact}, as when their vertical datums or units differ. Bring them to one datum, "
        "or map them apart. If the land has changed, raise lidar.max_file_offset_m."
    )


def _meetings(returns: Returns, paths: Sequence[Path]) -> Meetings:
    """For each two stores of different files, the rectangles where they meet, the largest first."""
    if len(set(paths)) < 2:
        return {}
    patches = [patch.padded(2 * RADIUS_M) for patch in returns.footprint.patches]
    boxes, owners = shapely.box(*np.transpose(patches)), returns.owners
    meetings: Meetings = {}
    for i, j in sorted(shapely.STRtree(boxes).query(boxes).T.tolist()):
        if i < j and paths[owners[i]] != paths[owners[j]]:
            shared = patches[i].intersection(patches[j])
            meetings.setdefault((owners[i], owners[j]), []).extend(
                _windows(shared) if shared else ()
            )
    for windows in meetings.values():
        windows.sort(key=lambda each: (each.west - each.east) * (each.north - each.south))
    return meetings


def _windows(shared: Bounds) -> Iterator[Bounds]:
    """The middle, and then each end in case the middle is a lake."""
    for share in (0.5, 0.1, 0.9)[
        : 3 if max(np.subtract(shared[2:], shared[:2])) > _WINDOW_M else 1
    ]:
        x, y = np.add(shared[:2], share * np.subtract(shared[2:], shared[:2]))
        if window := Bounds(x, y, x, y).padded(_WINDOW_M / 2).intersection(shared):
            yield window


def _offset(returns: Returns, one: int, other: int, window: Bounds) -> Offset | None:
    def layers(place: int) -> ReturnGrids:
        shelf = TileStore.of([returns.shelf.stores[place]], [window])
        return replace(returns, shelf=shelf).read(window)

    return offset_between(layers(one), layers(other), Grid.covering(window, TERRAIN_CELL_M))
