"""The verdict and the accuracy of a map, in sentences for a reader who is no analyst."""

from collections.abc import Sequence

from canopy.evaluation.accuracy_tables import Scores, Table

VERDICTS = {
    "good": "Maps like this one usually get two trees in three right, or more.",
    "fair": "Use it with care: about half of the trees may be missed or wrong.",
    "doubtful": "Most trees are probably missed, joined or false. Do not rely on its figures.",
}
# Each term is explained if a table uses it.
_TERMS = {
    "Precision": "The share of the mapped trees that match a reference tree.",
    "Recall": "The share of the reference trees that the map found.",
    "F1": "Precision and recall in one score, from 0 for no match to 1 for a perfect map.",
    "IoU": "Intersection over union: the area that two crowns share, divided by the area that they "
    "cover together. It is 1 when they are the same.",
    "AATI": "Absolute accuracy of tree isolation: the share of the reference crowns that one "
    "mapped crown fits closely.",
    "Pouliot and King's index": "The reference trees, less the missed and the false trees, as a "
    "share of the reference trees.",
    "Leckie's good matches": "The share of crowns that have one clear partner of about their size.",
    "bias": "The mean error. Above zero, the map's values are too large.",
    "RMSE": "Root mean square error: the usual size of an error, whether too large or too small.",
    "Omission": "Missed trees, as a share of the reference trees.",
    "Commission": "False trees, as a share of the reference trees.",
    "95 % interval": "The range in which the score would probably lie on other plots like these.",
}


def accuracy_sentences(scores: Scores) -> list[str]:
    hits, true, mapped = scores["hits"], scores["references"], scores["predictions"]
    source = "stems" if scores["kind"] == "stems" else "crowns"
    sentences = [
        f"The map was checked against {true:,} reference {source}.",
        f"It found {hits:,} ({100 * hits / max(true, 1):.0f} %) and missed {true - hits:,}.",
        f"Of the {mapped:,} trees that it shows on the same land, {mapped - hits:,} "
        f"({100 * (mapped - hits) / max(mapped, 1):.0f} %) match no reference tree.",
    ]
    if chance := scores.get("random"):
        sentences.append(
            f"As many treetops placed at random would find {100 * chance['recall']:.0f} % of the "
            "stems, so only what lies above that shows skill."
        )
    for key, size in ("height_rmse_m", "height"), ("diameter_rmse_m", "crown diameter"):
        if scores.get(key) is not None:
            sentences.append(f"The {size} of a found tree is typically {scores[key]:.1f} m out.")
    if (named := (scores.get("species") or {}).get("accuracy")) is not None:
        sentences.append(f"The species is right for {100 * named:.0f} % of the found trees.")
    return sentences


def terms_in(tables: Sequence[Table]) -> list[tuple[str, str]]:
    labels = [label for table in tables for label in (*table.header, *(r[0] for r in table.rows))]
    return [
        (term[0].upper() + term[1:], meaning)
        for term, meaning in _TERMS.items()
        if any(term in label for label in labels)
    ]
