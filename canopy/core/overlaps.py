"""How two sets of outlines overlap, and the category of each crown (Leckie et al. 2005)."""

from typing import NamedTuple

import numpy as np
import shapely

LEAST_ASSOCIATION = 0.05
# Seen from the predicted side, each case is the mirror image of one from the reference's side.
_MIRRORED = {
    2: 7,
    3: 6,
    4: 14,
    5: 15,
    6: 3,
    7: 2,
    9: 16,
    10: 17,
    11: 20,
    12: 18,
    13: 19,
    14: 4,
    15: 5,
}


class Overlaps(NamedTuple):
    """Pairs of outlines that meet, and the share of each that the other covers."""

    reference: np.ndarray
    predicted: np.ndarray
    of_reference: np.ndarray
    of_predicted: np.ndarray

    @property
    def iou(self) -> np.ndarray:
        return 1 / (1 / self.of_reference + 1 / self.of_predicted - 1)


class _Link(NamedTuple):
    """An overlap as one crown sees it. `rival` is the most of the other that a third covers."""

    of_own: float
    of_other: float
    rival: float


def find_overlaps(reference: np.ndarray, predicted: np.ndarray) -> Overlaps:
    rows, cols = shapely.STRtree(predicted).query(reference)
    shared = shapely.area(shapely.intersection(reference[rows], predicted[cols]))
    rows, cols, shared = rows[shared > 0], cols[shared > 0], shared[shared > 0]
    shares = shared / shapely.area(reference)[rows], shared / shapely.area(predicted)[cols]
    return Overlaps(rows, cols, *shares)


def match_columns(
    outlines: np.ndarray, others: np.ndarray, crowns: np.ndarray, tree_ids: np.ndarray
) -> dict[str, np.ndarray]:
    """For each outline, the crown that it overlaps most, their IoU and its category.

    The crowns are the reference. `others` are outlines nearby, which may share a crown with these.
    """
    crowns, tree_ids = crowns[near := _meeting(crowns, outlines)], tree_ids[near]
    every = np.concatenate([outlines, others[_meeting(others, crowns)]])
    overlaps = find_overlaps(crowns, every)
    order = np.lexsort((tree_ids[overlaps.reference], -overlaps.of_predicted.round(9)))
    matched, first = np.unique(overlaps.predicted[order], return_index=True)
    ids, iou = np.zeros(len(every), np.int64), np.zeros(len(every))
    ids[matched] = tree_ids[overlaps.reference[order[first]]]
    iou[matched] = overlaps.iou[order[first]].clip(max=1)
    columns = {
        "matched_tree_id": np.ma.masked_equal(ids, 0),
        "match_iou": iou.round(4),
        "overlap_category": categorise(overlaps, len(crowns), len(every))[1],
    }
    return {name: column[: len(outlines)] for name, column in columns.items()}


def _meeting(shapes: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The indices of the shapes whose boxes meet that of any other."""
    return np.unique(shapely.STRtree(shapes).query(others)[1])


def categorise(
    overlaps: Overlaps, references: int, predictions: int
) -> tuple[np.ndarray, np.ndarray]:
    """The category in Leckie's Appendix A of each reference crown, and of each predicted one."""
    associated = np.maximum(overlaps.of_reference, overlaps.of_predicted) >= LEAST_ASSOCIATION
    rows, cols, of_reference, of_predicted = (column[associated] for column in overlaps)
    from_reference = _links(references, rows, cols, of_reference, of_predicted)
    from_predicted = _links(predictions, cols, rows, of_predicted, of_reference)
    mirrored = map(_category, from_predicted)
    return (
        np.array([_category(links) for links in from_reference], int),
        np.array([_MIRRORED.get(category, category) for category in mirrored], int),
    )


def _links(
    count: int, own: np.ndarray, other: np.ndarray, of_own: np.ndarray, of_other: np.ndarray
) -> list[list[_Link]]:
    """Each crown's links, the one that covers most of it first."""
    links: list[list[_Link]] = [[] for _ in range(count)]
    columns = own, of_own, of_other, _rivals(other, of_other)
    order = np.lexsort((-of_other, -of_own))
    for crown, *link in zip(*(column[order].tolist() for column in columns), strict=True):
        links[crown].append(_Link(*link))
    return links


def _rivals(crown: np.ndarray, share: np.ndarray) -> np.ndarray:
    """For each link to a crown, the greatest share among that crown's other links, or 0."""
    order = np.lexsort((-share, crown))
    crown, share = crown[order], share[order]
    first = np.searchsorted(crown, crown)
    runner_up = np.where(np.append(crown, -1)[1:] == crown, np.append(share, 0)[1:], 0)
    rivals = np.empty(len(crown))
    rivals[order] = np.where(first == np.arange(len(crown)), runner_up, share[first])
    return rivals


def _category(links: list[_Link]) -> int:
    """The category of a reference crown. A match (5) goes before a split (9), from both sides."""
    if not links:
        return 12
    main, *others = links
    if main.of_own > 0.5 and main.of_other > 0.5:
        return _mutual_match(others[0].of_own if others else 0, main.rival)
    contained = [link for link in links if link.of_other > 0.5]
    large_parts = sum(link.of_own > 0.2 for link in contained)
    if large_parts > 1:
        return 9
    if not others and not main.rival and min(main.of_own, main.of_other) >= 0.2:
        return _one_to_one(main)
    if len(contained) > 1:
        return 11 if large_parts else 10
    if len(links) <= 3 and main.of_own < 0.2 and all(link.of_other <= 0.5 for link in others):
        return 13
    return 20


def _mutual_match(intruding_on_own: float, intruding_on_other: float) -> int:
    if intruding_on_own > 0.5 or intruding_on_other > 0.5:
        return 20
    if intruding_on_own:
        return 4 if intruding_on_own < 0.2 else 5
    if intruding_on_other:
        return 14 if intruding_on_other < 0.2 else 15
    return 1


def _one_to_one(link: _Link) -> int:
    if link.of_own > 0.5:
        return 2 if link.of_own > 0.85 else 3
    if link.of_other > 0.5:
        return 7 if link.of_other > 0.85 else 6
    return 8
