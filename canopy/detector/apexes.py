"""Move each crown's top from its centre to its apex."""

from dataclasses import replace

import numpy as np

from canopy.core.raster import Raster
from canopy.core.trees import Crowns, Treetops
from canopy.kernels.regions import trim_regions, zonal_argmax
from canopy.segment import local_maxima


def topped_at_apexes(crowns: Crowns, chm: Raster, is_core: np.ndarray) -> Crowns:
    """The apex is the highest of the crown's core and of the CHM's peaks within the crown.

    Higher cells are the flank of a taller neighbour. They are dropped, lest they set the height.
    """
    may_be_apex = is_core.copy()
    may_be_apex[local_maxima(chm, 0.0)] = True
    may_be_apex[crowns.tops] = True
    labels = crowns.labels.values
    highest = zonal_argmax(labels * may_be_apex, chm.values, len(crowns))
    apexes = Treetops(*np.divmod(highest, chm.grid.cols))
    # A crown beyond the end of the heights keeps its centre.
    has_height = ~np.isnan(chm.values[apexes])
    tops = Treetops(*np.where(has_height, apexes, crowns.tops))
    labels = trim_regions(labels, *tops, values=-chm.values, floors=-chm.values[tops])
    return replace(crowns, labels=crowns.labels.with_values(labels), tops=tops)
