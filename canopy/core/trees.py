"""Trees as cells on a grid, and as rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import shapely

from canopy.core.grid import CrsAndUnits
from canopy.core.raster import Raster

MOST_TREES = 2**32 - 1  # that crowns.tif can number


class Treetops(NamedTuple):
    """One cell a tree, as integer rows and columns of a grid."""

    rows: np.ndarray
    cols: np.ndarray


@dataclass(frozen=True, eq=False)
class Crowns:
    """Int32 labels, 0 for no tree. Label `i + 1` holds top `i` and row `i` of each extra column.

    `is_smooth` asks for outlines that pass between the cells' centres, not along their edges.
    """

    labels: Raster
    tops: Treetops
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    is_smooth: bool = False

    def __len__(self) -> int:
        return len(self.tops.rows)

    def select(self, keep: np.ndarray) -> "Crowns":
        """The crowns picked by a mask or an index array, numbered afresh in that order."""
        picked = np.arange(len(self))[keep]
        new_label = np.zeros(len(self) + 1, np.int32)
        new_label[picked + 1] = np.arange(1, len(picked) + 1)
        return Crowns(
            self.labels.with_values(new_label[self.labels.values]),
            Treetops(self.tops.rows[picked], self.tops.cols[picked]),
            {name: column[picked] for name, column in self.columns.items()},
            self.is_smooth,
        )


@dataclass(frozen=True, eq=False)
class TreeTable:
    """Trees as they are written: NaN for null, and a WKB multipolygon (bytes) for each.

    `outlines`, `x`, `y` and `ground_elevation` are in the frame's own units; the rest is metric.
    """

    columns: dict[str, np.ndarray]
    outlines: np.ndarray
    frame: CrsAndUnits

    def __len__(self) -> int:
        return len(self.outlines)

    def select(self, keep: np.ndarray | slice) -> "TreeTable":
        columns = {name: column[keep] for name, column in self.columns.items()}
        return TreeTable(columns, self.outlines[keep], self.frame)


def stacked(tables: Sequence[TreeTable]) -> TreeTable:
    """With the columns of the first. Where another lacks one, it has NaN, 0, false or no text."""

    def column(table: TreeTable, name: str, like: np.ndarray) -> np.ndarray:
        blank = np.nan if like.dtype.kind == "f" else like.dtype.type()
        return table.columns.get(name, np.full(len(table), blank))

    columns = {
        name: np.concatenate([column(table, name, like) for table in tables])
        for name, like in tables[0].columns.items()
    }
    return TreeTable(columns, np.concatenate([t.outlines for t in tables]), tables[0].frame)


def circle_diameter_m(area_m2: np.ndarray) -> np.ndarray:
    return 2 * np.sqrt(area_m2 / np.pi)


def basal_area_m2(dbh_cm: Any) -> Any:
    return np.pi * (dbh_cm / 200) ** 2


def as_points(table: TreeTable) -> TreeTable:
    """With a point at each tree's `x` and `y` in place of its outline."""
    points = shapely.points(table.columns["x"], table.columns["y"])
    return replace(table, outlines=shapely.to_wkb(points))
