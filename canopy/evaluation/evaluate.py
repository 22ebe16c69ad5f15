"""Scoring a tree map, or ground labels, against a reference."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from canopy.core.errors import InputError
from canopy.evaluation import accuracy_record
from canopy.evaluation.comparison import Comparison, MatchRules, compare
from canopy.evaluation.evaluate_ground import POINT_SUFFIXES, score_ground
from canopy.evaluation.match_map import Outcomes, draw_match_map
from canopy.evaluation.matching import HIT_IOU
from canopy.evaluation.reference_doubts import doubt_reference
from canopy.evaluation.scored_area import MappedTrees, scored_area
from canopy.evaluation.scores import score
from canopy.files.paths import PathLike
from canopy.mapping.input_guard import refuse_to_lose
from canopy.mapping.user_trees import Layer, layer_of, name_of, read_tree_set
from canopy.results.folder import run_behind

_MAP_SUFFIXES = (".png", ".pdf", ".svg")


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
    records = [map_file.with_name(accuracy_record.NAME)] if save else []
    inputs = map_file, reference_file, None if area is None else name_of(area, "area")
    refuse_to_lose([*records, *pictures], inputs, overwrite)

    mapped = MappedTrees.read(predicted)
    truth, _ = read_tree_set(reference, mapped.frame)
    # Drawn crowns show only what is seen from above, and a named layer is scored alone.
    below = mapped.understorey() if truth.kind == "stems" and not layer_of(predicted) else None
    if below is not None:
        mapped = replace(mapped, trees=mapped.trees.joined(below))
    truth, plots = scored_area(mapped, truth, reference_file, area, whole_map)
    comparison = compare(truth, mapped.trees, plots, rules)
    doubt_reference(truth, comparison.predicted, reference_file)
    scores = {"reference": reference_file.name, **score(comparison, rules)}
    scores |= {"unscored": len(mapped.trees) - len(comparison.predicted), **rules.to_mapping()}
    if below is not None:
        is_below = shapely.get_dimensions(comparison.predicted.shapes) == 0
        hits = is_below[comparison.hits.predicted]
        scores["understorey"] = {"predictions": int(is_below.sum()), "hits": int(hits.sum())}

    for picture in pictures:
        title = f"F1 {scores['f1']:.3f} against {reference_file.name}"
        draw_match_map(picture, _outcomes(comparison.like_for_like()), plots, title)
    if save:
        accuracy_record.write_accuracy(map_file.parent, scores)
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
        pictures.append(map_file.with_name(accuracy_record.MAP_NAME))
    return pictures


def _outcomes(comparison: Comparison) -> Outcomes:
    reference, predicted = comparison.reference, comparison.predicted
    shapes = shapely.points(predicted.xy) if reference.kind == "stems" else predicted.shapes
    of_reference = np.where(comparison.found, "found", "missed")
    outcome = np.concatenate([of_reference, np.where(comparison.false, "false", "hit")])
    plot = comparison.nearest_plots()
    return Outcomes(np.concatenate([reference.shapes, shapes]), outcome, plot)
