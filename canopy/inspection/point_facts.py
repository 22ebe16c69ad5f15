"""The facts of point clouds, and what they mean for mapping."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from canopy.coordinates.crs import convert_bounds
from canopy.core.errors import InputError, warn
from canopy.core.grid import Bounds, Frame
from canopy.core.points import PointCloud
from canopy.inspection.findings import Facts, Findings, Layer, place
from canopy.io.points import PointSource, PointSurvey, open_points
from canopy.io.points.point_source import extent_of, joined
from canopy.io.raster.file import spread
from canopy.lidar.returns import NOISE_CLASSES, STRUCTURE_CLASSES
from canopy.mapping.settings import SurveyOptions
from canopy.mapping.stages.read_returns import find_strays

_CELL_M = 4.0
_LINE_CELLS = 16  # A lattice of lines crosses every seam and overlap, and takes little memory.
_LEAST_CROSSINGS = 2
_MOST_PAIRS = 2

_COVER_CELL_M = 5.0
_PATCH_CELLS = 32
# With this many points a cell, an empty cell is a gap in the survey and not chance.
_POINTS_A_FULL_CELL = 10
_SHIFT = 2**26  # makes the number of any possible cell positive

_SPARSE_PER_M2 = 2.0
_KEY_POINT_CLASS = 8
_TRIAL_POINTS = 20_000_000


def floor_profile(cloud: PointCloud) -> pd.Series:
    """The lowest elevation in the cells of a lattice of lines, by column and row."""
    cols, rows = (np.floor(v / _CELL_M).astype(np.int32) for v in (cloud.x, cloud.y))
    on_line = (cols % _LINE_CELLS == 0) | (rows % _LINE_CELLS == 0)
    return pd.Series(cloud.z[on_line]).groupby([cols[on_line], rows[on_line]]).min()


def worst_seams(profiles: Sequence[Sequence[pd.Series]]) -> list[int]:
    """The files of the pairs that differ most where they meet, from each file's profiles."""
    parts = {n: pd.concat(each).groupby(level=[0, 1]).min() for n, each in enumerate(profiles)}
    floors = pd.concat(parts, names=["file", "col", "row"]).rename("z").reset_index()
    pairs = pd.concat(
        floors.merge(
            floors.assign(col=floors.col + east, row=floors.row + north), on=["col", "row"]
        )
        for east, north in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))
    ).query("file_x < file_y")
    rises = (pairs.z_x - pairs.z_y).groupby([pairs.file_x, pairs.file_y])
    worst = rises.median()[rises.size() >= _LEAST_CROSSINGS].abs().nlargest(_MOST_PAIRS)
    return [number for pair in worst.index for number in pair]


@dataclass
class Tally:
    """In metres of the survey's frame. `extent` and `area_m2` leave out stray points."""

    points: int = 0
    withheld: int = 0
    last_returns: int = 0
    returns: Counter[int] = field(default_factory=Counter)
    classes: Counter[int] = field(default_factory=Counter)
    low_m: float = np.inf
    high_m: float = -np.inf
    extent: Bounds | None = None
    area_m2: float = 0.0
    floors: list[pd.Series] = field(default_factory=list)


def tally_points(source: PointSource) -> Tally:
    tally, occupied = Tally(), []
    for returns in source.batches():
        cloud = source.cloud_of(returns)
        tally.points += len(cloud)
        tally.withheld += int(np.count_nonzero(cloud.withheld))
        tally.last_returns += int(np.count_nonzero(cloud.is_last))
        tally.returns += _counts(returns.return_number)
        tally.classes += _counts(cloud.classification)
        tally.low_m = min(tally.low_m, float(cloud.z.min()))
        tally.high_m = max(tally.high_m, float(cloud.z.max()))
        tally.extent = joined(tally.extent, extent_of(cloud.x, cloud.y))
        tally.floors.append(floor_profile(cloud))
        cols, rows = (
            np.floor(v / _COVER_CELL_M).astype(np.int64) + _SHIFT for v in (cloud.x, cloud.y)
        )
        occupied.append(np.unique(cols << 32 | rows, return_counts=True))
    if tally.extent is not None:
        keys, counts = map(np.concatenate, zip(*occupied, strict=True))
        cells = _without_strays(np.column_stack(np.divmod(keys, 2**32)) - _SHIFT, counts, source)
        low = np.maximum(cells.min(axis=0) * _COVER_CELL_M, tally.extent[:2])
        high = np.minimum((cells.max(axis=0) + 1) * _COVER_CELL_M, tally.extent[2:])
        tally.extent = Bounds(*low.tolist(), *high.tolist())
        tally.area_m2 = _covered_m2(cells, tally.points, tally.extent)
    return tally


def _counts(codes: np.ndarray) -> Counter[int]:
    return Counter(dict(enumerate(np.bincount(codes).tolist())))


def _without_strays(cells: np.ndarray, counts: np.ndarray, source: PointSource) -> np.ndarray:
    patches, patch_of = np.unique(cells // _PATCH_CELLS, axis=0, return_inverse=True)
    side_m, patch_of = _PATCH_CELLS * _COVER_CELL_M, patch_of.ravel()
    squares = [Bounds(*corner, *(corner + side_m)) for corner in patches * side_m]
    is_stray = np.array(find_strays(squares, np.bincount(patch_of, counts).tolist()))[patch_of]
    if is_stray.any():
        x, y = cells[np.argmax(is_stray)] * _COVER_CELL_M / source.frame.metres_per_unit
        warn(
            f"{source.path} has stray points near ({x:.0f}, {y:.0f}), which are left out. "
            "If they are real, check the file's export."
        )
    return cells[~is_stray]


def _covered_m2(cells: np.ndarray, points: int, extent: Bounds) -> float:
    """The area of the occupied cells within the extent, at a size that suits the density."""
    cells, cell_m = np.unique(cells, axis=0), _COVER_CELL_M
    while len(cells) > max(4, points / _POINTS_A_FULL_CELL):
        cells, cell_m = np.unique(cells // 2, axis=0), 2 * cell_m
    sides = np.minimum((cells + 1) * cell_m, extent[2:]) - np.maximum(cells * cell_m, extent[:2])
    return float(sides.prod(axis=1).sum())


def describe_points(
    names: Sequence[Path],
    wanted: Frame | None,
    options: SurveyOptions,
    findings: Findings,
    quick: bool,
    advance: Callable[[], None],
) -> tuple[PointSurvey, Layer, list[Facts]] | None:
    """The files that are worth a trial, and all the sound ones as a layer and one by one."""
    survey = _open_sound(names, wanted, options, findings)
    tallies: dict[PointSource, Tally] = {}
    for source in survey.sources if survey else ():
        with findings.watching():
            tallies[source] = _from_header(source) if quick else tally_points(source)
        advance()
    if survey is None or not tallies:
        return None
    files = [
        {"path": str(source.path), "kind": "points", "format": source.reader.format_name}
        | _own_place(source, tally.extent)
        | _facts([tally], quick)
        for source, tally in tallies.items()
    ]
    extents = [tally.extent for tally in tallies.values() if tally.extent is not None]
    layer = Layer(survey.frame, extents, _facts(list(tallies.values()), quick))
    for source, tally in tallies.items():
        _check_file(source.path, tally, findings, quick)
    if not quick:
        _check_classes({s.path: t for s, t in tallies.items() if t.points}, options, findings)
    return replace(survey, sources=() if quick else _trial_files(tallies)), layer, files


def _trial_files(tallies: dict[PointSource, Tally]) -> tuple[PointSource, ...]:
    """All of a small survey. Of a large one, a few files spread through it and its worst seams."""
    filled = [source for source, tally in tallies.items() if tally.points]
    share = _TRIAL_POINTS / max(sum(tally.points for tally in tallies.values()), 1)
    chosen = set(spread(filled, max(int(share * len(filled)), 3)))
    if len(chosen) < len(filled):
        chosen |= {filled[n] for n in worst_seams([tallies[source].floors for source in filled])}
    return tuple(source for source in filled if source in chosen)


def _open_sound(
    names: Sequence[Path], wanted: Frame | None, options: SurveyOptions, findings: Findings
) -> PointSurvey | None:
    with findings.watching():
        try:
            survey = open_points(names, options.crs, options.z_unit, skip_bad=True, wanted=wanted)
        except InputError:  # None opened, and only the first has given its reason.
            for name in names[1:]:
                with findings.watching():
                    open_points(name, options.crs, options.z_unit)
            raise
        for fault in survey.unreadable.values():
            findings.add("error", fault)
        return survey
    return None


def _own_place(source: PointSource, extent: Bounds | None) -> Facts:
    own = source.own_frame
    return place(own, extent and convert_bounds(extent, source.frame, own))


def _from_header(source: PointSource) -> Tally:
    extent = source.claimed_bounds
    area_m2 = (extent.east - extent.west) * (extent.north - extent.south) if extent else 0.0
    return Tally(points=source.point_count, extent=extent, area_m2=area_m2)


def _facts(tallies: list[Tally], quick: bool) -> Facts:
    points, area_m2 = sum(t.points for t in tallies), sum(t.area_m2 for t in tallies)
    facts: Facts = {
        "point_count": points,
        "area_m2": round(area_m2, 1),
        "points_per_m2": _per_m2(points, area_m2),
    }
    if quick:
        return facts
    z_range_m = min(t.low_m for t in tallies), max(t.high_m for t in tallies)
    return facts | {
        "pulses_per_m2": _per_m2(sum(t.last_returns for t in tallies), area_m2),
        "z_range_m": [round(z, 3) for z in z_range_m] if points else None,
        "returns": _by_code(sum((t.returns for t in tallies), Counter[int]())),
        "classes": _by_code(sum((t.classes for t in tallies), Counter[int]())),
        "withheld": sum(t.withheld for t in tallies),
    }


def _per_m2(count: int, area_m2: float) -> float | None:
    return float(f"{count / area_m2:.4g}") if area_m2 else None


def _by_code(counts: Counter[int]) -> dict[str, int]:
    return {str(code): count for code, count in sorted(counts.items())}


def _check_file(path: Path, tally: Tally, findings: Findings, quick: bool) -> None:
    if not tally.points:
        findings.add("warning", f"{path} holds no points, so it shows no trees. Check its export.")
    elif tally.points < _SPARSE_PER_M2 * tally.area_m2 and not quick:
        findings.add(
            "warning",
            f"{path} has under {_SPARSE_PER_M2:g} points a square metre, so small crowns will be "
            "merged or missed. Use a denser survey, or add --image.",
        )


def _check_classes(tallies: dict[Path, Tally], options: SurveyOptions, findings: Findings) -> None:
    classes = sum((tally.classes for tally in tallies.values()), Counter[int]())
    codes = options.lidar.ground_classes
    bare = [path for path, tally in tallies.items() if not any(tally.classes[c] for c in codes)]
    for path in bare if len(bare) < len(tallies) and options.lidar.ground == "auto" else ():
        findings.add(
            "note",
            f"{path} has no ground class, though other files do, so its ground is filtered. "
            "To treat all alike, use --ground filter.",
        )
    if len(bare) == len(tallies) and classes[_KEY_POINT_CLASS]:
        findings.add(
            "note",
            f"No point is in the ground class, but some are in class {_KEY_POINT_CLASS}. If that "
            f"is the ground, use --set 'lidar.ground_classes=[{_KEY_POINT_CLASS}]'.",
        )
    noise, withheld = (
        sum(classes[c] for c in NOISE_CLASSES),
        sum(t.withheld for t in tallies.values()),
    )
    if noise or withheld:
        findings.add(
            "note",
            f"Points marked as noise ({noise:,}) or withheld ({withheld:,}) are left out. "
            "If the marks are wrong, clear them first.",
        )
    if structures := sum(classes[code] for code in STRUCTURE_CLASSES):
        findings.add(
            "note",
            f"Points marked as buildings, wires, towers or bridges ({structures:,}) are not taken "
            "as trees. If the marks are wrong, clear them first.",
        )
    elif tallies and options.lidar.keep_structures:
        findings.add(
            "note",
            "No point is marked as a building or a wire, so any that are there may be mapped as "
            "trees. In a built-up area, give their outlines with --exclude.",
        )
