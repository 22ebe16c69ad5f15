"""The crown-size model of a user's table of trees."""

from pathlib import Path

from canopy.core.errors import InputError
from canopy.files.paths import PathLike
from canopy.lidar.crowns.crown_size import CrownSizeModel, fit_crown_size
from canopy.mapping.user_trees import sizes_in
from canopy.tables import read_table

_HEIGHTS = ("height", "tree_height", "ht", "h")
_DIAMETERS = ("crown_diameter", "crown_width", "cd")


def read_crown_size(path: PathLike) -> CrownSizeModel:
    """Fit the model to a CSV with a height and a crown diameter for each tree."""
    path = Path(path)
    table, sizes_m = read_table(path), []
    for names in (_HEIGHTS, _DIAMETERS):
        if (column := sizes_in(table, names, path)) is None:
            raise InputError(
                f"{path} has no column named {names[0]}_m, only "
                f"{', '.join(map(str, table.columns[:12]))}. Name the right one so, or "
                f"{names[0]}_ft if it is in feet."
            )
        sizes_m.append(column)
    try:
        return fit_crown_size(*sizes_m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
