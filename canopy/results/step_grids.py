"""What each grid of `--write-steps` is called, and what it means."""

from collections.abc import Collection

from canopy.results.folder import Column

_STEPS = (
    Column("cmm", float, "m", "Canopy maxima", "Canopy height, with the dips in crowns filled"),
    Column("smoothed", float, "m", "Smoothed height", "Height, blurred so that a tree has one top"),
    Column("window", float, "m", "Search window", "The circle in which a top must be the highest"),
    Column("markers", bool, "", "Crown seeds", "The cells from which the crowns were grown"),
    Column("distance", float, "m", "Distance to the edge", "How far a cell lies inside its crown"),
    Column("distance_markers", bool, "", "Crown centres", "A crown with two of these is split"),
    Column("illumination", float, "relative", "Brightness", "The image, with lit crowns bright"),
    Column("mask", bool, "", "Tree mask", "The cells that may belong to a tree"),
    Column("surface", float, "relative", "Crown surface", "Crowns grow from its peaks downhill"),
    Column("valleys", bool, "", "Shade and valleys", "The dark lines that part the crowns"),
    Column("isols", bool, "", "First outlines", "What the valleys enclose, before regrouping"),
    Column("centre", float, "probability", "Tree centres", "Where the network expects a tree"),
    Column("inside", float, "probability", "Crown interiors", "Where it expects a crown's inside"),
    Column("cover", float, "probability", "Tree cover", "Where the network sees tree canopy"),
)
_SMOOTHED_IMAGE = Column(
    "smoothed", float, "relative", "Smoothed brightness", "The image, blurred to hide branches"
)


def describe_step(name: str, steps: Collection[str]) -> Column:
    """`steps` are all those of the run, which show whether it smoothed heights or an image."""
    if name == "smoothed" and "illumination" in steps:
        return _SMOOTHED_IMAGE
    unknown = Column(name, float, "", name, "A grid that your own method recorded")
    return next((step for step in _STEPS if step.name == name), unknown)
