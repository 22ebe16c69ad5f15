"""A change folder: its files, the columns of its trees, and its reader."""

from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

from canopy.core.errors import InputError
from canopy.evaluation.accuracy_tables import Table, cell_text
from canopy.files.paths import PathLike
from canopy.files.text import read_versioned
from canopy.results.reader import Layer, open_layers

FORMAT_VERSION = 1
RECORD: str = "change.json"
GEOPACKAGE, QUICKLOOK = "change.gpkg", "quicklook.png"
SUMMARY, LOSS_BY_HEIGHT = "summary.csv", "loss_by_height.csv"
CHM_BEFORE, CHM_AFTER, HEIGHT_CHANGE = "chm_before.tif", "chm_after.tif", "height_change.tif"
RASTERS = (CHM_BEFORE, CHM_AFTER, HEIGHT_CHANGE)
FILES = (RECORD, GEOPACKAGE, QUICKLOOK, SUMMARY, LOSS_BY_HEIGHT, *RASTERS)

STATUS_COLOURS: dict[str, str] = {
    "standing": "#5ab46e",
    "damaged": "#ffa600",
    "lost": "#ff2d55",
    "new": "#33c3ff",
    "unknown": "#a0a0a0",
}
GAP_COLOURS = {"opened": "#e064ff", "closed": "#00e0b8"}

# The columns of the layer `trees`, in order, with their labels.
LABELS = {
    "tree_id": "Tree",
    "status": "Status",
    "after_tree_id": "Tree in the later map",
    "x": "x",
    "y": "y",
    "height_before_m": "Height before (m)",
    "height_after_m": "Height after (m)",
    "growth_m": "Growth (m)",
    "growth_error_m": "Standard error (m)",
    "growth_m_per_year": "Growth a year (m)",
    "top_rise_m": "Rise of the highest cell (m)",
    "crown_lost_pct": "Crown lost (%)",
    "crown_area_m2": "Crown area (m²)",
    "biomass_before_kg": "Biomass before (kg)",
    "biomass_after_kg": "Biomass after (kg)",
    "dead_probability": "Probability of being dead",
    "died_standing": "Died standing",
}


class ChangeMap:
    """The results in a folder written by `map_change` or `canopy change`.

    `record` holds `change.json`, with the figures of the whole area under `summary`.

    Parameters
    ----------
    folder
        The output folder. Its absolute path is kept.

    Examples
    --------
    >>> import canopy
    >>> _ = canopy.map_trees("sample_data/savanna.laz", out="a")
    >>> chm = canopy.read_chm("a/chm.tif")
    >>> chm.values[:60] = 0  # a simulated felling
    >>> _ = canopy.map_change("a", canopy.map_trees(chm=chm, out="b"), out="change")
    >>> lost = canopy.ChangeMap("change").trees.query("status == 'lost'")
    """

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).absolute()
        if not (path := Path(folder) / RECORD).is_file():
            raise InputError(f"{folder} has no {RECORD}. Give a folder written by `canopy change`.")
        remedy = "Run `canopy change` again."
        self.record: dict[str, Any] = read_versioned(path, FORMAT_VERSION, if_damaged=remedy)

    def __repr__(self) -> str:
        return f"ChangeMap({str(self.folder)!r})"

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def trees(self) -> GeoDataFrame:
        """Every earlier tree and then the new ones, with their status and growth."""
        trees = change_layer(self.folder, "trees").features()
        return trees.astype({"after_tree_id": "Int64"})

    @cached_property
    def gaps(self) -> GeoDataFrame:
        """The canopy gaps that opened or closed."""
        return change_layer(self.folder, "gaps").features()

    @cached_property
    def summary(self) -> pd.DataFrame:
        """One row for the whole area, or one for each of the polygons."""
        # A CSV file would alter the polygons' own columns, such as a name of 007.
        if stands := open_layers(self.folder / GEOPACKAGE).get("stands"):
            return stands.attributes(stands.columns)
        return pd.read_csv(self.folder / SUMMARY)


def change_layer(folder: Path, name: str) -> Layer:
    if (layer := open_layers(folder / GEOPACKAGE).get(name)) is None:
        raise InputError(f"{folder} has lost its layer '{name}'. Run `canopy change` again.")
    return layer


def summary_tables(record: dict[str, Any]) -> list[Table]:
    """The figures of the whole area, as the command prints them and the report shows them."""
    whole = record["summary"]

    def row(label: str, spec: str, *names: str) -> list[str]:
        return [label, *(cell_text(whole[name], spec) for name in names)]

    balance = [
        row("Trees", ",.0f", "lost", "new"),
        row("Crown area (m²)", ",.0f", "crown_area_lost_m2", "crown_area_gained_m2"),
        row("Biomass (t)", ",.1f", "biomass_lost_t", "biomass_gained_t"),
        row("Gaps opened, and closed", ",.0f", "gaps_opened", "gaps_closed"),
        row("Their area (m²)", ",.0f", "gaps_opened_m2", "gaps_closed_m2"),
    ]
    columns = {"trees": ",.0f", "lost": ",.0f", "lost_pct": ".1f", "lost_pct_per_year": ".1f"}
    columns |= {"mean_growth_m": ".2f"}
    by_height = [
        [one["height_m"], *(cell_text(one[name], spec) for name, spec in columns.items())]
        for one in record["loss_by_height"]
    ]
    header = ["Height (m)", "Trees", "Lost", "Lost (%)", "A year (%)", "Mean growth (m)"]
    return [
        Table("Lost and gained", ["", "Lost", "Gained"], balance),
        Table("By earlier height", header, by_height),
    ]
