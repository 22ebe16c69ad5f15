"""Each species' share of a stand, from its trees' probabilities, with the classifier's error."""

from pathlib import Path

import numpy as np
import pyogrio
from pandas import DataFrame, Series, concat
from scipy.special import betaincinv

from canopy.io.vector.layers import ogr_path
from canopy.results.reader import species_layer
from canopy.results.species_columns import (
    ERROR_CORRELATION,
    SHADED,
    UNHEALTHY,
    column_names,
    in_composition,
    predicted_columns,
    species_columns,
    species_weights,
)

# For a model that does not state its own: what the IDTReeS plots show.
USUAL_ERROR_CORRELATION = 0.15
# Few training plots may show none by chance.
_LEAST_ERROR_CORRELATION = 0.02
# Each column's prefix, and the measure whose square weighs a tree.
_WEIGHTS = {"pct_": None, "crown_area_pct_": "crown_diameter_m", "basal_area_pct_": "dbh_cm"}
_BATCH_TREES = 20_000
_TINY = 1e-9


def read_probabilities(
    folder: Path, species: Path | None, tree_ids: Series
) -> tuple[DataFrame, float]:
    """What else `species predict` wrote of these trees, and the correlation of its errors."""
    layer = species_layer(folder, species)
    if not (wanted := predicted_columns(layer.columns)):
        return DataFrame(index=tree_ids.index), USUAL_ERROR_CORRELATION
    table = layer.attributes(["tree_id", *wanted])
    table = table.drop_duplicates("tree_id").set_index("tree_id").reindex(tree_ids)
    stated: dict[str, str] = {}
    if layer.path.is_file():
        stated = pyogrio.read_info(ogr_path(layer.path), layer=layer.name)["layer_metadata"] or {}
    correlation = float(stated.get(ERROR_CORRELATION, USUAL_ERROR_CORRELATION))
    return table.set_axis(tree_ids.index), correlation


def composition(trees: DataFrame, error_correlation: float) -> DataFrame:
    """A row for each stand in the index of `trees`.

    Shaded and unhealthy trees are only counted, since their species is unsure (Leckie et al. 2005).
    """
    columns: dict[str, Series] = {}
    if "subclass" in trees:
        for name in SHADED, UNHEALTHY:
            columns[f"{name}_trees"] = trees["subclass"].isin([name]).groupby(level=0).sum()
    trees = in_composition(trees)
    if trees.empty:
        return DataFrame(columns)
    stored = species_columns(trees["species"].astype(str).unique(), trees.columns)
    correlation = max(error_correlation, _LEAST_ERROR_CORRELATION)
    for prefix, measure in _WEIGHTS.items():
        if measure and measure not in trees:
            continue
        batches = (trees[at : at + _BATCH_TREES] for at in range(0, len(trees), _BATCH_TREES))
        sums = concat([_sums(batch, stored, measure) for batch in batches])
        sums = sums.groupby(level=0).sum()
        shares = sums["share"] / sums["weight"]
        ends = {"": shares} | (_interval(shares, sums, correlation) if any(stored.values()) else {})
        if measure is None:
            columns["leading_species"] = shares.idxmax(axis=1)
        for species, name in zip(stored, column_names(prefix, stored), strict=True):
            columns |= {name + end: 100 * table[species] for end, table in ends.items()}
    return DataFrame(columns)


def _sums(trees: DataFrame, stored: dict[str, str], measure: str | None) -> DataFrame:
    """By stand and species, the terms of a weighted share and of its variance."""
    names, probabilities = list(stored), species_weights(trees, stored)
    sizes = trees[measure].fillna(0).to_numpy(float) ** 2 if measure else np.ones(len(trees))
    weights = np.broadcast_to(sizes[:, None], probabilities.shape)
    errors = weights * np.sqrt((probabilities * (1 - probabilities)).clip(0))
    terms = {"weight": weights, "squared": weights**2, "share": weights * probabilities}
    terms |= {"error": errors, "variance": errors**2}
    sums = {k: DataFrame(v, trees.index, names).groupby(level=0).sum() for k, v in terms.items()}
    return concat(sums, axis=1)


def _interval(shares: DataFrame, sums: DataFrame, correlation: float) -> dict[str, DataFrame]:
    """The middle 95 % of a beta distribution, and half a tree more, since trees come whole.

    The errors of single trees average out, and the part that they have in common does not.
    """
    total = sums["weight"] ** 2
    variance = ((1 - correlation) * sums["variance"] + correlation * sums["error"] ** 2) / total
    mean, half_tree = shares.clip(_TINY, 1 - _TINY), sums["squared"] / total / 2
    count = (mean * (1 - mean) / variance.clip(lower=_TINY) - 1).clip(1e-3, 1e6)
    low, high = (betaincinv(mean * count, (1 - mean) * count, tail) for tail in (0.025, 0.975))
    return {"_low": (low - half_tree).clip(0, shares), "_high": (high + half_tree).clip(shares, 1)}
