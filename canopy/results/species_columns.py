"""What `species predict` writes beside the species, and `stands` reads."""

from collections.abc import Iterable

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
