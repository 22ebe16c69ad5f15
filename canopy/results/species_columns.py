"""What `species predict` writes beside the species, and how `stands` and `report` read it."""

from collections.abc import Collection, Iterable

import numpy as np
from pandas import DataFrame

UNCLASSIFIED = "unclassified"
# The subclasses whose species cannot be told (Leckie et al. 2005).
SHADED, UNHEALTHY = "shaded", "unhealthy"
PROBABILITY = "probability_"
# In the layer's metadata: the correlation between the classifier's errors on neighbouring crowns.
ERROR_CORRELATION = "species_error_correlation"


def column_names(prefix: str, species: Iterable[str]) -> list[str]:
    """A column for each species, with no spaces."""
    names = list[str]()
    for name in species:
        column = prefix + "_".join(name.split())
        while column.lower() in map(str.lower, names):  # a GeoPackage ignores case
            column += "_"
        names.append(column)
    return names


def predicted_columns(columns: Collection[str]) -> list[str]:
    """Those that `species predict` wrote beside `species`."""
    if "species_probability" not in columns:
        return []
    named = ("species_probability", "subclass")
    return [name for name in columns if name in named or str(name).startswith(PROBABILITY)]


def species_columns(labels: Iterable[str], columns: Collection[str]) -> dict[str, str]:
    """Every species with its column of probabilities, or '' if it has none.

    One that labels no tree is named as in its column, with no spaces.
    """
    labels = sorted(labels)
    known = dict(zip(column_names(PROBABILITY, labels), labels, strict=True))
    stored = (name for name in predicted_columns(columns) if name.startswith(PROBABILITY))
    found = {known.get(name, name.removeprefix(PROBABILITY)): name for name in stored}
    # Among the labels, these two were trained as species.
    names = {*labels, *(found.keys() - {SHADED, UNHEALTHY})}
    return {name: found.get(name, "") for name in sorted(names)}


def in_composition(trees: DataFrame) -> DataFrame:
    """The trees with a species that can be told (Leckie et al. 2005)."""
    is_told = trees["species"].notna() & (trees["species"] != "")
    if "subclass" in trees:
        is_told &= ~trees["subclass"].isin([SHADED, UNHEALTHY])
    return trees[is_told.to_numpy()]


def species_weights(trees: DataFrame, columns: dict[str, str]) -> np.ndarray:
    """How much each tree counts as each species of `species_columns`. A row adds up to 1."""
    weights = (trees["species"].to_numpy(str)[:, None] == np.array([*columns], str)).astype(float)
    if any(columns.values()):
        given = np.nan_to_num(trees.reindex(columns=[*columns.values()]).to_numpy(float))
        # A species that is not the classifier's, being unclassified or edited, counts whole.
        own = np.isclose((weights * given).sum(axis=1), trees["species_probability"], atol=1e-4)
        weights[own] = given[own] / given[own].sum(axis=1, keepdims=True)
    return weights
