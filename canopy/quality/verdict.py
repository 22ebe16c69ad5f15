"""From the signs of quality to a verdict: good, fair or doubtful, with its reasons.

Two small regressions foretell F1, one for maps that rest on heights and one for an image alone.
`scripts/accuracy/verdict.py` fits and tests them.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from canopy.quality.signs import SQUARE_M, Signs, Squares

VERDICTS = ("good", "fair", "doubtful")
GOOD, FAIR, DOUBTFUL = range(3)
_LEAST_F1 = 0.58, 0.44  # of a good map, and of a fair one
WEIGHTS = {
    "heights": {"constant": -0.13, "score": 0.44, "spacing": -0.38, "diameter": 0.32},
    "image": {
        "constant": -0.09,
        "score": 1.27,
        "saturated": -0.33,
        "uncovered": -0.49,
        "offset": -0.07,
    },
}
# Each predictor in a typical good map, and what to say where it costs much.
_SOUND = {
    "score": 0.65,
    "spacing": 0,
    "diameter": np.log(4.5),
    "saturated": 0,
    "uncovered": 0.12,
    "offset": 0,
}
_LEAST_COST_OF_A_REASON = 0.04
_REASONS = {
    "score": "the network is unsure of its trees, whose mean score is {score:.2f}",
    "spacing": "heights were measured only every {spacing_m:.1f} m",
    "diameter": "the crowns are small, about {diameter_m:.1f} m across, and easily joined",
    "saturated": "{saturated:.0%} of the image is pure white",
    "uncovered": "{uncovered:.0%} of the canopy lies in no crown",
    "offset": "the image is unlike those that the network learned from",
    "unscored": "these trees have no scores, so they cannot be judged in full",
    "given": "the crowns are your own, so they were not judged",
    "input": "an input looks wrong, as a warning says",
}
_TRAIN = "Check a few areas by hand, and teach the network this forest with `canopy train`."
_EVALUATE = "Check a few areas by hand, or score the map with `canopy evaluate`."
_REMEDIES = {
    "spacing": "Denser lidar, or a sharp image given with --image, would show more of the trees.",
    "saturated": "Use an image with no cloud or over-exposure, or add lidar.",
    "unscored": _EVALUATE,
    "input": "Follow the warning's advice, and map again.",
}
_UNSCORED, _UNSURE_SCORE = 0.5, 0.3
_FINEST_SPACING_M, _WIDEST_DIAMETER_M, _USUAL_DIAMETER_M = 0.8, 6.0, 3.3
_COARSE_SPACING_M, _MOST_UNCOVERED, _MOST_DOUBTFUL_SHARE = 0.95, 0.65, 0.25
_AREAS_TO_CHECK = 3


class Quality(NamedTuple):
    """The record for `run.json`, and each square with canopy and its place in `VERDICTS`."""

    record: dict[str, Any]
    places: np.ndarray
    levels: np.ndarray


def judge(squares: Squares, metres_per_unit: float, has_faulty_input: bool) -> Quality:
    """A square is judged with its eight neighbours, since it holds too few trees itself."""
    has_canopy = Signs(*squares.sums.T).canopy_m2 > 0
    places, own = squares.places[has_canopy], Signs(*squares.sums[has_canopy].T)
    around = Signs(*_with_neighbours(squares)[has_canopy].T)
    local_f1 = expected_f1(around)
    local_levels = np.maximum(levels(around, local_f1), DOUBTFUL * has_faulty_input)
    doubtful_m2 = own.canopy_m2[local_levels == DOUBTFUL].sum()
    doubtful_share = float(doubtful_m2 / own.canopy_m2.sum()) if len(places) else 0.0

    whole = Signs(*squares.sums.sum(axis=0, keepdims=True).T)
    level, reasons, remedy = _explained(whole)
    if has_faulty_input:
        level, reasons, remedy = DOUBTFUL, [_REASONS["input"], *reasons], _REMEDIES["input"]
    elif level != DOUBTFUL and doubtful_share > _MOST_DOUBTFUL_SHARE:
        level, remedy = FAIR, remedy or _TRAIN
        reasons.append(f"{doubtful_share:.0%} of the canopy is doubtful, as quality.tif shows")
    shows_little = (own.canopy_m2 < SQUARE_M**2 / 10) | (own.land_m2 < SQUARE_M**2 / 2)
    worst = np.lexsort((local_f1, -local_levels, shows_little))
    record = {
        "verdict": VERDICTS[level],
        "reasons": reasons,
        "remedy": remedy,
        "doubtful_share": round(doubtful_share, 3),
        "areas_to_check": _areas(places[worst], SQUARE_M / metres_per_unit),
        "signs": {name: round(float(total[0]), 2) for name, total in whole._asdict().items()},
    }
    return Quality(record, places, local_levels)


def verdict_on_given_crowns(has_faulty_input: bool) -> dict[str, Any]:
    level, cause = (DOUBTFUL, "input") if has_faulty_input else (FAIR, "given")
    return {
        "verdict": VERDICTS[level],
        "reasons": [_REASONS[cause]],
        "remedy": _REMEDIES.get(cause),
        "areas_to_check": [],
    }


def predictors(signs: Signs) -> dict[str, np.ndarray]:
    """A few imagined trees keep the means steady where there are hardly any."""
    scores = signs.scores + _UNSCORED * (signs.trees - signs.scored_trees)
    spacing_m = np.sqrt(signs.canopy_with_heights_m2 / signs.height_samples.clip(1))
    log_diameter_m = (signs.log_diameters_m + np.log(_USUAL_DIAMETER_M)) / (signs.trees + 1)
    return {
        "constant": np.ones(len(signs.trees)),
        "score": (scores + 2 * _UNSURE_SCORE) / (signs.trees + 2),
        "spacing": np.log((spacing_m / _FINEST_SPACING_M).clip(1)),
        "diameter": np.minimum(log_diameter_m, np.log(_WIDEST_DIAMETER_M)),
        "saturated": signs.saturated_m2 / signs.land_m2.clip(1),
        "uncovered": signs.uncovered_canopy_m2 / (signs.canopy_m2 + 1),
        "offset": signs.score_offsets / signs.trees.clip(1),
    }


def rests_on_heights(signs: Signs) -> np.ndarray:
    return 2 * signs.land_with_heights_m2 >= signs.land_m2


def expected_f1(signs: Signs, weights: dict[str, dict[str, float]] = WEIGHTS) -> np.ndarray:
    values = predictors(signs)
    heights, image = (
        np.sum([weight * values[name] for name, weight in weights[basis].items()], axis=0)
        for basis in ("heights", "image")
    )
    return np.where(rests_on_heights(signs), heights, image)


def levels(signs: Signs, f1: np.ndarray) -> np.ndarray:
    """Each one's place in `VERDICTS`, from its expected F1 and the rules on top of that."""
    values = predictors(signs)
    # Scores cannot speak for trees that coarse heights do not show.
    is_coarse = values["spacing"] > np.log(_COARSE_SPACING_M / _FINEST_SPACING_M)
    is_at_best_fair = is_coarse | (signs.scored_trees < signs.trees)
    level = np.maximum(np.digitize(f1, _LEAST_F1), FAIR * is_at_best_fair)
    return np.where(values["uncovered"] > _MOST_UNCOVERED, DOUBTFUL, level)


def _explained(whole: Signs) -> tuple[int, list[str], str | None]:
    """The whole map's level, the reasons with the weightiest first, and the remedy for that one."""
    if rests_on_heights(whole)[0] and not whole.canopy_m2[0]:
        return GOOD, ["the heights show no canopy to map"], None
    if not whole.trees[0]:
        return (
            DOUBTFUL,
            ["no tree was found"],
            "If there are trees, try `canopy info` on the input.",
        )
    if (level := int(levels(whole, expected_f1(whole))[0])) == GOOD:
        return GOOD, [], None
    values = {name: float(each[0]) for name, each in predictors(whole).items()}
    causes = _causes(whole, values)
    values["score"] = float(whole.scores[0] / whole.trees[0])
    values["spacing_m"] = _FINEST_SPACING_M * np.exp(values["spacing"])
    values["diameter_m"] = np.exp(values["diameter"])
    reasons = [_REASONS[name].format(**values) for name in causes]
    is_trainable = whole.scored_trees[0] > 0
    return level, reasons, _REMEDIES.get(causes[0], _TRAIN if is_trainable else _EVALUATE)


def _causes(whole: Signs, values: dict[str, float]) -> list[str]:
    """The predictors that cost the map most F1, and always at least one."""
    weights = WEIGHTS["heights" if rests_on_heights(whole)[0] else "image"]
    if values["uncovered"] > _MOST_UNCOVERED:
        weights = weights | {"uncovered": -1}
    costs = {
        name: weights[name] * (sound - values[name])
        for name, sound in _SOUND.items()
        if name in weights
    }
    if whole.scored_trees[0] < whole.trees[0]:
        costs["unscored"] = costs.pop("score")
    first, *others = sorted(costs, key=lambda name: -costs[name])
    return [first, *(name for name in others if costs[name] > _LEAST_COST_OF_A_REASON)]


def _with_neighbours(squares: Squares) -> np.ndarray:
    rows, cols = squares.places.T
    keys, sums = (rows << 32) + cols, np.zeros_like(squares.sums)
    for down, across in product((-1, 0, 1), repeat=2):
        wanted = keys + (down << 32) + across
        at = np.searchsorted(keys, wanted).clip(0, len(keys) - 1)
        sums += squares.sums[at] * (keys[at] == wanted)[:, None]
    return sums


def _areas(places: np.ndarray, side: float) -> list[list[float]]:
    """The west, south, east and north of the first few squares that are not near each other."""
    areas: list[list[float]] = []
    while len(places) and len(areas) < _AREAS_TO_CHECK:
        row, col = places[0].tolist()
        areas.append([round(edge * side, 2) for edge in (col, -row - 1, col + 1, -row)])
        places = places[np.abs(places - places[0]).max(axis=1) > 2]
    return areas
