"""From a plain raster of labels, as a user's own code makes it, to crowns with tops."""

import numpy as np

from canopy.core.errors import InputError
from canopy.core.method import Method, Scene
from canopy.core.raster import Raster
from canopy.core.trees import Crowns
from canopy.segment.given_tops import shared_out
from canopy.segment.shape import distance_to_edge
from canopy.segment.watershed import crowns_from_labels


def delineated(method: Method, scene: Scene) -> Crowns:
    """The method's crowns. Labels are held to the user's masks and treetops, used by it or not."""
    found = method.delineate(scene)
    if isinstance(found, Crowns):
        return found
    is_labels = isinstance(found, Raster) and found.values.dtype.kind in "iu"
    if not (is_labels and found.grid == scene.grid and found.values.min() >= 0):
        raise InputError(
            f"The method '{method.name}' must return a Raster of whole numbers from 0 on the "
            f"scene's grid, and its {type(found).__name__} is none. Make one with "
            "canopy.watershed, or with scene.chm.with_values."
        )
    values = found.values if scene.mask is None else np.where(scene.mask, found.values, 0)
    values = values if scene.excluded is None else np.where(scene.excluded, 0, values)
    labels = found.with_values(values)
    surface = top_surface(labels, scene.chm)
    crowns = numbered_crowns(labels, surface)[0]
    if scene.treetops is None:
        return crowns
    return shared_out(crowns.labels, surface, scene.treetops, np.zeros(labels.shape, np.bool_))


def top_surface(labels: Raster, chm: Raster | None) -> Raster:
    """What peaks at each label's top: the heights, or without any the distance to its edge."""
    surface = chm or distance_to_edge(labels.with_values(labels.values.astype(np.int32)))
    return labels.with_values(np.nan_to_num(surface.values))


def numbered_crowns(labels: Raster, surface: Raster) -> tuple[Crowns, np.ndarray]:
    """The labels numbered from 1 without gaps, and the number that each had."""
    names = np.union1d(labels.values, [0])
    numbered = labels.with_values(np.searchsorted(names, labels.values))
    return crowns_from_labels(numbered, surface), names[1:]
