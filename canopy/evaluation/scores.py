"""A map matched to its reference, and every accuracy measure of that comparison."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import shapely
from geopandas import GeoSeries
from scipy.spatial import KDTree

from canopy.core.options import Options, option
from canopy.core.overlaps import Overlaps, categorise, find_overlaps
from canopy.core.tree_set import TreeSet, square_blocks
from canopy.evaluation import matching
from canopy.evaluation.matching import (
    HIT_IOU,
    Pairs,
    Tally,
    accuracy_index,
    best_pairs,
    box_overlaps,
    match_boxes,
    match_nearest_first,
    match_stems,
    match_tops_to_crowns,
)
from canopy.evaluation.scored_area import plot_at

DRAWS = 1000
# Tops are placed at random until so many have been, and at most so many times.
_RANDOM_TOPS, _MOST_RANDOM_MAPS = 5000, 50

# Wulder et al. (2002) find trees reliably in 1 m pixels from a crown diameter of 3 m.
_DIAMETER_CLASSES_M = (0, 3, 6, 10, np.inf)
_HEIGHT_CLASSES_M = (0, 10, 20, 30, np.inf)

Scores = dict[str, Any]

_LEAST_PLOTS_TO_RESAMPLE = 10
_SEARCH_WITHOUT_CROWNS_M = 2.0


@dataclass(frozen=True, kw_only=True)
class MatchRules(Options):
    min_iou: float = option(HIT_IOU, "The IoU above which two boxes are a hit.", low=0, high=0.99)
    min_overlap: float = option(
        0.7, "The share of each other that two crowns must cover for AATI.", low=0.5, high=1
    )
    max_distance_m: float | None = option(
        None, "The furthest that a top may be from its stem.", low=0.01, high=30
    )


@dataclass(frozen=True, eq=False)
class Comparison:
    """The trees that are scored, the hits among them, and the polygons of the plots."""

    reference: TreeSet
    predicted: TreeSet
    hits: Pairs
    plots: np.ndarray

    @property
    def tally(self) -> Tally:
        return Tally(len(self.hits.value), len(self.reference), len(self.predicted))

    @property
    def found(self) -> np.ndarray:
        return np.isin(np.arange(len(self.reference)), self.hits.reference)

    @property
    def false(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.predicted)), self.hits.predicted)

    @property
    def has_outlines(self) -> bool:
        return "stems" not in (self.reference.kind, self.predicted.kind)

    def like_for_like(self) -> "Comparison":
        """Crowns that face boxes become boxes, since no outline could fill one."""
        if {self.reference.kind, self.predicted.kind} != {"boxes", "crowns"}:
            return self
        if self.reference.kind == "crowns":
            return replace(self, reference=self.reference.boxed_like(self.predicted))
        return replace(self, predicted=self.predicted.boxed_like(self.reference))

    def nearest_plots(self) -> np.ndarray:
        """The plot of each reference tree, followed by that of each predicted one."""
        xy = np.vstack([self.reference.xy, self.predicted.xy])
        plot = plot_at(self.plots, xy)
        plot[plot < 0] = shapely.STRtree(self.plots).nearest(shapely.points(xy[plot < 0]))
        return plot


def compare(
    reference: TreeSet, predicted: TreeSet, plots: np.ndarray, rules: MatchRules
) -> Comparison:
    """Match the trees, then drop the unmatched predictions that stand outside every plot."""
    hits = _match(reference, predicted, rules)
    counted = plot_at(plots, predicted.xy) >= 0
    counted[hits.predicted] = True
    hits = hits._replace(predicted=np.cumsum(counted)[hits.predicted] - 1)
    return Comparison(reference, predicted.select(counted), hits, plots)


def _match(reference: TreeSet, predicted: TreeSet, rules: MatchRules) -> Pairs:
    if reference.kind == "stems":
        heights_m = reference.height_m, predicted.height_m
        return match_stems(reference.xy, predicted.xy, *heights_m, rules.max_distance_m)
    if predicted.kind == "stems":
        return match_tops_to_crowns(reference.shapes, reference.xy, predicted.xy)
    return match_boxes(reference.boxes, predicted.boxes, rules.min_iou)


class Bootstrap:
    """Seeded draws of blocks numbered from 0, the same for every measure."""

    def __init__(self, block_count: int) -> None:
        self.block_count = block_count
        even = np.full(block_count, 1 / block_count)
        self._times_drawn = np.random.default_rng(0).multinomial(block_count, even, DRAWS)

    def totals(self, blocks: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """In each draw, the count of the items in these blocks, or the sum of their values."""
        return self._times_drawn @ np.bincount(blocks, values, self.block_count)

    def interval(self, numerators: np.ndarray, denominators: np.ndarray) -> list[float] | None:
        """The interval of a ratio of totals, or None where there is nothing to resample."""
        defined = denominators > 0
        if self.block_count < 2 or not defined.any():
            return None
        return np.percentile(numerators[defined] / denominators[defined], [2.5, 97.5]).tolist()


def rates_by_size(comparison: Comparison) -> dict[str, Any] | None:
    """Wulder et al. (2002): correct and false trees, both as shares of a class's true trees."""
    reference, predicted = comparison.reference, comparison.predicted
    if np.isfinite(reference.widths_m).any():
        by, edges, sizes = "diameter", _DIAMETER_CLASSES_M, (reference.widths_m, predicted.widths_m)
    elif np.isfinite(reference.height_m).any():
        by, edges, sizes = "height", _HEIGHT_CLASSES_M, (reference.height_m, predicted.height_m)
    else:
        return None
    found, false, rows = comparison.found, comparison.false, []
    false_are_sized = np.isfinite(sizes[1][false]).all()
    for low, high in pairwise(edges):
        true_trees, mapped = ((low <= size) & (size < high) for size in sizes)
        count, false_count = int(true_trees.sum()), int(false[mapped].sum())
        correct = float(found[true_trees].mean()) if count else None
        rows.append(
            {
                "from_m": low,
                "to_m": high if np.isfinite(high) else None,
                "references": count,
                "false": false_count if false_are_sized else None,
                "correct": correct,
                "omission": None if correct is None else 1 - correct,
                "commission": false_count / count if count and false_are_sized else None,
            }
        )
    return {"by": by, "classes": rows}


def species_agreement(comparison: Comparison) -> dict[str, Any] | None:
    """Leckie et al. (2005): the share of hits named rightly, and each side's composition."""
    sides = {"reference": comparison.reference.species, "predicted": comparison.predicted.species}
    true = sides["reference"][comparison.hits.reference]
    named = sides["predicted"][comparison.hits.predicted]
    both = (true != "") & (named != "")
    if not both.any():
        return None
    known = {side: names[names != ""] for side, names in sides.items()}
    composition = {
        name: {side: float((names == name).mean()) for side, names in known.items()}
        for name in sorted({*known["reference"], *known["predicted"]})
    }
    accuracy = float((true == named)[both].mean())
    return {"pairs": int(both.sum()), "accuracy": accuracy, "composition": composition}


def recognition(
    reference: TreeSet, predicted: TreeSet, overlaps: Overlaps, is_good: np.ndarray
) -> Scores | None:
    """Leckie et al. (2005), section 6.2: trees that are both outlined and named rightly."""
    true, named = reference.species, predicted.species
    if (true == "").all() or (named == "").all():
        return None
    crown_of, tree_of = matching.most_associated(overlaps, len(reference), len(predicted))
    is_right = (crown_of >= 0) & (named[crown_of] == true)
    is_true = (tree_of >= 0) & (true[tree_of] == named)
    is_checkable = (tree_of < 0) | (true[tree_of] != "")

    def accuracies(trees: np.ndarray, crowns: np.ndarray) -> Scores:
        shares = {
            "accuracy": (is_right & is_good)[trees],
            "good_matches": is_right[trees & is_good],
            "all_matches": is_right[trees & (crown_of >= 0)],
            "predicted": is_true[crowns & is_checkable],
        }
        return {key: float(each.mean()) if len(each) else None for key, each in shares.items()}

    names = sorted({*true, *named} - {""})
    by_species = {name: accuracies(true == name, named == name) for name in names}
    return accuracies(true != "", named != "") | {"species": by_species}


def score_by_chance(comparison: Comparison, rules: MatchRules) -> Scores:
    """The mean rates of the same tops, with their heights, put anywhere on their plots."""
    reference, predicted = comparison.reference, comparison.predicted
    maps = int(np.clip(_RANDOM_TOPS // max(len(predicted), 1), 1, _MOST_RANDOM_MAPS))
    xy, plot_of = np.vstack([reference.xy, predicted.xy]), comparison.nearest_plots()
    random, places = np.random.default_rng(0), np.empty((maps, len(predicted), 2))
    for plot in np.unique(plot_of[len(reference) :]):
        # A plot's polygon may reach past the data, where random tops would be wasted.
        land = shapely.multipoints(xy[plot_of == plot]).convex_hull.buffer(0.5)
        inside = land.intersection(comparison.plots[plot])
        is_own = plot_of[len(reference) :] == plot
        points = GeoSeries([inside if inside.area else land]).sample_points(
            int(maps * is_own.sum()), rng=random
        )
        places[:, is_own] = random.permutation(shapely.get_coordinates(points)).reshape(maps, -1, 2)
    moved = (TreeSet.of(shapely.points(each), each, predicted.height_m) for each in places)
    hits = sum(len(_match(reference, tops, rules).value) for tops in moved)
    rates = _rates(Tally(hits, maps * len(reference), maps * len(predicted)))
    return rates | {"hits": hits / maps}


def plots_and_pairs(comparison: Comparison, metres_per_unit: float) -> Scores:
    """Rows for a script: the scores of each plot, and the two trees of each hit."""
    reference, predicted, hits = comparison.reference, comparison.predicted, comparison.hits
    if (reference.plot_names != "").all():
        names, of_reference = np.unique(reference.plot_names, return_inverse=True)
        of_predicted = of_reference[KDTree(reference.xy).query(predicted.xy)[1]]
    else:
        names = np.arange(1, len(comparison.plots) + 1)
        of_reference, of_predicted = np.split(comparison.nearest_plots(), [len(reference)])
    of_predicted[hits.predicted] = of_reference[hits.reference]
    sides = of_reference[hits.reference], of_reference, of_predicted
    counts = np.column_stack([np.bincount(side, minlength=len(names)) for side in sides])
    plot_of, xy = np.append(of_reference, of_predicted), np.vstack([reference.xy, predicted.xy])
    by_plot = []
    for plot in np.unique(plot_of):
        x, y = (xy[plot_of == plot].mean(axis=0) / metres_per_unit).tolist()
        tally = Tally(*counts[plot].tolist())
        trees = {"references": tally.references, "predictions": tally.predictions}
        by_plot.append({"plot": names.item(plot), "x": x, "y": y} | trees | _rates(tally))
    apart_m = np.hypot(*(reference.xy[hits.reference] - predicted.xy[hits.predicted]).T)
    pairs = {
        "plot": names[of_reference[hits.reference]].tolist(),
        "reference_id": reference.ids[hits.reference].tolist(),
        "predicted_id": predicted.ids[hits.predicted].tolist(),
        "distance_m": apart_m.tolist(),
        "iou": hits.value.tolist() if comparison.has_outlines else [None] * len(apart_m),
    }
    rows = [dict(zip(pairs, row, strict=True)) for row in zip(*pairs.values(), strict=True)]
    return {"by_plot": by_plot, "pairs": rows}


def score(comparison: Comparison, rules: MatchRules) -> Scores:
    """Measures that do not apply, such as overlaps for stems, are None."""
    scores: Scores = {"kind": comparison.reference.kind, "plots": len(comparison.plots)}
    comparison = comparison.like_for_like()
    scorer = _Scorer(comparison, rules)
    scores |= scorer.detection() | scorer.overlaps() | scorer.pouliot_king() | scorer.size_errors()
    scores["size_classes"] = rates_by_size(comparison)
    scores["species"] = species_agreement(comparison)
    scores["random"] = None if comparison.has_outlines else score_by_chance(comparison, rules)
    return scores | {"intervals": scorer.intervals, "resampled": scorer.resampled}


class _Scorer:
    """Computes groups of measures, and gathers their intervals by name."""

    def __init__(self, comparison: Comparison, rules: MatchRules) -> None:
        self.comparison, self.rules = comparison, rules
        self.reference, self.predicted = comparison.reference, comparison.predicted
        self.resampled, self.reference_block, self.predicted_block = _blocks(comparison)
        self.bootstrap = Bootstrap(1 + int(np.r_[self.reference_block, self.predicted_block].max()))
        self.references = self.bootstrap.totals(self.reference_block)
        self.predictions = self.bootstrap.totals(self.predicted_block)
        self.intervals: dict[str, list[float] | None] = {}

    def detection(self) -> Scores:
        tally, hits = self.comparison.tally, self._draws(self.comparison.hits.reference)
        self._interval("precision", hits, self.predictions)
        self._interval("recall", hits, self.references)
        self._interval("f1", 2 * hits, self.references + self.predictions)
        self._interval("count_error", 100 * (self.predictions - self.references), self.references)
        counts = {"references": tally.references, "predictions": tally.predictions}
        count_error = 100 * (tally.predictions - tally.references) / tally.references
        return counts | _rates(tally) | {"count_error": count_error}

    def overlaps(self) -> Scores:
        if not self.comparison.has_outlines:
            return dict.fromkeys(("mean_iou", "outlines", "aati", "leckie", "recognition"))
        counts = len(self.reference), len(self.predicted)
        paired = best_pairs(box_overlaps(self.reference.boxes, self.predicted.boxes))
        overlaps = find_overlaps(self.reference.shapes, self.predicted.shapes)
        outline_hits = matching.match_outlines(overlaps, self.rules.min_iou)
        isolated = matching.isolated_trees(overlaps, self.rules.min_overlap)
        self._interval("aati", 100 * self._draws(isolated), self.references)
        of_reference, of_predicted = categorise(overlaps, *counts)
        is_good = np.isin(of_reference, matching.GOOD)
        outlines = _rates(Tally(len(outline_hits.value), *counts))
        return {
            "mean_iou": float(paired.value.sum()) / counts[0],
            "outlines": outlines if self.reference.kind == "crowns" else None,
            "aati": 100 * len(isolated) / counts[0],
            "leckie": {
                "categories": {str(number): name for number, name in matching.CATEGORIES.items()},
                "reference": _categories(of_reference, int(is_good.sum())),
                "predicted": _categories(of_predicted, int(is_good.sum())),
            },
            "recognition": recognition(self.reference, self.predicted, overlaps, is_good),
        }

    def pouliot_king(self) -> Scores:
        search_m = self.rules.max_distance_m or _half_mean_width(self.reference, self.predicted)
        pairs = match_nearest_first(self.reference.xy, self.predicted.xy, search_m)
        correct = len(pairs.value)
        omitted, false = len(self.reference) - correct, len(self.predicted) - correct
        false_draws = self.bootstrap.totals(np.delete(self.predicted_block, pairs.predicted))
        net_draws = 100 * (self._draws(pairs.reference) - false_draws)
        self._interval("accuracy_index", net_draws, self.references)
        counts = {"search_m": search_m, "correct": correct, "omitted": omitted, "false": false}
        index = accuracy_index(len(self.reference), omitted, false)
        return {"accuracy_index": index, "pouliot_king": counts}

    def size_errors(self) -> Scores:
        return {
            **self._errors("height", self.reference.height_m, self.predicted.height_m),
            **self._errors("diameter", self.reference.widths_m, self.predicted.widths_m),
        }

    def _errors(self, name: str, reference_m: np.ndarray, predicted_m: np.ndarray) -> Scores:
        hits = self.comparison.hits
        errors_m = predicted_m[hits.predicted] - reference_m[hits.reference]
        trees, errors_m = hits.reference[np.isfinite(errors_m)], errors_m[np.isfinite(errors_m)]
        if len(trees) == 0:
            return {f"{name}_pairs": 0, f"{name}_bias_m": None, f"{name}_rmse_m": None}
        self._interval(f"{name}_bias_m", self._draws(trees, errors_m), self._draws(trees))
        squares = self.bootstrap.interval(self._draws(trees, errors_m**2), self._draws(trees))
        self.intervals[f"{name}_rmse_m"] = squares and np.sqrt(squares).tolist()
        return {
            f"{name}_pairs": len(trees),
            f"{name}_bias_m": float(errors_m.mean()),
            f"{name}_rmse_m": float(np.sqrt((errors_m**2).mean())),
        }

    def _draws(self, trees: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return self.bootstrap.totals(self.reference_block[trees], values)

    def _interval(self, name: str, numerators: np.ndarray, denominators: np.ndarray) -> None:
        self.intervals[name] = self.bootstrap.interval(numerators, denominators)


def _blocks(comparison: Comparison) -> tuple[str, np.ndarray, np.ndarray]:
    """What is resampled, and the block of each reference and predicted tree."""
    xy = np.vstack([comparison.reference.xy, comparison.predicted.xy])
    if len(comparison.plots) >= _LEAST_PLOTS_TO_RESAMPLE:
        unit, block = "plots", np.unique(comparison.nearest_plots(), return_inverse=True)[1]
    else:
        unit, block = "blocks", square_blocks(xy, trees_a_block=np.sqrt(len(xy)) / 2)
    of_reference, of_predicted = np.split(block, [len(comparison.reference)])
    of_predicted[comparison.hits.predicted] = of_reference[comparison.hits.reference]
    return unit, of_reference, of_predicted


def _rates(tally: Tally) -> Scores:
    return {
        "hits": tally.hits,
        "precision": tally.precision,
        "recall": tally.recall,
        "f1": tally.f1,
    }


def _categories(categories: np.ndarray, good: int) -> Scores:
    counts = {str(number): int((categories == number).sum()) for number in matching.CATEGORIES}
    return {"good": good / max(len(categories), 1), "counts": counts}


def _half_mean_width(reference: TreeSet, predicted: TreeSet) -> float:
    for trees in (reference, predicted):
        if np.isfinite(trees.widths_m).any():
            return float(np.nanmean(trees.widths_m)) / 2
    return _SEARCH_WITHOUT_CROWNS_M
