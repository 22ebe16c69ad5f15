"""Scoring a tree map or ground labels against a reference, and warning of a faulty one.

The errors of a ground filter are those of Sithole and Vosselman (2004).
"""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from scipy.ndimage import convolve
from scipy.spatial import KDTree

from canopy.core.errors import InputError, collecting_warnings, warn
from canopy.core.points import GROUND_CLASS, PointCloud
from canopy.core.tree_set import TreeSet
from canopy.drawing import BackdropReader, draw_match_map
from canopy.evaluation import accuracy_tables
from canopy.evaluation.matching import HIT_IOU
from canopy.evaluation.scored_area import MappedTrees, identified_trees, scored_area, surroundings
from canopy.evaluation.scores import (
    Bootstrap,
    Comparison,
    MatchRules,
    compare,
    plots_and_pairs,
    score,
)
from canopy.files.paths import PathLike
from canopy.io.points import read_points
from canopy.mapping.input_guard import check_overwrite
from canopy.mapping.user_trees import Layer, layer_of, name_of, read_rows
from canopy.results.folder import raster_file, run_behind
from canopy.results.tree_map import open_backdrops

_BLOCKS_A_SIDE = 10

POINT_SUFFIXES = (".las", ".laz")
_SAME_POINT_M = 0.05

_SEARCH_M = 15.0
_STEP_M = 0.25
_NEAR_M = 1.0
_MOST_TREES = 2000
# The best of several hundred offsets stands about three deviations above chance by luck alone.
_LEAST_DEVIATIONS = 6.0

_HEIGHT_RATIO_OF_FEET = 2.2

_MAP_SUFFIXES = (".png", ".pdf", ".svg")


def ground_errors(truth: np.ndarray, found: np.ndarray, xy: np.ndarray) -> dict[str, Any]:
    """Type I (ground rejected), type II (objects accepted) and total error, in percent."""
    cells = ((xy - xy.min(axis=0)) / (np.ptp(xy, axis=0) + 1e-3) * _BLOCKS_A_SIDE).astype(int)
    numbers, block = np.unique(cells[:, 0] * _BLOCKS_A_SIDE + cells[:, 1], return_inverse=True)
    bootstrap, wrong = Bootstrap(len(numbers)), truth != found
    groups = {"type1": truth, "type2": ~truth, "total": np.ones(len(truth), bool)}
    scores: dict[str, Any] = {"kind": "ground", "points": len(truth), "ground": int(truth.sum())}
    intervals = {}
    for name, among in groups.items():
        scores[name] = 100 * float(wrong[among].mean()) if among.any() else None
        errors = 100 * bootstrap.totals(block[among & wrong])
        intervals[name] = bootstrap.interval(errors, bootstrap.totals(block[among]))
    return scores | {"intervals": intervals}


def score_ground(predicted: Path, reference: Path) -> dict[str, Any]:
    """The reference is the same cloud with true classes, or a `.npy` of one boolean a point."""
    if reference.suffix.lower() not in (*POINT_SUFFIXES, ".npy"):
        raise InputError(
            f"{predicted} is a point cloud, so {reference} must hold its ground labels, as LAS, "
            "LAZ or .npy. To score trees, give the folder written by `canopy crowns`."
        )
    cloud = _read(predicted)
    true_cloud = None if reference.suffix.lower() == ".npy" else _read(reference)
    truth = _labels(reference) if true_cloud is None else true_cloud.classification == GROUND_CLASS
    if len(truth) != len(cloud):
        raise InputError(
            f"{predicted} has {len(cloud):,} points, but {reference} labels {len(truth):,}. "
            "Give labels for the same points in the same order."
        )
    if not truth.any():
        raise InputError(f"{reference} has no ground points. Give labels with class 2 for ground.")
    if (
        true_cloud
        and np.hypot(cloud.x - true_cloud.x, cloud.y - true_cloud.y).max() > _SAME_POINT_M
    ):
        raise InputError(
            f"{predicted} and {reference} hold different points, or in another order. "
            "Classify the reference's own points with `canopy ground`."
        )
    found = cloud.classification == GROUND_CLASS
    if not found.any():
        raise InputError(f"{predicted} has no class 2. Classify it first with `canopy ground`.")
    scores = ground_errors(truth, found, np.column_stack([cloud.x, cloud.y]))
    if min(scores["type1"], scores["type2"] or 0) > 50:
        warn(
            f"Most labels of {reference} disagree. Check that True or 1 marks ground, not objects."
        )
    return {"reference": reference.name, **scores}


def _read(path: Path) -> PointCloud:
    with collecting_warnings():  # doubts about the CRS or the returns do not bear on labels
        return read_points(path)


def _labels(path: Path) -> np.ndarray:
    try:
        labels = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} cannot be read as a numpy array. Check the file.") from error
    if not isinstance(labels, np.ndarray) or labels.ndim != 1 or labels.dtype.kind not in "biu":
        raise InputError(
            f"{path} is not a list of labels. Save one boolean a point, True = ground."
        )
    return np.array(labels == (1 if labels.max(initial=0) <= 1 else GROUND_CLASS))


def find_offset(reference_xy: np.ndarray, predicted_xy: np.ndarray) -> np.ndarray | None:
    """The move east and north that brings twice as many reference trees near a predicted one."""
    sample = np.unique(reference_xy, axis=0)[:: len(reference_xy) // _MOST_TREES + 1]
    pairs = KDTree(sample).sparse_distance_matrix(
        KDTree(predicted_xy), _SEARCH_M, p=np.inf, output_type="ndarray"
    )
    moves_m = np.arange(-_SEARCH_M, _SEARCH_M + _STEP_M, _STEP_M)
    edges_m = np.append(moves_m, _SEARCH_M + _STEP_M) - _STEP_M / 2
    east_m, north_m = (predicted_xy[pairs["j"]] - sample[pairs["i"]]).T
    votes = np.histogram2d(east_m, north_m, edges_m)[0]
    near_m = moves_m[np.abs(moves_m) <= _NEAR_M]
    votes = convolve(votes, np.hypot(near_m[:, None], near_m) <= _NEAR_M, mode="constant")
    # On a small plot, short moves pair more trees by chance than long ones.
    chance = max(np.percentile(votes, 90), 2)
    unmoved = votes[len(moves_m) // 2, len(moves_m) // 2]
    if votes.max() < max(2 * unmoved, chance + _LEAST_DEVIATIONS * np.sqrt(chance)):
        return None
    return moves_m[np.argwhere(votes == votes.max())].mean(axis=0)


def warn_if_reference_faulty(reference: TreeSet, predicted: TreeSet, path: Path) -> None:
    _warn_if_repeated(reference, path)
    if len(predicted):
        _warn_if_misplaced(reference, predicted, path)
        _warn_if_heights_differ(reference.height_m, predicted.height_m, path)
        _warn_if_names_differ(set(reference.species) - {""}, set(predicted.species) - {""}, path)


def _warn_if_repeated(reference: TreeSet, path: Path) -> None:
    if repeats := len(reference) - len(np.unique(reference.boxes, axis=0)):
        warn(
            f"{repeats:,} trees of {path} stand exactly where another does, and each counts as a "
            "tree to find. If they are forks or repeated visits, keep one row a tree."
        )


def _warn_if_misplaced(reference: TreeSet, predicted: TreeSet, path: Path) -> None:
    places = reference.xy, predicted.xy
    if reference.kind != "stems":
        places = _centres(reference), _centres(predicted)
    if (move_m := find_offset(*places)) is not None:
        warn(
            f"{path} fits the map far better when moved {move_m[0]:+.1f} m east and "
            f"{move_m[1]:+.1f} m north, but is scored where it is. Check its datum and positions."
        )


def _centres(trees: TreeSet) -> np.ndarray:
    return shapely.get_coordinates(shapely.centroid(trees.shapes))


def _warn_if_heights_differ(true_m: np.ndarray, mapped_m: np.ndarray, path: Path) -> None:
    if np.isnan(true_m).all() or np.isnan(mapped_m).all():
        return
    tall_true_m, tall_mapped_m = np.nanpercentile(true_m, 90), np.nanpercentile(mapped_m, 90)
    if max(tall_true_m / tall_mapped_m, tall_mapped_m / tall_true_m) > _HEIGHT_RATIO_OF_FEET:
        warn(
            f"The tall trees of {path} are {tall_true_m:.0f} m high, and the map's "
            f"{tall_mapped_m:.0f} m. If either is in feet, name its column height_ft, "
            "or map again with --z-unit ft."
        )


def _warn_if_names_differ(true: set[str], mapped: set[str], path: Path) -> None:
    if true and mapped and not true & mapped:
        warn(
            f"{path} and the map share no species name ('{min(true)}' against '{min(mapped)}'), "
            "so every species counts as wrong. Spell them alike."
        )


def evaluate(
    predicted: Layer,
    reference: Layer,
    *,
    area: Layer | None = None,
    whole_map: bool = False,
    min_iou: float = HIT_IOU,
    min_overlap: float = MatchRules.min_overlap,
    max_distance_m: float | None = None,
    map_path: PathLike | None = None,
    save: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Score a map against reference trees, as `canopy evaluate` does.

    Parameters
    ----------
    predicted
        An output folder, a vector file, a table or a GeoDataFrame. A classified point cloud is
        scored as ground labels.
    reference
        True crowns, boxes or stems in the same forms, or ground labels.
    area
        The polygons in which predicted trees count. By default, around the reference's plots.
    whole_map
        The reference is complete, so every predicted tree counts.
    min_iou
        Two boxes are a hit above this intersection over union.
    min_overlap
        For AATI, how much of each other two crowns must cover.
    max_distance_m
        The furthest that a top may be from its stem. By default, it follows the tree's size.
    map_path
        A PNG, PDF or SVG to draw the hits, misses and false trees in.
    save
        Keep the scores and that picture in the output folder, for the report.
    overwrite
        Whether earlier results may be replaced. An input never is.

    Returns
    -------
    dict
        What `canopy evaluate --json` prints, such as `["f1"]` and `["intervals"]["f1"]`.
        `["by_plot"]` and `["pairs"]` are lists of rows, ready for `pandas.DataFrame`.

    Examples
    --------
    >>> import canopy
    >>> result = canopy.map_trees("sample_data/savanna.laz", out="savanna")
    >>> f1 = canopy.evaluate(result, "sample_data/savanna_trees.gpkg")["f1"]
    """
    map_file, reference_file = name_of(predicted, "map"), name_of(reference, "reference")
    if map_file.suffix.lower() in POINT_SUFFIXES:
        if area is not None or map_path is not None or save:
            raise InputError("--area, --map and --save are for trees. Leave them out for ground.")
        return score_ground(map_file, reference_file)
    if reference_file.suffix.lower() in (*POINT_SUFFIXES, ".npy"):
        raise InputError(
            f"{reference_file} holds ground labels, but {map_file} is not a point cloud. "
            "Give the LAS or LAZ written by `canopy ground`, or a reference of trees."
        )
    rules = MatchRules(min_iou=min_iou, min_overlap=min_overlap, max_distance_m=max_distance_m)
    pictures = _planned_pictures(map_file, map_path, save)
    records = [map_file.with_name(accuracy_tables.RECORD)] if save else []
    inputs = map_file, reference_file, None if area is None else name_of(area, "area")
    check_overwrite([*records, *pictures], inputs, overwrite)
    if area is not None and whole_map:
        raise InputError("--area and --whole-map contradict each other. Give one of them.")

    mapped = MappedTrees.open(predicted)
    truth, _ = identified_trees(read_rows(reference, "reference"), mapped.frame, reference_file)
    if len(truth) == 0:
        raise InputError(
            f"{reference_file} has no trees, so there is nothing to score against. Check it."
        )
    # Drawn crowns show only what is seen from above, and a named layer is scored alone.
    with_understorey = truth.kind == "stems" and not layer_of(predicted)
    mapped = mapped.near(None if whole_map else surroundings(mapped, truth, area), with_understorey)
    truth, plots = scored_area(mapped, truth, reference_file, area, whole_map)
    comparison = compare(truth, mapped.trees, plots, rules)
    warn_if_reference_faulty(truth, comparison.predicted, reference_file)
    scores = {"reference": reference_file.name, **score(comparison, rules)}
    scores |= {"unscored": mapped.count - len(comparison.predicted), **rules.to_mapping()}
    scores |= plots_and_pairs(comparison, mapped.frame.metres_per_unit)
    if mapped.has_understorey:
        is_below = shapely.get_dimensions(comparison.predicted.shapes) == 0
        hits = is_below[comparison.hits.predicted]
        scores["understorey"] = {"predictions": int(is_below.sum()), "hits": int(hits.sum())}

    for picture in pictures:
        title = f"The map against {reference_file.name}"
        _draw(picture, comparison.like_for_like(), title, _backdrop_reader(map_file))
    if save:
        accuracy_tables.write_accuracy(map_file.parent, scores)
    return scores


def _planned_pictures(map_file: Path, map_path: PathLike | None, save: bool) -> list[Path]:
    pictures = [] if map_path is None else [Path(map_path)]
    if pictures and pictures[0].suffix.lower() not in _MAP_SUFFIXES:
        raise InputError(f"--map {map_path} is no picture. End it in {', '.join(_MAP_SUFFIXES)}.")
    if save:
        if run_behind(map_file) is None:
            raise InputError(
                "--save needs a folder written by `canopy crowns`. Use --json and --map instead."
            )
        pictures.append(map_file.with_name(accuracy_tables.MAP_NAME))
    return pictures


def _backdrop_reader(map_file: Path) -> BackdropReader | None:
    """Trees that were copied without their rasters can still be scored and drawn."""
    run = run_behind(map_file)
    if run is None or not raster_file(map_file.parent, "crowns").exists():
        return None
    return open_backdrops(map_file.parent, run).chm_or_image


def _draw(path: Path, comparison: Comparison, title: str, reader: BackdropReader | None) -> None:
    reference, predicted = comparison.reference, comparison.predicted
    shapes = shapely.points(predicted.xy) if reference.kind == "stems" else predicted.shapes
    of_reference = np.where(comparison.found, "found", "missed")
    outcome = np.concatenate([of_reference, np.where(comparison.false, "false", "hit")])
    shapes, plot_of = np.concatenate([reference.shapes, shapes]), comparison.nearest_plots()
    named = set(zip(plot_of.tolist(), reference.plot_names, strict=False))
    counts = Counter(plot for plot, _ in named)
    names = {plot: name for plot, name in named if counts[plot] == 1}
    draw_match_map(path, shapes, outcome, plot_of, comparison.plots, names, title, reader)
