"""Square trees, ready to be written."""

import numpy as np
import shapely
from pyproj import CRS

from canopy.core.grid import CrsAndUnits
from canopy.core.trees import TreeTable

UTM = CrsAndUnits(CRS(32611).to_wkt())
AWKWARD_NAMES = ("=1+1", '<b>"Épicéa"</b>', "oak, live", "@home", None)


def square_trees(count, frame=UTM, first_id=1):
    random = np.random.default_rng(first_id)
    x, y = random.uniform(0, 1000, (2, count)).round(2) + np.array([[500_000], [4_100_000]])
    squares = shapely.box(x - 2, y - 2, x + 2, y + 2, ccw=False)
    columns = {
        "tree_id": np.arange(count) + first_id,
        "x": x,
        "y": y,
        "height_m": np.resize([12.25, np.nan, 30.5], count),
        "crown_area_m2": np.full(count, 16.0),
        "crown_diameter_m": np.full(count, 4.5),
        "on_edge": np.resize([True, False], count),
        "species": np.resize(np.array(AWKWARD_NAMES, object), count),
    }
    outlines = np.array([shapely.MultiPolygon([square]).wkb for square in squares], object)
    return TreeTable(columns, outlines, frame)
