"""Labelling mapped crowns with the field stems that stand under them."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from canopy.core.errors import InputError
from canopy.core.grid import CrsAndUnits
from canopy.mapping.user_trees import Layer, in_frame, name_of, tree_set_of
from canopy.species.crown_features import crown_batches
from canopy.tables import find_column, number_column

_DIAMETERS = ("dbh_cm", "dbh", "dbh_mm", "dbh_in", "stem_diameter", "diameter_cm", "diameter")
# A stem under this share of its crown's height is not the tree that the image shows.
_LEAST_HEIGHT_SHARE = 0.6

# Why a stem may not be used, as it is told to the user.
LEFT_OUT = {
    "no_crown": "under no crown",
    "overtopped": "under a larger tree",
    "ambiguous": "among other species with no size to choose by",
    "no_label": "with no label",
}


def label_crowns(
    stems: GeoDataFrame, species: np.ndarray, path: Path, crowns: Layer, frame: CrsAndUnits
) -> tuple[GeoDataFrame, dict[str, int]]:
    """The rows of the stems that label a crown, with its outline; and each outcome's count.

    Of several stems under a crown the tallest labels it, or the thickest if one has no height.
    If one has neither, they must all be of one species.
    """
    if (stems.geom_type != "Point").any():
        raise InputError(f"{path} is not one point a stem. Give labelled outlines as --crowns.")
    above = _crowns_above(stems.geometry.to_numpy(), crowns, frame)
    if above.empty:
        raise InputError(
            f"No stem of {path} stands under a crown of {name_of(crowns, 'crown layer')}. "
            "Check that they are the same place, and the CRS of each."
        )
    heights_m = tree_set_of(stems, frame, path).height_m
    sizes = [heights_m]
    if find_column(stems.columns, _DIAMETERS):
        sizes.append(number_column(stems, _DIAMETERS, path))
    outcomes = np.full(len(stems), "no_crown", object)
    for _, crown in above.groupby("crown"):
        under = largest = crown.index.to_numpy()
        if (size := next((s[under] for s in sizes if (s[under] > 0).all()), None)) is not None:
            largest = under[size == size.max()]
        outcomes[under], first = "overtopped", largest[0]
        if len(set(species[largest])) > 1:
            outcomes[largest] = "ambiguous"
        elif not heights_m[first] < _LEAST_HEIGHT_SHARE * crown["height_m"].iloc[0]:
            outcomes[first] = "used" if species[first] else "no_label"
    used, counts = np.flatnonzero(outcomes == "used"), Counter(outcomes)
    labelled = stems.iloc[used].set_geometry(above.loc[used, "outline"].to_numpy())
    return labelled, {outcome: counts[outcome] for outcome in ("used", *LEFT_OUT)}


def _crowns_above(stems: np.ndarray, crowns: Layer, frame: CrsAndUnits) -> pd.DataFrame:
    """By stem, the crown that holds it. Where crowns overlap, that with the nearest top."""
    path, index, found, seen = name_of(crowns, "crown layer"), shapely.STRtree(stems), [], 0
    for rows in crown_batches(crowns):
        trees = tree_set_of(in_frame(rows, frame, path)[0], frame, path)
        if len(trees) and trees.kind == "stems":
            raise InputError(f"{path} holds points. With --stems, give outlines as --crowns.")
        crown, stem = index.query(trees.shapes, "covers")
        columns = {
            "crown": seen + crown,
            "outline": trees.shapes[crown],
            "height_m": trees.height_m[crown],
            "distance_m": shapely.distance(stems[stem], shapely.points(trees.xy[crown])),
        }
        found.append(pd.DataFrame(columns, stem))
        seen += len(trees)
    pairs = pd.concat(found).sort_values("distance_m", kind="stable")
    return pairs[~pairs.index.duplicated()]
